sales:
  path: sales.csv.gz
  price: price
  date: date
features:
  area:
    transform: log
