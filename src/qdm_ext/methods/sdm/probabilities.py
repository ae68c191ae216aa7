"""What both forms share: the probabilities of sorted samples, how they are stored, and the guard on return periods.

A *position* runs from 0 at the least value of a sorted sample to 1 at its largest. To read two samples at the same
positions is to stretch one to the length of the other.
"""

import numpy as np
from scipy import special

from qdm_ext.engine.context import Table
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Sample

NODES = (1 - np.cos(np.linspace(0, np.pi, 201))) / 2
"""The positions that are stored. They crowd towards the ends, where return periods change fastest."""
_MARGIN = 1e-10
_LARGEST_FALL = 10.0
"""The most by which a new return period may be shorter than both the observed and the simulated one."""


def inside_0_and_1(p: Array) -> Array:
    """Keep probabilities away from 0 and 1, whose quantiles and return periods are infinite."""
    return np.clip(p, _MARGIN, 1 - _MARGIN)


def positions(count: Array, width: int) -> Array:
    """Give the positions (rows, width) of sorted rows that have `count` (rows,) values."""
    return np.asarray(np.arange(width) / np.maximum(count - 1, 1)[:, None])


def at_index(values: Array, index: Array) -> Array:
    """Interpolate `values` (rows, n) linearly at a fractional `index` (rows, m). An index of NaN gives NaN."""
    within = np.nan_to_num(index).clip(0, values.shape[1] - 1)
    below = np.take_along_axis(values, np.floor(within).astype(np.intp), axis=1)
    above = np.take_along_axis(values, np.ceil(within).astype(np.intp), axis=1)
    return np.asarray(below + (index % 1) * (above - below))


def ranks_in(sample: Sample) -> Array:
    """Give the rank from 0 (rows, own) of each value to adjust. Ties share their mean rank, and so their result."""
    _, position = sample.ranked()
    rank = position * (sample.count - 1)[:, None]
    return np.asarray(np.round(2 * rank) / 2)  # Ranks are whole or half, and the division has rounded them.


def score_tables() -> dict[str, Table]:
    """Describe the stored probabilities."""
    return {
        f"{role}_score": Table(f"Fitted probability of the sorted {role}, as a normal score", "1", by_quantile=True)
        for role in ("ref", "hist")
    }


def to_scores(p: Array, count: Array) -> Array:
    """Take sorted probabilities (rows, n) at the nodes, as normal scores: float32 would round 1 - 1e-10 to 1."""
    return np.asarray(special.ndtri(at_index(p, NODES * (count - 1)[:, None])))


def from_scores(scores: Array, nodes: Array, position: Array) -> Array:
    """Give the probabilities at each `position` (rows, n), from the stored `scores` (rows, nodes)."""
    p = special.ndtr(scores.astype(np.float64))
    return at_index(p, np.interp(position, nodes, np.arange(nodes.size)))


def least_period(ref_period: Array, sim_period: Array) -> Array:
    """Give the shortest return period that the guard allows.

    One outlier in `hist` can have a fitted return period of millions of days. To divide by that would make an ordinary
    day of the most extreme one. A model without bias, or without change, never meets this limit.
    """
    return np.asarray(np.minimum(ref_period, sim_period) / _LARGEST_FALL)
