"""The attributes of a result: those that stay true, and those that follow from its units."""

import re
from typing import Any

import xarray as xr

from qdm_ext.cf.grids import Place
from qdm_ext.cf.timeaxis import MONTH
from qdm_ext.cf.units import is_like
from qdm_ext.cf.variables import Variable

OF_VALUES = ("valid_range", "valid_min", "valid_max", "actual_range", "least_significant_digit")
"""Attributes that new values make wrong. Readers mask values outside a stale valid range."""
_OF_THE_FILE = ("coordinates", "ancillary_variables", "cell_measures", "associated_files")
_WATER_NAMES = [
    {"kg m-2 s-1": "{}_flux", "kg m-2": "{}_amount", "m/s": "lwe_{}_rate", "m": "lwe_thickness_of_{}_amount"},
    {"kg m-2 s-1": "{}_flux", "kg m-2": "{}_amount", "m/s": "{}_rate", "m": "thickness_of_{}_amount"},
]


def _moved(da: xr.DataArray, coords: xr.Dataset) -> bool:
    if any(dim not in coords.dims for dim in da.coords if dim in da.dims):
        return True
    old, new = Place.of(da), Place.of(coords)
    return bool(old and new and not old.equals(new))


def lasting_attrs(da: xr.DataArray, coords: xr.Dataset) -> dict[str, Any]:
    """Copy the attributes that stay true of new values on `coords`."""
    attrs = {name: value for name, value in da.attrs.items() if name not in OF_VALUES + _OF_THE_FILE}
    mappings = [name for name, coord in coords.coords.items() if "grid_mapping_name" in coord.attrs]
    if mappings:
        attrs["grid_mapping"] = mappings[0]
    elif "grid_mapping" in attrs and _moved(da, coords):
        del attrs["grid_mapping"]
    return attrs


def fitting_standard_name(name: str, units: str) -> str:
    """Give precipitation the standard name that its units call for: a flux in mm/d is a rate."""
    match = re.fullmatch(
        r"(?:lwe_)?(?:thickness_of_)?((?:\w+_)?(?:precipitation|snowfall|rainfall))_(?:flux|rate|amount)", name
    )
    forms = _WATER_NAMES[match is not None and match[1].endswith("rainfall")]
    return next((form.format(match[1]) for like, form in forms.items() if match and is_like(units, like)), name)


def in_units_of(attrs: dict[str, Any], old: Variable, new: Variable) -> dict[str, Any]:
    """Relabel values that were the variable `old`, and have been brought to `new`."""
    attrs = dict(attrs)
    if new.standard_name:
        attrs["standard_name"] = new.standard_name
    elif not new.measures_like(old) or attrs.get("standard_name") == "unknown":
        attrs.pop("standard_name", None)  # A flux's name does not fit a rate or an amount.
    monthly = new.step == MONTH and new.is_amount
    if new.accumulates and (new.is_amount != old.is_amount or (monthly and new.span != old.span)):
        method = (
            "mean (comment: of daily totals)" if monthly and new.span == "day" else "sum" if new.is_amount else "mean"
        )
        others = re.sub(
            r"\s*\btime: \w+(?: (?:within|over) \w+)?(?: \([^)]*\))?", "", str(attrs.get("cell_methods", ""))
        )
        attrs["cell_methods"] = f"{others} time: {method}".strip()
    if new.units != old.units:
        attrs = {name: value for name, value in attrs.items() if name not in ("GRIB_units", "original_units")}
    return attrs if new.units is None else attrs | {"units": new.units}
