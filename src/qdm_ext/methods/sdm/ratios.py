"""The form for precipitation, on many rows at once. `method.ratio_equation` has the same steps for one series."""

from typing import NamedTuple

import numpy as np
from scipy import special

from qdm_ext.engine.context import MethodContext, Table
from qdm_ext.kernels.dry import ratio
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import Status, Tables
from qdm_ext.methods.parametric import kernels
from qdm_ext.methods.sdm import probabilities
from qdm_ext.methods.sdm.probabilities import at_index, inside_0_and_1
from qdm_ext.rules.ratio_limits import RatioCap

_LEAST_WET_DAYS = 10
_JUST_OVER = 1 + 2e-6
"""From the threshold to an amount that is still wet after rounding to float32."""


class _GammaFit(NamedTuple):
    """The wet days of a sample, and their gamma distribution."""

    wet: Sample
    """Sorted."""
    p: Array
    """(rows, n): their probabilities. The other fields are (rows,)."""
    mean: Array
    shape: Array
    """NaN where the wet days are too few to fit, or all alike."""
    status: Array


def describe_tables(units: str | None) -> dict[str, Table]:
    """Describe what `fit` gives."""
    tables = probabilities.score_tables()
    for role in ("ref", "hist"):
        tables[f"{role}_mean"] = Table(f"Mean of the wet days of {role}", units)
        tables[f"{role}_shape"] = Table(f"Shape of the gamma distribution of {role}, where it could be fitted", "1")
        tables[f"{role}_wet_share"] = Table(f"Share of wet days in {role}", "1")
    return tables


def fit(ref: Sample, hist: Sample, *, context: MethodContext) -> dict[str, Array]:
    """Fit the wet days of both series."""
    ref_fit = _fit_gamma(ref, context)
    hist_fit = _fit_gamma(hist, context)

    tables = {}
    for role, sample, fitted in (("ref", ref, ref_fit), ("hist", hist, hist_fit)):
        tables[f"{role}_mean"] = fitted.mean
        tables[f"{role}_shape"] = fitted.shape
        tables[f"{role}_wet_share"] = fitted.wet.count / sample.count
        tables[f"{role}_score"] = probabilities.to_scores(fitted.p, fitted.wet.count)

    has_failed = (ref_fit.status == Status.FIT_FAILED) | (hist_fit.status == Status.FIT_FAILED)
    tables["status"] = np.where(has_failed, Status.FIT_FAILED, np.maximum(ref_fit.status, hist_fit.status))
    # The rule `Ceiling` limits the results of these rows.
    tables["doubtful"] = np.minimum(ref_fit.wet.count, hist_fit.wet.count) < _LEAST_WET_DAYS
    return tables


