"""The observations on their own grid and on the model's, and the way from the model's grid back to theirs."""

import calendar
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.grids import Place
from qdm_ext.cf.overlaps import coarser_by, eastward, is_grid, is_rectilinear, overlaps
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.projections import with_positions
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, MONTH, step_name
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.blocks import Margin, Operand, Result
from qdm_ext.engine.cells import map_cells, operand, spill_to_disk
from qdm_ext.engine.regridding import dims_on_grid, grid_frame, labelled_on_grid, onto_obs
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.links import Links
from qdm_ext.pipeline.labelling import labelled
from qdm_ext.rules.impossible import without_impossible
from qdm_ext.rules.scale import ScaleCheck
from qdm_ext.steps.downscaling.tasks import (
    AddDetail,
    AverageObservations,
    DownscalingOptions,
    FindAnalogues,
    RestoreMeans,
)

MIN_REFINEMENT = 1.1
"""How many times wider than the observed cells the model's must be."""
_FLOORS_PER_NOISE = 50
_FLOOR_WITHOUT_UNITS = 1e-12
_INTERPOLATE_INSTEAD = "Call `adjust` without `downscale`, which interpolates the model and corrects it at each place."
_AVERAGE_INSTEAD = "Pass downscale='average' to `adjust`, which averages the model."


def _sizes(grid: Place) -> dict[str, int]:
    return dict(zip(grid.dims, grid.shape, strict=True))


def grid_of(series: Series) -> Place | None:
    """Give the positions of a series, if they are those of a grid."""
    place = Place.of(with_positions(series.da), [series.time_dim])
    return place if is_grid(place) else None


def _required_grid(series: Series) -> Place:
    grid = grid_of(series)
    if grid is None:
        raise ValueError(
            f"`{series.role}` is not a grid with latitudes and longitudes, and downscaling takes the detail of maps. "
            f"Stations cannot be downscaled to. {_INTERPOLATE_INSTEAD}"
        )
    return grid


def _check_refinement(refinement: float, ref: Series, model: Series) -> None:
    if refinement < MIN_REFINEMENT:
        model_is_finer = refinement < 1 / MIN_REFINEMENT
        advice = _AVERAGE_INSTEAD if model_is_finer else _INTERPOLATE_INSTEAD
        raise ValueError(
            f"`{ref.role}` is no finer than `{model.role}` (its cells are {1 / refinement:.2g} times as wide), "
            f"and has no detail to add. {advice}"
        )


def _check_daily_or_monthly(series: Series) -> None:
    if series.stack_dim:
        problem = "has leads or stacked periods"
    elif series.axis.step not in (None, DAY, MONTH):
        problem = f"has a step of {step_name(series.axis.step or 0)}"
    else:
        return
    raise ValueError(f"`{series.role}` {problem}. Downscale one daily or monthly series; `hourly` can follow.")


def _geographic_order(grid: Place, axis: int) -> tuple[Array, bool]:
    """Give the positions along one axis of a grid, eastward or northward. Also tell whether it goes round the globe."""
    size = grid.shape[axis]
    if not is_rectilinear(grid):
        return np.arange(size), False
    if grid.lon.shape[axis] > 1:
        return eastward(grid.lon.ravel())
    return np.argsort(grid.lat.ravel())[:size], False


def _span_with_margin(used: Array, size: int, is_periodic: bool) -> Array:
    """Give the shortest run of an axis that holds the `used` positions, and one more on each side."""
    if not is_periodic:
        return np.arange(max(used[0] - 1, 0), min(used[-1] + 2, size))
    # On a circle, the run starts after the widest gap between used positions.
    gaps = np.diff(used, append=used[0] + size)
    first = used[(gaps.argmax() + 1) % used.size]
    span = size - gaps.max() + 1
    return np.asarray((first - 1 + np.arange(min(span + 2, size))) % size)


def _cut_to_used_cells(frame: xr.Dataset, grid: Place, is_used: Array) -> tuple[xr.Dataset, list[bool]]:
    """Cut a grid to the cells in use and one more on each side. Also tell along which axes it is still periodic."""
    selection = {}
    stays_periodic = []
    for axis, (dim, size) in enumerate(_sizes(grid).items()):
        order, is_periodic = _geographic_order(grid, axis)
        used = np.flatnonzero(is_used.sum(axis=1 - axis)[order])
        kept = _span_with_margin(used, size, is_periodic)
        selection[dim] = order[kept] if size > 1 else [0]
        stays_periodic.append(is_periodic and kept.size == size)
    return frame.isel(selection), stays_periodic


def _ratio_floor(variable: Variable) -> float:
    """Give what is added to both sides of a ratio, which is 0.001 mm/d for water, or 0 to take differences.

    A variable takes ratios if it starts at zero and has no upper limit.
    """
    if variable.limits != (0, np.inf):
        return 0.0
    if np.isfinite(variable.noise):
        return variable.noise / _FLOORS_PER_NOISE
    return _FLOOR_WITHOUT_UNITS


