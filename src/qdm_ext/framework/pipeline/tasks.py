"""Run a plan and its rules on one block of cells."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from qdm_ext.cf.periods import Period
from qdm_ext.engine.samplers import Sampler
from qdm_ext.framework.plans import Adjusting, Training
from qdm_ext.framework.provenance.history import counted
from qdm_ext.kernels import sweep
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Limits
from qdm_ext.kernels.sampling.gather import is_time_first
from qdm_ext.kernels.sampling.samples import Sample, Source, SummedSample
from qdm_ext.kernels.tally import Tally
from qdm_ext.notices import Findings
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells
from qdm_ext.rules.fields import Field
from qdm_ext.rules.short_records import outruns_training
from qdm_ext.rules.tables import EXTREMES


@dataclass(frozen=True, eq=False)
class _Task:
    rules: tuple[Rule, ...]
    shapes: Mapping[str, tuple[int, ...]]
    """Those of the tables by group, after the cells."""
    slide: bool
    trace: float | None

    def _unflattened(self, blocks: dict[str, Array]) -> dict[str, Array]:
        return blocks | {name: blocks[name].reshape(len(blocks[name]), *shape) for name, shape in self.shapes.items()}

    def _traces(self, cells: int) -> Array | None:
        return None if self.trace is None else np.full(cells, self.trace)


@dataclass(frozen=True, eq=False)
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
        ref, hist = (sampler.source(inputs[role], cells.trace) for role, sampler in self.samplers.items())
        by_group = {name: cells.tables[name] for name in self.shapes}
        extremes = sweep.train(self._fit, ref, hist, self._batches(cells, ref, hist), self.least_values, by_group)
        whole = dict(zip(EXTREMES, extremes.reshape(4, -1), strict=True))
        if self.plan.summarise:
            whole |= self.plan.summarise(*(cells.means(role) for role in self.samplers))
        if self.plan.describe:
            whole |= self.plan.describe(ref, hist)
        for name, values in whole.items():
            outputs[name][:] = values.reshape(len(values), -1)
        for rule in self.rules:
            rule.after_training(cells)
        return cells.findings

    def _batches(self, cells: TrainingCells, ref: Source, hist: Source) -> sweep.Batches:
        """Moments of float32 come from the sums that the rules have made already."""
        if self.plan.of_moments and ref.block.itemsize == hist.block.itemsize == 4:
            months = [own for sampler in self.samplers.values() if (own := sampler.group_of_slot) is not None]
            if len(months) == 2:
                samples = tuple(map(SummedSample, (ref, hist), cells.surveys.values(), months))
                return [(slice(0, len(ref.block)), slice(None), samples)]
        return sweep.batched(ref, hist, self.slide, max(math.prod(shape[1:]) for shape in self.shapes.values()))

    def _fit(self, ref: Sample, hist: Sample) -> dict[str, Array]:
        fitted = self.plan.fit(ref, hist)
        for rule in self.rules:
            rule.learn(ref, hist, fitted)
        return fitted


@dataclass(frozen=True, eq=False)
class AdjustTask(_Task):
    """Adjust the cells of one block."""

    plan: Adjusting
    sampler: Sampler
    fields: Mapping[str, Field]
    counts: bool
    """Whether a guard or a limit can act at all."""
    marks_twice: bool
    """Whether a rule for whole series may change what a guard has changed."""

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> Findings:
        """Fill `scen`, and `sim_q` and `guarded` if they are among the outputs."""
        inputs = self._unflattened(inputs) | {name: own.of_block(inputs[name]) for name, own in self.fields.items()}
        scen, reading = outputs["scen"], self.sampler.reading
        tally = Tally(
            scen.shape,
            -np.inf if reading.edge is None else reading.spread_edge,
            "guarded" in outputs or self.marks_twice,
        )
        results = {name: values for name, values in outputs.items() if name != "guarded"}
        outcome = sweep.Outcome(inputs, results, Limits.none(len(scen)), tally, "sim_q" in outputs)
        cells = AdjustingCells(inputs, self.sampler, outcome, self._traces(len(scen)))
        for rule in self.rules:
            rule.before_adjusting(cells)
        for window, index in zip(self.sampler.groups.moving, self.sampler.groups.indexes, strict=True):
            source = self.sampler.source(inputs["sim"], cells.trace, index, cells.trend and cells.trend(window))
            if self.plan.is_linear and not cells.trend and is_time_first(source.block) and is_time_first(scen):
                sweep.adjust_by_lines(partial(self._apply, cells), source, cells.survey, outcome)
            else:
                sweep.adjust(partial(self._apply, cells), source, self.slide, outcome)
        for rule in self.rules:
            rule.after_adjusting(cells)
        if "guarded" in outputs:
            outputs["guarded"][:] = tally.flags
        values = cells.survey.counts.sum(axis=0) @ np.isfinite(outcome.scen_range[0])
        return cells.findings + counted(tally, int(values)) if self.counts else cells.findings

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
