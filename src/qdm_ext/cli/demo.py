"""The command `demo`."""

import importlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from qdm_ext.cli.execution import Engine
from qdm_ext.demo import demo_data
from qdm_ext.io.staging import staged
from qdm_ext.io.writing import as_file, write
from qdm_ext.methods.delta_change import QuantileDeltaChange

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class _DemoVariable:
    """How a variable is drawn, in its row of the figure."""

    name: str
    label: str
    colormap: str
    change_units: str
    change_colormap: str
    has_relative_change: bool
    lowest_probability: float
    model_scale: float = 1.0
    """With `model_offset`, it converts the model's values to the units of the observations."""
    model_offset: float = 0.0

    def change(self, future_mean: xr.DataArray, past_mean: xr.DataArray) -> xr.DataArray:
        """Give the change between two means, in `change_units`."""
        if self.has_relative_change:
            return 100 * (future_mean / past_mean - 1)
        return future_mean - past_mean


_VARIABLES = (
    _DemoVariable(
        name="tas",
        label="Temperature (°C)",
        colormap="cividis",
        change_units="K",
        change_colormap="YlOrRd",
        has_relative_change=False,
        lowest_probability=0,
        model_offset=-273.15,
    ),
    _DemoVariable(
        name="pr",
        label="Precipitation (mm/d)",
        colormap="YlGnBu",
        change_units="%",
        change_colormap="BrBG",
        has_relative_change=True,
        lowest_probability=0.4,  # The days below are dry.
        model_scale=86400,
    ),
)


class _DemoDatasets(NamedTuple):
    """The inputs and the result."""

    ref: xr.Dataset
    hist: xr.Dataset
    sim: xr.Dataset
    scen: xr.Dataset


def demo() -> None:
    """Run delta change on synthetic data, and write qdm-ext-demo* files into the current folder.

    Example:

    qdm-ext demo
    """
    # A second thread imports matplotlib and writes the files, while this one makes the data and compiles the kernels.
    with Engine().running("demo"), ThreadPoolExecutor(1) as background:
        importing = background.submit(importlib.import_module, "qdm_ext.plotting.maps")
        ref, hist, sim = demo_data()
        saving = [
            background.submit(_save, "observations", ref),
            background.submit(_save, "model-historical", hist),
            background.submit(_save, "model-future", sim),
        ]
        scen = _project(ref, hist, sim)
        saving.append(background.submit(_save, "projection", scen))

        importing.result()
        picture = Path("qdm-ext-demo.png")
        with staged(picture, [], overwrite=True) as draft:
            figure = _draw(_DemoDatasets(ref, hist, sim, scen))
            figure.savefig(draft, dpi=110)
        paths = [task.result() for task in saving]
    print("Wrote", *paths, picture, sep="\n  ")


def _project(ref: xr.Dataset, hist: xr.Dataset, sim: xr.Dataset) -> xr.Dataset:
    """Apply the model's change to the observations."""
    projections = {}
    for variable in _VARIABLES:
        name = variable.name
        change = QuantileDeltaChange.train(sim[name], hist[name])
        projections[name] = change.adjust(ref[name], interp="linear", preserve_mean_change=True, time_axis="future")
    return xr.Dataset(projections, attrs=ref.attrs)


def _save(name: str, ds: xr.Dataset) -> Path:
    path = Path(f"qdm-ext-demo-{name}.nc")
    with staged(path, [], overwrite=True) as draft:
        write(as_file(ds, {}), draft)
    return path


def _draw(data: _DemoDatasets) -> "Figure":
    """Draw a row for each variable: three maps, and the quantiles of one cell."""
    from qdm_ext.plotting.style import new_figure

    figure = new_figure(15.5, 7.4)
    figure.suptitle("Quantile delta change on synthetic data: 1991–2010 to 2081–2100", fontsize=14)
    rows: Any = figure.subplots(len(_VARIABLES), 4)
    for variable, (*map_axes, quantile_ax) in zip(_VARIABLES, rows, strict=True):
        _draw_maps(figure, map_axes, variable, data)
        _draw_quantiles(quantile_ax, variable, data)
    return figure


def _draw_maps(figure: "Figure", axes: list["Axes"], variable: _DemoVariable, data: _DemoDatasets) -> None:
    """Map the observed mean, the model's change and the projected change."""
    from qdm_ext.plotting.maps import draw_map

    ref_mean, hist_mean, sim_mean, scen_mean = (ds[variable.name].mean("time") for ds in data)
    model_change = variable.change(sim_mean, hist_mean)
    projected_change = variable.change(scen_mean, ref_mean)

    # The two changes share a colour scale, which is centred on zero for a relative change.
    if variable.has_relative_change:
        vmax = float(abs(projected_change).max()) * 1.2
        vmin = -vmax
    else:
        vmin = float(model_change.min())
        vmax = float(model_change.max())

    mesh = draw_map(axes[0], ref_mean, cmap=variable.colormap)
    figure.colorbar(mesh, label=variable.label, shrink=0.8)
    draw_map(axes[1], model_change, cmap=variable.change_colormap, vmin=vmin, vmax=vmax)
    mesh = draw_map(axes[2], projected_change, cmap=variable.change_colormap, vmin=vmin, vmax=vmax)
    figure.colorbar(mesh, label=f"Change in the mean ({variable.change_units})", shrink=0.8)

    titles = ("Observed mean, 0.125°", "Model's change, 1°", "Projected change, 0.125°")
    for ax, title in zip(axes, titles, strict=True):
        ax.set(xlim=(0, 6), ylim=(44, 48))
        ax.set_title(title, loc="left")


def _draw_quantiles(ax: "Axes", variable: _DemoVariable, data: _DemoDatasets) -> None:
    """Draw the quantiles of the four series in one cell."""
    from qdm_ext.plotting.style import COLOURS, style_axes

    probabilities = np.linspace(0.01, 0.999, 200)
    cells = [ds[variable.name].sel(lat=47, lon=3, method="nearest") for ds in data]
    ref_q, hist_q, sim_q, scen_q = (cell.quantile(probabilities).values for cell in cells)
    hist_q = hist_q * variable.model_scale + variable.model_offset
    sim_q = sim_q * variable.model_scale + variable.model_offset

    ax.plot(probabilities, hist_q, label="model", color="0.6")
    ax.plot(probabilities, sim_q, label="model, future", color="0.6", linestyle="--")
    ax.plot(probabilities, ref_q, label="observed", color=COLOURS[0])
    ax.plot(probabilities, scen_q, label="projected", color=COLOURS[1], linestyle="--")
    ax.set(xlabel="Probability", ylabel=variable.label, xlim=(variable.lowest_probability, 1.01))
    ax.set_title("Daily values at 47°N 3°E", loc="left")
    ax.legend(frameon=False)
    style_axes(ax)
