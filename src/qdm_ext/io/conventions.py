"""Make a result a valid file of CF-1.8, in which no attribute is stale or names something absent."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.attributes import VALUE_ATTRS, fitting_standard_name
from qdm_ext.cf.bounds import folded
from qdm_ext.cf.grids import Place, axis_of
from qdm_ext.cf.pairing import COLUMN
from qdm_ext.cf.projections import with_corners, with_positions
from qdm_ext.cf.timeaxis import DAY, TimeAxis, find_time, holds_dates
from qdm_ext.cf.units import for_udunits

CONVENTIONS = "CF-1.8"

# Global attributes that describe the source's file, and not a result that is made from it.
_STALE = {
    "tracking_id",
    "creation_date",
    "coordinates",
    "frequency",
    "table_id",
    "external_variables",
    "Conventions",
    "featureType",
    "cdm_data_type",
    "variable_id",
    "NCO",
    "CDI",
    "CDO",
    "qdm_ext_record",
}
_STALE_PREFIXES = ("_", "geospatial_", "time_coverage_", "grid", "nominal_resolution", "DODS")

_REFERRING = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures", "formula_terms")
"""The attributes whose values name other variables."""
_DEGREES = {"latitude": "degrees_north", "longitude": "degrees_east"}
_CELL_METHOD = re.compile(r"((?:\w+: +)+)(\w+(?: +(?:where|over|within) +\w+)*(?: *\([^)]*\))?)")
"""The axes, such as "area: time: ", and then the method, such as "mean where land (comment)"."""
_FIRST_GREGORIAN_YEAR = 1583
_EXACT_PART_OF_A_DAY = DAY // 32
"""Its multiples are binary fractions of a day, which a float holds exactly."""


def lasting_globals(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Keep those global attributes of the source that are still true of a result."""
    return {key: value for key, value in attrs.items() if key not in _STALE and not key.startswith(_STALE_PREFIXES)}


def bounds_and_mappings(ds: xr.Dataset) -> set[Any]:
    """Name the variables that only describe the cells and steps of others."""
    names = set()
    for variable in ds.variables.values():
        names.add(variable.attrs.get("bounds"))
        names.add(variable.attrs.get("grid_mapping"))
    return names


def _could_identify_stations(coord: xr.DataArray) -> bool:
    """Tell whether a coordinate is text that differs from station to station."""
    if coord.dtype.kind not in "USOT" or holds_dates(coord):
        return False
    if not coord.ndim and coord.name != COLUMN:
        return False
    return np.unique(coord.values).size == coord.size


def _as_time_series(ds: xr.Dataset, time_name: str, at_stations: bool) -> xr.Dataset:
    """Mark stations that have positions as CF's time series (CF 9), with their names as IDs where they have none."""
    first = next(iter(ds.data_vars.values()))
    place = Place.of(ds)
    if place is None or len(place.dims) > 1 or set(first.dims) != {*place.dims, *ds[time_name].dims}:
        return ds
    station_coords = [coord for coord in ds.coords.values() if coord.dims == place.dims]
    has_id = any(coord.attrs.get("cf_role") == "timeseries_id" for coord in station_coords)
    names = [coord.name for coord in station_coords if _could_identify_stations(coord)]
    if names and not has_id:
        ds.variables[names[0]].attrs["cf_role"] = "timeseries_id"
    if at_stations or has_id or names:
        return ds.assign_attrs(featureType="timeSeries")
    return ds


def _cell_methods(text: str, ds: xr.Dataset, time_name: str) -> str:
    """Keep the methods along axes that the file has. Those over days belong to a climatology, which it is not."""
    text = re.sub(r"time: sum within days time: mean over days", "time: mean (comment: of daily totals)", text)
    text = re.sub(r"time: (\w+) within days time: (\w+) over days", r"time: \2 (comment: of daily \1)", text)
    valid_axes = {"area", "time", *map(str, ds.variables), *map(str, ds.dims)}
    kept = []
    for axes, method in _CELL_METHOD.findall(text):
        if set(re.findall(r"\w+", axes)) <= valid_axes:
            kept.append(re.sub(r"\btime:", f"{time_name}:", axes) + method)
    return " ".join(kept)


def _valid_attrs(variable: xr.Variable, ds: xr.Dataset) -> dict[str, Any]:
    """Leave out the attributes that describe the old values, have names that CF forbids, or name something absent."""
    attrs = {}
    for key, value in variable.attrs.items():
        if key in VALUE_ATTRS or not re.fullmatch(r"[A-Za-z]\w*", key):
            continue
        if key in _REFERRING:
            referred = re.findall(r"\b(\w+)\b(?!:)", str(value))  # In "area: areacella", the second word.
            if not set(referred) <= set(ds.variables):
                continue
        attrs[key] = value
    if attrs.get("standard_name") == "unknown":
        del attrs["standard_name"]
    return attrs


