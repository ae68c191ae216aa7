"""Station tables: CSV files and workbooks."""
