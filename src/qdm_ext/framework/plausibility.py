"""The last look at a result: it is reported where it lies far outside anything in the inputs."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qdm_ext.cf.variables import Variable
from qdm_ext.framework.plans import EXTREMES
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Limits, far_beyond
from qdm_ext.notices import Findings

_SENTENCE = (
    "In {}, the result lies far outside anything in the inputs, and should not be used. The method extrapolates "
    "there: use ECDFm or delta change with group='auto', or set valid_min and valid_max."
)


@dataclass(frozen=True)
class Plausibility:
    """Compares the extremes of a result with those of its inputs."""

    variable: Variable
    conversion: tuple[float, float] = (1.0, 0.0)
    """Takes the trained tables to the units of the result."""

    def __call__(self, inputs: Mapping[str, Array], sim: Array, scen: Array, limits: Limits) -> Findings:
        """Count the cells, from the extremes (2, cells) of `sim`, and of `scen` before its limits."""
        if EXTREMES[0] not in inputs:
            return Counter()
        variable = self.variable
        ref, hist = np.reshape(
            [inputs[n][:, 0] * self.conversion[0] + self.conversion[1] for n in EXTREMES], (2, 2, -1)
        )
        from_zero = variable.limits[0] == 0 and np.isfinite(variable.noise)
        margin = 10 * variable.noise if from_zero else 0.0
        if variable.name == "temperature":
            margin = Variable(variable.units, is_difference=True).value_of("10 K", "the margin")
        far = far_beyond(
            np.clip(scen, limits.low.min(axis=1), limits.high.max(axis=1)), ref, hist, sim, from_zero, margin
        )
        return Counter({(_SENTENCE, "cells"): int(far.sum())})
