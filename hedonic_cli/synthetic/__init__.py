"""Made-up markets with a known truth, for `simulate`, tests and benchmarks."""
