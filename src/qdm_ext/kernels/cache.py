"""Where compiled kernels are kept on disk, and when they are out of date.

numba judges a cached function by its own source file alone. But a kernel also holds the code and the constants of
every other file that it draws on, and pip leaves the cache behind in an upgrade. So all kernels share one folder, which
is named after the source of them all. Any change gives a new folder, and the earlier ones are deleted.
"""

import contextlib
import functools
import hashlib
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_PACKAGE = Path(__file__).parents[1]
_FOLDER_PREFIX = "kernels-"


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
    parent = Path(FunctionCache(_source_digest).cache_path)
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


class KernelCache(FunctionCache):
    """The cache of one kernel. It only saves time, so no failure of it ends a run.

    Raises
    ------
    RuntimeError
        If numba finds no folder that can be written.
    """

    def __init__(self, kernel: Callable[..., Any]) -> None:
        super().__init__(kernel)
        self._default_folder = Path(self.cache_path)
        package = kernel.__module__.rpartition(".")[0]
        self._cache_path = str(_current_folder() / package)
        self._cache_file = IndexDataCacheFile(
            cache_path=self._cache_path,
            filename_base=self._impl.filename_base,
            source_stamp=self._impl.locator.get_source_stamp(),
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Give the compiled kernel for a signature, or None if it must be compiled."""
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Keep a compiled kernel, unless the disk is full, or the folder or its index cannot be used."""
        with contextlib.suppress(Exception):
            _delete_outdated(self._default_folder)
            Path(self.cache_path).mkdir(parents=True, exist_ok=True)
            super().save_overload(sig, data)
