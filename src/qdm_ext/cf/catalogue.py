"""The one place that knows the variables: how each is recognised, and the values that it can take."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from qdm_ext.cf.units import is_known, is_like, is_speed, is_water, size_in

VariableName = Literal[
    "auto", "precipitation", "runoff", "river_flow", "evaporation", "temperature", "temperature_range", "humidity",
    "specific_humidity", "fraction", "wind", "direction", "radiation", "longwave", "snow", "signed", "other",
]  # fmt: skip


def _is_share(units: str) -> bool:
    return size_in(units, "%") in (1, 100)


def _is_angle(units: str) -> bool:
    return re.fullmatch(r"(arc)?deg(rees?)?([_ ]true|_?T)?|rad(ians?)?|°", units) is not None


def _is_energy(units: str) -> bool:
    return is_like(units, "W m-2", "J m-2")


def _like(*others: str) -> Callable[[str], bool]:
    return lambda units: is_like(units, *others)


@dataclass(frozen=True)
class Entry:
    """A variable of the catalogue."""

    says: str
    """A pattern for whole words of a label, in lower case and with single spaces between them."""
    suits: Callable[[str], bool]
    """Whether units can be this variable's."""
    noise: str = ""
    """Where it starts at zero: how far rounding or a sensor may take it past a limit."""
    is_share: bool = False
    """Whether it ends at 100 %."""
    hourly: str = "other"
    """The variable whose daily cycle it follows."""
    shown: str = ""
    """Its units in tables and figures. Without any, they are those that it has."""
    takes_ratios: bool = False
    """Whether it is an amount, whose bias and change scale with its size."""


_WATER_NOISE = "0.05 mm/d"
CATALOGUE: Mapping[str, Entry] = {  # The first entry that fits is taken.
    "direction": Entry(r"direction|\w{0,4}dir|wd|dd|mwd", _is_angle),
    "temperature_range": Entry(r"\w*range|dtr\w*", _like("K"), "0.5 K", hourly="temperature", shown="K"),
    "evaporation": Entry(
        r"\w*evap\w*|evspsbl\w*|\w*transpiration|sublimation|[ap]et|et[or]?|pev", is_water, shown="mm/d"
    ),
    "precipitation": Entry(
        r"pr|prc|prl|prsn|prlp|prra|pradjust|precip(?!itable)\w*|prec[tcl]?|prectot\w*|pre|prcp|pcp|apcp|ppt|prate|"
        r"tp|mtpr|tprate|rr|rain\w*|rf|snow ?fall",
        is_water, _WATER_NOISE, hourly="precipitation", shown="mm/d", takes_ratios=True,
    ),
    "runoff": Entry(
        r"run ?off|(?:snow)?melt|smlt|mrro[sb]?|s{0,2}ro|qtot|discharge|stream ?flow",
        is_water, _WATER_NOISE, hourly="wind", shown="mm/d", takes_ratios=True,
    ),
    "river_flow": Entry(
        r"river\w*|dis|discharge|\w*flow|q|qobs|qsim|rivo|runoff", _like("m3/s"), "0.01 m3/s", hourly="wind",
        takes_ratios=True,
    ),
    "snow": Entry(
        r"snow|snow(?:depth|pack)|sn[wd]|swe|sde?|snwd", _like("m", "kg m-2"), "1 mm", hourly="wind", takes_ratios=True
    ),
    "specific_humidity": Entry(
        r"specific humidity|mixing ratio|huss?(?:adjust)?|q|qv|qair|shum|spfh",
        _like("1"), "0.1 g/kg", hourly="humidity"
    ),
    "humidity": Entry(r"hum\w*|hur\w*|rh\w*|relhum|r", _like("1"), "5 %", True, "humidity"),
    "fraction": Entry(
        r"fraction|cover|cloud\w*|ice concentration|skew\w*|tasskew\w*|clt|[thml]cc|siconca?|sic|snc|prsnratio",
        _is_share, "5 %", True, "humidity",
    ),
    "signed": Entry(r"eastward|northward|upward|zonal|meridional|[uvwxy]|[uv]as?|[uv]wi?nd|[uv]grd", is_speed),
    "wind": Entry(r"\w*wind\w*|speed|ws\w*|ff|fg|si|gust", is_speed, "0.1 m/s", hourly="wind"),
    "longwave": Entry(r"long ?wave|thermal|lw\w*|rl[du][st]\w*|strd?|dlwrf", _is_energy),
    "radiation": Entry(
        r"short ?wave|^(?!.*\b(?:net|heat)\b).*\b(?:solar|sw\w*|rs[du][st]\w*|ssrd?|fdir|glob\w*|ghi|dni|dhi|srad|"
        r"dswrf|rad|irradiance|^radiation$)",
        _is_energy, "10 W m-2", hourly="radiation",
    ),
    "other": Entry(r"heat|hf[sl]s|net", _is_energy),
    # Told by its units, where no label says more.
    "temperature": Entry(r"(?!)", _like("K"), hourly="temperature", shown="degC"),
}  # fmt: skip

