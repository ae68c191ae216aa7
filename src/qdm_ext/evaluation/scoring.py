"""The statistics of two series on plain arrays (cells, time), and the scores that are their differences."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qdm_ext.cf.timeaxis import DAY, MONTH, TimeAxis
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.groups import Groups
from qdm_ext.evaluation.kernels import wasserstein, wet_and_dry
from qdm_ext.evaluation.variability import Years, heavy_level, heavy_share, interannual_std, return_value
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.quantiles import moments
from qdm_ext.kernels.samples import Reading, Sample

PROBABILITIES = np.concatenate([[0.001, 0.01, 0.02], np.arange(1, 20) / 20, [0.98, 0.99, 0.995, 0.999]])
P01_INDEX = int(np.searchsorted(PROBABILITIES, 0.01))
P99_INDEX = int(np.searchsorted(PROBABILITIES, 0.99))
WET_DAY = "1 mm/d"
WET_HOUR = "0.1 mm/h"
_ROUNDING = 1 - 1e-6  # A reading equal to a threshold reaches it in any units.


@dataclass(frozen=True)
class ScoredVariable:
    """What decides which scores a variable has."""

    step: int
    """In seconds."""
    steps_per_day: int
    wet_day: float | None
    """The threshold of a wet day, for precipitation whose steps make up days."""
    wet_step: float | None
    """The threshold of a wet step, for sub-daily precipitation."""

    @classmethod
    def of(cls, variable: Variable) -> "ScoredVariable":
        """Read a variable and its time step."""
        step = variable.step or DAY
        steps_per_day = 1
        if step < DAY and DAY % step == 0:
            steps_per_day = DAY // step

        wet_day = None
        wet_step = None
        if variable.is_precipitation and step * steps_per_day == DAY:
            wet_day = _ROUNDING * variable.value_of(WET_DAY, "a wet day")
            if steps_per_day > 1:
                wet_step = _ROUNDING * variable.value_of(WET_HOUR, "a wet hour")
        return cls(step, steps_per_day, wet_day, wet_step)

    @property
    def is_subdaily(self) -> bool:
        """Whether several of its steps make up a day."""
        return self.steps_per_day > 1

    @property
    def has_days(self) -> bool:
        """Whether its steps are days, or make them up."""
        return self.step * self.steps_per_day == DAY

    @property
    def has_years(self) -> bool:
        """Whether its steps make up months, and so years."""
        return self.has_days or self.step == MONTH

    @property
    def scores(self) -> list[str]:
        """The names of its scores."""
        names = ["wasserstein", "mean_bias", "std_bias", "p01_bias", "p99_bias"]
        if self.wet_day is not None:
            names += ["wet_day_frequency_bias", "dry_spell_bias"]
        if self.wet_step is not None:
            names.append("wet_hour_frequency_bias")
        if self.has_years:
            names += ["interannual_std_bias", "autocorrelation_bias"]
        if self.has_days:
            names.append("return_value_bias")
        if self.wet_day is not None:
            names.append("heavy_share_bias")
        elif self.has_days:
            names += ["warm_spell_bias", "cold_spell_bias"]
        if self.is_subdaily:
            names.append("daily_cycle_rmse")
        return names


class _BlockStatistics(NamedTuple):
    """The statistics of one block, and what else its comparison with another needs."""

    statistics: dict[str, Array]
    sorted_months: Array
    """(cells x 12, n): the sorted values of each calendar month."""
    month_counts: Array
    """(cells x 12,)."""
    days: Array
    """(cells, time), with every day, or with every step where those are longer."""
    years_of_data: Array
    """(cells,)."""


def _mean_and_std(values: Array) -> tuple[Array, Array]:
    """Give the mean and the standard deviation (rows,) of the valid `values` (rows, n)."""
    return moments(values, np.isfinite(values).sum(axis=1))


def _seasonal_means(monthly_means: Array, month_counts: Array) -> Array:
    """Give the means (cells, 4) of the seasons, from the means and the counts (cells x 12,) of the months."""

    def by_season(months: Array) -> Array:
        december_first = np.roll(months.reshape(-1, 12), 1, axis=1)
        return december_first.reshape(-1, 4, 3)

    counts = by_season(month_counts)
    means = by_season(np.nan_to_num(monthly_means))
    return (means * counts).sum(axis=2) / counts.sum(axis=2)


def _daily_cycle(by_day: Array) -> Array:
    """Average (cells, days, steps of a day) over the days."""
    cells, days, _ = by_day.shape
    by_time_of_day = np.ascontiguousarray(by_day.swapaxes(1, 2)).reshape(-1, days)
    mean, _ = _mean_and_std(by_time_of_day)
    return mean.reshape(cells, -1)


@dataclass(frozen=True, eq=False)
class Describer:
    """Gives the statistics of one series."""

    axis: TimeAxis
    reading: Reading
    variable: ScoredVariable

    @cached_property
    def _steps_by_month(self) -> Array:
        """(12, n): the steps of each calendar month, padded with -1."""
        index = Groups(self.axis, prop="month", window=1, members=1, size=12).index
        steps = np.full((12, index.pool.shape[1]), -1, np.int32)
        steps[index.table] = index.pool
        return steps

    @cached_property
    def _regular_steps(self) -> Array:
        """(1, n): the steps of whole days from the first to the last, -1 where absent."""
        return self.axis.by_day(self.variable.steps_per_day).reshape(1, -1)

    @cached_property
    def calendar(self) -> Years:
        """The calendar of its days. Longer steps stand on the first day of their month."""
        if self.variable.has_days:
            return Years(self.axis.days())
        axis = self.axis.filled()
        return Years(replace(axis, seconds=axis.seconds - (axis.day - 1) * DAY))

    def annual_means(self, block: Array) -> Array:
        """Give the means (cells, years) of a block (cells, time), NaN in years with many gaps."""
        values, _ = self.reading.read(block, self._regular_steps)
        by_day = values.reshape(len(block), -1, self.variable.steps_per_day)
        with np.errstate(all="ignore"):
            return self.calendar.annual(by_day.mean(axis=2, dtype=np.float64)).mean

    def __call__(self, block: Array) -> _BlockStatistics:
        """Describe a block (cells, time)."""
        variable = self.variable
        months, month_counts = self.reading.read(block, self._steps_by_month)
        months.sort(axis=1)
        sample = Sample(*self.reading.read(block, self._regular_steps))

        mean, std = moments(sample.pool, sample.count)
        quantiles = sample.quantiles(PROBABILITIES)
        monthly_means, _ = moments(months, month_counts)
        statistics = {
            "mean": mean,
            "std": std,
            "quantile": quantiles,
            "p01": quantiles[:, P01_INDEX],
            "p99": quantiles[:, P99_INDEX],
            "seasonal_cycle": monthly_means,
            "season_mean": _seasonal_means(monthly_means, month_counts),
        }

        days = sample.pool
        if variable.is_subdaily:
            by_day = sample.pool.reshape(len(block), -1, variable.steps_per_day)
            days = by_day.mean(axis=2, dtype=np.float64)
            statistics["daily_cycle"] = _daily_cycle(by_day)
        if variable.wet_day is not None:
            statistics["wet_day_frequency"], statistics["dry_spell"] = wet_and_dry(days, variable.wet_day)
        if variable.wet_step is not None:
            statistics["wet_hour_frequency"], _ = wet_and_dry(sample.pool, variable.wet_step)

        years_of_data = np.ones(len(block))
        if variable.has_years:
            annual = self.calendar.annual(days)
            years_of_data = annual.years_of_data
            statistics["interannual_std"] = interannual_std(annual.mean)
            statistics["return_value"] = return_value(annual.maximum)
            statistics["autocorrelation"] = self.calendar.autocorrelation(days)
        return _BlockStatistics(statistics, months, month_counts, days, years_of_data)


class BlockScores(NamedTuple):
    """The statistics of a block of `ref` and of `scen`, by name, and the scores between them."""

    ref: dict[str, Array]
    scen: dict[str, Array]
    scores: Array
    """(cells, scores), in the order of `ScoredVariable.scores`."""


@dataclass(frozen=True, eq=False)
class Scorer:
    """Scores a series against observations."""

    ref: Describer
    scen: Describer

    @property
    def variable(self) -> ScoredVariable:
        """What both series hold."""
        return self.ref.variable

    def __call__(self, ref_block: Array, scen_block: Array) -> BlockScores:
        """Score one block (cells, time) against the other."""
        with np.errstate(all="ignore"):
            ref = self.ref(ref_block)
            scen = self.scen(scen_block)
            self._add_exceedances(ref, scen)
            scores = {f"{name}_bias": scen.statistics[name] - observed for name, observed in ref.statistics.items()}

        distances = wasserstein(ref.sorted_months, ref.month_counts, scen.sorted_months, scen.month_counts)
        scores["wasserstein"], _ = _mean_and_std(distances.reshape(-1, 12))
        if self.variable.is_subdaily:
            # The RMS of the error less its mean, which is its standard deviation.
            _, scores["daily_cycle_rmse"] = _mean_and_std(scores["daily_cycle_bias"])
        table = np.stack([scores[name] for name in self.variable.scores], axis=1)
        return BlockScores(ref.statistics, scen.statistics, table)

    def _add_exceedances(self, ref: _BlockStatistics, scen: _BlockStatistics) -> None:
        """Add the statistics whose thresholds are those of the observations."""
        if self.variable.wet_day is not None:
            level = heavy_level(ref.days, self.variable.wet_day)
            for series in (ref, scen):
                series.statistics["heavy_share"] = heavy_share(series.days, level)
        elif self.variable.has_days:
            levels = self.ref.calendar.spell_levels(ref.days)
            for describer, series in ((self.ref, ref), (self.scen, scen)):
                cold, warm = describer.calendar.spells(series.days, levels) / series.years_of_data
                series.statistics.update(cold_spell=cold, warm_spell=warm)
