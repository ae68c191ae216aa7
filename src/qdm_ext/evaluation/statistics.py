"""Describe two series cell by cell in one pass, and measure the distance between them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.groups import Groups
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.means import covered, monthly_sums
from qdm_ext.kernels.sampling.quantiles import moments
from qdm_ext.kernels.sampling.samples import Reading, Sample
from qdm_ext.kernels.scores import wasserstein, wet_and_dry

PROBABILITIES = np.concatenate([[0.001, 0.01, 0.02], np.arange(1, 20) / 20, [0.98, 0.99, 0.995, 0.999]])
WET_DAY, WET_HOUR = "1 mm/d", "0.1 mm/h"
_ROUNDING = 1 - 1e-6  # A reading equal to a threshold reaches it in any units.


@dataclass(frozen=True, eq=False)
class _Describer:
    months: Groups
    reading: Reading
    wet_day: float | None
    wet_step: float | None
    per_day: int

    def monthly(self, block: Array) -> tuple[Array, Array]:
        """Give the sorted values (cells, 12, n) and their count (cells, 12)."""
        index = self.months.index
        steps = np.full((12, index.pool.shape[1]), -1, np.int32)
        steps[index.table] = index.pool
        values, count = self.reading.read(block, steps)
        values.sort(axis=1)
        return values, count

    def __call__(self, block: Array) -> tuple[dict[str, Array], tuple[Array, Array]]:
        monthly = self.monthly(block)
        whole = Sample(*self.reading.read(block, self.months.axis.by_day(self.per_day).reshape(1, -1)))
        found = dict(zip(("mean", "std"), moments(whole.pool, whole.count), strict=True))
        found |= {"quantile": whole.quantiles(PROBABILITIES), "seasonal_cycle": moments(*monthly)[0]}
        by_day = whole.pool.reshape(len(block), -1, self.per_day)
        if self.wet_day is not None:
            days = by_day.mean(axis=2, dtype=np.float64)
            found["wet_day_frequency"], found["dry_spell"] = wet_and_dry(days, self.wet_day * _ROUNDING)
        if self.wet_step is not None:
            found["wet_hour_frequency"] = wet_and_dry(whole.pool, self.wet_step * _ROUNDING)[0]
        if self.per_day > 1:
            hours = np.ascontiguousarray(by_day.swapaxes(1, 2)).reshape(-1, by_day.shape[1])
            found["daily_cycle"] = moments(hours, np.isfinite(hours).sum(axis=1))[0]
        return found, monthly


@dataclass(frozen=True, eq=False)
class _ScoreBlock:
    ref: _Describer
    scen: _Describer

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        months = [describer.months.axis.month - 1 for describer in (self.ref, self.scen)]
        blocks = [inputs["ref"], inputs["scen"]]
        counts = [monthly_sums(block, month)[1] for block, month in zip(blocks, months, strict=True)]
        shared = covered(counts[0]) & covered(counts[1])  # A month that one side lacks is left out of both.
        for k, month in enumerate(months):
            if (counts[k][~shared] > 0).any():
                blocks[k] = np.where(shared[:, month], blocks[k], np.nan)
                blocks[k].flags.writeable = False
        (observed, ref), (modelled, scen) = self.ref(blocks[0]), self.scen(blocks[1])
        cells = len(inputs["ref"])
        for name in observed:
            outputs[name][:] = np.hstack([found[name].reshape(cells, -1) for found in (observed, modelled)])
        distance = wasserstein(*ref, *scen).reshape(cells, 12)
        outputs["wasserstein"][:, 0] = moments(distance, np.isfinite(distance).sum(axis=1))[0]


def describe(ref: Series, scen: Series) -> xr.Dataset:
    """Give statistics of both, along `series`, and their `wasserstein` distance, in the units and cells of `ref`."""
    scen.check_step(ref.axis.step, ref.role)
    scen = scen.comparable(ref.variable.informed_by(scen.variable))
    conversion = scen.variable.conversion(ref.variable, scen.role, ref.role)
    variable = ref.variable.informed_by(scen.variable)
    step = variable.step or DAY
    per_day = DAY // step if step < DAY and DAY % step == 0 else 1
    rains = variable.is_precipitation and step * per_day == DAY
    wet_day = variable.value_of(WET_DAY, "a wet day") if rains else None
    wet_step = variable.value_of(WET_HOUR, "a wet hour") if rains and per_day > 1 else None
    first, second = (
        _Describer(Groups(series.axis, "month", 1, 1, 12), Reading(*change), wet_day, wet_step, per_day)
        for series, change in ((ref, (1.0, 0.0)), (scen, conversion))
    )
    axes: dict[str, Any] = {"series": ["ref", "scen"], "probability": PROBABILITIES, "month": np.arange(1, 13)}
    along: dict[str, list[str]] = {"mean": [], "std": [], "quantile": ["probability"], "seasonal_cycle": ["month"]}
    along |= {"wet_day_frequency": [], "dry_spell": []} if rains else {}
    along |= {} if wet_step is None else {"wet_hour_frequency": []}
    if per_day > 1:
        axes["hour"], along["daily_cycle"] = (np.arange(per_day) * step + ref.axis.seconds[0] % step) / 3600, ["hour"]

    cells = pair(ref.da, scen.da, (ref.role, scen.role), {ref.time_dim, scen.time_dim}, whole="neither")
    cells.warn_outside()
    results = {"wasserstein": Result(cells.cell_dims, {}, np.float64)}
    for name, dims in along.items():
        core = {dim: len(axes[dim]) for dim in ("series", *dims)}
        results[name] = Result((*cells.cell_dims, *core), core, np.float64)
    operands = {"ref": operand(cells.obs, ref.core()), "scen": model_operand(cells.model, scen.core(), cells)}
    variables = map_cells("scores", _ScoreBlock(first, second), operands, results, cells)
    coords = cells.coords("neither").drop_vars([*axes, *results], errors="ignore")
    return (
        coords.assign_coords(axes)
        .assign(variables)
        .assign_attrs(units=variable.units or "", precipitation=variable.is_precipitation)
    )
