"""Where the cells of an array lie, and the bilinear map from one grid to another."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from qdm_ext.cf.axes import axis_of, evidence, is_in_radians
from qdm_ext.cf.bounds import vertices
from qdm_ext.kernels.bilinear import TOLERANCE, Curvilinear, Grid, Nearest, Rectilinear, Row, Stencil, wrapped
from qdm_ext.kernels.jit import Array

_NEGLIGIBLE_WEIGHT = 1e-12


def is_location(name: Hashable, coord: xr.DataArray | xr.Variable) -> bool:
    """Tell whether a coordinate is a latitude or a longitude."""
    return axis_of(name, coord) is not None


def _find_coordinate(obj: xr.DataArray | xr.Dataset, axis: str, ignore: Collection[str]) -> Hashable | None:
    """Name the likeliest "latitude" or "longitude". Of two that are as likely, that with more dimensions is taken."""
    scores = {}
    for name, coord in obj.coords.variables.items():
        if not set(coord.dims).isdisjoint(ignore):
            continue
        score = evidence(axis, name, coord)
        if score:
            scores[name] = (score, coord.ndim)
    return max(scores, key=lambda name: scores[name], default=None)


def _edges_in_degrees(obj: xr.DataArray | xr.Dataset, name: Hashable) -> Array | None:
    """Give the bounds (..., vertices) of a coordinate, unless it has none or is 2-D."""
    coord = obj.coords.variables[name]
    if coord.ndim > 1 and coord.size != 1:
        return None
    corners = [vertex.values for vertex in vertices(obj, name)]
    if not corners:
        return None
    edges = np.stack(corners, axis=-1).astype(float)
    if is_in_radians(coord):
        return np.asarray(np.degrees(1.0) * edges)
    return edges


def _centres_in_degrees(coord: xr.Variable, dims: tuple[str, ...]) -> Array:
    """Give a coordinate with an axis for each of `dims`, of length 1 where it does not vary."""
    loaded = xr.Variable(coord.dims, coord.data).compute(scheduler="synchronous")
    values = loaded.set_dims(dims).values.astype(np.float64)
    if is_in_radians(coord):
        values = np.degrees(values)
    if len(dims) == 2:  # 2-D coordinates may describe a rectilinear grid.
        for axis in (0, 1):
            first = values.take([0], axis=axis)
            if np.all(values == first):
                values = first
    return values


def _same_angles(first: Array, second: Array) -> bool:
    is_close = np.abs(wrapped(first - second)) <= TOLERANCE
    return bool(np.all(is_close | (np.isnan(first) & np.isnan(second))))


@dataclass(frozen=True, eq=False)
class Place:
    """The positions of a grid (two dimensions), a list of stations (one) or a point (none)."""

    dims: tuple[str, ...]
    lat: Array
    """Degrees, with an axis for each of `dims`, of length 1 where it does not vary. So is `lon`."""
    lon: Array
    edges: tuple[Array | None, Array | None] = (None, None)
    """The bounds (..., vertices) of the latitudes, and of the longitudes, where they are known."""

    @classmethod
    def of(cls, obj: xr.DataArray | xr.Dataset, ignore: Collection[str] = ()) -> "Place | None":
        """Find the latitudes and longitudes, or None. Those along the dimensions `ignore` do not count."""
        lat_name = _find_coordinate(obj, "latitude", ignore)
        lon_name = _find_coordinate(obj, "longitude", ignore)
        if lat_name is None or lon_name is None:
            return None
        lat_coord = obj.coords.variables[lat_name]
        lon_coord = obj.coords.variables[lon_name]
        dims = tuple(str(dim) for dim in dict.fromkeys(lat_coord.dims + lon_coord.dims))
        if len(dims) > 2:
            raise ValueError(f"Latitude and longitude run over the dimensions {dims}. Keep one or two of them.")

        lat = _centres_in_degrees(lat_coord, dims)
        lon = _centres_in_degrees(lon_coord, dims)
        shape = tuple(obj.sizes[dim] for dim in dims)
        if np.broadcast_shapes(lat.shape, lon.shape) != shape:  # Neither varies along one of the dimensions.
            lat = np.broadcast_to(lat, shape)
        edges = (_edges_in_degrees(obj, lat_name), _edges_in_degrees(obj, lon_name))
        return cls(dims, lat, lon, edges)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of `dims`."""
        return np.broadcast_shapes(self.lat.shape, self.lon.shape)

    @property
    def is_lat_by_lon(self) -> bool:
        """Whether a grid's latitude varies along its first dimension alone, and its longitude along the second."""
        return self.lat.shape[1] == 1 and self.lon.shape[0] == 1

    def transposed(self) -> "Place":
        """Reverse the order of the dimensions."""
        return Place(self.dims[::-1], self.lat.T, self.lon.T, self.edges)

    def equals(self, other: "Place") -> bool:
        """Tell whether the same points come in the same order, up to float32 rounding."""
        return self.shape == other.shape and _same_angles(self.lat, other.lat) and _same_angles(self.lon, other.lon)

    def part(self, where: Mapping[str, slice]) -> "Place":
        """Cut out a block."""

        def cut(values: Array) -> Array:
            index = []
            for dim, size in zip(self.dims, values.shape, strict=True):
                index.append(where[dim] if size > 1 else slice(None))
            return np.array(values[tuple(index)])

        return Place(self.dims, cut(self.lat), cut(self.lon))

    def as_curvilinear(self) -> Curvilinear:
        """Give the grid with a latitude and a longitude for every cell."""
        lat = np.broadcast_to(self.lat, self.shape).copy()
        lon = np.broadcast_to(self.lon, self.shape).copy()
        return Curvilinear(lat, lon)

    def check_latitudes(self, role: str) -> None:
        """Refuse latitudes beyond the poles."""
        if np.any(np.abs(self.lat) > 90 + TOLERANCE):
            raise ValueError(f"`{role}` has latitudes beyond the poles ({self}). Check its coordinates.")

    def __str__(self) -> str:
        return (
            f"latitudes {np.nanmin(self.lat):g} to {np.nanmax(self.lat):g}, "
            f"longitudes {np.nanmin(self.lon):g} to {np.nanmax(self.lon):g}"
        )


