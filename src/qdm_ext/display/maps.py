"""Maps of a field on a grid or at stations."""

from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.grids import Place
from qdm_ext.cf.projections import with_positions
from qdm_ext.cf.stations import as_text
from qdm_ext.display.style import plain
from qdm_ext.kernels.bilinear import wrapped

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
