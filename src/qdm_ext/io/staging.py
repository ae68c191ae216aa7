"""Output that appears whole or not at all: it is written under a hidden name, and renamed when it is complete."""

import ctypes
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_ZARR_METADATA = ("zarr.json", ".zgroup", ".zmetadata")

# Constants of the C library.
_RENAME_EXCHANGE = 2  # On macOS, RENAME_SWAP has the same value.
_AT_FDCWD = -100


def _overlaps(target: Path, source: Path) -> bool:
    """Tell whether two resolved paths are the same file, or one lies within the other."""
    if target.is_relative_to(source) or source.is_relative_to(target):
        return True
    return target.exists() and target.samefile(source)


def _is_zarr_or_empty(path: Path) -> bool:
    if not path.is_dir():
        return False
    is_empty = not any(path.iterdir())
    return is_empty or any((path / name).exists() for name in _ZARR_METADATA)


def check_target(target: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse a target that would harm an input, or anything else that the user did not mean to lose."""
    resolved = target.resolve()
    for path in inputs:
        if _overlaps(resolved, path.resolve()):
            raise ValueError(f"The output '{target}' would overwrite the input '{path}'. Choose another name.")
    if not resolved.parent.is_dir():
        raise ValueError(f"The folder of the output '{target}' does not exist. Create it first.")
    if not resolved.exists():
        return
    if not overwrite:
        raise ValueError(f"The output '{target}' exists. Pass --overwrite to replace it.")
    if target.suffix.lower() == ".zarr":
        if not _is_zarr_or_empty(resolved):
            raise ValueError(
                f"The output '{target}' exists and is not a Zarr store. Remove it, or choose another name."
            )
    elif not resolved.is_file():
        raise ValueError(f"The output '{target}' exists and is not a plain file. Choose another name.")


@contextmanager
def folders_for(target: Path) -> Iterator[None]:
    """Make the folders of a target, and remove them again if the block fails."""
    absent = [folder for folder in target.absolute().parents if not folder.exists()]
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except BaseException:
        with suppress(OSError):
            for folder in absent:
                folder.rmdir()
        raise


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step where the system can, and tell whether it did."""
    if sys.platform not in ("linux", "darwin"):
        return False
    libc = ctypes.CDLL(None)
    if hasattr(libc, "renameat2"):
        return bool(libc.renameat2(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE) == 0)
    if hasattr(libc, "renamex_np"):
        return bool(libc.renamex_np(bytes(first), bytes(second), _RENAME_EXCHANGE) == 0)
    return False


def _publish(draft: Path, target: Path) -> None:
    """Rename a finished file or Zarr store to its target, in place of what is there."""
    if draft.is_file():
        with draft.open("rb+") as file:
            os.fsync(file.fileno())  # A full disk may only show here.
        draft.replace(target)
    elif not target.exists():
        draft.rename(target)
    elif not _exchange(draft, target):
        earlier = target.rename(draft.with_name("earlier"))
        try:
            draft.rename(target)
        except BaseException:
            earlier.rename(target)
            raise


@contextmanager
def staged(target: Path, inputs: Sequence[Path], overwrite: bool) -> Iterator[Path]:
    """Give a path to write to, which becomes `target` if the block ends well, and is removed if not."""
    check_target(target, inputs, overwrite)
    resolved = target.resolve()
    folder = Path(tempfile.mkdtemp(prefix=f".{resolved.name[:100]}.", suffix=".partial", dir=resolved.parent))
    try:
        draft = folder / f"draft{target.suffix}"
        yield draft
        check_target(target, inputs, overwrite)  # Another run may have finished meanwhile.
        _publish(draft, resolved)
    except (OSError, RuntimeError) as error:
        # A failure to write, such as a full disk, often names no file.
        names_a_file = getattr(error, "filename", None) or isinstance(error, ValueError)
        is_io_error = isinstance(error, OSError) or "NetCDF" in str(error)
        if names_a_file or not is_io_error:
            raise
        raise OSError(f"{error}, in making '{target}'") from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)