def no_overlap_error(source: Place, target: Place, source_role: str, target_role: str) -> ValueError:
    """Give the error for two grids that share no area."""
    return ValueError(
        f"The grids of `{source_role}` ({source}) and `{target_role}` ({target}) do not overlap. "
        "Select a region that both cover."
    )


def _interpolation_grid(source: Place, role: str) -> Grid:
    if source.is_lat_by_lon:
        if not np.isfinite(source.lat.sum() + source.lon.sum()):
            raise ValueError(f"`{role}` has missing latitudes or longitudes. Drop those rows or columns.")
        return Rectilinear(source.lat.ravel(), source.lon.ravel(), *source.edges)
    if min(source.shape) < 2:
        lat = np.broadcast_to(source.lat, source.shape)
        lon = np.broadcast_to(source.lon, source.shape)
        return Row(lat.ravel(), lon.ravel())
    return source.as_curvilinear()


@dataclass(frozen=True, eq=False)
class Remap:
    """Bilinear interpolation from the grid of one array to the points of another."""

    source_dims: tuple[str, ...]
    grid: Grid
    target: Place
    stencil: Stencil
    """For all of `target`. Task graphs leave it out, and each task locates its own points again."""

    @classmethod
    def between(cls, source: Place, target: Place, source_role: str, target_role: str) -> "Remap":
        """Locate `target` in the grid `source`. No overlap is an error."""
        source.check_latitudes(source_role)
        target.check_latitudes(target_role)

        lat_runs_second = source.lat.shape[0] == 1 and source.lat.shape[1] > 1
        lon_runs_first = source.lon.shape[0] > 1 and source.lon.shape[1] == 1
        if lat_runs_second or lon_runs_first:
            source = source.transposed()

        grid = _interpolation_grid(source, source_role)
        stencil = grid.stencil(target.lat, target.lon)
        if not stencil.weights.any():
            raise no_overlap_error(source, target, source_role, target_role)
        return cls(source.dims, grid, target, stencil)

    def to_nearest(self) -> "Remap":
        """Give the map that takes each point's nearest valid corner."""
        grid = Nearest(self.grid)
        return Remap(self.source_dims, grid, self.target, grid.stencil(self.target.lat, self.target.lon))

    @property
    def outside(self) -> int:
        """The number of target points that the source does not cover."""
        is_covered = self.stencil.weights.any(axis=-1)
        return int((~is_covered).sum())

    @property
    def interpolates(self) -> bool:
        """Whether any point mixes several cells, as opposed to cells being picked or reordered."""
        weights = self.stencil.weights
        return bool(np.any((weights > _NEGLIGIBLE_WEIGHT) & (weights < 1)))
