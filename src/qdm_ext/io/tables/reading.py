"""Read a station table into a DataArray."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from qdm_ext import notices
from qdm_ext.cf.pairing import COLUMN
from qdm_ext.cf.timeaxis import DAY
from qdm_ext.io.tables import choosing, numbers, steps
from qdm_ext.io.tables.dates import RowDates, repeated
from qdm_ext.io.tables.dating import Dating, date_places, dating_of
from qdm_ext.io.tables.header import Header, is_data
from qdm_ext.io.tables.headings import suggests
from qdm_ext.io.tables.options import Format, Misfit, Warn
from qdm_ext.io.tables.periods import numbered_columns, with_a_row_per_step
from qdm_ext.io.tables.positions import located
from qdm_ext.io.tables.rows import Rows
from qdm_ext.io.tables.text import MAX_BYTES, Text, head_of, text_of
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
        da = self.values.copy()
        units = units or self.units
        numbers.dry_traces(da.values, units)
        if da.sizes["station"] == 1:
            name = name or da["station"].item()
            da = da.isel(station=0).rename(station=COLUMN)
        da = da.rename(name)
        if units is not None:
            da = da.assign_attrs(units=units)
        if positions:
            da = located(da, positions)
        return da


@dataclass(frozen=True)
class _Records:
    """The values of a table, with one date and one station for each of their rows."""

    lines: Array
    parts: Array
    """(4, records): the year, month, day and second."""
    values: Array
    """(records, columns)."""
    stations: Array
    """The station that each names, counted from 0, or -1 for none. All are 0 where the columns are the stations."""
    calendar: str | None

    def refuse(self, is_faulty: Array, fault: str) -> None:
        """Refuse the first faulty record, if there is one. `fault` has a field for its date."""
        if is_faulty.any():
            record = is_faulty.argmax()
            year, month, day, _ = self.parts[:, record]
            raise ValueError(f"line {self.lines[record]} " + fault.format(date=f"{year:04}-{month:02}-{day:02}"))


def _date_keys(parts: Array) -> Array:
    """Give numbers that order the dates, in any calendar."""
    year, month, day, second = parts
    return np.asarray(((year * 13 + month) * 40 + day) * DAY + second)


def _values(rows: Rows, places: list[int], table_format: Format, is_padding: Array | None = None) -> Array:
    """Read some columns (rows, places). A cell that `is_padding` is on no date, and may hold any text."""
    values, unread, _ = rows.numbers(places)
    if is_padding is not None:
        unread &= ~is_padding.reshape(unread.shape)
    if unread.any():
        row, column = np.argwhere(unread)[0]
        cell = rows.frame[places[column]].iloc[row]
        message = (
            f"line {rows.frame.index[row]} has {cell!r} in the column {rows.header.names[places[column]]!r}, which is "
            "not a number. Correct it, or name it as missing (missing=, --missing)"
        )
        if re.fullmatch(r"[-+\d\s]*[.,][\d.,]*", str(cell)):
            message += ", or give the decimal mark (decimal=, --decimal)"
        raise ValueError(message)
    numbers.blank_codes(values, table_format.missing_numbers)
    return values


def _is_padding(parts: Array, table_format: Format) -> Array:
    """Tell the dates that the given calendar lacks, or else the standard one."""
    return ~RowDates(*parts).exist(table_format.calendar or "proleptic_gregorian")


def _records_by_row(
    rows: Rows, parts: Array, stations: Array, places: list[int], table_format: Format, warn: Warn
) -> _Records:
    """Read a table in which each row has one date."""
    calendar = table_format.calendar
    if rows.value_place is None:
        values = _values(rows, places, table_format)
    else:  # The months had been columns, so each has as many days as the longest.
        values = _values(rows, places, table_format, _is_padding(parts, table_format))
        dates = RowDates(*parts)
        if not calendar and steps.calendar_of_padded(dates, values[:, 0]) == "360_day":
            calendar = "360_day"
        steps.blank_padding(dates, values[:, 0], calendar, warn)
    return _Records(rows.frame.index.to_numpy(), parts, values, stations, calendar)


def _records_by_cell(
    rows: Rows, parts: Array, stations: Array, step_columns: steps.StepColumns, table_format: Format, warn: Warn
) -> _Records:
    """Read a table in which each column is a day of its row's month, or an hour of its day."""
    places = step_columns.columns.places
    parts = step_columns.dates(parts)
    values = _values(rows, places, table_format, _is_padding(parts, table_format)).ravel()
    calendar = table_format.calendar
    if step_columns.are_days:
        dates = RowDates(*parts)
        calendar = calendar or steps.calendar_of_padded(dates, values)
        steps.blank_padding(dates, values, calendar, warn)
        steps.warn_of_absent_days(step_columns.columns, calendar, warn)
    lines = rows.frame.index.to_numpy().repeat(len(places))
    return _Records(lines, parts, values[:, None], stations.repeat(len(places)), calendar)


