"""Read a station table into a DataArray.

The second table, which gives each station its latitude and longitude.
"""

import csv
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from qdm_ext import notices, options
from qdm_ext.cf.pairing import COLUMN
from qdm_ext.cf.timeaxis import DAY
from qdm_ext.io.tables import choosing, numbers, steps
from qdm_ext.io.tables.dates import RowDates, repeated
from qdm_ext.io.tables.dating import Dating, about_dates, dating_of
from qdm_ext.io.tables.headings import suggests
from qdm_ext.io.tables.layout import MAX_BYTES, Header, Text, cells_of, head_of, is_data, text_of
from qdm_ext.io.tables.options import Format, Misfit, Warn
from qdm_ext.io.tables.periods import numbered_columns, with_a_row_per_step
from qdm_ext.io.tables.rows import Rows
from qdm_ext.kernels.jit import Array

_AXES = {
    "lat": (r"lat(?:itude)?\b.*|breite", "latitude", "degrees_north", "S", 90),
    "lon": (r"(?:lon(?:gitude|g)?|lng)\b.*|l[äa]nge", "longitude", "degrees_east", "W", 360),
}


def _degrees(cell: str) -> tuple[float, str] | None:
    found = re.fullmatch(r"([-+]?\d*\.?\d+)\s*°?\s*([NSEW]?)", cell.replace(",", ".").replace("−", "-"))
    return found and (float(found[1]), found[2])


def _rows(path: Path) -> list[list[str]]:
    def is_data(row: list[str]) -> bool:
        return sum(_degrees(cell) is not None for cell in row) >= 2

    head = head_of(text := text_of(path, None, is_data), is_data)
    with text.open() as file:
        return [row for line in file if any(row := cells_of(line.rstrip("\n"), head.separator))]


def _positions(rows: list[list[str]], stations: list[str], lone: bool) -> dict[str, list[float]]:
    for start, header in enumerate(rows):  # noqa: B007
        found = {
            axis: k
            for axis, about in _AXES.items()
            for k, cell in enumerate(header)
            if re.fullmatch(about[0], cell, re.IGNORECASE)
        }
        if len(found) == 2:
            break
    else:
        raise ValueError("it has no columns named lat and lon. Give them those headings")
    rows = [row + [""] * (len(header) - len(row)) for row in rows[start + 1 :]]
    wanted, others = set(stations), [k for k in range(len(header)) if k not in found.values()]
    names = max(
        ([row[k].removeprefix("'") for row in rows] for k in others),
        key=lambda cells: len(wanted & set(cells)),
        default=[],
    )
    names = stations if lone and len(rows) == 1 else names
    if lacking := sorted(wanted - set(names)):
        raise ValueError(
            f"it lacks {options.listed(lacking, 5)}. Give every station a row, under the name of its column"
        )
    places: dict[str, list[float]] = {}
    for name, row in zip(names, rows, strict=True):
        if name in wanted:
            place = [_coordinate(row[found[axis]], axis, name) for axis in _AXES]
            if any(map(_degrees, row[len(header) :])) or places.setdefault(name, place) != place:
                raise ValueError(f"it gives {name!r} more than one position, or more values than the header has names")
    return places


def _coordinate(cell: str, axis: str, station: str) -> float:
    _, name, _, negative, most = _AXES[axis]
    read = _degrees(cell)
    if read is None or abs(read[0]) > most:
        raise ValueError(f"{cell!r} is not a {name} in decimal degrees, for {station!r}")
    return -read[0] if read[1] == negative else read[0]


def located(da: xr.DataArray, path: Path) -> xr.DataArray:
    """Give the stations of a table, or its single series, the coordinates `lat` and `lon`."""
    labels = da[COLUMN if COLUMN in da.coords else "station"]
    stations = np.atleast_1d(labels.values).tolist()
    try:
        places = _positions(_rows(path), stations, not labels.ndim)
    except (ValueError, OSError, csv.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"its positions (positions=, --positions) cannot be read from '{path}': {cause}") from None
    values = np.array([places[name] for name in stations]).T.reshape(2, *labels.shape)
    attrs = {axis: {"standard_name": about[1], "units": about[2]} for axis, about in _AXES.items()}
    return da.assign_coords({axis: (labels.dims, own, attrs[axis]) for axis, own in zip(_AXES, values, strict=True)})


StrPath = str | os.PathLike[str]
_UNREADABLE = (ValueError, OSError, EOFError, LookupError)


