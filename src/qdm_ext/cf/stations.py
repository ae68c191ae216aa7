"""The labels of stations and members, and how to find one list in another."""

import re
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from qdm_ext.cf.grids import Place
from qdm_ext.cf.units import repaired, size_in
from qdm_ext.kernels.bilinear import TOLERANCE, wrapped
from qdm_ext.kernels.jit import Array

_VERTICAL = re.compile(
    r"p?lev(?:els?)?|\w*depth\w*|z(?:_t)?|height|altitude|(?:air_)?pressure(?:_level)?|isobaric\w*", re.IGNORECASE
)


def is_vertical(coord: xr.DataArray) -> bool:
    """Tell whether a coordinate holds levels (CF 4.3)."""
    named = any(_VERTICAL.fullmatch(str(label)) for label in (coord.name, coord.attrs.get("standard_name")))
    return coord.dtype.kind in "fiu" and (named or coord.attrs.get("axis") == "Z" or "positive" in coord.attrs)


def _levels(coord: xr.DataArray) -> Array:
    """Give levels in metres or pascals. Depths are the same levels whichever sign they are given."""
    units = repaired(str(coord.attrs.get("units", "")))
    size = next((size for base in ("m", "Pa") if (size := size_in(units, base)) > 0), 1.0)
    values = coord.values.astype(np.float64) * size
    return -values if (values <= 0).all() else values


def shared_labels(obs: Any, obs_dim: str, model: Any, model_dim: str) -> tuple[Array, Array] | None:
    """Give the labels of both lists, by the best kind that both have: names, an index, or positions."""

    def kinds(obj: Any, dim: str) -> dict[str, Array]:
        along = {name: coord for name, coord in obj.coords.items() if coord.dims == (dim,)}
        ids = [coord.values for coord in along.values() if coord.attrs.get("cf_role") == "timeseries_id"]
        found = {"id": ids[0]} if ids else {}
        if dim in along:
            found.setdefault("id" if along[dim].dtype.kind in "USOT" else "index", along[dim].values)
            found["index"] = along[dim].values
        for name, coord in along.items():
            if coord.dtype.kind in "USOT" and len(set(coord.values)) == coord.size:
                found[f"text {name}"] = coord.values
        if dim in along and is_vertical(along[dim]):
            found["level"] = _levels(along[dim])
        place = Place.of(obj, [d for d in obj.dims if d != dim])
        if place and place.dims:
            # The shift moves the seam of longitudes off 180°, where stations and cells do stand.
            found["position"] = np.stack(np.broadcast_arrays(place.lat, wrapped(place.lon + 0.0123)), axis=-1)
        return found

    ours, theirs = kinds(obs, obs_dim), kinds(model, model_dim)
    if ("units" in obs[obs_dim].attrs) != ("units" in model[model_dim].attrs):  # Then the numbers alone can pair them.
        ours.pop("level", None)
    order = ["level", "id", *(kind for kind in ours if kind.startswith("text")), "index", "position"]
    return next(((ours[kind], theirs[kind]) for kind in order if kind in ours and kind in theirs), None)


def as_text(labels: Array) -> list[str]:
    """Write labels as text, whether they were stored as bytes, strings or numbers."""
    return [(label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip() for label in labels]


def find(wanted: Array, among: Array, role: str) -> Array:
    """Give the place of each wanted label, or -1."""
    if {wanted.dtype.kind, among.dtype.kind} <= set("fiu") and "f" in (wanted.dtype.kind, among.dtype.kind):
        points, queries = (np.nan_to_num(a.reshape(len(a), -1).astype(float), nan=-1e3) for a in (among, wanted))
        reach = TOLERANCE if among.ndim == 2 else 2.0**-23 * np.abs(points).max()
        if points.shape == queries.shape and np.all(np.abs(points - queries) <= reach):
            return np.arange(len(points))
        distance, place = KDTree(points).query(queries, p=np.inf)
        return np.where(distance <= reach, place, -1)
    texts, asked = as_text(among), as_text(wanted)
    if texts == asked:
        return np.arange(len(texts))
    places = {text: k for k, text in enumerate(texts)}
    if len(places) < len(texts):
        repeated = next(text for k, text in enumerate(texts) if places[text] != k)
        raise ValueError(f"`{role}` has the label {repeated!r} more than once. Give each station its own label.")
    return np.array([places.get(text, -1) for text in asked])
