"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])
IS_PLAIN_PYTHON = bool(vars(numba.config)["DISABLE_JIT"])


def _compile(func: F, **options: Any) -> F:
    if IS_PLAIN_PYTHON:  # Compiled code divides by zero and wraps around without a word.
        return cast(F, np.errstate(all="ignore")(func))
    # Never parallel=True: numba's own thread pool can abort when several dask threads enter it.
    options.update(nogil=True, error_model="numpy")
    try:
        return cast(F, numba.njit(cache=True, **options)(func))
    except RuntimeError:  # Neither the package folder nor the user's cache folder can be written.
        return cast(F, numba.njit(**options)(func))


def compiled(func: F) -> F:
    """Compile on first use, release the GIL, and cache on disk."""
    return _compile(func)


def inlined(func: F) -> F:
    """Compile a small step of a hot loop into its callers."""
    return _compile(func, inline="always")


def summing(func: F) -> F:
    """Compile a loop whose sums may be vectorised. NaN keeps its meaning."""
    return _compile(func, fastmath={"reassoc"})


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Give the native float type that holds values of `dtype`: float32 where that is exact, else float64."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)
