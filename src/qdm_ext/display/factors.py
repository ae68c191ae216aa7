"""A map of what a trained method does to a value."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from qdm_ext import options
from qdm_ext.cf.variables import Variable
from qdm_ext.display.maps import draw_map
from qdm_ext.display.style import difference_units, with_units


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
