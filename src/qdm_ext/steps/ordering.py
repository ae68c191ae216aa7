"""Keep the order that holds between variables: a mean and its extremes, dew point and temperature, snow and rain."""

import re
from collections.abc import Hashable
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.catalogue import moist_temperature, statistic_of, without_statistic
from qdm_ext.cf.series import Series
from qdm_ext.cf.units import is_like
from qdm_ext.cf.variables import Variable
from qdm_ext.pipeline.labelling import with_note

# The words of two notes in `history`, by which `describe` finds them.
SORTED_EXTREMES = "The mean and its extremes were sorted"
LIMITED_MOISTURE = "was limited by the temperature"

_RANKS = {"minimum": 0, "mean": 1, "maximum": 2}
_CMIP_NAMES = {"minimum": "tasmin", "mean": "tas", "maximum": "tasmax"}
_NAMES_OF_THE_MEAN = ("t2m", "temp", "t", "tair", "temperature")
_TOTAL_NAME = r"pr(adjust)?|precip\w*|prec|prcp|ppt|rr"
_TOTAL_STANDARD_NAME = r"(lwe_)?(thickness_of_)?precipitation_"
_AIR_NAME = r"(?:air_?)?(?:t|ta|tair|temp|temperature)(?:_?air)?(?:_?2m?)?(?:_?mean)?|air|dry_?bulb\w*"
_AIR_DESCRIPTION = r"air[ _]temperature$|dry.bulb"
_PRESSURE_LEVEL = r"\d{3}$|\d ?(?:hpa|mb)"

Variables = dict[Hashable, Variable]
"""Some variables of a Dataset, by name."""


def in_order(ds: xr.Dataset) -> xr.Dataset:
    """Put right the days on which the variables contradict each other. A missing value stays missing."""
    temperatures = _temperature_family(ds)
    ds = _sort_values(ds, temperatures, note="Values sorted on the days")
    for family in _other_families(ds):
        ds = _sort_values(ds, family, note=SORTED_EXTREMES)
    ds = _limit_moisture(ds, temperatures)
    return _limit_snowfall(ds)


def _variable(ds: xr.Dataset, name: Hashable) -> Variable:
    return Variable.of(ds[name], str(name), None, strict=False)


def _variables(ds: xr.Dataset) -> Variables:
    return {name: _variable(ds, name) for name in ds.data_vars}


def _rank(ds: xr.Dataset, name: Hashable) -> int:
    """Give 0 for a minimum, 1 for a mean and 2 for a maximum."""
    return _RANKS[statistic_of(name, ds[name].attrs)]


def _in_units(values: xr.Variable, source: Variable, target: Variable) -> xr.Variable:
    scale, offset = source.conversion(target, "one variable", "another")
    if scale == 1 and offset == 0:
        return values
    return values.astype(float) * scale + offset


def _at_most(values: xr.Variable, ceiling: xr.Variable) -> xr.Variable:
    """Lower `values` to the `ceiling`. Where either is missing, the value stays."""
    return values.where(~(values > ceiling), ceiling)


def _with_values(ds: xr.Dataset, new_values: dict[Hashable, xr.Variable], note: str) -> xr.Dataset:
    """Replace the values of some variables, with a note in their history and in that of the Dataset."""
    ds = with_note(ds, note)
    for name, values in new_values.items():
        da = ds[name]
        values = values.transpose(*da.dims).astype(da.dtype)
        ds[name] = with_note(da.copy(deep=False, data=values.data), note)
    return ds


# A mean and its extremes


def _dry_temperatures(ds: xr.Dataset) -> Variables:
    """Find the temperatures that are neither a dew point nor a wet bulb."""
    return {
        name: variable
        for name, variable in _variables(ds).items()
        if variable.name == "temperature" and not moist_temperature(name, ds[name].attrs)
    }


