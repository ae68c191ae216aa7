"""The panels of a comparison's figures. Each draws on the axes that it is given; `plots` lays those out.

A method has the same colour in all of them.
"""

import calendar
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from qdm_ext import options
from qdm_ext.cf.pairing import Pair
from qdm_ext.cf.series import Series
from qdm_ext.cf.variables import DisplayUnits
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, operand
from qdm_ext.evaluation.scores import FIXED_UNITS, LONG_NAMES, RAW, cell_dims
from qdm_ext.evaluation.scoring import Describer, ScoredVariable
from qdm_ext.evaluation.tables import KEY, MARK, as_shown, marked, score_table
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.samples import Reading
from qdm_ext.plotting.maps import draw_map, mappable_place, place_name
from qdm_ext.plotting.style import COLOURS, DASHES, difference_units, escape_mathtext, with_units

LineStyles = dict[str, dict[str, Any]]
"""matplotlib's keywords for the line of each method that is drawn."""

CURVE_DIMS = {"quantiles": "probability", "seasonal_cycle": "month", "daily_cycle": "hour"}
NEGLIGIBLE = {"1": 0.02, "d": 0.2, "d/yr": 1.0, "%": 2.0}
"""The shortest axis for a score with these units."""
_NEGLIGIBLE_SHARE = 0.005
"""For a score in the variable's units, the shortest axis is this share of the observed range."""

_CURVE_TITLES = {"quantiles": "Quantiles", "seasonal_cycle": "Monthly means", "daily_cycle": "Daily cycle"}
_RAW_COLOUR = "0.55"
_SHOWN_PERCENTILES = (0.1, 1, 5, 10, 25, 50, 75, 90, 95, 99, 99.9)
_MAX_SAMPLES_FOR_RANGE = 40  # Of more folds and cells, the extremes would say nothing of the rest.
_MAX_CELLS_FOR_FULL_SCALE = 100  # On larger maps, the colours end at the 99th percentile.
_UNSIGNED_SCORES = ("wasserstein", "daily_cycle_rmse")
_SMOOTHING_YEARS = 11


@dataclass(frozen=True)
class FigureData:
    """What the figures are drawn from."""

    scores: xr.Dataset
    """By fold, where they have folds."""
    curves: xr.Dataset
    scen: Mapping[str, xr.DataArray] = field(default_factory=dict)
    place: str = ""
    """The name of the station or cell, if one was selected."""

    @property
    def kinds(self) -> list[str]:
        """The kinds of figure that there are data for."""
        kinds = ["summary", "quantiles", "seasonal_cycle", "scores"]
        if "daily_cycle" in self.curves:
            kinds.append("daily_cycle")
        if "before" in self.curves:
            kinds.append("change")
        if self.scen and "interannual_std_bias" in self.scores:
            kinds.append("trend")
        if mappable_place(self.scores):
            kinds.append("maps")
        return kinds

    def at(self, indexers: Mapping[str, int]) -> "FigureData":
        """Select cells. The test against natural variability was of all together, and is dropped."""
        if not indexers:
            return self
        scores = self.scores.isel(indexers)
        curves = self.curves.drop_vars("p_value", errors="ignore").isel(indexers, missing_dims="ignore")
        scen = {label: self.scen_of(label).isel(indexers, missing_dims="ignore") for label in self.scen}
        return FigureData(scores, curves, scen, place_name(scores, indexers))

    def scen_of(self, label: str) -> xr.DataArray:
        """Give a method's adjusted `sim`, with its cells in the order of the scores."""
        scen = self.scen[label]
        reordered = {}
        for dim, labels in self.scores.indexes.items():
            if dim in cell_dims(self.scores) and dim in scen.indexes and not labels.equals(scen.indexes[dim]):
                reordered[dim] = labels
        return scen.reindex(reordered)


