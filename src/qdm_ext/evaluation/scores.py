"""Labelled scores: their names and units, the scores of the change signal, and those that the user supplies."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.series import Series
from qdm_ext.engine.cells import whole_series
from qdm_ext.engine.groups import SEASONS
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.evaluation.scoring import P01_INDEX, P99_INDEX
from qdm_ext.evaluation.statistics import paired_in_same_units, shared_months

RAW = "raw"
"""The label of the unadjusted model."""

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
FIXED_UNITS = {
    "wet_day_frequency_bias": "1",
    "wet_hour_frequency_bias": "1",
    "autocorrelation_bias": "1",
    "neighbour_correlation_bias": "1",
    "heavy_share_bias": "1",
    "dry_spell_bias": "d",
    "warm_spell_bias": "d/yr",
    "cold_spell_bias": "d/yr",
}
"""All other scores have the units of the variable."""
_NOT_CELLS = ("series", "probability", "month", "season", "hour", "method", "fold", "statistic", "score")

ScoreFunction = Callable[[xr.DataArray], xr.DataArray]
UserScores = Mapping[str, ScoreFunction]
"""Functions that reduce time, such as xclim's indicators and xsdba's properties, by name."""


def cell_dims(obj: xr.Dataset | xr.DataArray) -> list[Hashable]:
    """List the dimensions of cells and members."""
    return [dim for dim in obj.dims if dim not in _NOT_CELLS]


def labelled(scores: dict[str, xr.DataArray], units: str) -> xr.Dataset:
    """Gather scores, with their names and units."""
    variables = {}
    for name, score in scores.items():
        attrs = {"long_name": LONG_NAMES[name], "units": FIXED_UNITS.get(name, units)}
        variables[name] = score.drop_attrs(deep=False).assign_attrs(attrs)
    return xr.Dataset(variables)


def scores_of(described: xr.Dataset) -> xr.Dataset:
    """Give the distance and the biases (`scen` less `ref`) per cell."""
    names = described["score"].values.tolist()
    scores = {name: described["scores"].sel(score=name, drop=True) for name in names}
    return labelled(scores, described.attrs["units"])


def curves_of(described: xr.Dataset) -> xr.Dataset:
    """Give the errors of the quantiles and the cycles in each fold and cell, and the `spread` of the observations."""
    names = [name for name in ("quantile", "seasonal_cycle", "daily_cycle") if name in described]
    curves = described[names].reset_coords(drop=True).rename(quantile="quantiles")
    observed = curves.sel(series="ref", drop=True)
    modelled = curves.sel(series="scen", drop=True)
    errors = modelled - observed
    p01 = observed["quantiles"].isel(probability=P01_INDEX)
    p99 = observed["quantiles"].isel(probability=P99_INDEX)
    errors["spread"] = p99 - p01
    return errors.astype(np.float32).assign_attrs(described.attrs)


# The change signal.


@dataclass(frozen=True, eq=False)
class ChangeLevels:
    """What `levels_of` gives for the training period, and for the target period."""

    before: xr.DataArray
    after: xr.DataArray


def levels_of(described: xr.Dataset) -> xr.DataArray:
    """Give the mean, the 99th percentile and the mean of each season of `scen`, along `statistic`."""
    scen = described.sel(series="scen", drop=True)
    levels = [scen["mean"], scen["p99"]]
    levels += [scen["season_mean"].sel(season=season, drop=True) for season in SEASONS]
    return xr.concat(levels, xr.Variable("statistic", ["mean", "p99", *SEASONS]))


def change_bias(adjusted: ChangeLevels, model: ChangeLevels, relative: bool) -> xr.DataArray:
    """Give how far the adjusted future lies from the adjusted past with the model's change: a ratio if `relative`."""
    if relative:
        ratio = model.after / model.before.where(model.before != 0, np.nan)
        expected = adjusted.before * ratio
    else:
        expected = adjusted.before + (model.after - model.before)
    return adjusted.after - expected


