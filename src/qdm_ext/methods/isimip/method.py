"""The trend-preserving bias adjustment of ISIMIP3b (Lange 2019).

`equation` is its core on one series. `_adjust_sample` is the whole sequence of steps, as it runs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Self, Unpack

import numpy as np
import xarray as xr
from scipy import stats

from qdm_ext import options
from qdm_ext.engine.context import MethodContext, Table
from qdm_ext.kernels.dry import ratio
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Sample, Source
from qdm_ext.kernels.sweep import MIN_VALUES, Tables
from qdm_ext.methods.base import Method
from qdm_ext.methods.isimip.kernels import change, mapping, preparation
from qdm_ext.methods.isimip.settings import (
    DISTRIBUTIONS,
    SWITCHES,
    ISIMIP3Settings,
    ISIMIP3TrainOptions,
    LimitsAndThresholds,
    defaults_for,
    nodes_of,
    resolve_options,
)
from qdm_ext.pipeline.declaration import Declaration, DryDayHandling, Reference
from qdm_ext.pipeline.options import Nodes, RankingOptions
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.plotting.trained import Curves, quantile_curves

_LEAST_PROBABILITY = 1e-10
_MOST_ENVELOPE_CHANGE = 10.0
_JUST_INSIDE = 4e-6  # Relative to a threshold. A day that is off the limit stays so in any units and float type.
_CALENDAR_DAYS = 366


def equation(
    ref: Array,
    hist: Array,
    sim: Array,
    with_change: Callable[[Array, Array, Array], Array],
    dist: stats.rv_continuous,
    **fixed: float,
) -> Array:
    """Adjust 1-D samples that have no trend and no days at a limit. `fixed` holds parameters, as ``floc=0.1`` does.

    `with_change` is one of the three changes below. `_adjust_sample` runs in its place, with the kernel `mapping.fit`,
    and holds each sample as its quantiles.
    """
    p = np.linspace(0, 1, ref.size)
    future_observations = with_change(np.sort(ref), np.quantile(hist, p), np.quantile(sim, p))

    source = dist(*dist.fit(sim, **fixed))
    target = dist(*dist.fit(future_observations, **fixed))
    return np.asarray(target.ppf(source.cdf(sim).clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)))


# The three ways to give an observed value the model's change, from `past` to `future`. Each gives `future` where the
# model has no bias.


def additive_change(observed: Array, past: Array, future: Array) -> Array:
    """Add the model's difference."""
    return np.asarray(observed + (future - past))


def mixed_change(observed: Array, past: Array, future: Array) -> Array:
    """Take the model's ratio, and ever more of its difference where it is too low, for positive values.

    The kernel `change.mixed` runs in its place.
    """
    bias = np.clip(observed / past, 1, 9)
    weight = (1 + np.cos(np.pi * (bias - 1) / 8)) / 2
    by_ratio = observed * np.clip(future / past, 0.01, 100)
    return np.asarray(weight * by_ratio + (1 - weight) * additive_change(observed, past, future))


def bounded_change(observed: Array, past: Array, future: Array, low: float, high: float) -> Array:
    """Take a share of the room where the model moves towards a limit to which the observations are nearer."""
    towards_low = low + (observed - low) * (future - low) / (past - low)
    towards_high = high - (high - observed) * (high - future) / (high - past)

    changed = additive_change(observed, past, future)
    changed = np.where((past < observed) & (future >= past), towards_high, changed)
    changed = np.where((past > observed) & (future <= past), towards_low, changed)
    return np.clip(changed, low, high)


