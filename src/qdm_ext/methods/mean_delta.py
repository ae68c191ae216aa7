"""Delta change of the mean: the usual baseline."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self, Unpack

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.display.trained import Curves, level_curves
from qdm_ext.framework.mean_change import MeanChange
from qdm_ext.framework.plans import Adjusting, Table, Training, factor_table
from qdm_ext.framework.projection import Projection
from qdm_ext.framework.settings import Setting
from qdm_ext.framework.shared_options import AdjustOptions, FactorKind, Group, Interp, SampleOptions
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.mapping.factors import REACH, MeanFactors
from qdm_ext.kernels.sampling.samples import Sample


class DeltaChange(Projection):
    r"""Delta change of the mean: give the observations the model's change in each group's mean.

    .. math::

        \mathrm{scen} = \mathrm{obs} + \overline{sim} - \overline{hist} \quad\text{or}\quad
        \mathrm{obs} \times \overline{sim} / \overline{hist}

    It is trained on the model alone, ``train(future_model, historical_model)``, and adjusts the observations, to
    whose grid the factors are interpolated. Extremes change as the mean does, and a ratio leaves dry days as they were.

    Parameters
    ----------
    kind : {"auto", "+", "*", "bounded"}
        For `train`. "auto" is "*" for precipitation and "+" otherwise. "bounded" takes a share of the room that is
        left to the limits, for a variable such as relative humidity.
    group : str or xsdba.Grouper, optional
        For `train`. The groups that are trained apart. The default is "time.month".
    max_factor : "auto", float or None
        For `train`. The largest ratio. "auto" is 5 for precipitation and no limit otherwise.
    interp : {"nearest", "linear", "cubic"}
        For `adjust`. The last two interpolate the factors cyclically between groups.
    preserve_mean_change : bool, default False
        For `adjust`. Apply one more offset or factor per cell, so that the change in the overall mean is the model's.
    time_axis : {"obs", "future"}
        For `adjust`. "future" moves the dates by whole years, to start in the future period's first year.
    """

    @classmethod
    def train(
        cls,
        ref: xr.DataArray,
        hist: xr.DataArray,
        *,
        max_factor: Literal["auto"] | float | None = "auto",
        kind: FactorKind = "auto",
        group: Group | None = None,
        **shared: Unpack[SampleOptions],
    ) -> Self:
        """Learn the model's change in the mean.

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
        return cls._train_on(ref, hist, max_factor=max_factor, kind=kind, group=group, **shared)

    def adjust(
        self,
        sim: xr.DataArray,
        *,
        interp: Interp = "nearest",
        preserve_mean_change: bool = False,
        time_axis: Literal["obs", "future"] = "obs",
        **shared: Unpack[AdjustOptions],
    ) -> xr.DataArray:
        """Apply the change in the mean to observations.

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
            sim, interp=interp, preserve_mean_change=preserve_mean_change, time_axis=time_axis, **shared
        )

    @classmethod
    def _default_group(cls, kind: str) -> str:
        return "time.month"

    @classmethod
    def _plan_training(cls, setting: Setting, /, *, max_factor: Any) -> Training:
        tables = {
            "af": factor_table("Adjustment factors", setting),
            "hist_mean": Table("Mean of the model over the reference period", setting.variable.units),
        }
        return cls._learning(setting, max_factor, lambda most: partial(_fit, MeanChange(setting, most)), tables, None)

    def _plan_adjusting(
        self, setting: Setting, /, *, interp: str, preserve_mean_change: bool, time_axis: str
    ) -> Adjusting:
        interp = options.one_of("interp", interp, REACH)
        factors = MeanFactors(np.array([0.5]), setting.kind, interp, True, (setting.scale, setting.offset))
        return replace(self._projecting(setting, factors, preserve_mean_change, time_axis), pointwise=True)

    def _curves(self, ds: xr.Dataset) -> Curves:
        return level_curves(ds, self.kind)


def _fit(change: MeanChange, future: Sample, past: Sample) -> dict[str, Array]:
    start = past.mean
    return {"af": np.minimum(change.between(future.mean, start), change.largest), "hist_mean": start}