def change_scores(bias: xr.DataArray, units: str) -> xr.Dataset:
    """Name what `change_bias` gives. The worst season keeps its sign."""
    seasons = bias.sel(statistic=list(SEASONS))
    lowest = seasons.reduce(np.fmin.reduce, "statistic")
    highest = seasons.reduce(np.fmax.reduce, "statistic")
    scores = {
        "mean_change_bias": bias.sel(statistic="mean", drop=True),
        "p99_change_bias": bias.sel(statistic="p99", drop=True),
        "seasonal_change_bias": highest.where(highest >= -lowest, lowest),
    }
    return labelled(scores, units)


# The user's own scores.


def check_user_scores(scores: Any) -> UserScores:
    """Check the option `scores`."""
    if scores is None:
        return {}
    is_valid = isinstance(scores, Mapping) and all(
        isinstance(name, str) and callable(function) for name, function in scores.items()
    )
    if not is_valid:
        raise ValueError(f"scores must be {{name: function}}, where each function reduces time, not {scores!r}.")
    for name in scores:
        if name in LONG_NAMES or name in ("method", "fold"):
            raise ValueError(f"scores has the name {name!r}, which is taken. Choose another.")
    return scores


def _prepared(da: xr.DataArray, series: Series, is_shared: xr.DataArray) -> xr.DataArray:
    """Give a series as the user's functions expect it: on a regular axis named time, and NaN in months not shared."""
    time_dim = series.time_dim
    month = xr.Variable(time_dim, series.axis.month - 1)
    values = whole_series(da, time_dim).variable.where(is_shared.variable.isel(month=month))

    dates = series.da[series.time_name].values
    steps = series.axis.by_day(1)[:, 0]
    if not np.array_equal(steps, np.arange(series.axis.seconds.size)):  # It has gaps, or is out of order.
        values = values.isel({time_dim: steps}).where(xr.Variable(time_dim, steps >= 0))
        dates = series.axis.filled().dates(series.da[series.time_name])

    coords: dict[Hashable, Any] = {name: coord for name, coord in is_shared.coords.items() if name != "month"}
    coords["time"] = dates
    dims = ["time" if dim == time_dim else dim for dim in values.dims]
    prepared = xr.DataArray(values.data, coords=coords, dims=dims, name=da.name, attrs=da.attrs)
    return whole_series(prepared, "time")


def _reduced(name: str, function: ScoreFunction, da: xr.DataArray) -> xr.DataArray:
    """Apply one of the user's functions, and average any periods that it leaves."""
    try:
        statistic = function(da)
    except Exception as error:  # Whatever it raises, the user must learn which of the functions it was.
        raise ValueError(f"The score {name!r} failed. {type(error).__name__}: {error}") from error
    if not isinstance(statistic, xr.DataArray) or statistic.sizes.get("time") == da.sizes["time"]:
        raise ValueError(
            f"The score {name!r} must reduce time, and give one DataArray. Take a mean of it, for instance."
        )
    statistic = statistic.astype(float)
    if "time" in statistic.dims:
        return statistic.mean("time", keep_attrs=True)
    return statistic


def user_scores(functions: UserScores, ref: Series, scen: Series, described: xr.Dataset) -> dict[str, xr.DataArray]:
    """Give each function of `scen` less that of `ref`, in the units, cells and months that are `described`."""
    if not functions:
        return {}
    cells = paired_in_same_units(ref, scen)
    is_shared = shared_months(described)
    observed = _prepared(xr.DataArray(cells.obs), ref, is_shared)
    modelled = _prepared(onto_obs(cells), scen, is_shared)
    modelled = modelled.rename(observed.name).assign_attrs(observed.attrs)

    scores = {}
    for name, function in functions.items():
        of_ref = _reduced(name, function, observed)
        of_scen = _reduced(name, function, modelled)
        bias = (of_scen - of_ref).reset_coords(drop=True).drop_attrs(deep=False)
        scores[name] = bias.assign_attrs(long_name=f"Bias of {name}", units=str(of_ref.attrs.get("units", "")))
    return scores
