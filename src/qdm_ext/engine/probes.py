"""Read the series of a few cells of an array: at once if it is in memory, and else while its chunks are computed."""

import itertools
import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from qdm_ext.cf.missing import unmasked
from qdm_ext.kernels.gather import time_first
from qdm_ext.kernels.jit import Array


def _series_at(data: Array, time_axis: int, positions: Array) -> Array:
    """Pick the series (cells, time) at those `positions` (axes, cells)."""
    is_plain_floats = type(data) is np.ndarray and data.dtype in (np.float32, np.float64)
    if is_plain_floats and time_axis == 0 and data.flags.c_contiguous and len(positions):
        # Each step of a cell lies on another page of memory, and numpy would wait for every one.
        cells = np.ravel_multi_index(tuple(positions), data.shape[1:])
        return time_first(data.reshape(len(data), -1).T, cells)

    series = np.moveaxis(data, time_axis, -1)[tuple(positions)]
    series = series.reshape(positions.shape[1], -1)
    return np.asarray(unmasked(series))


@dataclass(frozen=True, eq=False)
class _Tap:
    """Passes chunks on unchanged. For each that has some of the cells, it saves their series (cells, steps)."""

    prefix: str
    time_axis: int
    edges: tuple[Array, ...]
    """The edges of the chunks, along each axis."""
    positions: Array
    """(axes, cells): the positions of the cells along each axis but time."""

    def path(self, block_id: tuple[int, ...]) -> Path:
        """Give the file of a chunk."""
        suffix = "-".join(map(str, block_id))
        return Path(f"{self.prefix}-{suffix}.npy")

    def cells_in(self, block_id: tuple[int, ...]) -> tuple[Array, Array]:
        """Give the cells that a chunk has, and their positions (axes, cells) within it."""
        axes = [axis for axis in range(len(block_id)) if axis != self.time_axis]
        starts = np.array([self.edges[axis][block_id[axis]] for axis in axes], int)[:, None]
        stops = np.array([self.edges[axis][block_id[axis] + 1] for axis in axes], int)[:, None]
        is_inside = (self.positions >= starts) & (self.positions < stops)
        inside = np.flatnonzero(is_inside.all(axis=0))
        return inside, self.positions[:, inside] - starts

    def steps_in(self, block_id: tuple[int, ...]) -> slice:
        """Give the time steps that a chunk has."""
        edges = self.edges[self.time_axis]
        number = block_id[self.time_axis]
        return slice(edges[number], edges[number + 1])

    def __call__(self, chunk: Array, block_id: tuple[int, ...] = ()) -> Array:
        inside, positions = self.cells_in(block_id)
        if inside.size:
            np.save(self.path(block_id), _series_at(chunk, self.time_axis, positions))
        return chunk


class Probe:
    """The series of some `cells` of `da`, which are flat indices into its dimensions other than `time_dim`.

    A lazy array is not read a second time. Compute `watched` in its place, which leaves the series in `folder`.
    """

    def __init__(self, da: xr.DataArray, time_dim: str, cells: Array, folder: Path | None) -> None:
        self._time_axis = da.dims.index(time_dim)
        self._shape = tuple(size for dim, size in da.sizes.items() if dim != time_dim)
        self._cells = np.unique(cells)
        self._tap = None
        self.watched = da
        if da.chunks:
            name = f"probe-{uuid.uuid4().hex}"
            self._tap = _Tap(
                prefix=f"{folder}/{name}",
                time_axis=self._time_axis,
                edges=tuple(np.cumsum((0, *sizes)) for sizes in da.chunks),
                positions=self._positions(self._cells),
            )
            tapped = da.data.map_blocks(self._tap, name=name, meta=np.empty((0,) * da.ndim, da.dtype))
            self.watched = da.copy(deep=False, data=tapped)

    def _positions(self, cells: Array) -> Array:
        """Turn flat indices into positions (axes, cells)."""
        if not self._shape:
            return np.empty((0, cells.size), int)
        return np.array(np.unravel_index(cells, self._shape), int)

    def has_values(self, cells: Array) -> Array:
        """Tell which of some cells, in rising order, have any value."""
        if self._tap is None:  # On land, the first step mostly settles it.
            first_step = np.moveaxis(self.watched.values, self._time_axis, 0)[0]
            if np.isfinite(first_step[tuple(self._positions(cells))]).all():
                return np.ones(cells.size, bool)
        series, _ = self.read(cells)
        return np.asarray(np.isfinite(series).any(axis=1))

    def read(self, cells: Array) -> tuple[Array, Array]:
        """Give the series (cells, time) of some of the cells, in rising order, and which steps were computed at all."""
        length = self.watched.shape[self._time_axis]
        if self._tap is None:
            series = _series_at(self.watched.values, self._time_axis, self._positions(cells))
            return series, np.ones(length, bool)

        series = np.full((cells.size, length), np.nan, np.result_type(self.watched.dtype, np.float32))
        is_computed = np.zeros(length, bool)
        chunk_numbers = [range(edges.size - 1) for edges in self._tap.edges]
        for block_id in itertools.product(*chunk_numbers):
            path = self._tap.path(block_id)
            if not path.exists():
                continue
            inside, _ = self._tap.cells_in(block_id)
            _, rows, stored_rows = np.intersect1d(cells, self._cells[inside], assume_unique=True, return_indices=True)
            steps = self._tap.steps_in(block_id)
            series[rows, steps] = np.load(path, mmap_mode="r")[stored_rows]
            is_computed[steps] = True
        return series, is_computed
