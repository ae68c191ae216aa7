"""Figures of a comparison or a validation. A method has the same colour in all of them."""

import string
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from qdm_ext import options
from qdm_ext.evaluation.curves import AXES, draw_errors
from qdm_ext.evaluation.scores import LONG_NAMES, OWN_UNITS, cell_dims
from qdm_ext.evaluation.tables import KEY, as_shown, marked, score_table
from qdm_ext.evaluation.trends import annual_table, draw_trends
from qdm_ext.plotting.maps import draw_map, mappable_place, picked, place_name
from qdm_ext.plotting.style import COLOURS, DASHES, difference_units, new_figure, plain, tidy, with_units

_RAW_COLOUR = "0.55"
_TITLES = {"quantiles": "Quantiles", "seasonal_cycle": "Monthly means", "daily_cycle": "Daily cycle"}
_NEGLIGIBLE = {"1": 0.02, "d": 0.2, "d/yr": 1.0, "%": 2.0}
"""The shortest axis for a score in units of its own. For the rest it is a share of the observed range:"""
_NEGLIGIBLE_SHARE = 0.005
_STATION_ROWS = 4


@dataclass(frozen=True)
class Evidence:
    """What the figures are drawn from."""

    scores: xr.Dataset
    """By fold, where they have folds."""
    curves: xr.Dataset
    scen: Mapping[str, xr.DataArray] = field(default_factory=dict)
    where: str = ""

    @property
    def kinds(self) -> list[str]:
        """The kinds of figure that there are data for."""
        optional = {
            "daily_cycle": "daily_cycle" in self.curves,
            "change": "before" in self.curves,
            "trend": self.scen and "interannual_std_bias" in self.scores,
            "maps": mappable_place(self.scores),
        }
        return [
            "summary",
            "quantiles",
            "seasonal_cycle",
            "scores",
            *(kind for kind, there in optional.items() if there),
        ]

    def at(self, where: Mapping[str, int]) -> "Evidence":
        """Select cells. The test against natural variability was of all together, and is dropped."""
        if not where:
            return self
        scores, curves = self.scores.isel(where), self.curves.drop_vars("p_value", errors="ignore")
        scen = {label: self.on_scored_cells(da).isel(where, missing_dims="ignore") for label, da in self.scen.items()}
        return Evidence(scores, curves.isel(where, missing_dims="ignore"), scen, place_name(scores, where))

    def on_scored_cells(self, da: xr.DataArray) -> xr.DataArray:
        """Put the cells of a result in the order of the scores."""
        own = {
            d: labels for d, labels in self.scores.indexes.items() if d in da.indexes and d in cell_dims(self.scores)
        }
        return da.reindex({dim: labels for dim, labels in own.items() if not labels.equals(da.indexes[dim])})


def _styles(labels: list[str], methods: Sequence[str] | str | None) -> dict[str, dict[str, Any]]:
    """Give the line of each of the `methods` that are asked for."""
    asked = [methods] if isinstance(methods, str) else methods or labels
    asked = [options.one_of("methods", label, labels) for label in asked]
    styles = {"raw": {"color": _RAW_COLOUR, "linestyle": "-"}}
    for k, label in enumerate(label for label in labels if label != "raw"):
        styles[label] = {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k % len(DASHES)]}
    return {label: style for label, style in styles.items() if label in asked}


