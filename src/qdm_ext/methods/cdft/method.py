"""The CDF transform (Michelangeli et al. 2009)."""

from functools import partial
from typing import Annotated, Self, TypedDict, Unpack

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from qdm_ext import options
from qdm_ext.engine.context import MethodContext, Table, factor_table, quantile_tables
from qdm_ext.kernels.dry import ratio, trace_of
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import Tables
from qdm_ext.methods.base import Method
from qdm_ext.methods.cdft import kernels
from qdm_ext.pipeline.declaration import STOCHASTIC_REMOVAL, Declaration, Reference
from qdm_ext.pipeline.options import KindOptions, Nodes, Option, RankingOptions
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.plotting.trained import Curves, quantile_curves
from qdm_ext.rules.ratio_limits import RatioCap


def equation(ref: Array, hist: Array, sim: Array, nodes: Array, kind: str, shift: bool = True) -> Array:
    """Adjust the 1-D sample `sim`, without guards.

    The kernel `kernels.transform` runs in its place, and the tests hold it to this function. They differ in the far
    tails and past the range of `hist`, where this function piles values up at the extremes of `sim`.
    """
    # Remove the mean bias, so that the model's range covers the observed one.
    if shift and kind == "*":
        mean_shift = ref.mean() / hist.mean()
        hist = hist * mean_shift
        sim = sim * mean_shift
    elif shift:
        mean_shift = ref.mean() - hist.mean()
        hist = hist + mean_shift
        sim = sim + mean_shift

    p = (rankdata(sim) - 1) / (sim.size - 1)  # F_sim
    observed = np.interp(p, nodes, np.quantile(ref, nodes))  # Q_ref
    p_hist = np.interp(observed, np.quantile(hist, nodes), nodes)  # F_hist
    return np.quantile(sim, p_hist)  # Q_sim


class _CDFtOptions(TypedDict, total=False):
    nquantiles: Annotated[
        Nodes, Option(1000, "A count gives even nodes from 0 to 1, with linear interpolation between them.")
    ]
    shift: Annotated[
        bool,
        Option(True, "First remove the mean bias from `hist` and `sim`, so that their range covers the observed one."),
    ]


class CDFtTrainOptions(_CDFtOptions, KindOptions, total=False):
    """The options of `CDFt.train`."""


class CDFt(Method):
    r"""The CDF transform: give the observed distribution the model's change, and map the model onto it.

    .. math::

        \mathrm{scen} = Q_{sim}(F_{hist}(Q_{ref}(F_{sim}(\mathrm{sim}))))

    It assumes that the model's change at a given *value* holds for the observations. Past the model's range, the mean
    change of its outer 5 % goes on, so that no single day sets the change of the others. `kind` says whether that
    change and the shift are offsets or ratios. Within a group, results keep the order of `sim`.
    """

    declaration = Declaration(
        title="the CDF transform",
        references=(
            Reference("Michelangeli, Vrac and Loukos", 2009, "Geophys. Res. Lett. 36, L11708"),
            Reference("Vrac, Noël and Vautard", 2016, "J. Geophys. Res. Atmos. 121, 5237-5258"),
        ),
        dry_days=STOCHASTIC_REMOVAL,
    )

    @classmethod
    def train(cls, ref: xr.DataArray, hist: xr.DataArray, **options: Unpack[CDFtTrainOptions]) -> Self:
        """Learn the quantiles of both series."""
        return cls._train_on(ref, hist, **options)

    def adjust(self, sim: xr.DataArray, **options: Unpack[RankingOptions]) -> xr.DataArray:
        """Map the model onto the observed distribution, once that has the model's change."""
        return self._adjusted(sim, **options)

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *, nquantiles: Nodes, shift: bool) -> Training:
        nodes = options.nodes(nquantiles, ends=True)
        shift = options.flag("shift", shift)
        tail_nodes = kernels.tail_nodes(nodes)

        tables = quantile_tables(context)
        tables["mean_shift"] = factor_table("Correction of the mean bias", context)
        axes = {}
        if tail_nodes.size:
            axes["tail"] = np.arange(tail_nodes.size)
            for name in ("ref", "hist"):
                long_name = f"Finer quantiles of {name}, less the outermost inner node"
                tables[f"{name}_tail"] = Table(long_name, context.variable.units, along="tail")

        fit = partial(_fit, nodes=nodes, tail_nodes=tail_nodes, multiply=context.multiply, shift=shift)
        return Training(fit, tables, nodes, parameters={"shift": shift}, axes=axes)

    def _plan_adjusting(self, context: MethodContext, /) -> Adjusting:
        nodes = self._nodes
        apply = partial(
            _apply,
            nodes=nodes,
            finer_nodes=kernels.nodes_with_tails(nodes),
            multiply=context.multiply,
            cap=RatioCap.of(context),
        )
        return Adjusting(
            apply,
            ("ref_q", "hist_q", "mean_shift"),
            has_ranks=True,
            optional=("ref_tail", "hist_tail"),
            keeps_to_record=nodes if context.starts_at_zero else None,
        )

    def _curves(self, ds: xr.Dataset) -> Curves:
        return quantile_curves(ds)


