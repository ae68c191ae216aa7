"""The base class of the methods. It reads the inputs and options, asks for a plan, and labels the result."""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Self, Unpack

import numpy as np
import xarray as xr
from xsdba.formatting import update_history
from xsdba.options import EXTRA_OUTPUT, OPTIONS

from qdm_ext import notices, options
from qdm_ext.cf.periods import Period
from qdm_ext.cf.series import Series
from qdm_ext.cf.units import is_water
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.groups import as_grouper
from qdm_ext.framework import slips
from qdm_ext.framework.adjusting import Job, run_adjusting
from qdm_ext.framework.inputs import TrainingInputs, read_adjusted
from qdm_ext.framework.limits import SIDES
from qdm_ext.framework.long_runs import LongRuns, described
from qdm_ext.framework.members import least_wet, member_tables
from qdm_ext.framework.plans import STATUS, Adjusting, Table, Training
from qdm_ext.framework.roles import TRAINING_SET, CorrectsModel, Roles
from qdm_ext.framework.settings import Habits, Setting, dry_days, resolve_kind, resolve_wet_day
from qdm_ext.framework.shared_options import AdjustOptions, KindOptions
from qdm_ext.framework.signatures import Option, options_of, shown, spelled_out
from qdm_ext.framework.trained import Trained, variable_parameters
from qdm_ext.framework.training import run_training
from qdm_ext.kernels.jit import Array


