name: office
sales:
  path: sales.parquet
  price: sale_price
  date: sale_date
  property_id: parcel_id
  x: easting
  y: northing
  crs: EPSG:32631
  keep:
    land_use:
      in: [DETACHED HOUSE, TERRACED HOUSE]
      roll: true
    qualified:
      in: [Q]
joins:
- {path: parcels.parquet, key: parcel_id}
- path: buildings.parquet
  key: parcel_id
  their_key: pid
  combine: {floor_area: sum}
layers:
- {path: river.parquet, distance: to_river, draw: true}
- {path: streets.parquet, draw: true}
features:
  floor_area: {transform: log, varying: true}
  lot_area:
    transform: log
    missing_codes: [0]
  year_built: {varying: true, smooth: true}
  grade: {}
  land_use: {type: category}
  to_river: {transform: log1p, unit: m}
regions: [district, neighbourhood]
land:
  area: lot_area
  vacant:
    land_use:
      in: [VACANT LAND]
  share: 0.25
appraise: {roll: parcels.parquet}
