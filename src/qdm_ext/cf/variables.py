"""What a series measures: its entry in the catalogue, its units and its limits."""

import contextlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import xarray as xr

from qdm_ext import options
from qdm_ext.cf.catalogue import CATALOGUE, POSSIBLE, VariableName, is_likely_rain, most_precipitation, recognise
from qdm_ext.cf.timeaxis import DAY, MONTH
from qdm_ext.cf.units import convert, is_known, is_like, is_speed, is_water, repaired, split_quantity, without_month

_TOLD = "as told"
_TRANSFORMED = "transformed"


_FLOWS = ("precipitation", "runoff", "evaporation")


def _gathers(attrs: Mapping[Any, Any], name: str | None) -> bool:
    summed = re.search(r"time: (sum|accum)", str(attrs.get("cell_methods"))) or attrs.get("GRIB_stepType") == "accum"
    return name in _FLOWS or bool(summed)


def is_from_ecmwf(da: xr.DataArray) -> bool:
    """Tell whether a series has come from GRIB, or is ERA5's precipitation."""
    is_tp = str(da.name).lower() == "tp" and repaired(str(da.attrs.get("units"))) == "m"
    return is_tp or any(str(key).startswith("GRIB_") for key in da.attrs)


def _span(da: xr.DataArray, units: str | None) -> str:
    methods, long_name = (str(da.attrs.get(key, "")).lower() for key in ("cell_methods", "long_name"))
    if without_month(units or ""):
        return "month"
    if re.search(r"mean over days|sum within days time: mean|of daily totals", methods):
        return "day"
    if re.search(r"time: (sum|accum)", methods) or re.search(
        r"monthly (total|sum|accum)|(total|sum) .*month", long_name
    ):
        return "month"
    if is_from_ecmwf(da) or re.search(r"mean (of )?daily|daily mean|per day", long_name):
        return "day"
    # CF takes an amount without cell_methods to be a sum.
    return "month" if str(da.attrs.get("standard_name")).endswith("_amount") and "time:" not in methods else ""


def _from_stack(da: xr.DataArray) -> xr.DataArray:
    """Give rain that was taken from ``xsdba.stack_variables`` its name and units, which the stack keeps in lists."""
    for coord in da.coords.values():
        if coord.attrs.get("is_variables") and not da.attrs.get("units"):
            name = str(coord.values.ravel()[0])
            fitting = {
                u
                for u in map(str, coord.attrs.get("_units", ()))
                if recognise(name, None, None, u)[0] == "precipitation"
            }
            if len(fitting := {units for units in fitting if not is_speed(units)}) == 1:
                return xr.DataArray(0.0, name=name, attrs={"units": fitting.pop()})
    return da


class Shown(NamedTuple):
    """Units for display, and the way there. A difference takes the scale alone."""

    units: str
    scale: float
    offset: float


