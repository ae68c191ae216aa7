"""Find how a table was saved: its encoding, its separator, and where its header and its data begin."""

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
from typing import IO, Any

import numpy as np

from qdm_ext.files.tables import workbook
from qdm_ext.kernels.jit import Array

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
