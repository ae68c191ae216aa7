"""Run the plans of a method on one block of cells, under the rules that all methods share."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qdm_ext.engine.groups import Groups
from qdm_ext.framework.limits import Screening, ValidRange
from qdm_ext.framework.plans import Adjusting, Training, status_findings
from qdm_ext.kernels import sweep
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Limits
from qdm_ext.kernels.sampling.dry import DryDays, uniform
from qdm_ext.kernels.sampling.samples import Reading
from qdm_ext.kernels.sweep import Status
from qdm_ext.notices import Findings

_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Feed:
    """How the blocks of one series become sources of samples."""

    groups: Groups
    reading: Reading
    seed: int | None = None

    @cached_property
    def _reading(self) -> Reading:
        if self.seed is None or not self.reading.spread:
            return self.reading
        # Keyed on the date and not on the cell: chunks cannot matter, and new wet days are coherent in space.
        keys = self.groups.axis.keys + (np.arange(self.groups.members)[:, None] << 48)
        return replace(self.reading, draws=uniform(keys.ravel(), self.seed))

    def source(self, block: Array) -> sweep.Source:
        """Wrap a block (cells, time)."""
        return sweep.Source(block, self.groups.index, self._reading)

    def sources(self, block: Array) -> list[sweep.Source]:
        """Wrap a block once for each moving window. They share its values."""
        return [sweep.Source(block, index, self._reading) for index in self.groups.indexes]


def _by_group(blocks: Mapping[str, Array], groups: int, by_quantile: Mapping[str, bool]) -> dict[str, Array]:
    return {n: blocks[n].reshape(len(blocks[n]), groups, *([-1] if wide else [])) for n, wide in by_quantile.items()}


@dataclass(frozen=True, eq=False)
class TrainBlock:
    """Train the cells of one block."""

    plan: Training
    ref: Feed
    hist: Feed
    dry: DryDays | None
    slide: bool
    screening: Screening | None

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        """Fill the tables."""
        ref, hist = self.ref.source(inputs["ref"]), self.hist.source(inputs["hist"])
        tables = _by_group(outputs, self.ref.groups.size, {n: t.by_quantile for n, t in self.plan.tables.items()})
        sweep.train(self.plan.fit, ref, hist, self.dry, self.slide, tables)
        for name, (_, summarise) in self.plan.summaries.items():
            outputs[name][:, 0] = summarise(ref.mean(), hist.mean())
        findings = status_findings(tables["status"])
        if self.screening:
            outside, found = self.screening(inputs["ref"])
            outputs["limited"][:, 0], status = ~outside, tables["status"]
            if not self.screening.variable.is_likely_rain:
                flagged = outside[:, None] & ~sweep.unusable(status, False)
                status[flagged] = Status.OUTSIDE_LIMITS
                for table in tables.values() if self.dry else ():
                    if table.dtype.kind == "f":
                        table[flagged] = np.nan
            findings += found
        return findings


@dataclass(frozen=True, eq=False)
class AdjustBlock:
    """Adjust the cells of one block."""

    plan: Adjusting
    sim: Feed
    by_quantile: Mapping[str, bool]
    slide: bool
    valid: ValidRange
    screening: Screening | None
    """For observations, which training has not seen."""

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        """Fill `scen`."""
        scen, findings = outputs["scen"], Counter[tuple[str, str]]()
        limited = inputs["limited"][:, 0] > 0 if "limited" in inputs else np.ones(len(scen), bool)
        if self.screening:
            outside, findings = self.screening(inputs["sim"])
            limited = ~outside
        limits = self.valid.of_block(inputs, limited)
        tables = _by_group(inputs, self.sim.groups.size, self.by_quantile)
        failed = sum(
            sweep.adjust(self.plan.apply, source, tables, limits, self.slide, outputs)
            for source in self.sim.sources(inputs["sim"])
        )
        findings["The fit to `sim` failed in {}, which give NaN. Check its values there.", "groups of cells"] = failed
        if self.screening and self.screening.has_dry_days and not self.screening.variable.is_likely_rain:
            scen[~limited] = np.nan
        self._finish(inputs, scen, limits)
        limits.clip(scen)
        return findings

    def _finish(self, inputs: dict[str, Array], scen: Array, limits: Limits) -> None:
        """Take the plan's last step. Where the limits undo a part of it, the two take turns until both hold."""
        if self.plan.finish is None:
            return
        self.plan.finish(inputs, scen)
        rows = np.flatnonzero(limits.exceeded(scen)) if self.valid.has_any else np.empty(0, int)
        if rows.size:
            part, own = scen[rows], {name: values[rows] for name, values in inputs.items()}
            for _ in range(_ROUNDS):
                limits.of(rows).clip(part)
                self.plan.finish(own, part)
            scen[rows] = part
