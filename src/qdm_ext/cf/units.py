"""What a variable is and how its units convert, on xclim's pint registry."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import pint
import xarray as xr
from xclim.core.units import units as registry

from qdm_ext.cf.timeaxis import DAY, MONTH

_DEGREES = r"(?:deg(?:rees?)?\.?|°|º)[ _]*"
_SPELLINGS = {
    rf"(?:{_DEGREES})?(?:c|celsius|centigrade)|℃": "degC",
    rf"(?:{_DEGREES})?(?:f|fahrenheit)|℉": "degF",
    rf"(?:{_DEGREES})?(?:k|kelvins?)": "K",
    r"m of water equivalent": "m",
    r"\(0 ?- ?1\)|fraction": "1",
    r"mb": "mbar",
}
_PRECIPITATION_NAMES = re.compile(
    r"pr|prc|prl|prsn|prlp|prra|pradjust|precip\w*|prec[tcl]?|prectot\w*|pre|prcp|pcp|apcp|ppt|prate|"
    r"tp|mtpr|tprate|rr|rain\w*|rf|snowfall"
)
_SIGNED_NAMES = re.compile(r"anom\w*|minus|change|delta|diff\w*|bias|trend|evap\w*|evspsbl\w*|pet")
_PRECIPITATION_STANDARD = re.compile(r"(?:^|_)(?:precipitation|rainfall|snowfall)_(?:flux|rate|amount)$")


@lru_cache(256)
def _parse(spelling: str) -> Any:
    try:
        return registry.parse_units(spelling)
    except Exception:  # pint's parser raises whatever its tokenizer trips on.
        return None


def repaired(spelling: str) -> str:
    """Keep a spelling that pint reads rightly, and replace one that it refuses or misreads ("deg C", "mb")."""
    spelling = spelling.strip()
    for pattern, standard in _SPELLINGS.items():
        if re.fullmatch(pattern, spelling, re.IGNORECASE) and _parse(spelling) != _parse(standard):
            return standard
    return spelling


def is_like(spelling: str, *others: str) -> bool:
    """Tell whether units have the dimensions of any of the `others`."""
    unit = _parse(spelling)
    return unit is not None and any(unit.dimensionality == _parse(other).dimensionality for other in others)


def is_water(spelling: str) -> bool:
    """Tell whether units could measure an amount or a rate of water."""
    return is_like(spelling, "mm", "mm/d", "kg m-2", "kg m-2 s-1")


def name_words(name: Any) -> list[str]:
    """Split a variable's name into lower-case words."""
    return re.findall(r"[a-z]+", str(name or "").lower())