POSSIBLE = {
    "temperature": ("175 K", "345 K"),
    "temperature_range": (None, "70 K"),
    "wind": (None, "120 m/s"),
    "specific_humidity": (None, "60 g/kg"),
    "radiation": (None, "2000 W m-2"),
}
"""What weather near the ground stays within, with a margin, where its limits do not say."""


def most_precipitation(hours: float) -> str:
    """Give a rate over the world's records for so many hours, which grow about as the root of the duration."""
    # Past a day the rate is that of the whole total, since an amount that names no period may be read as a day's.
    return f"{464 * hours**0.475 / min(hours, 24)} mm/h"


_DEPARTURE = r"anom\w*|minus|differences?|tendency"
_SIGNED_NAME = rf"{_DEPARTURE}|change|delta|diff|bias|trend"
_SIGNED_TEXT = rf"{_DEPARTURE}|(?:change|trend|bias) (?:in|of)|(?:change|trend|bias)$"
_HOW_IT_WAS_MADE = r"bias ?(?:corr|adj)\w*|(?:quantile )?delta (?:change|map\w*|method)|climate change"
_QUALIFIERS = ("max", "maximum", "min", "minimum", "mean", "total", "daily", "air")
_DETAILS = {
    "temperature": {
        "dew point": r"dew\w*|tdps|d m",
        "maximum": r"max\w*|tasmax\w*|t ?max|tx|mx t|tmmx",
        "minimum": r"min\w*|tasmin\w*|t ?min|tn|mn t|tmmn",
        "mean": r"tas(?:adjust)?|t ?mean|tavg|tg|daily mean",
    },
    "precipitation": {"snowfall": r"prsn|snow ?fall", "total": r"pr|tp|total precipitation"},
    "signed": {"eastward": r"eastward|zonal|u|uas?|uwi?nd", "northward": r"northward|meridional|v|vas?|vwi?nd"},
    "radiation": {"upwelling": r"upwelling|rsus", "downwelling": r"downwelling|rsds"},
    "longwave": {"upwelling": r"upwelling|rlus", "downwelling": r"downwelling|rlds"},
}


def _words(label: Any) -> str:
    return " ".join(re.findall(r"[a-z]+", str(label or "").lower()))


def _says(pattern: str, words: str) -> bool:
    return re.search(rf"\b(?:{pattern})\b", words) is not None


def recognise(name: Any, standard_name: str | None, long_name: Any, units: str | None) -> tuple[str | None, str]:
    """Give the entry that the labels describe, or None, and which of its kind it is ("maximum"), if they say."""
    standard, long, short = (re.sub(_HOW_IT_WAS_MADE, "", _words(x)).strip() for x in (standard_name, long_name, name))
    is_temperature = is_like(units or "", "K")
    is_range = is_temperature and any(_says(CATALOGUE["temperature_range"].says, x) for x in (standard, long, short))
    # Arithmetic keeps the standard name, so an anomaly may show in any label. A range is a difference by nature.
    departs = _says(_SIGNED_NAME, short) or _says(_DEPARTURE, standard)
    if departs or _says("anom\\w*" if is_range else _SIGNED_TEXT, long):
        return "signed", ""
    found = "temperature_range" if is_range else "temperature" if is_temperature else None
    for words in () if found else (standard, long, short):
        for key, entry in CATALOGUE.items():
            # Without readable units, only a standard name is believed.
            fits = (
                entry.suits(units or "")
                if is_known(units) or key == "direction"
                else words is standard and key != "other"
            )
            if found is None and fits and _says(entry.says, words):
                found = key
    if found == "humidity" and re.search(r"g", units or ""):  # In g/kg or kg/kg.
        found = "specific_humidity"
    details = _DETAILS.get(found or "", {})
    order = (short, long, standard) if found == "temperature" else (standard, long, short)
    return found, next((key for words in order for key, pattern in details.items() if _says(pattern, words)), "")


