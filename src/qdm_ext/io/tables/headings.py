"""What a heading suggests of its column. The values of the column decide."""

import re
from collections.abc import Sequence

from qdm_ext.cf.catalogue import named_by
from qdm_ext.cf.units import is_known, is_like, repaired

_ROLES = {
    "year": "year|years|yr|yyyy|yy|jahr|ann[ée]e|a[ñn]o|anno|jaar|år",
    "month": "month|mon|mo|mm|monat|mois|mes|mese|maand|m[åa]ned",
    "day": "day|dy|dd|tag|jour|d[ií]a|giorno|dag|doy|[jy]day|day.of.year",
    "hour": "hour|hr|hh(?:mm)?|stunde|heure|hora|ora|uur|time",
    "minute": "minute|min|mi|mn|mm",
    "date": r"(?:\w*[ _])?(?:dates?|time|datetime|timestamp|datum|fecha|data|dato|zeit|day|yyyymmdd)(?:[ _(\[/].*)?",
    "station": r"(?:.*[ _])?(?:stations?|stn|sta|site|gauge|location)(?:[ _]?(?:id|no|nr|number|code|name))?",
    "identifier": r"(?:.*[ _])?(?:name|identifier|no|nr|num|number|code)|num_.*|.*id",
    "variable": r"parameter|variable|element",
    "value": r"(?:.*[ _])?values?",
    "flag": r"(?:.*[ _])?(?:\w?flags?|quality|qual|qc|attributes|status)(?:[ _].*)?|qn?(?:_.*)?",
}
_CHANCE_SHARE = 0.1
"""Below this share of a network's headings, words for a variable are taken for the names of stations."""
_UNIT_WORDS = (
    "mm",
    "cm",
    "inch",
    "inches",
    "millimeters",
    "millimetres",
    "celsius",
    "kelvin",
    "fahrenheit",
    "hpa",
    "kpa",
    "percent",
    "hours",
)
_SHORT_WORDS = ("rain", "snow", "wind", "gust", "melt", "cloud", "solar")
_OTHER_QUANTITY = re.compile(r"sun(?:shine)?|press(?:ure)?|slp|mslp|stage|level|visibility|vapou?r", re.IGNORECASE)
_BRACKETED = re.compile(r"(.+?)\s*([(\[].+[)\]])")


def suggests(heading: str, *roles: str) -> bool:
    """Tell whether a heading is a word for any of the `roles`."""
    return any(re.fullmatch(_ROLES[role], heading, re.IGNORECASE) for role in roles)


def is_number(cell: str) -> bool:
    """Tell whether a cell is written as a number."""
    return re.fullmatch(r"[-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?", cell) is not None


def units_in(cell: str) -> str | None:
    """Give the units that a cell holds, with or without brackets."""
    units = repaired(cell.strip("()[] "))
    if units and not is_number(units) and is_known(units):
        return units
    return None


def is_plainly_units(cell: str) -> bool:
    """Tell whether a cell can hardly be a heading. Most letters and many names, such as Gal, are units too."""
    if cell.strip("()[] ").lower() in _UNIT_WORDS:
        return True
    # Such as mm/d, %, m s-1, [K], degC or 0.1 mm.
    looks_like_units = re.search(r"[/%°]|[a-z]-\d|^[(\[]|^deg|^0?\.1", cell, re.IGNORECASE) is not None
    return looks_like_units and bool(units_in(cell))


def split_units(heading: str) -> tuple[str, str | None]:
    """Take the units off a heading. Most letters are units too, and "Gauge (C)" has none."""
    match = _BRACKETED.fullmatch(heading)
    if match is None:
        return heading, None
    name, bracket = match.groups()
    looks_like_units = re.search(r"[/%°\d]|^.(?:mm|m|K|deg.+|h?Pa).$", bracket, re.IGNORECASE)
    if not looks_like_units and not _variable_named(name):
        return heading, None
    units = units_in(bracket)
    if units and (looks_like_units or is_like(units, "K", "m", "m/s")):
        return name, units
    return heading, None


def folded(heading: str, bare: bool = False) -> str:
    """Give a heading without case and spaces, and if it is to be `bare`, without what follows it in brackets."""
    if bare:
        match = _BRACKETED.fullmatch(heading)
        if match:
            heading = match[1]
    return "".join(heading.casefold().split())


def _variable_named(heading: str) -> str | None:
    """Give the catalogue's entry that a heading names."""
    return named_by(heading)[0]


def namesakes(headings: Sequence[str], name: str | None) -> list[str]:
    """Give the headings that are words for the variable, where others are not. A few in a network are chance."""
    variable = _variable_named(name or "")
    if not variable or all(_variable_named(heading) == variable for heading in headings):
        return []
    words = [heading for heading in headings if _variable_named(heading.title()) == variable]
    if len(words) < _CHANCE_SHARE * len(headings):
        return []
    return words


def _could_be_a_place(heading: str) -> bool:
    """Rain is a town in Bavaria. RR and Precipitation are nowhere."""
    is_short_name = heading.isalpha() and heading.istitle() and len(heading) <= 5
    return is_short_name or heading.lower() in _SHORT_WORDS


def are_variables(headings: Sequence[str], name: str | None) -> bool:
    """Tell whether headings name variables which differ from each other, or from the one that was asked for.

    So they do if one is a word for the latter, unless that could be a place among others that name no variable.
    """
    words = namesakes(headings, name)
    if words:
        others = [heading for heading in headings if heading not in words]
        if any(_variable_named(heading) or _OTHER_QUANTITY.fullmatch(heading) for heading in others):
            return True
        if len(words) > 1 or not _could_be_a_place(words[0]):
            return True

    # Otherwise half of them must name variables, and those must differ: in the entry, or as a maximum from a minimum.
    meanings = [(entry, detail) for entry, detail in map(named_by, headings) if entry]
    if 2 * len(meanings) < len(headings):
        return False
    meanings_with_name = [*meanings, named_by(name or "")]
    entries = {entry for entry, _ in meanings_with_name if entry is not None}
    details = {detail for _, detail in meanings_with_name if detail}
    return len(entries) > 1 or len(details) > 1
