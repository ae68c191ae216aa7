"""How kernels are compiled, and the few machine instructions that numba does not expose."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])


def _compile(func: F, **options: Any) -> F:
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


def _instruction(func: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(func))


@_instruction
def count_bits(_context: Any, word: Any) -> Any:
    """Count the set bits of a uint64."""
    return types.int64(types.uint64), lambda _c, builder, _s, args: builder.ctpop(args[0])


@_instruction
def lowest_bit(_context: Any, word: Any) -> Any:
    """Find the lowest set bit of a uint64."""
    return types.int64(types.uint64), lambda _c, builder, _s, args: builder.cttz(args[0], ir.IntType(1)(0))


@_instruction
def prefetch(_context: Any, address: Any) -> Any:
    """Ask for the cache line at an address. It is a hint, so any address is safe."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(hint, [builder.inttoptr(args[0], cgutils.voidptr_t), int32(0), int32(3), int32(1)])
        return context.get_dummy_value()

    return types.void(types.int64), generate


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Give the native float type that holds values of `dtype`: float32 where that is exact, else float64."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)
