"""One input, read and checked: its dates, its variable and its values."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.attributes import VALUE_ATTRS, attrs_to_keep, in_units_of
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
"""The attributes that say how stored values are to be decoded."""


def unpacked(dims: Any, data: Any, packing: dict[str, Any]) -> xr.Variable:
    """Decode stored values by their attributes among `PACKING`, as xarray does on opening a file."""
    stored = xr.Dataset({"packed": xr.Variable(dims, data, packing)})
    return xr.decode_cf(stored).variables["packed"]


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

    packing = {name: da.attrs[name] for name in PACKING if name in da.attrs}
    if packing:
        decoded = unpacked(da.dims, da.data, packing)
        da = da.copy(deep=False, data=decoded.data)
        da.encoding = da.encoding | decoded.encoding
        da.attrs = {name: value for name, value in da.attrs.items() if name not in PACKING}
    return in_one_version(masked(da, as_read=False))


def period_starts(da: xr.DataArray, time_name: str) -> xr.DataArray | None:
    """Give the true first dates of the windows of ``xsdba.stack_periods``, whose time axis is a placeholder."""
    if da[time_name].attrs.get("long_name") != "Placeholder time axis":
        return None
    for coord in da.coords.values():
        if "window" in coord.attrs and "stride" in coord.attrs and coord.size:
            return coord
    return None


def _read_axis(da: xr.DataArray, time_name: str, role: str) -> TimeAxis:
    """Give the dates that the values belong to. Of several windows or leads, the first stands for all."""
    axis = TimeAxis.of(da[time_name], role)
    starts = period_starts(da, time_name)
    if starts is not None:
        first_start = xr.DataArray(starts.values.ravel()[:1], dims="time")
        axis = axis.starting_at(TimeAxis.of(first_start, role))
    if not da.size:
        raise ValueError(f"`{role}` is empty, with sizes {dict(da.sizes)}. Check the order of the slice's bounds.")

    valid = valid_time(da, time_name)
    if valid is not None:
        return axes_of_leads(valid, str(da[time_name].dims[0]), role)[0]
    return axis


def _with_fixed_positions(da: xr.DataArray, time_dim: Any) -> xr.DataArray:
    """Take the time dimension off latitudes and longitudes. Joining files along time repeats them along it."""
    fixed = {}
    for name, coord in da.coords.variables.items():
        if time_dim in coord.dims and is_location(name, coord):
            fixed[name] = coord.isel({time_dim: 0})
    if not fixed:
        return da
    return da.assign_coords(fixed)


@dataclass(frozen=True, eq=False)
class Series:
    """An input array with what was read from its labels."""

    da: xr.DataArray
    role: str
    """What messages call it, such as "ref"."""
    time_name: str
    axis: TimeAxis
    variable: Variable

    @classmethod
    def of(cls, da: Any, role: str, strict: bool = True) -> "Series":
        """Read the argument called `role`, which is not modified.

        If `strict`, it must have units, and a running total is turned into the amounts of each step. A lazy array is
        examined for that only where it is likely to be one.
        """
        if isinstance(da, Series):  # A caller has read it already, under the name that the user knows it by.
            return da
        da = numeric_array(da, role)
        if any(coord.attrs.get("is_variables") and coord.size > 1 for coord in da.coords.variables.values()):
            raise ValueError(f"`{role}` stacks several variables. These methods are univariate: pass one at a time.")

        time_name = find_time(da, role)
        time_dim = da[time_name].dims[0]
        axis = _read_axis(da, time_name, role)
        da = _with_fixed_positions(da, time_dim)
        series = cls(da, role, time_name, axis, Variable.of(da, role, axis.step, strict))
        if not strict:
            return series

        is_forecast = series.lead_dim or (is_from_ecmwf(da) and lone_start(da, [time_dim]))
        if not da.chunks or is_forecast or is_worth_computing(da, axis.step):
            return series.per_step()
        return series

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
        member_dims = [dim for dim in pooled if dim in self.da.dims and dim != self.time_dim]
        return (*member_dims, self.time_dim)

    def members(self, pooled: Iterable[str]) -> int:
        """Count the pooled members."""
        member_dims = self.core(pooled)[:-1]
        return math.prod(self.da.sizes[dim] for dim in member_dims)

    # Forecasts and stacked periods, whose dates differ along a second dimension.

    @property
    def lead_dim(self) -> str | None:
        """The dimension of a forecast's leads."""
        valid = valid_time(self.da, self.time_name)
        if valid is None:
            return None
        for dim in valid.dims:
            if dim != self.time_dim:
                return str(dim)
        return None

    def leads(self) -> list["Series"]:
        """Give each lead of a forecast, with the dates for which it is valid. Else give the series."""
        valid = valid_time(self.da, self.time_name)
        dim = self.lead_dim
        if valid is None or dim is None:
            return [self]
        da = self.da
        if dim not in da.coords:
            da = da.assign_coords({dim: np.arange(da.sizes[dim])})

        leads = []
        for index, axis in enumerate(axes_of_leads(valid, self.time_dim, self.role)):
            axis = replace(axis, known_step=self.axis.step)
            leads.append(replace(self, da=da.isel({dim: [index]}), axis=axis))
        return leads

    @property
    def stack_dim(self) -> str | None:
        """The dimension along which the dates differ: that of the leads, or of the windows of a stack."""
        starts = period_starts(self.da, self.time_name)
        if starts is None or starts.size == 1:
            return self.lead_dim
        return str(starts.dims[0])

    def parts(self, apart: bool) -> list["Series"]:
        """Give the windows of a stack if wanted `apart` or if they begin on different days, and else the `leads`."""
        starts = period_starts(self.da, self.time_name)
        if starts is None or starts.size == 1:
            return self.leads()
        if not apart and np.unique(starts.dt.dayofyear).size == 1:
            return self.leads()

        windows = []
        for index in range(starts.size):
            window = Series.of(self.da.isel({starts.dims[0]: [index]}), self.role, strict=False)
            windows.append(replace(window, variable=self.variable))
        return windows

    def restacked(self, parts: list[xr.Dataset]) -> xr.Dataset:
        """Join the results for `parts`."""
        if len(parts) == 1:
            return parts[0]
        return xr.concat(parts, self.stack_dim, data_vars="all", coords="minimal", compat="override", join="exact")

    # Time steps and dates.

    def at_step(self, step: int | None) -> "Series":
        """Give a forecast the time step of other data, if its own dates are just too sparse to show it."""
        if not step or not self.lead_dim:
            return self
        if self.axis.step and self.axis.step % step:
            return self
        return replace(self, axis=replace(self.axis, known_step=step), variable=replace(self.variable, step=step))

    def check_step(self, step: int | None, other_role: str) -> None:
        """Refuse a time step other than that of `other_role`."""
        if step and self.axis.step and step != self.axis.step:
            raise ValueError(
                f"`{self.role}` has a time step of {step_name(self.axis.step)} and `{other_role}` one of "
                f"{step_name(step)}. Resample them to the same time step."
            )

    def steps(self, wanted: Any) -> xr.DataArray:
        """Select time steps by a mask, as a view where they are consecutive."""
        indices = np.flatnonzero(wanted)
        are_consecutive = indices.size and indices[-1] - indices[0] + 1 == indices.size
        if are_consecutive:
            return self.da.isel({self.time_dim: slice(indices[0], indices[-1] + 1)})
        return self.da.isel({self.time_dim: indices})

    def years(self, years: Any) -> xr.DataArray:
        """Select whole years."""
        return self.steps(np.isin(self.axis.year, years))

    def moved_to(self, year: int, result: xr.Dataset) -> xr.Dataset:
        """Move a result on this time axis by whole years, to start in `year`, with valid and increasing dates."""
        source_steps, axis = self.axis.moved(year - main_years(self.axis).start)
        if not np.array_equal(source_steps, np.arange(self.axis.seconds.size)):
            lazy_names = [name for name, da in result.items() if da.chunks]
            result = result.isel({self.time_dim: source_steps})
            # Indexing may split the one chunk along time.
            result = result.assign({name: result[name].variable.chunk({self.time_dim: -1}) for name in lazy_names})
        return self.redated(result, axis.dates(self.da[self.time_name]))

    def redated(self, result: xr.Dataset, dates: Any) -> xr.Dataset:
        """Replace everything that runs along time in a result's coordinates by new dates."""
        result = result.drop_vars([name for name, coord in result.coords.items() if self.time_dim in coord.dims])
        stale = ("bounds", *VALUE_ATTRS)
        attrs = {name: value for name, value in self.da[self.time_name].attrs.items() if name not in stale}
        result = result.assign_coords({self.time_name: (self.time_dim, dates, attrs)})
        if has_bounds(self.da, self.time_name):
            return with_regular_bounds(result, self.time_name)
        return result

    # Units.

    @property
    def month_days(self) -> xr.Variable:
        """The length of each step's month."""
        return xr.Variable(self.time_dim, self.axis.month_days.astype(self.dtype))

    def comparable(self, target: Variable) -> "Series":
        """Give the series in a form that one factor takes to `target`: monthly totals follow each month's length."""
        source = self.variable
        if source.units:
            source = source.fill_from(target)
        target = replace(target, step=target.step or source.step)
        if source.is_monthly_total == target.is_monthly_total:
            return self
        if not is_known(source.units) or not is_known(target.units):
            return self

        if source.is_monthly_total:
            values = self.da.variable / self.month_days
            variable = source.as_daily_rate
        else:
            scale, _ = source.conversion(target.as_daily_rate, self.role, "the observations")
            values = self.da.variable * (scale * self.month_days)
            variable = replace(source, units=target.units, span="month")
        return replace(self, da=self.da.copy(deep=False, data=values.data), variable=variable)

    def converted(self, target: Variable, target_role: str) -> xr.DataArray:
        """Give the values as floats in the units of `target`, with NaN for infinities."""
        series = self.comparable(target)
        scale, offset = series.variable.conversion(target, self.role, target_role)
        values = series.da.variable.astype(self.dtype)
        if scale != 1 or offset != 0:
            values = (values.astype(np.float64) * scale + offset).astype(self.dtype)
        values = values.where(np.isfinite(values))
        da = self.da.copy(deep=False, data=values.data).drop_encoding()
        da.attrs = self.result_attrs(target, self.da.coords.to_dataset())
        return da

    def result_attrs(self, variable: Variable, coords: xr.Dataset) -> dict[str, Any]:
        """Give the attributes of this series once it is adjusted to `variable`."""
        return in_units_of(attrs_to_keep(self.da, coords), self.variable, variable)
