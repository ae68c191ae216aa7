"""Quantile delta change: the model's change at each quantile, applied to the observations."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self, Unpack

import xarray as xr

from qdm_ext import options
from qdm_ext.display.trained import Curves, factor_curves
from qdm_ext.framework.plans import Adjusting, Training, factor_tables
from qdm_ext.framework.projection import Projection
from qdm_ext.framework.settings import Setting
from qdm_ext.framework.shared_options import (
    AdjustOptions,
    Extrapolation,
    FactorKind,
    Group,
    Interp,
    Nodes,
    SampleOptions,
)
from qdm_ext.kernels.mapping.factors import REACH, Factors, fit_factors, fit_rain_change
from qdm_ext.kernels.sampling.dry import MAX_TRACE_CHANGE
from qdm_ext.kernels.sweep import Fit


class QuantileDeltaChange(Projection):
    r"""Quantile delta change: give the observations the model's change at each quantile.

    .. math::

        \mathrm{scen} = \mathrm{obs} + Q_{sim}(p) - Q_{hist}(p) \quad\text{or}\quad
        \mathrm{obs} \times Q_{sim}(p) / Q_{hist}(p), \qquad p = F_{obs}(\mathrm{obs})

    It is trained on the model alone, ``train(future_model, historical_model)``, and adjusts the observations, to
    whose grid the factors are interpolated. The result keeps the observed sequence of weather.

    Parameters
    ----------
    nquantiles : int or array of float, default 100
        For `train`. A count n gives the nodes (i + 0.5) / n.
    kind : {"auto", "+", "*", "bounded"}
        For `train`. "auto" is "*" for precipitation and "+" otherwise. "bounded" takes a share of the room that is
        left to the limits, for a variable such as relative humidity.
    group : str or xsdba.Grouper, optional
        For `train`. The groups that are trained apart. The default is "time.month" for "+", and "time" for "*", where
        monthly ratios would distort the mean change of a model that mistimes the wet season.
    max_factor : "auto", float or None
        For `train`. The largest ratio. "auto" is 5 for precipitation and no limit otherwise.
    interp : {"nearest", "linear", "cubic"}
        For `adjust`. The last two interpolate the factors along quantiles and cyclically between groups.
    extrapolation : {"constant", "nan"}
        For `adjust`. What becomes of probabilities outside the nodes.
    preserve_mean_change : bool, default False
        For `adjust`. Apply one more offset or factor per cell, so that the mean change equals the model's.
    time_axis : {"obs", "future"}
        For `adjust`. "future" moves the dates by whole years, to start in the future period's first year.
        A 29 February that lands in a common year is dropped, and a new one repeats the 28th.

    References
    ----------
    Irving and Macadam (2024), CSIRO technical report on quantile delta change for Australia.
    Cannon, Sobie and Murdock (2015), J. Climate 28, 6938-6959, who call this family QDM.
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
        max_factor: Literal["auto"] | float | None = "auto",
        kind: FactorKind = "auto",
        group: Group | None = None,
        **shared: Unpack[SampleOptions],
    ) -> Self:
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
        return cls._train_on(ref, hist, nquantiles=nquantiles, max_factor=max_factor, kind=kind, group=group, **shared)

    @classmethod
    def _default_group(cls, kind: str) -> str:
        return "time" if kind == "*" else "time.month"

    @classmethod
    def _plan_training(cls, setting: Setting, /, *, nquantiles: Nodes, max_factor: Any) -> Training:
        nodes = options.nodes(nquantiles, ends=False)

        def fit(largest: float) -> Fit:
            if setting.dry and setting.multiply:
                return partial(fit_rain_change, nodes=nodes, largest=largest, trace=setting.dry.trace)
            return partial(
                fit_factors, nodes=nodes, multiply=setting.multiply, largest=largest, trace_limit=MAX_TRACE_CHANGE
            )

        return cls._learning(setting, max_factor, fit, factor_tables(setting), nodes)

    def adjust(
        self,
        sim: xr.DataArray,
        *,
        interp: Interp = "nearest",
        extrapolation: Extrapolation = "constant",
        preserve_mean_change: bool = False,
        time_axis: Literal["obs", "future"] = "obs",
        **shared: Unpack[AdjustOptions],
    ) -> xr.DataArray:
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
        return self._adjusted(
            sim,
            interp=interp,
            extrapolation=extrapolation,
            preserve_mean_change=preserve_mean_change,
            time_axis=time_axis,
            **shared,
        )

    def _plan_adjusting(
        self, setting: Setting, /, *, interp: str, extrapolation: str, preserve_mean_change: bool, time_axis: str
    ) -> Adjusting:
        factors = Factors(
            self._nodes,
            setting.kind,
            options.one_of("interp", interp, REACH),
            options.one_of("extrapolation", extrapolation, ("constant", "nan")) == "constant",
            (setting.scale, setting.offset),
        )
        return replace(self._projecting(setting, factors, preserve_mean_change, time_axis), has_ranks=True)

    def _curves(self, ds: xr.Dataset) -> Curves:
        return factor_curves(ds, self.kind, "Change")
