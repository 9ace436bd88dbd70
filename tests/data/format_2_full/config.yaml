name: towns
sales: {path: sales.parquet, price: price, date: sold, property_id: [block, lot], market: town, x: easting, y: northing, crs: EPSG:32631}
joins:
  - {path: parcels.parquet, key: [town, block, lot]}
  - {path: buildings.parquet, key: [town, block, lot], as_of: since, combine: {floor_area: sum}}
features:
  floor_area: {transform: log, varying: true}
  lot_area: {transform: log}
  age: {smooth: true}
  grade: {}
  kind: {type: category}
regions: [district, neighbourhood]
maps: {at: grid, cell: 1500}
appraise: {roll: roll.parquet, comparables: 2, vertical_equity: true}
