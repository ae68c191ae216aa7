"""The delta changes, of each quantile and of the mean: they learn the model's change, and apply it to observations.

xsdba's signatures name the series by position, so `train(ref, hist)` takes the future model as `ref`, and `adjust(sim)`
takes the observations. In the arithmetic here `sim` is the future model, and `obs` the observations.
"""

from functools import partial
from typing import Annotated, Literal, Self, TypeAlias, TypedDict, Unpack

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from qdm_ext import options
from qdm_ext.engine.context import MethodContext, Table, factor_table, factor_tables, largest_factor
from qdm_ext.kernels.dry import ratio
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag
from qdm_ext.kernels.samples import Sample
from qdm_ext.methods.base import Method
from qdm_ext.methods.factors import guards
from qdm_ext.methods.factors.apply import MeanFactors, QuantileFactors
from qdm_ext.pipeline.declaration import STOCHASTIC_REMOVAL, Declaration, Reference
from qdm_ext.pipeline.options import AdjustOptions, FactorKindOptions, Group, InterpOptions, NodeOptions, Nodes, Option
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.pipeline.roles import PROJECTS_OBSERVATIONS
from qdm_ext.plotting.trained import Curves, factor_curves, level_curves
from qdm_ext.rules.mean_change import PRECIPITATION_MAX_FACTOR
from qdm_ext.rules.ratio_limits import RatioCap


def quantile_equation(obs: Array, hist: Array, sim: Array, nodes: Array, kind: str) -> Array:
    """Give the 1-D sample `obs` the model's change in each quantile, without guards and with ``interp="nearest"``.

    The tests hold `QuantileDeltaChange` to this function. In its place `_fit_quantiles` below computes the factors, and
    the kernel `factors.kernels.apply_nearest` applies them.
    """
    # The probability of each observation, taken to the nearest node.
    p = (rankdata(obs) - 1) / (obs.size - 1)
    p = nodes[np.abs(p[:, None] - nodes).argmin(axis=1)]

    # Apply the change that the model has at that probability.
    sim_q = np.quantile(sim, p)
    hist_q = np.quantile(hist, p)
    if kind == "*":
        return obs * (sim_q / hist_q)
    return obs + (sim_q - hist_q)


def mean_equation(obs: Array, hist: Array, sim: Array, kind: str) -> Array:
    """Give the 1-D sample `obs` the model's change in the mean, without guards.

    The tests hold `DeltaChange` to this function. In its place `_fit_means` below computes the factor, and the kernel
    `factors.kernels.apply_nearest` applies it.
    """
    if kind == "*":
        return obs * (sim.mean() / hist.mean())
    return obs + (sim.mean() - hist.mean())


MaxFactor: TypeAlias = Literal["auto"] | float | None


class ChangeOptions(FactorKindOptions, total=False):
    """The options of `train` that both delta changes have."""

    group: Annotated[
        Group | None, Option(None, "The groups that are trained apart. The method's page has the default.")
    ]
    max_factor: Annotated[
        MaxFactor, Option("auto", "The largest ratio. 'auto' is 5 for precipitation, and else no limit.")
    ]


class ProjectingOptions(InterpOptions, AdjustOptions, total=False):
    """The options of `adjust` that both delta changes have."""

    time_axis: Annotated[
        Literal["obs", "future"],
        Option("obs", "'future' moves the dates by whole years, to start in the future period's first year."),
    ]


class _QuantileChangeOptions(TypedDict, total=False):
    nquantiles: Annotated[Nodes, Option(100, "A count n gives the nodes (i + 0.5) / n.")]


class QuantileChangeTrainOptions(_QuantileChangeOptions, ChangeOptions, total=False):
    """The options of `QuantileDeltaChange.train`."""


class QuantileChangeAdjustOptions(NodeOptions, ProjectingOptions, total=False):
    """The options of `QuantileDeltaChange.adjust`."""


