"""Read trained tables by their labels, since users select and sort them."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.stamping import OTHER_STAMPS
from qdm_ext.cf.timeaxis import year_days
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.context import TABLE_DIMS
from qdm_ext.engine.groups import Groups, group_labels
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sweep import Status

VARIABLE = ("train_units", "standard_name", "variable", "detail", "difference", "time_step", "total", "span")
_CALENDAR_DRIFT = 3
"""The most days by which one date's day of the year differs between calendars."""


def variable_parameters(variable: Variable) -> dict[str, Any]:
    """Give the parameters that record what was trained on."""
    return dict(zip(VARIABLE, astuple(variable), strict=True)) | {"precipitation": variable.is_precipitation}


def variable_from(parameters: Mapping[str, Any]) -> Variable:
    """Give what was trained on."""
    return Variable(*(parameters[name] for name in VARIABLE))


def _labels(ds: xr.Dataset, dim: str) -> Array:
    if dim not in ds.coords:
        raise ValueError(f"The trained tables have lost their coordinate {dim!r}, and cannot be read without it.")
    if not ds.indexes[dim].is_unique:
        raise ValueError(f"The trained tables have a label more than once along {dim!r}. Keep one of each.")
    return ds[dim].values


def tables_by_label(ds: xr.Dataset, parameters: Mapping[str, Any]) -> tuple[xr.Dataset, list[Any]]:
    """Give the tables with every group, and every axis in order. Also list the groups that a user has left out."""
    prop, days = parameters["group"].prop, parameters.get("year_days", 0)
    if prop == "dayofyear" and not days:  # Format 1 kept the calendar of `hist` alone, and `ref` may have more days.
        last = min(int(ds[prop].max()), 366) if prop in ds.coords else 0
        days = min(n for n in (360, 365, 366) if n >= max(last, year_days(parameters["hist_calendar"])))
    labels = np.arange(days) + 1 if prop == "dayofyear" else group_labels(prop)
    if prop in ds.coords and not ds[prop].ndim:
        raise ValueError(f"The trained tables were cut to one {prop}. Select it with a list: sel({prop}=[...]).")
    for dim in (dim for dim in (*TABLE_DIMS, "hour") if dim in ds.dims and dim != prop):
        ds = ds if np.all(np.diff(_labels(ds, dim)) > 0) else ds.sortby(dim)
    own = _labels(ds, prop)
    if np.array_equal(own, labels):
        return ds, []
    if strange := [label for label in own.tolist() if label not in labels.tolist()]:
        raise ValueError(f"The trained tables have an unknown {prop}: {options.listed(strange, 5)}. Train them again.")
    blanks = {name: 0 for name, table in ds.items() if table.dtype.kind != "f"} | {"status": Status.NO_DATA.value}
    return ds.reindex({prop: labels}, fill_value=blanks), [label for label in labels.tolist() if label not in own]


def _neighbours(labels: Array, unseen: list[Any]) -> Array:
    """Give the place of each day of the year, or of the nearest seen one where another calendar may explain the gap."""
    places, seen = np.arange(labels.size), np.flatnonzero(~np.isin(labels, unseen))
    if not seen.size:
        return places
    apart = np.abs(places[:, None] - seen)
    apart = np.minimum(apart, labels.size - apart)
    return np.where(apart.min(axis=1) <= _CALENDAR_DRIFT, seen[apart.argmin(axis=1)], places)


def serving(ds: xr.Dataset, groups: Groups, unseen: list[Any], role: str) -> xr.Dataset:
    """Give tables for all the groups of a series, or refuse those that training never saw."""
    prop, needed = groups.prop, groups.needed()
    labels = ds[prop].values
    if prop == "dayofyear" and np.isin(labels[needed], unseen).any():
        places = _neighbours(labels, unseen)
        ds, labels = ds.isel(dayofyear=places).assign_coords(dayofyear=labels), labels[places]
    if lacking := [label for label in labels[needed].tolist() if label in unseen]:
        message = (
            f"`{role}` has groups that training never saw: {prop} {options.listed(lacking, 12)}. "
            f"Train on them too, or select the trained ones in `{role}`."
        )
        if prop == "hour":
            message += f" {OTHER_STAMPS}"
        raise ValueError(message)
    return ds
