"""The figure of an audit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from qdm_ext.cf.variables import Variable
from qdm_ext.plotting.style import COLOURS, difference_units, new_figure, style_axes, with_units

_CURVES = {
    "sim": ("model", "0.45"),
    "hist": (None, "0.75"),
    "ref": ("observations", "black"),
    "scen": ("result", COLOURS[0]),
}


def plot_audit(ds: xr.Dataset, annual: Mapping[str, pd.Series], variable: Variable) -> Figure:
    """Draw the annual means as departures from the training years, and the change of each cell."""
    figure, shown = new_figure(10.5, 4), variable.shown
    units = "%" if variable.takes_ratios else difference_units(shown.units)
    scale = 1.0 if variable.takes_ratios else shown.scale
    curves, cells = figure.subplots(1, 2, width_ratios=(1.7, 1))
    for role, (label, colour) in _CURVES.items() if annual else ():
        base, means = annual["hist" if role in ("hist", "sim") else "ref"].mean(), annual[role]
        departure = 100 * (means / base - 1) if variable.takes_ratios else scale * (means - base)
        curves.plot(departure.index, departure, color=colour, label=label, linewidth=1.2)
    curves.set(xlabel="Year", ylabel=with_units("Departure from the training years", units))
    curves.set_title(
        f"(a) Annual mean of {variable}, over all cells" if variable.name else "(a) Annual mean", loc="left"
    )
    reach = [0.0]
    for name, label, marker, colour in (
        ("change", "since training", "o", COLOURS[0]),
        ("trend", "within sim", "^", COLOURS[1]),
    ):
        model, result = (scale * ds[f"{side}_{name}"].values.ravel() for side in ("model", "result"))
        if (known := np.isfinite(model + result)).any():
            cells.scatter(model, result, 24 if model.size < 200 else 6, colour, marker=marker, label=label)
            reach += [*model[known], *result[known]]
    ends = min(reach), max(reach)
    cells.plot(ends, ends, color="0.6", linewidth=0.8, zorder=0)
    cells.set(xlabel=with_units("The model's change", units), ylabel=with_units("The result's change", units))
    cells.set_title("(b) Change in the mean, by cell", loc="left")
    for ax in (curves, cells):
        style_axes(ax)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=ax is cells)
    return figure
