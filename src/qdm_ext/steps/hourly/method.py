"""The class `HourlyDisaggregation`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.catalogue import CATALOGUE, VariableName
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, step_name
from qdm_ext.cf.units import is_water
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.context import Table
from qdm_ext.engine.graphs import is_lazy
from qdm_ext.engine.groups import Groups, as_grouper, group_labels
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Reading
from qdm_ext.kernels.sweep import Status
from qdm_ext.pipeline import checks, record
from qdm_ext.pipeline.labelling import labelled, with_record
from qdm_ext.pipeline.lookup import tables_by_label, variable_parameters
from qdm_ext.pipeline.options import refusing_others
from qdm_ext.pipeline.trained import Trained
from qdm_ext.plotting.trained import Curves
from qdm_ext.rules.impossible import without_impossible
from qdm_ext.rules.outcome import STATUS
from qdm_ext.steps.hourly.kernels import training
from qdm_ext.steps.hourly.roles import selected
from qdm_ext.steps.hourly.tasks import SpreadDays, TrainOnReference

_HOUR = 3600
_LONGEST_STEP = 6 * _HOUR
_ROUNDING_PER_NOISE = 50  # For water, a fiftieth of the catalogue's noise is 0.001 mm/d.
_REFERENCE = "the reference"
_DAILY_ATTRS = ("cell_methods", "frequency", "long_name")  # They describe daily values.


class HourlyDisaggregation(Trained):
    """Take daily values to the time step of an hourly, 3-hourly or 6-hourly reference.

    Smooth variables get the reference's daily cycle for that month, on a curve that runs through midnight without a
    jump. Radiation is shared out in proportion to its cycle. Precipitation gets the pattern of a reference day of the
    same season with a similar total (the method of fragments).

    Every day keeps its mean (its total, for amounts), and its minimum and maximum where they are given. Days run from
    00:00 to 24:00 of the stamps, which are taken to be in the same time zone in the reference and in the daily data.
    """

    _required = (*Trained._required, "phase")
    _hidden_parameters = [*(name for name in Trained._hidden_parameters if name != "variable"), "phase", "kind"]

    @classmethod
    @refusing_others
    def train(cls, ref: xr.DataArray, *, variable: VariableName = "auto", seed: int = 0) -> Self:
        """Learn the daily cycle, or the patterns of wet days, per cell and season.

        Parameters
        ----------
        ref : xarray.DataArray
            The sub-daily reference. Gaps are skipped.
        variable : {"auto", "temperature", "precipitation", "humidity", "wind", "radiation", "other", ...}
            Chooses the method and the physical limits. "auto" reads `standard_name`, the name and the units.
            "other" is smooth and has no limits.
        seed : int, default 0
            Seeds the choice among similar wet days.

        Returns
        -------
        The trained object. Its `ds` is lazy if `ref` is.
        """
        seed = options.whole_number("seed", seed, 0)
        series = Series.of(ref, "ref")
        step = _sub_daily_step(series)
        quantity = series.variable.with_override(variable)
        cycle_name = _cycle_name(series, quantity, variable)
        checks.check_variable(quantity)
        series = without_impossible(series, quantity)

        design = _cycle_design(cycle_name, quantity.units)
        group = as_grouper(design.group)
        labels = group_labels(group.prop)
        axis = series.axis
        steps_per_day = DAY // step
        phase = int(axis.seconds[0] % step)
        group_of_day = Groups(axis, group.prop, 1, 1, len(labels)).label(axis.days())

        task = TrainOnReference(
            train_group=design.train_group,
            axis=axis,
            steps_per_day=steps_per_day,
            group_of_day=group_of_day,
            group_count=len(labels),
        )
        axes = {group.prop: labels, "hour": (phase + step * np.arange(steps_per_day)) / _HOUR}
        ds = _trained_tables(series, task, design.tables, group.prop, axes)

        is_day_present = (axis.by_day(steps_per_day) >= 0).any(axis=1)
        is_group_present = np.isin(np.arange(len(labels)), group_of_day[is_day_present])
        parameters = {
            "group": group,
            "kind": design.kind,
            "seed": seed,
            "phase": phase,
            "unseen": labels[~is_group_present].tolist(),
            "inputs": {"ref": record.of_input("ref", series)},
            **variable_parameters(replace(quantity, name=cycle_name, is_total=quantity.accumulates)),
        }
        return cls._build(ds, parameters)

    @refusing_others
    def adjust(
        self,
        daily: xr.DataArray | xr.Dataset | None = None,
        daily_min: xr.DataArray | xr.Dataset | None = None,
        daily_max: xr.DataArray | xr.Dataset | None = None,
    ) -> xr.DataArray:
        """Spread daily values over the steps of each day.

        Parameters
        ----------
        daily : xarray.DataArray or xarray.Dataset, optional
            Daily means, or daily totals where the units are an amount (mm, J m-2). Any calendar will do.
            Temperature may leave it out, and give both extremes.
        daily_min, daily_max : xarray.DataArray or xarray.Dataset, optional
            The smallest and the largest step of each day, on the days and cells of `daily`.
            From a Dataset, each of the three takes the variable that is labelled as its own, such as `tasmin`.

        Returns
        -------
        xarray.DataArray
            With the time step and units of the reference, and the layout, calendar and cells of `daily`.
            A NaN day gives NaN hours. It is lazy if an input is.
        """
        has_both_extremes = daily_min is not None and daily_max is not None
        if daily is None and not (has_both_extremes and self.variable == "temperature"):
            raise ValueError("`daily` is needed. Only temperature can be made from `daily_min` and `daily_max` alone.")
        inputs = self._read_inputs(daily, daily_min, daily_max)
        series = inputs["daily_min" if daily is None else "daily"]  # It gives the result its dates and cells.

        ds, dropped_groups = tables_by_label(self.ds, self)
        prop = self.group.prop
        groups = Groups(series.axis, prop, 1, 1, ds.sizes[prop])
        _check_seasons(ds, groups, self.unseen + dropped_groups)
        task = self._spreading_task(inputs, series, groups)

        table_dims = (prop, "solar_day", "fragment", "hour")
        tables = ds[[name for name in self.tables if name != "status"]]
        cells = pair(series.da, tables, ("daily", _REFERENCE), {series.time_dim, *table_dims}, whole="obs")
        cells.warn_outside()
        if cells.remap and self.variable == "precipitation":
            cells.remap = cells.remap.to_nearest()  # A mean of patterns would rain in every hour.

        operands = {}
        for role, given in inputs.items():
            da = cells.obs if role == "daily" else _aligned_with(series, cells.obs, given)
            operands[role] = operand(da, series.core())
        for name, table in cells.model.data_vars.items():
            operands[name] = model_operand(table, tuple(dim for dim in table_dims if dim in table.dims), cells)

        daily_dims = tuple(map(str, cells.obs.dims))
        added_dims = [dim for dim in cells.cell_dims if dim not in daily_dims]
        time_size = {series.time_dim: series.axis.seconds.size * task.steps_per_day}
        result = Result((*added_dims, *daily_dims), time_size, series.dtype)
        values = map_cells("hourly-adjust", task, operands, {"scen": result}, cells)["scen"]
        scen = self._as_result(values, series, cells)
        return scen.rename("tas") if daily is None else scen

    def _read_inputs(self, daily: object, daily_min: object, daily_max: object) -> dict[str, Series]:
        """Read the roles that are given. In a Dataset, the reference says which mean, and the mean which extremes."""
        reference = self._variable
        labels = {"units": reference.units, "standard_name": reference.standard_name}
        like = xr.DataArray(np.nan, name=self.variable, attrs=labels)
        daily = selected("daily", daily, like)
        if isinstance(daily, xr.DataArray):
            like = daily
        arrays = {
            "daily": daily,
            "daily_min": selected("daily_min", daily_min, like),
            "daily_max": selected("daily_max", daily_max, like),
        }
        return {role: _read_daily(da, role) for role, da in arrays.items() if da is not None}

    def _spreading_task(self, inputs: Mapping[str, Series], series: Series, groups: Groups) -> SpreadDays:
        reference = self._variable
        steps_per_day = DAY // self.time_step
        accumulates = reference.accumulates or series.variable.accumulates
        readings = {}
        for role, given in inputs.items():
            # `daily` stands for a whole day, and an extreme for one step.
            step = DAY if role == "daily" else self.time_step
            scale, offset = replace(given.variable, step=step).conversion(reference, role, _REFERENCE)
            if role == "daily" and reference.is_amount and accumulates:
                scale /= steps_per_day  # A daily total is shared out among the steps. A rate stays a rate.
            readings[role] = Reading(scale, offset)
        return SpreadDays(
            variable=self.variable,
            groups=groups,
            steps_per_day=steps_per_day,
            readings=readings,
            limits=reference.limits,
            noise=np.nan_to_num(reference.noise, posinf=0.0) / _ROUNDING_PER_NOISE,
            seed=self.seed,
            is_total=series.variable.is_amount and accumulates,
        )

    def _as_result(self, values: xr.Variable, daily: Series, cells: Pair) -> xr.DataArray:
        """Give the sub-daily values their dates, their attributes and their record."""
        midnights = np.sort(daily.axis.seconds) // DAY * DAY
        seconds = (midnights[:, None] + self.phase + np.arange(0, DAY, self.time_step)).ravel()
        dates = replace(daily.axis, seconds=seconds).dates(daily.da[daily.time_name])
        coords = daily.redated(cells.coords("obs"), dates)
        scen = xr.DataArray(values.data, coords.coords, values.dims, daily.da.name)

        call = f"{self}.adjust(daily)"
        note = f"Disaggregated with {call}"
        regridding_note = cells.note("cycles")
        if regridding_note:
            note += f"; {regridding_note}"
        scen = labelled(scen, daily, self._variable, note)
        scen.attrs["disaggregation"] = call
        for name in _DAILY_ATTRS:
            scen.attrs.pop(name, None)
        used_options = {"variable": self.variable, "seed": self.seed}
        return with_record(scen, self.declaration, used_options, {"daily": daily}, trained_on=self.get("inputs"))

    def _restore(self) -> None:
        options.one_of("variable", self.variable, CATALOGUE)

    def _curves(self, ds: xr.Dataset) -> Curves:
        y_label: tuple[str, str | None]
        if self.variable == "precipitation":
            total = (ds["pattern"] * ds["daily_mean"]).sum("fragment", skipna=False)
            cycle = (total / ds["daily_mean"].sum("fragment")).values
            y_label = ("Precipitation, relative to the daily mean", None)
            neutral = 1.0
        else:
            cycle = ds["cycle"].values
            title = "Mean" if self.variable == "radiation" else "Departure from the daily mean"
            y_label = (title, self.train_units)
            neutral = 0.0
        hour = np.broadcast_to(ds["hour"].values, cycle.shape)
        return Curves(hour, cycle, ("Hour of the stamps", None), y_label, neutral=neutral)


def _sub_daily_step(ref: Series) -> int:
    """Give the time step of the reference, in seconds."""
    step = ref.axis.step
    if step and step <= _LONGEST_STEP and DAY % step == 0:
        return step
    actual = f"a time step of {step_name(step)}" if step else "a single date"
    raise ValueError(f"`ref` must be sub-daily, such as hourly, 3-hourly or 6-hourly, but it has {actual}.")


def _cycle_name(ref: Series, quantity: Variable, option: VariableName) -> str:
    """Name the variable whose kind of daily cycle the reference has. `option` is the user's `variable`."""
    name = quantity.hourly if option == "auto" else CATALOGUE[option].hourly
    if name is not None:
        return name
    is_unlabelled = ref.da.name is None and not quantity.standard_name
    if is_unlabelled and not is_water(quantity.units or ""):
        return "radiation"
    raise ValueError(
        f"The variable of `ref` cannot be told from its name ({ref.da.name!r}) and units ({quantity.units!r}). "
        f"Set its standard_name, or pass variable= one of {options.listed(CATALOGUE)}."
    )


