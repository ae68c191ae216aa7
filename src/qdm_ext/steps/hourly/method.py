"""From daily series to hourly ones."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import xarray as xr
from xsdba.formatting import update_history

from qdm_ext import options
from qdm_ext.cf.catalogue import CATALOGUE, VariableName
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, step_name
from qdm_ext.cf.units import is_water
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.context import Table
from qdm_ext.engine.graphs import is_lazy
from qdm_ext.engine.groups import Groups, as_grouper, group_labels
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.kernels.samples import Reading
from qdm_ext.kernels.sweep import Status
from qdm_ext.pipeline import checks, record
from qdm_ext.pipeline.lookup import tables_by_label, variable_parameters
from qdm_ext.pipeline.options import refusing_others
from qdm_ext.pipeline.trained import Trained
from qdm_ext.plotting.trained import Curves
from qdm_ext.rules.impossible import without_impossible
from qdm_ext.rules.outcome import STATUS
from qdm_ext.steps.hourly.kernels import FRAGMENTS
from qdm_ext.steps.hourly.roles import selected
from qdm_ext.steps.hourly.tasks import LearnBlock, SpreadBlock


class HourlyDisaggregation(Trained):
    """Take daily values to the time step of an hourly, 3-hourly or 6-hourly reference.

    Smooth variables get the reference's daily cycle for that month, on a curve that runs through midnight without a
    jump. Radiation is shared out in proportion to its cycle. Precipitation gets the pattern of a reference day of the
    same season with a similar total (the method of fragments).

    Every day keeps its mean (its total, for amounts), and its minimum and maximum where they are given. Days run from
    00:00 to 24:00 of the stamps, which are taken to be in the same time zone in the reference and in the daily data.
    """

    _required = (*Trained._required, "phase")
    _repr_hide_params = [*(name for name in Trained._repr_hide_params if name != "variable"), "phase", "kind"]

    @classmethod
    @refusing_others
    def train(
        cls,
        ref: xr.DataArray,
        *,
        variable: VariableName = "auto",
        seed: int = 0,
    ) -> Self:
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
        seed, series = options.whole_number("seed", seed, 0), Series.of(ref, "ref")
        axis, step = series.axis, series.axis.step
        if not step or step > DAY // 4 or DAY % step:
            found = f"a time step of {step_name(step)}" if step else "a single date"
            raise ValueError(f"`ref` must be sub-daily, such as hourly, 3-hourly or 6-hourly, but it has {found}.")
        told = series.variable.with_override(variable)
        style = told.hourly if variable == "auto" else CATALOGUE[variable].hourly
        if style is None and series.da.name is None and not is_water(told.units or "") and not told.standard_name:
            style = "radiation"
        if style is None:
            raise ValueError(
                f"The variable of `ref` cannot be told from its name ({series.da.name!r}) and units ({told.units!r}). "
                f"Set its standard_name, or pass variable= one of {options.listed(CATALOGUE)}."
            )
        checks.check_variable(told)
        series = without_impossible(series, told)
        rains, per_day = style == "precipitation", DAY // step
        quantity = replace(told, name=style, is_total=told.accumulates)
        group = as_grouper("time.season" if rains else "time.month")
        phase = int(axis.seconds[0] % step)
        axes = {group.prop: group_labels(group.prop), "hour": (phase + step * np.arange(per_day)) / 3600}
        sizes = {dim: len(labels) for dim, labels in axes.items()} | {"fragment": FRAGMENTS, "solar_day": 365}

        cells = Pair(series.da, xr.Dataset(), ("ref", "ref"), [series.time_dim])
        tables = _tables(style, quantity.units) | {"status": (STATUS, ())}
        results = {}
        for name, (table, dims) in tables.items():
            core = {dim: sizes[dim] for dim in (*table.dims(group.prop), *dims)}
            results[name] = Result((*cells.cell_dims, *core), core, table.dtype)
        day_groups = Groups(axis, group.prop, 1, 1, sizes[group.prop]).label(axis.days())
        block = LearnBlock(style, axis, per_day, day_groups, sizes[group.prop])
        found_tables = map_cells("hourly-train", block, {"ref": operand(series.da, series.core())}, results, cells)
        for name, (table, _) in tables.items():
            found_tables[name].attrs = table.cf_attrs
        ds = (
            cells.coords("neither")
            .drop_vars([*axes, *results], errors="ignore")
            .assign_coords(axes)
            .assign(found_tables)
        )
        seen = np.isin(np.arange(sizes[group.prop]), day_groups[(axis.by_day(per_day) >= 0).any(axis=1)])
        parameters = {"group": group, "kind": "*" if style in ("precipitation", "radiation") else "+", "seed": seed}
        parameters |= {"phase": phase, "unseen": axes[group.prop][~seen].tolist()}
        parameters["inputs"] = {"ref": record.of_input("ref", series)}
        return cls._build(ds, parameters | variable_parameters(quantity))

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
        if daily is None and (daily_min is None or daily_max is None or self.variable != "temperature"):
            raise ValueError("`daily` is needed. Only temperature can be made from `daily_min` and `daily_max` alone.")
        daily, daily_min, daily_max = self._by_role(daily, daily_min, daily_max)
        series = _daily(daily_min, "daily_min") if daily is None else _daily(daily, "daily")
        ds, lacking = tables_by_label(self.ds, self)
        prop, per_day, target = self.group.prop, DAY // self.time_step, self._variable
        days = Groups(series.axis, prop, 1, 1, ds.sizes[prop])
        _check_seasons(ds, days, self.unseen + lacking)
        # A daily total is shared out, so a step's mean is a part of it. A rate stays a rate.
        scale, offset = replace(series.variable, step=DAY).conversion(target, series.role, "the reference")
        is_shared = target.is_amount and (target.accumulates or series.variable.accumulates)
        readings = {} if daily is None else {"daily": Reading(scale / per_day if is_shared else scale, offset)}
        tables = ds[[name for name in self.tables if name != "status"]]
        along = (prop, "solar_day", "fragment", "hour")
        cells = pair(series.da, tables, ("daily", "the reference"), {series.time_dim, *along}, "obs")
        cells.warn_outside()
        if cells.remap and self.variable == "precipitation":
            cells.remap = cells.remap.to_nearest()  # A mean of patterns would rain in every hour.
        operands = {} if daily is None else {"daily": operand(cells.obs, series.core())}
        for role, given in (("daily_min", daily_min), ("daily_max", daily_max)):
            if given is not None:
                extreme = _daily(given, role)
                own = replace(extreme.variable, step=self.time_step)
                readings[role] = Reading(*own.conversion(target, role, "the reference"))
                operands[role] = operand(_on_days_of(series, cells.obs, extreme), series.core())
        for name, table in cells.model.data_vars.items():
            operands[name] = model_operand(table, tuple(d for d in along if d in table.dims), cells)

        own_dims = tuple(map(str, cells.obs.dims))
        dims = (*(dim for dim in cells.cell_dims if dim not in own_dims), *own_dims)
        results = {"scen": Result(dims, {series.time_dim: series.axis.seconds.size * per_day}, series.dtype)}
        block = SpreadBlock(
            self.variable,
            days,
            per_day,
            readings,
            target.limits,
            np.nan_to_num(target.noise, posinf=0.0) / 50,
            self.seed,
            is_total=series.variable.is_amount and (target.accumulates or series.variable.accumulates),
        )
        found = map_cells("hourly-adjust", block, operands, results, cells)
        scen = self._labelled(found["scen"], series, cells)
        return scen.rename("tas") if daily is None else scen

    def _by_role(self, daily: Any, daily_min: Any, daily_max: Any) -> tuple[Any, Any, Any]:
        """Take each role's variable from any Dataset. The reference says which mean, and the mean which extremes."""
        reference = self._variable
        labels = {"units": reference.units, "standard_name": reference.standard_name}
        like = xr.DataArray(np.nan, name=self.variable, attrs=labels)
        daily = selected("daily", daily, like)
        if isinstance(daily, xr.DataArray):
            like = daily
        return daily, selected("daily_min", daily_min, like), selected("daily_max", daily_max, like)

    def _labelled(self, values: xr.Variable, series: Series, cells: Pair) -> xr.DataArray:
        midnights = np.sort(series.axis.seconds) // DAY * DAY
        seconds = (midnights[:, None] + self.phase + np.arange(0, DAY, self.time_step)).ravel()
        dates = replace(series.axis, seconds=seconds).dates(series.da[series.time_name])
        coords = series.redated(cells.coords("obs"), dates)
        call = f"{self}.adjust(daily)"
        history = update_history(
            "; ".join(filter(None, [f"Disaggregated with {call}", cells.note("cycles")])), series.da
        )
        attrs = series.result_attrs(self._variable, coords) | {"history": history, "disaggregation": call}
        inputs = self.get("inputs", {}) | {"daily": record.of_input("daily", series)}
        attrs |= record.written(type(self).__name__, {"variable": self.variable, "seed": self.seed}, inputs)
        for name in ("cell_methods", "frequency", "long_name"):  # They describe daily values.
            attrs.pop(name, None)
        return xr.DataArray(values.data, coords.coords, values.dims, series.da.name, attrs)

    def _restore(self) -> None:
        options.one_of("variable", self.variable, CATALOGUE)

    def _curves(self, ds: xr.Dataset) -> Curves:
        if self.variable == "precipitation":
            y = (
                (ds["pattern"] * ds["daily_mean"]).sum("fragment", skipna=False) / ds["daily_mean"].sum("fragment")
            ).values
            label: tuple[str, str | None] = ("Precipitation, relative to the daily mean", None)
        else:
            y = ds["cycle"].values
            label = ("Mean" if self.variable == "radiation" else "Departure from the daily mean", self.train_units)
        x = np.broadcast_to(ds["hour"].values, y.shape)
        return Curves(x, y, ("Hour of the stamps", None), label, neutral=float(self.variable == "precipitation"))


