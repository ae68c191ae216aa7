"""Find how a table was saved: its encoding, its separator, and where its header and its data begin.

Tell what the rows at the head of a table are: titles, the header, units and data.
"""

import codecs
import csv
import gzip
import io
import re
import statistics
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from qdm_ext import options
from qdm_ext.io.tables import workbook
from qdm_ext.io.tables.dates import is_date
from qdm_ext.io.tables.headings import folded, is_number, is_plainly_units, split_units, suggests, units_in
from qdm_ext.io.tables.options import Format, Misfit
from qdm_ext.kernels.jit import Array

NO_DATES = (
    "no dates were found. It needs a column of dates such as 1981-01-31, or columns of the year, month and day. "
    "Name them with date= (--date), or give the header's line (header=, --header)"
)
RENAME = "Give each its own name, in the file or with header= and columns= (--header, --columns)"


def outer(count: int) -> list[int]:
    """Give the places in a row at which dates and names are looked for."""
    return [k for k in dict.fromkeys([*range(16), *range(count - 6, count)]) if 0 <= k < count]


def _has_parts(row: list[str]) -> bool:
    """Tell whether a row begins with a year, and has a month or day beside it, or the values of twelve months."""
    whole = {k: int(cell.partition(".")[0]) for k, cell in enumerate(row[:8]) if re.fullmatch(r"\d{1,4}(\.0+)?", cell)}
    years = [k for k, n in whole.items() if 1000 <= n < 3000]
    if any(1 <= whole.get(k + 1, 0) <= 366 or (len(row) > k + 12 and any(map(is_number, row[k + 1 :]))) for k in years):
        return True
    return len(whole) >= 2 and any(1 <= n <= 12 for n in whole.values()) and max(whole.values()) > 31


def is_data(row: list[str]) -> bool:
    """Tell whether a row has a date."""
    return any(is_date(row[k]) for k in outer(len(row))) or _has_parts(row)


def _names_dates(row: list[str]) -> bool:
    return sum(map(bool, row)) > 1 and any(suggests(row[k].lstrip("# "), "date", "year") for k in outer(len(row)))


def _width(row: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)


def _is_units(row: list[str]) -> bool:
    return not _names_dates(row) and all(units_in(cell) for cell in row[1:][-3:] if cell.strip("()[]- "))


def _describes(row: list[str], upper: list[str]) -> bool:
    """Tell whether a row gives the units of the headings above it, even if it has "date" under the dates."""
    pairs = [
        (cell, heading)
        for cell, heading in zip(row[1:], upper[1:], strict=False)
        if cell.strip("()[]- ") and not suggests(heading, "date", "year", "month", "day", "hour", "minute")
    ]
    if not pairs or not all(heading for _, heading in pairs):
        return False
    cells = [cell for cell, _ in pairs]
    counts = Counter(cells)
    # Headings differ from each other, and units often do not.
    is_repeated = len(counts) < len(cells) and len({heading for _, heading in pairs}) == len(pairs)
    if not (is_repeated or _names_dates(upper)) or any(is_date(heading) for _, heading in pairs):
        return False
    like_units = sum(is_plainly_units(cell) or (is_repeated and counts[cell] > 1) for cell in cells)
    return 2 * like_units >= len(cells)


def _first_data(rows: list[list[str]]) -> int:
    """Find the first row of data. A title may hold a date too, so they follow a row that names the column of dates."""
    dated = [len(row) > 1 and is_data(row) and not row[0].startswith("#") for row in rows]
    named = [
        k
        for k, row in enumerate(rows)
        if _names_dates(row) and not (dated[k] and (is_number(row[0]) or is_date(row[0])))
    ]
    runs = [k for k in range(len(rows)) if dated[k] and k not in named and all(dated[k : k + 2])]
    if runs:
        return next((k for k in runs if any(n < k for n in named)), runs[0])
    if named and any(re.fullmatch(r"\d{5}(?:[.,]\d+)?", cell) for row in rows[named[0] :][:3] for cell in row[:3]):
        raise ValueError(
            "its dates are a spreadsheet's day numbers, which may count from 1900 or 1904. "
            "Format the column as dates, and save it again"
        )
    raise ValueError(NO_DATES)


def _header_among(above: list[list[str]], lines: list[int], width: int) -> int | None:
    """Choose among the last rows that are about as wide as the data. Titles and site details may be of any width."""
    wide = [k for k, row in enumerate(above) if sum(map(bool, row)) >= max(width - 2, 1 + (width > 2))]
    wide = wide or [k for k, row in enumerate(above) if _names_dates(row)]
    block = [k for n, k in enumerate(wide) if lines[wide[-1]] - lines[k] == len(wide) - 1 - n]
    of_units = [k for k in block[1:] if _describes(above[k], above[k - 1])]
    block = [k for k in block if k not in of_units]
    named = [k for k in block if _names_dates(above[k])] or [
        k for k in wide if k not in of_units and _names_dates(above[k]) and abs(_width(above[k]) - width) <= 1
    ]
    return max(named or [k for k in block if k == block[0] or not _is_units(above[k])], default=None)


