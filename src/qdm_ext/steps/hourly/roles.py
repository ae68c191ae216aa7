"""Find the daily mean and its extremes among several variables, and check that each is what it is given as."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from qdm_ext import options
from qdm_ext.cf.catalogue import moist_temperature, statistic_of, without_statistic
from qdm_ext.cf.variables import Variable
from qdm_ext.kernels.jit import Array

STATISTICS = {"daily": "mean", "daily_min": "minimum", "daily_max": "maximum"}
_MIN_DAYS = 3
_MIN_WET_DAYS = 20  # A day's rain often does fall in one step.
_WEEK = np.ones((1, 7), bool)
_ADVICE = "Give each its own variable (--daily-var, --daily-min-var, --daily-max-var), or leave the extremes out."


def _variable_of(da: xr.DataArray) -> Variable:
    return Variable.of(da, str(da.name), None, strict=False)


def _is_same_quantity(da: xr.DataArray, like: xr.DataArray) -> bool:
    first = _variable_of(da)
    second = _variable_of(like)
    if first.standard_name and second.standard_name and first.is_temperature:
        return first.standard_name == second.standard_name
    if moist_temperature(da.name, da.attrs) != moist_temperature(like.name, like.attrs):
        return False
    if first.name and second.name:
        return first.name == second.name
    return first.measures_like(second)


def are_interchangeable(first: xr.DataArray, second: xr.DataArray) -> bool:
    """Tell whether the labels of two series give the same statistic of the same quantity."""
    if statistic_of(first.name, first.attrs) != statistic_of(second.name, second.attrs):
        return False
    return _is_same_quantity(first, second)


def name_for(role: str, offered: Mapping[Any, xr.DataArray], like: xr.DataArray) -> Any:
    """Name the variable whose labels suit a role, for the quantity of `like`. Give None if there is none."""
    stem = without_statistic(like.name)
    labelled = [name for name, da in offered.items() if statistic_of(name, da.attrs) == STATISTICS[role]]
    matches = [name for name in labelled if without_statistic(name) == stem]
    if not matches:
        matches = [name for name in labelled if _is_same_quantity(offered[name], like)]
        if role != "daily" and like.name in offered:  # Beside ts and tas, tasmin is not the minimum of ts.
            means = {str(name).lower() for name in offered if name not in matches}
            matches = [name for name in matches if without_statistic(name) not in means]
    if len(matches) > 1:
        raise ValueError(
            f"`{role}` could be any of {options.listed(matches)}. Pass that one alone, "
            f"or name it with --{role.replace('_', '-')}-var."
        )
    return matches[0] if matches else None


def selected(role: str, given: Any, like: xr.DataArray) -> Any:
    """Take a role's variable from a Dataset. Anything else passes through."""
    if not isinstance(given, xr.Dataset):
        return given
    offered = {name: da for name, da in given.data_vars.items() if da.ndim and "units" in da.attrs}
    if len(offered) == 1:
        [name] = offered
    else:
        name = name_for(role, offered, like)
    if name is None:
        raise ValueError(
            f"`{role}` has no variable that is labelled as the daily {STATISTICS[role]} of the reference's quantity. "
            f"It has: {options.listed(given.data_vars) or 'none'}. Pass the right one as a DataArray."
        )
    return given[name]


@dataclass(frozen=True)
class DailyValues:
    """The values (cells, days) of the three roles, per step of the reference. An absent role is NaN."""

    mean: Array
    low: Array
    high: Array
    should_vary: Array
    """Where a day has a range: not on a dry day, in polar night, or where the reference is constant."""
    tolerance: Array
    steps_in_total: int | None
    """Where `daily` is a sum, the number of its steps."""

    def _pairs(self) -> list[tuple[str, Array, str, Array]]:
        """Give each two roles with their values, the lower one first."""
        return [
            ("daily_min", self.low, "daily", self.mean),
            ("daily", self.mean, "daily_max", self.high),
            ("daily_min", self.low, "daily_max", self.high),
        ]

    def _days_as_total(self) -> int:
        """Count the wet days, if on every one of them the maximum is the whole total."""
        if self.steps_in_total is None:
            return 0
        excess = self.high - self.steps_in_total * self.mean
        compared = self.should_vary & np.isfinite(excess)
        if np.all(np.abs(excess) <= self.tolerance, where=compared):
            return int(compared.sum())
        return 0

    def check_roles(self) -> None:
        """Refuse one series in two roles, and roles that are swapped."""
        if self._days_as_total() >= _MIN_WET_DAYS:
            raise ValueError(f"`daily` and `daily_max` have the same values. {_ADVICE}")
        for lower_role, lower, upper_role, upper in self._pairs():
            gaps = upper - lower
            compared = self.should_vary & np.isfinite(gaps)
            count = compared.sum()
            if count < _MIN_DAYS:
                continue
            if np.all(np.abs(gaps) <= self.tolerance, where=compared):
                raise ValueError(f"`{lower_role}` and `{upper_role}` have the same values. {_ADVICE}")
            if np.sum(gaps < -self.tolerance, where=compared) > count / 2:
                raise ValueError(f"`{lower_role}` is above `{upper_role}` on most days, as if swapped. {_ADVICE}")

    def count_flat_days(self) -> int:
        """Count the days on which two roles are equal for a week or throughout. Rounding makes single days so."""
        flat = np.zeros(self.mean.shape, bool)
        for _, lower, _, upper in self._pairs():
            flat |= self.should_vary & (np.abs(upper - lower) <= self.tolerance)
        if flat.any() and not np.all(flat, where=self.should_vary):
            flat = ndimage.binary_opening(flat, _WEEK)
        days_as_total = self._days_as_total()
        if days_as_total < _MIN_DAYS:
            days_as_total = 0
        return max(int(flat.sum()), days_as_total)
