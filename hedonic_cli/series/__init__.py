"""Price indexes as an office publishes them: strata, a base, vintages and updates."""
