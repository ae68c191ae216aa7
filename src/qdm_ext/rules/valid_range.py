"""The options `valid_min` and `valid_max`, and how an array option reaches the cells and steps of a result."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.pairing import pair
from qdm_ext.cf.periods import main_years
from qdm_ext.cf.series import Series, numeric_array
from qdm_ext.cf.timeaxis import DAY, TimeAxis, holds_dates
from qdm_ext.cf.units import quantity_text
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.blocks import Operand
from qdm_ext.engine.cells import operand
from qdm_ext.engine.groups import Groups, Sampler, group_labels, nearest_days
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag, Limits
from qdm_ext.notices import Findings
from qdm_ext.rules.base import AdjustingCells, Rule
from qdm_ext.rules.mean_change import MeanChange

_CYCLES = ("dayofyear", "month", "season", "hour")
_KEYS_IN_A_YEAR = 13 * 32 * DAY  # The keys of a time axis count every month as 32 days, in any calendar.


@dataclass(frozen=True, eq=False)
class Field:
    """The way to read an array option."""

    conversion: tuple[float, float]
    steps: Array | None
    """The place in its operand of each step of the result."""

    def of_block(self, block: Array) -> Array:
        """Give it (cells, 1) or (cells, time), in the units of the result."""
        scale, offset = self.conversion
        values = block.astype(np.float64) * scale + offset
        return values if self.steps is None else values[:, self.steps]


def _has_dates(da: xr.DataArray, cells: xr.DataArray) -> bool:
    along_other_dims = [coord for coord in da.coords.values() if coord.ndim == 1 and coord.dims[0] not in cells.dims]
    return any(map(holds_dates, along_other_dims))


def read_field(
    da: xr.DataArray, name: str, variable: Variable, series: Series, cells: xr.DataArray, members: int, year: int | None
) -> tuple[Field, Operand]:
    """Bring the array of the option `name` to the cells of the result, and find its entry for each step.

    `cells` has the cells of the result, which has the dates of `series`, moved to start in `year` if there is one.
    """
    da = numeric_array(da, name)
    cycles = [dim for dim in _CYCLES if dim in da.dims and dim not in cells.dims]
    steps = None
    core: tuple[str, ...] = ()
    if _has_dates(da, cells):
        dated = Series.of(da, name, strict=False)
        dated.check_step(series.axis.step, series.role)
        dated = dated.comparable(variable)
        da = dated.da
        core = (dated.time_dim,)
        steps = np.tile(_by_date(dated.axis, series.axis, year, name), members)
    elif cycles:
        core = (cycles[0],)
        steps = np.tile(_by_cycle(da[cycles[0]], series.axis, name), members)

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
    return Field(conversion, steps), operand(da, core)


def _by_date(of_option: TimeAxis, of_result: TimeAxis, year: int | None, name: str) -> Array:
    """Find each date of the result among those of the option. A result that is moved may have them either way."""
    order = np.argsort(of_option.keys)
    keys = of_option.keys[order]
    # A date that the option's calendar lacks, such as 29 February, takes the day before.
    tolerance = np.where(of_result.day > 28, 2 * DAY, 0)
    shifts = [0]
    if year is not None:
        shifts.insert(0, year - main_years(of_result).start)
    for years in shifts:
        wanted = of_result.keys + years * _KEYS_IN_A_YEAR
        place = np.searchsorted(keys, wanted, side="right") - 1
        if np.all((place >= 0) & (wanted - keys[place] <= tolerance)):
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


SIDES = ("valid_min", "valid_max")
Finish = Callable[[dict[str, Array], Array, Array], Findings | None]
"""A last step on whole series. It gets the block's inputs and each step's month, and changes `scen` in place."""
_NO_LIMITS = (-np.inf, np.inf)
_ROUNDS = 12


@dataclass(frozen=True)
class ValidRange(Rule):
    """Results keep to the physical limits of their variable, or to the user's."""

    ends: tuple[float, ...]
    """NaN stands for an array, which is among the inputs."""
    are_physical: tuple[bool, ...]
    finish: Finish | None = None
    mean_change: MeanChange | None = None
    """The last steps of the plan and of `preserve_mean_change`, which limits would undo."""
    may_read = ("limited",)

    @classmethod
    def read(
        cls, given: Mapping[str, Any], variable: Variable, finish: Finish | None, mean_change: MeanChange | None
    ) -> "ValidRange":
        """Check the options."""
        ends = []
        are_physical = []
        for name, physical, no_limit in zip(SIDES, variable.limits, _NO_LIMITS, strict=True):
            value = quantity_text(given.get(name, "auto"))
            are_physical.append(isinstance(value, str) and value == "auto")
            if are_physical[-1]:
                ends.append(physical)
            elif isinstance(value, str):
                ends.append(variable.value_of(value, name))
            elif isinstance(value, xr.DataArray):
                ends.append(np.nan)
            elif value is None:
                ends.append(no_limit)
            elif options.is_number(value):
                ends.append(float(value))
            else:
                raise ValueError(f"{name} must be 'auto', None, a number, a quantity or a DataArray, not {value!r}.")
        if ends[0] > ends[1]:
            raise ValueError(
                f"valid_min ({ends[0]:g}) is above valid_max ({ends[1]:g}), in {variable.units!r}. "
                "Give the lower one first."
            )
        return cls(tuple(ends), tuple(are_physical), finish, mean_change)

    @property
    def has_limits(self) -> bool:
        """Whether there is one on either side."""
        return not np.isinf(self.ends).all()

    def before_adjusting(self, cells: AdjustingCells) -> None:
        sides = []
        for name, end, is_physical, no_limit in zip(SIDES, self.ends, self.are_physical, _NO_LIMITS, strict=True):
            if name in cells.inputs:
                limit = cells.inputs[name]
            else:  # A cell that lies far outside the physical limits is not held to them.
                limit = np.where(cells.limited | (not is_physical), end, no_limit)[:, None]
            sides.append(np.where(np.isnan(limit), no_limit, limit))
        cells.outcome.limits = Limits(*sides)

    def after_adjusting(self, cells: AdjustingCells) -> None:
        limits = cells.outcome.limits
        cells.findings += self._last_steps(cells.inputs, cells.sampler, cells.scen)
        if not self.has_limits:
            return
        if self.finish or self.mean_change:
            self._take_turns(cells)
        elif not limits.exceeded(cells.outcome.scen_range.T, True).any():
            return
        self._mark(cells)
        limits.clip(cells.scen)

    def _take_turns(self, cells: AdjustingCells) -> None:
        """Alternate the limits and the last steps, in the cells that are past a limit, until both hold."""
        limits = cells.outcome.limits
        rows = np.flatnonzero(limits.exceeded(cells.scen))
        if not rows.size:
            return
        scen = cells.scen[rows]
        inputs = {name: values[rows] for name, values in cells.inputs.items()}
        for _ in range(_ROUNDS):
            limits.of(rows).clip(scen)
            self._last_steps(inputs, cells.sampler, scen)
        self._mark(cells)
        cells.scen[rows] = scen

    def _last_steps(self, inputs: dict[str, Array], sampler: Sampler, scen: Array) -> Findings:
        findings: Findings = Counter()
        if self.finish:
            findings += self.finish(inputs, sampler.months, scen) or Counter()
        if self.mean_change:
            findings += self.mean_change.match(inputs, sampler, scen)
        return findings

    @staticmethod
    def _mark(cells: AdjustingCells) -> None:
        scen = cells.scen
        limits = cells.outcome.limits
        if np.isfinite(limits.low).any():
            cells.outcome.tally.mark_where(Flag.VALID_MIN, scen < limits.low.astype(scen.dtype))
        if np.isfinite(limits.high).any():
            cells.outcome.tally.mark_where(Flag.VALID_MAX, scen > limits.high.astype(scen.dtype))
