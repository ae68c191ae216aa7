"""A user's own scores: functions that reduce time, such as xclim's indicators and xsdba's properties."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.engine.cells import whole_series
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.evaluation.scores import LONG_NAMES

OwnScores = Mapping[str, Callable[[xr.DataArray], xr.DataArray]]


def checked(scores: Any) -> OwnScores:
    """Check the option `scores`."""
    scores = {} if scores is None else scores
    if not isinstance(scores, Mapping) or not all(isinstance(n, str) and callable(f) for n, f in scores.items()):
        raise ValueError(f"scores must be {{name: function}}, where each function reduces time, not {scores!r}.")
    for name in scores.keys() & {*LONG_NAMES, "method", "fold"}:
        raise ValueError(f"scores has the name {name!r}, which is taken. Choose another.")
    return scores


def _prepared(da: xr.DataArray, series: Series, shared: xr.DataArray) -> xr.DataArray:
    """Give a series as those functions expect it: on a regular axis named time, and NaN in the months not `shared`."""
    dim, axis = series.time_dim, series.axis
    values = whole_series(da, dim).variable.where(shared.variable.isel(month=xr.Variable(dim, axis.month - 1)))
    places, dates = axis.by_day(1)[:, 0], series.da[series.time_name].values
    if not np.array_equal(places, np.arange(axis.seconds.size)):
        values = values.isel({dim: places}).where(xr.Variable(dim, places >= 0))
        dates = axis.filled().dates(series.da[series.time_name])
    coords = {name: coord for name, coord in shared.coords.items() if name != "month"} | {"time": dates}
    dims = ["time" if own == dim else own for own in values.dims]
    return whole_series(xr.DataArray(values.data, coords, dims, da.name, da.attrs), "time")


def _reduced(name: str, function: Callable[[xr.DataArray], Any], da: xr.DataArray) -> xr.DataArray:
    try:
        found = function(da)
    except Exception as error:  # Whatever it raises, the user must learn which of the functions it was.
        raise ValueError(f"The score {name!r} failed. {type(error).__name__}: {error}") from error
    if not isinstance(found, xr.DataArray) or found.sizes.get("time") == da.sizes["time"]:
        raise ValueError(
            f"The score {name!r} must reduce time, and give one DataArray. Take a mean of it, for instance."
        )
    return found.astype(float).mean("time", keep_attrs=True) if "time" in found.dims else found.astype(float)


def own_scores(functions: OwnScores, ref: Series, scen: Series, described: xr.Dataset) -> dict[str, xr.DataArray]:
    """Give each function of `scen` less that of `ref`, in the units, cells and months that are `described`."""
    if not functions:
        return {}
    variable = ref.variable.informed_by(scen.variable)
    arrays = [series.converted(variable, ref.role) for series in (ref, scen)]
    cells = pair(arrays[0], arrays[1], (ref.role, scen.role), {ref.time_dim, scen.time_dim}, whole="neither")
    shared = described["seasonal_cycle"].sel(series="ref", drop=True).notnull()
    observed = _prepared(xr.DataArray(cells.obs), ref, shared)
    modelled = _prepared(onto_obs(cells), scen, shared).rename(observed.name).assign_attrs(observed.attrs)
    scores = {}
    for name, function in functions.items():
        before, after = (_reduced(name, function, da) for da in (observed, modelled))
        attrs = {"long_name": f"Bias of {name}", "units": str(before.attrs.get("units", ""))}
        scores[name] = (after - before).reset_coords(drop=True).drop_attrs(deep=False).assign_attrs(attrs)
    return scores