def _check_seasons(ds: xr.Dataset, days: Groups, unseen: list[Any]) -> None:
    prop, status = days.prop, ds["status"]
    lacking = np.isin(ds[prop].values, unseen)
    if not is_lazy(status.data):
        lacking |= (status != Status.TRAINED).all([dim for dim in status.dims if dim != prop]).values
    needed = days.needed()
    if lacking[needed].any():
        raise ValueError(
            f"The reference lacks a season that `daily` needs: {prop} "
            f"{options.listed(ds[prop].values[needed[lacking[needed]]])}. Train on a reference that covers it."
        )


def _tables(variable: str, units: str | None) -> dict[str, tuple[Table, tuple[str, ...]]]:
    """Describe each table, with its dimensions after the group."""
    if variable == "precipitation":
        return {
            "pattern": (Table("Steps of a wet day, relative to its mean", "1", dtype=np.float32), ("fragment", "hour")),
            "daily_mean": (Table("Mean step of that wet day", units), ("fragment",)),
        }
    if variable == "radiation":
        daylight = Table("Whether the sun is up, by day of the year", dtype=np.int8, by_group=False)
        return {"cycle": (Table("Mean of each step", units), ("hour",)), "daylight": (daylight, ("solar_day", "hour"))}
    return {
        "cycle": (Table("Mean departure of each step from the daily mean", units), ("hour",)),
        "daily_mean": (Table("Mean", units), ()),
        "daily_range": (Table("Mean daily range", units), ()),
    }


