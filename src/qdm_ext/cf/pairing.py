"""Pair the cells of the model with those of the observations: by position on grids, and by label elsewhere."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import xarray as xr

from qdm_ext.cf.grids import Place, Remap, is_location
from qdm_ext.cf.labels import TEXT_KINDS, as_text, find, is_vertical, shared_labels
from qdm_ext.cf.projections import is_unplaced, with_positions
from qdm_ext.notices import warn
from qdm_ext.options import listed

_ENSEMBLE_DIMS = {"realization", "member", "member_id", "ensemble", "number", "period", "model", "run", "scenario"}
_STATION_DIMS = {"station", "location", "site"}
COLUMN = "column"
"""The scalar coordinate that holds the heading of a table's single series."""
Whole = Literal["obs", "model", "neither"]
"""One side of a pair, or neither."""


def _describes_grid(name: Hashable, coord: xr.DataArray) -> bool:
    return is_location(name, coord) or "grid_mapping_name" in coord.attrs


def _scalars(obj: xr.DataArray | xr.Dataset) -> list[Hashable]:
    return [name for name, coord in obj.coords.items() if not coord.ndim]


@dataclass
class Pair:
    """Observations and model (each a DataArray or a trained Dataset), cut and ordered so that their cells match."""

    obs: Any
    model: Any
    roles: tuple[str, str]
    """What messages call the observations and the model."""
    ignore: Collection[str]
    """Dimensions that are not cells: time, pooled members, groups and quantiles."""
    renames: dict[str, str] = field(default_factory=dict)
    """The observations' name for dimensions of the model."""
    remap: Remap | None = None
    """The interpolation from the model's grid to the observations' points, where they differ."""

    @property
    def obs_role(self) -> str:
        """What messages call the observations."""
        return self.roles[0]

    @property
    def model_role(self) -> str:
        """What messages call the model."""
        return self.roles[1]

    @property
    def remapped_dims(self) -> tuple[str, ...]:
        """The dimensions of the model that are interpolated."""
        return self.remap.source_dims if self.remap else ()

    def model_dims(self, dims: Iterable[Hashable]) -> tuple[str, ...]:
        """Give dimensions of the model as they are once on the cells of the observations."""
        names = [str(dim) for dim in dims]
        if self.remap is None:
            return tuple(self.renames.get(dim, dim) for dim in names)
        source = self.remap.source_dims
        target = self.remap.target.dims
        if set(source) == set(target):
            return tuple(names)

        new_names = []
        for dim in names:
            if dim not in source:
                new_names.append(self.renames.get(dim, dim))
            elif source.index(dim) < len(target):  # Stations have one dimension for the grid's two, and a point none.
                new_names.append(target[source.index(dim)])
        return tuple(new_names)

    @property
    def cell_dims(self) -> tuple[str, ...]:
        """All dimensions of cells: those of the model alone, then the observations'."""
        obs_dims = [str(dim) for dim in self.obs.dims if dim not in self.ignore]
        model_only = [dim for dim in self.model_dims(self.model.dims) if dim not in self.ignore and dim not in obs_dims]
        return (*model_only, *obs_dims)

    @property
    def cell_sizes(self) -> dict[str, int]:
        """The size of each of `cell_dims`."""
        sizes = {self.renames.get(dim, dim): size for dim, size in self.model.sizes.items()}
        sizes |= {dim: size for dim, size in self.obs.sizes.items() if dim not in self.ignore}
        return {dim: sizes[dim] for dim in self.cell_dims}

    def coords(self, adjusted: Whole) -> xr.Dataset:
        """Give the coordinates of a result: the grid of the observations, and time and scalars of the `adjusted`."""
        obs = self.obs.coords.to_dataset()
        model = self.model.coords.to_dataset()
        if adjusted != "obs":
            obs = obs.drop_dims(self.ignore, errors="ignore")
        if adjusted != "model":
            model = model.drop_dims(self.ignore, errors="ignore")

        # The observations' grid replaces the model's.
        model = model.drop_dims([*self.renames, *self.remapped_dims], errors="ignore")
        if any(is_location(name, coord) for name, coord in obs.coords.items()):
            model = model.drop_vars([name for name, coord in model.coords.items() if _describes_grid(name, coord)])

        # Scalars such as height describe the array being adjusted. The other array's may contradict them.
        if adjusted == "model":
            obs = obs.drop_vars([name for name in _scalars(obs) if not _describes_grid(name, obs[name])])
        else:
            model = model.drop_vars(_scalars(model))

        # A scalar yields to a dimension of the same name, and otherwise the model yields to the observations.
        obs = obs.drop_vars([name for name in _scalars(obs) if name in self.cell_dims])
        model = model.drop_vars([name for name in _scalars(model) if name in obs.dims])
        model = model.drop_vars([name for name in model.coords if name in obs.coords])

        merged: xr.Dataset = xr.merge([obs, model], compat="override", join="exact")
        return merged.drop_attrs(deep=False)

    def warn_outside(self, already_reported: int = 0) -> int:
        """Warn of points that the model does not cover, unless as many are `already_reported`. Give their number."""
        if self.remap is None:
            return 0
        count = self.remap.outside
        if count not in (0, already_reported):
            warn(
                f"{count} of {int(np.prod(self.remap.target.shape))} points of `{self.obs_role}` lie outside the "
                f"grid of `{self.model_role}`. They are NaN."
            )
        return count

    def note(self, what: str) -> str:
        """Say what was done to bring `what` onto the observations' cells, for the history."""
        if self.remap is None:
            return ""
        if self.remap.interpolates:
            return f"{what} regridded by bilinear interpolation to the grid of {self.obs_role}"
        return f"{what} cut and reordered to the grid of {self.obs_role}"


