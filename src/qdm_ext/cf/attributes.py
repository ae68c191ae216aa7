"""The attributes of a result: those that stay true, and those that follow from its units."""

import re
from typing import Any

import xarray as xr

from qdm_ext.cf.grids import Place
from qdm_ext.cf.timeaxis import MONTH
from qdm_ext.cf.units import is_like
from qdm_ext.cf.variables import Variable

VALUE_ATTRS = ("valid_range", "valid_min", "valid_max", "actual_range", "least_significant_digit")
"""Attributes that new values make wrong. Readers mask values outside a stale valid range."""
_FILE_REFERENCES = ("coordinates", "ancillary_variables", "cell_measures", "associated_files")
_OTHER_UNITS_ATTRS = ("GRIB_units", "original_units")

# A standard name of precipitation in any of its forms. The group is its stem, such as "convective_precipitation".
_PRECIPITATION_NAME = re.compile(
    r"(?:lwe_)?(?:thickness_of_)?((?:\w+_)?(?:precipitation|snowfall|rainfall))_(?:flux|rate|amount)"
)
_NAME_BY_UNITS = {
    "kg m-2 s-1": "{}_flux",
    "kg m-2": "{}_amount",
    "m/s": "lwe_{}_rate",
    "m": "lwe_thickness_of_{}_amount",
}
# Rain is liquid already, so its names have no "lwe" (liquid water equivalent).
_RAINFALL_NAME_BY_UNITS = _NAME_BY_UNITS | {"m/s": "{}_rate", "m": "thickness_of_{}_amount"}

# One entry for time in `cell_methods`, such as "time: mean" or "time: sum within days (interval: 1 hour)".
_TIME_CELL_METHOD = re.compile(r"\s*\btime: \w+(?: (?:within|over) \w+)?(?: \([^)]*\))?")


def _is_on_other_grid(da: xr.DataArray, coords: xr.Dataset) -> bool:
    if any(dim not in coords.dims for dim in da.coords if dim in da.dims):
        return True
    old = Place.of(da)
    new = Place.of(coords)
    return old is not None and new is not None and not old.equals(new)


def attrs_to_keep(da: xr.DataArray, coords: xr.Dataset) -> dict[str, Any]:
    """Copy the attributes that stay true of new values on `coords`."""
    attrs = {name: value for name, value in da.attrs.items() if name not in VALUE_ATTRS + _FILE_REFERENCES}
    mappings = [name for name, coord in coords.coords.items() if "grid_mapping_name" in coord.attrs]
    if mappings:
        attrs["grid_mapping"] = mappings[0]
    elif "grid_mapping" in attrs and _is_on_other_grid(da, coords):
        del attrs["grid_mapping"]
    return attrs


def fitting_standard_name(name: str, units: str) -> str:
    """Give precipitation the standard name that its units call for: a flux in mm/d is a rate."""
    match = _PRECIPITATION_NAME.fullmatch(name)
    if match is None:
        return name
    stem = match[1]
    templates = _RAINFALL_NAME_BY_UNITS if stem.endswith("rainfall") else _NAME_BY_UNITS
    for canonical_units, template in templates.items():
        if is_like(units, canonical_units):
            return template.format(stem)
    return name


def _time_method(variable: Variable) -> str:
    """Give the cell method for time that describes a flow in these units."""
    if not variable.is_amount:
        return "mean"
    if variable.step == MONTH and variable.span == "day":
        return "mean (comment: of daily totals)"
    return "sum"


def in_units_of(attrs: dict[str, Any], old: Variable, new: Variable) -> dict[str, Any]:
    """Relabel values that were the variable `old`, and have been converted to `new`."""
    attrs = dict(attrs)
    if new.standard_name:
        attrs["standard_name"] = new.standard_name
    elif not new.measures_like(old) or attrs.get("standard_name") == "unknown":
        attrs.pop("standard_name", None)  # A flux's name does not fit a rate or an amount.

    has_new_span = new.step == MONTH and new.is_amount and new.span != old.span
    if new.accumulates and (new.is_amount != old.is_amount or has_new_span):
        other_methods = _TIME_CELL_METHOD.sub("", str(attrs.get("cell_methods", "")))
        attrs["cell_methods"] = f"{other_methods} time: {_time_method(new)}".strip()

    if new.units != old.units:
        for name in _OTHER_UNITS_ATTRS:
            attrs.pop(name, None)
    if new.units is not None:
        attrs["units"] = new.units
    return attrs
