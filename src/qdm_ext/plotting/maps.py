"""Places in figures: draw a field as a map, and find and name the cell or the station that a figure shows."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection as MapArtist

from qdm_ext import options
from qdm_ext.cf.grids import Place, Remap, axis_of
from qdm_ext.cf.labels import as_text
from qdm_ext.cf.projections import with_positions
from qdm_ext.kernels.bilinear import wrapped
from qdm_ext.kernels.jit import Array
from qdm_ext.plotting.style import escape_mathtext

_MOST_LABELLED_STATIONS = 12
_NEAR_STATION = 0.5  # Degrees.
_STATION_DIMS = ("station", "location", "site")
_HIGHEST_ASPECT_LATITUDE = 70  # Degrees. Nearer to a pole, a true aspect would make the map a sliver.
_LATITUDE_AXIS_LIMIT = 92  # Degrees, with room for a marker at a pole.


def _is_text(coord: xr.DataArray) -> bool:
    return coord.dtype.kind in "USOT"


def mappable_place(obj: xr.DataArray | xr.Dataset) -> Place | None:
    """Give the positions of the cells, or None if there are too few to draw a map."""
    place = Place.of(with_positions(obj))  # type: ignore[type-var]
    if place is None or not place.dims:
        return None
    if not np.isfinite(place.lat + place.lon).any():
        return None
    return place


def draw_map(ax: Axes, da: xr.DataArray, **style: Any) -> MapArtist:
    """Draw a field on its latitudes and longitudes: as cells on a grid, and as points at stations."""
    place = mappable_place(da)
    assert place is not None
    lat, lon = np.broadcast_arrays(place.lat, place.lon)
    values = da.transpose(*place.dims).values
    ax.set(facecolor="0.92", xlabel="Longitude (°E)", ylabel="Latitude (°N)")

    # A kilometre has the same length on both axes at the mean latitude.
    mean_lat = min(abs(np.nanmean(lat)), _HIGHEST_ASPECT_LATITUDE)
    aspect = 1 / np.cos(np.radians(mean_lat))

    is_grid = len(place.dims) == 2 and min(place.shape) > 1 and np.isfinite(lat + lon).all()
    if is_grid:
        # Keep a grid in one piece where its longitudes jump by 360°.
        lon = np.unwrap(lon, period=360, axis=1)
        lon = np.unwrap(lon, period=360, axis=0)
        ax.set_aspect(aspect)
        return ax.pcolormesh(lon, lat, values, shading="nearest", rasterized=True, **style)

    # Keep stations together likewise, around their circular mean.
    mean_lon = np.degrees(np.angle(np.nanmean(np.exp(1j * np.radians(lon)))))
    lon = mean_lon + wrapped(lon - mean_lon)
    marker_area = min(max(4000 / lat.size, 8), 130)
    points = ax.scatter(lon, lat, s=marker_area, c=values, edgecolors="0.2", linewidths=0.5, zorder=3, **style)

    names = [coord for coord in da.coords.values() if coord.dims == place.dims and _is_text(coord)]
    if names and lat.ndim == 1 and lat.size <= _MOST_LABELLED_STATIONS:
        for name, x, y in zip(as_text(names[0].values), lon, lat, strict=True):
            ax.annotate(
                escape_mathtext(name), (x, y), xytext=(0, 8), textcoords="offset points", ha="center", fontsize=8
            )
    _frame_stations(ax, lat, lon, aspect)
    return points


def _frame_stations(ax: Axes, lat: Array, lon: Array, aspect: float) -> None:
    """Set the limits to a square around the stations, with a margin."""
    west = np.nanmin(lon)
    east = np.nanmax(lon)
    south = np.nanmin(lat)
    north = np.nanmax(lat)
    half_width = 0.7 * max(east - west, aspect * (north - south), 0.1)
    half_height = half_width / aspect

    centre_lon = (east + west) / 2
    centre_lat = (north + south) / 2
    bottom = max(centre_lat - half_height, -_LATITUDE_AXIS_LIMIT)
    top = min(centre_lat + half_height, _LATITUDE_AXIS_LIMIT)
    ax.set(xlim=(centre_lon - half_width, centre_lon + half_width), ylim=(bottom, top), aspect=aspect)


def cell_indices(ds: xr.Dataset, cell_dims: Collection[Any], chosen: Mapping[str, Any]) -> dict[str, int]:
    """Give the index along each dimension that is `chosen`: by a label, or by `lat` and `lon`."""
    labels = dict(chosen)
    place = None
    if labels:
        place = Place.of(with_positions(ds))
    coords = _selectable_coords(ds, cell_dims)

    valid = list(coords)
    if place:
        valid += [name for name in ("lat", "lon") if name not in coords]
    options.check_option_names(labels, valid, "plot")

    indices = {}
    if place and "lat" in labels and "lon" in labels:
        indices = _nearest_cell(place, labels.pop("lat"), labels.pop("lon"))
    if labels.keys() - coords.keys():
        raise ValueError("Give both lat and lon.")
    for name, label in labels.items():
        coord = coords[name]
        indices[str(coord.dims[0])] = _index_of_label(coord, label)
    return indices


def _selectable_coords(ds: xr.Dataset, cell_dims: Collection[Any]) -> dict[str, xr.DataArray]:
    """Give the coordinates by which a cell can be chosen. Any list of places may also be called `station`."""
    coords = {str(dim): ds[dim] for dim in cell_dims}
    for name, coord in ds.coords.items():
        if coord.ndim == 1 and coord.dims[0] in cell_dims:
            coords[str(name)] = coord

    station_lists = [coords[name] for name in _STATION_DIMS if name in coords]
    station_lists += [coord for coord in coords.values() if _is_text(coord)]
    if station_lists:
        coords.setdefault("station", station_lists[0])
    return coords


def _nearest_cell(place: Place, lat: Any, lon: Any) -> dict[str, int]:
    """Give the indices of the cell or the station that is nearest to a point, and refuse a point far from all."""
    if not (options.is_number(lat) and options.is_number(lon)):
        raise ValueError(f"lat and lon must be numbers, not {lat!r} and {lon!r}.")
    distance = np.hypot(place.lat - lat, wrapped(place.lon - lon) * np.cos(np.radians(lat)))

    if len(place.dims) == 2:
        point = Place((), np.array(float(lat)), np.array(float(lon)))
        try:
            Remap.between(place, point, "", "")  # It refuses a point that the grid does not cover.
        except ValueError:
            raise ValueError(f"lat={lat}, lon={lon} lies outside the grid ({place}). Choose a point in it.") from None
    elif not np.nanmin(distance) <= _NEAR_STATION:
        raise ValueError(f"No station lies within {_NEAR_STATION}° of lat={lat}, lon={lon} ({place}). Name one.")

    nearest = np.unravel_index(np.nanargmin(distance), place.shape)
    return {dim: int(index) for dim, index in zip(place.dims, nearest, strict=True)}


def _index_of_label(coord: xr.DataArray, label: Any) -> int:
    """Find a label. A number finds the nearest value of a float coordinate, within half of its largest step."""
    values = coord.values
    if values.dtype.kind == "f" and options.is_number(label):
        offset = values - label
        if axis_of(coord.name, coord):
            offset = wrapped(offset)
        distance = np.abs(offset)
        tolerance = _NEAR_STATION
        if values.size > 1:
            tolerance = np.abs(np.diff(np.sort(values))).max() / 2
        matches = np.flatnonzero(distance <= min(distance.min(), tolerance))
    else:
        matches = np.flatnonzero(np.array(as_text(values)) == str(label))

    if not matches.size:
        raise ValueError(f"There is no {coord.name}={label!r}. Valid values: {options.listed(as_text(values), 8)}.")
    return int(matches[0])


def place_name(ds: xr.Dataset | xr.DataArray, dims: Collection[Any]) -> str:
    """Name the cell that has been selected along `dims`, as in "lat 46, lon 8" or "station Amos"."""
    coords = {}
    for name, coord in ds.coords.items():
        is_of_the_cell = coord.ndim == 0 and (name in dims or axis_of(name, coord))
        if is_of_the_cell and "_vertex" not in str(name):
            coords[name] = coord

    # A station's name says where it is, without its latitude and longitude.
    if any(name in dims and name in _STATION_DIMS and _is_text(coord) for name, coord in coords.items()):
        coords = {name: coord for name, coord in coords.items() if not axis_of(name, coord)}

    parts = []
    for name, coord in coords.items():
        if coord.dtype.kind == "f":
            parts.append(f"{name} {coord.values:.4g}")
        else:
            parts.append(f"{name} {as_text(coord.values[None])[0]}")
    return ", ".join(parts)