def line_styles(labels: list[str], methods: Sequence[str] | str | None) -> LineStyles:
    """Give the line of each of the `methods` that are asked for. It depends only on its place among all `labels`."""
    if isinstance(methods, str):
        methods = [methods]
    asked = [options.one_of("methods", label, labels) for label in methods or labels]

    styles = {RAW: {"color": _RAW_COLOUR, "linestyle": "-"}}
    adjusted = [label for label in labels if label != RAW]
    for number, label in enumerate(adjusted):
        styles[label] = {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number % len(DASHES)]}
    return {label: style for label, style in styles.items() if label in asked}


def _adjusted_labels(styles: LineStyles) -> list[str]:
    """List the methods that set the scale. The raw model would swamp it, and counts only if it is alone."""
    return [label for label in styles if label != RAW] or [RAW]


# Curves of the held-out error: by quantile, month, hour or pair of variables.


class _ErrorCurves(NamedTuple):
    """The error of each method along one axis (methods, points), summed up over its folds and cells."""

    mean: Array
    low: Array
    high: Array
    samples: int
    """The number of folds and cells that have values."""


def _error_curves(error: xr.DataArray, dim: str) -> _ErrorCurves:
    values = error.transpose("method", dim, ...).values.reshape(error.sizes["method"], error.sizes[dim], -1)
    samples = int(np.isfinite(values).any(axis=(0, 1)).sum())
    if samples != 1:
        values = np.abs(values)  # Errors of opposite sign would cancel in the mean.
    sizes = xr.DataArray(values, dims=("method", dim, "sample"))
    # A point without any value passes as inf, since numpy warns of a slice that is all NaN.
    sizes = sizes.where(sizes.notnull().any("sample"), np.inf)

    if samples == 0:
        ends = np.full((2, *values.shape[:2]), np.nan)
    elif samples <= _MAX_SAMPLES_FOR_RANGE:
        ends = sizes.quantile((0, 1), "sample").values
    else:
        ends = sizes.quantile((0.05, 0.95), "sample").values
    with np.errstate(invalid="ignore"):
        mean = sizes.mean("sample").values
    low, high = np.where(np.isfinite(ends), ends, np.nan)
    return _ErrorCurves(np.where(np.isfinite(mean), mean, np.nan), low, high, samples)


def _label_x_axis(ax: Axes, error: xr.DataArray, dim: str) -> Array:
    """Label the horizontal axis of a curve, and give the positions of its points."""
    if dim == "probability":
        x = np.arange(len(_SHOWN_PERCENTILES))
        ax.set_xticks(x, [f"{percentile:g}" for percentile in _SHOWN_PERCENTILES])
        ax.set_xlabel("Percentile")
        return x
    if dim == "pair":
        x = np.arange(error.sizes[dim])
        ax.set_xticks(x, [escape_mathtext(name).replace(" and ", "\n") for name in error[dim].values])
        return x
    if dim == "month":
        ax.set_xticks(range(1, 13), [name[0] for name in calendar.month_abbr[1:]])
        ax.set_xlabel("Month")
    else:
        ax.set(xticks=np.arange(0, 25, 3), xlabel="Hour of the stamps")
    return error[dim].values


def _largest_size(values: Array) -> float:
    return np.nanmax(np.abs(values), initial=0)


