"""Empirical quantile matching (Themeßl et al. 2011)."""

from functools import partial
from typing import Annotated, Literal, Self, TypedDict, Unpack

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
from qdm_ext.pipeline.declaration import FREQUENCY_ADJUSTMENT, Declaration, Reference
from qdm_ext.pipeline.options import AdjustOptions, KindOptions, Nodes, Option
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.plotting.trained import Curves, quantile_curves
from qdm_ext.rules.ratio_limits import RatioCap


def equation(ref: Array, hist: Array, sim: Array, nodes: Array, kind: str) -> Array:
    """Adjust the 1-D sample `sim`, without guards, dry days or ties, and with ``extrapolation="constant"``.

    The kernel `kernels.match` runs in its place, and the tests hold it to this function.
    """
    ref_q = np.quantile(ref, nodes)
    hist_q = np.quantile(hist, nodes)
    within_range = np.clip(sim, hist_q[0], hist_q[-1])

    p = np.interp(within_range, hist_q, nodes)  # F_hist
    scen = np.interp(p, nodes, ref_q)  # Q_ref

    # Values past the model's range keep the outermost correction. This leaves the others as they are.
    if kind == "*":
        return scen * (sim / within_range)
    return scen + (sim - within_range)


class _MatchingNodeOptions(TypedDict, total=False):
    nquantiles: Annotated[
        Nodes, Option(1000, "A count gives even nodes from 0 to 1, with linear interpolation between them.")
    ]


class MatchingTrainOptions(_MatchingNodeOptions, KindOptions, total=False):
    """The options of `QuantileMatching.train`."""


class _MatchingExtrapolationOptions(TypedDict, total=False):
    extrapolation: Annotated[
        Literal["constant", "nan", "flat", "linear"],
        Option(
            "constant",
            "Past the nodes: keep the outermost correction, give NaN, give the outermost observed quantile, "
            "or go on along the outermost line.",
        ),
    ]


class MatchingAdjustOptions(_MatchingExtrapolationOptions, AdjustOptions, total=False):
    """The options of `QuantileMatching.adjust`."""


class QuantileMatching(Method):
    r"""Empirical quantile matching: replace each value by the observed one of the same probability.

    .. math::

        \mathrm{scen} = Q_{ref}(F_{hist}(\mathrm{sim}))

    It assumes that the bias at a given value does not change, and so it alters the model's trend. With dry days, the
    model is censored to the observed wet fraction first, and the quantiles are those of wet days. `kind` says whether
    the outermost correction is an offset or a ratio.
    """

    declaration = Declaration(
        title="empirical quantile matching",
        references=(Reference("Themeßl, Gobiet and Leuprecht", 2011, "Int. J. Climatol. 31, 1530-1544"),),
        dry_days=FREQUENCY_ADJUSTMENT,
        keeps_change=False,
    )

    @classmethod
    def train(cls, ref: xr.DataArray, hist: xr.DataArray, **options: Unpack[MatchingTrainOptions]) -> Self:
        """Learn the pairs of quantiles."""
        return cls._train_on(ref, hist, **options)

    def adjust(self, sim: xr.DataArray, **options: Unpack[MatchingAdjustOptions]) -> xr.DataArray:
        """Map the model through the pairs of quantiles."""
        return self._adjusted(sim, **options)

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *, nquantiles: Nodes) -> Training:
        nodes = options.nodes(nquantiles, ends=True)
        tables = factor_tables(context) | quantile_tables(context)
        tables["af_sum"] = Table("Sum of the factors as trained, which shows whether they have been edited")
        fit = partial(_fit, nodes=nodes, multiply=context.multiply)
        return trained_on_wet_days(Training(fit, tables, nodes), context)

    def _plan_adjusting(self, context: MethodContext, /, *, extrapolation: str) -> Adjusting:
        extrapolation = options.one_of("extrapolation", extrapolation, EXTRAPOLATIONS)
        apply = partial(_apply, context=context, extrapolation=extrapolation)
        plan = Adjusting(apply, ("hist_q", "ref_q", "af"), pointwise=True, optional=("af_sum",))
        return applied_to_wet_days(plan, context)

    def _curves(self, ds: xr.Dataset) -> Curves:
        return quantile_curves(ds)


def _fit(ref: Sample, hist: Sample, *, nodes: Array, multiply: bool) -> dict[str, Array]:
    """Compute the pairs of quantiles (rows, nodes), and the factors between them, which a user may edit."""
    ref_q = ref.quantiles(nodes)
    hist_q = hist.quantiles(nodes)
    af = difference(ref_q, hist_q, multiply)
    return {"ref_q": ref_q, "hist_q": hist_q, "af": af, "af_sum": af.sum(axis=1)}


def _ref_quantiles(tables: Tables, hist_q: Array, multiply: bool) -> Array:
    """Give the table `ref_q` (rows, nodes), with any edits that a user has made to `af`."""
    if "af_sum" in tables:
        af_sum = tables["af_sum"]
    else:  # Early stored forms lack it.
        af_sum = np.full(len(hist_q), np.nan)
    ref_q, is_ambiguous = follow_edits(tables["af"], hist_q, tables["ref_q"], af_sum, multiply)
    if is_ambiguous:
        raise ValueError(
            "`af` no longer takes `hist_q` to `ref_q`, and this saved adjustment cannot tell which was edited. "
            "Edit `af` and `ref_q` to agree, or train it again."
        )
    return ref_q


def _apply(sim: Sample, tables: Tables, *, context: MethodContext, extrapolation: str) -> dict[str, Array]:
    """Give the adjusted values `scen` (rows, n)."""
    hist_q = tables["hist_q"]
    ref_q = _ref_quantiles(tables, hist_q, context.multiply)
    scen = match(sim.values, hist_q, ref_q, context.multiply, EXTRAPOLATIONS.index(extrapolation))

    # The guard on an outermost ratio from a trace amount. With dry days, the ceiling does this job.
    cap = RatioCap.of(context)
    if cap and not context.dry and extrapolation == "constant":
        capped = cap.past_the_ends(scen, sim.values, ref_q, hist_q)
        scen = tables.mark(Flag.RATIO_CAP, scen, capped)
    return {"scen": scen}