def named_by(heading: str) -> tuple[str | None, str]:
    """Give the entry and the kind that a heading names, where no units confirm it. Windsor and Snow Lake name none."""
    words, is_title = [word for word in _words(heading).split() if len(word) > 1], heading.istitle()
    patterns = {key: entry.says for key, entry in CATALOGUE.items()}
    patterns["temperature"] = r"t(?:emp\w*|emperature|m|as|asmax|asmin|max|min|mean|avg|[xng]|dew)"
    patterns["precipitation"] += "|precipitation|rainfall"
    words = ["tm", *words] if re.match(r"t2m", heading, re.IGNORECASE) else words
    for key, pattern in patterns.items():
        says = [word for word in words if _says(pattern.replace(r"\w*", "") if is_title else pattern, word)]
        if says and not (is_title and set(words) - {*says, *_QUALIFIERS}):
            details = _DETAILS.get(key, {}).items()
            return key, next((kind for kind, its in details if kind != "mean" and _says(its, " ".join(words))), "")
    return None, ""


_EXTREME_NAMES = {
    "minimum": r"^min(?:imum)?|min(?:imum)?$|_min_|^(?:tn|tmn|tmmn|mn2t\d*)$",
    "maximum": r"^max(?:imum)?|max(?:imum)?$|_max_|^(?:tx|tmx|tmmx|mx2t\d*)$",
}
_MOIST_TEMPERATURES = {
    "dew point": r"dew\w*|tdps\w*|tdew\w*|td(?:min|max|mean|as)?|dpt|d m",
    "wet bulb": r"wet ?bulb|twb\w*|twet\w*|wbt",
}
# The first three are differences from the air's temperature, and the others may well lie over it.
_NOT_MOIST = r"depression|spread|deficit|globe|wbgt\w*|potential"


def _plain_name(name: Any) -> str:
    return str(name or "").lower().removesuffix("adjust")


def statistic_of(name: Any, attrs: Mapping[Any, Any]) -> str:
    """Tell by its labels whether a series is the "minimum" or the "maximum" of each step, or else its "mean"."""
    for statistic, pattern in _EXTREME_NAMES.items():
        if re.search(pattern, _plain_name(name)):
            return statistic
    if method := re.search(r"time: (minimum|maximum|mean)", str(attrs.get("cell_methods"))):
        return method[1]
    long_name = str(attrs.get("long_name")).lower()
    if word := re.search(r"(?<!\d[ -])\b(min|max)(?:imum)?\b", long_name):  # "10 min" is a duration.
        return f"{word[1]}imum"
    return "mean"


def without_statistic(name: Any) -> str:
    """Give what the names of a mean and of its extremes share: "hurs" for hursmin, hurs_max and hurs_mean."""
    return re.sub(r"^(?:min|max|mean)(?:imum)?_?|_?(?:min|max|mean)(?:imum)?$", "", _plain_name(name))


def moist_temperature(name: Any, attrs: Mapping[Any, Any]) -> str | None:
    """Tell whether the labels of a temperature say "dew point" or "wet bulb", which the air's own is never under."""
    labels = [_words(label) for label in (attrs.get("standard_name"), attrs.get("long_name"), name)]
    if any(_says(_NOT_MOIST, words) for words in labels):
        return None
    # The name comes first: a series that was computed from the temperature may still have its attributes.
    for words in reversed(labels):
        for kind, pattern in _MOIST_TEMPERATURES.items():
            if _says(pattern, words):
                return kind
    return None


def is_likely_rain(standard_name: str | None, units: str | None) -> bool:
    """Tell whether a series that no entry fits has the units of rain, and no standard name to say otherwise."""
    if units is None or "_" in (standard_name or ""):
        return False
    return is_like(units, "kg m-2 s-1") or size_in(units, "mm/s") <= 1 or size_in(units, "mm") == 1
