"""What a command says. A mistake is one line."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from qdm_ext.notices import AdjustmentWarning


def say(kind: str, text: Any) -> None:
    """Print one line on standard error."""
    print(f"qdm-ext: {kind}: {' '.join(str(text).split())}", file=sys.stderr)


def cause(error: Exception) -> str:
    """Put an error in a user's words."""
    if os.environ.get("QDM_EXT_DEBUG"):
        raise error
    if hasattr(error, "format_message"):
        return f"{error.format_message()} See --help."
    if isinstance(error, ValueError):
        return str(error)
    if isinstance(error, OSError) or "NetCDF" in str(error):
        return f"A file could not be read or written ({error}). Check free disk space, permissions and the inputs."
    if type(error).__name__ in ("KilledWorker", "MemoryError"):
        return "The work ran out of memory, or its workers died. Use fewer --workers with a higher --memory-limit."
    return f"{type(error).__name__}: {error} (set QDM_EXT_DEBUG=1 for the traceback)"


@contextlib.contextmanager
def warnings_after(subject: str = "") -> Iterator[None]:
    """Say the warnings of a block once it has succeeded, so that a mistake stays one line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        yield
    for message in dict.fromkeys(
        str(own.message) for own in caught if own.category in (UserWarning, AdjustmentWarning)
    ):
        say("warning", f"{subject}: " * bool(subject) + message)
