"""Equidistant and equiratio CDF matching."""

from functools import partial
from typing import Self, Unpack

import xarray as xr

from qdm_ext import options
from qdm_ext.display.trained import Curves, factor_curves
from qdm_ext.framework.method import Method
from qdm_ext.framework.plans import Adjusting, Training, factor_tables
from qdm_ext.framework.settings import Setting
from qdm_ext.framework.shared_options import AdjustOptions, Extrapolation, Interp, KindOptions, Nodes
from qdm_ext.kernels.mapping.factors import REACH, Factors, fit_factors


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
    kind : {"auto", "+", "*"}
        For `train`. "auto" is "*" for precipitation and "+" otherwise.
    interp : {"nearest", "linear", "cubic"}
        For `adjust`. The last two interpolate the factors along quantiles and cyclically between groups.
    extrapolation : {"constant", "nan"}
        For `adjust`. What becomes of probabilities outside the nodes.

    References
    ----------
    Li, Sheffield and Wood (2010), J. Geophys. Res. 115, D10101. Wang and Chen (2014), Atmos. Sci. Lett. 15, 1-6.
    """

    _stochastic_removal = True
    _slides = True

    @classmethod
    def train(
        cls, ref: xr.DataArray, hist: xr.DataArray, *, nquantiles: Nodes = 100, **shared: Unpack[KindOptions]
    ) -> Self:
        """Learn the bias at each quantile."""
        return cls._train_on(ref, hist, nquantiles=nquantiles, **shared)

    def adjust(
        self,
        sim: xr.DataArray,
        *,
        interp: Interp = "nearest",
        extrapolation: Extrapolation = "constant",
        **shared: Unpack[AdjustOptions],
    ) -> xr.DataArray:
        """Remove the bias from the model."""
        return self._adjusted(sim, interp=interp, extrapolation=extrapolation, **shared)

    @classmethod
    def _plan_training(cls, setting: Setting, /, *, nquantiles: Nodes) -> Training:
        nodes = options.nodes(nquantiles, ends=False)
        return Training(partial(fit_factors, nodes=nodes, multiply=setting.multiply), factor_tables(setting), nodes)

    def _plan_adjusting(self, setting: Setting, /, *, interp: str, extrapolation: str) -> Adjusting:
        factors = Factors(
            self._nodes,
            setting.multiply,
            options.one_of("interp", interp, REACH),
            options.one_of("extrapolation", extrapolation, ("constant", "nan")) == "constant",
            trace=setting.trace if setting.multiply else 0.0,
        )
        return Adjusting(factors, ("af", "hist_q") if factors.trace else ("af",), has_ranks=True)

    def _curves(self, ds: xr.Dataset) -> Curves:
        return factor_curves(ds, self.kind, "Correction")
