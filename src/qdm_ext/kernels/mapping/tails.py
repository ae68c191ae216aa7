"""Finer nodes for the outermost quantiles, where a few days hold the extremes, and in a desert all the rain."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled

_STEPS = 12
_ARID_BINS = 2.5


def top_edge(nodes: Array) -> float:
    """Give the probability above which the last node is the nearest."""
    return float(nodes[-2:].mean()) if nodes.size > 1 else 0.0


def top_nodes(nodes: Array) -> Array:
    """Give the last node, a probe below its bin, then nodes that divide that bin ever more finely towards 1."""
    width = 1 - top_edge(nodes)
    finer = 1 - width * 2 ** (-(np.arange(_STEPS) + 0.5) / 2)
    return np.concatenate([[nodes[-1], max(1 - _ARID_BINS * width, 0.0)], finer])


def is_arid(ref_top: Array, hist_top: Array, trace: Array) -> Array:
    """Tell the rows (rows,) whose last node is dry or nearly so, from their quantiles at `top_nodes`."""
    return np.asarray(np.minimum(ref_top[:, 1], hist_top[:, 1]) < trace)


def inner_part(nodes: Array) -> slice:
    """Select the nodes that are not a sample's very ends."""
    return slice(int(nodes[0] == 0), nodes.size - int(nodes[-1] == 1))


def outer_nodes(nodes: Array) -> Array:
    """Give nodes from 0 to the first inner node and from the last one to 1, ever closer together towards the ends."""
    inner = nodes[inner_part(nodes)]
    share = np.append(2 ** (-np.arange(1, _STEPS) / 2), 0.0)
    return np.concatenate([inner[0] * share[::-1], 1 - (1 - inner[-1]) * share]) if inner.size else np.empty(0)


def outer_offsets(inner_q: Array, outer_q: Array) -> Array:
    """Give the quantiles at `outer_nodes` (rows, n) as distances from the outermost inner ones."""
    return outer_q - inner_q[:, [0, -1]].repeat(_STEPS, axis=1)


@compiled
def with_tails(q: Array, offsets: Array, first: int, stop: int) -> Array:
    """Join the inner part of quantiles (rows, nodes) and their `outer_offsets`.

    The table's own ends, which a user may edit, decide.
    """
    out = np.empty((q.shape[0], stop - first + 2 * _STEPS), q.dtype)
    for r in range(q.shape[0]):
        row, line = q[r], out[r]
        for k in range(stop - first):
            line[_STEPS + k] = row[first + k]
        for k in range(_STEPS):
            low, high = row[first] + offsets[r, k], row[stop - 1] + offsets[r, _STEPS + k]
            line[k] = (max(low, row[0]) if k else row[0]) if first else low
            line[k - _STEPS] = (min(high, row[-1]) if k < _STEPS - 1 else row[-1]) if stop < row.size else high
    return out


def nodes_with_tails(nodes: Array, outer: Array) -> Array:
    """Give the probabilities of what `with_tails` gives."""
    return np.concatenate([outer[:_STEPS], nodes[inner_part(nodes)], outer[_STEPS:]])
