"""One block of cells, handed to xsdba in the form that it demands: one unit, one regular time axis, plain cells."""

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from xsdba import Grouper

from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, MONTH, TimeAxis
from qdm_ext.engine.groups import nearest_days
from qdm_ext.kernels.gather import gather
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Sample, Source
from qdm_ext.kernels.sweep import Tables
from qdm_ext.pipeline import xsdba_internals

CELL = "__cell__"
_MOST_GROUPS = 366
_LOCK = threading.Lock()  # xsdba sets xarray's options as it goes, and all threads share those.


@dataclass(frozen=True, eq=False)
class Frame:
    """How the values of a block become an array for xsdba."""

    steps: Array
    """The place in a member's series of each of the `dates`, or -1."""
    dates: Any
    members: Mapping[str, int]
    length: int
    units: str
    dtype: Any

    @classmethod
    def of(cls, series: Series, pooled: list[str], units: str) -> "Frame":
        """Put a series in order of time."""
        order = np.argsort(series.axis.seconds)
        members = {dim: series.da.sizes[dim] for dim in series.core(pooled)[:-1]}
        dates = xr.DataArray(series.axis.dates(series.da[series.time_name])[order], dims="time").to_index()
        return cls(order, dates, members, order.size, units, series.dtype)

    @cached_property
    def all_steps(self) -> Array:
        """The steps of all members."""
        members = np.prod(list(self.members.values()), dtype=int)
        first_steps = np.arange(members)[:, None] * self.length
        return np.where(self.steps < 0, -1, first_steps + self.steps).ravel().astype(np.int32)

    def within(self, steps: Array) -> "Frame":
        """Keep the dates of some steps."""
        kept = np.isin(self.steps, steps)
        return replace(self, steps=self.steps[kept], dates=self.dates[kept])

    def array(self, values: Array) -> xr.DataArray:
        """Label values (cells, `all_steps`)."""
        values = values.reshape(len(values), *self.members.values(), self.steps.size)
        coords = {CELL: np.arange(len(values)), "time": self.dates}
        return xr.DataArray(values, coords, (CELL, *self.members, "time"), attrs={"units": self.units})

    def read(self, source: Source) -> xr.DataArray:
        """Give a block, in the units of the work."""
        return self.array(source.read(slice(None), self.all_steps[None])[0])

    def template(self) -> xr.DataArray:
        """Give a lazy array. xsdba then checks its options and lays out its result, and computes nothing."""
        return self.array(np.zeros((2, self.all_steps.size), self.dtype)).chunk()


def _axis(dates: Any) -> TimeAxis:
    return TimeAxis.of(xr.DataArray(dates, dims="time"), "ref")


def _in_calendar(frame: Frame, calendar: str, step: int) -> xr.DataArray:
    """Give the steps of a frame by their dates in another calendar, each at the start of its month, day or step."""
    steps = xr.DataArray(frame.steps, {"time": frame.dates}, "time")
    steps = steps.convert_calendar(calendar, align_on="date" if step >= MONTH else "year", use_cftime=True)
    axis = _axis(steps.indexes["time"])
    if step >= MONTH:
        since_start = axis.seconds % DAY + (axis.day - 1) * DAY
    else:
        since_start = axis.seconds % min(step, DAY)
    return steps.assign_coords(time=replace(axis, seconds=axis.seconds - since_start).dates(steps.time))


def on_one_axis(ref: Frame, hist: Frame) -> tuple[Frame, ...]:
    """Give both the same regular dates, as xsdba demands. Steps that one lacks are NaN, so no year is lost."""
    ref_axis = _axis(ref.dates)
    hist_axis = _axis(hist.dates)
    has_no_gaps = ref_axis.number[-1] + 1 == ref.length
    if ref.dates.equals(hist.dates) and has_no_gaps:
        return ref, hist

    calendar = ref_axis.calendar if ref_axis.longest_year == hist_axis.longest_year else "noleap"
    step = ref_axis.step or hist_axis.step or DAY
    ref_steps = _in_calendar(ref, calendar, step)
    hist_steps = _in_calendar(hist, calendar, step)
    dates = _axis(ref_steps.indexes["time"].union(hist_steps.indexes["time"])).filled().dates(ref_steps.time)

    frames = []
    for frame, steps in ((ref, ref_steps), (hist, hist_steps)):
        on_all_dates = steps.reindex(time=dates, fill_value=-1)
        frames.append(replace(frame, steps=on_all_dates.values, dates=on_all_dates.indexes["time"]))
    return tuple(frames)


def with_days(ds: xr.Dataset, days: int) -> xr.Dataset:
    """Stretch tables by day of the year to a year of so many days."""
    if ds.sizes.get("dayofyear", days) == days:
        return ds
    return ds.isel(dayofyear=nearest_days(days, ds.sizes["dayofyear"])).assign_coords(dayofyear=np.arange(days) + 1)


