"""Write the tables of docs/validation.md, from the real data in the folder QDM_EXT_REFERENCE_DATA."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from validation_steps import DATA, between_variables, in_time, neighbours, perfect_model, real_model

import qdm_ext

PAGE = Path(__file__).parents[1] / "docs/validation.md"
HEADINGS = {"wasserstein": "Wasserstein", "mean_bias": "mean", "std_bias": "sd", "p01_bias": "p1", "p99_bias": "p99"}
HEADINGS |= {"wet_day_frequency_bias": "wet days", "dry_spell_bias": "dry spell (d)"}
HEADINGS |= {"area_p99_bias": "p99 of the area", "neighbour_correlation_bias": "correlation of neighbours"}
HEADINGS |= {"mean_change_bias": "change in mean", "p99_change_bias": "change in p99"}
VARIABILITY = {
    "interannual_std_bias": "sd of years",
    "autocorrelation_bias": "lag 1",
    "return_value_bias": "10-year event",
}
VARIABILITY |= {"warm_spell_bias": "warm spells (d/yr)", "cold_spell_bias": "cold spells (d/yr)"}
VARIABILITY |= {"heavy_share_bias": "heavy share", "seasonal_change_bias": "change in worst season"}


def methods(name):
    """Give every method, with the options that it needs for this variable."""
    rains = name == "pr"
    plans = {
        label: (label, {"nquantiles": 100}) for label in ("QuantileDeltaChange", "ECDFm", "CDFt", "QuantileMatching")
    }
    plans["ECDFm, auto"] = ("ECDFm", {"group": "auto"})
    plans["CDFt, 1000 nodes"] = ("CDFt", {})
    plans["ISIMIP3, its own windows"] = ("ISIMIP3", {"group": None})
    plans["ScaledDistributionMapping"] = ("ScaledDistributionMapping", {})
    plans["DeltaChange"] = ("DeltaChange", {})
    plans["NormalQuantileMapping"] = ("NormalQuantileMapping", {})
    if rains:
        plans["ParametricQuantileMapping, gamma"] = ("ParametricQuantileMapping", {"dist": "gamma"})
        plans |= {f"PTF, power, {cost}": ("PTF", {"cost": cost}) for cost in ("RSS", "MAE")}
    else:
        plans["ParametricQuantileMapping, norm, equidistant"] = (
            "ParametricQuantileMapping",
            {"dist": "norm", "mapping": "equidistant"},
        )
        plans["PTF, linear"] = ("PTF", {"transfun": "linear"})
    for label in ("EmpiricalQuantileMapping", "DetrendedQuantileMapping", "QuantileDeltaMapping"):
        plans[f"xsdba {label}"] = (label, {"nquantiles": 100})
    plans["xsdba Scaling"] = ("Scaling", {})
    return plans | ({"xsdba LOCI": ("LOCI", {"thresh": "0.1 mm/d"})} if rains else {})


def markdown(table):
    """Write a DataFrame as a Markdown table, with a mark on the scores that exceed natural variability."""
    flagged, names = table.attrs.get("significant", {}), HEADINGS | VARIABILITY
    lines = [["", *(names.get(name, name) for name in table.columns)], ["---"] * (table.shape[1] + 1)]
    for label, values in table.iterrows():
        marks = ["\\*" * (name in flagged.get(label, ())) for name in table.columns]
        lines.append([label, *("" if np.isnan(v) else f"{v:.3f}{mark}" for v, mark in zip(values, marks, strict=True))])
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def cross_validated(ref, hist, sim=None):
    """Give the table of `compare`, best first, in two parts."""
    result = qdm_ext.compare(ref, hist, sim, methods(ref.name), group="time.month")
    if result.failures:
        raise SystemExit(str(result.failures))
    table = result.table().sort_values("wasserstein")
    table = table.drop(columns=["p01_bias"] * (ref.name == "pr"))
    return [table[[name for name in part if name in table]] for part in (HEADINGS, VARIABILITY)]


def split(obs, model):
    """Give the Wasserstein distance over 1981-2010, after training on 1951-1980."""
    early, late = {"time": slice("1951", "1980")}, {"time": slice("1981", "2010")}
    scens = {"raw": model.sel(late)}
    for label, (method, options) in methods(obs.name).items():
        scens[label] = qdm_ext.adjust(
            method, obs.sel(early), model.sel(early), model.sel(late), **({"group": "time.month"} | options)
        )
    return pd.Series(
        {
            label: qdm_ext.validate(obs.sel(late), scen, resamples=0).wasserstein.mean().item()
            for label, scen in scens.items()
        }
    )


def hourly():
    """Score the disaggregation of 2016 at Rosenthal, after training on 2014 and 2015."""
    table = pd.read_csv(DATA / "rosenthal_hourly.csv.gz", index_col=0, parse_dates=True).rename_axis("time")
    rows = {}
    for name, units in {"temp": "degC", "hum": "%", "wind": "m/s", "glob": "W m-2", "precip": "mm/h"}.items():
        da = table[name].to_xarray().assign_attrs(units=units)
        trained, observed = qdm_ext.HourlyDisaggregation.train(da.sel(time=slice("2014", "2015"))), da.sel(time="2016")
        days = [observed.resample(time="D").reduce(f).assign_attrs(units=units) for f in (np.mean, np.min, np.max)]
        flat = days[0].values.repeat(24)
        mean_only, with_extremes = trained.adjust(days[0]), trained.adjust(*days)
        for label, values in (("flat day", flat), ("from the mean", mean_only), ("with the extremes", with_extremes)):
            found = observed.copy(data=np.asarray(values))
            scores = {f"RMSE, {name} ({units})": ((found - observed) ** 2).mean() ** 0.5}
            if name == "temp":
                scores["step at midnight, temp, over the observed"] = midnight_step(found) / midnight_step(observed)
            if name == "precip":
                scores = {"wet hours, over the observed": qdm_ext.pwet(found) / qdm_ext.pwet(observed)}
                scores["p99 of wet hours, over the observed"] = found[found > 0].quantile(0.99) / observed[
                    observed > 0
                ].quantile(0.99)
            rows.setdefault(label, {}).update({key: float(value) for key, value in scores.items()})
    return pd.DataFrame(rows)


def midnight_step(da):
    """Give the mean absolute step from the last hour of a day to the first of the next."""
    steps = abs(da.diff("time"))
    return steps[steps.time.dt.hour == 0].mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    obs, model = (xr.load_dataset(DATA / name) for name in ("ahccd_1950-2013.nc", "CanESM2_1950-2100.nc"))
    past, future = {"time": slice("1951", "2010")}, {"time": slice("2041", "2100")}
    tables = {n: cross_validated(obs[n].sel(past), model[n].sel(past), model[n].sel(future)) for n in ("tasmax", "pr")}
    tables["norway"] = cross_validated(*(xr.load_dataset(DATA / f"norway_{name}.nc").pr for name in ("obs", "model")))
    tables = {
        name + end: part for name, parts in tables.items() for end, part in zip(("", " years"), parts, strict=True)
    }
    tables["split"] = pd.concat(
        {"tasmax (K)": split(obs.tasmax, model.tasmax), "pr (mm/d)": split(obs.pr, model.pr)}, axis=1
    )
    tables |= {"hourly": hourly(), "in time": in_time(obs.sel(past), model.sel(past))}
    tables |= {"between variables": between_variables(), "neighbours": neighbours()}
    tables |= {"perfect model": perfect_model(), "real model": real_model()}
    text = PAGE.read_text(encoding="utf-8")
    for name, found in tables.items():
        text = re.sub(rf"(<!-- {name} -->\n).*?(<!-- end -->)", rf"\1\n{markdown(found)}\n\n\2", text, flags=re.DOTALL)
    PAGE.write_text(text, encoding="utf-8")