def _mean_shift(ref: Sample, hist: Sample, multiply: bool) -> Array:
    """Give the offset or ratio (rows,) that removes the model's mean bias."""
    if not multiply:
        return ref.mean - hist.mean
    mean_shift = ratio(ref.mean, hist.mean)
    mean_shift[mean_shift <= 0] = 1.0  # Such a ratio would reverse or collapse the model.
    return mean_shift


def _fit(
    ref: Sample, hist: Sample, *, nodes: Array, tail_nodes: Array, multiply: bool, shift: bool
) -> dict[str, Array]:
    """Compute the mean shift (rows,), and the quantiles of both series (rows, nodes) with their finer tails."""
    if shift:
        mean_shift = _mean_shift(ref, hist, multiply)
    else:
        mean_shift = np.full(ref.count.size, 1.0 if multiply else 0.0)
    tables = {"mean_shift": mean_shift}

    for name, sample in (("ref", ref), ("hist", hist)):
        quantiles = sample.quantiles(nodes)
        tables[f"{name}_q"] = quantiles
        if tail_nodes.size:
            inner_quantiles = quantiles[:, kernels.inner_nodes(nodes)]
            tables[f"{name}_tail"] = kernels.tail_offsets(inner_quantiles, sample.quantiles(tail_nodes))
    return tables


def _apply(
    sim: Sample, tables: Tables, *, nodes: Array, finer_nodes: Array | None, multiply: bool, cap: RatioCap
) -> dict[str, Array]:
    """Give the adjusted values `scen` (rows, n), and their probabilities `sim_q` if those are wanted."""
    ref_q = tables["ref_q"]
    hist_q = tables["hist_q"]
    mean_shift = tables["mean_shift"]
    rows = mean_shift.size

    # What counts as a trace amount, in the model's scale before the shift. Only ratios need it.
    if not multiply:
        trace = np.zeros(rows)
    elif sim.trace is None:
        trace = trace_of(ref_q / mean_shift[:, None], hist_q)
    else:
        trace = sim.trace

    if "ref_tail" in tables and finer_nodes is not None:
        inner = kernels.inner_nodes(nodes)
        ref_q = kernels.with_tails(ref_q, tables["ref_tail"], inner.start, inner.stop)
        hist_q = kernels.with_tails(hist_q, tables["hist_tail"], inner.start, inner.stop)
        nodes = finer_nodes

    pool, count, keys, mask, dry_edge, group_size = sim.keyed()
    sim_q = np.empty((rows if tables.wants_ranks else 0, group_size))
    scen, uncapped = kernels.transform(
        sim=pool,
        count=count,
        keys=keys,
        mask=mask,
        dry_edge=dry_edge,
        group_size=group_size,
        nodes=nodes,
        ref_q=ref_q,
        hist_q=hist_q,
        mean_shift=mean_shift,
        multiply=multiply,
        trace=trace,
        max_change=cap.most,
        sim_q=sim_q,
    )
    if cap:
        tables.mark(Flag.RATIO_CAP, uncapped, scen)
    return {"scen": scen, "sim_q": sim_q}
