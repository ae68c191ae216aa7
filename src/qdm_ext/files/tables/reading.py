"""Read a station table into a DataArray."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.pairing import COLUMN
from qdm_ext.files.tables import dates, numbers
from qdm_ext.files.tables.columns import Columns, is_data
from qdm_ext.files.tables.layout import Head, encoding_of, head_of, text_of, tidy
from qdm_ext.files.tables.positions import located
from qdm_ext.kernels.jit import Array

StrPath = str | os.PathLike[str]
_UNREADABLE = (ValueError, OSError, EOFError, LookupError)


@dataclass(frozen=True)
class Format:
    """What a table may leave in doubt."""

    calendar: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Sequence[str | float] = ()

    def __post_init__(self) -> None:
        for name, valid in (("calendar", dates.CALENDARS), ("decimal", (".", ","))):
            if getattr(self, name) is not None:
                options.one_of(name, getattr(self, name), valid)
        if self.dayfirst is not None:
            options.flag("dayfirst", self.dayfirst)


@dataclass(frozen=True)
class StationTable:
    """A table that has been read."""

    values: xr.DataArray
    """Over `time` and `station`, which has the headings."""
    units: dict[str, str]
    """What the header says of the units of each column."""

    def series(self, name: str | None, units: str | None, positions: Path | None) -> xr.DataArray:
        """Give the column called `name`, or else all columns as stations of a variable of that name."""
        da, headings = self.values, self.values["station"].values.tolist()
        if name in headings or len(headings) == 1:
            heading = name if name in headings else headings[0]
            headings, name = [heading], name or heading
            da = da.sel(station=heading).rename(station=COLUMN)
        stated = {self.units.get(heading) for heading in headings}
        if len(stated - {None}) > 1:
            raise ValueError(
                f"its columns have different units, and so are variables. Name one: {options.listed(headings, 12)}"
            )
        units = units or (stated.pop() if len(stated) == 1 else None)
        da = da.rename(name).assign_attrs({} if units is None else {"units": units})
        return located(da, positions) if positions else da


def _frame(
    path: Path, encoding: str, head: Head, columns: Columns, decimal: str | None, missing: list[str]
) -> pd.DataFrame:
    """Read all rows after the header. The index has their lines."""
    with text_of(path, encoding) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        warnings.simplefilter("error", pd.errors.ParserWarning)
        for _ in range(columns.first_line):
            file.readline()
        try:
            frame = pd.read_csv(
                file, sep=r"\s+" if head.separator == " " else head.separator, header=None, names=range(head.width + 1),
                index_col=False, dtype=dict.fromkeys(columns.dating.values(), object), decimal=decimal or ".",
                na_values=[*numbers.MISSING_WORDS, *missing], keep_default_na=False, skip_blank_lines=False,
                skipinitialspace=True, float_precision="round_trip", low_memory=head.width < 200,
            )  # fmt: skip
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            cause = re.sub(r"(?<=line )\d+", lambda line: str(int(line[0]) + columns.first_line), str(error).strip())
            raise ValueError(f"its rows differ in length, or a quotation mark is not closed ({cause})") from None
    return frame.set_axis(frame.index + columns.first_line + 1)


def _date_parts(frame: pd.DataFrame, dating: dict[str, int], dayfirst: bool | None) -> tuple[pd.DataFrame, pd.Series]:
    """Give the parts of each row's date, NaN where it has none, and its text."""
    cells = {
        role: frame[k].dropna().map(lambda cell: tidy(cell).strip("'=\"")).astype(object).reindex(frame.index)
        for role, k in dating.items()
    }
    whole = {
        role: pd.to_numeric(column, errors="coerce") for role, column in cells.items() if role not in ("date", "clock")
    }
    extra = 3600 * whole.get("hour", 0) + 60 * whole.get("minute", 0)
    if "date" not in cells:
        parts = pd.DataFrame(
            {"year": whole["year"], "month": whole["month"], "day": whole.get("day", 1), "second": extra}
        )
        shown = [cells[role].fillna("") for role in ("year", "month", "day") if role in cells]
        return parts, shown[0].str.cat(shown[1:], sep="-")
    text = cells["date"] + " " + cells["clock"].fillna("0") if "clock" in cells else cells["date"]
    parts = dates.parts_of(text, dayfirst)
    return parts.assign(second=parts["second"] + extra), text.fillna("")


