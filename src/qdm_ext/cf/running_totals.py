"""Totals that keep growing: through each day, through a run, or along the lead of a forecast.

No attribute declares them, since ERA5's hourly amounts have the labels of ERA5-Land's totals. The values show it:
real amounts fall about as often as they rise. A rest is a step at which a value above zero stays the same, as a
total does in dry weather.
"""

import math
import re
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import xarray as xr

from qdm_ext import notices
from qdm_ext.cf.timeaxis import DAY, TimeAxis
from qdm_ext.cf.variables import Variable, is_from_ecmwf
from qdm_ext.kernels.jit import Array, float_type

_FLOWS = ("precipitation", "runoff", "evaporation", "radiation", "longwave")
# The names of WRF's running totals, in any case: RAINC, RAINNC, SNOWNC, ACSNOW and the like.
_WRF_TOTALS = re.compile(r"(rain|snow|graupel|hail)(nc|c|sh)|acsno[wm]", re.IGNORECASE)
_PROBED_CELLS = 64
_PROBED_DAYS = 60
_SHORT_STEP = DAY // 4
_LEAST_RISES = 20
_LEAST_RISING_STEPS = 13  # More than the months of a year, so that no seasonal cycle passes.
_LEAST_FALLS = 5
_LEAST_LEADS = 5
_LEAST_LEAD_SPAN = 2 * DAY
_WIDEST_LEAD_SPACING = 7 * DAY
_ROUNDING = 1e-3  # Of the largest value. Packing makes a total that stands still go up and down.
# As shares of the rises:
_RARE_FALLS = 0.01
_FEW_FALLS = 0.25
_SOME_RESTS = 0.05
_MANY_RESTS = 0.2


class Growth(Enum):
    """What the values of a series show."""

    NONE = auto()
    TOO_FEW_CHANGES = auto()
    THROUGH_EACH_DAY = auto()
    THROUGH_THE_RUN = auto()
    WITH_RESTARTS = auto()


class Accumulation(NamedTuple):
    """How a series grows."""

    growth: Growth
    noise: float = 0.0
    """The largest change that rounding explains."""
    first_step: int = 0
    """The step of the day at which a daily total starts anew."""

    @property
    def is_running_total(self) -> bool:
        """Whether it grows at all."""
        return self.growth not in (Growth.NONE, Growth.TOO_FEW_CHANGES)


def is_flow(variable: Variable) -> bool:
    """Tell whether labels say that it accumulates over its steps. Snow on the ground may also grow for months."""
    return variable.name not in ("snow", "other") and (variable.is_total or variable.name in _FLOWS)


def _is_from_wrf(da: xr.DataArray) -> bool:
    return bool(_WRF_TOTALS.fullmatch(str(da.name))) or str(da.attrs.get("description")).startswith("ACCUMULATED")


def may_accumulate(variable: Variable, da: xr.DataArray) -> bool:
    """Tell whether a series is an amount whose growth would mean a running total."""
    if not variable.is_amount or variable.name == "snow":
        return False
    if is_flow(variable) or _is_from_wrf(da):
        return True
    # Unnamed millimetres may be a store of water or snow, and those are seldom recorded at short steps.
    return variable.accumulates and (variable.step or DAY) <= _SHORT_STEP


def is_worth_computing(da: xr.DataArray, step: int | None) -> bool:
    """Tell whether a lazy array is so likely to be a running total that a part of it is computed to see."""
    return _is_from_wrf(da) or (is_from_ecmwf(da) and (step or DAY) < DAY)