@dataclass(frozen=True)
class StationTable:
    """What has been read of a table."""

    values: xr.DataArray
    """Over `time` and `station`, which has the headings or the names in the rows."""
    units: str | None
    """What the header says."""

    def series(self, name: str | None, units: str | None, positions: Path | None) -> xr.DataArray:
        """Give it as a variable of that name."""
        da, units = self.values.copy(), units or self.units
        numbers.dry_traces(da.values, units)
        if da.sizes["station"] == 1:
            name, da = name or da["station"].item(), da.isel(station=0).rename(station=COLUMN)
        da = da.rename(name).assign_attrs({} if units is None else {"units": units})
        return located(da, positions) if positions else da


def _values(rows: Rows, places: list[int], told: Format, is_padding: Array | None = None) -> Array:
    """Read some columns (rows, places). A cell that `is_padding` is on no date, and may hold any text."""
    values, unread, _ = rows.numbers(places)
    if is_padding is not None:
        unread &= ~is_padding.reshape(unread.shape)
    for row, column in np.argwhere(unread)[:1]:
        cell = rows.frame[places[column]].iloc[row]
        message = (
            f"line {rows.frame.index[row]} has {cell!r} in the column {rows.header.names[places[column]]!r}, which is "
            "not a number. Correct it, or name it as missing (missing=, --missing)"
        )
        if re.fullmatch(r"[-+\d\s]*[.,][\d.,]*", str(cell)):
            message += ", or give the decimal mark (decimal=, --decimal)"
        raise ValueError(message)
    numbers.blank_codes(values, told.missing_numbers)
    return values


def _ordinal(parts: Array) -> Array:
    return np.asarray(((parts[0] * 13 + parts[1]) * 40 + parts[2]) * DAY + parts[3])


@dataclass(frozen=True)
class _Records:
    """The values of a table, with one date and one owner for each of their rows."""

    lines: Array
    parts: Array
    """(4, records): the year, month, day and second."""
    values: Array
    """(records, columns)."""
    owners: Array
    """The station of each, counted from 0, or -1."""
    calendar: str | None


def _arranged(records: _Records) -> tuple[Array, Array]:
    """Give the dates, and the values (dates, stations)."""
    parts = records.parts
    owners = records.owners
    filled = np.asarray(~np.isnan(records.values).all(axis=1))
    stamps = RowDates(*parts)
    calendar = records.calendar or stamps.calendar(filled)
    exist = stamps.exist(calendar)  # Some tables give every month 31 rows, and leave the spare ones empty.
    for faulty, fault in (
        (
            filled & ~exist,
            f"has values on {{}}, which the {calendar} calendar lacks. Correct it, give the calendar (calendar=, "
            "--calendar), or name the value as missing (missing=, --missing)",
        ),
        (
            exist & repeated(_ordinal(parts) * (owners.max() + 1) + owners),
            "repeats the date {}. Remove it, or name the column of the hour (date=, --date) or of the station "
            "(station=, --station), or the variable of the rows (name=, --var)",
        ),
        (
            filled & (owners < 0),
            "has values on {}, and names no station. Fill it in, or name another column (station=, --station)",
        ),
    ):
        for row in np.flatnonzero(faulty)[:1]:
            raise ValueError(f"line {records.lines[row]} " + fault.format("{:04}-{:02}-{:02}".format(*parts[:3, row])))
    kept = np.flatnonzero(exist & (owners >= 0))
    _, first, step = np.unique(_ordinal(parts)[kept], return_index=True, return_inverse=True)
    if first.size * (owners.max() + 1) > MAX_BYTES // 4:
        raise ValueError(
            "its stations have too few dates in common to share one array. Split it by station, or if another column "
            "names them, give that (station=, --station)"
        )
    table = np.full((first.size, owners.max() + 1, records.values.shape[1]), np.nan)
    table[step, owners[kept]] = records.values[kept]
    return RowDates(*parts[:, kept[first]]).stamps(calendar), table.reshape(first.size, -1)


def _padding(parts: Array, told: Format) -> Array:
    """Tell the dates that the given calendar lacks, or else the standard one."""
    dates = RowDates(*parts)
    if told.calendar:
        return ~dates.exist(told.calendar)
    return ~dates.exist("proleptic_gregorian")


def _by_row(rows: Rows, parts: Array, owners: Array, places: list[int], told: Format, warn: Warn) -> _Records:
    """Read a table in which each row has one date."""
    if rows.only is None:
        return _Records(rows.frame.index.to_numpy(), parts, _values(rows, places, told), owners, told.calendar)
    values = _values(rows, places, told, _padding(parts, told))
    dates = RowDates(*parts)
    calendar = told.calendar
    if not calendar and steps.calendar_of_padded(dates, values[:, 0]) == "360_day":
        calendar = "360_day"
    steps.blank_padding(dates, values[:, 0], calendar, warn)
    return _Records(rows.frame.index.to_numpy(), parts, values, owners, calendar)


