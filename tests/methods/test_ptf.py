import numpy as np
import pytest
from scipy import optimize

from cases import rescaled, series, trio
from equations import TRANSFER, quantile_pairs
from qdm_ext import PTF

TRUTH = {
    "scale": {"b": 1.7},
    "linear": {"a": 0.4, "b": 1.7},
    "power": {"b": 0.8, "c": 1.3},
    "power.x0": {"b": 0.8, "c": 1.3, "x0": 0.6},
    "expasympt": {"a": 3.0, "b": 1.2, "tau": 4.0},
    "expasympt.x0": {"a": 3.0, "b": 1.2, "x0": 0.6, "tau": 4.0},
}


def rain():
    return [da[:, 0, 0] for da in trio("pr")]


@pytest.mark.parametrize("cost", ["RSS", "MAE"])
@pytest.mark.parametrize("transfun", TRUTH)
@pytest.mark.parametrize("custom", [False, True], ids=["built-in", "custom"])
def test_known_parameters_are_recovered(transfun, cost, custom):
    x, truth = 1 + np.random.default_rng(0).gamma(1, 6, 400), TRUTH[transfun]
    hist, ref = series(x, "mm/d", "pr"), series(TRANSFER[transfun](x, **truth), "mm/d", "pr")
    options = (
        {"transfun": TRANSFER[transfun], "start": {k: 0.9 * v for k, v in truth.items()}}
        if custom
        else {"transfun": transfun}
    )
    trained = PTF.train(ref, hist, cost=cost, qstep=None, **options)
    assert {name: trained.ds[name].item() for name in truth} == pytest.approx(truth, rel=1e-4)
    assert trained.ds.converged.item() and trained.ds.wet_threshold.item() == x.min()
    np.testing.assert_allclose(trained.adjust(hist), ref, rtol=1e-5)


def test_values_under_the_threshold_are_dry():
    ref, hist, sim = rain()
    x, y = quantile_pairs(ref.values, hist.values)
    np.testing.assert_allclose(
        PTF.train(ref, hist, transfun="scale").adjust(sim), np.where(sim < x[0], 0, sim * (x @ y) / (x @ x))
    )


def test_a_quantity_zeroes_the_observations():
    ref, hist, _ = rain()
    found, expected = PTF.train(ref, hist, wet_day="1 mm/d").ds, PTF.train(ref.where(ref >= 1, 0), hist).ds
    assert [found[name].item() for name in ("b", "c", "wet_threshold")] == [
        expected[n].item() for n in ("b", "c", "wet_threshold")
    ]


@pytest.mark.parametrize(
    ("qstep", "nodes"), [(0.25, [0, 0.25, 0.5, 0.75, 1]), (0.3, [0, 0.3, 0.6, 0.9, 1]), (None, np.linspace(0, 1, 700))]
)
def test_qstep(qstep, nodes):
    ref, hist, _ = (da[:, 0, 0] for da in trio("tas"))
    x, y = (np.quantile(da, nodes, method="median_unbiased") for da in (hist, ref[:700]))
    ds = PTF.train(ref[:700], hist, transfun="linear", qstep=qstep).ds
    np.testing.assert_allclose([ds.b.item(), ds.a.item()], np.polyfit(x, y, 1), rtol=1e-8)


@pytest.mark.parametrize("custom", [False, True], ids=["built-in", "custom"])
@pytest.mark.parametrize(
    ("transfun", "bounds"),
    [
        ("power", {"c": (0, 0.8)}),
        ("power", {"b": (2, None)}),
        ("linear", {"a": (1, 2), "b": (0, 0.3)}),
        ("power.x0", {"x0": (-3, -1)}),
        ("expasympt", {"tau": (20, 30), "a": (0, None)}),
    ],
)
def test_bounds_give_scipys_constrained_minimum(transfun, bounds, custom):
    ref, hist, _ = rain()
    x, y = quantile_pairs(ref.values, hist.values)
    limits = np.array(
        [[-np.inf, np.inf] if n not in bounds else [bounds[n][0], bounds[n][1] or np.inf] for n in TRUTH[transfun]]
    )
    start = np.clip(list(TRUTH[transfun].values()), *limits.T)
    best = optimize.least_squares(
        lambda p: TRANSFER[transfun](x, *p) - y, start, bounds=limits.T, ftol=1e-14, xtol=1e-14
    )
    ds = PTF.train(
        ref, hist, transfun=TRANSFER[transfun] if custom else transfun, start=TRUTH[transfun], bounds=bounds
    ).ds
    assert ds.cost.item() == pytest.approx(2 * best.cost, rel=1e-6)
    assert all(low <= ds[name].item() <= high for name, (low, high) in zip(TRUTH[transfun], limits, strict=True))


def test_equal_bounds_hold_a_parameter():
    ref, hist, _ = rain()
    held = PTF.train(ref, hist, bounds={"c": (1, 1)}).ds
    assert held.c == 1 and held.b.item() == pytest.approx(PTF.train(ref, hist, transfun="scale").ds.b.item())


@pytest.mark.parametrize("transfun", TRUTH)
def test_fits_do_not_depend_on_the_units(transfun):
    ref, hist, sim = rain()
    flux = PTF.train(rescaled(ref, "kg m-2 s-1", 1 / 86_400), hist, transfun=transfun).adjust(sim)
    np.testing.assert_allclose(flux * 86_400, PTF.train(ref, hist, transfun=transfun).adjust(sim), rtol=1e-4, atol=1e-4)


def test_power_keeps_the_sign():
    x = np.linspace(-9, 20, 300)
    y = 0.8 * np.sign(x) * abs(x) ** 1.1
    np.testing.assert_allclose(
        PTF.train(series(y, "degC"), series(x, "degC"), qstep=None).adjust(series(x, "degC")), y, atol=1e-6
    )


def test_stopping_early_is_reported():
    with pytest.warns(UserWarning, match="1 have a fit that did not converge"):
        assert not PTF.train(*rain()[:2], maxiter=1).ds.converged.item()


def test_a_failed_fit_costs_its_cell_and_group_alone():
    def fragile(x, k):
        if x.max() > 500:
            raise ArithmeticError
        return k * x

    ref, hist, sim = trio("pr")
    hist.values[40, 1, 2] = 900
    with pytest.warns(UserWarning, match="1 have a fit that failed"):
        trained = PTF.train(ref, hist, transfun=fragile, start={"k": 1}, group="time.month")
    lost = trained.adjust(sim).isnull().groupby("time.month").mean()
    assert lost.sum() == lost[1, 1, 2] == (~trained.ds.converged).sum() == 1


def test_a_steep_power_stays_finite():
    x = np.linspace(1, 2, 50)
    trained = PTF.train(series(x**12, "mm/d", "pr"), series(x, "mm/d", "pr"), qstep=None)
    assert np.isfinite(trained.adjust(series([1e5], "mm/d", "pr").astype("f4"))).all()
