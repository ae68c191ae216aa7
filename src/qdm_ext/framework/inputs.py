"""Read and check what `train` and `adjust` are given, for our methods and xsdba's alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from xsdba import Grouper

from qdm_ext import options
from qdm_ext.cf.periods import Period
from qdm_ext.cf.series import Series
from qdm_ext.cf.timeaxis import DAY, MONTH
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.groups import Groups, as_grouper, group_labels
from qdm_ext.framework import slips
from qdm_ext.framework.roles import TRAINING_SET, Roles
from qdm_ext.framework.settings import resolve_kind
from qdm_ext.kernels.jit import Array

_WINDOW, _WET_WINDOW = 31, 61


@dataclass(frozen=True)
class TrainingInputs:
    """The two series that train a method, and the options that follow from them."""

    ref: Series
    hist: Series
    variable: Variable
    conversion: tuple[float, float]
    """Takes `hist` to the units of `ref`."""
    kind: str
    group: Grouper

    @classmethod
    def read(
        cls,
        ref: Any,
        hist: Any,
        given: dict[str, Any],
        roles: Roles,
        default_group: Callable[[str], str],
        bounded: bool = False,
        default_kind: Callable[[Variable], str] = lambda _: "auto",
    ) -> "TrainingInputs":
        """Read the series, take the options that every method has out of `given`, and warn of slips."""
        strict = not given.pop("skip_input_checks", False)
        ref, hist = Series.of(ref, "ref", strict), Series.of(hist, "hist", strict)
        if strict:
            hist.check_step(ref.axis.step, ref.role)
        ref = replace(ref, variable=ref.variable.told(given.pop("variable", "auto")))
        variable = ref.variable.informed_by(hist.variable)
        hist = hist.comparable(variable)
        conversion = hist.variable.conversion(variable, hist.role, ref.role)
        kind = given.pop("kind", "auto")
        kind = default_kind(variable) if isinstance(kind, str) and kind == "auto" else kind
        kind = resolve_kind(kind, variable, ref.role, bounded=bounded)
        name, window = given.pop("group", None), given.pop("window", None)
        is_default, name = name is None, default_group(kind) if name is None else name
        if isinstance(name, str) and name == "auto":  # A method whose default it is was published with 31 days.
            days = _WET_WINDOW if variable.is_precipitation and not is_default else _WINDOW
            name, window = _automatic_group(variable, window, days)
        group = as_grouper(name, window, given.pop("add_dims", None), ref.time_name)
        for dim in group.add_dims:
            if dim not in ref.da.dims and dim not in hist.da.dims:
                raise ValueError(f"add_dims names {dim!r}, but the dimensions are {options.listed(hist.da.dims)}.")
        inputs = cls(ref, hist, variable, conversion, kind, group)
        for series, groups in zip((ref, hist), inputs.groups, strict=True):
            groups.check(series.role)
        slips.check_variable(variable)
        slips.check_stamps(ref, hist)
        slips.check_same(ref.variable, ref.role, hist)
        roles.check_training(ref, Period.of(hist.axis))
        slips.check_group_size(*inputs.groups)
        if group.prop in ("group", "hour"):
            slips.check_months(ref, hist)
        return inputs

    @property
    def labels(self) -> Array:
        """The coordinate of the tables along their groups."""
        return group_labels(self.group.prop, self.ref.axis, self.hist.axis)

    @cached_property
    def groups(self) -> list[Groups]:
        """The groups of `ref` and of `hist`."""
        prop, window, pooled = self.group.prop, self.group.window, self.group.add_dims
        return [Groups(s.axis, prop, window, s.members(pooled), self.labels.size) for s in (self.ref, self.hist)]


def _automatic_group(variable: Variable, window: Any, days: int) -> tuple[str, Any]:
    step = variable.step or DAY
    if step == DAY:
        return "time.dayofyear", days if window is None else window
    return "time.month" if step <= MONTH else "time.season" if step <= 3 * MONTH else "time", window


def read_adjusted(da: Any, roles: Roles, trained: Variable, hist: Period | None, given: dict[str, Any]) -> Series:
    """Read the series to adjust, take `skip_input_checks` out of `given`, and warn of slips."""
    strict = not given.pop("skip_input_checks", False)
    series = Series.of(da, roles.argument, strict)
    if strict:
        series.check_step(trained.step, TRAINING_SET)
    slips.check_stamps(series)
    if hist:
        roles.check_adjusted(series, hist)
    return series