@dataclass(frozen=True)
class Variable:
    """The physical quantity of a series."""

    units: str | None
    standard_name: str | None = None
    is_precipitation: bool = False
    is_difference: bool = False
    step: int | None = None
    """The time step in seconds, which links amounts to rates."""

    @classmethod
    def of(cls, da: xr.DataArray, role: str, step: int | None, strict: bool = True) -> "Variable":
        """Read the attributes of the argument called `role`."""
        units = da.attrs.get("units")
        if units is None and strict:
            raise ValueError(f"`{role}` has no `units` attribute. Set it, as in {role}.attrs['units'] = 'K'.")
        units = None if units is None else repaired(str(units))
        standard_name = str(da.attrs.get("standard_name") or "unknown").strip()
        words = name_words(da.name)
        if any(_SIGNED_NAMES.fullmatch(word) for word in words):
            wet = False
        elif standard_name != "unknown" and ("_" in standard_name or not is_water(units or "")):
            wet = bool(_PRECIPITATION_STANDARD.search(standard_name)) and not standard_name.startswith("tendency")
        else:  # A one-word standard name such as "precipitation" is not CF's, and counts as a name.
            wet = is_water(units or "") and any(map(_PRECIPITATION_NAMES.fullmatch, words + name_words(standard_name)))
        difference = da.attrs.get("units_metadata") == "temperature: difference"
        return cls(units, None if standard_name == "unknown" else standard_name, wet, difference, step)

    def informed_by(self, other: "Variable") -> "Variable":
        """Fill in what this series does not say of itself from another series of the same quantity."""
        unnamed = self.standard_name is None
        return replace(
            self,
            units=other.units if self.units is None else self.units,
            is_precipitation=self.is_precipitation or (unnamed and other.is_precipitation),
            is_difference=self.is_difference or other.is_difference,
            step=self.step or other.step,
        )

    @property
    def is_temperature(self) -> bool:
        """Whether the units measure temperature."""
        return is_like(self.units or "", "K")

    @property
    def is_amount(self) -> bool:
        """Whether the units are those of water or energy gathered over a time step, as opposed to a rate."""
        return is_like(self.units or "", "mm", "kg m-2", "J m-2")

    @property
    def has_offset(self) -> bool:
        """Whether zero on this scale is a convention, as for °C."""
        return self.is_temperature and _affine(_parse(self.units or ""), _parse("K"))[1] != 0

    def measures_like(self, other: "Variable") -> bool:
        """Tell whether the units of both have the same dimensions."""
        return self.units == other.units or (
            _parse(other.units or "") is not None and is_like(self.units or "", other.units or "")
        )

    def conversion(self, target: "Variable", role: str, target_role: str) -> tuple[float, float]:
        """Give the scale and offset that take this series' values to the units of `target`."""
        for a, b in ((self, target), (target, self)):
            if a.is_precipitation and "wind" in (b.standard_name or ""):
                raise ValueError(
                    f"`{role}` and `{target_role}` are different variables: precipitation and {b.standard_name}. "
                    "Pass the same variable in both."
                )
        if self.units is None or target.units is None or self.units == target.units:
            return 1.0, 0.0
        accumulates = self.is_precipitation or target.is_precipitation
        accumulates |= is_like(self.units, "J m-2", "W m-2")
        step = self.step or target.step
        try:
            scale, offset = _convert(self.units, target.units, step if accumulates and step and step < MONTH else None)
        except ValueError as error:
            way_out = "Check that they are the same variable, and their `units` attributes."
            if accumulates and step and step >= MONTH:
                way_out = "Months differ in length: turn totals into rates with xclim.core.units.amount2rate."
            raise ValueError(
                f"The units of `{role}` ({self.units!r}) cannot be converted to those of `{target_role}` "
                f"({target.units!r}): {error}. {way_out}"
            ) from None
        return scale, 0.0 if self.is_difference or target.is_difference else offset

    def value_of(self, quantity: str, name: str) -> float:
        """Express the quantity given for the option `name`, such as "0.1 mm/d", in these units."""
        match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S.*)", quantity)
        if match is None or re.fullmatch(r"[-+.\deE]+", quantity.strip()):
            raise ValueError(f"{name}={quantity!r} must be a number with units, such as '0.1 mm/d'.")
        if self.units is None:
            raise ValueError(f"{name}={quantity!r} needs data with a `units` attribute.")
        try:
            scale, offset = _convert(repaired(match[2]), self.units, self.step or DAY)
        except ValueError as error:
            raise ValueError(
                f"{name}={quantity!r} cannot be converted to the units of the data ({self.units!r}): {error}."
            ) from None
        return float(match[1]) * scale + offset


def _affine(source: Any, target: Any, factor: Any = 1) -> tuple[float, float]:
    def convert(value: float) -> float:
        quantity = registry.Quantity(value, source)
        return float((quantity if factor == 1 else quantity * factor).to(target, "hydro").magnitude)

    offset = convert(0.0)
    # Rounding removes pint's last-digit noise, so that °C to K has a scale of exactly 1.
    return float(f"{(convert(2.0**30) - offset) / 2.0**30:.14g}"), float(f"{offset:.14g}")


@lru_cache(256)
def _convert(source: str, target: str, step: int | None) -> tuple[float, float]:
    if source == target:
        return 1.0, 0.0
    for spelling in (source, target):
        if _parse(spelling) is None:
            raise ValueError(f"{spelling!r} is not a known unit")
    seconds = registry.Quantity(float(step or 1), "s")
    for factor in (1, seconds, 1 / seconds) if step else (1,):
        try:
            return _affine(_parse(source), _parse(target), factor)
        except pint.PintError:
            continue
    raise ValueError("they measure different things")


def quantity_text(value: Any) -> Any:
    """Write a pint quantity or a scalar DataArray as text. Anything else passes through."""
    if isinstance(value, xr.DataArray) and value.ndim == 0 and "units" in value.attrs:
        return f"{float(value)!r} {value.attrs['units']}"
    if isinstance(value, pint.Quantity):
        return f"{float(value.magnitude)!r} {value.units:D}"
    return value
