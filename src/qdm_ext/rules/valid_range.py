"""The options `valid_min` and `valid_max`."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.units import quantity_text
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.samplers import Sampler
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Limits
from qdm_ext.kernels.tally import Flag
from qdm_ext.notices import Findings
from qdm_ext.rules.base import AdjustingCells, Rule
from qdm_ext.rules.mean_change import MeanChange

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
