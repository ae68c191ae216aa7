"""The check that data are the variable that their labels say."""

from dataclasses import dataclass

import numpy as np

from qdm_ext.cf.variables import Variable
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import far_outside
from qdm_ext.kernels.sampling.survey import Survey
from qdm_ext.kernels.sweep import Status, unusable
from qdm_ext.notices import Findings
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells
from qdm_ext.rules.tables import Table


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
