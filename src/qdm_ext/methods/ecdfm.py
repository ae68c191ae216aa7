"""Equidistant and equiratio CDF matching."""

from dataclasses import replace
from typing import Self, Unpack

import xarray as xr

from qdm_ext import options
from qdm_ext.engine.context import MethodContext, largest_factor
from qdm_ext.methods.base import Method
from qdm_ext.methods.factors.fit import FactorFit, cuts_of, factors_of
from qdm_ext.pipeline.declaration import (
    STOCHASTIC_REMOVAL,
    Declaration,
    Reference,
)
from qdm_ext.pipeline.options import FactorKindOptions, NodeOptions, Nodes, RankingOptions, TrainOptions
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.plotting.trained import Curves, factor_curves
from qdm_ext.rules.ratio_limits import RatioCap


class _TrainOptions(FactorKindOptions, TrainOptions, total=False): ...


class _AdjustOptions(NodeOptions, RankingOptions, total=False): ...


class ECDFm(Method):
    r"""Equidistant (or equiratio) CDF matching: remove the model's bias at each value's own quantile.

    .. math::

        \mathrm{scen} = \mathrm{sim} + Q_{ref}(p) - Q_{hist}(p) \quad\text{or}\quad
        \mathrm{sim} \times Q_{ref}(p) / Q_{hist}(p), \qquad p = F_{sim}(\mathrm{sim})

    It keeps the model's change in every quantile, and assumes that the bias at a given probability does not change.
    xsdba's ``QuantileDeltaMapping`` has the same equation.

    Parameters
    ----------
    nquantiles : int or array of float, default 100
        For `train`. A count n gives the nodes (i + 0.5) / n.
    max_factor : float or None
        For `train`. The largest ratio.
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
    def train(
        cls,
        ref: xr.DataArray,
        hist: xr.DataArray,
        *,
        nquantiles: Nodes = 100,
        max_factor: float | None = None,
        **shared: Unpack[_TrainOptions],
    ) -> Self:
        """Learn the bias at each quantile."""
        return cls._train_on(ref, hist, nquantiles=nquantiles, max_factor=max_factor, **shared)

    def adjust(self, sim: xr.DataArray, **shared: Unpack[_AdjustOptions]) -> xr.DataArray:
        """Remove the bias from the model."""
        return self._adjusted(sim, **shared)

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *, nquantiles: Nodes, max_factor: float | None) -> Training:
        nodes, largest = options.nodes(nquantiles, ends=False), largest_factor(max_factor, context.kind)
        parameters = {} if max_factor is None else {"max_factor": largest}
        return replace(FactorFit(nodes, context, largest, is_change=False).plan, parameters=parameters)

    def _plan_adjusting(self, context: MethodContext, /, *, interp: str, extrapolation: str) -> Adjusting:
        factors = factors_of(self._nodes, context, interp, extrapolation, RatioCap.of(context).most)
        return Adjusting(
            factors,
            factors.tables,
            has_ranks=True,
            optional=("tail_af", "tail_hist_q", *cuts_of(self.ds)),
            keeps_to_record=self._nodes if context.starts_at_zero else None,
        )

    def _curves(self, ds: xr.Dataset) -> Curves:
        return factor_curves(ds, self.kind, "Correction")
