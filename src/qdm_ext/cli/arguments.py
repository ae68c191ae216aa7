"""Read the words of a command line: lists of files, periods, and the options of any method."""

import ast
import importlib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from scipy import stats

from qdm_ext import options
from qdm_ext.kernels.fitting.distributions import NAMES

_LIST_FLAGS = ("--ref", "--hist", "--sim", "--daily", "--daily-min", "--daily-max", "--methods")
_WORDS = {"true": True, "false": False, "none": None}


def with_repeated_flags(words: Sequence[str]) -> list[str]:
    """Turn `--hist a.nc b.nc`, which is what the shell makes of an unquoted glob, into `--hist a.nc --hist b.nc`."""
    out: list[str] = []
    flag = None
    for word in words:
        if word.startswith("-"):
            flag = word if word in _LIST_FLAGS else None
        elif out == ["adjust"]:
            out.append("--trained")
        elif flag and out[-1] != flag:
            out.append(flag)
        out.append(word)
    return out


def flag_of(name: str) -> str:
    """Give the flag of an option."""
    return "--" + name.replace("_", "-")


def _value(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if re.fullmatch(r"[-+]?inf", text):
        return float(text)
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _by_parameter(name: str, text: str) -> Any:
    """Read `a=1,b=2`, or `c=0:2,b=0:` with an open side."""
    if text.startswith("{"):
        return _value(text)
    pairs = [item.partition("=") for item in text.split(",")]
    if name == "start":
        return {key.strip(): _value(value) for key, _, value in pairs}
    return {key.strip(): [_value(end or "none") for end in value.split(":")] for key, _, value in pairs}


def _frozen(text: str) -> Any:
    """Read `norm(15, 3)` or `gamma(4, scale=7.5)`, as data and not as code."""
    try:
        call: Any = ast.parse(text, mode="eval").body
        values = [ast.literal_eval(item) for item in call.args]
        named = {item.arg: ast.literal_eval(item.value) for item in call.keywords}
        return getattr(stats, options.one_of("--sim-dist", call.func.id, NAMES))(*values, **named)
    except (SyntaxError, AttributeError, TypeError):
        raise ValueError(f"--sim-dist {text!r} must be a distribution with its parameters: 'norm(15, 3)'.") from None


def _function(text: str) -> Any:
    module, _, name = text.partition(":")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"--transfun {text!r} cannot be imported ({error}). Check PYTHONPATH.") from None


def _parsed(name: str, text: str) -> Any:
    if name in ("start", "bounds"):
        return _by_parameter(name, text)
    if name == "add_dims":
        return text.split(",")
    if name == "sim_dist":
        return _frozen(text)
    return _function(text) if name == "transfun" and ":" in text else _value(text)


def method_options(ctx: Any, valid: Collection[str], where: str) -> dict[str, Any]:
    """Read `--name value`, `--name=value`, `--name` (True) and `--no-name` (False) among the words left over."""
    found: dict[str, Any] = {}
    rest, own = list(ctx.args), [flag for parameter in ctx.command.params for flag in parameter.opts]
    while rest:
        word = rest.pop(0)
        if not word.startswith("--"):
            raise ValueError(f"Unexpected argument {word!r}. Put quotes around a value that has spaces; see --help.")
        flag, equals, text = word.partition("=")
        name = flag[2:].replace("-", "_")
        value: Any = True
        if name.startswith("no_") and name[3:] in valid and not equals:
            name, value = name[3:], False
        options.only_known([flag_of(name)], [flag_of(known) for known in valid], where, own)
        if value and (equals or (rest and not rest[0].startswith("--"))):
            value = _parsed(name, text if equals else rest.pop(0))
        if name in found and isinstance(value, dict | list) and type(found[name]) is type(value):
            value = found[name] | value if isinstance(value, dict) else found[name] + value
        found[name] = value
    return found


def one_name(*flags: Sequence[str] | None) -> str | None:
    """Give the variable that the first of some flags names, for a command that takes one."""
    for names in flags:
        if len(set(names or ())) > 1:
            raise ValueError(
                f"This command takes one variable, not {options.listed(names or ())}. "
                "Repeat it for each, or use `qdm-ext run`, which takes several."
            )
    return next((names[0] for names in flags if names), None)


def names_by_input(var: Sequence[str] | None, own: Mapping[str, Sequence[str] | None]) -> list[dict[str, str | None]]:
    """Give each variable's name in each input. An input's `own` names follow the order of `var`."""
    lists = {role: list(dict.fromkeys(names or var or [])) for role, names in own.items()}
    count = max(1, len(set(var or ())), *map(len, lists.values()))
    for role, names in lists.items():
        if count > 1 and len(names) != count:
            raise ValueError(
                f"There are {count} variables, and {len(names)} names for --{role}. "
                f"Give --{role}-var once for each --var, in the same order."
            )
    return [{role: names[k] if names else None for role, names in lists.items()} for k in range(count)]


def methods_by_variable(words: Sequence[str]) -> dict[str, str]:
    """Read `NAME` and `VARIABLE=NAME`. The method of all other variables has the empty key."""
    pairs = [item.rpartition("=") for word in words for item in word.split(",")]
    return {variable.strip(): method.strip() for variable, _, method in pairs}
