"""A permutation test on whole years, which tells what natural variability alone makes of each score.

The years of both series are pooled, split at random into two sets, and scored. If both series are samples of one
climate, the actual split is as likely as any other, whatever the dependence between days or cells.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from qdm_ext.cf.timeaxis import DAY, TimeAxis, month_lengths, seconds_since
from qdm_ext.evaluation.scoring import Describer, Scorer
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Reading

SIGNIFICANCE_LEVEL = 0.05
MAX_TESTED_CELLS = 16
_BATCH_VALUES = 2**19
_FIRST_YEAR = 2000  # Any year would do for the permuted series.
_ROUNDING = 1 - 1e-6  # A permutation that ties with the actual split counts as reaching it.
_NOT_LEARNED = ["interannual_std_bias", "autocorrelation_bias"]
"""The scores of what no method learns from its training years."""


@dataclass(frozen=True)
class Resampling:
    """How often to permute the years, and in which cells of the observations."""

    count: int
    cells: xr.DataArray


def sampled_cells(is_valid: xr.DataArray) -> xr.DataArray:
    """Mark a few of the valid cells, evenly spread."""
    valid_cells = np.flatnonzero(is_valid.values)
    count = min(valid_cells.size, MAX_TESTED_CELLS)
    middles = (np.arange(count) + 0.5) * valid_cells.size / max(count, 1)
    is_sampled = np.zeros(is_valid.shape, np.int8)
    is_sampled.flat[valid_cells[middles.astype(int)]] = 1
    return is_valid.copy(data=is_sampled)


@dataclass(frozen=True, eq=False)
class Resampler:
    """Scores the actual split of the years, then `count` random ones. Every cell has the same permutations."""

    scorer: Scorer
    count: int
    seed: int

    @cached_property
    def _calendar(self) -> str:
        """A calendar in which all years of both series have the same steps."""
        if 360 in (self.scorer.ref.axis.longest_year, self.scorer.scen.axis.longest_year):
            return "360_day"
        return "noleap"

    def _steps_by_year(self, axis: TimeAxis) -> Array:
        """Give the steps (years, steps of a year) of a series, -1 where absent. The calendar may lack a few days."""
        variable = self.scorer.variable
        _, year = np.unique(axis.year, return_inverse=True)
        month = axis.month - 1
        if variable.has_days:
            days_in_month = month_lengths(np.array([1]), self._calendar)[0]
            month_start = np.cumsum(days_in_month) - days_in_month
            day = month_start[month] + axis.day - 1
            step_of_year = day * variable.steps_per_day + axis.seconds % DAY // variable.step
            steps_per_year = days_in_month.sum() * variable.steps_per_day
            in_calendar = axis.day <= days_in_month[month]
        else:
            step_of_year = month
            steps_per_year = 12
            in_calendar = np.ones(year.size, bool)
        steps = np.full((year.max() + 1, steps_per_year), -1, np.int32)
        steps[year[in_calendar], step_of_year[in_calendar]] = np.flatnonzero(in_calendar)
        return steps

    @cached_property
    def _ref_steps(self) -> Array:
        return self._steps_by_year(self.scorer.ref.axis)

    @cached_property
    def _scen_steps(self) -> Array:
        return self._steps_by_year(self.scorer.scen.axis)

    def _describer(self, length: int) -> Describer:
        """Give the describer of whole years laid end to end, with so many steps in all."""
        variable = self.scorer.variable
        steps = np.arange(length)
        if variable.has_days:
            seconds = steps * variable.step
        else:
            seconds = seconds_since(_FIRST_YEAR, self._calendar, steps, 1, 0)
        return Describer(TimeAxis(self._calendar, _FIRST_YEAR, seconds), Reading(), variable)

    @cached_property
    def _permuted_scorer(self) -> Scorer:
        return Scorer(self._describer(self._ref_steps.size), self._describer(self._scen_steps.size))

    @cached_property
    def _permutations(self) -> Array:
        """(1 + count, years): orders of the pooled years. The first years of a row play `ref`, and the rest `scen`."""
        ref_years = len(self._ref_steps)
        years = np.arange(ref_years + len(self._scen_steps))
        rng = np.random.default_rng(self.seed)
        permutations = rng.permuted(np.tile(years, (self.count + 1, 1)), axis=1)
        # The actual split has its years shuffled too, or it alone would have spells that run over New Year.
        is_scen = permutations[0] >= ref_years
        permutations[0] = permutations[0, np.argsort(is_scen, kind="stable")]
        return permutations

    def __call__(self, ref: Array, scen: Array) -> Array:
        """Give the scores (scores, permutations) of one cell, from its series (1, time)."""
        ref_years, _ = self.scorer.ref.reading.read(ref, self._ref_steps)
        scen_years, _ = self.scorer.scen.reading.read(scen, self._scen_steps)
        pooled = np.concatenate([ref_years, scen_years])

        # Each permutation is scored as if it were a cell.
        count = len(self._permutations)
        batches = min(math.ceil(count * pooled.size / _BATCH_VALUES), count)
        scores = []
        for batch in np.array_split(self._permutations, batches):
            permuted_ref = _joined_years(pooled, batch[:, : len(ref_years)])
            permuted_scen = _joined_years(pooled, batch[:, len(ref_years) :])
            scores.append(self._permuted_scorer(permuted_ref, permuted_scen).scores)
        return np.concatenate(scores).T


def _joined_years(pooled: Array, years: Array) -> Array:
    """Lay the `years` (permutations, n) of `pooled` (years, steps) end to end, as a block (permutations, time)."""
    block = pooled[years].reshape(len(years), -1)
    block.flags.writeable = False  # As all blocks are, so that no kernel is compiled twice.
    return block


def p_values(resampled: xr.DataArray, trained: bool) -> xr.DataArray:
    """Give each score's share of the permutations in which its mean absolute value reaches that of the actual split.

    A method that was `trained` on the other folds also carries their natural variability. That widens the error of
    what it learns by the root of k / (k - 1) for k folds, and ties the folds together, so they count as one.
    """
    cell_dims = [dim for dim in resampled.dims if dim not in ("score", "permutation", "fold")]
    by_fold = abs(resampled).mean(cell_dims)
    over_folds = by_fold.mean("fold").broadcast_like(by_fold)
    actual = over_folds.isel(permutation=0, fold=0, drop=True)
    if trained:
        folds = resampled.sizes["fold"]
        widening = xr.where(by_fold["score"].isin(_NOT_LEARNED), 1.0, np.sqrt(folds / (folds - 1)))
        by_chance = widening * by_fold.isel(permutation=slice(1, None))
    else:
        by_chance = over_folds.isel(permutation=slice(1, None))

    reached = (by_chance >= actual * _ROUNDING).sum("permutation").mean("fold")
    count = by_chance.notnull().sum("permutation").mean("fold")
    return ((1 + reached) / (1 + count)).where(actual.notnull())
