"""Synthetic inputs, and the list of methods that the shared tests run over."""

import warnings
from functools import cache

import numpy as np
import pytest
import xarray as xr

import qdm_ext
from qdm_ext.methods.base import Method

# Found from the package, so that a new method inherits every shared test.
CLASSES = {name: cls for name, cls in vars(qdm_ext).items() if isinstance(cls, type) and issubclass(cls, Method)}
METHODS = sorted(CLASSES)
DELTAS = ("QuantileDeltaChange", "DeltaChange")
LAT, LON = np.array([45.0, 46.0]), np.array([-2.0, -1.0, 1.0])


@cache
def dates(first, years, calendar="noleap"):
    return xr.date_range(f"{first:04}", f"{first + years:04}", calendar=calendar, inclusive="left")


@cache
def _season(*axis):
    time = xr.DataArray(dates(*axis), dims="time")
    return -np.cos(2 * np.pi * time.dt.dayofyear.values / time.dt.days_in_year.values)[:, None, None]


def field(name, first=1981, years=6, seed=0, calendar="noleap", lat=LAT, lon=LON, bias=0.0, wet=0.5):
    """Daily temperature in K or precipitation in mm/d, with no ties but dry days."""
    time = dates(first, years, calendar)
    rng, shape = np.random.default_rng(seed), (time.size, len(lat), len(lon))
    if name == "pr":
        values = (0.06 + rng.gamma(0.9, 5 + bias, shape)) * (rng.random(shape) < wet)
        attrs = {"units": "mm/d", "standard_name": "lwe_precipitation_rate"}
    else:
        season = _season(first, years, calendar)
        values = 278 + bias + 8 * season + (3 + 0.2 * bias) * rng.standard_normal(shape)
        attrs = {"units": "K", "standard_name": "air_temperature"}
    return xr.DataArray(values, {"time": time, "lat": lat, "lon": lon}, ("time", "lat", "lon"), name, attrs)


def trio(name, **shared):
    """Observations, and a biased model in the past and the future."""
    return _trio(name, **shared) if shared else tuple(da.copy(deep=False, data=da.values.copy()) for da in _usual(name))


@cache
def _usual(name):
    return _trio(name)


def _trio(name, **shared):
    return (
        field(name, seed=1, **shared),
        field(name, seed=2, bias=2.0, wet=0.7, **shared),
        field(name, **{**shared, "first": shared.get("first", 1981) + 90}, seed=3, bias=4.0, wet=0.7),
    )


@cache
def _days(first, count, calendar):
    return xr.date_range(f"{first}", periods=count, calendar=calendar)


def series(values, units="K", name="tas", first=1981, calendar="noleap"):
    time = _days(first, len(values), calendar)
    return xr.DataArray(np.asarray(values, float), {"time": time}, "time", name, {"units": units})


def stations(da, labels="abcdef"):
    values = da.values.reshape(da.sizes["time"], -1)
    return xr.DataArray(values, {"time": da.time, "station": list(labels)}, ("time", "station"), da.name, da.attrs)


def rescaled(da, units, scale=1.0, offset=0.0):
    return da.copy(data=da.data * scale + offset).assign_attrs(units=units)


def needs(method, like):
    """The options that a method cannot do without, or that suit the variable."""
    rains = like.name == "pr"
    if method == "ParametricQuantileMapping":
        return {"dist": "gamma" if rains else "norm"}
    if method == "ISIMIP3":  # Its own default needs more years than most tests have.
        return {"group": "time"}
    return {"transfun": "linear"} if method == "PTF" and not rains else {}


def run(method, ref, hist, sim, audit=False, **options):
    """Adjust. Most tests put methods to jobs that do not suit them, so only those of the audit ask for it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "NormalQuantileMapping does not suit")
        return qdm_ext.adjust(method, ref, hist, sim, audit=audit, **(needs(method, hist) | options))


def train(method, ref, hist, sim, **options):
    """Give the trained object, and the series that it adjusts."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "NormalQuantileMapping does not suit")
        if method in DELTAS:
            return CLASSES[method].train(sim, hist, **options), ref
        return CLASSES[method].train(ref, hist, **(needs(method, hist) | options)), sim


def adjusted(method, ref, sim):
    return ref if method in DELTAS else sim


def told(function, *args, **options):
    """Give a call's result, and the texts of our warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args, **options)
    return result, [str(item.message) for item in caught if item.category is qdm_ext.AdjustmentWarning]


def humidity(years=6):
    """Observations near saturation, and a drier model that gets moister."""
    rng = np.random.default_rng(0)
    laws = ((1981, 8, 1.2), (1981, 7, 3), (2071, 9, 2.2))
    return [series(100 * rng.beta(a, b, 365 * years), "%", "hurs", first) for first, a, b in laws]


def rain(wet, seed, first=1981, years=10, scale=8.0, least=0.1):
    """One series with that share of wet days."""
    rng, n = np.random.default_rng(seed), 365 * years
    return series((least + rng.gamma(0.8, scale, n)) * (rng.random(n) < wet), "mm/d", "pr", first)


def about(expected, **tolerance):
    return pytest.approx(float(expected), **tolerance)
