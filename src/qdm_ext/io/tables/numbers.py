"""Read the values of a table: decimal commas, and the words and codes for a missing value."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qdm_ext.cf.units import is_water
from qdm_ext.kernels.jit import Array

_WORDS = ("", *"na n/a n.a. nan null none missing - -- --- – — . ? #n/a #nv".split())  # noqa: SIM905
MISSING_WORDS = sorted({form(word) for word in _WORDS for form in (str.lower, str.upper, str.title)} | {"NaN"})
_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
_SPACES = re.compile("[\\s\u200b\ufeff'’]")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+(?:{1}\d*)?"


def _plain(cell: str) -> str:
    cell = re.sub(r'^="(.*)"$', r"\1", cell.strip().replace("．", ".").replace("－", "-"))
    cell = re.sub(r"(?<=\d)\s*[*#†]$", "", cell)  # The mark of a footnote, as on an estimate.
    return _SPACES.sub("", cell).replace("−", "-") if not re.search(r"\d\s+(?!\d{3}(?!\d))\d", cell) else cell


def settles_mark(cell: str) -> bool:
    """Tell whether a cell has a mark that can only be for decimals."""
    return re.fullmatch(r"(?![-+]?[1-9]\d{0,2}.\d{3}$)[-+]?\d*[.,]\d+", _plain(cell)) is not None


def decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """Tell the decimal mark from some cells, or None where none has a mark."""
    doubtful, point = None, False
    for cell in map(_plain, cells):
        if "," in cell and re.fullmatch(r"[-+]?(?:\d{1,3}(?:[.,]\d{3})*|\d*)(?:[.,]\d+)?(?:[eE][-+]?\d+)?", cell):
            if "." in cell:
                return "," if cell.rindex(",") > cell.rindex(".") else "."
            if not re.fullmatch(_GROUPED.format(",", "$^"), cell):
                return ","
            doubtful = cell
        point = point or re.fullmatch(r"[-+]?\d*\.\d+", cell) is not None
    if doubtful and separator != ";" and not point:
        raise ValueError(
            f"the comma in {doubtful!r} could mark decimals or thousands. Say which with decimal=',' or '.' (--decimal)"
        )
    return "." if point else "," if doubtful else None


def _number(cell: str, decimal: str) -> float | None:
    cell, other = _plain(cell), "." if decimal == "," else ","
    if cell.lower() in _WORDS:
        return np.nan
    if re.fullmatch(_GROUPED.format(re.escape(other), re.escape(decimal)), cell):
        cell = cell.replace(other, "")
    elif "," in cell and decimal != ",":
        return None
    try:
        return None if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        return None


class Numbers(NamedTuple):
    """Some columns, read as numbers."""

    values: Array
    """(rows, columns), NaN where a cell is `unread`."""
    unread: Array
    is_text: Array
    """Which columns have words, and no digits."""


def numbers_of(frame: pd.DataFrame, decimal: str | None, separator: str) -> Numbers:
    """Read cells as numbers."""
    is_mixed = np.array([kind.kind not in "fiu" for kind in frame.dtypes], bool)
    values, unread, is_text = np.empty(frame.shape), np.zeros(frame.shape, bool), np.zeros(frame.shape[1], bool)
    values[:, ~is_mixed] = frame.loc[:, ~is_mixed].to_numpy(float)
    if is_mixed.any():
        codes, cells = pd.factorize(frame.loc[:, is_mixed].to_numpy(object).ravel())
        mark = decimal or decimal_mark((cell for cell in cells if isinstance(cell, str)), separator) or "."
        read = [float(cell) if isinstance(cell, float) else _number(str(cell), mark) for cell in cells] + [np.nan]
        codes = codes.reshape(len(frame), -1)
        values[:, is_mixed], unread[:, is_mixed] = (
            np.array(read, float)[codes],
            np.array([x is None for x in read])[codes],
        )
        has_digits = np.array([bool(re.match(r"\W*\d", str(cell))) for cell in cells] + [False])[codes]
        is_text[is_mixed] = unread[:, is_mixed].any(axis=0) & ~has_digits.any(axis=0)
    return Numbers(values, unread, is_text)


def dry_traces(values: Array, units: str | None) -> None:
    """Make zero the -1 that stands for a trace, where rain is in whole tenths of a millimetre and never less."""
    if units and re.match(r"0?\.1\b|1e-0?1", units) and is_water(units):
        is_whole = ~((values % 1 > 0) | (values < -1)).any(axis=0)
        values[(values == -1) & is_whole] = 0


def blank_codes(values: Array, given: Sequence[float]) -> None:
    """Make NaN the `given` codes, and the usual ones such as -9999 in the columns that have no real value near them."""
    values[np.isin(values, given)] = np.nan
    low = values <= _CODES[0]
    if low.any():
        is_code = np.isin(values, _CODES)
        least = np.fmin.reduce(np.where(is_code, np.nan, values), axis=0)
        values[is_code & ~(least < 0.8 * values)] = np.nan
