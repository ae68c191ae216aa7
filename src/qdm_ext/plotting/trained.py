"""How a trained object shows itself: a figure of what it learned, and a short table in notebooks.

A map of what a trained method does to a value.
"""

import calendar
import html
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from qdm_ext import options
from qdm_ext.cf.timeaxis import month_lengths
from qdm_ext.cf.variables import Variable
from qdm_ext.engine.groups import SEASONS
from qdm_ext.kernels.jit import Array
from qdm_ext.plotting.maps import draw_map, picked, place_name
from qdm_ext.plotting.style import difference_units, with_units


def _before_and_after(ds: xr.Dataset, kind: str, months: list[int] | None) -> tuple[xr.DataArray, xr.DataArray]:
    """Give levels of the model's past, and what the method makes of them."""
    if "af" in ds:
        before = ds["hist_q" if "hist_q" in ds else "hist_mean"]
        return before, before * ds["af"] if kind == "*" else before + ds["af"]
    if "ref_q" in ds and "quantiles" in ds.coords:
        return ds["hist_q"] + ds.get("wet_threshold", 0.0), ds["ref_q"]
    if "observed_mean" not in ds:
        raise ValueError("This object has no factors to map. Draw one cell's curves, with lat= and lon=.")
    dim = next(str(dim) for dim in ds["observed_mean"].dims if "month" in str(dim))
    own = ds.isel({dim: np.array(months) - 1}) if months else ds
    return own["past_mean"], own["observed_mean"]


def draw_factors(
    ax: Any, ds: xr.Dataset, kind: str, variable: Variable, cells: tuple[str, ...], months: list[int] | None, p: Any
) -> None:
    """Map the factor of the quantile `p`, or without one that of the mean, over the groups that `ds` has."""
    before, after = _before_and_after(ds, kind, months)
    if p is not None:
        if "quantiles" not in before.dims:
            raise ValueError("This method has no factor for each quantile. Leave quantile= out, to map the mean's.")
        if not (options.is_number(p) and 0 <= p <= 1):
            raise ValueError(f"quantile must be a probability from 0 to 1, not {p!r}.")
        before, after = (side.sortby("quantiles").sel(quantiles=p, method="nearest") for side in (before, after))
    what = "the mean" if p is None else f"quantile {float(before['quantiles']):.3g}"
    pooled, known = [dim for dim in before.dims if dim not in cells], (before + after).notnull()
    before, after = (side.where(known).mean(pooled).compute() for side in (before, after))
    is_ratio = kind == "*" or (variable.takes_ratios and "af" not in ds)
    field = after / before.where(before > 0) if is_ratio else (after - before) * variable.shown.scale
    sizes = np.abs(np.log(field.where(field > 0).values) if is_ratio else field.values)
    reach = max(np.percentile(sizes[np.isfinite(sizes)], 99) if np.isfinite(sizes).any() else 0, 1e-3 * is_ratio) or 1
    norm = LogNorm(np.exp(-reach), np.exp(reach)) if is_ratio else CenteredNorm(halfrange=reach)
    label = f"Ratio of {what}" if is_ratio else with_units(f"Shift of {what}", difference_units(variable.shown.units))
    mesh = draw_map(ax, field, norm=norm, cmap="BrBG" if variable.takes_ratios else "RdBu_r")
    bar = ax.figure.colorbar(mesh, ax=ax, label=textwrap.fill(label, 40), extend="both", shrink=0.85)
    if is_ratio:
        bar.set_ticks(np.exp(np.linspace(-reach, reach, 5)))
        bar.ax.yaxis.set(major_formatter=FormatStrFormatter("%.3g"), minor_formatter=NullFormatter())
        bar.minorticks_off()


if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLE_DIMS = {"group", "month", "season", "dayofyear", "quantiles", "pairs", "hour", "fragment", "reference_day"}
_TABLE_DIMS |= {"tail", "calendar_month", "calendar_day", "solar_day"}


@dataclass(frozen=True)
class Curves:
    """One curve per group, as arrays (groups, n), with the labels and units of the axes."""

    x: Array
    y: Array
    x_label: tuple[str, str | None]
    y_label: tuple[str, str | None]
    points: tuple[Array, ...] | None = None
    """The data that the curves were fitted to."""
    neutral: float | None = None
    """The level that means no change. None draws the line y = x, where the axes have the same units."""
    is_log_x: bool = False


