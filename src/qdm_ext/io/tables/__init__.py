"""Station tables: CSV files and workbooks.

`reading` takes a table through these modules, in this order:

- `text` and `workbook` give its lines, and cut the first of them into cells.
- `header` finds the headings and the units, and `rows` reads what lies under them.
- `periods` gives a row to each month that has a column, and `steps` recognises columns of days or hours.
- `dating` finds the columns of the dates, and `choosing` those of the stations and the values.
- `positions` adds latitudes and longitudes from a second table.

`headings`, `dates` and `numbers` read single cells. Throughout, a `place` is the index of a column, and the `parts` of
dates are an array (4, rows) of the year, month, day and second.
"""
