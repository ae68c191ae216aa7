"""Output that appears whole or not at all: it is written under a hidden name, and renamed when it is complete."""

import ctypes
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")


def check_target(target: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse a target that would harm an input, or anything else that the user did not mean to lose."""
    place = target.resolve()
    for path in inputs:
        source = path.resolve()
        if place.is_relative_to(source) or source.is_relative_to(place) or (place.exists() and place.samefile(source)):
            raise ValueError(f"The output '{target}' would overwrite the input '{path}'. Choose another name.")
    if not place.parent.is_dir():
        raise ValueError(f"The folder of the output '{target}' does not exist. Create it first.")
    if not place.exists():
        return
    if not overwrite:
        raise ValueError(f"The output '{target}' exists. Pass --overwrite to replace it.")
    if target.suffix.lower() == ".zarr":
        if not place.is_dir() or (any(place.iterdir()) and not any((place / mark).exists() for mark in _ZARR_MARKS)):
            raise ValueError(
                f"The output '{target}' exists and is not a Zarr store. Remove it, or choose another name."
            )
    elif not place.is_file():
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


def _exchange(a: Path, b: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    if sys.platform not in ("linux", "darwin"):
        return False
    libc, swap, here = ctypes.CDLL(None), 2, -100  # RENAME_EXCHANGE or RENAME_SWAP, and AT_FDCWD.
    if hasattr(libc, "renameat2"):
        return bool(libc.renameat2(here, bytes(a), here, bytes(b), swap) == 0)
    return hasattr(libc, "renamex_np") and libc.renamex_np(bytes(a), bytes(b), swap) == 0


def _publish(draft: Path, target: Path) -> None:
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
    place = target.resolve()
    folder = Path(tempfile.mkdtemp(prefix=f".{place.name[:100]}.", suffix=".partial", dir=place.parent))
    try:
        draft = folder / f"draft{target.suffix}"
        yield draft
        check_target(target, inputs, overwrite)  # Another run may have finished meanwhile.
        _publish(draft, place)
    except (OSError, RuntimeError) as error:
        is_named = getattr(error, "filename", None) or isinstance(error, ValueError)
        if is_named or not (isinstance(error, OSError) or "NetCDF" in str(error)):
            raise
        raise OSError(f"{error}, in making '{target}'") from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)
