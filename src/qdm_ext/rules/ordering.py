"""Keep the order that holds between variables: of a day's temperatures, and of snowfall and total precipitation."""

import re
from typing import Any

import xarray as xr
from xsdba.formatting import update_history

from qdm_ext.cf.series import Series
from qdm_ext.cf.units import is_like
from qdm_ext.cf.variables import Variable

_ORDER = {"minimum": "tasmin", "mean": "tas", "maximum": "tasmax"}
_MEANS = ("t2m", "temp", "t", "tair", "temperature")
_TOTALS = r"pr(adjust)?|precip\w*|prec|prcp|ppt|rr"


def _temperatures(ds: xr.Dataset) -> dict[Any, Variable]:
    """Find the minimum, the mean and the maximum, in that order. CMIP's names decide among several."""
    variables = {name: Variable.of(da, str(name), None, strict=False) for name, da in ds.data_vars.items()}
    variables = {name: variable for name, variable in variables.items() if variable.name == "temperature"}
    found: dict[Any, Variable] = {}
    for detail, usual in _ORDER.items():
        names = [name for name, variable in variables.items() if variable.detail == detail]
        if detail == "mean":  # Other temperatures, of the sea or the soil, are daily means too.
            names = [name for name in names if variables[name].standard_name in (None, "air_temperature")]
            names = names or [name for name, v in variables.items() if not v.detail and str(name).lower() in _MEANS]
        names = [usual] if usual in names else names
        found |= {names[0]: variables[names[0]]} if len(names) == 1 else {}
    return found


def _in_units(values: xr.Variable, source: Variable, target: Variable) -> xr.Variable:
    scale, offset = source.conversion(target, "one variable", "another")
    return values if (scale, offset) == (1, 0) else values.astype(float) * scale + offset


def _snow_and_total(ds: xr.Dataset) -> list[Any]:
    """Name the snowfall and the total, if there is one of each. A depth of fresh snow is no part of the total."""
    found: dict[bool, list[Any]] = {True: [], False: []}
    for name, da in ds.data_vars.items():
        own, short = Variable.of(da, str(name), None, strict=False), str(name).lower()
        standard, is_mass = own.standard_name or "", is_like(own.units or "", "kg m-2", "kg m-2 s-1")
        if own.is_precipitation and own.detail == "snowfall":
            found[True] += [name] * (is_mass or "lwe" in standard or short.startswith("prsn"))
        elif own.is_precipitation:
            is_total = re.match(r"(lwe_)?(thickness_of_)?precipitation_", standard) or re.fullmatch(_TOTALS, short)
            found[False] += [name] * bool(own.detail == "total" or is_total)
    return [*found[True], *found[False]] if len(found[True]) == len(found[False]) == 1 else []


def _noted(ds: xr.Dataset, values: dict[Any, xr.Variable], note: str) -> xr.Dataset:
    ds = ds.assign_attrs(history=update_history(note, ds) if "history" in ds.attrs else update_history(note))
    for name, own in values.items():
        data = own.transpose(*ds[name].dims).astype(ds[name].dtype).data
        ds[name] = ds[name].copy(deep=False, data=data).assign_attrs(history=update_history(note, ds[name]))
    return ds


def _snow_within_total(ds: xr.Dataset) -> xr.Dataset:
    names = _snow_and_total(ds)
    if not names or set(ds[names[0]].dims) != set(ds[names[1]].dims):
        return ds
    snow, total = (Series.of(ds[name], str(name), strict=False) for name in names)
    most, values = total.converted(snow.variable, snow.role).variable, snow.da.variable
    return _noted(
        ds, {names[0]: values.where(~(values > most), most)}, "{} was lowered to {} where over it".format(*names)
    )


def in_order(ds: xr.Dataset) -> xr.Dataset:
    """Put right the days on which the variables contradict each other. A missing value stays missing."""
    return _snow_within_total(_sorted_temperatures(ds))


def _sorted_temperatures(ds: xr.Dataset) -> xr.Dataset:
    variables = _temperatures(ds)
    names = list(variables)
    if len(names) < 2 or len({frozenset(ds[name].dims) for name in names}) > 1:
        return ds
    values = {name: ds[name].variable for name in names}
    # Three exchanges sort three values. The outer pair comes first, for days that lack the middle one.
    for low, high in [(names[0], names[-1]), *(zip(names, names[1:], strict=False) if len(names) > 2 else ())]:
        lower, upper = (
            _in_units(values[low], variables[low], variables[high]),
            _in_units(values[high], variables[high], variables[low]),
        )
        fine = ~(values[low] > upper)
        values[low], values[high] = values[low].where(fine, upper), values[high].where(fine, lower)
    return _noted(ds, values, f"Values sorted on the days where {' <= '.join(map(str, names))} failed")
