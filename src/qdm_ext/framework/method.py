"""The base class of the methods. It reads the inputs, pairs their cells, runs a plan and labels the result."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self, Unpack

import numpy as np
import xarray as xr
from xsdba.formatting import update_history
from xsdba.options import EXTRA_OUTPUT, OPTIONS

from qdm_ext import notices, options
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.periods import Period
from qdm_ext.cf.series import Series
from qdm_ext.engine.blocks import Operand, Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.groups import Groups, as_grouper
from qdm_ext.framework.blocks import AdjustBlock, Feed, TrainBlock
from qdm_ext.framework.inputs import TrainingInputs, read_adjusted
from qdm_ext.framework.limits import SIDES, Screening, ValidRange
from qdm_ext.framework.long_runs import LongRuns, described
from qdm_ext.framework.plans import LIMITED, STATUS, Adjusting, Table, Training
from qdm_ext.framework.roles import CorrectsModel, Placement, Roles
from qdm_ext.framework.settings import Setting, dry_days, resolve_kind, resolve_wet_day
from qdm_ext.framework.shared_options import AdjustOptions, KindOptions
from qdm_ext.framework.signatures import Option, options_of, shown, spelled_out
from qdm_ext.framework.trained import Trained, variable_parameters
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.samples import Reading


class Method(Trained, stored=False):
    """A univariate method. A subclass gives two plans, whose keyword-only parameters are its options."""

    _required = (*Trained._required, "wet_day", "unseen", "regridded", "outside", "hist_period")
    _roles: ClassVar[Roles] = CorrectsModel()
    _stochastic_removal: ClassVar[bool] = False
    """Whether dry days take distinct values under the threshold. Otherwise they are zeros."""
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
                cls._options[step] = inherited.get(step, options_of(cls, getattr(Method, step))) | cls._options[step]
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
    def _dated_parameters(cls, ref: Series) -> dict[str, Any]:
        """Give what the method must remember of the training dates."""
        return {}

    @property
    def _nodes(self) -> Array:
        return self.ds["quantiles"].values.astype(np.float64)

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
        inputs = TrainingInputs.read(first, second, given, cls._roles, cls._default_group, bounded)
        ref, hist, variable, kind, group = inputs.ref, inputs.hist, inputs.variable, inputs.kind, inputs.group
        wet_day = resolve_wet_day(given.pop("wet_day", "auto"), variable)
        seed = options.whole_number("seed", given.pop("seed", 0), 0)
        setting = Setting(variable, kind, dry_days(wet_day, variable, cls._stochastic_removal))
        plan = cls._plan_training(setting, **given)
        shared = {"status": STATUS}
        if setting.dry and "ceiling" in cls._roles.cell_tables:
            shared["ceiling"] = Table("Upper limit of results where training saw trace amounts only", variable.units)
        plan = replace(plan, tables={**plan.tables, **shared})

        labels, groups = inputs.labels, inputs.groups
        seen = groups[0].seen() & groups[1].seen()
        if not seen.any():
            raise ValueError(f"`{ref.role}` and `{hist.role}` share no {group.prop}. Select the same seasons in both.")
        ref_groups, hist_groups = (replace(g, trained=tuple(np.flatnonzero(seen).tolist())) for g in groups)
        block = TrainBlock(
            plan,
            Feed(ref_groups, cls._reading(setting, (1.0, 0.0), is_obs=True)),
            Feed(hist_groups, cls._reading(setting, inputs.conversion, is_obs=False)),
            setting.dry,
            cls._slides,
            # A model may overshoot a limit, and is screened only where that would spoil its dry days.
            Screening.of(variable, ref.role, bool(setting.dry)) if cls._roles.trains == "ref" or setting.dry else None,
        )
        ignore = {ref.time_dim, hist.time_dim, *group.add_dims}
        cells = pair(ref.da, hist.da, (ref.role, hist.role), ignore, whole="neither")
        outside = cells.warn_outside()
        ds = cls._run_training(block, cells, ref, hist, group, labels)
        return cls._build(
            ds,
            {"group": group, "kind": kind, "wet_day": wet_day, "seed": seed, **plan.parameters}
            | variable_parameters(variable)
            | cls._dated_parameters(ref)
            | {"hist_period": list(Period.of(hist.axis))}
            | {"hist_calendar": hist.axis.calendar, "unseen": labels[~seen].tolist()}
            | {"regridded": cells.note(hist.role), "outside": outside},
        )

    @classmethod
    def _run_training(
        cls, block: TrainBlock, cells: Pair, ref: Series, hist: Series, group: Any, labels: Any
    ) -> xr.Dataset:
        plan = block.plan
        axes = {group.prop: labels} | ({} if plan.nodes is None else {"quantiles": plan.nodes})
        results = {}
        for name, table in plan.tables.items():
            core = {dim: len(values) for dim, values in axes.items() if table.by_quantile or dim == group.prop}
            dtype = np.result_type(ref.dtype, hist.dtype) if table.by_quantile else table.dtype
            results[name] = Result((*cells.cell_dims, *core), core, dtype)
        by_cell = {name: table for name, (table, _) in plan.summaries.items()}
        by_cell |= {"limited": LIMITED} if block.screening else {}
        results |= {name: Result(cells.cell_dims, {}, table.dtype) for name, table in by_cell.items()}
        for dim in cells.cell_dims:
            if dim in axes or dim in results:
                raise ValueError(f"The dimension {dim!r} has a name that the trained tables use. Rename it.")
        operands = {
            "ref": operand(cells.obs, ref.core(group.add_dims)),
            "hist": model_operand(cells.model, hist.core(group.add_dims), cells),
        }
        variables = map_cells(f"{cls.__name__}-train", block, operands, results, cells)
        for name, table in {**plan.tables, **by_cell}.items():
            variables[name].attrs = table.cf_attrs
        return (
            cells.coords("neither").drop_vars([*axes, *results], errors="ignore").assign_coords(axes).assign(variables)
        )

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

    @classmethod
    def _reading(cls, setting: Setting, conversion: tuple[float, float], is_obs: bool) -> Reading:
        if setting.dry is None:
            return Reading(*conversion)
        # Without removal the threshold is about observations; the method finds the model's own.
        edge = setting.dry.edge if is_obs or cls._stochastic_removal else 0.0
        return Reading(*conversion, edge=edge, spread=cls._stochastic_removal)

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
        role, units = sim.role, self._roles.units(self._variable, sim)
        resolve_kind(self.kind, units.variable, role, bounded=True)
        dry = dry_days(self.wet_day, units.variable, self._stochastic_removal)
        setting = Setting(units.variable, self.kind, dry, *units.of_tables)
        limits = {name: given.pop(name) for name in SIDES if name in given}
        long_runs = LongRuns.read(given) if "window_years" in known else None
        plan = self._plan_adjusting(setting, **given)

        prop, members = self.group.prop, sim.members(self.group.add_dims)
        moving = long_runs.windows(sim, members, self._hist_period) if long_runs and not plan.pointwise else ()
        window = 1 if plan.pointwise else self.group.window
        groups = Groups(sim.axis, prop, window, members, self.ds.sizes[prop], moving=moving)
        groups.check(role)
        unseen = [label for label in self.ds[prop].values[groups.needed()].tolist() if label in self.unseen]
        if unseen:
            raise ValueError(
                f"`{role}` has groups that training never saw: {prop} {options.listed(unseen, 12)}. "
                f"Train on them too, or select the trained ones in `{role}`."
            )
        ds = self.ds[[*plan.tables, *(name for name in self._roles.cell_tables if name in self.tables)]]
        core = sim.core(self.group.add_dims)
        placed = self._roles.place(sim, core, ds, (prop, "quantiles"), self.outside)
        valid, fields = ValidRange.read(limits, setting.variable, sim, placed.frame, members, plan.year)
        if self.kind == "bounded" and not valid.has_both:
            raise ValueError(
                "kind='bounded' needs a variable with two limits, such as relative humidity. "
                "Give valid_min and valid_max, or use another kind."
            )
        is_obs = self._roles.adjusts == "ref"
        block = AdjustBlock(
            plan,
            Feed(groups, self._reading(setting, units.of_series, is_obs), self.seed),
            {str(name): "quantiles" in table.dims for name, table in ds.data_vars.items() if prop in table.dims},
            self._slides,
            valid,
            Screening.of(setting.variable, role, bool(dry)) if is_obs else None,
        )
        out = self._run_adjusting(block, placed, fields, sim)

        call = f"{self}.adjust({role}, {', '.join(chosen)})"
        notes = filter(None, [self.regridded, placed.note, described(moving)])
        history = update_history("; ".join([f"Bias-adjusted with {call}", *notes]), sim.da)
        out["scen"].attrs = sim.result_attrs(setting.variable, out) | {"history": history, "bias_adjustment": call}
        if plan.year is not None:
            out = sim.moved_to(plan.year, out)
        return out if OPTIONS[EXTRA_OUTPUT] else out["scen"]

    def _run_adjusting(
        self, block: AdjustBlock, placed: Placement, fields: dict[str, Operand], sim: Series
    ) -> xr.Dataset:
        operands, cells = {"sim": placed.series} | placed.tables | fields, placed.cells
        results = {"scen": Result(placed.dims, {dim: sim.da.sizes[dim] for dim in placed.series.core}, sim.dtype)}
        if block.plan.has_ranks and OPTIONS[EXTRA_OUTPUT]:
            results["sim_q"] = results["scen"]
        variables = map_cells(f"{type(self).__name__}-adjust", block, operands, results, cells)
        if "sim_q" in variables:
            variables["sim_q"].attrs = {"long_name": f"Group-wise probabilities of `{sim.role}`", "units": "1"}
        return placed.coords.assign(variables)
