"""Checks on the options of `PTF`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qdm_ext import options
from qdm_ext.kernels.jit import Array
from qdm_ext.rules.tables import EXTREMES

_TAKEN = {"cost", "converged", "status", "ceiling", "fallback", "wet_threshold", "ref_q", "hist_q", "sim", "quantiles"}
_TAKEN |= {*EXTREMES, "least_wet", "limited", "valid_min", "valid_max", "hour", "group", "month", "season", "dayofyear"}
_TAKEN |= {"doubtful"}


def probabilities(qstep: Any) -> Array:
    """Give the probabilities of the pairs; none for the samples themselves."""
    if qstep is None:
        return np.empty(0)
    if not options.is_number(qstep) or not 1e-5 <= qstep < 1:
        raise ValueError(f"qstep must be None, or at least 1e-5 and under 1, not {qstep!r}.")
    return np.append(np.arange(np.ceil(1 / qstep - 1e-9)) * qstep, 1.0)


def starting_values(start: Any) -> dict[str, float]:
    """Check `start`."""
    start = {} if start is None else start
    if not isinstance(start, Mapping) or not all(options.is_number(v) and np.isfinite(v) for v in start.values()):
        raise ValueError(f"start must give a number for each parameter, as in {{'a': 1, 'b': 1}}, not {start!r}.")
    return {str(name): float(value) for name, value in start.items()}


def custom_names(function: Callable[..., Any], start: Mapping[str, float]) -> tuple[str, ...]:
    """Check that a custom function takes the parameters of `start`, and give their names."""
    if not start:
        raise ValueError("A custom transfun needs start, with a value for each parameter: start={'a': 1, 'b': 1}.")
    if taken := _TAKEN & start.keys():
        raise ValueError(f"The trained dataset already uses the name {options.listed(taken)}. Rename that parameter.")
    try:
        inspect.signature(function).bind(None, **start)
    except TypeError as error:
        raise ValueError(f"transfun cannot be called as f(x, {options.listed(start)}): {error}. Check start.") from None
    return tuple(start)


def limits_of(bounds: Any, names: tuple[str, ...]) -> Array:
    """Give `bounds` as an array (parameters, 2), infinite where open."""
    limits = np.tile([-np.inf, np.inf], (len(names), 1))
    if bounds is not None and not isinstance(bounds, Mapping):
        raise ValueError(f"bounds must give limits by parameter, as in {{'c': (0, 2)}}, not {bounds!r}.")
    options.only_known(bounds or {}, names, "bounds")
    for name, pair in (bounds or {}).items():
        row = limits[names.index(name)]
        valid = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
        if valid := valid and all(end is None or options.is_number(end) for end in pair):
            row[:] = [free if end is None else end for free, end in zip(row, pair, strict=True)]
        if not valid or not (row[0] <= row[1] and row[0] < np.inf and row[1] > -np.inf):
            raise ValueError(f"The bounds of {name} must be (low, high) with low <= high, not {pair!r}.")
    return limits
