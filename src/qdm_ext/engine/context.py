"""What methods and rules work with: the context of a job, and the descriptions of trained tables."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from qdm_ext import options
from qdm_ext.cf.timeaxis import MONTH
from qdm_ext.cf.units import is_water, quantity_text
from qdm_ext.cf.variables import Variable
from qdm_ext.kernels.dry import DryDays
from qdm_ext.kernels.samples import Reading

DRY_THRESHOLD = "0.05 mm/d"
_DRY_MONTH = "1e-09 mm/d"  # A month has no drizzle to tell from rain, and only its zeros are dry.
# A trace amount is under so much water, and under so many times the threshold of a wet day.
TRACE = "0.5 mm/d"
_THRESHOLDS_IN_A_TRACE = 10


@dataclass(frozen=True)
class MethodContext:
    """What a method or a rule may know of the data, in the units that it works in."""

    variable: Variable
    kind: str
    dry: DryDays | None
    """None where `wet_day` is off."""
    scale: float = 1.0
    offset: float = 0.0
    """With `scale`, it converts trained values to the units of the work."""
    guards: bool = True
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)
    """The value of every option. In `adjust`, those of `train` are there too, as the record has them."""

    @property
    def multiply(self) -> bool:
        """Whether corrections are ratios."""
        return self.kind == "*"

    @property
    def starts_at_zero(self) -> bool:
        """Whether ratios or dry days say that amounts count from zero."""
        return self.multiply or self.dry is not None

    @property
    def trace(self) -> float | None:
        """The amount under which ratios are limited. With None, it follows from the size of the data."""
        return self.dry.trace if self.dry else None

    def reading(self, conversion: tuple[float, float], is_observed: bool, removal: bool) -> Reading:
        """Give the way to read a series, with stochastic `removal` of dry days or without."""
        if self.dry is None:
            return Reading(*conversion)
        # Without removal the threshold is about observations, and the method finds the model's own.
        edge = self.dry.edge if is_observed or removal else 0.0
        return Reading(*conversion, edge=edge, spread=removal)


def resolve_kind(kind: Any, variable: Variable, role: str, asked: str = "kind='*'", bounded: bool = False) -> str:
    """Choose "+" or "*", or "bounded" for a method that has it, and refuse ratios on a scale with an offset."""
    valid = ["auto", "+", "*"]
    if bounded:
        valid.append("bounded")
    if options.one_of("kind", kind, valid) == "auto":
        return "*" if variable.takes_ratios else "+"
    if kind == "*" and variable.has_offset:
        raise ValueError(
            f"{asked} takes ratios, which mean nothing on a scale with an offset: `{role}` is in {variable.units}. "
            "Use differences (kind='+'), or convert to K."
        )
    return str(kind)


def largest_factor(max_factor: Any, kind: str) -> float:
    """Check `max_factor`, a number or None."""
    if max_factor is None:
        return np.inf
    if not (options.is_number(max_factor) and max_factor >= 1):
        raise ValueError(f"max_factor must be None or a number of at least 1, not {max_factor!r}.")
    if kind != "*":
        raise ValueError(f"max_factor limits ratios, and kind is {kind!r}. Use kind='*', or leave max_factor out.")
    return float(max_factor)


def resolve_wet_day(wet_day: Any, variable: Variable, removal: bool, method_threshold: str | None) -> bool | str:
    """Give True, False or a quantity as text. A method may have a threshold of its own for True."""
    wet_day = quantity_text(wet_day)
    measures_water = is_water(variable.units or "")
    if isinstance(wet_day, bool | np.bool_):
        has_dry_days = bool(wet_day)
    elif isinstance(wet_day, str) and wet_day == "auto":
        has_dry_days = variable.is_precipitation
        if has_dry_days and removal and measures_water and (variable.step or 0) >= MONTH:
            return _DRY_MONTH
    elif isinstance(wet_day, str) and any(map(str.isdigit, wet_day)):
        return wet_day
    else:
        raise ValueError(f"Unknown wet_day={wet_day!r}. Valid values: 'auto', True, False, or a quantity: '0.1 mm/d'.")

    if has_dry_days and method_threshold and measures_water:
        return method_threshold
    return has_dry_days


def dry_days(wet_day: bool | str, variable: Variable, removal: bool) -> DryDays | None:
    """Express the thresholds in the variable's units. Stochastic `removal` needs one over zero."""
    if wet_day is False:
        return None
    measures_water = is_water(variable.units or "")
    threshold = variable.value_of(wet_day, "wet_day") if isinstance(wet_day, str) else 0.0
    if threshold < 0 or not np.isfinite(threshold) or variable.has_offset:
        raise ValueError(f"wet_day={wet_day!r} needs a threshold of zero or more, on a scale that starts at zero.")
    if removal and threshold == 0:
        if not measures_water:
            raise ValueError(
                f"wet_day={wet_day!r} means {DRY_THRESHOLD}, but the data's units are {variable.units!r}. "
                "Give a threshold over zero in those units, or wet_day=False."
            )
        threshold = variable.value_of(DRY_THRESHOLD, "wet_day")

    if not measures_water:
        return DryDays(threshold, _THRESHOLDS_IN_A_TRACE * threshold)
    trace = variable.value_of(TRACE, "wet_day")
    if threshold and wet_day != _DRY_MONTH:
        trace = min(_THRESHOLDS_IN_A_TRACE * threshold, trace)
    return DryDays(threshold, trace)


