"""Layer 1: one call for any method, comparisons, plots, demo data and the command line."""
