"""Run a plan of adjusting over the cells of a series.

Run a plan of training over the paired cells of two series.

Run a plan and its rules on one block of cells.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.pairing import pair
from qdm_ext.cf.periods import Period
from qdm_ext.cf.stamping import OTHER_STAMPS, stamp_shift
from qdm_ext.cf.units import quantity_text
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.context import EXTREMES, TABLE_DIMS, MethodContext, extreme_tables, flag_attrs
from qdm_ext.engine.groups import Groups, Sampler
from qdm_ext.kernels import sweep
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag, Limits, Tally
from qdm_ext.kernels.samples import Sample, Source, SummedSample
from qdm_ext.notices import Findings
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.history import counted
from qdm_ext.pipeline.inputs import TrainingInputs
from qdm_ext.pipeline.listing import adjusting_rules, training_rules
from qdm_ext.pipeline.lookup import serving
from qdm_ext.pipeline.plans import Adjusting, Job, Training
from qdm_ext.rules.base import AdjustingCells, Rule, TrainingCells
from qdm_ext.rules.impossible import Impossible
from qdm_ext.rules.mean_change import MeanChange
from qdm_ext.rules.short_records import TRAINED_SPAN, outruns_training
from qdm_ext.rules.valid_range import SIDES, Field, ValidRange, read_field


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


def learn(
    declaration: Declaration, plan: Training, inputs: TrainingInputs, context: MethodContext
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Give the tables of the plan and of the rules, and what `adjust` must know of how they were made."""
    ref, hist, group, labels = inputs.ref, inputs.hist, inputs.group, inputs.labels
    seen = inputs.groups[0].seen() & inputs.groups[1].seen()
    if not seen.any() and group.prop == "hour":
        raise ValueError(f"`{ref.role}` and `{hist.role}` share no hour. {OTHER_STAMPS}")
    if not seen.any():
        raise ValueError(f"`{ref.role}` and `{hist.role}` share no {group.prop}. Select the same seasons in both.")
    ref_groups, hist_groups = (replace(g, trained=tuple(np.flatnonzero(seen).tolist())) for g in inputs.groups)
    samplers = {
        "ref": Sampler(
            ref_groups, context.reading((1.0, 0.0), declaration.role.corrects, declaration.dry_days.is_stochastic)
        ),
        "hist": Sampler(hist_groups, context.reading(inputs.conversion, False, declaration.dry_days.is_stochastic)),
    }
    rules = training_rules(declaration, context, plan, inputs)
    # A user's own method may have a table by the name of a later rule's, and then does without that rule.
    rules = tuple(rule for rule in rules if not (rule.tables.keys() & plan.tables.keys()) - {"status", "ceiling"})
    tables = {name: table for rule in rules for name, table in rule.tables.items()} | extreme_tables(
        context.variable.units
    )
    axes = {group.prop: labels} | ({} if plan.nodes is None else {"quantiles": plan.nodes}) | dict(plan.axes)
    axes |= {dim: values for rule in rules for dim, values in rule.axes.items()}
    tables = dict(plan.tables) | tables

    cells = pair(ref.da, hist.da, (ref.role, hist.role), {ref.time_dim, hist.time_dim, *group.add_dims}, "neither")
    outside = cells.warn_outside()
    for dim in cells.cell_dims:
        if dim in axes or dim in tables:
            raise ValueError(f"The dimension {dim!r} has a name that the trained tables use. Rename it.")
    results = {}
    for name, table in tables.items():
        core = {dim: len(axes[dim]) for dim in table.dims(group.prop)}
        dtype = np.result_type(ref.dtype, hist.dtype) if table.by_group and len(core) > 1 else table.dtype
        results[name] = Result((*cells.cell_dims, *core), core, dtype)

    shapes = {name: tuple(results[name].core.values()) for name, table in tables.items() if table.by_group}
    task = TrainTask(rules, shapes, declaration.slides, context.trace, plan, samplers, declaration.least_values)
    operands = {
        "ref": operand(cells.obs, ref.core(group.add_dims)),
        "hist": model_operand(cells.model, hist.core(group.add_dims), cells),
    }
    for role, series in (("ref", ref), ("hist", hist)):
        operands[role] = Impossible.of(series, context.variable).ahead(operands[role], cells)
    variables = map_cells(f"{declaration.name}-train", task, operands, results, cells)
    for name, table in tables.items():
        variables[name].attrs = table.cf_attrs
    ds = cells.coords("neither").drop_vars([*axes, *results], errors="ignore").assign_coords(axes).assign(variables)
    notes = {"unseen": labels[~seen].tolist(), "regridded": cells.note(hist.role), "outside": outside}
    notes["first_years"] = [int(series.axis.year.min()) for series in (ref, hist)]
    if inputs.stamping:
        notes["stamping"] = list(inputs.stamping)
    return ds, notes | ({"year_days": labels.size} if group.prop == "dayofyear" else {})


