"""Dry days: singularity stochastic removal (Vrac et al. 2016), and the share of days that are dry.

Dry days all have the same value, so they have no ranks, and no ratio can be taken of them. They are therefore given
tiny stand-in values under the threshold before the adjustment. Whatever is under it afterwards is set to zero.
"""

from dataclasses import dataclass

import numpy as np

from qdm_ext.kernels.instructions import recomputed
from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.quantiles import count_below

_TRACE_SHARE = 0.05
"""The share of a typical amount that is a trace, where no threshold says."""
_MARGIN = 1e-3
"""Keeps stand-in values strictly inside (0, threshold) after rounding to float32."""
_JUST_UNDER = 1 - 1e-6
"""From the threshold to the edge."""
_JUST_OVER = 1 + 3e-6
"""From the edge to an amount that is over the threshold in any units and float type."""

# The constants of SplitMix64.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)


@dataclass(frozen=True)
class DryDays:
    """What counts as dry and as a trace amount, in the units in which the method works."""

    threshold: float
    trace: float

    @property
    def edge(self) -> float:
        """The threshold less float32 rounding, so that a gauge reading equal to it is wet in any units."""
        return self.threshold * _JUST_UNDER


def _split_mix(state: Array, position: Array | np.uint64) -> Array:
    """Give the output of the SplitMix64 generator at a `position` of the sequence that starts from `state`."""
    bits = state + (position + np.uint64(1)) * _INCREMENT
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_MULTIPLIER
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MULTIPLIER
    bits ^= bits >> np.uint64(31)
    return bits


def uniform(keys: Array, seed: int) -> Array:
    """Give each integer key a random number in (0, 1), which depends on that key and the seed alone."""
    seeds = np.full(keys.shape, seed % 2**64, np.uint64)
    state = _split_mix(seeds, np.uint64(0))
    bits = _split_mix(state, keys.astype(np.uint64))
    top_53_bits = bits >> np.uint64(11)  # As many as a float64 holds.
    return _MARGIN + (1 - 2 * _MARGIN) * top_53_bits / 2.0**53


@compiled
def replace_dry(values: Array, edge: float, stand_in: Array) -> None:
    """Replace `values` (cells, n) under `edge` by `stand_in` (n,), in place."""
    for c in range(values.shape[0]):
        row = values[c]
        for j in range(row.size):
            is_dry = values.dtype.type(row[j] < edge)  # Arithmetic, since a branch on dry days cannot be predicted.
            row[j] = (row[j] - is_dry * row[j]) + is_dry * stand_in[j]


@compiled
def count_under(values: Array, edges: Array) -> Array:
    """Count (rows,) the `values` (rows, n) under `edges` (rows,)."""
    out = np.empty(values.shape[0])
    for r in range(values.shape[0]):
        row = values[r]
        # The edge in the type of the values, so that more fit in a vector. Rounding it up changes no comparison.
        edge = values.dtype.type(edges[r])
        if edge < edges[r]:
            edge = np.nextafter(edge, values.dtype.type(np.inf))
        count = np.int32(0)  # Held to 32 bits for the same reason.
        for j in range(row.size):
            count = np.int32(count + (row[j] < edge))
        out[r] = count
    return out


@inner
def spread(rank: float, dry: int, count: int, edge: float) -> float:
    """Give the stand-in value of the dry day of that rank (from 0), where `dry` of `count` days are dry.

    Chance decides the order of dry days, but their values are evenly spread. Random values would put sampling noise
    in every ratio of dry quantiles, and a model with no change would not return the observations.
    """
    share_of_edge = 0.5
    if count > 1:
        probability = rank / (count - 1)
        share_of_edge = probability * (count / dry)
    return edge * (_MARGIN + (1 - 2 * _MARGIN) * share_of_edge)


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
            row[j] = 0.0 if row[j] < edge else recomputed(row[j])


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, with 1 where the denominator is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        quotient = np.asarray(numerator / denominator)
    if denominator.all():
        return quotient
    return np.where(denominator == 0, 1.0, quotient)


