"""Refuse a flag that takes one value and is given two, of which typer would keep the last.

Read the words of a command line: lists of files, periods, and the options of any method.
"""

import ast
import copy
import importlib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NoReturn

from scipy import stats
from typer.core import TyperCommand

from qdm_ext import options
from qdm_ext.api.routing import BY_PARAMETER, REST, is_by_variable
from qdm_ext.cli.variables import Names, repeat_advice, split_by_variable
from qdm_ext.methods.parametric.kernels import NAMES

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
    parameters: dict[str, Any] = {}
    for item in text.split(","):
        key, _, written = item.partition("=")
        value = _value(written) if name == "start" else [_value(end or "none") for end in written.split(":")]
        parameters = _merged(flag_of(name), parameters, {key.strip(): value})
    return parameters


def _merged(flag: str, first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """Join two dicts by parameter."""
    for key in first.keys() & second.keys():
        if first[key] != second[key]:
            refuse_repeat(f"{flag} {key}", first[key], second[key])
    return first | second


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
    if name in BY_PARAMETER:
        return _by_parameter(name, text)
    if name == "add_dims":
        return text.split(",")
    if name == "sim_dist":
        return _frozen(text)
    return _function(text) if name == "transfun" and ":" in text else _value(text)


def _written_options(ctx: Any, valid: Collection[str], where: str) -> list[tuple[str, str]]:
    """Read `--name value`, `--name=value`, `--name` (true) and `--no-name` (false) among the words left over."""
    written = []
    rest = list(ctx.args)
    command_flags = [flag for parameter in ctx.command.params for flag in parameter.opts]
    while rest:
        word = rest.pop(0)
        if not word.startswith("--"):
            raise ValueError(f"Unexpected argument {word!r}. Put quotes around a value that has spaces; see --help.")
        flag, equals, text = word.partition("=")
        name = flag[2:].replace("-", "_")
        if name.startswith("no_") and name[3:] in valid and not equals:
            written.append((name[3:], "false"))
            continue
        options.only_known([flag_of(name)], [flag_of(known) for known in valid], where, command_flags)
        if not equals:
            has_value = rest and not rest[0].startswith("--")
            text = rest.pop(0) if has_value else "true"
        written.append((name, text))
    return written


def _split(name: str, text: str) -> list[tuple[Any, str]]:
    """Give each variable that the text of an option names, with its part of the text."""
    if name not in BY_PARAMETER:
        return split_by_variable(text)
    # `b=1` is a parameter's value for all variables, and `pr=b=1` for one.
    if match := re.fullmatch(r"([^=,{]+)=([^=,]+=.*|\{.*)", text):
        return [(match[1], match[2])]
    return [(REST, text)]


def _combined(name: str, variable: Any, texts: Sequence[str]) -> Any:
    """Give one value for all that an option was given for a variable. Lists and dicts are joined."""
    flag = flag_of(name)
    value = _parsed(name, texts[0])
    for text in texts[1:]:
        other = _parsed(name, text)
        if isinstance(value, dict) and isinstance(other, dict):
            value = _merged(flag, value, other)
        elif isinstance(value, list) and isinstance(other, list):
            value += [item for item in other if item not in value]
        elif other != value:
            refuse_repeat(flag, texts[0], text, repeat_advice(flag, variable))
    return value


def method_options(ctx: Any, valid: Collection[str], where: str) -> dict[str, Any]:
    """Read the options of a method. One that names a variable, as `--kind pr=+` does, gives a dict by variable."""
    texts: dict[str, dict[Any, list[str]]] = {}
    for name, written in _written_options(ctx, valid, where):
        for variable, text in _split(name, written):
            earlier = texts.setdefault(name, {}).setdefault(variable, [])
            if text not in earlier:
                earlier.append(text)

    given = {}
    for name, by_variable in texts.items():
        values = {variable: _combined(name, variable, its_texts) for variable, its_texts in by_variable.items()}
        given[name] = values[REST] if list(values) == [REST] else values
    return given


def with_input_names(given: Mapping[str, Any], names: Names) -> dict[str, Any]:
    """Call a variable what the inputs call it, where an option has a name from --var that none of them uses."""
    renamed = {aliases[0]: aliases[-1] for aliases in names if aliases and aliases[0] not in aliases[1:]}
    result = dict(given)
    for option, values in given.items():
        if not is_by_variable(option, values):
            continue
        result[option] = {}
        for name, value in values.items():
            earlier = result[option].setdefault(renamed.get(name, name), value)
            if earlier is not value:
                refuse_repeat(flag_of(option), earlier, value, repeat_advice(flag_of(option), name))
    return result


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


def method_pairs(words: Sequence[str]) -> list[tuple[Any, str]]:
    """Read `NAME` and `VARIABLE=NAME`. A bare name is for the `REST`."""
    parts = [item.rpartition("=") for word in words for item in word.split(",")]
    return [(variable.strip() or REST, method.strip()) for variable, _, method in parts]


def refuse_repeat(flag: str, first: Any, second: Any, advice: str = "Give it once.") -> NoReturn:
    """Raise the error for a flag with two values."""
    raise ValueError(f"{flag} is given twice, as {first!r} and {second!r}, and takes one value. {advice}")


class StrictCommand(TyperCommand):
    """A command that drops no value of a flag."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Read the flags, and check those that take one value."""
        words = list(args)  # The parser uses up its list.
        rest = super().parse_args(ctx, args)

        # A twin of the command, whose flags all gather their values, shows what the command itself has dropped.
        twin = copy.copy(self)
        twin.params = [copy.copy(parameter) for parameter in self.params]
        singles = [p for p in twin.params if p.param_type_name == "option" and not p.multiple]
        for parameter in singles:
            parameter.multiple = True
        gathered = twin.make_parser(ctx).parse_args(words)[0]

        for parameter in singles:
            values = list(dict.fromkeys(gathered.get(str(parameter.name), ())))
            if len(values) < 2:
                continue
            flag = parameter.opts[0]
            if parameter.secondary_opts:
                raise ValueError(f"{flag} and {parameter.secondary_opts[0]} are both given. Keep one.")
            if flag.endswith("-period"):
                refuse_repeat(flag, values[0], values[1], "Run the command once for each period.")
            refuse_repeat(flag, values[0], values[1])
        return rest
