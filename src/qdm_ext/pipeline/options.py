"""The options of `train` and `adjust`: each is declared once, and then shown in signatures, docstrings and `--help`.

An option is an item ``Annotated[type, Option(default, meaning)]`` of a TypedDict. Those that methods share are below.
"""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    Literal,
    ParamSpec,
    TypeAlias,
    TypedDict,
    TypeVar,
    Unpack,
    get_args,
    get_origin,
    get_type_hints,
)

import xarray as xr

from qdm_ext import options
from qdm_ext.cf.catalogue import VariableName
from qdm_ext.kernels.jit import Array

REQUIRED = inspect.Parameter.empty
_P = ParamSpec("_P")
_R = TypeVar("_R")


@dataclass(frozen=True)
class Option:
    """What a user needs to know of an option."""

    default: Any
    meaning: str
    annotation: Any = Any

    @property
    def is_switch(self) -> bool:
        """Whether it is just on or off."""
        return self.annotation is bool or isinstance(self.default, bool)

    @property
    def choices(self) -> list[str]:
        """The words that it takes."""
        words: list[str] = []
        for part in (self.annotation, *get_args(self.annotation)):
            if get_origin(part) is Literal:
                words += get_args(part)
        return words


def shown(value: Any) -> str:
    """Write the value of an option in one line."""
    if isinstance(value, xr.DataArray):
        return f"<{value.name or 'array'} over {options.listed(value.dims) or 'nothing'}>"
    if hasattr(value, "dist"):  # A frozen distribution's repr is an address.
        arguments = [*map(str, value.args), *(f"{name}={item}" for name, item in value.kwds.items())]
        return f"{value.dist.name}({', '.join(arguments)})"
    return repr(value)


def declared(shared: Any) -> dict[str, Option]:
    """Read a TypedDict whose items are ``Annotated[type, Option(default, meaning)]``."""
    described = {}
    for name, hint in get_type_hints(shared, include_extras=True).items():
        annotation, option = get_args(hint)
        described[name] = replace(option, annotation=annotation)
    return described


def _documented_meaning(cls: type, name: str) -> str:
    """Find what a user's own class, whose options are keywords, says of one under Parameters in its docstring."""
    for base in cls.__mro__:
        docstring = inspect.cleandoc(base.__doc__ or "")
        entry = re.search(rf"^{name} : .*\n((?:    .*\n?)+)", docstring, re.MULTILINE)
        if entry:
            return re.sub(r"^For `\w+`\. ", "", " ".join(entry[1].split()))
    return ""


def options_of(cls: type, *functions: Callable[..., Any]) -> dict[str, Option]:
    """Gather the keyword-only parameters of functions, then those that their ``**options: Unpack[...]`` stands for."""
    keywords: dict[str, Option] = {}
    unpacked: dict[str, Option] = {}
    for function in functions:
        for parameter in inspect.signature(function).parameters.values():
            if parameter.kind is parameter.KEYWORD_ONLY and parameter.name not in keywords:
                annotation = Any if parameter.annotation is parameter.empty else parameter.annotation
                keywords[parameter.name] = Option(
                    parameter.default, _documented_meaning(cls, parameter.name), annotation
                )
            elif get_origin(parameter.annotation) is Unpack:
                unpacked |= declared(get_args(parameter.annotation)[0])

    # A plan's keyword without a default only receives an option that a TypedDict declares.
    gathered = {name: item for name, item in keywords.items() if item.default is not REQUIRED or name not in unpacked}
    return gathered | {name: item for name, item in unpacked.items() if name not in gathered}


def _with_parameters(docstring: str | None, known: Mapping[str, Option]) -> str:
    """Add the options to the Parameters of a numpydoc docstring."""
    entries = ""
    for name, option in known.items():
        kind = "required" if option.default is REQUIRED else f"default {option.default!r}"
        if option.choices:
            kind = f"{{{options.listed(map(repr, option.choices))}}}, {kind}"
        meaning = textwrap.indent(textwrap.fill(option.meaning, 100), "    ")
        entries += f"\n{name} : {kind}\n{meaning}"
    head, heading, returns = inspect.cleandoc(docstring or "").partition("\n\nReturns\n")
    return head + entries + heading + returns


def check_options(
    given: Collection[str], known: Mapping[str, Option], method: str, step: str, called: str = ""
) -> None:
    """Refuse options that are unknown, and ask for those that are required."""
    options.check_option_names(given, known, f"{method}.{step}")
    for name, option in known.items():
        if option.default is REQUIRED and name not in given:
            raise ValueError(f"{method} needs {called}{name}. {option.meaning}")


def spelled_out(function: Callable[..., Any], known: Mapping[str, Option], docstring: str | None, cls: type) -> Any:
    """Give a method a signature and a docstring with all its options. It refuses others with a ValueError."""
    signature = inspect.signature(function)
    series = [p for p in signature.parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default, annotation=option.annotation)
        for name, option in known.items()
    ]

    @functools.wraps(function)
    def checked(owner: Any, /, *args: Any, **given: Any) -> Any:
        named = [name for name in given if name not in (parameter.name for parameter in series)]
        # A subclass may pass on options of its own, and it has asked for those that it requires.
        of_subclass = getattr(owner.declaration, f"{function.__name__}_options")
        valid = {name: replace(option, default=None) for name, option in of_subclass.items()} | dict(known)
        check_options(named, valid, owner.declaration.name, function.__name__)
        return function(owner, *args, **given)

    spelled: Any = checked
    spelled.__signature__ = signature.replace(parameters=series + keywords)
    shown_names = {*spelled.__signature__.parameters, "return"}
    annotations = {name: hint for name, hint in function.__annotations__.items() if name in shown_names}
    spelled.__annotations__ = annotations | {parameter.name: parameter.annotation for parameter in keywords}
    spelled.__doc__ = _with_parameters(docstring, known)
    # pickle finds a function by these two.
    spelled.__module__ = cls.__module__
    spelled.__qualname__ = f"{cls.__qualname__}.{function.__name__}"
    return spelled


