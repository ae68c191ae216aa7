"""Pair the cells of the model with those of the observations: by position on grids, and by label elsewhere.

The labels of stations and members, and how to find one list in another.
"""

import re
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from qdm_ext.cf.grids import Place, Remap, is_location
from qdm_ext.cf.projections import is_unplaced, with_positions
from qdm_ext.cf.units import repaired, size_in
from qdm_ext.kernels.bilinear import TOLERANCE, wrapped
from qdm_ext.kernels.jit import Array
from qdm_ext.notices import warn
from qdm_ext.options import listed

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


_ENSEMBLE_DIMS = {"realization", "member", "member_id", "ensemble", "number", "period", "model", "run", "scenario"}
_STATION_DIMS = {"station", "location", "site"}
COLUMN = "column"
"""The scalar coordinate that holds the heading of a table's single series."""
Whole = Literal["obs", "model", "neither"]


@dataclass
class Pair:
    """Observations and model (each a DataArray or a trained Dataset), cut and ordered so that their cells match."""

    obs: Any
    model: Any
    roles: tuple[str, str]
    ignore: Collection[str]
    """Dimensions that are not cells: time, pooled members, groups and quantiles."""
    renames: dict[str, str] = field(default_factory=dict)
    """The observations' name for dimensions of the model."""
    remap: Remap | None = None

    def model_dims(self, dims: Iterable[Hashable]) -> tuple[str, ...]:
        """Give dimensions of the model as they are once on the cells of the observations."""
        names = [str(dim) for dim in dims]
        if self.remap is None:
            return tuple(self.renames.get(dim, dim) for dim in names)
        source, target = self.remap.source_dims, self.remap.target.dims
        if set(source) == set(target):
            return tuple(names)
        place = {dim: (target[k : k + 1]) for k, dim in enumerate(source)}
        return tuple(new for dim in names for new in place.get(dim, (self.renames.get(dim, dim),)))

    @property
    def cell_dims(self) -> tuple[str, ...]:
        """All dimensions of cells: those of the model alone, then the observations'."""
        own = [str(dim) for dim in self.obs.dims if dim not in self.ignore]
        return (*(d for d in self.model_dims(self.model.dims) if d not in self.ignore and d not in own), *own)

    @property
    def cell_sizes(self) -> dict[str, int]:
        """The size of each of `cell_dims`."""
        known = {self.renames.get(dim, dim): size for dim, size in self.model.sizes.items()}
        known |= {dim: size for dim, size in self.obs.sizes.items() if dim not in self.ignore}
        return {dim: known[dim] for dim in self.cell_dims}

    def coords(self, adjusted: Whole) -> xr.Dataset:
        """Give the coordinates of a result: the grid of the observations, and time and scalars of the `adjusted`."""
        obs, model = self.obs.coords.to_dataset(), self.model.coords.to_dataset()
        if adjusted != "obs":
            obs = obs.drop_dims(self.ignore, errors="ignore")
        if adjusted != "model":
            model = model.drop_dims(self.ignore, errors="ignore")
        located = any(is_location(name, coord) for name, coord in obs.coords.items())

        def is_grid(name: Hashable, coord: xr.DataArray) -> bool:
            return is_location(name, coord) or "grid_mapping_name" in coord.attrs

        model = model.drop_dims([*self.renames, *(self.remap.source_dims if self.remap else ())], errors="ignore")
        model = model.drop_vars([n for n, c in model.coords.items() if located and is_grid(n, c)])
        # Scalars such as height describe the array being adjusted. The other array's may contradict them.
        if adjusted == "model":
            obs = obs.drop_vars([n for n, c in obs.coords.items() if not c.ndim and not is_grid(n, c)])
        else:
            model = model.drop_vars([n for n, c in model.coords.items() if not c.ndim])
        obs = obs.drop_vars([n for n, c in obs.coords.items() if not c.ndim and n in self.cell_dims])
        model = model.drop_vars([n for n, c in model.coords.items() if n in obs.coords or not c.ndim and n in obs.dims])
        merged: xr.Dataset = xr.merge([obs, model], compat="override", join="exact")
        return merged.drop_attrs(deep=False)

    def warn_outside(self, known: int = 0) -> int:
        """Warn of points that the model does not cover, unless that many are `known`. Give their number."""
        count = self.remap.outside if self.remap else 0
        if self.remap and count not in (0, known):
            warn(
                f"{count} of {int(np.prod(self.remap.target.shape))} points of `{self.roles[0]}` lie outside the "
                f"grid of `{self.roles[1]}`. They are NaN."
            )
        return count

    def note(self, what: str) -> str:
        """Say what was done to bring `what` onto the observations' cells, for the history."""
        if self.remap is None:
            return ""
        done = "regridded by bilinear interpolation to" if self.remap.interpolates else "cut and reordered to"
        return f"{what} {done} the grid of {self.roles[0]}"