def _wet_day(ref: Series) -> float:
    """Give 1 mm a day in the units of daily precipitation, and NaN for anything else, which has no showers."""
    variable = ref.variable
    is_rain = variable.is_precipitation or variable.is_likely_rain
    if is_rain and ref.axis.step == DAY and np.isfinite(variable.noise):
        return variable.value_of("1 mm/d", "a wet day")
    return np.nan


def _gathered(series: Series, margin: Margin) -> Operand:
    """Describe a series of which each block gets the cells that `margin` links to the block's cells."""
    return replace(operand(series.da, series.core()), gathering=margin)


def _area_means(ref: Series, fine: Place, frame: xr.Dataset, coarse: Place, overlap: Links) -> xr.DataArray:
    """Average the observations over the coarse cells, allowing for the fine cells that have gaps."""
    sources, areas = overlap.as_table()
    margin = Margin(_sizes(fine), _sizes(coarse), Links.of_table(sources, areas), averages=False)
    operands = {
        "ref": _gathered(ref, margin),
        "areas": Operand(areas.reshape(*coarse.shape, -1), (*coarse.dims, "link"), ("link",)),
    }
    result = Result(dims_on_grid(ref.da, frame), {ref.time_dim: ref.axis.seconds.size}, ref.dtype)
    task = AverageObservations(DownscalingOptions(ref=ref.axis, coarse=ref.axis, floor=_ratio_floor(ref.variable)))
    cells = Pair(frame, ref.da, ("like", ref.role), ())
    means = map_cells("average", task, operands, {"averaged": result}, cells)
    return labelled_on_grid(means["averaged"], ref.da, frame)


