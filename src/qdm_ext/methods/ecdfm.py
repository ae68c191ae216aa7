"""Equidistant and equiratio CDF matching (Li et al. 2010, Wang and Chen 2014)."""

from functools import partial
from typing import Annotated, Self, TypedDict, Unpack

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from qdm_ext import options
from qdm_ext.engine.context import MethodContext, factor_tables, largest_factor
from qdm_ext.kernels.dry import ratio
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag
from qdm_ext.kernels.samples import Sample
from qdm_ext.methods.base import Method
from qdm_ext.methods.factors import guards
from qdm_ext.methods.factors.apply import QuantileFactors
from qdm_ext.pipeline.declaration import STOCHASTIC_REMOVAL, Declaration, Reference
from qdm_ext.pipeline.options import FactorKindOptions, NodeOptions, Nodes, Option, RankingOptions, TrainOptions
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.plotting.trained import Curves, factor_curves
from qdm_ext.rules.ratio_limits import RatioCap


def equation(ref: Array, hist: Array, sim: Array, nodes: Array, kind: str) -> Array:
    """Adjust the 1-D sample `sim`, without guards and with ``interp="nearest"``.

    The tests hold the method to this function. In its place `_fit` below computes the factors, and the kernel
    `factors.kernels.apply_nearest` applies them.
    """
    # The probability of each value in its own period, taken to the nearest node.
    p = (rankdata(sim) - 1) / (sim.size - 1)
    p = nodes[np.abs(p[:, None] - nodes).argmin(axis=1)]

    # Remove the bias that the model had at that probability.
    ref_q = np.quantile(ref, p)
    hist_q = np.quantile(hist, p)
    if kind == "*":
        return sim * (ref_q / hist_q)
    return sim + (ref_q - hist_q)


class _ECDFmOptions(TypedDict, total=False):
    nquantiles: Annotated[Nodes, Option(100, "A count n gives the nodes (i + 0.5) / n.")]
    max_factor: Annotated[float | None, Option(None, "The largest ratio.")]


class ECDFmTrainOptions(_ECDFmOptions, FactorKindOptions, TrainOptions, total=False):
    """The options of `ECDFm.train`."""


class ECDFmAdjustOptions(NodeOptions, RankingOptions, total=False):
    """The options of `ECDFm.adjust`."""


class ECDFm(Method):
    r"""Equidistant (or equiratio) CDF matching: remove the model's bias at each value's own quantile.

    .. math::

        \mathrm{scen} = \mathrm{sim} + Q_{ref}(p) - Q_{hist}(p) \quad\text{or}\quad
        \mathrm{sim} \times Q_{ref}(p) / Q_{hist}(p), \qquad p = F_{sim}(\mathrm{sim})

    It keeps the model's change in every quantile, and assumes that the bias at a given probability does not change.
    xsdba's ``QuantileDeltaMapping`` has the same equation.
    """

    declaration = Declaration(
        title="equidistant (or equiratio) CDF matching",
        references=(
            Reference("Li, Sheffield and Wood", 2010, "J. Geophys. Res. 115, D10101"),
            Reference("Wang and Chen", 2014, "Atmos. Sci. Lett. 15, 1-6"),
        ),
        dry_days=STOCHASTIC_REMOVAL,
        slides=True,
    )

    @classmethod
    def train(cls, ref: xr.DataArray, hist: xr.DataArray, **options: Unpack[ECDFmTrainOptions]) -> Self:
        """Learn the bias at each quantile."""
        return cls._train_on(ref, hist, **options)

    def adjust(self, sim: xr.DataArray, **options: Unpack[ECDFmAdjustOptions]) -> xr.DataArray:
        """Remove the bias from the model."""
        return self._adjusted(sim, **options)

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *, nquantiles: Nodes, max_factor: float | None) -> Training:
        nodes = options.nodes(nquantiles, ends=False)
        largest = largest_factor(max_factor, context.kind)

        tables = factor_tables(context)
        parameters = {}
        axes = {}
        if guards.caps_ratios(context):
            tables |= guards.cut_table(Flag.RATIO_CAP, by_quantile=True)
        if largest < np.inf:
            tables |= guards.cut_table(Flag.MAX_FACTOR, by_quantile=True)
        if guards.has_arid_tail_guard(context):
            tables |= guards.tail_tables(context)
            axes["tail"] = np.arange(guards.tail_nodes(nodes).size)
        if max_factor is not None:
            parameters["max_factor"] = largest

        fit = partial(_fit, nodes=nodes, context=context, max_factor=largest)
        return Training(fit, tables, nodes, parameters=parameters, axes=axes)

    def _plan_adjusting(self, context: MethodContext, /, *, interp: str, extrapolation: str) -> Adjusting:
        nodes = self._nodes
        factors = QuantileFactors.from_options(
            nodes, context, interp=interp, extrapolation=extrapolation, max_change=RatioCap.of(context).most
        )
        return Adjusting(
            factors,
            factors.table_names,
            has_ranks=True,
            optional=("tail_af", "tail_hist_q", *guards.nonzero_cuts(self.ds)),
            keeps_to_record=nodes if context.starts_at_zero else None,
        )

    def _curves(self, ds: xr.Dataset) -> Curves:
        return factor_curves(ds, self.kind, "Correction")


def _fit(ref: Sample, hist: Sample, *, nodes: Array, context: MethodContext, max_factor: float) -> dict[str, Array]:
    """Compute the model's bias `af` at each node (rows, nodes), and the tables that the guards need."""
    ref_q, ref_tail = guards.quantiles_and_tail(ref, nodes, context)
    hist_q, hist_tail = guards.quantiles_and_tail(hist, nodes, context)
    if context.multiply:
        af = ratio(ref_q, hist_q)
    else:
        af = ref_q - hist_q
    tables = {"af": af, "hist_q": hist_q}

    # The rest are guards, which the papers do not have.
    if guards.has_arid_tail_guard(context) and hist.trace is not None:
        tables |= guards.refine_arid_tail(ref_tail, hist_tail, hist.trace, max_factor)
    elif guards.caps_ratios(context):
        capped = RatioCap.of(context).on_factors(af, ref_q, hist_q, is_change=False)
        tables |= guards.record_cut(Flag.RATIO_CAP, af, capped)
    return tables | guards.limit_factors(tables["af"], max_factor)
