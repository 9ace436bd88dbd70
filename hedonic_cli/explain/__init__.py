"""Why a value is what it is: comparable sales and their grids, steps, what-ifs and features' effects."""
