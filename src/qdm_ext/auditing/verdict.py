"""The verdict on some cells, from the summaries of a result and of its inputs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qdm_ext.auditing.statistics import (
    ANNUAL_MAXIMUM,
    LEAST_YEARS,
    MONTHLY_MEAN,
    VARIABILITY,
    WET_DAYS,
    Change,
    Comparand,
    Statistic,
    YearlyValues,
    compared,
    error_of_mean,
    judged,
)
from qdm_ext.auditing.summary import MONTH_DAYS, NODES, Summary, mean_of
from qdm_ext.cf.variables import Variable
from qdm_ext.kernels.jit import Array
from qdm_ext.rules.long_runs import ONE_CLIMATE, WINDOW_YEARS
from qdm_ext.rules.scale import DESERT_MM_PER_DAY
from qdm_ext.rules.short_records import unobserved

# How far the change in the mean may be off.
_SHARE_OF_THE_CHANGE = 0.25
_SHARE_OF_THE_DEVIATION = 0.1
_POINTS_OF_A_RATIO = 0.1
_CHANGE_NOISE = 2.0  # Standard errors.
_STORM_NOISE = 5.0
_ORDINARY_ERROR = 0.08  # The relative standard error of the four means of rain together, outside deserts.
# How far a month may be off in the years that were observed. It has twelve chances.
_BIAS_DEVIATIONS = 0.5
_BIAS_NOISE = 3.0
_PILED_SHARE = 0.1
_NOISE_IN_A_DESERT = 3.0
Figures = dict[str, Array]
"""Figures and flags (cells,), by the names that they have in `Audit.ds`."""


class _Periods(NamedTuple):
    """The monthly means (cells, years, 12) between which a change is measured."""

    model_before: Array
    model_after: Array
    result_before: Array
    result_after: Array
    noisy: tuple[Array, ...]
    """The years of each period whose weather counts as noise."""


class _Change(NamedTuple):
    model: Array
    result: Array
    is_altered: Array


@dataclass(frozen=True, eq=False)
class Verdict:
    """The audit of some cells."""

    ref: Summary
    hist: Summary
    sim: Summary
    scen: Summary
    variable: Variable
    follows_sim: bool
    """Whether the result has the weather of `sim`, and not that of `ref`."""
    is_downscaled: bool

    @classmethod
    def of(cls, summaries: Mapping[str, Summary], variable: Variable, follows_sim: bool, downscaled: bool) -> "Verdict":
        """Take the model's past in the observed years, as training does where a record is short."""
        ref = summaries["ref"]
        hist = summaries["hist"]
        if follows_sim:
            hist = hist.without(unobserved(ref.means, ref.first_year, hist.means, hist.first_year))
        return cls(ref, hist, summaries["sim"], summaries["scen"], variable, follows_sim, downscaled)

    def figures(self) -> Figures:
        """Give every figure and flag, and which cells could be `audited`."""
        inputs = (self.ref, self.hist, self.sim)
        audited = np.all([np.isfinite(summary.means).any(axis=(1, 2)) for summary in inputs], axis=0)
        with np.errstate(all="ignore"):
            figures = self._changes() | self._bias() | self._statistics() | self._lost() | self._piled()
        for name, values in figures.items():
            if values.dtype == bool:
                figures[name] = values & audited
            else:
                figures[name] = np.where(audited, values, np.nan)
        return figures | {"audited": audited}

    @cached_property
    def _cells(self) -> int:
        return len(self.scen.values)

    @cached_property
    def _source(self) -> Summary:
        """The input whose weather the result has."""
        return self.sim if self.follows_sim else self.ref

    @cached_property
    def _month_weights(self) -> Array:
        """(cells, 12): the days of the months that all four series have."""
        all_four = (self.ref, self.hist, self.sim, self.scen)
        return np.asarray(np.all([np.isfinite(s.means).any(axis=1) for s in all_four], axis=0) * MONTH_DAYS)

    @cached_property
    def _deviation(self) -> Array:
        """(cells,): the observed standard deviation within calendar months."""
        return np.sqrt(mean_of(self.ref.deviation**2, 1, MONTH_DAYS))

    @cached_property
    def _monthly_deviation(self) -> Array:
        """(cells, 12): that of each month. Polar night and a dry season have none of their own."""
        deviation = np.maximum(self.ref.deviation, 0.25 * self._deviation[:, None])
        return np.asarray(np.maximum(deviation, 1e-5 * np.abs(self.ref.climatology)))

    def _annual_mean(self, means: Array) -> Array:
        return mean_of(mean_of(means, 1), 1, self._month_weights)

    # The change in the mean.

    def _periods(self) -> list[_Periods]:
        """List the periods between which the changes are compared: since training, and within a long `sim`."""
        if not self.follows_sim:
            return [_Periods(self.hist.means, self.sim.means, self.ref.means, self.scen.means, ())]

        def between(early: Array, late: Array) -> _Periods:
            model = (self.sim.during(early), self.sim.during(late))
            return _Periods(*model, self.scen.during(early), self.scen.during(late), (early, late))

        years = np.intersect1d(self.sim.years, self.scen.years)
        last = years[-WINDOW_YEARS:]
        trained = np.intersect1d(years, self.hist.years)
        if trained.size >= 0.9 * self.hist.years.size:
            periods = [between(trained, last)]
        else:
            periods = [
                _Periods(self.hist.means, self.sim.during(last), self.ref.means, self.scen.during(last), (last,))
            ]
        if years.size > ONE_CLIMATE or (np.diff(years) > 1).any():
            count = min(WINDOW_YEARS, years.size // 2)
            periods.append(between(years[:count], years[-count:]))
        return periods

    def _noise_of_change(self, years: Array, by_ratio: bool) -> Array:
        """Give how far weather alone may set the result's mean apart from that of the series that it follows."""
        scen = self.scen.during(years)
        source = self._source.during(years)
        if by_ratio:
            source = source * (self._annual_mean(scen) / self._annual_mean(source))[:, None, None]
        apart = scen - source
        anomalies = apart - mean_of(apart, 1)[:, None]
        return error_of_mean(mean_of(anomalies, 2, self._month_weights[:, None]))

    def _noise_of_few_storms(self, periods: _Periods) -> Array:
        """Give how far the logarithms of the two changes may differ, where a few storms make each mean.

        The model's own change is then mostly chance, and no method follows it. In an ordinary climate the result does
        follow it, weather and all, so only the error beyond the ordinary counts.
        """
        variance = np.zeros(self._cells)
        for means in (periods.model_before, periods.model_after, periods.result_before, periods.result_after):
            anomalies = mean_of(means - mean_of(means, 1)[:, None], 2, self._month_weights[:, None])
            variance += np.nan_to_num(error_of_mean(anomalies) / self._annual_mean(means), posinf=0) ** 2
        return _STORM_NOISE * (np.sqrt(variance) - _ORDINARY_ERROR)

    def _change(self, periods: _Periods, by_ratio: bool) -> _Change:
        past = self._annual_mean(periods.model_before)
        future = self._annual_mean(periods.model_after)
        before = self._annual_mean(periods.result_before)
        after = self._annual_mean(periods.result_after)
        noise = _CHANGE_NOISE * np.sqrt(sum(self._noise_of_change(years, by_ratio) ** 2 for years in periods.noisy))
        if by_ratio:
            model = future / past
            result = after / before
            # Where the mean is all but nothing, as in a desert, a few days decide its ratio.
            floor = np.maximum(noise, _SHARE_OF_THE_DEVIATION**2 * self._deviation) / before
            tolerance = np.maximum(_POINTS_OF_A_RATIO * np.maximum(model, 1), floor)
            is_altered = np.abs(result - model) > tolerance
            if self.variable.is_precipitation:
                is_altered &= ~(np.abs(np.log(result / model)) < self._noise_of_few_storms(periods))
            return _Change(100 * (model - 1), 100 * (result - 1), is_altered)
        model = future - past
        result = after - before
        floor = np.maximum(noise, _SHARE_OF_THE_DEVIATION * self._deviation + 1e-6 * np.abs(before))
        tolerance = np.maximum(_SHARE_OF_THE_CHANGE * np.abs(model), floor)
        return _Change(model, result, np.abs(result - model) > tolerance)

    def _changes(self) -> Figures:
        """Compare the changes of the mean since the training years, and within `sim`."""
        figures = {name: np.full(self._cells, np.nan) for name in ("model_trend", "result_trend", "change_error")}
        figures["change_altered"] = np.zeros(self._cells, bool)
        for name, periods in zip(("change", "trend"), self._periods(), strict=False):
            change = self._change(periods, self._kind_of_change == "ratio")
            is_altered = change.is_altered
            if self._kind_of_change == "either":
                as_ratio = self._change(periods, by_ratio=True)
                is_altered &= as_ratio.is_altered | ~np.isfinite(as_ratio.result - as_ratio.model)
            figures[f"model_{name}"] = change.model
            figures[f"result_{name}"] = change.result
            figures["change_error"] = np.fmax(figures["change_error"], np.abs(change.result - change.model))
            figures["change_altered"] |= is_altered
        return figures

    @property
    def _kind_of_change(self) -> Change:
        if self.variable.takes_ratios:
            return "ratio"
        return "either" if self.variable.limits[0] == 0 else "difference"

    # The bias in the years that were observed.

    def _bias(self) -> Figures:
        """Give the bias of the worst month, in observed standard deviations."""
        years = np.intersect1d(self.ref.years, self.scen.years)
        if not self.follows_sim or years.size < LEAST_YEARS:
            return {"bias": np.full(self._cells, np.nan), "bias_left": np.zeros(self._cells, bool)}
        apart = self.scen.during(years) - self.ref.during(years)
        bias = np.abs(mean_of(apart, 1))
        # Student's t has long tails where there are few years.
        year_count = np.isfinite(apart).sum(axis=1)
        widening = 1 + 30 / year_count**1.5
        noise = _BIAS_NOISE * error_of_mean(apart) * widening
        is_left = bias > np.maximum(_BIAS_DEVIATIONS * self._monthly_deviation, noise)
        return {"bias": np.fmax.reduce(bias / self._monthly_deviation, axis=1), "bias_left": is_left.any(axis=1)}

    # The statistics, against their expected values.

    def _compared(self, statistic: Statistic, change: Change, limits: tuple[float, float]) -> Comparand:
        ref, hist, sim, scen = map(statistic.yearly, (self.ref, self.hist, self.sim, self.scen))
        if self.follows_sim:
            years = np.intersect1d(self.sim.years, self.scen.years)[-WINDOW_YEARS:]
            yearly = YearlyValues(scen[:, years - self.scen.first_year], sim[:, years - self.sim.first_year], ref, hist)
        else:
            # Delta change may have moved the observed years, all by the same number.
            count = min(scen.shape[1], ref.shape[1])
            yearly = YearlyValues(scen[:, :count], ref[:, :count], sim, hist)
        comparand = compared(statistic, yearly, mean_of(ref, 1), change, limits)
        return comparand._replace(noise=comparand.noise * self._noise_factor)

    @cached_property
    def _noise_factor(self) -> Array:
        """(cells, 1). The few storms of a desert are far from normal, and a short record may show none of them."""
        factor = np.ones((self._cells, 1))
        if self.variable.is_precipitation and np.isfinite(self.variable.noise):
            desert = self.variable.value_of(f"{DESERT_MM_PER_DAY} mm/d", "a desert")
            factor[self._annual_mean(self.ref.means) < desert] = _NOISE_IN_A_DESERT
        return factor

    def _statistics(self) -> Figures:
        figures = self._monthly_means()
        level = np.abs(self._annual_mean(self.ref.means))[:, None]
        # Each with the way that it changes, its range, and the least error that matters, as in a desert.
        rows: list[tuple[Statistic, Change, tuple[float, float], Array | float]] = [
            (WET_DAYS, "ratio", (0, 1), 1 / 365),
            (ANNUAL_MAXIMUM, "ratio", (0, np.inf), 20 * self.variable.noise),
            (VARIABILITY, "either", (0, np.inf), 1e-5 * level),
        ]
        for statistic, change, limits, least in rows:
            error = np.full(self._cells, np.nan)
            is_off = np.zeros(self._cells, bool)
            if np.isfinite(statistic.yearly(self.scen)).any():
                comparand = self._compared(statistic, change, limits)
                error, is_off = judged(comparand, comparand.expected, statistic.limit, least)
            figures[f"{statistic.name}_error"] = 100 * error
            figures[f"{statistic.name}_off"] = is_off

        # Delta change keeps the observed days, and promises no change but that of the quantiles or the mean.
        if not (self.follows_sim or self.is_downscaled):
            for values in figures.values():
                values[:] = False if values.dtype == bool else np.nan
        return figures

    def _monthly_means(self) -> Figures:
        """Judge each calendar month, and again without the error of the annual mean, which has a finding of its own."""
        months = self._compared(MONTHLY_MEAN, self._kind_of_change, self.variable.limits)
        unit = self._monthly_deviation
        weights = self._month_weights * np.isfinite(months.value + months.expected)
        annual = mean_of(months.value, 1, weights)[:, None]
        expected_annual = mean_of(months.expected, 1, weights)[:, None]
        if self._kind_of_change == "ratio":
            unit = unit * np.fmax(months.expected / self.ref.climatology, 1)  # Amounts vary as they grow.
            factor = expected_annual / annual
            seasonal = months._replace(value=months.value * factor, noise=months.noise * np.maximum(factor, 1))
        else:
            seasonal = months._replace(value=months.value + expected_annual - annual)
        # An amount under the rounding of its records is no error.
        least = self.variable.noise if self.variable.is_precipitation else 0.0
        error, is_off = judged(months, unit, MONTHLY_MEAN.limit, least)
        _, is_season_off = judged(seasonal, unit, MONTHLY_MEAN.limit, least)

        # An error that all months share shows sooner in their mean, which has less noise.
        annual_mean = replace(MONTHLY_MEAN, yearly=self._annual_means)
        noise = self._compared(annual_mean, self._kind_of_change, self.variable.limits).noise
        year = Comparand(annual, expected_annual, noise)
        _, is_year_off = judged(year, mean_of(unit, 1, weights)[:, None], MONTHLY_MEAN.limit, least)
        return {
            "month_error": error,
            "month_off": is_off | is_year_off,
            "season_off": is_off & is_season_off,
            "year_off": is_year_off,
        }

    def _annual_means(self, summary: Summary) -> Array:
        """Give (cells, years, 1) the mean of each year. A month that it lacks is taken to be as usual."""
        anomalies = mean_of(summary.means - summary.climatology[:, None], 2, self._month_weights[:, None])
        return np.asarray(anomalies + self._annual_mean(summary.means)[:, None])[:, :, None]

    # Missing values, and values at a limit.

    def _lost(self) -> Figures:
        """Give the share of values that are missing though all inputs have data."""
        has_data = np.maximum.reduce([summary.missing for summary in (self.ref, self.hist, self.sim)]) < 1
        missing = np.where(np.isnan(self.scen.quantiles[:, :1]), 1, self.scen.missing)
        gaps = self._source.missing
        lost = np.where(missing > 1.05 * gaps + 1e-6, missing - gaps, 0)
        lost = mean_of(np.where(has_data, lost, np.nan), 1, MONTH_DAYS)
        return {"lost": 100 * lost, "values_lost": lost > 0}

    def _excess_at(self, limit: float, side: int) -> Array:
        """Give the share of days by which a limit holds more than the observations and the model's change explain."""
        ref, hist, sim, scen = (side * (s.quantiles - limit) for s in (self.ref, self.hist, self.sim, self.scen))
        edge = 1e-3 * self.variable.noise
        # What lies under the result's lightest value off the limit was put there on purpose, as dry days are.
        lightest = np.where(scen > edge, scen, np.inf).min(axis=1, keepdims=True)
        lightest = np.fmin(lightest, mean_of(np.where(ref > edge, ref, np.nan), 1)[:, None])
        observed_share = (ref < lightest).mean(axis=1)

        node = np.rint(observed_share * (NODES.size - 1)).astype(int)[:, None]
        model_level = np.take_along_axis(np.sort(hist, axis=1), node, axis=1)
        changes = [(sim <= x).mean(axis=1) - (hist <= x).mean(axis=1) for x in (edge, lightest, model_level)]
        return np.asarray((scen <= edge).mean(axis=1) - observed_share - np.max(changes, axis=0).clip(0))

    def _piled(self) -> Figures:
        excess = np.zeros(self._cells)
        for side, limit in zip((1, -1), self.variable.limits, strict=True):
            if np.isfinite(limit) and np.isfinite(self.variable.noise):
                excess = np.maximum(excess, self._excess_at(limit, side))
        return {"piled": 100 * excess, "values_piled": excess > _PILED_SHARE}


def joined(parts: list[Figures]) -> Figures:
    """Join the figures of several batches of cells."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
