"""The valuation contract, its registry, and a module per model that joins features to an engine."""