@dataclass(frozen=True)
class Variable:
    """The physical quantity of a series."""

    units: str | None
    standard_name: str | None = None
    name: str | None = None
    """Its entry in the catalogue, or None where the labels do not say."""
    detail: str = ""
    """Which of its kind it is, such as "maximum"."""
    is_difference: bool = False
    step: int | None = None
    """The time step in seconds, which links amounts to rates."""
    is_total: bool = False
    """Whether it gathers over its time step, as rain does and the depth of snow does not."""
    span: str = ""
    """What a monthly amount gathers over: "month" for a total, "day" for a mean of daily totals, or "" if unknown."""

    @classmethod
    def of(cls, da: xr.DataArray, role: str, step: int | None, strict: bool = True) -> "Variable":
        """Read the attributes of the argument called `role`."""
        da = _from_stack(da)
        units = da.attrs.get("units")
        if units is None and strict and "xsdba_transform" not in da.attrs:
            raise ValueError(f"`{role}` has no `units` attribute. Set it, as in {role}.attrs['units'] = 'K'.")
        units = None if units is None else repaired(str(units))
        standard_name: str | None = str(da.attrs.get("standard_name") or "unknown").strip()
        standard_name = None if standard_name == "unknown" else standard_name
        name, detail = recognise(da.name, standard_name, da.attrs.get("long_name"), units)
        if "xsdba_transform" in da.attrs and not units:
            name, detail = "signed", _TRANSFORMED
        difference = da.attrs.get("units_metadata") == "temperature: difference" or name == "temperature_range"
        return cls(units, standard_name, name, detail, difference, step, _gathers(da.attrs, name), _span(da, units))

    def with_override(self, name: Any) -> "Variable":
        """Take the option `variable`, which overrides the labels unless it is "auto"."""
        if options.one_of("variable", name, get_args(VariableName)) == "auto":
            return self
        entry = CATALOGUE[name]
        if entry.noise and is_known(self.units) and not entry.suits(self.units or ""):
            raise ValueError(f"variable={name!r} does not fit the units {self.units!r}. Check both.")
        difference = self.is_difference or name == "temperature_range"
        return replace(self, name=name, detail=_TOLD, is_difference=difference)

    def fill_from(self, other: "Variable") -> "Variable":
        """Fill in what this series does not say of itself from another series of the same quantity."""
        # Kelvins alone say "temperature", which any further word of the other series makes more exact.
        vague = self.name is None or (self.name == "temperature" and not self.detail and other.name is not None)
        source = other if vague or other.detail in (_TOLD, _TRANSFORMED) else self
        return replace(
            self,
            units=other.units if self.units is None else self.units,
            name=source.name,
            detail=source.detail,
            is_difference=self.is_difference or other.is_difference,
            step=self.step or other.step,
            is_total=self.is_total or other.is_total,
            span=self.span or (other.span if self.is_amount and other.is_amount else ""),
        )

    def differs_from(self, other: "Variable") -> bool:
        """Tell whether the labels of both plainly name different variables."""
        if _TOLD in (self.detail, other.detail) or None in (self.name, other.name):
            return False
        if self.name == other.name:
            return bool(self.detail and other.detail and self.detail != other.detail)
        return not any(side.name == "temperature" and not side.detail for side in (self, other))

    def __str__(self) -> str:
        words = {"signed": "signed data", "radiation": "shortwave"}.get(self.name or "", str(self.name))
        return words.replace("_", " ") + (f" ({self.detail})" if self.detail else "")

    @property
    def is_precipitation(self) -> bool:
        """Whether it has wet and dry days."""
        return self.name == "precipitation"

    @property
    def takes_ratios(self) -> bool:
        """Whether its bias and its change are by default ratios."""
        return CATALOGUE[self.name or "other"].takes_ratios

    @property
    def is_likely_rain(self) -> bool:
        """Whether nothing but its units says what it is, and those are the units of rain."""
        return self.name is None and is_likely_rain(self.standard_name, self.units)

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the most that it can be, in its units."""
        entry = CATALOGUE[self.name or "other"]
        if not entry.noise and not self.is_likely_rain:
            return -math.inf, math.inf
        has_end = entry.is_share and self.units is not None and is_like(self.units, "1")
        return 0.0, self.value_of("100 %", "the limit") if has_end else math.inf

    @property
    def noise(self) -> float:
        """How far past a limit a value may lie and still be this variable, in its units."""
        if self.is_likely_rain:
            return self.value_of("0.001 mm/d", "noise")
        try:
            return self.value_of(CATALOGUE[self.name or "other"].noise, "noise")
        except ValueError:  # It has no limits, or units that cannot be read.
            return math.inf

    @property
    def possible(self) -> tuple[float, float]:
        """The range outside which a value cannot be weather, in its units."""
        ends = [self.limits[0] - 10 * self.noise, self.limits[1] + 5 * self.noise]
        known = POSSIBLE.get(self.name or "", ()) if not self.is_difference or self.name != "temperature" else ()
        if self.is_precipitation or self.is_likely_rain:
            known = None, most_precipitation((self.step or DAY) / 3600)
        for side, quantity in enumerate(known):
            with contextlib.suppress(ValueError):  # Its units cannot be read.
                ends[side] = self.value_of(quantity, "the limit") if quantity else ends[side]
        return ends[0], ends[1]

    @property
    def shown(self) -> "Shown":
        """The units in which tables and figures show it."""
        units = "mm/d" if self.is_likely_rain else CATALOGUE[self.name or "other"].shown
        units = "mm/h" if units == "mm/d" and (self.step or DAY) < DAY else units
        # A month's total is legible as it is, and has no one factor.
        is_total = (self.step or 0) > DAY and (self.is_amount or without_month(self.units or "") is not None)
        if units and self.units and not is_total:
            with contextlib.suppress(ValueError):
                return Shown(units, *self.conversion(replace(self, units=units), "the series", "the table"))
        return Shown(self.units or "", 1.0, 0.0)

    @property
    def hourly(self) -> str | None:
        """The variable whose daily cycle it follows, or None where that cannot be told."""
        units = self.units or ""
        if self.name is not None:
            return "temperature" if self.is_temperature else CATALOGUE[self.name].hourly
        if units in ("%", "percent"):
            return "humidity"
        doubtful = is_like(units, "W m-2", "J m-2") or (is_water(units) and not self.standard_name)
        return None if doubtful else "other"

    @property
    def is_temperature(self) -> bool:
        """Whether the units measure temperature."""
        return is_like(self.units or "", "K")

    @property
    def is_amount(self) -> bool:
        """Whether the units are those of water or energy gathered over a time step, as opposed to a rate."""
        return is_like(self.units or "", "mm", "kg m-2", "J m-2")

    @property
    def accumulates(self) -> bool:
        """Whether it is a flow, so that its amounts and its rates convert by the time step."""
        is_energy = is_like(self.units or "", "J m-2", "W m-2") and "content" not in (self.standard_name or "")
        return self.is_total or self.name in _FLOWS or self.is_likely_rain or is_energy

    @property
    def is_monthly_total(self) -> bool:
        """Whether its values grow with the length of their month."""
        amount = self.is_amount or without_month(self.units or "") is not None
        return self.step == MONTH and self.span == "month" and amount and self.accumulates

    @property
    def as_daily_rate(self) -> "Variable":
        """What a monthly total is once divided by the days of its month."""
        return replace(self, units=without_month(self.units or "") or self.units, span="day")

    @property
    def _gathering_time(self) -> int | None:
        """The seconds over which an amount gathers, where that is known."""
        step = self.step or DAY
        return step if step < MONTH else {"day": DAY, "month": step}.get(self.span)

    def _both_readings(self, role: str) -> str:
        return (
            f"`{role}` has monthly values in {self.units!r}, which may be totals of the month or, as in ERA5, means "
            f"per day: a factor of 30. Say which, with the units '{self.units}/month' or '{self.units}/d' "
            "(--ref-units, --hist-units or --sim-units)."
        )

    @property
    def has_offset(self) -> bool:
        """Whether zero on this scale is a convention, as for °C."""
        return self.is_temperature and not self.is_difference and convert(self.units or "", "K", None)[1] != 0

    def measures_like(self, other: "Variable") -> bool:
        """Tell whether the units of both have the same dimensions."""
        return self.units == other.units or (
            is_known(other.units or "") and is_like(self.units or "", other.units or "")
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
        accumulates, seconds = self.accumulates or target.accumulates, None
        if accumulates and self.is_amount != target.is_amount:
            amount, amount_role = (self, role) if self.is_amount else (target, target_role)
            seconds = replace(amount, step=self.step or target.step)._gathering_time
            if seconds is None and is_water(self.units) == is_water(target.units):
                raise ValueError(amount._both_readings(amount_role))
        try:
            scale, offset = convert(self.units, target.units, seconds)
        except ValueError as error:
            raise ValueError(
                f"The units of `{role}` ({self.units!r}) cannot be converted to those of `{target_role}` "
                f"({target.units!r}): {error}. Check that they are the same variable, and their `units` attributes."
            ) from None
        return scale, 0.0 if self.is_difference or target.is_difference else offset

    def value_of(self, quantity: str, name: str) -> float:
        """Express the quantity given for the option `name`, such as "0.1 mm/d", in these units."""
        number, units = split_quantity(quantity)
        if not units:
            raise ValueError(f"{name}={quantity!r} must be a number with units, such as '0.1 mm/d'.")
        if self.units is None:
            raise ValueError(f"{name}={quantity!r} needs data with a `units` attribute.")
        try:  # Where a monthly amount is in doubt, a day gives the smaller threshold, and so changes less.
            scale, offset = convert(repaired(units), self.units, self._gathering_time or DAY)
        except ValueError as error:
            raise ValueError(
                f"{name}={quantity!r} cannot be converted to the units of the data ({self.units!r}): {error}."
            ) from None
        return number * scale + (0.0 if self.is_difference else offset)
