"""Read a trained object: its parameters, and its tables by their labels, since users select and sort them."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.periods import Period
from qdm_ext.cf.stamping import OTHER_STAMPS, Stamping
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


def hist_period_from(parameters: Mapping[str, Any]) -> Period | None:
    """Give the training years. The first stored form does not have them."""
    period = parameters.get("hist_period")
    return Period(*period) if period else None


def stamping_from(parameters: Mapping[str, Any]) -> Stamping | None:
    """Tell how the steps were stamped whose hours name the groups, if training had time bounds."""
    if "stamping" not in parameters:
        return None
    return Stamping(*parameters["stamping"])


def _labels(ds: xr.Dataset, dim: str) -> Array:
    if dim not in ds.coords:
        raise ValueError(f"The trained tables have lost their coordinate {dim!r}, and cannot be read without it.")
    if not ds.indexes[dim].is_unique:
        raise ValueError(f"The trained tables have a label more than once along {dim!r}. Keep one of each.")
    return ds[dim].values


def _all_labels(ds: xr.Dataset, parameters: Mapping[str, Any]) -> Array:
    """Give the labels of all groups that the tables were trained with."""
    prop = parameters["group"].prop
    if prop != "dayofyear":
        return group_labels(prop)
    days = parameters.get("year_days")
    if not days:  # Format 1 kept the calendar of `hist` alone, and `ref` may have more days.
        last = min(int(ds[prop].max()), 366) if prop in ds.coords else 0
        least = max(last, year_days(parameters["hist_calendar"]))
        days = min(length for length in (360, 365, 366) if length >= least)
    return np.asarray(np.arange(days) + 1)


def tables_by_label(ds: xr.Dataset, parameters: Mapping[str, Any]) -> tuple[xr.Dataset, list[Any]]:
    """Give the tables with every group, and every axis in order. Also list the groups that a user has left out."""
    prop = parameters["group"].prop
    all_labels = _all_labels(ds, parameters)
    if prop in ds.coords and not ds[prop].ndim:
        raise ValueError(f"The trained tables were cut to one {prop}. Select it with a list: sel({prop}=[...]).")
    for dim in (*TABLE_DIMS, "hour"):
        if dim in ds.dims and dim != prop and not np.all(np.diff(_labels(ds, dim)) > 0):
            ds = ds.sortby(dim)

    present = _labels(ds, prop)
    if np.array_equal(present, all_labels):
        return ds, []
    if unknown := [label for label in present.tolist() if label not in all_labels.tolist()]:
        raise ValueError(f"The trained tables have an unknown {prop}: {options.listed(unknown, 5)}. Train them again.")
    fill_values = {name: 0 for name, table in ds.items() if table.dtype.kind != "f"}
    fill_values["status"] = Status.NO_DATA.value
    left_out = [label for label in all_labels.tolist() if label not in present]
    return ds.reindex({prop: all_labels}, fill_value=fill_values), left_out


def _neighbours(labels: Array, unseen: list[Any]) -> Array:
    """Give the place of each day of the year, or of the nearest seen one where another calendar may explain the gap."""
    places = np.arange(labels.size)
    seen = np.flatnonzero(~np.isin(labels, unseen))
    if not seen.size:
        return places
    apart = np.abs(places[:, None] - seen)
    apart = np.minimum(apart, labels.size - apart)
    return np.where(apart.min(axis=1) <= _CALENDAR_DRIFT, seen[apart.argmin(axis=1)], places)


def serving(ds: xr.Dataset, groups: Groups, unseen: list[Any], role: str) -> xr.Dataset:
    """Give tables for all the groups of a series, or refuse those that training never saw."""
    prop = groups.prop
    needed = groups.needed()
    labels = ds[prop].values
    if prop == "dayofyear" and np.isin(labels[needed], unseen).any():
        places = _neighbours(labels, unseen)
        ds = ds.isel(dayofyear=places).assign_coords(dayofyear=labels)
        labels = labels[places]
    if lacking := [label for label in labels[needed].tolist() if label in unseen]:
        message = (
            f"`{role}` has groups that training never saw: {prop} {options.listed(lacking, 12)}. "
            f"Train on them too, or select the trained ones in `{role}`."
        )
        if prop == "hour":
            message += f" {OTHER_STAMPS}"
        raise ValueError(message)
    return ds
