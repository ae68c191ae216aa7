"""Run a function of plain (cells, values) arrays over arrays in memory, block by block, on all cores.

An input may lie on another grid than the cells. It is then interpolated to each block (`Gathering`), or the block is
handed the source cells that it is linked to, wherever those lie (`Margin`).
"""

import contextlib
import importlib
import itertools
import math
import os
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import dask
import numpy as np
from numpy.typing import DTypeLike

from qdm_ext.engine import dask_internals
from qdm_ext.kernels.bilinear import Stencil, weighted_sum
from qdm_ext.kernels.jit import Array, float_type
from qdm_ext.kernels.links import Links
from qdm_ext.notices import Findings

CellFunction = Callable[[dict[str, Array], dict[str, Array]], Findings | None]
"""Reads inputs (cells, core) and fills outputs (cells, core), each with its core dimensions flattened.

It may return counts of what the user should be warned of.
"""
Region = Mapping[str, slice]
"""Where a block lies along each dimension of the cells."""

MIN_ITEMSIZE = 4
"""Smaller types are read as float32."""
_MAX_BLOCK_BYTES = 16 * 2**20
_MIN_BLOCK_BYTES = 2**18
_MIN_CELLS_AT_ONCE = 256  # Over all threads together.
_BLOCKS_PER_EXTRA_THREAD = 8
_CORNERS = 4


def region_sizes(region: Region) -> dict[str, int]:
    """Give the size of a region along each dimension."""
    return {dim: part.stop - part.start for dim, part in region.items()}


@dataclass(frozen=True, eq=False)
class Gathering:
    """How to interpolate an operand from its `source_dims` to `target_dims`."""

    source_dims: tuple[str, ...]
    target_dims: tuple[str, ...]
    stencil: Stencil

    def stencil_of(self, region: Region) -> Stencil:
        """Give the corners and weights of the points of one block."""
        index = tuple(region[dim] for dim in self.target_dims)
        return Stencil(self.stencil.corners[index], self.stencil.weights[index])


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
        """The dimensions of the target's grid."""
        return tuple(self.target)

    @cached_property
    def series_per_cell(self) -> int:
        """About how many series of the source a block must hold for each of its cells."""
        most_links = int(np.diff(self.links.starts).max())
        # The cells of a finer target share their sources.
        sources_per_target = math.prod(self.source.values()) / math.prod(self.target.values())
        return max(round(most_links * min(sources_per_target, 1)), 1)

    def links_of(self, region: Region) -> Links:
        """Give the links of a block of the target."""
        rows, columns = (np.arange(size)[region[dim]] for dim, size in self.target.items())
        _, width = self.target.values()
        return self.links.to((rows[:, None] * width + columns).ravel())

    def part(self, region: Region) -> tuple[dict[str, slice], "Margin"]:
        """Give the box of the source that a block needs, and the margin from that box to the block."""
        links = self.links_of(region)
        is_link = links.weights > 0
        row_dim, column_dim = self.source
        rows, columns = np.divmod(links.sources, self.source[column_dim])

        box = {row_dim: _span(rows[is_link]), column_dim: _span(columns[is_link])}
        box_sizes = region_sizes(box)
        rows_in_box = rows - box[row_dim].start
        columns_in_box = columns - box[column_dim].start
        sources = np.where(is_link, rows_in_box * box_sizes[column_dim] + columns_in_box, 0)

        block_sizes = region_sizes({dim: region[dim] for dim in self.target})
        return box, Margin(box_sizes, block_sizes, replace(links, sources=sources), self.averages)


def _span(indices: Array) -> slice:
    """Give the shortest slice that holds all `indices`. It is never empty."""
    if not indices.size:
        return slice(0, 1)
    return slice(int(indices.min()), int(indices.max()) + 1)


def rows_of(name: str) -> str:
    """Name the input that says where each cell's linked series are."""
    return f"{name}:rows"


@dataclass(frozen=True, eq=False)
class Operand:
    """An input. A cell needs all of its `core` dimensions; the others are matched by name, and broadcast."""

    data: Any
    """A numpy or a dask array."""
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
        values = math.prod(self.sizes[dim] for dim in self.core)
        return values * max(int(self.data.dtype.itemsize), MIN_ITEMSIZE)

    @property
    def block_bytes(self) -> int:
        """The memory that it takes for each cell of a block, with any margin."""
        if isinstance(self.gathering, Margin):
            return self.cell_bytes * self.gathering.series_per_cell
        return self.cell_bytes


@dataclass(frozen=True)
class Result:
    """An output, with all the dimensions of cells and its own `core`, in the order `dims`."""

    dims: tuple[str, ...]
    core: Mapping[str, int]
    dtype: DTypeLike

    @property
    def cell_bytes(self) -> int:
        """The memory that one cell takes."""
        return math.prod(self.core.values()) * int(np.dtype(self.dtype).itemsize)


