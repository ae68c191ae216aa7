"""The dask graph of a function of cells: one task per chunk, whatever the number of groups.

First the chunks are chosen, and each input is rechunked to them. Then each task gets the chunks that its block needs,
and runs the function as a run in memory would.
"""

import itertools
import math
import operator
import uuid
from collections.abc import Collection, Iterable, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as dsk
import numpy as np
from dask.utils import parse_bytes

from qdm_ext import notices
from qdm_ext.cf.grids import Place, Remap
from qdm_ext.cf.missing import unmasked
from qdm_ext.engine import dask_internals
from qdm_ext.engine.blocks import (
    MIN_ITEMSIZE,
    CellFunction,
    Gathering,
    Margin,
    Operand,
    Region,
    Result,
    block_shape,
    distributed,
    even_pieces,
    region_sizes,
    run_blocks,
    slices,
    take_cells,
)
from qdm_ext.engine.ledger import Ledger
from qdm_ext.engine.spooling import Scratch
from qdm_ext.kernels.bilinear import Grid, Stencil
from qdm_ext.kernels.jit import Array

ChunksByDim = dict[str, tuple[int, ...]]
_RowColumn = tuple[int, int]
_SourceChunks = list[tuple[_RowColumn, Array]]
"""Chunks of a source grid, each after its first row and column."""

_SOURCE_DIM = "__source__"
_VARIABLES = ContextVar("variables", default=1)


def is_lazy(data: object) -> bool:
    """Tell a dask array from one in memory."""
    return isinstance(data, dsk.Array)


# Choosing the chunks.


def side_by_side(variables: int) -> AbstractContextManager[None]:
    """Make smaller chunks within a `with` block, for tasks that hold several variables at once."""
    return notices.set_context(_VARIABLES, max(variables, 1))


def _configured_bytes() -> int:
    return parse_bytes(dask.config.get("array.chunk-size")) // _VARIABLES.get()


def _kept_chunk_bytes() -> int:
    """Give the size up to which we keep the chunks that the user made."""
    return 2 * _configured_bytes()


def _new_chunk_bytes() -> int:
    """Give the size of the chunks that we make."""
    return _configured_bytes() // 4


