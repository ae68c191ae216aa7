"""Scores of a grid that no single cell shows: the extremes of the area mean, and how alike neighbours are."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from qdm_ext.cf.grids import Place
from qdm_ext.cf.overlaps import cell_areas
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.series import Series
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, operand
from qdm_ext.engine.margins import Margin, rows_of
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.evaluation.scores import labelled
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.links import Links
from qdm_ext.kernels.sampling.gather import gather
from qdm_ext.kernels.scores import by_label, linked_correlation
from qdm_ext.methods.downscaling.scales import grid_of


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
    variable = ref.variable.informed_by(scen.variable)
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
