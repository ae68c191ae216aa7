"""Make a result a valid file of CF-1.8, in which no attribute is stale or names something absent."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.attributes import OF_VALUES, fitting_standard_name
from qdm_ext.cf.bounds import folded
from qdm_ext.cf.grids import Place, axis_of
from qdm_ext.cf.pairing import COLUMN
from qdm_ext.cf.projections import with_corners, with_positions
from qdm_ext.cf.timeaxis import DAY, TimeAxis, find_time, holds_dates
from qdm_ext.cf.units import for_udunits

CONVENTIONS = "CF-1.8"
_STALE = {"tracking_id", "creation_date", "coordinates", "frequency", "table_id", "external_variables", "Conventions"}
_STALE |= {"featureType", "cdm_data_type", "variable_id", "NCO", "CDI", "CDO", "qdm_ext_record"}
_STALE_PREFIXES = ("_", "geospatial_", "time_coverage_", "grid", "nominal_resolution", "DODS")
_NAMING = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures", "formula_terms")
_DEGREES = {"latitude": "degrees_north", "longitude": "degrees_east"}


def lasting_globals(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Keep those global attributes of the source that are still true of a result."""
    return {key: value for key, value in attrs.items() if key not in _STALE and not key.startswith(_STALE_PREFIXES)}


def bounds_and_mappings(ds: xr.Dataset) -> set[Any]:
    """Name the variables that only describe the cells and steps of others."""
    return {variable.attrs.get(key) for variable in ds.variables.values() for key in ("bounds", "grid_mapping")}


def _as_time_series(ds: xr.Dataset, time_name: str, declared: bool) -> xr.Dataset:
    """Mark stations that have positions as CF's time series (CF 9), with their names as IDs where they have none."""
    first, place = next(iter(ds.data_vars.values())), Place.of(ds)
    if place is None or len(place.dims) > 1 or set(first.dims) != {*place.dims, *ds[time_name].dims}:
        return ds
    along = {name: coord for name, coord in ds.coords.items() if coord.dims == place.dims}
    has_id = any(coord.attrs.get("cf_role") == "timeseries_id" for coord in along.values())
    names = [n for n, c in along.items() if c.dtype.kind in "USOT" and not holds_dates(c) and (c.ndim or n == COLUMN)]
    names = [name for name in names if np.unique(ds[name].values).size == ds[name].size]
    if names and not has_id:
        ds.variables[names[0]].attrs["cf_role"] = "timeseries_id"
    return ds.assign_attrs(featureType="timeSeries") if declared or has_id or names else ds


def _cell_methods(text: str, ds: xr.Dataset, time_name: str) -> str:
    """Keep the methods along axes that the file has. Those over days belong to a climatology, which it is not."""
    text = re.sub(r"time: sum within days time: mean over days", "time: mean (comment: of daily totals)", text)
    text = re.sub(r"time: (\w+) within days time: (\w+) over days", r"time: \2 (comment: of daily \1)", text)
    known, kept = {"area", "time", *map(str, ds.variables), *map(str, ds.dims)}, []
    for names, method in re.findall(r"((?:\w+: +)+)(\w+(?: +(?:where|over|within) +\w+)*(?: *\([^)]*\))?)", text):
        kept += [re.sub(r"\btime:", f"{time_name}:", names) + method] * (set(re.findall(r"\w+", names)) <= known)
    return " ".join(kept)


