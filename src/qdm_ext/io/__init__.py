"""Reading and writing series, station tables, results and the stored form."""
