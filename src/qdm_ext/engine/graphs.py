"""The dask graph of a function of cells: one task per chunk, whatever the number of groups."""

import itertools
import math
import operator
import uuid
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as dsk
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.utils import parse_bytes

from qdm_ext import notices
from qdm_ext.cf.grids import Place, Remap
from qdm_ext.engine.blocks import (
    CellFunction,
    Gathering,
    Margin,
    Operand,
    Result,
    block_shape,
    distributed,
    even_pieces,
    run_blocks,
    slices,
    take_cells,
)
from qdm_ext.engine.ledger import Ledger
from qdm_ext.engine.spooling import Scratch
from qdm_ext.kernels.bilinear import Grid, Stencil

Chunks = dict[str, tuple[int, ...]]
_Cell = tuple[int, int]
_Parts = list[tuple[_Cell, Any]]
"""Chunks of a source, each after its first row and column."""
_VARIABLES = ContextVar("variables", default=1)


def is_lazy(data: Any) -> bool:
    """Tell a dask array from one in memory."""
    return isinstance(data, dsk.Array)


def _chunks_of(operand: Operand) -> Chunks:
    return dict(zip(operand.dims, operand.data.chunks, strict=True)) if is_lazy(operand.data) else {}


def _must_merge(operand: Operand) -> bool:
    return any(len(_chunks_of(operand).get(dim, ())) > 1 for dim in operand.core)


def side_by_side(variables: int) -> AbstractContextManager[None]:
    """Make smaller chunks in a block, for tasks that hold several variables at once."""
    return notices.holding(_VARIABLES, max(variables, 1))


def _chunk_bytes(keep: bool) -> int:
    """Chunks that the user made are kept up to twice dask's `array.chunk-size`. Ours are a quarter of it."""
    size = parse_bytes(dask.config.get("array.chunk-size")) // _VARIABLES.get()
    return 2 * size if keep else size // 4


