# The scanner study of the slides on structured additive regression: a brand's weekly sales of orange juice in 83 stores.
# The data are Dominick's, from the R package bayesm, and are not shipped. docs/benchmarks.md says how to run this.
name: scanner
sales:
  path: orange_juice.parquet
  keep:
    brand: {in: [4]}              # a national brand. For another, change this and the columns of the prices below
features:
  own_price: {column: price4}
  premium_price: {sum: [price1, price2, price3]}
  national_price: {sum: [price5, price6, price7, price8, price9]}
  store_brand_price: {sum: [price10, price11]}
  deal: {}
  feat: {}
regions: [store]
star:
  response: logmove               # the log of the units sold
  iterations: 10000
  terms:
    week: {type: pspline}
    own_price:
      type: pspline
      scale: &by_store            # (1 + α) f(price), where α has an equation in the store's characteristics
        by: store
        table: orange_juice_stores.parquet
        covariates:
          AGE60: &curve {smooth: true}
          EDUC: *curve
          ETHNIC: *curve
          INCOME: *curve
          HHLARGE: *curve
          WORKWOM: *curve
          HVAL150: *curve
          SSTRDIST: *curve
          SSTRVOL: *curve
          CPDIST5: *curve
          CPWVOL5: *curve
    premium_price: {type: pspline, scale: *by_store}
    national_price: {type: pspline, scale: *by_store}
    store_brand_price: {type: pspline, scale: *by_store}
    deal_by_store: {type: random, column: store, by: deal}
    feat_by_store: {type: random, column: store, by: feat}
