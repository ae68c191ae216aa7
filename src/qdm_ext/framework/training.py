"""Run a plan of training over the paired cells of two series."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import pair
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.framework.blocks import Feed, TrainBlock
from qdm_ext.framework.inputs import TrainingInputs
from qdm_ext.framework.limits import Screening
from qdm_ext.framework.plans import LIMITED, STATUS, Table, Training, extreme_tables
from qdm_ext.framework.settings import Habits, Setting
from qdm_ext.kernels.sweep import DRY_SHARES


@dataclass(frozen=True)
class TrainedTables:
    """The tables, and what `adjust` must know of how they were made."""

    ds: xr.Dataset
    parameters: dict[str, Any]


def _shared_tables(setting: Setting, habits: Habits, screened: bool) -> dict[str, Table]:
    tables, units = {"status": STATUS}, setting.variable.units
    if setting.dry and "ceiling" in habits.roles.cell_tables:
        tables["ceiling"] = Table("Upper limit of results where training saw trace amounts only", units)
    if setting.dry and habits.stochastic_removal:
        tables |= {name: Table(f"Share of dry days in {name.rpartition('_')[2]}", "1") for name in DRY_SHARES}
    return tables | extreme_tables(units) | ({"limited": LIMITED} if screened else {})


def run_training(plan: Training, inputs: TrainingInputs, setting: Setting, habits: Habits) -> TrainedTables:
    """Give the tables of the plan, and those that all methods have."""
    ref, hist, group, labels = inputs.ref, inputs.hist, inputs.group, inputs.labels
    seen = inputs.groups[0].seen() & inputs.groups[1].seen()
    if not seen.any():
        raise ValueError(f"`{ref.role}` and `{hist.role}` share no {group.prop}. Select the same seasons in both.")
    # A model may overshoot a limit, and is screened only where that would spoil its dry days.
    screened = habits.roles.trains == "ref" or setting.dry
    screening = Screening.of(setting.variable, ref.role, bool(setting.dry)) if screened else None
    tables = {**plan.tables, **_shared_tables(setting, habits, screening is not None)}
    axes = {group.prop: labels} | ({} if plan.nodes is None else {"quantiles": plan.nodes}) | dict(plan.axes)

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

    ref_groups, hist_groups = (replace(g, trained=tuple(np.flatnonzero(seen).tolist())) for g in inputs.groups)
    block = TrainBlock(
        plan,
        Feed(ref_groups, habits.reading(setting, (1.0, 0.0), is_observed=habits.roles.trains == "ref")),
        Feed(hist_groups, habits.reading(setting, inputs.conversion, is_observed=False)),
        {name: tuple(results[name].core.values()) for name, table in tables.items() if table.by_group},
        setting.dry,
        habits.slides,
        screening,
    )
    operands = {
        "ref": operand(cells.obs, ref.core(group.add_dims)),
        "hist": model_operand(cells.model, hist.core(group.add_dims), cells),
    }
    variables = map_cells(f"{habits.name}-train", block, operands, results, cells)
    for name, table in tables.items():
        variables[name].attrs = table.cf_attrs
    ds = cells.coords("neither").drop_vars([*axes, *results], errors="ignore").assign_coords(axes).assign(variables)
    notes = {"unseen": labels[~seen].tolist(), "regridded": cells.note(hist.role), "outside": outside}
    return TrainedTables(ds, notes | ({"year_days": labels.size} if group.prop == "dayofyear" else {}))
