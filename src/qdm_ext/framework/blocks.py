"""Run the plans of a method on one block of cells, under the rules that all methods share."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qdm_ext.engine.groups import Groups, nearest_days
from qdm_ext.framework.limits import Screening, ValidRange
from qdm_ext.framework.plans import EXTREMES, Adjusting, Finish, Monthly, Training, status_findings
from qdm_ext.framework.plausibility import Plausibility
from qdm_ext.kernels import sweep
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Limits
from qdm_ext.kernels.sampling.dry import DryDays, uniform
from qdm_ext.kernels.sampling.means import monthly_sums
from qdm_ext.kernels.sampling.samples import Dates, Reading, Source
from qdm_ext.kernels.sweep import Status
from qdm_ext.notices import Findings

_ROUNDS = 12
_SIM_FIT = "The fit to `sim` {}. Check its values, or try another dist."
_SIM_PROBLEMS = {
    Status.FIT_FAILED: "failed in # groups of cells, which give NaN",
    Status.POOR_FIT: "is far from its quantiles in # groups of cells",
}


@dataclass(frozen=True, eq=False)
class Feed:
    """How the blocks of one series become sources of samples."""

    groups: Groups
    reading: Reading
    seed: int | None = None
    member: int = 0
    """Its place among members that are taken one by one, so that each has draws of its own."""

    @cached_property
    def _reading(self) -> Reading:
        if self.seed is None or not self.reading.spread:
            return self.reading
        return replace(self.reading, draws=self._draws)

    @cached_property
    def _draws(self) -> Array:
        # Keyed on the date and not on the cell: chunks cannot matter, and new wet days are coherent in space.
        members = self.member * self.groups.members + np.arange(self.groups.members)
        return uniform((self.groups.axis.keys + (members[:, None] << 48)).ravel(), self.seed or 0)

    @cached_property
    def _dates(self) -> Dates:
        axis, days = self.groups.axis, self.groups.axis.longest_year
        year, day = (np.tile(x, self.groups.members) for x in (axis.year - axis.year.min(), axis.dayofyear - 1))
        return Dates(year, day, nearest_days(days, 366)[day], nearest_days(366, days), self._draws)

    @cached_property
    def months(self) -> Array:
        """The month of each step of a block, from 0."""
        return np.tile(self.groups.axis.month - 1, self.groups.members)

    def monthly(self, block: Array) -> Monthly:
        """Describe a block (cells, time) by month, in the units of the work."""
        total, count = monthly_sums(block, self.months)
        with np.errstate(invalid="ignore"):
            return Monthly(total / count * self.reading.scale + self.reading.offset, count)

    def source(self, block: Array) -> Source:
        """Wrap a block (cells, time)."""
        return Source(block, self.groups.index, self._reading, lambda: self._dates)

    def sources(self, block: Array) -> list[Source]:
        """Wrap a block once for each moving window. They share its values."""
        return [Source(block, index, self._reading, lambda: self._dates) for index in self.groups.indexes]


def _unflattened(blocks: Mapping[str, Array], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    return {name: blocks[name].reshape(len(blocks[name]), *shape) for name, shape in shapes.items()}


@dataclass(frozen=True, eq=False)
class TrainBlock:
    """Train the cells of one block."""

    plan: Training
    ref: Feed
    hist: Feed
    shapes: Mapping[str, tuple[int, ...]]
    """Those of the tables by group, after the cells."""
    dry: DryDays | None
    slide: bool
    screening: Screening | None

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        """Fill the tables."""
        ref, hist = self.ref.source(inputs["ref"]), self.hist.source(inputs["hist"])
        tables = _unflattened(outputs, self.shapes)
        extremes = sweep.train(self.plan.fit, ref, hist, self.dry, self.slide, tables)
        summaries = dict(zip(EXTREMES, extremes.reshape(4, -1), strict=True))
        if self.plan.summarise:
            summaries |= self.plan.summarise(self.ref.monthly(inputs["ref"]), self.hist.monthly(inputs["hist"]))
        if self.plan.describe:
            summaries |= self.plan.describe(ref, hist)
        for name, values in summaries.items():
            outputs[name][:] = values.reshape(len(values), -1)
        findings = status_findings(tables["status"])
        if self.screening:
            outside, found = self.screening(inputs["ref"])
            outputs["limited"][:, 0] = ~outside
            if not self.screening.variable.is_likely_rain:
                self._flag(outside, tables)
            findings += found
        return findings

    def _flag(self, outside: Array, tables: dict[str, Array]) -> None:
        flagged = outside[:, None] & ~sweep.unusable(tables["status"], False)
        tables["status"][flagged] = Status.OUTSIDE_LIMITS
        for table in tables.values() if self.dry else ():
            if table.dtype.kind == "f":
                table[flagged] = np.nan


@dataclass(frozen=True, eq=False)
class AdjustBlock:
    """Adjust the cells of one block."""

    plan: Adjusting
    sim: Feed
    shapes: Mapping[str, tuple[int, ...]]
    """Those of the tables by group, after the cells."""
    slide: bool
    valid: ValidRange
    screening: Screening | None
    """For observations, which training has not seen."""
    plausibility: Plausibility | None

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        """Fill `scen`."""
        scen, findings = outputs["scen"], Counter[tuple[str, str]]()
        limited = inputs["limited"][:, 0] > 0 if "limited" in inputs else np.ones(len(scen), bool)
        if self.screening:
            outside, findings = self.screening(inputs["sim"])
            limited = ~outside
        limits, outcome = self.valid.of_block(inputs, limited), sweep.Outcome.empty(len(scen))
        tables = inputs | _unflattened(inputs, self.shapes)
        nodes, records = self.plan.keeps_to_record, None
        if nodes is not None and EXTREMES[0] in inputs:
            observed, modelled = (inputs[name][:, 0].astype(np.float64) for name in EXTREMES[1::2])
            records = sweep.Records(observed, modelled, nodes)
        for source in self.sim.sources(inputs["sim"]):
            sweep.adjust(self.plan.apply, source, tables, limits, self.slide, outputs, outcome, records)
        if self.screening and self.screening.has_dry_days and not self.screening.variable.is_likely_rain:
            scen[~limited] = outcome.scen[:, ~limited] = np.nan
        if "least_wet" in inputs:  # Pooled members have decided their dry days apart.
            scen[:] = np.where(inputs["least_wet"] == 0, 0 * scen, np.fmax(scen, inputs["least_wet"]) + 0 * scen)
        if self.plan.finish:
            findings += self._finish(self.plan.finish, inputs, scen, limits) or Counter()
        if self.plan.finish or limits.exceeded(outcome.scen.T, at_any_step=True).any():
            limits.clip(scen)
        if self.plausibility:
            findings += self.plausibility(inputs, outcome.sim, outcome.scen, limits)
        return findings + Counter(
            {(_SIM_FIT, text): int(outcome.statuses[code]) for code, text in _SIM_PROBLEMS.items()}
        )

    def _finish(self, finish: Finish, inputs: dict[str, Array], scen: Array, limits: Limits) -> Findings | None:
        """Take the plan's last step. Where the limits undo a part of it, the two take turns until both hold."""
        findings = finish(inputs, self.sim.months, scen)
        rows = np.flatnonzero(limits.exceeded(scen)) if self.valid.has_any else np.empty(0, int)
        if rows.size:
            part, own = scen[rows], {name: values[rows] for name, values in inputs.items()}
            for _ in range(_ROUNDS):
                limits.of(rows).clip(part)
                finish(own, self.sim.months, part)
            scen[rows] = part
        return findings
