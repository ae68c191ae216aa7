"""The CDF transform."""

from functools import partial
from typing import Self, Unpack

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.engine.context import MethodContext, Table, factor_table, quantile_tables
from qdm_ext.kernels.dry import trace_of
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import Tables
from qdm_ext.methods.base import Method
from qdm_ext.methods.cdft.kernels import transform
from qdm_ext.methods.factors import kernels
from qdm_ext.methods.factors.kernels import difference
from qdm_ext.pipeline.declaration import (
    STOCHASTIC_REMOVAL,
    Declaration,
    Reference,
)
from qdm_ext.pipeline.options import KindOptions, Nodes, RankingOptions
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.plotting.trained import Curves, quantile_curves
from qdm_ext.rules.ratio_limits import RatioCap


class CDFt(Method):
    r"""The CDF transform: give the observed distribution the model's change, and map the model onto it.

    .. math::

        \mathrm{scen} = Q_{sim}(F_{hist}(Q_{ref}(F_{sim}(\mathrm{sim}))))

    It assumes that the model's change at a given *value* holds for the observations. Past the model's range, the mean
    change of its outer 5 % goes on, so that no single day rules the others. Within a group,
    results keep the order of `sim`.

    Parameters
    ----------
    nquantiles : int or array of float, default 1000
        For `train`. A count gives even nodes from 0 to 1, with linear interpolation between them.
    kind : {"auto", "+", "*"}
        For `train`. Whether the shift and the outermost change are offsets or ratios. "auto" is "*" for amounts.
    shift : bool, default True
        For `train`. First remove the mean bias from `hist` and `sim`, so that their range covers the observed one.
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
    def train(
        cls,
        ref: xr.DataArray,
        hist: xr.DataArray,
        *,
        nquantiles: Nodes = 1000,
        shift: bool = True,
        **shared: Unpack[KindOptions],
    ) -> Self:
        """Learn the quantiles of both series."""
        return cls._train_on(ref, hist, nquantiles=nquantiles, shift=shift, **shared)

    def adjust(self, sim: xr.DataArray, **shared: Unpack[RankingOptions]) -> xr.DataArray:
        """Map the model onto the observed distribution, once that has the model's change."""
        return self._adjusted(sim, **shared)

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *, nquantiles: Nodes, shift: bool) -> Training:
        nodes, shift = options.nodes(nquantiles, ends=True), options.flag("shift", shift)
        tables = quantile_tables(context) | {"mean_shift": factor_table("Correction of the mean bias", context)}
        outer, units = kernels.outer_nodes(nodes), context.variable.units
        if outer.size:
            tables |= {
                f"{n}_tail": Table(f"Finer quantiles of {n}, less the outermost inner node", units, along="tail")
                for n in ("ref", "hist")
            }
        fit = partial(_fit, nodes=nodes, outer=outer, multiply=context.multiply, shift=shift)
        return Training(fit, tables, nodes, {"shift": shift}, {"tail": np.arange(outer.size)} if outer.size else {})

    def _plan_adjusting(self, context: MethodContext, /) -> Adjusting:
        nodes = self._nodes
        outer = kernels.outer_nodes(nodes)
        apply = partial(
            _apply,
            nodes=nodes,
            finer=kernels.nodes_with_tails(nodes, outer) if outer.size else None,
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


def _fit(ref: Sample, hist: Sample, nodes: Array, outer: Array, multiply: bool, shift: bool) -> dict[str, Array]:
    bias = difference(ref.mean, hist.mean, multiply) if shift else np.full(ref.count.size, float(multiply))
    if multiply:
        bias[bias <= 0] = 1.0  # Such a ratio would reverse or collapse the model.
    tables = {"mean_shift": bias}
    for name, sample in (("ref", ref), ("hist", hist)):
        tables[f"{name}_q"] = q = sample.quantiles(nodes)
        if outer.size:
            tables[f"{name}_tail"] = kernels.outer_offsets(q[:, kernels.inner_part(nodes)], sample.quantiles(outer))
    return tables


def _apply(
    sim: Sample, tables: Tables, nodes: Array, finer: Array | None, multiply: bool, cap: RatioCap
) -> dict[str, Array]:
    ref_q, hist_q, shift = tables["ref_q"], tables["hist_q"], tables["mean_shift"]
    trace = sim.trace if multiply else np.zeros(shift.size)
    trace = trace_of(ref_q / shift[:, None], hist_q) if trace is None else trace
    if "ref_tail" in tables and finer is not None:
        inner, nodes = kernels.inner_part(nodes), finer
        ref_q = kernels.with_tails(ref_q, tables["ref_tail"], inner.start, inner.stop)
        hist_q = kernels.with_tails(hist_q, tables["hist_tail"], inner.start, inner.stop)
    keyed = sim.keyed()
    ranks = np.empty((shift.size if tables.wants_ranks else 0, keyed[-1]))
    scen, plain = transform(*keyed, nodes, ref_q, hist_q, shift, multiply, trace, cap.most, ranks)
    return {"scen": tables.mark(Flag.RATIO_CAP, plain, scen) if cap else scen, "sim_q": ranks}
