"""The options `valid_min` and `valid_max`, and the check that data are the variable that their labels say."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series, numeric_array
from qdm_ext.cf.timeaxis import DAY, TimeAxis, holds_dates
from qdm_ext.cf.units import quantity_text
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.blocks import Operand
from qdm_ext.engine.cells import operand
from qdm_ext.engine.groups import Groups, group_labels, nearest_days
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Limits, far_outside
from qdm_ext.notices import Findings

SIDES = ("valid_min", "valid_max")
_CYCLES = ("dayofyear", "month", "season", "hour")


@dataclass(frozen=True)
class Screening:
    """Tells, cell by cell, whether a series keeps to the limits of its variable."""

    variable: Variable
    role: str
    has_dry_days: bool

    @classmethod
    def of(cls, variable: Variable, role: str, has_dry_days: bool = False) -> "Screening | None":
        """Give None for a variable without limits."""
        return cls(variable, role, has_dry_days) if np.isfinite(variable.noise) else None

    def __call__(self, block: Array) -> tuple[Array, Findings]:
        """Tell which cells (cells,) of `block` (cells, time) do not. An unrecognised series is free not to."""
        (low, high), noise, guessed = self.variable.limits, self.variable.noise, self.variable.is_likely_rain
        outside = far_outside(block, low - noise, high + noise, any_value=guessed)
        sentence = (
            f"In {{}}, `{self.role}` lies far outside the limits of {self.variable.name}, as anomalies or codes "
            f"for missing values do. They {'give NaN' if self.has_dry_days else 'get no limits'}. "
            'Check the units and missing values, or pass variable="signed" (--variable).'
        )
        return outside, Counter({(sentence, "cells"): 0 if guessed else int(outside.sum())})


@dataclass(frozen=True, eq=False)
class _Side:
    """One limit: a number, or an operand with the way to read it."""

    value: float
    is_physical: bool = False
    conversion: tuple[float, float] = (1.0, 0.0)
    steps: Array | None = None
    """The place in the operand of each step of the result."""

    def of_block(self, field: Array | None, limited: Array, absent: float) -> Array:
        if field is None:
            return np.where(limited | (not self.is_physical), self.value, absent)[:, None]
        field = np.where(np.isnan(field), absent, field.astype(np.float64) * self.conversion[0] + self.conversion[1])
        return field if self.steps is None else field[:, self.steps]


@dataclass(frozen=True, eq=False)
class ValidRange:
    """The limits of one result."""

    low: _Side
    high: _Side

    @classmethod
    def read(
        cls,
        given: Mapping[str, Any],
        variable: Variable,
        series: Series,
        cells: xr.DataArray,
        members: int,
        year: int | None = None,
    ) -> tuple["ValidRange", dict[str, Operand]]:
        """Check the options, and give the operands of those that are arrays.

        `cells` has the cells of the result, which has the dates of `series`, moved to start in `year` if there is one.
        """
        sides, operands = [], {}
        for name, physical, absent in zip(SIDES, variable.limits, (-np.inf, np.inf), strict=True):
            value = quantity_text(given.get(name, "auto"))
            if isinstance(value, xr.DataArray):
                side, operands[name] = _field(numeric_array(value, name), name, variable, series, cells, members, year)
            elif isinstance(value, str):
                side = _Side(physical, True) if value == "auto" else _Side(variable.value_of(value, name))
            elif value is None or options.is_number(value):
                side = _Side(absent if value is None else float(value))
            else:
                raise ValueError(f"{name} must be 'auto', None, a number, a quantity or a DataArray, not {value!r}.")
            sides.append(side)
        if sides[0].value > sides[1].value:
            raise ValueError(
                f"valid_min ({sides[0].value:g}) is above valid_max ({sides[1].value:g}), in {variable.units!r}. "
                "Give the lower one first."
            )
        return cls(*sides), operands

    @property
    def has_both(self) -> bool:
        """Whether there is a limit on each side."""
        return not (np.isinf(self.low.value) or np.isinf(self.high.value))

    @property
    def has_any(self) -> bool:
        """Whether there is a limit on either side."""
        return not (np.isinf(self.low.value) and np.isinf(self.high.value))

    def of_block(self, inputs: Mapping[str, Array], limited: Array) -> Limits:
        """Give the limits of a block. The physical ones hold in the cells that are `limited` (cells,)."""
        low = self.low.of_block(inputs.get("valid_min"), limited, -np.inf)
        return Limits(low, self.high.of_block(inputs.get("valid_max"), limited, np.inf))


def _field(
    da: xr.DataArray, name: str, variable: Variable, series: Series, cells: xr.DataArray, members: int, year: int | None
) -> tuple[_Side, Operand]:
    """Bring an array of limits to the cells of the result, and find its entry for each step."""
    cycle = next((dim for dim in _CYCLES if dim in da.dims and dim not in cells.dims), None)
    dated = any(
        coord.ndim == 1 and coord.dims[0] not in cells.dims and holds_dates(coord) for coord in da.coords.values()
    )
    steps, core = None, []
    if dated:
        own = Series.of(da, name, strict=False)
        own.check_step(series.axis.step, series.role)
        own = own.comparable(variable)
        da, core, steps = own.da, [own.time_dim], _by_date(own.axis, series.axis, year, name)
    elif cycle:
        core, steps = [cycle], _by_cycle(da[cycle], series.axis, name)
    units = Variable.of(da, name, series.axis.step, strict=False).units
    conversion = Variable(units, name=variable.name, step=variable.step).conversion(variable, name, "the result")
    paired = pair(cells, da, ("the result", name), core, whole="obs")
    paired.warn_outside()
    da = onto_obs(paired)
    if foreign := [dim for dim in da.dims if dim not in (*core, *cells.dims)]:
        raise ValueError(
            f"{name} runs along {options.listed(foreign)}. It may run along the cells of the result, and along one of "
            f"time, {options.listed(_CYCLES)}."
        )
    return _Side(np.nan, False, conversion, None if steps is None else np.tile(steps, members)), operand(
        da, tuple(core)
    )


def _by_date(own: TimeAxis, axis: TimeAxis, year: int | None, name: str) -> Array:
    order = np.argsort(own.keys)
    keys = own.keys[order]
    a_year = 13 * 32 * DAY
    for moved in (0,) if year is None else (year - int(axis.year.min()), 0):
        wanted = axis.keys + moved * a_year
        place = np.searchsorted(keys, wanted, side="right") - 1
        # A date that its calendar lacks, such as 29 February, takes the day before.
        allowed = np.where(axis.day > 28, 2 * DAY, 0)
        if np.all((place >= 0) & (wanted - keys[place] <= allowed)):
            return np.asarray(order[place])
    raise ValueError(f"{name} lacks some of the dates of the result. Give it all of them, or give it by dayofyear.")


def _by_cycle(labels: xr.DataArray, axis: TimeAxis, name: str) -> Array:
    prop = str(labels.name)
    if prop not in labels.coords:
        raise ValueError(f"{name} has no labels along {prop}. Give it a coordinate of that name.")
    wanted = group_labels(prop, axis)
    if prop == "dayofyear" and labels.size in (360, 365, 366):
        wanted = nearest_days(wanted.size, labels.size) + 1
    wanted = wanted[Groups(axis, prop, 1, 1, wanted.size).label(axis)]
    steps = labels.to_index().get_indexer(wanted)
    if (steps < 0).any():
        raise ValueError(f"{name} lacks {prop} {options.listed(np.unique(wanted[steps < 0]), 12)}. Give it those too.")
    return np.asarray(steps)
