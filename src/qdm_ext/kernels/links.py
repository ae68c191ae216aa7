"""Weighted links from the cells of one grid to those of another, and means over them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qdm_ext.kernels.jit import Array, compiled, inner, unsigned


@dataclass(frozen=True, eq=False)
class Links:
    """A sparse matrix (targets, sources) in compressed rows. Cells are flat indices.

    Target cell k has the `sources` and `weights` from `starts[k]` up to `starts[k + 1]`.
    """

    starts: Array
    sources: Array
    weights: Array

    @classmethod
    def of_matrix(cls, matrix: sparse.sparray) -> "Links":
        """Read a matrix (targets, sources)."""
        rows = sparse.csr_array(matrix)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data.astype(float))

    @classmethod
    def of_table(cls, sources: Array, weights: Array) -> "Links":
        """Read arrays (..., k) with the same number of links for every target. A weight of 0 is no link."""
        starts = np.arange(0, sources.size + 1, sources.shape[-1])
        return cls(starts, sources.ravel().astype(np.int64), weights.ravel().astype(float))

    @classmethod
    def around(cls, shape: Sequence[int], closed: Sequence[bool]) -> "Links":
        """Link each cell of a grid to the 3 by 3 around it. Along a dimension that is `closed`, the ends meet."""
        rows, columns = shape
        shifts = np.arange(-1, 2)
        # The neighbours' rows and columns broadcast to (rows, columns, 3, 3).
        y = np.arange(rows)[:, None, None, None] + shifts[:, None]
        x = np.arange(columns)[:, None, None] + shifts
        has_row = closed[0] | ((y >= 0) & (y < rows))
        has_column = closed[1] | ((x >= 0) & (x < columns))
        neighbours = (y % rows) * columns + x % columns
        exists = has_row & has_column
        return cls.of_table(neighbours.reshape(-1, 9), exists.reshape(-1, 9))

    def as_table(self) -> tuple[Array, Array]:
        """Give the sources and the weights as arrays (targets, k), filled up with weights of 0."""
        counts = np.diff(self.starts)
        is_link = np.arange(counts.max()) < counts[:, None]
        sources = np.zeros(is_link.shape, np.int64)
        weights = np.zeros(is_link.shape)
        sources[is_link] = self.sources
        weights[is_link] = self.weights
        return sources, weights

    def to(self, targets: Array) -> "Links":
        """Keep some targets."""
        counts = self.starts[targets + 1] - self.starts[targets]
        starts = np.concatenate([[0], np.cumsum(counts)])
        # All the links of a target move by the same distance.
        distance = self.starts[targets] - starts[:-1]
        kept = np.repeat(distance, counts) + np.arange(starts[-1])
        return Links(starts, self.sources[kept], self.weights[kept])

    def means(self, maps: Array) -> Array:
        """Average `maps` (n, sources) over the valid sources of each target, to (n, targets)."""
        out = np.empty((len(maps), self.starts.size - 1), maps.dtype)
        # numba would compile the kernel once for arrays that can be written, and again for those that cannot.
        maps = np.ascontiguousarray(maps).view()
        maps.flags.writeable = False
        _means(maps, self.starts, self.sources, self.weights, out)
        return out


@inner
def linked_mean(values: Array, starts: Array, sources: Array, weights: Array, target: int) -> float:
    """Give one target's weighted mean of the finite `values` (sources,), or NaN."""
    total = 0.0
    total_weight = 0.0
    for k in range(starts[target], starts[target + 1]):
        source = sources[unsigned(k)]
        weight = weights[unsigned(k)]
        value = np.float64(values[unsigned(source)])
        if value - value == 0:
            total += weight * value
            total_weight += weight
    return total / total_weight if total_weight else np.nan


@compiled
def _means(maps: Array, starts: Array, sources: Array, weights: Array, out: Array) -> None:
    """Fill `out` (n, targets) with the linked means of `maps` (n, sources)."""
    for t in range(len(maps)):
        for target in range(out.shape[1]):
            out[t, target] = linked_mean(maps[t], starts, sources, weights, target)
