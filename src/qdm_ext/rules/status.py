"""How training went, and what follows for the result."""

from collections import Counter

import numpy as np

from qdm_ext.engine.context import Table, flag_attrs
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
    Status.POOR_FIT: "have a distribution whose quantiles are far from the sample's (try another dist)",
}
_UNSEEN = "Training never saw {}, which give NaN. Train on the same months."
_SIM_FIT = "The fit to `sim` {}. Check its values, or try another dist."
_SIM_PROBLEMS = {
    Status.FIT_FAILED: "failed in # groups of cells, which give NaN",
    Status.POOR_FIT: "is far from its quantiles in # groups of cells",
}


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
        blank = unusable(status, cells.sampler.reading.edge is not None) if status.any() else status > 0
        result["scen"][blank] = np.nan
        if blank.any():  # A lead of a forecast may lack a group that the others have.
            has_others = tables.by_row((cells.inputs["status"] == Status.TRAINED).any(axis=1))
            cells.findings[_UNSEEN, "groups of cells"] += int(((status == Status.NO_DATA) & has_others).sum())
        for code, text in _SIM_PROBLEMS.items() if "status" in result else ():
            cells.findings[_SIM_FIT, text] += int((result["status"][~blank] == code).sum())
