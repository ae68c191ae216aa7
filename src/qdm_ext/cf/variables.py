"""What a series measures: its entry in the catalogue, its units and its limits."""

import contextlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import xarray as xr

from qdm_ext import options
from qdm_ext.cf.catalogue import CATALOGUE, POSSIBLE, Entry, VariableName, is_likely_rain, most_precipitation, recognise
from qdm_ext.cf.timeaxis import DAY, HOUR, MONTH
from qdm_ext.cf.units import convert, is_known, is_like, is_speed, is_water, repaired, split_quantity, without_month

# Two values of `Variable.detail` that say where its name came from. Stored adjustments hold these texts.
_OVERRIDDEN = "as told"
_TRANSFORMED = "transformed"

_WATER_FLOWS = ("precipitation", "runoff", "evaporation")

_SUM_IN_CELL_METHODS = re.compile(r"time: (sum|accum)")
_DAILY_TOTALS_IN_CELL_METHODS = re.compile(r"mean over days|sum within days time: mean|of daily totals")
_MONTHLY_TOTAL_IN_LONG_NAME = re.compile(r"monthly (total|sum|accum)|(total|sum) .*month")
_DAILY_MEAN_IN_LONG_NAME = re.compile(r"mean (of )?daily|daily mean|per day")

# How far past its limits a value is still plausible, in multiples of the variable's noise.
_NOISES_BELOW = 10
_NOISES_ABOVE = 5


def is_from_ecmwf(da: xr.DataArray) -> bool:
    """Tell whether a series has come from GRIB, or is ERA5's precipitation."""
    is_tp = str(da.name).lower() == "tp" and repaired(str(da.attrs.get("units"))) == "m"
    return is_tp or any(str(key).startswith("GRIB_") for key in da.attrs)


def _is_total(attrs: Mapping[Any, Any], name: str | None) -> bool:
    """Tell whether a variable accumulates over its time step."""
    if name in _WATER_FLOWS or attrs.get("GRIB_stepType") == "accum":
        return True
    return _SUM_IN_CELL_METHODS.search(str(attrs.get("cell_methods"))) is not None


def _span(da: xr.DataArray, units: str | None) -> str:
    """Read whether a monthly amount would be a total of the "month" or a mean per "day". Give "" if nothing says."""
    methods = str(da.attrs.get("cell_methods", "")).lower()
    long_name = str(da.attrs.get("long_name", "")).lower()
    if without_month(units or ""):
        return "month"
    if _DAILY_TOTALS_IN_CELL_METHODS.search(methods):
        return "day"
    if _SUM_IN_CELL_METHODS.search(methods) or _MONTHLY_TOTAL_IN_LONG_NAME.search(long_name):
        return "month"
    if is_from_ecmwf(da) or _DAILY_MEAN_IN_LONG_NAME.search(long_name):
        return "day"
    # CF takes an amount without cell_methods to be a sum.
    if str(da.attrs.get("standard_name")).endswith("_amount") and "time:" not in methods:
        return "month"
    return ""


def _labels_from_stack(da: xr.DataArray) -> xr.DataArray:
    """Give rain that was taken from ``xsdba.stack_variables`` its name and units, which the stack keeps in lists."""
    if da.attrs.get("units"):
        return da
    for coord in da.coords.values():
        if not coord.attrs.get("is_variables"):
            continue
        name = str(coord.values.ravel()[0])
        rain_units = set()
        for units in map(str, coord.attrs.get("_units", ())):
            entry, _ = recognise(name, None, None, units)
            if entry == "precipitation" and not is_speed(units):
                rain_units.add(units)
        if len(rain_units) == 1:
            return xr.DataArray(0.0, name=name, attrs={"units": rain_units.pop()})
    return da


