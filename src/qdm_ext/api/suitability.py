"""Which of several variables an option suits, where it was given without naming one."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.catalogue import CATALOGUE
from qdm_ext.cf.units import is_known, is_like, is_speed, is_water, quantity_text, split_quantity
from qdm_ext.cf.variables import Variable
from qdm_ext.methods.registry import Runner
from qdm_ext.pipeline.options import REQUIRED
from qdm_ext.rules.valid_range import SIDES

_LOWER_LEVELS = (
    "valid_min",
    "lower_threshold",
    "thresh",
    "cluster_thresh",
    "adapt_freq_thresh",
    "jitter_under_thresh_value",
)
_UPPER_LEVELS = ("valid_max", "upper_threshold", "jitter_over_thresh_value", "jitter_over_thresh_upper_bnd")
_OF_ONE_SERIES = ("sim_dist", "scen", "ref_params")


class Fit(Enum):
    """How well an option suits a variable."""

    YES = auto()
    NO = auto()
    UNSURE = auto()
    """It is sometimes wanted for such a variable, and sometimes a slip."""


@dataclass
class Recipient:
    """A variable, its method, and the options that it has so far."""

    runner: Runner
    variable: Variable
    options: dict[str, Any] = field(default_factory=dict)


def _yes_if(condition: Any) -> Fit:
    return Fit.YES if condition else Fit.NO


def _is_word(value: Any, *words: str) -> bool:
    return isinstance(value, str) and value in words


def _is_switched(value: Any, state: bool) -> bool:
    return isinstance(value, bool | np.bool_) and bool(value) == state


def how_to_name(option: str, name: Any) -> str:
    """Show how an option is given for one variable, for a message."""
    return f"{option}={{{name!r}: ...}} (--{option.replace('_', '-')} {name}=...)"


def fits_of(option: str, value: Any, recipients: Mapping[Any, Recipient]) -> dict[Any, Fit]:
    """Judge an option for each variable. One that could be meant for any of several is refused."""
    if option in _LOWER_LEVELS + _UPPER_LEVELS:
        variables = {name: recipient.variable for name, recipient in recipients.items()}
        return _level_fits(option, quantity_text(value), variables)
    if option in _OF_ONE_SERIES and value is not None and len(recipients) > 1:
        raise ValueError(
            f"{option} describes one variable, and there are {options.listed(recipients)}. "
            f"Give it for each, as in {how_to_name(option, next(iter(recipients)))}."
        )
    if option == "window":
        return _window_fits(recipients)
    return {name: _fit(option, value, recipient) for name, recipient in recipients.items()}


def _fit(option: str, value: Any, recipient: Recipient) -> Fit:
    variable = recipient.variable
    if option == "kind":
        return _kind_fit(value, recipient)
    if option == "mapping" and _is_word(value, "equiratio"):
        return _counts_from_zero(variable)
    if option == "max_tail_factor" and value is not None:
        return _counts_from_zero(variable)
    if option == "max_factor" and options.is_number(value):
        kind = recipient.options.get("kind", "auto")
        return _yes_if(kind == "*" or (kind == "auto" and variable.takes_ratios))
    if option == "wet_day" and not (_is_switched(value, False) or _is_word(value, "auto")):
        return _yes_if(variable.is_precipitation)
    # A method that cannot do without a distribution gets it anyway, and itself warns of a poor one.
    if option == "dist" and recipient.runner.options[option].default is not REQUIRED:
        return _distribution_fit(getattr(value, "name", value), variable)
    if option == "envelope" and _is_switched(value, True):
        return _yes_if(variable.name == "radiation")
    if option == "detrend" and _is_switched(value, True) and recipient.runner.declaration.based_on == "ISIMIP3":
        return _yes_if(variable.limits[0] != 0)  # Subtracting a trend would take values past a limit.
    return Fit.YES


def _counts_from_zero(variable: Variable) -> Fit:
    """Tell an amount, whose bias grows with its size, from a level such as temperature or from signed data."""
    if variable.limits[0] == 0:
        return Fit.YES
    standard_name = variable.standard_name or ""
    if variable.name == "longwave":
        if "net" in standard_name.split("_"):
            return Fit.NO
        return Fit.YES if variable.detail else Fit.UNSURE
    if variable.name == "evaporation":  # Potential evaporation is an amount, but dew makes the actual one negative.
        return Fit.UNSURE
    if variable.name is not None:
        return Fit.NO
    # Like kelvins, the pressure of the air is far from zero. That of its vapour is not.
    is_level = is_like(variable.units or "", "Pa", "Pa/s") or "geopotential" in standard_name
    if is_level and "vapor" not in standard_name:
        return Fit.NO
    return Fit.UNSURE


def _kind_fit(kind: Any, recipient: Recipient) -> Fit:
    variable = recipient.variable
    if _is_word(kind, "*"):
        return _counts_from_zero(variable)
    if _is_word(kind, "+") and variable.takes_ratios:
        return Fit.UNSURE
    if _is_word(kind, "bounded"):
        for side, physical in zip(SIDES, variable.limits, strict=True):
            limit = recipient.options.get(side)
            if math.isinf(physical) and (limit is None or _is_word(limit, "auto")):
                return Fit.NO
    return Fit.YES


def _distribution_fit(dist: Any, variable: Variable) -> Fit:
    low, high = variable.limits
    if _is_word(dist, "gamma", "weibull_min"):
        return _yes_if(low == 0 and math.isinf(high) and variable.name != "radiation")
    if _is_word(dist, "norm"):
        return _yes_if(low != 0)
    return Fit.YES


def _window_fits(recipients: Mapping[Any, Recipient]) -> dict[Any, Fit]:
    """Give a window to the finest of the groups: 31 is meant as days, and not also as months."""
    fineness = {}
    for name, recipient in recipients.items():
        group = recipient.options.get("group")
        if _is_word(group, "auto", "time.dayofyear", "time.hour"):
            fineness[name] = 2
        elif _is_word(group, "time.month", "time.season"):
            fineness[name] = 1
        else:
            fineness[name] = 0
    finest = max(fineness.values(), default=0)
    return {name: _yes_if(fineness[name] == finest) for name in recipients}


def described_by(entry: str, variables: Mapping[Any, Variable]) -> list[Any]:
    """List the variables that the option `variable` is meant for: those that their labels do not already place."""
    fits_any_units = entry in ("other", "signed")
    unplaced = []
    for name, variable in variables.items():
        if is_known(variable.units) and not fits_any_units and not CATALOGUE[entry].suits(variable.units or ""):
            continue
        # Kelvins alone make a series a temperature, though it may be a range.
        may_be_a_range = entry == "temperature_range" and variable.name == "temperature" and not variable.detail
        if variable.name in (None, entry) or may_be_a_range:
            unplaced.append(name)
    if fits_any_units and all(variables[name].name == entry for name in unplaced):
        return list(variables)
    return unplaced


def _level_fits(option: str, value: Any, variables: Mapping[Any, Variable]) -> dict[Any, Fit]:
    """Judge a limit or a threshold."""
    units = None
    if isinstance(value, xr.DataArray):
        units = value.attrs.get("units")
    elif isinstance(value, str) and split_quantity(value)[1]:
        units = split_quantity(value)[1]
    elif not options.is_number(value) or math.isinf(value):
        return dict.fromkeys(variables, Fit.YES)

    fits = dict.fromkeys(variables, Fit.NO)
    if option == "lower_threshold":
        variables = {name: v for name, v in variables.items() if _counts_from_zero(v) is not Fit.NO}
    if option == "upper_threshold":
        variables = {name: v for name, v in variables.items() if math.isfinite(v.limits[1]) or v.name == "radiation"}
    if units:
        return fits | dict.fromkeys(_measured_by(option, value, units, variables), Fit.YES)
    return fits | _unitless_fits(option, value, variables)


def _measured_by(option: str, value: Any, units: str, variables: Mapping[Any, Variable]) -> list[Any]:
    """List the variables that a quantity, or an array with units, is a limit or a threshold of."""
    measured = {name: variable for name, variable in variables.items() if _can_measure(units, variable)}
    if isinstance(value, str):
        measured = {name: v for name, v in measured.items() if not _excludes_all_weather(option, value, v)}

    entries = {variable.name for variable in measured.values()}
    if "temperature" in entries:
        measured = {name: v for name, v in measured.items() if v.name != "temperature_range"}
    # "0 m/s" is meant for the speed of the wind, and would take the sign from its components.
    is_negative = isinstance(value, str) and split_quantity(value)[0] < 0
    if option in _LOWER_LEVELS and not is_negative and any(v.limits[0] == 0 for v in measured.values()):
        measured = {name: v for name, v in measured.items() if _counts_from_zero(v) is not Fit.NO}
    return list(measured)


def _can_measure(units: str, variable: Variable) -> bool:
    """Tell whether units can be this variable's. Their dimensions alone do not say."""
    if variable.name in ("wind", "signed") and is_speed(variable.units or "") and is_water(units):
        return is_speed(units)  # mm/d has the dimensions of a speed, and is not one.
    if variable.accumulates and is_speed(units):
        return is_speed(variable.units or "")
    if variable.name == "snow" and not Variable(units).is_amount:
        return False
    if variable.name == "specific_humidity" and units.strip() in ("%", "percent"):
        return False
    if variable.name in ("humidity", "fraction") and re.search(r"\bk?g\b", units):
        return False
    try:
        Variable(units, step=variable.step).conversion(variable, "", "")
    except ValueError:
        return False
    return True


