"""The rule against a running total that was not seen when its series was read."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from qdm_ext.cf.running_totals import accumulation, is_flow
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import TimeAxis
from qdm_ext.cf.variables import Variable
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.survey import Survey
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells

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