def _candidates(temperatures: Variables, statistic: str) -> list[Hashable]:
    """Name the temperatures that may be the daily minimum, mean or maximum of the air."""
    names = [name for name, variable in temperatures.items() if variable.detail == statistic]
    if statistic != "mean":
        return names
    # Other temperatures, of the sea or the soil, are daily means too.
    names = [name for name in names if temperatures[name].standard_name in (None, "air_temperature")]
    if names:
        return names
    unlabelled = [name for name, variable in temperatures.items() if not variable.detail]
    return [name for name in unlabelled if str(name).lower() in _NAMES_OF_THE_MEAN]


def _temperature_family(ds: xr.Dataset) -> Variables:
    """Find the minimum, the mean and the maximum, in that order. CMIP's names decide among several."""
    temperatures = _dry_temperatures(ds)
    family: Variables = {}
    for statistic, cmip_name in _CMIP_NAMES.items():
        names = _candidates(temperatures, statistic)
        if cmip_name in names:
            family[cmip_name] = temperatures[cmip_name]
        elif len(names) == 1:
            family[names[0]] = temperatures[names[0]]
    return family


def _other_families(ds: xr.Dataset) -> list[Variables]:
    """Find each humidity or wind that has an extreme named after it, as hurs has hursmax. The least comes first."""
    variables = _variables(ds)
    names_by_stem: dict[tuple[str, str | None], list[Hashable]] = {}
    for name, variable in variables.items():
        is_moist = variable.name == "temperature" and moist_temperature(name, ds[name].attrs)
        if is_moist or variable.name in ("humidity", "specific_humidity", "wind"):
            names_by_stem.setdefault((without_statistic(name), variable.name), []).append(name)

    families = []
    for names in names_by_stem.values():
        ranks = {name: _rank(ds, name) for name in names}
        is_unambiguous = len(set(ranks.values())) == len(names)
        if is_unambiguous:
            families.append({name: variables[name] for name in sorted(names, key=ranks.__getitem__)})
    return families


def _sort_values(ds: xr.Dataset, family: Variables, note: str) -> xr.Dataset:
    """Exchange values until the two or three variables of a `family` are in their order. `note` opens the history."""
    names = list(family)
    layouts = {frozenset(ds[name].dims) for name in names}
    if len(names) < 2 or len(layouts) > 1:
        return ds

    # Three exchanges sort three values. The outer pair comes first, for days that lack the middle one.
    exchanges = [(names[0], names[-1])]
    if len(names) > 2:
        exchanges += pairwise(names)

    values = {name: ds[name].variable for name in names}
    for low, high in exchanges:
        low_as_high = _in_units(values[low], family[low], family[high])
        high_as_low = _in_units(values[high], family[high], family[low])
        is_in_order = ~(values[low] > high_as_low)
        values[low] = values[low].where(is_in_order, high_as_low)
        values[high] = values[high].where(is_in_order, low_as_high)
    order = " <= ".join(map(str, names))
    return _with_values(ds, values, f"{note} where {order} failed")


# Dew point and wet bulb


def _is_near_the_ground(da: xr.DataArray) -> bool:
    labels = (da.name, da.attrs.get("long_name"))
    return not any(re.search(_PRESSURE_LEVEL, str(label).lower()) for label in labels)


def _is_air_temperature(da: xr.DataArray, variable: Variable) -> bool:
    description = str(variable.standard_name or da.attrs.get("long_name")).lower()
    is_of_air = re.fullmatch(_AIR_NAME, str(da.name).lower()) or re.search(_AIR_DESCRIPTION, description)
    return bool(is_of_air) and _is_near_the_ground(da)


def _air_temperatures(ds: xr.Dataset, family: Variables) -> dict[Hashable, int]:
    """Give the rank of each temperature of the air. One whose labels name no statistic serves as the mean."""
    ranks = {name: _RANKS[variable.detail or "mean"] for name, variable in family.items()}
    if _RANKS["mean"] in ranks.values():
        return ranks
    unlabelled = [
        name
        for name, variable in _dry_temperatures(ds).items()
        if not variable.detail and _is_air_temperature(ds[name], variable)
    ]
    if len(unlabelled) == 1:
        ranks[unlabelled[0]] = _rank(ds, unlabelled[0])
    return ranks


