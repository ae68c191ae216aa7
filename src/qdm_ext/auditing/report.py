"""Audit the result of any tool against its inputs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext import notices
from qdm_ext.auditing.findings import Call, Wording
from qdm_ext.auditing.statistics import STATISTICS
from qdm_ext.auditing.summary import Summariser, Summary, shared_months
from qdm_ext.auditing.verdict import Verdict, joined
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, operand
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.kernels.jit import Array
from qdm_ext.methods.registry import variable_of
from qdm_ext.rules.impossible import without_impossible
from qdm_ext.rules.scale import Level, ScaleCheck

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENTRY = "__entry__"
_CELLS_AT_ONCE = 2048
_FINDINGS = {
    "change_altered": ("The change was altered", "change_error"),
    "bias_left": ("A bias is left", "bias"),
    **{f"{row.name}_off": (f"{row.label.capitalize()} is off", f"{row.name}_error") for row in STATISTICS},
    "values_lost": ("Values were lost", "lost"),
    "values_piled": ("Values pile up", "piled"),
}
"""For each flag, its words and the figure that gives its size."""


@dataclass(frozen=True, repr=False, eq=False)
class Audit:
    """The result of `audit`.

    Attributes
    ----------
    ds : xarray.Dataset
        Over the cells. `model_change` and `result_change` are those of the mean since the training years, and
        `model_trend` and `result_trend` those within a long `sim`. `month_error`, `wet_days_error`, `maximum_error`
        and `variability_error` say how far each statistic is from its expected value. It also has the `bias` of the
        worst month in the observed years, the shares `lost` and `piled`, and whether each finding holds.
    findings : list of str
        A sentence for each finding that holds in a tenth of the cells or more. It is empty for a sound result.
    """

    ds: xr.Dataset
    findings: list[str]
    _annual: dict[str, pd.Series] = field(kw_only=True)
    _quantity: Variable = field(kw_only=True)

    def _table(self) -> pd.DataFrame:
        audited = int(self.ds["audited"].sum())
        rows = {}
        for flag, (label, figure) in _FINDINGS.items():
            size = abs(self.ds[figure])
            largest = "not judged"
            if size.count():
                largest = f"{float(size.max()):.3g} {self.ds[figure].attrs['units']}".removesuffix(" 1")
            rows[label] = (f"{int(self.ds[flag].sum())} of {audited}", largest)
        return pd.DataFrame.from_dict(rows, "index", columns=["cells", "largest"])

    def __repr__(self) -> str:
        return "\n".join([self._table().to_string(), "", *(self.findings or ["No findings."])])

    def plot(self) -> "Figure":
        """Draw the annual means of the model and of the result, and their changes cell by cell.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from qdm_ext.auditing.plot import plot_audit

        return plot_audit(self.ds, self._annual, self._quantity)


@dataclass(frozen=True, eq=False)
class _SummariseCells:
    summarise: Summariser

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        outputs["summary"][:] = self.summarise(inputs["series"]).values


def _summary(series: Series, variable: Variable, months: tuple[int, ...]) -> xr.DataArray:
    """Summarise a series on its own cells, in the units of `variable`."""
    if series.role != "scen":
        series = without_impossible(series, variable)
    summarise = Summariser.of(series, variable, months)
    cells = Pair(series.da, xr.Dataset(), ("", ""), series.core())
    operands = {"series": operand(series.comparable(variable).da, series.core())}
    results = {"summary": Result((*cells.cell_dims, _ENTRY), {_ENTRY: summarise.size}, np.float64)}
    summaries = map_cells("audit", _SummariseCells(summarise), operands, results, cells)
    return xr.DataArray(summaries["summary"], cells.coords("neither").coords)


def _on_cells(scen: xr.DataArray, other: xr.DataArray, role: str) -> Array:
    """Give a summary (cells, n) on the cells of the result. Members that the result does not have are pooled."""
    cells = scen.isel({_ENTRY: 0})
    placed = onto_obs(pair(cells, other, ("scen", role), [_ENTRY], whole="obs")).variable
    placed = placed.mean([dim for dim in placed.dims if dim not in scen.dims])
    return np.asarray(placed.set_dims({**cells.sizes, _ENTRY: placed.sizes[_ENTRY]}).values.reshape(cells.size, -1))


def _follows_sim(ref: Series, sim: Series, scen: Series, call: Call) -> bool:
    """Tell a corrected model from observations that were given its change."""
    if "guards" in call.options:  # The record is that of a method, and not just of a later step.
        return call.declaration.role.corrects
    return bool(np.isin(scen.axis.year, sim.axis.year).all() or not np.isin(scen.axis.year, ref.axis.year).all())


