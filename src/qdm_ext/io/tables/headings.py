"""What a heading suggests of its column. Its values have the last word."""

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
_BY_CHANCE = 0.1
_UNIT_WORDS = (
    "mm", "cm", "inch", "inches", "millimeters", "millimetres", "celsius", "kelvin", "fahrenheit", "hpa", "kpa",
    "percent", "hours",
)  # fmt: skip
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
    return units if units and not is_number(units) and is_known(units) else None


def is_plainly_units(cell: str) -> bool:
    """Tell whether a cell can hardly be a heading. Most letters and many names, such as Gal, are units too."""
    if cell.strip("()[] ").lower() in _UNIT_WORDS:
        return True
    return re.search(r"[/%°]|[a-z]-\d|^[(\[]|^deg|^0?\.1", cell, re.IGNORECASE) is not None and bool(units_in(cell))


def split_units(heading: str) -> tuple[str, str | None]:
    """Take the units off a heading. Most letters are units too, and "Gauge (C)" has none."""
    if not (parts := _BRACKETED.fullmatch(heading)):
        return heading, None
    is_plain = re.search(r"[/%°\d]|^.(?:mm|m|K|deg.+|h?Pa).$", parts[2], re.IGNORECASE)
    units = units_in(parts[2]) if is_plain or named_by(parts[1])[0] else None
    is_usual = units and (is_plain or is_like(units, "K", "m", "m/s"))
    return (parts[1], units) if is_usual else (heading, None)


def folded(heading: str, bare: bool = False) -> str:
    """Give a heading without case and spaces, and if it is to be `bare`, without what follows it in brackets."""
    parts = _BRACKETED.fullmatch(heading) if bare else None
    return "".join((parts[1] if parts else heading).casefold().split())


def namesakes(headings: Sequence[str], name: str | None) -> list[str]:
    """Give the headings that are words for the variable, where others are not. A few in a network are chance."""
    asked = named_by(name or "")[0]
    if not asked or all(named_by(heading)[0] == asked for heading in headings):
        return []
    words = [heading for heading in headings if named_by(heading.title())[0] == asked]
    return words if len(words) >= _BY_CHANCE * len(headings) else []


def _could_be_a_place(heading: str) -> bool:
    """Rain is a town in Bavaria. RR and Precipitation are nowhere."""
    is_short_name = heading.isalpha() and heading.istitle() and len(heading) <= 5
    return is_short_name or heading.lower() in _SHORT_WORDS


def are_variables(headings: Sequence[str], name: str | None) -> bool:
    """Tell whether headings name variables which differ from each other, or from the one that was asked for.

    So they do if one is a word for the latter, unless that could be a place among others that name no variable.
    """
    if words := namesakes(headings, name):
        others = [heading for heading in headings if heading not in words]
        if any(named_by(heading)[0] or _OTHER_QUANTITY.fullmatch(heading) for heading in others):
            return True
        if len(words) > 1 or not _could_be_a_place(words[0]):
            return True
    known = [found for heading in headings if (found := named_by(heading))[0]]
    if 2 * len(known) < len(headings):
        return False
    entries, details = zip(*known, named_by(name or ""), strict=True)
    return max(len(set(entries) - {None}), len(set(details) - {""})) > 1
