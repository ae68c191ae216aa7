"""Frequency adjustment (Themessl et al. 2011): censor the model to the observed wet fraction, then map wet days."""

import numpy as np

from qdm_ext.kernels.dry import DryDays, ratio
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.quantiles import at_probabilities
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import MIN_VALUES, Apply, Fit, Status, Tables


def thresholds(ordered: Array, count: Array, wet: Array) -> Array:
    """Give the levels (rows,) that the share `wet` (rows,) of the values of `ordered` (rows, n) exceeds."""
    lowest = ordered[:, 0]  # Where nothing is to be censored, positive amounts stay as they are.
    uncensored = np.where(lowest >= 0, 0.0, np.nextafter(lowest, ordered.dtype.type(-np.inf)))
    return np.where(wet == 1, uncensored, at_probabilities(ordered, count, 1 - wet))


def wet_part(sample: Sample) -> Sample:
    """Keep the values over zero."""
    zero = np.zeros(sample.count.size)
    return sample.above(zero, zero)


def with_fallback(
    tables: dict[str, Array],
    ref: Sample,
    hist: Sample,
    unfit: Array | bool = False,
    taken: Array | float = 0.0,
) -> dict[str, Array]:
    """Where `ref` or `hist` has too few wet days, replace the fit by the ratio of their means, which is `doubtful`.

    `taken` is added to the mean of `hist`.
    """
    few = unfit | (np.minimum(ref.count, hist.count) < MIN_VALUES)
    scale = np.nan_to_num(ratio(ref.mean, hist.mean + taken), nan=1.0)
    tables["fallback"] = np.where(few, scale, tables.get("fallback", np.nan))
    tables["status"] = np.where(few, Status.TRAINED, tables.get("status", Status.TRAINED))
    tables["doubtful"] = np.isfinite(tables["fallback"]) | (hist.maximum < hist.trace)
    return tables


def use_fallback(scen: Array, x: Array, tables: Tables, multiply: bool = True) -> None:
    """Adjust the rows of `x` (rows, n) that have no fit, in `scen`."""
    fallback = tables["fallback"]
    rows = np.isfinite(fallback)
    if rows.any():
        scen[rows] = x[rows] * fallback[rows, None] if multiply else x[rows] + fallback[rows, None]


def fit_threshold(ref: Sample, hist: Sample, dry: DryDays) -> dict[str, Array]:
    """Find the `wet_threshold` (rows,), which the model exceeds as often as the observations are wet."""
    wet = (ref.pool > 0).sum(axis=1) / ref.count
    level = thresholds(hist.ordered, hist.count, wet)
    # Where the observations' own threshold cuts the model at the same day, it is taken, and no amount is changed.
    same = (hist.pool > dry.edge).sum(axis=1) == (hist.pool > level[:, None]).sum(axis=1)
    return {"wet_threshold": np.where(same & (wet > 0), dry.edge, level)}


def _taken(level: Array, dry: DryDays, lift: float) -> Array:
    """Give what censoring took from a model that needs none. A plain ratio puts it back, or it would change amounts."""
    return np.where(level.astype(np.float32) == np.float32(dry.edge), dry.edge - lift, 0.0)


def fit_wet_days(ref: Sample, hist: Sample, fit: Fit, dry: DryDays, lift: float) -> dict[str, Array]:
    """Fit the wet observations to what the model has over its `wet_threshold`, plus `lift`."""
    ref_wet, level = wet_part(ref), fit_threshold(ref, hist, dry)["wet_threshold"]
    hist_wet = hist.above(level, level - lift)
    tables = with_fallback(fit(ref_wet, hist_wet), ref_wet, hist_wet, taken=_taken(level, dry, lift))
    return tables | {"wet_threshold": level}


def apply_wet_days(sim: Sample, tables: Tables, apply: Apply, dry: DryDays, lift: float) -> dict[str, Array]:
    """Map what `sim` has over the `wet_threshold`, plus `lift`. The rest is dry."""
    level = tables["wet_threshold"][:, None]
    pool, is_dry = sim.pool - (level - lift), sim.pool <= level
    pool[is_dry] = np.nan
    wet = Sample(pool, sim.count - is_dry.sum(axis=1), sim.own)
    wet.origin, wet.trace = sim.origin, sim.trace
    result = apply(wet, tables)
    if np.isfinite(tables["fallback"]).any():
        use_fallback(result["scen"], wet.values + _taken(level, dry, lift), tables)
    # A day that is wet after censoring stays wet, or the observed frequency would be missed.
    result["scen"] = np.where(is_dry[:, : sim.own], 0.0, np.maximum(result["scen"], dry.threshold))
    return result
