"""The form for temperature, on many rows at once. `method.difference_equation` has the same steps for one series."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from qdm_ext.engine.context import Table
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import MIN_VALUES, Status, Tables
from qdm_ext.methods.sdm import probabilities
from qdm_ext.methods.sdm.probabilities import at_index, inside_0_and_1

_ROUNDING = 1e-10
"""A standard deviation under this share of the mean is that of a constant series."""
_PERIOD_OF_THE_MEDIAN = 2.0


class _NormalFit(NamedTuple):
    """A sample less its least-squares line, and the normal distribution of what is left."""

    mean: Array
    std: Array
    """(rows,), as is the mean. It is zero for a constant series."""
    line: Array
    anomaly: Sample
    p: Array
    """(rows, n): the probabilities of the sorted anomalies."""


def describe_tables(units: str | None) -> dict[str, Table]:
    """Describe what `fit` gives."""
    tables = probabilities.score_tables()
    for role in ("ref", "hist"):
        tables[f"{role}_mean"] = Table(f"Mean of {role}", units)
        tables[f"{role}_std"] = Table(f"Standard deviation of the detrended {role}", units)
    tables["ref_centre"] = Table("Position in the sorted ref at which the fitted probability is one half", "1")
    return tables


def fit(ref: Sample, hist: Sample) -> dict[str, Array]:
    """Fit both series."""
    ref_fit = _fit_normal(ref)
    hist_fit = _fit_normal(hist)
    return {
        "ref_mean": ref_fit.mean,
        "ref_std": ref_fit.std,
        "ref_score": probabilities.to_scores(ref_fit.p, ref.count),
        "ref_centre": _centre(ref_fit.p, ref.count),
        "hist_mean": hist_fit.mean,
        "hist_std": hist_fit.std,
        "hist_score": probabilities.to_scores(hist_fit.p, hist.count),
    }


def apply(sim: Sample, tables: Tables, *, nodes: Array, guards: bool) -> dict[str, Array]:
    """Adjust the values of `sim`."""
    ref_std = tables["ref_std"][:, None]
    hist_std = tables["hist_std"][:, None]
    mean_correction = (tables["ref_mean"] - tables["hist_mean"])[:, None]

    sim_fit = _fit_normal(sim)
    sim_std = sim_fit.std[:, None]
    position = probabilities.positions(sim.count, sim.pool.shape[1])
    ref_period = _return_period(probabilities.from_scores(tables["ref_score"], nodes, position))
    hist_period = _return_period(probabilities.from_scores(tables["hist_score"], nodes, position))
    sim_period = _return_period(sim_fit.p)

    change = special.ndtri(sim_fit.p) * (sim_std - hist_std) * ref_std / hist_std
    period = np.maximum(1, ref_period * sim_period / hist_period)
    tail = np.sign(position - tables["ref_centre"][:, None])

    rank = probabilities.ranks_in(sim_fit.anomaly)
    is_constant = (ref_std == 0) | (hist_std == 0) | (sim_std == 0)
    has_too_few = (sim.count > 0) & (sim.count < MIN_VALUES)

    def result_for(period: Array) -> Array:
        p = inside_0_and_1(0.5 + tail * np.abs(0.5 - 1 / period))
        values = ref_std * special.ndtri(p) + change
        scen = at_index(values, rank) + sim_fit.line[:, : sim.own]
        scen = np.where(is_constant, sim.values, scen)  # Without a spread, the mean alone is corrected.
        scen[has_too_few] = np.nan
        return np.asarray(scen + mean_correction, sim.pool.dtype)

    scen = result_for(period)
    if guards:
        # No value is more common than the median. The equation would turn a period of 1 into 6.4 standard deviations.
        least = np.maximum(probabilities.least_period(ref_period, sim_period), _PERIOD_OF_THE_MEDIAN)
        scen = tables.mark(Flag.RATIO_CAP, scen, result_for(np.maximum(period, least)))
    return {"scen": scen, "status": np.where(has_too_few, Status.FIT_FAILED, Status.TRAINED)}


def _return_period(p: Array) -> Array:
    return np.asarray(1 / (0.5 - np.abs(p - 0.5)))


def _fit_normal(sample: Sample) -> _NormalFit:
    values = sample.pool.astype(np.float64)
    mean = np.nansum(values, axis=1) / sample.count
    time = _centred_time(sample)
    slope = np.nansum(time * (values - mean[:, None]), axis=1) / np.nansum(time**2, axis=1)
    slope = np.nan_to_num(slope)  # Values of one date have no slope.
    line = mean[:, None] + slope[:, None] * time

    anomaly = values - line
    std = np.sqrt(np.nansum(anomaly**2, axis=1) / sample.count)
    std[std <= _ROUNDING * np.abs(mean)] = 0.0
    divisor = np.where(std == 0, np.inf, std)  # Each value of a constant series is its median.
    p = inside_0_and_1(special.ndtr(np.sort(anomaly, axis=1) / divisor[:, None]))
    return _NormalFit(mean, std, line, Sample(anomaly, sample.count, sample.own), p)


def _centred_time(sample: Sample) -> Array:
    """Number the valid values (rows, n) by date, around zero. Windows and pooled members are not in that order."""
    source, _, steps = sample.origin
    dates = source.dates()
    day = 366 * dates.year.astype(np.int64) + dates.day

    # The steps of one day follow each other, and share its span.
    step = np.arange(day.size)
    starts_day = np.diff(day, prepend=-1) != 0
    first_of_day = np.maximum.accumulate(np.where(starts_day, step, 0))
    time = day + (step - first_of_day) / day.size

    cells = len(sample.pool) // len(steps)
    is_gap = np.isnan(sample.pool)
    number = stats.rankdata(np.where(is_gap, np.inf, np.tile(time[steps], (cells, 1))), axis=1)
    return np.where(is_gap, np.nan, number - (sample.count[:, None] + 1) / 2)


def _centre(p: Array, count: Array) -> Array:
    """Find the position (rows,) at which sorted probabilities pass one half.

    The result changes its tail there, and the nodes are too far apart to say exactly where.
    """
    last_under = np.count_nonzero(p < 0.5, axis=1)[:, None] - 1.0
    under = at_index(p, last_under)
    over = at_index(p, last_under + 1)
    index = last_under + (0.5 - under) / (over - under)
    return np.where(over[:, 0] > under[:, 0], index[:, 0] / (count - 1), 0.5)
