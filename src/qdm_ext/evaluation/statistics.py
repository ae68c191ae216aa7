"""Describe and score two labelled series, cell by cell, in one pass."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.groups import SEASONS
from qdm_ext.evaluation.resampling import Resampler
from qdm_ext.evaluation.scoring import PROBABILITIES, Describer, Scorer, Subject
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.means import covered, monthly_sums
from qdm_ext.kernels.sampling.samples import Reading

_KEPT = {"mean": [], "p99": [], "quantile": ["probability"], "seasonal_cycle": ["month"], "season_mean": ["season"]}


@dataclass(frozen=True)
class Resampling:
    """How often to permute the years, and in which cells of the observations."""

    count: int
    cells: xr.DataArray


@dataclass(frozen=True, eq=False)
class _ScoreBlock:
    scorer: Scorer
    resampler: Resampler | None

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        months = [describer.axis.month - 1 for describer in (self.scorer.ref, self.scorer.scen)]
        blocks = [inputs["ref"], inputs["scen"]]
        counts = [monthly_sums(block, month)[1] for block, month in zip(blocks, months, strict=True)]
        shared = covered(counts[0]) & covered(counts[1])  # A month that one side lacks is left out of both.
        for k, month in enumerate(months):
            if (counts[k][~shared] > 0).any():
                blocks[k] = np.where(shared[:, month], blocks[k], np.nan)
                blocks[k].flags.writeable = False
        sides, outputs["scores"][:] = self.scorer(*blocks)
        for name in outputs.keys() & sides[0].keys():
            outputs[name][:] = np.hstack([found[name].reshape(len(shared), -1) for found in sides])
        if self.resampler:
            outputs["resampled"][:] = np.nan
            for c in np.flatnonzero(inputs["sampled"][:, 0] * shared.any(axis=1)):
                outputs["resampled"][c] = self.resampler(*(block[c : c + 1] for block in blocks)).ravel()


def describe(ref: Series, scen: Series, resampling: Resampling | None = None) -> xr.Dataset:
    """Give statistics of both, along `series`, and the `scores`, in the units and cells of `ref`.

    With `resampling`, and a time step that makes up months, also give the scores `resampled`.
    """
    scen.check_step(ref.axis.step, ref.role)
    scen = scen.comparable(ref.variable.informed_by(scen.variable))
    conversion = scen.variable.conversion(ref.variable, scen.role, ref.role)
    variable = ref.variable.informed_by(scen.variable)
    subject = Subject.of(variable)
    scorer = Scorer(Describer(ref.axis, Reading(), subject), Describer(scen.axis, Reading(*conversion), subject))
    axes: dict[str, Any] = {"series": ["ref", "scen"], "probability": PROBABILITIES, "month": np.arange(1, 13)}
    axes |= {"season": list(SEASONS), "score": subject.scores}
    along = {"scores": ["score"]} | {name: ["series", *dims] for name, dims in _KEPT.items()}
    if subject.per_day > 1:
        axes["hour"] = (np.arange(subject.per_day) * subject.step + ref.axis.seconds[0] % subject.step) / 3600
        along["daily_cycle"] = ["series", "hour"]

    cells = pair(ref.da, scen.da, (ref.role, scen.role), {ref.time_dim, scen.time_dim}, whole="neither")
    cells.warn_outside()
    operands = {"ref": operand(cells.obs, ref.core()), "scen": model_operand(cells.model, scen.core(), cells)}
    resampler = None
    if resampling and subject.has_years:
        resampler = Resampler(scorer, resampling.count, seed=abs(int(ref.axis.year.min())))  # Each fold has its own.
        axes["deal"], along["resampled"] = np.arange(resampling.count + 1), ["score", "deal"]
        marked = pair(resampling.cells, scen.da, (ref.role, scen.role), {scen.time_dim}, whole="neither").obs
        operands["sampled"] = operand(marked, ())
    results = {}
    for name, dims in along.items():
        core = {dim: len(axes[dim]) for dim in dims}
        results[name] = Result((*cells.cell_dims, *core), core, np.float32 if name == "resampled" else np.float64)
    variables = map_cells("scores", _ScoreBlock(scorer, resampler), operands, results, cells)
    coords = cells.coords("neither").drop_vars([*axes, *results], errors="ignore")
    attrs = {"units": variable.units or "", "shown": variable.shown, "precipitation": variable.is_precipitation}
    names = (ref.da.attrs.get("long_name"), ref.da.name, scen.da.name, variable.name and str(variable))
    attrs["title"] = next((str(name) for name in names if name), "The series")
    attrs["title"] += f" ({ref.da.name})" * bool(ref.da.name and attrs["title"] != ref.da.name)
    return coords.assign_coords(axes).assign(variables).assign_attrs(attrs)
