"""Warnings for what the labels show to be a likely mistake. They need no values, so lazy input gets them too."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qdm_ext.cf.bounds import has_bounds
from qdm_ext.cf.forecasts import may_end_its_months
from qdm_ext.cf.periods import Period, Window, likely_mistyped, main_years, without_strays
from qdm_ext.cf.runs import Run
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import MONTH
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.groups import Groups
from qdm_ext.notices import warn
from qdm_ext.options import listed

DATES = "dates"
"""The topic of the warnings about periods."""
# Two periods are different climates if their middles lie so many years apart.
_YEARS_APART_IF_UNEQUAL = 20
_YEARS_APART_IF_DISJOINT = 50
_FEW_VALUES = 100


def check_variable(variable: Variable) -> None:
    """Warn of a variable that the default rules cannot serve."""
    if variable.is_likely_rain:
        warn(
            f"The series in {variable.units!r} is not recognised, and is most likely rain. It has a lower limit of 0, "
            'but no dry days or ratios. Pass variable="precipitation" (--variable), or variable="other" if it is not.'
        )
    elif variable.name == "direction":
        warn(
            "A direction is circular, and these methods take 359° to be far from 1°. "
            "Adjust the eastward and northward components, and derive the direction from them."
        )


def check_same(first: Variable, first_role: str, second: Series) -> None:
    """Warn of inputs that are plainly different variables."""
    if first.differs_from(second.variable):
        warn(
            f"`{first_role}` is {first} and `{second.role}` is {second.variable}: they are different variables. "
            "Pass the same variable in both, or say what they are with variable= (--variable)."
        )


def check_one_model(hist: Mapping[str, Any], sim: Mapping[str, Any]) -> None:
    """Warn where the records of the model's two inputs name different models."""
    past = Run.of(hist)
    future = Run.of(sim)
    if past.is_other_model(future):
        warn(
            f"`hist` is from {past.model_name} and `sim` from {future.model_name}. One model's past says nothing of "
            "another's bias, and the difference between them passes for a change. Pass the same model in both."
        )


def check_reference(series: Series, hist: Period) -> None:
    """Warn where the observations and `hist` do not describe the same climate."""
    observed = Period.of(series.axis)
    role = series.role
    apart = abs(observed.middle - hist.middle)
    are_unequal = max(observed.years, hist.years) > 2 * min(observed.years, hist.years)
    are_disjoint = min(observed.end, hist.end) <= max(observed.start, hist.start)
    if (are_unequal and apart >= _YEARS_APART_IF_UNEQUAL) or (are_disjoint and apart >= _YEARS_APART_IF_DISJOINT):
        warn(
            f"`{role}` covers {observed} and `hist` {hist}, which are different climates, and the change between "
            "them can pass for a bias. Select the same reference period in both (--train-period).",
            DATES,
        )


def check_future(series: Series, hist: Period) -> None:
    """Warn where the future of delta change is not a later period of about the length of `hist`."""
    future = Period.of(series.axis)
    role = series.role
    shared = min(future.end, hist.end) - max(future.start, hist.start)
    periods = f"`{role}` ({future}), the future of delta change,"
    select = "Select the future period alone (--sim-period), and the reference period in `hist` (--train-period)."
    if shared >= 0.9 * max(future.end - future.start, hist.end - hist.start):
        message = (
            f"`{role}` and `hist` cover the same dates ({hist}), so there is no change to give. Delta change is "
            f"trained on the model alone, train(future_model, historical_model), and adjusts the observations. {select}"
        )
    elif shared >= 0.9 * (hist.end - hist.start):
        message = f"{periods} holds the reference period ({hist}), which waters down the change. {select}"
    elif shared >= 0.9 * (future.end - future.start):
        message = f"{periods} lies within the reference period ({hist}), which waters down the change. {select}"
    elif future.middle < hist.middle:
        message = f"{periods} lies before `hist` ({hist}), which reverses the change. Check that they are not swapped."
    elif future.years > 2 * hist.years:
        message = f"{periods} is over twice as long as `hist` ({hist}), and mixes the changes of its decades. {select}"
    else:
        return
    warn(message, DATES)


def check_redating(obs: Series, first: int, years: int | None) -> None:
    """Warn where observations would be dated far past the future period whose change they have."""
    if not years:
        return
    observed_years = Period.of(obs.axis).years
    observed = main_years(obs.axis)
    middle = int(np.median(obs.axis.year)) - observed.start
    if observed_years > 1.5 * years:
        warn(
            f"time_axis='future' dates the {observed_years} years of `{obs.role}` to "
            f"{first}-{first + observed_years - 1}, but they have the change of {first}-{first + years - 1} alone. "
            f"Select about {years} observed years, or keep their dates.",
            DATES,
        )
    elif middle > 1.5 * years:
        warn(
            f"time_axis='future' dates half of `{obs.role}` after {first + middle - 1}, though it has the change of "
            f"{first}-{first + years - 1}: its first year, {observed.start}, lies long before most of the others. "
            "Check those early dates, select the later years, or keep the observed dates.",
            DATES,
        )