def _label(ds: xr.Dataset, time_name: str) -> None:
    """Give each variable the attributes that CF asks of it, and take away those that are no longer true."""
    bounds = {variable.attrs.get("bounds") for variable in ds.variables.values()}
    for name, variable in ds.variables.items():
        attrs = {k: v for k, v in variable.attrs.items() if k not in OF_VALUES and re.fullmatch(r"[A-Za-z]\w*", k)}
        for key in attrs.keys() & _NAMING:
            if not set(re.findall(r"\b(\w+)\b(?!:)", str(attrs[key]))) <= set(ds.variables):
                del attrs[key]
        if attrs.get("standard_name") == "unknown":
            del attrs["standard_name"]
        if name == time_name:
            attrs |= {"standard_name": "time", "axis": "T"}
        elif name in ds.coords and name not in bounds and (axis := axis_of(name, ds[name])):
            attrs |= {"standard_name": axis} | (
                {} if str(attrs.get("units")).startswith("rad") else {"units": _DEGREES[axis]}
            )
        elif "units" in attrs:
            attrs["units"] = for_udunits(str(attrs["units"]))
        if name in ds.data_vars and "standard_name" in attrs:
            attrs["standard_name"] = fitting_standard_name(str(attrs["standard_name"]), attrs.get("units", ""))
        if methods := _cell_methods(str(attrs.pop("cell_methods", "")), ds, time_name):
            attrs["cell_methods"] = methods
        if name not in bounds and not {"long_name", "standard_name", "grid_mapping_name"} & attrs.keys():
            attrs["long_name"] = str(name)
        variable.attrs = attrs


def _time_encoding(time: xr.DataArray) -> dict[str, Any]:
    axis = TimeAxis.of(time, "the result")
    unit = "days" if (axis.step or DAY) >= DAY and not (axis.seconds % 2700).any() else "minutes"
    calendar = time.encoding.get("calendar", axis.calendar)
    is_gregorian = {calendar, axis.calendar} <= {"standard", "gregorian", "proleptic_gregorian"}
    calendar = (
        axis.calendar
        if is_gregorian and axis.first_year < 1583
        else "standard"
        if calendar == "gregorian"
        else calendar
    )
    return {"units": f"{unit} since {axis.first_year:04}-01-01", "calendar": calendar, "dtype": "f8"}


def _encode(ds: xr.Dataset, time_name: str, time: Mapping[str, Any]) -> None:
    """Choose types that CF-1.8 has, and list the coordinates: a grid mapping and bounds are none."""
    apart = bounds_and_mappings(ds)
    for name, variable in ds.variables.items():
        if name in (time_name, ds[time_name].attrs.get("bounds")):
            variable.encoding.update(time)
        elif holds_dates(ds[name]):
            variable.encoding["dtype"] = "f8"
        elif variable.dtype.kind in "iu" and (variable.dtype.itemsize == 8 or variable.dtype.kind == "u"):
            variable.encoding["dtype"] = "i4" if np.all(np.abs(variable.values.astype(float)) < 2**31) else "f8"
        if name in ds.coords:
            variable.encoding["_FillValue"] = None
    for name, da in ds.items():
        listed = [str(key) for key in da.coords if key not in ds.dims and key not in apart]
        ds.variables[name].encoding["coordinates"] = " ".join(listed) or None


def conforming(ds: xr.Dataset, at_stations: bool) -> xr.Dataset:
    """Give a result as it is to be written. `at_stations` says that the observations were declared time series."""
    time_name = find_time(next(iter(ds.data_vars.values())), "the result")
    time = _time_encoding(ds[time_name])
    ds = with_corners(folded(with_positions(ds))).drop_encoding().copy()
    mappings = [name for name, coord in ds.coords.items() if "grid_mapping_name" in coord.attrs]
    for variable in ds.values() if mappings else ():
        variable.attrs.setdefault("grid_mapping", mappings[0])
    ds = _as_time_series(ds, time_name, at_stations).copy()
    _label(ds, time_name)
    _encode(ds, time_name, time)
    # As plain variables, these are not listed as coordinates of the file.
    apart = bounds_and_mappings(ds)
    ds = ds.reset_coords([name for name in ds.coords if name in apart])
    for name in apart & set(ds.variables):
        ds.variables[name].encoding["coordinates"] = None
    return ds.assign_attrs(Conventions=CONVENTIONS)
