"""Read what typer cannot: lists of files after one flag, flags that are given twice, and the options of any method."""

import ast
import copy
import importlib
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import typer
from scipy import stats
from typer.core import TyperCommand

from qdm_ext import options
from qdm_ext.api.chain import STEP_OPTIONS
from qdm_ext.api.routing import BY_PARAMETER, REST
from qdm_ext.cli.flags import flag_of
from qdm_ext.cli.variables import (
    FlagValue,
    VariableKey,
    as_library_option,
    refuse_repeat,
    refuse_repeat_for,
    split_by_variable,
)
from qdm_ext.methods.parametric.kernels import DISTRIBUTION_NAMES
from qdm_ext.methods.registry import Runner

_LIST_FLAGS = ("--ref", "--hist", "--sim", "--daily", "--daily-min", "--daily-max", "--methods")
_CONSTANTS = {"true": True, "false": False, "none": None}


def with_repeated_flags(words: Sequence[str]) -> list[str]:
    """Turn `--hist a.nc b.nc`, which is what the shell makes of an unquoted glob, into `--hist a.nc --hist b.nc`.

    Also turn `adjust FILE` into `adjust --trained FILE`.
    """
    result: list[str] = []
    list_flag = None
    for word in words:
        if word in _LIST_FLAGS:
            list_flag = word
        elif word.startswith("-"):
            list_flag = None
        elif result == ["adjust"]:
            result.append("--trained")
        elif list_flag and result[-1] != list_flag:
            result.append(list_flag)
        result.append(word)
    return result


def split_at_commas(words: Sequence[str] | None) -> list[str]:
    """Read a list that is given with commas, or by repeating its flag. A repeated value counts once."""
    items = []
    for word in dict.fromkeys(words or ()):
        for item in word.split(","):
            items.append(item.strip())
    return items


class StrictCommand(TyperCommand):
    """A command that refuses two values for a flag that takes one, of which typer would silently keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Read the flags, and check those that take one value."""
        words = list(args)  # The parser uses up its list.
        remaining = super().parse_args(ctx, args)
        self._refuse_repeats(ctx, words)
        return remaining

    def _refuse_repeats(self, ctx: Any, words: list[str]) -> None:
        # Parse again, with a copy of the command whose flags all collect their values.
        collecting = copy.copy(self)
        collecting.params = [copy.copy(parameter) for parameter in self.params]
        single_valued = []
        for parameter in collecting.params:
            if parameter.param_type_name == "option" and not parameter.multiple:
                parameter.multiple = True
                single_valued.append(parameter)
        collected, _, _ = collecting.make_parser(ctx).parse_args(words)

        for parameter in single_valued:
            values = list(dict.fromkeys(collected.get(str(parameter.name), ())))
            if len(values) < 2:
                continue
            flag = parameter.opts[0]
            if parameter.secondary_opts:
                raise ValueError(f"{flag} and {parameter.secondary_opts[0]} are both given. Keep one.")
            if flag.endswith("-period"):
                refuse_repeat(flag, values[0], values[1], "Run the command once for each period.")
            refuse_repeat(flag, values[0], values[1])


def options_of_methods(ctx: typer.Context, methods: Sequence[str], where: str) -> dict[str, Any]:
    """Read the options that any of the `methods` takes, and those of the steps around them."""
    valid = {}
    for name in methods:
        valid.update(Runner.of(name).options)
    valid.update(STEP_OPTIONS)
    return method_options(ctx, valid, where)


def method_options(ctx: typer.Context, valid: Collection[str], where: str) -> dict[str, Any]:
    """Read the options of a method from the words that typer has left over.

    An option that names a variable, as `--kind pr=+` does, gives a dict by variable. One that is not among the `valid`
    ones is refused as unknown for `where`.
    """
    texts: dict[str, dict[VariableKey, list[str]]] = {}
    for name, whole_text in _option_texts(ctx, valid, where):
        by_variable = texts.setdefault(name, {})
        for variable, text in _split_option(name, whole_text):
            distinct = by_variable.setdefault(variable, [])
            if text not in distinct:
                distinct.append(text)

    given = {}
    for name, by_variable in texts.items():
        values = {variable: _combine(name, variable, distinct) for variable, distinct in by_variable.items()}
        given[name] = as_library_option(values)
    return given


