"""The base class of the methods. It reads the inputs, pairs their cells, runs a plan and labels the result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from xsdba.formatting import update_history
from xsdba.options import EXTRA_OUTPUT, OPTIONS

from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Reading
from qdm_ext.labelled import options
from qdm_ext.labelled.blocks import Result
from qdm_ext.labelled.cells import map_cells, model_operand, operand
from qdm_ext.labelled.graphs import is_lazy
from qdm_ext.labelled.groups import Groups, as_grouper, group_labels
from qdm_ext.labelled.pairing import Pair, pair
from qdm_ext.labelled.series import Series
from qdm_ext.labelled.units import Variable
from qdm_ext.methods.plans import STATUS, AdjustBlock, Adjusting, Feed, Table, TrainBlock, Training, report_status
from qdm_ext.methods.settings import Setting, dry_days, resolve_kind, resolve_wet_day
from qdm_ext.methods.trained import Trained, variable_parameters


class Method(Trained, stored=False):
    """A univariate method. A subclass gives two plans, whose keyword-only parameters are its options."""

    _required = (*Trained._required, "wet_day", "unseen", "regridded", "outside")
    _has_kind: ClassVar[bool] = True
    """Whether `kind` is an option."""
    _stochastic_removal: ClassVar[bool] = False
    """Whether dry days take distinct values under the threshold. Otherwise they are zeros."""
    _slides: ClassVar[bool] = False
    """Whether quantiles and ranks are all that the method asks of a sample, so that windows can slide."""
    _adjusts_obs: ClassVar[bool] = False
    """Whether the method is trained on the model alone, and adjusts the observations."""

    @classmethod
    def _plan_training(cls, setting: Setting, /) -> Training:
        raise NotImplementedError

    def _plan_adjusting(self, setting: Setting, /) -> Adjusting:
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
    def _train_options(cls) -> list[str]:
        shared = ["kind"] * cls._has_kind + ["group", "window", "add_dims", "wet_day", "seed", "skip_input_checks"]
        return options.keywords(cls._plan_training) + shared

    @classmethod
    def _adjust_options(cls) -> list[str]:
        return [*options.keywords(cls._plan_adjusting), "skip_input_checks"]

    @classmethod
    def train(cls, ref: xr.DataArray, hist: xr.DataArray, **kwargs: Any) -> Self:
        """Learn the adjustment.

        Parameters
        ----------
        ref : xarray.DataArray
            The observations.
        hist : xarray.DataArray
            The model over the reference period. Its units, calendar, length, grid and chunks may differ from `ref`'s.
        **kwargs
            The train options of the class, and these:

            group : {"time", "time.month", "time.season", "time.dayofyear"} or xsdba.Grouper
                The groups that are trained apart. Beside a name, `window` and `add_dims` are as for the Grouper.
            wet_day : "auto", bool or str
                Whether days are wet or dry, or the quantity under which an observation is dry ("0.1 mm/d").
                The default, "auto", is True for precipitation.
            seed : int
                Seeds the order of dry days. The default is 0.
            skip_input_checks : bool
                Accept missing units and unequal time steps. Units that are given are still converted.

        Returns
        -------
        The trained object. Its `ds` is lazy if an input is.
        """
        return cls._train_on(*cls._read_training(ref, hist, ("ref", "hist"), kwargs), kwargs)

    @classmethod
    def _read_training(
        cls, ref: Any, hist: Any, roles: tuple[str, str], given: dict[str, Any]
    ) -> tuple[Series, Series]:
        options.only_known(given, cls._train_options(), f"{cls.__name__}.train")
        strict = not given.pop("skip_input_checks", False)
        first, second = Series.of(ref, roles[0], strict), Series.of(hist, roles[1], strict)
        if strict:
            second.check_step(first.axis.step, first.role)
        return first, second

    @classmethod
    def _train_on(cls, ref: Series, hist: Series, given: dict[str, Any]) -> Self:
        conversion = hist.variable.conversion(ref.variable, hist.role, ref.role)
        variable = ref.variable.informed_by(hist.variable)
        kind = resolve_kind(given.pop("kind", "auto"), variable, ref.role)
        wet_day = resolve_wet_day(given.pop("wet_day", "auto"), variable)
        seed = options.whole_number("seed", given.pop("seed", 0), 0)
        name = given.pop("group", cls._default_group(kind))
        group = as_grouper(name, given.pop("window", None), given.pop("add_dims", None), ref.time_name)
        for dim in group.add_dims:
            if dim not in ref.da.dims and dim not in hist.da.dims:
                raise ValueError(f"add_dims names {dim!r}, but the dimensions are {options.listed(hist.da.dims)}.")
        setting = Setting(variable, kind, dry_days(wet_day, variable, cls._stochastic_removal))
        plan = cls._plan_training(setting, **given)
        shared = {"status": STATUS}
        if setting.dry and not cls._adjusts_obs:
            shared["ceiling"] = Table("Upper limit of results where training saw trace amounts only", variable.units)
        plan = replace(plan, tables={**plan.tables, **shared})

        labels = group_labels(group.prop, ref.axis, hist.axis)
        groups = [_groups(series, group, labels.size) for series in (ref, hist)]
        seen = groups[0].seen() & groups[1].seen()
        if not seen.any():
            raise ValueError(f"`{ref.role}` and `{hist.role}` share no {group.prop}. Select the same seasons in both.")
        ref_groups, hist_groups = (replace(g, trained=tuple(np.flatnonzero(seen).tolist())) for g in groups)
        block = TrainBlock(
            plan,
            Feed(ref_groups, cls._reading(setting, (1.0, 0.0), is_obs=True)),
            Feed(hist_groups, cls._reading(setting, conversion, is_obs=False)),
            setting.dry,
            cls._slides,
        )
        ignore = {ref.time_dim, hist.time_dim, *group.add_dims}
        cells = pair(ref.da, hist.da, (ref.role, hist.role), ignore, whole="neither")
        outside = cells.warn_outside()
        ds = cls._run_training(block, cells, ref, hist, group, labels)
        report_status(ds["status"])
        return cls._build(
            ds,
            {"group": group, "kind": kind, "wet_day": wet_day, "seed": seed, **plan.parameters}
            | variable_parameters(variable)
            | cls._dated_parameters(ref)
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
        results |= {name: Result(cells.cell_dims, {}, table.dtype) for name, (table, _) in plan.summaries.items()}
        for dim in cells.cell_dims:
            if dim in axes or dim in results:
                raise ValueError(f"The dimension {dim!r} has a name that the trained tables use. Rename it.")
        operands = {
            "ref": operand(cells.obs, ref.core(group.add_dims)),
            "hist": model_operand(cells.model, hist.core(group.add_dims), cells),
        }
        variables = map_cells(f"{cls.__name__}-train", block, operands, results, cells)
        for name, table in {**plan.tables, **{name: table for name, (table, _) in plan.summaries.items()}}.items():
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
        untrained: dict[str, Any] = {"hist_calendar": None, "unseen": [], "regridded": "", "outside": 0}
        return cls._build(ds, shared | dict(parameters) | variable_parameters(setting.variable) | untrained)

    @classmethod
    def _reading(cls, setting: Setting, conversion: tuple[float, float], is_obs: bool) -> Reading:
        if setting.dry is None:
            return Reading(*conversion)
        # Without removal the threshold is about observations; the method finds the model's own.
        edge = setting.dry.edge if is_obs or cls._stochastic_removal else 0.0
        return Reading(*conversion, edge=edge, spread=cls._stochastic_removal)

    def adjust(self, sim: xr.DataArray, **kwargs: Any) -> Any:
        """Adjust a series.

        Parameters
        ----------
        sim : xarray.DataArray
            The model over the target period.
        **kwargs
            The adjust options of the class, and `skip_input_checks`.

        Returns
        -------
        xarray.DataArray
            The adjusted series, with the layout and time axis of `sim` and the units and grid of the observations.
            It is lazy if `sim` or `ds` is. Under ``xsdba.set_options(extra_output=True)`` it is the variable `scen`
            of a Dataset, beside the probabilities `sim_q` where the method has ranks.
        """
        out = self._adjusted(sim, "sim", kwargs)[0]
        return out if OPTIONS[EXTRA_OUTPUT] else out["scen"]

    def _adjusted(self, da: Any, role: str, given: Mapping[str, Any]) -> tuple[xr.Dataset, Series]:
        options.only_known(given, self._adjust_options(), f"{type(self).__name__}.adjust")
        own = {name: value for name, value in given.items() if name != "skip_input_checks"}
        strict = not given.get("skip_input_checks", False)
        sim = Series.of(da, role, strict)
        if strict:
            sim.check_step(self.time_step, "the training set")
        setting, conversion = self._setting(sim)
        plan = self._plan_adjusting(setting, **own)

        prop = self.group.prop
        window = 1 if plan.pointwise else self.group.window
        groups = Groups(sim.axis, prop, window, sim.members(self.group.add_dims), self.ds.sizes[prop])
        groups.check(role)
        unseen = [label for label in self.ds[prop].values[groups.needed()].tolist() if label in self.unseen]
        if unseen:
            raise ValueError(
                f"`{role}` has groups that training never saw: {prop} {options.listed(unseen, 12)}. "
                f"Train on them too, or select the trained ones in `{role}`."
            )
        shared = [] if self._adjusts_obs else [name for name in ("status", "ceiling") if name in self.tables]
        ds = self.ds[[*plan.tables, *shared]]
        ignore = {sim.time_dim, prop, "quantiles", *self.group.add_dims}
        if self._adjusts_obs:
            cells = pair(sim.da, ds, (role, "the training set"), ignore, whole="obs")
        else:
            cells = pair(ds, sim.da, ("the training set", role), ignore, whole="model")
        cells.warn_outside(known=0 if self._adjusts_obs else self.outside)
        block = AdjustBlock(
            plan,
            Feed(groups, self._reading(setting, conversion, is_obs=self._adjusts_obs), self.seed),
            {str(name): "quantiles" in table.dims for name, table in ds.data_vars.items() if prop in table.dims},
            self._slides,
        )
        out = self._run_adjusting(block, cells, sim)

        call = f"{self}.adjust({role}, {', '.join(f'{name}={_shown(value)}' for name, value in own.items())})"
        notes = [self.regridded, cells.note("factors" if self._adjusts_obs else role)]
        history = update_history("; ".join([f"Bias-adjusted with {call}", *filter(None, notes)]), sim.da)
        out["scen"].attrs = sim.result_attrs(setting.variable, out) | {"history": history, "bias_adjustment": call}
        return out, sim

    def _setting(self, sim: Series) -> tuple[Setting, tuple[float, float]]:
        """Give the setting of the work, which is in the observations' units, and the conversion of `sim` to them."""
        trained, scale, conversion = self._variable, 1.0, (1.0, 0.0)
        variable: Variable
        if self._adjusts_obs:
            scale = trained.conversion(sim.variable, "the training set", sim.role)[0]
            variable = sim.variable.informed_by(trained)
            resolve_kind(self.kind, variable, sim.role)
        else:
            conversion = sim.variable.conversion(trained, sim.role, "the training set")
            variable = trained.informed_by(sim.variable)
        return Setting(
            variable, self.kind, dry_days(self.wet_day, variable, self._stochastic_removal), scale
        ), conversion

    def _run_adjusting(self, block: AdjustBlock, cells: Pair, sim: Series) -> xr.Dataset:
        core = sim.core(self.group.add_dims)
        ds = cells.model if self._adjusts_obs else cells.obs
        operands = {"sim": operand(cells.obs, core) if self._adjusts_obs else model_operand(cells.model, core, cells)}
        for name, table in ds.data_vars.items():
            along = tuple(dim for dim in (self.group.prop, "quantiles") if dim in table.dims)
            if self._adjusts_obs:
                operands[name] = model_operand(table, along, cells)
            else:
                operands[name] = operand(table, along, as_float=table.dtype.kind == "f")
        own = tuple(map(str, cells.obs.dims)) if self._adjusts_obs else cells.model_dims(cells.model.dims)
        dims = (*(dim for dim in cells.cell_dims if dim not in own), *own)
        results = {"scen": Result(dims, {dim: sim.da.sizes[dim] for dim in core}, sim.dtype)}
        if block.plan.has_ranks and OPTIONS[EXTRA_OUTPUT]:
            results["sim_q"] = results["scen"]
        if not any(is_lazy(item.data) for item in operands.values()):
            results["failed"] = Result(cells.cell_dims, {}, np.int32)
        variables = map_cells(f"{type(self).__name__}-adjust", block, operands, results, cells)
        if "failed" in variables and (failed := int(variables.pop("failed").sum())):
            options.warn(f"The fit to `{sim.role}` failed in {failed} groups of cells, which give NaN.")
        if "sim_q" in variables:
            variables["sim_q"].attrs = {"long_name": f"Group-wise probabilities of `{sim.role}`", "units": "1"}
        return cells.coords("obs" if self._adjusts_obs else "model").assign(variables)


def _groups(series: Series, group: Any, size: int) -> Groups:
    groups = Groups(series.axis, group.prop, group.window, series.members(group.add_dims), size)
    groups.check(series.role)
    return groups


def _shown(value: Any) -> str:
    if hasattr(value, "dist"):  # A frozen distribution's repr is an address.
        arguments = [*map(str, value.args), *(f"{name}={item}" for name, item in value.kwds.items())]
        return f"{value.dist.name}({', '.join(arguments)})"
    return repr(value)