@dataclass(frozen=True)
class GridPair:
    """The observations at both scales."""

    ref: Series
    averaged: Series
    """`ref`, averaged over the coarse cells."""
    fine: Place
    coarse: Place
    is_periodic: list[bool]
    """Whether each axis of the coarse grid goes round the globe."""
    overlap: Links
    """The fine cells in each coarse one, with their areas."""

    @classmethod
    def between(cls, ref: Series, model: Series, variable: Variable) -> "GridPair":
        """Average the observations over the cells of the model that they meet."""
        model.check_step(ref.axis.step, ref.role)  # Under `adjust`, no method has read the inputs yet.
        fine = _required_grid(ref)
        model_grid = _required_grid(model)
        _check_refinement(coarser_by(model_grid, fine), ref, model)
        _check_daily_or_monthly(ref)
        _check_daily_or_monthly(model)

        fine_cells_in_each = np.diff(overlaps(model_grid, fine, model.role, ref.role).indptr)
        is_used = fine_cells_in_each.reshape(model_grid.shape) > 0
        frame = grid_frame(with_positions(model.da), model_grid.dims)
        frame, is_periodic = _cut_to_used_cells(frame, model_grid, is_used)
        coarse = Place.of(frame)
        assert coarse is not None
        overlap = Links.of_matrix(overlaps(coarse, fine, model.role, ref.role))

        ref = without_impossible(replace(ref, da=with_positions(ref.da), variable=variable), variable)
        ref = replace(ref, da=spill_to_disk(ref.da, ref.time_dim))
        means = _area_means(ref, fine, frame, coarse, overlap)
        averaged = replace(ref, da=spill_to_disk(means, ref.time_dim))
        return cls(ref=ref, averaged=averaged, fine=fine, coarse=coarse, is_periodic=is_periodic, overlap=overlap)

    def downscale(
        self, series: Series, method: str, limits: tuple[float, ...], *, check_scale: bool = False
    ) -> xr.DataArray:
        """Take a coarse series to the grid of the observations, by the `method` "analogues" or "bcsd".

        `check_scale` is for a series that may be in other units than it says. `adjust` has checked its own inputs.
        """
        ref = self.ref
        coarse = self._on_coarse_cells(series)
        settings = DownscalingOptions(
            ref=ref.axis,
            coarse=coarse.axis,
            floor=_ratio_floor(ref.variable),
            limits=(float(limits[0]), float(limits[1])),
            wet_day=_wet_day(ref),
            scale_check=ScaleCheck.of(ref.variable) if check_scale else None,
        )
        cells = pair(ref.da, coarse.da, (ref.role, coarse.role), {ref.time_dim, coarse.time_dim}, whole="model")
        cells.warn_outside()

        if method == "analogues":
            scen = self._with_detail(coarse, cells, settings, self._analogue_days(coarse, settings))
            scen = self._with_coarse_means(scen, coarse, cells, settings)
            note = f"Downscaled to the grid of {ref.role} by local analogues"
        else:
            scen = self._with_detail(coarse, cells, settings, analogue_days={})
            note = f"Downscaled to the grid of {ref.role} by BCSD"
        result = xr.DataArray(scen.data, cells.coords("model").coords, scen.dims, series.da.name)
        return labelled(result, series, ref.variable, note)

    def _on_coarse_cells(self, series: Series) -> Series:
        """Give a series in the units of the observations, on the cells to which they were averaged."""
        ref = self.ref
        unobserved = [calendar.month_abbr[month] for month in np.setdiff1d(series.axis.month, ref.axis.month)]
        if unobserved:
            raise ValueError(
                f"`{series.role}` has months that `ref` lacks: {options.listed(unobserved)}. Select the same seasons."
            )
        da = series.converted(ref.variable, ref.role)
        cells = pair(self.averaged.da, da, (ref.role, series.role), {ref.time_dim, series.time_dim}, whole="obs")
        return replace(series, da=spill_to_disk(onto_obs(cells), series.time_dim))

    def _coarse_operands(self, coarse: Series, margin: Margin) -> dict[str, Operand]:
        return {"coarse": _gathered(coarse, margin), "averaged": _gathered(self.averaged, margin)}

    def _analogue_days(self, coarse: Series, settings: DownscalingOptions) -> dict[str, Operand]:
        """Find the analogues of a series. For daily rain, also find those from which each observed day is rebuilt."""
        days = {"analogue": self._nearest_days(coarse, FindAnalogues(settings))}
        if np.isfinite(settings.wet_day):
            task = FindAnalogues(replace(settings, coarse=self.ref.axis), from_other_half=True)
            days["rebuilding"] = self._nearest_days(self.averaged, task)
        return days

    def _nearest_days(self, coarse: Series, task: FindAnalogues) -> Operand:
        """Give the observed day for each cell and day of a coarse series."""
        sizes = _sizes(self.coarse)
        neighbours = Margin(sizes, sizes, Links.around(self.coarse.shape, self.is_periodic), averages=False)
        operands = self._coarse_operands(coarse, neighbours)
        time_dim = coarse.time_dim
        cells = Pair(self.averaged.da, coarse.da, (self.ref.role, coarse.role), {self.ref.time_dim, time_dim})
        result = Result((*cells.cell_dims, time_dim), {time_dim: coarse.axis.seconds.size}, np.int32)
        days = map_cells("analogues", task, operands, {"analogue": result}, cells)["analogue"]
        return operand(spill_to_disk(xr.DataArray(days), time_dim), coarse.core(), as_float=False)

    def _with_detail(
        self, coarse: Series, cells: Pair, settings: DownscalingOptions, analogue_days: dict[str, Operand]
    ) -> xr.Variable:
        """Interpolate to the fine cells, with the detail of their climatology and of any analogue days."""
        assert cells.remap is not None
        stencil = cells.remap.stencil
        coarse_sizes = {dim: coarse.da.sizes[dim] for dim in cells.remap.source_dims}
        links = Links.of_table(stencil.corners, stencil.weights)
        corners = Margin(coarse_sizes, _sizes(self.fine), links, averages=False)
        operands = {
            "ref": operand(self.ref.da, self.ref.core()),
            **self._coarse_operands(coarse, corners),
            "weights": Operand(stencil.weights, (*self.fine.dims, "corner"), ("corner",)),
        }
        for name, days in analogue_days.items():
            operands[name] = replace(days, gathering=corners)

        model_dims = cells.model_dims(coarse.da.dims)
        other_dims = [dim for dim in cells.cell_dims if dim not in model_dims]
        result = Result((*other_dims, *model_dims), {coarse.time_dim: coarse.axis.seconds.size}, coarse.dtype)
        return map_cells("downscale", AddDetail(settings), operands, {"scen": result}, cells)["scen"]

    def _with_coarse_means(
        self, scen: xr.Variable, coarse: Series, cells: Pair, settings: DownscalingOptions
    ) -> xr.Variable:
        """Bring the area means of each day's map back to the coarse series."""
        assert cells.remap is not None
        coarse_dims = tuple(cells.remap.source_dims)
        overlap = self.overlap
        if coarse_dims != self.coarse.dims:  # The stencil numbers the coarse cells in the transposed order.
            numbers = np.arange(np.prod(self.coarse.shape)).reshape(self.coarse.shape)
            overlap = overlap.to(numbers.T.ravel())

        task = RestoreMeans(settings, overlap, cells.remap.stencil)
        operands = {"scen": operand(scen, self.fine.dims), "coarse": operand(coarse.da, coarse_dims)}
        result = Result(tuple(map(str, scen.dims)), _sizes(self.fine), coarse.dtype)
        return map_cells("restore", task, operands, {"scen": result}, cells)["scen"]
