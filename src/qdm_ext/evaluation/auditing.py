"""Audit the result of any tool against its inputs."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext import notices
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, operand
from qdm_ext.engine.groups import Groups
from qdm_ext.engine.regridding import onto_obs
from qdm_ext.engine.samplers import Sampler
from qdm_ext.framework.provenance import record
from qdm_ext.framework.runner import variable_of
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sampling.samples import Reading
from qdm_ext.rules.impossible import without_impossible
from qdm_ext.rules.short_records import unobserved
from qdm_ext.rules.soundness import Summary, Verdict, findings_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENTRY = "__entry__"
_CELLS_AT_ONCE = 2048
_FINDINGS = {
    "change_altered": "The change was altered",
    "bias_left": "A bias is left",
    "values_lost": "Values were lost",
    "values_piled": "Values pile up",
}


@dataclass(frozen=True, repr=False, eq=False)
class Audit:
    """The result of `audit`.

    Attributes
    ----------
    ds : xarray.Dataset
        Over the cells. `model_change` and `result_change` are those of the mean since the training years, and
        `model_trend` and `result_trend` those within a long `sim`. It also has the `bias` of the worst month, the
        shares `lost` and `piled`, and whether each of the four findings holds.
    findings : list of str
        A sentence for each finding that holds in a tenth of the cells or more. It is empty for a sound result.
    """

    ds: xr.Dataset
    findings: list[str]
    _annual: dict[str, pd.Series] = field(kw_only=True)
    _quantity: Variable = field(kw_only=True)

    def _table(self) -> pd.DataFrame:
        ds, rows = self.ds, {}
        sizes = (ds[name] for name in ("change_error", "bias", "lost", "piled"))
        for (name, label), size in zip(_FINDINGS.items(), sizes, strict=True):
            largest = f"{float(size.max()):.3g} {size.attrs['units']}" if size.count() else "not judged"
            rows[label] = f"{int(ds[name].sum())} of {int(ds['audited'].sum())}", largest.removesuffix(" 1")
        return pd.DataFrame.from_dict(rows, "index", columns=["cells", "largest"])

    def __repr__(self) -> str:
        return "\n".join([self._table().to_string(), "", *(self.findings or ["No findings."])])

    def plot(self) -> "Figure":
        """Draw the annual means of the model and of the result, and their changes cell by cell.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from qdm_ext.evaluation.audit_plot import plot_audit

        return plot_audit(self.ds, self._annual, self._quantity)


@dataclass(frozen=True, eq=False)
class _Summarise:
    sampler: Sampler
    variable: Variable

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        block = inputs["series"]
        found = Summary.of(block, np.arange(len(block)), self.sampler.survey(block), self.sampler, self.variable)
        outputs["summary"][:] = found.values


def _summary(series: Series, variable: Variable) -> xr.DataArray:
    """Summarise a series on its own cells, in the units of `variable`."""
    series = without_impossible(series, variable) if series.role != "scen" else series
    series = series.comparable(variable)
    reading = Reading(*series.variable.conversion(variable, series.role, "ref"))
    sampler, cells = (
        Sampler(Groups(series.axis, "group", 1, 1, 1), reading),
        Pair(series.da, xr.Dataset(), ("", ""), series.core()),
    )
    results = {"summary": Result((*cells.cell_dims, _ENTRY), {_ENTRY: Summary.size(sampler)}, np.float64)}
    found = map_cells(
        "audit", _Summarise(sampler, variable), {"series": operand(series.da, series.core())}, results, cells
    )
    return xr.DataArray(found["summary"], cells.coords("neither").coords)


def _on_cells(scen: xr.DataArray, other: xr.DataArray, role: str) -> Array:
    """Give a summary (cells, n) on the cells of the result. Members that the result does not have are pooled."""
    cells = scen.isel({_ENTRY: 0})
    placed = onto_obs(pair(cells, other, ("scen", role), [_ENTRY], whole="obs")).variable
    placed = placed.mean([dim for dim in placed.dims if dim not in scen.dims])
    return np.asarray(placed.set_dims({**cells.sizes, _ENTRY: placed.sizes[_ENTRY]}).values.reshape(cells.size, -1))


def _follows_sim(ref: Series, sim: Series, scen: Series) -> bool:
    """Tell a corrected model from observations that were given its change."""
    if made := record.read(scen.da):
        return not str(made["method"]).endswith("DeltaChange")
    return bool(np.isin(scen.axis.year, sim.axis.year).all() or not np.isin(scen.axis.year, ref.axis.year).all())


@notices.once_per_call()
def audit(
    ref: xr.DataArray, hist: xr.DataArray, sim: xr.DataArray, scen: xr.DataArray, *, variable: Any = "auto"
) -> Audit:
    """Look at a result, of any tool: whether it keeps the model's change, has a bias left, or lost or piled up values.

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
    series = {role: Series.of(da, role) for role, da in (("ref", ref), ("hist", hist), ("sim", sim), ("scen", scen))}
    known = replace(variable_of([ref, hist, sim]), step=series["ref"].axis.step).told(variable)
    for own in series.values():
        own.check_step(known.step, "ref")
    follows_sim = _follows_sim(series["ref"], series["sim"], series["scen"])
    if follows_sim:
        if not (shared := np.isin(series["sim"].axis.year, series["scen"].axis.year)).any():
            raise ValueError("`scen` has none of the years of `sim`, nor those of `ref`. Pass the inputs that made it.")
        series["sim"] = Series.of(series["sim"].steps(shared), "sim")
    summaries = dict(zip(series, dask.compute(*(_summary(own, known) for own in series.values())), strict=True))
    cells = summaries["scen"].isel({_ENTRY: 0})
    values = {role: _on_cells(summaries["scen"], da, role) for role, da in summaries.items()}
    parts, annual = [], {}
    for rows in np.array_split(np.arange(cells.size), -(-cells.size // _CELLS_AT_ONCE)):
        observed, past, future, result = (
            Summary(values[role][rows], int(s.axis.year.min())) for role, s in series.items()
        )
        if follows_sim:
            past.means[unobserved(observed.means, observed.first_year, past.means, past.first_year)] = np.nan
        parts.append(Verdict(observed, past, future, result, known, follows_sim).all())
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    for role in series if found["audited"].any() else ():
        annual[role] = Summary(values[role][found["audited"]], int(series[role].axis.year.min())).annual()
    ds = xr.Dataset({name: cells.copy(data=x.reshape(cells.shape)) for name, x in found.items()})
    return Audit(_labelled(ds, known), notices.sentences(findings_of(found, known)), _annual=annual, _quantity=known)


def _labelled(ds: xr.Dataset, variable: Variable) -> xr.Dataset:
    change = "%" if variable.takes_ratios else "K" if variable.units == "degC" else variable.units or "1"
    for name, long_name, units in (
        ("model_change", "The model's change in the mean, from the training years to the last 30", change),
        ("result_change", "The result's change in the mean, between the same periods", change),
        ("model_trend", "The model's change in the mean within sim, from its first years to its last", change),
        ("result_trend", "The result's change in the mean, between the same periods", change),
        ("change_error", "The larger difference between the two", change),
        ("bias", "Bias of the worst month, in observed deviations", "1"),
        ("lost", "Values that are missing though all inputs have data", "%"),
        ("piled", "Days at a limit that the inputs do not explain", "%"),
    ):
        ds[name].attrs = {"long_name": long_name, "units": units}
    for name, long_name in (_FINDINGS | {"audited": "Whether all inputs have data"}).items():
        ds[name].attrs = {"long_name": long_name}
    return ds
