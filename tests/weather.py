"""Synthetic weather whose persistence, correlations or local detail are known."""

import numpy as np
import xarray as xr
from scipy import ndimage, signal

from cases import dates

UNITS = {"tas": "K", "tasmin": "K", "tasmax": "K", "pr": "mm/d", "psl": "Pa", "uas": "m s-1", "hurs": "%"}


def noise(shape, memory, seed):
    """A first-order autoregression of unit variance along the first axis."""
    white = np.random.default_rng(seed).standard_normal(shape)
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], white, axis=0)


def as_variable(name, z, coords):
    """Turn normal scores into a variable, in the same order."""
    values = {
        "pr": 6 * np.maximum(z, 0) ** 1.5,
        "psl": 101_300 + 900 * z,
        "uas": 4 * z,
        "hurs": 100 / (1 + np.exp(-1.5 - z)),
    }.get(name, 280 + 3 * z)
    return xr.DataArray(values, coords, list(coords), name, {"units": UNITS[name]})


def persistent(memory, seed, name="tas", first=1981, years=30, cells=3, calendar="noleap"):
    time = dates(first, years, calendar)
    coords = {"time": time, "station": [f"s{k}" for k in range(cells)]}
    return as_variable(name, noise((time.size, cells), memory, seed), coords)


def correlated(matrix, seed, names=("psl", "tas", "uas"), first=1981, years=20, cells=2, calendar="noleap"):
    time = dates(first, years, calendar)
    z = noise((time.size, cells, len(names)), 0.3, seed) @ np.linalg.cholesky(matrix).T
    coords = {"time": time, "station": [f"s{k}" for k in range(cells)]}
    return xr.Dataset({name: as_variable(name, z[..., k], coords) for k, name in enumerate(names)})


def lag_1(da):
    return xr.corr(da, da.shift(time=1), "time").values


def sorted_by_month(da):
    values, month = da.transpose("time", ...).values, da.time.dt.month.values
    return np.concatenate([np.sort(values[month == m], axis=0) for m in range(1, 13)])


def maps(name, seed, first=1981, years=3, calendar="noleap", shape=(12, 15), step=0.25, south=44.0, west=3.0):
    """Fine maps whose weather is alike over a few cells, on fixed hills."""
    time = dates(first, years, calendar)
    z = ndimage.gaussian_filter(noise((time.size, *shape), 0.4, seed), (0, 1.5, 1.5), mode="wrap")
    z = z / z.std() + 0.3 * np.random.default_rng(0).standard_normal(shape)
    lat, lon = (edge + step * (np.arange(n) + 0.5) for edge, n in zip((south, west), shape, strict=True))
    return as_variable(name, z, {"time": time, "lat": lat, "lon": lon})


def block_means(da, by=3):
    """Average by area over squares of cells, without the package."""
    weights = np.cos(np.radians(da.lat)) * da.notnull()
    total, area = (own.coarsen(lat=by, lon=by).sum() for own in (da * weights, weights))
    return (total / area.where(area > 0)).transpose(*da.dims).rename(da.name).assign_attrs(da.attrs)
