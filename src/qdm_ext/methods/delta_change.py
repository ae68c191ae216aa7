"""Delta change of the mean: the usual baseline.

Quantile delta change: the model's change at each quantile, applied to the observations.

What the methods share that learn the model's change and give it to the observations.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal, Self, Unpack

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.engine.context import MethodContext, Table, factor_table, largest_factor
from qdm_ext.kernels.dry import ratio
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Sample
from qdm_ext.methods.base import Method
from qdm_ext.methods.factors.fit import FactorFit, at_most, cut_tables, cuts_of, factors_of
from qdm_ext.methods.factors.kernels import REACH, Factors, MeanFactors
from qdm_ext.pipeline.declaration import (
    STOCHASTIC_REMOVAL,
    Declaration,
    Reference,
)
from qdm_ext.pipeline.options import AdjustOptions, FactorKindOptions, Group, InterpOptions, NodeOptions, Nodes, Option
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.pipeline.roles import PROJECTS_OBSERVATIONS
from qdm_ext.plotting.trained import Curves, factor_curves, level_curves
from qdm_ext.rules.mean_change import PRECIPITATION_MAX_FACTOR, mean_change
from qdm_ext.rules.ratio_limits import RatioCap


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

    declaration = Declaration(role=PROJECTS_OBSERVATIONS)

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
    def _learning(context: MethodContext, max_factor: Any, planned: Callable[[float], Training]) -> Training:
        """Plan the training. What is `planned` is given the largest ratio."""
        if isinstance(max_factor, str) and max_factor == "auto":
            max_factor = PRECIPITATION_MAX_FACTOR if context.multiply and context.variable.is_precipitation else None
        largest = largest_factor(max_factor, context.kind)
        return replace(planned(largest), parameters={"max_factor": largest if np.isfinite(largest) else None})

    def _projecting(self, context: MethodContext, factors: Factors, time_axis: str) -> Adjusting:
        """Plan the adjusting."""
        year = self.future_year if options.one_of("time_axis", time_axis, ("obs", "future")) == "future" else None
        return Adjusting(factors, factors.tables, optional=cuts_of(self.ds), year=year)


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
    """

    declaration = Declaration(
        title="quantile delta change",
        references=(
            Reference("Irving and Macadam", 2024, "CSIRO technical report on quantile delta change for Australia"),
            Reference("Cannon, Sobie and Murdock", 2015, "J. Climate 28, 6938-6959"),
        ),
        role=PROJECTS_OBSERVATIONS,
        dry_days=STOCHASTIC_REMOVAL,
        default_group=lambda kind: "time" if kind == "*" else "time.month",
        slides=True,
    )

    @classmethod
    def train(
        cls, ref: xr.DataArray, hist: xr.DataArray, *, nquantiles: Nodes = 100, **shared: Unpack[ChangeOptions]
    ) -> Self:
        """Learn the model's change."""
        return cls._train_on(ref, hist, nquantiles=nquantiles, **shared)

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *, nquantiles: Nodes, max_factor: Any) -> Training:
        nodes = options.nodes(nquantiles, ends=False)
        return cls._learning(
            context, max_factor, lambda largest: FactorFit(nodes, context, largest, is_change=True).plan
        )

    def adjust(self, sim: xr.DataArray, **shared: Unpack[_QuantileOptions]) -> xr.DataArray:
        """Apply the change to observations."""
        return self._adjusted(sim, **shared)

    def _plan_adjusting(
        self, context: MethodContext, /, *, interp: str, extrapolation: str, time_axis: str
    ) -> Adjusting:
        factors = factors_of(self._nodes, context, interp, extrapolation)
        return replace(self._projecting(context, factors, time_axis), has_ranks=True)

    def _curves(self, ds: xr.Dataset) -> Curves:
        return factor_curves(ds, self.kind, "Change")


class DeltaChange(Projection):
    r"""Delta change of the mean: give the observations the model's change in each group's mean.

    .. math::

        \mathrm{scen} = \mathrm{obs} + \overline{sim} - \overline{hist} \quad\text{or}\quad
        \mathrm{obs} \times \overline{sim} / \overline{hist}

    It is trained on the model alone, ``train(future_model, historical_model)``, and adjusts the observations, to
    whose grid the factors are interpolated. Extremes change as the mean does, and a ratio leaves dry days as they were.
    The default group is the month.
    """

    declaration = Declaration(
        title="delta change of the mean",
        role=PROJECTS_OBSERVATIONS,
        default_group=lambda kind: "time.month",
    )

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *, max_factor: Any) -> Training:
        tables = {
            "af": factor_table("Adjustment factors", context),
            "hist_mean": Table("Mean of the model over the reference period", context.variable.units),
        }

        def planned(largest: float) -> Training:
            cuts = cut_tables(bool(RatioCap.of(context)) and not context.dry, False, largest < np.inf)
            return Training(partial(_fit, context, largest), tables | cuts)

        return cls._learning(context, max_factor, planned)

    def _plan_adjusting(self, context: MethodContext, /, *, interp: str, time_axis: str) -> Adjusting:
        interp = options.one_of("interp", interp, REACH)
        factors = MeanFactors(np.array([0.5]), context.kind, interp, True, (context.scale, context.offset))
        return replace(self._projecting(context, factors, time_axis), pointwise=True)

    def _curves(self, ds: xr.Dataset) -> Curves:
        return level_curves(ds, self.kind)


def _fit(context: MethodContext, largest: float, future: Sample, past: Sample) -> dict[str, Array]:
    end, start = future.mean, past.mean
    af = mean_change(end, start, context, np.inf)
    return {"hist_mean": start, "cut_by_ratio_cap": ratio(end, start) - af} | at_most(af, largest)
