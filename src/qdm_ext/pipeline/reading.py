"""Read the series that a method or a step is given, and check that they go together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import xarray as xr
from xsdba import Grouper

from qdm_ext import options
from qdm_ext.cf.series import Series
from qdm_ext.cf.stamping import Stamping, stamp_shift
from qdm_ext.cf.timeaxis import DAY, MONTH, find_time
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.context import resolve_kind
from qdm_ext.engine.groups import Groups, as_grouper, group_labels
from qdm_ext.kernels.jit import Array
from qdm_ext.pipeline import checks
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.rules.impossible import without_impossible

# The days of the window of group="auto". Rain needs the larger sample.
_WINDOW = 31
_WINDOW_FOR_RAIN = 61


def _variables_along_time(ds: xr.Dataset) -> list[Any]:
    bounds = {variable.attrs.get("bounds", variable.encoding.get("bounds")) for variable in ds.variables.values()}
    names = []
    for name, da in ds.data_vars.items():
        try:
            find_time(da, str(name))
        except ValueError:
            continue
        if da.dtype.kind in "fiu" and name not in bounds and "flag_meanings" not in da.attrs:
            names.append(name)
    return names


def common_variables(datasets: Mapping[str, xr.Dataset], chosen: list[Any] | None) -> list[Any]:
    """List the variables that all Datasets have along time, or check that they have those `chosen`."""
    by_role = {role: _variables_along_time(ds) for role, ds in datasets.items()}
    of_the_last = list(by_role.values())[-1]
    common = [name for name in of_the_last if all(name in names for names in by_role.values())]
    wanted = common if chosen is None else chosen
    lacking = [name for name in wanted if name not in common]
    if wanted and not lacking:
        return wanted

    subject = f"{options.listed(lacking)} must be" if lacking else "No variable is"
    which = "all three" if len(by_role) == 3 else "both"
    contents = "; ".join(f"`{role}` has {options.listed(names) or 'none'}" for role, names in by_role.items())
    raise ValueError(f"{subject} in {which} Datasets, along time: {contents}. Give a variable one name in all of them.")


@dataclass(frozen=True)
class SeriesPair:
    """Two series of one variable. The first sets the units."""

    first: Series
    second: Series
    """In a form that one scale and offset take to those units."""
    variable: Variable
    """What the labels of both say."""
    conversion: tuple[float, float]
    """That scale and offset."""

    def without_impossible(self) -> "SeriesPair":
        """Make gaps of physically implausible values. A method does that block by block, and a step does it here."""
        first = without_impossible(replace(self.first, variable=self.variable), self.variable)
        return replace(self, first=first, second=without_impossible(self.second, self.variable))


def read_pair(first: Series, second: Series, *, variable: Any = "auto", same_step: bool = True) -> SeriesPair:
    """Check that two series are the same variable in units that convert, and by default at the same time step.

    `variable` is the user's option of that name, which overrides the labels.
    """
    second = second.at_step(first.axis.step)
    if same_step:
        second.check_step(first.axis.step, first.role)
    first = replace(first, variable=first.variable.with_override(variable))
    merged = first.variable.fill_from(second.variable)
    second = second.comparable(merged)
    conversion = second.variable.conversion(merged, second.role, first.role)
    checks.check_same(first.variable, first.role, second)
    return SeriesPair(first, second, merged, conversion)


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
    def read(cls, ref: Any, hist: Any, chosen: Mapping[str, Any], declaration: Declaration) -> "TrainingInputs":
        """Read the series and the options that every method has, and warn of likely mistakes."""
        strict = not chosen["skip_input_checks"]
        ref = Series.of(ref, "ref", strict)
        hist = Series.of(hist, "hist", strict)
        both = read_pair(ref, hist, variable=chosen["variable"], same_step=strict)
        kind = _kind(both, chosen, declaration)
        group = _group(both, chosen, declaration.default_group(kind))
        inputs = cls(both.first, both.second, both.variable, both.conversion, kind, group, strict)
        inputs._check()
        return inputs

    def _check(self) -> None:
        for series, groups in zip((self.ref, self.hist), self.groups, strict=True):
            groups.check(series.role)
        checks.check_variable(self.variable)
        checks.check_stamps(self.ref, self.hist)
        checks.check_strays(self.ref, self.hist)
        checks.check_group_size(*self.groups)
        if self.group.prop in ("group", "hour"):
            checks.check_months(self.ref, self.hist)

    def leads(self) -> list["TrainingInputs"]:
        """Give the inputs for each lead of a forecast."""
        refs = self.ref.leads()
        hists = self.hist.leads()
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


def _kind(both: SeriesPair, chosen: Mapping[str, Any], declaration: Declaration) -> str:
    kind = chosen.get("kind", "auto")
    if isinstance(kind, str) and kind == "auto":
        kind = declaration.default_kind(both.variable)
    option = declaration.train_options.get("kind")
    may_be_bounded = option is not None and "bounded" in option.choices
    return resolve_kind(kind, both.variable, both.first.role, bounded=may_be_bounded)


def _group(both: SeriesPair, chosen: Mapping[str, Any], default: str) -> Grouper:
    name = chosen.get("group")
    window = chosen.get("window")
    days = _WINDOW_FOR_RAIN if both.variable.is_precipitation else _WINDOW
    if name is None:
        name = default
        days = _WINDOW  # A method whose default is "auto" was published with this window.
    if isinstance(name, str) and name == "auto":
        name = _finest_group(both.variable.step or DAY)
        if name == "time.dayofyear" and window is None:
            window = days

    group = as_grouper(name, window, chosen.get("add_dims"), both.first.time_name)
    for dim in group.add_dims:
        if dim not in both.first.da.dims and dim not in both.second.da.dims:
            raise ValueError(f"add_dims names {dim!r}, but the dimensions are {options.listed(both.second.da.dims)}.")
    return group


def _finest_group(step: int) -> str:
    """Give the group that "auto" means at a time step."""
    if step == DAY:
        return "time.dayofyear"
    if step <= MONTH:
        return "time.month"
    if step <= 3 * MONTH:
        return "time.season"
    return "time"
