"""Price indexes by hedonic imputation (Hill, Rambaldi and Scholz), and their comparators."""