def check_strays(*inputs: Series) -> None:
    """Warn of dates that seem to have a mistyped year."""
    for series in inputs:
        days = np.unique(series.axis.ymd[likely_mistyped(series.axis)])
        if not days.size:
            continue
        dates = [f"{day // 10_000:04}-{day // 100 % 100:02}-{day % 100:02}" for day in days]
        warn(
            f"`{series.role}` covers {Period.of(series.axis)}, but also has {listed(dates, 3)}, apart from all its "
            "other dates. If the year is mistyped, correct it, and else drop those steps. Their values are used, but "
            "they do not count for the period of the series."
        )


def check_group_size(*groups: Groups) -> None:
    """Warn where days of the year are trained on a handful of values."""
    if groups[0].prop != "dayofyear":
        return
    size = min(group.typical_size for group in groups)
    if size < _FEW_VALUES:
        warn(
            f"Each day of the year is trained on {size} values, and under {_FEW_VALUES} give noisy extremes. "
            "Pool its neighbours with a wider `window` (--window 31), or use group='auto' or 'time.month'."
        )


def check_months(first: Series, hist: Series) -> None:
    """Warn where a season is compared with other months, and no group keeps them apart."""
    first_months = np.unique(first.axis.month)
    hist_months = np.unique(hist.axis.month)
    have_several_years = Period.of(first.axis).years > 1 and Period.of(hist.axis).years > 1
    if have_several_years and np.setxor1d(first_months, hist_months).size > 1:
        warn(
            f"`{first.role}` has {first_months.size} calendar months and `hist` has {hist_months.size}, not the same "
            "ones, so the seasonal cycle goes into the result. Select the same months in both, or use "
            "group='time.month'."
        )


def _may_be_stamped_at_the_end(series: Series) -> bool:
    """Tell monthly values at midnight on the 1st, without bounds, that run from February or look like CESM's."""
    axis = series.axis
    if series.lead_dim or axis.step != MONTH or has_bounds(series.da, series.time_name):
        return False
    if (axis.day != 1).any() or axis.hour.any():
        return False
    runs_from_february_to_january = axis.month[axis.seconds.argmin()] == 2 and axis.month[axis.seconds.argmax()] == 1
    time = series.da[series.time_name]
    has_lost_its_bounds = "bounds" in time.attrs or "bounds" in time.encoding
    return bool(runs_from_february_to_january or (has_lost_its_bounds and axis.longest_year == 365))


def check_stamps(*inputs: Series) -> None:
    """Warn where monthly values seem to be stamped at the end of their month, as CESM's are."""
    for series in inputs:
        if may_end_its_months(series.da, series.time_name):
            warn(
                f"The valid times of `{series.role}` may lie at the end of each month, as ECMWF's monthly means have "
                "March on 1 April, and every month would then meet the wrong one. Move them to the middle of the "
                "month that was averaged, or give the leads as the coordinate forecastMonth."
            )
        elif _may_be_stamped_at_the_end(series):
            warn(
                f"The monthly stamps of `{series.role}` may lie at the end of each month, as CESM stamps January on "
                "1 February, and every month would then meet the wrong one. Pass Datasets with their time bounds, or "
                "move the stamps to mid-month."
            )


def check_rankable(sim: Series, members: int, windows: tuple[Window, ...]) -> None:
    """Warn of a series, or a slice of one, that is too short for its ranks to stand for a climate."""
    period = Period.of(sim.axis)
    years = min(period.years, *(len(window.years) for window in windows))
    is_just_under_two = (period.end - period.start) * members < 1.98 and _is_unbroken(sim)
    if years * members < 2 or is_just_under_two:
        extent = "covers" if years == period.years else "has a slice of"
        warn(
            f"`{sim.role}` {extent} under two years, too short to "
            "rank: its own weather is taken for a climate. Adjust a longer series and select from the result, or use a "
            "fixed map (QuantileMatching, PTF).",
            DATES,
        )


def _is_unbroken(series: Series) -> bool:
    """Tell a run of dates from a few seasons, of which two make two years."""
    axis = without_strays(series.axis)
    return bool(axis.number.max() < 1.2 * axis.seconds.size)
