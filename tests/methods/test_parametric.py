import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from cases import rescaled, series, trio
from qdm_ext import NormalQuantileMapping, ParametricQuantileMapping

LAWS = {
    "norm": (stats.norm(10, 1), stats.norm(12, 2), stats.norm(15, 3)),
    "gamma": (stats.gamma(4, scale=7.5), stats.gamma(0.7, scale=3.7), stats.gamma(16, scale=2.6)),
    "lognorm": (stats.lognorm(0.5, scale=3), stats.lognorm(0.9, scale=2), stats.lognorm(0.7, scale=4)),
    "expon": (stats.expon(scale=3), stats.expon(scale=2), stats.expon(scale=5)),
    "weibull_min": (stats.weibull_min(2, scale=6), stats.weibull_min(0.8, scale=4), stats.weibull_min(30, scale=5)),
    "gumbel_r": (stats.gumbel_r(30, 2), stats.gumbel_r(25, 3), stats.gumbel_r(28, 3)),
}
MAPPINGS = ["stationary", "cdft", "equidistant", "equiratio"]


def samples(name, n=800):
    rng = np.random.default_rng(0)
    return [series(law.rvs(n, rng), "m/s", "wind") for law in LAWS[name]]


def scipy_fit(name, da):
    def tight(func, start, args=(), disp=0):
        return optimize.fmin(func, start, args, xtol=1e-12, ftol=1e-14, maxiter=5000, disp=disp)

    fixed = {} if name in ("norm", "gumbel_r") else {"floc": 0}
    return getattr(stats, name).fit(da.values, optimizer=tight, **fixed)


def equation(mapping, x, ref, hist, sim):
    def carry(x, a, b):
        return np.where(a.cdf(x) < 0.5, b.ppf(a.cdf(x)), b.isf(a.sf(x)))

    if mapping == "stationary":
        return carry(x, hist, ref)
    if mapping == "cdft":
        return carry(carry(x, sim, ref), hist, sim)
    return (
        x + carry(x, sim, ref) - carry(x, sim, hist)
        if mapping == "equidistant"
        else x * carry(x, sim, ref) / carry(x, sim, hist)
    )


@pytest.mark.parametrize("name", LAWS)
def test_parameters_are_scipys(name):
    ref, _, sim = samples(name)
    ds = ParametricQuantileMapping.train(ref, sim, dist=getattr(stats, name)).ds
    for role, da in (("ref", ref), ("hist", sim)):
        found = [ds[key].item() for key in ds.data_vars if key.startswith(role)]
        # scipy finds Weibull's by a simplex search, to about 1e-7; the others are exact.
        np.testing.assert_allclose(found, scipy_fit(name, da), rtol=1e-6 if name == "weibull_min" else 1e-8)


@pytest.mark.parametrize("mapping", MAPPINGS)
@pytest.mark.parametrize("name", LAWS)
def test_mappings_match_their_equations(name, mapping):
    ref, hist, sim = samples(name)
    fitted = [getattr(stats, name)(*scipy_fit(name, da)) for da in (ref, hist, sim)]
    found = ParametricQuantileMapping.train(ref, hist, dist=name).adjust(sim, mapping=mapping, valid_min=None)
    expected = equation(mapping, sim.values, *fitted)
    if mapping == "equiratio":  # Where the model had next to nothing, the equation explodes and a limit holds.
        expected = np.minimum(
            expected, 2 * (sim.values + equation("stationary", sim.values, fitted[0], fitted[2], None))
        )
    np.testing.assert_allclose(found, expected, rtol=1e-5 if name == "weibull_min" else 1e-7)


@pytest.mark.parametrize("cls", [ParametricQuantileMapping, NormalQuantileMapping])
@pytest.mark.parametrize(("mapping", "expected"), list(zip(MAPPINGS, [13, 13.5, 15, 18 * 11 / 14], strict=True)))
def test_known_normal_distributions(cls, mapping, expected):
    ref, hist, sim = LAWS["norm"]
    trained = cls.from_distributions(ref, hist, units="K")
    options = {} if mapping == "stationary" else {"mapping": mapping, "sim_dist": sim}
    assert trained.adjust(series([18 - 273.15], "degC"), **options).item() == pytest.approx(expected, rel=1e-12)
    assert cls.from_dataset(trained.ds).adjust(series([18]), **options).item() == pytest.approx(expected, rel=1e-12)


