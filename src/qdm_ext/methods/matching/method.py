"""Empirical quantile matching."""

from functools import partial
from typing import Literal, Self, Unpack

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.engine.context import MethodContext, Table, factor_tables, quantile_tables
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import Tables
from qdm_ext.methods.base import Method
from qdm_ext.methods.factors.kernels import difference
from qdm_ext.methods.matching.kernels import EXTRAPOLATIONS, follow_edits, match
from qdm_ext.methods.wet_days import applied_to_wet_days, trained_on_wet_days
from qdm_ext.pipeline.declaration import (
    FREQUENCY_ADJUSTMENT,
    Declaration,
    Reference,
)
from qdm_ext.pipeline.options import AdjustOptions, KindOptions, Nodes
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.plotting.trained import Curves, quantile_curves
from qdm_ext.rules.ratio_limits import RatioCap


class QuantileMatching(Method):
    r"""Empirical quantile matching: replace each value by the observed one of the same probability.

    .. math::

        \mathrm{scen} = Q_{ref}(F_{hist}(\mathrm{sim}))

    It assumes that the bias at a given value does not change, and so it alters the model's trend. With dry days, the
    model is censored to the observed wet fraction first, and the quantiles are those of wet days.

    Parameters
    ----------
    nquantiles : int or array of float, default 1000
        For `train`. A count gives even nodes from 0 to 1, with linear interpolation between them.
    kind : {"auto", "+", "*"}
        For `train`. Whether the outermost correction is an offset or a ratio. "auto" is "*" for amounts.
    extrapolation : {"constant", "nan", "flat", "linear"}
        For `adjust`. Past the nodes: keep the outermost correction, give NaN, give the outermost observed quantile,
        or go on along the outermost line.
    """

    declaration = Declaration(
        title="empirical quantile matching",
        references=(Reference("Themeßl, Gobiet and Leuprecht", 2011, "Int. J. Climatol. 31, 1530-1544"),),
        dry_days=FREQUENCY_ADJUSTMENT,
        keeps_change=False,
    )

    @classmethod
    def train(
        cls, ref: xr.DataArray, hist: xr.DataArray, *, nquantiles: Nodes = 1000, **shared: Unpack[KindOptions]
    ) -> Self:
        """Learn the pairs of quantiles."""
        return cls._train_on(ref, hist, nquantiles=nquantiles, **shared)

    def adjust(
        self,
        sim: xr.DataArray,
        *,
        extrapolation: Literal["constant", "nan", "flat", "linear"] = "constant",
        **shared: Unpack[AdjustOptions],
    ) -> xr.DataArray:
        """Map the model through the pairs of quantiles."""
        return self._adjusted(sim, extrapolation=extrapolation, **shared)

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *, nquantiles: Nodes) -> Training:
        nodes = options.nodes(nquantiles, ends=True)
        tables = factor_tables(context) | quantile_tables(context)
        tables["af_sum"] = Table("Sum of the factors as trained, which shows whether they have been edited")
        return trained_on_wet_days(
            Training(partial(_fit, nodes=nodes, multiply=context.multiply), tables, nodes), context
        )

    def _plan_adjusting(self, context: MethodContext, /, *, extrapolation: str) -> Adjusting:
        rule = EXTRAPOLATIONS.index(options.one_of("extrapolation", extrapolation, EXTRAPOLATIONS))
        plan = Adjusting(
            partial(_apply, context=context, rule=rule), ("hist_q", "ref_q", "af"), pointwise=True, optional=("af_sum",)
        )
        return applied_to_wet_days(plan, context)

    def _curves(self, ds: xr.Dataset) -> Curves:
        return quantile_curves(ds)


def _fit(ref: Sample, hist: Sample, nodes: Array, multiply: bool) -> dict[str, Array]:
    ref_q, hist_q = ref.quantiles(nodes), hist.quantiles(nodes)
    af = difference(ref_q, hist_q, multiply)
    return {"ref_q": ref_q, "hist_q": hist_q, "af": af, "af_sum": af.sum(axis=1)}


def _apply(sim: Sample, tables: Tables, context: MethodContext, rule: int) -> dict[str, Array]:
    hist_q = tables["hist_q"]
    trained = tables["af_sum"] if "af_sum" in tables else np.full(len(hist_q), np.nan)
    ref_q, unknown = follow_edits(tables["af"], hist_q, tables["ref_q"], trained, context.multiply)
    if unknown:
        raise ValueError(
            "`af` no longer takes `hist_q` to `ref_q`, and this saved adjustment cannot tell which was edited. "
            "Edit `af` and `ref_q` to agree, or train it again."
        )
    scen = match(sim.values, hist_q, ref_q, context.multiply, rule)
    if (cap := RatioCap.of(context)) and not context.dry and rule == 0:  # With dry days, the ceiling does this job.
        scen = tables.mark(Flag.RATIO_CAP, scen, cap.past_the_ends(scen, sim.values, ref_q, hist_q))
    return {"scen": scen}
