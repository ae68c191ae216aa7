"""Tables with a column for each month, or for each day of the year. Each of those is given a row."""

from dataclasses import replace

import numpy as np

from qdm_ext.files.tables.dates import month_named
from qdm_ext.files.tables.header import Header
from qdm_ext.files.tables.headings import suggests
from qdm_ext.files.tables.periods import SEVERAL_SETS, named_months, numbered_columns
from qdm_ext.files.tables.rows import Rows
from qdm_ext.files.tables.told import Format

_LEADING_COLUMNS = 30


def _year_column(rows: Rows, before: int, told: Format) -> int | None:
    names = rows.header.names
    if told.date:
        place = rows.header.told(told.date[0], "date")
        return place if place < before and place not in rows.date_like else None
    for place in range(before):
        if suggests(names[place], "year"):
            return place
    # Without such a heading, the years must stand just before the months.
    if before and before - 1 not in rows.date_like and not suggests(names[before - 1], "station", "identifier"):
        values = rows.numbers([before - 1]).values
        if np.mean((values >= 1000) & (values < 3000) & (values % 1 == 0)) > 0.5:
            return before - 1
    return None


def _rows_lack_months(rows: Rows, year: int, before: int) -> bool:
    """Tell whether the rows are whole years, or days of the month. Otherwise numbered columns are something else."""
    names = rows.header.names
    for place in range(before):
        if place in rows.date_like or suggests(names[place], "month"):
            return False
        if place == year or suggests(names[place], "station", "identifier", "variable"):
            continue
        values = rows.numbers([place]).values
        most = np.fmax.reduce(values, axis=None)
        if suggests(names[place], "day"):
            if most > 31:
                return False
        elif place > year and np.unique(values[np.isfinite(values)]).size > 1 and not 28 <= most <= 31:
            return False  # It may be the month or the day of the year, in another language.
    return True


def _parts_of_the_year(rows: Rows, told: Format, name: str | None) -> tuple[str, dict[int, int]] | None:
    """Give the role of such columns, "month" or "doy", and the number of each by its place."""
    names = rows.header.names
    if months := named_months(names, name):
        if _year_column(rows, min(months), told) is not None:
            return "month", months
        if len(months) == 12:
            raise ValueError(
                "it has a column for each month, and no column of years before them. Name that with date= (--date), "
                "or if they are stations, list them with station= (--station)"
            )

    families = []
    for family in numbered_columns(names):
        count = len(family.numbers)
        first = min(family.places)
        if count not in (12, 360, 365, 366) or family.numbers != list(range(1, count + 1)):
            continue
        if first > _LEADING_COLUMNS or suggests(family.stem, "flag", "station"):
            continue
        year = _year_column(rows, first, told)
        if year is not None and _rows_lack_months(rows, year, first):
            families.append(family)
    if not families:
        return None
    if len(families) > 1:
        raise ValueError(SEVERAL_SETS)
    role = "month" if len(families[0].numbers) == 12 else "doy"
    return role, dict(zip(families[0].places, families[0].numbers, strict=True))


def _check_calendar_years(rows: Rows, months: dict[int, int]) -> None:
    in_order = [months[place] for place in sorted(months)]
    steps = np.diff(in_order)
    if (steps < 0).any() and (steps % 12 == 1).all():
        raise ValueError(
            f"its months begin with {rows.header.written[min(months)]} and run into the next year, as a water year "
            "does, and nothing tells which of the two years a row names. Save it by calendar years"
        )


def with_a_row_per_step(rows: Rows, told: Format, name: str | None) -> Rows:
    """Give each month, or each day of the year, a row where it has a column."""
    listed = {rows.header.told(name, "station") for name in told.station}
    if any(month_named(rows.header.names[place]) for place in listed):
        return rows
    parts = _parts_of_the_year(rows, told, name)
    if parts is None or listed & parts[1].keys():
        return rows
    role, numbers = parts
    if role == "month":
        _check_calendar_years(rows, numbers)
    rows.check_no_strays()

    # What follows the months, such as the year's total, is left out.
    first = min(numbers)
    frame = rows.frame.iloc[np.arange(len(rows.frame)).repeat(len(numbers)), :first].copy()
    frame[first] = np.tile(list(numbers.values()), len(rows.frame))
    frame[first + 1] = rows.frame[list(numbers)].to_numpy(object).ravel()
    names = [*rows.header.names[:first], role, "value"]
    units = {}
    if first in rows.header.units:
        units[first + 1] = rows.header.units[first]
    header = Header(rows.header.first_line, names, names, units)
    return replace(rows, frame=frame, header=header, date_like=[], only=first + 1, full_width=max(numbers) + 1)