def grown(chunk: Mapping[str, int], sizes: Mapping[str, int], itemsize: int, first: str | None) -> dict[str, int]:
    """Grow a stored chunk by whole multiples to the size of ours: along `first`, then from the last dimension on."""
    shape = {dim: min(chunk[dim], size) for dim, size in sizes.items()}
    max_values = _new_chunk_bytes() // max(itemsize, MIN_ITEMSIZE)
    dims = list(sizes)[::-1]
    if first:
        dims.insert(0, first)
    for dim in dims:
        values = max(math.prod(shape.values()), 1)
        factor = max(max_values // values, 1)
        shape[dim] = min(shape[dim] * factor, sizes[dim])
    return shape


def _chunks_of(operand: Operand) -> ChunksByDim:
    if not is_lazy(operand.data):
        return {}
    return dict(zip(operand.dims, operand.data.chunks, strict=True))


def _is_split(operand: Operand, dims: Iterable[str]) -> bool:
    """Tell whether an operand has several chunks along any of `dims`."""
    chunks = _chunks_of(operand)
    return any(len(chunks.get(dim, ())) > 1 for dim in dims)


def _split(sizes: tuple[int, ...], max_size: int) -> tuple[int, ...]:
    """Cut the chunks of one dimension to `max_size`: all of one size but the last, as Zarr demands."""
    largest = max(sizes)
    if largest <= max_size:
        return tuple(size for size in sizes if size)

    size = even_pieces(largest, max_size)[0]
    if len(sizes) > 1:
        # A size that divides the old one keeps each new chunk within one old chunk.
        for candidate in range(max_size, max_size // 2, -1):
            if largest % candidate == 0:
                size = candidate
                break
    count, rest = divmod(sum(sizes), size)
    pieces = [size] * count
    if rest:
        pieces.append(rest)
    return tuple(pieces)


def _limited(chunks: ChunksByDim, max_cells: int) -> ChunksByDim:
    """Split chunks so that none has more than `max_cells`."""
    shape = block_shape([max(sizes) for sizes in chunks.values()], max(max_cells, 1))
    return {dim: _split(chunks[dim], max_size) for dim, max_size in zip(chunks, shape, strict=True)}


def _finest_chunks(operands: Collection[Operand]) -> ChunksByDim:
    """Give the chunks of the most finely chunked input, along each dimension of cells that a lazy input has."""
    finest: ChunksByDim = {}
    for operand in operands:
        other_dims = operand.core
        if operand.gathering:
            other_dims += operand.gathering.source_dims
        for dim, sizes in _chunks_of(operand).items():
            if dim not in other_dims and len(sizes) > len(finest.get(dim, ())):
                finest[dim] = sizes
    return finest


def _cell_chunks(operands: Collection[Operand], results: Collection[Result], sizes: Mapping[str, int]) -> ChunksByDim:
    """Follow the most finely chunked input along each dimension, and split chunks that would be too large."""
    finest = _finest_chunks(operands)
    chunks = {dim: finest.get(dim, (size,)) for dim, size in sizes.items()}

    on_cells = [operand for operand in operands if not operand.gathering]
    cell_bytes = [operand.cell_bytes for operand in on_cells]
    cell_bytes.append(sum(result.cell_bytes for result in results))
    max_cells = _kept_chunk_bytes() // max(cell_bytes)

    must_merge = any(_is_split(operand, operand.core) for operand in on_cells)
    has_unchunked_dim = any(dim not in finest for dim in sizes)
    if must_merge or has_unchunked_dim:  # The user's chunks cannot be kept, so they get our size.
        block_bytes = max(operand.block_bytes for operand in operands)
        max_cells = min(max_cells, _new_chunk_bytes() // block_bytes)

    for operand in operands:
        margin = operand.gathering
        if isinstance(margin, Margin) and _is_split(operand, margin.source):
            # A block that spanned a source's chunks in space would hold them all. Leading dimensions are split first.
            chunks = {dim: chunks[dim] for dim in margin.target} | chunks
    return _limited(chunks, max_cells)


def _cell_chunks_alone(operand: Operand) -> ChunksByDim:
    sizes = {dim: size for dim, size in operand.sizes.items() if dim not in operand.core}
    return _cell_chunks([operand], [], sizes)


# Rechunking the inputs.


def _on_cluster() -> bool:
    module = distributed()
    if module is None or dask.config.get("scheduler", "dask.distributed") != "dask.distributed":
        return False
    try:
        module.default_client()
    except ValueError:
        return False
    return True


def _target_chunks(operand: Operand, cell_chunks: ChunksByDim) -> tuple[tuple[int, ...], ...]:
    """Give an operand's chunks: whole along its core, and else those of the cells. A source grid keeps its own."""
    target = {}
    for dim, size in operand.sizes.items():
        if dim in cell_chunks and dim not in operand.core:
            target[dim] = cell_chunks[dim]
        else:
            target[dim] = (size,)

    if operand.gathering:
        present = _chunks_of(operand)
        source = {dim: present.get(dim, (operand.sizes[dim],)) for dim in operand.gathering.source_dims}
        other_dims = [dim for dim in operand.dims if dim not in source and dim not in operand.core]
        source_cell_bytes = operand.cell_bytes * math.prod(max(target[dim]) for dim in other_dims)
        if present and not _is_split(operand, operand.core):
            max_bytes = _kept_chunk_bytes()
        else:
            max_bytes = _new_chunk_bytes()
        target |= _limited(source, max_bytes // source_cell_bytes)
    return tuple(target[dim] for dim in operand.dims)


def _rechunked(operand: Operand, cell_chunks: ChunksByDim) -> dsk.Array:
    target = _target_chunks(operand, cell_chunks)
    if not is_lazy(operand.data):
        return dsk.from_array(operand.data, chunks=target, name=False)

    # Every new chunk needs a piece of every old one. Tasks would hold the whole array, so it passes through disk.
    through_disk = _is_split(operand, operand.core) and operand.data.nbytes > _new_chunk_bytes()
    scratch = Scratch.current()
    if through_disk and scratch:
        return scratch.rechunked(operand.data, target)

    method = dask.config.get("array.rechunk.method", None)
    if not method:
        method = "p2p" if through_disk and _on_cluster() else "tasks"
    # P2P first joins old chunks up to this size, and a worker then holds several copies of each.
    return operand.data.rechunk(target, method=method, block_size_limit=_new_chunk_bytes())


def with_whole_core(operand: Operand) -> dsk.Array:
    """Rechunk one lazy operand as a graph of cells would."""
    return _rechunked(operand, _cell_chunks_alone(operand))


def spooled(operand: Operand) -> Any:
    """As `with_whole_core`, through scratch files at any size. Without a scratch space, give the data as they are."""
    scratch = Scratch.current()
    if scratch is None or not is_lazy(operand.data):
        return operand.data
    cell_chunks = _cell_chunks_alone(operand)
    target = tuple(cell_chunks.get(dim, (size,)) for dim, size in operand.sizes.items())
    return scratch.rechunked(operand.data, target)


# What a task does.


@dataclass(frozen=True, eq=False)
class _SourceGrid:
    """The grid from which operands are brought to the cells."""

    dims: tuple[str, ...]
    width: int
    mapping: Grid | Margin


@dataclass(frozen=True, eq=False)
class _SharedByTasks:
    """What all tasks share. It is one key of the graph, so each worker receives it and builds its indices once."""

    func: CellFunction
    operands: Mapping[str, Operand]
    """Without their data."""
    results: Mapping[str, Result]
    source: _SourceGrid | None
    ledger: Ledger | None
    picked: Mapping[str, str]
    """The operands that arrive among all the results of an earlier task, and their names there."""


@dataclass(frozen=True, eq=False)
class _Block:
    """What one task alone needs."""

    name: str
    region: Region
    points: Place | None
    """The positions of its cells, if operands are interpolated to them."""
    origins: dict[str, list[_RowColumn]]
    """For each operand on the source grid, the first row and column of each chunk that the task is given."""


class _CornerAssembler:
    """Takes, from chunks of a source grid, the cells that are corners of a block's points."""

    def __init__(self, source: _SourceGrid, grid: Grid, points: Place) -> None:
        stencil = grid.stencil(points.lat, points.lon)
        has_weight = stencil.weights > 0
        used, number_among_used = np.unique(stencil.corners[has_weight], return_inverse=True)
        corners = np.zeros_like(stencil.corners)
        corners[has_weight] = number_among_used

        self._source_dims = source.dims
        self._rows, self._columns = np.divmod(used, source.width)
        self._gathering = Gathering((_SOURCE_DIM,), points.dims, Stencil(corners, stencil.weights))

    def __call__(self, operand: Operand, chunks: _SourceChunks) -> Operand:
        _, first_chunk = chunks[0]
        other_axes = [axis for axis, dim in enumerate(operand.dims) if dim not in self._source_dims]
        other_shape = [first_chunk.shape[axis] for axis in other_axes]
        corners = np.zeros((max(self._rows.size, 1), *other_shape), first_chunk.dtype)
        for (top, left), chunk in chunks:
            height, width = (chunk.shape[operand.dims.index(dim)] for dim in self._source_dims)
            rows = self._rows - top
            columns = self._columns - left
            inside = np.flatnonzero((rows >= 0) & (rows < height) & (columns >= 0) & (columns < width))
            cells = (rows[inside], columns[inside])
            corners[inside] = take_cells(unmasked(chunk), operand.dims, self._source_dims, cells)
        dims = (_SOURCE_DIM, *(operand.dims[axis] for axis in other_axes))
        return replace(operand, data=corners, dims=dims, gathering=self._gathering)


class _BoxAssembler:
    """Takes, from chunks of a source grid, the box that a block and its margin need."""

    def __init__(self, margin: Margin, region: Region) -> None:
        self._box, self._margin = margin.part(region)

    def __call__(self, operand: Operand, chunks: _SourceChunks) -> Operand:
        _, first_chunk = chunks[0]
        sizes = dict(zip(operand.dims, first_chunk.shape, strict=True))
        sizes.update(self._margin.source)
        box = np.zeros(list(sizes.values()), first_chunk.dtype)
        for origin, chunk in chunks:
            in_box = [slice(None)] * chunk.ndim
            in_chunk = [slice(None)] * chunk.ndim
            for (dim, span), chunk_start in zip(self._box.items(), origin, strict=True):
                axis = operand.dims.index(dim)
                start = max(span.start, chunk_start)
                stop = max(min(span.stop, chunk_start + chunk.shape[axis]), start)
                in_box[axis] = slice(start - span.start, stop - span.start)
                in_chunk[axis] = slice(start - chunk_start, stop - chunk_start)
            box[tuple(in_box)] = unmasked(chunk[tuple(in_chunk)])
        return replace(operand, data=box, gathering=self._margin)


def _assembler(source: _SourceGrid, block: _Block) -> _CornerAssembler | _BoxAssembler:
    if isinstance(source.mapping, Margin):
        return _BoxAssembler(source.mapping, block.region)
    assert block.points is not None
    return _CornerAssembler(source, source.mapping, block.points)


def _run_task(shared: _SharedByTasks, block: _Block, *inputs: list[Any]) -> Array | dict[str, Array]:
    """Compute one block from the chunks of each operand. Give its one result, or all its results by name."""
    if shared.source is not None:
        assemble = _assembler(shared.source, block)
    operands = {}
    for (name, operand), chunks in zip(shared.operands.items(), inputs, strict=True):
        if name in shared.picked:
            chunks = [earlier_results[shared.picked[name]] for earlier_results in chunks]
        if name in block.origins:
            operands[name] = assemble(operand, list(zip(block.origins[name], chunks, strict=True)))
        else:
            operands[name] = replace(operand, data=unmasked(chunks[0]))

    arrays, findings = run_blocks(shared.func, operands, shared.results, region_sizes(block.region), threads=1)
    if shared.ledger:
        shared.ledger.record(block.name, findings)
    if len(arrays) == 1:
        return next(iter(arrays.values()))
    return arrays


# Building the graph.


def _source_grid(operands: Iterable[Operand], remap: Remap | None) -> _SourceGrid | None:
    """Describe the grid of the operands that do not lie on the cells. They all share one."""
    for operand in operands:
        if operand.gathering is None:
            continue
        dims = operand.gathering.source_dims
        width = operand.sizes[dims[1]]
        if isinstance(operand.gathering, Margin):
            return _SourceGrid(dims, width, operand.gathering)
        assert remap is not None
        return _SourceGrid(dims, width, remap.grid)
    return None


def _touched_chunks(gathering: Gathering | Margin, region: Region, chunks: ChunksByDim) -> dict[_RowColumn, _RowColumn]:
    """Find the chunks of the source that a block touches (at least one). Give each one's first row and column."""
    row_edges, column_edges = (np.cumsum((0, *chunks[dim])) for dim in gathering.source_dims)
    if row_edges.size == column_edges.size == 2:
        return {(0, 0): (0, 0)}

    if isinstance(gathering, Margin):
        links = gathering.links_of(region)
        used = np.unique(links.sources[links.weights > 0])
    else:
        stencil = gathering.stencil_of(region)
        used = np.unique(stencil.corners[stencil.weights > 0])
    if not used.size:
        used = np.zeros(1, int)

    rows, columns = np.divmod(used, column_edges[-1])
    chunk_rows = np.searchsorted(row_edges, rows, "right") - 1
    chunk_columns = np.searchsorted(column_edges, columns, "right") - 1
    origins = {}
    for flat_index in np.unique(chunk_rows * column_edges.size + chunk_columns).tolist():
        row, column = divmod(flat_index, column_edges.size)
        origins[row, column] = (int(row_edges[row]), int(column_edges[column]))
    return origins


def _chunk_key(name: str, layout: Operand | Result, position: Mapping[str, int]) -> tuple[Any, ...]:
    """Give dask's key for the chunk at a `position` among the cells. Along its core, an array has one chunk."""
    index = [0 if dim in layout.core else position[dim] for dim in layout.dims]
    return (name, *index)


@dataclass(frozen=True, eq=False)
class _ChunkedInput:
    """An operand in the chunks that the tasks read."""

    operand: Operand
    array: dsk.Array
    pick_layer: dask_internals.PickLayer | None

    def keys(self, position: Mapping[str, int], region: Region) -> tuple[list[Any], list[_RowColumn]]:
        """Give the keys that the task at a `position` reads. On a source grid, also give each chunk's origin."""
        gathering = self.operand.gathering
        if gathering is None:
            return [self._key(position)], []

        chunks = dict(zip(self.operand.dims, self.array.chunks, strict=True))
        origins = _touched_chunks(gathering, region, chunks)
        row_dim, column_dim = gathering.source_dims
        keys = [self._key({**position, row_dim: row, column_dim: column}) for row, column in origins]
        return keys, list(origins.values())

    def _key(self, position: Mapping[str, int]) -> Any:
        key = _chunk_key(self.array.name, self.operand, position)
        if self.pick_layer is not None:
            return self.pick_layer.source_key(key)
        return key


def _positions(chunks: ChunksByDim) -> list[dict[str, int]]:
    """List the chunks of the cells, each by its number along every dimension."""
    numbers = [range(len(sizes)) for sizes in chunks.values()]
    return [dict(zip(chunks, position, strict=True)) for position in itertools.product(*numbers)]


def _as_array(graph: dask_internals.Graph, name: str, result: Result, cell_chunks: ChunksByDim) -> dsk.Array:
    core_chunks = {dim: (size,) for dim, size in result.core.items()}
    chunks = cell_chunks | core_chunks
    meta = np.empty((0,) * len(result.dims), result.dtype)
    return dsk.Array(graph, name, tuple(chunks[dim] for dim in result.dims), meta=meta)


def build_graph(
    label: str,
    func: CellFunction,
    operands: Mapping[str, Operand],
    results: Mapping[str, Result],
    sizes: Mapping[str, int],
    remap: Remap | None,
) -> dict[str, Any]:
    """Give the `results` as dask arrays. Each task takes the few source cells that its own block needs."""
    chunks = _cell_chunks(operands.values(), results.values(), sizes)
    inputs = {}
    picked = {}
    for name, operand in operands.items():
        array = _rechunked(operand, chunks)
        pick_layer = dask_internals.pick_layer(array)
        inputs[name] = _ChunkedInput(operand, array, pick_layer)
        if pick_layer is not None:
            picked[name] = pick_layer.result

    source = _source_grid(operands.values(), remap)
    shared = _SharedByTasks(
        func=func,
        operands={name: replace(operand, data=None, gathering=None) for name, operand in operands.items()},
        results=results,
        source=source,
        ledger=Ledger.current(),
        picked=picked,
    )
    token = uuid.uuid4().hex
    layer_name = f"{label}-{token}"
    shared_key = f"{label}-plan-{token}"
    tasks: dict[Any, Any] = {shared_key: shared}

    # One task for each chunk of the cells.
    first_name, first_result = next(iter(results.items()))
    positions = _positions(chunks)
    task_keys = [_chunk_key(layer_name, first_result, position) for position in positions]
    slices_by_dim = {dim: slices(pieces) for dim, pieces in chunks.items()}
    for serial, position in enumerate(positions):
        region = {dim: slices_by_dim[dim][number] for dim, number in position.items()}
        points = None
        if remap and source and not isinstance(source.mapping, Margin):
            points = remap.target.part(region)
        arguments = []
        origins = {}
        for name, chunked in inputs.items():
            keys, chunk_origins = chunked.keys(position, region)
            arguments.append(keys)
            if chunk_origins:
                origins[name] = chunk_origins
        block = _Block(f"{token}-{serial}", region, points, origins)
        tasks[task_keys[serial]] = (_run_task, shared_key, block, *arguments)
    graph = dask_internals.graph_of(layer_name, tasks, [chunked.array for chunked in inputs.values()])
    if len(results) == 1:
        return {first_name: _as_array(graph, layer_name, first_result, chunks)}

    # A task gives all results at once, so each array gets a layer that picks its own.
    arrays = {}
    for name, result in results.items():
        array_name = f"{label}-{name}-{token}"
        picks = {}
        for position, task_key in zip(positions, task_keys, strict=True):
            picks[_chunk_key(array_name, result, position)] = (operator.itemgetter(name), task_key)
        result_graph = dask_internals.add_pick_layer(graph, array_name, picks, source=layer_name, result=name)
        arrays[name] = _as_array(result_graph, array_name, result, chunks)
    return arrays
