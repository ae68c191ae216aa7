"""What an audit looks at: a summary of each series, and the four findings that follow from those."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from qdm_ext.cf.variables import Variable
from qdm_ext.engine.samplers import Sampler
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.gather import clean
from qdm_ext.kernels.sampling.survey import Survey
from qdm_ext.notices import OUT_OF, SIZE, Findings
from qdm_ext.rules.long_runs import ONE_CLIMATE, WINDOW_YEARS

_NODES = np.linspace(0, 1, 101)
_SORTED_STEPS = 1000
_HEAD = 24 + _NODES.size
_DAYS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_OF_THE_CHANGE, _OF_THE_DEVIATION, _POINTS = 0.25, 0.1, 0.1
_BIAS = 0.5
_CHANGE_NOISE, _BIAS_NOISE = 2.0, 3.0  # Standard errors. A bias has twelve months in which to turn up by chance.
_LEAST_YEARS = 3


@lru_cache(maxsize=16)
def _drawn_steps(steps: int) -> Array:
    """Give a random sample of steps. A regular one could stay in some hours of the day."""
    return np.sort(np.random.default_rng(0).permutation(steps)[:_SORTED_STEPS])


@dataclass(frozen=True, eq=False)
class Summary:
    """A series in a few numbers a cell, all of which can be interpolated between cells."""

    values: Array
    """(cells, n): by calendar month the deviation and the missing share; quantiles; then the mean of every month."""
    first_year: int

    @staticmethod
    def size(sampler: Sampler) -> int:
        """Give n."""
        return _HEAD + 12 * sampler.years

    @classmethod
    def of(cls, block: Array, rows: Array, found: Survey | None, sampler: Sampler, variable: Variable) -> "Summary":
        """Summarise some rows of a block (cells, time), in the units of the work. Its survey may be known."""
        sums = [x[:, rows] for x in found[2:]] if found else sampler.survey(block, rows)[2:]
        (count, total, squares), reading = (x.T.reshape(rows.size, -1, 12) for x in sums), sampler.reading
        values = np.zeros((rows.size, cls.size(sampler)))
        with np.errstate(all="ignore"):
            valid = count.sum(axis=1)
            values[:, :12] = np.sqrt(np.maximum(squares.sum(axis=1) / valid - (total.sum(axis=1) / valid) ** 2, 0))
            values[:, 12:24] = 1 - valid / np.bincount(sampler.months, minlength=12)
            values[:, _HEAD:] = (total / count).reshape(rows.size, -1)
        if np.isfinite(variable.noise):  # Quantiles serve only to judge the days at a limit.
            some = np.ascontiguousarray(block[rows[:, None], _drawn_steps(block.shape[1])])
            last = clean(some, 1.0, 0.0)[:, None] - 1
            # They are values that occur. One between a dry day and a wet one would pass for drizzle.
            values[:, 24:_HEAD] = np.take_along_axis(np.sort(some), np.rint(last * _NODES).astype(int), axis=1)
        values[~valid.any(axis=1)] = np.nan
        return cls(values, int(sampler.groups.axis.year.min())).converted(reading.scale, reading.offset)

    def converted(self, scale: float, offset: float) -> "Summary":
        """Give it in other units."""
        if (scale, offset) == (1, 0):
            return self
        parts = self.deviation * scale, self.missing, self.values[:, 24:] * np.float64(scale) + offset
        return Summary(np.hstack(parts), self.first_year)

    def annual(self) -> pd.Series:
        """Give the mean of all cells in each year. A month that a cell lacks is taken to be as usual."""
        with np.errstate(invalid="ignore"):
            usual = _mean(self.means, 1)
            departures = _mean(_mean(self.means - usual[:, None], 2, _DAYS), 0)
            return pd.Series(
                departures + _mean(_mean(usual, 1, _DAYS), 0), self.first_year + np.arange(departures.size)
            )

    @property
    def deviation(self) -> Array:
        """(cells, 12)."""
        return self.values[:, :12]

    @property
    def missing(self) -> Array:
        """(cells, 12)."""
        return self.values[:, 12:24]

    @property
    def quantiles(self) -> Array:
        """(cells, 101)."""
        return self.values[:, 24:_HEAD]

    @cached_property
    def means(self) -> Array:
        """(cells, years, 12)."""
        return self.values[:, _HEAD:].astype(np.float64).reshape(len(self.values), -1, 12)

    @cached_property
    def years(self) -> Array:
        """The years that have values."""
        return self.first_year + np.flatnonzero(np.isfinite(self.means).any(axis=(0, 2)))

    def during(self, years: Array) -> Array:
        """Give the means (cells, years, 12) of some of its years."""
        return self.means[:, years - self.first_year]


class _Periods(NamedTuple):
    means: list[Array]
    """Those of the model before and after, then those of the result."""
    noisy: list[Array]
    """The years of each period whose weather counts as noise."""


def _mean(values: Array, axis: int, weights: Array | float = 1.0) -> Array:
    weights = np.isfinite(values) * weights
    return np.asarray(np.where(weights > 0, values * weights, 0).sum(axis=axis) / weights.sum(axis=axis))


def _error_of_mean(yearly: Array) -> Array:
    """Give the standard error of a mean over axis 1, from the steps between years, which a trend hardly widens."""
    count = np.isfinite(yearly).sum(axis=1)
    packed = np.take_along_axis(yearly, np.argsort(np.isnan(yearly), axis=1, kind="stable"), axis=1)
    return np.where(count >= _LEAST_YEARS, np.sqrt(_mean(np.diff(packed, axis=1) ** 2, 1) / (2 * count)), np.inf)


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

    @cached_property
    def _months(self) -> Array:
        """The weights (cells, 12) of the months that all four have."""
        return np.all([np.isfinite(s.means).any(axis=1) for s in (self.ref, self.hist, self.sim, self.scen)], 0) * _DAYS

    @cached_property
    def _deviation(self) -> Array:
        return np.sqrt(_mean(self.ref.deviation**2, 1, _DAYS))

    def _level(self, means: Array) -> Array:
        return _mean(_mean(means, 1), 1, self._months)

    def _noise(self, years: Array, multiply: bool) -> Array:
        """Give how far weather alone may set the result's mean apart from that of the series that it follows."""
        scen, source = self.scen.during(years), (self.sim if self.follows_sim else self.ref).during(years)
        apart = scen - source * ((self._level(scen) / self._level(source))[:, None, None] if multiply else 1)
        return _error_of_mean(_mean(apart - _mean(apart, 1)[:, None], 2, self._months[:, None]))

    def _periods(self) -> list[_Periods]:
        """List the periods between which the changes are compared."""
        hist, sim, ref, scen = self.hist, self.sim, self.ref, self.scen
        if not self.follows_sim:
            return [_Periods([hist.means, sim.means, ref.means, scen.means], [])]
        years = np.intersect1d(sim.years, scen.years)
        late, trained = years[-WINDOW_YEARS:], np.intersect1d(years, hist.years)
        pairs = [(trained, late)] if trained.size >= 0.9 * hist.years.size else []
        found = [] if pairs else [_Periods([hist.means, sim.during(late), ref.means, scen.during(late)], [late])]
        if years.size > ONE_CLIMATE or (years.size > 1 and np.diff(years).max() > 1):
            count = min(WINDOW_YEARS, years.size // 2)
            pairs.append((years[:count], years[-count:]))
        return found + [_Periods([s.during(y) for s in (sim, scen) for y in pair], list(pair)) for pair in pairs]

    def _change(self, periods: _Periods, multiply: bool) -> Array:
        """Give (3, cells) the model's change, the result's, and their difference over what is tolerated."""
        past, future, before, after = map(self._level, periods.means)
        noise = _CHANGE_NOISE * np.sqrt(sum(self._noise(years, multiply) ** 2 for years in periods.noisy))
        if multiply:
            model, result = future / past, after / before
            # Where the mean is all but nothing, as in a desert, a few days decide its ratio.
            floor = np.maximum(noise, _OF_THE_DEVIATION**2 * self._deviation) / before
            return np.array([model, result, np.abs(result - model) / np.maximum(_POINTS * np.maximum(model, 1), floor)])
        model, result = future - past, after - before
        floor = np.maximum(noise, _OF_THE_DEVIATION * self._deviation + 1e-6 * np.abs(before))
        return np.array([model, result, np.abs(result - model) / np.maximum(_OF_THE_CHANGE * np.abs(model), floor)])

    def change(self) -> dict[str, Array]:
        """Compare the changes of the mean since the training years, and within `sim`."""
        multiply, found = self.variable.takes_ratios, np.full((2, 3, len(self._months)), np.nan)
        for own, periods in zip(found, self._periods(), strict=False):
            own[:] = self._change(periods, multiply)
            if self.variable.limits[0] == 0 and not multiply:  # Its change may have been kept either way.
                own[2] = np.fmin(own[2], self._change(periods, True)[2])
        model, result = (100 * (x - 1) if multiply else x for x in (found[:, 0], found[:, 1]))
        changes = {
            "model_change": model[0],
            "result_change": result[0],
            "model_trend": model[1],
            "result_trend": result[1],
        }
        error = np.fmax.reduce(np.abs(result - model), axis=0)
        return changes | {"change_error": error, "change_altered": np.fmax.reduce(found[:, 2], axis=0) > 1}

    def bias(self) -> dict[str, Array]:
        """Give the bias of the worst month in the years that were observed, in observed deviations."""
        years = np.intersect1d(self.ref.years, self.scen.years)
        if not self.follows_sim or years.size < _LEAST_YEARS:
            return {"bias": np.full(len(self._months), np.nan), "bias_left": np.zeros(len(self._months), bool)}
        apart = self.scen.during(years) - self.ref.during(years)
        deviation = np.maximum(self.ref.deviation, 0.25 * self._deviation[:, None])  # Polar night has none of its own.
        deviation = np.maximum(deviation, 1e-5 * np.abs(_mean(self.ref.means, 1)))
        bias = np.abs(_mean(apart, 1))
        # Student's t has long tails where there are few years.
        noise = _BIAS_NOISE * _error_of_mean(apart) * (1 + 30 / np.isfinite(apart).sum(axis=1) ** 1.5)
        left = (bias > np.maximum(_BIAS * deviation, noise)).any(axis=1)
        return {"bias": np.fmax.reduce(bias / deviation, axis=1), "bias_left": left}

    def lost(self) -> dict[str, Array]:
        """Give the share of values that are missing though all inputs have data."""
        source, *others = (self.sim, self.ref, self.hist) if self.follows_sim else (self.ref, self.sim, self.hist)
        has_data = np.maximum.reduce([own.missing for own in (source, *others)]) < 1
        missing = np.where(np.isnan(self.scen.quantiles[:, :1]), 1, self.scen.missing)
        lost = np.maximum(missing - source.missing, 0) * (missing > 1.05 * source.missing + 1e-6)
        lost = _mean(np.where(has_data, lost, np.nan), 1, _DAYS)
        return {"lost": 100 * lost, "values_lost": lost > 0}

    def piled(self) -> dict[str, Array]:
        """Give the points of days by which a limit holds more than the observations and the model's change explain."""
        excess = np.zeros(len(self._months))
        for side, limit in zip((1, -1), self.variable.limits, strict=True):
            if np.isfinite(limit) and np.isfinite(self.variable.noise):
                ref, hist, sim, scen = (
                    side * (s.quantiles - limit) for s in (self.ref, self.hist, self.sim, self.scen)
                )
                edge = 1e-3 * self.variable.noise
                # What lies under the result's lightest value off the limit was put there on purpose, as dry days are.
                inner = np.where(scen > edge, scen, np.inf).min(axis=1, keepdims=True)
                inner = np.fmin(inner, _mean(np.where(ref > edge, ref, np.nan), 1)[:, None])
                observed = (ref < inner).mean(axis=1)
                nodes = np.rint(observed * (_NODES.size - 1)).astype(int)[:, None]
                changes = [
                    (sim <= level).mean(axis=1) - (hist <= level).mean(axis=1)
                    for level in (edge, inner, np.take_along_axis(np.sort(hist, axis=1), nodes, axis=1))
                ]
                excess = np.maximum(excess, (scen <= edge).mean(axis=1) - observed - np.max(changes, axis=0).clip(0))
        return {"piled": 100 * excess, "values_piled": excess > _POINTS}

    def all(self) -> dict[str, Array]:
        """Give every figure and finding (cells,), and which cells could be `audited`."""
        with np.errstate(all="ignore"):
            audited = np.all([np.isfinite(s.means).any(axis=(1, 2)) for s in (self.ref, self.hist, self.sim)], axis=0)
            found = self.change() | self.bias() | self.lost() | self.piled()
        blanked = {name: x & audited if x.dtype == bool else np.where(audited, x, np.nan) for name, x in found.items()}
        return blanked | {"audited": audited}


def findings_of(found: dict[str, Array], variable: Variable) -> Findings:
    """Count what `Verdict.all` has found, under the sentences that say it."""
    shown, ratios = variable.shown, variable.takes_ratios
    units = "points" if ratios else "K" if shown.units == "degC" else shown.units
    altered = found["change_error"] * (1 if ratios else shown.scale)
    sentences = {
        "change_altered": (
            altered,
            f"The model's change was altered: in {{}}, the mean moves otherwise than the model's, by {SIZE} {units} on "
            "average. Pass preserve_mean_change=True (--preserve-mean-change), or use ECDFm with keep_trend=True"
            + (" and kind='*'." if ratios else "."),
        ),
        "bias_left": (
            found["bias"],
            f"A bias is left: in {{}}, the mean of a month is still {SIZE} observed deviations off, in the years that "
            "were observed. Train by season, with group='auto' or 'time.month' (--group).",
        ),
        "values_lost": (
            found["lost"],
            f"Values were lost: in {{}}, {SIZE} % of the result is NaN where all inputs have data. Use a wider group, "
            "or an empirical method such as ECDFm.",
        ),
        "values_piled": (
            found["piled"],
            f"Values pile up: in {{}}, a limit holds {SIZE} points more of the days than the observations and the "
            "model's change explain. Use kind='*' for a variable that starts at zero, or kind='bounded'.",
        ),
    }
    findings: Findings = Counter()
    for name, (size, sentence) in sentences.items():
        findings[sentence, OUT_OF], findings[sentence, "cells"] = int(found["audited"].sum()), int(found[name].sum())
        findings[sentence, SIZE] = round(1e9 * float(np.nan_to_num(size[found[name]], posinf=0).sum()))
    return findings
