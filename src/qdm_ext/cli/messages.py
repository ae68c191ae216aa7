"""Errors and warnings, printed as one line each on standard error."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator

from qdm_ext.notices import AdjustmentWarning


def is_debugging() -> bool:
    """Tell whether the user has asked for tracebacks and logs."""
    return bool(os.environ.get("QDM_EXT_DEBUG"))


def _print_line(severity: str, text: str) -> None:
    line = " ".join(text.split())
    print(f"qdm-ext: {severity}: {line}", file=sys.stderr)


def print_error(text: str) -> None:
    """Print an error."""
    _print_line("error", text)


def _is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, MemoryError):
        return True
    # distributed is optional, and slow to import. It cannot have raised the error unless it is loaded.
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(error, distributed.KilledWorker)


def explain(error: Exception) -> str:
    """Turn an exception into a message for the user. When debugging, raise it instead."""
    if is_debugging():
        raise error
    if hasattr(error, "format_message"):  # A usage error of typer.
        return f"{error.format_message()} See --help."
    if isinstance(error, ValueError):
        return str(error)
    if isinstance(error, OSError) or "NetCDF" in str(error):
        return f"A file could not be read or written ({error}). Check free disk space, permissions and the inputs."
    if _is_out_of_memory(error):
        return "The work ran out of memory, or its workers died. Use fewer --workers with a higher --memory-limit."
    return f"{type(error).__name__}: {error} (set QDM_EXT_DEBUG=1 for the traceback)"


@contextlib.contextmanager
def deferred_warnings(prefix: str = "") -> Iterator[None]:
    """Print the warnings of a block, each once, after it has succeeded. A failure thus prints its error alone."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        yield

    # Other subclasses of UserWarning are libraries' notes to programmers.
    texts = [str(warning.message) for warning in caught if warning.category in (UserWarning, AdjustmentWarning)]
    for text in dict.fromkeys(texts):
        _print_line("warning", prefix + text)
