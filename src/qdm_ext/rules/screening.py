"""The checks that values are what their labels say: within the variable's limits, and no running total."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from qdm_ext.cf.running_totals import accumulation, is_flow
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import TimeAxis
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.context import Table
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import far_outside
from qdm_ext.kernels.survey import Survey
from qdm_ext.kernels.sweep import Status, unusable
from qdm_ext.notices import Findings
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells

_PROBED_CELLS = 8


@dataclass(frozen=True)
class Screening(Rule):
    """A cell that lies far outside its variable's limits, as anomalies do, is not held to them, and has no dry days."""

    variable: Variable
    role: str
    has_dry_days: bool

    def _is_outside(self, block: Array, survey: Survey, findings: Findings) -> Array:
        """Tell which cells (cells,) of `block` (cells, time) lie so far outside, and count them."""
        low, high = self.variable.limits
        noise = self.variable.noise
        is_guessed = self.variable.is_likely_rain
        is_outside = far_outside(block, survey, low - noise, high + noise, any_value=is_guessed)
        if not is_guessed:  # A series that was only taken for rain is free to be negative.
            outcome = "give NaN" if self.has_dry_days else "get no limits"
            sentence = (
                f"In {{}}, `{self.role}` lies far outside the limits of {self.variable.name}, as anomalies or codes "
                f"for missing values do. They {outcome}. "
                'Check the units and missing values, or pass variable="signed" (--variable).'
            )
            findings[sentence, "cells"] += int(is_outside.sum())
        return is_outside

    @property
    def tables(self) -> dict[str, Table]:
        meaning = "Whether the observations keep to the limits of the variable"
        return {"limited": Table(meaning, dtype=np.int8, by_group=False)}

    def after_training(self, cells: TrainingCells) -> None:
        is_outside = self._is_outside(cells.inputs["ref"], cells.surveys["ref"], cells.findings)
        cells.tables["limited"][:, 0] = ~is_outside
        if self.variable.is_likely_rain:
            return
        status = cells.tables["status"]
        flagged = is_outside[:, None] & ~unusable(status, False)
        status[flagged] = Status.OUTSIDE_LIMITS
        if self.has_dry_days and flagged.any():
            for table in cells.tables.values():
                if table.dtype.kind == "f" and table.shape[:2] == flagged.shape:
                    table[flagged] = np.nan

    def before_adjusting(self, cells: AdjustingCells) -> None:
        cells.limited = ~self._is_outside(cells.inputs["sim"], cells.survey, cells.findings)

    def after_adjusting(self, cells: AdjustingCells) -> None:
        if self.has_dry_days and not self.variable.is_likely_rain:
            cells.scen[~cells.limited] = np.nan
            cells.outcome.scen_range[:, ~cells.limited] = np.nan


def could_be_running_total(series: Series, variable: Variable) -> bool:
    """Tell whether a series has amounts of what all inputs together say is a flow."""
    return series.variable.is_amount and is_flow(variable)


@dataclass(frozen=True)
class NoRunningTotal(Rule):
    """A lazy series is not computed just to be looked at, and one without a known name may be a store.

    By the time that a block shows a running total, it is too late to take differences, so it is refused.
    """

    role: str
    key: str
    """Its name among the inputs of a block."""

    def _check(self, block: Array, survey: Survey, axis: TimeAxis) -> None:
        cells = np.flatnonzero(survey.counts.any(axis=0))
        if not cells.size:
            return
        cells = cells[:: math.ceil(cells.size / _PROBED_CELLS)]
        first_member = block[cells, : axis.seconds.size]
        if accumulation(xr.Variable(("time", "cell"), first_member.T), axis).is_running_total:
            raise ValueError(
                f"`{self.role}` is a running total: its values keep growing from step to step. Pass the amount of "
                "each step, which for a total through the run is .diff('time'), or `cdo deltat`. If it is a store, "
                'such as the depth of snow, say so with variable="snow" or "other" (--variable).'
            )

    def before_training(self, cells: TrainingCells) -> None:
        self._check(cells.inputs[self.key], cells.surveys[self.key], cells.samplers[self.key].groups.axis)

    def before_adjusting(self, cells: AdjustingCells) -> None:
        self._check(cells.inputs[self.key], cells.survey, cells.sampler.groups.axis)
