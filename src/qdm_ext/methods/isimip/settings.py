"""ISIMIP3's settings for each variable of the catalogue, and the options that override them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qdm_ext import options
from qdm_ext.cf.units import is_known, quantity_text
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.context import MethodContext
from qdm_ext.kernels.jit import Array
from qdm_ext.methods.isimip.kernels.mapping import LAWS

SWITCHES = ("detrend", "envelope", "change_inside", "change_frequency")
_MARGIN = 1e-4  # Of the range between two limits.


class Usual(NamedTuple):
    """The settings of a variable."""

    kind: str
    dist: str
    threshold: str | None = None
    """The lower one, where the variable has no upper limit."""
    detrend: bool = False
    envelope: bool = False
    change_inside: bool = True
    change_frequency: bool = True


_BY_VARIABLE = {
    "precipitation": Usual("*", "gamma"),  # Its threshold is `wet_day`.
    "wind": Usual("*", "weibull_min", "0.01 m/s"),
    "temperature_range": Usual("*", "weibull_min", "0.01 K"),
    "humidity": Usual("bounded", "empirical", change_inside=False, change_frequency=False),
    "fraction": Usual("bounded", "empirical"),
    "radiation": Usual("bounded", "empirical", envelope=True),
    # ISIMIP has none of these. They start at zero, and follow no one distribution.
    **dict.fromkeys(("runoff", "river_flow", "snow", "specific_humidity"), Usual("*", "empirical")),
}


def usual(variable: Variable) -> Usual:
    """Give the settings of a variable. One without limits is treated as temperature is."""
    return _BY_VARIABLE.get(variable.name or "", Usual("+", "norm", detrend=True))


def nodes_of(nquantiles: Any) -> Array:
    """Give nodes from 0 to 1. A count puts them closer together in the tails, which hold much of the variance."""
    nodes = options.nodes(nquantiles, ends=True)
    return np.unique([0.0, *nodes, 1.0]) if np.ndim(nquantiles) else np.sin(np.pi / 2 * nodes) ** 2


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _threshold(name: str, given: Any, automatic: float, absent: float, variable: Variable, is_share: bool) -> float:
    given = quantity_text(given)
    if _is_auto(given) or given is None:
        return absent if given is None else automatic
    if isinstance(given, str) and not is_share:
        return variable.value_of(given, name)
    if not (options.is_number(given) and np.isfinite(given)):
        kinds = "a share of the envelope" if is_share else "a number or a quantity"
        raise ValueError(f"{name} must be 'auto', None or {kinds}, not {given!r}.")
    return float(given)


def _levels(context: MethodContext, own: Usual, envelope: bool, given: Mapping[str, Any]) -> tuple[float, ...]:
    """Give the lower limit and threshold, and the upper threshold and limit."""
    variable = context.variable
    low, high = (0.0, 1.0) if envelope else (-np.inf, np.inf) if variable.is_likely_rain else variable.limits
    lower, upper = low, high
    if np.isfinite(high):
        lower, upper = low + _MARGIN * (high - low), high - _MARGIN * (high - low)
    elif own.threshold and is_known(variable.units):
        lower = variable.value_of(own.threshold, "lower_threshold")
    if context.dry:
        if envelope or str(given["lower_threshold"]) not in ("auto", str(context.dry.edge)):
            raise ValueError(
                "With dry days, `wet_day` is the lower threshold, and there is no envelope. Use wet_day alone."
            )
        low, lower = 0.0, context.dry.edge
    lower = _threshold("lower_threshold", given["lower_threshold"], lower, low, variable, envelope)
    upper = _threshold("upper_threshold", given["upper_threshold"], upper, high, variable, envelope)
    low = 0.0 if np.isinf(low) and lower >= 0 else low
    if not low <= lower < upper <= high or np.isinf([low, high]).sum() > np.isinf([lower, upper]).sum():
        raise ValueError(
            f"The thresholds {lower:g} and {upper:g} must lie in order between the variable's limits, here {low:g} "
            f"and {high:g}, and each needs a limit. Check them, or say what the series is with variable=."
        )
    return low, lower, upper, high


def resolved(context: MethodContext, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options, and give what the trained object records of them: plain values, with None for no limit."""
    own = usual(context.variable)
    found: dict[str, Any] = {
        name: getattr(own, name) if _is_auto(given[name]) else options.flag(name, given[name]) for name in SWITCHES
    }
    dist = options.one_of("dist", getattr(given["dist"], "name", given["dist"]), ("auto", *LAWS, "empirical"))
    dist = own.dist if dist == "auto" else dist
    low, lower, upper, high = _levels(context, own, found["envelope"], given)
    if dist in ("gamma", "weibull_min") and np.isinf(lower):
        raise ValueError(f"dist={dist!r} starts at the lower threshold, and there is none. Give lower_threshold.")
    if context.kind == "bounded" and np.isinf([low, high]).any():
        raise ValueError(
            "kind='bounded' needs a variable with two limits, such as relative humidity, or envelope=True. "
            "Say what the series is with variable=, or use another kind."
        )
    levels = {"lower_limit": low, "lower_threshold": lower, "upper_threshold": upper, "upper_limit": high}
    return {"dist": dist} | {name: float(v) if np.isfinite(v) else None for name, v in levels.items()} | found
