"""Every private or undocumented name of numba that the package uses. A new release of numba may change any of them.

Three of them only save time or inform, and the package runs without them:

- The cache on disk. Without it, each process compiles its kernels again.
- The events of the compiler. Without them, nobody is told why the first call is slow.
- The features of the processor. Without them, the sorting network takes 8 rows at once, and never 16.

The helpers for writing LLVM, at the end, are required. They are those that numba's own extensions use.
"""

import contextlib
import functools
import hashlib
import importlib
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from llvmlite import ir
from numba.core import cgutils


def _optional(module: str, name: str, default: Any = None) -> Any:
    """Import a name from a module of numba, or give `default` if either is gone."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return default


# The cache on disk
# -----------------
# numba judges a cached function by its own source file alone. But a kernel also holds the code and the constants of
# every other file that it draws on, and pip leaves the cache behind in an upgrade. So all kernels share one folder,
# which is named after the source of them all. Any change gives a new folder, and the earlier ones are deleted.

_PACKAGE = Path(__file__).parents[1]
_FOLDER_PREFIX = "kernels-"
_FunctionCache: Any = _optional("numba.core.caching", "FunctionCache", default=object)
_IndexDataCacheFile: Any = _optional("numba.core.caching", "IndexDataCacheFile")


def _source_digest() -> str:
    """Give a short hash of the names and the contents of every module or package that is named `kernels`."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        module = path.relative_to(_PACKAGE).with_suffix("")
        if "kernels" in module.parts:
            digest.update(module.as_posix().encode())
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@functools.cache
def _current_folder() -> Path:
    """Give the folder for this source, in the place that numba chooses for this file.

    That is `NUMBA_CACHE_DIR`, or else `__pycache__`, or else the user's cache folder. It differs between installations.
    """
    parent = Path(_FunctionCache(_source_digest).cache_path)
    return parent / f"{_FOLDER_PREFIX}{_source_digest()}"


def _delete_outdated(default_folder: Path) -> None:
    """Delete the folders of other sources, and the files that numba has kept in its `default_folder` for a kernel."""
    current = _current_folder()
    for folder in current.parent.glob(f"{_FOLDER_PREFIX}*"):
        if folder != current:
            shutil.rmtree(folder, ignore_errors=True)

    # Version 0.2 kept its kernels where numba puts them, also in packages that may no longer exist.
    for folder in (default_folder, *_PACKAGE.rglob("__pycache__")):
        for path in folder.glob("*.nb[ic]"):
            with contextlib.suppress(OSError):
                path.unlink()


class _KernelCache(_FunctionCache):
    """The cache of one kernel. It only saves time, so no failure to load or to save ends a run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # If numba had renamed these, setting them would do nothing, and it would serve stale kernels from its folder.
        if not {"_cache_path", "_cache_file"} <= vars(self).keys():
            raise RuntimeError("numba's cache cannot be moved to another folder.")

        self._default_folder = Path(self.cache_path)
        package = function.__module__.rpartition(".")[0]
        self._cache_path = str(_current_folder() / package)
        self._cache_file = _IndexDataCacheFile(
            cache_path=self._cache_path,
            filename_base=self._impl.filename_base,
            source_stamp=self._impl.locator.get_source_stamp(),
        )

    def load_overload(self, *args: Any, **kwargs: Any) -> Any:
        """Give the compiled kernel for a signature, or None if it must be compiled."""
        try:
            return super().load_overload(*args, **kwargs)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(Exception):
                self.flush()
            return None

    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        """Keep a compiled kernel, unless the disk is full, or the folder or its index cannot be used."""
        with contextlib.suppress(Exception):
            _delete_outdated(self._default_folder)
            Path(self.cache_path).mkdir(parents=True, exist_ok=True)
            super().save_overload(*args, **kwargs)


def enable_cache(kernel: Any, function: Callable[..., Any]) -> None:
    """Cache on disk the `kernel` that numba has made of a `function`.

    It stays without a cache where no folder can be written, or where numba's cache is no longer as we expect it.
    """
    with contextlib.suppress(Exception):
        kernel._cache = _KernelCache(function)


# The events of the compiler
# --------------------------

_Listener: Any = _optional("numba.core.event", "Listener", default=object)
_register_listener: Any = _optional("numba.core.event", "register")


class _CompileListener(_Listener):
    """Passes on the module of each function that numba starts to compile."""

    def __init__(self, callback: Callable[[str], None]) -> None:
        self._callback = callback

    def on_start(self, event: Any) -> None:
        with contextlib.suppress(Exception):
            self._callback(event.data["dispatcher"].py_func.__module__)

    def on_end(self, event: Any) -> None:
        pass


def call_before_compiling(callback: Callable[[str], None]) -> None:
    """Have `callback` called with the name of a function's module, whenever numba compiles one that is not cached."""
    with contextlib.suppress(Exception):
        _register_listener("numba:compile", _CompileListener(callback))


# The features of the processor
# -----------------------------


def has_wide_vectors() -> bool:
    """Tell whether kernels are known to be compiled for AVX-512. numba keeps a cache for each set of features."""
    try:
        # NUMBA_CPU_FEATURES and NUMBA_CPU_NAME=generic override the features of this machine.
        features = _optional("numba.core.config", "CPU_FEATURES", default="")
        if features is None:
            features = _optional("numba.core.codegen", "get_host_cpu_features")()
        return "+avx512f" in features.split(",")
    except Exception:
        return False


# Writing LLVM
# ------------
# `context` and `builder` are what numba hands to the code generator of an intrinsic.


def llvm_type(context: Any, numba_type: Any) -> ir.Type:
    """Give LLVM's type for one of numba's."""
    return context.get_value_type(numba_type)


def llvm_variable(builder: ir.IRBuilder, initial: ir.Value) -> ir.Value:
    """Give a pointer to a new local variable. The optimiser then keeps it in a register."""
    return cgutils.alloca_once_value(builder, initial)


@contextlib.contextmanager
def llvm_loop(builder: ir.IRBuilder, count: ir.Value) -> Iterator[ir.Value]:
    """Make what is written in the `with` block the body of ``for index in range(count)``, and give the index."""
    with cgutils.for_range(builder, count) as loop:
        yield loop.index


def llvm_tuple(context: Any, builder: ir.IRBuilder, tuple_type: Any, values: Sequence[ir.Value]) -> ir.Value:
    """Pack values into a tuple of numba's."""
    return context.make_tuple(builder, tuple_type, values)


def llvm_array(context: Any, builder: ir.IRBuilder, array_type: Any, address: ir.Value, count: ir.Value) -> ir.Value:
    """Make a contiguous array (count,) of numba's over the memory at an address, which it does not own."""
    array = context.make_array(array_type)(context, builder)
    itemsize = count.type(array_type.dtype.bitwidth // 8)
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(array, data=data, shape=[count], strides=[itemsize], itemsize=itemsize, meminfo=None)
    return array._getvalue()
