"""Figures of a comparison or a validation. A method has the same colour in all of them."""

import calendar
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from qdm_ext import options
from qdm_ext.cf.grids import Place
from qdm_ext.display.style import COLOURS, DASHES, new_figure, plain, tidy, with_units
from qdm_ext.evaluation.scores import LONG_NAMES
from qdm_ext.evaluation.tables import as_shown, marked

_RAW_COLOUR = "0.55"


@dataclass(frozen=True)
class _Panels:
    table: pd.DataFrame
    curves: xr.Dataset
    score: str

    @property
    def units(self) -> str:
        return str(self.curves.attrs["shown"].units)

    @property
    def styles(self) -> dict[str, dict[str, Any]]:
        """The line of each method that has results."""
        adjusted = [label for label in self.table.index if label != "raw"]
        styles = {"raw": {"color": _RAW_COLOUR, "linestyle": "-"}} if "raw" in self.table.index else {}
        for k, label in enumerate(adjusted):
            styles[label] = {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k % len(DASHES)]}
        return {label: style for label, style in styles.items() if self.table.loc[label].notna().any()}

    def _lines(self, ax: Any, name: str, x: Any) -> None:
        _, scale, offset = self.curves.attrs["shown"]
        both = self.curves[name] * scale + offset
        observed = both.sel(series="ref").isel(method=0).values
        x = observed if x is None else x
        ax.plot(x, observed, color="black", linewidth=2.2, label="observations")
        for label, style in self.styles.items():
            ax.plot(x, both.sel({"series": "scen", "method": label}).values, linewidth=1.4, label=plain(label), **style)

    def quantiles(self, ax: Any) -> None:
        self._lines(ax, "quantile", None)
        ax.set(xlabel=with_units("Observed quantile", self.units), ylabel=with_units("Modelled quantile", self.units))
        ax.set_title("Quantiles, 0.1 to 99.9 %", loc="left")

    def seasonal_cycle(self, ax: Any) -> None:
        self._lines(ax, "seasonal_cycle", np.arange(1, 13))
        ax.set_xticks(np.arange(1, 13), [name[0] for name in calendar.month_abbr[1:]])
        ax.set(xlabel="Month", ylabel=with_units("Mean", self.units))
        ax.set_title("Seasonal cycle", loc="left")

    def daily_cycle(self, ax: Any) -> None:
        self._lines(ax, "daily_cycle", self.curves["hour"].values)
        ax.set(xticks=np.arange(0, 25, 3), xlabel="Hour of the stamps", ylabel=with_units("Mean", self.units))
        ax.set_title("Daily cycle", loc="left")

    def bars(self, ax: Any, score: str | None = None) -> None:
        score, styles = score or self.score, self.styles
        values = self.table.loc[list(styles), score]
        bars = ax.barh(range(len(styles)), values, color=[style["color"] for style in styles.values()], height=0.7)
        ax.bar_label(bars, marked(self.table).loc[list(styles), score], padding=3, fontsize=8)
        ax.set_yticks(range(len(styles)), map(plain, styles))
        ax.set(
            ylim=(len(styles) - 0.4, -0.6), xlabel=with_units("Mean absolute value", self.table.attrs["units"][score])
        )
        ax.margins(x=0.18)
        ax.set_title(plain(textwrap.fill(LONG_NAMES.get(score, f"Bias of {score}"), 32)), loc="left")

    def change(self, ax: Any) -> None:
        styles, is_relative = self.styles, self.curves.attrs["precipitation"]
        changes = self.curves["change"] * (1 if is_relative else self.curves.attrs["shown"].scale)
        for statistic, marker, line, name in (("mean", "o", "-", "mean"), ("p99", "^", "--", "99th percentile")):
            values = changes.sel({"statistic": statistic, "method": list(styles)}).values
            ax.axvline(values[0], color=_RAW_COLOUR, linestyle=line, linewidth=1)
            ax.scatter(
                values, range(len(styles)), c=[s["color"] for s in styles.values()], marker=marker, s=45, zorder=3
            )
            ax.plot([], [], marker=marker, linestyle=line, color=_RAW_COLOUR, label=name)
        ax.set_yticks(range(len(styles)), map(plain, styles))
        units = "%" if is_relative else self.units
        ax.set(ylim=(len(styles) - 0.4, -1.5), xlabel=with_units("Change, before (lines) and after adjustment", units))
        ax.legend(loc="upper center", ncols=2, fontsize=8, framealpha=1, edgecolor="none")
        ax.set_title("Change signal", loc="left")


