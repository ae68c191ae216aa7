"""Quantile delta change: the model's change at each quantile, applied to the observations."""

from dataclasses import replace
from typing import Any, Self, Unpack

import xarray as xr

from qdm_ext import options
from qdm_ext.display.trained import Curves, factor_curves
from qdm_ext.framework.declaring.shared_options import NodeOptions, Nodes
from qdm_ext.framework.plans import Adjusting, Training
from qdm_ext.methods.factor_fit import FactorFit, factors_of
from qdm_ext.methods.projection import ChangeOptions, ProjectingOptions, Projection
from qdm_ext.rules.setting import Setting


class _QuantileOptions(NodeOptions, ProjectingOptions, total=False): ...


class QuantileDeltaChange(Projection):
    r"""Quantile delta change: give the observations the model's change at each quantile.

    .. math::

        \mathrm{scen} = \mathrm{obs} + Q_{sim}(p) - Q_{hist}(p) \quad\text{or}\quad
        \mathrm{obs} \times Q_{sim}(p) / Q_{hist}(p), \qquad p = F_{obs}(\mathrm{obs})

    It is trained on the model alone, ``train(future_model, historical_model)``, and adjusts the observations, to
    whose grid the factors are interpolated. The result keeps the observed sequence of weather. The default group is
    the month, or for ratios the whole year, since monthly ratios distort the change of a mistimed wet season.

    Parameters
    ----------
    nquantiles : int or array of float, default 100
        For `train`. A count n gives the nodes (i + 0.5) / n.

    References
    ----------
    Irving and Macadam (2024), CSIRO technical report on quantile delta change for Australia.
    Cannon, Sobie and Murdock (2015), J. Climate 28, 6938-6959, who call this family QDM.
    """

    _stochastic_removal = True
    _slides = True

    @classmethod
    def train(
        cls, ref: xr.DataArray, hist: xr.DataArray, *, nquantiles: Nodes = 100, **shared: Unpack[ChangeOptions]
    ) -> Self:
        """Learn the model's change."""
        return cls._train_on(ref, hist, nquantiles=nquantiles, **shared)

    @classmethod
    def _default_group(cls, kind: str) -> str:
        return "time" if kind == "*" else "time.month"

    @classmethod
    def _plan_training(cls, setting: Setting, /, *, nquantiles: Nodes, max_factor: Any) -> Training:
        nodes = options.nodes(nquantiles, ends=False)
        return cls._learning(
            setting, max_factor, lambda largest: FactorFit(nodes, setting, largest, is_change=True).plan
        )

    def adjust(self, sim: xr.DataArray, **shared: Unpack[_QuantileOptions]) -> xr.DataArray:
        """Apply the change to observations."""
        return self._adjusted(sim, **shared)

    def _plan_adjusting(self, setting: Setting, /, *, interp: str, extrapolation: str, time_axis: str) -> Adjusting:
        factors = factors_of(self._nodes, setting, interp, extrapolation)
        return replace(self._projecting(setting, factors, time_axis), has_ranks=True)

    def _curves(self, ds: xr.Dataset) -> Curves:
        return factor_curves(ds, self.kind, "Change")
