"""Describe and score two labelled series, cell by cell, in one pass."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.groups import SEASONS
from qdm_ext.evaluation.permutation import Resampler, Resampling
from qdm_ext.evaluation.scoring import PROBABILITIES, Describer, ScoredVariable, Scorer
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.means import covered, monthly_sums
from qdm_ext.kernels.samples import Reading

_HOUR = 3600
_CORE_DIMS = {
    "scores": ["score"],
    "mean": ["series"],
    "p99": ["series"],
    "quantile": ["series", "probability"],
    "seasonal_cycle": ["series", "month"],
    "season_mean": ["series", "season"],
}
"""What is kept of every pair of series, and its dimensions after the cells."""


def _only_in_months(block: Array, month: Array, counts: Array, is_kept: Array) -> Array:
    """Mask a block (cells, time) outside the months that are kept. `counts` and `is_kept` are (cells, 12)."""
    if not (counts[~is_kept] > 0).any():
        return block
    block = np.where(is_kept[:, month], block, np.nan)
    block.flags.writeable = False
    return block


@dataclass(frozen=True, eq=False)
class _ScoreBlock:
    scorer: Scorer
    resampler: Resampler | None

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        # A month that one side lacks is left out of both.
        ref_month = self.scorer.ref.axis.month - 1
        scen_month = self.scorer.scen.axis.month - 1
        ref_counts = monthly_sums(inputs["ref"], ref_month)[1]
        scen_counts = monthly_sums(inputs["scen"], scen_month)[1]
        is_shared = covered(ref_counts) & covered(scen_counts)
        ref = _only_in_months(inputs["ref"], ref_month, ref_counts, is_shared)
        scen = _only_in_months(inputs["scen"], scen_month, scen_counts, is_shared)

        scored = self.scorer(ref, scen)
        outputs["scores"][:] = scored.scores
        for name in outputs.keys() & scored.ref.keys():
            observed = scored.ref[name].reshape(len(ref), -1)
            modelled = scored.scen[name].reshape(len(ref), -1)
            outputs[name][:] = np.hstack([observed, modelled])

        if self.resampler:
            outputs["resampled"][:] = np.nan
            is_tested = (inputs["sampled"][:, 0] != 0) & is_shared.any(axis=1)
            for cell in np.flatnonzero(is_tested):
                row = slice(cell, cell + 1)
                outputs["resampled"][cell] = self.resampler(ref[row], scen[row]).ravel()


def describe(ref: Series, scen: Series, resampling: Resampling | None = None) -> xr.Dataset:
    """Give statistics of both, along `series`, and the `scores`, in the units and cells of `ref`.

    With `resampling`, and a time step that makes up months, also give the scores `resampled`.
    """
    scen.check_step(ref.axis.step, ref.role)
    scen = scen.comparable(ref.variable.fill_from(scen.variable))
    conversion = scen.variable.conversion(ref.variable, scen.role, ref.role)
    variable = ref.variable.fill_from(scen.variable)
    scored = ScoredVariable.of(variable)
    scorer = Scorer(Describer(ref.axis, Reading(), scored), Describer(scen.axis, Reading(*conversion), scored))

    roles = (ref.role, scen.role)
    cells = pair(ref.da, scen.da, roles, {ref.time_dim, scen.time_dim}, whole="neither")
    cells.warn_outside()
    operands = {"ref": operand(cells.obs, ref.core()), "scen": model_operand(cells.model, scen.core(), cells)}

    core_dims = dict(_CORE_DIMS)
    axes: dict[str, Any] = {
        "series": ["ref", "scen"],
        "probability": PROBABILITIES,
        "month": np.arange(1, 13),
        "season": list(SEASONS),
        "score": scored.scores,
    }
    if scored.is_subdaily:
        first_stamp = ref.axis.seconds[0] % scored.step
        axes["hour"] = (np.arange(scored.steps_per_day) * scored.step + first_stamp) / _HOUR
        core_dims["daily_cycle"] = ["series", "hour"]
    resampler = None
    if resampling and scored.has_years:
        seed = abs(int(ref.axis.year.min()))  # So each fold has its own permutations.
        resampler = Resampler(scorer, resampling.count, seed)
        axes["permutation"] = np.arange(resampling.count + 1)
        core_dims["resampled"] = ["score", "permutation"]
        sampled = pair(resampling.cells, scen.da, roles, {scen.time_dim}, whole="neither").obs
        operands["sampled"] = operand(sampled, ())

    results = {}
    for name, dims in core_dims.items():
        core = {dim: len(axes[dim]) for dim in dims}
        dtype = np.float32 if name == "resampled" else np.float64
        results[name] = Result((*cells.cell_dims, *core), core, dtype)
    statistics = map_cells("scores", _ScoreBlock(scorer, resampler), operands, results, cells)

    frame = cells.coords("neither").drop_vars([*axes, *results], errors="ignore")
    described = frame.assign_coords(axes).assign(statistics)
    return described.assign_attrs(
        units=variable.units or "",
        shown=variable.shown,
        precipitation=variable.is_precipitation,
        title=_title(ref, scen, variable),
    )


def _title(ref: Series, scen: Series, variable: Variable) -> str:
    """Name what is compared, for figures and the report: "Air temperature (tas)"."""
    names = [ref.da.attrs.get("long_name"), ref.da.name, scen.da.name]
    if variable.name:
        names.append(str(variable))
    title = next((str(name) for name in names if name), "The series")
    if ref.da.name and title != ref.da.name:
        title += f" ({ref.da.name})"
    return title


def paired_in_same_units(ref: Series, scen: Series) -> Pair:
    """Pair the cells of two series as `describe` does, with both in the units of `ref`."""
    variable = ref.variable.fill_from(scen.variable)
    observed = ref.converted(variable, ref.role)
    modelled = scen.converted(variable, ref.role)
    return pair(observed, modelled, (ref.role, scen.role), {ref.time_dim, scen.time_dim}, whole="neither")


def shared_months(described: xr.Dataset) -> xr.DataArray:
    """Tell, for each cell and `month`, whether `describe` found values in both series."""
    return described["seasonal_cycle"].sel(series="ref", drop=True).notnull()
