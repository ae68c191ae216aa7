"""How a trained object shows itself: a figure of what it learned, and a short table in notebooks.

Every method imports `Curves` from here, so matplotlib is imported only once a figure is drawn.
"""

import html
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.kernels.jit import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TrainedObject = Any
"""A `qdm_ext.pipeline.trained.Trained`, which lies in a higher layer and cannot be imported here."""

AxisLabel = tuple[str, str | None]
"""The text of an axis, and its units."""

_CELL_STYLE = "text-align:left;padding:1px 8px"


@dataclass(frozen=True)
class Curves:
    """One curve per group, as arrays (groups, n), with the labels and units of the axes."""

    x: Array
    y: Array
    x_label: AxisLabel
    y_label: AxisLabel
    points: tuple[Array, ...] | None = None
    """The x and y of the data that the curves were fitted to."""
    neutral: float | None = None
    """The level that means no change. None draws the line y = x, where the axes have the same units."""
    is_log_x: bool = False


def factor_curves(ds: xr.Dataset, kind: str, what: str) -> Curves:
    """Show the table `af` against probability. `what` names the factors, as in "Correction"."""
    af = ds["af"].transpose(..., "quantiles")
    probabilities = np.broadcast_to(ds["quantiles"].values, af.shape)
    if kind == "*":
        y_label: AxisLabel = (f"{what}, as a ratio", None)
        neutral = 1.0
    else:
        y_label = (what, af.attrs.get("units"))
        neutral = 0.0
    return Curves(x=probabilities, y=af.values, x_label=("Probability", None), y_label=y_label, neutral=neutral)


def level_curves(ds: xr.Dataset, kind: str) -> Curves:
    """Show a table `af` of one factor per group, which holds at every probability."""
    constant = ds[["af"]].expand_dims(quantiles=[0.0, 1.0])
    return factor_curves(constant, kind, "Change")


def transfer_curves(x: Array, y: Array, units: str | None, points: tuple[Array, Array] | None = None) -> Curves:
    """Show observed values `y` against modelled values `x`."""
    return Curves(x=x, y=y, x_label=("Model", units), y_label=("Observed", units), points=points)


def model_quantiles(ds: xr.Dataset) -> xr.DataArray:
    """Give the quantiles of `hist`. The table `hist_q` is stored less any wet-day threshold."""
    return ds["hist_q"] + ds.get("wet_threshold", 0.0)


def quantile_curves(ds: xr.Dataset) -> Curves:
    """Show the quantiles of `ref` against those of `hist`."""
    ref_q = ds["ref_q"]
    return transfer_curves(model_quantiles(ds).values, ref_q.values, ref_q.attrs.get("units"))


def plot_trained(
    trained: TrainedObject, kind: str, quantile: float | None, ax: "Axes | None", chosen: Mapping[str, Any]
) -> "Figure":
    """Draw the curves of one cell, or a map of the factors. `Trained.plot` describes the arguments."""
    from qdm_ext.plotting import figures

    kind = options.one_of("kind", kind, ("curves", "map", "maps"))
    selection = figures.TableSelection.of(trained, chosen)
    if kind != "curves":
        return figures.plot_factor_map(trained, selection, quantile, ax)
    if quantile is not None:
        raise ValueError("quantile= chooses what a map shows. The curves have every quantile.")
    return figures.plot_curves(trained, selection, ax)


def summary_html(trained: TrainedObject) -> str:
    """Tabulate the options and the size of the tables. Nothing is computed."""
    ds = trained.ds
    group = trained.group
    rows = {name: value for name, value in trained.items() if name not in trained._hidden_parameters}

    rows["group"] = group.name
    if group.window > 1:
        rows["group"] += f", window {group.window}"
    if group.add_dims:
        rows["group"] += f", pooled over {options.listed(group.add_dims)}"
    rows["variable"] = trained.variable or "not recognised"
    rows["units"] = trained.train_units
    rows["dimensions"] = options.listed(f"{dim}: {size}" for dim, size in ds.sizes.items())

    size = f"{ds.nbytes / 1e6:.3g} MB"
    if ds.chunks:
        size += ", lazy"
    rows["tables"] = f"{options.listed(ds.data_vars)} ({size})"

    body = ""
    for name, value in rows.items():
        body += f"<tr>{_html_cell('th', name)}{_html_cell('td', value)}</tr>"
    return f"<div><strong>{html.escape(trained.declaration.name)}</strong><table>{body}</table></div>"


def _html_cell(tag: str, content: Any) -> str:
    return f'<{tag} style="{_CELL_STYLE}">{html.escape(str(content))}</{tag}>'
