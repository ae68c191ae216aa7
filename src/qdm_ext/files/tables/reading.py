"""Read a station table into a DataArray."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext.cf.pairing import COLUMN
from qdm_ext.cf.timeaxis import DAY
from qdm_ext.files.tables import choosing, numbers
from qdm_ext.files.tables.dates import RowDates, repeated
from qdm_ext.files.tables.dating import about_dates, dating_of
from qdm_ext.files.tables.header import Header, is_data
from qdm_ext.files.tables.headings import suggests
from qdm_ext.files.tables.layout import MAX_BYTES, head_of, text_of
from qdm_ext.files.tables.positions import located
from qdm_ext.files.tables.rows import Rows
from qdm_ext.files.tables.told import Format, Misfit
from qdm_ext.kernels.jit import Array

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


def _values(rows: Rows, places: list[int], told: Format) -> Array:
    values, unread, _ = rows.numbers(places)
    for row, column in np.argwhere(unread)[:1]:
        raise ValueError(
            f"line {rows.frame.index[row]} has {rows.frame[places[column]].iloc[row]!r} in the column "
            f"{rows.header.names[places[column]]!r}, which is not a number. "
            "Correct it, or name it as missing (--missing)"
        )
    numbers.blank_codes(values, pd.to_numeric(pd.Series(told.missing, dtype=object), errors="coerce").tolist())
    return values


def _ordinal(parts: Array) -> Array:
    return np.asarray(((parts[0] * 13 + parts[1]) * 40 + parts[2]) * DAY + parts[3])


def _arranged(rows: Rows, parts: Array, values: Array, owners: Array, calendar: str | None) -> tuple[Array, Array]:
    """Give the dates, and the values (dates, stations). Each row is of one of the `owners`, counted from 0."""
    filled, stamps = np.asarray(~np.isnan(values).all(axis=1)), RowDates(*parts)
    calendar = calendar or stamps.calendar(filled)
    exist = stamps.exist(calendar)  # Some tables give every month 31 rows, and leave the spare ones empty.
    for faulty, fault in (
        (
            filled & ~exist,
            f"has values on {{}}, which the {calendar} calendar lacks. Correct it, or give the calendar (--calendar)",
        ),
        (
            exist & repeated(_ordinal(parts) * (owners.max() + 1) + owners),
            "repeats the date {}. Remove it, or name the column of the hour (date=, --date) or of the station "
            "(station=, --station)",
        ),
        (filled & (owners < 0), "has values on {}, and names no station"),
    ):
        for row in np.flatnonzero(faulty)[:1]:
            raise ValueError(
                f"line {rows.frame.index[row]} " + fault.format("{:04}-{:02}-{:02}".format(*parts[:3, row]))
            )
    kept = np.flatnonzero(exist & (owners >= 0))
    _, first, step = np.unique(_ordinal(parts)[kept], return_index=True, return_inverse=True)
    if first.size * (owners.max() + 1) > MAX_BYTES // 4:
        raise ValueError("its stations have too few dates in common to share one array. Split it by station")
    table = np.full((first.size, owners.max() + 1, values.shape[1]), np.nan)
    table[step, owners[kept]] = values[kept]
    return RowDates(*parts[:, kept[first]]).stamps(calendar), table.reshape(first.size, -1)


def _read(path: Path, told: Format, name: str | None, needs_name: bool) -> StationTable | None:
    text = text_of(path, told.encoding, is_data, told.header or 0)
    head = head_of(text, is_data, told.header or 0)
    header = Header.of(head, told)
    whole = Rows.of(text, head, header, told, header.find(name)).by_month()
    header, asked = whole.header, whole.header.find(name)
    stations = [header.told(heading, "station") for heading in told.station]
    dating = dating_of(whole, told, {asked, whole.only, *stations})
    rows, parts = whole.where(dating.is_dated), dating.dated
    rows.check_no_strays()
    last_dated, used = rows.frame.index[-1], {*about_dates(rows, dating), asked, whole.only}
    free = [k for k, heading in enumerate(header.names) if heading and k not in used]
    if named := asked is None and choosing.rows_named(rows, free, name):
        rows, parts, free = rows.where(named[1]), parts[:, named[1]], [k for k in free if k != named[0]]
    elif asked is None and needs_name:
        return None
    choosing.check_one_variable(rows, free, name)

    keys, listed = choosing.station_columns(rows, free, _ordinal(parts), stations)
    owners, labels = rows.labels(*keys) if keys else (np.zeros(len(rows.frame), int), [])
    free = [k for k in free if k not in keys]
    places = listed or [k for k in (asked, whole.only) if k is not None][:1]
    places = places or [k for k in free if named and suggests(header.names[k], "value")][:1]
    places = places or choosing.value_columns(rows, free, None if named else name, owners if keys else None)
    whole.where(~dating.is_dated).check_are_remarks(places, list(dating.roles.values()), last_dated)
    values = _values(rows, places, told)
    rows.check_no_blanks(text, max(dating.roles.values()) + 1 if whole.only is None else 0)
    if keys and not stations:
        choosing.check_are_stations(rows, owners, labels)
    labels = labels or [header.names[k] for k in places]
    time, table = _arranged(rows, parts, values, owners, told.calendar)
    units = {header.units.get(k) for k in places}
    return StationTable(
        xr.DataArray(table, {"time": time, "station": labels}), units.pop() if len(units) == 1 else None
    )


def table_of(path: Path, told: Format, name: str | None, needs_name: bool = False) -> StationTable | None:
    """Read what has that `name`, or else all stations. Give None if it `needs_name`, and nothing has it."""
    try:
        return _read(path, told, name, needs_name)
    except _UNREADABLE as error:
        kind = Misfit if isinstance(error, Misfit) else ValueError
        raise kind(f"The table '{path}' cannot be read: {getattr(error, 'strerror', None) or error}.") from None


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
    """Read a station table: a column per station, per variable or per month, or a row per station and date.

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
        stations.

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
