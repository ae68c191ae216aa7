"""The two figures of a trained object: the curves of one cell, and a map of what the method does to a value."""

import calendar
import textwrap
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from qdm_ext import options
from qdm_ext.cf.timeaxis import month_lengths
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.groups import SEASONS
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.sweep import Status
from qdm_ext.plotting.maps import cell_indices, draw_map, mappable_place, place_name
from qdm_ext.plotting.style import COLOURS, difference_units, escape_mathtext, new_figure, style_axes, with_units
from qdm_ext.plotting.trained import AxisLabel, Curves, TrainedObject, model_quantiles

# The dimensions of trained tables that are not cells.
_TABLE_DIMS = {
    "group",
    "month",
    "season",
    "dayofyear",
    "hour",
    "quantiles",
    "pairs",
    "tail",
    "fragment",
    "reference_day",
    "calendar_month",
    "calendar_day",
    "solar_day",
}
_UNTRAINED = [Status.NO_DATA, Status.TOO_FEW_VALUES, Status.FIT_FAILED]
_MONTHS = range(1, 13)
_MOST_CURVES = 12
_MOST_DISTINCT_COLOURS = 4
_LEAST_LOG_RATIO = 1e-3  # Of a colour scale, so that its ticks differ in three digits.


# Choosing what to show.


@dataclass(frozen=True, kw_only=True)
class TableSelection:
    """The trained tables, in the groups and the cells that the user chose."""

    ds: xr.Dataset
    cell_dims: list[str]
    """The dimensions of the cells, before any was chosen."""
    months: list[int] | None
    """The months of the chosen groups. None means that all groups are shown."""
    period_name: str
    """The chosen month or group, for the subtitle."""

    @classmethod
    def of(cls, trained: TrainedObject, chosen: Mapping[str, Any]) -> "TableSelection":
        """Select by the keywords of `Trained.plot`."""
        ds = trained.ds
        prop = trained.group.prop
        labels = ds[prop].values

        cell = dict(chosen)
        months = None
        period_name = ""
        if "month" in cell:
            month = _month_number(cell.pop("month"))
            months = [month]
            period_name = calendar.month_name[month]
            has_month = np.array([month in _months_covered(prop, label) for label in labels])
            ds = _keep_groups(ds, prop, has_month, period_name)
        elif prop in cell:
            label = cell.pop(prop)
            period_name = f"{prop} {label}"
            ds = _keep_groups(ds, prop, labels == label, period_name)
            months = _months_covered(prop, label)

        cell_dims = [str(dim) for dim in ds["status"].dims if dim not in _TABLE_DIMS]
        ds = ds.isel(cell_indices(ds, cell_dims, cell))
        return cls(ds=ds, cell_dims=cell_dims, months=months, period_name=period_name)

    def first_trained_cell(self, keep: Collection[str] = ()) -> "TableSelection":
        """Take the first trained cell along the dimensions that the user has left open, but for those to `keep`."""
        status = self.ds["status"]
        open_dims = [dim for dim in self.cell_dims if dim in status.dims and dim not in keep]
        if not open_dims:
            return self
        other_dims = [dim for dim in status.dims if dim not in open_dims]
        is_trained = (~status.isin(_UNTRAINED)).any(other_dims)
        first = np.unravel_index(is_trained.values.argmax(), is_trained.shape)
        indices = dict(zip(is_trained.dims, first, strict=True))
        return replace(self, ds=self.ds.isel(indices))


