"""The scores of a series, from the statistics of it and of the observations."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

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
    "mean_change_bias": "Shift of the model's change in the mean",
    "p99_change_bias": "Shift of the model's change in the 99th percentile",
}
_OWN_UNITS = {"wet_day_frequency_bias": "1", "wet_hour_frequency_bias": "1", "dry_spell_bias": "d"}
_AXES = ("series", "probability", "month", "hour", "method", "fold", "statistic")


def cell_dims(obj: xr.Dataset | xr.DataArray) -> list[Hashable]:
    """List the dimensions of cells and members."""
    return [dim for dim in obj.dims if dim not in _AXES]


def _statistics(described: xr.Dataset) -> dict[str, xr.DataArray]:
    found = {name: described[name] for name in ("mean", "std")}
    found |= {f"p{p:02}": described["quantile"].sel(probability=p / 100, drop=True) for p in (1, 99)}
    return found | {n: described[n] for n in ("wet_day_frequency", "dry_spell", "wet_hour_frequency") if n in described}


def _sides(both: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    return both.sel(series="ref", drop=True), both.sel(series="scen", drop=True)


def labelled(scores: dict[str, xr.DataArray], units: str) -> xr.Dataset:
    """Gather scores, with their names and units."""
    return xr.Dataset(
        {
            name: score.drop_attrs(deep=False).assign_attrs(
                long_name=LONG_NAMES[name], units=_OWN_UNITS.get(name, units)
            )
            for name, score in scores.items()
        }
    )


def scores_of(described: xr.Dataset) -> xr.Dataset:
    """Give the distance and the biases (`scen` less `ref`) per cell."""
    scores = {"wasserstein": described["wasserstein"]}
    for name, both in _statistics(described).items():
        ref, scen = _sides(both)
        scores[f"{name}_bias"] = scen - ref
    if "daily_cycle" in described:
        ref, scen = _sides(described["daily_cycle"] - described["daily_cycle"].mean("hour"))
        scores["daily_cycle_rmse"] = ((scen - ref) ** 2).mean("hour") ** 0.5
    return labelled(scores, described.attrs["units"])


def curves_of(described: xr.Dataset) -> xr.Dataset:
    """Give the quantiles and cycles of both series, averaged over the cells where both have values."""
    curves = described[[name for name in ("quantile", "seasonal_cycle", "daily_cycle") if name in described]]
    curves = curves.where(curves.notnull().all("series")).reset_coords(drop=True)
    return curves.mean(cell_dims(curves)).assign_attrs(described.attrs)


def levels_of(described: xr.Dataset, series: str = "scen") -> xr.DataArray:
    """Give the mean and the 99th percentile of one series, along `statistic`."""
    found = _statistics(described.sel(series=series, drop=True))
    return xr.concat([found["mean"], found["p99"]], xr.Variable("statistic", ["mean", "p99"]))


def change_bias(
    before: xr.DataArray, after: xr.DataArray, model: tuple[xr.DataArray, ...], relative: bool
) -> xr.DataArray:
    """Give how far `after` lies from `before` with the model's change, which is a ratio if `relative`."""
    past, future = model
    return after - (before * (future / past.where(past != 0, np.nan)) if relative else before + (future - past))
