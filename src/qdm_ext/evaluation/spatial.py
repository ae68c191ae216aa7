"""Scores of dependence, which no single series shows: between the cells of a grid, and between variables."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from qdm_ext.cf.grids import Place
from qdm_ext.cf.overlaps import cell_areas
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.series import Series
from qdm_ext.engine.blocks import Margin, Result, rows_of
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.engine.variables import align_variables, blocks_of, by_role
from qdm_ext.evaluation.kernels import linked_correlation
from qdm_ext.evaluation.scores import labelled
from qdm_ext.evaluation.statistics import paired_in_same_units, shared_months
from qdm_ext.kernels.gather import gather
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.links import Links
from qdm_ext.kernels.means import by_label
from qdm_ext.steps.downscaling.grids import grid_of
from qdm_ext.steps.reordering.kernels.ranking import Ranks
from qdm_ext.steps.reordering.kernels.rotations import correlations
from qdm_ext.steps.reordering.months import MonthRows, batches

_CENTRE_AND_SIDES = [4, 1, 3, 5, 7]
"""Of the 3 by 3 cells around one, counted row by row: the cell itself, and the four beside it."""
_MIN_DAYS_TO_CORRELATE = 10


# Between the cells of a grid.


def spatial_scores(ref: Series, scen: Series, described: xr.Dataset) -> dict[str, xr.DataArray]:
    """Give the biases of the area mean's extremes, and of the correlation between neighbours. They need a grid.

    They are in the units, cells and months that are `described`.
    """
    place = grid_of(ref)
    if place is None or min(place.shape) < 2:
        return {}
    cells = paired_in_same_units(ref, scen)
    observed = cells.obs
    modelled = onto_obs(cells)

    is_shared = shared_months(described).variable
    areas = is_shared.any("month") * xr.Variable(place.dims, cell_areas(place))
    areas = areas.transpose(..., *place.dims)
    has_month = is_shared.any(place.dims)
    ref_p99 = _area_p99(observed, ref, areas, has_month)
    scen_p99 = _area_p99(modelled, scen, areas, has_month)
    ref_correlation = _neighbour_correlation(observed, ref, place)
    scen_correlation = _neighbour_correlation(modelled, scen, place)

    template = described["mean"].sel(series="ref", drop=True)
    scores = {
        "area_p99_bias": _on_scored_cells(scen_p99 - ref_p99, template),
        "neighbour_correlation_bias": _on_scored_cells(scen_correlation - ref_correlation, template),
    }
    return {str(name): score for name, score in labelled(scores, described.attrs["units"]).items()}


def _on_scored_cells(score: xr.Variable, template: xr.DataArray) -> xr.DataArray:
    """Broadcast a score to the cells of `template`, with NaN where that has none."""
    broadcast = 0 * template.variable + score
    return template.copy(data=broadcast.transpose(*template.dims).data)


def _area_p99(da: xr.DataArray, series: Series, areas: xr.Variable, has_month: xr.Variable) -> xr.Variable:
    """Give the 99th percentile of the mean over the grid, whose dimensions are the last two of `areas`."""
    values = da.variable
    grid_dims = areas.dims[-2:]
    valid_area = (values.notnull() * areas).sum(grid_dims).where(areas.sum(grid_dims) > 0)
    mean = (values * areas).sum(grid_dims) / valid_area

    month = xr.Variable(series.time_dim, series.axis.month - 1)
    mean = mean.where(has_month.isel(month=month))
    mean = mean.astype(np.float32).astype(float)  # The last digits of a sum depend on the chunks.
    if mean.chunks:
        mean = mean.chunk({series.time_dim: -1})
    return mean.quantile(0.99, series.time_dim)


@dataclass(frozen=True, eq=False)
class _NeighbourCorrelationBlock:
    month: Array

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        series = gather(inputs["series"], np.arange(self.month.size))
        total, count, _ = by_label(series, self.month, 12)
        climatology = total / np.maximum(count, 1)
        rows = np.array(inputs[rows_of("series")], order="C")
        outputs["correlation"][:, 0] = linked_correlation(series, self.month, climatology, rows)


def _neighbour_correlation(da: xr.DataArray, series: Series, place: Place) -> xr.Variable:
    """Give each cell's mean correlation with the four beside it, of the anomalies from the monthly means."""
    around = Links.around(place.shape, (False, False))
    sources = around.sources.reshape(-1, 9)[:, _CENTRE_AND_SIDES]
    weights = around.weights.reshape(-1, 9)[:, _CENTRE_AND_SIDES]
    sizes = dict(zip(place.dims, place.shape, strict=True))
    margin = Margin(sizes, sizes, Links.of_table(sources, weights), averages=False)

    cells = Pair(da, xr.Dataset(), ("", ""), [series.time_dim])
    operands = {"series": replace(operand(da, series.core()), gathering=margin)}
    results = {"correlation": Result(cells.cell_dims, {}, np.float64)}
    task = _NeighbourCorrelationBlock(series.axis.month - 1)
    return map_cells("neighbours", task, operands, results, cells)["correlation"]