def pair(obs: Any, model: Any, roles: tuple[str, str], ignore: Collection[str], whole: Whole) -> Pair:
    """Pair the cells. Every station of the side named `whole` must be found on the other."""
    if not _has_same_indexes(obs, model, ignore):
        obs = with_positions(obs)
        model = with_positions(model)
    model = _row_as_grid(model, obs, ignore)
    cells = Pair(obs, model, roles, ignore)

    obs_place = Place.of(obs, ignore)
    model_place = Place.of(model, ignore)
    paired_by_position: tuple[str, ...] = ()
    if obs_place and model_place and len(model_place.dims) == 2:
        _pair_with_grid(cells, obs_place, model_place)
        paired_by_position = obs_place.dims
    else:
        _select_scalars(cells, whole)
        _pair_station_dims(cells)
    _select_column(cells)
    _pair_remaining_dims(cells)

    for model_dim in list(cells.model.dims):
        obs_dim = cells.renames.get(model_dim, model_dim)
        if model_dim in ignore or model_dim in cells.remapped_dims or obs_dim in paired_by_position:
            continue
        if obs_dim in cells.obs.dims:
            _pair_labels(cells, obs_dim, model_dim, whole)
    return cells


def _has_same_indexes(obs: Any, model: Any, ignore: Collection[str]) -> bool:
    """Tell whether the model's indexes hold all of the observations', so that no positions need be derived."""
    shared = [dim for dim in model.dims if dim in obs.indexes and dim in model.indexes and dim not in ignore]
    return bool(shared) and all(obs.indexes[dim].isin(model.indexes[dim]).all() for dim in shared)


def _row_as_grid(model: Any, obs: Any, ignore: Collection[str]) -> Any:
    """Give a model that was cut to one row or column the shape of a grid, unless the observations were cut alike."""
    locations = [name for name, coord in model.coords.items() if is_location(name, coord)]
    scalars = [name for name in locations if not model[name].ndim]
    dims = [name for name in locations if name in model.dims]
    if len(locations) != 2 or len(scalars) != 1 or len(dims) != 1:
        return model
    obs_place = Place.of(obs, ignore)
    if obs_place is None or obs_place.dims == tuple(dims):
        return model
    return model.expand_dims(scalars)


