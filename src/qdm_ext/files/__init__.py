"""Reading and writing: series, results and trained adjustments."""
