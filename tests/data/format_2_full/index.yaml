name: register
sales: {path: register.parquet, price: price, date: sold, property_id: parcel, x: easting, y: northing, crs: EPSG:32631}
features:
  floor_area: {transform: log}
  age: {}
  grade: {}
  kind: {type: category}
index: {strata: side, methods: [joint, time_dummy], knots: 12}
