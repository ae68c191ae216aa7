"""What the methods share that learn the model's change and give it to the observations."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qdm_ext import options
from qdm_ext.cf.periods import Period
from qdm_ext.cf.series import Series, period_starts
from qdm_ext.framework import mean_change
from qdm_ext.framework.method import Method
from qdm_ext.framework.plans import Adjusting, Table, Training
from qdm_ext.framework.roles import ProjectsObservations
from qdm_ext.framework.settings import Setting, largest_factor
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.mapping.factors import Factors
from qdm_ext.kernels.sweep import Fit

_PRECIPITATION_MAX_FACTOR = 5.0  # Irving and Macadam (2024).


class Projection(Method, stored=False):
    """A delta change: it trains on the future and the past of the model, and adjusts the observations."""

    _roles = ProjectsObservations()
    _required = (*Method._required, "future_year")
    _repr_hide_params = [*Method._repr_hide_params, "future_year", "future_years"]

    @classmethod
    def _dated_parameters(cls, ref: Series) -> dict[str, Any]:
        starts = period_starts(ref.da, ref.time_name)
        several = starts is not None and starts.size > 1  # They keep their common placeholder dates.
        return {
            "future_year": int(ref.da[ref.time_name].dt.year.min() if several else ref.axis.year.min()),
            "future_years": Period.of(ref.axis).years,
        }

    @staticmethod
    def _learning(
        setting: Setting, max_factor: Any, fit: Callable[[float], Fit], tables: Mapping[str, Table], nodes: Array | None
    ) -> Training:
        """Plan the training. `fit` is given the largest ratio."""
        if isinstance(max_factor, str) and max_factor == "auto":
            max_factor = _PRECIPITATION_MAX_FACTOR if setting.multiply and setting.variable.is_precipitation else None
        largest = largest_factor(max_factor, setting.kind)
        return Training(
            fit(largest),
            {**tables, **mean_change.tables(setting)},
            nodes,
            {"max_factor": largest if np.isfinite(largest) else None},
            {"calendar_month": np.arange(1, 13)},
            mean_change.MeanChange(setting, largest).learn,
        )

    def _projecting(self, setting: Setting, factors: Factors, preserve_mean_change: bool, time_axis: str) -> Adjusting:
        """Plan the adjusting."""
        year = self.future_year if options.one_of("time_axis", time_axis, ("obs", "future")) == "future" else None
        if not options.flag("preserve_mean_change", preserve_mean_change):
            return Adjusting(factors, factors.tables, year=year)
        finish = mean_change.MeanChange(setting, self.get("max_factor") or np.inf).match
        return Adjusting(
            factors, (*factors.tables, "mean_change"), finish=finish, optional=mean_change.MONTHLY, year=year
        )
