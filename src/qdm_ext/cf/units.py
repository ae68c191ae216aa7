"""How units are spelled and converted, on xclim's pint registry."""

import math
import re
from functools import lru_cache
from typing import Any

import pint
import xarray as xr
from xclim.core.units import units as registry

_DEGREES = r"(?:deg(?:rees?)?\.?|°|º)[ _]*"
_SPELLINGS = {
    rf"(?:{_DEGREES})?(?:c|celsius|centigrade)|℃": "degC",
    rf"(?:{_DEGREES})?(?:f|fahrenheit)|℉": "degF",
    rf"(?:{_DEGREES})?(?:k|kelvins?)": "K",
    r"m of water equivalent": "m",
    r"\(0 ?- ?1\)|fraction": "1",
    r"mb": "mbar",
    r"(?:us[ _]survey[ _]f(?:oo|ee)t|f(?:oo)?t[ _]?us|us-ft)": "survey_foot",
    r"international[ _]f(?:oo|ee)t": "ft",
}


_FACTOR = re.compile(r"(10(?:\^|\*\*)-?\d+|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?:\s*[*.]?\s*([^\d\s/.].*))?")
_NOT_IN_UDUNITS = {"dimensionless": "1", "mph": "mile/h", "kph": "km/h", "mps": "m/s", "fps": "ft/s", "pct": "%"}
_SALINITY = re.compile(r"psu|pss(?:-?78)?", re.IGNORECASE)


def _split_factor(spelling: str) -> tuple[float, str]:
    """Take a leading number off units, as UDUNITS reads "0.1 mm" and "1e-3"."""
    if _SALINITY.fullmatch(spelling):
        return 1e-3, "1"
    match = _FACTOR.fullmatch(spelling)
    if match is None:
        return 1.0, spelling
    factor = float(re.sub(r"^10(?:\^|\*\*)", "1e", match[1]))
    return (factor, repaired(match[2] or "1")) if 0 < factor < math.inf else (1.0, spelling)


def is_plain(spelling: str | None) -> bool:
    """Tell whether xclim and xsdba can read the units as they are."""
    return is_known(spelling) and _split_factor(spelling or "")[0] == 1


@lru_cache(256)
def _parse(spelling: str) -> Any:
    """Give the units without their factor."""
    amount = without_month(spelling)
    try:
        return registry.parse_units(_split_factor(spelling if amount is None else f"({amount}) / month")[1])
    except Exception:  # pint's parser raises whatever its tokenizer trips on.
        return None


@lru_cache(1024)
def repaired(spelling: str) -> str:
    """Keep a spelling that pint reads rightly, and replace one that it refuses or misreads ("deg C", "mb")."""
    spelling = spelling.strip()
    for pattern, standard in _SPELLINGS.items():
        if re.fullmatch(pattern, spelling, re.IGNORECASE) and _parse(spelling) != _parse(standard):
            return standard
    return spelling


@lru_cache(1024)
def is_like(spelling: str, *others: str) -> bool:
    """Tell whether units have the dimensions of any of the `others`."""
    unit = _parse(spelling)
    return unit is not None and any(unit.dimensionality == _parse(other).dimensionality for other in others)


def is_water(spelling: str) -> bool:
    """Tell whether units could measure an amount or a rate of water."""
    return is_like(spelling, "mm", "mm/d", "kg m-2", "kg m-2 s-1")


@lru_cache(1024)
def size_in(spelling: str, target: str) -> float:
    """Give one of these units in the `target` units, or NaN where their dimensions differ."""
    return convert(spelling, target, None)[0] if is_like(spelling, target) else math.nan


def is_speed(spelling: str) -> bool:
    """Tell the units of wind from those of rain, which have the same dimensions and are far smaller."""
    return size_in(spelling, "m/s") > 0.1


@lru_cache(1024)
def is_known(spelling: str | None) -> bool:
    """Tell whether there are units that can be read."""
    return spelling is not None and _parse(spelling) is not None


def _affine(source: Any, target: Any, factor: Any = 1) -> tuple[float, float]:
    def converted(value: float) -> float:
        quantity = registry.Quantity(value, source)
        return float((quantity if factor == 1 else quantity * factor).to(target, "hydro").magnitude)

    offset = converted(0.0)
    # Rounding removes pint's last-digit noise, so that °C to K has a scale of exactly 1.
    return float(f"{(converted(2.0**30) - offset) / 2.0**30:.14g}"), float(f"{offset:.14g}")


@lru_cache(256)
def convert(source: str, target: str, step: int | None) -> tuple[float, float]:
    """Give the scale and offset between units. A time `step`, in seconds, links amounts to rates."""
    if source == target:
        return 1.0, 0.0
    for spelling in (source, target):
        if _parse(spelling) is None:
            raise ValueError(f"{spelling!r} is not a known unit")
    seconds = registry.Quantity(float(step or 1), "s")
    for factor in (1, seconds, 1 / seconds) if step else (1,):
        try:
            scale, offset = _affine(_parse(source), _parse(target), factor)
        except pint.PintError:
            continue
        given, wanted = _split_factor(source)[0], _split_factor(target)[0]
        return float(f"{scale * given / wanted:.14g}"), offset / wanted
    raise ValueError("they measure different things")


def quantity_text(value: Any) -> Any:
    """Write a pint quantity or a scalar DataArray as text. Anything else passes through."""
    if isinstance(value, xr.DataArray) and value.ndim == 0 and "units" in value.attrs:
        return f"{float(value)!r} {value.attrs['units']}"
    if isinstance(value, pint.Quantity):
        return f"{float(value.magnitude)!r} {value.units:D}"
    return value


def split_quantity(text: str) -> tuple[float, str]:
    """Split "0.1 mm/d" into its number and its units. Anything else has NaN and no units."""
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S.*)", text)
    if match is None or re.fullmatch(r"[-+.\deE]+", text.strip()):
        return math.nan, ""
    return float(match[1]), match[2]


def without_month(spelling: str) -> str | None:
    """Give the amount in units such as "mm/month", or None for any other."""
    match = re.fullmatch(r"(.*?)\s*(?:(?:/|per )\s*(?:months?|mon?)|[ .*](?:months?|mon?)(?:\^|\*\*)?-1)", spelling)
    return match[1] if match else None


def for_udunits(spelling: str) -> str:
    """Write units as UDUNITS reads them, which CF demands."""
    if _SALINITY.fullmatch(spelling):
        return "1e-3"
    if (amount := without_month(spelling)) and "month" not in spelling:
        return f"{amount} month-1"
    spelling = re.sub(r"\b[a-z]+\b", lambda word: _NOT_IN_UDUNITS.get(word[0], word[0]), spelling)
    return {"": "1", "C": "degC"}.get(spelling, spelling)
