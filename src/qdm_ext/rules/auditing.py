"""The audit that runs inside a job, on a sample of each block, so that no input is read twice."""

from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from qdm_ext.cf.variables import Variable
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sweep import Status
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells
from qdm_ext.rules.setting import Setting
from qdm_ext.rules.soundness import Summary, Verdict, findings_of
from qdm_ext.rules.tables import SUMMARIES, Table

IS_AUDITED = ContextVar("is_audited", default=False)
"""Whether training keeps the summaries that the audit needs. They last for one call, and are never stored."""
SHARES_CELLS = ContextVar("shares_cells", default=False)
"""Whether the model lies on the observations' cells, so that none of its summaries will be interpolated."""
_LEAST_CELLS, _WIDEST_STRIDE = 32, 31
_HIGH_THRESHOLD = 10  # A `wet_day` of over 0.5 mm/d turns real rain into dry days on purpose.


def stride_for(cells: int) -> int:
    """Give how many cells each audited one stands for. It is odd, so as not to stay in some columns of a grid."""
    return min(max(cells // _LEAST_CELLS - 1, 0) | 1, _WIDEST_STRIDE)


def _sampled(lowest: Array, stride: int) -> Array:
    rows = np.flatnonzero(np.isfinite(lowest))
    return rows[min(stride // 2, rows.size // 2) :: stride]


@dataclass(frozen=True)
class Summarising(Rule):
    """Keeps what the audit must know of the training series, in every `stride`-th cell."""

    variable: Variable
    stride: int
    sizes: tuple[int, ...]

    @property
    def tables(self) -> dict[str, Table]:
        return {name: Table("Summary", dtype=np.float32, along=f"{name}_entry", by_group=False) for name in SUMMARIES}

    @property
    def axes(self) -> dict[str, Array]:
        return {f"{name}_entry": np.arange(size) for name, size in zip(SUMMARIES, self.sizes, strict=True)}

    def after_training(self, cells: TrainingCells) -> None:
        rows = _sampled(cells.tables["lowest_ref"][:, 0], self.stride)
        for name, (role, sampler) in zip(SUMMARIES, cells.samplers.items(), strict=True):
            cells.tables[name][:] = np.nan
            if rows.size:
                cells.tables[name][rows] = Summary.of(
                    cells.inputs[role], rows, cells.surveys[role], sampler, self.variable
                ).values


@dataclass(frozen=True)
class Auditing(Rule):
    """Checks on inputs catch the slips that were thought of. This one looks at the result."""

    setting: Setting
    corrects: bool
    stride: int
    first_years: tuple[int, ...]
    may_be_nan: bool
    reads, may_read = SUMMARIES, ("status",)

    def _trained(self, values: Array, first_year: int) -> Summary:
        return Summary(values, first_year).converted(self.setting.scale, self.setting.offset)

    def after_adjusting(self, cells: AdjustingCells) -> None:
        usable = (
            np.isfinite(cells.inputs[SUMMARIES[0]][:, 12:24]).any(axis=1)
            & cells.limited
            & np.isfinite(cells.outcome.sim_range[0])
        )
        rows = _sampled(np.where(usable, 0, np.nan), self.stride)
        if not rows.size:
            return
        first, hist = (
            self._trained(cells.inputs[n][rows], y) for n, y in zip(SUMMARIES, self.first_years, strict=True)
        )
        source = Summary.of(cells.inputs["sim"], rows, cells.survey, cells.sampler, self.setting.variable)
        scen = Summary.of(cells.scen, rows, None, cells.sampler.unconverted, self.setting.variable)
        ref, sim = (first, source) if self.corrects else (source, first)
        found = Verdict(ref, hist, sim, scen, self.setting.variable, self.corrects).all()
        # What the user has asked for, or has been told of already, is no finding.
        status = cells.inputs["status"][rows] if "status" in cells.inputs else np.zeros((rows.size, 1))
        found["values_lost"] &= ~((status > Status.NO_DATA).any(axis=1) | self.may_be_nan)
        if self.setting.dry and self.setting.dry.threshold > _HIGH_THRESHOLD * self.setting.variable.noise:
            found["values_piled"][:] = False
        cells.findings += findings_of(found, self.setting.variable)
