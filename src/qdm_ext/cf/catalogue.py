"""The catalogue of variables: how each is recognised from its labels, and the values that it can take.

A label is a variable's name, its `standard_name` or its `long_name`. Unless a comment says otherwise, a pattern here is
matched against whole words of a label, in lower case and without digits or punctuation: "mx2t" is read as "mx t".
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from qdm_ext.cf.units import is_known, is_like, is_speed, is_water, size_in

VariableName = Literal[
    "auto",
    "precipitation",
    "runoff",
    "river_flow",
    "evaporation",
    "temperature",
    "temperature_range",
    "humidity",
    "specific_humidity",
    "fraction",
    "wind",
    "direction",
    "radiation",
    "longwave",
    "snow",
    "signed",
    "other",
]

# Units such as "degrees", "degree_true", "degT", "rad" and "°".
_ANGLE_UNITS = re.compile(r"(arc)?deg(rees?)?([_ ]true|_?T)?|rad(ians?)?|°")


def _is_share(units: str) -> bool:
    return size_in(units, "%") in (1, 100)


def _is_angle(units: str) -> bool:
    return _ANGLE_UNITS.fullmatch(units) is not None


def _is_energy(units: str) -> bool:
    return is_like(units, "W m-2", "J m-2")


def _has_dimensions_of(*examples: str) -> Callable[[str], bool]:
    return lambda units: is_like(units, *examples)


@dataclass(frozen=True, kw_only=True)
class Entry:
    """A variable of the catalogue."""

    pattern: str
    """The words and abbreviations that name it in a label."""
    suits: Callable[[str], bool]
    """Whether units can be this variable's."""
    noise: str = ""
    """How far rounding or a sensor may take it past a limit. Only variables that start at zero have this."""
    is_share: bool = False
    """Whether it ends at 100 %."""
    hourly: str = "other"
    """The variable whose daily cycle it follows."""
    display_units: str = ""
    """Its units in tables and figures. Without any, it is shown in the units that it has."""
    takes_ratios: bool = False
    """Whether it is an amount, whose bias and change scale with its size."""


_WATER_NOISE = "0.05 mm/d"
_MATCHES_NOTHING = r"(?!)"

