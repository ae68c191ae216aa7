"""Read and check what `train` and `adjust` are given, for our methods and xsdba's alike.

The variables that several Datasets have in common.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import xarray as xr
from xsdba import Grouper

from qdm_ext import options
from qdm_ext.cf.periods import Period
from qdm_ext.cf.series import Series
from qdm_ext.cf.stamping import Stamping, stamp_shift
from qdm_ext.cf.timeaxis import DAY, MONTH, find_time
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.context import resolve_kind
from qdm_ext.engine.groups import Groups, as_grouper, group_labels
from qdm_ext.kernels.jit import Array
from qdm_ext.pipeline import checks
from qdm_ext.pipeline.roles import Role


def _along_time(ds: xr.Dataset) -> list[Any]:
    bounds = {v.attrs.get("bounds", v.encoding.get("bounds")) for v in ds.variables.values()}
    found = []
    for name, da in ds.data_vars.items():
        try:
            find_time(da, str(name))
        except ValueError:
            continue
        found += [name] * (da.dtype.kind in "fiu" and name not in bounds and "flag_meanings" not in da.attrs)
    return found


def common_variables(datasets: Mapping[str, xr.Dataset], chosen: list[Any] | None) -> list[Any]:
    """List the variables that all Datasets have along time, or check that they have those `chosen`."""
    own = {role: _along_time(ds) for role, ds in datasets.items()}
    common = [name for name in [*own.values()][-1] if all(name in names for names in own.values())]
    lacking = [name for name in chosen or () if name not in common]
    if lacking or not (common if chosen is None else chosen):
        have = "; ".join(f"`{role}` has {options.listed(names) or 'none'}" for role, names in own.items())
        what = f"{options.listed(lacking)} must be" if lacking else "No variable is"
        which = "all three" if len(own) == 3 else "both"
        raise ValueError(f"{what} in {which} Datasets, along time: {have}. Give a variable one name in all of them.")
    return chosen or common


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
    strict: bool = True
    """False under `skip_input_checks`."""

    @classmethod
    def read(
        cls,
        ref: Any,
        hist: Any,
        given: Mapping[str, Any],
        roles: Role,
        default_group: Callable[[str], str],
        default_kind: Callable[[Variable], str],
        bounded: bool,
    ) -> "TrainingInputs":
        """Read the series and the options that every method has, and warn of likely mistakes."""
        strict = not given["skip_input_checks"]
        ref, hist = Series.of(ref, "ref", strict), Series.of(hist, "hist", strict)
        hist = hist.at_step(ref.axis.step)
        if strict:
            hist.check_step(ref.axis.step, ref.role)
        ref = replace(ref, variable=ref.variable.with_override(given["variable"]))
        variable = ref.variable.fill_from(hist.variable)
        hist = hist.comparable(variable)
        conversion = hist.variable.conversion(variable, hist.role, ref.role)
        kind = given.get("kind", "auto")
        kind = default_kind(variable) if isinstance(kind, str) and kind == "auto" else kind
        kind = resolve_kind(kind, variable, ref.role, bounded=bounded)
        name, window = given.get("group"), given.get("window")
        is_default, name = name is None, default_group(kind) if name is None else name
        if isinstance(name, str) and name == "auto":  # A method whose default it is was published with 31 days.
            days = _WET_WINDOW if variable.is_precipitation and not is_default else _WINDOW
            name, window = _automatic_group(variable, window, days)
        group = as_grouper(name, window, given.get("add_dims"), ref.time_name)
        for dim in group.add_dims:
            if dim not in ref.da.dims and dim not in hist.da.dims:
                raise ValueError(f"add_dims names {dim!r}, but the dimensions are {options.listed(hist.da.dims)}.")
        inputs = cls(ref, hist, variable, conversion, kind, group, strict)
        for series, groups in zip((ref, hist), inputs.groups, strict=True):
            groups.check(series.role)
        checks.check_variable(variable)
        checks.check_stamps(ref, hist)
        checks.check_strays(ref, hist)
        checks.check_same(ref.variable, ref.role, hist)
        (checks.check_reference if roles.corrects else checks.check_future)(ref, Period.of(hist.axis))
        checks.check_group_size(*inputs.groups)
        if group.prop in ("group", "hour"):
            checks.check_months(ref, hist)
        return inputs

    def leads(self) -> list["TrainingInputs"]:
        """Give the inputs for each lead of a forecast."""
        refs, hists = self.ref.leads(), self.hist.leads()
        if {self.ref.lead_dim, self.hist.lead_dim} & set(self.group.add_dims):
            raise ValueError("The leads of a forecast have different dates, and cannot be pooled. Leave out add_dims.")
        if len(refs) > 1 and len(hists) > 1 and len(refs) != len(hists):
            raise ValueError(
                f"`{self.ref.role}` has {len(refs)} leads and `hist` {len(hists)}. Select the same in both."
            )
        count = max(len(refs), len(hists))
        return [replace(self, ref=refs[k % len(refs)], hist=hists[k % len(hists)]) for k in range(count)]

    @property
    def labels(self) -> Array:
        """The coordinate of the tables along their groups."""
        return group_labels(self.group.prop, self.ref.axis, self.hist.axis)

    @cached_property
    def stamping(self) -> Stamping | None:
        """How the steps are stamped whose hours name the groups, if time bounds tell."""
        if self.group.prop != "hour":
            return None
        return Stamping.of(self.ref) or Stamping.of(self.hist)

    @cached_property
    def groups(self) -> list[Groups]:
        """The groups of `ref` and of `hist`."""
        return [
            Groups(
                series.axis,
                self.group.prop,
                self.group.window,
                series.members(self.group.add_dims),
                self.labels.size,
                stamp_shift=stamp_shift(series, self.stamping),
            )
            for series in (self.ref, self.hist)
        ]


def _automatic_group(variable: Variable, window: Any, days: int) -> tuple[str, Any]:
    step = variable.step or DAY
    if step == DAY:
        return "time.dayofyear", days if window is None else window
    return "time.month" if step <= MONTH else "time.season" if step <= 3 * MONTH else "time", window
