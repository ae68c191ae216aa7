"""Give the sheet of a workbook as the text that it would be saved as."""

import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from qdm_ext import options

ENDINGS = (".xlsx", ".xlsm", ".xls", ".ods")
MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def sheet_text(path: Path, is_data: Callable[[list[str]], bool]) -> str:
    """Give the one sheet that has rows of data, with tabs between its cells."""
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles that the engine does not know.
            sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
    except ImportError as error:
        raise ValueError(f"it is an Excel workbook, which needs a package ({error}). Or save it as CSV") from None
    except Exception as error:  # Each engine has its own exceptions.
        raise ValueError(
            f"it is a zip archive, or an Excel workbook that does not open ({error}). Unpack it, or save it as CSV"
        ) from None
    texts = {name: sheet.map(lambda cell: " ".join(str(cell).split())) for name, sheet in sheets.items()}
    filled = [name for name, text in texts.items() if sum(map(is_data, text[:300].to_numpy().tolist())) > 1]
    if len(filled) > 1:
        raise ValueError(
            f"several of its sheets have data: {options.listed(filled)}. Save the one that you need as CSV"
        )
    return str(texts[(filled or list(texts))[0]].to_csv(sep="\t", header=False, index=False, lineterminator="\n"))
