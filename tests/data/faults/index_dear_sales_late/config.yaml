sales:
  path: sales.csv.gz
  price: price
  date: date
  recorded: recorded
index:
  provisional: 10