def _arranged(records: _Records) -> tuple[Array, Array]:
    """Give the dates in order, and the values (dates, stations)."""
    stations = records.stations
    station_count = stations.max() + 1
    keys = _date_keys(records.parts)
    dates = RowDates(*records.parts)
    is_filled = np.asarray(~np.isnan(records.values).all(axis=1))
    calendar = records.calendar or dates.calendar(is_filled)
    exists = dates.exist(calendar)  # Some tables give every month 31 rows, and leave the spare ones empty.

    records.refuse(
        is_filled & ~exists,
        f"has values on {{date}}, which the {calendar} calendar lacks. Correct it, give the calendar (calendar=, "
        "--calendar), or name the value as missing (missing=, --missing)",
    )
    records.refuse(
        exists & repeated(keys * station_count + stations),
        "repeats the date {date}. Remove it, or name the column of the hour (date=, --date) or of the station "
        "(station=, --station), or the variable of the rows (name=, --var)",
    )
    records.refuse(
        is_filled & (stations < 0),
        "has values on {date}, and names no station. Fill it in, or name another column (station=, --station)",
    )

    kept = np.flatnonzero(exists & (stations >= 0))
    _, first_of_date, date_index = np.unique(keys[kept], return_index=True, return_inverse=True)
    date_count = first_of_date.size
    if date_count * station_count > MAX_BYTES // 4:
        raise ValueError(
            "its stations have too few dates in common to share one array. Split it by station, or if another column "
            "names them, give that (station=, --station)"
        )
    table = np.full((date_count, station_count, records.values.shape[1]), np.nan)
    table[date_index, stations[kept]] = records.values[kept]
    time = RowDates(*records.parts[:, kept[first_of_date]]).stamps(calendar)
    return time, table.reshape(date_count, -1)


def _check_no_blanks(
    rows: Rows, text: Text, dating: Dating, step_columns: steps.StepColumns | None, records: _Records
) -> None:
    """Refuse short rows of a table that spaces align, but for those of dates alone, or of short months."""
    date_cells = 0
    if rows.value_place is None:
        date_cells = max(dating.roles.values()) + 1
    month_widths = None
    if step_columns and step_columns.are_days:
        places = step_columns.columns.places
        days_end_the_row = places == list(range(places[0], len(rows.header.names)))
        if days_end_the_row:
            exists = RowDates(*records.parts).exist(records.calendar or "proleptic_gregorian")
            month_widths = places[0] + exists.reshape(-1, len(places)).sum(axis=1)
    rows.check_no_blanks(text, date_cells, month_widths)


def _check_not_months(rows: Rows, dating: Dating, places: list[int], warn: Warn) -> None:
    """Question twelve stations, perhaps with their total, whose rows do not tell the months apart."""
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


def _station_places(rows: Rows, free: list[int], parts: Array, given: list[int], has_steps: bool) -> list[int]:
    """Give the columns that name the station of each row. There are none where the columns are the stations."""
    if given:
        if has_steps or choosing.name_the_rows(rows, _date_keys(parts), given):
            return given
        return []
    if has_steps:
        place = choosing.station_column_of_steps(rows, free, _date_keys(parts))
    else:
        place = choosing.station_column(rows, free, _date_keys(parts))
    return [] if place is None else [place]


