"""Give the sheet of a workbook as the text that it would be saved as. Only its filled cells cost time and memory."""

import csv
import io
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from qdm_ext import options

ENDINGS = (".xlsx", ".xlsm", ".xls", ".ods")
MAGIC_NUMBERS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_WIDEST_GAP = 20
"""More empty rows or columns than this are left out."""
_STRAY_CELLS = 3
_HEAD_ROWS = 300

_Cells = dict[int, dict[int, str]]
"""The text of the filled cells, by their row, counted from 1, and their column, counted from 0."""


def _filled_cells(rows: Iterable[Sequence[object]], errors: Sequence[str] = ()) -> _Cells:
    cells: _Cells = {}
    for number, row in enumerate(rows, 1):
        if not row:
            continue
        # A format on the last column pads a row to 16,384 cells, so stop at the last value.
        count = len(row) - row.count(None)
        values = ((column, value) for column, value in enumerate(row) if value is not None)
        for column, value in islice(values, count):
            if isinstance(value, float) and value.is_integer():
                value = int(value)
            if value in errors:
                value = "nan"
            text = " ".join(str(value).split())
            if text:
                cells.setdefault(number, {})[column] = text
    return cells


def _is_xlsx(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _sheets(path: Path) -> dict[str, _Cells]:
    if not _is_xlsx(path):
        frames = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
        return {name: _filled_cells(frame.itertuples(index=False, name=None)) for name, frame in frames.items()}

    # pandas would fill the whole rectangle up to the last cell, which may be 17 billion cells.
    import openpyxl
    from openpyxl.cell.cell import ERROR_CODES

    sheets = {}
    with (
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book,
    ):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Otherwise every row is padded to the size that the sheet declares.
            sheets[sheet.title] = _filled_cells(sheet.iter_rows(values_only=True), ERROR_CODES)
    return sheets


def _kept_columns(cells: _Cells) -> list[int]:
    """Leave out wide gaps between columns, and the stray cells beyond them."""
    counts = Counter(column for row in cells.values() for column in row)
    if not counts:
        return []
    filled = np.array(sorted(counts))
    fullest = max(counts.values())
    kept: list[int] = []
    for block in np.split(filled, np.flatnonzero(np.diff(filled) > _WIDEST_GAP) + 1):
        most_cells = max(counts[column] for column in block)
        if most_cells <= _STRAY_CELLS and most_cells < fullest:
            continue
        if block[0] < _WIDEST_GAP:
            kept += range(block[-1] + 1)
        else:
            kept += range(block[0], block[-1] + 1)
    return kept


def _kept_rows(cells: _Cells, titles: int) -> list[int]:
    """Shorten long gaps between rows. The first `titles` rows all stay, since the user has counted them."""
    kept = list(range(1, min(titles, max(cells, default=0)) + 1))
    last = len(kept)
    for number in cells:
        if number > last:
            kept += range(max(last + 1, number - _WIDEST_GAP), number + 1)
            last = number
    return kept


def _rows_of(cells: _Cells, numbers: Iterable[int]) -> Iterator[list[str]]:
    columns = _kept_columns(cells)
    for number in numbers:
        row = cells.get(number, {})
        yield [row.get(column, "") for column in columns]


def sheet_text(path: Path, is_data: Callable[[list[str]], bool], titles: int = 0) -> tuple[str, list[int]]:
    """Give the one sheet that has rows of data, with tabs between its cells, and the sheet's row for each line."""
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles that the engine does not know.
            sheets = _sheets(path)
    except ImportError as error:
        raise ValueError(f"it is an Excel workbook, which needs a package ({error}). Or save it as CSV") from None
    except Exception as error:  # Each engine has its own exceptions.
        raise ValueError(
            f"it is a zip archive, or an Excel workbook that does not open ({error}). Unpack it, or save it as CSV"
        ) from None

    with_data = []
    for name, cells in sheets.items():
        if sum(map(is_data, _rows_of(cells, islice(cells, _HEAD_ROWS)))) > 1:
            with_data.append(name)
    if len(with_data) > 1:
        raise ValueError(
            f"several of its sheets have data: {options.listed(with_data)}. Save the one that you need as CSV"
        )

    cells = sheets[(with_data or list(sheets))[0]]
    numbers = _kept_rows(cells, titles)
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(_rows_of(cells, numbers))
    return text.getvalue(), numbers
