"""Give each variable its options: those that name it, and those of the rest that suit it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import xarray as xr
from xsdba import Grouper

from qdm_ext import notices, options
from qdm_ext.api.chain import STEP_OPTIONS, Inputs, takes
from qdm_ext.api.suitability import Fit, Recipient, described_by, fits_of, how_to_name
from qdm_ext.cf.catalogue import VariableName
from qdm_ext.cf.timeaxis import DAY
from qdm_ext.cf.variables import Variable
from qdm_ext.methods.registry import Runner, variable_of
from qdm_ext.rules.valid_range import SIDES

REST = ...
"""In an option by variable, the key of the value for all other variables."""
BY_PARAMETER = ("start", "bounds")
"""The options whose own value is a dict."""
GROUP_OPTIONS = ("window", "add_dims")
_SETTLED_FIRST = (*SIDES, "kind", "group")  # Whether the others suit a variable depends on these.


def is_by_variable(option: str, value: Any) -> bool:
    """Tell a dict by variable from a value that is itself a mapping."""
    if not isinstance(value, Mapping) or isinstance(value, Grouper | xr.Dataset):
        return False
    if option in BY_PARAMETER:
        return any(isinstance(item, Mapping) for item in value.values())
    return True


def _are_equal(first: Any, second: Any) -> bool:
    return first is second or np.array_equal(first, second)


def _variable_called(label: Any, option: str, arrays: Mapping[Any, Sequence[Any]]) -> Any:
    """Find a variable by its key, or by the name that it has in any input."""
    if label in arrays:
        return label
    names = {key: [getattr(da, "name", None) for da in inputs] for key, inputs in arrays.items()}
    matches = [key for key in arrays if label in names[key]]
    if len(matches) == 1:
        return matches[0]
    known = dict.fromkeys(str(name) for key in arrays for name in (key, *names[key]) if name)
    raise ValueError(
        f"{option} is given for {label!r}, which is not among the variables: "
        f"{options.listed(known) or 'the series has no name'}.{options.hint(label, known)}"
    )


@dataclass
class SortedOptions:
    """Options, sorted by whether they name their variable."""

    shared: dict[str, Any]
    named: dict[Any, dict[str, Any]]
    """Those of each variable."""

    @classmethod
    def of(cls, given: Mapping[str, Any], arrays: Mapping[Any, Sequence[Any]]) -> "SortedOptions":
        """Take apart the options that are dicts by variable. `arrays` has the inputs of each variable."""
        result = cls({}, {name: {} for name in arrays})
        for option, value in given.items():
            if not is_by_variable(option, value):
                result.shared[option] = value
                continue
            for label, item in value.items():
                if label is REST:
                    result.shared[option] = item
                else:
                    result.add(_variable_called(label, option, arrays), option, item)
        return result

    def add(self, name: Any, option: str, value: Any) -> None:
        """Give one variable an option, unless it has another value for it."""
        earlier = self.named[name].setdefault(option, value)
        if not _are_equal(earlier, value):
            raise ValueError(
                f"{option} is given twice for {name or 'the series'}: {earlier!r} and {value!r}. Keep one."
            )

    def for_variable(self, name: Any) -> dict[str, Any]:
        """Give a variable all that it is told, whether it suits or not."""
        return self.shared | self.named[name]

    def settle_variable(self, variables: Mapping[Any, Variable]) -> None:
        """Hand out a shared `variable`. It comes first, since it says what each series is."""
        entry = options.one_of("variable", self.shared.get("variable", "auto"), get_args(VariableName))
        if entry == "auto":
            return
        del self.shared["variable"]
        rest = {name: variable for name, variable in variables.items() if "variable" not in self.named[name]}
        described = described_by(entry, rest)
        if not described and len(rest) > 1:
            _warn_of_misfit("variable", list(rest))
        for name in described or rest:
            self.named[name]["variable"] = entry


def for_lone_variable(given: Mapping[str, Any], arrays: Sequence[Any]) -> dict[str, Any]:
    """Give the only variable all of the options. Those by variable must have the name of one of its `arrays`."""
    return SortedOptions.of(given, {"": arrays}).for_variable("")


def _can_use(runner: Runner, option: str, value: Any) -> bool:
    if option == "kind" and isinstance(value, str) and value == "bounded":
        return option in runner.options and value in runner.options[option].choices
    return takes(runner, option)


def hand_out(
    shared: Mapping[str, Any], recipients: Mapping[Any, Recipient], with_own_grouping: Collection[Any] = ()
) -> list[str]:
    """Add each shared option to the variables that it suits and that lack it. List those that none of them took."""
    unused = []
    for option in sorted(shared, key=[*_SETTLED_FIRST, *shared].index):
        value = shared[option]
        lacking = {name: recipient for name, recipient in recipients.items() if option not in recipient.options}
        able = {name: recipient for name, recipient in lacking.items() if _can_use(recipient.runner, option, value)}
        if option in GROUP_OPTIONS:
            able = {name: recipient for name, recipient in able.items() if name not in with_own_grouping}

        fits = dict.fromkeys(able, Fit.YES)
        if len(recipients) > 1:
            fits = fits_of(option, value, able)
        suited = [name for name, fit in fits.items() if fit is Fit.YES]
        unsure = [name for name, fit in fits.items() if fit is Fit.UNSURE]
        for name in suited + unsure:
            recipients[name].options[option] = value

        if suited and unsure:
            notices.warn(
                f"{option}={value!r} suits {options.listed(suited)}, and also goes to {options.listed(unsure)}, for "
                f"which it may not be meant. Name its variables, as in {how_to_name(option, suited[0])}."
            )
        if lacking and not suited and not unsure:
            unused.append(option)
    return unused


def _warn_of_misfit(option: str, names: Sequence[Any]) -> None:
    notices.warn(
        f"The {option} that is given suits none of {options.listed(names)}, and is applied to them all the same. "
        f"Leave it out, or name its variables, as in {how_to_name(option, names[0])}."
    )


def warn_of_unused(option: str, name: Any) -> None:
    """Say that a shared option went to no variable."""
    notices.warn(
        f"The {option} that is given without a variable suits none that could take it, and is not used. "
        f"Leave it out, or name its variables, as in {how_to_name(option, name)}."
    )


def _method_and_options(method: Any, name: Any) -> tuple[Runner, Mapping[str, Any]]:
    entry = method[name] if isinstance(method, Mapping) else method
    if not isinstance(entry, tuple | list):
        return Runner.of(entry), {}
    if len(entry) != 2 or not isinstance(entry[1], Mapping):
        raise ValueError(f"method needs {{variable: method}} or {{variable: (method, options)}}, not {entry!r}.")
    return Runner.of(entry[0]), entry[1]


def plans_of(method: Any, inputs: Inputs, given: Mapping[str, Any]) -> dict[Any, tuple[Runner, dict[str, Any]]]:
    """Give each variable its method, the options that name it, and those of the others that suit it."""
    entries = {name: _method_and_options(method, name) for name in inputs}
    valid = [option for runner, _ in entries.values() for option in runner.options]
    options.check_option_names(given, dict.fromkeys([*valid, *STEP_OPTIONS]), "these methods")

    sorted_options = SortedOptions.of(given, inputs)
    for name, (_, beside_method) in entries.items():
        for option, value in beside_method.items():
            sorted_options.add(name, option, value)
    variables = {name: replace(variable_of(arrays), step=DAY) for name, arrays in inputs.items()}
    sorted_options.settle_variable(variables)

    recipients = {}
    for name, (runner, _) in entries.items():
        named = sorted_options.named[name]
        recipients[name] = Recipient(runner, variables[name].with_override(named.get("variable", "auto")), named)
    # A group beside a method is complete as it stands, and so is a Grouper that names its variable.
    with_own_grouping = [
        name
        for name, (_, beside_method) in entries.items()
        if "group" in beside_method or isinstance(recipients[name].options.get("group"), Grouper)
    ]

    for option in hand_out(sorted_options.shared, recipients, with_own_grouping):
        is_overridden = any(option in recipient.options for recipient in recipients.values())
        if is_overridden or (option in GROUP_OPTIONS and with_own_grouping):
            warn_of_unused(option, next(iter(recipients)))
        else:
            _apply_anyway(option, sorted_options.shared[option], recipients)
    return {name: (recipient.runner, recipient.options) for name, recipient in recipients.items()}


def _apply_anyway(option: str, value: Any, recipients: Mapping[Any, Recipient]) -> None:
    """Do as told with an option that suits no variable. Where that is impossible, the method's error says why."""
    for recipient in recipients.values():
        if option in recipient.runner.options or option in STEP_OPTIONS:
            recipient.options[option] = value
    able = [name for name, recipient in recipients.items() if _can_use(recipient.runner, option, value)]
    if able:
        _warn_of_misfit(option, able)