def _lacks_first_heading(header: list[str], data: list[list[str]]) -> bool:
    """Tell whether the rows begin with their names or numbers, which R writes without a heading."""
    if suggests(header[0], "year") and [row[0] for row in data] == [str(k + 1) for k in range(len(data))]:
        return True
    return not _names_dates(header) or (suggests(header[0], "date") and not is_data(data[0][:1]))


def _written(row: list[str], separator: str) -> list[str]:
    cells = [row[0].lstrip("# "), *row[1:]]
    if separator == " ":  # There, "#" is a cell, and "rain (mm)" is two.
        cells = re.sub(r"\n(?=[(\[])", " ", "\n".join(cells[row[0] == "#" :])).split("\n")
    return [re.sub(r"^'(?=[-=+@])|^Unnamed: \d+$", "", cell) for cell in cells]


@dataclass(frozen=True)
class Header:
    """The headings of a table, by the place of their columns."""

    first_line: int
    """How many lines come before the data."""
    written: list[str]
    names: list[str]
    """Without their units."""
    units: dict[int, str]

    @classmethod
    def of(cls, head: "Head", told: Format) -> "Header":
        """Read the head of a table."""
        lines = [k for k, row in enumerate(head.rows) if any(row) and k + 1 >= (told.header or 0)]
        rows = [head.rows[k] for k in lines]
        if told.header and (lines[:1] != [told.header - 1] or is_date(rows[0][0]) or all(map(is_number, rows[0]))):
            raise Misfit(f"line {told.header} is no header. Lines count from 1 (header=, --header)")
        start = 1 + _first_data(rows[1:]) if told.header else _first_data(rows)
        above, data = rows[:start], rows[start : start + 5]
        width = statistics.median_high(map(_width, data))
        place = 0 if told.header else _header_among(above, lines, width)
        if told.columns:
            if not told.header and place is not None and _names_dates(above[place]):
                raise Misfit(f"line {lines[place] + 1} is a header. To replace its names, give header= (--header) too")
            if not width <= len(told.columns) <= max(map(len, head.rows[lines[start] :])):
                raise Misfit(f"it has {width} columns, and columns= (--columns) names {len(told.columns)}")
            return cls._named(lines[start], list(told.columns), [])
        if place is None:
            raise ValueError(
                "it has no header. Give its line (header=, --header), or name its columns with columns= (--columns)"
            )
        written = _written(above[place], head.separator)
        if len(written) == max(map(_width, data)) - 1 and _lacks_first_heading(written, data):
            written = ["", *written]
        units = next((row for row in above[place + 1 :] if _is_units(row) or _describes(row, written)), [])
        if head.separator == " " and (blank := len(written) - len(units)):  # Only the dates can be without units.
            is_clear = blank > 0 and all(suggests(h, "date", "year", "month", "day", "hour") for h in written[:blank])
            units = [""] * blank + units if is_clear else []
        return cls._named(lines[start], written, units)

    @classmethod
    def _named(cls, first_line: int, written: list[str], below: list[str]) -> "Header":
        names, own = zip(*map(split_units, written), strict=True)
        units = {k: found for k, cell in enumerate(below) if (found := units_in(cell))}
        return cls(first_line, written, list(names), units | {k: found for k, found in enumerate(own) if found})

    def find(self, name: str | None) -> int | None:
        """Give the column of that name. Case and units need not agree, if that leaves only one."""
        if not name:
            return None
        for labels in (self.written, self.names):
            if labels.count(name) > 1:
                raise ValueError(f"it has several columns named {name!r}. {RENAME}")
            if name in labels:
                return labels.index(name)
        for ours, theirs in ((False, False), (False, True), (True, False)):
            wanted = folded(name, ours)
            if len(found := [k for k, label in enumerate(self.written) if folded(label, theirs) == wanted]) == 1:
                return found[0]
        return None

    def with_override(self, name: str, option: str) -> int:
        """Give a column that an option names."""
        if (found := self.find(name)) is None:
            raise Misfit(f"it has no column {name!r} for {option}= (--{option}). It has: {self.listed()}")
        return found

    def listed(self, places: list[int] | None = None) -> str:
        """List the headings."""
        return options.listed([self.written[k] for k in places or range(len(self.written)) if self.written[k]], 40)


MAX_BYTES, MAX_COLUMNS = 2 * 10**9, 100_000
_HEAD_LINES, _LONGEST_LINE, _HEAD_CHARACTERS = 300, 2**25, 2**22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_SEPARATORS = ("\t", ";", "|", ",", " ")
"""A comma comes late, since it may be a decimal mark beside any of the others."""