TABLE_DIMS = ("quantiles", "tail", "calendar_month", "calendar_day")
"""The dimensions of tables, beside the cells and the groups."""
EXTREMES = ("lowest_ref", "highest_ref", "lowest_hist", "highest_hist")


@dataclass(frozen=True)
class Table:
    """A trained variable, with one entry per cell and group."""

    long_name: str
    units: str | None = None
    by_quantile: bool = False
    """Such tables are large, and keep the inputs' float type."""
    dtype: Any = np.float64
    attrs: Mapping[str, Any] = field(default_factory=dict)
    along: str | None = None
    """Another of `TABLE_DIMS` that it runs along, whose coordinate is among the plan's `axes`."""
    by_group: bool = True
    """Whether it has an entry per group, and not just per cell."""

    def dims(self, prop: str) -> tuple[str, ...]:
        """Give its dimensions after the cells, where the groups run along `prop`."""
        dims = []
        if self.by_group:
            dims.append(prop)
        if self.by_quantile:
            dims.append("quantiles")
        elif self.along:
            dims.append(self.along)
        return tuple(dims)

    @property
    def cf_attrs(self) -> dict[str, Any]:
        """The attributes of the stored variable."""
        attrs = {"long_name": self.long_name}
        if self.units is not None:
            attrs["units"] = self.units
        return {**attrs, **self.attrs}


def extreme_tables(units: str | None) -> dict[str, Table]:
    """Describe the records of the two training series."""
    tables = {}
    for name in EXTREMES:
        extreme, role = name.split("_")
        tables[name] = Table(f"The {extreme} value of {role}", units, by_group=False)
    return tables


def flag_attrs(flags: type[IntEnum]) -> dict[str, Any]:
    """Give the CF attributes of a variable that holds flags."""
    return {
        "flag_values": [int(flag) for flag in flags],
        "flag_meanings": " ".join(flag.name.lower() for flag in flags),
    }


def factor_table(long_name: str, context: MethodContext, by_quantile: bool = False) -> Table:
    """Describe a table of ratios or of differences."""
    if context.multiply:
        return Table(long_name, "1", by_quantile)
    attrs = {}
    if context.variable.is_temperature:
        attrs["units_metadata"] = "temperature: difference"
    return Table(long_name, context.variable.units, by_quantile, attrs=attrs)


def quantile_tables(context: MethodContext) -> dict[str, Table]:
    """Describe the tables `ref_q` and `hist_q`."""
    units = context.variable.units
    return {
        "ref_q": Table("Quantiles of the observations", units, by_quantile=True),
        "hist_q": Table("Quantiles of the model over the reference period", units, by_quantile=True),
    }


def factor_tables(context: MethodContext) -> dict[str, Table]:
    """Describe xsdba's usual tables, `af` and `hist_q`."""
    return {
        "af": factor_table("Adjustment factors", context, by_quantile=True),
        "hist_q": quantile_tables(context)["hist_q"],
    }


def wet_tables(context: MethodContext) -> dict[str, Table]:
    """Describe the tables of a method that censors the model."""
    return {
        "wet_threshold": Table("Model value under which a day is dry", context.variable.units),
        "fallback": Table("Ratio of wet-day means, used where there was too little to fit", "1"),
    }
