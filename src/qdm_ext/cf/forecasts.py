"""Forecasts, whose `time` is the start, and whose values belong to a later valid time."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import xarray as xr

from qdm_ext.cf.timeaxis import TimeAxis, holds_dates


def valid_time(da: xr.DataArray, start: str) -> xr.DataArray | None:
    """Find the valid time that goes with the coordinate `start`, unless that says it is the time itself."""
    coords = da.coords.variables
    if coords[start].attrs.get("standard_name") == "time":
        return None
    for name, coord in coords.items():
        is_valid = name == "valid_time" or coord.attrs.get("standard_name") == "time"
        if name != start and is_valid and holds_dates(da[name]) and set(coords[start].dims) <= set(coord.dims):
            return da[name]
    return None


def axes_of_leads(valid: xr.DataArray, time_dim: str, role: str) -> list[TimeAxis]:
    """Give the valid dates of each lead. Their step is that between leads, where starts lie further apart."""
    if valid.ndim > 2:
        raise ValueError(f"The valid time of `{role}` runs along {valid.dims}. It may have the start and one lead.")
    dates = valid.transpose(..., time_dim).values.reshape(-1, valid.sizes[time_dim])
    axes = [TimeAxis.of(xr.DataArray(own, dims="time"), role) for own in dates]
    step = TimeAxis.of(xr.DataArray(np.unique(dates), dims="time"), role).step
    return [replace(axis, known_step=step) if len(axes) > 1 else axis for axis in axes]


def lone_start(da: xr.DataArray, leads: Collection[object]) -> str | None:
    """Name the scalar start of a single forecast that runs along one of the dimensions `leads`."""
    for name, coord in da.coords.items():
        is_start = name == "time" or coord.attrs.get("standard_name") == "forecast_reference_time"
        if is_start and not coord.ndim and holds_dates(coord):
            valid = valid_time(da, str(name))
            return str(name) if valid is not None and valid.ndim == 1 and valid.dims[0] in leads else None
    return None


def with_start_axis(da: xr.DataArray, start: str) -> xr.DataArray:
    """Give a single forecast the shape of many."""
    valid = valid_time(da, start)
    da = da.expand_dims(start)
    return da if valid is None else da.assign_coords({valid.name: valid.variable.set_dims((start, *valid.dims))})
