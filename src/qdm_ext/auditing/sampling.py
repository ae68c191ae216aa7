"""Choose the cells that the audit of a job looks at, and find them in each of its series."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.engine.probes import Probe
from qdm_ext.kernels.jit import Array

SAMPLED = "sampled_cell"
"""The dimension of the cells of a sample."""
# Which cells of a lazy array are at sea is known only once it has been read, so more are kept than will be needed.
_LEAST_CANDIDATES = 512
_MOST_CANDIDATES = 4096
_CELLS_PER_CANDIDATE = 32


def _numbered_cells(series: Series) -> xr.DataArray:
    """Give an array that has the labels of a series' cells, and their numbers as its values."""
    cells = series.da.isel({series.time_dim: 0}, drop=True)
    return cells.copy(deep=False, data=np.arange(cells.size).reshape(cells.shape))


def _has_cells(series: Series, frame: xr.DataArray) -> bool:
    """Tell, without the cost of pairing, whether a series plainly has just the cells of `frame`."""
    da = series.da
    sizes = [(dim, size) for dim, size in da.sizes.items() if dim != series.time_dim]
    coords = {name: coord for name, coord in da.coords.variables.items() if series.time_dim not in coord.dims}
    if sizes != list(frame.sizes.items()) or coords.keys() != frame.coords.keys():
        return False
    return all(coord.equals(frame.coords.variables[name]) for name, coord in coords.items())


def cells_of_result(inputs: Mapping[str, Series], pooled: Mapping[str, Collection[str]]) -> xr.DataArray:
    """Give an array with the cells that a result will have: those observed, and the members that are not `pooled`."""

    def unpooled_cells(role: str) -> xr.DataArray:
        return _numbered_cells(inputs[role]).isel(dict.fromkeys(pooled[role], 0), drop=True)

    frame = unpooled_cells("ref")
    for role in ("hist", "sim"):
        if not _has_cells(inputs[role], frame):
            both = pair(frame, unpooled_cells(role), ("ref", role), (), whole="neither")
            empty = np.broadcast_to(0, list(both.cell_sizes.values()))
            frame = xr.DataArray(empty, both.coords("neither").coords, both.cell_dims, attrs=frame.attrs)
    return frame


def candidates_among(cells: int, is_lazy: bool) -> Array:
    """Give cells in the order in which they are looked at. It is random, and the same in every run."""
    order = np.random.default_rng(0).permutation(cells)
    if is_lazy:
        return order[: np.clip(cells // _CELLS_PER_CANDIDATE, _LEAST_CANDIDATES, _MOST_CANDIDATES)]
    return order[: 16 * _MOST_CANDIDATES]


def _sources(frame: xr.DataArray, candidates: Array, series: Series, pooled: Collection[str]) -> tuple[Array, Array]:
    """Give the cells (candidates, k) of a series that stand for each candidate of `frame`, and their weights."""
    if _has_cells(series, frame) and not pooled:
        return candidates[:, None], np.ones((candidates.size, 1))

    both = pair(frame, _numbered_cells(series), ("the result", series.role), pooled, whole="obs")
    places = dict(zip(frame.dims, np.unravel_index(candidates, frame.shape), strict=True)) if frame.ndim else {}
    indexers = {}
    weights = xr.Variable(SAMPLED, np.ones(candidates.size))
    if both.remap:
        points = tuple(places[dim] for dim in both.remap.target.dims)
        corners = both.remap.stencil.corners[points].reshape(-1, 4)
        weights = xr.Variable((SAMPLED, "corner"), both.remap.stencil.weights[points].reshape(-1, 4)) * weights
        shape = [both.model.sizes[dim] for dim in both.remap.source_dims]
        for dim, index in zip(both.remap.source_dims, np.unravel_index(corners, shape), strict=True):
            indexers[dim] = xr.Variable((SAMPLED, "corner"), index)
    for dim in both.model.dims:
        if dim not in indexers and dim not in pooled:
            indexers[dim] = xr.Variable(SAMPLED, places[both.renames.get(dim, dim)])

    sources = both.model.variable.isel(indexers)
    sizes = {**sources.sizes, **weights.sizes}
    sources, weights = (table.set_dims(sizes).transpose(SAMPLED, ...).values for table in (sources, weights))
    return sources.reshape(candidates.size, -1), weights.reshape(candidates.size, -1)


@dataclass(frozen=True, eq=False)
class SampledSeries:
    """One series of a job, at the candidate cells."""

    series: Series
    sources: Array
    """(candidates, k): its cells that stand for each. They are the corners of a coarse grid, or pooled members."""
    weights: Array
    probe: Probe

    @classmethod
    def of(
        cls, series: Series, frame: xr.DataArray, candidates: Array, pooled: Collection[str], folder: Path | None
    ) -> "SampledSeries":
        """Find the `candidates` of `frame` in a series."""
        sources, weights = _sources(frame, candidates, series, pooled)
        return cls(series, sources, weights, Probe(series.da, series.time_dim, sources[weights > 0], folder))

    def read(self, chosen: Array) -> tuple[Series | None, Array]:
        """Give the cells that the `chosen` candidates need, and the row (chosen, k) of each source among them.

        There is no series where a lazy one was never computed.
        """
        sources = self.sources[chosen]
        needed = np.unique(sources[self.weights[chosen] > 0])
        values, is_computed = self.probe.read(needed)
        rows = np.searchsorted(needed, sources).clip(max=needed.size - 1)
        if not is_computed.any():
            return None, rows

        whole = self.series.da
        cell_dims = [dim for dim in whole.dims if dim != self.series.time_dim]
        along_time = whole.coords.to_dataset().drop_dims(cell_dims, errors="ignore")
        da = xr.DataArray(values, along_time.coords, (SAMPLED, self.series.time_dim), whole.name, whole.attrs)
        sample = replace(self.series, da=da)
        if not is_computed.all():
            sample = replace(Series.of(sample.steps(is_computed), sample.role, strict=False), variable=sample.variable)
        return sample, rows