_Tables = dict[str, tuple[Table, tuple[str, ...]]]
"""Each table, with its dimensions after the group."""


class _CycleDesign(NamedTuple):
    """What is trained for one kind of daily cycle."""

    group: str
    kind: str
    train_group: Callable[[Array], training.GroupTables]
    tables: _Tables


def _cycle_design(cycle_name: str, units: str | None) -> _CycleDesign:
    tables: _Tables
    if cycle_name == "precipitation":
        tables = {
            "pattern": (Table("Steps of a wet day, relative to its mean", "1", dtype=np.float32), ("fragment", "hour")),
            "daily_mean": (Table("Mean step of that wet day", units), ("fragment",)),
        }
        return _CycleDesign(group="time.season", kind="*", train_group=training.wet_day_library, tables=tables)
    if cycle_name == "radiation":
        daylight = Table("Whether the sun is up, by day of the year", dtype=np.int8, by_group=False)
        tables = {
            "cycle": (Table("Mean of each step", units), ("hour",)),
            "daylight": (daylight, ("solar_day", "hour")),
        }
        return _CycleDesign(group="time.month", kind="*", train_group=training.radiation_cycle, tables=tables)
    tables = {
        "cycle": (Table("Mean departure of each step from the daily mean", units), ("hour",)),
        "daily_mean": (Table("Mean", units), ()),
        "daily_range": (Table("Mean daily range", units), ()),
    }
    return _CycleDesign(group="time.month", kind="+", train_group=training.smooth_cycle, tables=tables)


