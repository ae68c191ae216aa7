"""The dask graph of a function of cells: one task per chunk, whatever the number of groups."""

import itertools
import math
import operator
import sys
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as dsk
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.utils import parse_bytes

from qdm_ext.cf.grids import Place, Remap
from qdm_ext.engine.blocks import (
    CellFunction,
    Gathering,
    Operand,
    Result,
    block_shape,
    even_pieces,
    run_blocks,
    slices,
    take_cells,
)
from qdm_ext.engine.ledger import Ledger
from qdm_ext.engine.spooling import Scratch
from qdm_ext.kernels.bilinear import Grid, Stencil

Chunks = dict[str, tuple[int, ...]]


def is_lazy(data: Any) -> bool:
    """Tell a dask array from one in memory."""
    return isinstance(data, dsk.Array)


def _chunks_of(operand: Operand) -> Chunks:
    return dict(zip(operand.dims, operand.data.chunks, strict=True)) if is_lazy(operand.data) else {}


def _must_merge(operand: Operand) -> bool:
    return any(len(_chunks_of(operand).get(dim, ())) > 1 for dim in operand.core)


def _chunk_bytes(keep: bool) -> int:
    """Chunks that the user made are kept up to twice dask's `array.chunk-size`. Ours are a quarter of it."""
    size = parse_bytes(dask.config.get("array.chunk-size"))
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
        cells = min(cells, _chunk_bytes(keep=False) // max(o.cell_bytes for o in operands.values()))
    return _refined(chunks, cells)


def _on_cluster() -> bool:
    if "distributed" not in sys.modules or dask.config.get("scheduler", "dask.distributed") != "dask.distributed":
        return False
    try:
        sys.modules["distributed"].default_client()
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
    grid: Grid | None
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
    sizes: dict[str, int]
    target: Place | None
    origins: dict[str, list[tuple[int, int]]]
    """For each interpolated operand, the first row and column of each source chunk that the task is given."""


def _adjust_block(plan: _Plan, block: _Block, *chunks: list[Any]) -> Any:
    operands = {}
    if plan.grid and block.target:
        stencil = plan.grid.stencil(block.target.lat, block.target.lon)
        used, place = np.unique(stencil.corners[stencil.weights > 0], return_inverse=True)
        corners = np.zeros_like(stencil.corners)
        corners[stencil.weights > 0] = place
        gathering = Gathering(("__source__",), block.target.dims, Stencil(corners, stencil.weights))
        rows, columns = np.divmod(used, plan.width)
    for (name, operand), parts in zip(plan.operands.items(), chunks, strict=True):
        parts = [part[plan.picked[name]] for part in parts] if name in plan.picked else parts
        if name not in block.origins:
            operands[name] = replace(operand, data=np.ma.filled(parts[0], np.nan) if np.ma.isMA(parts[0]) else parts[0])
            continue
        others = [k for k, dim in enumerate(operand.dims) if dim not in plan.source_dims]
        source = np.zeros((max(used.size, 1), *(parts[0].shape[k] for k in others)), parts[0].dtype)
        for (top, left), part in zip(block.origins[name], parts, strict=True):
            height, width = (part.shape[operand.dims.index(dim)] for dim in plan.source_dims)
            here = np.flatnonzero((rows >= top) & (rows < top + height) & (columns >= left) & (columns < left + width))
            source[here] = take_cells(part, operand.dims, plan.source_dims, (rows[here] - top, columns[here] - left))
        dims = ("__source__", *(operand.dims[k] for k in others))
        operands[name] = replace(operand, data=source, dims=dims, gathering=gathering)
    out, findings = run_blocks(plan.func, operands, plan.results, block.sizes, threads=1)
    if plan.ledger:
        plan.ledger.record(block.name, findings)
    return out if len(out) > 1 else out.popitem()[1]


def _source_chunks(remap: Remap, where: Mapping[str, slice], chunks: Chunks) -> dict[tuple[int, int], tuple[int, int]]:
    """Find the chunks of the source that a block touches (at least one), with their first row and column."""
    part = tuple(where[dim] for dim in remap.target.dims)
    used = remap.stencil.corners[part][remap.stencil.weights[part] > 0]
    tops, lefts = (np.cumsum((0, *chunks[dim])) for dim in remap.source_dims)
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
    """Give the `results` as dask arrays. Each task interpolates the few source cells that its own block needs."""
    chunks = _cell_chunks(operands, results, sizes)
    arrays = {name: _chunked(operand, chunks) for name, operand in operands.items()}
    token = uuid.uuid4().hex
    name, plan_key = f"{label}-{token}", f"{label}-plan-{token}"
    source_dims = remap.source_dims if remap else ()
    width = next((o.sizes[source_dims[1]] for o in operands.values() if o.gathering), 0)
    bare = {key: replace(operand, data=None, gathering=None) for key, operand in operands.items()}
    picks = {key: top for key, array in arrays.items() if isinstance(top := array.dask.layers[array.name], _Picks)}
    picked = {key: top.result for key, top in picks.items()}
    plan = _Plan(func, bare, results, source_dims, remap.grid if remap else None, width, Ledger.current(), picked)
    layer: dict[Any, Any] = {plan_key: plan}

    def index_in(dims: tuple[str, ...], core: Any, number: Mapping[str, int]) -> tuple[int, ...]:
        return tuple(0 if dim in core else number[dim] for dim in dims)

    first = next(iter(results.values()))
    numbers = [dict(zip(chunks, n, strict=True)) for n in itertools.product(*(range(len(c)) for c in chunks.values()))]
    parts = {dim: slices(pieces) for dim, pieces in chunks.items()}
    for serial, number in enumerate(numbers):
        where = {dim: parts[dim][k] for dim, k in number.items()}
        own_sizes = {dim: chunks[dim][k] for dim, k in number.items()}
        block = _Block(f"{token}-{serial}", own_sizes, remap.target.part(where) if remap else None, {})
        needs = []
        for key, operand in operands.items():
            places = [number]
            if remap and operand.gathering:
                found = _source_chunks(remap, where, dict(zip(operand.dims, arrays[key].chunks, strict=True)))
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
