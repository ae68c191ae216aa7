"""Run a function of plain (cells, values) arrays over arrays in memory, block by block, on all cores.

Blocks with a margin: each cell is handed the cells of a grid that it is linked to, in whichever block they lie.
"""

import contextlib
import importlib
import itertools
import math
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask
import dask.system
import numpy as np

from qdm_ext.kernels.bilinear import Stencil, weighted_sum
from qdm_ext.kernels.jit import Array, float_type
from qdm_ext.kernels.links import Links
from qdm_ext.notices import Findings


@dataclass(frozen=True, eq=False)
class Margin:
    """How an operand on the grid `source` serves the cells of the grid `target`. Both are given by their sizes.

    If it `averages`, a function gets each cell's weighted mean. Otherwise it gets the source's series of the block and
    its margin, and under `rows_of(name)` the rows (cells, k) of those that each cell is linked to, or -1.
    """

    source: Mapping[str, int]
    target: Mapping[str, int]
    links: Links
    averages: bool

    @property
    def source_dims(self) -> tuple[str, ...]:
        """The dimensions of the source's grid."""
        return tuple(self.source)

    @property
    def target_dims(self) -> tuple[str, ...]:
        """Those of the target's."""
        return tuple(self.target)

    @cached_property
    def reach(self) -> int:
        """About how many series a block must hold for each of its cells."""
        most = int(np.diff(self.links.starts).max())
        return max(round(most * min(math.prod(self.source.values()) / math.prod(self.target.values()), 1)), 1)

    def needed(self, where: Mapping[str, slice]) -> tuple[Links, Array, Array]:
        """Give the links of a block of the target, and the row and the column of each one's source."""
        rows, columns = (np.arange(size)[where[dim]] for dim, size in self.target.items())
        links = self.links.to((rows[:, None] * [*self.target.values()][1] + columns).ravel())
        return links, *np.divmod(links.sources, [*self.source.values()][1])

    def part(self, where: Mapping[str, slice]) -> tuple[dict[str, slice], "Margin"]:
        """Give the box of the source that a block needs, and the margin from that box to the block."""
        links, *places = self.needed(where)
        used = [own[links.weights > 0] for own in places]
        box = [slice(int(own.min()), int(own.max()) + 1) if own.size else slice(0, 1) for own in used]
        sizes = [cut.stop - cut.start for cut in box]
        sources = np.where(links.weights > 0, (places[0] - box[0].start) * sizes[1] + places[1] - box[1].start, 0)
        source, target = (
            dict(zip(self.source, sizes, strict=True)),
            {d: where[d].stop - where[d].start for d in self.target},
        )
        return dict(zip(self.source, box, strict=True)), Margin(
            source, target, replace(links, sources=sources), self.averages
        )


def rows_of(name: str) -> str:
    """Name the input that says where each cell's linked series are."""
    return f"{name}:rows"


CellFunction = Callable[[dict[str, Array], dict[str, Array]], Findings | None]
"""Reads inputs (cells, core) and fills outputs (cells, core), each with its core dimensions flattened.

It may give counts of what the user should hear of.
"""
_Labelled = tuple[Array, list[str]]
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
    gathering: Gathering | Margin | None = None
    as_float: bool = True

    @property
    def sizes(self) -> dict[str, int]:
        """The size of each dimension."""
        return dict(zip(self.dims, self.data.shape, strict=True))

    @property
    def cell_bytes(self) -> int:
        """The memory that one cell takes."""
        return math.prod(self.sizes[dim] for dim in self.core) * max(int(self.data.dtype.itemsize), 4)

    @property
    def block_bytes(self) -> int:
        """The memory that it takes for each cell of a block, with any margin."""
        return self.cell_bytes * (self.gathering.reach if isinstance(self.gathering, Margin) else 1)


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


def distributed() -> Any:
    """Give dask's `distributed` if it is in use, or None. Another thread may still be importing it, so wait."""
    return importlib.import_module("distributed") if sys.modules.get("distributed") else None


def cores() -> int:
    """Count the threads to use: dask's `num_workers` setting, else the cores that this process may run on."""
    if module := distributed():
        with contextlib.suppress(ValueError):
            module.get_worker()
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