# The first entry that fits is taken, so "wind direction" is a direction and "eastward wind" is signed.
CATALOGUE: Mapping[str, Entry] = {
    "direction": Entry(
        pattern=r"direction|\w{0,4}dir|wd|dd|mwd",
        suits=_is_angle,
    ),
    "temperature_range": Entry(
        pattern=r"\w*range|dtr\w*",
        suits=_has_dimensions_of("K"),
        noise="0.5 K",
        hourly="temperature",
        display_units="K",
    ),
    "evaporation": Entry(
        pattern=r"\w*evap\w*|evspsbl\w*|\w*transpiration|sublimation|[ap]et|et[or]?|pev",
        suits=is_water,
        display_units="mm/d",
    ),
    "precipitation": Entry(
        # Any word that begins with "precip", but not precipitable water.
        pattern=(
            r"pr|prc|prl|prsn|prlp|prra|pradjust|precip(?!itable)\w*|prec[tcl]?|prectot\w*|pre|prcp|pcp|apcp|ppt|prate|"
            r"tp|mtpr|tprate|rr|rain\w*|rf|snow ?fall"
        ),
        suits=is_water,
        noise=_WATER_NOISE,
        hourly="precipitation",
        display_units="mm/d",
        takes_ratios=True,
    ),
    "runoff": Entry(
        pattern=r"run ?off|(?:snow)?melt|smlt|mrro[sb]?|s{0,2}ro|qtot|discharge|stream ?flow",
        suits=is_water,
        noise=_WATER_NOISE,
        hourly="wind",
        display_units="mm/d",
        takes_ratios=True,
    ),
    "river_flow": Entry(
        pattern=r"river\w*|dis|discharge|\w*flow|q|qobs|qsim|rivo|runoff",
        suits=_has_dimensions_of("m3/s"),
        noise="0.01 m3/s",
        hourly="wind",
        takes_ratios=True,
    ),
    "snow": Entry(
        pattern=r"snow|snow(?:depth|pack)|sn[wd]|swe|sde?|snwd",
        suits=_has_dimensions_of("m", "kg m-2"),
        noise="1 mm",
        hourly="wind",
        takes_ratios=True,
    ),
    "specific_humidity": Entry(
        pattern=r"specific humidity|mixing ratio|huss?(?:adjust)?|q|qv|qair|shum|spfh",
        suits=_has_dimensions_of("1"),
        noise="0.1 g/kg",
        hourly="humidity",
    ),
    "humidity": Entry(
        pattern=r"hum\w*|hur\w*|rh\w*|relhum|r",
        suits=_has_dimensions_of("1"),
        noise="5 %",
        is_share=True,
        hourly="humidity",
    ),
    "fraction": Entry(
        pattern=r"fraction|cover|cloud\w*|ice concentration|skew\w*|tasskew\w*|clt|[thml]cc|siconca?|sic|snc|prsnratio",
        suits=_is_share,
        noise="5 %",
        is_share=True,
        hourly="humidity",
    ),
    "signed": Entry(
        # The components of a wind or a current.
        pattern=r"eastward|northward|upward|zonal|meridional|[uvwxy]|[uv]as?|[uv]wi?nd|[uv]grd",
        suits=is_speed,
    ),
    "wind": Entry(
        pattern=r"\w*wind\w*|speed|ws\w*|ff|fg|si|gust",
        suits=is_speed,
        noise="0.1 m/s",
        hourly="wind",
    ),
    "longwave": Entry(
        pattern=r"long ?wave|thermal|lw\w*|rl[du][st]\w*|strd?|dlwrf",
        suits=_is_energy,
    ),
    "radiation": Entry(
        # "Shortwave" anywhere, or else a word for sunshine in a label that has neither "net" nor "heat".
        # "Radiation" counts only as the whole label.
        pattern=(
            r"short ?wave|^(?!.*\b(?:net|heat)\b).*\b(?:solar|sw\w*|rs[du][st]\w*|ssrd?|fdir|glob\w*|ghi|dni|dhi|srad|"
            r"dswrf|rad|irradiance|^radiation$)"
        ),
        suits=_is_energy,
        noise="10 W m-2",
        hourly="radiation",
    ),
    "other": Entry(
        # Heat fluxes and net radiation, which take either sign.
        pattern=r"heat|hf[sl]s|net",
        suits=_is_energy,
    ),
    "temperature": Entry(
        # It is recognised by its units, where no label says more.
        pattern=_MATCHES_NOTHING,
        suits=_has_dimensions_of("K"),
        hourly="temperature",
        display_units="degC",
    ),
}

POSSIBLE = {
    "temperature": ("175 K", "345 K"),
    "temperature_range": (None, "70 K"),
    "wind": (None, "120 m/s"),
    "specific_humidity": (None, "60 g/kg"),
    "radiation": (None, "2000 W m-2"),
}
"""The physically plausible range near the ground, with a margin. None leaves that end to the variable's limit."""

# The envelope over the world's records: so many millimetres in an hour, times the hours to this power.
_RECORD_MILLIMETRES = 464
_RECORD_EXPONENT = 0.475


def most_precipitation(hours: float) -> str:
    """Give a rate over the world's records for so many hours, which grow about as the root of the duration."""
    total = _RECORD_MILLIMETRES * hours**_RECORD_EXPONENT
    # Past a day the rate is that of the whole total, since an amount that names no period may be read as a day's.
    return f"{total / min(hours, 24)} mm/h"


# Words that mark a departure from some baseline, which takes either sign.
_ANOMALY = r"anom\w*"
_DEPARTURE = rf"{_ANOMALY}|minus|differences?|tendency"
_DEPARTURE_IN_NAME = rf"{_DEPARTURE}|change|delta|diff|bias|trend"
_DEPARTURE_IN_LONG_NAME = rf"{_DEPARTURE}|(?:change|trend|bias) (?:in|of)|(?:change|trend|bias)$"
# Phrases that use the same words for how the data were made: "bias corrected", "quantile delta mapping".
_PROCESSING_PHRASES = r"bias ?(?:corr|adj)\w*|(?:quantile )?delta (?:change|map\w*|method)|climate change"

