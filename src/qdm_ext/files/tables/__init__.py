"""Station tables: dates in rows, and a column per station or variable."""
