"""An imaginary mountainous coast: fine observations, and a coarse model with biases and a change signal."""

import numpy as np
import xarray as xr
from scipy import signal, special

from qdm_ext import options
from qdm_ext.kernels.jit import Array

_LAPSE_RATE = 6.5e-3  # K per metre.
_WAVES = 10


def _terrain(lat: Array, lon: Array) -> tuple[Array, Array]:
    """Give the elevation (m) and the distance inland (degrees, negative at sea)."""
    inland = lon - (0.9 + 0.35 * np.sin(2.1 * lat) + 0.14 * np.sin(6.3 * lat + 1))
    ridge = 2100 * np.exp(-(((lon - 3.3 - 0.45 * (lat - 46)) / 0.75) ** 2))
    valleys = 1 - 0.3 * np.sin(3.4 * lat + 1.2 * lon) ** 2 - 0.15 * np.sin(5 * lon - 4 * lat) ** 2
    return (ridge * valleys + 350 * np.tanh(inland.clip(0) / 1.5)) * np.tanh(3 * inland.clip(0)), inland


def _weather(rng: np.random.Generator, days: int, lat: Array, lon: Array, memory: float) -> Array:
    """Give a standard normal field (days, lat, lon) that is smooth in space and persists in time."""
    angle = rng.normal(0, 0.45, (_WAVES, 1, 1)) * lat + rng.normal(0, 0.35, (_WAVES, 1, 1)) * lon
    patterns = np.concatenate([np.cos(angle), np.sin(angle)]) / np.sqrt(_WAVES)
    strength = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal((days, 2 * _WAVES)), axis=0)
    return np.tensordot(strength.astype("float32"), patterns.astype("float32"), 1)


def _climate(
    rng: np.random.Generator, time: xr.DataArray, lat: Array, lon: Array, is_model: bool, future: bool
) -> xr.Dataset:
    y, x = lat[:, None], lon[None, :]
    height, inland = _terrain(y, x)
    slope = (_terrain(y, x + 0.25)[0] - _terrain(y, x - 0.25)[0]) / 1000  # The wind is westerly.
    if is_model:
        height, slope = 0.55 * height, 0.3 * slope
    summer = -np.cos(2 * np.pi * (time.dt.dayofyear.values - 20) / 365.25).astype("float32")[:, None, None]
    continental = np.tanh(inland.clip(0) / 2.5)

    anomaly = _weather(rng, time.size, y, x, 0.75)
    tas = 13.5 - 0.7 * (y - 44) - _LAPSE_RATE * height + (6 + 4 * continental) * summer + (2.2 + continental) * anomaly
    if is_model:
        tas += -1.8 + 1.2 * summer + 0.5 * anomaly
    if future:  # More warming inland, in summer, and on hot days.
        tas += 2.2 + 1.3 * continental + (0.3 + 0.6 * continental) * summer + (0.25 + 0.15 * summer) * anomaly

    wet = np.clip(0.4 - 0.1 * summer + 0.08 * slope + 0.2 * is_model - 0.04 * future * (1 + summer), 0.05, 0.9)
    excess = (-np.log(special.ndtr(_weather(rng, time.size, y, x, 0.4)).clip(1e-7) / wet)).clip(0)
    intensity = (5.5 + height / 700 + 2.2 * slope.clip(-1, 2)) * (0.55 if is_model else 1)
    pr = intensity * excess ** (1.25 + 0.06 * future) * (1 + future * (0.07 * (y - 45.5) + 0.03))

    coords = {
        "time": time,
        "lat": ("lat", lat, {"standard_name": "latitude", "units": "degrees_north"}),
        "lon": ("lon", lon, {"standard_name": "longitude", "units": "degrees_east"}),
    }
    if is_model:
        values = {"tas": (tas + 273.15, "K", "air_temperature"), "pr": (pr / 86400, "kg m-2 s-1", "precipitation_flux")}
    else:
        land = np.where(inland > 0, 1.0, np.nan)
        values = {
            "tas": (tas.round(2) * land, "degC", "air_temperature"),
            "pr": (pr.round(1) * land, "mm/d", "lwe_precipitation_rate"),
        }
    long_names = {"tas": "Daily mean temperature", "pr": "Precipitation"}
    variables = {
        name: (
            ("time", "lat", "lon"),
            data.astype("float32"),
            {"units": units, "standard_name": standard, "long_name": long_names[name], "cell_methods": "time: mean"},
        )
        for name, (data, units, standard) in values.items()
    }
    return xr.Dataset(variables, coords, {"source": "Synthetic data from qdm_ext.demo_data"})


def demo_data(years: int = 20, seed: int = 0) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """Make synthetic observations and model output, with daily `tas` and `pr`. No network is needed.

    Parameters
    ----------
    years : int, default 20
        The length of each period. The reference period ends in 2010 and the future one in 2100.
    seed : int, default 0
        Seeds the weather.

    Returns
    -------
    ref : xarray.Dataset
        Observations on 32 by 48 cells of 0.125°, in °C and mm/d, on the standard calendar. The sea is NaN.
    hist, sim : xarray.Dataset
        The model on 5 by 7 cells of 1°, in K and kg m-2 s-1, on the noleap calendar. It is too cold and drizzles.
        In the future it warms most inland and on hot days, dries in the south, and has heavier downpours.
    """
    options.whole_number("years", years, 1, 90)
    rng = np.random.default_rng(options.whole_number("seed", seed, 0))

    def days(last: int, calendar: str) -> xr.DataArray:
        dates = xr.date_range(f"{last - years + 1}-01-01", f"{last}-12-31", calendar=calendar)
        return xr.DataArray(dates, dims="time", attrs={"standard_name": "time", "axis": "T"})

    fine, coarse = (44.0625 + np.arange(32) / 8, 0.0625 + np.arange(48) / 8), (44.0 + np.arange(5), np.arange(7.0))
    return (
        _climate(rng, days(2010, "standard"), *fine, is_model=False, future=False),
        _climate(rng, days(2010, "noleap"), *coarse, is_model=True, future=False),
        _climate(rng, days(2100, "noleap"), *coarse, is_model=True, future=True),
    )