class Projection(Method, stored=False):
    """A delta change: it trains on the future and the past of the model, and adjusts the observations."""

    declaration = Declaration(role=PROJECTS_OBSERVATIONS)

    _required = (*Method._required, "future_year")
    _hidden_parameters = [*Method._hidden_parameters, "future_year", "future_years"]

    @classmethod
    def train(cls, ref: xr.DataArray, hist: xr.DataArray, **options: Unpack[ChangeOptions]) -> Self:
        """Learn the model's change.

        Parameters
        ----------
        ref : xarray.DataArray
            The **model** over the future period.
        hist : xarray.DataArray
            The model over the reference period.

        Returns
        -------
        The trained object, on the model's grid.
        """
        return cls._train_on(ref, hist, **options)

    def adjust(self, sim: xr.DataArray, **options: Unpack[ProjectingOptions]) -> xr.DataArray:
        """Apply the change to observations.

        Parameters
        ----------
        sim : xarray.DataArray
            The **observations**, on any grid or stations that the model covers.

        Returns
        -------
        xarray.DataArray
            The projection, with the layout, units and grid of the observations.
        """
        return self._adjusted(sim, **options)

    def _first_year(self, time_axis: str) -> int | None:
        """Give the year in which the result starts, or None if it keeps the observed dates."""
        if options.one_of("time_axis", time_axis, ("obs", "future")) == "future":
            return self.future_year
        return None


def _resolve_max_factor(max_factor: MaxFactor, context: MethodContext) -> float:
    """Check `max_factor`, and give it as a number. Infinity means no limit."""
    if isinstance(max_factor, str) and max_factor == "auto":
        if context.multiply and context.variable.is_precipitation:
            max_factor = PRECIPITATION_MAX_FACTOR
        else:
            max_factor = None
    return largest_factor(max_factor, context.kind)


def _stored_parameters(max_factor: float) -> dict[str, float | None]:
    return {"max_factor": max_factor if np.isfinite(max_factor) else None}


def _monthly_unless_ratios(kind: str) -> str:
    return "time" if kind == "*" else "time.month"


def _monthly(kind: str) -> str:
    return "time.month"


class QuantileDeltaChange(Projection):
    r"""Quantile delta change: give the observations the model's change at each quantile.

    .. math::

        \mathrm{scen} = \mathrm{obs} + Q_{sim}(p) - Q_{hist}(p) \quad\text{or}\quad
        \mathrm{obs} \times Q_{sim}(p) / Q_{hist}(p), \qquad p = F_{obs}(\mathrm{obs})

    It is trained on the model alone, ``train(future_model, historical_model)``, and adjusts the observations, to
    whose grid the factors are interpolated. The result keeps the observed sequence of weather. The default group is
    the month, or for ratios the whole year, since monthly ratios distort the change of a mistimed wet season.
    """

    declaration = Declaration(
        title="quantile delta change",
        references=(
            Reference("Irving and Macadam", 2024, "CSIRO technical report on quantile delta change for Australia"),
            Reference("Cannon, Sobie and Murdock", 2015, "J. Climate 28, 6938-6959"),
        ),
        role=PROJECTS_OBSERVATIONS,
        dry_days=STOCHASTIC_REMOVAL,
        default_group=_monthly_unless_ratios,
        slides=True,
    )

    @classmethod
    def train(cls, ref: xr.DataArray, hist: xr.DataArray, **options: Unpack[QuantileChangeTrainOptions]) -> Self:
        """Learn the model's change."""
        return cls._train_on(ref, hist, **options)

    def adjust(self, sim: xr.DataArray, **options: Unpack[QuantileChangeAdjustOptions]) -> xr.DataArray:
        """Apply the change to observations."""
        return self._adjusted(sim, **options)

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *, nquantiles: Nodes, max_factor: MaxFactor) -> Training:
        nodes = options.nodes(nquantiles, ends=False)
        largest = _resolve_max_factor(max_factor, context)

        tables = factor_tables(context)
        if guards.caps_ratios(context):
            tables |= guards.cut_table(Flag.RATIO_CAP, by_quantile=True)
        if guards.has_arid_tail_guard(context):
            tables |= guards.cut_table(Flag.ARID_TAIL, by_quantile=True)
        if largest < np.inf:
            tables |= guards.cut_table(Flag.MAX_FACTOR, by_quantile=True)

        fit = partial(_fit_quantiles, nodes=nodes, context=context, max_factor=largest)
        return Training(fit, tables, nodes, parameters=_stored_parameters(largest))

    def _plan_adjusting(
        self, context: MethodContext, /, *, interp: str, extrapolation: str, time_axis: str
    ) -> Adjusting:
        factors = QuantileFactors.from_options(self._nodes, context, interp=interp, extrapolation=extrapolation)
        return Adjusting(
            factors,
            factors.table_names,
            has_ranks=True,
            year=self._first_year(time_axis),
            optional=guards.nonzero_cuts(self.ds),
        )

    def _curves(self, ds: xr.Dataset) -> Curves:
        return factor_curves(ds, self.kind, "Change")


