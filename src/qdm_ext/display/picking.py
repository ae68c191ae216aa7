"""Find the station or the cell that a figure is asked to show."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.grids import Place, Remap, axis_of
from qdm_ext.cf.projections import with_positions
from qdm_ext.cf.stations import as_text
from qdm_ext.kernels.bilinear import wrapped

_NEAR_STATION = 0.5  # Degrees.
_STATION = ("station", "location", "site")


def _at_point(place: Place, lat: Any, lon: Any) -> dict[str, int]:
    if not (options.is_number(lat) and options.is_number(lon)):
        raise ValueError(f"lat and lon must be numbers, not {lat!r} and {lon!r}.")
    distance = np.hypot(place.lat - lat, wrapped(place.lon - lon) * np.cos(np.radians(lat)))
    if len(place.dims) == 2:
        try:
            Remap.between(place, Place((), np.array(float(lat)), np.array(float(lon))), "", "")
        except ValueError:
            raise ValueError(f"lat={lat}, lon={lon} lies outside the grid ({place}). Choose a point in it.") from None
    elif not np.nanmin(distance) <= _NEAR_STATION:
        raise ValueError(f"No station lies within {_NEAR_STATION}° of lat={lat}, lon={lon} ({place}). Name one.")
    return dict(zip(place.dims, map(int, np.unravel_index(np.nanargmin(distance), place.shape)), strict=True))


def _at_label(coord: xr.DataArray, label: Any) -> int:
    values = coord.values
    if values.dtype.kind == "f" and options.is_number(label):
        apart = np.abs(wrapped(values - label) if axis_of(coord.name, coord) else values - label)
        reach = np.abs(np.diff(np.sort(values))).max() / 2 if values.size > 1 else _NEAR_STATION
        found = np.flatnonzero(apart <= min(apart.min(), reach))
    else:
        found = np.flatnonzero(np.array(as_text(values)) == str(label))
    if not found.size:
        raise ValueError(f"There is no {coord.name}={label!r}. Valid values: {options.listed(as_text(values), 8)}.")
    return int(found[0])


def picked(ds: xr.Dataset, cell_dims: Collection[Any], chosen: Mapping[str, Any]) -> dict[str, int]:
    """Give the place along each dimension that labels, or `lat` and `lon`, choose. Any list may be called `station`."""
    place, chosen = Place.of(with_positions(ds)) if chosen else None, dict(chosen)
    names = [*cell_dims, *(name for name, c in ds.coords.items() if c.ndim == 1 and c.dims[0] in cell_dims)]
    coords = {str(name): ds[name] for name in names}
    texts = [coord for coord in coords.values() if coord.dtype.kind in "USOT"]
    if lists := [*(coords[name] for name in _STATION if name in coords), *texts]:
        coords.setdefault("station", lists[0])
    options.only_known(chosen, [*dict.fromkeys([*coords, *["lat", "lon"] * bool(place)])], "plot")
    where = {}
    if place and {"lat", "lon"} <= chosen.keys():
        where = _at_point(place, chosen.pop("lat"), chosen.pop("lon"))
    if chosen.keys() - coords.keys():
        raise ValueError("Give both lat and lon.")
    return where | {str(coords[name].dims[0]): _at_label(coords[name], label) for name, label in chosen.items()}


def place_name(ds: xr.Dataset | xr.DataArray, dims: Collection[Any]) -> str:
    """Name what is left of those `dims` once a cell has been selected."""
    names = [n for n, c in ds.coords.items() if not c.ndim and (n in dims or axis_of(n, c)) and "_vertex" not in str(n)]
    if any(n in dims and ds[n].dtype.kind in "USOT" and str(n) in _STATION for n in names):
        names = [n for n in names if not axis_of(n, ds[n])]  # A station's name says where it is.
    values = {name: ds[name].values for name in names}
    return ", ".join(f"{n} {v:.4g}" if v.dtype.kind == "f" else f"{n} {as_text(v[None])[0]}" for n, v in values.items())