@dataclass(frozen=True)
class Applied:
    """The result of a job."""

    ds: xr.Dataset
    note: str
    """What was regridded."""
    findings: Findings
    """They are empty where the result is lazy."""


def _mean_change(job: Job, ds: xr.Dataset) -> MeanChange | None:
    if not options.flag("preserve_mean_change", job.options.get("preserve_mean_change", False)):
        return None
    rule = MeanChange(job.context, job.trained.declaration.role.corrects, job.trained.parameters.get("max_factor"))
    if next(iter(rule.tables)) not in ds:
        raise ValueError(
            "preserve_mean_change needs the means of training, which this adjustment lacks. Train it again."
        )
    return rule


def apply_plan(plan: Adjusting, ds: xr.Dataset, job: Job, least_wet: xr.DataArray | None = None) -> Applied:
    """Give `scen`. `least_wet` decides the dry days where it is given: it is 0 on those, and else the least amount."""
    sim, context, declaration, prop = job.sim, job.context, job.trained.declaration, job.group.prop
    members, core = sim.members(job.group.add_dims), sim.core(job.group.add_dims)
    window, windows = 1 if plan.pointwise else job.group.window, job.long_runs.windows(sim)
    shift = stamp_shift(sim, job.trained.stamping)
    groups = Groups(sim.axis, prop, window, members, ds.sizes[prop], moving=windows, stamp_shift=shift)
    groups.check(sim.role)
    matching = _mean_change(job, ds)
    valid = ValidRange.read(job.options, context.variable, plan.finish, matching)
    if context.kind == "bounded" and np.isinf(valid.ends).any() and not plan.has_own_limits:
        raise ValueError(
            "kind='bounded' needs a variable with two limits, such as relative humidity. "
            "Give valid_min and valid_max, or use another kind."
        )
    rules = adjusting_rules(job, plan, ds, valid, least_wet is not None)
    wanted = [*plan.optional, *(name for rule in rules for name in (*rule.reads, *rule.may_read))]
    wanted += matching.tables if matching else ()
    if job.where_untrained:
        wanted += TRAINED_SPAN
    wanted = [name for name in wanted if name in ds and (declaration.role.corrects or name != "limited")]
    ds = serving(ds[list(dict.fromkeys([*plan.tables, *wanted]))], groups, job.unseen, sim.role)
    placed = declaration.role.place(sim, core, ds, (prop, *TABLE_DIMS), job.trained.parameters["outside"])

    operands, fields = (
        {"sim": Impossible.of(sim, context.variable).ahead(placed.series, placed.cells)} | placed.tables,
        {},
    )
    for name, value in ({side: quantity_text(job.options.get(side)) for side in SIDES} | dict(plan.fields)).items():
        if isinstance(value, xr.DataArray):
            fields[name], operands[name] = read_field(
                value, name, context.variable, sim, placed.frame, members, plan.year
            )
    if least_wet is not None:
        operands["least_wet"] = operand(least_wet, core)
    sizes = {dim: sim.da.sizes[dim] for dim in core}
    results = {"scen": Result(placed.dims, sizes, sim.dtype)}
    if job.extra_output:
        results |= {"sim_q": results["scen"]} if plan.has_ranks else {}
        results["guarded"] = Result(placed.dims, sizes, np.int8)

    reading = context.reading(job.conversion, not declaration.role.corrects, declaration.dry_days.is_stochastic)
    sampler = Sampler(groups, reading, job.trained.parameters["seed"], job.member)
    shapes = {name: tuple(t.sizes[dim] for dim in t.core) for name, t in placed.tables.items() if prop in t.core}
    counts = context.starts_at_zero or not np.isinf(valid.ends).all() or plan.takes_ratios
    # With dry days, nothing is under zero by the time that the limits come.
    twice = not (context.dry and valid.ends[0] <= 0 and valid.ends[1] == np.inf and least_wet is None and not matching)
    task = AdjustTask(rules, shapes, declaration.slides, context.trace, plan, sampler, fields, bool(counts), twice)
    cell_function: AdjustTask | SplitTask = task
    if job.where_untrained:
        long_job = replace(job, long_runs=job.where_untrained)
        long_groups = replace(groups, moving=job.where_untrained.windows(sim))
        long_task = replace(
            task,
            rules=adjusting_rules(long_job, plan, ds, valid, least_wet is not None),
            sampler=replace(sampler, groups=long_groups),
        )
        cell_function = SplitTask(Period.of(sim.axis), task, long_task)
    findings: Findings = Counter()
    variables = map_cells(f"{declaration.name}-adjust", cell_function, operands, results, placed.cells, findings)
    if "sim_q" in variables:
        variables["sim_q"].attrs = {"long_name": f"Group-wise probabilities of `{sim.role}`", "units": "1"}
    if "guarded" in variables:
        variables["guarded"].attrs = {"long_name": "The guard or limit that last changed the value", **flag_attrs(Flag)}
    return Applied(placed.coords.assign(variables), placed.note, findings)
