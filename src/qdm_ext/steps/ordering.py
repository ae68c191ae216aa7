"""Keep the order that holds between variables: a mean and its extremes, dew point and temperature, snow and rain."""

import re
from typing import Any

import numpy as np
import xarray as xr
from xsdba.formatting import update_history

from qdm_ext.cf.catalogue import moist_temperature, statistic_of, without_statistic
from qdm_ext.cf.series import Series
from qdm_ext.cf.units import is_like
from qdm_ext.cf.variables import Variable

_ORDER = {"minimum": "tasmin", "mean": "tas", "maximum": "tasmax"}
_MEANS = ("t2m", "temp", "t", "tair", "temperature")
_TOTALS = r"pr(adjust)?|precip\w*|prec|prcp|ppt|rr"
_STATISTICS = list(_ORDER)
_AIR_NAME = r"(?:air_?)?(?:t|ta|tair|temp|temperature)(?:_?air)?(?:_?2m?)?(?:_?mean)?|air|dry_?bulb\w*"
_AIR_TEXT = r"air[ _]temperature$|dry.bulb"
_ALOFT = r"\d{3}$|\d ?(?:hpa|mb)"
SORTED_EXTREMES = "The mean and its extremes were sorted"
LIMITED_MOISTURE = "was limited by the temperature"
"""The words of two notes in `history`, by which `describe` finds them."""


def _temperatures(ds: xr.Dataset) -> dict[Any, Variable]:
    """Find the minimum, the mean and the maximum, in that order. CMIP's names decide among several."""
    variables = {name: Variable.of(da, str(name), None, strict=False) for name, da in ds.data_vars.items()}
    variables = {name: variable for name, variable in variables.items() if variable.name == "temperature"}
    variables = {name: variable for name, variable in variables.items() if not moist_temperature(name, ds[name].attrs)}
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
    temperatures = _temperatures(ds)
    ds = _sorted(ds, temperatures, "Values sorted on the days where {} failed")
    for family in _other_extremes(ds):
        ds = _sorted(ds, family, SORTED_EXTREMES + " where {} failed")
    ds = _moisture_under_temperature(ds, temperatures)
    return _snow_within_total(ds)


def _variable(ds: xr.Dataset, name: Any) -> Variable:
    return Variable.of(ds[name], str(name), None, strict=False)


def _rank(ds: xr.Dataset, name: Any) -> int:
    """Give 0 for a minimum, 1 for a mean and 2 for a maximum."""
    return _STATISTICS.index(statistic_of(name, ds[name].attrs))


def _other_extremes(ds: xr.Dataset) -> list[dict[Any, Variable]]:
    """Find each humidity or wind that has an extreme named after it, as hurs has hursmax. The least comes first."""
    families: dict[tuple[str, str | None], list[Any]] = {}
    for name, da in ds.data_vars.items():
        entry = _variable(ds, name).name
        is_moist = entry == "temperature" and moist_temperature(name, da.attrs)
        if is_moist or entry in ("humidity", "specific_humidity", "wind"):
            families.setdefault((without_statistic(name), entry), []).append(name)

    ordered = []
    for names in families.values():
        by_rank = {_rank(ds, name): name for name in names}
        if len(by_rank) == len(names):
            ordered.append({by_rank[rank]: _variable(ds, by_rank[rank]) for rank in sorted(by_rank)})
    return ordered


def _is_near_the_ground(da: xr.DataArray) -> bool:
    return not any(re.search(_ALOFT, str(label).lower()) for label in (da.name, da.attrs.get("long_name")))


def _air_temperatures(ds: xr.Dataset, temperatures: dict[Any, Variable]) -> dict[Any, int]:
    """Give the rank of each temperature of the air. One whose labels name no statistic serves as the mean."""
    ranks = {name: _STATISTICS.index(variable.detail or "mean") for name, variable in temperatures.items()}
    if _STATISTICS.index("mean") in ranks.values():
        return ranks
    unnamed = []
    for name, da in ds.data_vars.items():
        variable = _variable(ds, name)
        if variable.name != "temperature" or variable.detail or moist_temperature(name, da.attrs):
            continue
        text = str(variable.standard_name or da.attrs.get("long_name")).lower()
        if _is_near_the_ground(da) and (re.fullmatch(_AIR_NAME, str(name).lower()) or re.search(_AIR_TEXT, text)):
            unnamed.append(name)
    if len(unnamed) == 1:
        ranks[unnamed[0]] = _rank(ds, unnamed[0])
    return ranks


def _moisture_under_temperature(ds: xr.Dataset, temperatures: dict[Any, Variable]) -> xr.Dataset:
    """Keep dew point <= wet bulb <= temperature. Air cannot hold more water than saturates it, so the excess goes."""
    ceilings = _air_temperatures(ds, temperatures)
    for kind in ("wet bulb", "dew point"):
        ranks = {}
        for name, da in ds.data_vars.items():
            variable = _variable(ds, name)
            is_temperature = variable.name == "temperature" and not variable.is_difference
            if is_temperature and moist_temperature(name, da.attrs) == kind and _is_near_the_ground(da):
                ranks[name] = _rank(ds, name)
        for name, rank in ranks.items():
            # A day's mean dew point is often over its minimum temperature, but never over its mean or maximum.
            above = [other for other in ceilings if ceilings[other] >= rank]
            ds = _lowered(ds, name, [other for other in above if set(ds[other].dims) == set(ds[name].dims)])
        ceilings |= ranks
    return ds


def _lowered(ds: xr.Dataset, name: Any, ceilings: list[Any]) -> xr.Dataset:
    """Lower a variable to the least of its `ceilings`, which stay as they are."""
    if not ceilings:
        return ds
    values = ds[name].variable
    for ceiling in ceilings:
        exact = _in_units(ds[ceiling].variable, _variable(ds, ceiling), _variable(ds, name))
        most = exact.astype(values.dtype)
        if values.dtype.kind == "f" and exact.dtype != values.dtype:  # Rounding up would leave it a hair over.
            just_under: Any = np.nextafter(most, values.dtype.type(-np.inf))
            most = most.where(~(most > exact), just_under)
        values = values.where(~(values > most), most)
    return _noted(ds, {name: values}, f"{name} {LIMITED_MOISTURE} ({', '.join(map(str, ceilings))})")


def _sorted(ds: xr.Dataset, variables: dict[Any, Variable], note: str) -> xr.Dataset:
    """Exchange values until two or three `variables` are in their order. The `note` has a place for that order."""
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
    return _noted(ds, values, note.format(" <= ".join(map(str, names))))
