"""Find how a table was saved, its encoding and its separator, and cut its first lines into cells."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from qdm_ext.io.tables import workbook
from qdm_ext.kernels.jit import Array

MAX_BYTES = 2 * 10**9
_MAX_COLUMNS = 100_000
_MAX_LINE_LENGTH = 2**25
_TOO_LARGE = "it is over 2 GB, too large for a table. Convert it to NetCDF, or split it by station"
_TOO_WIDE = f"it has over {_MAX_COLUMNS:,} columns, too many for a table. Convert it to NetCDF"

# The head has this many lines, or fewer if they are long.
_HEAD_LINES = 300
_MIN_HEAD_LINES = 8
_HEAD_CHARACTERS = 2**22

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_VISIBLE_SEPARATORS = ("\t", ";", "|", ",")
"""A comma comes late, since it may be a decimal mark beside any of the others."""
_SEPARATORS = (*_VISIBLE_SEPARATORS, " ")

RowTest = Callable[[list[str]], bool]
"""Tells whether some cells are a row of data."""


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


def _is_compressed(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def _open_bytes(path: Path) -> gzip.GzipFile | io.BufferedReader:
    if _is_compressed(path):
        return gzip.open(path)
    return path.open("rb")


def _evident_encoding(start: bytes) -> str | None:
    """Tell the encoding from a byte-order mark, or from the zeros that UTF-16 has in every other byte."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if 4 * start.count(0) > len(start):
        is_little_endian = start[1::2].count(0) > start[::2].count(0)
        return "utf-16-le" if is_little_endian else "utf-16-be"
    return None


def _encoding_of(path: Path, given: str | None) -> str:
    """Take the evident encoding, else the given one, else UTF-8 if the file is that, else Windows' western one."""
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(_TOO_LARGE)
    with _open_bytes(path) as file:
        piece = file.read(4096)
        encoding = _evident_encoding(piece) or given
        if encoding and not _is_compressed(path):  # A compressed file is read to its end, to learn its size.
            return encoding

        decoders = {name: codecs.getincrementaldecoder(name)() for name in ("utf-8", "cp1252")}
        while piece:
            for name, decoder in list(decoders.items()):
                try:
                    decoder.decode(piece)
                except UnicodeDecodeError:
                    del decoders[name]
            if file.tell() > MAX_BYTES:
                raise ValueError(_TOO_LARGE)
            piece = file.read(2**22)
    return encoding or next(iter(decoders), "latin-1")


def text_of(path: Path, encoding: str | None, is_data: RowTest, titles: int = 0) -> Text:
    """Give a file as text. Its first `titles` lines keep their numbers."""
    with path.open("rb") as file:
        is_workbook = file.read(4) in workbook.MAGIC_NUMBERS
    if is_workbook:
        sheet, sheet_rows = workbook.sheet_text(path, is_data, titles)
        return Text(partial(io.StringIO, sheet), sheet_rows)
    encoding = _encoding_of(path, encoding)
    return Text(lambda: io.TextIOWrapper(_open_bytes(path), encoding))


def tidy(cell: str) -> str:
    """Take from a cell the spaces and marks that a reader does not see."""
    visible = re.sub("[\ufeff\u200b\x1a\x00]", "", cell)
    return unicodedata.normalize("NFC", visible).strip()


def cells_of(line: str, separator: str) -> list[str]:
    """Cut a line into cells."""
    if separator == " ":
        line = re.sub(r"[ \t]+", " ", line.strip())
    try:
        raw_cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    cells = []
    for cell in raw_cells:
        if cell.isascii() and "\x1a" not in cell:  # Most are, and `tidy` is slow.
            cells.append(cell.strip())
        else:
            cells.append(tidy(cell))
    return cells


@dataclass(frozen=True)
class Head:
    """The first lines of a table, cut into cells."""

    separator: str
    rows: list[list[str]]
    """One for each line."""


def _first_lines(text: Text, titles: int) -> list[str]:
    lines: list[str] = []
    characters = 0
    with text.open() as file:
        while len(lines) < titles + _HEAD_LINES:
            if len(lines) >= titles + _MIN_HEAD_LINES and characters >= _HEAD_CHARACTERS:
                break
            line = file.readline(_MAX_LINE_LENGTH)
            if not line:
                break
            if len(line) == _MAX_LINE_LENGTH or max(map(line.count, _VISIBLE_SEPARATORS)) > 2 * _MAX_COLUMNS:
                raise ValueError(_TOO_WIDE)
            lines.append(line.rstrip("\n"))
            characters += len(lines[-1])
    return lines


def _declared_separator(line: str) -> str | None:
    """Read Excel's first line "sep=;"."""
    match = re.fullmatch(r'"?sep=(.)"?', tidy(line) or line) or re.fullmatch(r"sep=(\t)", line)
    return match[1] if match else None


def _join_quoted_lines(lines: list[str], is_data: RowTest) -> None:
    """Join, in place, a quoted cell that runs over a few lines. Data keep their first line, and a header its last."""
    for first, line in enumerate(lines):
        opens_a_quote = line.count('"') % 2 and re.search(r'(?:^|[,;|\t])"[^"]*$', line)
        if not opens_a_quote:
            continue
        following = range(first + 1, len(lines))[:3]
        last = next((k for k in following if '"' in lines[k]), first)
        joined = " ".join(lines[first : last + 1])
        blanks = [""] * (last - first)
        if any(is_data(cells_of(joined, separator)) for separator in _VISIBLE_SEPARATORS):
            lines[first : last + 1] = [joined, *blanks]
        else:
            lines[first : last + 1] = [*blanks, joined]


def _best_head(lines: list[str], separators: list[str], is_data: RowTest) -> Head:
    """Cut the lines at the first separator that makes about as many rows of data as any does."""
    heads = []
    counts = []
    for separator in separators:
        rows = [cells_of(line, separator) for line in lines]
        heads.append(Head(separator, rows))
        counts.append(sum(len(row) > 1 and is_data(row) for row in rows))
    for head, count in zip(heads, counts, strict=True):
        if count >= 0.9 * max(counts):
            return head
    return Head(",", [[line] for line in lines])


def head_of(text: Text, is_data: RowTest, titles: int = 0) -> Head:
    """Read the `titles` and the first lines past them, and cut them into cells."""
    lines = _first_lines(text, titles)
    if not any(line.strip() for line in lines):
        raise ValueError("it is empty")
    declared = _declared_separator(lines[0])
    if declared:
        lines[0] = ""
    _join_quoted_lines(lines, is_data)

    if declared:
        separators = [declared]
    else:
        separators = [separator for separator in _SEPARATORS if any(separator in line for line in lines)]
    head = _best_head(lines, separators, is_data)
    if max(map(len, head.rows)) > _MAX_COLUMNS + 1:
        raise ValueError(_TOO_WIDE)
    return head
