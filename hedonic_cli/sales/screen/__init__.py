"""Which rows are market sales.

| Module      | Decides                                                        | Learns from prices  |
| `rules`     | Tokens, dates, duplicates, deeds, lots, impossible features    | Only by rule        |
| `prices`    | Prices that no like sale supports                              | From training sales |
| `decisions` | What people have decided, which overrides both                 | No                  |

`clean` applies the rules for every command. The commands that fit a valuation model then screen prices within each
training set, so that a test set is never screened by the model that it tests.
"""