def _by_cell(rows: Rows, parts: Array, owners: Array, spread: steps.StepColumns, told: Format, warn: Warn) -> _Records:
    """Read a table in which each column is a day of its row's month, or an hour of its day."""
    places = spread.columns.places
    parts = spread.dates(parts)
    values = _values(rows, places, told, _padding(parts, told)).ravel()
    calendar = told.calendar
    if spread.are_days:
        dates = RowDates(*parts)
        calendar = calendar or steps.calendar_of_padded(dates, values)
        steps.blank_padding(dates, values, calendar, warn)
        steps.warn_of_absent_days(spread.columns, calendar, warn)
    lines = rows.frame.index.to_numpy().repeat(len(places))
    return _Records(lines, parts, values[:, None], owners.repeat(len(places)), calendar)


def _check_no_blanks(
    rows: Rows, text: Text, dating: Dating, spread: steps.StepColumns | None, records: _Records
) -> None:
    bare = max(dating.roles.values()) + 1 if rows.only is None else 0
    ragged = None
    if spread and spread.are_days:
        places = spread.columns.places
        if places == list(range(places[0], len(rows.header.names))):
            exist = RowDates(*records.parts).exist(records.calendar or "proleptic_gregorian")
            ragged = places[0] + exist.reshape(-1, len(places)).sum(axis=1)
    rows.check_no_blanks(text, bare, ragged)


def _check_not_months(rows: Rows, dating: Dating, places: list[int], warn: Warn) -> None:
    """Doubt twelve stations, perhaps with their total, whose rows do not tell the months apart."""
    if len(places) not in (12, 13):
        return
    if "yearday" in dating.roles and not dating.has_days:
        raise ValueError(
            f"its rows are days up to 31, and its columns seem to be months: {rows.header.listed(places)}. Rename them "
            "Jan to Dec with header= and columns= (--header, --columns). If they are stations, list them with station= "
            "(--station)"
        )
    year, month = dating.dated[:2]
    is_yearly = np.ptp(month) == 0 and np.unique(year).size == year.size > 1
    if is_yearly and any(family.numbers == list(range(1, 13)) for family in numbered_columns(rows.header.names)):
        warn(
            "its rows are years, and its columns 1 to 12 were read as stations. If they are months, date the rows by "
            "the year alone. If they are stations, list them with station= (--station)"
        )


def _read(path: Path, told: Format, name: str | None, needs_name: bool, warn: Warn) -> StationTable | None:
    text = text_of(path, told.encoding, is_data, told.header or 0)
    head = head_of(text, is_data, told.header or 0)
    header = Header.of(head, told)
    whole = with_a_row_per_step(Rows.of(text, head, header, told, header.find(name)), told, name)
    header = whole.header
    asked = header.find(name)
    stations = [header.with_override(heading, "station") for heading in told.station]

    # The dates of the rows, and whether the columns go on to divide them.
    families = steps.candidates(header, asked, stations)
    numbered = {place for family in families for place in family.places}
    dating = dating_of(whole, told, {asked, whole.only, *stations, *numbered})
    rows = whole.where(dating.is_dated)
    parts = dating.dated
    rows.check_no_strays()
    last_dated = rows.frame.index[-1]
    spread = steps.step_columns(rows, parts, families, name, told, warn)
    used = {*about_dates(rows, dating), asked, whole.only}
    if spread:  # Flags may stand between the values.
        used |= {*numbered, *range(min(spread.columns.places), max(spread.columns.places))}
    free = [k for k, heading in enumerate(header.names) if heading and k not in used]

    # The rows of the variable.
    named_rows = choosing.rows_named(rows, free, name) if asked is None else None
    if named_rows:
        element, is_wanted = named_rows
        rows = rows.where(is_wanted)
        parts = parts[:, is_wanted]
        free.remove(element)
    elif needs_name and asked is None and not (spread and steps.has_name(spread.columns, name)):
        return None
    choosing.check_one_variable(rows, free, name)

    # The station of each row.
    if spread:
        keys = choosing.station_columns_of_steps(rows, free, _ordinal(parts), stations)
        places = spread.columns.places
        steps.check_variable(spread.columns, [header.names[k] for k in free if k not in keys], name)
    else:
        keys, places = choosing.station_columns(rows, free, _ordinal(parts), stations)
    owners, labels = rows.labels(*keys) if keys else (np.zeros(len(rows.frame), int), [])
    free = [k for k in free if k not in keys]

    # The columns of the values.
    places = places or [k for k in (asked, whole.only) if k is not None][:1]
    places = places or [k for k in free if named_rows and suggests(header.names[k], "value")][:1]
    if not places:
        places = choosing.value_columns(rows, free, None if named_rows else name, owners if keys else None, warn)
        _check_not_months(rows, dating, places, warn)
    whole.where(~dating.is_dated).check_are_remarks(places, list(dating.roles.values()), last_dated)

    if spread:
        records = _by_cell(rows, parts, owners, spread, told, warn)
        headings = ["value"]
    else:
        records = _by_row(rows, parts, owners, places, told, warn)
        headings = [header.names[k] for k in places]
    _check_no_blanks(rows, text, dating, spread, records)
    if keys and not stations:
        choosing.check_are_stations(rows, owners, labels, _ordinal(parts))
    time, table = _arranged(records)
    units = {header.units.get(k) for k in places}
    return StationTable(
        xr.DataArray(table, {"time": time, "station": labels or headings}), units.pop() if len(units) == 1 else None
    )