def factor_curves(ds: xr.Dataset, kind: str, what: str) -> Curves:
    """Show the table `af` against probability."""
    af = ds["af"].transpose(..., "quantiles")
    label = (f"{what}, as a ratio", None) if kind == "*" else (what, af.attrs.get("units"))
    x = np.broadcast_to(ds["quantiles"].values, af.shape)
    return Curves(x, af.values, ("Probability", None), label, neutral=float(kind == "*"))


def level_curves(ds: xr.Dataset, kind: str) -> Curves:
    """Show a table `af` of one factor per group, which holds at every probability."""
    return factor_curves(ds[["af"]].expand_dims(quantiles=[0.0, 1.0]), kind, "Change")


def transfer_curves(x: Array, y: Array, units: str | None, points: tuple[Array, Array] | None = None) -> Curves:
    """Show observed against modelled values."""
    return Curves(x, y, ("Model", units), ("Observed", units), points)


def quantile_curves(ds: xr.Dataset) -> Curves:
    """Show the table `ref_q` against `hist_q`, which was stored less any wet threshold."""
    hist_q = ds["hist_q"] + ds.get("wet_threshold", 0.0)
    return transfer_curves(hist_q.values, ds["ref_q"].values, ds["ref_q"].attrs.get("units"))


def _one_cell(ds: xr.Dataset, dims: list[str]) -> xr.Dataset:
    """Take the first trained cell along those of `dims` that are left."""
    if left := [dim for dim in dims if dim in ds["status"].dims]:
        status = ds["status"]
        trained = (~status.isin([2, 3, 4])).any([dim for dim in status.dims if dim not in left])
        ds = ds.isel(dict(zip(trained.dims, np.unravel_index(trained.values.argmax(), trained.shape), strict=True)))
    return ds


def _month(given: Any) -> int:
    names = [name.lower() for name in (*calendar.month_abbr[1:], *calendar.month_name[1:])]
    is_named = isinstance(given, str) and given.lower() in names
    return names.index(given.lower()) % 12 + 1 if is_named else options.whole_number("month", given, 1, 12)


def _groups(ds: xr.Dataset, prop: str, chosen: dict[str, Any]) -> tuple[xr.Dataset, list[int] | None, str]:
    """Keep the groups of the month or the group that is `chosen`. Also give their months, and a name for them."""
    labels, months = ds[prop].values, np.arange(1, 13)
    of_day = np.searchsorted(np.cumsum(month_lengths(np.ones(1), "noleap")), np.minimum(np.arange(367), 365)) + 1
    of_group = {"month": lambda g: months == g, "dayofyear": lambda g: months == of_day[g]}
    of_group["season"] = lambda g: months % 12 // 3 == SEASONS.index(g)
    covers = np.array([of_group.get(prop, lambda _: months > 0)(label) for label in labels])
    if "month" in chosen:
        month = _month(chosen.pop("month"))
        kept, wanted, name = covers[:, month - 1], [month], calendar.month_name[month]
    elif prop in chosen:
        label = chosen.pop(prop)
        kept, name = labels == label, f"{prop} {label}"
        wanted = months[covers[kept].any(axis=0)].tolist()
    else:
        return ds, None, ""
    if not kept.any():
        raise ValueError(f"There are no tables for {name}. They have the {prop} {options.listed(labels, 12)}.")
    return ds.isel({prop: kept}), wanted, name


def _as_shown(curves: Curves, variable: Variable) -> Curves:
    """Take the axes that have the units of the variable to those in which it is shown."""
    shown = variable.shown

    def axis(values: Array, label: tuple[str, str | None], offset: float) -> tuple[Array, tuple[str, str | None]]:
        is_own = label[1] is not None and label[1] == variable.units
        return (values * shown.scale + offset, (label[0], shown.units)) if is_own else (values, label)

    x, x_label = axis(curves.x, curves.x_label, shown.offset)
    y, y_label = axis(curves.y, curves.y_label, shown.offset if curves.neutral is None else 0.0)
    points = curves.points and tuple(axis(side, curves.x_label, shown.offset)[0] for side in curves.points)
    return replace(curves, x=x, y=y, x_label=x_label, y_label=y_label, points=points)