def _read(path: Path, table_format: Format, name: str | None, needs_name: bool, warn: Warn) -> StationTable | None:
    # The header, and the rows under it.
    titles = table_format.header or 0
    text = text_of(path, table_format.encoding, is_data, titles)
    head = head_of(text, is_data, titles)
    header = Header.of(head, table_format)
    all_rows = Rows.of(text, head, header, table_format, header.find(name))
    all_rows = with_a_row_per_step(all_rows, table_format, name)
    header = all_rows.header
    named_place = header.find(name)
    given_stations = [header.place_of(heading, "station") for heading in table_format.station]

    # The dates of the rows, and whether the columns go on to divide them.
    families = steps.candidates(header, named_place, given_stations)
    numbered = {place for family in families for place in family.places}
    dating = dating_of(all_rows, table_format, taken={named_place, all_rows.value_place, *given_stations, *numbered})
    rows = all_rows.where(dating.is_dated)
    parts = dating.dated
    rows.check_no_strays()
    last_dated_line = rows.frame.index[-1]
    step_columns = steps.step_columns(rows, parts, families, name, table_format, warn)
    used = {*date_places(rows, dating), named_place, all_rows.value_place}
    if step_columns:  # Flags may stand between the values.
        used.update(numbered, range(min(step_columns.columns.places), max(step_columns.columns.places)))
    free = [place for place, heading in enumerate(header.names) if heading and place not in used]

    # The rows of the variable.
    named_rows = None
    if named_place is None:
        named_rows = choosing.rows_named(rows, free, name)
        if named_rows:
            variable_place, is_wanted = named_rows
            rows = rows.where(is_wanted)
            parts = parts[:, is_wanted]
            free.remove(variable_place)
        elif needs_name and not (step_columns and steps.has_name(step_columns.columns, name)):
            return None
    choosing.check_one_variable(rows, free, name)

    # The station of each row.
    station_places = _station_places(rows, free, parts, given_stations, has_steps=step_columns is not None)
    free = [place for place in free if place not in station_places]
    if station_places:
        stations, labels = rows.labels(*station_places)
    else:
        stations = np.zeros(len(rows.frame), int)
        labels = []

    # The columns of the values.
    places = []
    if step_columns:
        steps.check_variable(step_columns.columns, [header.names[place] for place in free], name)
        places = step_columns.columns.places
    elif given_stations and not station_places:
        places = given_stations
    elif named_place is not None:
        places = [named_place]
    elif all_rows.value_place is not None:
        places = [all_rows.value_place]
    elif named_rows:
        places = [place for place in free if suggests(header.names[place], "value")][:1]
    if not places:
        column_name = None if named_rows else name
        places = choosing.value_columns(rows, free, column_name, stations if station_places else None, warn)
        _check_not_months(rows, dating, places, warn)
    all_rows.where(~dating.is_dated).check_are_remarks(places, list(dating.roles.values()), last_dated_line)

    # The values.
    if step_columns:
        records = _records_by_cell(rows, parts, stations, step_columns, table_format, warn)
        headings = ["value"]
    else:
        records = _records_by_row(rows, parts, stations, places, table_format, warn)
        headings = [header.names[place] for place in places]
    _check_no_blanks(rows, text, dating, step_columns, records)
    if not given_stations:
        if station_places:
            choosing.check_are_stations(rows, stations, labels, _date_keys(parts))
        else:
            choosing.warn_of_merged_stations(rows, sorted(set(free) - set(places)), parts[0], warn)

    time, table = _arranged(records)
    values = xr.DataArray(table, {"time": time, "station": labels or headings})
    units = {header.units.get(place) for place in places}
    return StationTable(values, units.pop() if len(units) == 1 else None)


def table_of(path: Path, table_format: Format, name: str | None, needs_name: bool = False) -> StationTable | None:
    """Read what has that `name`, or else all stations. Give None if it `needs_name`, and nothing has it."""
    ambiguities: list[str] = []
    try:
        table = _read(path, table_format, name, needs_name, warn=ambiguities.append)
    except _UNREADABLE as error:
        cause = getattr(error, "strerror", None) or str(error)
        if isinstance(error, UnicodeError) or cause.startswith("unknown encoding"):
            cause += ". Give the encoding that it was saved in (encoding=, --encoding)"
        error_type = Misfit if isinstance(error, Misfit) else ValueError
        raise error_type(f"The table '{path}' cannot be read: {cause}.") from None
    if table is not None:
        for ambiguity in ambiguities:
            notices.warn(f"The table '{path}' is ambiguous: {ambiguity}.")
    return table


def _as_list(given: Any) -> list[Any]:
    """Accept one value, or None, where several may be given."""
    if given is None:
        return []
    if isinstance(given, str | int | float):
        return [given]
    return list(given)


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
        A column of years below 100 needs it, unless they count without a break from 1 or on past 99.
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
    path = Path(path).expanduser()
    positions_path = None
    if positions is not None:
        positions_path = Path(positions).expanduser()
    table_format = Format(
        calendar=calendar,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        missing=_as_list(missing),
        header=header,
        columns=_as_list(columns),
        date=_as_list(date),
        station=_as_list(station),
    )
    table = table_of(path, table_format, name)
    assert table is not None
    try:
        return table.series(name, units, positions_path)
    except ValueError as error:
        raise ValueError(f"The table '{path}' cannot be used: {error}.") from None
