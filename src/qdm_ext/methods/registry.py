"""Any method, ours or xsdba's, behind one small interface with the same roles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import xarray as xr
import xsdba
from xsdba.adjustment import TrainAdjust

from qdm_ext import notices, options
from qdm_ext.cf.series import Series, numeric_array
from qdm_ext.cf.variables import Variable
from qdm_ext.methods.base import Method
from qdm_ext.methods.xsdba.method import NAMES, Host, Hosted
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.options import Option
from qdm_ext.pipeline.trained import OUR_CLASSES, Trained

_MULTIVARIATE = ("MBCn", "PrincipalComponents", "NpdfTransform", "OTC", "dOTC")


class Adjuster(Protocol):
    """A trained object."""

    @property
    def ds(self) -> xr.Dataset:
        """The trained state."""

    def adjust(self, sim: xr.DataArray, /, *args: Any, **given: Any) -> Any:
        """Adjust a series."""


def method_names() -> list[str]:
    """List the methods that can be called by name: ours, then xsdba's."""
    return sorted(cls.__name__ for cls in OUR_CLASSES.values() if issubclass(cls, Method)) + list(NAMES)


@dataclass(frozen=True)
class Runner:
    """A method behind the roles `ref` (the observations), `hist` and `sim` (the model)."""

    declaration: Declaration
    trainer: Callable[..., Adjuster]

    @classmethod
    def of(cls, method: Any) -> "Runner":
        """Find a method by name or class."""
        name = getattr(method, "__name__", method)
        if isinstance(name, str) and name in _MULTIVARIATE:
            raise ValueError(
                f"{name} is multivariate: call it from xsdba, or pass reorder='variables' with a method. "
                f"Valid methods: {options.listed(method_names())}."
            )
        if name in ("Persistence", "Dependence"):
            raise ValueError(f"{name} is a step after a method. Name a method, such as ECDFm, and pass reorder=.")
        if not (isinstance(method, type) and issubclass(method, TrainAdjust)) or name == "HourlyDisaggregation":
            options.one_of("method", name, method_names())
            method = OUR_CLASSES.get(f"qdm_ext.{name}") or getattr(xsdba.adjustment, name)
        trainer = method if issubclass(method, Method) else Host(method)
        return cls(trainer.declaration, trainer.train)

    @classmethod
    def restore(cls, ds: xr.Dataset, **functions: Any) -> tuple["Runner", Adjuster]:
        """Restore one of our classes, or one of xsdba's univariate ones. Nothing that the dataset names is run."""
        if hosted := Hosted.restore(ds):
            return cls.of(type(hosted.theirs)), hosted
        ours = Trained.from_dataset(ds, **functions)
        return cls.of(type(ours)), ours

    @property
    def options(self) -> dict[str, Option]:
        """The options of both steps."""
        return self.declaration.options

    @property
    def name(self) -> str:
        """The name of the method."""
        return self.declaration.name

    def split(self, given: Mapping[str, Any], others: Sequence[str] = ()) -> tuple[dict[str, Any], dict[str, Any]]:
        """Sort options into those of `train` and those of `adjust`. A message also lists the caller's `others`."""
        options.only_known(given, [*self.options, *others], self.name)
        steps = self.declaration.train_options, self.declaration.adjust_options
        first, second = ({name: value for name, value in given.items() if name in valid} for valid in steps)
        return first, second

    def train(self, inputs: Mapping[str, Any], given: Mapping[str, Any]) -> Adjuster:
        """Train on the two of the `inputs` that the method needs. What the third says of the variable counts too."""
        given = dict(given)
        if given.get("variable", "auto") == "auto" and "variable" in self.declaration.train_options:
            roles = (self.declaration.role.trains, "hist", self.declaration.role.adjusts)
            pair, all_three = (variable_of([inputs.get(role) for role in roles[:n]], roles) for n in (2, 3))
            given |= {"variable": all_three.name} if all_three.name != pair.name else {}
        return self.trainer(self._named(inputs, self.declaration.role.trains, given), inputs["hist"], **given)

    def apply(self, trained: Adjuster, inputs: Mapping[str, Any], given: Mapping[str, Any]) -> Any:
        """Adjust the one of the `inputs` that the method adjusts."""
        return trained.adjust(self._named(inputs, self.declaration.role.adjusts, given), **given)

    def _named(self, inputs: Mapping[str, Any], role: str, given: Mapping[str, Any]) -> Any:
        """Give an input under the name that the user knows it by, where the method calls it otherwise."""
        return (
            inputs[role]
            if self.declaration.role.corrects
            else Series.of(inputs[role], role, not given.get("skip_input_checks"))
        )

    @notices.once_per_call()
    def run(self, ref: Any, hist: Any, sim: Any, given: Mapping[str, Any]) -> Any:
        """Train and adjust."""
        inputs, (for_train, for_adjust) = {"ref": ref, "hist": hist, "sim": sim}, self.split(given)
        return self.apply(self.train(inputs, for_train), inputs, for_adjust)


def variable_of(arrays: Sequence[Any], roles: Sequence[str] = ("ref", "hist", "sim")) -> Variable:
    """Give the variable in the units of the first array, by what all of them say. None stands for an absent one."""
    read = [
        Variable.of(numeric_array(da, role), role, None, strict=False)
        for da, role in zip(arrays, roles, strict=False)
        if da is not None
    ]
    return reduce(Variable.fill_from, read)