class _Panels:
    """Draws on axes, and gathers the keys that those need."""

    def __init__(self, shown: Evidence, score: str, methods: Sequence[str] | str | None) -> None:
        self.shown, self.table = shown, score_table(shown.scores, shown.curves, "auto")
        self.score, self.keys = options.one_of("score", score, list(self.table.columns)), dict[str, None]()
        self.attrs, labels = shown.curves.attrs, list(self.table.index)
        self.styles = {m: own for m, own in _styles(labels, methods).items() if self.table.loc[m].notna().any()}
        if not self.styles:
            raise ValueError("No cell has scores, so there is nothing to draw. Check that the inputs hold values.")
        self.adjusted = [label for label in self.styles if label != "raw"] or ["raw"]
        self.units = difference_units(self.attrs["shown"].units)

    def least(self, units: str = "") -> float:
        """Give the shortest axis, on which rounding and what is negligible look like the zero that they are."""
        spread = np.nan_to_num(float(self.shown.curves["spread"].mean())) * self.attrs["shown"].scale
        return _NEGLIGIBLE.get(units, _NEGLIGIBLE_SHARE * spread) or 1.0

    def _least_for(self, score: str) -> float:
        return self.least(OWN_UNITS.get(score, "")) if score in LONG_NAMES else 1e-12

    def curve(self, ax: Any, kind: str) -> str:
        error = self.shown.curves[kind] * self.attrs["shown"].scale
        self.keys[draw_errors(ax, error, AXES[kind], self.styles, self.units, self.least())] = None
        return _TITLES[kind]

    def bars(self, ax: Any, score: str) -> str:
        labels, values = list(self.styles), self.table[score].fillna(0)
        reach = max(min(values[labels].max(), 2.5 * values[self.adjusted].max()), self._least_for(score))
        colours = [style["color"] for style in self.styles.values()]
        bars = ax.barh(range(len(labels)), values[labels].clip(upper=reach), color=colours, height=0.7)
        texts = marked(self.table).loc[labels, score]
        ax.bar_label(bars, texts, padding=3, fontsize=8)
        for bar, label in zip(bars, labels, strict=True):
            if values[label] > reach:
                bar.set(hatch="///", edgecolor="white", linewidth=0)
                self.keys["A hatched bar is cut short."] = None
        self.keys[KEY * any("*" in text for text in texts)] = None
        ax.set_yticks(range(len(labels)), map(plain, labels))
        units = difference_units(self.table.attrs["units"][score])
        ax.set(xlim=(0, 1.25 * reach), ylim=(len(labels) - 0.4, -0.6), xlabel=with_units("Mean absolute value", units))
        return LONG_NAMES.get(score, f"Bias of {score}")

    def change(self, ax: Any) -> str:
        curves, labels, is_ratio = self.shown.curves, list(self.styles), self.attrs["precipitation"]
        before, after = (curves[name].mean(cell_dims(curves[name])) for name in ("before", "after"))
        changes = 100 * (after / before - 1) if is_ratio else (after - before) * self.attrs["shown"].scale
        colours = [style["color"] for style in self.styles.values()]
        for statistic, marker, line, name in (("mean", "o", "-", "mean"), ("p99", "^", "--", "99th percentile")):
            own = changes.sel(statistic=statistic)
            ax.axvline(float(own.sel({"method": "raw"})), color=_RAW_COLOUR, linestyle=line, linewidth=1)
            ax.scatter(own.sel({"method": labels}), range(len(labels)), c=colours, marker=marker, s=45, zorder=3)
            ax.plot([], [], marker=marker, linestyle=line, color=_RAW_COLOUR, label=name)
        ax.set_yticks(range(len(labels)), map(plain, labels))
        (low, high), least = ax.get_xlim(), self.least("%" * is_ratio)
        ax.set_xlim(min(low, (low + high - least) / 2), max(high, (low + high + least) / 2))
        label = with_units("Change: model (lines) and results", "%" if is_ratio else self.units)
        ax.set(ylim=(len(labels) - 0.4, -1.6), xlabel=label)
        ax.legend(loc="upper center", ncols=2, fontsize=8, framealpha=1, edgecolor="none")
        return "Change signal"

    def trend(self, axes: list[Any], shown: Evidence) -> list[str]:
        scen = {label: shown.on_scored_cells(shown.scen[label]) for label in dict.fromkeys(["raw", *self.styles])}
        draw_trends(axes, *annual_table(scen, shown.curves["before"].sel(statistic="mean")), self.styles, self.attrs)
        own = f", {shown.where.removeprefix('location ').removeprefix('station ')}" * (shown is not self.shown)
        self.keys["raw is the unadjusted model. A result that keeps its change follows the grey line."] = None
        return [f"Annual mean{own}", f"Change since the training years{own}"][: len(axes)]

    def maps(self, axes: list[Any]) -> list[str]:
        scores, place = as_shown(self.shown.scores, self.shown.curves), mappable_place(self.shown.scores)
        assert place is not None
        pooled = [dim for dim in scores[self.score].dims if dim not in ("method", *place.dims)]
        is_signed = self.score not in ("wasserstein", "daily_cycle_rmse") and "fold" not in pooled
        field = (scores[self.score] if is_signed else abs(scores[self.score])).mean(pooled)
        sizes = abs(field.sel({"method": self.adjusted})).fillna(0)  # The raw model would swamp the scale.
        top = max(float(sizes.quantile(0.99 if sizes.size > 100 else 1)), self._least_for(self.score))
        labels = list(self.styles) if len(axes) == len(self.styles) else self.adjusted[:1]
        for ax, label in zip(axes, labels, strict=True):
            style = {"vmin": -top * is_signed, "vmax": top, "cmap": "RdBu_r" if is_signed else "viridis"}
            mesh = draw_map(ax, field.sel({"method": label}), **style)
        attrs = scores[self.score].attrs
        name = attrs["long_name"] + ", absolute" * ("fold" in pooled and self.score.endswith("bias"))
        label = textwrap.fill(with_units(name, difference_units(attrs["units"])), 34)
        axes[0].figure.colorbar(mesh, ax=axes, label=label, extend="both" if is_signed else "max", shrink=0.8)
        return labels


