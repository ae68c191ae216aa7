"""Run a plan and its rules on one block of cells."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from qdm_ext.cf.periods import Period
from qdm_ext.engine.context import EXTREMES
from qdm_ext.engine.groups import Sampler
from qdm_ext.kernels import sweep
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Limits, Tally
from qdm_ext.kernels.samples import Sample, Source, SummedSample
from qdm_ext.notices import Findings
from qdm_ext.pipeline import history
from qdm_ext.pipeline.plans import Adjusting, Training
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells
from qdm_ext.rules.short_records import outruns_training
from qdm_ext.rules.valid_range import Field


@dataclass(frozen=True, eq=False, kw_only=True)
class _Task:
    rules: tuple[Rule, ...]
    shapes: Mapping[str, tuple[int, ...]]
    """Those of the tables by group, after the cells."""
    slides: bool
    trace: float | None

    def _unflattened(self, blocks: dict[str, Array]) -> dict[str, Array]:
        """Give the tables (cells, n) of a block their own dimensions back."""
        shaped = {name: blocks[name].reshape(len(blocks[name]), *shape) for name, shape in self.shapes.items()}
        return blocks | shaped

    def _traces(self, cells: int) -> Array | None:
        return None if self.trace is None else np.full(cells, self.trace)


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainTask(_Task):
    """Train the cells of one block."""

    plan: Training
    samplers: Mapping[str, Sampler]
    least_values: int

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        """Fill the tables."""
        cells = TrainingCells(inputs, self.samplers, self._unflattened(outputs), self._traces(len(inputs["ref"])))
        for rule in self.rules:
            rule.before_training(cells)

        ref = self.samplers["ref"].source(inputs["ref"], cells.trace)
        hist = self.samplers["hist"].source(inputs["hist"], cells.trace)
        by_group = {name: cells.tables[name] for name in self.shapes}
        extremes = sweep.train(self._fit, ref, hist, self._batches(cells, ref, hist), self.least_values, by_group)

        by_cell = dict(zip(EXTREMES, extremes.reshape(4, -1), strict=True))
        if self.plan.summarise:
            by_cell |= self.plan.summarise(cells.means("ref"), cells.means("hist"))
        if self.plan.describe:
            by_cell |= self.plan.describe(ref, hist)
        for name, values in by_cell.items():
            outputs[name][:] = values.reshape(len(values), -1)

        for rule in self.rules:
            rule.after_training(cells)
        return cells.findings

    def _batches(self, cells: TrainingCells, ref: Source, hist: Source) -> sweep.Batches:
        # The moments of float32 come from the monthly sums that the rules have made already.
        if self.plan.of_moments and ref.block.itemsize == hist.block.itemsize == 4:
            ref_groups = self.samplers["ref"].group_of_month
            hist_groups = self.samplers["hist"].group_of_month
            if ref_groups is not None and hist_groups is not None:
                summed_ref = SummedSample(ref, cells.surveys["ref"], ref_groups)
                summed_hist = SummedSample(hist, cells.surveys["hist"], hist_groups)
                return [(slice(0, len(ref.block)), slice(None), (summed_ref, summed_hist))]
        widest_table = max(math.prod(shape[1:]) for shape in self.shapes.values())
        return sweep.batched(ref, hist, self.slides, widest_table)

    def _fit(self, ref: Sample, hist: Sample) -> dict[str, Array]:
        fitted = self.plan.fit(ref, hist)
        for rule in self.rules:
            rule.learn(ref, hist, fitted)
        return fitted


@dataclass(frozen=True, eq=False, kw_only=True)
class AdjustTask(_Task):
    """Adjust the cells of one block."""

    plan: Adjusting
    sampler: Sampler
    fields: Mapping[str, Field]
    is_guarded: bool
    """Whether the job has ratios or limits, so that its history says so even where no guard has acted."""
    marks_twice: bool
    """Whether a rule for whole series may change what a guard has changed."""

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        """Fill `scen`, and `sim_q` and `guarded` if they are among the outputs."""
        cells = self._cells(inputs, outputs)
        for rule in self.rules:
            rule.before_adjusting(cells)

        groups = self.sampler.groups
        for window, index in zip(groups.moving, groups.indexes, strict=True):
            trend = cells.trend(window) if cells.trend else None
            source = self.sampler.source(cells.inputs["sim"], cells.trace, index, trend)
            sweep.adjust(partial(self._apply, cells), source, self.slides, cells.outcome)

        for rule in self.rules:
            rule.after_adjusting(cells)
        tally = cells.outcome.tally
        if "guarded" in outputs:
            outputs["guarded"][:] = tally.flags
        has_result = np.isfinite(cells.outcome.scen_range[0])
        values = int(cells.survey.counts.sum(axis=0) @ has_result)
        return cells.findings + history.counted(tally, values, self.is_guarded)

    def _cells(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> AdjustingCells:
        inputs = self._unflattened(inputs)
        for name, field in self.fields.items():
            inputs[name] = field.of_block(inputs[name])
        scen = outputs["scen"]
        reading = self.sampler.reading
        dry_edge = -np.inf if reading.edge is None else reading.spread_edge
        tally = Tally(scen.shape, dry_edge, "guarded" in outputs or self.marks_twice)
        results = {name: values for name, values in outputs.items() if name != "guarded"}
        outcome = sweep.Outcome(inputs, results, Limits.none(len(scen)), tally, "sim_q" in outputs)
        return AdjustingCells(inputs, self.sampler, outcome, self._traces(len(scen)))

    def _apply(self, cells: AdjustingCells, sim: Sample, tables: sweep.Tables) -> dict[str, Array]:
        result = self.plan.apply(sim, tables)
        for rule in self.rules:
            rule.correct(cells, sim, tables, result)
        return result


@dataclass(frozen=True, eq=False)
class SplitTask:
    """Adjust each cell of a block by one of two tasks, as it was trained on all the years of `sim` or not."""

    period: Period
    trained: AdjustTask
    untrained: AdjustTask

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        """Fill the outputs."""
        is_untrained = outruns_training(self.period, inputs)
        findings: Findings = Counter()
        for task, cells in ((self.trained, ~is_untrained), (self.untrained, is_untrained)):
            if cells.all():
                return task(inputs, outputs)
            if not cells.any():
                continue
            some_inputs = {name: block[cells] for name, block in inputs.items()}
            for block in some_inputs.values():
                block.flags.writeable = False  # As blocks are, or each kernel would be compiled again.
            some_outputs = {name: block[cells] for name, block in outputs.items()}
            findings += task(some_inputs, some_outputs)
            for name, block in some_outputs.items():
                outputs[name][cells] = block
        return findings
