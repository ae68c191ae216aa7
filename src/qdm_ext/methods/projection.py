"""What the methods share that learn the model's change and give it to the observations."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Literal, Self, Unpack

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.framework.declaring.shared_options import AdjustOptions, FactorKindOptions, Group, InterpOptions
from qdm_ext.framework.declaring.signatures import Option
from qdm_ext.framework.inputs.roles import ProjectsObservations
from qdm_ext.framework.method import Method
from qdm_ext.framework.plans import Adjusting, Training
from qdm_ext.kernels.mapping.factors import Factors
from qdm_ext.methods.factor_fit import cuts_of
from qdm_ext.rules.mean_change import PRECIPITATION_MAX_FACTOR
from qdm_ext.rules.setting import Setting, largest_factor


class ChangeOptions(FactorKindOptions, total=False):
    """What a delta change takes in `train`."""

    group: Annotated[
        Group | None, Option(None, "The groups that are trained apart. The method's page has the default.")
    ]
    max_factor: Annotated[
        Literal["auto"] | float | None,
        Option("auto", "The largest ratio. 'auto' is 5 for precipitation, and else no limit."),
    ]


class ProjectingOptions(InterpOptions, AdjustOptions, total=False):
    """What it takes in `adjust`."""

    time_axis: Annotated[
        Literal["obs", "future"],
        Option("obs", "'future' moves the dates by whole years, to start in the future period's first year."),
    ]


class Projection(Method, stored=False):
    """A delta change: it trains on the future and the past of the model, and adjusts the observations."""

    _roles = ProjectsObservations()
    _required = (*Method._required, "future_year")
    _repr_hide_params = [*Method._repr_hide_params, "future_year", "future_years"]

    @classmethod
    def train(cls, ref: xr.DataArray, hist: xr.DataArray, **shared: Unpack[ChangeOptions]) -> Self:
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
        return cls._train_on(ref, hist, **shared)

    def adjust(self, sim: xr.DataArray, **shared: Unpack[ProjectingOptions]) -> xr.DataArray:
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
        return self._adjusted(sim, **shared)

    @staticmethod
    def _learning(setting: Setting, max_factor: Any, planned: Callable[[float], Training]) -> Training:
        """Plan the training. What is `planned` is given the largest ratio."""
        if isinstance(max_factor, str) and max_factor == "auto":
            max_factor = PRECIPITATION_MAX_FACTOR if setting.multiply and setting.variable.is_precipitation else None
        largest = largest_factor(max_factor, setting.kind)
        return replace(planned(largest), parameters={"max_factor": largest if np.isfinite(largest) else None})

    def _projecting(self, setting: Setting, factors: Factors, time_axis: str) -> Adjusting:
        """Plan the adjusting."""
        year = self.future_year if options.one_of("time_axis", time_axis, ("obs", "future")) == "future" else None
        return Adjusting(factors, factors.tables, optional=cuts_of(self.ds), year=year)
