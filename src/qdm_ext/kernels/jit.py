"""How kernels are compiled."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.codegen import get_host_cpu_features
from numba.extending import register_jitable
from numpy.typing import NDArray

from qdm_ext.kernels.cache import KernelCache

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])
IS_PLAIN_PYTHON = bool(vars(numba.config)["DISABLE_JIT"])
_COMPILING = "qdm-ext is compiling for this processor, which can take half a minute. Later runs reuse the result."


class _Notice(event.Listener):
    """Tells a user who is watching why the first call is slow. numba calls it only where its cache has no answer."""

    is_given = False

    def on_start(self, started: Any) -> None:
        if self.is_given or not started.data["dispatcher"].py_func.__module__.startswith("qdm_ext."):
            return
        self.is_given, shell = True, "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
        in_notebook = hasattr(shell, "kernel")
        if in_notebook or (sys.__stderr__ and not sys.__stderr__.closed and sys.__stderr__.isatty()):
            print(_COMPILING, file=sys.stdout if in_notebook else sys.stderr, flush=True)

    def on_end(self, _ended: Any) -> None:
        pass


NOTICE = _Notice()
event.register("numba:compile", NOTICE)


def _compile(func: F, **options: Any) -> F:
    if IS_PLAIN_PYTHON:  # Compiled code divides by zero and wraps around without a word.
        return cast(F, np.errstate(all="ignore")(func))
    # Never parallel=True: numba's own thread pool can abort when several dask threads enter it.
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    kernel = numba.njit(**options)(func)
    # There is no cache where neither the package folder nor the user's cache folder can be written.
    with contextlib.suppress(RuntimeError, OSError):
        kernel._cache = KernelCache(func)
    return cast(F, kernel)


def compiled(func: F) -> F:
    """Compile on first use, release the GIL, and cache on disk."""
    return _compile(func)


def inner(func: F) -> F:
    """Compile a step into the kernels that call it, and spare it the way in from Python, which is slow to compile."""
    if IS_PLAIN_PYTHON:
        return func
    return cast(F, register_jitable(error_model="numpy", no_cfunc_wrapper=True)(func))


def summing(func: F) -> F:
    """Compile a loop whose sums may be vectorised. NaN keeps its meaning."""
    return _compile(func, fastmath={"reassoc"})


def has_wide_vectors() -> bool:
    """Tell whether kernels are compiled for AVX-512. numba keeps a cache for each set of features."""
    told = vars(numba.config)["CPU_FEATURES"]
    return "+avx512f" in (get_host_cpu_features() if told is None else told).split(",")


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Give the native float type that holds values of `dtype`: float32 where that is exact, else float64."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)
