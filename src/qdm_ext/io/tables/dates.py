"""Read the dates of a table, in any calendar, without guessing where they are ambiguous."""

import calendar as gregorian
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext.cf.timeaxis import DAY, TimeAxis, month_lengths, seconds_since
from qdm_ext.kernels.jit import Array

CALENDARS = ("standard", "proleptic_gregorian", "noleap", "365_day", "all_leap", "366_day", "360_day", "julian")
_CLOCK = r"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?)?\s*(?P<half>[ap]\.?m\.?)?"
_TIME = rf"(?:(?:[T_]|,?\s+){_CLOCK}\s*(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_DAY_FORMS = (
    # 1981-01-31 or 1981-01
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)(?:[-/.](?P<day>\d\d?))?",
    # 19810131 or 198101
    r"(?P<year>[12]\d{3})(?P<month>[01]\d)(?P<day>[0-3]\d)?",
    # 31.01.1981 or 01/31/1981
    r"(?P<first>\d\d?)[-/.]\s?(?P<then>\d\d?)[-/.]\s?(?P<year>\d{4}|\d\d)",
    # 31-Jan-1981 or January 1981
    rf"(?:(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/\s]?)?{_NAME},?[-/\s]?(?P<year>\d{{4}}|\d\d)",
    # January 31, 1981
    rf"{_NAME}\s+(?P<day>\d\d?)(?:st|nd|rd|th)?,?\s+(?P<year>\d{{4}})",
    # 01/1981
    r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
)
# 1981013106 or 19810131T0630
_COMPACT_WITH_HOUR = (
    r"(?P<year>[12]\d{3})(?P<month>[01]\d)(?P<day>[0-3]\d)T?(?P<hour>[0-2]\d):?(?P<minute>[0-5]\d)?(?:00)?"
)
_FORMS = [re.compile(_WEEKDAY + form + _TIME, re.IGNORECASE) for form in _DAY_FORMS]
_FORMS.append(re.compile(_COMPACT_WITH_HOUR))

_ABBREVIATIONS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTHS = {name: number for number, name in enumerate(_ABBREVIATIONS, 1)}
_MONTH_NAMES = (
    "jan|january|januar|jänner|jän|janv|janvier|ene|enero|janeiro|gen|gennaio|januari",
    "feb|february|februar|f[ée]vr?|f[ée]vrier|febrero|fevereiro|febbraio|februari",
    "mar|march|mär|märz|maerz|mrz|mars|marzo|mar[çc]o|mrt|maart",
    "apr|april|avr|avril|abr|abril|aprile",
    "may|mai|mayo|maio|mag|maggio|mei|maj",
    "jun|june|juni|juin|junio|junho|giu|giugno",
    "jul|july|juli|juil|juillet|julio|julho|lug|luglio",
    "aug|august|ao[uû]t?|ago|agosto|augustus|augusti",
    "sep|sept|september|septembre|septiembre|set|setembro|settembre",
    "oct|october|okt|oktober|octobre|octubre|out|outubro|ott|ottobre",
    "nov|november|novembre|noviembre|novembro",
    "dec|december|dez|dezember|déc|d[ée]cembre|dic|diciembre|dezembro|dicembre|des|desember",
)
_MONTH_NAME = re.compile("|".join(f"({names})" for names in _MONTH_NAMES), re.IGNORECASE)
CLOCK = re.compile(_CLOCK, re.IGNORECASE)
RANGES = {
    "year": (0, 9999),
    "month": (1, 12),
    "day": (1, 31),
    "yearday": (1, 366),
    "hour": (0, 2400),
    "minute": (0, 59),
}


def is_date(cell: str) -> bool:
    """Tell whether a cell is written as a date."""
    for form in _FORMS:
        match = form.fullmatch(cell)
        if match:
            month_name = match.groupdict().get("name")
            return not month_name or month_name[:3].lower() in MONTHS
    return False


def month_named(word: str) -> int | None:
    """Give the month that a word names, in English or a language of western Europe."""
    match = _MONTH_NAME.fullmatch(word.rstrip("."))
    return match.lastindex if match else None


def repeated(keys: Array) -> Array:
    """Tell which keys have come before. Rows are mostly in order, so sorting is linear. Hashing misses the cache."""
    order = np.argsort(keys, kind="stable")
    is_repeat = np.zeros(keys.size, bool)
    is_repeat[order[1:]] = np.diff(keys[order]) == 0
    return is_repeat


def _fields_of(cells: pd.Series) -> pd.DataFrame:
    """Give the text of each group of `_FORMS`, for the cells that are dates. Each takes the first form that fits."""
    matches = []
    unmatched = cells.dropna()
    for form in _FORMS:
        matched = unmatched.str.extract(f"^{form.pattern}$", flags=form.flags).dropna(subset="year")
        matches.append(matched)
        unmatched = unmatched.drop(matched.index)
    fields = pd.concat(matches)
    if fields["name"].notna().any():
        names_a_month = fields["name"].astype(object).str[:3].str.lower().isin(MONTHS)
        fields = fields[fields["name"].isna() | names_a_month]
    return fields


