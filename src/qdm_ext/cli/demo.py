"""The command `demo`."""

import importlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.cli.execution import Engine
from qdm_ext.demo import demo_data
from qdm_ext.io.staging import staged
from qdm_ext.io.writing import as_file, write
from qdm_ext.methods.delta_change import QuantileDeltaChange

_ROWS = {"tas": ("Temperature", "°C", "cividis", "K", "YlOrRd"), "pr": ("Precipitation", "mm/d", "YlGnBu", "%", "BrBG")}


def _change(future: xr.DataArray, past: xr.DataArray, name: str) -> xr.DataArray:
    return 100 * (future / past - 1) if name == "pr" else future - past


def _figure(ref: xr.Dataset, hist: xr.Dataset, sim: xr.Dataset, scen: xr.Dataset) -> Any:
    from qdm_ext.plotting.maps import draw_map
    from qdm_ext.plotting.style import COLOURS, new_figure, tidy

    figure = new_figure(15.5, 7.4)
    figure.suptitle("Quantile delta change on synthetic data: 1991–2010 to 2081–2100", fontsize=14)
    for axes, (name, (title, units, colours, change_units, change_colours)) in zip(
        figure.subplots(2, 4), _ROWS.items(), strict=True
    ):
        observed = ref[name].mean("time")
        coarse = _change(sim[name].mean("time"), hist[name].mean("time"), name)
        fine = _change(scen[name].mean("time"), observed, name)
        top = float(abs(fine).max()) * 1.2
        limits = (
            {"vmin": -top, "vmax": top} if name == "pr" else {"vmin": float(coarse.min()), "vmax": float(coarse.max())}
        )
        figure.colorbar(draw_map(axes[0], observed, cmap=colours), label=f"{title} ({units})", shrink=0.8)
        draw_map(axes[1], coarse, cmap=change_colours, **limits)
        mesh = draw_map(axes[2], fine, cmap=change_colours, **limits)
        figure.colorbar(mesh, label=f"Change in the mean ({change_units})", shrink=0.8)
        for ax, text in zip(
            axes, ("Observed mean, 0.125°", "Model's change, 1°", "Projected change, 0.125°"), strict=False
        ):
            ax.set(xlim=(0, 6), ylim=(44, 48))
            ax.set_title(text, loc="left")

        p = np.linspace(0.01, 0.999, 200)
        for ds, label, style in (
            (hist, "model", {"color": "0.6"}),
            (sim, "model, future", {"color": "0.6", "linestyle": "--"}),
            (ref, "observed", {"color": COLOURS[0]}),
            (scen, "projected", {"color": COLOURS[1], "linestyle": "--"}),
        ):
            values = ds[name].sel(lat=47, lon=3, method="nearest").quantile(p).values
            if label.startswith("model"):
                values = values * 86400 if name == "pr" else values - 273.15
            axes[3].plot(p, values, label=label, **style)
        axes[3].set(xlabel="Probability", ylabel=f"{title} ({units})", xlim=(0.4 if name == "pr" else 0, 1.01))
        axes[3].set_title("Daily values at 47°N 3°E", loc="left")
        axes[3].legend(frameon=False)
        tidy(axes[3])
    return figure


def _save(name: str, ds: xr.Dataset) -> Path:
    with staged(path := Path(f"qdm-ext-demo-{name}.nc"), [], overwrite=True) as draft:
        write(as_file(ds, {}), draft)
    return path


def demo() -> None:
    """Run delta change on synthetic data, and write qdm-ext-demo* files into the current folder.

    Example:

    qdm-ext demo
    """
    with Engine().running("demo"), ThreadPoolExecutor(1) as pool:
        drawing = pool.submit(importlib.import_module, "qdm_ext.plotting.maps")
        ref, hist, sim = demo_data()
        files = {"observations": ref, "model-historical": hist, "model-future": sim}
        saving = [pool.submit(_save, name, ds) for name, ds in files.items()]  # Meanwhile the kernels compile.
        changes = {name: QuantileDeltaChange.train(sim[name], hist[name]) for name in _ROWS}
        scen = xr.Dataset(
            {
                name: change.adjust(ref[name], interp="linear", preserve_mean_change=True, time_axis="future")
                for name, change in changes.items()
            },
            attrs=ref.attrs,
        )
        saving.append(pool.submit(_save, "projection", scen))
        drawing.result()
        with staged(picture := Path("qdm-ext-demo.png"), [], overwrite=True) as draft:
            _figure(ref, hist, sim, scen).savefig(draft, dpi=110)
        paths = [task.result() for task in saving]
    print("Wrote", *paths, picture, sep="\n  ")
