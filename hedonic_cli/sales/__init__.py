"""From a file to clean sales, and from sales to design arrays."""
