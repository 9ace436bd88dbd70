# Seattle, 2010 to 2016. One config serves every command.
sales:
  path: ../sample_data/seattle.parquet
  price: sale_price
  date: sale_date
  property_id: pinx
  x: longitude
  y: latitude
  crs: EPSG:4326

features:
  tot_sf: {transform: log, varying: true, smooth: true, direction: up, label: floor area, unit: sq ft}
  lot_sf: {transform: log, varying: true, smooth: true, direction: up, label: lot area, unit: sq ft}
  age: {varying: true, smooth: true, unit: years}
  eff_age: {smooth: true, label: effective age, unit: years}
  bldg_grade: {direction: up, label: building grade}
  beds: {label: bedrooms}
  baths: {direction: up, label: bathrooms}
  wfnt: {direction: up, label: waterfront}
  use_type: {type: category, label: type}

regions: [area]

office:
  currency: $
  distance: feet
  words: {use_type: {sfr: house}}

appraise:
  vertical_equity: true
  test: forward

ratio_study:
  trim: 3

index:
  methods: [joint, ss_gam, gam, median]

evaluate:
  models: [constant, boosting, svc]
  split: {kind: moving_window, folds: 2}