def _fit_quantiles(
    sim: Sample, hist: Sample, *, nodes: Array, context: MethodContext, max_factor: float
) -> dict[str, Array]:
    """Compute the model's change `af` at each node (rows, nodes), and what the guards take off it."""
    sim_q, sim_tail = guards.quantiles_and_tail(sim, nodes, context)
    hist_q, hist_tail = guards.quantiles_and_tail(hist, nodes, context)
    if context.multiply:
        af = ratio(sim_q, hist_q)
    else:
        af = sim_q - hist_q
    tables = {"af": af, "hist_q": hist_q}

    # The rest are guards.
    if guards.has_arid_tail_guard(context) and hist.trace is not None:
        pooled = guards.pool_arid_tail(af, sim_tail, hist_tail, hist.trace)
        tables |= guards.record_cut(Flag.ARID_TAIL, af, pooled)
    elif guards.caps_ratios(context):
        capped = RatioCap.of(context).on_factors(af, sim_q, hist_q, is_change=True)
        tables |= guards.record_cut(Flag.RATIO_CAP, af, capped)
    return tables | guards.limit_factors(tables["af"], max_factor)


class DeltaChange(Projection):
    r"""Delta change of the mean: give the observations the model's change in each group's mean.

    .. math::

        \mathrm{scen} = \mathrm{obs} + \overline{sim} - \overline{hist} \quad\text{or}\quad
        \mathrm{obs} \times \overline{sim} / \overline{hist}

    It is trained on the model alone, ``train(future_model, historical_model)``, and adjusts the observations, to
    whose grid the factors are interpolated. Extremes change as the mean does, and a ratio leaves dry days as they were.
    The default group is the month.
    """

    declaration = Declaration(title="delta change of the mean", role=PROJECTS_OBSERVATIONS, default_group=_monthly)

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *, max_factor: MaxFactor) -> Training:
        largest = _resolve_max_factor(max_factor, context)

        tables = {
            "af": factor_table("Adjustment factors", context),
            "hist_mean": Table("Mean of the model over the reference period", context.variable.units),
        }
        if guards.caps_ratios(context):
            tables |= guards.cut_table(Flag.RATIO_CAP, by_quantile=False)
        if largest < np.inf:
            tables |= guards.cut_table(Flag.MAX_FACTOR, by_quantile=False)

        fit = partial(_fit_means, context=context, max_factor=largest)
        return Training(fit, tables, parameters=_stored_parameters(largest))

    def _plan_adjusting(self, context: MethodContext, /, *, interp: str, time_axis: str) -> Adjusting:
        single_node = np.array([0.5])
        factors = MeanFactors.from_options(single_node, context, interp=interp)
        return Adjusting(
            factors,
            factors.table_names,
            pointwise=True,
            year=self._first_year(time_axis),
            optional=guards.nonzero_cuts(self.ds),
        )

    def _curves(self, ds: xr.Dataset) -> Curves:
        return level_curves(ds, self.kind)


def _fit_means(sim: Sample, hist: Sample, *, context: MethodContext, max_factor: float) -> dict[str, Array]:
    """Compute the model's change `af` in the mean (rows,), and what the guards take off it."""
    sim_mean = sim.mean
    hist_mean = hist.mean
    if context.multiply:
        af = ratio(sim_mean, hist_mean)
    else:
        af = sim_mean - hist_mean
    tables = {"af": af, "hist_mean": hist_mean}

    # The rest are guards.
    if guards.caps_ratios(context):
        capped = RatioCap.of(context).on_means(af, sim_mean, hist_mean)
        tables |= guards.record_cut(Flag.RATIO_CAP, af, capped)
    return tables | guards.limit_factors(tables["af"], max_factor)
