"""Price indexes as an office publishes them: strata, a base, vintages and updates.

`vintage.next_vintage` is the way in. It stores a `state.Series`, and goes through these steps.

| Step     | Modules                                  | Job                                                           |
| plan     | `plan`, `ledger`, `calendar`             | The sales and periods of this vintage, and what it keeps      |
|          | `amendments`, `recoding`                 | What may not have changed in the config, and in the file      |
| estimate | `aggregation`, `calibration`, `stratum`  | Each stratum by each method, and their weights                |
|          | `delays`, `revisions`, `completeness`    | The sales that are still to come, and the allowance for them  |
| anchor   | `publisher`, `linking`                   | The base of 100, and the link onto values that are final      |
| check    | `checks`, `gaps`, `verdict`, `doubt`     | Which periods are held, and which must wait for them          |
| publish  | `tables`, `averages`, `contributions`    | The columns of each table                                     |
|          | `standing`                               | The headline, and whether each method has passed              |
"""
