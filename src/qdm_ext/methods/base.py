"""The base class of the methods. It declares their options, and hands their plans to the pipeline."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self, TypeVar, Unpack

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.series import Series
from qdm_ext.engine.context import MethodContext, Table
from qdm_ext.engine.groups import as_grouper
from qdm_ext.kernels.jit import Array
from qdm_ext.pipeline.adjust import adjust
from qdm_ext.pipeline.declaration import FREQUENCY_ADJUSTMENT, STOCHASTIC_REMOVAL, Declaration, Reference
from qdm_ext.pipeline.lookup import variable_parameters
from qdm_ext.pipeline.options import AdjustOptions, KindOptions, Option, options_of, spelled_out
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.pipeline.reading import TrainingInputs
from qdm_ext.pipeline.train import train
from qdm_ext.pipeline.trained import Trained
from qdm_ext.rules.outcome import STATUS

__all__ = ["FREQUENCY_ADJUSTMENT", "STOCHASTIC_REMOVAL", "Declaration", "Method", "Reference"]
_Plan = TypeVar("_Plan")


def _planned(plan: Callable[..., _Plan], context: MethodContext, method_options: Mapping[str, Any]) -> _Plan:
    """Ask for a plan. A subclass may have options that it uses itself, and that the plan does not take."""
    takes_any = any(p.kind is p.VAR_KEYWORD for p in inspect.signature(plan).parameters.values())
    if not takes_any:
        method_options = {name: value for name, value in method_options.items() if name in options.keywords(plan)}
    return plan(context, **method_options)


def _declare_step(
    cls: type["Method"], step: str, plan: Callable[..., Any], inherited: Mapping[str, Option]
) -> dict[str, Option]:
    """Gather the options of `train` or `adjust`, and show them in that step's signature and docstring."""
    versions = [inspect.unwrap(vars(base)[step]) for base in cls.__mro__ if step in vars(base)]
    latest = versions[0]
    step_options = options_of(cls, latest, plan)
    if not latest.__module__.startswith("qdm_ext."):  # A user's own step may pass our options on as **kwargs.
        step_options |= inherited or options_of(cls, getattr(Method, step))
        has_own_plan = plan.__name__ in vars(cls)
        step_options |= options_of(cls, latest, plan) if has_own_plan else options_of(cls, latest)

    docstring = next((version.__doc__ for version in versions if "Parameters" in (version.__doc__ or "")), None)
    function = spelled_out(latest, step_options, docstring, cls)
    setattr(cls, step, classmethod(function) if step == "train" else function)
    return step_options


class Method(Trained, stored=False):
    """A univariate method. A subclass gives two plans, whose keyword-only parameters are its options."""

    _required = (*Trained._required, "wet_day", "unseen", "regridded", "outside", "hist_period")

    def __init_subclass__(cls, stored: bool = True) -> None:
        super().__init_subclass__(stored)
        parent = next(base for base in cls.__mro__[1:] if issubclass(base, Method)).declaration
        cls.declaration = replace(
            cls.declaration,
            train_options=_declare_step(cls, "train", cls._plan_training, parent.train_options),
            adjust_options=_declare_step(cls, "adjust", cls._plan_adjusting, parent.adjust_options),
        )

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *_: Any, **method_options: Any) -> Training:
        """Say which tables the method learns, and give the function that fits them."""
        raise NotImplementedError

    def _plan_adjusting(self, context: MethodContext, /, *_: Any, **method_options: Any) -> Adjusting:
        """Give the function that applies those tables."""
        raise NotImplementedError

    @property
    def _nodes(self) -> Array:
        return np.sort(self.ds["quantiles"].values.astype(np.float64))

    @classmethod
    def train(cls, ref: xr.DataArray, hist: xr.DataArray, **shared: Unpack[KindOptions]) -> Self:
        """Learn the adjustment.

        Parameters
        ----------
        ref : xarray.DataArray
            The observations.
        hist : xarray.DataArray
            The model over the reference period. Its units, calendar, length, grid and chunks may differ from `ref`'s.

        Returns
        -------
        The trained object. Its `ds` is lazy if an input is.
        """
        return cls._train_on(ref, hist, **shared)

    @classmethod
    def _train_on(cls, first: Any, hist: Any, /, **given: Any) -> Self:
        def plan_training(context: MethodContext, _: TrainingInputs, method_options: dict[str, Any]) -> Training:
            return _planned(cls._plan_training, context, method_options)

        ds, parameters = train(cls.declaration, plan_training, first, hist, given)
        return cls._build(ds, parameters)

    @classmethod
    def _from_tables(
        cls,
        context: MethodContext,
        tables: Mapping[str, Table],
        values: Mapping[str, Array],
        parameters: Mapping[str, Any],
    ) -> Self:
        """Make an ungrouped object from known tables, without training."""
        variables = {name: ("group", values[name], table.cf_attrs) for name, table in tables.items()}
        variables["status"] = ("group", np.zeros(1, np.int8), STATUS.cf_attrs)
        ungrouped = {"group": as_grouper("time"), "kind": context.kind, "wet_day": False, "seed": 0}
        untrained: dict[str, Any] = {
            "hist_period": None,
            "hist_calendar": None,
            "unseen": [],
            "regridded": "",
            "outside": 0,
        }
        all_parameters = ungrouped | dict(parameters) | variable_parameters(context.variable) | untrained
        return cls._build(xr.Dataset(variables, {"group": [1]}), all_parameters)

    def adjust(self, sim: xr.DataArray, **shared: Unpack[AdjustOptions]) -> xr.DataArray:
        """Adjust a series.

        Parameters
        ----------
        sim : xarray.DataArray
            The model over the target period.

        Returns
        -------
        xarray.DataArray
            The adjusted series, with the layout and time axis of `sim` and the units and grid of the observations.
            It is lazy if `sim` or `ds` is. Under ``xsdba.set_options(extra_output=True)`` it is the variable `scen`
            of a Dataset, beside the flags `guarded`, and the probabilities `sim_q` where the method has ranks.
        """
        return self._adjusted(sim, **shared)

    def _adjusted(self, da: Any, /, **given: Any) -> Any:
        return adjust(self, da, given)

    def _plan_for(self, context: MethodContext, series: Series, method_options: dict[str, Any]) -> Adjusting:
        return _planned(self._plan_adjusting, context, method_options)
