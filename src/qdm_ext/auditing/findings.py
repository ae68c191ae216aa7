"""The words of a verdict: one sentence for each cause, with a way out that the call has not taken yet."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.auditing.statistics import ANNUAL_MAXIMUM, MONTHLY_MEAN, STATISTICS, VARIABILITY, WET_DAYS, Statistic
from qdm_ext.auditing.verdict import Figures
from qdm_ext.cf.timeaxis import DAY
from qdm_ext.cf.variables import Variable
from qdm_ext.kernels.jit import Array
from qdm_ext.methods.registry import declaration_in
from qdm_ext.pipeline import record
from qdm_ext.pipeline.declaration import Declaration

LEAST_SHARE = 0.1
"""A finding is reported where it holds in this share of the cells."""
_NO_OPTION = "No option is known to mend it: set this method beside others with qdm_ext.compare."


@dataclass(frozen=True)
class Call:
    """How a result was made, as far as its record says. That of another tool has none."""

    declaration: Declaration = Declaration()
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, scen: xr.DataArray) -> "Call":
        """Read the record. A step that was called on its own holds that of the result that it was given."""
        made = record.read(scen)
        steps: dict[str, Any] = {}
        while made:
            earlier = [entry["record"] for role, entry in made["inputs"].items() if _is_earlier(role, entry)]
            if made["method"] == "downscale":
                steps["downscale"] = made["options"]["method"]
            if not earlier:
                return cls(declaration_in(made), made["options"] | steps)
            made = earlier[0]
        return cls()

    @property
    def method(self) -> str:
        """The built-in method that was used, or a subclass of it."""
        return self.declaration.based_on

    @property
    def adds_detail(self) -> bool:
        """Whether the result was downscaled after it was adjusted."""
        return self.options.get("downscale") in ("analogues", "bcsd")

    def dries_on_purpose(self, variable: Variable) -> bool:
        """Tell whether `wet_day` is so high that it turns real rain into dry days."""
        wet_day = self.options.get("wet_day")
        if not isinstance(wet_day, str) or wet_day == "auto":
            return False
        return variable.value_of(wet_day, "wet_day") > 10 * variable.noise


def _is_earlier(role: str, entry: Mapping[str, Any]) -> bool:
    return role in ("scen", "coarse") and "record" in entry


def _another_route(call: Call) -> list[str]:
    if call.options.get("downscale") == "bcsd":
        return ["Pass downscale='analogues' (--downscale), or leave it out to correct each cell by itself."]
    if call.adds_detail:
        return ["Leave out `downscale` (--downscale), to correct each cell by itself."]
    return []


def _another_method(call: Call, method: str, reason: str) -> list[str]:
    return [] if call.method == method else [f"Use {method}, which {reason}."]


def _wider_limits(call: Call, variable: Variable) -> list[str]:
    for name, usual in zip(("valid_min", "valid_max"), variable.limits, strict=True):
        if call.options.get(name) not in (None, "auto", usual):
            return [f"Check {name}, which may cut off real values."]
    return []


def _for_the_change(call: Call, variable: Variable, is_long_run: bool = False) -> list[str]:
    ways = []
    if is_long_run and call.declaration.keeps_change and call.options.get("keep_trend") is False:
        ways.append("Pass keep_trend=True (--keep-trend true).")
    if variable.takes_ratios and call.options.get("kind") == "+":
        ways.append("Pass kind='*' (--kind).")
    if not call.options.get("preserve_mean_change"):
        ways.append("Pass preserve_mean_change=True (--preserve-mean-change).")
    ways += _wider_limits(call, variable) + _another_route(call)
    return ways + _another_method(call, "ECDFm", "keeps the change in every quantile")


def _for_the_months(call: Call, variable: Variable) -> list[str]:
    group = call.options.get("group")
    is_daily = (variable.step or DAY) <= DAY
    ways = _wider_limits(call, variable)
    if group not in ("time.month", "time.dayofyear"):
        ways.append("Train by the time of year, with group='auto' (--group auto).")
    if not call.declaration.keeps_change:
        ways += _another_method(call, "ECDFm", "keeps the change in every quantile")
    ways += _another_route(call)
    if group == "time.dayofyear" and is_daily:
        ways.append("The windows of days blur a sharp season: pass group='time.month' (--group).")
    ways += _another_method(call, "ECDFm", "keeps the change in every quantile")
    return ways + _another_method(call, "QuantileDeltaChange", "gives the observed months the model's change")


def _for_a_statistic(statistic: Statistic, call: Call, variable: Variable) -> list[str]:
    method, reason = {
        WET_DAYS: ("ISIMIP3", "adjusts the share of wet days by itself"),
        ANNUAL_MAXIMUM: ("CDFt", "has a steadier tail"),
        VARIABILITY: ("ISIMIP3", "also detrends `ref` and `hist`"),
    }[statistic]
    ways = _wider_limits(call, variable) + _another_route(call) + _another_method(call, method, reason)
    return ways + _another_method(call, "ECDFm", "keeps the change in every quantile")


def _for_lost_values(call: Call) -> list[str]:
    ways = _another_method(call, "ECDFm", "needs no fit")
    if call.options.get("group") != "time":
        ways.append("Use a wider group.")
    return ways


def _for_piled_values(call: Call, variable: Variable) -> list[str]:
    kind = "bounded" if np.isfinite(variable.limits[1]) else "*"
    ways = _another_route(call) if call.options.get("kind") == kind else []
    if call.options.get("kind") != kind:
        with_method = "" if kind == "*" or call.method in ("ECDFm", "QuantileDeltaChange") else ", with ECDFm"
        ways.append(f"Pass kind={kind!r} (--kind){with_method}.")
    return ways + _another_method(call, "ISIMIP3", "adjusts the share of days at a limit")


def _rounded(size: float) -> str:
    return np.format_float_positional(size, 2, unique=False, fractional=False, trim="-")


@dataclass(frozen=True)
class Wording:
    """Puts the figures of the audited cells in sentences."""

    figures: Figures
    variable: Variable
    call: Call

    def _holds(self, cells: Array) -> bool:
        return bool(cells.any() and cells.sum() >= LEAST_SHARE * self.figures["audited"].sum())

    def _counted(self, cells: Array) -> str:
        return f"{cells.sum()} of {self.figures['audited'].sum()} cells"

    def _sizes(self, name: str, cells: Array) -> Array:
        return np.asarray(np.nan_to_num(self.figures[name][cells], posinf=0, neginf=0))

    def _mean_size(self, name: str, cells: Array, scale: float = 1.0) -> str:
        return _rounded(scale * np.abs(self._sizes(name, cells)).mean())

    def sentences(self) -> list[str]:
        """Give the findings that hold in a tenth of the cells or more."""
        findings: list[tuple[str, list[str]]] = []
        if self._holds(self.figures["change_altered"]):
            is_long_run = bool(np.isfinite(self.figures["model_trend"]).any())
            findings.append((self._change_altered(), _for_the_change(self.call, self.variable, is_long_run)))
        if self._holds(self.figures["bias_left"]):
            findings.append((self._bias_left(), self._ways_out(MONTHLY_MEAN)))
        elif statistics := self._statistics_to_report():
            findings.append((self._off(statistics), self._ways_out(next(iter(statistics)))))
        if self._holds(self.figures["values_lost"]):
            findings.append((self._values_lost(), _for_lost_values(self.call)))
        if self._holds(self.figures["values_piled"]):
            findings.append((self._values_piled(), _for_piled_values(self.call, self.variable)))
        return [f"{finding} {ways[0] if ways else _NO_OPTION}" for finding, ways in findings]

    def _ways_out(self, statistic: Statistic) -> list[str]:
        if statistic is not MONTHLY_MEAN:
            return _for_a_statistic(statistic, self.call, self.variable)
        if self._holds(self.figures["year_off"]) and not self._holds(self.figures["season_off"]):
            # No grouping mends an error that all months share.
            return _another_route(self.call) + _for_the_change(self.call, self.variable)
        return _for_the_months(self.call, self.variable)

    def _statistics_to_report(self) -> dict[Statistic, Array]:
        """Give the statistics that are off, with the cells in which no other finding explains that."""
        if self._holds(self.figures["values_piled"]):
            return {}
        off = {statistic: self.figures[f"{statistic.name}_off"] for statistic in STATISTICS}
        if self._holds(self.figures["change_altered"]):
            off = {statistic: cells & ~self.figures["change_altered"] for statistic, cells in off.items()}
            off[MONTHLY_MEAN] = self.figures["season_off"]
        return {statistic: cells for statistic, cells in off.items() if self._holds(cells)}

    def _change_altered(self) -> str:
        cells = self.figures["change_altered"]
        shown = self.variable.shown
        if self.variable.takes_ratios:
            size = f"{self._mean_size('change_error', cells)} points"
        else:
            units = "K" if shown.units == "degC" else shown.units
            size = f"{self._mean_size('change_error', cells, shown.scale)} {units}"
        return (
            f"The model's change was altered: in {self._counted(cells)}, the change in the mean differs from the "
            f"model's, by {size} on average."
        )

    def _bias_left(self) -> str:
        cells = self.figures["bias_left"]
        return (
            f"A bias is left: in {self._counted(cells)}, the mean of a month is biased by "
            f"{self._mean_size('bias', cells)} observed standard deviations, in the years that were observed."
        )

    def _off(self, statistics: Mapping[Statistic, Array]) -> str:
        """Give one sentence for all, since they mostly have one cause."""
        clauses = []
        for statistic, cells in statistics.items():
            errors = self._sizes(f"{statistic.name}_error", cells)
            size = _rounded(np.abs(errors).mean())
            if statistic is MONTHLY_MEAN:
                amount = f"off by {size} observed standard deviations"
            elif (errors > 0).all():
                amount = f"{size} % too high"
            elif (errors < 0).all():
                amount = f"{size} % too low"
            else:
                amount = f"off by {size} %"
            clauses.append(f"in {self._counted(cells)}, {statistic.label} is {amount}")
        heading = next(iter(statistics)).heading
        return f"{heading}: {'; '.join(clauses)}, against the observations with the model's change."

    def _values_lost(self) -> str:
        cells = self.figures["values_lost"]
        return (
            f"Values were lost: in {self._counted(cells)}, {self._mean_size('lost', cells)} % of the result is NaN "
            "where all inputs have data."
        )

    def _values_piled(self) -> str:
        cells = self.figures["values_piled"]
        return (
            f"Values pile up: in {self._counted(cells)}, a limit holds {self._mean_size('piled', cells)} points more "
            "of the days than the observations and the model's change explain."
        )
