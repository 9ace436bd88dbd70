sales: {path: sales.csv.gz, price: price, date: date, property_id: pin, x: x, y: y, crs: 'EPSG:32616'}
features:
  floor_area: {transform: log}
  lot_area: {transform: log}
  grade: {}
  year_built: {}
index: {frequency: month, strata: zone}