def apply(sim: Sample, tables: Tables, *, nodes: Array, context: MethodContext) -> dict[str, Array]:
    """Adjust the values of `sim`."""
    sim_fit = _fit_gamma(sim, context)
    sim_wet = sim_fit.wet.pool
    position = probabilities.positions(sim_fit.wet.count, sim_wet.shape[1])
    ref_period = 1 / (1 - probabilities.from_scores(tables["ref_score"], nodes, position))
    hist_period = 1 / (1 - probabilities.from_scores(tables["hist_score"], nodes, position))
    sim_period = 1 / (1 - sim_fit.p)

    past = _quantiles(sim_fit.p, tables["hist_shape"], tables["hist_mean"])
    change = _quantiles(sim_fit.p, sim_fit.shape, sim_fit.mean) / past
    period = np.maximum(1, ref_period * sim_period / hist_period)
    observed = _quantiles(inside_0_and_1(1 - 1 / period), tables["ref_shape"], tables["ref_mean"])

    # Where a series has no distribution, the mean of the wet days alone is corrected.
    has_no_fit = np.isnan(tables["ref_shape"]) | np.isnan(tables["hist_shape"]) | np.isnan(sim_fit.shape)
    rescaled = sim_wet * ratio(tables["ref_mean"], tables["hist_mean"])[:, None]
    index = _index_among_wet_days(sim, sim_fit.wet.count, tables)
    is_wet = index >= 0
    is_blank = np.isnan(sim.values) | (sim_fit.status == Status.FIT_FAILED)[:, None]

    def on_wettest_days(values: Array) -> Array:
        values = np.where(has_no_fit[:, None], rescaled, values)
        scen = np.where(is_wet, at_index(values, index), 0.0)
        return np.where(is_blank, np.nan, scen).astype(sim.pool.dtype)

    scen = on_wettest_days(observed * change)
    if not context.guards:
        return {"scen": scen, "status": sim_fit.status}

    # The rest are guards, which the paper does not have.
    least = probabilities.least_period(ref_period, sim_period)
    least_p = np.where(period < least, inside_0_and_1(1 - 1 / least), np.nan)  # Quantiles are slow, but not of NaN.
    observed = np.fmax(observed, _quantiles(least_p, tables["ref_shape"], tables["ref_mean"]))
    values = observed * change
    if sim.trace is not None:
        values = RatioCap.of(context).on_change(values, observed, past < sim.trace[:, None])
    scen = tables.mark(Flag.RATIO_CAP, scen, on_wettest_days(values))

    if context.dry is not None:  # A gamma distribution starts at zero, and would make some of the wet days dry.
        is_too_light = is_wet & (scen < context.dry.edge)
        scen = tables.mark(Flag.WET_SHARE, scen, np.where(is_too_light, context.dry.threshold * _JUST_OVER, scen))
    return {"scen": scen, "status": sim_fit.status}


def _fit_gamma(sample: Sample, context: MethodContext) -> _GammaFit:
    edge = context.dry.edge if context.dry else 0.0
    values = sample.pool.astype(np.float64)
    is_wet = values > edge
    count = np.count_nonzero(is_wet, axis=1)
    wet = Sample(np.sort(np.where(is_wet, values, np.nan), axis=1), count)
    mean = np.nansum(wet.pool, axis=1) / np.maximum(count, 1)

    fitted = kernels.fit("gamma", wet)
    has_fit = (count >= _LEAST_WET_DAYS) & ~fitted.is_constant & ~fitted.has_failed
    shape = np.where(has_fit, fitted.distribution.parameters["a"], np.nan)
    p = inside_0_and_1(special.gammainc(shape[:, None], wet.pool * (shape / mean)[:, None]))

    status = np.where(has_fit & kernels.is_poor(fitted.distribution, wet), Status.POOR_FIT, Status.TRAINED)
    if context.dry is None and context.variable.limits[0] < 0:  # Negative values are then data, and not dry days.
        status[(values < 0).any(axis=1)] = Status.FIT_FAILED
    return _GammaFit(wet, p, mean, shape, status)


def _quantiles(p: Array, shape: Array, mean: Array) -> Array:
    """Give the quantiles at `p` (rows, n) of gamma distributions with a `shape` and a `mean` (rows,)."""
    return np.asarray(special.gammaincinv(shape[:, None], p) * (mean / shape)[:, None])


def _index_among_wet_days(sim: Sample, sim_wet_days: Array, tables: Tables) -> Array:
    """Stretch the wet days of `sim` over those of the result. Give each day's index (rows, own), or NaN if dry."""
    expected = np.round(sim_wet_days * ratio(tables["ref_wet_share"], tables["hist_wet_share"]))
    wet_days = np.minimum(expected, sim_wet_days)[:, None]
    dry_days = sim.count[:, None] - wet_days

    wet_rank = probabilities.ranks_in(sim) - dry_days
    index = wet_rank * (sim_wet_days[:, None] - 1) / np.maximum(wet_days - 1, 1)
    return np.where(wet_rank >= 0, index, np.nan)
