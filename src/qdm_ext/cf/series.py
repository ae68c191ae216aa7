"""One input, read and checked: its dates, its variable and its values."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.attributes import OF_VALUES, in_units_of, lasting_attrs
from qdm_ext.cf.bounds import has_bounds, with_regular_bounds
from qdm_ext.cf.forecasts import axes_of_leads, lead_seconds, lone_start, valid_time
from qdm_ext.cf.grids import is_location
from qdm_ext.cf.missing import in_one_version, masked
from qdm_ext.cf.periods import main_years
from qdm_ext.cf.running_totals import is_worth_computing, may_accumulate, per_lead, per_step
from qdm_ext.cf.timeaxis import TimeAxis, find_time, step_name
from qdm_ext.cf.units import is_known
from qdm_ext.cf.variables import Variable, is_from_ecmwf
from qdm_ext.kernels.jit import float_type
from qdm_ext.options import listed

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def unpacked(dims: Any, data: Any, packing: dict[str, Any]) -> xr.Variable:
    """Decode stored values by their attributes among `PACKING`, as xarray does on opening a file."""
    return xr.decode_cf(xr.Dataset({"packed": xr.Variable(dims, data, packing)})).variables["packed"]


def numeric_array(da: Any, role: str) -> xr.DataArray:
    """Check that the argument called `role` is a DataArray of numbers, and unpack it if it was opened undecoded."""
    if isinstance(da, xr.Dataset):
        raise ValueError(
            f"`{role}` is a Dataset. Pass one of its variables ({listed(da.data_vars)}), "
            "or give qdm_ext.adjust three Datasets."
        )
    if not isinstance(da, xr.DataArray):
        raise ValueError(f"`{role}` must be an xarray.DataArray with a time axis and units, not {type(da).__name__}.")
    if da.dtype.kind not in "fiu":
        raise ValueError(f"`{role}` must hold numbers, not {da.dtype}. Convert it with .astype(float).")
    if packing := {name: da.attrs[name] for name in PACKING if name in da.attrs}:
        decoded = unpacked(da.dims, da.data, packing)
        da = da.copy(deep=False, data=decoded.data)
        da.encoding = da.encoding | decoded.encoding
        da.attrs = {name: value for name, value in da.attrs.items() if name not in PACKING}
    return in_one_version(masked(da, as_read=False))


def period_starts(da: xr.DataArray, time_name: str) -> xr.DataArray | None:
    """Give the true first dates of the windows of ``xsdba.stack_periods``, whose time axis is a placeholder."""
    if da[time_name].attrs.get("long_name") != "Placeholder time axis":
        return None
    return next((c for c in da.coords.values() if {"window", "stride"} <= c.attrs.keys() and c.size), None)


@dataclass(frozen=True, eq=False)
class Series:
    """An input array with what was read from its labels."""

    da: xr.DataArray
    role: str
    time_name: str
    axis: TimeAxis
    variable: Variable

    @classmethod
    def of(cls, da: Any, role: str, strict: bool = True) -> "Series":
        """Read the argument called `role`. It is left as it is, and few lazy totals are looked into."""
        if isinstance(da, Series):  # A caller has read it already, under the name that the user knows it by.
            return da
        da = numeric_array(da, role)
        if any(coord.attrs.get("is_variables") and coord.size > 1 for coord in da.coords.variables.values()):
            raise ValueError(f"`{role}` stacks several variables. These methods are univariate: pass one at a time.")
        name = find_time(da, role)
        axis = TimeAxis.of(da[name], role)
        if (starts := period_starts(da, name)) is not None:
            axis = axis.starting_at(TimeAxis.of(xr.DataArray(starts.values.ravel()[:1], dims="time"), role))
        if not da.size:
            raise ValueError(f"`{role}` is empty, with sizes {dict(da.sizes)}. Check the order of the slice's bounds.")
        dim = da[name].dims[0]
        if (valid := valid_time(da, name)) is not None:  # Until `leads` takes them apart, the first stands for all.
            axis = axes_of_leads(valid, str(dim), role)[0]
        # Joining files along time repeats their latitudes and longitudes along it.
        repeated = {n: c for n, c in da.coords.variables.items() if dim in c.dims and is_location(n, c)}
        da = da.assign_coords({n: coord.isel({dim: 0}) for n, coord in repeated.items()}) if repeated else da
        found = cls(da, role, name, axis, Variable.of(da, role, axis.step, strict))
        if not strict:
            return found
        is_forecast = found.lead_dim or (is_from_ecmwf(da) and lone_start(da, [dim]))
        if not da.chunks or is_forecast or is_worth_computing(da, axis.step):
            return found.per_step()
        return found

    def per_step(self) -> "Series":
        """Undo an accumulation, which only a look at some of the values can show."""
        if not may_accumulate(self.variable, self.da):
            return self
        if self.lead_dim:
            return self._per_lead(self.time_name, self.lead_dim)
        amounts = per_step(self.da, self.time_dim, self.axis, self.role)
        start = lone_start(self.da, [self.time_dim])
        if amounts is self.da and start:  # A single forecast may be too short to be judged as a series.
            return self._per_lead(start, self.time_dim)
        return replace(self, da=amounts)

    def _per_lead(self, start: str, dim: str) -> "Series":
        leads = lead_seconds(self.da, start)
        if leads is None:
            return self
        return replace(self, da=per_lead(self.da, dim, leads, self.role))

    @property
    def time_dim(self) -> str:
        """The dimension along which time runs."""
        return str(self.da.coords.variables[self.time_name].dims[0])

    @property
    def dtype(self) -> np.dtype[Any]:
        """The float type of results."""
        return float_type(self.da.dtype)

    def core(self, pooled: Iterable[str] = ()) -> tuple[str, ...]:
        """Give the dimensions that one cell's sample runs over: those of `pooled` that it has, then time."""
        return (*(dim for dim in pooled if dim in self.da.dims and dim != self.time_dim), self.time_dim)

    def members(self, pooled: Iterable[str]) -> int:
        """Count the pooled members."""
        return math.prod(self.da.sizes[dim] for dim in self.core(pooled)[:-1])

    @property
    def lead_dim(self) -> str | None:
        """The dimension of a forecast's leads."""
        valid = valid_time(self.da, self.time_name)
        return next((str(dim) for dim in (() if valid is None else valid.dims) if dim != self.time_dim), None)

    def leads(self) -> list["Series"]:
        """Give each lead of a forecast, with the dates for which it is valid. Else give the series."""
        valid, dim = valid_time(self.da, self.time_name), self.lead_dim
        if valid is None or dim is None:
            return [self]
        da = self.da if dim in self.da.coords else self.da.assign_coords({dim: np.arange(self.da.sizes[dim])})
        axes = [replace(axis, known_step=self.axis.step) for axis in axes_of_leads(valid, self.time_dim, self.role)]
        return [replace(self, da=da.isel({dim: [k]}), axis=axis) for k, axis in enumerate(axes)]

    @property
    def stack_dim(self) -> str | None:
        """The dimension along which the dates differ: that of the leads, or of the windows of a stack."""
        starts = period_starts(self.da, self.time_name)
        return self.lead_dim if starts is None or starts.size == 1 else str(starts.dims[0])

    def parts(self, apart: bool) -> list["Series"]:
        """Give the windows of a stack if asked or if they begin on different days, and else the `leads`."""
        starts = period_starts(self.da, self.time_name)
        if starts is None or starts.size == 1 or not (apart or np.unique(starts.dt.dayofyear).size > 1):
            return self.leads()
        parts = (self.da.isel({starts.dims[0]: [k]}) for k in range(starts.size))
        return [replace(Series.of(part, self.role, strict=False), variable=self.variable) for part in parts]

    def restacked(self, parts: list[xr.Dataset]) -> xr.Dataset:
        """Join what was made of `parts`."""
        if len(parts) == 1:
            return parts[0]
        return xr.concat(parts, self.stack_dim, data_vars="all", coords="minimal", compat="override", join="exact")

    def at_step(self, step: int | None) -> "Series":
        """Give a forecast the time step of other data, if its own dates are just too sparse to show it."""
        if not step or not self.lead_dim or (self.axis.step or step) % step:
            return self
        return replace(self, axis=replace(self.axis, known_step=step), variable=replace(self.variable, step=step))

    def check_step(self, step: int | None, other_role: str) -> None:
        """Refuse a time step other than that of `other_role`."""
        if step and self.axis.step and step != self.axis.step:
            raise ValueError(
                f"`{self.role}` has a time step of {step_name(self.axis.step)} and `{other_role}` one of "
                f"{step_name(step)}. Resample them to the same time step."
            )

    def result_attrs(self, variable: Variable, coords: xr.Dataset) -> dict[str, Any]:
        """Give the attributes of this series once it is adjusted to `variable`."""
        return in_units_of(lasting_attrs(self.da, coords), self.variable, variable)

    @property
    def month_days(self) -> xr.Variable:
        """The length of each step's month."""
        return xr.Variable(self.time_dim, self.axis.month_days.astype(self.dtype))

    def comparable(self, target: Variable) -> "Series":
        """Give the series in a form that one factor takes to `target`: monthly totals follow each month's length."""
        own = self.variable.fill_from(target) if self.variable.units else self.variable
        target = replace(target, step=target.step or own.step)
        if own.is_monthly_total == target.is_monthly_total or not is_known(own.units) or not is_known(target.units):
            return self
        if own.is_monthly_total:
            values, variable = self.da.variable / self.month_days, own.as_daily_rate
        else:
            scale, _ = own.conversion(target.as_daily_rate, self.role, "the observations")
            values, variable = (
                self.da.variable * (scale * self.month_days),
                replace(own, units=target.units, span="month"),
            )
        return replace(self, da=self.da.copy(deep=False, data=values.data), variable=variable)

    def moved_to(self, year: int, result: xr.Dataset) -> xr.Dataset:
        """Move a result on this time axis by whole years, to start in `year`, with valid and increasing dates."""
        steps, axis = self.axis.moved(year - main_years(self.axis).start)
        if not np.array_equal(steps, np.arange(self.axis.seconds.size)):
            lazy = {name: da.chunksizes for name, da in result.items() if da.chunks}
            result = result.isel({self.time_dim: steps})
            result = result.assign({name: result[name].variable.chunk({self.time_dim: -1}) for name in lazy})
        return self.redated(result, axis.dates(self.da[self.time_name]))

    def redated(self, result: xr.Dataset, dates: Any) -> xr.Dataset:
        """Replace everything that runs along time in a result's coordinates by new dates."""
        result = result.drop_vars([name for name, coord in result.coords.items() if self.time_dim in coord.dims])
        attrs = {
            name: value for name, value in self.da[self.time_name].attrs.items() if name not in ("bounds", *OF_VALUES)
        }
        result = result.assign_coords({self.time_name: (self.time_dim, dates, attrs)})
        return with_regular_bounds(result, self.time_name) if has_bounds(self.da, self.time_name) else result

    def steps(self, wanted: Any) -> xr.DataArray:
        """Select time steps by a mask, as a view where they are consecutive."""
        places = np.flatnonzero(wanted)
        run = places.size and places[-1] - places[0] + 1 == places.size
        return self.da.isel({self.time_dim: slice(places[0], places[-1] + 1) if run else places})

    def years(self, years: Any) -> xr.DataArray:
        """Select whole years."""
        return self.steps(np.isin(self.axis.year, years))

    def converted(self, target: Variable, target_role: str) -> xr.DataArray:
        """Give the values as floats in the units of `target`, with NaN for infinities."""
        series = self.comparable(target)
        scale, offset = series.variable.conversion(target, self.role, target_role)
        values = series.da.variable.astype(self.dtype)
        if (scale, offset) != (1, 0):
            values = (values.astype(np.float64) * scale + offset).astype(self.dtype)
        da = self.da.copy(deep=False, data=values.where(np.isfinite(values)).data).drop_encoding()
        da.attrs = self.result_attrs(target, self.da.coords.to_dataset())
        return da
