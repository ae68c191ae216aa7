"""The labels of stations, members and levels, and how to find one list of them in another."""

import re

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from qdm_ext.cf.grids import Place
from qdm_ext.cf.units import repaired, size_in
from qdm_ext.kernels.bilinear import TOLERANCE, wrapped
from qdm_ext.kernels.jit import Array

TEXT_KINDS = "USOT"
"""The kinds of numpy dtype that hold text."""

# The whole name of a vertical coordinate: lev, plev, depth, z_t, height, air_pressure, isobaricInhPa and the like.
_VERTICAL_NAME = re.compile(
    r"p?lev(?:els?)?|\w*depth\w*|z(?:_t)?|height|altitude|(?:air_)?pressure(?:_level)?|isobaric\w*", re.IGNORECASE
)
_SEAM_SHIFT = 0.0123
"""Degrees by which the seam of longitudes is moved off 180°, where stations and cells do stand."""
_FOR_NAN = -1e3
"""Takes the place of a missing number, which a KDTree cannot hold. It is far from any latitude or longitude."""
_FLOAT32_EPSILON = 2.0**-23


def is_vertical(coord: xr.DataArray) -> bool:
    """Tell whether a coordinate holds levels (CF 4.3)."""
    if coord.dtype.kind not in "fiu":
        return False
    if coord.attrs.get("axis") == "Z" or "positive" in coord.attrs:
        return True
    return any(_VERTICAL_NAME.fullmatch(str(name)) for name in (coord.name, coord.attrs.get("standard_name")))


def _levels(coord: xr.DataArray) -> Array:
    """Give levels in metres or pascals. Depths are the same levels whichever sign they are given."""
    units = repaired(str(coord.attrs.get("units", "")))
    values = coord.values.astype(np.float64)
    for base_units in ("m", "Pa"):
        size = size_in(units, base_units)
        if size > 0:
            values = values * size
            break
    if (values <= 0).all():
        return -values
    return values


def _labels_by_kind(obj: xr.DataArray | xr.Dataset, dim: str) -> dict[str, Array]:
    """Give every kind of label that the entries along a dimension have, from the most to the least reliable."""
    coords = {name: coord for name, coord in obj.coords.items() if coord.dims == (dim,)}
    index = coords.get(dim)
    labels = {}

    if index is not None and is_vertical(index):
        labels["level"] = _levels(index)

    ids = [coord for coord in coords.values() if coord.attrs.get("cf_role") == "timeseries_id"]
    if ids:
        labels["id"] = ids[0].values
    elif index is not None and index.dtype.kind in TEXT_KINDS:
        labels["id"] = index.values

    for name, coord in coords.items():
        if coord.dtype.kind in TEXT_KINDS and len(set(coord.values)) == coord.size:
            labels[f"text {name}"] = coord.values

    if index is not None:
        labels["index"] = index.values

    place = Place.of(obj, ignore=[str(other) for other in obj.dims if other != dim])
    if place and place.dims:
        lat, lon = np.broadcast_arrays(place.lat, wrapped(place.lon + _SEAM_SHIFT))
        labels["position"] = np.stack([lat, lon], axis=-1)
    return labels


def shared_labels(
    obs: xr.DataArray | xr.Dataset, obs_dim: str, model: xr.DataArray | xr.Dataset, model_dim: str
) -> tuple[Array, Array] | None:
    """Give the labels of both lists, by the best kind that both have: levels, names, an index, or positions."""
    obs_labels = _labels_by_kind(obs, obs_dim)
    model_labels = _labels_by_kind(model, model_dim)
    if ("units" in obs[obs_dim].attrs) != ("units" in model[model_dim].attrs):  # Then the numbers alone can pair them.
        obs_labels.pop("level", None)
    for kind, labels in obs_labels.items():
        if kind in model_labels:
            return labels, model_labels[kind]
    return None


def as_text(labels: Array) -> list[str]:
    """Write labels as text, whether they were stored as bytes, strings or numbers."""
    texts = []
    for label in labels:
        if isinstance(label, bytes):
            label = label.decode(errors="replace")
        texts.append(str(label).strip())
    return texts


def find(wanted: Array, among: Array, role: str) -> Array:
    """Give the index of each wanted label among those of `role`, or -1. Floats need agree only up to rounding."""
    kinds = {wanted.dtype.kind, among.dtype.kind}
    if "f" in kinds and kinds <= set("fiu"):
        return _find_numbers(wanted, among)
    return _find_texts(as_text(wanted), as_text(among), role)


def _as_points(labels: Array) -> Array:
    return np.asarray(np.nan_to_num(labels.reshape(len(labels), -1).astype(float), nan=_FOR_NAN))


def _find_numbers(wanted: Array, among: Array) -> Array:
    """Match numbers (n,), or positions (n, 2)."""
    points = _as_points(among)
    queries = _as_points(wanted)
    tolerance = TOLERANCE
    if among.ndim != 2:
        tolerance = _FLOAT32_EPSILON * np.abs(points).max()
    if points.shape == queries.shape and np.all(np.abs(points - queries) <= tolerance):
        return np.arange(len(points))
    distance, nearest = KDTree(points).query(queries, p=np.inf)
    return np.where(distance <= tolerance, nearest, -1)


def _find_texts(wanted: list[str], among: list[str], role: str) -> Array:
    if among == wanted:
        return np.arange(len(among))
    last_index = {text: index for index, text in enumerate(among)}
    for index, text in enumerate(among):
        if last_index[text] != index:
            raise ValueError(f"`{role}` has the label {text!r} more than once. Give each station its own label.")
    return np.array([last_index.get(text, -1) for text in wanted])
