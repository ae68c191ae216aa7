"""Run a plan of adjusting over the cells of a series."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr
from xsdba import Grouper

from qdm_ext.cf.periods import Window
from qdm_ext.cf.series import Series
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, operand
from qdm_ext.engine.groups import Groups
from qdm_ext.framework.blocks import AdjustBlock, Feed
from qdm_ext.framework.limits import Screening, ValidRange
from qdm_ext.framework.lookup import serving
from qdm_ext.framework.plans import EXTREMES, TABLE_DIMS, Adjusting
from qdm_ext.framework.plausibility import Plausibility
from qdm_ext.framework.roles import WorkingUnits
from qdm_ext.framework.settings import Habits, Setting
from qdm_ext.kernels.sweep import DRY_SHARES


@dataclass(frozen=True)
class Job:
    """One series to adjust, and all that does not depend on the plan."""

    sim: Series
    setting: Setting
    units: WorkingUnits
    habits: Habits
    group: Grouper
    moving: tuple[Window, ...]
    seed: int
    unseen: list[Any]
    outside: int
    """The points that training has reported as outside the model."""
    member: int = 0


def run_adjusting(
    plan: Adjusting,
    ds: xr.Dataset,
    job: Job,
    limits: Mapping[str, Any],
    ranks: bool = False,
    least_wet: xr.DataArray | None = None,
) -> tuple[xr.Dataset, str]:
    """Give `scen`, with its `ranks` if asked and if the plan has any, and say what was regridded.

    `least_wet` decides the dry days where it is given: they have 0, and the others the least that they may become.
    """
    sim, setting, roles, prop = job.sim, job.setting, job.habits.roles, job.group.prop
    members, core = sim.members(job.group.add_dims), sim.core(job.group.add_dims)
    window = 1 if plan.pointwise else job.group.window
    groups = Groups(sim.axis, prop, window, members, ds.sizes[prop], moving=job.moving)
    groups.check(sim.role)
    shared = (*plan.optional, *roles.cell_tables, *EXTREMES, *(DRY_SHARES if least_wet is None else ()))
    ds = serving(ds[[*plan.tables, *(name for name in shared if name in ds)]], groups, job.unseen, sim.role)
    placed = roles.place(sim, core, ds, (prop, *TABLE_DIMS), job.outside)
    valid, fields = ValidRange.read(limits, setting.variable, sim, placed.frame, members, plan.year)
    if setting.kind == "bounded" and not (valid.has_both or plan.has_own_limits):
        raise ValueError(
            "kind='bounded' needs a variable with two limits, such as relative humidity. "
            "Give valid_min and valid_max, or use another kind."
        )
    is_observed = roles.adjusts == "ref"
    block = AdjustBlock(
        plan,
        Feed(groups, job.habits.reading(setting, job.units.of_series, is_observed), job.seed, job.member),
        {name: tuple(t.sizes[dim] for dim in t.core) for name, t in placed.tables.items() if prop in t.core},
        job.habits.slides,
        valid,
        Screening.of(setting.variable, sim.role, bool(setting.dry)) if is_observed else None,
        Plausibility(setting.variable, job.units.of_tables),
    )
    operands = {"sim": placed.series} | placed.tables | fields
    operands |= {} if least_wet is None else {"least_wet": operand(least_wet, core)}
    results = {"scen": Result(placed.dims, {dim: sim.da.sizes[dim] for dim in core}, sim.dtype)}
    results |= {"sim_q": results["scen"]} if ranks and plan.has_ranks else {}
    variables = map_cells(f"{job.habits.name}-adjust", block, operands, results, placed.cells)
    if "sim_q" in variables:
        variables["sim_q"].attrs = {"long_name": f"Group-wise probabilities of `{sim.role}`", "units": "1"}
    return placed.coords.assign(variables), placed.note
