"""Properties as models take them: their records, their blanks and ranges, design matrices and the trend."""