def _months_covered(prop: str, label: Any) -> list[int]:
    """List the months that a group has days in."""
    if prop == "month":
        return [int(label)]
    if prop == "season":
        return [month for month in _MONTHS if SEASONS[month % 12 // 3] == label]
    if prop == "dayofyear":
        last_days = np.cumsum(month_lengths(np.ones(1), "noleap"))
        return [int(np.searchsorted(last_days, min(label, 365))) + 1]
    return list(_MONTHS)


def _month_number(month: Any) -> int:
    """Read a month, as its number, its name or the abbreviation of that."""
    if isinstance(month, str):
        for number in _MONTHS:
            if month.lower() in (calendar.month_abbr[number].lower(), calendar.month_name[number].lower()):
                return number
    return options.whole_number("month", month, 1, 12)


def _keep_groups(ds: xr.Dataset, prop: str, is_kept: Array, period_name: str) -> xr.Dataset:
    if not is_kept.any():
        labels = options.listed(ds[prop].values, 12)
        raise ValueError(f"There are no tables for {period_name}. There are tables for {prop} {labels}.")
    return ds.isel({prop: is_kept})


def _add_titles(ax: Axes, trained: TrainedObject, selection: TableSelection) -> None:
    """Name the method and the cell, and below them the variable and the chosen months."""
    title = trained.declaration.name
    place = place_name(selection.ds, selection.cell_dims)
    if place:
        title += f" at {place}"
    ax.set_title(escape_mathtext(title), loc="left", wrap=True, pad=18)

    details = []
    if trained._variable.name:
        details.append(str(trained._variable))
    if selection.period_name:
        details.append(selection.period_name)
    subtitle = escape_mathtext(", ".join(details))
    ax.annotate(subtitle, (0, 1), xytext=(0, 5), xycoords="axes fraction", textcoords="offset points", fontsize=9)


# The curves of one cell.


def plot_curves(trained: TrainedObject, selection: TableSelection, ax: Axes | None) -> Figure:
    """Draw one cell's curve for each group, on `ax` or in a new figure."""
    selection = selection.first_trained_cell()
    is_new_figure = ax is None
    if ax is None:
        ax = new_figure(7, 4.4).subplots()

    ds = selection.ds.compute()
    prop = trained.group.prop
    curves = _in_display_units(trained._curves(ds), trained._variable)
    _draw_curves(ax, curves, prop, ds[prop].values)

    handles, _ = ax.get_legend_handles_labels()
    if len(handles) > 1:
        if is_new_figure:
            ax.figure.legend(loc="outside right center", frameon=False)
        else:
            ax.legend(frameon=False, fontsize=8)
    _add_titles(ax, trained, selection)
    style_axes(ax)
    return cast(Figure, ax.figure)


def _in_display_units(curves: Curves, variable: Variable) -> Curves:
    """Convert the axes that have the units of the variable to those in which it is shown, such as °C or mm/d."""
    display = variable.shown

    def has_variable_units(label: AxisLabel) -> bool:
        _, units = label
        return units is not None and units == variable.units

    if has_variable_units(curves.x_label):
        points = None
        if curves.points:
            points = tuple(values * display.scale + display.offset for values in curves.points)
        x = curves.x * display.scale + display.offset
        curves = replace(curves, x=x, x_label=(curves.x_label[0], display.units), points=points)

    if has_variable_units(curves.y_label):
        y = curves.y * display.scale
        if curves.neutral is None:  # Otherwise y is a difference, which takes no offset.
            y = y + display.offset
        curves = replace(curves, y=y, y_label=(curves.y_label[0], display.units))
    return curves


def _draw_curves(ax: Axes, curves: Curves, prop: str, labels: Array) -> None:
    """Draw the curves of the groups `labels`, and the line that means no change."""
    groups = _groups_to_draw(prop, labels.size)
    for position, group in enumerate(groups):
        if np.isnan(curves.y[group]).all():
            continue
        colour, dashes = _line_style(position, groups.size)
        name = _group_name(prop, labels[group])
        ax.plot(curves.x[group], curves.y[group], dashes, color=colour, linewidth=1.5, label=name)
        if curves.points:
            x, y = curves.points
            ax.plot(x[group], y[group], "o", color=colour, markersize=3.5, alpha=0.45, markeredgewidth=0)

    ax.set_xscale("log" if curves.is_log_x else "linear")
    _, x_units = curves.x_label
    _, y_units = curves.y_label
    if curves.neutral is not None:
        ax.axhline(curves.neutral, color="0.4", linewidth=0.8, zorder=1)
    elif x_units == y_units:
        low, high = ax.get_xlim()
        ax.plot([low, high], [low, high], ":", color="0.4", linewidth=0.8, scalex=False, scaley=False)
    ax.set(xlabel=with_units(*curves.x_label), ylabel=with_units(*curves.y_label))


def _groups_to_draw(prop: str, count: int) -> Array:
    """Give the indices of at most 12 groups: all of them, every other hour, or a day in the middle of each month."""
    if count <= _MOST_CURVES:
        return np.arange(count)
    if prop == "hour":
        return np.arange(0, 24, 2)
    first_day = min(14, count // 2)
    return np.arange(first_day, count, 30)[:_MOST_CURVES]


def _line_style(position: int, count: int) -> tuple[Any, str]:
    """Give the colour and the dashes of one of `count` curves."""
    if count <= _MOST_DISTINCT_COLOURS:
        return COLOURS[position], "-"
    # Viridis out to midsummer and back, with the second half of the year dashed: no hue has to be told apart.
    months_from_january = min(position, 12 - position)
    colour = mpl.colormaps["viridis"](0.9 * months_from_january / 6)
    dashes = "--" if position > 6 else "-"
    return colour, dashes


def _group_name(prop: str, label: Any) -> str:
    if prop == "month":
        return calendar.month_abbr[label]
    if prop == "dayofyear":
        return f"day {label}"
    if prop == "hour":
        return f"{label} h"
    return str(label)


# The map of the factors.


class _MappedLevels(NamedTuple):
    """Levels of `hist`, such as its quantiles, and what the method turns them into."""

    before: xr.DataArray
    after: xr.DataArray

    @classmethod
    def of(cls, ds: xr.Dataset, kind: str, months: list[int] | None) -> "_MappedLevels":
        """Read them from whichever tables the method has: factors, quantiles, or monthly means."""
        if "af" in ds:
            before = ds["hist_q" if "hist_q" in ds else "hist_mean"]
            if kind == "*":
                return cls(before, before * ds["af"])
            return cls(before, before + ds["af"])

        if "ref_q" in ds and "quantiles" in ds.coords:
            return cls(model_quantiles(ds), ds["ref_q"])

        if "observed_mean" not in ds:
            raise ValueError("This object has no factors to map. Draw one cell's curves, with lat= and lon=.")
        if months:
            month_dim = next(dim for dim in ds["observed_mean"].dims if "month" in str(dim))
            ds = ds.isel({month_dim: np.array(months) - 1})
        return cls(ds["past_mean"], ds["observed_mean"])

    def at_quantile(self, quantile: float) -> "_MappedLevels":
        """Keep the quantile that is nearest."""
        if "quantiles" not in self.before.dims:
            raise ValueError("This method has no factor for each quantile. Leave quantile= out, to map the mean's.")
        if not (options.is_number(quantile) and 0 <= quantile <= 1):
            raise ValueError(f"quantile must be a probability from 0 to 1, not {quantile!r}.")
        before = self.before.sortby("quantiles").sel(quantiles=quantile, method="nearest")
        after = self.after.sortby("quantiles").sel(quantiles=quantile, method="nearest")
        return _MappedLevels(before, after)

    def mean_per_cell(self, cell_dims: Collection[str]) -> "_MappedLevels":
        """Average over groups and quantiles, where both sides have a value."""
        other_dims = [dim for dim in self.before.dims if dim not in cell_dims]
        is_valid = (self.before + self.after).notnull()
        before = self.before.where(is_valid).mean(other_dims).compute()
        after = self.after.where(is_valid).mean(other_dims).compute()
        return _MappedLevels(before, after)


def plot_factor_map(
    trained: TrainedObject, selection: TableSelection, quantile: float | None, ax: Axes | None
) -> Figure:
    """Map the factor of a quantile, or without one that of the mean, on `ax` or in a new figure."""
    place = mappable_place(selection.ds)
    if place is None:
        raise ValueError("A map needs several cells with latitudes and longitudes. Leave out 'map' for the curves.")
    selection = selection.first_trained_cell(keep=place.dims)

    levels = _MappedLevels.of(selection.ds, trained.kind, selection.months)
    statistic = "the mean"
    if quantile is not None:
        levels = levels.at_quantile(quantile)
        statistic = f"quantile {float(levels.before['quantiles']):.3g}"
    before, after = levels.mean_per_cell(place.dims)

    if ax is None:
        ax = new_figure(7, 4.8).subplots()
    variable = trained._variable
    colormap = "BrBG" if variable.takes_ratios else "RdBu_r"
    # A method with factors is shown as it applies them, and any other as suits the variable.
    if trained.kind == "*" or (variable.takes_ratios and "af" not in selection.ds):
        ratio = after / before.where(before > 0)
        _draw_ratios(ax, ratio, label=f"Ratio of {statistic}", colormap=colormap)
    else:
        shift = (after - before) * variable.shown.scale
        label = with_units(f"Shift of {statistic}", difference_units(variable.shown.units))
        _draw_shifts(ax, shift, label=label, colormap=colormap)

    _add_titles(ax, trained, selection)
    style_axes(ax)
    return cast(Figure, ax.figure)


def _robust_magnitude(values: Array) -> float:
    """Give the 99th percentile of the finite absolute values, so that a few outliers do not set a colour scale."""
    magnitudes = np.abs(values[np.isfinite(values)])
    if not magnitudes.size:
        return 0
    return np.percentile(magnitudes, 99)


def _draw_shifts(ax: Axes, shift: xr.DataArray, *, label: str, colormap: str) -> None:
    """Map differences, on a scale that is centred on 0."""
    half_range = _robust_magnitude(shift.values) or 1
    mesh = draw_map(ax, shift, norm=CenteredNorm(halfrange=half_range), cmap=colormap)
    ax.figure.colorbar(mesh, ax=ax, label=textwrap.fill(label, 40), extend="both", shrink=0.85)


def _draw_ratios(ax: Axes, ratio: xr.DataArray, *, label: str, colormap: str) -> None:
    """Map ratios, on a logarithmic scale that is centred on 1."""
    log_ratio = np.log(ratio.where(ratio > 0).values)
    half_range = max(_robust_magnitude(log_ratio), _LEAST_LOG_RATIO)
    mesh = draw_map(ax, ratio, norm=LogNorm(np.exp(-half_range), np.exp(half_range)), cmap=colormap)

    bar = ax.figure.colorbar(mesh, ax=ax, label=textwrap.fill(label, 40), extend="both", shrink=0.85)
    bar.set_ticks(np.exp(np.linspace(-half_range, half_range, 5)).tolist())
    bar.ax.yaxis.set(major_formatter=FormatStrFormatter("%.3g"), minor_formatter=NullFormatter())
    bar.minorticks_off()