def _moist_temperatures(ds: xr.Dataset, kind: str) -> dict[Hashable, int]:
    """Give the rank of each "dew point" or "wet bulb" near the ground."""
    ranks = {}
    for name, variable in _variables(ds).items():
        is_temperature = variable.name == "temperature" and not variable.is_difference
        if is_temperature and moist_temperature(name, ds[name].attrs) == kind and _is_near_the_ground(ds[name]):
            ranks[name] = _rank(ds, name)
    return ranks


def _limit_moisture(ds: xr.Dataset, temperatures: Variables) -> xr.Dataset:
    """Keep dew point <= wet bulb <= temperature. Air cannot hold more water than saturates it, so the excess goes."""
    ceiling_ranks = _air_temperatures(ds, temperatures)
    for kind in ("wet bulb", "dew point"):
        ranks = _moist_temperatures(ds, kind)
        for name, rank in ranks.items():
            # A day's mean dew point is often over its minimum temperature, but never over its mean or maximum.
            ceilings = [other for other, other_rank in ceiling_ranks.items() if other_rank >= rank]
            ceilings = [other for other in ceilings if set(ds[other].dims) == set(ds[name].dims)]
            if ceilings:
                ds = _lower_to_ceilings(ds, name, ceilings)
        ceiling_ranks |= ranks
    return ds


def _rounded_down(exact: xr.Variable, dtype: np.dtype[Any]) -> xr.Variable:
    """Cast a ceiling to `dtype`. Rounding it up would leave the values a hair over it."""
    rounded = exact.astype(dtype)
    if dtype.kind != "f" or exact.dtype == dtype:
        return rounded
    just_under: Any = np.nextafter(rounded, dtype.type(-np.inf))
    return rounded.where(~(rounded > exact), just_under)


def _lower_to_ceilings(ds: xr.Dataset, name: Hashable, ceilings: list[Hashable]) -> xr.Dataset:
    """Lower a variable to the least of its `ceilings`, which stay as they are."""
    values = ds[name].variable
    for ceiling in ceilings:
        exact = _in_units(ds[ceiling].variable, _variable(ds, ceiling), _variable(ds, name))
        values = _at_most(values, _rounded_down(exact, values.dtype))
    ceiling_names = ", ".join(map(str, ceilings))
    return _with_values(ds, {name: values}, f"{name} {LIMITED_MOISTURE} ({ceiling_names})")


# Snowfall


def _is_snowfall_as_water(name: Hashable, variable: Variable) -> bool:
    """Tell the water of snowfall from a depth of fresh snow, which is no part of the total precipitation."""
    if not variable.is_precipitation or variable.detail != "snowfall":
        return False
    is_mass = is_like(variable.units or "", "kg m-2", "kg m-2 s-1")
    return is_mass or "lwe" in (variable.standard_name or "") or str(name).lower().startswith("prsn")


def _is_total_precipitation(name: Hashable, variable: Variable) -> bool:
    if not variable.is_precipitation or variable.detail == "snowfall":
        return False
    has_standard_name = re.match(_TOTAL_STANDARD_NAME, variable.standard_name or "")
    has_name = re.fullmatch(_TOTAL_NAME, str(name).lower())
    return bool(variable.detail == "total" or has_standard_name or has_name)


def _limit_snowfall(ds: xr.Dataset) -> xr.Dataset:
    """Keep the snowfall within the total precipitation, if there is one of each."""
    variables = _variables(ds)
    snow_names = [name for name, variable in variables.items() if _is_snowfall_as_water(name, variable)]
    total_names = [name for name, variable in variables.items() if _is_total_precipitation(name, variable)]
    if len(snow_names) != 1 or len(total_names) != 1:
        return ds
    [snow_name] = snow_names
    [total_name] = total_names
    if set(ds[snow_name].dims) != set(ds[total_name].dims):
        return ds

    snow = Series.of(ds[snow_name], str(snow_name), strict=False)
    total = Series.of(ds[total_name], str(total_name), strict=False)
    values = _at_most(snow.da.variable, total.converted(snow.variable, snow.role).variable)
    return _with_values(ds, {snow_name: values}, f"{snow_name} was lowered to {total_name} where over it")
