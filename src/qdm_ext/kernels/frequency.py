"""Frequency adjustment (Themessl et al. 2011): censor the model to the observed wet fraction, then map wet days.

The model's wet amounts are what it has over its `wet_threshold`, plus a `lift` that says where they start from.
"""

import numpy as np

from qdm_ext.kernels.dry import DryDays, ratio
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.quantiles import at_probabilities
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import MIN_VALUES, Apply, Fit, Status, Tables


def thresholds(ordered: Array, count: Array, wet: Array) -> Array:
    """Give the levels (rows,) that the share `wet` (rows,) of the values of `ordered` (rows, n) exceeds."""
    # Where every day is wet, nothing is censored. The level is then zero, so that positive amounts stay as they are,
    # or just under the lowest value if that is negative.
    lowest = ordered[:, 0]
    under_lowest = np.nextafter(lowest, ordered.dtype.type(-np.inf))
    uncensored = np.where(lowest >= 0, 0.0, under_lowest)
    return np.where(wet == 1, uncensored, at_probabilities(ordered, count, 1 - wet))


def wet_part(sample: Sample) -> Sample:
    """Keep the values over zero."""
    zero = np.zeros(sample.count.size)
    return sample.above(level=zero, origin=zero)


def with_fallback(
    tables: dict[str, Array],
    ref: Sample,
    hist: Sample,
    unfit: Array | bool = False,
    taken: Array | float = 0.0,
) -> dict[str, Array]:
    """Where `ref` or `hist` has too few wet days, replace the fit by the ratio of their means, which is `doubtful`.

    The rows that are `unfit` fall back too. `taken` is what censoring took from `hist`, and is added to its mean.
    """
    falls_back = unfit | (np.minimum(ref.count, hist.count) < MIN_VALUES)
    ratio_of_means = np.nan_to_num(ratio(ref.mean, hist.mean + taken), nan=1.0)
    tables["fallback"] = np.where(falls_back, ratio_of_means, tables.get("fallback", np.nan))
    tables["status"] = np.where(falls_back, Status.TRAINED, tables.get("status", Status.TRAINED))
    tables["doubtful"] = np.isfinite(tables["fallback"]) | (hist.maximum < hist.trace)
    return tables


def use_fallback(scen: Array, x: Array, tables: Tables, multiply: bool = True) -> None:
    """Adjust the rows of `x` (rows, n) that have no fit, in `scen`."""
    fallback = tables["fallback"]
    rows = np.isfinite(fallback)
    if not rows.any():
        return
    if multiply:
        scen[rows] = x[rows] * fallback[rows, None]
    else:
        scen[rows] = x[rows] + fallback[rows, None]


def fit_threshold(ref: Sample, hist: Sample, dry: DryDays) -> dict[str, Array]:
    """Find the `wet_threshold` (rows,), which the model exceeds as often as the observations are wet."""
    wet_share = (ref.pool > 0).sum(axis=1) / ref.count
    level = thresholds(hist.ordered, hist.count, wet_share)

    # Where the observations' own threshold cuts the model at the same day, it is taken, and no amount is changed.
    days_over_edge = (hist.pool > dry.edge).sum(axis=1)
    days_over_level = (hist.pool > level[:, None]).sum(axis=1)
    needs_no_censoring = (days_over_edge == days_over_level) & (wet_share > 0)
    return {"wet_threshold": np.where(needs_no_censoring, dry.edge, level)}


def _taken_needlessly(level: Array, dry: DryDays, lift: float) -> Array:
    """Give what censoring took from a model that needs none. A plain ratio puts it back, or it would change amounts."""
    needs_no_censoring = level.astype(np.float32) == np.float32(dry.edge)
    return np.where(needs_no_censoring, dry.edge - lift, 0.0)


def fit_wet_days(ref: Sample, hist: Sample, fit: Fit, dry: DryDays, lift: float) -> dict[str, Array]:
    """Fit the wet observations to what the model has over its `wet_threshold`, plus `lift`."""
    ref_wet = wet_part(ref)
    level = fit_threshold(ref, hist, dry)["wet_threshold"]
    hist_wet = hist.above(level, origin=level - lift)
    tables = fit(ref_wet, hist_wet)
    tables = with_fallback(tables, ref_wet, hist_wet, taken=_taken_needlessly(level, dry, lift))
    return tables | {"wet_threshold": level}


def apply_wet_days(sim: Sample, tables: Tables, apply: Apply, dry: DryDays, lift: float) -> dict[str, Array]:
    """Map what `sim` has over the `wet_threshold`, plus `lift`. The rest is dry."""
    level = tables["wet_threshold"][:, None]
    is_dry = sim.pool <= level
    amounts = sim.pool - (level - lift)
    amounts[is_dry] = np.nan
    sim_wet = Sample(amounts, sim.count - is_dry.sum(axis=1), sim.own)
    sim_wet.origin = sim.origin
    sim_wet.trace = sim.trace

    result = apply(sim_wet, tables)
    if np.isfinite(tables["fallback"]).any():
        use_fallback(result["scen"], sim_wet.values + _taken_needlessly(level, dry, lift), tables)

    # A day that is wet after censoring stays wet, or the observed frequency would be missed.
    wet_scen = np.maximum(result["scen"], dry.threshold)
    result["scen"] = np.where(is_dry[:, : sim.own], 0.0, wet_scen)
    return result