def plot_trained(trained: Any, kind: str, quantile: Any, ax: Any, chosen: Mapping[str, Any]) -> "Figure":
    """Draw the curves of one cell, or a map of the factors."""
    from qdm_ext.plotting.maps import mapped_place
    from qdm_ext.plotting.style import new_figure, plain, tidy

    kind, cell = options.one_of("kind", kind, ("curves", "map", "maps")), dict(chosen)
    ds, months, when = _groups(trained.ds, trained.group.prop, cell)
    dims = [str(dim) for dim in ds["status"].dims if dim not in _TABLE_DIMS]
    ds = ds.isel(picked(ds, dims, cell))
    place = None if kind == "curves" else mapped_place(ds)
    if kind != "curves" and place is None:
        raise ValueError("A map needs several cells with latitudes and longitudes. Leave out 'map' for the curves.")
    if kind == "curves" and quantile is not None:
        raise ValueError("quantile= chooses what a map shows. The curves have every quantile.")
    ds = _one_cell(ds, [dim for dim in dims if not place or dim not in place.dims])
    variable, where = trained._variable, place_name(ds, dims)
    axes: Any = ax or new_figure(7, 4.8 if place else 4.4).subplots()
    if place:
        draw_factors(axes, ds, trained.kind, variable, place.dims, months, quantile)
    else:
        _draw_curves(axes, trained, ds.compute())
        if len(axes.get_legend_handles_labels()[0]) > 1:
            ax.legend(frameon=False, fontsize=8) if ax else axes.figure.legend(
                loc="outside right center", frameon=False
            )
    axes.set_title(plain(type(trained).__name__ + f" at {where}" * bool(where)), loc="left", wrap=True, pad=18)
    about = ", ".join(filter(None, [variable.name and str(variable), when]))
    axes.annotate(plain(about), (0, 1), (0, 5), xycoords="axes fraction", textcoords="offset points", fontsize=9)
    tidy(axes)
    return axes.figure


def _draw_curves(ax: Any, trained: Any, ds: xr.Dataset) -> None:
    """Draw the curves of one cell, coloured by group."""
    import matplotlib as mpl

    from qdm_ext.plotting.style import COLOURS, with_units

    curves, prop = _as_shown(trained._curves(ds), trained._variable), trained.group.prop
    labels = ds[prop].values
    shown = (
        np.arange(labels.size)
        if labels.size <= 12
        else np.arange(0, 24, 2)
        if prop == "hour"
        else np.arange(min(14, labels.size // 2), labels.size, 30)[:12]
    )
    for k, g in enumerate(shown):
        if np.isnan(curves.y[g]).all():
            continue
        # Viridis out to midsummer and back, with the second half of the year dashed: no hue has to be told apart.
        colour = COLOURS[k] if shown.size <= 4 else mpl.colormaps["viridis"](0.9 * min(k, 12 - k) / 6)
        name = (
            calendar.month_abbr[labels[g]]
            if prop == "month"
            else f"day {labels[g]}"
            if prop == "dayofyear"
            else f"{labels[g]} h"
            if prop == "hour"
            else labels[g]
        )
        ax.plot(curves.x[g], curves.y[g], "--" if k > 6 else "-", color=colour, linewidth=1.5, label=str(name))
        if curves.points:
            ax.plot(curves.points[0][g], curves.points[1][g], "o", color=colour, markersize=3.5, alpha=0.45, mew=0)
    ax.set_xscale("log" if curves.is_log_x else "linear")
    if curves.neutral is not None:
        ax.axhline(curves.neutral, color="0.4", linewidth=0.8, zorder=1)
    elif curves.x_label[1] == curves.y_label[1]:
        low, high = ax.get_xlim()
        ax.plot([low, high], [low, high], ":", color="0.4", linewidth=0.8, scalex=False, scaley=False)
    ax.set(xlabel=with_units(*curves.x_label), ylabel=with_units(*curves.y_label))


def summary_html(trained: Any) -> str:
    """Tabulate the options and the size of the tables. Nothing is computed."""
    ds, group = trained.ds, trained.group
    rows = {name: value for name, value in trained.items() if name not in trained._repr_hide_params}
    rows["group"] = group.name + f", window {group.window}" * (group.window > 1)
    rows["group"] += f", pooled over {options.listed(group.add_dims)}" * bool(group.add_dims)
    rows["variable"], rows["units"] = trained.variable or "not recognised", trained.train_units
    rows["dimensions"] = options.listed(f"{dim}: {size}" for dim, size in ds.sizes.items())
    rows["tables"] = f"{options.listed(ds.data_vars)} ({ds.nbytes / 1e6:.3g} MB{', lazy' * bool(ds.chunks)})"
    cell = '<{0} style="text-align:left;padding:1px 8px">{1}</{0}>'
    body = "".join(
        f"<tr>{cell.format('th', html.escape(str(name)))}{cell.format('td', html.escape(str(value)))}</tr>"
        for name, value in rows.items()
    )
    return f"<div><strong>{html.escape(type(trained).__name__)}</strong><table>{body}</table></div>"