class ISIMIP3(Method):
    r"""The bias adjustment of ISIMIP3b: give the observations the model's change, and map the model onto them.

    .. math::

        o' = o + Q_{sim}(p) - Q_{hist}(p), \quad p = F_{ref}(o), \qquad \mathrm{scen} = Q_{o'}(F_{sim}(\mathrm{sim}))

    The change may also be a ratio, or a share of the room to a limit. The share of days at a limit, such as dry days,
    is adjusted apart. Each "auto" is ISIMIP's setting for the variable, and the trained object records it.
    """

    declaration = Declaration(
        title="the bias adjustment of ISIMIP3b",
        references=(Reference("Lange", 2019, "Geosci. Model Dev. 12, 3055-3070"),),
        dry_days=DryDayHandling(is_stochastic=True, threshold="0.1 mm/d"),
        default_group=lambda kind: "auto",
        default_kind=lambda variable: defaults_for(variable).kind,
    )

    _required = (*Method._required, "dist", *LimitsAndThresholds._fields, *SWITCHES)

    @classmethod
    def train(cls, ref: xr.DataArray, hist: xr.DataArray, **options: Unpack[ISIMIP3TrainOptions]) -> Self:
        """Learn the distributions of both series."""
        return cls._train_on(ref, hist, **options)

    def adjust(self, sim: xr.DataArray, **options: Unpack[RankingOptions]) -> xr.DataArray:
        """Map the model onto the observations, once those have the model's change."""
        return self._adjusted(sim, **options)

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *, nquantiles: Nodes, **overrides: Any) -> Training:
        nodes = nodes_of(nquantiles)
        parameters = resolve_options(context, overrides)
        settings = ISIMIP3Settings.from_parameters(parameters, nodes, context.kind)

        fit = partial(_train_samples, settings=settings)
        tables = _describe_tables(settings, context.variable.units)
        if not settings.envelope:
            return Training(fit, tables, nodes, parameters)
        axes = {"calendar_day": np.arange(1, _CALENDAR_DAYS + 1)}
        return Training(fit, tables, nodes, parameters, axes=axes, describe=_train_envelopes)

    def _plan_adjusting(self, context: MethodContext, /) -> Adjusting:
        settings = ISIMIP3Settings.from_parameters(self.parameters, self._nodes, context.kind)
        if settings.envelope and self.ds.sizes.get("calendar_day") != _CALENDAR_DAYS:
            raise ValueError("The trained envelopes have lost some of their 366 days. Keep all of `calendar_day`.")
        return Adjusting(
            apply=partial(_adjust_sample, settings=settings),
            tables=tuple(_describe_tables(settings, units=None)),
            keeps_to_record=settings.nodes if context.multiply else None,
            has_own_limits=True,
        )

    def _restore(self) -> None:
        options.one_of("dist", self.dist, DISTRIBUTIONS)

    def _curves(self, ds: xr.Dataset) -> Curves:
        return quantile_curves(ds)


# Adjusting. The steps are numbered as in the manual.


def _adjust_sample(sim: Sample, tables: Tables, settings: ISIMIP3Settings) -> dict[str, Array]:
    """Give `scen` for a sample of `sim`."""
    levels = settings.levels
    lower = levels.lower_threshold
    upper = levels.upper_threshold

    # 1 and 2. Divide by the envelope, and remove the trend.
    pool, trend = _scaled_and_detrended(sim, settings)

    # 3. Give the days at a limit a random order, since some of them may have to leave it.
    if levels.has_thresholds:
        draws = sim.origin.source.dates().draws[sim.origin.steps]
        preparation.shuffle_at_limits(pool, draws, lower, upper)
    days = pool[:, : sim.own].copy()
    pool.sort(axis=1)

    # 4. Send the future share of days to each limit, and rank the others among themselves.
    at_limits = change.count_at_limits(pool, sim.count, lower, upper)
    wanted_at_limits = _future_days_at_limits(tables, sim.count, at_limits, settings)
    x, p = change.place_days(days, pool, sim.count, at_limits, wanted_at_limits)

    # 5. Give the observations the model's change.
    sim_q = _quantiles(pool, sim.count, at_limits, settings)
    future_q = _future_observations(tables, sim_q, settings)

    # 6. Map the days that are off the limits onto those future observations.
    can_be_fitted = sim.count - at_limits.sum(axis=0) >= MIN_VALUES
    scen = _map_quantiles(x, p, sim_q, future_q, can_be_fitted, settings)
    if levels.has_thresholds:
        scen = np.clip(scen, lower * (1 + _JUST_INSIDE), upper)
        scen = np.select([p == change.AT_LOWER, p == change.AT_UPPER], [levels.lower_limit, levels.upper_limit], scen)

    # 7. Restore the trend, and multiply by the future envelope.
    scen = np.where(np.isnan(days), np.nan, scen + trend)
    if settings.envelope:
        scen = scen * _future_envelope(sim, tables)
    return {"scen": scen.astype(days.dtype)}


