"""Forecasts, whose `time` is the start, and whose values belong to a later valid time."""

from collections.abc import Collection
from dataclasses import replace
from datetime import timedelta

import numpy as np
import xarray as xr

from qdm_ext.cf.timeaxis import DAY, SHORTEST_MONTH, TimeAxis, holds_dates, seconds_since
from qdm_ext.kernels.jit import Array

_LEAD_MONTHS = ("forecastMonth", "leadtime_month")
_STARTS = ("forecast_reference_time", "indexing_time")
_MONTHLY_STATISTICS = ("fcmean", "fcmax", "fcmin", "fcstdev", "hcmean")


def _labelled_valid_time(da: xr.DataArray, start: str) -> xr.DataArray | None:
    """Find the valid time that goes with the coordinate `start`, unless that says it is the time itself."""
    coords = da.coords.variables
    if coords[start].attrs.get("standard_name") == "time":
        return None
    for name, coord in coords.items():
        is_valid = name == "valid_time" or coord.attrs.get("standard_name") == "time"
        if name != start and is_valid and holds_dates(da[name]) and set(coords[start].dims) <= set(coord.dims):
            return da[name]
    return None


def _lead_months(da: xr.DataArray, start: str) -> xr.DataArray | None:
    """Find ECMWF's count of months, in which 1 is the first whole month of the forecast."""
    is_start = start in _STARTS or da[start].attrs.get("standard_name") in _STARTS
    for name in _LEAD_MONTHS:
        if name not in da.coords or da[name].dtype.kind not in "iuf":
            continue
        # One that a selection has left behind says nothing, if the user has since assigned the valid dates.
        if is_start or set(da[name].dims) - set(da[start].dims):
            return da[name]
    return None


def _months_after(start: xr.DataArray, lead_months: xr.DataArray) -> xr.DataArray:
    """Give the first day of the month that each start and lead is valid for."""
    starts = xr.DataArray(start.values.ravel(), dims="time")
    axis = TimeAxis.of(starts, str(start.name))
    start_month = 12 * (axis.year - axis.first_year) + axis.month - 1
    first_whole_month = np.where(axis.day > 1, start_month + 1, start_month)
    first_months = xr.Variable(start.dims, first_whole_month.reshape(start.shape))
    months = first_months + lead_months.variable.astype(int) - 1
    seconds = seconds_since(axis.first_year, axis.calendar, months.values.ravel(), day=1, second=0)
    dates = replace(axis, seconds=seconds).dates(starts)
    return xr.DataArray(dates.reshape(months.shape), dims=months.dims, name="valid_time")


def _seconds_after(start: xr.DataArray, valid: xr.DataArray) -> Array:
    """Give the time from each start to its valid times, with the leads along the last axis."""
    valid = valid.transpose(*start.dims, ...)
    starts = start.values.reshape(start.shape + (1,) * (valid.ndim - start.ndim))
    return np.asarray((valid.values - starts).astype("m8[s]").astype(np.int64))


def _is_at_month_starts(valid: xr.DataArray) -> bool:
    return bool(((valid.dt.day == 1) & (valid.dt.hour == 0)).all())


def _is_stamped_at_the_end(da: xr.DataArray, start: str, valid: xr.DataArray) -> bool:
    """Tell whether GRIB's attributes say that each value is of the days or the month up to its valid midnight."""
    is_total = da.attrs.get("GRIB_stepType") == "accum"
    is_monthly = da.attrs.get("GRIB_dataType") in _MONTHLY_STATISTICS
    if not (is_total or is_monthly) or valid.dt.hour.any():
        return False
    leads = _seconds_after(da[start], valid)
    if not is_monthly or leads.min() < SHORTEST_MONTH:
        return is_total and bool(leads.max() >= DAY)
    if not _is_at_month_starts(valid):
        raise ValueError(
            f"The monthly means of {da.name!r} run along steps in days, which mix the leads, since months differ in "
            "length. Open the GRIB file with backend_kwargs={'time_dims': ('forecastMonth', 'time')}."
        )
    return True


def valid_time(da: xr.DataArray, start: str) -> xr.DataArray | None:
    """Give a date in the day or month that each value of a forecast describes, or None for any other series."""
    lead_months = _lead_months(da, start)
    if lead_months is not None:
        return _months_after(da[start], lead_months)
    valid = _labelled_valid_time(da, start)
    if valid is None or not _is_stamped_at_the_end(da, start, valid):
        return valid
    if valid.dtype.kind == "M":
        return valid.copy(data=valid.values - np.timedelta64(1, "D"))
    return valid.copy(data=valid.values - timedelta(days=1))


def lead_seconds(da: xr.DataArray, start: str) -> Array | None:
    """Give the time from the first start to each of its leads, or None where the leads are counted in months."""
    valid = _labelled_valid_time(da, start)
    if valid is None or _lead_months(da, start) is not None:
        return None
    leads = _seconds_after(da[start], valid)
    return np.asarray(leads.reshape(-1, leads.shape[-1])[0])


def may_end_its_months(da: xr.DataArray, start: str) -> bool:
    """Tell whether monthly values have GRIB's valid times, which end their months, but too few labels to be sure."""
    if _lead_months(da, start) is not None:
        return False
    valid = _labelled_valid_time(da, start)
    if valid is None:
        is_monthly = da.attrs.get("GRIB_dataType") in _MONTHLY_STATISTICS
        return is_monthly and start == "valid_time" and _is_at_month_starts(da[start])
    if "step" not in da.coords or _is_stamped_at_the_end(da, start, valid):
        return False
    return _is_at_month_starts(valid) and bool(_seconds_after(da[start], valid).min() >= SHORTEST_MONTH)


def axes_of_leads(valid: xr.DataArray, time_dim: str, role: str) -> list[TimeAxis]:
    """Give the valid dates of each lead. Their step is that between leads, where starts lie further apart."""
    if valid.ndim > 2:
        raise ValueError(f"The valid time of `{role}` runs along {valid.dims}. It may have the start and one lead.")
    dates = valid.transpose(..., time_dim).values.reshape(-1, valid.sizes[time_dim])
    axes = [TimeAxis.of(xr.DataArray(lead_dates, dims="time"), role) for lead_dates in dates]
    step = TimeAxis.of(xr.DataArray(np.unique(dates), dims="time"), role).step
    if len(axes) == 1:
        return axes
    return [replace(axis, known_step=step) for axis in axes]


def lone_start(da: xr.DataArray, leads: Collection[object]) -> str | None:
    """Name the scalar start of a single forecast that runs along one of the dimensions `leads`."""
    for name, coord in da.coords.items():
        is_start = name in ("time", *_STARTS) or coord.attrs.get("standard_name") == "forecast_reference_time"
        if is_start and not coord.ndim and holds_dates(coord):
            valid = valid_time(da, str(name))
            if valid is not None and valid.ndim == 1 and valid.dims[0] in leads:
                return str(name)
            return None
    return None


def with_start_axis(da: xr.DataArray, start: str) -> xr.DataArray:
    """Give a single forecast the shape of many."""
    valid = _labelled_valid_time(da, start)
    da = da.expand_dims(start)
    if valid is None:
        return da
    return da.assign_coords({valid.name: valid.variable.set_dims((start, *valid.dims))})