class Method(Trained, stored=False):
    """A univariate method. A subclass gives two plans, whose keyword-only parameters are its options."""

    _required = (*Trained._required, "wet_day", "unseen", "regridded", "outside", "hist_period")
    _roles: ClassVar[Roles] = CorrectsModel()
    _stochastic_removal: ClassVar[bool] = False
    """Whether dry days take distinct values under the threshold. Otherwise they are zeros."""
    _dry_threshold: ClassVar[str | None] = None
    """What `wet_day=True` means, where the method has a threshold of its own."""
    _slides: ClassVar[bool] = False
    """Whether quantiles and ranks are all that the method asks of a sample, so that windows can slide."""
    _options: ClassVar[dict[str, dict[str, Option]]]
    """Those of "train" and of "adjust"."""

    def __init_subclass__(cls, stored: bool = True) -> None:
        super().__init_subclass__(stored)
        inherited, cls._options = getattr(cls, "_options", {}), {}
        for step, plan in (("train", cls._plan_training), ("adjust", cls._plan_adjusting)):
            written = [inspect.unwrap(vars(base)[step]) for base in cls.__mro__ if step in vars(base)]
            cls._options[step] = options_of(cls, written[0], plan)
            if not written[0].__module__.startswith("qdm_ext."):  # A user's own may pass ours on as **kwargs.
                ours = inherited.get(step, options_of(cls, getattr(Method, step)))
                cls._options[step] |= ours | options_of(cls, written[0], *[plan] * (plan.__name__ in vars(cls)))
            docstring = next((f.__doc__ for f in written if "Parameters" in (f.__doc__ or "")), None)
            full = spelled_out(written[0], cls._options[step], docstring)
            setattr(cls, step, classmethod(full) if step == "train" else full)

    @classmethod
    def _plan_training(cls, setting: Setting, /, *_: Any, **own: Any) -> Training:
        raise NotImplementedError

    def _plan_adjusting(self, setting: Setting, /, *_: Any, **own: Any) -> Adjusting:
        raise NotImplementedError

    @classmethod
    def _default_group(cls, kind: str) -> str:
        return "time"

    @classmethod
    def _default_kind(cls, variable: Variable) -> str:
        return "auto"

    @classmethod
    def _dated_parameters(cls, ref: Series) -> dict[str, Any]:
        """Give what the method must remember of the training dates."""
        return {}

    @property
    def _nodes(self) -> Array:
        return np.sort(self.ds["quantiles"].values.astype(np.float64))

    @classmethod
    def _train_options(cls) -> dict[str, Option]:
        return cls._options["train"]

    @classmethod
    def _adjust_options(cls) -> dict[str, Option]:
        return cls._options["adjust"]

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
    @notices.once_per_call()
    def _train_on(cls, first: Any, second: Any, /, **given: Any) -> Self:
        bounded = "bounded" in cls._train_options().get("kind", Option(None, "")).choices
        inputs = TrainingInputs.read(first, second, given, cls._roles, cls._default_group, bounded, cls._default_kind)
        variable = inputs.variable
        wet_day = resolve_wet_day(given.pop("wet_day", "auto"), variable, cls._stochastic_removal)
        if wet_day is True and cls._dry_threshold and is_water(variable.units or ""):
            wet_day = cls._dry_threshold
        seed = options.whole_number("seed", given.pop("seed", 0), 0)
        setting = Setting(variable, inputs.kind, dry_days(wet_day, variable, cls._stochastic_removal))
        plan = cls._plan_training(setting, **given)
        tables = run_training(plan, inputs, setting, cls._habits())
        return cls._build(
            tables.ds.assign(member_tables(inputs, setting, cls._habits())),
            {"group": inputs.group, "kind": inputs.kind, "wet_day": wet_day, "seed": seed, **plan.parameters}
            | variable_parameters(variable)
            | cls._dated_parameters(inputs.ref)
            | {"hist_period": list(Period.of(inputs.hist.axis)), "hist_calendar": inputs.hist.axis.calendar}
            | tables.parameters,
        )

    @classmethod
    def _habits(cls) -> Habits:
        return Habits(cls.__name__, cls._roles, cls._stochastic_removal, cls._slides)

    @classmethod
    def _from_tables(
        cls, setting: Setting, tables: Mapping[str, Table], values: Mapping[str, Array], parameters: Mapping[str, Any]
    ) -> Self:
        """Make an ungrouped object from known tables, without training."""
        variables = {name: ("group", values[name], table.cf_attrs) for name, table in tables.items()}
        ds = xr.Dataset(variables | {"status": ("group", np.zeros(1, np.int8), STATUS.cf_attrs)}, {"group": [1]})
        shared = {"group": as_grouper("time"), "kind": setting.kind, "wet_day": False, "seed": 0}
        untrained: dict[str, Any] = {
            "hist_period": None,
            "hist_calendar": None,
            "unseen": [],
            "regridded": "",
            "outside": 0,
        }
        return cls._build(ds, shared | dict(parameters) | variable_parameters(setting.variable) | untrained)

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
            of a Dataset, beside the probabilities `sim_q` where the method has ranks.
        """
        return self._adjusted(sim, **shared)

    @notices.once_per_call()
    def _adjusted(self, da: Any, /, **given: Any) -> Any:
        known = self._adjust_options()
        chosen = [f"{name}={shown(v)}" for name, v in given.items() if shown(v) != shown(known[name].default)]
        sim = read_adjusted(da, self._roles, self._variable, self._hist_period, given)
        units = self._roles.units(self._variable, sim, self.kind)
        slips.check_same(self._variable, TRAINING_SET, sim)
        given_series, sim = sim, units.series
        resolve_kind(self.kind, units.variable, sim.role, bounded=True)
        dry = dry_days(self.wet_day, units.variable, self._stochastic_removal)
        setting = Setting(units.variable, self.kind, dry, *units.of_tables)
        limits = {name: given.pop(name) for name in SIDES if name in given}
        if units.gives_totals and any(
            value is not None and value is not known[name].default for name, value in limits.items()
        ):
            raise ValueError(
                "valid_min and valid_max cannot limit monthly totals that get a change in rates. Use kind='*'."
            )
        long_runs = LongRuns.read(given) if "window_years" in known else None
        ds, lacking = self._by_label()
        plan = self._plan_adjusting(setting, **given)

        parts = []
        for series in sim.periods(apart=bool(dry) and self._stochastic_removal):
            members = series.members(self.group.add_dims)
            moving = long_runs.windows(series, members, self._hist_period) if long_runs and not plan.pointwise else ()
            job = Job(
                series,
                setting,
                units,
                self._habits(),
                self.group,
                moving,
                self.seed,
                self.unseen + lacking,
                self.outside,
            )
            part, note = run_adjusting(plan, ds, job, limits, OPTIONS[EXTRA_OUTPUT], least_wet(ds, job))
            parts.append(part)
        out = sim.restacked(parts)

        call = f"{self}.adjust({sim.role}, {', '.join(chosen)})"
        notes = filter(None, [self.regridded, note, described(moving)])
        history = update_history("; ".join([f"Bias-adjusted with {call}", *notes]), sim.da)
        if units.gives_totals:
            out["scen"] = out["scen"].copy(data=(out["scen"].variable * sim.month_days).data)
        variable = given_series.variable.informed_by(setting.variable) if units.gives_totals else setting.variable
        out["scen"].attrs = given_series.result_attrs(variable, out) | {"history": history, "bias_adjustment": call}
        if plan.year is not None:
            slips.check_redating(sim, plan.year, self.get("future_years"))
            out = sim.moved_to(plan.year, out)
        return out if OPTIONS[EXTRA_OUTPUT] else out["scen"]