def draw_errors(ax: Axes, error: xr.DataArray, dim: str, styles: LineStyles, *, units: str, min_extent: float) -> str:
    """Draw `error` along `dim`, and give a key to it. The axis fits the adjusted series, or `min_extent`."""
    if dim == "probability":
        error = error.sel(probability=np.divide(_SHOWN_PERCENTILES, 100), method="nearest")
    x = _label_x_axis(ax, error, dim)
    curves = _error_curves(error, dim)
    row_of = error.indexes["method"].get_loc

    # The methods stand side by side around each point, so that their bars do not hide each other.
    gap = np.diff(x).min() if x.size > 1 else 1
    spacing = 0.6 * gap / len(styles)
    for number, (label, style) in enumerate(styles.items()):
        row = row_of(label)
        shifted = x + (number - (len(styles) - 1) / 2) * spacing
        ax.plot(
            shifted, curves.mean[row], linewidth=1.4, marker="o", markersize=2.5, label=escape_mathtext(label), **style
        )
        if curves.samples > 1:
            ax.vlines(shifted, curves.low[row], curves.high[row], color=style["color"], linewidth=1.6, alpha=0.35)

    # The axis holds the curves, and their bars up to three times as far.
    rows = [row_of(label) for label in _adjusted_labels(styles)]
    highest_curve = _largest_size(curves.mean[rows])
    highest_bar = min(_largest_size(curves.high[rows]), 3 * highest_curve)
    top = 1.08 * max(highest_bar, highest_curve, min_extent)
    if curves.samples == 1:
        ax.set(ylim=(-top, top), ylabel=with_units("Error", units))
        ax.axhline(0, color="black", linewidth=0.8, zorder=1)
    else:
        ax.set(ylim=(0, top), ylabel=with_units("Absolute error", units))
    if RAW in styles:
        highest_raw = _largest_size(curves.mean[row_of(RAW)])
        if highest_raw > top:
            ax.set_title(f"raw: up to {highest_raw:.3g}", loc="right", fontsize=8, color="0.4")

    if curves.samples <= 1:
        return ""
    span = "range" if curves.samples <= _MAX_SAMPLES_FOR_RANGE else "5th to 95th percentile"
    return f"Curves: mean over held-out folds and cells. Vertical bars: their {span}."


# The annual means of the model and of each result.