def _option_texts(ctx: typer.Context, valid: Collection[str], where: str) -> list[tuple[str, str]]:
    """Give the name and the text of each `--name value`, `--name=value`, `--name` (true) and `--no-name` (false)."""
    valid_flags = [flag_of(name) for name in valid]
    command_flags = [flag for parameter in ctx.command.params for flag in parameter.opts]

    pairs = []
    words = list(ctx.args)
    while words:
        word = words.pop(0)
        if not word.startswith("--"):
            raise ValueError(f"Unexpected argument {word!r}. Put quotes around a value that has spaces; see --help.")
        flag, equals, text = word.partition("=")
        name = flag.removeprefix("--").replace("-", "_")

        switch = name.removeprefix("no_")
        if name.startswith("no_") and switch in valid and not equals:
            pairs.append((switch, "false"))
            continue

        options.check_option_names([flag_of(name)], valid_flags, where, command_flags)
        if equals:
            pairs.append((name, text))
        elif words and not words[0].startswith("--"):
            pairs.append((name, words.pop(0)))
        else:
            pairs.append((name, "true"))
    return pairs


def _split_option(name: str, text: str) -> list[FlagValue]:
    """Give each variable that the text of an option names, with its part of the text."""
    if name not in BY_PARAMETER:
        return split_by_variable(text)
    # `b=1` is a parameter's value for all variables. `pr=b=1` and `pr={"b": 1}` are for one.
    match = re.fullmatch(r"(?P<variable>[^=,{]+)=(?P<parameters>[^=,]+=.*|\{.*)", text)
    if match:
        return [FlagValue(match["variable"], match["parameters"])]
    return [FlagValue(REST, text)]


def _combine(name: str, variable: VariableKey, texts: Sequence[str]) -> Any:
    """Give one value for all the texts of an option for a variable. Lists and dicts are joined."""
    flag = flag_of(name)
    value = _parse_option(name, texts[0])
    for text in texts[1:]:
        other = _parse_option(name, text)
        if isinstance(value, dict) and isinstance(other, dict):
            value = _merge_parameters(flag, value, other)
        elif isinstance(value, list) and isinstance(other, list):
            value += [item for item in other if item not in value]
        elif other != value:
            refuse_repeat_for(variable, flag, texts[0], text)
    return value


def _merge_parameters(flag: str, first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """Join two dicts by parameter, which must agree where they overlap."""
    for parameter in first.keys() & second.keys():
        if first[parameter] != second[parameter]:
            refuse_repeat(f"{flag} {parameter}", first[parameter], second[parameter])
    return first | second


def _parse_option(name: str, text: str) -> Any:
    """Turn the text of an option into the value that the library takes."""
    if name in BY_PARAMETER:
        return _parse_parameters(name, text)
    if name == "add_dims":
        return text.split(",")
    if name == "sim_dist":
        return _parse_distribution(text)
    if name == "transfun" and ":" in text:
        return _import_function(text)
    return _parse_literal(text)


def _parse_literal(text: str) -> Any:
    """Read true, false, none, inf or a Python literal. Anything else stays text."""
    if text.lower() in _CONSTANTS:
        return _CONSTANTS[text.lower()]
    if re.fullmatch(r"[-+]?inf", text):
        return float(text)
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _parse_parameters(name: str, text: str) -> Any:
    """Read starting values, `a=1,b=2`, or bounds, `c=0:2,b=0:`, of which a side may be open."""
    if text.startswith("{"):
        return _parse_literal(text)

    parameters: dict[str, Any] = {}
    for item in text.split(","):
        parameter, _, value_text = item.partition("=")
        if name == "start":
            value = _parse_literal(value_text)
        else:
            value = [_parse_literal(side or "none") for side in value_text.split(":")]
        parameters = _merge_parameters(flag_of(name), parameters, {parameter.strip(): value})
    return parameters


def _parse_distribution(text: str) -> Any:
    """Read `norm(15, 3)` or `gamma(4, scale=7.5)` as a frozen distribution. The text is parsed, and never run."""
    try:
        call: Any = ast.parse(text, mode="eval").body
        arguments = [ast.literal_eval(node) for node in call.args]
        keywords = {node.arg: ast.literal_eval(node.value) for node in call.keywords}
        family = options.one_of("--sim-dist", call.func.id, DISTRIBUTION_NAMES)
        return getattr(stats, family)(*arguments, **keywords)
    except (SyntaxError, AttributeError, TypeError):
        raise ValueError(f"--sim-dist {text!r} must be a distribution with its parameters: 'norm(15, 3)'.") from None


def _import_function(text: str) -> Callable[..., Any]:
    """Import `module:function`."""
    module, _, function = text.partition(":")
    try:
        return getattr(importlib.import_module(module), function)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"--transfun {text!r} cannot be imported ({error}). Check PYTHONPATH.") from None