def parts_of(cells: pd.Series, dayfirst: bool | None) -> pd.DataFrame:
    """Split dates into `year`, `month`, `day` and `second`. A cell that is no date has NaN."""
    fields = _fields_of(cells)
    lacks_century = fields["year"].map(len) == 2
    if lacks_century.any():
        raise ValueError(
            f"the date {cells[lacks_century.idxmax()]!r} has a year of two digits, and no century. Save it with four, "
            "or if other columns hold the dates, name them with date= (--date)"
        )

    parts = fields.drop(columns=["name", "half"]).astype(float)
    named_months = fields["name"].dropna().map(lambda name: MONTHS[name[:3].lower()])
    parts["month"] = parts["month"].fillna(named_months.astype(float))
    if parts["first"].notna().any():
        if _day_comes_first(parts, cells, dayfirst):
            parts["day"] = parts["day"].fillna(parts["first"])
            parts["month"] = parts["month"].fillna(parts["then"])
        else:
            parts["day"] = parts["day"].fillna(parts["then"])
            parts["month"] = parts["month"].fillna(parts["first"])

    # 1 after "pm", 0 after "am", and NaN on a clock of 24 hours.
    afternoon = fields["half"].dropna().map(lambda half: half[0] in "pP").astype(float).reindex(parts.index)
    hour = parts["hour"].where(afternoon.isna(), parts["hour"] % 12 + 12 * afternoon)
    second = 3600 * hour.fillna(0) + 60 * parts["minute"].fillna(0) + parts["second"].fillna(0)
    return parts[["year", "month"]].assign(day=parts["day"].fillna(1), second=second).reindex(cells.index)


def _day_comes_first(parts: pd.DataFrame, cells: pd.Series, dayfirst: bool | None) -> bool:
    """Settle the order in dates such as 01/02/1981, from the numbers that are too large for a month."""
    if dayfirst is not None:
        return dayfirst
    is_day_first = parts["first"] > 12
    is_month_first = parts["then"] > 12
    if is_day_first.any() and is_month_first.any():
        raise ValueError(
            f"its dates are both day-first ({cells[is_day_first.idxmax()]}) and month-first "
            f"({cells[is_month_first.idxmax()]}). Write them all in one way, such as 1981-01-31"
        )
    order_matters = parts["first"].notna() & (parts["first"] != parts["then"])
    if not (is_day_first | is_month_first).any() and order_matters.any():
        raise ValueError(
            f"its dates, such as {cells[order_matters.idxmax()]!r}, could be day-first or month-first. Say which with "
            "dayfirst=True or False (--day-first, --month-first), or write them as 1981-01-31"
        )
    return bool(is_day_first.any())


def month_and_day(year: Array, yearday: Array, calendar: str | None) -> tuple[Array, Array]:
    """Split days of the year. Unless a calendar is given, it is the standard one, or that in which years end at 360."""
    if not calendar:
        years_end_at_360 = yearday.max() == 360 and np.unique(year[yearday == 360]).size > 1
        calendar = "360_day" if years_end_at_360 else "standard"
    if calendar == "standard":
        calendar = "proleptic_gregorian"
    years, year_index = np.unique(year, return_inverse=True)
    lengths = month_lengths(years, calendar)
    days_before = np.cumsum(lengths, axis=1) - lengths

    # With the years laid end to end, further apart than any is long, one search finds the months of all.
    spacing = 400
    month_starts = (days_before + spacing * np.arange(years.size)[:, None]).ravel()
    month = np.searchsorted(month_starts, yearday + spacing * year_index) - 12 * year_index
    return month, yearday - days_before[year_index, month - 1]


@dataclass(frozen=True)
class RowDates:
    """The dates of a table's rows."""

    year: Array
    month: Array
    day: Array
    second: Array

    def exist(self, calendar: str) -> Array:
        """Tell which of them a calendar has."""
        first = self.year.min()
        lengths = month_lengths(np.arange(first, self.year.max() + 1), calendar)
        last_day = lengths[self.year - first, np.clip(self.month, 1, 12) - 1]
        is_in_range = (self.month >= 1) & (self.month <= 12) & (self.day >= 1) & (self.second <= DAY)
        return np.asarray(is_in_range & (self.day <= last_day))

    def _years_of(self, rows: Array) -> set[int]:
        return set(self.year[rows].tolist())

    def calendar(self, filled: Array) -> str:
        """Tell the calendar from the dates of the rows that are `filled`, and from leap days that have no row."""
        is_february = self.month == 2
        if (filled & is_february & (self.day == 30)).any() and not (filled & (self.day == 31)).any():
            return "360_day"

        # Only the years that have both 28 February and 1 March show whether there is a day between.
        telling_years = self._years_of(is_february & (self.day == 28))
        telling_years &= self._years_of((self.month == 3) & (self.day == 1))
        leap_years = set(filter(gregorian.isleap, telling_years))
        is_leap_day = is_february & (self.day == 29)
        all_have_leap_days = telling_years <= self._years_of(filled & is_leap_day)
        if len(telling_years) > 1 and all_have_leap_days and leap_years != telling_years:
            return "all_leap"
        if len(leap_years) > 1 and not is_leap_day.any():
            return "noleap"
        return "proleptic_gregorian"

    def stamps(self, calendar: str) -> Array:
        """Give numpy's dates in the standard calendar, and cftime's in the others."""
        first = int(self.year.min())
        months = (self.year - first) * 12 + self.month - 1
        seconds = seconds_since(first, calendar, months, self.day, self.second)
        if calendar in ("standard", "proleptic_gregorian"):
            example = np.zeros(1, "M8[s]")
        else:
            example = xr.date_range("2000", periods=1, calendar=calendar, use_cftime=True).values
        return TimeAxis(calendar, first, seconds).dates(xr.DataArray(example))
