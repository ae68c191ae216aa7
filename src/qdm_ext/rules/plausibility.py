"""The check that a result does not lie far outside anything in the inputs."""

from dataclasses import dataclass

import numpy as np

from qdm_ext.cf.variables import Variable
from qdm_ext.engine.context import EXTREMES, MethodContext
from qdm_ext.rules.base import AdjustingCells, Rule

_FAR_RATIO, _FAR_SPAN, _FAR_TEMPERATURE = 4.0, 0.25, "10 K"
_SENTENCE = "In {}, the result lies far outside anything in the inputs, and should not be used. "
_FOR_A_MAP = (
    "The method extrapolates there: use ECDFm or delta change with group='auto', or set valid_min and valid_max."
)
_FOR_FACTORS = "A factor rests on too few values there: lower max_factor, or set valid_min and valid_max."


@dataclass(frozen=True)
class Plausibility(Rule):
    """A fixed map can extrapolate to any value, so the extremes of a result are compared with those of its inputs."""

    context: MethodContext
    has_max_factor: bool
    """Whether the method takes ratios that `max_factor` can limit."""
    reads = EXTREMES

    def after_adjusting(self, cells: AdjustingCells) -> None:
        context, variable, outcome = self.context, self.context.variable, cells.outcome
        trained = [cells.inputs[name][:, 0] * context.scale + context.offset for name in EXTREMES]
        scen = np.clip(outcome.scen_range, outcome.limits.low.min(axis=1), outcome.limits.high.max(axis=1))
        # The observations and the future may come in either order: both roles give the same change.
        (first, past), second = np.reshape(trained, (2, 2, -1)), outcome.sim_range
        with np.errstate(all="ignore"):
            expected = np.array([first, past, second, first + second - past])
            low, high = np.fmin.reduce(expected[:, 0]), np.fmax.reduce(expected[:, 1])
        if variable.limits[0] == 0 and np.isfinite(variable.noise):
            far = scen[1] > _FAR_RATIO * np.maximum(high, 10 * variable.noise)
        else:
            margin = _FAR_SPAN * (high - low)
            if variable.name == "temperature":
                margin = margin.clip(Variable(variable.units, is_difference=True).value_of(_FAR_TEMPERATURE, "margin"))
            margin += 1e-4 * np.abs(high)
            far = (scen[0] < low - margin) | (scen[1] > high + margin)
        advice = _FOR_FACTORS if self.has_max_factor else _FOR_A_MAP
        cells.findings[_SENTENCE + advice, "cells"] += int(far.sum())
