"""The tables of docs/validation.md on reordering and downscaling. validation.py writes them."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import qdm_ext

DATA = Path(os.environ["QDM_EXT_REFERENCE_DATA"]) / "data"
SIX = ["hurs", "pr", "rsds", "sfcWind", "tas", "tasrange"]
monthly = partial(qdm_ext.adjust, "ECDFm", group="time.month")


def compared(ref, hist, option, values, resamples=99):
    """Give the table of `ECDFm` by month with each of the values of an option."""
    methods = {label: ("ECDFm", {option: value}) for label, value in values.items()}
    return (
        qdm_ext.compare(ref, hist, methods=methods, group="time.month", resamples=resamples).table("auto").drop("raw")
    )


def stacked(tables, columns):
    """Join tables, with their marks."""
    joined = pd.concat([table.rename(index=lambda m, name=name: f"{name}, {m}") for name, table in tables.items()])
    marks = {f"{name}, {m}": own for name, table in tables.items() for m, own in table.attrs["significant"].items()}
    joined = joined[columns]
    joined.attrs["significant"] = marks
    return joined


def isimip():
    """Give the observations, the past and the future of one cell."""
    files = (xr.load_dataset(DATA / f"isimip_{name}.nc") for name in ("obs", "hist", "future"))
    return [ds[SIX].sel(lat=53.5, method="nearest").squeeze() for ds in files]


def in_time(obs, model):
    """Score persistence without and with the step."""
    pairs = {"Canada `tasmax` (K)": (obs.tasmax, model.tasmax), "Canada `pr` (mm/d)": (obs.pr, model.pr)}
    pairs["Norway `pr` (mm/d)"] = [xr.load_dataset(DATA / f"norway_{name}.nc").pr for name in ("obs", "model")]
    pairs["Germany `hurs` (%)"] = [ds.hurs for ds in isimip()[:2]]
    tables = {name: compared(*own, "reorder", {"plain": None, "reordered": "time"}) for name, own in pairs.items()}
    scores = ["interannual_std", "autocorrelation", "warm_spell", "cold_spell", "dry_spell", "return_value"]
    return stacked(tables, [f"{name}_bias" for name in scores])


def spearman(ds):
    """Give the correlations (months, pairs)."""
    months = [own.to_dataframe()[SIX].corr("spearman").values for _, own in ds.groupby("time.month")]
    return np.array(months)[:, *np.triu_indices(len(SIX), 1)]


def anomalies(da):
    """Remove the monthly means."""
    return da.groupby("time.month") - da.groupby("time.month").mean()


def between_variables():
    """Score the dependence, and what it costs in persistence."""
    (ref, hist, sim), found = isimip(), {}
    orders = {"plain": None, '`"variables"`': "variables", '`"both"`': "both"}
    held_out = compared(ref, hist, "reorder", orders, resamples=0).correlation_error
    modelled = spearman(monthly(ref, hist, sim)) - spearman(monthly(ref, hist, hist))
    for label, reorder in orders.items():
        past, future = (monthly(ref, hist, own, reorder=reorder) for own in (hist, sim))
        change, tas = spearman(future) - spearman(past), anomalies(past.tas)
        found[label] = {
            "error in the correlations, training years": np.abs(spearman(past) - spearman(ref)).mean(),
            "the same, held-out years": held_out[label],
            "share of the model's change in them that is kept": (change * modelled).sum() / (modelled**2).sum(),
            "lag-1 autocorrelation of `tas`": xr.corr(tas, tas.shift(time=1)).item(),
        }
    return pd.DataFrame(found)


def iberia(period="hist"):
    """Give the fine grid and the global model."""
    fine = xr.merge(
        [xr.load_dataset(DATA / f"iberia_fine_{period}_{name}.nc") for name in ("pr", "tas")], compat="override"
    )
    return fine[["pr", "tas"]], xr.load_dataset(DATA / f"iberia_model_{period}.nc")


def alike(da, apart):
    """Give the mean correlation of cells that lie so many apart."""
    return np.mean([xr.corr(da, da.shift({dim: apart}), "time").mean() for dim in ("rlat", "rlon")])


def neighbours():
    """Give the correlation between neighbours after each step."""
    ref, hist = iberia()
    results = {
        f'`"{own}"`' if own else "plain": monthly(ref, hist, hist, reorder=own)
        for own in (None, "time", "variables", "both")
    }
    results["observed"] = ref.where(results["plain"].notnull())
    return pd.DataFrame({label: {f"`{n}`": alike(anomalies(ds[n]), 1) for n in ref} for label, ds in results.items()})


def wasserstein(found, truth):
    """Give the mean distance between the distributions of the cells."""
    return np.nanmean(np.abs(np.sort(found, axis=0) - np.sort(truth, axis=0)))


def by_route(route, x, ref, model):
    """Take the coarse series `x` to the grid of `ref`."""
    if route == "interpolate and map":
        return qdm_ext.adjust("ECDFm", ref, qdm_ext.regrid(ref, model, "conservative"), x)
    return qdm_ext.downscale(x, ref, route.lower())


def perfect_model():
    """Score each route against the fine days from which its coarse ones were averaged."""
    (fine, model), halves, found = iberia(), (slice(902), slice(902, None)), {}
    for route in ("interpolate and map", "BCSD", "analogues"):
        rows = found[route] = {}
        for name, units in (("pr", "mm/d"), ("tas", "K")):
            x = qdm_ext.regrid(fine[name], model, "conservative")
            parts = [by_route(route, x[a], fine[name][b], model) for a, b in zip(halves, halves[::-1], strict=True)]
            scen = xr.concat(parts, "time")
            truth = fine[name].where(scen.notnull())
            distances = [wasserstein(scen[own], truth[own]) for own in halves]
            rows[f"`{name}`: Wasserstein distance of a cell ({units})"] = np.mean(distances)
            rows[f"`{name}`: daily RMSE ({units})"] = float(((scen - truth) ** 2).mean() ** 0.5)
            if name == "pr":
                for what, dims in (("a cell", []), ("the area mean", ["rlat", "rlon"])):
                    high = [da.mean(dims).quantile(0.99, "time").mean() for da in (scen, truth)]
                    rows[f"`pr`: 99th percentile of {what}, over the true one"] = float(high[0] / high[1])
                for apart in (1, 2, 8):
                    rows[f"`pr`: error in the correlation at {50 * apart} km"] = alike(scen, apart) - alike(
                        truth, apart
                    )
        future = iberia("rcp85")[0].tas
        scen = by_route(route, qdm_ext.regrid(future, model, "conservative"), fine.tas, model)
        rows["`tas` in 2081–2100: Wasserstein distance (K)"] = wasserstein(scen, future)
    return pd.DataFrame(found)


def real_model():
    """Score the routes with a free-running model."""
    ref, hist = iberia()
    routes = {"interpolate and map": None, "BCSD": "bcsd", "analogues": "analogues"}
    tables = {
        f"`{n}` ({u})": compared(ref[n], hist[n], "downscale", routes, 0) for n, u in (("pr", "mm/d"), ("tas", "K"))
    }
    return stacked(tables, ["wasserstein", "p99_bias", "area_p99_bias", "neighbour_correlation_bias"])
