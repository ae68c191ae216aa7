"""How far the rank correlations between variables are from the observed ones.

Scores of a grid that no single cell shows: the extremes of the area mean, and how alike neighbours are.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.grids import Place
from qdm_ext.cf.overlaps import cell_areas
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.series import Series
from qdm_ext.engine.blocks import Margin, Result, rows_of
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.engine.variables import handed, in_one_frame, several
from qdm_ext.evaluation.kernels import linked_correlation
from qdm_ext.evaluation.scores import labelled
from qdm_ext.kernels.gather import gather
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.links import Links
from qdm_ext.kernels.means import by_label
from qdm_ext.steps.downscaling.grids import grid_of
from qdm_ext.steps.reordering.base import MonthRows, batches
from qdm_ext.steps.reordering.kernels.ranking import Ranks
from qdm_ext.steps.reordering.kernels.rotations import correlations


@dataclass(frozen=True, eq=False)
class _Alike:
    month: Array

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        series = gather(inputs["series"], np.arange(self.month.size))
        total, count, _ = by_label(series, self.month, 12)
        rows = np.array(inputs[rows_of("series")], order="C")
        outputs["correlation"][:, 0] = linked_correlation(series, self.month, total / np.maximum(count, 1), rows)


def _neighbour_correlation(da: xr.DataArray, series: Series, place: Place) -> xr.Variable:
    """Give each cell's mean correlation with the four beside it, of the departures from the monthly means."""
    sizes, around = dict(zip(place.dims, place.shape, strict=True)), Links.around(place.shape, (False, False))
    links = Links.of_table(*(own.reshape(-1, 9)[:, [4, 1, 3, 5, 7]] for own in (around.sources, around.weights)))
    cells = Pair(da, xr.Dataset(), ("", ""), [series.time_dim])
    values = replace(operand(da, series.core()), gathering=Margin(sizes, sizes, links, averages=False))
    result = {"correlation": Result(cells.cell_dims, {}, np.float64)}
    return map_cells("neighbours", _Alike(series.axis.month - 1), {"series": values}, result, cells)["correlation"]


def _area_p99(da: xr.DataArray, series: Series, areas: xr.Variable, months: xr.Variable) -> xr.Variable:
    values, dims = da.variable, areas.dims[-2:]
    mean = (values * areas).sum(dims) / (values.notnull() * areas).sum(dims).where(areas.sum(dims) > 0)
    mean = mean.where(months.isel(month=xr.Variable(series.time_dim, series.axis.month - 1)))
    mean = mean.astype(np.float32).astype(float)  # The last digits of a sum depend on the chunks.
    return (mean.chunk({series.time_dim: -1}) if mean.chunks else mean).quantile(0.99, series.time_dim)


def spatial_scores(ref: Series, scen: Series, described: xr.Dataset) -> dict[str, xr.DataArray]:
    """Give those scores on a grid, in the units, cells and months that are `described`. Elsewhere there are none."""
    if (place := grid_of(ref)) is None or min(place.shape) < 2:
        return {}
    variable = ref.variable.fill_from(scen.variable)
    arrays = [series.converted(variable, ref.role) for series in (ref, scen)]
    cells = pair(arrays[0], arrays[1], (ref.role, scen.role), {ref.time_dim, scen.time_dim}, whole="neither")
    sides = (cells.obs, ref), (onto_obs(cells), scen)
    shared = described["seasonal_cycle"].sel(series="ref", drop=True).variable.notnull()
    areas = (shared.any("month") * xr.Variable(place.dims, cell_areas(place))).transpose(..., *place.dims)
    extremes = [_area_p99(da, series, areas, shared.any(place.dims)) for da, series in sides]
    alike = [_neighbour_correlation(da, series, place) for da, series in sides]
    like = described["mean"].sel(series="ref", drop=True)
    found = {"area_p99_bias": extremes[1] - extremes[0], "neighbour_correlation_bias": alike[1] - alike[0]}
    scores = {
        name: like.copy(data=(0 * like.variable + score).transpose(*like.dims).data) for name, score in found.items()
    }
    return {str(name): score for name, score in labelled(scores, described.attrs["units"]).items()}


_LEAST_DAYS = 10


def _spearman(blocks: list[Array], months: MonthRows) -> Array:
    """Give the correlations (cells x 12, pairs) of each month, on the days that have all variables."""
    rows = [months.rows(block) for block in blocks]
    is_whole = np.all([np.isfinite(own) for own in rows], axis=0)
    ranks = [Ranks.of(np.where(is_whole, own, np.nan)) for own in rows]
    centred = np.empty((len(rows), *is_whole.shape))
    for own, out in zip(ranks, centred, strict=True):
        np.put_along_axis(out, own.days, np.where(own.doubled < 0, 0, own.doubled - (own.count[:, None] - 1)), axis=1)
    known = centred.any(axis=2).T & (ranks[0].count >= _LEAST_DAYS)[:, None]
    first, second = np.triu_indices(len(blocks), 1)
    return np.where(known[:, first] & known[:, second], correlations(centred)[:, first, second], np.nan)


@dataclass(frozen=True, eq=False)
class _CorrelationErrors:
    ref: MonthRows
    scen: MonthRows

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        ref, scen, out = handed(inputs, "ref"), handed(inputs, "scen"), outputs["error"]
        for cells in batches(len(out), len(ref) * ref[0].shape[1]):
            observed, modelled = (
                _spearman([own[cells] for own in side], m) for side, m in ((ref, self.ref), (scen, self.scen))
            )
            error = np.abs(modelled - observed).reshape(-1, 12, out.shape[1])
            with np.errstate(invalid="ignore"):
                out[cells] = np.nansum(error, axis=1) / np.isfinite(error).sum(axis=1)


def correlation_errors(variables: Mapping[Any, tuple[Series, Series]]) -> xr.DataArray:
    """Give the absolute error in Spearman's correlation for each cell and `pair` of variables, averaged over months."""
    (ref, observed), (scen, modelled) = map(in_one_frame, zip(*variables.values(), strict=True))
    cells = pair(observed, modelled, ("ref", "scen"), {ref.time_dim, scen.time_dim}, whole="neither")
    operands = several("ref", (operand(da, ref.core()) for da in cells.obs.values()))
    operands |= several("scen", (model_operand(da, scen.core(), cells) for da in cells.model.values()))
    pairs = [f"{first} and {second}" for first, second in itertools.combinations(variables, 2)]
    results = {"error": Result((*cells.cell_dims, "pair"), {"pair": len(pairs)}, np.float64)}
    task = _CorrelationErrors(MonthRows.whole(ref.axis), MonthRows.whole(scen.axis))
    found = map_cells("correlations", task, operands, results, cells)["error"]
    return xr.DataArray(found, cells.coords("neither").coords).assign_coords(pair=pairs)
