"""Read and check what `train` and `adjust` are given, for our methods and xsdba's alike."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from xsdba import Grouper

from qdm_ext import options
from qdm_ext.cf.series import Series
from qdm_ext.cf.units import Variable
from qdm_ext.engine.groups import as_grouper
from qdm_ext.framework.roles import TRAINING_SET
from qdm_ext.framework.settings import resolve_kind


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
    def read(cls, ref: Any, hist: Any, given: dict[str, Any], default_group: Callable[[str], str]) -> "TrainingInputs":
        """Read the series, and take the options that every method has out of `given`."""
        strict = not given.pop("skip_input_checks", False)
        ref, hist = Series.of(ref, "ref", strict), Series.of(hist, "hist", strict)
        if strict:
            hist.check_step(ref.axis.step, ref.role)
        conversion = hist.variable.conversion(ref.variable, hist.role, ref.role)
        variable = ref.variable.informed_by(hist.variable)
        kind = resolve_kind(given.pop("kind", "auto"), variable, ref.role)
        name = given.pop("group", None)
        name = default_group(kind) if name is None else name
        group = as_grouper(name, given.pop("window", None), given.pop("add_dims", None), ref.time_name)
        for dim in group.add_dims:
            if dim not in ref.da.dims and dim not in hist.da.dims:
                raise ValueError(f"add_dims names {dim!r}, but the dimensions are {options.listed(hist.da.dims)}.")
        return cls(ref, hist, variable, conversion, kind, group)


def read_adjusted(da: Any, role: str, trained: Variable, given: dict[str, Any]) -> Series:
    """Read the series to adjust, and take `skip_input_checks` out of `given`."""
    strict = not given.pop("skip_input_checks", False)
    series = Series.of(da, role, strict)
    if strict:
        series.check_step(trained.step, TRAINING_SET)
    return series
