"""The statistics of two series on plain arrays (cells, time), and the scores that are their differences."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qdm_ext.cf.timeaxis import DAY, MONTH, TimeAxis
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.groups import Groups
from qdm_ext.evaluation.kernels import wasserstein, wet_and_dry
from qdm_ext.evaluation.variability import Years, heavy_level, heavy_share, return_value
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.quantiles import moments
from qdm_ext.kernels.samples import Reading, Sample

PROBABILITIES = np.concatenate([[0.001, 0.01, 0.02], np.arange(1, 20) / 20, [0.98, 0.99, 0.995, 0.999]])
WET_DAY, WET_HOUR = "1 mm/d", "0.1 mm/h"
_P01, _P99 = np.searchsorted(PROBABILITIES, [0.01, 0.99])
_ROUNDING = 1 - 1e-6  # A reading equal to a threshold reaches it in any units.


@dataclass(frozen=True)
class Subject:
    """What decides which scores a variable has."""

    step: int
    per_day: int
    wet_day: float | None
    wet_step: float | None

    @classmethod
    def of(cls, variable: Variable) -> "Subject":
        """Read a variable and its time step."""
        step = variable.step or DAY
        per_day = DAY // step if step < DAY and DAY % step == 0 else 1
        rains = variable.is_precipitation and step * per_day == DAY
        wet_day = _ROUNDING * variable.value_of(WET_DAY, "a wet day") if rains else None
        wet_step = _ROUNDING * variable.value_of(WET_HOUR, "a wet hour") if rains and per_day > 1 else None
        return cls(step, per_day, wet_day, wet_step)

    @property
    def has_days(self) -> bool:
        """Whether its steps are days, or make them up."""
        return self.step * self.per_day == DAY

    @property
    def has_years(self) -> bool:
        """Whether its steps make up months."""
        return self.has_days or self.step == MONTH

    @property
    def scores(self) -> list[str]:
        """The names of its scores."""
        rains = self.wet_day is not None
        applies = {
            "mean std p01 p99": True,
            "wet_day_frequency dry_spell": rains,
            "wet_hour_frequency": self.wet_step is not None,
            "interannual_std autocorrelation": self.has_years,
            "return_value": self.has_days,
            "heavy_share": rains,
            "warm_spell cold_spell": self.has_days and not rains,
        }
        biases = [f"{name}_bias" for names, there in applies.items() if there for name in names.split()]
        return ["wasserstein", *biases, *["daily_cycle_rmse"] * (self.per_day > 1)]


class _Described(NamedTuple):
    statistics: dict[str, Array]
    months: tuple[Array, Array]
    """The sorted values (cells x 12, n) and their count."""
    days: Array
    """(cells, time), with every day, or with every step where those are longer."""
    years: Array
    """(cells,): how many years of values there are."""


@dataclass(frozen=True, eq=False)
class Describer:
    """Gives the statistics of one series."""

    axis: TimeAxis
    reading: Reading
    subject: Subject

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        """The steps of each month (12, n), and of the regular axis (1, n)."""
        index = Groups(self.axis, "month", 1, 1, 12).index
        months = np.full((12, index.pool.shape[1]), -1, np.int32)
        months[index.table] = index.pool
        return months, self.axis.by_day(self.subject.per_day).reshape(1, -1)

    @cached_property
    def calendar(self) -> Years:
        """The calendar of its days."""
        if self.subject.has_days:
            return Years(self.axis.days())
        axis = self.axis.filled()
        return Years(replace(axis, seconds=axis.seconds - (axis.day - 1) * DAY))

    def annual_means(self, block: Array) -> Array:
        """Give the means (cells, years) of a block (cells, time), NaN in years with many gaps."""
        steps = self.reading.read(block, self._steps[1])[0].reshape(len(block), -1, self.subject.per_day)
        with np.errstate(all="ignore"):
            return self.calendar.annual(steps.mean(axis=2, dtype=np.float64))[0]

    def __call__(self, block: Array) -> _Described:
        """Describe a block (cells, time)."""
        subject, monthly = self.subject, self.reading.read(block, self._steps[0])
        monthly[0].sort(axis=1)
        whole = Sample(*self.reading.read(block, self._steps[1]))
        found = dict(zip(("mean", "std"), moments(whole.pool, whole.count), strict=True))
        found |= {"quantile": whole.quantiles(PROBABILITIES), "seasonal_cycle": moments(*monthly)[0]}
        found |= {"p01": found["quantile"][:, _P01], "p99": found["quantile"][:, _P99]}
        sizes = np.roll(monthly[1].reshape(-1, 12), 1, axis=1).reshape(-1, 4, 3)
        means = np.roll(np.nan_to_num(found["seasonal_cycle"]).reshape(-1, 12), 1, axis=1).reshape(-1, 4, 3)
        found["season_mean"] = (means * sizes).sum(axis=2) / sizes.sum(axis=2)
        by_day = whole.pool.reshape(len(block), -1, subject.per_day)
        days, years = by_day.mean(axis=2, dtype=np.float64) if subject.per_day > 1 else whole.pool, np.ones(len(block))
        if subject.wet_day is not None:
            found["wet_day_frequency"], found["dry_spell"] = wet_and_dry(days, subject.wet_day)
        if subject.wet_step is not None:
            found["wet_hour_frequency"] = wet_and_dry(whole.pool, subject.wet_step)[0]
        if subject.per_day > 1:
            hours = np.ascontiguousarray(by_day.swapaxes(1, 2)).reshape(-1, by_day.shape[1])
            found["daily_cycle"] = moments(hours, np.isfinite(hours).sum(axis=1))[0].reshape(len(block), -1)
        if subject.has_years:
            annual, maxima, years = self.calendar.annual(days)
            found["interannual_std"], found["return_value"] = Years.deviation(annual), return_value(maxima)
            found["autocorrelation"] = self.calendar.autocorrelation(days)
        return _Described(found, monthly, days, years)


@dataclass(frozen=True, eq=False)
class Scorer:
    """Scores a series against observations."""

    ref: Describer
    scen: Describer

    def __call__(self, ref: Array, scen: Array) -> tuple[list[dict[str, Array]], Array]:
        """Give the statistics of both blocks, and the scores (cells, scores) in the order of `Subject.scores`."""
        with np.errstate(all="ignore"):
            sides = self.ref(ref), self.scen(scen)
            self._beyond_observed_levels(*sides)
            observed, modelled = (side.statistics for side in sides)
            scores = {f"{name}_bias": modelled[name] - observed[name] for name in observed}
        distance = wasserstein(*sides[0].months, *sides[1].months).reshape(-1, 12)
        scores["wasserstein"] = moments(distance, np.isfinite(distance).sum(axis=1))[0]
        if "daily_cycle" in observed:
            error = scores["daily_cycle_bias"]
            scores["daily_cycle_rmse"] = moments(error, np.isfinite(error).sum(axis=1))[1]
        return [observed, modelled], np.stack([scores[name] for name in self.ref.subject.scores], axis=1)

    def _beyond_observed_levels(self, ref: _Described, scen: _Described) -> None:
        """Add the statistics whose thresholds are those of the observations."""
        subject = self.ref.subject
        if subject.wet_day is not None:
            level = heavy_level(ref.days, subject.wet_day)
            for side in (ref, scen):
                side.statistics["heavy_share"] = heavy_share(side.days, level)
        elif subject.has_days:
            levels = self.ref.calendar.spell_levels(ref.days)
            for describer, side in ((self.ref, ref), (self.scen, scen)):
                cold, warm = describer.calendar.spells(side.days, levels) / side.years
                side.statistics.update(cold_spell=cold, warm_spell=warm)
