"""Curves of each method's held-out error: by quantile, by month and by hour."""

import calendar
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext.plotting.style import plain, with_units

_SHOWN_PERCENT = (0.1, 1, 5, 10, 25, 50, 75, 90, 95, 99, 99.9)
_FEW = 40  # Of more folds and cells, the extremes would say nothing of the rest.
AXES = {"quantiles": "probability", "seasonal_cycle": "month", "daily_cycle": "hour"}


def _ticks(ax: Any, error: xr.DataArray, dim: str) -> tuple[xr.DataArray, np.ndarray]:
    if dim == "probability":
        ax.set_xticks(range(len(_SHOWN_PERCENT)), [f"{p:g}" for p in _SHOWN_PERCENT])
        ax.set_xlabel("Percentile")
        return error.sel(probability=np.divide(_SHOWN_PERCENT, 100), method="nearest"), np.arange(len(_SHOWN_PERCENT))
    if dim == "pair":
        ax.set_xticks(range(error.sizes[dim]), [plain(name).replace(" and ", "\n") for name in error[dim].values])
        return error, np.arange(error.sizes[dim])
    if dim == "month":
        ax.set_xticks(range(1, 13), [name[0] for name in calendar.month_abbr[1:]])
        ax.set_xlabel("Month")
    else:
        ax.set(xticks=np.arange(0, 25, 3), xlabel="Hour of the stamps")
    return error, error[dim].values


def draw_errors(
    ax: Any, error: xr.DataArray, dim: str, styles: Mapping[str, Mapping[str, Any]], units: str, least: float
) -> str:
    """Draw `error` along `dim`, and give a key to it. Sizes are averaged, since errors of opposite sign would cancel.

    The axis fits the adjusted series, and reaches at `least` so far.
    """
    error, x = _ticks(ax, error, dim)
    samples = error.transpose("method", dim, ...).values.reshape(error.sizes["method"], x.size, -1)
    count, labels = int(np.isfinite(samples).any(axis=(0, 1)).sum()), error.indexes["method"]
    sizes = xr.DataArray(samples if count == 1 else np.abs(samples), dims=("method", dim, "sample"))
    sizes = sizes.where(sizes.notnull().any("sample"), np.inf)
    ends = sizes.quantile((0, 1) if count <= _FEW else (0.05, 0.95), "sample") if count else sizes.T[:2] * np.nan
    with np.errstate(invalid="ignore"):
        means, (low, high) = (np.where(np.isfinite(own), own, np.nan) for own in (sizes.mean("sample"), ends))
    spacing = 0.6 * (np.diff(x).min() if x.size > 1 else 1) / len(styles)
    for k, (label, style) in enumerate(styles.items()):
        row, beside = labels.get_loc(label), x + (k - (len(styles) - 1) / 2) * spacing
        ax.plot(beside, means[row], linewidth=1.4, marker="o", markersize=2.5, label=plain(label), **style)
        if count > 1:
            ax.vlines(beside, low[row], high[row], color=style["color"], linewidth=1.6, alpha=0.35)
    rows = [labels.get_loc(label) for label in styles if label != "raw" or len(styles) == 1]
    line, reach = (np.nanmax(np.abs(own[rows]), initial=0) for own in (means, high))
    top = 1.08 * max(min(reach, 3 * line), line, least)
    ax.set(ylim=(-top * (count == 1), top), ylabel=with_units("Error" if count == 1 else "Absolute error", units))
    if count == 1:
        ax.axhline(0, color="black", linewidth=0.8, zorder=1)
    if "raw" in styles and (worst := np.nanmax(np.abs(means[labels.get_loc("raw")]), initial=0)) > top:
        ax.set_title(f"raw: up to {worst:.3g}", loc="right", fontsize=8, color="0.4")
    span = "range" if count <= _FEW else "5th to 95th percentile"
    return f"Curves: mean over held-out folds and cells. Vertical bars: their {span}." * (count > 1)