def _trained_tables(
    ref: Series, task: TrainOnReference, tables: _Tables, prop: str, axes: Mapping[str, Array]
) -> xr.Dataset:
    """Have `task` fill the `tables` and the status, on the cells of `ref`. `axes` labels the groups and the hours."""
    tables = tables | {"status": (STATUS, ())}
    sizes = {dim: len(labels) for dim, labels in axes.items()}
    sizes |= {"fragment": training.FRAGMENTS, "solar_day": training.SOLAR_DAYS}
    cells = Pair(ref.da, xr.Dataset(), ("ref", "ref"), [ref.time_dim])
    results = {}
    for name, (table, dims) in tables.items():
        core = {dim: sizes[dim] for dim in (*table.dims(prop), *dims)}
        results[name] = Result((*cells.cell_dims, *core), core, table.dtype)

    trained = map_cells("hourly-train", task, {"ref": operand(ref.da, ref.core())}, results, cells)
    for name, (table, _) in tables.items():
        trained[name].attrs = table.cf_attrs
    coords = cells.coords("neither").drop_vars([*axes, *results], errors="ignore")
    return coords.assign_coords(axes).assign(trained)


def _check_seasons(ds: xr.Dataset, groups: Groups, untrained_labels: list[Any]) -> None:
    """Refuse daily values of a month or season that no cell was trained for. Lazy tables are not looked into."""
    prop = groups.prop
    labels = ds[prop].values
    status = ds["status"]
    is_untrained = np.isin(labels, untrained_labels)
    if not is_lazy(status.data):
        cell_dims = [dim for dim in status.dims if dim != prop]
        is_untrained |= (status != Status.TRAINED).all(cell_dims).values
    needed = groups.needed()
    lacking = needed[is_untrained[needed]]
    if lacking.size:
        raise ValueError(
            f"The reference lacks a season that `daily` needs: {prop} {options.listed(labels[lacking])}. "
            "Train on a reference that covers it."
        )