def available(scores: xr.Dataset, curves: xr.Dataset) -> list[str]:
    """List the kinds of figure that a result has the data for."""
    place = Place.of(scores)
    optional = {
        "daily_cycle": "daily_cycle" in curves,
        "change": "change" in curves,
        "maps": place and len(place.dims) == 2,
    }
    return ["summary", "quantiles", "seasonal_cycle", "scores", *(kind for kind, there in optional.items() if there)]


def _grid_of_axes(count: int, columns: int, width: float, height: float, **shared: Any) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = new_figure(width * columns + 1.4, height * rows + 0.4)
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def draw_map(ax: Any, da: xr.DataArray, **style: Any) -> Any:
    """Draw a field on its latitudes and longitudes."""
    place = Place.of(da)
    assert place is not None
    lat, lon = np.broadcast_arrays(place.lat, place.lon)
    lon = np.unwrap(np.unwrap(lon, period=360, axis=1), period=360, axis=0)
    ax.set(aspect=1 / np.cos(np.radians(min(abs(np.nanmean(lat)), 70))), facecolor="0.92")
    ax.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)")
    return ax.pcolormesh(lon, lat, da.transpose(*place.dims).values, shading="nearest", rasterized=True, **style)


def _maps(panels: _Panels, scores: xr.Dataset) -> Figure:
    place = Place.of(scores)
    field = scores[panels.score].sel({"method": list(panels.styles)})
    field = field.mean([dim for dim in field.dims if place and dim not in ("method", *place.dims)])
    adjusted = field.drop_sel(method="raw", errors="ignore") if field.sizes["method"] > 1 else field
    top = float(np.nan_to_num(np.nanpercentile(np.abs(adjusted), 99))) or 1.0  # The raw model would swamp the scale.
    signed = panels.score not in ("wasserstein", "daily_cycle_rmse")
    figure, axes = _grid_of_axes(len(panels.styles), 2 if len(panels.styles) == 4 else 3, 3.2, 3.1)
    for ax, label in zip(axes, panels.styles, strict=True):
        mesh = draw_map(
            ax, field.sel({"method": label}), vmin=-top * signed, vmax=top, cmap="RdBu_r" if signed else "viridis"
        )
        ax.set_title(plain(label), loc="left", fontsize=10)
        ax.label_outer()
    label = with_units(*(scores[panels.score].attrs[key] for key in ("long_name", "units")))
    figure.colorbar(mesh, ax=axes, label=textwrap.fill(label, 34), extend="both" if signed else "max", shrink=0.8)
    return figure


def draw(kind: str, score: str, scores: xr.Dataset, table: pd.DataFrame, curves: xr.Dataset) -> Figure:
    """Draw one kind of figure."""
    kinds = available(scores, curves)
    options.one_of("kind", kind, kinds)
    panels = _Panels(table, curves, options.one_of("score", score, list(table.columns)))
    if not panels.styles:
        raise ValueError("No cell has scores, so there is nothing to draw. Check that the inputs hold values.")
    if kind == "maps":
        return _maps(panels, as_shown(scores, curves))
    if kind == "scores":
        figure, axes = _grid_of_axes(len(table.columns), 3, 3.8, 1.2 + 0.24 * len(table), sharey=True)
        for ax, name in zip(axes, table.columns, strict=True):
            panels.bars(ax, name)
    else:
        names = ["quantiles", "seasonal_cycle", "daily_cycle", "bars", "change"] if kind == "summary" else [kind]
        names = [name for name in names if name in kinds or (name == "bars" and len(table) > 1)]
        figure, axes = _grid_of_axes(len(names), 3 if len(names) == 3 else 2, 5.2 if len(names) != 3 else 4.2, 3.8)
        for ax, name in zip(axes, names, strict=True):
            getattr(panels, name)(ax)
        if names[0] != "change":
            lines = axes[0].get_lines()
            figure.legend(
                lines,
                [line.get_label() for line in lines],
                loc="outside lower center",
                frameon=False,
                ncols=min(2 * len(names), 5),
            )
    for ax in axes:
        tidy(ax)
    return figure
