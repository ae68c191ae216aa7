"""The observations on their own grid and on the model's, and the way from that one back to theirs."""

import calendar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from xsdba.formatting import update_history

from qdm_ext import options
from qdm_ext.cf.grids import Place
from qdm_ext.cf.overlaps import coarser_by, eastward, is_grid, is_plain, overlaps
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.projections import with_positions
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, MONTH, step_name
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.blocks import Margin, Operand, Result
from qdm_ext.engine.cells import map_cells, operand, spill_to_disk
from qdm_ext.engine.regridding import dims_on_grid, grid_frame, labelled_on_grid, onto_obs
from qdm_ext.kernels.links import Links
from qdm_ext.rules.impossible import without_impossible
from qdm_ext.rules.scale import ScaleCheck
from qdm_ext.steps.downscaling.tasks import (
    AddDetail,
    AverageObservations,
    DownscalingOptions,
    FindAnalogues,
    RestoreMeans,
)

LEAST_REFINEMENT = 1.1
_INSTEAD = "Call `adjust` without `downscale`, which interpolates the model and corrects it at each place."


def _sizes(place: Place) -> dict[str, int]:
    return dict(zip(place.dims, place.shape, strict=True))


def grid_of(series: Series) -> Place | None:
    """Give the positions of a series, if they are those of a grid."""
    place = Place.of(with_positions(series.da), [series.time_dim])
    return place if is_grid(place) else None


def _grids(ref: Series, model: Series) -> tuple[Place, Place]:
    fine, coarse = grid_of(ref), grid_of(model)
    if fine is None or coarse is None:
        raise ValueError(
            f"`{(model if fine else ref).role}` is not a grid with latitudes and longitudes, and downscaling takes the "
            f"detail of maps. Stations cannot be downscaled to. {_INSTEAD}"
        )
    if (ratio := coarser_by(coarse, fine)) < LEAST_REFINEMENT:
        way = (
            "Pass downscale='average' to `adjust`, which averages the model."
            if ratio < 1 / LEAST_REFINEMENT
            else _INSTEAD
        )
        raise ValueError(
            f"`{ref.role}` is no finer than `{model.role}` (its cells are {1 / ratio:.2g} times as wide), "
            f"and has no detail to add. {way}"
        )
    for series in (ref, model):
        if series.stack_dim or series.axis.step not in (None, DAY, MONTH):
            what = (
                "has leads or stacked periods"
                if series.stack_dim
                else f"has a step of {step_name(series.axis.step or 0)}"
            )
            raise ValueError(f"`{series.role}` {what}. Downscale one daily or monthly series; `hourly` can follow.")
    return fine, coarse


def _around(frame: xr.Dataset, coarse: Place, is_used: np.ndarray) -> tuple[xr.Dataset, list[bool]]:
    """Cut a grid to the cells in use and one more on each side. Also tell along which dimensions it stays closed."""
    where, closed = {}, []
    for k, (dim, size) in enumerate(_sizes(coarse).items()):
        order, is_closed = np.arange(size), False
        if is_plain(coarse):
            order, is_closed = (
                eastward(coarse.lon.ravel())
                if coarse.lon.shape[k] > 1
                else (np.argsort(coarse.lat.ravel())[:size], False)
            )
        used = np.flatnonzero(is_used.sum(axis=1 - k)[order])
        kept = np.arange(max(used[0] - 1, 0), min(used[-1] + 2, size))
        if is_closed:
            gaps = np.diff(used, append=used[0] + size)
            kept = (used[(gaps.argmax() + 1) % used.size] - 1 + np.arange(min(size - gaps.max() + 3, size))) % size
        where[dim] = order[kept] if size > 1 else [0]
        closed.append(is_closed and kept.size == size)
    return frame.isel(where), closed


def _floor(variable: Variable) -> float:
    """What starts at zero and has no end takes ratios. Its floor is 0.001 mm/d for water."""
    low, high = variable.limits
    return (variable.noise / 50 if np.isfinite(variable.noise) else 1e-12) if low == 0 and high == np.inf else 0.0


def _area_means(ref: Series, fine: Place, frame: xr.Dataset, coarse: Place, overlap: Links) -> xr.DataArray:
    """Average the observations over the coarse cells, allowing for the fine cells that have gaps."""
    sources, areas = overlap.as_table()
    margin = Margin(_sizes(fine), _sizes(coarse), Links.of_table(sources, areas), averages=False)
    operands = {
        "ref": replace(operand(ref.da, ref.core()), gathering=margin),
        "areas": Operand(areas.reshape(*coarse.shape, -1), (*coarse.dims, "link"), ("link",)),
    }
    result = Result(dims_on_grid(ref.da, frame), {ref.time_dim: ref.axis.seconds.size}, ref.dtype)
    task = AverageObservations(DownscalingOptions(ref.axis, ref.axis, _floor(ref.variable)))
    means = map_cells("average", task, operands, {"averaged": result}, Pair(frame, ref.da, ("like", ref.role), ()))
    return labelled_on_grid(means["averaged"], ref.da, frame)


def _wet_day(ref: Series) -> float:
    """Give 1 mm a day in the units of daily precipitation, and NaN for anything else, which has no showers."""
    variable = ref.variable
    is_rain = variable.is_precipitation or variable.is_likely_rain
    if is_rain and ref.axis.step == DAY and np.isfinite(variable.noise):
        return variable.value_of("1 mm/d", "a wet day")
    return np.nan


