"""Find the station or the cell that a figure is asked to show.

Maps of a field on a grid or at stations.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.grids import Place, Remap, axis_of
from qdm_ext.cf.pairing import as_text
from qdm_ext.cf.projections import with_positions
from qdm_ext.kernels.bilinear import wrapped
from qdm_ext.plotting.style import plain

_NAMED_STATIONS = 12


def mapped_place(obj: xr.DataArray | xr.Dataset) -> Place | None:
    """Give the positions of cells, if there are enough to draw a map."""
    place = Place.of(with_positions(obj))  # type: ignore[type-var]
    return place if place and place.dims and np.isfinite(place.lat + place.lon).any() else None


def draw_map(ax: Any, da: xr.DataArray, **style: Any) -> Any:
    """Draw a field on its latitudes and longitudes: as cells on a grid, and as points at stations."""
    place = mapped_place(da)
    assert place is not None
    lat, lon = np.broadcast_arrays(place.lat, place.lon)
    middle = np.degrees(np.angle(np.nanmean(np.exp(1j * np.radians(lon)))))
    values, aspect = da.transpose(*place.dims).values, 1 / np.cos(np.radians(min(abs(np.nanmean(lat)), 70)))
    ax.set(facecolor="0.92", xlabel="Longitude (°E)", ylabel="Latitude (°N)")
    if len(place.dims) == 2 and min(place.shape) > 1 and np.isfinite(lat + lon).all():
        lon = np.unwrap(np.unwrap(lon, period=360, axis=1), period=360, axis=0)
        ax.set_aspect(aspect)
        return ax.pcolormesh(lon, lat, values, shading="nearest", rasterized=True, **style)
    lon = middle + wrapped(lon - middle)
    points = ax.scatter(
        lon, lat, min(max(4000 / lat.size, 8), 130), values, edgecolors="0.2", linewidths=0.5, zorder=3, **style
    )
    names = [c.values for c in da.coords.values() if c.dims == place.dims and c.dtype.kind in "USOT"]
    if names and lat.ndim == 1 and lat.size <= _NAMED_STATIONS:
        for name, x, y in zip(as_text(names[0]), lon, lat, strict=True):
            ax.annotate(plain(name), (x, y), (0, 8), textcoords="offset points", ha="center", fontsize=8)
    reach = 0.7 * max(np.nanmax(lon) - np.nanmin(lon), aspect * (np.nanmax(lat) - np.nanmin(lat)), 0.1)
    x, y = ((np.nanmax(own) + np.nanmin(own)) / 2 for own in (lon, lat))
    ax.set(xlim=(x - reach, x + reach), ylim=(max(y - reach / aspect, -92), min(y + reach / aspect, 92)), aspect=aspect)
    return points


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