@dataclass(frozen=True)
class Text:
    """A table as lines of text."""

    open: Callable[[], IO[str]]
    """Opens it, with any kind of line end read as a newline."""
    sheet_rows: list[int] | None = None
    """The row of each line, in a workbook, whose long gaps are left out."""

    def line_numbers(self, skipped: int, count: int) -> Array:
        """Give the numbers by which the user knows some lines, which follow the `skipped` ones."""
        if self.sheet_rows is None:
            return np.arange(skipped + 1, skipped + count + 1)
        return np.array(self.sheet_rows[skipped : skipped + count])


def _binary(path: Path) -> Any:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def _encoding_of(path: Path, given: str | None) -> str:
    """Tell the encoding from a byte-order mark, else take UTF-8 if the file is that, else Windows' western one."""
    too_large = ValueError("it is over 2 GB, too large for a table. Convert it to NetCDF, or split it by station")
    if path.stat().st_size > MAX_BYTES:
        raise too_large
    with _binary(path) as file:
        start = file.read(4096)
        marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        if not marked and 4 * start.count(0) > len(start):
            marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        decoders = {name: codecs.getincrementaldecoder(name)() for name in ("utf-8", "cp1252")}
        piece = start
        while piece and (path.suffix.lower() == ".gz" or not (marked or given)):
            for name, decoder in list(decoders.items()):
                try:
                    decoder.decode(piece)
                except UnicodeDecodeError:
                    del decoders[name]
            if file.tell() > MAX_BYTES:
                raise too_large
            piece = file.read(2**22)
    return marked or given or next(iter(decoders), "latin-1")


def text_of(path: Path, encoding: str | None, is_data: Callable[[list[str]], bool], titles: int = 0) -> Text:
    """Give a file as text. Its first `titles` lines keep their numbers."""
    with path.open("rb") as file:
        is_workbook = file.read(4) in workbook.MARKS
    if is_workbook:
        sheet, sheet_rows = workbook.sheet_text(path, is_data, titles)
        return Text(partial(io.StringIO, sheet), sheet_rows)
    encoding = _encoding_of(path, encoding)
    return Text(lambda: io.TextIOWrapper(_binary(path), encoding))


def tidy(cell: str) -> str:
    """Take from a cell the spaces and marks that a reader does not see."""
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\x1a\x00]", "", cell)).strip()


@dataclass(frozen=True)
class Head:
    """The first lines of a table, cut into cells."""

    separator: str
    rows: list[list[str]]
    """One for each line."""

    @property
    def width(self) -> int:
        """The most cells in a line."""
        return max(map(len, self.rows))


def cells_of(line: str, separator: str) -> list[str]:
    """Cut a line into cells."""
    if separator == " ":
        line = re.sub(r"[ \t]+", " ", line.strip())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() if cell.isascii() and "\x1a" not in cell else tidy(cell) for cell in cells]


def _unbroken(lines: list[str], is_data: Callable[[list[str]], bool]) -> list[str]:
    """Join a quoted cell that runs over a few lines. Data keep their first line, and a header its last."""
    for k, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(?:^|[,;|\t])"[^"]*$', line):
            last = next((j for j in range(k + 1, len(lines))[:3] if '"' in lines[j]), k)
            joined, spare = " ".join(lines[k : last + 1]), [""] * (last - k)
            has_date = any(is_data(cells_of(joined, s)) for s in _SEPARATORS[:-1])
            lines[k : last + 1] = [joined, *spare] if has_date else [*spare, joined]
    return lines


def head_of(text: Text, is_data: Callable[[list[str]], bool], titles: int = 0) -> Head:
    """Read the first lines past some `titles`, with the first separator that makes most of them rows of data."""
    lines: list[str] = []
    with text.open() as file:
        while (size := len(lines) - titles) < _HEAD_LINES and (size < 8 or sum(map(len, lines)) < _HEAD_CHARACTERS):
            if not (line := file.readline(_LONGEST_LINE)):
                break
            if len(line) == _LONGEST_LINE or max(map(line.count, _SEPARATORS[:-1])) > 2 * MAX_COLUMNS:
                raise too_wide()
            lines.append(line.rstrip("\n"))
    if not any(line.strip() for line in lines):
        raise ValueError("it is empty")
    declared = re.fullmatch(r'"?sep=(.)"?', tidy(lines[0]) or lines[0]) or re.fullmatch(r"sep=(\t)", lines[0])
    lines = _unbroken(["", *lines[1:]] if declared else lines, is_data)
    heads = [
        Head(s, [cells_of(line, s) for line in lines])
        for s in ([declared[1]] if declared else _SEPARATORS)
        if declared or any(s in line for line in lines)
    ]
    counts = [sum(len(row) > 1 and is_data(row) for row in head.rows) for head in heads]
    best = (head for head, count in zip(heads, counts, strict=True) if count >= 0.9 * max(counts))
    head = next(best, Head(",", [[line] for line in lines]))
    if head.width > MAX_COLUMNS + 1:
        raise too_wide()
    return head


def too_wide() -> ValueError:
    """Give the refusal of a table with too many columns."""
    return ValueError(f"it has over {MAX_COLUMNS:,} columns, too many for a table. Convert it to NetCDF")
