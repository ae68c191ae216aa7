"""Give each variable its value of a flag. A value may name its variable, as in `--units pr=mm/d`, or be bare."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import EllipsisType
from typing import Any, NamedTuple, NoReturn

from qdm_ext import options
from qdm_ext.api.routing import REST, is_by_variable
from qdm_ext.cf.catalogue import CATALOGUE, named_by, recognise
from qdm_ext.cf.units import is_known, repaired
from qdm_ext.cli.flags import flag_of

Aliases = Sequence[Sequence[str]]
"""For each variable, the names that the flags give it: that of --var, then those in each input."""

VariableKey = str | EllipsisType
"""The name of a variable, or `REST` for all that are not named."""

_VARIABLE_NAME = r"[^=,/(){}\[\]'\"]+"
_LONGEST_FILE_NAME = 255  # Asking whether a longer one exists is an error.


class FlagValue(NamedTuple):
    """One value of a flag, and the variable that it is for."""

    variable: VariableKey
    text: str


def refuse_repeat(flag: str, first: Any, second: Any, advice: str = "Give it once.") -> NoReturn:
    """Raise the error for a flag that takes one value and is given two."""
    raise ValueError(f"{flag} is given twice, as {first!r} and {second!r}, and takes one value. {advice}")


def refuse_repeat_for(variable: VariableKey, flag: str, first: Any, second: Any) -> NoReturn:
    """Raise the error for a flag that has two values for one variable, or two bare ones."""
    if variable is REST:
        advice = f"Give it once, or for each variable as {flag} VARIABLE=VALUE."
    else:
        advice = f"Give it once for {variable}."
    refuse_repeat(flag, first, second, advice)


def split_by_variable(text: str) -> list[FlagValue]:
    """Read `VALUE`, `VARIABLE=VALUE`, or several of the latter with commas. A file's name is never split."""
    starts_with_variable = re.match(rf"{_VARIABLE_NAME}=", text)
    if not starts_with_variable or Path(text[:_LONGEST_FILE_NAME]).exists():
        return [FlagValue(REST, text)]

    values = []
    # Split at a comma before `VARIABLE=`, unless it is inside brackets, as in gamma(4, scale=2).
    for item in re.split(rf",(?={_VARIABLE_NAME}=)(?![^(]*\))", text):
        variable, value = item.split("=", 1)
        values.append(FlagValue(variable.strip(), value.strip()))
    return values


def flag_values(words: Sequence[str] | None) -> list[FlagValue]:
    """Read all the values of a repeated flag."""
    values = []
    for word in words or ():
        values.extend(split_by_variable(word))
    return values


def method_values(words: Sequence[str]) -> list[FlagValue]:
    """Read the values of --method: `NAME` or `VARIABLE=NAME`, repeated or with commas."""
    values = []
    for word in words:
        for item in word.split(","):
            variable, _, method = item.rpartition("=")
            values.append(FlagValue(variable.strip() or REST, method.strip()))
    return values


def texts_by_variable(flag: str, values: Sequence[FlagValue]) -> dict[VariableKey, str]:
    """Gather the values of a flag, and refuse two different ones for a variable."""
    texts: dict[VariableKey, str] = {}
    for variable, text in values:
        if variable in texts and texts[variable] != text:
            refuse_repeat_for(variable, flag, texts[variable], text)
        texts[variable] = text
    return texts


def as_library_option(values: dict[VariableKey, Any]) -> Any:
    """Give an option as the library takes it: the bare value if there is no other, or else the dict by variable."""
    if list(values) == [REST]:
        return values[REST]
    return values


def position_of(variable: VariableKey, flag: str, aliases: Aliases) -> int:
    """Find the variable that a flag names. The names of --var take precedence over those in the inputs."""
    for position, names in enumerate(aliases):
        if names and variable == names[0]:
            return position
    for position, names in enumerate(aliases):
        if variable in names:
            return position

    all_names = [name for names in aliases for name in names]
    hint = options.hint(variable, all_names)
    raise ValueError(f"{flag} names the variable {variable}, and --var does not.{hint} Add it there.")


def for_each_variable(flag: str, values: Sequence[FlagValue], aliases: Aliases) -> list[str | None]:
    """Give each variable the value that names it, or else the bare one."""
    # Two values may call one variable by different aliases, so compare them under its first name.
    renamed = []
    for variable, text in values:
        if variable is not REST:
            variable = aliases[position_of(variable, flag, aliases)][0]
        renamed.append(FlagValue(variable, text))
    texts = texts_by_variable(flag, renamed)

    chosen: list[str | None] = []
    for names in aliases:
        if names and names[0] in texts:
            chosen.append(texts[names[0]])
        else:
            chosen.append(texts.get(REST))
    return chosen


def _name_allows_units(names: Sequence[str], units: str) -> bool:
    """Tell whether a variable of this name can have these units. An unknown name allows any."""
    if not names:
        return True
    entry = named_by(names[0])[0]
    if entry is None or not is_known(units) or CATALOGUE[entry].suits(units):
        return True
    # A short name such as q has several meanings, and another may suit. But anything in kelvins is recognised as a
    # temperature, which proves nothing.
    other_meaning = recognise(names[0], None, None, units)[0]
    return other_meaning not in (None, "temperature")


def units_for_each_variable(flag: str, words: Sequence[str] | None, aliases: Aliases) -> list[str | None]:
    """Give each variable its units: by name, in the order of --var, or one bare value for all that it suits."""
    values = flag_values(words)
    named = [value for value in values if value.variable is not REST]
    bare = [value.text for value in values if value.variable is REST]
    if not named and len(bare) == len(aliases):
        return list(bare)
    if len(set(bare)) > 1:
        raise ValueError(
            f"{flag} is given {len(values)} times. Give it once, once for each --var in their order, "
            f"or as {flag} VARIABLE=UNITS."
        )

    units = for_each_variable(flag, named, aliases)
    if bare:
        unnamed = [position for position, text in enumerate(units) if text is None]
        suited = [position for position in unnamed if _name_allows_units(aliases[position], repaired(bare[0]))]
        for position in suited or unnamed:
            units[position] = bare[0]
    return units


def with_input_names(given: Mapping[str, Any], aliases: Aliases) -> dict[str, Any]:
    """Rename the variables of options to their names in the inputs, which are the only ones that the library sees."""
    input_names = {}
    for names in aliases:
        if names and names[0] not in names[1:]:  # No input uses the name of --var.
            input_names[names[0]] = names[-1]

    result = dict(given)
    for option, values in given.items():
        if not is_by_variable(option, values):
            continue
        renamed: dict[VariableKey, Any] = {}
        for variable, value in values.items():
            earlier = renamed.setdefault(input_names.get(variable, variable), value)
            if earlier is not value:
                refuse_repeat_for(variable, flag_of(option), earlier, value)
        result[option] = renamed
    return result


def single_variable(*name_flags: Sequence[str] | None) -> str | None:
    """Check that no flag names several variables, and give the name in the first flag that has one."""
    given = [names for names in name_flags if names]
    for names in given:
        if len(set(names)) > 1:
            raise ValueError(
                f"This command takes one variable, not {options.listed(names)}. "
                "Repeat it for each, or use `qdm-ext run`, which takes several."
            )
    if not given:
        return None
    return given[0][0]
