name: city
sales: {path: sales.parquet, price: price, date: sold, property_id: parcel, x: easting, y: northing, crs: EPSG:32631}
features:
  floor_area: {transform: log, varying: true}
  lot_area: {transform: log}
  age: {varying: true, smooth: true}
  grade: {}
  kind: {type: category}
regions: [district, neighbourhood]
index: {frequency: month, strata: district}
