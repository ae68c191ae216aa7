"""How units are spelled and converted, on xclim's pint registry."""

import math
import re
from functools import lru_cache
from typing import Any

import pint
import xarray as xr
from xclim.core.units import units as registry

# "deg", "degrees", "deg." or a degree sign, with any spaces or underscores after it.
_DEGREES = r"(?:deg(?:rees?)?\.?|°|º)[ _]*"
# Spellings that pint refuses or misreads, in any case, and what each means.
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

# An unsigned number: "12", "0.1", ".5" or "1e-3".
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# The "10^" or "10**" that begins a power of ten.
_TEN_TO_THE = r"10(?:\^|\*\*)"
# A power of ten or a number, and then perhaps units: "10^-3", "0.1 mm", "1e-3*kg". The groups are those two.
_FACTOR_AND_UNITS = re.compile(rf"({_TEN_TO_THE}-?\d+|{_NUMBER})(?:\s*[*.]?\s*([^\d\s/.].*))?")
# A signed number and its units, as two groups: "-5 degC".
_QUANTITY = re.compile(rf"\s*([-+]?{_NUMBER})\s*(\S.*)")
_ONLY_A_NUMBER = re.compile(r"[-+.\deE]+")
# An amount, as the group, and then "/month", "per mon", " month-1" or the like.
_PER_MONTH = re.compile(r"(.*?)\s*(?:(?:/|per )\s*(?:months?|mon?)|[ .*](?:months?|mon?)(?:\^|\*\*)?-1)")
# Practical salinity: "psu", "PSS" or "PSS-78".
_SALINITY = re.compile(r"psu|pss(?:-?78)?", re.IGNORECASE)
_LOWER_CASE_WORD = re.compile(r"\b[a-z]+\b")

_NOT_IN_UDUNITS = {"dimensionless": "1", "mph": "mile/h", "kph": "km/h", "mps": "m/s", "fps": "ft/s", "pct": "%"}
_LARGE_VALUE = 2.0**30
"""A scale is measured at this value, where an offset costs it no digits. Dividing by a power of two is exact."""


def _split_factor(spelling: str) -> tuple[float, str]:
    """Take a leading number off units, as UDUNITS reads "0.1 mm" and "1e-3"."""
    if _SALINITY.fullmatch(spelling):
        return 1e-3, "1"
    match = _FACTOR_AND_UNITS.fullmatch(spelling)
    if match is None:
        return 1.0, spelling
    factor = float(re.sub(f"^{_TEN_TO_THE}", "1e", match[1]))
    if not 0 < factor < math.inf:
        return 1.0, spelling
    return factor, repaired(match[2] or "1")


def without_month(spelling: str) -> str | None:
    """Give the amount in units such as "mm/month", or None for any other."""
    match = _PER_MONTH.fullmatch(spelling)
    return match[1] if match else None


@lru_cache(256)
def _parse(spelling: str) -> Any:
    """Give pint's units without their factor, or None if pint cannot read them."""
    amount = without_month(spelling)
    if amount is not None:
        spelling = f"({amount}) / month"
    try:
        _, units = _split_factor(spelling)
        return registry.parse_units(units)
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
def is_known(spelling: str | None) -> bool:
    """Tell whether there are units that can be read."""
    return spelling is not None and _parse(spelling) is not None


def is_plain(spelling: str | None) -> bool:
    """Tell whether xclim and xsdba can read the units as they are, which they cannot with a factor ("0.1 mm")."""
    if not is_known(spelling):
        return False
    factor, _ = _split_factor(spelling or "")
    return factor == 1


@lru_cache(1024)
def is_like(spelling: str, *others: str) -> bool:
    """Tell whether units have the dimensions of any of the `others`."""
    unit = _parse(spelling)
    if unit is None:
        return False
    return any(unit.dimensionality == _parse(other).dimensionality for other in others)


def is_water(spelling: str) -> bool:
    """Tell whether units could measure an amount or a rate of water."""
    return is_like(spelling, "mm", "mm/d", "kg m-2", "kg m-2 s-1")


@lru_cache(1024)
def size_in(spelling: str, target: str) -> float:
    """Give one of these units in the `target` units, or NaN where their dimensions differ."""
    if not is_like(spelling, target):
        return math.nan
    scale, _ = convert(spelling, target, None)
    return scale


def is_speed(spelling: str) -> bool:
    """Tell the units of wind from those of rain, which have the same dimensions and are far smaller."""
    return size_in(spelling, "m/s") > 0.1


def _rounded(value: float) -> float:
    """Remove pint's last-digit noise, so that °C to K has a scale of exactly 1."""
    return float(f"{value:.14g}")


def _scale_and_offset(source: pint.Unit, target: pint.Unit, factor: Any) -> tuple[float, float]:
    """Find the line that takes values in `source` units, times `factor`, to `target` units."""

    def converted(value: float) -> float:
        quantity = registry.Quantity(value, source)
        if factor != 1:
            quantity = quantity * factor
        # xclim's "hydro" context links a mass of water per area to its depth.
        return float(quantity.to(target, "hydro").magnitude)

    offset = converted(0.0)
    scale = (converted(_LARGE_VALUE) - offset) / _LARGE_VALUE
    return _rounded(scale), _rounded(offset)


@lru_cache(256)
def convert(source: str, target: str, step: int | None) -> tuple[float, float]:
    """Give the scale and offset between units. A time `step`, in seconds, links amounts to rates."""
    if source == target:
        return 1.0, 0.0
    for spelling in (source, target):
        if _parse(spelling) is None:
            raise ValueError(f"{spelling!r} is not a known unit")

    time_factors: list[Any] = [1]
    if step:  # Also try a rate as an amount, and an amount as a rate.
        duration = registry.Quantity(float(step), "s")
        time_factors += [duration, 1 / duration]

    for time_factor in time_factors:
        try:
            scale, offset = _scale_and_offset(_parse(source), _parse(target), time_factor)
        except pint.PintError:
            continue
        source_factor, _ = _split_factor(source)
        target_factor, _ = _split_factor(target)
        return _rounded(scale * source_factor / target_factor), offset / target_factor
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
    match = _QUANTITY.fullmatch(text)
    # The pattern would also split a bare "12" into 1 and the units "2".
    if match is None or _ONLY_A_NUMBER.fullmatch(text.strip()):
        return math.nan, ""
    return float(match[1]), match[2]


def for_udunits(spelling: str) -> str:
    """Write units as UDUNITS reads them, which CF demands."""
    if _SALINITY.fullmatch(spelling):
        return "1e-3"
    amount = without_month(spelling)
    if amount and "month" not in spelling:
        return f"{amount} month-1"
    spelling = _LOWER_CASE_WORD.sub(lambda word: _NOT_IN_UDUNITS.get(word[0], word[0]), spelling)
    if spelling == "C":  # To UDUNITS, this is the coulomb.
        return "degC"
    return spelling or "1"
