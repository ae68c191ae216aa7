"""Agreement with R's MBC, CDFt and qmap, and with QuantileMatching.jl."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qdm_ext
from cases import series
from equations import TRANSFER, quantile_pairs
from qdm_ext import PTF, QuantileMatching

R_METHODS = pytest.mark.parametrize(
    ("method", "options", "tolerance"), [("ECDFm", {"nquantiles": 1000, "interp": "linear"}, 0.03), ("CDFt", {}, 0.15)]
)


def central_error(found, expected, sim):
    rank = sim.rank("time", pct=True)
    return abs(found - expected).where((rank >= 0.02) & (rank <= 0.98)).mean("time").max()


@R_METHODS
def test_canadian_temperatures(reference, canada, method, options, tolerance):
    ref, hist, sim = (ds.tasmax for ds in canada)
    expected = xr.load_dataset(reference / "expected/canada_tasmax.nc")[method.lower()]
    found = qdm_ext.adjust(method, ref, hist, sim, **options) + 273.15
    others = {"location": ["Vancouver", "Amos"]}
    assert central_error(found.sel(others), expected.sel(others), sim.sel(others)) < tolerance
    if method == "CDFt":
        # Where Kugluktuk passes the model's range, R hands the change of one record day to all. We do not.
        low, high = (
            hist.quantile(p, "time").drop_vars("quantile") - hist.mean("time") + ref.mean("time") for p in (0, 1)
        )
        beyond = [share.sum("time") / ref.count("time") for share in (ref < low, ref > high)]
        rank = sim.rank("time", pct=True)
        found = found.where((rank > beyond[0]) & (rank < 1 - beyond[1]))
    assert central_error(found, expected, sim) < tolerance


@R_METHODS
def test_synthetic_temperatures(reference, method, options, tolerance):
    table = pd.read_csv(reference / "expected/synthetic.csv")
    ref, hist, sim, expected = (series(table[f"tas_{name}"], "degC") for name in ("ref", "hist", "sim", method.lower()))
    assert central_error(qdm_ext.adjust(method, ref, hist, sim, **options), expected, sim) < tolerance


@pytest.mark.parametrize("transfun", ["scale", "linear", "power"])
def test_synthetic_precipitation(reference, transfun):
    table = pd.read_csv(reference / "expected/synthetic.csv")
    ref, hist = (series(table[name], "mm/d", "pr") for name in ("pr_ref", "pr_hist"))
    found = PTF.train(ref, hist, transfun=transfun).adjust(hist)
    np.testing.assert_allclose(found, table[f"pr_ptf_{transfun}"].clip(lower=0), rtol=0.01, atol=0.01)


@pytest.mark.parametrize("cost", ["RSS", "MAE"])
@pytest.mark.parametrize("transfun", TRANSFER)
def test_norwegian_fits(reference, norway, transfun, cost):
    ds = PTF.train(*norway, transfun=transfun, cost=cost).ds.squeeze()
    table = pd.read_csv(reference / "expected/ptf_norway.csv").set_index(["transfun", "cost"]).sort_index()
    assert len(table.loc[transfun, cost]) == 3
    for row in table.loc[transfun, cost].itertuples():
        fit = ds.sel(station=row.station)
        x, y = quantile_pairs(*(da.sel(station=row.station).values for da in norway))
        miss = y - TRANSFER[transfun](x, **{n: float(fit[n]) for n in ("a", "b", "c", "x0", "tau") if n in fit})
        assert float(fit.cost) == pytest.approx(miss @ miss if cost == "RSS" else np.abs(miss).mean(), rel=1e-6)
        assert fit.converged and fit.cost <= min(1.001 * row.qmap_cost, 1.02 * row.best_known_cost)
        assert float(fit.wet_threshold) == pytest.approx(row.threshold, rel=1e-7)


def test_the_julia_example():
    ref = series([0.102010815529894, 0.07703698739948968, 0.7244081720416414, 0.7084891227459724, 0.4990629587314525])
    hist = series([1.502901744984021, 2.2249912757196464, 2.6629189261859207, 2.046092118287037, 0.21713363327549823])
    trained = QuantileMatching.train(ref, hist, nquantiles=[0.2, 0.4, 0.6, 0.8, 1])
    assert trained.adjust(series([2.0])).item() == pytest.approx(0.48401845735265503, rel=1e-14)
