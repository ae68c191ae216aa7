"""Checks on options."""

import difflib
import inspect
import numbers
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np

from qdm_ext.kernels.jit import Array

MAX_QUANTILES = 100_000
_ALSO_CALLED = {
    **dict.fromkeys(("--obs", "--observations", "--observed", "--reference"), "--ref"),
    **dict.fromkeys(("--historical", "--past", "--control"), "--hist"),
    **dict.fromkeys(("--future", "--fut", "--scenario", "--model"), "--sim"),
    **{"qdc": "quantiledeltachange", "qdm": "quantiledeltamapping", "eqm": "empiricalquantilemapping"},
    **{"dqm": "detrendedquantilemapping"},
}
_BY_WET_DAY = "Here `wet_day` takes its place: it handles dry days, and is on by default for precipitation."
_BY_LIMITS = "Here `valid_max` and kind='bounded' take its place."
_REPLACED = {
    "adapt_freq_thresh": _BY_WET_DAY,
    "jitter_under_thresh_value": _BY_WET_DAY,
    "jitter_over_thresh_value": _BY_LIMITS,
    "jitter_over_thresh_upper_bnd": _BY_LIMITS,
    "rank_window": "Here ranks always use the `window` of the group, as rank_window=True does, so leave it out.",
    "max_tail_factor": "Here `max_factor` (of ECDFm and delta change) and `valid_max` take its place.",
}


def listed(items: Iterable[Any], most: int = 200) -> str:
    """Join items for a message."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def hint(word: Any, valid: Collection[str]) -> str:
    """Suggest what a near miss may have meant, if anything."""
    lower = {name.lower(): name for name in valid}
    asked = _ALSO_CALLED.get(str(word).lower(), str(word).lower())
    close = difflib.get_close_matches(asked, list(lower), n=1)
    return f" Did you mean {lower[close[0]]!r}?" if close else ""


def one_of(name: str, value: Any, valid: Collection[str], also: Iterable[str] = ()) -> str:
    """Check that an option has one of the `valid` values. A message `also` lists those that were resolved earlier."""
    if not isinstance(value, str) or value not in valid:
        known = [*also, *valid]
        raise ValueError(f"Unknown {name}={value!r}.{hint(value, known)} Valid values: {listed(map(repr, known))}.")
    return str(value)


def flag(name: str, value: Any) -> bool:
    """Check that an option is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(name: str, value: Any, least: int, most: float = np.inf) -> int:
    """Check that an option is an integer within bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == np.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {limits}, not {value!r}.")
    return int(value)


def is_number(value: Any) -> bool:
    """Tell a real number, NaN aside, from anything else."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


def keywords(func: Callable[..., Any]) -> list[str]:
    """List the keyword-only parameters of a function."""
    return [p.name for p in inspect.signature(func).parameters.values() if p.kind is p.KEYWORD_ONLY]


def only_known(given: Iterable[str], valid: Collection[str], where: str, others: Collection[str] = ()) -> None:
    """Check that every option given is one of `valid`. A near miss of those or of the `others` gets a suggestion."""
    for name in given:
        if name not in valid:
            instead = _REPLACED.get(name.lstrip("-").replace("-", "_"))
            advice = f" It is xsdba's. {instead}" if instead else hint(name, [*valid, *others])
            raise ValueError(f"Unknown option {name!r} for {where}.{advice} Valid options: {listed(valid) or 'none'}.")


def nodes(nquantiles: Any, *, ends: bool) -> Array:
    """Turn a count or an array of probabilities into nodes. A count runs from 0 to 1 with `ends`, else is centred."""
    least = 2 if ends else 1
    if np.ndim(nquantiles) == 0:
        n = whole_number("nquantiles", nquantiles, least, MAX_QUANTILES)
        return np.linspace(0, 1, n) if ends else np.linspace(0.5 / n, 1 - 0.5 / n, n)
    given = np.asarray(nquantiles)
    if not (
        given.dtype.kind in "fiu"
        and given.ndim == 1
        and least <= given.size <= MAX_QUANTILES
        and np.all((given >= 0) & (given <= 1))
        and np.all(given[1:] > given[:-1])
    ):
        raise ValueError(
            f"nquantiles must be a count, or {least} to {MAX_QUANTILES:,} increasing probabilities between 0 and 1."
        )
    return given.astype(np.float64)