def _typical_amount(quantiles: Array) -> Array:
    """Give the mean size (...,) of `quantiles` (..., nodes), weighted by size so that zeros do not lower it."""
    squares = np.square(quantiles, dtype=np.float64).sum(axis=-1)
    sizes = np.abs(quantiles).sum(axis=-1, dtype=np.float64)
    return np.where(quantiles.any(axis=-1), ratio(squares, sizes), 0.0)


def trace_of(*tables: Array) -> Array:
    """Give what counts as a trace amount (...,) where no threshold says, from tables of quantiles (..., nodes).

    It is a twentieth of the largest of their typical amounts.
    """
    amounts = [_typical_amount(quantiles) for quantiles in tables]
    return np.asarray(_TRACE_SHARE * np.maximum.reduce(amounts))


def changed_share(observed: Array, past: Array, future: Array) -> Array:
    """Give the `observed` share of days the model's change in the odds, but no larger a step than the model's own.

    A desert thus gains or loses days in proportion, and a model that is never dry cannot turn one day into many.
    """
    # The new odds are odds(observed) * odds(future) / odds(past), where odds(p) = p / (1 - p).
    in_favour = observed * future * (1 - past)
    against = (1 - observed) * (1 - future) * past
    with np.errstate(invalid="ignore", divide="ignore"):
        step = in_favour / (in_favour + against) - observed
    model_step = np.abs(future - past)
    share: Array = observed + np.where(np.isnan(step), 0.0, step.clip(-model_step, model_step))
    return share


@inner
def _share_under(level: float, quantiles: Array, nodes: Array, dry_share: float, edge: float) -> float:
    """Interpolate the probability of a wet amount, on the line from (`edge`, `dry_share`) through the wet quantiles."""
    p = dry_share
    amount = edge
    for k in range(nodes.size):
        if nodes[k] > dry_share and quantiles[k] > amount:
            if quantiles[k] >= level:
                return float(p + (nodes[k] - p) * (level - amount) / (quantiles[k] - amount))
            p = nodes[k]
            amount = quantiles[k]
    return p


@compiled
def shares_at(observed: Array, past_q: Array, future_q: Array, nodes: Array, dry: Array, edge: float) -> Array:
    """Give the model's past and future shares (2, rows) under the amount that makes its past as dry as `observed`.

    The quantiles are (rows, nodes). `dry` (2, rows) has the shares under `edge`, which stand where the model is drier
    than `observed` (rows,) already.
    """
    out = dry.copy()
    for r in range(observed.size):
        # Climb the past quantiles from the edge of dry days, until the observed share is under the level.
        p = dry[0, r]
        level = edge
        for k in range(nodes.size):
            if p < observed[r] and nodes[k] > p and past_q[r, k] > level:
                next_p = min(nodes[k], observed[r])
                level = level + (past_q[r, k] - level) * (next_p - p) / (nodes[k] - p)
                p = next_p
        if level > edge:
            out[0, r] = _share_under(level, past_q[r], nodes, dry[0, r], edge)
            out[1, r] = _share_under(level, future_q[r], nodes, dry[1, r], edge)
    return out


@compiled
def with_dry_share(scen: Array, p: Array, share: Array, edge: float) -> Array:
    """Make dry the `share` (rows,) of `scen` (rows, n) with the lowest probabilities `p`, and the others wet."""
    out = np.empty_like(scen)
    least_wet = edge * _JUST_OVER
    for r in range(scen.shape[0]):
        row = scen[r]
        out_row = out[r]
        row_p = p[r]
        first_wet_p = share[r] if share[r] < 1 else 2.0  # A share of 1 takes in the probability 1 too.
        for j in range(row.size):
            wet = least_wet if row[j] < edge else row[j]
            dry = 0.0 * wet  # NaN stays.
            out_row[j] = dry if row_p[j] < first_wet_p else wet
    return out
