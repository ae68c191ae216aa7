"""A habit of ERA5 that no attribute declares: a series in two versions."""

import functools

import numpy as np
import xarray as xr

_VERSIONS = "expver"


def in_one_version(da: xr.DataArray) -> xr.DataArray:
    """Join ERA5's final and preliminary versions, each of which is empty where the other has values."""
    if _VERSIONS not in da.dims:
        return da
    parts = [da.isel({_VERSIONS: k}, drop=True) for k in np.argsort(da[_VERSIONS].values)]
    return parts[0].copy(deep=False, data=functools.reduce(xr.Variable.fillna, (p.variable for p in parts)).data)
