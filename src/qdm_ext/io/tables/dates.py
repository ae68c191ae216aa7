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
_FORMS = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?{form}{_TIME}", re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)(?:[-/.](?P<day>\d\d?))?",
        r"(?P<year>[12]\d{3})(?P<month>[01]\d)(?P<day>[0-3]\d)?",
        r"(?P<first>\d\d?)[-/.]\s?(?P<then>\d\d?)[-/.]\s?(?P<year>\d{4}|\d\d)",
        rf"(?:(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/\s]?)?{_NAME},?[-/\s]?(?P<year>\d{{4}}|\d\d)",
        rf"{_NAME}\s+(?P<day>\d\d?)(?:st|nd|rd|th)?,?\s+(?P<year>\d{{4}})",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
    )
] + [
    re.compile(r"(?P<year>[12]\d{3})(?P<month>[01]\d)(?P<day>[0-3]\d)T?(?P<hour>[0-2]\d):?(?P<minute>[0-5]\d)?(?:00)?")
]
MONTHS = {name: k + 1 for k, name in enumerate("jan feb mar apr may jun jul aug sep oct nov dec".split())}  # noqa: SIM905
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
    found = next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)
    return found is not None and (found.groupdict().get("name") or "jan")[:3].lower() in MONTHS


def month_named(word: str) -> int | None:
    """Give the month that a word names, in English or a language of western Europe."""
    match = _MONTH_NAME.fullmatch(word.rstrip("."))
    return match.lastindex if match else None


def repeated(keys: Array) -> Array:
    """Tell which keys have come before. Rows are mostly in order, so sorting is linear. Hashing misses the cache."""
    order, found = np.argsort(keys, kind="stable"), np.zeros(keys.size, bool)
    found[order[1:]] = np.diff(keys[order]) == 0
    return found


def parts_of(cells: pd.Series, dayfirst: bool | None) -> pd.DataFrame:
    """Split dates into `year`, `month`, `day` and `second`. A cell that is no date has NaN."""
    found, rest = [], cells.dropna()
    for form in _FORMS:
        matched = rest.str.extract(f"^{form.pattern}$", flags=form.flags).dropna(subset="year")
        found.append(matched)
        rest = rest.drop(matched.index)
    text = pd.concat(found)
    text = (
        text[text["name"].isna() | text["name"].astype(object).str[:3].str.lower().isin(MONTHS)]
        if text["name"].notna().any()
        else text
    )
    if (short := text["year"].map(len) == 2).any():
        raise ValueError(
            f"the date {cells[short.idxmax()]!r} has a year of two digits, and no century. Save it with four, or if "
            "other columns hold the dates, name them with date= (--date)"
        )
    parts = text.drop(columns=["name", "half"]).astype(float)
    parts["month"] = parts["month"].fillna(
        text["name"].dropna().map(lambda name: MONTHS[name[:3].lower()]).astype(float)
    )
    if parts["first"].notna().any():
        day, month = ("first", "then") if _day_comes_first(parts, cells, dayfirst) else ("then", "first")
        parts["day"], parts["month"] = parts["day"].fillna(parts[day]), parts["month"].fillna(parts[month])
    afternoon = text["half"].dropna().map(lambda half: half[0] in "pP").astype(float).reindex(parts.index)
    hour = parts["hour"].where(afternoon.isna(), parts["hour"] % 12 + 12 * afternoon)
    second = 3600 * hour.fillna(0) + 60 * parts["minute"].fillna(0) + parts["second"].fillna(0)
    return parts[["year", "month"]].assign(day=parts["day"].fillna(1), second=second).reindex(cells.index)


def _day_comes_first(parts: pd.DataFrame, cells: pd.Series, dayfirst: bool | None) -> bool:
    if dayfirst is not None:
        return dayfirst
    over = [parts[side] > 12 for side in ("first", "then")]
    if over[0].any() and over[1].any():
        raise ValueError(
            f"its dates are both day-first ({cells[over[0].idxmax()]}) and month-first ({cells[over[1].idxmax()]}). "
            "Write them all in one way, such as 1981-01-31"
        )
    differing = parts["first"].notna() & (parts["first"] != parts["then"])
    if not (over[0] | over[1]).any() and differing.any():
        raise ValueError(
            f"its dates, such as {cells[differing.idxmax()]!r}, could be day-first or month-first. Say which with "
            "dayfirst=True or False (--day-first, --month-first), or write them as 1981-01-31"
        )
    return bool(over[0].any())


def month_and_day(year: Array, yearday: Array, calendar: str | None) -> tuple[Array, Array]:
    """Split days of the year. Unless a calendar is given, it is the standard one, or that in which years end at 360."""
    calendar = calendar or (
        "360_day" if yearday.max() == 360 and np.unique(year[yearday == 360]).size > 1 else "standard"
    )
    years, own = np.unique(year, return_inverse=True)
    lengths = month_lengths(years, "proleptic_gregorian" if calendar == "standard" else calendar)
    before = np.cumsum(lengths, axis=1) - lengths
    month = np.searchsorted((before + 400 * np.arange(years.size)[:, None]).ravel(), yearday + 400 * own) - 12 * own
    return month, yearday - before[own, month - 1]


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
        known = (self.month >= 1) & (self.month <= 12) & (self.day >= 1) & (self.second <= DAY)
        return np.asarray(known & (self.day <= lengths[self.year - first, np.clip(self.month, 1, 12) - 1]))

    def calendar(self, filled: Array) -> str:
        """Tell the calendar from the dates of the rows that are `filled`, and from leap days that have no row."""
        february = self.month == 2
        if (filled & february & (self.day == 30)).any() and not (filled & (self.day == 31)).any():
            return "360_day"
        years = [
            set(self.year[rows].tolist()) for rows in (february & (self.day == 28), (self.month == 3) & (self.day == 1))
        ]
        spanned, leap_days = years[0] & years[1], february & (self.day == 29)
        if (
            len(spanned) > 1
            and spanned <= set(self.year[filled & leap_days].tolist())
            and not all(map(gregorian.isleap, spanned))
        ):
            return "all_leap"
        return "noleap" if sum(map(gregorian.isleap, spanned)) > 1 and not leap_days.any() else "proleptic_gregorian"

    def stamps(self, calendar: str) -> Array:
        """Give numpy's dates in the standard calendar, and cftime's in the others."""
        first = int(self.year.min())
        seconds = seconds_since(first, calendar, (self.year - first) * 12 + self.month - 1, self.day, self.second)
        is_standard = calendar in ("standard", "proleptic_gregorian")
        like = (
            np.zeros(1, "M8[s]")
            if is_standard
            else xr.date_range("2000", periods=1, calendar=calendar, use_cftime=True).values
        )
        return TimeAxis(calendar, first, seconds).dates(xr.DataArray(like))
