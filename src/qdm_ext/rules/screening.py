"""The rule against a running total that was not seen when its series was read.

The check that data are the variable that their labels say.
"""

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


@dataclass(frozen=True)
class Screening(Rule):
    """A cell that lies far outside its variable's limits, as anomalies do, is not held to them, and has no dry days."""

    variable: Variable
    role: str
    has_dry_days: bool

    def _outside(self, block: Array, known: Survey, findings: Findings) -> Array:
        """Tell which cells (cells,) of `block` (cells, time) do. An unrecognised series is free to."""
        (low, high), noise, guessed = self.variable.limits, self.variable.noise, self.variable.is_likely_rain
        outside = far_outside(block, known, low - noise, high + noise, any_value=guessed)
        sentence = (
            f"In {{}}, `{self.role}` lies far outside the limits of {self.variable.name}, as anomalies or codes "
            f"for missing values do. They {'give NaN' if self.has_dry_days else 'get no limits'}. "
            'Check the units and missing values, or pass variable="signed" (--variable).'
        )
        findings[sentence, "cells"] += 0 if guessed else int(outside.sum())
        return outside

    @property
    def tables(self) -> dict[str, Table]:
        meaning = "Whether the observations keep to the limits of the variable"
        return {"limited": Table(meaning, dtype=np.int8, by_group=False)}

    def after_training(self, cells: TrainingCells) -> None:
        outside, status = (
            self._outside(cells.inputs["ref"], cells.surveys["ref"], cells.findings),
            cells.tables["status"],
        )
        cells.tables["limited"][:, 0] = ~outside
        flagged = outside[:, None] & ~unusable(status, False) & (not self.variable.is_likely_rain)
        status[flagged] = Status.OUTSIDE_LIMITS
        for table in cells.tables.values() if self.has_dry_days and flagged.any() else ():
            if table.dtype.kind == "f" and table.shape[:2] == flagged.shape:
                table[flagged] = np.nan

    def before_adjusting(self, cells: AdjustingCells) -> None:
        cells.limited = ~self._outside(cells.inputs["sim"], cells.survey, cells.findings)

    def after_adjusting(self, cells: AdjustingCells) -> None:
        if self.has_dry_days and not self.variable.is_likely_rain:
            cells.scen[~cells.limited] = cells.outcome.scen_range[:, ~cells.limited] = np.nan


_PROBED_CELLS = 8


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