def _pair_with_grid(cells: Pair, obs_place: Place, model_place: Place) -> None:
    """Interpolate from the model's grid, unless it is the observations' own under other names or in another order."""
    for candidate in (model_place, model_place.transposed()):
        if candidate.equals(obs_place):
            cells.renames = dict(zip(candidate.dims, obs_place.dims, strict=True))
            return
    cells.remap = Remap.between(model_place, obs_place, cells.model_role, cells.obs_role)


def _pair_station_dims(cells: Pair) -> None:
    """Take two lists of positions to be one dimension, whatever each is called."""
    obs_place = Place.of(cells.obs, cells.ignore)
    model_place = Place.of(cells.model, cells.ignore)
    if obs_place is None or model_place is None:
        return
    if len(obs_place.dims) == len(model_place.dims) == 1 and obs_place.dims != model_place.dims:
        cells.renames = {model_place.dims[0]: obs_place.dims[0]}


def _select_scalars(cells: Pair, whole: Whole) -> None:
    """Where one side is a single station or member of the other's list, pick it there."""
    for name in _scalars(cells.obs):
        # ERA5's scalar `number` is no member of the model.
        if name not in _ENSEMBLE_DIMS and name not in cells.ignore:
            cells.model = _at_scalar(cells.model, cells.obs[name], cells.obs_role, cells.model_role, whole)
    for name in _scalars(cells.model):
        if name not in cells.ignore:
            cells.obs = _at_scalar(cells.obs, cells.model[name], cells.model_role, cells.obs_role, whole)


def _at_scalar(other: Any, scalar: xr.DataArray, role: str, other_role: str, whole: Whole) -> Any:
    """Select from `other` the entry that a scalar coordinate of `role` names, if `other` has such a list."""
    name = scalar.name
    as_list = other
    if whole != "neither" and name in _STATION_DIMS and name in other.coords and not other[name].ndim:
        as_list = other.expand_dims(name)  # A list of one, which must match.
    if name not in as_list.indexes:
        return other
    index = find(scalar.values[None], as_list[name].values, other_role)[0]
    if index < 0:
        raise ValueError(
            f"`{role}` is at {name}={scalar.values}, which `{other_role}` lacks. Select the same place in both, "
            f"or drop that coordinate to use `{role}` everywhere."
        )
    return as_list.isel({name: index})


def _select_column(cells: Pair) -> None:
    """Find the one series of a table among the other side's stations. It has no position of its own on a grid."""
    if cells.remap:
        return

    model_dims = _dims_of_many_cells(cells.model, cells.ignore)
    if COLUMN in cells.obs.coords and model_dims:
        selected = _at_heading(cells.model, model_dims, cells.obs[COLUMN], cells.model_role)
        if selected is None:
            raise ValueError(
                f"`{cells.obs_role}` is the single series {str(cells.obs[COLUMN].values[()])!r}, and the model has "
                f"many cells ({listed(model_dims)}). Give its latitude and longitude in a table of positions "
                "(--positions), or cut the model to one cell."
            )
        cells.model = selected

    obs_dims = _dims_of_many_cells(cells.obs, cells.ignore)
    if COLUMN in cells.model.coords and obs_dims:
        selected = _at_heading(cells.obs, obs_dims, cells.model[COLUMN], cells.obs_role)
        if selected is not None:  # Otherwise the model's one series serves every station.
            cells.obs = selected


def _dims_of_many_cells(obj: Any, ignore: Collection[str]) -> list[str]:
    return [dim for dim in obj.dims if dim not in ignore and dim not in _ENSEMBLE_DIMS and obj.sizes[dim] > 1]


def _at_heading(obj: Any, dims: list[str], heading: xr.DataArray, role: str) -> Any:
    """Select the station that has a table's heading as its name or number, or give None."""
    indices = []
    for coord in obj.coords.values():
        if coord.dims == tuple(dims) and coord.dtype.kind in TEXT_KINDS + "i":
            indices.append(find(heading.values[None], coord.values, role)[0])
    for index in indices:
        if index >= 0:
            return obj.isel({dims[0]: index})
    return None


def _vertical_dims(obj: Any, dims: list[str]) -> list[str]:
    return [dim for dim in dims if dim in obj.coords and is_vertical(obj[dim])]


