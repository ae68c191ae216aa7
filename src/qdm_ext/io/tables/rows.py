"""Read the rows under the header, and refuse those whose cells may have slipped into other columns."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from qdm_ext.io.tables import numbers
from qdm_ext.io.tables.dates import is_date
from qdm_ext.io.tables.header import Header, is_data, outer_places
from qdm_ext.io.tables.headings import is_number, suggests
from qdm_ext.io.tables.options import Format
from qdm_ext.io.tables.text import Head, Text, tidy
from qdm_ext.kernels.jit import Array

# From pandas 3.1 on every float is read exactly, and the option is deprecated.
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS: dict[str, Any] = {}
if _PANDAS_VERSION < (3, 1):
    _EXACT_FLOATS["float_precision"] = "round_trip"

_SAMPLED_CELLS = 20_000


def _decimal_mark(sample: list[list[str]], named_place: int | None, separator: str) -> str | None:
    """Tell the decimal mark from the column that was asked for, if that settles it, and else from all."""
    cells: Iterable[str] = chain.from_iterable(sample)
    if named_place is not None:
        column = [row[named_place] for row in sample if named_place < len(row)]
        if any(map(numbers.settles_mark, column)):
            cells = column
    try:
        return numbers.decimal_mark(islice(cells, _SAMPLED_CELLS), separator)
    except ValueError:  # The columns that are used will tell, or raise the error again.
        return None


def _date_like_columns(sample: list[list[str]], header: Header, table_format: Format) -> list[int]:
    places = set(outer_places(len(header.names)))
    places.update(header.place_of(name, "date") for name in table_format.date)
    date_like = []
    for place in sorted(places):
        if any(place < len(row) and is_date(row[place]) for row in sample[:5]):
            date_like.append(place)
    return date_like


def _identifier_columns(header: Header, table_format: Format) -> list[int]:
    places = [k for k in outer_places(len(header.names)) if suggests(header.names[k], "station", "identifier")]
    return places + [header.place_of(name, "station") for name in table_format.station]


def _read_frame(
    text: Text,
    head: Head,
    header: Header,
    *,
    decimal: str | None,
    text_columns: list[int],
    missing: Sequence[str | float],
) -> pd.DataFrame:
    """Read the lines under the header with pandas, and index them by their numbers."""
    is_aligned = head.separator == " "
    # Spare columns catch stray values, so that `check_no_strays` can name their line.
    width = max(len(header.names), *map(len, head.rows[header.first_line :]))
    width += 8 if is_aligned else 1
    if not decimal or decimal == head.separator:
        decimal = "."
    # A mark such as 99 may also be a part of a date, so it is applied to the values later.
    missing_words = [mark for mark in map(str, missing) if not mark.isdigit()]

    with text.open() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        warnings.simplefilter("error", pd.errors.ParserWarning)
        for _ in range(header.first_line):
            file.readline()
        try:
            frame = pd.read_csv(
                file,
                sep=r"\s+" if is_aligned else head.separator,
                header=None,
                names=range(width),
                index_col=False,
                dtype=dict.fromkeys(text_columns, object),
                skip_blank_lines=False,
                decimal=decimal,
                keep_default_na=False,
                na_values=[*numbers.MISSING_WORDS, *missing_words],
                skipinitialspace=True,
                low_memory=width < 200,
                **_EXACT_FLOATS,
            )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            # pandas counts its lines from the first row of data.
            cause = re.sub(r"(?<=line )\d+", lambda line: str(int(line[0]) + header.first_line), str(error).strip())
            raise ValueError(
                f"its rows differ in length, or a quotation mark is not closed ({cause}). Correct that line, or if "
                "a title was taken for the header, give the header's line (header=, --header)"
            ) from None
    return frame.set_axis(text.line_numbers(header.first_line, len(frame)))


@dataclass(frozen=True, eq=False)
class Rows:
    """The body of a table."""

    frame: pd.DataFrame
    """Its columns are numbered from 0, and its index has the lines."""
    header: Header
    separator: str
    decimal: str | None
    date_like: list[int]
    """The columns that begin with what could be dates."""
    value_place: int | None = None
    """The one column of values, in a table that had a column per month."""
    full_width: int = 0
    """How many cells a whole line had, in such a table."""
    _labels: dict[tuple[int, ...], tuple[Array, list[str]]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, text: Text, head: Head, header: Header, table_format: Format, named_place: int | None) -> "Rows":
        """Read all rows. Dates and identifiers stay text, with their leading zeros."""
        sample = [row for row in head.rows[header.first_line :] if is_data(row)]
        decimal = table_format.decimal or _decimal_mark(sample, named_place, head.separator)
        date_like = _date_like_columns(sample, header, table_format)
        text_columns = date_like + _identifier_columns(header, table_format)
        frame = _read_frame(
            text, head, header, decimal=decimal, text_columns=text_columns, missing=table_format.missing
        )
        return cls(frame, header, head.separator, decimal, date_like)

    def where(self, wanted: Array) -> "Rows":
        """Keep some rows."""
        if wanted.all():
            return self
        return replace(self, frame=self.frame[wanted])

    def labels(self, place: int, *more: int) -> tuple[Array, list[str]]:
        """Give which of the distinct cells of a column each row has, or -1, and their text. `more` columns join it."""
        key = (place, *more)
        if key not in self._labels:
            column = self.frame[place]
            if more:
                column = column.astype(str).str.cat([self.frame[k].astype(str) for k in more], " ")
            codes, cells = pd.factorize(column)
            # Cells that differ only in quotes or invisible marks are one label.
            tidied = [tidy(str(cell)).strip("'=\"").removesuffix(".0") for cell in cells]
            merged_codes, labels = pd.factorize(np.array(tidied, object))
            self._labels[key] = (np.append(merged_codes, -1)[codes], labels.tolist())
        return self._labels[key]

    def begins_with_number(self, place: int) -> bool:
        """Tell whether the first cell of a column is written as a number, as the date 19810131 is."""
        return is_number(str(self.frame[place].iloc[0]).strip())

    def numbers(self, places: list[int]) -> numbers.Numbers:
        """Read some columns as numbers."""
        return numbers.numbers_of(self.frame[places], self.decimal, self.separator)

    def check_no_strays(self) -> None:
        """Refuse values to the right of the header, which a decimal comma or a stray separator has pushed there."""
        last = max(k for k, heading in enumerate(self.header.written) if heading or k in self.date_like)
        beyond = self.frame.iloc[:, last + 1 :].dropna(how="all", axis=1)
        for _, cells in beyond.items():
            lines = cells.index[cells.astype(str).str.match(r"\s*[-+]?\d", na=False)]
            if len(lines):
                raise ValueError(
                    f"line {lines[0]} has more values than the header has names. Look for a stray separator or a "
                    "decimal comma, or give the header's line (header=, --header)"
                )

    def check_no_blanks(self, text: Text, date_cells: int, month_widths: Array | None = None) -> None:
        """Refuse short rows, where only spaces part the cells: nothing tells which one is empty.

        A row of no more than its `date_cells` has no values, and passes. So do rows that all end with the last day of
        their month: `month_widths` gives the lengths that they then have.
        """
        if self.separator != " ":
            return
        min_cells = self.full_width
        if self.value_place is None:
            min_cells = len(self.header.names)
            if self.numbers([min_cells - 1]).is_text[0]:  # A last column of remarks may well be empty.
                min_cells -= 1

        with text.open() as file:
            all_counts = [len(line.split()) for line in file]
        by_line = pd.Series(all_counts, text.line_numbers(0, len(all_counts)))
        counts = by_line.loc[self.frame.index].to_numpy()
        if month_widths is not None and np.array_equal(counts, month_widths):
            return
        short_lines = self.frame.index[(counts > date_cells) & (counts < min_cells)]
        if len(short_lines):
            raise ValueError(
                f"line {short_lines[0]} has fewer values than the header has names, and spaces do not show which is "
                "absent. Write NA there, or name the columns with header= and columns= (--header, --columns)"
            )

    def check_are_remarks(self, places: list[int], date_places: list[int], last_dated_line: int) -> None:
        """Of rows without a date, let pass empty ones, comments, repeated headers and a footer."""
        filled = self.frame[self.frame[places].notna().any(axis=1)]
        for line, row in filled.iterrows():
            date = "-".join(tidy(str(row[k])) for k in date_places if pd.notna(row[k]))
            cells = {k: tidy(str(row[k])) for k in places}
            is_header = all(cell.lstrip("'").startswith(self.header.names[k]) for k, cell in cells.items())
            is_comment = str(row[0]).startswith("#")
            is_footer = line > last_dated_line and not date[:1].isdigit()
            if is_header or is_comment or is_footer:
                continue
            if any(re.search(r"\d", cell) for cell in cells.values()):
                raise ValueError(
                    f"line {line} has values, but {date!r} is not a date. Correct it or remove the row, or if other "
                    "columns hold the dates, name them with date= (--date)"
                )
