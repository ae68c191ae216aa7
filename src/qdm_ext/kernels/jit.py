"""How kernels are compiled."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted, register_jitable
from numpy.typing import NDArray

from qdm_ext.kernels.numba_internals import call_before_compiling, enable_cache

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

unsigned = np.uint64
"""The type for an index in an inner loop. It spares numba's test for a negative index."""

IS_PLAIN_PYTHON = not is_jitted(numba.njit(lambda: None))
"""Whether compiling is turned off, by NUMBA_DISABLE_JIT=1."""

_COMPILING = "qdm-ext is compiling for this processor, which can take half a minute. Later runs reuse the result."


def _is_in_notebook() -> bool:
    if "IPython" not in sys.modules:
        return False
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _is_in_terminal() -> bool:
    stream = sys.__stderr__
    return stream is not None and not stream.closed and stream.isatty()


class _CompileNotice:
    """Tells a user who is watching why the first call is slow. It is given once, and never to a log file."""

    is_given = False

    def give(self, module: str) -> None:
        """Print the notice, if the `module` that is being compiled is ours."""
        if self.is_given or not module.startswith("qdm_ext."):
            return
        self.is_given = True
        if _is_in_notebook():
            print(_COMPILING, flush=True)
        elif _is_in_terminal():
            print(_COMPILING, file=sys.stderr, flush=True)


NOTICE = _CompileNotice()
call_before_compiling(NOTICE.give)


def _compile(func: F, **options: Any) -> F:
    if IS_PLAIN_PYTHON:
        # Compiled code divides by zero and overflows silently, so its stand-in must too.
        return cast(F, np.errstate(all="ignore")(func))
    # Never parallel=True: numba's own thread pool can abort when several dask threads enter it.
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    kernel = numba.njit(**options)(func)
    enable_cache(kernel, func)
    return cast(F, kernel)


def compiled(func: F) -> F:
    """Compile on first use, release the GIL, and cache on disk."""
    return _compile(func)


def inner(func: F) -> F:
    """Compile a step into the kernels that call it. It gets no wrapper for Python, which is slow to compile."""
    if IS_PLAIN_PYTHON:
        return func
    return cast(F, register_jitable(error_model="numpy", no_cfunc_wrapper=True)(func))


def summing(func: F) -> F:
    """As `compiled`, but sums may be taken in any order, so that they vectorise. NaN keeps its meaning."""
    return _compile(func, fastmath={"reassoc"})


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Give the native float type that holds values of `dtype`: float32 where that is exact, else float64."""
    if np.can_cast(dtype, np.float32):
        return np.dtype(np.float32)
    return np.dtype(np.float64)
