sales:
  path: sales.csv.gz
  price: price
  date: date
  recorded: recorded
features:
  area:
    transform: log
index:
  strata: district
  gates:
    max_days_without_sale: 21
    max_awaiting_refit: 50