def _scaled_and_detrended(sample: Sample, settings: ISIMIP3Settings) -> tuple[Array, Array | float]:
    """Give a copy of the pool (rows, n) as it is ranked, and the trend that the days to adjust have lost."""
    source, cells, steps = sample.origin
    dates = source.dates()
    pool = sample.pool.copy()
    if settings.envelope:
        preparation.divide_by_envelope(pool, steps, dates.day, preparation.envelope(source)[cells])
    if not settings.detrend:
        return pool, 0.0

    critical = preparation.critical_t(int(dates.year.max()) + 1)
    trend = preparation.detrend(pool, dates.year[steps], critical, source.index.own)
    return pool, trend


def _future_days_at_limits(tables: Tables, count: Array, at_limits: Array, settings: ISIMIP3Settings) -> Array:
    """Count (2, rows) the days that go to each limit, where `sim` has `at_limits` (2, rows) of its `count` there."""
    if not settings.levels.has_thresholds:
        return at_limits

    shares = np.array([tables["ref_at_lower"], tables["ref_at_upper"]])
    if settings.change_frequency:
        hist_shares = np.array([tables["hist_at_lower"], tables["hist_at_upper"]])
        shares = bounded_change(shares, hist_shares, at_limits / count, 0.0, 1.0)

    # Each share has changed on its own, so together they may exceed 1.
    lower_share, upper_share = np.nan_to_num(shares / np.maximum(shares.sum(axis=0), 1))
    at_lower = np.rint(lower_share * count)
    at_upper = np.minimum(np.rint(upper_share * count), count - at_lower)
    return np.array([at_lower, at_upper], np.int64)


def _quantiles(ordered: Array, count: Array, at_limits: Array, settings: ISIMIP3Settings) -> Array:
    """Give the quantiles (rows, nodes) between which the change is taken. `ordered` (rows, n) may be overwritten."""
    if settings.change_inside:
        at_lower, at_upper = at_limits
        return change.quantiles_between(ordered, at_lower, count - at_upper, settings.nodes)

    change.spread_at_limits(ordered, count, at_limits, *settings.levels)
    return change.quantiles_between(ordered, np.zeros_like(count), count, settings.nodes)


def _future_observations(tables: Tables, sim_q: Array, settings: ISIMIP3Settings) -> Array:
    """Give the observed quantiles (rows, nodes) the model's change."""
    ref_q = tables["ref_q"].astype(np.float64)
    hist_q = tables["hist_q"].astype(np.float64)
    if settings.kind == "+":
        future_q = additive_change(ref_q, hist_q, sim_q)
    elif settings.kind == "*":
        future_q = change.mixed(ref_q, hist_q, sim_q)
    else:
        future_q = bounded_change(ref_q, hist_q, sim_q, settings.levels.lower_limit, settings.levels.upper_limit)

    # A series that is all at its limits has no quantiles. Without the model's there is no change, and without the
    # observed ones there is no bias.
    future_q = np.where(np.isnan(future_q[:, :1]), ref_q, future_q)
    return np.where(np.isnan(ref_q[:, :1]), sim_q, future_q)


