"""The base class of the methods. It declares their options, and hands their plans to the pipeline."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self, Unpack

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.engine.context import MethodContext, Table
from qdm_ext.engine.groups import as_grouper
from qdm_ext.kernels.jit import Array
from qdm_ext.pipeline import adjust, train
from qdm_ext.pipeline.lookup import variable_parameters
from qdm_ext.pipeline.options import AdjustOptions, KindOptions, options_of, spelled_out
from qdm_ext.pipeline.plans import Adjusting, Adjustment, Training
from qdm_ext.pipeline.trained import Trained
from qdm_ext.rules.status import STATUS


def _planned(plan: Callable[..., Any], context: MethodContext, own: Mapping[str, Any]) -> Any:
    """Ask for a plan. A subclass may have options that it uses itself, and that the plan does not take."""
    takes_all = any(p.kind is p.VAR_KEYWORD for p in inspect.signature(plan).parameters.values())
    return plan(context, **{name: value for name, value in own.items() if takes_all or name in options.keywords(plan)})


class Method(Trained, stored=False):
    """A univariate method. A subclass gives two plans, whose keyword-only parameters are its options."""

    _required = (*Trained._required, "wet_day", "unseen", "regridded", "outside", "hist_period")

    def __init_subclass__(cls, stored: bool = True) -> None:
        super().__init_subclass__(stored)
        parent = next(base for base in cls.__mro__[1:] if issubclass(base, Method)).declaration
        inherited = {"train": parent.train_options, "adjust": parent.adjust_options}
        known = {}
        for step, plan in (("train", cls._plan_training), ("adjust", cls._plan_adjusting)):
            written = [inspect.unwrap(vars(base)[step]) for base in cls.__mro__ if step in vars(base)]
            known[step] = options_of(cls, written[0], plan)
            if not written[0].__module__.startswith("qdm_ext."):  # A user's own may pass ours on as **kwargs.
                ours = dict(inherited[step] or options_of(cls, getattr(Method, step)))
                known[step] |= ours | options_of(cls, written[0], *[plan] * (plan.__name__ in vars(cls)))
            docstring = next((f.__doc__ for f in written if "Parameters" in (f.__doc__ or "")), None)
            full = spelled_out(written[0], known[step], docstring, cls)
            setattr(cls, step, classmethod(full) if step == "train" else full)
        cls.declaration = replace(cls.declaration, train_options=known["train"], adjust_options=known["adjust"])

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *_: Any, **own: Any) -> Training:
        raise NotImplementedError

    def _plan_adjusting(self, context: MethodContext, /, *_: Any, **own: Any) -> Adjusting:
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
    def _train_on(cls, first: Any, second: Any, /, **given: Any) -> Self:
        def plan(context: MethodContext, _: Any, own: dict[str, Any]) -> Training:
            planned: Training = _planned(cls._plan_training, context, own)
            return planned

        return cls._build(*train.train(cls.declaration, plan, first, second, given))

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
        ds = xr.Dataset(variables | {"status": ("group", np.zeros(1, np.int8), STATUS.cf_attrs)}, {"group": [1]})
        shared = {"group": as_grouper("time"), "kind": context.kind, "wet_day": False, "seed": 0}
        untrained: dict[str, Any] = {
            "hist_period": None,
            "hist_calendar": None,
            "unseen": [],
            "regridded": "",
            "outside": 0,
        }
        return cls._build(ds, shared | dict(parameters) | variable_parameters(context.variable) | untrained)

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
        def plan(context: MethodContext, _: Any, own: dict[str, Any]) -> Adjusting:
            planned: Adjusting = _planned(self._plan_adjusting, context, own)
            return planned

        return adjust.adjust(Adjustment(self.declaration, self.ds, self.parameters, str(self), plan), da, given)