def grown(chunk: Mapping[str, int], sizes: Mapping[str, int], itemsize: int, first: str | None) -> dict[str, int]:
    """Grow a stored chunk by whole multiples to the size of ours: along `first`, then from the last dimension on."""
    found = {dim: min(chunk[dim], size) for dim, size in sizes.items()}
    values = _chunk_bytes(keep=False) // max(itemsize, 4)
    for dim in (*filter(None, [first]), *reversed(list(sizes))):
        found[dim] = min(found[dim] * max(values // max(math.prod(found.values()), 1), 1), sizes[dim])
    return found


def _refined(chunks: Chunks, cells: int) -> Chunks:
    shape = block_shape([max(sizes) for sizes in chunks.values()], max(cells, 1))
    return {dim: _split(sizes, most) for (dim, sizes), most in zip(chunks.items(), shape, strict=True)}


def _split(sizes: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Cut chunks to at most `most`: all of one size but the last, as Zarr demands, within the old ones if we can."""
    largest = max(sizes)
    if largest <= most:
        return tuple(size for size in sizes if size)
    divisors = (size for size in range(most, most // 2, -1) if len(sizes) > 1 and largest % size == 0)
    size = next(divisors, even_pieces(largest, most)[0])
    count, rest = divmod(sum(sizes), size)
    return (size,) * count + (rest,) * (rest > 0)


def _cell_chunks(operands: Mapping[str, Operand], results: Mapping[str, Result], sizes: Mapping[str, int]) -> Chunks:
    """Follow the most finely chunked input along each dimension, and split chunks that would be too large."""
    offered = [
        {d: c for d, c in _chunks_of(o).items() if d not in o.core + (o.gathering.source_dims if o.gathering else ())}
        for o in operands.values()
    ]
    chunks = {dim: max([*(c[dim] for c in offered if dim in c), (size,)], key=len) for dim, size in sizes.items()}
    held = [o.cell_bytes for o in operands.values() if not o.gathering]
    cells = _chunk_bytes(keep=True) // max([*held, sum(r.cell_bytes for r in results.values())])
    if any(_must_merge(o) for o in operands.values() if not o.gathering) or set(sizes) - set().union(*offered):
        cells = min(cells, _chunk_bytes(keep=False) // max(o.block_bytes for o in operands.values()))
    for item in operands.values():  # A block that spanned a source's chunks in space would hold them all.
        if isinstance(how := item.gathering, Margin) and any(len(_chunks_of(item).get(d, ())) > 1 for d in how.source):
            chunks = {dim: chunks[dim] for dim in how.target} | chunks
    return _refined(chunks, cells)


def _on_cluster() -> bool:
    if not distributed() or dask.config.get("scheduler", "dask.distributed") != "dask.distributed":
        return False
    try:
        distributed().default_client()
    except ValueError:
        return False
    return True


def _chunked(operand: Operand, chunks: Chunks) -> Any:
    """Give the operand whole along its core, and in the `chunks` of the cells."""
    own = _chunks_of(operand)
    wanted = {d: (n,) if d in operand.core else chunks.get(d, (n,)) for d, n in operand.sizes.items()}
    if operand.gathering:
        source = {dim: own.get(dim, (operand.sizes[dim],)) for dim in operand.gathering.source_dims}
        others = math.prod(max(wanted[d]) for d in operand.dims if d not in source and d not in operand.core)
        budget = _chunk_bytes(keep=bool(own) and not _must_merge(operand))
        wanted |= _refined(source, budget // (operand.cell_bytes * others))
    target = tuple(wanted[dim] for dim in operand.dims)
    if not is_lazy(operand.data):
        return dsk.from_array(operand.data, chunks=target, name=False)
    # Every new chunk needs a piece of every old one. Tasks would hold the whole array, so it passes through disk.
    through_disk = _must_merge(operand) and operand.data.nbytes > _chunk_bytes(keep=False)
    if through_disk and (scratch := Scratch.current()):
        return scratch.rechunked(operand.data, target)
    method = dask.config.get("array.rechunk.method", None) or ("p2p" if through_disk and _on_cluster() else "tasks")
    # P2P first joins old chunks up to this size, and a worker then holds several copies of each.
    return operand.data.rechunk(target, method=method, block_size_limit=_chunk_bytes(keep=False))


def spooled(operand: Operand) -> Any:
    """As `with_whole_core`, through scratch files at any size. Without a scratch space, give the data as they are."""
    if not (is_lazy(operand.data) and (scratch := Scratch.current())):
        return operand.data
    chunks = _cell_chunks({"only": operand}, {}, {d: n for d, n in operand.sizes.items() if d not in operand.core})
    return scratch.rechunked(operand.data, tuple(chunks.get(d, (n,)) for d, n in operand.sizes.items()))


def with_whole_core(operand: Operand) -> Any:
    """Rechunk one lazy operand as a graph of cells would."""
    sizes = {dim: size for dim, size in operand.sizes.items() if dim not in operand.core}
    return _chunked(operand, _cell_chunks({"only": operand}, {}, sizes))


@dataclass(frozen=True, eq=False)
class _Plan:
    """What all tasks share. It is one key of the graph, so each worker receives it and builds its indices once."""

    func: CellFunction
    operands: Mapping[str, Operand]
    results: Mapping[str, Result]
    source_dims: tuple[str, ...]
    grid: Grid | Margin | None
    width: int
    ledger: Ledger | None
    picked: Mapping[str, str]
    """The operands that arrive among all the results of an earlier task, and their names there."""


class _Picks(MaterializedLayer):
    """Takes one result from each task of a layer. Our own tasks skip it, and so need no task for each table."""

    result: str


@dataclass(frozen=True, eq=False)
class _Block:
    """What one task alone needs."""

    name: str
    where: dict[str, slice]
    target: Place | None
    origins: dict[str, list[tuple[int, int]]]
    """For each interpolated operand, the first row and column of each source chunk that the task is given."""


def _from_corners(plan: _Plan, block: _Block, grid: Grid) -> Callable[[Operand, _Parts], Operand]:
    """Give the function that takes, from chunks of an operand, the corners of a block's points."""
    assert block.target
    stencil = grid.stencil(block.target.lat, block.target.lon)
    used, place = np.unique(stencil.corners[stencil.weights > 0], return_inverse=True)
    corners = np.zeros_like(stencil.corners)
    corners[stencil.weights > 0] = place
    gathering = Gathering(("__source__",), block.target.dims, Stencil(corners, stencil.weights))
    rows, columns = np.divmod(used, plan.width)

    def assembled(operand: Operand, parts: _Parts) -> Operand:
        others, first = [k for k, dim in enumerate(operand.dims) if dim not in plan.source_dims], parts[0][1]
        source = np.zeros((max(used.size, 1), *(first.shape[k] for k in others)), first.dtype)
        for (top, left), part in parts:
            height, width = (part.shape[operand.dims.index(dim)] for dim in plan.source_dims)
            here = np.flatnonzero((rows >= top) & (rows < top + height) & (columns >= left) & (columns < left + width))
            source[here] = take_cells(part, operand.dims, plan.source_dims, (rows[here] - top, columns[here] - left))
        return replace(
            operand, data=source, dims=("__source__", *(operand.dims[k] for k in others)), gathering=gathering
        )

    return assembled


def _from_margin(block: _Block, whole: Margin) -> Callable[[Operand, _Parts], Operand]:
    """Give the function that takes, from chunks of an operand, the box that a block and its margin need."""
    box, margin = whole.part(block.where)

    def assembled(operand: Operand, parts: _Parts) -> Operand:
        sizes = dict(zip(operand.dims, parts[0][1].shape, strict=True)) | dict(margin.source)
        source = np.zeros(list(sizes.values()), parts[0][1].dtype)
        for origin, part in parts:
            inside, own = [slice(None)] * part.ndim, [slice(None)] * part.ndim
            for (dim, cut), start in zip(box.items(), origin, strict=True):
                k = operand.dims.index(dim)
                low = max(cut.start, start)
                high = max(min(cut.stop, start + part.shape[k]), low)
                inside[k], own[k] = slice(low - cut.start, high - cut.start), slice(low - start, high - start)
            source[tuple(inside)] = np.ma.filled(part[tuple(own)], np.nan) if np.ma.isMA(part) else part[tuple(own)]
        return replace(operand, data=source, gathering=margin)

    return assembled


def _adjust_block(plan: _Plan, block: _Block, *chunks: list[Any]) -> Any:
    operands, grid = {}, plan.grid
    if grid:
        assembled = _from_margin(block, grid) if isinstance(grid, Margin) else _from_corners(plan, block, grid)
    for (name, operand), parts in zip(plan.operands.items(), chunks, strict=True):
        parts = [part[plan.picked[name]] for part in parts] if name in plan.picked else parts
        if name in block.origins:
            operands[name] = assembled(operand, list(zip(block.origins[name], parts, strict=True)))
        else:
            operands[name] = replace(operand, data=np.ma.filled(parts[0], np.nan) if np.ma.isMA(parts[0]) else parts[0])
    sizes = {dim: cut.stop - cut.start for dim, cut in block.where.items()}
    out, findings = run_blocks(plan.func, operands, plan.results, sizes, threads=1)
    if plan.ledger:
        plan.ledger.record(block.name, findings)
    return out if len(out) > 1 else out.popitem()[1]


def _source_chunks(how: Gathering | Margin, where: Mapping[str, slice], chunks: Chunks) -> dict[_Cell, _Cell]:
    """Find the chunks of the source that a block touches (at least one), with their first row and column."""
    tops, lefts = (np.cumsum((0, *chunks[dim])) for dim in how.source_dims)
    if tops.size == lefts.size == 2:
        return {(0, 0): (0, 0)}
    if isinstance(how, Margin):
        links = how.needed(where)[0]
        used = links.sources[links.weights > 0]
    else:
        part = tuple(where[dim] for dim in how.target_dims)
        used = how.stencil.corners[part][how.stencil.weights[part] > 0]
    rows, columns = np.divmod(np.unique(used) if used.size else np.zeros(1, int), lefts[-1])
    found = np.unique(
        (np.searchsorted(tops, rows, "right") - 1) * lefts.size + np.searchsorted(lefts, columns, "right") - 1
    )
    return {(j, i): (int(tops[j]), int(lefts[i])) for j, i in (divmod(k, lefts.size) for k in found.tolist())}


def build_graph(
    label: str,
    func: CellFunction,
    operands: Mapping[str, Operand],
    results: Mapping[str, Result],
    sizes: Mapping[str, int],
    remap: Remap | None,
) -> dict[str, Any]:
    """Give the `results` as dask arrays. Each task takes the few source cells that its own block needs."""
    chunks = _cell_chunks(operands, results, sizes)
    arrays = {name: _chunked(operand, chunks) for name, operand in operands.items()}
    token = uuid.uuid4().hex
    name, plan_key = f"{label}-{token}", f"{label}-plan-{token}"
    how = next((o.gathering for o in operands.values() if o.gathering), None)
    source_dims = how.source_dims if how else ()
    grid = how if isinstance(how, Margin) else remap.grid if how and remap else None
    width = next((o.sizes[source_dims[1]] for o in operands.values() if o.gathering), 0)
    bare = {key: replace(operand, data=None, gathering=None) for key, operand in operands.items()}
    picks = {key: top for key, array in arrays.items() if isinstance(top := array.dask.layers[array.name], _Picks)}
    picked = {key: top.result for key, top in picks.items()}
    plan = _Plan(func, bare, results, source_dims, grid, width, Ledger.current(), picked)
    layer: dict[Any, Any] = {plan_key: plan}

    def index_in(dims: tuple[str, ...], core: Any, number: Mapping[str, int]) -> tuple[int, ...]:
        return tuple(0 if dim in core else number[dim] for dim in dims)

    first = next(iter(results.values()))
    numbers = [dict(zip(chunks, n, strict=True)) for n in itertools.product(*(range(len(c)) for c in chunks.values()))]
    parts = {dim: slices(pieces) for dim, pieces in chunks.items()}
    for serial, number in enumerate(numbers):
        where = {dim: parts[dim][k] for dim, k in number.items()}
        block = _Block(
            f"{token}-{serial}", where, remap.target.part(where) if remap and isinstance(how, Gathering) else None, {}
        )
        needs = []
        for key, operand in operands.items():
            places = [number]
            if operand.gathering:
                found = _source_chunks(
                    operand.gathering, where, dict(zip(operand.dims, arrays[key].chunks, strict=True))
                )
                block.origins[key] = list(found.values())
                places = [number | dict(zip(source_dims, place, strict=True)) for place in found]
            keys = [(arrays[key].name, *index_in(operand.dims, operand.core, place)) for place in places]
            needs.append([picks[key][own][1] for own in keys] if key in picks else keys)
        layer[(name, *index_in(first.dims, first.core, number))] = (_adjust_block, plan_key, block, *needs)
    graph = HighLevelGraph.from_collections(name, layer, dependencies=list(arrays.values()))
    needed = [graph.dependencies[array.name] if key in picks else {array.name} for key, array in arrays.items()]
    graph = HighLevelGraph(graph.layers, {**graph.dependencies, name: set().union(*needed)}).cull_layers([name])

    out = {}
    for key, result in results.items():
        own_name, own_graph = name, graph
        if len(results) > 1:
            own_name = f"{label}-{key}-{token}"
            tasks: dict[Any, Any] = {
                (own_name, *index_in(result.dims, result.core, number)): (
                    operator.itemgetter(key),
                    (name, *index_in(first.dims, first.core, number)),
                )
                for number in numbers
            }
            top = _Picks(tasks)
            top.result = key
            own_graph = HighLevelGraph({**graph.layers, own_name: top}, {**graph.dependencies, own_name: {name}})
        shape = tuple((result.core[dim],) if dim in result.core else chunks[dim] for dim in result.dims)
        out[key] = dsk.Array(own_graph, own_name, shape, meta=np.empty((0,) * len(shape), result.dtype))
    return out