# For some entries, the words that tell one variable of that kind from another.
_DETAILS = {
    "temperature": {
        "dew point": r"dew\w*|tdps|d m",
        "maximum": r"max\w*|tasmax\w*|t ?max|tx|mx t|tmmx",
        "minimum": r"min\w*|tasmin\w*|t ?min|tn|mn t|tmmn",
        "mean": r"tas(?:adjust)?|t ?mean|tavg|tg|daily mean",
    },
    "precipitation": {
        "snowfall": r"prsn|snow ?fall",
        "total": r"pr|tp|total precipitation",
    },
    "signed": {
        "eastward": r"eastward|zonal|u|uas?|uwi?nd",
        "northward": r"northward|meridional|v|vas?|vwi?nd",
    },
    "radiation": {
        "upwelling": r"upwelling|rsus",
        "downwelling": r"downwelling|rsds",
    },
    "longwave": {
        "upwelling": r"upwelling|rlus",
        "downwelling": r"downwelling|rlds",
    },
}


def _words(label: Any) -> str:
    """Reduce a label to its runs of letters, in lower case, with single spaces between them."""
    return " ".join(re.findall(r"[a-z]+", str(label or "").lower()))


def _mentions(pattern: str, words: str) -> bool:
    """Tell whether a pattern matches whole words."""
    return re.search(rf"\b(?:{pattern})\b", words) is not None


def _first_mentioned(patterns: Mapping[str, str], labels: Iterable[str]) -> str | None:
    """Give the key of the first pattern that a label matches. An earlier label takes precedence."""
    for words in labels:
        for key, pattern in patterns.items():
            if _mentions(pattern, words):
                return key
    return None


def _words_without_processing(label: Any) -> str:
    return re.sub(_PROCESSING_PHRASES, "", _words(label)).strip()


def _first_fitting_entry(standard: str, long: str, short: str, units: str | None) -> str | None:
    """Find the first entry that a label names and that suits the units."""
    for words in (standard, long, short):
        for key, entry in CATALOGUE.items():
            if is_known(units) or key == "direction":
                is_eligible = entry.suits(units or "")
            else:  # Without readable units, only a standard name is trusted.
                is_eligible = words == standard and key != "other"
            if is_eligible and _mentions(entry.pattern, words):
                return key
    return None


def recognise(name: Any, standard_name: str | None, long_name: Any, units: str | None) -> tuple[str | None, str]:
    """Give the entry that the labels describe, or None, and its detail (such as "maximum"), or ""."""
    standard = _words_without_processing(standard_name)
    long = _words_without_processing(long_name)
    short = _words_without_processing(name)
    labels = [standard, long, short]

    is_temperature = is_like(units or "", "K")
    range_pattern = CATALOGUE["temperature_range"].pattern
    is_range = is_temperature and any(_mentions(range_pattern, words) for words in labels)

    # Arithmetic keeps the standard name, so an anomaly may show in any label. A range is a difference by nature.
    long_pattern = _ANOMALY if is_range else _DEPARTURE_IN_LONG_NAME
    if _mentions(_DEPARTURE_IN_NAME, short) or _mentions(_DEPARTURE, standard) or _mentions(long_pattern, long):
        return "signed", ""

    key: str | None
    if is_range:
        key = "temperature_range"
    elif is_temperature:
        key = "temperature"
        labels.reverse()  # The mean and the extremes share one standard name, so their own name comes first.
    else:
        key = _first_fitting_entry(standard, long, short, units)
    if key == "humidity" and "g" in (units or ""):  # In g/kg or kg/kg.
        key = "specific_humidity"

    detail = _first_mentioned(_DETAILS.get(key or "", {}), labels)
    return key, detail or ""


# A heading has no units, so here temperature needs a pattern too: temp, tas, tmax, tx and the like.
_TEMPERATURE_HEADING = r"t(?:emp\w*|emperature|m|as|asmax|asmin|max|min|mean|avg|[xng]|dew)"
_HEADING_PATTERNS = {key: entry.pattern for key, entry in CATALOGUE.items()} | {
    "temperature": _TEMPERATURE_HEADING,
    "precipitation": CATALOGUE["precipitation"].pattern + "|precipitation|rainfall",
}
_QUALIFIERS = ("max", "maximum", "min", "minimum", "mean", "total", "daily", "air")


