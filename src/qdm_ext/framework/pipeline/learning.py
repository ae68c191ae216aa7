"""Run a plan of training over the paired cells of two series."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import pair
from qdm_ext.cf.stamping import OTHER_STAMPS
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.samplers import Sampler
from qdm_ext.framework.inputs.training_inputs import TrainingInputs
from qdm_ext.framework.pipeline.listing import training_rules
from qdm_ext.framework.pipeline.tasks import TrainTask
from qdm_ext.framework.plans import Scheme, Training
from qdm_ext.kernels.sweep import MIN_VALUES
from qdm_ext.rules.impossible import Impossible
from qdm_ext.rules.setting import Setting
from qdm_ext.rules.tables import extreme_tables


def learn(
    scheme: Scheme, plan: Training, inputs: TrainingInputs, setting: Setting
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
        "ref": Sampler(ref_groups, setting.reading((1.0, 0.0), scheme.roles.corrects, scheme.stochastic_removal)),
        "hist": Sampler(hist_groups, setting.reading(inputs.conversion, False, scheme.stochastic_removal)),
    }
    rules = training_rules(scheme, setting, plan, inputs)
    # A user's own method may have a table by the name of a later rule's, and then does without that rule.
    rules = tuple(rule for rule in rules if not (rule.tables.keys() & plan.tables.keys()) - {"status", "ceiling"})
    tables = {name: table for rule in rules for name, table in rule.tables.items()} | extreme_tables(
        setting.variable.units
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
    task = TrainTask(rules, shapes, scheme.slides, setting.trace, plan, samplers, 1 if scheme.is_hosted else MIN_VALUES)
    operands = {
        "ref": operand(cells.obs, ref.core(group.add_dims)),
        "hist": model_operand(cells.model, hist.core(group.add_dims), cells),
    }
    for role, series in (("ref", ref), ("hist", hist)):
        operands[role] = Impossible.of(series, setting.variable).ahead(operands[role], cells)
    variables = map_cells(f"{scheme.name}-train", task, operands, results, cells)
    for name, table in tables.items():
        variables[name].attrs = table.cf_attrs
    ds = cells.coords("neither").drop_vars([*axes, *results], errors="ignore").assign_coords(axes).assign(variables)
    notes = {"unseen": labels[~seen].tolist(), "regridded": cells.note(hist.role), "outside": outside}
    notes["first_years"] = [int(series.axis.year.min()) for series in (ref, hist)]
    if inputs.stamping:
        notes["stamping"] = list(inputs.stamping)
    return ds, notes | ({"year_days": labels.size} if group.prop == "dayofyear" else {})
