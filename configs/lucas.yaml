# Lucas County, Ohio, 1993 to 1998. `avalue` is the county's own assessment: for ratio studies, never a feature.
sales:
  path: ../sample_data/lucas.parquet
  price: price
  date: sdate
  date_format: "%y%m%d"
  x: long     # metres, despite the names
  y: lat
  crs: EPSG:2834

features:
  TLA: {transform: log, varying: true, smooth: true, direction: up}
  lotsize: {transform: log, varying: true, smooth: true, direction: up}
  yrbuilt: {varying: true, smooth: true}
  garagesqft: {smooth: true, direction: up}
  frontage: {transform: log1p}
  depth: {transform: log1p}
  rooms: {}
  beds: {}
  baths: {direction: up}
  halfbaths: {direction: up}
  stories: {type: category}
  wall: {type: category}
  garage: {type: category}

index:
  frequency: month