def refusing_others(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Make a method that names all its options refuse others with a ValueError, which suggests the right one."""
    valid = list(inspect.signature(function).parameters)[1:]

    @functools.wraps(function)
    def checked(*args: _P.args, **given: _P.kwargs) -> _R:
        options.check_option_names(given, valid, function.__qualname__)
        return function(*args, **given)

    return checked


if TYPE_CHECKING:  # xsdba has no types, and a union with an unknown class would admit any text.
    from collections import UserDict as Grouper
else:
    from xsdba import Grouper

Nodes = int | Sequence[float] | Array
Kind = Literal["auto", "+", "*"]
FactorKind = Literal["auto", "+", "*", "bounded"]
Group: TypeAlias = Literal["auto", "time", "time.month", "time.season", "time.dayofyear", "time.hour"] | Grouper
Limit: TypeAlias = Literal["auto"] | float | str | xr.DataArray | None
_AUTO_KIND = "'auto' is '*' for precipitation, runoff, river flow and snow, and '+' otherwise."
_LIMIT = (
    "'auto' is the variable's physical limit. Otherwise None, a number in the units of the result, a quantity, or a "
    "DataArray over cells and time, dayofyear, month or season."
)


class CheckOptions(TypedDict, total=False):
    """What every step takes."""

    skip_input_checks: Annotated[
        bool, Option(False, "Accept missing units and unequal time steps. Units that are given are still converted.")
    ]


class SampleOptions(CheckOptions, total=False):
    """What every `train` takes beside its group."""

    window: Annotated[int | None, Option(None, "The time steps pooled around each step of a group.")]
    add_dims: Annotated[str | Sequence[str] | None, Option(None, "Dimensions to pool, such as ensemble members.")]
    wet_day: Annotated[
        Literal["auto"] | bool | str,
        Option(
            "auto",
            "Whether days are wet or dry, or the quantity under which an observation is dry ('0.1 mm/d'). "
            "'auto' is True for precipitation.",
        ),
    ]
    variable: Annotated[
        VariableName, Option("auto", "What the series is, which sets its limits. 'auto' reads its names and units.")
    ]
    seed: Annotated[int, Option(0, "Seeds what is drawn at random, such as the order of dry days.")]
    guards: Annotated[
        bool,
        Option(
            True,
            "Apply our additions to the published equation: the caps on ratios, the ceilings, the limit by the record "
            "and the rule for the share of wet days.",
        ),
    ]


class TrainOptions(SampleOptions, total=False):
    """What every `train` takes."""

    group: Annotated[
        Group,
        Option(
            "time",
            "The groups that are trained separately. We recommend 'auto': the day of the year, with a window.",
        ),
    ]


class KindOptions(TrainOptions, total=False):
    """What `train` takes where a correction is an offset or a ratio."""

    kind: Annotated[Kind, Option("auto", f"Offsets or ratios. {_AUTO_KIND}")]


class FactorKindOptions(SampleOptions, total=False):
    """What `train` takes where a correction may also be a share of the room to a limit."""

    kind: Annotated[
        FactorKind,
        Option(
            "auto", f"{_AUTO_KIND} 'bounded' takes a share of the room to the limits, for a variable such as humidity."
        ),
    ]


class AdjustOptions(CheckOptions, total=False):
    """What every `adjust` takes."""

    valid_min: Annotated[Limit, Option("auto", f"The lower limit of the result. {_LIMIT}")]
    valid_max: Annotated[Limit, Option("auto", f"The upper limit of the result. {_LIMIT}")]
    preserve_mean_change: Annotated[
        bool,
        Option(
            False, "Apply one more offset or factor per cell and window, so that the mean changes as the model's does."
        ),
    ]


class RankingOptions(AdjustOptions, total=False):
    """What `adjust` takes where it ranks or fits `sim`."""

    keep_trend: Annotated[
        Literal["auto"] | bool,
        Option(
            "auto",
            "Detrend `sim` before adjusting, and restore the trend afterwards. 'auto' does, unless `sim` is one "
            "period of up to 36 years, lies within the training years, or has an explicit `window_years`.",
        ),
    ]
    window_years: Annotated[
        Literal["auto"] | int | None,
        Option("auto", "The years of a long run that are ranked together. 'auto' is 30. None takes the run whole."),
    ]
    stride_years: Annotated[int, Option(10, "The years by which that window moves.")]


class InterpOptions(TypedDict, total=False):
    """What `adjust` takes where it applies a table of factors."""

    interp: Annotated[
        Literal["nearest", "linear", "cubic"],
        Option("nearest", "The last two interpolate the factors along quantiles, and cyclically between groups."),
    ]


class NodeOptions(InterpOptions, total=False):
    """What it takes where those factors are by quantile."""

    extrapolation: Annotated[
        Literal["constant", "nan"], Option("constant", "What becomes of probabilities outside the nodes.")
    ]


SHARED = declared(KindOptions) | declared(RankingOptions)
"""The options that the pipeline and the rules read, and no plan."""
SHARED_DEFAULTS = {name: option.default for name, option in SHARED.items()}


def sorted_out(known: Mapping[str, Option], given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Give the value of every option, and of those that are the method's own."""
    chosen = {name: option.default for name, option in known.items()} | dict(given)
    return chosen, {name: value for name, value in chosen.items() if name not in SHARED}
