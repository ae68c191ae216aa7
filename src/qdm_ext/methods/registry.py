"""Find any method, ours or xsdba's, by its name, and run it on `ref`, `hist` and `sim` whatever its role."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import xarray as xr
import xsdba
from xsdba.adjustment import TrainAdjust

from qdm_ext import notices, options
from qdm_ext.cf.series import Series, numeric_array
from qdm_ext.cf.variables import Variable
from qdm_ext.methods.base import Method
from qdm_ext.methods.xsdba.method import NAMES, XsdbaMethod, declaration_of
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.options import Option
from qdm_ext.pipeline.plans import TrainedMethod
from qdm_ext.pipeline.trained import OUR_CLASSES, Trained

_MULTIVARIATE = ("MBCn", "PrincipalComponents", "NpdfTransform", "OTC", "dOTC")
_REORDERING = ("Persistence", "Dependence")


def method_names() -> list[str]:
    """List the methods that can be called by name: ours, then xsdba's."""
    return sorted(cls.__name__ for cls in OUR_CLASSES.values() if issubclass(cls, Method)) + list(NAMES)


def declaration_in(made: Mapping[str, Any]) -> Declaration:
    """Give the declaration of the method or the step that a record names."""
    declared = made.get("declared")
    name = declared["based_on"] if declared else made["method"]
    if f"qdm_ext.{name}" in OUR_CLASSES:
        declaration = OUR_CLASSES[f"qdm_ext.{name}"].declaration
    elif name in NAMES:
        declaration = declaration_of(getattr(xsdba.adjustment, name))
    else:
        declaration = Declaration(name=str(name), based_on=str(name))
    if declared:
        return declaration.with_json(made["method"], declared)
    return declaration


def _class_of(method: Any) -> type:
    name = getattr(method, "__name__", method)
    if isinstance(name, str) and name in _MULTIVARIATE:
        raise ValueError(
            f"{name} is multivariate: call it from xsdba, or pass reorder='variables' with a method. "
            f"Valid methods: {options.listed(method_names())}."
        )
    if name in _REORDERING:
        raise ValueError(f"{name} is a step after a method. Name a method, such as ECDFm, and pass reorder=.")
    if isinstance(method, type) and issubclass(method, TrainAdjust):
        is_a_step = issubclass(method, Trained) and not issubclass(method, Method)
        if not is_a_step:
            return method
    options.one_of("method", name, method_names())
    cls: type = OUR_CLASSES.get(f"qdm_ext.{name}") or getattr(xsdba.adjustment, name)
    return cls


@dataclass(frozen=True)
class Runner:
    """Runs a method on `ref` (the observations), `hist` and `sim` (the model)."""

    declaration: Declaration
    trainer: Callable[..., TrainedMethod]

    @classmethod
    def of(cls, method: Any) -> "Runner":
        """Find a method by name or class."""
        method = _class_of(method)
        if issubclass(method, Method):
            return cls(method.declaration, method.train)
        return cls(declaration_of(method), partial(XsdbaMethod.train, method))

    @classmethod
    def restore(cls, ds: xr.Dataset, **functions: Any) -> tuple["Runner", TrainedMethod]:
        """Restore one of our classes, or one of xsdba's univariate ones. Nothing that the dataset names is run."""
        if theirs := XsdbaMethod.restore(ds):
            return cls.of(type(theirs.xsdba_object)), theirs
        ours = Trained.from_dataset(ds, **functions)
        runner = cls.of(type(ours))
        assert isinstance(ours, Method)
        return runner, ours

    @property
    def name(self) -> str:
        """The name of the method."""
        return self.declaration.name

    @property
    def options(self) -> dict[str, Option]:
        """The options of both steps."""
        return self.declaration.options

    def split(self, given: Mapping[str, Any], others: Sequence[str] = ()) -> tuple[dict[str, Any], dict[str, Any]]:
        """Sort options into those of `train` and those of `adjust`. A message also lists the caller's `others`."""
        options.check_option_names(given, [*self.options, *others], self.name)
        for_train = {name: value for name, value in given.items() if name in self.declaration.train_options}
        for_adjust = {name: value for name, value in given.items() if name in self.declaration.adjust_options}
        return for_train, for_adjust

    def train(self, inputs: Mapping[str, Any], given: Mapping[str, Any]) -> TrainedMethod:
        """Train on the two of the `inputs` that the method needs. What the third says of the variable counts too."""
        role = self.declaration.role
        given = dict(given)
        if given.get("variable", "auto") == "auto" and "variable" in self.declaration.train_options:
            roles = (role.trains, "hist", role.adjusts)
            arrays = [inputs.get(name) for name in roles]
            by_all_three = variable_of(arrays, roles).name
            if by_all_three != variable_of(arrays[:2], roles).name:
                given["variable"] = by_all_three
        return self.trainer(self._named(inputs, role.trains, given), inputs["hist"], **given)

    def apply(self, trained: TrainedMethod, inputs: Mapping[str, Any], given: Mapping[str, Any]) -> Any:
        """Adjust the one of the `inputs` that the method adjusts."""
        return trained.adjust(self._named(inputs, self.declaration.role.adjusts, given), **given)

    def _named(self, inputs: Mapping[str, Any], role: str, given: Mapping[str, Any]) -> Any:
        """Give an input under the name that the user knows it by. Delta change has other names for its arguments."""
        if self.declaration.role.corrects:
            return inputs[role]
        return Series.of(inputs[role], role, strict=not given.get("skip_input_checks"))

    @notices.once_per_call()
    def run(self, ref: Any, hist: Any, sim: Any, given: Mapping[str, Any]) -> Any:
        """Train and adjust."""
        inputs = {"ref": ref, "hist": hist, "sim": sim}
        for_train, for_adjust = self.split(given)
        trained = self.train(inputs, for_train)
        return self.apply(trained, inputs, for_adjust)


def variable_of(arrays: Sequence[Any], roles: Sequence[str] = ("ref", "hist", "sim")) -> Variable:
    """Give the variable in the units of the first array, by what all of them say. None stands for an absent one."""
    variables = []
    for da, role in zip(arrays, roles, strict=False):
        if da is not None:
            variables.append(Variable.of(numeric_array(da, role), role, None, strict=False))
    return reduce(Variable.fill_from, variables)
