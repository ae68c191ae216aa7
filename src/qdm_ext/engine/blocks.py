"""Run a function of plain (cells, values) arrays over arrays in memory, block by block, on all cores."""

import contextlib
import itertools
import math
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import dask
import dask.system
import numpy as np

from qdm_ext.kernels.bilinear import Stencil, weighted_sum
from qdm_ext.kernels.jit import Array, float_type
from qdm_ext.notices import Findings

CellFunction = Callable[[dict[str, Array], dict[str, Array]], Findings | None]
"""Reads inputs (cells, core) and fills outputs (cells, core), each with its core dimensions flattened.

It may give counts of what the user should hear of.
"""
_BLOCK_BYTES = 16 * 2**20


@dataclass(frozen=True, eq=False)
class Gathering:
    """How to interpolate an operand from its `source_dims` to `target_dims`."""

    source_dims: tuple[str, ...]
    target_dims: tuple[str, ...]
    stencil: Stencil


@dataclass(frozen=True, eq=False)
class Operand:
    """An input. A cell needs all of its `core` dimensions; the others are matched by name, and broadcast."""

    data: Any
    dims: tuple[str, ...]
    core: tuple[str, ...]
    gathering: Gathering | None = None
    as_float: bool = True

    @property
    def sizes(self) -> dict[str, int]:
        """The size of each dimension."""
        return dict(zip(self.dims, self.data.shape, strict=True))

    @property
    def cell_bytes(self) -> int:
        """The memory that one cell takes."""
        return math.prod(self.sizes[dim] for dim in self.core) * max(int(self.data.dtype.itemsize), 4)


@dataclass(frozen=True)
class Result:
    """An output, with all the dimensions of cells and its own `core`, in the order `dims`."""

    dims: tuple[str, ...]
    core: Mapping[str, int]
    dtype: Any

    @property
    def cell_bytes(self) -> int:
        """The memory that one cell takes."""
        return math.prod(self.core.values()) * int(np.dtype(self.dtype).itemsize)


def cores() -> int:
    """Count the threads to use: dask's `num_workers` setting, else the cores that this process may run on."""
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            sys.modules["distributed"].get_worker()
            return 1  # Inside a task, where the cluster has already shared out the cores.
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # dask's count keeps to a container's quota, and dates from its import.
    return int(dask.config.get("num_workers", None) or min(available or 1, dask.system.CPU_COUNT))


def block_shape(shape: Sequence[int], cells: int) -> list[int]:
    """Shrink `shape` to at most that many cells, leading dimensions first, so that blocks stay contiguous."""
    sizes = []
    for size in reversed(shape):
        sizes.append(max(min(size, cells), 1))
        cells //= size
    return sizes[::-1]


def even_pieces(length: int, most: int) -> list[int]:
    """Split a length into nearly equal pieces of at most `most`."""
    count = max(-(-length // most), 1)
    return [length // count + (k < length % count) for k in range(count)]


def slices(pieces: Sequence[int]) -> list[slice]:
    """Turn consecutive lengths into slices."""
    return [slice(stop - size, stop) for size, stop in zip(pieces, itertools.accumulate(pieces), strict=True)]


def _blocks(sizes: Mapping[str, int], cells: int) -> Iterator[dict[str, slice]]:
    shape = block_shape(list(sizes.values()), cells)
    parts = [slices(even_pieces(size, most)) for size, most in zip(sizes.values(), shape, strict=True)]
    return (dict(zip(sizes, block, strict=True)) for block in itertools.product(*parts))


def take_cells(data: Array, dims: Sequence[str], source_dims: Sequence[str], cells: tuple[Array, ...]) -> Array:
    """Pick `cells` (an index array per source dimension), giving (cells, the other dimensions)."""
    return np.moveaxis(data, [dims.index(dim) for dim in source_dims], range(len(source_dims)))[cells]


def _read(operand: Operand, where: Mapping[str, slice]) -> Array:
    how = operand.gathering
    source_dims = how.source_dims if how else ()
    dims = [dim for dim in operand.dims if dim not in source_dims]
    data = operand.data[tuple(where[d] if d in dims and d not in operand.core else slice(None) for d in operand.dims)]
    dtype = float_type(data.dtype) if operand.as_float else data.dtype.newbyteorder("=")
    if how:
        part = tuple(where[dim] for dim in how.target_dims)
        corners, weights = how.stencil.corners[part], how.stencil.weights[part]
        used, place = np.unique(corners.ravel(), return_inverse=True)
        cells = np.unravel_index(used, [operand.sizes[dim] for dim in source_dims])
        source = np.ascontiguousarray(take_cells(data, operand.dims, source_dims, cells), dtype)
        data = weighted_sum(source.reshape(used.size, -1), place.reshape(-1, 4), weights.reshape(-1, 4).copy())
        data, dims = data.reshape(corners.shape[:-1] + source.shape[1:]), [*how.target_dims, *dims]
    data = np.asarray(data, dtype).transpose([dims.index(d) for d in (*where, *operand.core) if d in dims])
    data = np.expand_dims(data, [k for k, dim in enumerate(where) if dim not in dims])
    shape = tuple(part.stop - part.start for part in where.values())
    # Always a read-only view: inputs cannot be modified, and each kernel is compiled once.
    block = np.broadcast_to(data, shape + data.shape[len(shape) :]).reshape(math.prod(shape), -1)
    block.flags.writeable = False
    return block


def run_blocks(
    func: CellFunction,
    operands: Mapping[str, Operand],
    results: Mapping[str, Result],
    sizes: Mapping[str, int],
    threads: int,
) -> tuple[dict[str, Array], Findings]:
    """Compute the `results` over the cells `sizes`. Blocks are views where the layout allows, else small copies."""
    out = {name: np.empty([{**sizes, **r.core}[dim] for dim in r.dims], r.dtype) for name, r in results.items()}

    def run(where: dict[str, slice]) -> Findings:
        cells = math.prod(cut.stop - cut.start for cut in where.values())
        part: Any = (*where.values(), ...)
        views = {
            name: out[name].transpose([r.dims.index(dim) for dim in (*where, *r.core)])[part]
            for name, r in results.items()
        }
        flat = {name: view.reshape(cells, -1) for name, view in views.items()}
        findings = func({name: _read(operand, where) for name, operand in operands.items()}, flat)
        for name, view in views.items():
            if not np.may_share_memory(flat[name], view):
                view[...] = flat[name].reshape(view.shape)
        return findings or Counter()

    widest = max([*(o.cell_bytes for o in operands.values()), *(r.cell_bytes for r in results.values())])
    share = max(math.prod(sizes.values()) // (8 * threads), 256 // threads, 2**18 // widest)
    blocks = list(_blocks(sizes, min(share, max(_BLOCK_BYTES // widest, 1))))
    if threads == 1 or len(blocks) == 1:
        return out, sum(map(run, blocks), Counter())
    with ThreadPoolExecutor(threads) as pool:  # An error or Ctrl-C cancels the blocks that have not begun.
        return out, sum(pool.map(run, blocks), Counter())
