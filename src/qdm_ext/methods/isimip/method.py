"""The trend-preserving bias adjustment of ISIMIP3b."""

from collections.abc import Mapping
from typing import Any, Literal, Self, Unpack

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.engine.context import MethodContext, Table
from qdm_ext.kernels.jit import Array
from qdm_ext.methods.base import Method
from qdm_ext.methods.isimip.kernels.mapping import LAWS
from qdm_ext.methods.isimip.kernels.steps import SHARES, Steps
from qdm_ext.methods.isimip.settings import SWITCHES, nodes_of, resolved, usual
from qdm_ext.pipeline.declaration import (
    Declaration,
    DryDayHandling,
    Reference,
)
from qdm_ext.pipeline.options import FactorKind, Group, Nodes, RankingOptions, SampleOptions
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.plotting.trained import Curves, quantile_curves

Switch = Literal["auto"] | bool
Threshold = Literal["auto"] | float | str | None
_LEVELS = {"lower_limit": -np.inf, "lower_threshold": -np.inf, "upper_threshold": np.inf, "upper_limit": np.inf}


class ISIMIP3(Method):
    r"""The bias adjustment of ISIMIP3b: give the observations the model's change, and map the model onto them.

    .. math::

        o' = o + Q_{sim}(p) - Q_{hist}(p), \quad p = F_{ref}(o), \qquad \mathrm{scen} = Q_{o'}(F_{sim}(\mathrm{sim}))

    The change may also be a ratio, or a share of the room to a limit. The share of days at a limit, such as dry days,
    is adjusted apart. Each "auto" is ISIMIP's setting for the variable, and the trained object records it.

    Parameters
    ----------
    kind : {"auto", "+", "*", "bounded"}
        For `train`. The change: additive; ISIMIP's mixed one, a ratio that gives way to a difference where the model
        is far too low; or bounded.
    group : str or xsdba.Grouper, optional
        For `train`. The default is the day of the year with a window of 31 days, or months for other time steps.
    dist : {"auto", "norm", "gamma", "weibull_min", "empirical"}
        For `train`. The distribution of the last mapping. Where its fit fails, empirical quantiles serve.
    lower_threshold : "auto", float, str or None
        For `train`. Values up to it count as at the lower limit. Precipitation takes `wet_day`, here 0.1 mm/d.
    upper_threshold : "auto", float, str or None
        For `train`. Values from it on count as at the upper limit. With an envelope, both are shares of that.
    detrend : "auto" or bool
        For `train`. Remove a significant trend in annual means from each series, and restore that of `sim`.
    envelope : "auto" or bool
        For `train`. Divide each series by the annual cycle of its highest values, as for shortwave radiation.
    change_inside : "auto" or bool
        For `train`. Take the change between the values inside the thresholds alone. "auto" does, but for humidity.
    change_frequency : "auto" or bool
        For `train`. Let the share of days at a limit follow the model's. "auto" does, but for humidity.
    nquantiles : int or array of float, default 128
        For `train`. The nodes at which distributions are held. A count puts them closer together in the tails.
    """

    declaration = Declaration(
        title="the bias adjustment of ISIMIP3b",
        references=(Reference("Lange", 2019, "Geosci. Model Dev. 12, 3055-3070"),),
        dry_days=DryDayHandling(is_stochastic=True, threshold="0.1 mm/d"),
        default_group=lambda kind: "auto",
        default_kind=lambda variable: usual(variable).kind,
    )

    _required = (*Method._required, "dist", *_LEVELS, *SWITCHES)

    @classmethod
    def train(
        cls,
        ref: xr.DataArray,
        hist: xr.DataArray,
        *,
        kind: FactorKind = "auto",
        group: Group | None = None,
        dist: Literal["auto", "norm", "gamma", "weibull_min", "empirical"] = "auto",
        lower_threshold: Threshold = "auto",
        upper_threshold: Threshold = "auto",
        detrend: Switch = "auto",
        envelope: Switch = "auto",
        change_inside: Switch = "auto",
        change_frequency: Switch = "auto",
        nquantiles: Nodes = 128,
        **shared: Unpack[SampleOptions],
    ) -> Self:
        """Learn the distributions of both series."""
        return cls._train_on(
            ref,
            hist,
            kind=kind,
            group=group,
            dist=dist,
            lower_threshold=lower_threshold,
            upper_threshold=upper_threshold,
            detrend=detrend,
            envelope=envelope,
            change_inside=change_inside,
            change_frequency=change_frequency,
            nquantiles=nquantiles,
            **shared,
        )

    def adjust(self, sim: xr.DataArray, **shared: Unpack[RankingOptions]) -> xr.DataArray:
        """Map the model onto the observations, once those have the model's change."""
        return self._adjusted(sim, **shared)

    @classmethod
    def _plan_training(cls, context: MethodContext, /, *, nquantiles: Nodes, **given: Any) -> Training:
        nodes, parameters = nodes_of(nquantiles), resolved(context, given)
        steps = _steps(nodes, context.kind, parameters)
        tables = _tables(steps, context.variable.units)
        if not steps.envelope:
            return Training(steps.fit, tables, nodes, parameters)
        return Training(
            steps.fit, tables, nodes, parameters, {"calendar_day": np.arange(1, 367)}, None, steps.envelopes
        )

    def _plan_adjusting(self, context: MethodContext, /) -> Adjusting:
        steps = _steps(self._nodes, context.kind, self.parameters)
        if steps.envelope and self.ds.sizes.get("calendar_day") != 366:
            raise ValueError("The trained envelopes have lost some of their 366 days. Keep all of `calendar_day`.")
        record = steps.nodes if context.multiply else None
        return Adjusting(steps.apply, tuple(_tables(steps, None)), keeps_to_record=record, has_own_limits=True)

    def _restore(self) -> None:
        options.one_of("dist", self.dist, (*LAWS, "empirical"))

    def _curves(self, ds: xr.Dataset) -> Curves:
        return quantile_curves(ds)


def _steps(nodes: Array, kind: str, parameters: Mapping[str, Any]) -> Steps:
    levels = (absent if parameters[name] is None else float(parameters[name]) for name, absent in _LEVELS.items())
    arguments: list[Any] = [*levels, *(bool(parameters[name]) for name in SWITCHES)]
    return Steps(nodes, kind, parameters["dist"], *arguments)


def _tables(steps: Steps, units: str | None) -> dict[str, Table]:
    tables, part = {}, " inside the thresholds" * (steps.has_limits and steps.change_inside)
    for role in ("ref", "hist"):
        tables[f"{role}_q"] = Table(f"Quantiles of {role}{part}", "1" if steps.envelope else units, by_quantile=True)
        for side, name in zip(("lower", "upper"), SHARES[role] if steps.has_limits else (), strict=False):
            tables[name] = Table(f"Share of {role} at the {side} limit", "1")
        if steps.envelope:
            tables[f"{role}_envelope"] = Table(f"Envelope of {role}", units, along="calendar_day", by_group=False)
    return tables