def even_pieces(length: int, most: int, takers: int = 1) -> list[int]:
    """Split a length into nearly equal pieces of at most `most`. If there are more than `takers`, each gets as many."""
    count = max(-(-length // most), 1)
    count = min(count + -count % takers, length) if count > takers else count
    return [length // count + (k < length % count) for k in range(count)]


def slices(pieces: Sequence[int]) -> list[slice]:
    """Turn consecutive lengths into slices."""
    return [slice(stop - size, stop) for size, stop in zip(pieces, itertools.accumulate(pieces), strict=True)]


def _blocks(sizes: Mapping[str, int], cells: int, threads: int) -> Iterator[dict[str, slice]]:
    shape = block_shape(list(sizes.values()), cells)
    parts = [slices(even_pieces(size, most, threads)) for size, most in zip(sizes.values(), shape, strict=True)]
    return (dict(zip(sizes, block, strict=True)) for block in itertools.product(*parts))


def take_cells(data: Array, dims: Sequence[str], source_dims: Sequence[str], cells: tuple[Array, ...]) -> Array:
    """Pick `cells` (an index array per source dimension), giving (cells, the other dimensions)."""
    return np.moveaxis(data, [dims.index(dim) for dim in source_dims], range(len(source_dims)))[cells]


def _interpolated(data: Array, dims: list[str], how: Gathering, where: Mapping[str, slice], dtype: Any) -> _Labelled:
    part = tuple(where[dim] for dim in how.target_dims)
    corners, weights = how.stencil.corners[part], how.stencil.weights[part]
    used, place = np.unique(corners.ravel(), return_inverse=True)
    cells = np.unravel_index(used, [data.shape[dims.index(dim)] for dim in how.source_dims])
    source = np.ascontiguousarray(take_cells(data, dims, how.source_dims, cells), dtype)
    data = weighted_sum(source.reshape(used.size, -1), place.reshape(-1, 4), weights.reshape(-1, 4).copy())
    others = [dim for dim in dims if dim not in how.source_dims]
    return data.reshape(corners.shape[:-1] + source.shape[1:]), [*how.target_dims, *others]


def _flattened(data: Array, dims: list[str], where: Mapping[str, slice], core: Sequence[str]) -> Array:
    """Broadcast to the cells of a block, and give (cells, core)."""
    data = data.transpose([dims.index(d) for d in (*where, *core) if d in dims])
    data = np.expand_dims(data, [k for k, dim in enumerate(where) if dim not in dims])
    shape = tuple(part.stop - part.start for part in where.values())
    # Always a read-only view: inputs cannot be modified, and each kernel is compiled once.
    block = np.broadcast_to(data, shape + data.shape[len(shape) :]).reshape(math.prod(shape), -1)
    block.flags.writeable = False
    return block


def _with_margin(name: str, item: Operand, how: Margin, where: Mapping[str, slice], dtype: Any) -> dict[str, Array]:
    box, margin = how.part(where)
    others = [dim for dim in item.dims if dim not in box and dim not in item.core]
    data = item.data[tuple(slice(None) if dim in item.core else (dict(where) | box)[dim] for dim in item.dims)]
    order = (*others, *item.core, *box) if how.averages else (*others, *box, *item.core)
    data = np.asarray(data, dtype).transpose([item.dims.index(dim) for dim in order])
    outer, cells, links = data.shape[: len(others)], math.prod(margin.source.values()), margin.links
    if how.averages:
        means = links.means(data.reshape(-1, cells)).reshape(*data.shape[:-2], *margin.target.values())
        return {name: _flattened(means, [*order[:-2], *margin.target], where, item.core)}
    first = cells * np.arange(math.prod(outer))[:, None]
    rows = np.where(links.weights > 0, first + links.sources, -1).reshape(*outer, *margin.target.values(), -1)
    rows = _flattened(rows, [*others, *margin.target, ""], where, [""])
    return {name: data.reshape(first.size * cells, -1), rows_of(name): rows}


def _read(name: str, item: Operand, where: Mapping[str, slice]) -> dict[str, Array]:
    how, dims = item.gathering, list(item.dims)
    dtype = float_type(item.data.dtype) if item.as_float else item.data.dtype.newbyteorder("=")
    if isinstance(how, Margin):
        return _with_margin(name, item, how, where, dtype)
    whole = (*item.core, *(how.source_dims if how else ()))
    data = item.data[tuple(slice(None) if dim in whole else where[dim] for dim in dims)]
    if how:
        data, dims = _interpolated(data, dims, how, where, dtype)
    return {name: _flattened(np.asarray(data, dtype), dims, where, item.core)}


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
        findings = func({k: v for name, item in operands.items() for k, v in _read(name, item, where).items()}, flat)
        for name, view in views.items():
            if not np.may_share_memory(flat[name], view):
                view[...] = flat[name].reshape(view.shape)
        return findings or Counter()

    widest = max([*(o.block_bytes for o in operands.values()), *(r.cell_bytes for r in results.values())])
    # Several blocks a thread even out their work. One thread needs only as many as memory asks for.
    share = max(math.prod(sizes.values()) // (8 * threads - 7), 256 // threads, 2**18 // widest)
    blocks = list(_blocks(sizes, min(share, max(_BLOCK_BYTES // widest, 1)), threads))
    if threads == 1 or len(blocks) == 1:
        return out, sum(map(run, blocks), Counter())
    with ThreadPoolExecutor(threads) as pool:  # An error or Ctrl-C cancels the blocks that have not begun.
        return out, sum(pool.map(run, blocks), Counter())