def distributed() -> ModuleType | None:
    """Give dask's `distributed` if it is in use."""
    if not sys.modules.get("distributed"):
        return None
    # Another thread may still be importing it, and `import_module` waits for that.
    return importlib.import_module("distributed")


def _in_cluster_task() -> bool:
    module = distributed()
    if module is not None:
        with contextlib.suppress(ValueError):
            module.get_worker()
            return True
    return False


def cores() -> int:
    """Count the threads to use: dask's `num_workers` setting, else the cores that this process may run on."""
    if _in_cluster_task():
        return 1  # The cluster has already shared out the cores.
    configured = dask.config.get("num_workers", None)
    if configured:
        return int(configured)
    if hasattr(os, "sched_getaffinity"):
        available = len(os.sched_getaffinity(0)) or 1
    else:
        available = os.cpu_count() or 1
    return min(available, dask_internals.cpu_quota() or available)


def block_shape(shape: Sequence[int], cells: int) -> list[int]:
    """Shrink `shape` to at most that many cells, leading dimensions first, so that blocks stay contiguous."""
    sizes = []
    for size in reversed(shape):
        sizes.append(max(min(size, cells), 1))
        cells //= size
    return sizes[::-1]


def even_pieces(length: int, max_size: int, threads: int = 1) -> list[int]:
    """Split a length into nearly equal pieces. If there are more pieces than `threads`, each thread gets as many."""
    count = max(math.ceil(length / max_size), 1)
    if count > threads:
        count = min(math.ceil(count / threads) * threads, length)
    size, longer_pieces = divmod(length, count)
    return [size + 1] * longer_pieces + [size] * (count - longer_pieces)