# Between variables.


def correlation_errors(refs: Mapping[str, Series], scens: Mapping[str, Series]) -> xr.DataArray:
    """Give the absolute error in Spearman's correlation for each cell and `pair` of variables, averaged over months."""
    ref, observed = align_variables(list(refs.values()))
    scen, modelled = align_variables([scens[name] for name in refs])
    cells = pair(observed, modelled, ("ref", "scen"), {ref.time_dim, scen.time_dim}, whole="neither")
    operands = by_role("ref", (operand(da, ref.core()) for da in cells.obs.values()))
    operands |= by_role("scen", (model_operand(da, scen.core(), cells) for da in cells.model.values()))

    pairs = [f"{first} and {second}" for first, second in itertools.combinations(refs, 2)]
    results = {"error": Result((*cells.cell_dims, "pair"), {"pair": len(pairs)}, np.float64)}
    task = _CorrelationErrorBlock(MonthRows.whole(ref.axis), MonthRows.whole(scen.axis))
    errors = map_cells("correlations", task, operands, results, cells)["error"]
    return xr.DataArray(errors, cells.coords("neither").coords).assign_coords(pair=pairs)


@dataclass(frozen=True, eq=False)
class _CorrelationErrorBlock:
    ref_months: MonthRows
    scen_months: MonthRows

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        refs = blocks_of(inputs, "ref")
        scens = blocks_of(inputs, "scen")
        cell_count, pair_count = outputs["error"].shape
        values_per_cell = len(refs) * refs[0].shape[1]
        for cells in batches(cell_count, values_per_cell):
            observed = _spearman([block[cells] for block in refs], self.ref_months)
            modelled = _spearman([block[cells] for block in scens], self.scen_months)
            by_month = np.abs(modelled - observed).reshape(-1, 12, pair_count)
            with np.errstate(invalid="ignore"):
                outputs["error"][cells] = np.nansum(by_month, axis=1) / np.isfinite(by_month).sum(axis=1)


def _spearman(blocks: list[Array], months: MonthRows) -> Array:
    """Give the correlations (cells x 12, pairs) of each month, on the days that have all variables."""
    variables = [months.rows(block) for block in blocks]
    is_complete = np.all([np.isfinite(rows) for rows in variables], axis=0)

    # Twice each day's rank, less the mean of those. A missing day gets 0, and so adds nothing to the sums.
    centred = np.empty((len(variables), *is_complete.shape))
    for number, rows in enumerate(variables):
        ranks = Ranks.of(np.where(is_complete, rows, np.nan))
        in_rank_order = np.where(ranks.doubled < 0, 0, ranks.doubled - (ranks.count[:, None] - 1))
        np.put_along_axis(centred[number], ranks.days, in_rank_order, axis=1)

    varies = centred.any(axis=2).T
    has_enough_days = is_complete.sum(axis=1) >= _MIN_DAYS_TO_CORRELATE
    is_defined = varies & has_enough_days[:, None]
    first, second = np.triu_indices(len(blocks), 1)
    return np.where(is_defined[:, first] & is_defined[:, second], correlations(centred)[:, first, second], np.nan)