def _wrong_scales(series: Mapping[str, Series], summaries: Mapping[str, Summary], variable: Variable) -> list[str]:
    """Say which inputs are in other units than they say."""
    check = ScaleCheck.of(variable)
    if check is None:
        return []
    ref, hist, sim = (
        Level(role, series[role].variable.units, summaries[role].climatology, summaries[role].peak)
        for role in ("ref", "hist", "sim")
    )
    findings = check.both_implausible(ref, hist)
    for level, other in ((ref, hist), (hist, ref), (sim, hist)):
        findings += check.against([level], other, are_one_model=level is sim, may_refuse=False)
    return notices.sentences(findings)


@notices.once_per_call()
def audit(
    ref: xr.DataArray, hist: xr.DataArray, sim: xr.DataArray, scen: xr.DataArray, *, variable: Any = "auto"
) -> Audit:
    """Look at a result, of any tool: whether it has the statistics of the observations, with the model's change.

    Parameters
    ----------
    ref : xarray.DataArray
        The observations.
    hist : xarray.DataArray
        The model over the reference period.
    sim : xarray.DataArray
        The model over the target period.
    scen : xarray.DataArray
        The result. It has the dates of `sim`, or for delta change those of `ref`. Units and grids may differ.
    variable : str, default "auto"
        What the series is. That decides whether its change is a difference or a ratio, and its limits.

    Returns
    -------
    Audit
        With ``ds``, ``findings`` and ``plot()``. Lazy inputs are computed, in one pass each.
    """
    arrays = {"ref": ref, "hist": hist, "sim": sim, "scen": scen}
    series = {role: Series.of(da, role) for role, da in arrays.items()}
    quantity = replace(variable_of([ref, hist, sim]), step=series["ref"].axis.step).with_override(variable)
    for item in series.values():
        item.check_step(quantity.step, "ref")
    call = Call.of(scen)
    follows_sim = _follows_sim(series["ref"], series["sim"], series["scen"], call)
    if follows_sim:
        in_result = np.isin(series["sim"].axis.year, series["scen"].axis.year)
        if not in_result.any():
            raise ValueError("`scen` has none of the years of `sim`, nor those of `ref`. Pass the inputs that made it.")
        series["sim"] = Series.of(series["sim"].steps(in_result), "sim")

    months = shared_months([item.axis for item in series.values()])
    computed = dask.compute(*(_summary(item, quantity, months) for item in series.values()))
    on_own_cells = dict(zip(series, computed, strict=True))
    cells = on_own_cells["scen"].isel({_ENTRY: 0})
    summaries = {
        role: Summary(_on_cells(on_own_cells["scen"], da, role), int(series[role].axis.year.min()))
        for role, da in on_own_cells.items()
    }

    parts = []
    for start in range(0, cells.size, _CELLS_AT_ONCE):
        batch = {role: summary.of_cells(slice(start, start + _CELLS_AT_ONCE)) for role, summary in summaries.items()}
        parts.append(Verdict.of(batch, quantity, follows_sim, call.adds_detail).figures())
    figures = joined(parts)
    # All else that is off follows from a wrong scale.
    findings = _wrong_scales(series, summaries, quantity) or Wording(figures, quantity, call).sentences()

    annual = {}
    if figures["audited"].any():
        annual = {role: summary.of_cells(figures["audited"]).annual() for role, summary in summaries.items()}
    ds = xr.Dataset({name: cells.copy(data=values.reshape(cells.shape)) for name, values in figures.items()})
    return Audit(
        _labelled(ds.drop_vars(["season_off", "year_off"]), quantity), findings, _annual=annual, _quantity=quantity
    )


def _labelled(ds: xr.Dataset, variable: Variable) -> xr.Dataset:
    change = "%" if variable.takes_ratios else "K" if variable.units == "degC" else variable.units or "1"
    for name, long_name, units in (
        ("model_change", "The model's change in the mean, from the training years to the last 30", change),
        ("result_change", "The result's change in the mean, between the same periods", change),
        ("model_trend", "The model's change in the mean within sim, from its first years to its last", change),
        ("result_trend", "The result's change in the mean, between the same periods", change),
        ("change_error", "The larger difference between the two", change),
        ("bias", "Bias of the worst month in the observed years, in observed standard deviations", "1"),
        ("month_error", "The worst month's mean less its expected value, in observed standard deviations", "1"),
        ("wet_days_error", "The share of days with 1 mm or more, against its expected value", "%"),
        ("maximum_error", "The mean annual maximum, against its expected value", "%"),
        ("variability_error", "The deviation about the seasonal cycle and the trend, against its expected value", "%"),
        ("lost", "Values that are missing though all inputs have data", "%"),
        ("piled", "Days at a limit that the inputs do not explain", "%"),
    ):
        ds[name].attrs = {"long_name": long_name, "units": units}
    for flag, (label, _) in _FINDINGS.items():
        ds[flag].attrs = {"long_name": label}
    ds["audited"].attrs = {"long_name": "Whether all inputs have data"}
    return ds
