"""The model's change in the mean, and the option `preserve_mean_change`. Both sides always cover the same months."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from qdm_ext.cf.periods import within
from qdm_ext.engine.context import MethodContext, Table, factor_table
from qdm_ext.engine.groups import Sampler
from qdm_ext.kernels.dry import ratio
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.means import covered, match_mean, monthly_sums, weighted_mean
from qdm_ext.notices import Findings
from qdm_ext.rules.base import Rule, TrainingCells
from qdm_ext.rules.ratio_limits import RatioCap

PRECIPITATION_MAX_FACTOR = 5.0  # Irving and Macadam (2024).
_UNMATCHED = (
    "In {}, the observations cover a part of the year, and this saved adjustment knows only the annual change. "
    "Their mean change is not matched. Train it again."
)


def mean_change(future: Array, past: Array, context: MethodContext, largest: float) -> Array:
    """Give the change between two means. A ratio from a trace amount is limited, with dry days to `largest`."""
    if not context.multiply:
        return future - past
    change = ratio(future, past)
    if context.trace is None:
        return RatioCap.of(context).on_means(change, future, past)
    return np.where(past < context.trace, np.minimum(change, largest), change)


class _MonthlyMeans(NamedTuple):
    """The means (cells, 12) of one window of years, in the units of the work."""

    series: Array
    """Those of the series that is adjusted."""
    days: Array
    """The number of its values."""
    trained: list[Array]
    """Those of the two training series. The first stored form has none."""
    shared_days: Array
    """As `days`, in the months that training had too."""


@dataclass(frozen=True)
class MeanChange(Rule):
    """A change that is kept in every quantile or month is not kept in the annual mean, where seasons are mistimed.

    One more offset or factor for each cell and block of years mends that: PresRat (Pierce et al. 2015).
    """

    context: MethodContext
    max_factor: float | None
    monthly: ClassVar[tuple[str, str]]
    """The tables of the two training series by calendar month."""

    @property
    def tables(self) -> dict[str, Table]:
        units = self.context.variable.units
        return {
            name: Table(f"The {name.replace('_', ' ')}", units, along="calendar_month", by_group=False)
            for name in self.monthly
        }

    @property
    def axes(self) -> dict[str, Array]:
        return {"calendar_month": np.arange(1, 13)}

    def after_training(self, cells: TrainingCells) -> None:
        for name, role in zip(self.monthly, ("ref", "hist"), strict=True):
            cells.tables[name][:] = cells.means(role).mean

    def observed_and_change(
        self, means: _MonthlyMeans, inputs: dict[str, Array], findings: Findings
    ) -> tuple[Array, Array]:
        """Give the observed mean (cells,), and the model's change in the same months."""
        raise NotImplementedError

    def _monthly_means(self, inputs: dict[str, Array], sampler: Sampler, steps: Array, scen: Array) -> _MonthlyMeans:
        series = np.where(np.isnan(scen), np.nan, inputs["sim"][:, steps])
        total, count = monthly_sums(series, sampler.months[steps])
        with np.errstate(invalid="ignore"):
            means = total / count * sampler.reading.scale + sampler.reading.offset
        trained = [inputs[name] * self.context.scale + self.context.offset for name in self.monthly if name in inputs]
        return _MonthlyMeans(means, count, trained, count * np.isfinite(sum(trained)))

    def match(self, inputs: dict[str, Array], sampler: Sampler, scen: Array) -> Findings:
        """Offset or scale `scen` (cells, time), so that its mean changes as the model's does in the same months."""
        context = self.context
        groups = sampler.groups
        dry_edge = context.dry.edge if context.dry else -1.0
        findings: Findings = Counter()
        for window in groups.moving:
            steps = np.flatnonzero(np.tile(within(groups.axis, window.kept), groups.members))
            in_window = np.ascontiguousarray(scen[:, steps])
            means = self._monthly_means(inputs, sampler, steps, in_window)
            observed, change = self.observed_and_change(means, inputs, findings)
            target = observed * change if context.multiply else observed + change
            match_mean(in_window, target, context.multiply, dry_edge)
            scen[:, steps] = np.where(np.isnan(target)[:, None], scen[:, steps], in_window)
        return findings


class CorrectedMeanChange(MeanChange):
    """For a method that corrects the model. Training has seen the observations, and the series is the future."""

    monthly = ("observed_mean", "past_mean")

    def observed_and_change(
        self, means: _MonthlyMeans, inputs: dict[str, Array], findings: Findings
    ) -> tuple[Array, Array]:
        observed, past = (weighted_mean(monthly, means.shared_days) for monthly in means.trained)
        future = weighted_mean(means.series, means.shared_days)
        largest = self.max_factor or (PRECIPITATION_MAX_FACTOR if self.context.guards else np.inf)
        return observed, mean_change(future, past, self.context, largest)


class ProjectedMeanChange(MeanChange):
    """For delta change. Training has seen the future, and the series is the observations."""

    monthly = ("future_mean", "past_mean")

    @property
    def tables(self) -> dict[str, Table]:
        annual = replace(factor_table("The model's change in the mean", self.context), by_group=False)
        return {"mean_change": annual} | super().tables

    def _change(self, future: Array, past: Array) -> Array:
        return mean_change(future, past, self.context, self.max_factor or np.inf)

    def after_training(self, cells: TrainingCells) -> None:
        super().after_training(cells)
        future = cells.means("ref")
        past = cells.means("hist")
        have_whole_years = (covered(future.size) & covered(past.size)).all(axis=1, keepdims=True)
        shared_size = np.minimum(future.size, past.size)
        future_mean = weighted_mean(future.mean, np.where(have_whole_years, future.size, shared_size))
        past_mean = weighted_mean(past.mean, np.where(have_whole_years, past.size, shared_size))
        cells.tables["mean_change"][:, 0] = self._change(future_mean, past_mean)

    def observed_and_change(
        self, means: _MonthlyMeans, inputs: dict[str, Array], findings: Findings
    ) -> tuple[Array, Array]:
        annual_change = inputs["mean_change"][:, 0]
        if not self.context.multiply:
            annual_change = annual_change * self.context.scale

        # Observations of a part of the year get the change of that part.
        is_partial = ~covered(means.days).all(axis=1) & means.days.any(axis=1)
        if means.trained:
            future, past = (weighted_mean(monthly, means.shared_days) for monthly in means.trained)
            partial_change = self._change(future, past)
        else:
            partial_change = np.full(is_partial.size, np.nan)
            findings[_UNMATCHED, "cells"] += int(is_partial.sum())
        return weighted_mean(means.series, means.days), np.where(is_partial, partial_change, annual_change)
