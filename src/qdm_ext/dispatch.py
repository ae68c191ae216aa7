"""One call for any method, with the same roles for all."""

import warnings
from typing import Any

import dask.array as dsk
import xarray as xr

from qdm_ext.framework.runner import Runner

_HEAVY_VALUES = 20_000_000


def _hollow(da: Any) -> Any:
    return (
        da.copy(deep=False, data=dsk.empty(da.shape, dtype="float32", chunks=-1))
        if isinstance(da, xr.DataArray)
        else da
    )


def adjust(method: Any, ref: xr.DataArray, hist: xr.DataArray, sim: xr.DataArray, **kwargs: Any) -> Any:
    """Train a method and adjust, in one call.

    Parameters
    ----------
    method : str or class
        One of ours, or one of xsdba's univariate methods, which gets the same preparation of units, calendars, grids
        and chunks, and the same default `kind`.
    ref : xarray.DataArray
        The observations, for every method, delta change included.
    hist : xarray.DataArray
        The model over the reference period.
    sim : xarray.DataArray
        The model over the target period.
    **kwargs
        Options of the method. Each goes to `train` or to `adjust`, as the method needs.

    Returns
    -------
    xarray.DataArray
        The adjusted series, in the units and on the grid of `ref`; lazy if an input is.
    """
    runner = Runner.of(method)
    if any(isinstance(da, xr.DataArray) and not da.chunks and da.size > _HEAVY_VALUES for da in (ref, hist)):
        with warnings.catch_warnings(action="ignore"):  # A rehearsal without data finds every mistake before training.
            runner.run(_hollow(ref), _hollow(hist), _hollow(sim), kwargs)
    return runner.run(ref, hist, sim, kwargs)