def named_by(heading: str) -> tuple[str | None, str]:
    """Give the entry and the detail that a table's heading names, where no units confirm it.

    A heading in title case may be a place, such as Windsor or Snow Lake. It counts only if its words match without
    the patterns' wildcards, and it has no other words but qualifiers.
    """
    words = [word for word in _words(heading).split() if len(word) > 1]
    if heading.lower().startswith("t2m"):  # Its digit would leave only single letters.
        words.insert(0, "tm")
    may_be_place = heading.istitle()

    for key, pattern in _HEADING_PATTERNS.items():
        if may_be_place:
            pattern = pattern.replace(r"\w*", "")
        matching = {word for word in words if _mentions(pattern, word)}
        other_words = set(words) - matching - set(_QUALIFIERS)
        if not matching or (may_be_place and other_words):
            continue
        details = dict(_DETAILS.get(key, {}))
        details.pop("mean", None)
        return key, _first_mentioned(details, [" ".join(words)]) or ""
    return None, ""


# These match a name as it is written: "min" at either end or between underscores, or a whole abbreviation.
_EXTREME_NAMES = {
    "minimum": r"^min(?:imum)?|min(?:imum)?$|_min_|^(?:tn|tmn|tmmn|mn2t\d*)$",
    "maximum": r"^max(?:imum)?|max(?:imum)?$|_max_|^(?:tx|tmx|tmmx|mx2t\d*)$",
}
_STATISTIC_IN_CELL_METHODS = re.compile(r"time: (minimum|maximum|mean)")
# "Min" or "max" as a word, but not after a number: "10 min" is a duration.
_EXTREME_IN_LONG_NAME = re.compile(r"(?<!\d[ -])\b(min|max)(?:imum)?\b")
_STATISTIC_AT_EITHER_END = re.compile(r"^(?:min|max|mean)(?:imum)?_?|_?(?:min|max|mean)(?:imum)?$")


def _plain_name(name: Any) -> str:
    return str(name or "").lower().removesuffix("adjust")


def statistic_of(name: Any, attrs: Mapping[Any, Any]) -> str:
    """Tell by its labels whether a series is the "minimum" or the "maximum" of each step, or else its "mean"."""
    for statistic, pattern in _EXTREME_NAMES.items():
        if re.search(pattern, _plain_name(name)):
            return statistic
    method = _STATISTIC_IN_CELL_METHODS.search(str(attrs.get("cell_methods")))
    if method:
        return method[1]
    word = _EXTREME_IN_LONG_NAME.search(str(attrs.get("long_name")).lower())
    if word:
        return {"min": "minimum", "max": "maximum"}[word[1]]
    return "mean"


def without_statistic(name: Any) -> str:
    """Give what the names of a mean and of its extremes share: "hurs" for hursmin, hurs_max and hurs_mean."""
    return _STATISTIC_AT_EITHER_END.sub("", _plain_name(name))


_MOIST_TEMPERATURES = {
    "dew point": r"dew\w*|tdps\w*|tdew\w*|td(?:min|max|mean|as)?|dpt|d m",
    "wet bulb": r"wet ?bulb|twb\w*|twet\w*|wbt",
}
# The first three are differences from the air's temperature, and the others may well lie over it.
_NOT_MOIST = r"depression|spread|deficit|globe|wbgt\w*|potential"


def moist_temperature(name: Any, attrs: Mapping[Any, Any]) -> str | None:
    """Tell whether a temperature is labelled "dew point" or "wet bulb". Neither can exceed the air's temperature."""
    # The name comes first: a series that was computed from the temperature may still have its attributes.
    labels = [_words(name), _words(attrs.get("long_name")), _words(attrs.get("standard_name"))]
    if any(_mentions(_NOT_MOIST, words) for words in labels):
        return None
    return _first_mentioned(_MOIST_TEMPERATURES, labels)


def is_likely_rain(standard_name: str | None, units: str | None) -> bool:
    """Tell whether a series that no entry fits has the units of rain, and no standard name to say otherwise."""
    has_cf_name = "_" in (standard_name or "")
    if units is None or has_cf_name:
        return False
    return is_like(units, "kg m-2 s-1") or size_in(units, "mm/s") <= 1 or size_in(units, "mm") == 1