def pair(obs: Any, model: Any, roles: tuple[str, str], ignore: Collection[str], whole: Whole) -> Pair:
    """Pair the cells. Every station of the side named `whole` must be found on the other."""
    obs, model = _placed(obs, model, ignore)
    result = Pair(obs, model, roles, ignore)
    obs_place, model_place = Place.of(obs, ignore), Place.of(model, ignore)
    settled: tuple[str, ...] = ()
    if obs_place and model_place and len(model_place.dims) == 2:
        settled = obs_place.dims
        same = [place for place in (model_place, model_place.transposed()) if place.equals(obs_place)]
        if same:
            result.renames = dict(zip(same[0].dims, obs_place.dims, strict=True))
        else:
            result.remap = Remap.between(model_place, obs_place, roles[1], roles[0])
    else:
        _select_scalars(result, whole)
        obs_place, model_place = Place.of(result.obs, ignore), Place.of(result.model, ignore)
        if obs_place and model_place and len(obs_place.dims) == len(model_place.dims) == 1:
            result.renames = {model_place.dims[0]: obs_place.dims[0]} if model_place.dims != obs_place.dims else {}
    _select_column(result)
    _pair_leftovers(result)
    source_dims = result.remap.source_dims if result.remap else ()
    for dim in list(result.model.dims):
        obs_dim = result.renames.get(dim, dim)
        if dim not in ignore and dim not in source_dims and obs_dim not in settled and obs_dim in result.obs.dims:
            _pair_labels(result, obs_dim, dim, whole)
    return result


def _placed(obs: Any, model: Any, ignore: Collection[str]) -> tuple[Any, Any]:
    """Derive the positions that pairing needs, and give a model that was cut to one row the shape of a grid."""
    shared = [dim for dim in model.dims if dim in obs.indexes and dim in model.indexes and dim not in ignore]
    if not shared or not all(obs.indexes[dim].isin(model.indexes[dim]).all() for dim in shared):
        obs, model = with_positions(obs), with_positions(model)
    located = {name: coord for name, coord in model.coords.items() if is_location(name, coord)}
    lone, along = [n for n, c in located.items() if not c.ndim], [n for n in located if n in model.dims]
    if (
        len(located) == 2
        and len(lone) == len(along) == 1
        and (place := Place.of(obs, ignore))
        and place.dims != tuple(along)
    ):
        model = model.expand_dims(lone)
    return obs, model


def _select_column(both: Pair) -> None:
    """Find the one series of a table among the other side's stations. It has no place of its own on a grid."""
    for single, many, role in (("obs", "model", both.roles[0]), ("model", "obs", both.roles[1])):
        own, other = getattr(both, single), getattr(both, many)
        dims = [d for d in other.dims if d not in both.ignore and d not in _ENSEMBLE_DIMS and other.sizes[d] > 1]
        if COLUMN not in own.coords or both.remap or not dims:
            continue
        name = own[COLUMN].values[None]
        labelled = [c for c in other.coords.values() if c.dims == tuple(dims) and c.dtype.kind in "USOTi"]
        places = [place for coord in labelled if (place := find(name, coord.values, role)[0]) >= 0]
        if places:
            setattr(both, many, other.isel({dims[0]: places[0]}))
        elif single == "obs":
            raise ValueError(
                f"`{role}` is the single series {str(name[0])!r}, and the model has many cells ({listed(dims)}). "
                "Give its latitude and longitude in a table of positions (--positions), or cut the model to one cell."
            )


