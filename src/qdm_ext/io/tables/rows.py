"""Read the rows under the header, and refuse those whose cells may have slipped into other columns."""

import re
import warnings
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from qdm_ext.io.tables import numbers
from qdm_ext.io.tables.dates import is_date
from qdm_ext.io.tables.headings import suggests
from qdm_ext.io.tables.layout import Head, Header, Text, is_data, outer, tidy
from qdm_ext.io.tables.options import Format
from qdm_ext.kernels.jit import Array

# From pandas 3.1 on every float is read exactly, and the option is deprecated.
_EXACT_FLOATS: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)


def _decimal_mark(sample: list[list[str]], asked: int | None, separator: str) -> str | None:
    own = [row[asked] for row in sample if asked is not None and asked < len(row)]
    cells = own if any(map(numbers.settles_mark, own)) else (cell for row in sample for cell in row)
    try:
        return numbers.decimal_mark(islice(cells, 20_000), separator)
    except ValueError:  # The columns that are used will tell, or raise the doubt again.
        return None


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
    only: int | None = None
    """The one column of values, in a table that had a column per month."""
    full_width: int = 0
    """How many cells a whole line had, in such a table."""
    _labels: dict[tuple[int, ...], tuple[Array, list[str]]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, text: Text, head: Head, header: Header, told: Format, asked: int | None) -> "Rows":
        """Read all rows. Dates and identifiers stay text, with their leading zeros."""
        sample = [row for row in head.rows[header.first_line :] if is_data(row)]
        decimal, is_aligned = told.decimal or _decimal_mark(sample, asked, head.separator), head.separator == " "
        places = {*outer(len(header.names)), *(header.with_override(name, "date") for name in told.date)}
        date_like = sorted(k for k in places if any(k < len(row) and is_date(row[k]) for row in sample[:5]))
        labels = [k for k in outer(len(header.names)) if suggests(header.names[k], "station", "identifier")]
        labels += [header.with_override(name, "station") for name in told.station]
        width = max(len(header.names), *map(len, head.rows[header.first_line :])) + (8 if is_aligned else 1)
        with text.open() as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            for _ in range(header.first_line):
                file.readline()
            try:
                frame = pd.read_csv(
                    file, sep=r"\s+" if is_aligned else head.separator, header=None, names=range(width),
                    index_col=False, dtype=dict.fromkeys([*date_like, *labels], object), skip_blank_lines=False,
                    decimal=decimal if decimal and decimal != head.separator else ".", keep_default_na=False,
                    na_values=[*numbers.MISSING_WORDS, *(m for m in map(str, told.missing) if not m.isdigit())],
                    skipinitialspace=True, low_memory=width < 200, **_EXACT_FLOATS,
                )  # fmt: skip
            except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
                cause = re.sub(r"(?<=line )\d+", lambda line: str(int(line[0]) + header.first_line), str(error).strip())
                raise ValueError(
                    f"its rows differ in length, or a quotation mark is not closed ({cause}). Correct that line, or if "
                    "a title was taken for the header, give the header's line (header=, --header)"
                ) from None
        lines = text.line_numbers(header.first_line, len(frame))
        return cls(frame.set_axis(lines), header, head.separator, decimal, date_like)

    def where(self, wanted: Array) -> "Rows":
        """Keep some rows."""
        return self if wanted.all() else replace(self, frame=self.frame[wanted])

    def labels(self, place: int, *more: int) -> tuple[Array, list[str]]:
        """Give which of the distinct cells of a column each row has, or -1, and their text. `more` columns join it."""
        if (known := self._labels.get((place, *more))) is not None:
            return known
        others = [self.frame[k].astype(str) for k in more]
        codes, cells = pd.factorize(self.frame[place].astype(str).str.cat(others, " ") if more else self.frame[place])
        tidied = [tidy(str(cell)).strip("'=\"").removesuffix(".0") for cell in cells]
        merged, distinct = pd.factorize(np.array(tidied, object))
        return self._labels.setdefault((place, *more), (np.append(merged, -1)[codes], distinct.tolist()))

    def numbers(self, places: list[int]) -> numbers.Numbers:
        """Read some columns as numbers."""
        return numbers.numbers_of(self.frame[places], self.decimal, self.separator)

    def check_no_strays(self) -> None:
        """Refuse values to the right of the header, which a decimal comma or a stray separator has pushed there."""
        last = max(k for k, heading in enumerate(self.header.written) if heading or k in self.date_like)
        for _, cells in self.frame.iloc[:, last + 1 :].dropna(how="all", axis=1).items():
            for line in cells.index[cells.astype(str).str.match(r"\s*[-+]?\d", na=False)][:1]:
                raise ValueError(
                    f"line {line} has more values than the header has names. Look for a stray separator or a decimal "
                    "comma, or give the header's line (header=, --header)"
                )

    def check_no_blanks(self, text: Text, bare: int, ragged: Array | None = None) -> None:
        """Refuse short rows of over `bare` cells, where only spaces part those: nothing tells which one is empty.

        Rows that all end with the last day of their month are whole. `ragged` gives the lengths that they then have.
        """
        if self.separator != " ":
            return
        least = self.full_width
        if self.only is None:
            least = len(self.header.names)
            if self.numbers([least - 1]).is_text[0]:  # A last column of remarks may well be empty.
                least -= 1
        with text.open() as file:
            all_counts = [len(line.split()) for line in file]
        counts = pd.Series(all_counts, text.line_numbers(0, len(all_counts))).loc[self.frame.index].to_numpy()
        if ragged is not None and np.array_equal(counts, ragged):
            return
        for line in self.frame.index[(counts > bare) & (counts < least)][:1]:
            raise ValueError(
                f"line {line} has fewer values than the header has names, and spaces do not show which is absent. "
                "Write NA there, or name the columns with header= and columns= (--header, --columns)"
            )

    def check_are_remarks(self, places: list[int], dates: list[int], last_dated: int) -> None:
        """Of rows without a date, let pass empty ones, comments, repeated headers and a footer."""
        for line, row in self.frame[self.frame[places].notna().any(axis=1)].iterrows():
            date = "-".join(tidy(str(row[k])) for k in dates if pd.notna(row[k]))
            cells = {k: tidy(str(row[k])) for k in places}
            is_header = all(cell.lstrip("'").startswith(self.header.names[k]) for k, cell in cells.items())
            is_remark = str(row[0]).startswith("#") or (line > last_dated and not date[:1].isdigit())
            if not (is_header or is_remark) and any(re.search(r"\d", cell) for cell in cells.values()):
                raise ValueError(
                    f"line {line} has values, but {date!r} is not a date. Correct it or remove the row, or if other "
                    "columns hold the dates, name them with date= (--date)"
                )
