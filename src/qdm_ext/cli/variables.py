"""Give each variable its value of a flag that may name it, as in `--units pr=mm/d`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qdm_ext import options
from qdm_ext.api.routing import REST
from qdm_ext.cf.catalogue import CATALOGUE, named_by, recognise
from qdm_ext.cf.units import is_known, repaired
from qdm_ext.cli.arguments import refuse_repeat

Names = Sequence[Sequence[str]]
"""For each variable, the names that the flags give it: that of --var, then those in each input."""
_NAME = r"[^=,/(){}\[\]'\"]+"


def split_by_variable(text: str) -> list[tuple[Any, str]]:
    """Read `VALUE`, `VARIABLE=VALUE`, or several of the latter with commas. A bare value is for the `REST`."""
    if not re.match(rf"{_NAME}=", text) or Path(text[:255]).exists():
        return [(REST, text)]
    # A comma inside brackets is a part of the value, as in gamma(4, scale=2).
    items = re.split(rf",(?={_NAME}=)(?![^(]*\))", text)
    pairs = [item.split("=", 1) for item in items]
    return [(name.strip(), value.strip()) for name, value in pairs]


def repeat_advice(flag: str, name: Any) -> str:
    """Say what to do about a flag that has two values for one variable, or for the rest."""
    if name is REST:
        return f"Give it once, or for each variable as {flag} VARIABLE=VALUE."
    return f"Give it once for {name}."


def texts_by_variable(flag: str, pairs: Sequence[tuple[Any, str]]) -> dict[Any, str]:
    """Gather the values of a flag, of which a variable may have one."""
    texts: dict[Any, str] = {}
    for name, text in pairs:
        if texts.setdefault(name, text) != text:
            refuse_repeat(flag, texts[name], text, repeat_advice(flag, name))
    return texts


def pairs_in(words: Sequence[str] | None) -> list[tuple[Any, str]]:
    """Split all the values of a flag."""
    return [pair for word in words or () for pair in split_by_variable(word)]


def position_of(name: str, flag: str, names: Names) -> int:
    """Find the variable that a flag names. The names of --var count before those in the inputs."""
    positions = [k for k, aliases in enumerate(names) if name in aliases[:1]]
    positions += [k for k, aliases in enumerate(names) if name in aliases]
    if not positions:
        known = [alias for aliases in names for alias in aliases]
        raise ValueError(
            f"{flag} names the variable {name}, and --var does not.{options.hint(name, known)} Add it there."
        )
    return positions[0]


def for_each_variable(flag: str, pairs: Sequence[tuple[Any, str]], names: Names) -> list[str | None]:
    """Give each variable the value that names it, or else the bare one."""
    by_first_name = []
    for name, text in pairs:
        if name is not REST:
            name = names[position_of(name, flag, names)][0]
        by_first_name.append((name, text))
    texts = texts_by_variable(flag, by_first_name)
    rest = texts.get(REST)
    return [texts.get(aliases[0], rest) if aliases else rest for aliases in names]


def _may_be_in(units: str, aliases: Sequence[str]) -> bool:
    """Tell whether a variable's name allows some units. One that says nothing allows all."""
    entry = named_by(aliases[0])[0] if aliases else None
    if entry is None or not is_known(units) or CATALOGUE[entry].suits(units):
        return True
    # A short name such as q has several meanings. Kelvins make anything a temperature, which proves nothing.
    return recognise(aliases[0], None, None, units)[0] not in (None, "temperature")


def units_for_each_variable(flag: str, words: Sequence[str] | None, names: Names) -> list[str | None]:
    """Give each variable its units: by name, in the order of --var, or one value for all that it can measure."""
    pairs = pairs_in(words)
    named = [pair for pair in pairs if pair[0] is not REST]
    bare = [text for name, text in pairs if name is REST]
    if not named and len(bare) == len(names):
        return list(bare)
    if len(set(bare)) > 1:
        raise ValueError(
            f"{flag} is given {len(pairs)} times. Give it once, once for each --var in their order, "
            f"or as {flag} VARIABLE=UNITS."
        )

    units = for_each_variable(flag, named, names)
    if bare:
        rest = [k for k, text in enumerate(units) if text is None]
        suited = [k for k in rest if _may_be_in(repaired(bare[0]), names[k])]
        for k in suited or rest:
            units[k] = bare[0]
    return units