@dataclass(frozen=True)
class GridPair:
    """The observations at both scales."""

    ref: Series
    averaged: Series
    fine: Place
    coarse: Place
    closed: list[bool]
    overlap: Links

    @classmethod
    def between(cls, ref: Series, model: Series, variable: Variable) -> "GridPair":
        """Average the observations over the cells of the model that they meet."""
        model.check_step(ref.axis.step, ref.role)
        fine, whole = _grids(ref, model)
        is_used = np.diff(overlaps(whole, fine, model.role, ref.role).indptr).reshape(whole.shape) > 0
        frame, closed = _around(grid_frame(with_positions(model.da), whole.dims), whole, is_used)
        coarse = Place.of(frame)
        assert coarse is not None
        overlap = Links.of_matrix(overlaps(coarse, fine, model.role, ref.role))
        ref = without_impossible(replace(ref, da=with_positions(ref.da), variable=variable), variable)
        ref = replace(ref, da=spill_to_disk(ref.da, ref.time_dim))
        means = _area_means(ref, fine, frame, coarse, overlap)
        return cls(ref, replace(ref, da=spill_to_disk(means, ref.time_dim)), fine, coarse, closed, overlap)

    def _on_coarse_cells(self, series: Series) -> Series:
        """Give a series in the units of the observations, on the cells to which they were averaged."""
        if unseen := [calendar.month_abbr[m] for m in np.setdiff1d(series.axis.month, self.ref.axis.month)]:
            raise ValueError(
                f"`{series.role}` has months that `ref` lacks: {options.listed(unseen)}. Select the same seasons."
            )
        da, roles = series.converted(self.ref.variable, self.ref.role), (self.ref.role, series.role)
        da = onto_obs(pair(self.averaged.da, da, roles, {self.ref.time_dim, series.time_dim}, whole="obs"))
        return replace(series, da=spill_to_disk(da, series.time_dim))

    def _both(self, x: Series, margin: Margin) -> dict[str, Operand]:
        both = {"coarse": x, "averaged": self.averaged}
        return {name: replace(operand(own.da, own.core()), gathering=margin) for name, own in both.items()}

    def _analogues(self, x: Series, task: FindAnalogues) -> xr.DataArray:
        sizes = _sizes(self.coarse)
        cells = Pair(self.averaged.da, x.da, (self.ref.role, x.role), {self.ref.time_dim, x.time_dim})
        operands = self._both(x, Margin(sizes, sizes, Links.around(self.coarse.shape, self.closed), averages=False))
        result = Result((*cells.cell_dims, x.time_dim), {x.time_dim: x.axis.seconds.size}, np.int32)
        found = map_cells("analogues", task, operands, {"analogue": result}, cells)["analogue"]
        return spill_to_disk(xr.DataArray(found), x.time_dim)

    def downscale(self, series: Series, method: str, limits: tuple[float, ...]) -> xr.DataArray:
        """Take a coarse series to the grid of the observations."""
        ref, x = self.ref, self._on_coarse_cells(series)
        ends = (float(limits[0]), float(limits[1]))
        terms = DownscalingOptions(ref.axis, x.axis, _floor(ref.variable), ends, _wet_day(ref))
        if series.role == "coarse":  # The result of `adjust` has had its inputs checked.
            terms = replace(terms, scale_check=ScaleCheck.of(ref.variable))
        cells = pair(ref.da, x.da, (ref.role, x.role), {ref.time_dim, x.time_dim}, whole="model")
        cells.warn_outside()
        assert cells.remap is not None
        stencil, source = cells.remap.stencil, {dim: x.da.sizes[dim] for dim in cells.remap.source_dims}
        margin = Margin(source, _sizes(self.fine), Links.of_table(stencil.corners, stencil.weights), averages=False)
        operands = {"ref": operand(ref.da, ref.core()), **self._both(x, margin)}
        operands["weights"] = Operand(stencil.weights, (*self.fine.dims, "corner"), ("corner",))
        if method == "analogues":
            days = self._analogues(x, FindAnalogues(terms))
            operands["analogue"] = replace(operand(days, x.core(), as_float=False), gathering=margin)
        if method == "analogues" and np.isfinite(terms.wet_day):
            days = self._analogues(self.averaged, FindAnalogues(replace(terms, coarse=ref.axis), from_other_half=True))
            operands["rebuilding"] = replace(operand(days, ref.core(), as_float=False), gathering=margin)
        own_dims = cells.model_dims(x.da.dims)
        dims = (*(dim for dim in cells.cell_dims if dim not in own_dims), *own_dims)
        result = Result(dims, {x.time_dim: x.axis.seconds.size}, x.dtype)
        scen: Any = map_cells("downscale", AddDetail(terms), operands, {"scen": result}, cells)["scen"]
        if method == "analogues":
            maps = {"scen": operand(scen, self.fine.dims), "coarse": operand(x.da, tuple(source))}
            overlap = self.overlap if tuple(source) == self.coarse.dims else self._turned_overlap()
            task, result = RestoreMeans(terms, overlap, stencil), Result(dims, _sizes(self.fine), x.dtype)
            scen = map_cells("restore", task, maps, {"scen": result}, cells)["scen"]
        coords = cells.coords("model")
        note = f"Downscaled to the grid of {ref.role} by {'local analogues' if method == 'analogues' else 'BCSD'}"
        attrs = series.result_attrs(ref.variable, coords) | {"history": update_history(note, series.da)}
        return xr.DataArray(scen.data, coords.coords, dims, series.da.name, attrs)

    def _turned_overlap(self) -> Links:
        return self.overlap.to(np.arange(np.prod(self.coarse.shape)).reshape(self.coarse.shape).T.ravel())
