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

CELL = "__cell__"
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
        copies = np.arange(np.prod(list(self.members.values()), dtype=int))[:, None] * self.length
        return np.where(self.steps < 0, -1, copies + self.steps).ravel().astype(np.int32)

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


def on_one_axis(ref: Frame, hist: Frame) -> tuple[Frame, ...]:
    """Give both the same regular dates, as xsdba demands. Steps that one lacks are NaN, so no year is lost."""
    axes = _axis(ref.dates), _axis(hist.dates)
    if ref.dates.equals(hist.dates) and axes[0].number[-1] + 1 == ref.length:
        return ref, hist
    calendar = axes[0].calendar if axes[0].longest_year == axes[1].longest_year else "noleap"
    step, moved = axes[0].step or axes[1].step or DAY, []
    for frame in (ref, hist):
        da = xr.DataArray(frame.steps, {"time": frame.dates}, "time")
        da = da.convert_calendar(calendar, align_on="date" if step >= MONTH else "year", use_cftime=True)
        axis = _axis(da.indexes["time"])
        past = axis.seconds % DAY + (axis.day - 1) * DAY if step >= MONTH else axis.seconds % min(step, DAY)
        moved.append(da.assign_coords(time=replace(axis, seconds=axis.seconds - past).dates(da.time)))
    dates = _axis(moved[0].indexes["time"].union(moved[1].indexes["time"])).filled().dates(moved[0].time)
    placed = [da.reindex(time=dates, fill_value=-1) for da in moved]
    return tuple(
        replace(f, steps=da.values, dates=da.indexes["time"]) for f, da in zip((ref, hist), placed, strict=True)
    )


def with_days(ds: xr.Dataset, days: int) -> xr.Dataset:
    """Stretch tables by day of the year to a year of so many days."""
    if ds.sizes.get("dayofyear", days) == days:
        return ds
    return ds.isel(dayofyear=nearest_days(days, ds.sizes["dayofyear"])).assign_coords(dayofyear=np.arange(days) + 1)


@dataclass(frozen=True, eq=False)
class XsdbaFit:
    """Trains a block by xsdba."""

    method: Any
    given: Mapping[str, Any]
    frames: tuple[Frame, ...]
    group: Grouper
    labels: Array

    def trained(self, ref: xr.DataArray, hist: xr.DataArray) -> tuple[Any, xr.Dataset]:
        """Give xsdba's object, and its tables over the cells and our groups."""
        with _LOCK:
            trained = self.method.train(ref, hist, **self.given)
        ds, prop = with_days(trained.ds, self.labels.size), self.group.prop
        ds = ds.reindex({prop: self.labels}) if prop in ds.coords else ds
        ds = ds.map(lambda table: table.broadcast_like(ds[CELL]), keep_attrs=True)
        return trained, ds.transpose(CELL, prop, ..., missing_dims="ignore")

    def __call__(self, ref: Source, hist: Source) -> dict[str, Array]:
        """Give the tables (cells, ...)."""
        trained, ds = self.trained(self.frames[0].read(ref), self.frames[1].read(hist))
        tables = {str(name): table.values for name, table in ds.items()}
        for name in tables.keys() & {"af", "scaling"} if trained.get("kind") == "*" else ():
            tables[name] = np.where(np.isinf(tables[name]), 1, tables[name])  # As in our methods, a ratio to zero is 1.
        return tables


@dataclass(frozen=True, eq=False)
class XsdbaMap:
    """Adjusts a block by xsdba, and gives each batch its part."""

    method: Any
    parameters: Mapping[str, Any]
    given: Mapping[str, Any]
    frame: Frame
    dims: Mapping[str, tuple[str, ...]]
    """Those of each table, after the cells."""
    axes: Mapping[str, Array]
    days: int
    fields: tuple[str, ...]

    def adjusted(self, tables: Mapping[str, Any], series: Mapping[str, xr.DataArray], ranks: bool) -> xr.Dataset:
        """Give xsdba's result for the "sim" among the `series`."""
        shapes = {name: (-1, *(self.axes[dim].size for dim in dims)) for name, dims in self.dims.items()}
        ds = xr.Dataset({n: ((CELL, *dims), tables[n].reshape(shapes[n])) for n, dims in self.dims.items()}, self.axes)
        ds = with_days(ds, self.days).assign_coords({CELL: series["sim"][CELL]})
        if ds.sizes[CELL] == 1:  # xsdba would interpolate along the cells too, and one alone gives NaN.
            ds, series = ds.isel({CELL: 0}, drop=True), {n: da.isel({CELL: 0}, drop=True) for n, da in series.items()}
        trained = self.method(self.parameters, _trained=True)
        trained.set_dataset(ds)
        with _LOCK:  # The ranks must not depend on xsdba's option when a lazy result is computed.
            out = (trained._adjust if ranks else trained.adjust)(**series, **self.given)
        return out if isinstance(out, xr.Dataset) else out.to_dataset(name="scen")

    def _alike(self, tables: Mapping[str, Array], cells: int) -> Iterator[Array]:
        """Sort the cells by the groups that they lack, which xsdba's interpolation hands on to their neighbours."""
        spread = [tables[name].reshape(cells, -1) for name, dims in self.dims.items() if len(dims) < 2]
        spread = [table for table in spread if table.shape[1] <= 366 and self.given.get("interp") != "nearest"]
        kinds = np.unique(np.isnan(np.hstack([np.zeros((cells, 1)), *spread])), axis=0, return_inverse=True)[1].ravel()
        return (np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1))

    def _whole(self, source: Source, tables: Mapping[str, Array], ranks: bool) -> dict[str, Array]:
        frame = self.frame.within(source.index.steps)
        series = {"sim": frame.read(source)}
        series |= {name: frame.array(tables[name][:, frame.all_steps].astype(frame.dtype)) for name in self.fields}
        results = {name: np.full(source.block.shape, np.nan, frame.dtype) for name in ("scen", "sim_q")[: 1 + ranks]}
        for rows in self._alike(tables, len(source.block)):
            own = {name: da[rows].assign_coords({CELL: np.arange(rows.size)}) for name, da in series.items()}
            out = self.adjusted({name: tables[name][rows] for name in self.dims}, own, ranks)
            for name, values in results.items():
                found = out[name].transpose(*series["sim"].dims, missing_dims="ignore").values
                values[np.ix_(rows, frame.all_steps)] = found.reshape(rows.size, -1)
        return results

    def __call__(self, sim: Sample, tables: Tables) -> dict[str, Array]:
        """Give `scen`, and `sim_q` if it is wanted."""
        source, cells, _ = sim.origin
        if not source.notes:
            source.notes.update(self._whole(source, tables.of_block, tables.wants_ranks))
        steps = tables.steps.ravel()
        return {name: gather(values[cells], steps).reshape(sim.values.shape) for name, values in source.notes.items()}
