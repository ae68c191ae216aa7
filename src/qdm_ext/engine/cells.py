"""Map a function over the paired cells of labelled arrays: lazily if any is lazy, else on all cores."""

import uuid
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from qdm_ext import notices
from qdm_ext.cf.missing import unmasked
from qdm_ext.cf.pairing import Pair
from qdm_ext.engine.blocks import CellFunction, Gathering, Operand, Result, cores, run_blocks
from qdm_ext.engine.graphs import build_graph, is_lazy, spooled, with_whole_core
from qdm_ext.engine.ledger import Ledger
from qdm_ext.kernels.jit import Array, float_type
from qdm_ext.notices import Findings

Cleaning = Callable[[Array, tuple[int, ...]], tuple[Array, Findings]]
"""Takes an array and the axes along which its series run. Gives the cleaned array, and what was wrong with it."""


def operand(da: xr.DataArray | xr.Variable, core: tuple[str, ...], as_float: bool = True) -> Operand:
    """Describe an array on the cells of the observations."""
    return Operand(da.data, tuple(map(str, da.dims)), core, as_float=as_float)


def model_operand(da: xr.DataArray, core: tuple[str, ...], cells: Pair, as_float: bool = True) -> Operand:
    """Describe an array on the cells of the model, which is brought to those of the observations block by block."""
    dims = tuple(cells.renames.get(dim, dim) for dim in map(str, da.dims))
    gathering = None
    if cells.remap:
        gathering = Gathering(cells.remap.source_dims, cells.remap.target.dims, cells.remap.stencil)
    return Operand(da.data, dims, core, gathering=gathering, as_float=as_float)


def map_cells(
    label: str,
    func: CellFunction,
    operands: Mapping[str, Operand],
    results: Mapping[str, Result],
    cells: Pair,
    collected: Findings | None = None,
) -> dict[str, xr.Variable]:
    """Compute the `results`. Blocks follow the order of dimensions of the first one.

    Findings are warned of. Those of a run in memory are also added to `collected`.
    """
    sizes = _cell_sizes(cells, next(iter(results.values())))
    if any(is_lazy(item.data) for item in operands.values()):
        arrays = build_graph(label, func, operands, results, sizes, cells.remap)
    else:
        if cells.remap and any(item.gathering for item in operands.values()):
            # Whole source series are interpolated at once, so blocks split the target's points first.
            sizes = {dim: sizes[dim] for dim in cells.remap.target.dims} | sizes
        arrays, findings = run_blocks(func, operands, results, sizes, cores())
        notices.report(findings)
        if collected is not None:
            collected.update(findings)
    return {name: xr.Variable(results[name].dims, data) for name, data in arrays.items()}


def _cell_sizes(cells: Pair, result: Result) -> dict[str, int]:
    """Give the sizes of a result's dimensions of cells: those of the observations, or else of the model."""
    sizes = {cells.renames.get(dim, dim): size for dim, size in cells.model.sizes.items()}
    sizes |= {dim: size for dim, size in cells.obs.sizes.items() if dim not in cells.ignore}
    return {dim: sizes[dim] for dim in result.dims if dim not in result.core}


def whole_series(da: xr.DataArray, *core: str) -> xr.DataArray:
    """Rechunk a lazy array so that each chunk has all of the `core` dimensions."""
    if not da.chunks:
        return da
    core_dims = tuple(dim for dim in core if dim in da.dims)
    return da.copy(deep=False, data=with_whole_core(operand(da, core_dims)))


def spill_to_disk(da: xr.DataArray, *core: str) -> xr.DataArray:
    """Have a lazy array that several stages need computed once, with `core` whole, where there is scratch space."""
    return da.copy(deep=False, data=spooled(operand(da, core)))


def cleaned(item: Operand, clean: Cleaning) -> Operand:
    """Pass each series of an operand through a function once, before it is interpolated or shared among cells."""
    axes = tuple(item.dims.index(dim) for dim in item.core)
    if not is_lazy(item.data):
        data, findings = clean(item.data, axes)
        notices.report(findings)
        return replace(item, data=data)

    name = f"clean-{uuid.uuid4().hex}"
    clean_chunk = partial(_clean_chunk, clean=clean, axes=axes, ledger=Ledger.current(), task=name)
    meta = np.empty((0,) * len(item.dims), float_type(item.data.dtype))
    series = with_whole_core(replace(item, gathering=None))
    return replace(item, data=series.map_blocks(clean_chunk, name=name, meta=meta))


def _clean_chunk(
    chunk: Array,
    clean: Cleaning,
    axes: tuple[int, ...],
    ledger: Ledger | None,
    task: str,
    block_id: tuple[int, ...] = (),
) -> Array:
    chunk, findings = clean(np.asarray(unmasked(chunk), float_type(chunk.dtype)), axes)
    if ledger:
        position = "-".join(map(str, block_id))
        ledger.record(f"{task}-{position}", findings)
    return chunk