def _read_daily(da: object, role: str) -> Series:
    series = Series.of(da, role)
    step = series.axis.step
    if step not in (None, DAY):
        raise ValueError(
            f"`{role}` must be daily, but it has a time step of {step_name(step or 0)}. Resample it to days."
        )
    return without_impossible(series, series.variable)


def _aligned_with(daily: Series, daily_cells: xr.DataArray, extreme: Series) -> xr.DataArray:
    """Put a daily extreme on the days of `daily`, and on those of its cells that are disaggregated."""
    days = daily.axis.keys
    extreme_days = extreme.axis.keys
    da = extreme.da
    if not np.array_equal(days, extreme_days):
        if not np.isin(days, extreme_days).all():
            raise ValueError(f"`{extreme.role}` lacks some of the days of `daily`. Give both the same dates.")
        order = np.argsort(extreme_days)
        da = da.isel({extreme.time_dim: order[np.searchsorted(extreme_days, days, sorter=order)]})

    cells = pair(daily_cells, da, ("daily", extreme.role), {daily.time_dim, extreme.time_dim}, whole="obs")
    is_regridded = cells.remap and (cells.remap.interpolates or cells.remap.outside)
    has_other_dims = set(cells.cell_dims) - set(daily_cells.dims)
    if is_regridded or has_other_dims:
        raise ValueError(f"`{extreme.role}` is not on the cells of `daily`. Give both the same grid and members.")
    da = onto_obs(cells)
    dims = [daily.time_dim if dim == extreme.time_dim else dim for dim in da.dims]
    return xr.DataArray(da.data, dims=dims)
