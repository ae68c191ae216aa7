"""Dry days: singularity stochastic removal (Vrac et al. 2016), and their share."""

from dataclasses import dataclass

import numpy as np

from qdm_ext.kernels.instructions import anew
from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.quantiles import count_below

_TRACE_SHARE = 0.05
_MARGIN = 1e-3  # Keeps stand-in values strictly inside (0, threshold) after rounding to float32.


@dataclass(frozen=True)
class DryDays:
    """What counts as dry and as a trace amount, in the units of the work."""

    threshold: float
    trace: float

    @property
    def edge(self) -> float:
        """The threshold less float32 rounding, so that a gauge reading equal to it is wet in any units."""
        return self.threshold * (1 - 1e-6)


def uniform(keys: Array, seed: int) -> Array:
    """Give each integer key its own number in (0, 1), by the SplitMix64 mixing function."""
    state = np.full(keys.shape, seed % 2**64, np.uint64)
    for addend in (np.uint64(0), keys.astype(np.uint64)):
        state = state + (addend + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return _MARGIN + (1 - 2 * _MARGIN) * (state >> np.uint64(11)) / 2.0**53


@compiled
def replace_dry(values: Array, edge: float, stand_in: Array) -> None:
    """Replace `values` (cells, n) under `edge` by `stand_in` (n,)."""
    for c in range(values.shape[0]):
        row = values[c]
        for j in range(row.size):
            is_dry = values.dtype.type(row[j] < edge)  # Arithmetic, since a branch on dry days cannot be predicted.
            row[j] = (row[j] - is_dry * row[j]) + is_dry * stand_in[j]


@compiled
def count_under(values: Array, edges: Array) -> Array:
    """Count the `values` (rows, n) under `edges` (rows,)."""
    out = np.empty(values.shape[0])
    for r in range(values.shape[0]):
        row, count, level = values[r], np.int32(0), values.dtype.type(edges[r])
        level = level if level >= edges[r] else np.nextafter(level, values.dtype.type(np.inf))
        for j in range(row.size):
            count = np.int32(count + (row[j] < level))
        out[r] = count
    return out


@inner
def spread(rank: float, dry: int, count: int, edge: float) -> float:
    """Give the value of the dry day of that rank (from 0), where `dry` of `count` days are dry.

    Chance decides the order of dry days, but their values are evenly spread. Random values would put sampling noise
    in every ratio of dry quantiles, and a model with no change would not return the observations.
    """
    share = rank / (count - 1) * (count / dry) if count > 1 else 0.5
    return edge * (_MARGIN + (1 - 2 * _MARGIN) * share)


@compiled
def spread_sorted(ordered: Array, count: Array, edge: float) -> None:
    """Spread the dry values that lead each row of `ordered` (rows, n), in place."""
    for r in range(ordered.shape[0]):
        dry = count_below(ordered[r], count[r], edge)
        first = spread(0.0, max(dry, 1), count[r], edge)
        step = spread(1.0, max(dry, 1), count[r], edge) - first
        for k in range(dry):
            ordered[r, k] = first + k * step


@compiled
def zero_under(values: Array, edge: float) -> None:
    """Zero the `values` (rows, n) under `edge`, in place. NaN stays."""
    for r in range(values.shape[0]):
        row = values[r]
        for j in range(row.size):
            row[j] = 0.0 if row[j] < edge else anew(row[j])


def trace_of(*tables: Array) -> Array:
    """Give what counts as a trace amount (...,) where no threshold says, from tables of quantiles (..., nodes).

    It is a twentieth of the largest typical size. That size is weighted by the values, so that zeros do not lower it.
    """
    sizes = [
        ratio(np.square(q, dtype=np.float64).sum(axis=-1), np.abs(q).sum(axis=-1, dtype=np.float64)) * q.any(axis=-1)
        for q in tables
    ]
    return np.asarray(_TRACE_SHARE * np.maximum.reduce(sizes))


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, with 1 where the denominator is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        out = np.asarray(numerator / denominator)
    return out if denominator.all() else np.where(denominator == 0, 1.0, out)


def changed_share(observed: Array, past: Array, future: Array) -> Array:
    """Give the `observed` share of days the model's change in the odds, but no larger a step than the model's own.

    A desert thus gains or loses days in proportion, and a model that is never dry cannot turn one day into many.
    """
    favour, most = observed * future * (1 - past), np.abs(future - past)
    with np.errstate(invalid="ignore", divide="ignore"):
        step = favour / (favour + (1 - observed) * (1 - future) * past) - observed
    out: Array = observed + np.where(np.isnan(step), 0.0, step.clip(-most, most))
    return out


@inner
def _share_under(level: float, q: Array, nodes: Array, dry: float, edge: float) -> float:
    """Read the probability of a wet amount from quantiles, where the share `dry` lies under `edge`."""
    p, value = dry, edge
    for k in range(nodes.size):
        if nodes[k] > dry and q[k] > value:
            if q[k] >= level:
                return float(p + (nodes[k] - p) * (level - value) / (q[k] - value))
            p, value = nodes[k], q[k]
    return p


@compiled
def shares_at(observed: Array, past_q: Array, future_q: Array, nodes: Array, dry: Array, edge: float) -> Array:
    """Give the model's past and future shares (2, rows) under the amount that makes its past as dry as `observed`.

    The quantiles are (rows, nodes), and `dry` (2, rows) has the shares under `edge`, which hold for a drier model.
    """
    out = dry.copy()
    for r in range(observed.size):
        p, level = dry[0, r], edge
        for k in range(nodes.size):
            if p < observed[r] and nodes[k] > p and past_q[r, k] > level:
                reached = min(nodes[k], observed[r])
                p, level = reached, level + (past_q[r, k] - level) * (reached - p) / (nodes[k] - p)
        if level > edge:
            out[0, r] = _share_under(level, past_q[r], nodes, dry[0, r], edge)
            out[1, r] = _share_under(level, future_q[r], nodes, dry[1, r], edge)
    return out


@compiled
def with_dry_share(scen: Array, p: Array, share: Array, edge: float) -> Array:
    """Make dry the `share` (rows,) of `scen` (rows, n) with the lowest probabilities `p`, and the others wet."""
    out, least = np.empty_like(scen), edge * (1 + 3e-6)  # Just over the threshold, in any units and float type.
    for r in range(scen.shape[0]):
        row, line, ranks, cut = scen[r], out[r], p[r], share[r] if share[r] < 1 else 2.0
        for j in range(row.size):
            value = least if row[j] < edge else row[j]
            line[j] = 0.0 * value if ranks[j] < cut else value
    return out
