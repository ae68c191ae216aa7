"""Checks on the options of `PTF`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qdm_ext import options
from qdm_ext.engine.context import EXTREMES
from qdm_ext.kernels.jit import Array

_LEAST_QSTEP = 1e-5
_ROUNDING = 1e-9  # So that a qstep that divides 1 does not give that probability twice.

# A parameter becomes a variable of the trained dataset, so it cannot have the name of another, or of a dimension.
_TABLE_NAMES = {"cost", "converged", "status", "ceiling", "fallback", "wet_threshold", "ref_q", "hist_q", *EXTREMES}
_WORKING_NAMES = {"sim", "least_wet", "limited", "valid_min", "valid_max", "doubtful"}
_DIMENSION_NAMES = {"quantiles", "hour", "group", "month", "season", "dayofyear"}
_RESERVED_NAMES = _TABLE_NAMES | _WORKING_NAMES | _DIMENSION_NAMES


def pair_probabilities(qstep: Any) -> Array:
    """Give the probabilities of the pairs, or none where the pairs are the samples themselves."""
    if qstep is None:
        return np.empty(0)
    if not options.is_number(qstep) or not _LEAST_QSTEP <= qstep < 1:
        raise ValueError(f"qstep must be None, or at least 1e-5 and under 1, not {qstep!r}.")
    steps = np.ceil(1 / qstep - _ROUNDING)
    return np.append(np.arange(steps) * qstep, 1.0)


def starting_values(start: Any) -> dict[str, float]:
    """Check `start`, and give it as plain numbers."""
    if start is None:
        return {}
    if not isinstance(start, Mapping) or not all(_is_finite_number(value) for value in start.values()):
        raise ValueError(f"start must give a number for each parameter, as in {{'a': 1, 'b': 1}}, not {start!r}.")
    return {str(name): float(value) for name, value in start.items()}


def _is_finite_number(value: Any) -> bool:
    return options.is_number(value) and bool(np.isfinite(value))


def check_custom_function(function: Callable[..., Any], start: Mapping[str, float]) -> None:
    """Check that a custom function takes the parameters of `start`, and that they can be stored."""
    if not start:
        raise ValueError("A custom transfun needs start, with a value for each parameter: start={'a': 1, 'b': 1}.")

    reserved = _RESERVED_NAMES & start.keys()
    if reserved:
        raise ValueError(
            f"The trained dataset already uses the name {options.listed(reserved)}. Rename that parameter."
        )

    try:
        inspect.signature(function).bind(None, **start)
    except TypeError as error:
        raise ValueError(f"transfun cannot be called as f(x, {options.listed(start)}): {error}. Check start.") from None


def parameter_limits(bounds: Any, names: tuple[str, ...]) -> Array:
    """Check `bounds`, and give them as an array (parameters, 2) that is infinite where a side is open."""
    limits = np.tile([-np.inf, np.inf], (len(names), 1))
    if bounds is None:
        return limits
    if not isinstance(bounds, Mapping):
        raise ValueError(f"bounds must give limits by parameter, as in {{'c': (0, 2)}}, not {bounds!r}.")

    options.check_option_names(bounds, names, "bounds")
    for name, pair in bounds.items():
        limits[names.index(name)] = _low_and_high(name, pair)
    return limits


def _low_and_high(name: str, pair: Any) -> tuple[float, float]:
    is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
    if is_pair and all(end is None or options.is_number(end) for end in pair):
        low = -np.inf if pair[0] is None else float(pair[0])
        high = np.inf if pair[1] is None else float(pair[1])
        if low <= high and low < np.inf and high > -np.inf:
            return low, high
    raise ValueError(f"The bounds of {name} must be (low, high) with low <= high, not {pair!r}.")


def stored_bounds(
    bounds: Mapping[str, Any] | None, names: tuple[str, ...], limits: Array
) -> dict[str, list[float | None]] | None:
    """Give the `limits` of the parameters in `bounds` as plain JSON, with None for an open side."""
    if not bounds:
        return None
    stored = {}
    for name in bounds:
        ends = limits[names.index(name)].tolist()
        stored[name] = [end if np.isfinite(end) else None for end in ends]
    return stored