def _label(ds: xr.Dataset, time_name: str) -> None:
    """Give each variable the attributes that CF asks of it, and take away those that are no longer true."""
    bounds = {variable.attrs.get("bounds") for variable in ds.variables.values()}
    for name, variable in ds.variables.items():
        attrs = _valid_attrs(variable, ds)
        axis = None
        if name in ds.coords and name not in bounds and name != time_name:
            axis = axis_of(name, ds[name])

        if name == time_name:
            attrs["standard_name"] = "time"
            attrs["axis"] = "T"
        elif axis:
            attrs["standard_name"] = axis
            if not str(attrs.get("units")).startswith("rad"):
                attrs["units"] = _DEGREES[axis]
        elif "units" in attrs:
            attrs["units"] = for_udunits(str(attrs["units"]))

        if name in ds.data_vars and "standard_name" in attrs:
            attrs["standard_name"] = fitting_standard_name(str(attrs["standard_name"]), attrs.get("units", ""))
        methods = _cell_methods(str(attrs.pop("cell_methods", "")), ds, time_name)
        if methods:
            attrs["cell_methods"] = methods
        is_described = attrs.keys() & {"long_name", "standard_name", "grid_mapping_name"}
        if name not in bounds and not is_described:
            attrs["long_name"] = str(name)
        variable.attrs = attrs


def _time_encoding(time: xr.DataArray) -> dict[str, Any]:
    """Choose units in which the dates are exact, and keep the source's name for the calendar where it is true."""
    axis = TimeAxis.of(time, "the result")
    is_subdaily = (axis.step or DAY) < DAY
    is_exact_in_days = not (axis.seconds % _EXACT_PART_OF_A_DAY).any()
    unit = "days" if is_exact_in_days and not is_subdaily else "minutes"

    calendar = time.encoding.get("calendar", axis.calendar)
    is_gregorian = {calendar, axis.calendar} <= {"standard", "gregorian", "proleptic_gregorian"}
    if is_gregorian and axis.first_year < _FIRST_GREGORIAN_YEAR:  # Before then, these calendars differ.
        calendar = axis.calendar
    elif calendar == "gregorian":
        calendar = "standard"
    return {"units": f"{unit} since {axis.first_year:04}-01-01", "calendar": calendar, "dtype": "f8"}


def _encode(ds: xr.Dataset, time_name: str, time_encoding: Mapping[str, Any]) -> None:
    """Choose types that CF-1.8 has, and list the coordinates: a grid mapping and bounds are none."""
    auxiliary = bounds_and_mappings(ds)
    for name, variable in ds.variables.items():
        dtype = variable.dtype
        if name in (time_name, ds[time_name].attrs.get("bounds")):
            variable.encoding.update(time_encoding)
        elif holds_dates(ds[name]):
            variable.encoding["dtype"] = "f8"
        elif dtype.kind == "u" or (dtype.kind == "i" and dtype.itemsize == 8):
            fits_int32 = np.all(np.abs(variable.values.astype(float)) < 2**31)
            variable.encoding["dtype"] = "i4" if fits_int32 else "f8"
        if name in ds.coords:
            variable.encoding["_FillValue"] = None
    for name, da in ds.items():
        coordinates = [str(key) for key in da.coords if key not in ds.dims and key not in auxiliary]
        ds.variables[name].encoding["coordinates"] = " ".join(coordinates) or None


def conforming(ds: xr.Dataset, at_stations: bool) -> xr.Dataset:
    """Give a result as it is to be written. `at_stations` says that the observations were declared time series."""
    time_name = find_time(next(iter(ds.data_vars.values())), "the result")
    time_encoding = _time_encoding(ds[time_name])
    ds = with_corners(folded(with_positions(ds))).drop_encoding().copy()

    mappings = [name for name, coord in ds.coords.items() if "grid_mapping_name" in coord.attrs]
    if mappings:
        for da in ds.values():
            da.attrs.setdefault("grid_mapping", mappings[0])
    ds = _as_time_series(ds, time_name, at_stations).copy()
    _label(ds, time_name)
    _encode(ds, time_name, time_encoding)

    # As plain variables, these are not listed as coordinates of the file.
    auxiliary = bounds_and_mappings(ds)
    ds = ds.reset_coords([name for name in ds.coords if name in auxiliary])
    for name in auxiliary & set(ds.variables):
        ds.variables[name].encoding["coordinates"] = None
    return ds.assign_attrs(Conventions=CONVENTIONS)