def _pair_remaining_dims(cells: Pair) -> None:
    """Refuse to cross two unrelated dimensions, unless their labels show them to be one list under two names."""
    model_dims = cells.model_dims(cells.model.dims)
    not_cells = {*cells.ignore, *_ENSEMBLE_DIMS}
    obs_only = [dim for dim in cells.obs.dims if dim not in not_cells and dim not in model_dims]
    model_only = [dim for dim in model_dims if dim not in not_cells and dim not in cells.obs.dims]

    obs_levels = _vertical_dims(cells.obs, obs_only)
    model_levels = _vertical_dims(cells.model, model_only)
    if len(obs_levels) == len(model_levels) == 1:
        cells.renames[model_levels[0]] = obs_levels[0]
        obs_only.remove(obs_levels[0])
        model_only.remove(model_levels[0])
    if not obs_only or not model_only:
        return

    for obj, role in ((cells.obs, cells.obs_role), (cells.model, cells.model_role)):
        if is_unplaced(obj):
            raise ValueError(
                f"`{role}` is on a projected or rotated grid, with no 2-D latitudes and longitudes and no whole grid "
                "mapping to derive them from. Add either as a coordinate; xarray does with decode_coords='all'."
            )
    if len(obs_only) == len(model_only) == 1 and _share_a_name(cells, obs_only[0], model_only[0]):
        cells.renames[model_only[0]] = obs_only[0]
        return
    raise ValueError(
        f"The cells of `{cells.obs_role}` ({listed(obs_only)}) and `{cells.model_role}` ({listed(model_only)}) cannot "
        "be paired. Give both latitude and longitude coordinates, with the model on a grid (--positions, for a "
        "table), or the same station labels. If they are one axis under two names, rename one."
    )


def _share_a_name(cells: Pair, obs_dim: str, model_dim: str) -> bool:
    """Tell whether two lists have a label in common that is text. Numbers could agree by chance."""
    labels = shared_labels(cells.obs, obs_dim, cells.model, model_dim)
    if labels is None:
        return False
    obs_labels, model_labels = labels
    return obs_labels.dtype.kind in TEXT_KINDS and bool((find(obs_labels, model_labels, cells.model_role) >= 0).any())


def _pair_labels(cells: Pair, obs_dim: str, model_dim: str, whole: Whole) -> None:
    """Cut both sides to the entries that they share along one dimension, in the order of the observations."""
    obs_size = cells.obs.sizes[obs_dim]
    model_size = cells.model.sizes[model_dim]
    labels = shared_labels(cells.obs, obs_dim, cells.model, model_dim)
    if labels is None:
        if obs_size != model_size:
            raise ValueError(
                f"Along {obs_dim!r}, `{cells.obs_role}` has {obs_size} entries and `{cells.model_role}` has "
                f"{model_size}. Give both a coordinate to pair them by."
            )
        return

    obs_labels, model_labels = labels
    index_in_model = find(obs_labels, model_labels, cells.model_role)
    index_in_obs = find(model_labels, obs_labels, cells.obs_role)
    if whole == "model":
        unmatched = model_labels[index_in_obs < 0]
        other_role, role = cells.roles
    else:
        unmatched = obs_labels[index_in_model < 0]
        role, other_role = cells.roles

    if len(unmatched):
        message = (
            f"`{role}` has {len(unmatched)} entries along {obs_dim!r} that `{other_role}` lacks: "
            f"{listed(as_text(unmatched), most=5)}."
        )
        if whole != "neither" or len(unmatched) == obs_size:
            entries = "Levels" if _vertical_dims(cells.obs, [obs_dim]) else "Stations"
            raise ValueError(f"{message} {entries} pair up by label and are not interpolated: select those in both.")
        warn(f"{message} They are left out.")

    matched = np.flatnonzero(index_in_model >= 0)
    if matched.size < obs_size:
        cells.obs = cells.obs.isel({obs_dim: matched})
    if not np.array_equal(index_in_model[matched], np.arange(model_size)):
        cells.model = cells.model.isel({model_dim: index_in_model[matched]})
