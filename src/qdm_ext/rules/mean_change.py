"""The model's change in the mean, and the option `preserve_mean_change`. Both sides always cover the same months."""

from collections import Counter
from dataclasses import dataclass, replace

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


@dataclass(frozen=True)
class MeanChange(Rule):
    """A change that is kept in every quantile or month is not kept in the annual mean, where seasons are mistimed.

    One more offset or factor for each cell and block of years mends that: PresRat (Pierce et al. 2015).
    """

    context: MethodContext
    corrects: bool
    max_factor: float | None

    @property
    def monthly(self) -> tuple[str, str]:
        """The tables of the two training series by calendar month."""
        return ("observed_mean" if self.corrects else "future_mean"), "past_mean"

    @property
    def tables(self) -> dict[str, Table]:
        units = self.context.variable.units
        tables = {
            n: Table(f"The {n.replace('_', ' ')}", units, along="calendar_month", by_group=False) for n in self.monthly
        }
        change = replace(factor_table("The model's change in the mean", self.context), by_group=False)
        return tables if self.corrects else {"mean_change": change} | tables

    @property
    def axes(self) -> dict[str, Array]:
        return {"calendar_month": np.arange(1, 13)}

    def _between(self, future: Array, past: Array) -> Array:
        largest = self.max_factor or (PRECIPITATION_MAX_FACTOR if self.corrects and self.context.guards else np.inf)
        return mean_change(future, past, self.context, largest)

    def after_training(self, cells: TrainingCells) -> None:
        first, past = (cells.means(role) for role in ("ref", "hist"))
        for name, side in zip(self.monthly, (first, past), strict=True):
            cells.tables[name][:] = side.mean
        if not self.corrects:
            whole = (covered(first.size) & covered(past.size)).all(axis=1, keepdims=True)
            shared = np.minimum(first.size, past.size)
            means = (weighted_mean(side.mean, np.where(whole, side.size, shared)) for side in (first, past))
            cells.tables["mean_change"][:, 0] = self._between(*means)

    def match(self, inputs: dict[str, Array], sampler: Sampler, scen: Array) -> Findings:
        """Offset or scale `scen` (cells, time), so that its mean changes as the model's does in the same months."""
        context, findings, groups = self.context, Counter[tuple[str, str]](), sampler.groups
        for window in groups.moving:
            steps = np.flatnonzero(np.tile(within(groups.axis, window.kept), groups.members))
            part = np.ascontiguousarray(scen[:, steps])
            total, count = monthly_sums(
                np.where(np.isnan(part), np.nan, inputs["sim"][:, steps]), sampler.months[steps]
            )
            with np.errstate(invalid="ignore"):
                own = total / count * sampler.reading.scale + sampler.reading.offset
            trained = [inputs[name] * context.scale + context.offset for name in self.monthly if name in inputs]
            known = count * np.isfinite(sum(trained))
            if self.corrects:
                observed, past, future = (weighted_mean(means, known) for means in (*trained, own))
                change = self._between(future, past)
            else:
                observed, partial = weighted_mean(own, count), ~covered(count).all(axis=1) & count.any(axis=1)
                in_part = self._between(*(weighted_mean(means, known) for means in trained)) if trained else np.nan
                change = np.where(
                    partial, in_part, inputs["mean_change"][:, 0] * (1 if context.multiply else context.scale)
                )
                findings[_UNMATCHED, "cells"] += 0 if trained else int(partial.sum())
            mean = observed * change if context.multiply else observed + change
            match_mean(part, mean, context.multiply, context.dry.edge if context.dry else -1.0)
            scen[:, steps] = np.where(np.isnan(mean)[:, None], scen[:, steps], part)
        return findings