def _daily(da: Any, role: str) -> Series:
    series = Series.of(da, role)
    if series.axis.step not in (None, DAY):
        raise ValueError(
            f"`{role}` must be daily, but it has a time step of {step_name(series.axis.step or 0)}. "
            "Resample it to days."
        )
    return without_impossible(series, series.variable)


def _on_days_of(daily: Series, cut: xr.DataArray, extreme: Series) -> xr.DataArray:
    """Order daily extremes like the daily means."""
    ours, theirs = daily.axis.keys, extreme.axis.keys
    da = extreme.da
    if not np.array_equal(ours, theirs):
        if not np.isin(ours, theirs).all():
            raise ValueError(f"`{extreme.role}` lacks some of the days of `daily`. Give both the same dates.")
        order = np.argsort(theirs)
        da = da.isel({extreme.time_dim: order[np.searchsorted(theirs, ours, sorter=order)]})
    cells = pair(cut, da, ("daily", extreme.role), {daily.time_dim, extreme.time_dim}, whole="obs")
    if (cells.remap and (cells.remap.interpolates or cells.remap.outside)) or set(cells.cell_dims) - set(cut.dims):
        raise ValueError(f"`{extreme.role}` is not on the cells of `daily`. Give both the same grid and members.")
    da = onto_obs(cells)
    return xr.DataArray(da.data, dims=[daily.time_dim if dim == extreme.time_dim else dim for dim in da.dims])
