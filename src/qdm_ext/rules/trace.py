"""What counts as a trace amount."""

from dataclasses import dataclass

import numpy as np

from qdm_ext.kernels.sampling.dry import DryDays
from qdm_ext.kernels.sampling.means import weighted_mean
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells
from qdm_ext.rules.setting import Setting
from qdm_ext.rules.tables import Table

_SHARE = 0.1


@dataclass(frozen=True)
class TraceAmount(Rule):
    """What is a trace in the tropics is ordinary snowfall at the pole.

    So it is at most a tenth of the cell's typical amount, which is its mean weighted by the values.
    """

    setting: Setting
    role: str
    """The series that has the present climate."""
    reads = ("trace",)

    @property
    def tables(self) -> dict[str, Table]:
        return {"trace": Table("Amount under which a ratio is held", self.setting.variable.units, by_group=False)}

    def before_training(self, cells: TrainingCells) -> None:
        size = weighted_mean(*cells.means(self.role, by_value=True))
        dry = self.setting.dry or DryDays(0.0, 0.0)
        own = np.where(size > dry.threshold, np.maximum(_SHARE * size, dry.threshold), np.inf)
        cells.trace = cells.tables["trace"][:, 0] = np.minimum(own, dry.trace)

    def before_adjusting(self, cells: AdjustingCells) -> None:
        cells.trace = cells.inputs["trace"][:, 0]