class DisplayUnits(NamedTuple):
    """Units for display, and the conversion to them. A difference takes the scale alone."""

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
    """Which variable of that kind it is, such as "maximum"."""
    is_difference: bool = False
    """Whether it is a difference of temperatures, which converts without an offset."""
    step: int | None = None
    """The time step in seconds, which links amounts to rates."""
    is_total: bool = False
    """Whether it accumulates over its time step, as rain does and the depth of snow does not."""
    span: str = ""
    """What a monthly amount covers: "month" for a total, "day" for a mean of daily totals, or "" if unknown."""

    @classmethod
    def of(cls, da: xr.DataArray, role: str, step: int | None, strict: bool = True) -> "Variable":
        """Read the attributes of the argument called `role`. If `strict`, it must have units."""
        da = _labels_from_stack(da)
        is_transformed = "xsdba_transform" in da.attrs

        units = da.attrs.get("units")
        if units is not None:
            units = repaired(str(units))
        elif strict and not is_transformed:
            raise ValueError(f"`{role}` has no `units` attribute. Set it, as in {role}.attrs['units'] = 'K'.")

        standard_name: str | None = str(da.attrs.get("standard_name") or "unknown").strip()
        if standard_name == "unknown":
            standard_name = None

        name, detail = recognise(da.name, standard_name, da.attrs.get("long_name"), units)
        if is_transformed and not units:
            name = "signed"
            detail = _TRANSFORMED

        return cls(
            units=units,
            standard_name=standard_name,
            name=name,
            detail=detail,
            is_difference=da.attrs.get("units_metadata") == "temperature: difference" or name == "temperature_range",
            step=step,
            is_total=_is_total(da.attrs, name),
            span=_span(da, units),
        )

    def with_override(self, name: Any) -> "Variable":
        """Apply the option `variable`, which overrides the labels unless it is "auto"."""
        if options.one_of("variable", name, get_args(VariableName)) == "auto":
            return self
        entry = CATALOGUE[name]
        if entry.noise and is_known(self.units) and not entry.suits(self.units or ""):
            raise ValueError(f"variable={name!r} does not fit the units {self.units!r}. Check both.")
        is_difference = self.is_difference or name == "temperature_range"
        return replace(self, name=name, detail=_OVERRIDDEN, is_difference=is_difference)

    def fill_from(self, other: "Variable") -> "Variable":
        """Fill in what the labels of this series lack from another series of the same quantity."""
        # Kelvins alone say "temperature", which any further word of the other series makes more exact.
        is_vague = self.name is None or (self._is_unspecified_temperature and other.name is not None)
        source = self
        if is_vague or other.detail in (_OVERRIDDEN, _TRANSFORMED):
            source = other
        span = self.span
        if not span and self.is_amount and other.is_amount:
            span = other.span
        return replace(
            self,
            units=other.units if self.units is None else self.units,
            name=source.name,
            detail=source.detail,
            is_difference=self.is_difference or other.is_difference,
            step=self.step or other.step,
            is_total=self.is_total or other.is_total,
            span=span,
        )

    def differs_from(self, other: "Variable") -> bool:
        """Tell whether the labels of both plainly name different variables."""
        if _OVERRIDDEN in (self.detail, other.detail) or None in (self.name, other.name):
            return False
        if self.name == other.name:
            return bool(self.detail and other.detail and self.detail != other.detail)
        return not (self._is_unspecified_temperature or other._is_unspecified_temperature)

    def __str__(self) -> str:
        special_wording = {"signed": "signed data", "radiation": "shortwave"}
        words = special_wording.get(self.name or "", str(self.name)).replace("_", " ")
        if self.detail:
            return f"{words} ({self.detail})"
        return words

    @property
    def _entry(self) -> Entry:
        return CATALOGUE[self.name or "other"]

    @property
    def _is_unspecified_temperature(self) -> bool:
        return self.name == "temperature" and not self.detail

    @property
    def is_precipitation(self) -> bool:
        """Whether it has wet and dry days."""
        return self.name == "precipitation"

    @property
    def is_likely_rain(self) -> bool:
        """Whether nothing but its units says what it is, and those are the units of rain."""
        return self.name is None and is_likely_rain(self.standard_name, self.units)

    @property
    def is_temperature(self) -> bool:
        """Whether the units measure temperature."""
        return is_like(self.units or "", "K")

    @property
    def has_offset(self) -> bool:
        """Whether zero on this scale is a convention, as for °C."""
        if not self.is_temperature or self.is_difference:
            return False
        _, offset = convert(self.units or "", "K", None)
        return offset != 0

    @property
    def takes_ratios(self) -> bool:
        """Whether its bias and its change are by default ratios."""
        return self._entry.takes_ratios

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the most that it can be, in its units."""
        starts_at_zero = bool(self._entry.noise) or self.is_likely_rain
        if not starts_at_zero:
            return -math.inf, math.inf
        if self._entry.is_share and self.units is not None and is_like(self.units, "1"):
            return 0.0, self.value_of("100 %", "the limit")
        return 0.0, math.inf

    @property
    def noise(self) -> float:
        """How far past a limit a value may lie and still be this variable, in its units."""
        if self.is_likely_rain:
            return self.value_of("0.001 mm/d", "noise")
        try:
            return self.value_of(self._entry.noise, "noise")
        except ValueError:  # It has no limits, or units that cannot be read.
            return math.inf

    @property
    def possible(self) -> tuple[float, float]:
        """The range outside which a value is physically implausible, in its units."""
        lower_limit, upper_limit = self.limits
        ends = [lower_limit - _NOISES_BELOW * self.noise, upper_limit + _NOISES_ABOVE * self.noise]

        extremes: tuple[str | None, str | None]
        if self.is_precipitation or self.is_likely_rain:
            extremes = (None, most_precipitation((self.step or DAY) / HOUR))
        elif self.name == "temperature" and self.is_difference:
            extremes = (None, None)
        else:
            extremes = POSSIBLE.get(self.name or "", (None, None))

        for side, quantity in enumerate(extremes):
            if quantity:
                with contextlib.suppress(ValueError):  # Its units cannot be read.
                    ends[side] = self.value_of(quantity, "the limit")
        return ends[0], ends[1]

    @property
    def shown(self) -> DisplayUnits:
        """The units in which tables and figures show it."""
        units = "mm/d" if self.is_likely_rain else self._entry.display_units
        if units == "mm/d" and (self.step or DAY) < DAY:
            units = "mm/h"
        # A month's total is legible as it is, and has no one factor.
        is_long_total = (self.step or 0) > DAY and self._is_amount_or_per_month
        if units and self.units and not is_long_total:
            with contextlib.suppress(ValueError):
                scale, offset = self.conversion(replace(self, units=units), "the series", "the table")
                return DisplayUnits(units, scale, offset)
        return DisplayUnits(self.units or "", 1.0, 0.0)

    @property
    def hourly(self) -> str | None:
        """The variable whose daily cycle it follows, or None where the labels leave that open."""
        if self.name is not None:
            return "temperature" if self.is_temperature else self._entry.hourly
        units = self.units or ""
        if units in ("%", "percent"):
            return "humidity"
        may_be_sunshine = is_like(units, "W m-2", "J m-2")
        may_be_rain = is_water(units) and not self.standard_name
        if may_be_sunshine or may_be_rain:
            return None
        return "other"

    @property
    def is_amount(self) -> bool:
        """Whether the units are those of water or energy accumulated over a time step, as opposed to a rate."""
        return is_like(self.units or "", "mm", "kg m-2", "J m-2")

    @property
    def _is_amount_or_per_month(self) -> bool:
        return self.is_amount or without_month(self.units or "") is not None

    @property
    def accumulates(self) -> bool:
        """Whether it is a flow, so that its amounts and its rates convert by the time step."""
        is_energy_flow = is_like(self.units or "", "J m-2", "W m-2") and "content" not in (self.standard_name or "")
        return self.is_total or self.name in _WATER_FLOWS or self.is_likely_rain or is_energy_flow

    @property
    def is_monthly_total(self) -> bool:
        """Whether its values grow with the length of their month."""
        return self.step == MONTH and self.span == "month" and self._is_amount_or_per_month and self.accumulates

    @property
    def as_daily_rate(self) -> "Variable":
        """What a monthly total is once divided by the days of its month."""
        return replace(self, units=without_month(self.units or "") or self.units, span="day")

    @property
    def _accumulation_seconds(self) -> int | None:
        """The time over which an amount accumulates, or None where the labels leave that open."""
        step = self.step or DAY
        if step < MONTH or self.span == "month":
            return step
        if self.span == "day":
            return DAY
        return None

    def measures_like(self, other: "Variable") -> bool:
        """Tell whether the units of both have the same dimensions."""
        if self.units == other.units:
            return True
        return is_known(other.units or "") and is_like(self.units or "", other.units or "")

    def _seconds_linking(self, target: "Variable", role: str, target_role: str) -> int | None:
        """Give the time that converts between the two, if one is an amount and the other a rate."""
        if not (self.accumulates or target.accumulates) or self.is_amount == target.is_amount:
            return None
        amount = self if self.is_amount else target
        amount_role = role if self.is_amount else target_role
        seconds = replace(amount, step=self.step or target.step)._accumulation_seconds
        if seconds is None and is_water(self.units or "") == is_water(target.units or ""):
            raise ValueError(
                f"`{amount_role}` has monthly values in {amount.units!r}, which may be totals of the month or, as in "
                f"ERA5, means per day: a factor of 30. Say which, with the units '{amount.units}/month' or "
                f"'{amount.units}/d' (--ref-units, --hist-units or --sim-units)."
            )
        return seconds

    def conversion(self, target: "Variable", role: str, target_role: str) -> tuple[float, float]:
        """Give the scale and offset that take this series' values to the units of `target`."""
        # The units of rain and of wind have the same dimensions, so pint would convert between them.
        for one, other in ((self, target), (target, self)):
            if one.is_precipitation and "wind" in (other.standard_name or ""):
                raise ValueError(
                    f"`{role}` and `{target_role}` are different variables: precipitation and {other.standard_name}. "
                    "Pass the same variable in both."
                )
        if self.units is None or target.units is None or self.units == target.units:
            return 1.0, 0.0

        seconds = self._seconds_linking(target, role, target_role)
        try:
            scale, offset = convert(self.units, target.units, seconds)
        except ValueError as error:
            raise ValueError(
                f"The units of `{role}` ({self.units!r}) cannot be converted to those of `{target_role}` "
                f"({target.units!r}): {error}. Check that they are the same variable, and their `units` attributes."
            ) from None
        if self.is_difference or target.is_difference:
            offset = 0.0
        return scale, offset

    def value_of(self, quantity: str, name: str) -> float:
        """Express the quantity given for the option `name`, such as "0.1 mm/d", in these units."""
        number, units = split_quantity(quantity)
        if not units:
            raise ValueError(f"{name}={quantity!r} must be a number with units, such as '0.1 mm/d'.")
        if self.units is None:
            raise ValueError(f"{name}={quantity!r} needs data with a `units` attribute.")

        # Where a monthly amount is in doubt, a day gives the smaller threshold, and so changes less.
        seconds = self._accumulation_seconds or DAY
        try:
            scale, offset = convert(repaired(units), self.units, seconds)
        except ValueError as error:
            raise ValueError(
                f"{name}={quantity!r} cannot be converted to the units of the data ({self.units!r}): {error}."
            ) from None
        if self.is_difference:
            offset = 0.0
        return number * scale + offset
