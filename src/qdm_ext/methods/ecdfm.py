"""Equidistant and equiratio CDF matching."""

from functools import partial
from typing import Self, Unpack

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.display.trained import Curves, factor_curves
from qdm_ext.framework.method import Method
from qdm_ext.framework.plans import Adjusting, Table, Training, factor_tables
from qdm_ext.framework.settings import Setting, largest_factor
from qdm_ext.framework.shared_options import (
    Extrapolation,
    FactorKind,
    Interp,
    Nodes,
    RankingOptions,
    TrainOptions,
)
from qdm_ext.kernels.mapping.factors import REACH, Factors, fit_factors, fit_rain_bias
from qdm_ext.kernels.mapping.tails import top_nodes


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
    kind : {"auto", "+", "*", "bounded"}
        For `train`. "auto" is "*" for precipitation and "+" otherwise. "bounded" takes a share of the room that is
        left to the limits, for a variable such as relative humidity.
    max_factor : float or None
        For `train`. The largest ratio.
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
        cls,
        ref: xr.DataArray,
        hist: xr.DataArray,
        *,
        nquantiles: Nodes = 100,
        kind: FactorKind = "auto",
        max_factor: float | None = None,
        **shared: Unpack[TrainOptions],
    ) -> Self:
        """Learn the bias at each quantile."""
        return cls._train_on(ref, hist, nquantiles=nquantiles, kind=kind, max_factor=max_factor, **shared)

    def adjust(
        self,
        sim: xr.DataArray,
        *,
        interp: Interp = "nearest",
        extrapolation: Extrapolation = "constant",
        **shared: Unpack[RankingOptions],
    ) -> xr.DataArray:
        """Remove the bias from the model."""
        return self._adjusted(sim, interp=interp, extrapolation=extrapolation, **shared)

    @classmethod
    def _plan_training(cls, setting: Setting, /, *, nquantiles: Nodes, max_factor: float | None) -> Training:
        nodes, largest = options.nodes(nquantiles, ends=False), largest_factor(max_factor, setting.kind)
        parameters = {} if max_factor is None else {"max_factor": largest}
        if not (setting.dry and setting.multiply):
            fit = partial(fit_factors, nodes=nodes, multiply=setting.multiply, largest=largest)
            return Training(fit, factor_tables(setting), nodes, parameters)
        tables = factor_tables(setting) | {
            "tail_af": Table("Finer factors for the last node, where that is dry or nearly so", "1", along="tail"),
            "tail_hist_q": Table("The model's quantiles at those", setting.variable.units, along="tail"),
        }
        fit = partial(fit_rain_bias, nodes=nodes, largest=largest, trace=setting.dry.trace)
        return Training(fit, tables, nodes, parameters, {"tail": np.arange(top_nodes(nodes).size)})

    def _plan_adjusting(self, setting: Setting, /, *, interp: str, extrapolation: str) -> Adjusting:
        factors = Factors(
            self._nodes,
            setting.kind,
            options.one_of("interp", interp, REACH),
            options.one_of("extrapolation", extrapolation, ("constant", "nan")) == "constant",
            trace=setting.trace,
        )
        return Adjusting(
            factors,
            factors.tables,
            has_ranks=True,
            optional=("tail_af", "tail_hist_q"),
            keeps_to_record=self._nodes if setting.starts_at_zero else None,
        )

    def _curves(self, ds: xr.Dataset) -> Curves:
        return factor_curves(ds, self.kind, "Correction")
