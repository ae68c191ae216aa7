"""The rule for a cell that was observed in a part of the training years only."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qdm_ext.cf.periods import Period, main_years
from qdm_ext.engine.context import Table
from qdm_ext.kernels.jit import Array
from qdm_ext.rules.base import Rule, TrainingCells
from qdm_ext.rules.long_runs import lies_within

TRAINED_SPAN = ("trained_start", "trained_end")
# Over fewer years, the climate changes too little to matter.
_LEAST_YEARS = 10
_LEAST_CHOSEN_YEARS = 20
_SMALL_PART = 0.5
_MOST_OFFSET = 2.0  # Years. At 0.5 K a decade, a bias of 0.1 K is left.
_STANDARD_ERRORS = 3.0


def _is_short(shared: Array, modelled: Array, least_years: int) -> Array:
    """Tell (cells, 12) where the `shared` years (cells, years, 12) do not stand for the `modelled` ones."""
    years = np.arange(shared.shape[1])
    shared_years = shared.sum(axis=1)
    modelled_years = modelled.sum(axis=1)
    is_small_part = shared_years <= _SMALL_PART * modelled_years
    is_off_centre = np.abs(years @ shared / shared_years - years @ modelled / modelled_years) > _MOST_OFFSET
    return np.asarray((is_small_part | is_off_centre) & (modelled_years >= least_years))


def _differs(means: Array, shared: Array) -> Array:
    """Tell (cells, 1) where the model's mean in the `shared` years is beyond chance another than in all."""
    has_value = np.isfinite(means)
    climatology = np.nansum(means, axis=1, keepdims=True) / has_value.sum(axis=1, keepdims=True)
    anomalies = np.where(has_value, means - climatology, 0)
    annual = anomalies.sum(axis=2) / has_value.sum(axis=2)
    all_years = has_value.any(axis=2).sum(axis=1)
    shared_years = shared.any(axis=2).sum(axis=1)
    # The steps between years give the weather's variance, which a trend hardly widens.
    variance = np.nansum(np.diff(annual, axis=1) ** 2, axis=1) / (2 * (all_years - 1))
    standard_error = np.sqrt(variance * (1 / shared_years - 1 / all_years))
    shared_anomaly = (anomalies * shared).sum(axis=(1, 2)) / shared.sum(axis=(1, 2))
    return np.asarray(np.abs(shared_anomaly) > _STANDARD_ERRORS * standard_error)[:, None]


def unobserved(ref: Array, ref_year: int, hist: Array, hist_year: int) -> Array:
    """Tell which months of `hist` to leave out, from the means (cells, years, 12) of both and their first years.

    Each calendar month is judged by itself, since a station may have had its winters added later.
    """
    observed = np.isfinite(ref)
    modelled = np.isfinite(hist)
    year_in_ref = np.arange(hist.shape[1]) + hist_year - ref_year
    on_both_axes = modelled & ((year_in_ref >= 0) & (year_in_ref < ref.shape[1]))[:, None]
    shared = on_both_axes & observed[:, year_in_ref.clip(0, ref.shape[1] - 1)]
    if np.array_equal(shared, modelled):
        return np.zeros(hist.shape, bool)
    with np.errstate(all="ignore"):
        # A `hist` that is longer than all of `ref` was chosen for its larger sample, and is kept where it does no harm.
        is_short = _is_short(shared, modelled, _LEAST_CHOSEN_YEARS) & _differs(hist, shared)
        is_short |= _is_short(shared, on_both_axes, _LEAST_YEARS)
    is_short &= 2 * shared.sum(axis=1) > observed.sum(axis=1)  # The record lies mostly in the model's years.
    return np.asarray(modelled & ~shared & is_short[:, None])


class ShortRecords(Rule):
    """A short record would be given the model's warming between its years and the others as a bias.

    So where it covers half of the model's years or less, or is off their middle, the model is taken in those years.
    """

    def before_training(self, cells: TrainingCells) -> None:
        ref_year = int(cells.samplers["ref"].groups.axis.year.min())
        hist_year = int(cells.samplers["hist"].groups.axis.year.min())
        in_ref = cells.surveys["ref"].counts > 0
        in_hist = cells.surveys["hist"].counts > 0
        if ref_year == hist_year and in_ref.shape == in_hist.shape:
            is_gap = in_hist & ~in_ref & in_ref.any(axis=0)
            if not is_gap.any():
                return
        # A stray date would make a `ref` that is simply shorter pass for one that has gaps.
        observed = main_years(cells.samplers["ref"].groups.axis)
        ref_means = cells.means("ref", by_year=True).mean[:, observed.start - ref_year : observed.stop - ref_year]
        left_out = unobserved(ref_means, observed.start, cells.means("hist", by_year=True).mean, hist_year)
        if left_out.any():
            steps = left_out.reshape(len(left_out), -1)[:, cells.samplers["hist"].slots]
            cells.replace("hist", np.where(steps, np.nan, cells.inputs["hist"]))


def _trained_span(is_trained: Array) -> tuple[Array, Array]:
    """Give the start and end (cells,) of the time that the months `is_trained` (cells, years, 12) stand for.

    Both are in years from the first. Months that lie scattered stand for no period, and get one without a length.
    """
    years = np.arange(is_trained.shape[1])[:, None]
    first = is_trained.argmax(axis=1)
    last = years.size - 1 - is_trained[:, ::-1].argmax(axis=1)
    between = (years >= first[:, None]) & (years <= last[:, None])
    has_values = is_trained.any(axis=1)
    with np.errstate(all="ignore"):
        is_partial = has_values & _is_short(is_trained, np.ones_like(is_trained), _LEAST_YEARS)
        is_scattered = has_values & _is_short(is_trained, between, _LEAST_YEARS)

    # A calendar month is covered from just after its last absence, to just before its next.
    months = np.arange(12)
    start = np.where(is_partial, first + (months - 11) / 12, 0).max(axis=1).clip(min=0)
    end = np.where(is_partial, last + (months + 12) / 12, years.size).min(axis=1).clip(max=years.size)
    return start, np.where(is_scattered.any(axis=1), start, np.maximum(start, end))


class TrainedSpan(Rule):
    """A long run is ranked whole only where training had all of its years, so each cell notes those that it had."""

    @property
    def tables(self) -> dict[str, Table]:
        start, end = TRAINED_SPAN
        return {
            start: Table("Start of the model's years that were trained on, as a fractional year", by_group=False),
            end: Table("End of the model's years that were trained on, as a fractional year", by_group=False),
        }

    def after_training(self, cells: TrainingCells) -> None:
        axis = cells.samplers["hist"].groups.axis
        years = main_years(axis)
        counts = cells.means("hist", by_year=True).size
        is_trained = counts[:, years.start - axis.year.min() : years.stop - axis.year.min()] > 0
        for name, bound in zip(TRAINED_SPAN, _trained_span(is_trained), strict=True):
            cells.tables[name][:, 0] = years.start + bound


def outruns_training(period: Period, tables: Mapping[Any, Any]) -> Array:
    """Tell, for each cell of the `tables`, whether a period has years that the cell was not trained on."""
    start, end = (np.asarray(tables[name]).ravel() for name in TRAINED_SPAN)
    return ~lies_within(period, start, end) & np.isfinite(start)
