"""The options `valid_min` and `valid_max`.

Options that are arrays, brought to the cells and the steps of a result.
"""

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


@dataclass(frozen=True, eq=False)
class Field:
    """The way to read an array option."""

    conversion: tuple[float, float]
    steps: Array | None
    """The place in its operand of each step of the result."""

    def of_block(self, block: Array) -> Array:
        """Give it (cells, 1) or (cells, time), in the units of the result."""
        values = block.astype(np.float64) * self.conversion[0] + self.conversion[1]
        return values if self.steps is None else values[:, self.steps]


def read_field(
    da: xr.DataArray, name: str, variable: Variable, series: Series, cells: xr.DataArray, members: int, year: int | None
) -> tuple[Field, Operand]:
    """Bring an array to the cells of the result, and find its entry for each step.

    `cells` has the cells of the result, which has the dates of `series`, moved to start in `year` if there is one.
    """
    da = numeric_array(da, name)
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
    return Field(conversion, None if steps is None else np.tile(steps, members)), operand(da, tuple(core))


def _by_date(own: TimeAxis, axis: TimeAxis, year: int | None, name: str) -> Array:
    order = np.argsort(own.keys)
    keys = own.keys[order]
    a_year = 13 * 32 * DAY
    for moved in (0,) if year is None else (year - main_years(axis).start, 0):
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


SIDES = ("valid_min", "valid_max")
Finish = Callable[[dict[str, Array], Array, Array], Findings | None]
"""A last step on whole series. It gets the block's inputs and each step's month, and changes `scen` in place."""
_ABSENT = (-np.inf, np.inf)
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
        ends, values = [], [quantity_text(given.get(name, "auto")) for name in SIDES]
        for name, value, physical, absent in zip(SIDES, values, variable.limits, _ABSENT, strict=True):
            if isinstance(value, str):
                ends.append(physical if value == "auto" else variable.value_of(value, name))
            elif isinstance(value, xr.DataArray):
                ends.append(np.nan)
            elif value is None or options.is_number(value):
                ends.append(absent if value is None else float(value))
            else:
                raise ValueError(f"{name} must be 'auto', None, a number, a quantity or a DataArray, not {value!r}.")
        if ends[0] > ends[1]:
            raise ValueError(
                f"valid_min ({ends[0]:g}) is above valid_max ({ends[1]:g}), in {variable.units!r}. "
                "Give the lower one first."
            )
        return cls(
            tuple(ends), tuple(isinstance(value, str) and value == "auto" for value in values), finish, mean_change
        )

    def before_adjusting(self, cells: AdjustingCells) -> None:
        sides = []
        for name, end, is_physical, absent in zip(SIDES, self.ends, self.are_physical, _ABSENT, strict=True):
            side = cells.inputs.get(name, np.where(cells.limited | (not is_physical), end, absent)[:, None])
            sides.append(np.where(np.isnan(side), absent, side))
        cells.outcome.limits = Limits(*sides)

    def after_adjusting(self, cells: AdjustingCells) -> None:
        scen, limits, goes_on = cells.scen, cells.outcome.limits, self.finish or self.mean_change
        cells.findings += self._last_steps(cells.inputs, cells.sampler, scen)
        if np.isinf(self.ends).all() or not (goes_on or limits.exceeded(cells.outcome.scen_range.T, True).any()):
            return
        if goes_on and (rows := np.flatnonzero(limits.exceeded(scen))).size:  # They take turns until both hold.
            part, own = scen[rows], {name: values[rows] for name, values in cells.inputs.items()}
            for _ in range(_ROUNDS):
                limits.of(rows).clip(part)
                self._last_steps(own, cells.sampler, part)
            self._mark(cells)
            scen[rows] = part
        self._mark(cells)
        limits.clip(scen)

    def _last_steps(self, inputs: dict[str, Array], sampler: Sampler, scen: Array) -> Findings:
        findings = (self.finish and self.finish(inputs, sampler.months, scen)) or Counter()
        return findings + self.mean_change.match(inputs, sampler, scen) if self.mean_change else findings

    @staticmethod
    def _mark(cells: AdjustingCells) -> None:
        scen, limits = cells.scen, cells.outcome.limits
        for flag, side, is_past in ((Flag.VALID_MIN, limits.low, np.less), (Flag.VALID_MAX, limits.high, np.greater)):
            if np.isfinite(side).any():
                cells.outcome.tally.mark_where(flag, is_past(scen, side.astype(scen.dtype)))
