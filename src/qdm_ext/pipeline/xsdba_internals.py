"""Every private name of xsdba that we use. A new release of xsdba can break this module, and no other.

None of them is touched when the package is imported, apart from a list that only shortens a repr.
"""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeVar

import xsdba

_Trained = TypeVar("_Trained")


def as_trained(cls: type[_Trained], parameters: Mapping[str, Any]) -> _Trained:
    """Make a trained object from its parameters. xsdba refuses to, unless it is told that training is done."""
    constructor: Any = cls
    trained: _Trained = constructor(parameters, _trained=True)
    return trained


def parameters_of(cls: Any, step: Literal["train", "adjust"]) -> list[inspect.Parameter]:
    """List what one of xsdba's methods takes in a step, after its series. The public steps show only `**kwargs`."""
    parameters = list(inspect.signature(getattr(cls, f"_{step}")).parameters.values())[2:]
    return [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def adjust_with_ranks(trained: Any, /, **arguments: Any) -> Any:
    """Adjust with xsdba, and keep its `sim_q`. The public step drops that by an option which may since have changed."""
    return trained._adjust(**arguments)


def hide_from_repr(cls: Any, names: Sequence[str]) -> None:
    """Keep some parameters of a class out of the repr that xsdba writes."""
    cls._repr_hide_params = list(names)


def wants_extra_output() -> bool:
    """Tell whether ``xsdba.set_options(extra_output=True)`` is in force. xsdba has no public way to ask."""
    return bool(xsdba.options.OPTIONS["extra_output"])