def _excludes_all_weather(option: str, quantity: str, variable: Variable) -> bool:
    try:
        level = variable.value_of(quantity, option)
    except ValueError:  # The method says what is wrong with it.
        return False
    low, high = variable.possible
    return level > high if option in _LOWER_LEVELS else level < low


def _are_alike(variables: Mapping[Any, Variable]) -> bool:
    return len({(variable.name, variable.units) for variable in variables.values()}) <= 1


def _unitless_fits(option: str, value: Any, variables: Mapping[Any, Variable]) -> dict[Any, Fit]:
    """Find the variables whose units a bare number is in. A wrong guess would clip a variable, so doubt is refused."""
    if _are_alike(variables):
        return dict.fromkeys(variables, Fit.YES)

    if options.is_number(value):
        is_lower = option in _LOWER_LEVELS
        if is_lower and value == 0:
            fits = {name: _counts_from_zero(variable) for name, variable in variables.items()}
            if set(fits.values()) != {Fit.NO}:
                return fits
        ending_there = [name for name, variable in variables.items() if variable.limits[1] == value]
        if ending_there and not is_lower:
            return dict.fromkeys(ending_there, Fit.YES)

        in_range = {name: v for name, v in variables.items() if v.possible[0] <= value <= v.possible[1]}
        have_known_ranges = all(np.isfinite(variable.possible).all() for variable in in_range.values())
        if in_range and have_known_ranges and _are_alike(in_range):
            return dict.fromkeys(in_range, Fit.YES)
        if all(value < v.possible[0] if is_lower else value > v.possible[1] for v in variables.values()):
            return dict.fromkeys(variables, Fit.YES)  # It clips none of them.

    listed = options.listed(f"{name} ({variable.units})" for name, variable in variables.items())
    raise ValueError(
        f"{option} has no units, and could be meant for any of {listed}. "
        f"Give it units, or name its variable, as in {how_to_name(option, next(iter(variables)))}."
    )
