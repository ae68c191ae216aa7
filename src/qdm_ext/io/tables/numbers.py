"""Read the values of a table: decimal commas, and the words and codes for a missing value."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qdm_ext.cf.units import is_water
from qdm_ext.kernels.jit import Array

_WORDS = (
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "missing",
    "-",
    "--",
    "---",
    "–",
    "—",
    ".",
    "?",
    "#n/a",
    "#nv",
)
MISSING_WORDS = sorted({*_WORDS, *map(str.upper, _WORDS), *map(str.title, _WORDS), "NaN"})
_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
_SPACES = re.compile("[\\s\u200b\ufeff'’]")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{thousands}\d{{3}})+(?:{decimal}\d*)?"
"""A number whose thousands are marked, such as 1,234.5."""
_GROUPED_INTEGER = re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+")
_NUMBER_WITH_ANY_MARKS = re.compile(r"[-+]?(?:\d{1,3}(?:[.,]\d{3})*|\d*)(?:[.,]\d+)?(?:[eE][-+]?\d+)?")


def _normalised(cell: str) -> str:
    """Write a number in ASCII, without what a spreadsheet or a typesetter has added."""
    cell = cell.strip().replace("．", ".").replace("－", "-")
    cell = re.sub(r'^="(.*)"$', r"\1", cell)
    cell = re.sub(r"(?<=\d)\s*[*#†]$", "", cell)  # The mark of a footnote, as on an estimate.
    # A space may part thousands. Before anything but three digits, it parts two numbers.
    if re.search(r"\d\s+(?!\d{3}(?!\d))\d", cell):
        return cell
    return _SPACES.sub("", cell).replace("−", "-")


def settles_mark(cell: str) -> bool:
    """Tell whether a cell has a mark that can only be for decimals."""
    return re.fullmatch(r"(?![-+]?[1-9]\d{0,2}.\d{3}$)[-+]?\d*[.,]\d+", _normalised(cell)) is not None


def decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """Tell the decimal mark from some cells, or None where none has a mark."""
    ambiguous = None
    has_point = False
    for cell in map(_normalised, cells):
        if "," in cell and _NUMBER_WITH_ANY_MARKS.fullmatch(cell):
            if "." in cell:  # Of two marks, the last is for decimals.
                return "," if cell.rindex(",") > cell.rindex(".") else "."
            if not _GROUPED_INTEGER.fullmatch(cell):
                return ","
            ambiguous = cell
        if not has_point and re.fullmatch(r"[-+]?\d*\.\d+", cell):
            has_point = True

    if has_point:
        return "."
    if ambiguous is None:
        return None
    if separator == ";":  # Spreadsheets write that where the comma is the decimal mark.
        return ","
    raise ValueError(
        f"the comma in {ambiguous!r} could mark decimals or thousands. Say which with decimal=',' or '.' (--decimal)"
    )


def _number(cell: object, decimal: str) -> float | None:
    """Read a cell. Give NaN if it marks a missing value, and None if it is no number."""
    if isinstance(cell, float):
        return float(cell)
    text = _normalised(str(cell))
    if text.lower() in _WORDS:
        return np.nan
    thousands = "." if decimal == "," else ","
    if re.fullmatch(_GROUPED.format(thousands=re.escape(thousands), decimal=re.escape(decimal)), text):
        text = text.replace(thousands, "")
    elif "," in text and decimal != ",":
        return None
    if "_" in text:  # Python would read 1_0 as 10.
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


class Numbers(NamedTuple):
    """Some columns, read as numbers."""

    values: Array
    """(rows, columns), NaN where a cell is `unread`."""
    unread: Array
    """(rows, columns): the cells that are neither numbers nor marks of a missing value."""
    is_text: Array
    """Which columns have words, and no digits."""


def numbers_of(frame: pd.DataFrame, decimal: str | None, separator: str) -> Numbers:
    """Read cells as numbers."""
    values = np.empty(frame.shape)
    unread = np.zeros(frame.shape, bool)
    is_text = np.zeros(frame.shape[1], bool)
    is_mixed = np.array([dtype.kind not in "fiu" for dtype in frame.dtypes], bool)
    values[:, ~is_mixed] = frame.loc[:, ~is_mixed].to_numpy(float)
    if not is_mixed.any():
        return Numbers(values, unread, is_text)

    # Each distinct cell is read once. An empty one has the code -1, and so takes the entry that is appended.
    codes, cells = pd.factorize(frame.loc[:, is_mixed].to_numpy(object).ravel())
    codes = codes.reshape(len(frame), -1)
    if not decimal:
        texts = (cell for cell in cells if isinstance(cell, str))
        decimal = decimal_mark(texts, separator) or "."
    parsed = [_number(cell, decimal) for cell in cells] + [np.nan]
    has_digits = [bool(re.match(r"\W*\d", str(cell))) for cell in cells] + [False]

    values[:, is_mixed] = np.array(parsed, float)[codes]
    unread[:, is_mixed] = np.array([number is None for number in parsed])[codes]
    is_text[is_mixed] = unread[:, is_mixed].any(axis=0) & ~np.array(has_digits)[codes].any(axis=0)
    return Numbers(values, unread, is_text)


def dry_traces(values: Array, units: str | None) -> None:
    """Make zero the -1 that stands for a trace, where rain is in whole tenths of a millimetre and never less."""
    if units and re.match(r"0?\.1\b|1e-0?1", units) and is_water(units):
        is_whole = ~((values % 1 > 0) | (values < -1)).any(axis=0)
        values[(values == -1) & is_whole] = 0


def blank_codes(values: Array, given: Sequence[float]) -> None:
    """Make NaN the `given` codes, and the usual ones such as -9999 in the columns that have no real value near them."""
    values[np.isin(values, given)] = np.nan
    if not (values <= max(_CODES)).any():
        return
    is_code = np.isin(values, _CODES)
    lowest_real = np.fmin.reduce(np.where(is_code, np.nan, values), axis=0)
    is_near_real_values = lowest_real < 0.8 * values
    values[is_code & ~is_near_real_values] = np.nan
