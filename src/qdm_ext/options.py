"""Checks on the values of options, with errors that say what is valid."""

import difflib
import inspect
import numbers
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np

from qdm_ext.kernels.jit import Array

MAX_QUANTILES = 100_000

# What users may type, where the spelling is too far from ours for difflib to match.
_SYNONYMS = {
    "--obs": "--ref",
    "--observations": "--ref",
    "--observed": "--ref",
    "--reference": "--ref",
    "--historical": "--hist",
    "--past": "--hist",
    "--control": "--hist",
    "--future": "--sim",
    "--fut": "--sim",
    "--scenario": "--sim",
    "--model": "--sim",
    "qdc": "quantiledeltachange",
    "qdm": "quantiledeltamapping",
    "eqm": "empiricalquantilemapping",
    "dqm": "detrendedquantilemapping",
}

_USE_WET_DAY = "Here `wet_day` takes its place: it handles dry days, and is on by default for precipitation."
_USE_LIMITS = "Here `valid_max` and kind='bounded' take its place."
_ADVICE_FOR_XSDBA_OPTIONS = {
    "adapt_freq_thresh": _USE_WET_DAY,
    "jitter_under_thresh_value": _USE_WET_DAY,
    "jitter_over_thresh_value": _USE_LIMITS,
    "jitter_over_thresh_upper_bnd": _USE_LIMITS,
    "rank_window": "Here ranks always use the `window` of the group, as rank_window=True does, so leave it out.",
    "max_tail_factor": "Here `max_factor` (of ECDFm and delta change) and `valid_max` take its place.",
}


def listed(items: Iterable[Any], most: int = 200) -> str:
    """Join items with commas for a message. Those beyond the first `most` are only counted."""
    words = [str(item) for item in items]
    text = ", ".join(words[:most])
    if len(words) > most:
        text += f" and {len(words) - most} more"
    return text


def hint(word: Any, valid: Collection[str]) -> str:
    """Give a sentence that suggests the valid name nearest to a misspelt one, or "" if none is near."""
    by_lower_case = {name.lower(): name for name in valid}
    typed = str(word).lower()
    matches = difflib.get_close_matches(_SYNONYMS.get(typed, typed), list(by_lower_case), n=1)
    if not matches:
        return ""
    return f" Did you mean {by_lower_case[matches[0]]!r}?"


def one_of(name: str, value: Any, valid: Collection[str], also: Iterable[str] = ()) -> str:
    """Check that an option has one of the `valid` values. The error `also` lists those that the caller resolves."""
    if not isinstance(value, str) or value not in valid:
        choices = [*also, *valid]
        raise ValueError(f"Unknown {name}={value!r}.{hint(value, choices)} Valid values: {listed(map(repr, choices))}.")
    return str(value)


def flag(name: str, value: Any) -> bool:
    """Check that an option is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(name: str, value: Any, least: int, most: float = np.inf) -> int:
    """Check that an option is an integer within bounds."""
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_integer and least <= int(value) <= most:
        return int(value)
    if most == np.inf:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")


def is_number(value: Any) -> bool:
    """Tell whether a value is a real number other than NaN."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        return False
    return value == value  # NaN alone differs from itself. Unlike isnan, this takes integers of any size.


def keywords(func: Callable[..., Any]) -> list[str]:
    """List the keyword-only parameters of a function."""
    parameters = inspect.signature(func).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def check_option_names(given: Iterable[str], valid: Collection[str], where: str, others: Collection[str] = ()) -> None:
    """Check that every option given is one of `valid`. A near miss of those or of the `others` gets a suggestion."""
    for name in given:
        if name in valid:
            continue
        keyword = name.lstrip("-").replace("-", "_")
        if keyword in _ADVICE_FOR_XSDBA_OPTIONS:
            advice = f" It is xsdba's. {_ADVICE_FOR_XSDBA_OPTIONS[keyword]}"
        else:
            advice = hint(name, [*valid, *others])
        raise ValueError(f"Unknown option {name!r} for {where}.{advice} Valid options: {listed(valid) or 'none'}.")


def nodes(nquantiles: Any, *, ends: bool) -> Array:
    """Turn the option `nquantiles`, a count or an array, into the probabilities at which quantiles are taken.

    With `ends`, a count gives nodes from 0 to 1. Without, it gives the centres of that many equal bins.
    """
    least = 2 if ends else 1
    if np.ndim(nquantiles) == 0:
        count = whole_number("nquantiles", nquantiles, least, MAX_QUANTILES)
        if ends:
            return np.linspace(0, 1, count)
        return np.linspace(0.5 / count, 1 - 0.5 / count, count)

    probabilities = np.asarray(nquantiles)
    is_valid = (
        probabilities.dtype.kind in "fiu"
        and probabilities.ndim == 1
        and least <= probabilities.size <= MAX_QUANTILES
        and np.all((probabilities >= 0) & (probabilities <= 1))
        and np.all(probabilities[1:] > probabilities[:-1])
    )
    if not is_valid:
        raise ValueError(
            f"nquantiles must be a count, or {least} to {MAX_QUANTILES:,} increasing probabilities between 0 and 1."
        )
    return probabilities.astype(np.float64)
