"""Quantile mapping between normal distributions."""

from typing import Any, Self, Unpack

import xarray as xr

from qdm_ext.framework.declaring.shared_options import TrainOptions
from qdm_ext.framework.plans import Training
from qdm_ext.methods.parametric import ParametricQuantileMapping
from qdm_ext.rules.setting import Setting


class NormalQuantileMapping(ParametricQuantileMapping):
    r"""Quantile mapping between normal distributions: correct the mean and the standard deviation.

    .. math::

        \mathrm{scen} = \mu_{ref} + (\mathrm{sim} - \mu_{hist}) \, \sigma_{ref} / \sigma_{hist}

    It suits temperature and pressure, and warns when given precipitation.

    Parameters
    ----------
    mapping : {"stationary", "cdft", "equidistant", "equiratio"}
        For `adjust`. As for `ParametricQuantileMapping`: all but the first fit `sim` too.
    sim_dist : frozen scipy distribution, optional
        For `adjust`. Replaces the fit to `sim`.
    """

    _repr_hide_params = [*ParametricQuantileMapping._repr_hide_params, "dist"]

    @classmethod
    def train(  # type: ignore[override]
        cls, ref: xr.DataArray, hist: xr.DataArray, **shared: Unpack[TrainOptions]
    ) -> Self:
        """Learn the mean and the standard deviation of both series."""
        return cls._train_on(ref, hist, **shared)

    @classmethod
    def from_distributions(cls, ref: Any, hist: Any, *, units: str) -> Self:
        """Make the mapping between two known normal distributions.

        Parameters
        ----------
        ref, hist : frozen scipy.stats.norm
            Those of the observations and of the model.
        units : str
            The units of both.

        Returns
        -------
        A trained object.
        """
        trained = super().from_distributions(ref, hist, units=units)
        if {trained.dist, trained.hist_dist} != {"norm"}:
            raise ValueError("NormalQuantileMapping takes normal distributions. Use ParametricQuantileMapping.")
        return trained

    @classmethod
    def _plan_training(cls, setting: Setting, /) -> Training:  # type: ignore[override]
        return super()._plan_training(setting, dist="norm")
