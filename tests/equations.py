"""Slow and obvious versions of the equations, for one series at a time."""

import numpy as np
from scipy import interpolate, stats


def valid(values):
    return values[np.isfinite(values)]


def labels(da, group):
    if group == "time":
        return np.zeros(da.time.size, int)
    month = da.time.dt.month.values
    return {"time.month": month - 1, "time.season": month % 12 // 3, "time.dayofyear": da.time.dt.dayofyear.values - 1}[
        group
    ]


def pool(values, own, label, window):
    """The windows of all steps of a group."""
    steps = (np.flatnonzero(own == label)[:, None] + np.arange(window) - window // 2).ravel()
    return valid(values[steps[(steps >= 0) & (steps < own.size)]].ravel())


def probability(values, sample):
    under, upto = np.searchsorted(np.sort(sample), values, "left"), np.searchsorted(np.sort(sample), values, "right")
    return np.where(np.isfinite(values), (under + upto - 1) / 2 / (sample.size - 1), np.nan)


def _along(nodes, factors, p, interp):
    if interp == "nearest":
        return interpolate.interp1d(nodes, factors, "nearest")(np.clip(p, nodes[0], nodes[-1]))
    if interp == "linear":
        return np.interp(p, nodes, factors)
    return interpolate.PchipInterpolator(nodes, factors)(np.clip(p, nodes[0], nodes[-1]))


def factor_mapping(top, bottom, x, kind, group="time", window=1, interp="nearest", n=20):
    """x + Q_top(p) - Q_bottom(p), or the ratio, with p = F_x(x)."""
    nodes, own = (np.arange(n) + 0.5) / n, labels(x, group)
    af, trained = [], [(da.values, labels(da, group)) for da in (top, bottom)]
    for label in range(own.max() + 1):
        a, b = (np.quantile(pool(*series, label, window), nodes) for series in trained)
        af.append(a / b if kind == "*" else a - b)
    passed = x.time.dt.day.values / x.time.dt.days_in_month.values
    offset = {"time.month": passed - 0.5, "time.season": (x.time.dt.month.values % 3 + passed) / 3 - 0.5}.get(group)
    out = np.full(x.shape, np.nan)
    for label in range(len(af)):
        here = own == label
        p = probability(x.values[here], pool(x.values, own, label, window))
        factor = _along(nodes, af[label], p, interp)
        if interp != "nearest" and offset is not None:
            around = np.array([_along(nodes, af[(label + k) % len(af)], p, interp) for k in range(-2, 3)])
            known, steps = np.isfinite(p), np.arange(-2.0, 3)
            curves = (
                interpolate.PchipInterpolator(steps, around[:, known])
                if interp == "cubic"
                else interpolate.interp1d(steps, around[:, known].T)
            )
            factor[known] = curves(offset[here][known]).diagonal()
        out[here] = x.values[here] * factor if kind == "*" else x.values[here] + factor
    return out


def cdft(ref, hist, sim, kind, shift, n=1000):
    nodes = np.linspace(0, 1, n)
    if shift and kind == "*":
        hist, sim = hist * ref.mean() / hist.mean(), sim * ref.mean() / hist.mean()
    elif shift:
        hist, sim = hist + ref.mean() - hist.mean(), sim + ref.mean() - hist.mean()
    y = np.interp((stats.rankdata(sim) - 1) / (sim.size - 1), nodes, np.quantile(ref, nodes))
    at = np.interp(y, np.quantile(hist, nodes), nodes)
    return np.quantile(sim, at), at


TRANSFER = {
    "scale": lambda x, b: b * x,
    "linear": lambda x, a, b: a + b * x,
    "power": lambda x, b, c: b * x**c,
    "power.x0": lambda x, b, c, x0: b * (x - x0) ** c,
    "expasympt": lambda x, a, b, tau: (a + b * x) * (1 - np.exp(-x / tau)),
    "expasympt.x0": lambda x, a, b, x0, tau: (a + b * x) * (1 - np.exp(-(x - x0) / tau)),
}


def quantile_pairs(ref, hist, wet=True):
    x, y = (np.quantile(valid(v), np.linspace(0, 1, 1001), method="median_unbiased") for v in (hist, ref))
    return (x[y > 1e-12], y[y > 1e-12]) if wet else (x, y)


def isimip_bounded(o, h, s, a, b):
    if h > o and s <= h:
        return a + (o - a) * (s - a) / (h - a)
    if h < o and s >= h:
        return b - (b - o) * (b - s) / (b - h)
    return min(max(o + s - h, a), b)


def isimip_mixed(o, h, s):
    g = 1 if o <= h else (1 + np.cos(np.pi * (o / h - 1) / 8)) / 2 if o < 9 * h else 0
    return g * o * (np.clip(s / h, 0.01, 100) if h else 1) + (1 - g) * (o + s - h)