def _growth_through_each_day(size: Array, seconds: Array, step: int, noise: float) -> Accumulation:
    """Find the step of the day at which totals (steps, cells) start anew, if they fall at no other."""
    follows = np.diff(seconds) == step
    change = np.diff(size, axis=0)[follows]
    step_of_day = (seconds[1:] % DAY // step)[follows]

    def by_step_of_day(mask: Array) -> Array:
        return np.bincount(step_of_day, mask.sum(axis=1), DAY // step)

    rises = by_step_of_day(change > noise)
    falls = by_step_of_day(change < -noise)
    rests = by_step_of_day((change == 0) & (size[1:][follows] > noise))
    restart = int(falls.argmax())
    later_rises = np.delete(rises, restart)
    undecided = Accumulation(Growth.TOO_FEW_CHANGES)
    if falls.sum() - falls[restart] > _RARE_FALLS * rises.sum():
        return Accumulation(Growth.NONE)
    if later_rises.sum() < _LEAST_RISES:
        return undecided
    if 2 * falls[restart] <= rises[restart] + rests[restart] or falls[restart] <= _RARE_FALLS * rises.sum():
        return undecided  # The total lasts through most days.
    if 3 * np.count_nonzero(later_rises) <= rises.size:
        return undecided  # A shower that comes at the same hour every day never falls before it ends either.
    # Sunshine at long steps may rise and then fall once too, but neither rises all day nor rests above zero.
    if step <= _SHORT_STEP:
        is_total = later_rises.all() or rests.sum() > _SOME_RESTS * rises.sum()
    else:  # Rain of the afternoons alone rises once a day too, and its rounded amounts may repeat by chance.
        is_total = rests.sum() > max(_MANY_RESTS * rises.sum(), _LEAST_RISES)
    if is_total:
        return Accumulation(Growth.THROUGH_EACH_DAY, noise, restart)
    return undecided


def _growth_through_the_run(size: Array, seconds: Array, noise: float) -> Growth:
    """Compare how often amounts (steps, cells) rise and fall."""
    change = np.diff(size, axis=0)
    # Late in a run, the allowance for rounding exceeds most days' rain, so the exact changes are judged first.
    for tolerance in (0.0, noise):
        is_rise = change > tolerance
        is_fall = change < -tolerance
        rises = is_rise.sum()
        falls = is_fall.sum()
        if is_rise.any(axis=1).sum() < _LEAST_RISING_STEPS:
            continue
        if falls <= _RARE_FALLS * rises:
            return Growth.THROUGH_THE_RUN
        if rises < _LEAST_RISES or falls > _FEW_FALLS * rises:
            continue
        # A restart is a drop to about nothing. So is the gap after each morning, in the sunshine of mornings alone.
        are_drops = np.median(size[1:][is_fall] / size[:-1][is_fall]) < 0.5
        cell_days = np.unique(seconds // DAY).size * is_rise.any(axis=0).sum()
        rests = ((change == 0) & (size[1:] > 0)).sum()
        if are_drops and (2 * falls <= cell_days or rests > _SOME_RESTS * rises):
            return Growth.WITH_RESTARTS
    if falls >= _LEAST_FALLS and falls > _FEW_FALLS * rises and rises >= _LEAST_RISES:
        return Growth.NONE
    return Growth.TOO_FEW_CHANGES


def _classify(values: Array, seconds: Array, step: int) -> Accumulation:
    """Tell how values (steps, ...) grow. They are in the order of time."""
    size = np.abs(values.reshape(len(values), -1).astype(float))  # ECMWF's evaporation is negative.
    size[np.isinf(size)] = np.nan
    noise = _ROUNDING * float(np.fmax.reduce(size, axis=None, initial=0))
    through_the_run = Accumulation(_growth_through_the_run(size, seconds, noise), noise)
    if step >= DAY or DAY % step:
        return through_the_run
    daily = _growth_through_each_day(size, seconds, step, noise)
    if daily.is_running_total or through_the_run.growth is Growth.NONE:
        return daily
    return through_the_run


def accumulation(values: xr.Variable, axis: TimeAxis) -> Accumulation:
    """Judge some cells (time, ...) of a series. Only as much of them is computed as that takes."""
    step = axis.step or DAY
    order = np.argsort(axis.seconds)
    first_weeks = order[: max(_PROBED_DAYS * DAY // step, _PROBED_DAYS)]
    early = _classify(values[first_weeks].values, axis.seconds[first_weeks], step)
    if early.growth in (Growth.NONE, Growth.THROUGH_EACH_DAY) or first_weeks.size == order.size:
        return early
    # The first weeks were dry, or they grew, as a store may for a season.
    whole = _classify(values.values[order], axis.seconds[order], step)
    if whole.growth is Growth.TOO_FEW_CHANGES:
        return early
    return whole


def _some_cells(da: xr.DataArray, dim: str) -> xr.Variable:
    """Give evenly spread cells, with `dim` first."""
    per_dim = math.ceil(_PROBED_CELLS ** (1 / max(da.ndim - 1, 1)))
    cells = {}
    for name, size in da.sizes.items():
        if name != dim:
            cells[name] = slice(size // per_dim // 2, None, math.ceil(size / per_dim))
    return da.variable.isel(cells).transpose(dim, ...)


def _previous(total: xr.Variable, dim: str, numbers: Array) -> xr.Variable:
    """Give the value one step earlier along `dim`, or NaN where there is none. `numbers` may be in any order."""
    order = np.argsort(numbers)
    follows = xr.Variable(dim, np.diff(numbers[order], prepend=numbers.min()) == 1)
    if np.all(np.diff(numbers) > 0):
        return total.shift({dim: 1}).where(follows)
    in_order = total.isel({dim: order}).shift({dim: 1}).where(follows)
    return in_order.isel({dim: np.argsort(order)})


def _difference(total: xr.Variable, previous: xr.Variable) -> xr.Variable:
    amounts = total - previous
    return amounts.where(~(amounts * total < 0), 0)  # Rounding can make a total shrink a little.


def per_step(da: xr.DataArray, dim: str, axis: TimeAxis, role: str) -> xr.DataArray:
    """Turn amounts that accumulate through each day, or through the run, into those of each step."""
    pattern = accumulation(_some_cells(da, dim), axis)
    if not pattern.is_running_total:
        return da
    if pattern.growth is Growth.WITH_RESTARTS:
        raise ValueError(
            f"`{role}` is a running total that starts anew from time to time, as a monthly total or WRF's bucket does. "
            "Pass the amount of each step: the difference from the step before, with what each restart took off."
        )

    total = da.variable.astype(float_type(da.dtype))
    previous = _previous(total, dim, axis.number)
    amounts = _difference(total, previous)
    if pattern.growth is Growth.THROUGH_EACH_DAY:
        span = "each day"
        starts_anew = axis.seconds % DAY // (axis.step or DAY) == pattern.first_step
        amounts = amounts.where(xr.Variable(dim, ~starts_anew), total)
    else:
        span = "the run"
        # Where one run follows another, nothing says what fell between their last and first values.
        starts_anew = (abs(total) < abs(previous) / 2) & (abs(previous) > pattern.noise)
        amounts = amounts.where(~starts_anew)
    notices.warn(
        f"`{role}` accumulates through {span}, as ERA5-Land's and WRF's totals do. The amount of each step is taken "
        "from the differences."
    )
    return da.copy(deep=False, data=amounts.transpose(*da.dims).data)


def _grows_along_the_lead(da: xr.DataArray, dim: str, leads: Array) -> bool:
    size = np.abs(_some_cells(da, dim).values.astype(float))[np.argsort(leads)]
    change = np.diff(size, axis=0)
    noise = _ROUNDING * np.fmax.reduce(size, axis=None, initial=0)
    rises = (change > noise).sum()
    if not rises or (change < -noise).sum() > _RARE_FALLS * rises:
        return False
    if da.attrs.get("GRIB_stepType") == "accum":
        return True
    # Real amounts may rise through a morning, or through the months before a monsoon, but never rest above zero.
    rests = ((change == 0) & (size[1:] > noise)).sum()
    spans_days = (
        leads.size >= _LEAST_LEADS
        and np.ptp(leads) >= _LEAST_LEAD_SPAN
        and np.diff(np.sort(leads)).max() <= _WIDEST_LEAD_SPACING
    )
    return bool(rises + rests >= _LEAST_RISING_STEPS and (spans_days or rests > _SOME_RESTS * rises))


def per_lead(da: xr.DataArray, dim: str, leads: Array, role: str) -> xr.DataArray:
    """Turn totals since the start of each forecast into the amounts between its `leads`, which are in seconds."""
    if not _grows_along_the_lead(da, dim, leads):
        return da
    spacings = np.unique(np.diff(np.sort(leads)))
    if spacings.size > 1:
        raise ValueError(
            f"`{role}` accumulates from the start of each forecast, and its leads are unevenly spaced. Select evenly "
            f"spaced leads along {dim!r}, or pass the amount of each step."
        )
    notices.warn(
        f"`{role}` accumulates from the start of each forecast, as ECMWF's totals do. The amount of each lead is "
        "taken from the differences."
    )
    total = da.variable.astype(float_type(da.dtype))
    amounts = _difference(total, _previous(total, dim, leads // spacings[0]))
    amounts = amounts.where(xr.Variable(dim, leads != spacings[0]), total)
    return da.copy(deep=False, data=amounts.transpose(*da.dims).data)
