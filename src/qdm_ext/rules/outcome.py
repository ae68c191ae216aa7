"""The checks on how a job went: the groups that could not be trained, and results far outside their inputs."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from qdm_ext.cf.variables import Variable
from qdm_ext.engine.context import EXTREMES, MethodContext, Table, flag_attrs
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.sweep import MIN_VALUES, Status, Tables, unusable
from qdm_ext.notices import Findings
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells

STATUS = Table("Outcome of training", dtype=np.int8, attrs=flag_attrs(Status))
_PROBLEMS = {
    Status.TOO_FEW_VALUES: f"have fewer than {MIN_VALUES} valid training values and give NaN",
    Status.FIT_FAILED: "have a fit that failed and give NaN",
    Status.NOT_CONVERGED: "have a fit that did not converge and keep the best parameters found",
    Status.POOR_FIT: "have a distribution whose quantiles are far from the sample's (try another dist or method)",
}
_UNSEEN = "Training never saw {}, which give NaN. Train on the same months."
_SIM_FIT = "The fit to `sim` {}. Check its values, or try another dist or method."
_SIM_PROBLEMS = {
    Status.FIT_FAILED: "failed in # groups of cells, which give NaN",
    Status.POOR_FIT: "is far from its quantiles in # groups of cells",
}

# A result is implausible at so many times the record of its inputs, or beyond their range by a share of it.
_TIMES_THE_RECORD = 4.0
_SHARE_OF_THE_RANGE = 0.25
_LEAST_FOR_TEMPERATURE = "10 K"
_FAR_OUTSIDE = "In {}, the result lies far outside anything in the inputs, and should not be used. "
_ADVICE_FOR_A_MAP = (
    "The method extrapolates there: use ECDFm or delta change with group='auto', or set valid_min and valid_max."
)
_ADVICE_FOR_FACTORS = "A factor rests on too few values there: lower max_factor, or set valid_min and valid_max."


def status_findings(status: Array) -> Findings:
    """Count all that training could not do."""
    sentence = "Of the groups of all cells, {}. `ds.status` shows which."
    return Counter({(sentence, problem): int(np.count_nonzero(status == code)) for code, problem in _PROBLEMS.items()})


class Untrained(Rule):
    """A group that could not be trained or fitted gives NaN, and is reported."""

    reads = ("status",)

    @property
    def tables(self) -> dict[str, Table]:
        return {"status": STATUS}

    def after_training(self, cells: TrainingCells) -> None:
        cells.findings += status_findings(cells.tables["status"])

    def correct(self, cells: AdjustingCells, sim: Sample, tables: Tables, result: dict[str, Array]) -> None:
        status = tables["status"]
        is_blank = np.zeros(status.shape, bool)
        if status.any():
            has_dry_days = cells.sampler.reading.edge is not None
            is_blank = unusable(status, has_dry_days)
        if is_blank.any():
            result["scen"][is_blank] = np.nan
            # A lead of a forecast may lack a group that the others have.
            has_other_groups = tables.by_row((cells.inputs["status"] == Status.TRAINED).any(axis=1))
            cells.findings[_UNSEEN, "groups of cells"] += int(((status == Status.NO_DATA) & has_other_groups).sum())
        if "status" in result:
            for code, problem in _SIM_PROBLEMS.items():
                cells.findings[_SIM_FIT, problem] += int((result["status"][~is_blank] == code).sum())


@dataclass(frozen=True)
class Plausibility(Rule):
    """A fixed map can extrapolate to any value, so the extremes of a result are compared with those of its inputs."""

    context: MethodContext
    has_max_factor: bool
    """Whether the method takes ratios that `max_factor` can limit."""
    reads = EXTREMES

    def _range_of_inputs(self, cells: AdjustingCells) -> tuple[Array, Array]:
        """Give the least and the most (cells,) of the three inputs, and of the observations with the model's change."""
        trained = [cells.inputs[name][:, 0] * self.context.scale + self.context.offset for name in EXTREMES]
        # The observations and the future may come in either order: both roles give the same change.
        first, hist = np.reshape(trained, (2, 2, -1))
        adjusted = cells.outcome.sim_range
        with np.errstate(all="ignore"):
            ranges = np.array([first, hist, adjusted, first + adjusted - hist])
            return np.fmin.reduce(ranges[:, 0]), np.fmax.reduce(ranges[:, 1])

    def after_adjusting(self, cells: AdjustingCells) -> None:
        variable = self.context.variable
        limits = cells.outcome.limits
        lowest, highest = np.clip(cells.outcome.scen_range, limits.low.min(axis=1), limits.high.max(axis=1))
        low, high = self._range_of_inputs(cells)
        if variable.limits[0] == 0 and np.isfinite(variable.noise):
            is_far = highest > _TIMES_THE_RECORD * np.maximum(high, 10 * variable.noise)
        else:
            margin = _SHARE_OF_THE_RANGE * (high - low)
            if variable.name == "temperature":
                difference = Variable(variable.units, is_difference=True)
                margin = margin.clip(difference.value_of(_LEAST_FOR_TEMPERATURE, "margin"))
            margin += 1e-4 * np.abs(high)  # A constant series has no range, but is rounded.
            is_far = (lowest < low - margin) | (highest > high + margin)
        advice = _ADVICE_FOR_FACTORS if self.has_max_factor else _ADVICE_FOR_A_MAP
        cells.findings[_FAR_OUTSIDE + advice, "cells"] += int(is_far.sum())