def table_of(path: Path, told: Format, name: str | None, needs_name: bool = False) -> StationTable | None:
    """Read what has that `name`, or else all stations. Give None if it `needs_name`, and nothing has it."""
    doubts: list[str] = []
    try:
        table = _read(path, told, name, needs_name, doubts.append)
    except _UNREADABLE as error:
        cause = getattr(error, "strerror", None) or str(error)
        if isinstance(error, UnicodeError) or cause.startswith("unknown encoding"):
            cause += ". Give the encoding that it was saved in (encoding=, --encoding)"
        kind = Misfit if isinstance(error, Misfit) else ValueError
        raise kind(f"The table '{path}' cannot be read: {cause}.") from None
    if table is not None:
        for doubt in doubts:
            notices.warn(f"The table '{path}' leaves a doubt: {doubt}.")
    return table


def _several(given: Any) -> Any:
    return () if given is None else [given] if isinstance(given, str | int | float) else list(given)


def read_table(
    path: StrPath,
    *,
    units: str | None = None,
    name: str | None = None,
    positions: StrPath | None = None,
    calendar: str | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    missing: Sequence[str | float] = (),
    header: int | None = None,
    columns: Sequence[str] | None = None,
    date: str | Sequence[str] | None = None,
    station: str | Sequence[str] | None = None,
) -> xr.DataArray:
    """Read a station table: a column per station, variable, month, day or hour, or a row per station and date.

    The separator, the encoding, decimal commas, title rows and the usual marks of a missing value are recognised.

    Parameters
    ----------
    path : str or path-like
        A text table, which may be compressed as ``.gz``, or an Excel workbook.
    units : str, optional
        The units of the values. They are needed unless the header has them, as in ``pr (mm/d)``.
    name : str, optional
        The variable to take, in any case and with or without its units. Where the columns are stations, the variable
        that they all hold ("pr").
    positions : str or path-like, optional
        A second table, with the name, latitude and longitude of each station. A model on a grid needs it.
    calendar : str, optional
        By default it is told from the dates: "360_day" has 30 February, and "noleap" lacks the 29th in leap years.
    dayfirst : bool, optional
        Whether 01/02/1981 is in February. It is needed only where no date settles it.
    decimal : {".", ","}, optional
        The decimal mark. It is needed only where no value settles it.
    encoding : str, optional
        By default UTF-8 or UTF-16, or else Windows-1252.
    missing : sequence of str or float
        More marks of a missing value, beside empty cells, NA, -9999 and the like.
    header : int, optional
        The line of the header, counted from 1.
    columns : sequence of str, optional
        The name of every column, where there is no header. With `header`, they replace its names.
    date : str or sequence of str, optional
        The column of dates, or those of the year, month and day, or of the year and its day. The hour and the minute
        may follow.
    station : str or sequence of str, optional
        The column, or columns, that name the station of each row. Where each date has one row, the columns that are
        stations, even if their headings look like days or hours.

    Returns
    -------
    xarray.DataArray
        Over `time` and `station`. A single column is over `time` alone.
    """
    path, lists = Path(path).expanduser(), map(_several, (columns, date, station))
    table = table_of(path, Format(calendar, dayfirst, decimal, encoding, _several(missing), header, *lists), name)
    assert table is not None
    try:
        return table.series(name, units, None if positions is None else Path(positions).expanduser())
    except ValueError as error:
        raise ValueError(f"The table '{path}' cannot be used: {error}.") from None
