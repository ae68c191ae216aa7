"""Read the series of a few cells of an array: at once if it is in memory, and else while its chunks pass by."""

import itertools
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.kernels.gather import time_first
from qdm_ext.kernels.jit import Array


@dataclass(frozen=True, eq=False)
class _Tap:
    """Leaves a file for each chunk that has some of the cells, with its part of their series (cells, steps)."""

    prefix: str
    time_axis: int
    edges: tuple[Array, ...]
    """Those of the chunks, along each axis."""
    cells: Array
    """(axes, cells): the places of the cells along each axis but time."""

    def path(self, block_id: tuple[int, ...]) -> Path:
        """Give the file of a chunk."""
        return Path(f"{self.prefix}-{'-'.join(map(str, block_id))}.npy")

    def cells_in(self, block_id: tuple[int, ...]) -> tuple[Array, Array]:
        """Give the cells that a chunk has, and their places (axes, cells) within it."""
        axes = [axis for axis in range(len(block_id)) if axis != self.time_axis]
        starts = np.array([self.edges[axis][block_id[axis]] for axis in axes], int)[:, None]
        stops = np.array([self.edges[axis][block_id[axis] + 1] for axis in axes], int)[:, None]
        inside = np.flatnonzero(((self.cells >= starts) & (self.cells < stops)).all(axis=0))
        return inside, self.cells[:, inside] - starts

    def __call__(self, chunk: Array, block_id: Any = None) -> Array:
        inside, places = self.cells_in(block_id)
        if inside.size:
            np.save(self.path(block_id), _series_at(chunk, self.time_axis, places))
        return chunk


def _series_at(data: Array, time_axis: int, places: Array) -> Array:
    """Pick the series (cells, time) at those `places` (axes, cells)."""
    is_plain_floats = type(data) is np.ndarray and data.dtype in (np.float32, np.float64)
    if is_plain_floats and time_axis == 0 and data.flags.c_contiguous and len(places):
        # Each step of a cell lies on another page of memory, and numpy would wait for every one.
        cells = np.ravel_multi_index(tuple(places), data.shape[1:])
        return time_first(data.reshape(len(data), -1).T, cells)
    picked = np.moveaxis(data, time_axis, -1)[tuple(places)]
    picked = picked.reshape(places.shape[1], -1)
    return np.asarray(np.ma.filled(picked, np.nan) if np.ma.isMA(picked) else picked)


class Probe:
    """The series of some `cells` of `da`, which count through its dimensions other than `time_dim`.

    A lazy array is not read a second time. Compute `watched` in its place, which leaves them in `folder`.
    """

    def __init__(self, da: xr.DataArray, time_dim: str, cells: Array, folder: Path | None) -> None:
        self._time_axis = da.dims.index(time_dim)
        self._shape = tuple(size for dim, size in da.sizes.items() if dim != time_dim)
        self._cells = np.unique(cells)
        self._tap = None
        self.watched = da
        if da.chunks:
            edges = tuple(np.cumsum((0, *sizes)) for sizes in da.chunks)
            name = f"probe-{uuid.uuid4().hex}"
            self._tap = _Tap(f"{folder}/{name}", self._time_axis, edges, self._places(self._cells))
            tapped = da.data.map_blocks(self._tap, name=name, meta=np.empty((0,) * da.ndim, da.dtype))
            self.watched = da.copy(deep=False, data=tapped)

    def _places(self, cells: Array) -> Array:
        places = np.unravel_index(cells, self._shape) if self._shape else ()
        return np.array(places, int).reshape(len(self._shape), cells.size)

    def has_values(self, cells: Array) -> Array:
        """Tell which of some cells, in rising order, have any value."""
        if self._tap is None:  # On land, the first step mostly settles it.
            first_step = np.moveaxis(self.watched.values, self._time_axis, 0)[0]
            if np.isfinite(first_step[tuple(self._places(cells))]).all():
                return np.ones(cells.size, bool)
        return np.asarray(np.isfinite(self.read(cells)[0]).any(axis=1))

    def read(self, cells: Array) -> tuple[Array, Array]:
        """Give the series (cells, time) of some of the cells, in rising order, and which steps were computed at all."""
        steps = self.watched.shape[self._time_axis]
        if self._tap is None:
            return _series_at(self.watched.values, self._time_axis, self._places(cells)), np.ones(steps, bool)

        series = np.full((cells.size, steps), np.nan, np.result_type(self.watched.dtype, np.float32))
        is_computed = np.zeros(steps, bool)
        time_edges = self._tap.edges[self._time_axis]
        for block_id in itertools.product(*(range(edges.size - 1) for edges in self._tap.edges)):
            path = self._tap.path(block_id)
            if path.exists():
                stored = self._cells[self._tap.cells_in(block_id)[0]]
                _, wanted, rows = np.intersect1d(cells, stored, assume_unique=True, return_indices=True)
                part = slice(time_edges[block_id[self._time_axis]], time_edges[block_id[self._time_axis] + 1])
                series[wanted, part] = np.load(path, mmap_mode="r")[rows]
                is_computed[part] = True
        return series, is_computed
