"""A user's own scores: functions that reduce time, such as xclim's indicators and xsdba's properties.

The names and units of the scores, and those that measure a change.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.engine.cells import whole_series
from qdm_ext.engine.groups import SEASONS
from qdm_ext.engine.regridding import onto_obs

LONG_NAMES = {
    "wasserstein": "Wasserstein distance, mean over months",
    "mean_bias": "Bias of the mean",
    "std_bias": "Bias of the standard deviation",
    "p01_bias": "Bias of the 1st percentile",
    "p99_bias": "Bias of the 99th percentile",
    "wet_day_frequency_bias": "Bias of the wet-day frequency",
    "dry_spell_bias": "Bias of the mean dry-spell length",
    "wet_hour_frequency_bias": "Bias of the wet-hour frequency",
    "daily_cycle_rmse": "RMS error of the mean daily cycle",
    "interannual_std_bias": "Bias of the standard deviation of annual means",
    "autocorrelation_bias": "Bias of the lag-1 autocorrelation of anomalies",
    "return_value_bias": "Bias of the 10-year daily event",
    "warm_spell_bias": "Bias of the days a year in warm spells",
    "cold_spell_bias": "Bias of the days a year in cold spells",
    "heavy_share_bias": "Bias of the share that falls on heavy days",
    "area_p99_bias": "Bias of the area mean's 99th percentile",
    "neighbour_correlation_bias": "Bias of the correlation between neighbouring cells",
    "mean_change_bias": "Shift of the model's change in the mean",
    "p99_change_bias": "Shift of the model's change in the 99th percentile",
    "seasonal_change_bias": "Shift of the model's change in the worst season's mean",
}
OWN_UNITS = {
    **dict.fromkeys(("wet_day_frequency_bias", "wet_hour_frequency_bias", "autocorrelation_bias"), "1"),
    "neighbour_correlation_bias": "1",
    **{"heavy_share_bias": "1", "dry_spell_bias": "d", "warm_spell_bias": "d/yr", "cold_spell_bias": "d/yr"},
}
_AXES = ("series", "probability", "month", "season", "hour", "method", "fold", "statistic", "score")


def cell_dims(obj: xr.Dataset | xr.DataArray) -> list[Hashable]:
    """List the dimensions of cells and members."""
    return [dim for dim in obj.dims if dim not in _AXES]


def labelled(scores: dict[str, xr.DataArray], units: str) -> xr.Dataset:
    """Gather scores, with their names and units."""
    return xr.Dataset(
        {
            name: score.drop_attrs(deep=False).assign_attrs(
                long_name=LONG_NAMES[name], units=OWN_UNITS.get(name, units)
            )
            for name, score in scores.items()
        }
    )


def scores_of(described: xr.Dataset) -> xr.Dataset:
    """Give the distance and the biases (`scen` less `ref`) per cell."""
    scores = {name: described["scores"].sel(score=name, drop=True) for name in described["score"].values.tolist()}
    return labelled(scores, described.attrs["units"])


def curves_of(described: xr.Dataset) -> xr.Dataset:
    """Give the errors of the quantiles and the cycles in each fold and cell, and the `spread` of the observations."""
    names = {"quantile": "quantiles", "seasonal_cycle": "seasonal_cycle", "daily_cycle": "daily_cycle"}
    both = described[[name for name in names if name in described]].reset_coords(drop=True)
    observed, modelled = (both.sel(series=side, drop=True) for side in ("ref", "scen"))
    errors = (modelled - observed).rename({name: names[str(name)] for name in both})
    errors["spread"] = observed["quantile"].isel(probability=-3) - observed["quantile"].isel(probability=1)
    return errors.astype(np.float32).assign_attrs(described.attrs)


def levels_of(described: xr.Dataset, series: str = "scen") -> xr.DataArray:
    """Give the mean, the 99th percentile and the mean of each season of one series, along `statistic`."""
    own = described.sel(series=series, drop=True)
    found = [own["mean"], own["p99"], *(own["season_mean"].sel(season=name, drop=True) for name in SEASONS)]
    return xr.concat(found, xr.Variable("statistic", ["mean", "p99", *SEASONS]))


def change_bias(
    before: xr.DataArray, after: xr.DataArray, model: tuple[xr.DataArray, ...], relative: bool
) -> xr.DataArray:
    """Give how far `after` lies from `before` with the model's change, which is a ratio if `relative`."""
    past, future = model
    return after - (before * (future / past.where(past != 0, np.nan)) if relative else before + (future - past))


def change_scores(shift: xr.DataArray, units: str) -> xr.Dataset:
    """Name what `change_bias` gives. The worst season keeps its sign."""
    seasons = shift.sel(statistic=list(SEASONS))
    low, high = seasons.reduce(np.fmin.reduce, "statistic"), seasons.reduce(np.fmax.reduce, "statistic")
    named = {f"{name}_change_bias": shift.sel(statistic=name, drop=True) for name in ("mean", "p99")}
    return labelled(named | {"seasonal_change_bias": high.where(high >= -low, low)}, units)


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
    variable = ref.variable.fill_from(scen.variable)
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