def slices(pieces: Sequence[int]) -> list[slice]:
    """Turn consecutive lengths into slices."""
    edges = itertools.accumulate(pieces, initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _cells_per_block(cells: int, cell_bytes: int, threads: int) -> int:
    # Several blocks a thread even out their work. One thread needs only as many as memory asks for.
    blocks = 1 + _BLOCKS_PER_EXTRA_THREAD * (threads - 1)
    wanted = max(cells // blocks, _MIN_CELLS_AT_ONCE // threads, _MIN_BLOCK_BYTES // cell_bytes)
    allowed = max(_MAX_BLOCK_BYTES // cell_bytes, 1)
    return min(wanted, allowed)


def _regions(sizes: Mapping[str, int], cells_per_block: int, threads: int) -> list[Region]:
    shape = block_shape(list(sizes.values()), cells_per_block)
    slices_by_dim = []
    for size, max_size in zip(sizes.values(), shape, strict=True):
        slices_by_dim.append(slices(even_pieces(size, max_size, threads)))
    return [dict(zip(sizes, parts, strict=True)) for parts in itertools.product(*slices_by_dim)]


def take_cells(data: Array, dims: Sequence[str], source_dims: Sequence[str], cells: tuple[Array, ...]) -> Array:
    """Pick `cells` (an index array per source dimension), giving (cells, the other dimensions)."""
    source_axes = [dims.index(dim) for dim in source_dims]
    return np.moveaxis(data, source_axes, range(len(source_dims)))[cells]


def _interpolated(
    data: Array, dims: Sequence[str], gathering: Gathering, region: Region, dtype: DTypeLike
) -> tuple[Array, list[str]]:
    """Interpolate to the points of a block. Give the values and their dimensions."""
    stencil = gathering.stencil_of(region)
    # Only the source cells that are corners are copied. `corners` then counts among those.
    used, corners = np.unique(stencil.corners.ravel(), return_inverse=True)
    source_shape = [data.shape[dims.index(dim)] for dim in gathering.source_dims]
    source = take_cells(data, dims, gathering.source_dims, np.unravel_index(used, source_shape))
    source = np.ascontiguousarray(source, dtype)

    weights = stencil.weights.reshape(-1, _CORNERS).copy()
    values = weighted_sum(source.reshape(used.size, -1), corners.reshape(-1, _CORNERS), weights)
    values = values.reshape(stencil.corners.shape[:-1] + source.shape[1:])
    other_dims = [dim for dim in dims if dim not in gathering.source_dims]
    return values, [*gathering.target_dims, *other_dims]


def _flattened(data: Array, dims: Sequence[str], region: Region, core: Sequence[str]) -> Array:
    """Broadcast to the cells of a block, and give (cells, core)."""
    data = data.transpose([dims.index(dim) for dim in (*region, *core) if dim in dims])
    absent_axes = [axis for axis, dim in enumerate(region) if dim not in dims]
    data = np.expand_dims(data, absent_axes)

    cell_shape = tuple(region_sizes(region).values())
    core_shape = data.shape[len(cell_shape) :]
    block = np.broadcast_to(data, cell_shape + core_shape).reshape(math.prod(cell_shape), -1)
    # Always a read-only view: inputs cannot be modified, and each kernel is compiled once.
    block.flags.writeable = False
    return block


def _read_with_margin(name: str, operand: Operand, whole: Margin, region: Region, dtype: DTypeLike) -> dict[str, Array]:
    """Give a block the means of its linked cells, or else their series and the rows at which to find them."""
    box, margin = whole.part(region)
    source_region = {**region, **box}
    index = tuple(slice(None) if dim in operand.core else source_region[dim] for dim in operand.dims)
    data = np.asarray(operand.data[index], dtype)
    other_dims = [dim for dim in operand.dims if dim not in box and dim not in operand.core]
    box_cells = math.prod(margin.source.values())

    if margin.averages:
        leading_dims = [*other_dims, *operand.core]
        maps = data.transpose([operand.dims.index(dim) for dim in (*leading_dims, *box)])
        means = margin.links.means(maps.reshape(-1, box_cells))
        means = means.reshape(*maps.shape[:-2], *margin.target.values())
        return {name: _flattened(means, [*leading_dims, *margin.target], region, operand.core)}

    series = data.transpose([operand.dims.index(dim) for dim in (*other_dims, *box, *operand.core)])
    # The series hold one box after another, such as one for each member.
    other_shape = series.shape[: len(other_dims)]
    boxes = math.prod(other_shape)
    first_row = box_cells * np.arange(boxes)[:, None]
    rows = np.where(margin.links.weights > 0, first_row + margin.links.sources, -1)
    rows = rows.reshape(*other_shape, *margin.target.values(), -1)
    return {
        name: series.reshape(boxes * box_cells, -1),
        rows_of(name): _flattened(rows, [*other_dims, *margin.target, "__link__"], region, ["__link__"]),
    }


def _read(name: str, operand: Operand, region: Region) -> dict[str, Array]:
    """Give the inputs (cells, core) that a block gets from one operand."""
    if operand.as_float:
        dtype = float_type(operand.data.dtype)
    else:
        dtype = operand.data.dtype.newbyteorder("=")
    gathering = operand.gathering
    if isinstance(gathering, Margin):
        return _read_with_margin(name, operand, gathering, region, dtype)

    whole_dims = operand.core
    if gathering:
        whole_dims += gathering.source_dims
    dims = list(operand.dims)
    data = operand.data[tuple(slice(None) if dim in whole_dims else region[dim] for dim in dims)]
    if gathering:
        data, dims = _interpolated(data, dims, gathering, region, dtype)
    return {name: _flattened(np.asarray(data, dtype), dims, region, operand.core)}


def run_blocks(
    func: CellFunction,
    operands: Mapping[str, Operand],
    results: Mapping[str, Result],
    sizes: Mapping[str, int],
    threads: int,
) -> tuple[dict[str, Array], Findings]:
    """Compute the `results` over the cells `sizes`. Blocks are views where the layout allows, else small copies."""
    arrays = {}
    for name, result in results.items():
        all_sizes = {**sizes, **result.core}
        arrays[name] = np.empty([all_sizes[dim] for dim in result.dims], result.dtype)

    def run_block(region: Region) -> Findings:
        cells = math.prod(region_sizes(region).values())
        index: Any = (*region.values(), ...)
        views = {}
        outputs = {}
        for name, result in results.items():
            cells_first = [result.dims.index(dim) for dim in (*region, *result.core)]
            views[name] = arrays[name].transpose(cells_first)[index]
            outputs[name] = views[name].reshape(cells, -1)
        inputs = {}
        for name, operand in operands.items():
            inputs.update(_read(name, operand, region))

        findings = func(inputs, outputs)

        for name, view in views.items():
            if not np.may_share_memory(outputs[name], view):  # `reshape` had to copy.
                view[...] = outputs[name].reshape(view.shape)
        return findings or Counter()

    cell_bytes = [operand.block_bytes for operand in operands.values()]
    cell_bytes += [result.cell_bytes for result in results.values()]
    cells_per_block = _cells_per_block(math.prod(sizes.values()), max(cell_bytes), threads)
    regions = _regions(sizes, cells_per_block, threads)
    if threads == 1 or len(regions) == 1:
        return arrays, sum(map(run_block, regions), Counter())
    with ThreadPoolExecutor(threads) as pool:  # An error or Ctrl-C cancels the blocks that have not begun.
        return arrays, sum(pool.map(run_block, regions), Counter())