def _dated_rows(frame: pd.DataFrame, parts: pd.DataFrame, text: pd.Series, columns: Columns) -> Array:
    """Tell the rows of data from empty ones, comments, repeated headers and a footer. A damaged date is an error."""
    dated = (parts.notna() & (parts % 1 == 0)).all(axis=1).to_numpy()
    if not dated.any():
        raise ValueError(f"none of its dates can be read, such as {text.iloc[0]!r}")
    if dated.all():
        return np.asarray(dated)
    others, last = frame.loc[~dated, list(columns.names)].dropna(how="all"), frame.index[dated][-1]
    for line, row in others.iterrows():
        is_header = all(tidy(str(row[k])).lstrip("'").startswith(name) for k, name in columns.names.items())
        is_remark = text[line].startswith("#") or (line > last and not text[line][:1].isdigit())
        if not (is_header or is_remark) and row.map(lambda cell: bool(re.search(r"\d", str(cell)))).any():
            raise ValueError(f"line {line} has values, but {text[line]!r} is not a date. Correct it, or remove the row")
    return np.asarray(dated)


def _check_no_strays(frame: pd.DataFrame, columns: Columns) -> None:
    """Refuse values to the right of the header, which a decimal comma or a stray separator has pushed there."""
    strays = frame.iloc[:, max(*columns.names, *columns.dating.values()) + 1 :].dropna(how="all")
    for line, row in strays.iterrows():
        if any(re.match(r"\s*[-+]?\d", str(cell)) for cell in row):
            raise ValueError(
                f"line {line} has more values than the header has names. Look for a stray separator or a decimal comma"
            )


def _read(path: Path, given: Format) -> StationTable:
    encoding = encoding_of(path, given.encoding)
    head = head_of(path, encoding, is_data)
    columns = Columns.of(head)
    if repeated := [name for name, count in Counter(columns.names.values()).items() if count > 1]:
        raise ValueError(f"it has several columns named {repeated[0]!r}. Give each its own name")
    sample = (row[k] for row in head.rows[columns.first_line :] if is_data(row) for k in columns.names if k < len(row))
    decimal = given.decimal or numbers.decimal_mark(islice(sample, 20_000), head.separator)
    frame = _frame(
        path, encoding, head, columns, decimal if decimal != head.separator else None, [*map(str, given.missing)]
    )
    parts, text = _date_parts(frame, columns.dating, given.dayfirst)
    rows = _dated_rows(frame, parts, text, columns)
    frame, parts = frame[rows], parts[rows].astype(np.int64)
    _check_no_strays(frame, columns)
    names = list(columns.names.values())
    values, numeric = numbers.values_of(frame[list(columns.names)], names, decimal, head.separator)
    if not numeric.any():
        raise ValueError("it has no column of numbers")
    values = values if numeric.all() else values[:, numeric]
    numbers.blank_codes(values, pd.to_numeric(pd.Series(given.missing, dtype=object), errors="coerce").tolist())

    filled, stamps = np.asarray(~np.isnan(values).all(axis=1)), dates.RowDates(*parts.to_numpy().T)
    calendar = given.calendar or stamps.calendar(filled)
    exist = stamps.exist(calendar)  # Some tables give every month 31 rows, and leave the spare ones empty.
    for line in frame.index[filled & ~exist][:1]:
        raise ValueError(
            f"line {line} has values on {text[line]!r}, which the {calendar} calendar lacks. "
            "Correct it, or give the calendar (--calendar)"
        )
    parts = parts[exist]
    for line in parts.index[parts.duplicated()][:1]:
        raise ValueError(
            f"line {line} repeats the date {text[line]!r}. A table has one row per date, and a column per station"
        )
    order = np.lexsort(parts.to_numpy().T[::-1])
    coords = {"time": dates.RowDates(*parts.to_numpy()[order].T).stamps(calendar), "station": np.array(names)[numeric]}
    return StationTable(
        xr.DataArray(values[np.flatnonzero(exist)[order]], coords),
        {columns.names[k]: units for k, units in columns.units.items()},
    )


def table_of(path: Path, given: Format) -> StationTable:
    """Read a table whole."""
    try:
        return _read(path, given)
    except _UNREADABLE as error:
        raise ValueError(f"The table '{path}' cannot be read: {getattr(error, 'strerror', None) or error}.") from None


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
) -> xr.DataArray:
    """Read a CSV table with a date in each row, and a column per station or per variable.

    The separator, the encoding, decimal commas, title rows and the usual marks of a missing value are recognised.

    Parameters
    ----------
    path : str or path-like
        The table. It has a column of dates, or columns named year, month and day. It may be compressed, as ``.gz``.
    units : str, optional
        The units of the values. They are needed unless the header has them, as in ``pr (mm/d)``.
    name : str, optional
        The column to take, where there is one per variable. Otherwise, the variable that all columns hold ("pr").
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

    Returns
    -------
    xarray.DataArray
        Over `time` and `station`. A single column is over `time` alone.
    """
    path, marks = Path(path).expanduser(), [missing] if isinstance(missing, str | int | float) else missing
    table = table_of(path, Format(calendar, dayfirst, decimal, encoding, marks))
    try:
        return table.series(name, units, None if positions is None else Path(positions).expanduser())
    except ValueError as error:
        raise ValueError(f"The table '{path}' cannot be used: {error}.") from None