def _select_scalars(both: Pair, whole: Whole) -> None:
    """Where one side is a single station or member of the other's list, pick it there."""
    for single, many, role, other_role in (("obs", "model", *both.roles), ("model", "obs", *both.roles[::-1])):
        for name, coord in getattr(both, single).coords.items():
            other = getattr(both, many)
            if whole != "neither" and not coord.ndim and name in _STATION_DIMS and name in other.coords:
                other = other if other[name].ndim else other.expand_dims(name)  # A list of one, which must match.
            if coord.ndim or name in both.ignore or name not in other.indexes:
                continue
            if name in _ENSEMBLE_DIMS and single == "obs":  # ERA5's scalar `number` is no member of the model.
                continue
            found = find(coord.values[None], other[name].values, other_role)[0]
            if found < 0:
                raise ValueError(
                    f"`{role}` is at {name}={coord.values}, which `{other_role}` lacks. Select the same place in both, "
                    f"or drop that coordinate to use `{role}` everywhere."
                )
            setattr(both, many, other.isel({name: found}))


def _pair_leftovers(both: Pair) -> None:
    """Refuse to cross two unrelated dimensions, unless their labels show them to be one list under two names."""
    model_dims = both.model_dims(both.model.dims)
    obs_only = [d for d in both.obs.dims if d not in both.ignore and d not in model_dims and d not in _ENSEMBLE_DIMS]
    model_only = [d for d in model_dims if d not in both.ignore and d not in both.obs.dims and d not in _ENSEMBLE_DIMS]
    sides = ((both.obs, obs_only), (both.model, model_only))
    levels = [[dim for dim in dims if dim in obj.coords and is_vertical(obj[dim])] for obj, dims in sides]
    if len(levels[0]) == len(levels[1]) == 1:
        both.renames[levels[1][0]] = levels[0][0]
        obs_only.remove(levels[0][0])
        model_only.remove(levels[1][0])
    if not obs_only or not model_only:
        return
    for obj, role in zip((both.obs, both.model), both.roles, strict=True):
        if is_unplaced(obj):
            raise ValueError(
                f"`{role}` is on a projected or rotated grid, with no 2-D latitudes and longitudes and no whole grid "
                "mapping to derive them from. Add either as a coordinate; xarray does with decode_coords='all'."
            )
    if len(obs_only) == len(model_only) == 1:
        labels = shared_labels(both.obs, obs_only[0], both.model, model_only[0])
        if labels and labels[0].dtype.kind in "USO" and (find(labels[0], labels[1], both.roles[1]) >= 0).any():
            both.renames[model_only[0]] = obs_only[0]
            return
    raise ValueError(
        f"The cells of `{both.roles[0]}` ({listed(obs_only)}) and `{both.roles[1]}` ({listed(model_only)}) cannot be "
        "paired. Give both latitude and longitude coordinates, with the model on a grid (--positions, for a "
        "table), or the same station labels. If they are one axis under two names, rename one."
    )


def _pair_labels(both: Pair, obs_dim: str, model_dim: str, whole: Whole) -> None:
    obs_role, model_role = both.roles
    labels = shared_labels(both.obs, obs_dim, both.model, model_dim)
    sizes = both.obs.sizes[obs_dim], both.model.sizes[model_dim]
    if labels is None:
        if sizes[0] != sizes[1]:
            raise ValueError(
                f"Along {obs_dim!r}, `{obs_role}` has {sizes[0]} entries and `{model_role}` has {sizes[1]}. "
                "Give both a coordinate to pair them by."
            )
        return
    in_model, in_obs = find(labels[0], labels[1], model_role), find(labels[1], labels[0], obs_role)
    side = 1 if whole == "model" else 0
    lacking = labels[side][(in_model, in_obs)[side] < 0]
    if len(lacking):
        message = (
            f"`{both.roles[side]}` has {len(lacking)} entries along {obs_dim!r} that `{both.roles[1 - side]}` lacks: "
            f"{listed(as_text(lacking), 5)}."
        )
        if whole != "neither" or len(lacking) == sizes[0]:
            what = "Levels" if obs_dim in both.obs.coords and is_vertical(both.obs[obs_dim]) else "Stations"
            raise ValueError(f"{message} {what} pair up by label and are not interpolated: select those in both.")
        warn(f"{message} They are left out.")
    kept = np.flatnonzero(in_model >= 0)
    if kept.size < sizes[0]:
        both.obs = both.obs.isel({obs_dim: kept})
    if not np.array_equal(in_model[kept], np.arange(sizes[1])):
        both.model = both.model.isel({model_dim: in_model[kept]})
