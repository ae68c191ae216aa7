"""Recognise headings that stand for months, days or hours, and give each month or day of the year a row of its own.

Headings only suggest such a layout. The rows and the values must then bear it out.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from qdm_ext import options
from qdm_ext.cf.timeaxis import DAY
from qdm_ext.io.tables.dates import MONTHS, month_named
from qdm_ext.io.tables.header import Header
from qdm_ext.io.tables.headings import suggests
from qdm_ext.io.tables.options import Format
from qdm_ext.io.tables.rows import Rows

SEVERAL_SETS = (
    "it has several sets of columns for the months or the days. Rename all but one with header= and columns= "
    "(--header, --columns)"
)
_HOUR = 3600
_MOST_COLUMNS = 2000
"""A wider table is a network, whose numbered stations are not worth searching."""
_LEADING_COLUMNS = 30
"""At most so many columns stand before numbered months or days of the year."""
_CLOCK = re.compile(r"(?P<before>\D*)(?P<hour>\d\d?):(?P<minute>\d\d)(?::00)?(?P<after>\D*)")
_NUMBERED = re.compile(r"(?P<before>.*?)(?P<number>\d+)(?:st|nd|rd|th)?(?P<after>\D*)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class NumberedColumns:
    """Columns whose headings differ only in a number, such as VALUE1 to VALUE31."""

    stem: str
    """What the headings share, without punctuation."""
    places: list[int]
    numbers: list[int]
    """In increasing order. For times of day written as 06:30 they are seconds."""
    is_clock: bool = False

    def hints_at(self, role: Literal["month", "day", "hour"]) -> bool:
        """Tell whether the headings have the word, its initial or the look of that part of a date."""
        if self.is_clock:
            return role == "hour"
        if role == "hour" and self.stem.lower() in ("z", "utc", "uhr", "he"):
            return True
        return self.stem.lower() == role[0] or self.spells(role)

    def spells(self, role: Literal["month", "day", "hour"]) -> bool:
        """Tell whether the headings have the whole word. An initial may as well begin the number of a station."""
        return any(suggests(word, role) and word.lower() != "mm" for word in self.stem.split())

    @property
    def are_days(self) -> bool:
        """Whether the numbers could be the days of a month."""
        if self.is_clock or self.numbers[0] < 1 or self.numbers[-1] > 31:
            return False
        if self.spells("day"):  # DD10 and DD18 are degree days.
            return len(self.numbers) >= 10
        return len(self.numbers) >= 28 and self.numbers[-1] >= 30

    @property
    def seconds(self) -> list[int] | None:
        """The times of day that the numbers could be."""
        if self.is_clock:
            return self.numbers
        if self.numbers[-1] <= 24:
            seconds = [number * _HOUR for number in self.numbers]
        elif self.numbers[-1] <= 2400 and all(number % 100 in (0, 30) for number in self.numbers):
            seconds = [number // 100 * _HOUR + number % 100 * 60 for number in self.numbers]
        else:
            return None
        fills_the_day = len(seconds) >= 4 and bool(np.all(np.diff(seconds) * len(seconds) == DAY))
        # Some of the hours need a plain word: HR1 may be a station, and "rain 6 hour" a duration.
        if fills_the_day or (suggests(self.stem, "hour") and len(self.stem) > 3):
            return seconds
        return None


def numbered_columns(names: Sequence[str]) -> list[NumberedColumns]:
    """Group the headings that differ only in a number. A heading that comes again begins another group."""
    if len(names) > _MOST_COLUMNS:
        return []
    groups: dict[tuple[str, bool, int], dict[int, int]] = defaultdict(dict)
    seen: Counter[tuple[str, int]] = Counter()
    for place, name in enumerate(names):
        parts = _CLOCK.fullmatch(name) or _NUMBERED.fullmatch(name.removesuffix(".0"))
        if parts is None:
            continue
        is_clock = parts.re is _CLOCK
        if is_clock:
            minutes = int(parts["hour"]) * 60 + int(parts["minute"])
            number = minutes * 60
        else:
            number = int(parts["number"])
        stem = " ".join(re.findall(r"[^\W_]+", f"{parts['before']} {parts['after']}"))
        if is_clock and stem.lower().endswith(("am", "pm")):
            number %= 12 * _HOUR
            if stem.lower().endswith("pm"):
                number += 12 * _HOUR
            stem = stem[:-2].strip()
        groups[stem.lower(), is_clock, seen[stem.lower(), number]][number] = place
        seen[stem.lower(), number] += 1

    families = []
    for (stem, is_clock, _), places in groups.items():
        numbers = sorted(places)
        if len(numbers) > 1:
            families.append(NumberedColumns(stem, [places[number] for number in numbers], numbers, is_clock))
    return families


def named_months(names: Sequence[str], name: str | None) -> dict[int, int]:
    """Give the month of each column, by its place, if the headings name months. Of several sets, `name` picks one."""
    if len(names) > _MOST_COLUMNS:
        return {}
    # Twelve in a row need only begin like the months.
    beginnings = [MONTHS.get(heading[:3].lower()) for heading in names]
    firsts = [first for first in range(len(names)) if beginnings[first : first + 12] == list(range(1, 13))]
    if len(firsts) == 1:
        return {firsts[0] + k: k + 1 for k in range(12)}

    by_stem: dict[str, dict[int, int]] = defaultdict(dict)
    for place, heading in enumerate(names):
        words = re.findall(r"[^\W_]+", heading.lower())
        for word in words:
            month = month_named(word)
            if month:
                stem = " ".join(other for other in words if other != word)
                by_stem[stem][place] = month
    families = {
        stem: months
        for stem, months in by_stem.items()
        if len(set(months.values())) >= 3 and not suggests(stem, "flag")
    }
    if not families:
        return {}
    if name and name.lower() in families:
        months = families[name.lower()]
    elif len(families) == 1:
        (months,) = families.values()
    else:
        raise ValueError(
            "it has a column for each month of several variables. Name one (name=, --var, or --ref-var and the like): "
            + options.listed(families)
        )
    if len(set(months.values())) < len(months):
        raise ValueError(SEVERAL_SETS)
    return months


def _year_column(rows: Rows, before: int, table_format: Format) -> int | None:
    names = rows.header.names
    if table_format.date:
        place = rows.header.place_of(table_format.date[0], "date")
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


def _parts_of_the_year(rows: Rows, table_format: Format, name: str | None) -> tuple[str, dict[int, int]] | None:
    """Give the role of such columns, "month" or "doy", and the number of each by its place."""
    names = rows.header.names
    months = named_months(names, name)
    if months:
        if _year_column(rows, min(months), table_format) is not None:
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
        year = _year_column(rows, first, table_format)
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


def with_a_row_per_step(rows: Rows, table_format: Format, name: str | None) -> Rows:
    """Give each month, or each day of the year, a row where it has a column."""
    listed = {rows.header.place_of(heading, "station") for heading in table_format.station}
    if any(month_named(rows.header.names[place]) for place in listed):
        return rows
    parts = _parts_of_the_year(rows, table_format, name)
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
    return replace(rows, frame=frame, header=header, date_like=[], value_place=first + 1, full_width=max(numbers) + 1)