def _grid(count: int, columns: int, width: float, height: float, **shared: Any) -> list[Any]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = new_figure(width * columns + 1.4, height * rows + 1.1)
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _drawn(kind: str, panels: _Panels, ax: Any) -> tuple[list[Any], list[str]]:
    """Draw on `ax`, or else on a new figure. Give the axes and their titles."""
    shown, count = panels.shown, len(panels.styles)
    if kind == "maps":
        axes = [ax] if ax else _grid(count, 2 if count == 4 else 4 if count > 6 else 3, 3.2, 2.9)
        return axes, panels.maps(axes)
    if kind == "scores":
        names = [panels.score] if ax else list(panels.table.columns)
        axes = [ax] if ax else _grid(len(names), 3, 3.8, 1.2 + 0.24 * count, sharey=True)
        return axes, list(map(panels.bars, axes, names))
    if kind == "trend":
        dims = cell_dims(shown.scores)
        apart = not ax and len(dims) == 1 and 1 < shown.scores.sizes[dims[0]] <= _STATION_ROWS
        rows = [shown.at({str(dims[0]): k}) for k in range(shown.scores.sizes[dims[0]])] if apart else [shown]
        axes = [ax] if ax else _grid(2 * len(rows), 2, 5.2, 2.7 if apart else 3.6)
        return axes, [title for k, row in enumerate(rows) for title in panels.trend(axes[2 * k : 2 * k + 2], row)]
    names = [name for name in (*AXES, "bars", "change") if kind in ("summary", name)]
    names = [name for name in names if name in shown.kinds or (name == "bars" and count > 1)][: 1 if ax else None]
    axes = (
        [ax] if ax else _grid(len(names), 3 if len(names) == 3 else 2, (6, 5.2, 4.2, 5.2)[min(len(names), 4) - 1], 3.7)
    )
    special = {"bars": lambda own: panels.bars(own, panels.score), "change": panels.change}
    return axes, [special[n](own) if n in special else panels.curve(own, n) for own, n in zip(axes, names, strict=True)]


def _subject(shown: Evidence) -> str:
    place, count = mappable_place(shown.scores), int(shown.curves["spread"].max("method").max("fold").count())
    word = "cells" if place and len(place.dims) == 2 else "stations" if len(cell_dims(shown.scores)) == 1 else "series"
    return shown.curves.attrs["title"] + f" at {shown.where}" * bool(shown.where) + f", {count} {word}" * (count > 1)


def draw(kind: str, score: str, shown: Evidence, methods: Any, ax: Any, cell: Mapping[str, Any]) -> Figure:
    """Draw one kind of figure."""
    shown = shown.at(picked(shown.scores, cell_dims(shown.scores), cell))
    panels = _Panels(shown, score, methods)
    axes, titles = _drawn(options.one_of("kind", kind, shown.kinds), panels, ax)
    for k, (own, title) in enumerate(zip(axes, titles, strict=True)):
        letter = f"({string.ascii_lowercase[k % 26] * (k // 26 + 1)}) " * (len(axes) > 1)
        own.set_title(plain(textwrap.fill(letter + title, 38 if kind == "scores" else 60)), loc="left", fontsize=10)
        tidy(own)
    lines = [line for line in axes[0].get_lines() if line.get_label() in map(plain, panels.styles)]
    figure, key = axes[0].figure, " ".join(filter(None, panels.keys))
    if ax:  # The rest of the figure is the user's.
        ax.set_title(plain(f"{titles[0]}: {_subject(shown)}"), loc="left", fontsize=10)
        ax.set_xlabel(ax.get_xlabel() + f"\n{KEY}" * (KEY in key))
        if lines:
            ax.legend(lines, [line.get_label() for line in lines], frameon=False, fontsize=8)
    else:
        figure.suptitle(plain(textwrap.fill(_subject(shown), int(10 * figure.get_figwidth()))), x=0.01, ha="left")
        if lines or key:
            columns = max(int(figure.get_figwidth() / 2.6), 1)
            text = textwrap.fill(key, int(16 * figure.get_figwidth()))
            legend = {"loc": "outside lower center", "frameon": False, "fontsize": 9, "title_fontsize": 8.5}
            figure.legend(lines, [line.get_label() for line in lines], ncols=columns, title=text, **legend)
    return figure


def draw_correlations(errors: xr.DataArray, methods: Any, ax: Any, cell: Mapping[str, Any]) -> Figure:
    """Draw the error in the correlation of each pair of variables, with its range over folds and cells."""
    where = picked(errors.to_dataset(name="error"), [dim for dim in cell_dims(errors) if dim != "pair"], cell)
    errors, styles = errors.isel(where), _styles(errors["method"].values.tolist(), methods)
    axes: Any = ax or new_figure(max(6, 2 + 0.65 * errors.sizes["pair"]), 4.8).subplots()
    key = draw_errors(axes, errors, "pair", {m: own | {"linestyle": ""} for m, own in styles.items()}, "", 0.02)
    place = place_name(errors, where)
    axes.set_title(plain("Spearman's correlation between variables" + f" at {place}" * bool(place)), loc="left")
    axes.set(xlabel=key.replace("Curves", "Points"), ylabel="Absolute error")
    axes.legend(frameon=False, fontsize=8, markerscale=2)
    tidy(axes)
    return axes.figure