@dataclass(frozen=True, eq=False)
class _AnnualBlock:
    describer: Describer

    def __call__(self, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        outputs["mean"][:] = self.describer.annual_means(inputs["scen"])


def _annual_means(scen: xr.DataArray) -> xr.DataArray:
    series = Series.of(scen, "scen", strict=False)
    years = np.arange(series.axis.year.min(), series.axis.year.max() + 1)
    unnamed = replace(series.variable, name=None)  # Means need no threshold of a wet day.
    task = _AnnualBlock(Describer(series.axis, Reading(), ScoredVariable.of(unnamed)))

    cells = Pair(series.da, xr.Dataset(), ("scen", "scen"), [series.time_dim])
    operands = {"scen": operand(series.da, series.core())}
    results = {"mean": Result((*cells.cell_dims, "year"), {"year": years.size}, np.float64)}
    means = map_cells("annual", task, operands, results, cells)["mean"]
    return xr.DataArray(means, {"year": years})


def _in_years_of_model(means: pd.Series, model_years: pd.Index) -> pd.Series:
    """Move a result that keeps the observed dates, as delta change does, to the years that it stands for."""
    if not model_years.size:
        return means
    lies_within = model_years[0] <= means.index.to_numpy().mean() <= model_years[-1]
    is_as_long = len(means) >= len(model_years) - 2
    if lies_within and is_as_long:
        return means
    shift = (model_years[0] + model_years[-1] - means.index[0] - means.index[-1]) // 2
    return means.set_axis(means.index + shift)


def _annual_table(scens: Mapping[str, xr.DataArray], past: xr.DataArray) -> tuple[pd.DataFrame, pd.Series]:
    """Give each series' annual means, and its mean in the training years, over the cells where it has a `past`."""
    area_means = {}
    past_means = {}
    for label, scen in scens.items():
        past_by_cell = past.sel({"method": label}).variable
        past_means[label] = float(past_by_cell.mean())
        # Averaging anomalies lets a cell have gaps without moving the mean.
        annual = _annual_means(scen)
        anomaly = annual.copy(data=(annual.variable - past_by_cell).transpose(*annual.dims).data)
        area_means[label] = anomaly.mean([dim for dim in annual.dims if dim != "year"]) + past_means[label]

    (area_means,) = dask.compute(area_means)
    model_years = area_means[RAW].to_series().dropna().index
    columns = {label: _in_years_of_model(means.to_series(), model_years) for label, means in area_means.items()}
    return pd.DataFrame(columns), pd.Series(past_means)


class ComparisonPanels:
    """Draws the panels of one figure, and gathers the keys that those need. Each method gives the panel's title."""

    def __init__(self, data: FigureData, score: str, methods: Sequence[str] | str | None) -> None:
        self.data = data
        self.table = score_table(data.scores, data.curves, "auto")
        self.score = options.one_of("score", score, list(self.table.columns))
        styles = line_styles(list(self.table.index), methods)
        self.styles = {label: style for label, style in styles.items() if self.table.loc[label].notna().any()}
        if not self.styles:
            raise ValueError("No cell has scores, so there is nothing to draw. Check that the inputs hold values.")
        self.keys: list[str] = []

        self._labels = list(self.styles)
        self._colours = [style["color"] for style in self.styles.values()]
        self._method_labels = _adjusted_labels(self.styles)
        self._shown: DisplayUnits = data.curves.attrs["shown"]
        self._difference_units = difference_units(self._shown.units)
        self._change_is_ratio = data.curves.attrs["precipitation"]
        self._change_units = "%" if self._change_is_ratio else self._difference_units

    def _add_key(self, key: str) -> None:
        if key and key not in self.keys:
            self.keys.append(key)

    def _min_extent(self) -> float:
        """Give the shortest axis in the variable's units, on which rounding and what is negligible look like zero."""
        spread = np.nan_to_num(float(self.data.curves["spread"].mean())) * self._shown.scale
        return _NEGLIGIBLE_SHARE * spread or 1.0

    def _min_extent_of(self, score: str) -> float:
        if score in FIXED_UNITS:
            return NEGLIGIBLE[FIXED_UNITS[score]]
        if score in LONG_NAMES:
            return self._min_extent()
        return 1e-12  # The user's scores may have any size.

    def _change(self, before: Any, after: Any) -> Any:
        """Give the change between two labelled arrays or tables, as it is shown."""
        if self._change_is_ratio:
            return 100 * (after / before - 1)
        return (after - before) * self._shown.scale

    def _name_rows(self, ax: Axes) -> None:
        ax.set_yticks(range(len(self._labels)), [escape_mathtext(label) for label in self._labels])

    def curve(self, ax: Axes, kind: str) -> str:
        """Draw the held-out error by quantile, month or hour."""
        error = self.data.curves[kind] * self._shown.scale
        key = draw_errors(
            ax, error, CURVE_DIMS[kind], self.styles, units=self._difference_units, min_extent=self._min_extent()
        )
        self._add_key(key)
        return _CURVE_TITLES[kind]

    def bars(self, ax: Axes, score: str) -> str:
        """Draw one column of the table. The raw model's bar is cut short if it would dwarf the others."""
        values = self.table[score].fillna(0)[self._labels]
        longest = min(values.max(), 2.5 * values[self._method_labels].max())
        longest = max(longest, self._min_extent_of(score))
        bars = ax.barh(range(len(values)), values.clip(upper=longest), color=self._colours, height=0.7)
        texts = marked(self.table).loc[self._labels, score]
        ax.bar_label(bars, texts, padding=3, fontsize=8)
        for bar, value in zip(bars, values, strict=True):
            if value > longest:
                bar.set(hatch="///", edgecolor="white", linewidth=0)
                self._add_key("A hatched bar is cut short.")
        if any(MARK in text for text in texts):
            self._add_key(KEY)

        self._name_rows(ax)
        units = difference_units(self.table.attrs["units"][score])
        ax.set_xlim(0, 1.25 * longest)
        ax.set_ylim(len(values) - 0.4, -0.6)
        ax.set_xlabel(with_units("Mean absolute value", units))
        return LONG_NAMES.get(score, f"Bias of {score}")

    def change(self, ax: Axes) -> str:
        """Draw the change of the mean and of the 99th percentile, in the model and in each result."""
        before = self.data.curves["before"]
        after = self.data.curves["after"]
        changes = self._change(before.mean(cell_dims(before)), after.mean(cell_dims(after)))
        rows = range(len(self._labels))
        for statistic, marker, linestyle, name in (("mean", "o", "-", "mean"), ("p99", "^", "--", "99th percentile")):
            change = changes.sel(statistic=statistic)
            ax.axvline(float(change.sel({"method": RAW})), color=_RAW_COLOUR, linestyle=linestyle, linewidth=1)
            ax.scatter(change.sel({"method": self._labels}), rows, c=self._colours, marker=marker, s=45, zorder=3)
            ax.plot([], [], marker=marker, linestyle=linestyle, color=_RAW_COLOUR, label=name)  # For the legend.

        self._name_rows(ax)
        min_extent = NEGLIGIBLE["%"] if self._change_is_ratio else self._min_extent()
        left, right = ax.get_xlim()
        ax.set_xlim(min(left, (left + right - min_extent) / 2), max(right, (left + right + min_extent) / 2))
        ax.set_ylim(len(rows) - 0.4, -1.6)  # With a row on top for the legend.
        ax.set_xlabel(with_units("Change: model (lines) and results", self._change_units))
        ax.legend(loc="upper center", ncols=2, fontsize=8, framealpha=1, edgecolor="none")
        return "Change signal"

    def trend(self, axes: Sequence[Axes], data: FigureData) -> list[str]:
        """Draw the annual means of `data`, which may be one station's, and on any second axes their smoothed change."""
        scens = {label: data.scen_of(label) for label in dict.fromkeys([RAW, *self._labels])}
        annual, past = _annual_table(scens, data.curves["before"].sel(statistic="mean"))
        self._add_key("raw is the unadjusted model. A result that keeps its change follows the grey line.")
        station = ""
        if data is not self.data:
            station = ", " + data.place.removeprefix("location ").removeprefix("station ")

        means = self._shown.scale * annual + self._shown.offset
        self._lines_by_year(axes[0], means, with_units("Annual mean", self._shown.units), linewidth=1.0)
        titles = [f"Annual mean{station}"]
        if len(axes) > 1:
            change = self._change(past, annual)
            smoothed = change.rolling(_SMOOTHING_YEARS, min_periods=1, center=True).mean().where(change.notna())
            ylabel = with_units(f"{_SMOOTHING_YEARS}-year mean", self._change_units)
            self._lines_by_year(axes[1], smoothed, ylabel, linewidth=1.5)
            titles.append(f"Change since the training years{station}")
        return titles

    def _lines_by_year(self, ax: Axes, table: pd.DataFrame, ylabel: str, linewidth: float) -> None:
        for label, style in self.styles.items():
            emphasis = 1.8 if label == RAW else 1
            ax.plot(table.index, table[label], linewidth=linewidth * emphasis, label=escape_mathtext(label), **style)
        ax.set(xlabel="Year", ylabel=ylabel)
        ax.locator_params(axis="x", integer=True)
        ax.ticklabel_format(useOffset=False)

    def maps(self, axes: Sequence[Axes]) -> list[str]:
        """Map the score of each method on one colour scale. A single axes gets the first adjusted method."""
        score = as_shown(self.data.scores, self.data.curves)[self.score]
        place = mappable_place(self.data.scores)
        assert place is not None
        pooled_dims = [dim for dim in score.dims if dim not in ("method", *place.dims)]
        has_folds = "fold" in pooled_dims  # Their biases could cancel, so the map shows sizes.
        is_signed = self.score not in _UNSIGNED_SCORES and not has_folds
        values = score if is_signed else abs(score)
        values = values.mean(pooled_dims)

        sizes = abs(values.sel({"method": self._method_labels})).fillna(0)
        probability = 0.99 if sizes.size > _MAX_CELLS_FOR_FULL_SCALE else 1
        top = max(float(sizes.quantile(probability)), self._min_extent_of(self.score))
        if is_signed:
            colours = {"vmin": -top, "vmax": top, "cmap": "RdBu_r"}
        else:
            colours = {"vmin": 0, "vmax": top, "cmap": "viridis"}
        labels = self._labels
        if len(axes) != len(labels):
            labels = self._method_labels[:1]
        for ax, label in zip(axes, labels, strict=True):
            mesh = draw_map(ax, values.sel({"method": label}), **colours)

        name = score.attrs["long_name"]
        if has_folds and self.score.endswith("bias"):
            name += ", absolute"
        caption = textwrap.fill(with_units(name, difference_units(score.attrs["units"])), 34)
        axes[0].figure.colorbar(mesh, ax=axes, label=caption, extend="both" if is_signed else "max", shrink=0.8)
        return labels