def _map_quantiles(
    x: Array, p: Array, sim_q: Array, future_q: Array, can_be_fitted: Array, settings: ISIMIP3Settings
) -> Array:
    """Give Q_future(F_sim(x)) for `x` (rows, n), whose probabilities by rank are `p`.

    The distributions are fitted. In the rows where that is not possible or fails, they are empirical.
    """
    lower = settings.levels.lower_threshold
    upper = settings.levels.upper_threshold
    edges = mapping.node_edges(settings.nodes)

    if settings.dist == "empirical":
        scen = np.empty(x.shape)
        is_fitted = np.zeros(len(x), bool)
    else:
        source = mapping.fit(settings.dist, sim_q, edges, lower, upper)
        target = mapping.fit(settings.dist, future_q, edges, lower, upper)
        scen = target.ppf(np.clip(source.cdf(x), _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
        is_fitted = source.is_good & target.is_good & can_be_fitted

    rows = np.flatnonzero(~is_fitted)
    if rows.size:
        scen[rows] = mapping.empirical(
            x[rows], p[rows], sim_q[rows], future_q[rows], settings.nodes, edges, lower, upper
        )
    return scen


def _future_envelope(sim: Sample, tables: Tables) -> Array:
    """Give the observed envelope with the model's change, for each day to adjust (rows, days)."""
    source, cells, pool_steps = sim.origin
    dates = source.dates()
    steps = pool_steps[:, : source.index.own]

    calendar_day = dates.common_day[steps]
    ref_envelope = tables.of_cells("ref_envelope")[:, calendar_day]
    hist_envelope = tables.of_cells("hist_envelope")[:, calendar_day]
    sim_envelope = preparation.envelope(source)[cells][:, dates.day[steps]]

    factor = np.clip(ratio(sim_envelope, hist_envelope), 1 / _MOST_ENVELOPE_CHANGE, _MOST_ENVELOPE_CHANGE)
    return np.asarray(ref_envelope * factor).reshape(-1, steps.shape[1])


# Training takes `ref` and `hist` through the same first steps, and keeps what steps 4, 5 and 7 need of them.


def _train_samples(ref: Sample, hist: Sample, settings: ISIMIP3Settings) -> dict[str, Array]:
    """Give the quantiles of both series, and their shares of days at each limit."""
    levels = settings.levels
    tables = {}
    for role, sample in (("ref", ref), ("hist", hist)):
        pool, _ = _scaled_and_detrended(sample, settings)
        pool.sort(axis=1)
        at_limits = change.count_at_limits(pool, sample.count, levels.lower_threshold, levels.upper_threshold)
        tables[f"{role}_at_lower"] = at_limits[0] / sample.count
        tables[f"{role}_at_upper"] = at_limits[1] / sample.count
        tables[f"{role}_q"] = _quantiles(pool, sample.count, at_limits, settings)
    return tables


def _train_envelopes(ref: Source, hist: Source) -> dict[str, Array]:
    """Give the envelopes (cells, 366) of both series, on a year that serves every calendar."""
    return {
        "ref_envelope": preparation.envelope(ref)[:, ref.dates().own_day],
        "hist_envelope": preparation.envelope(hist)[:, hist.dates().own_day],
    }


def _describe_tables(settings: ISIMIP3Settings, units: str | None) -> dict[str, Table]:
    has_thresholds = settings.levels.has_thresholds
    quantile_units = "1" if settings.envelope else units
    tables = {}
    for role in ("ref", "hist"):
        long_name = f"Quantiles of {role}"
        if has_thresholds and settings.change_inside:
            long_name += " inside the thresholds"
        tables[f"{role}_q"] = Table(long_name, quantile_units, by_quantile=True)

        if has_thresholds:
            tables[f"{role}_at_lower"] = Table(f"Share of {role} at the lower limit", "1")
            tables[f"{role}_at_upper"] = Table(f"Share of {role} at the upper limit", "1")
        if settings.envelope:
            tables[f"{role}_envelope"] = Table(f"Envelope of {role}", units, along="calendar_day", by_group=False)
    return tables