@dataclass(frozen=True, eq=False)
class XsdbaFit:
    """Trains a block by xsdba."""

    method: Any
    arguments: Mapping[str, Any]
    frames: tuple[Frame, ...]
    group: Grouper
    labels: Array

    def trained(self, ref: xr.DataArray, hist: xr.DataArray) -> tuple[Any, xr.Dataset]:
        """Give xsdba's object, and its tables over the cells and our groups."""
        with _LOCK:
            trained = self.method.train(ref, hist, **self.arguments)
        prop = self.group.prop
        ds = with_days(trained.ds, self.labels.size)
        if prop in ds.coords:
            ds = ds.reindex({prop: self.labels})
        ds = ds.map(lambda table: table.broadcast_like(ds[CELL]), keep_attrs=True)
        return trained, ds.transpose(CELL, prop, ..., missing_dims="ignore")

    def __call__(self, ref: Source, hist: Source) -> dict[str, Array]:
        """Give the tables (cells, ...)."""
        trained, ds = self.trained(self.frames[0].read(ref), self.frames[1].read(hist))
        tables = {str(name): table.values for name, table in ds.items()}
        if trained.get("kind") == "*":  # As in our methods, a ratio to zero is 1.
            for name in tables.keys() & {"af", "scaling"}:
                tables[name] = np.where(np.isinf(tables[name]), 1, tables[name])
        return tables


@dataclass(frozen=True, eq=False)
class XsdbaMap:
    """Adjusts a block by xsdba, and gives each batch its part."""

    method: Any
    parameters: Mapping[str, Any]
    arguments: Mapping[str, Any]
    frame: Frame
    dims: Mapping[str, tuple[str, ...]]
    """Those of each table, after the cells."""
    axes: Mapping[str, Array]
    days: int
    """The length of the year of `sim`."""
    fields: tuple[str, ...]

    def _shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.axes[dim].size for dim in self.dims[name])

    def dry_run(self) -> None:
        """Have xsdba check its options, on arrays that are never computed."""
        tables = {name: np.ones((2, *self._shape(name))) for name in self.dims}
        self._adjusted(tables, dict.fromkeys(["sim", *self.fields], self.frame.template()), with_ranks=False)

    def _adjusted(self, tables: Mapping[str, Any], series: Mapping[str, xr.DataArray], with_ranks: bool) -> xr.Dataset:
        """Give xsdba's result for the "sim" among the `series`."""
        variables = {}
        for name, dims in self.dims.items():
            variables[name] = ((CELL, *dims), tables[name].reshape(-1, *self._shape(name)))
        ds = with_days(xr.Dataset(variables, self.axes), self.days).assign_coords({CELL: series["sim"][CELL]})
        if ds.sizes[CELL] == 1:  # xsdba would interpolate along the cells too, and one alone gives NaN.
            ds = ds.isel({CELL: 0}, drop=True)
            series = {name: da.isel({CELL: 0}, drop=True) for name, da in series.items()}

        trained: Any = xsdba_internals.as_trained(self.method, self.parameters)
        trained.set_dataset(ds)
        with _LOCK:
            if with_ranks:
                result = xsdba_internals.adjust_with_ranks(trained, **series, **self.arguments)
            else:
                result = trained.adjust(**series, **self.arguments)
        if isinstance(result, xr.Dataset):
            return result
        ds = result.to_dataset(name="scen")
        return ds

    def _cells_with_the_same_gaps(self, tables: Mapping[str, Array], cells: int) -> Iterator[Array]:
        """Sort the cells by the groups that they lack, which xsdba's interpolation hands on to their neighbours."""
        gaps = [np.zeros((cells, 1), bool)]
        if self.arguments.get("interp") != "nearest":
            for name, dims in self.dims.items():
                table = tables[name].reshape(cells, -1)
                if len(dims) < 2 and table.shape[1] <= _MOST_GROUPS:
                    gaps.append(np.isnan(table))
        pattern = np.unique(np.hstack(gaps), axis=0, return_inverse=True)[1].ravel()
        for number in range(pattern.max() + 1):
            yield np.flatnonzero(pattern == number)

    def _whole_block(self, source: Source, tables: Mapping[str, Array], with_ranks: bool) -> dict[str, Array]:
        frame = self.frame.within(source.index.steps)
        series = {"sim": frame.read(source)}
        for name in self.fields:
            series[name] = frame.array(tables[name][:, frame.all_steps].astype(frame.dtype))

        names = ("scen", "sim_q") if with_ranks else ("scen",)
        results = {name: np.full(source.block.shape, np.nan, frame.dtype) for name in names}
        for rows in self._cells_with_the_same_gaps(tables, len(source.block)):
            in_rows = {name: da[rows].assign_coords({CELL: np.arange(rows.size)}) for name, da in series.items()}
            adjusted = self._adjusted({name: tables[name][rows] for name in self.dims}, in_rows, with_ranks)
            for name, result in results.items():
                values = adjusted[name].transpose(*series["sim"].dims, missing_dims="ignore").values
                result[np.ix_(rows, frame.all_steps)] = values.reshape(rows.size, -1)
        return results

    def __call__(self, sim: Sample, tables: Tables) -> dict[str, Array]:
        """Give `scen`, and `sim_q` if it is wanted. The first batch has xsdba adjust the whole block."""
        source, cells, _ = sim.origin
        if not source.notes:
            source.notes.update(self._whole_block(source, tables.of_block, tables.wants_ranks))
        steps = tables.steps.ravel()
        return {name: gather(values[cells], steps).reshape(sim.values.shape) for name, values in source.notes.items()}