@given(st.sampled_from(list(LAWS)), st.sampled_from(list(LAWS)))
def test_tails_stay_finite_and_increasing(ours, theirs):
    ref, hist = LAWS[ours][0], LAWS[theirs][0]
    trained = ParametricQuantileMapping.from_distributions(ref, hist, units="m/s")
    x = np.unique(
        np.r_[hist.ppf([1e-9, 0.01, 0.5, 0.99]), hist.mean() + hist.std() * np.array([9, 20, 39, 40, 41, 1e3])]
    )
    found = trained.adjust(series(x, "m/s")).values
    assert np.isfinite(found).all() and (np.diff(found) > 0).all()
    np.testing.assert_allclose(found[:4], equation("stationary", x[:4], ref, hist, None), rtol=1e-6)


def test_long_gamma_series_match_scipy_in_both_tails():
    ref, hist = LAWS["gamma"][:2]
    x = np.r_[0, np.geomspace(1e-30, 900, 5000)]
    found = ParametricQuantileMapping.from_distributions(ref, hist, units="m/s").adjust(series(x, "m/s"))
    np.testing.assert_allclose(found, equation("stationary", x, ref, hist, None), rtol=1e-9)


def test_normal_mapping_corrects_mean_and_deviation():
    ref, hist, sim = trio("tas")
    expected = ref.mean("time") + (sim - hist.mean("time")) * ref.std("time") / hist.std("time")
    np.testing.assert_allclose(
        NormalQuantileMapping.train(ref, hist).adjust(sim), expected.transpose(*sim.dims), rtol=1e-12
    )
    with pytest.warns(UserWarning, match="does not suit precipitation"):
        NormalQuantileMapping.train(*trio("pr")[:2])


def test_wet_days_alone_are_fitted():
    ref, hist, _ = (da[:, 0, 0] for da in trio("pr"))
    ds = ParametricQuantileMapping.train(ref, hist, dist="gamma").ds.squeeze()
    u = np.quantile(hist, (ref == 0).mean())
    np.testing.assert_allclose([ds.ref_a, 0, ds.ref_scale], stats.gamma.fit(ref.values[ref > 0], floc=0), rtol=1e-8)
    np.testing.assert_allclose(
        [ds.hist_a, 0, ds.hist_scale], stats.gamma.fit(hist.values[hist > u] - u, floc=0), rtol=1e-8
    )


def test_scipys_fits_do_not_depend_on_the_units():
    ref, hist, sim = samples("gumbel_r", 300)
    small = ParametricQuantileMapping.train(rescaled(ref, "km/ms", 1e-6), hist, dist="genextreme").adjust(sim)
    np.testing.assert_allclose(
        small * 1e6, ParametricQuantileMapping.train(ref, hist, dist="genextreme").adjust(sim), rtol=1e-6
    )


@pytest.mark.parametrize("name", ["gamma", "lognorm", "weibull_min"])
def test_zeros_are_left_out_of_fits_and_stay_zero(name):
    ref, hist, _ = samples(name)
    calm = hist.where(np.arange(800) % 10 > 0, 0)
    found = ParametricQuantileMapping.train(ref, calm, dist=name).adjust(calm)
    expected = ParametricQuantileMapping.train(ref, calm.where(calm > 0), dist=name).adjust(calm.where(calm > 0))
    np.testing.assert_allclose(found, expected.fillna(0))


@pytest.mark.parametrize("name", ["gamma", "weibull_min", "gumbel_r"])
def test_a_constant_series_is_shifted(name):
    ref, _, sim = samples(name)
    found = ParametricQuantileMapping.train(ref, series(np.full(50, 3.0), "m/s"), dist=name).adjust(sim)
    np.testing.assert_allclose(found, sim + ref.mean() - 3)


def test_a_failed_fit_costs_its_cell_and_group_alone():
    ref, hist, sim = trio("tas")
    ref, hist, sim = (da.drop_attrs().assign_attrs(units="Pa").rename("x") for da in (ref, hist, sim))  # -1 K is a gap.
    hist.values[40, 1, 2] = sim.values[100, 0, 0] = -1
    with pytest.warns(UserWarning, match="1 have a fit that failed"):
        trained = ParametricQuantileMapping.train(ref, hist, dist="gamma", group="time.month")
    with pytest.warns(UserWarning, match="failed in 1 groups"):
        lost = trained.adjust(sim, mapping="equidistant").isnull().groupby("time.month").mean()
    assert lost.sum() == 2 and lost[1, 1, 2] == lost[3, 0, 0] == 1
