name: town
sales: {path: sales.parquet, price: price, date: sold, property_id: parcel, x: easting, y: northing, crs: EPSG:32631}
features:
  floor_area: {transform: log, varying: true, label: living space, unit: m²}
  lot_area: {transform: log}
  age: {varying: true, smooth: true}
  grade: {}
  kind: {type: category}
regions: [district, neighbourhood]
maps: {at: grid, cell: 1500}
appraise: {roll: roll.parquet, test: forward, comparables: 3, vertical_equity: true}
ratio_study:
  ranges:
    prb: [-0.01, 0.01]
select: {iterations: 3000, draws: 60}
esf: {vectors: 15}
star: {iterations: 400, draws: 60}
index:
  frequency: month
  methods: [joint, ss_gam, ss_pc, gam, time_dummy, repeat_sales, median]
  knots: 12
  seasonal: 1
  surface_rank: 6
