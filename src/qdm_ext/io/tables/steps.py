"""Tables with a column for each day of the month or each hour of the day, as opposed to numbered stations."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qdm_ext import options
from qdm_ext.cf.catalogue import named_by
from qdm_ext.io.tables import numbers
from qdm_ext.io.tables.dates import RowDates
from qdm_ext.io.tables.header import Header
from qdm_ext.io.tables.headings import are_variables, folded, suggests
from qdm_ext.io.tables.options import Format, Warn
from qdm_ext.io.tables.periods import SEVERAL_SETS, NumberedColumns, numbered_columns
from qdm_ext.io.tables.rows import Rows
from qdm_ext.kernels.jit import Array

_FLAG = re.compile(r"flag|status|qual|\b(?:qc|[qfms])\b")
_NUMBERED_STATION = re.compile(r"s|st|g|cell|point|member|run")
_LIST_THEM = "If they are stations, list them with station= (--station)"
_AS_HOURS = "If they are hours, rename them H0, H1 and so on with header= and columns= (--header, --columns)"
_SHORT_MONTHS = (2, 4, 6, 9, 11)


@dataclass(frozen=True)
class StepColumns:
    """The columns that hold the steps of each row: the days of its month, or the hours of its day."""

    columns: NumberedColumns
    are_days: bool

    def dates(self, parts: Array) -> Array:
        """Turn the dates of the rows (4, rows) into those of the cells (4, rows * columns)."""
        dates = parts.repeat(len(self.columns.places), axis=1)
        if self.are_days:
            dates[2] = np.tile(self.columns.numbers, parts.shape[1])
        else:
            dates[3] = np.tile(self.columns.seconds or [], parts.shape[1])
        return dates


def candidates(header: Header, asked: int | None, stations: list[int]) -> list[NumberedColumns]:
    """Give the sets of columns that could be days or hours, unless the user has chosen a column or listed stations."""
    if asked is not None:
        return []
    families = [family for family in numbered_columns(header.names) if family.are_days or family.seconds]
    if any(set(stations).intersection(family.places) for family in families):
        return []
    return families


def _names_stations(columns: NumberedColumns) -> bool:
    return suggests(columns.stem, "station", "identifier") or _NUMBERED_STATION.fullmatch(columns.stem) is not None


def has_name(columns: NumberedColumns, name: str | None) -> bool:
    """Tell whether the headings are the name and a number, as TMAX1 is."""
    return name is not None and folded(re.sub(r"[\W_]", "", name)) == folded(columns.stem)


def _holding_values(rows: Rows, families: list[NumberedColumns], name: str | None) -> NumberedColumns:
    """Choose the set of the values from among those of flags and of other variables."""
    tests: list[Callable[[NumberedColumns], bool]] = [
        lambda family: has_name(family, name),
        lambda family: _FLAG.search(family.stem) is None,
        lambda family: bool(np.isfinite(rows.numbers(family.places).values).any()),
        lambda family: suggests(family.stem, "value"),
    ]
    for test in tests:
        if len(families) > 1:
            families = list(filter(test, families)) or families
    stems = [family.stem for family in families]
    if len(set(stems)) < len(stems):
        raise ValueError(SEVERAL_SETS)
    if len(families) > 1:
        raise ValueError(
            "it has a column for each day or hour of several variables. Name one (name=, --var, or --ref-var and the "
            f"like): {options.listed(stems)}. {_LIST_THEM}"
        )
    return families[0]


def _values(rows: Rows, columns: NumberedColumns, table_format: Format) -> Array:
    values = rows.numbers(columns.places).values
    numbers.blank_codes(values, table_format.missing_numbers)
    return values


def _filler(cells: Array) -> float:
    """Give the one number that most cells have, or NaN."""
    distinct, counts = np.unique(cells[np.isfinite(cells)], return_counts=True)
    if counts.max(initial=0) > max(cells.size / 2, 1):
        return float(distinct[counts.argmax()])
    return np.nan


def _go_on_past_the_month(values: Array, month: Array, days: Array) -> bool:
    """Tell whether dates that no month has hold values of their own, as stations 30 and 31 do in February."""
    is_spare = (month[:, None] == 2) & (days >= 30)
    if not is_spare.any():
        is_spare = np.isin(month, _SHORT_MONTHS)[:, None] & (days == 31)
    filler = _filler(values[is_spare])
    is_distinct = np.isfinite(values) & (values != filler)
    # Some tables repeat the month's last day there, and a spreadsheet's dates run on into the next month.
    is_distinct &= values != np.roll(values, 1, axis=1)
    for day_of_next_month in np.roll(values, -1, axis=0)[:, :3].T:
        is_distinct &= values != day_of_next_month[:, None]
    return bool(is_distinct[is_spare].sum() >= 2 and is_distinct[is_spare].mean() >= is_distinct[~is_spare].mean() / 2)


def _are_days(rows: Rows, month: Array, columns: NumberedColumns, table_format: Format) -> bool:
    """Tell the days of monthly rows from stations that are numbered up to 30 or 31."""
    if columns.spells("day"):
        return True
    values = _values(rows, columns, table_format)
    days = np.array(columns.numbers)
    is_february = month == 2
    ends_early = is_february.any() and np.isnan(values[is_february][:, days >= 30]).all()
    if ends_early:
        return True
    if _names_stations(columns):
        return False
    if days[-1] == 31:
        last_day = values[:, -1]
        is_last_unused = np.unique(last_day[np.isfinite(last_day)]).size <= 1
        return is_last_unused or not _go_on_past_the_month(values, month, days)
    if columns.hints_at("day") or table_format.calendar == "360_day":
        return True
    raise ValueError(
        "its rows are months, and its columns up to 30 could be days or stations. "
        f"If they are days, give calendar='360_day' (--calendar 360_day). {_LIST_THEM}"
    )


def _run_on_past_midnight(values: Array) -> bool:
    """Tell whether the last column is far closer to the first of the next row than to that of its own."""
    to_next_row = np.abs(values[:-1, -1] - values[1:, 0])
    to_own_row = np.abs(values[:-1, -1] - values[:-1, 0])
    is_valid = np.isfinite(to_next_row + to_own_row)
    is_closer = (to_next_row < to_own_row)[is_valid].sum()
    is_further = (to_next_row > to_own_row)[is_valid].sum()
    # A sign test, at three standard deviations.
    return bool(is_closer - is_further > 3 * np.sqrt(is_closer + is_further))


def _are_hours(rows: Rows, columns: NumberedColumns, table_format: Format, warn: Warn) -> bool:
    """Tell the hours of daily rows from stations. Plain numbers can be either, and only the user knows."""
    if columns.hints_at("hour"):
        return True
    if _names_stations(columns):
        return False
    first = rows.header.written[columns.places[0]]
    last = rows.header.written[columns.places[-1]]
    if _run_on_past_midnight(_values(rows, columns, table_format)):
        raise ValueError(
            f"its columns {first} to {last} run on from row to row, as the hours of a day do. {_AS_HOURS}. {_LIST_THEM}"
        )
    warn(f"its columns {first} to {last} were read as stations, and could be hours. {_AS_HOURS}. {_LIST_THEM}")
    return False


def _is_monthly(parts: Array) -> bool:
    """Tell whether the rows stand for months. A whole date then has its first, middle or last day."""
    year, month, day, second = parts
    months = year * 12 + month
    if np.ptp(months) == 0 and np.ptp(second) > 0:  # The hours of a single day.
        return False
    return bool(np.ptp(day) <= 3 and np.unique(months * 32 + day).size == np.unique(months).size)


def step_columns(
    rows: Rows, parts: Array, families: list[NumberedColumns], name: str | None, table_format: Format, warn: Warn
) -> StepColumns | None:
    """Tell whether any of the `candidates` are days or hours. `parts` (4, rows) are the dates of the rows."""
    if not families:
        return None
    days = [family for family in families if family.are_days]
    hours = [family for family in families if family.seconds]
    if _is_monthly(parts):
        if days:
            columns = _holding_values(rows, days, name)
            if _are_days(rows, parts[1], columns, table_format):
                return StepColumns(columns, are_days=True)
            return None
        if any(family.is_clock or family.spells("hour") for family in hours):
            raise ValueError(f"its rows are months and its columns hours, which is no series in time. {_LIST_THEM}")
    elif any(family.spells("day") and len(family.numbers) >= 28 for family in days):
        raise ValueError(
            "its columns are the days of a month, and its rows are not dated by month. Name the columns of the year "
            f"and the month (date=, --date), or the order of the dates (dayfirst=, --day-first). {_LIST_THEM}"
        )
    elif hours and np.ptp(parts[3]) == 0:
        # Where nothing speaks of hours, several sets are no reason for a refusal.
        named = [family for family in hours if family.hints_at("hour") or has_name(family, name)]
        columns = _holding_values(rows, named, name) if named else hours[0]
        if _are_hours(rows, columns, table_format, warn):
            return StepColumns(columns, are_days=False)
    return None


def check_variable(columns: NumberedColumns, other_headings: list[str], name: str | None) -> None:
    """Refuse headings such as TMAX1 where another variable was asked for, or where others are likelier to be it."""
    stem = columns.stem
    is_plain = len(stem) < 2 or suggests(stem, "day", "hour", "value")
    if is_plain or has_name(columns, name):
        return
    variables = [heading for heading in other_headings if named_by(heading)[0]]
    is_asked = name is not None and named_by(stem)[0] is not None and named_by(stem)[0] == named_by(name)[0]
    if are_variables([stem], name) or (variables and not is_asked):
        raise ValueError(
            "its columns may be of another variable than the one that is wanted. Name one (name=, --var, or --ref-var "
            f"and the like): {options.listed([stem, *variables], 40)}"
        )


def warn_of_absent_days(columns: NumberedColumns, calendar: str | None, warn: Warn) -> None:
    """Warn of days without a column. A mistyped heading would otherwise lose a day of every month."""
    last_day = 30 if calendar == "360_day" else 31
    absent = sorted(set(range(1, last_day + 1)) - set(columns.numbers))
    if absent:
        warn(
            f"it has no column for the days {options.listed(absent)}, which are left out. Correct the headings, in the "
            "file or with header= and columns= (--header, --columns)"
        )


def calendar_of_padded(dates: RowDates, values: Array) -> str | None:
    """Tell a model's calendar, where every month has the same columns, from those that are never used."""
    is_filled = np.isfinite(values)
    is_february = dates.month == 2
    on_the_31st = values[is_filled & (dates.day == 31)]
    on_30_february = values[is_filled & is_february & (dates.day == 30)]
    if np.unique(on_the_31st).size <= 1 and not np.isin(on_30_february, on_the_31st).all():
        return "360_day"
    is_used = is_filled & ~(is_february & (dates.day >= 30))
    if not is_used.any() or (is_used & is_february & (dates.day == 29)).any():
        return None
    used = RowDates(dates.year[is_used], dates.month[is_used], dates.day[is_used], dates.second[is_used])
    return used.calendar(np.ones(used.year.size, bool))


def blank_padding(dates: RowDates, values: Array, calendar: str | None, warn: Warn) -> None:
    """Make NaN the number, such as 0 or 888, that stands on the dates which do not exist."""
    filler = _filler(values[~dates.exist(calendar or "all_leap")])
    is_filler = values == filler
    values[is_filler & ~dates.exist(calendar or "proleptic_gregorian")] = np.nan

    # On a real date the same number is a gap too, if it is nothing like the values.
    others = values[np.isfinite(values) & ~is_filler]
    on_real_dates = int((values == filler).sum())
    if filler != 0 and on_real_dates and others.size and not others.min() <= filler <= others.max():
        values[is_filler] = np.nan
        warn(
            f"{filler:g} fills the dates that do not exist, and was taken as missing on {on_real_dates} others too. "
            "Confirm that with missing= (--missing)"
        )
