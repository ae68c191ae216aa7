"""The annual means of the model and of each result, and their figure."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext.cf.pairing import Pair
from qdm_ext.cf.series import Series
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, operand
from qdm_ext.evaluation.scoring import Describer, Subject
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Reading
from qdm_ext.plotting.style import difference_units, plain, with_units

_SMOOTHING_YEARS = 11


@dataclass(frozen=True, eq=False)
class _AnnualBlock:
    describer: Describer

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        outputs["mean"][:] = self.describer.annual_means(inputs["scen"])


def _annual_means(scen: xr.DataArray) -> xr.DataArray:
    series = Series.of(scen, "scen", strict=False)
    cells, years = Pair(series.da, xr.Dataset(), ("scen", "scen"), [series.time_dim]), series.axis.year
    block = _AnnualBlock(Describer(series.axis, Reading(), Subject.of(replace(series.variable, name=None))))
    result = Result((*cells.cell_dims, "year"), {"year": int(np.ptp(years)) + 1}, np.float64)
    found = map_cells("annual", block, {"scen": operand(series.da, series.core())}, {"mean": result}, cells)["mean"]
    return xr.DataArray(found, {"year": np.arange(years.min(), years.max() + 1)})


def annual_table(scen: Mapping[str, xr.DataArray], past: xr.DataArray) -> tuple[pd.DataFrame, pd.Series]:
    """Give each series' annual means, and its mean in the training years, over the cells where it has a `past`.

    Delta change keeps the observed dates, and is shown in the years that it stands for.
    """
    means, levels = {}, {}
    for label, da in scen.items():
        own = past.sel({"method": label}).variable
        annual = _annual_means(da)
        departure = annual.copy(data=(annual.variable - own).transpose(*annual.dims).data)
        levels[label] = float(own.mean())  # Departures let a cell have gaps without moving the mean.
        means[label] = departure.mean([dim for dim in annual.dims if dim != "year"]) + levels[label]
    found = {label: da.to_series() for label, da in dask.compute(means)[0].items()}
    years = found["raw"].dropna().index
    for label, own in found.items():
        if years.size and not (years[0] <= own.index.to_numpy().mean() <= years[-1] and len(own) >= len(years) - 2):
            found[label] = own.set_axis(own.index + (years[0] + years[-1] - own.index[0] - own.index[-1]) // 2)
    return pd.DataFrame(found), pd.Series(levels)


def draw_trends(
    axes: list[Any], annual: pd.DataFrame, past: pd.Series, styles: Mapping[str, Any], attrs: Mapping[Any, Any]
) -> None:
    """Draw the annual means, and on any second axes their smoothed change since the training years."""
    units, scale, offset = attrs["shown"]
    is_ratio = attrs["precipitation"]
    change = 100 * (annual / past - 1) if is_ratio else scale * (annual - past)
    smooth = change.rolling(_SMOOTHING_YEARS, min_periods=1, center=True).mean().where(change.notna())
    panels = [
        (scale * annual + offset, with_units("Annual mean", units), 1.0),
        (smooth, with_units(f"{_SMOOTHING_YEARS}-year mean", "%" if is_ratio else difference_units(units)), 1.5),
    ]
    for ax, (table, name, width) in zip(axes, panels, strict=False):
        for label, style in styles.items():
            thicker = 1.8 if label == "raw" else 1
            ax.plot(table.index, table[label], linewidth=width * thicker, label=plain(label), **style)
        ax.set(xlabel="Year", ylabel=name)
        ax.locator_params(axis="x", integer=True)
        ax.ticklabel_format(useOffset=False)
