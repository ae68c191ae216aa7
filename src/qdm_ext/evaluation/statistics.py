"""Describe and score two labelled series, cell by cell, in one pass.

What natural variability alone makes of each score: the years of both series are pooled, and dealt out anew.

If both are samples of one climate, the true deal is one among all, whatever the dependence between days or cells.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cf.pairing import pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, TimeAxis, month_lengths, seconds_since
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.engine.groups import SEASONS
from qdm_ext.evaluation.scoring import PROBABILITIES, Describer, Scorer, Subject
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.means import covered, monthly_sums
from qdm_ext.kernels.samples import Reading

LEVEL = 0.05
MOST_CELLS = 16
_BATCH_VALUES = 2**19
_NOT_LEARNED = ["interannual_std_bias", "autocorrelation_bias"]


@dataclass(frozen=True, eq=False)
class Resampler:
    """Scores the true deal, then `count` random ones. Every cell has the same deals."""

    scorer: Scorer
    count: int
    seed: int

    @cached_property
    def _calendar(self) -> str:
        """A calendar in which all years of both series have the same steps."""
        return (
            "360_day" if 360 in (side.axis.longest_year for side in (self.scorer.ref, self.scorer.scen)) else "noleap"
        )

    def _places(self, axis: TimeAxis) -> Array:
        """Give the steps (years, steps of a year) of a series, -1 where absent. The calendar may lack a few days."""
        subject, lengths = self.scorer.ref.subject, month_lengths(np.array([1]), self._calendar)[0]
        year = np.unique(axis.year, return_inverse=True)[1]
        slot, size, kept = axis.month - 1, 12, np.ones(year.size, bool)
        if subject.has_days:
            day = (np.cumsum(lengths) - lengths)[axis.month - 1] + axis.day - 1
            slot, size = day * subject.per_day + axis.seconds % DAY // subject.step, lengths.sum() * subject.per_day
            kept = axis.day <= lengths[axis.month - 1]
        places = np.full((year.max() + 1, size), -1, np.int32)
        places[year[kept], slot[kept]] = np.flatnonzero(kept)
        return places

    def _describer(self, places: Array) -> Describer:
        subject, steps = self.scorer.ref.subject, np.arange(places.size)
        seconds = steps * subject.step if subject.has_days else seconds_since(2000, self._calendar, steps, 1, 0)
        return Describer(TimeAxis(self._calendar, 2000, seconds), Reading(), subject)

    @cached_property
    def _plan(self) -> tuple[list[Array], Scorer, Array]:
        places = [self._places(side.axis) for side in (self.scorer.ref, self.scorer.scen)]
        rng, first = np.random.default_rng(self.seed), len(places[0])
        deals = rng.permuted(np.tile(np.arange(first + len(places[1])), (self.count + 1, 1)), axis=1)
        # The true deal has its years shuffled too, or it alone would have spells that run over New Year.
        deals[0] = deals[0, np.argsort(deals[0] >= first, kind="stable")]
        return places, Scorer(*map(self._describer, places)), deals

    def __call__(self, ref: Array, scen: Array) -> Array:
        """Give the scores (scores, deals) of one cell, from its series (1, time)."""
        places, scorer, deals = self._plan
        sides = zip((self.scorer.ref, self.scorer.scen), (ref, scen), places, strict=True)
        pooled, found = np.concatenate([side.reading.read(block, own)[0] for side, block, own in sides]), []
        for part in np.array_split(deals, min(-(-len(deals) * pooled.size // _BATCH_VALUES), len(deals))):
            hands = [pooled[hand].reshape(len(part), -1) for hand in np.split(part, [len(places[0])], axis=1)]
            for hand in hands:
                hand.flags.writeable = False  # As all blocks are, so that no kernel is compiled twice.
            found.append(scorer(*hands)[1])
        return np.concatenate(found).T


def sampled_cells(valid: xr.DataArray) -> xr.DataArray:
    """Mark a few of the `valid` cells, evenly spread."""
    places, chosen = np.flatnonzero(valid.values), np.zeros(valid.shape, np.int8)
    count = min(places.size, MOST_CELLS)
    chosen.flat[places[((np.arange(count) + 0.5) * places.size / max(count, 1)).astype(int)]] = 1
    return valid.copy(data=chosen)


def p_values(resampled: xr.DataArray, trained: bool) -> xr.DataArray:
    """Give each score's share of the deals in which its mean absolute value is at least that of the true one.

    A method that was `trained` on the other folds also carries their natural variability. That widens the error of
    what it learns by the root of k / (k - 1) for k folds, and ties the folds together, so they count as one.
    """
    by_fold = abs(resampled).mean([dim for dim in resampled.dims if dim not in ("score", "deal", "fold")])
    sizes, folds = by_fold.mean("fold").broadcast_like(by_fold), resampled.sizes["fold"]
    true, chance = sizes.isel(deal=0, fold=0, drop=True), sizes.isel(deal=slice(1, None))
    if trained:
        widening = xr.where(by_fold["score"].isin(_NOT_LEARNED), 1.0, np.sqrt(folds / (folds - 1)))
        chance = widening * by_fold.isel(deal=slice(1, None))
    reached, count = (x.sum("deal").mean("fold") for x in (chance >= true * (1 - 1e-6), chance.notnull()))
    return ((1 + reached) / (1 + count)).where(true.notnull())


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
    scen = scen.comparable(ref.variable.fill_from(scen.variable))
    conversion = scen.variable.conversion(ref.variable, scen.role, ref.role)
    variable = ref.variable.fill_from(scen.variable)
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
