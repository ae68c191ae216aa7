"""Where the cells of an array lie, and the bilinear map from one grid to another."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from qdm_ext.cf.axes import GEOGRAPHIC_NAMES, axis_of, evidence
from qdm_ext.cf.bounds import vertices
from qdm_ext.kernels.bilinear import TOLERANCE, Curvilinear, Grid, Nearest, Rectilinear, Row, Stencil, wrapped
from qdm_ext.kernels.jit import Array


def is_location(name: Hashable, coord: xr.DataArray | xr.Variable) -> bool:
    """Tell whether a coordinate is a latitude or a longitude."""
    return axis_of(name, coord) is not None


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
        found, edges, variables = [], [], obj.coords.variables
        for axis in GEOGRAPHIC_NAMES:
            coords = [(n, c) for n, c in variables.items() if not set(c.dims) & set(ignore) and evidence(axis, n, c)]
            if not coords:
                return None
            name, coord = max(coords, key=lambda item: (evidence(axis, *item), item[1].ndim))  # noqa: B023
            corners = [vertex.values for vertex in vertices(obj, name)] if coord.ndim < 2 or coord.size == 1 else []
            scale = np.degrees(1.0) if str(coord.attrs.get("units")).startswith("rad") else 1.0
            found.append(coord)
            edges.append(scale * np.stack(corners, axis=-1).astype(float) if corners else None)
        dims = tuple(str(dim) for dim in dict.fromkeys(found[0].dims + found[1].dims))
        if len(dims) > 2:
            raise ValueError(f"Latitude and longitude run over the dimensions {dims}. Keep one or two of them.")
        arrays = []
        for variable in found:
            values = (
                variable.to_base_variable().compute(scheduler="synchronous").set_dims(dims).values.astype(np.float64)
            )
            values = np.degrees(values) if str(variable.attrs.get("units")).startswith("rad") else values
            for k in range(len(dims) if len(dims) == 2 else 0):  # 2-D coordinates may describe a plain grid.
                if np.all(values == values.take([0], axis=k)):
                    values = values.take([0], axis=k)
            arrays.append(values)
        lat, lon = arrays
        shape = tuple(obj.sizes[dim] for dim in dims)
        if np.broadcast_shapes(lat.shape, lon.shape) != shape:
            lat = np.broadcast_to(lat, shape)
        return cls(dims, lat, lon, (edges[0], edges[1]))

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of `dims`."""
        return np.broadcast_shapes(self.lat.shape, self.lon.shape)

    def transposed(self) -> "Place":
        """Reverse the order of the dimensions."""
        return Place(self.dims[::-1], self.lat.T, self.lon.T, self.edges)

    def equals(self, other: "Place") -> bool:
        """Tell whether the same points come in the same order, up to float32 rounding."""
        return self.shape == other.shape and all(
            np.all((np.abs(wrapped(a - b)) <= TOLERANCE) | (np.isnan(a) & np.isnan(b)))
            for a, b in ((self.lat, other.lat), (self.lon, other.lon))
        )

    def part(self, where: Mapping[str, slice]) -> "Place":
        """Cut out a block."""

        def cut(values: Array) -> Array:
            index = tuple(where[d] if n > 1 else slice(None) for d, n in zip(self.dims, values.shape, strict=True))
            return np.array(values[index])

        return Place(self.dims, cut(self.lat), cut(self.lon))

    def __str__(self) -> str:
        return ", ".join(
            f"{name} {np.nanmin(values):g} to {np.nanmax(values):g}"
            for name, values in (("latitudes", self.lat), ("longitudes", self.lon))
        )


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
        for place, role in ((source, source_role), (target, target_role)):
            if np.any(np.abs(place.lat) > 90 + TOLERANCE):
                raise ValueError(f"`{role}` has latitudes beyond the poles ({place}). Check its coordinates.")
        if source.lat.shape[1] > 1 and source.lat.shape[0] == 1 or source.lon.shape[0] > 1 and source.lon.shape[1] == 1:
            source = source.transposed()
        grid: Grid
        if source.lat.shape[1] == 1 and source.lon.shape[0] == 1:
            if not np.isfinite(source.lat.sum() + source.lon.sum()):
                raise ValueError(f"`{source_role}` has missing latitudes or longitudes. Drop those rows or columns.")
            grid = Rectilinear(source.lat.ravel(), source.lon.ravel(), *source.edges)
        elif min(source.shape) < 2:
            grid = Row(*(np.broadcast_to(a, source.shape).ravel() for a in (source.lat, source.lon)))
        else:
            grid = Curvilinear(*(np.broadcast_to(a, source.shape).copy() for a in (source.lat, source.lon)))
        remap = cls(source.dims, grid, target, grid.stencil(target.lat, target.lon))
        if not remap.stencil.weights.any():
            raise ValueError(
                f"The grids of `{source_role}` ({source}) and `{target_role}` ({target}) do not overlap. "
                "Select a region that both cover."
            )
        return remap

    def to_nearest(self) -> "Remap":
        """Give the map that takes each point's nearest valid corner."""
        grid = Nearest(self.grid)
        return Remap(self.source_dims, grid, self.target, grid.stencil(self.target.lat, self.target.lon))

    @property
    def outside(self) -> int:
        """The number of target points that the source does not cover."""
        return int((~self.stencil.weights.any(axis=-1)).sum())

    @property
    def interpolates(self) -> bool:
        """Whether any point mixes several cells, as opposed to cells being picked or reordered."""
        return bool(np.any((self.stencil.weights > 1e-12) & (self.stencil.weights < 1)))
