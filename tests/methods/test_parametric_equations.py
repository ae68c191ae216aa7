"""The methods that fit something, held to the plain equations that stand in their modules."""

import inspect
from functools import partial

import numpy as np
import pytest
from scipy import stats

from cases import series
from qdm_ext import ISIMIP3, PTF, NormalQuantileMapping, ParametricQuantileMapping
from qdm_ext.methods.isimip import method as isimip
from qdm_ext.methods.isimip.kernels import change
from qdm_ext.methods.parametric import method as parametric
from qdm_ext.methods.ptf import method as ptf
from qdm_ext.methods.ptf.kernels.functions import PARAMETERS

DAYS = 3650


def draw(*distributions):
    rng = np.random.default_rng(0)
    return [distribution.rvs(DAYS, rng) for distribution in distributions]


def without_guards(method, samples, units, name, **options):
    ref, hist, sim = (series(values, units, name) for values in samples)
    trained = method.train(ref, hist, group="time", guards=False, **options)
    return trained.adjust(sim, valid_min=None, valid_max=None).values


@pytest.mark.parametrize(
    ("dist", "fixed", "rtol"),
    [
        (stats.gamma, {"floc": 0}, 1e-7),
        (stats.lognorm, {"floc": 0}, 1e-7),
        (stats.expon, {"floc": 0}, 1e-7),
        (stats.weibull_min, {"floc": 0}, 1e-4),  # scipy finds this fit by a simplex search, with that tolerance.
        (stats.gumbel_r, {}, 1e-7),
    ],
    ids=["gamma", "lognorm", "expon", "weibull_min", "gumbel_r"],
)
def test_parametric_quantile_mapping(dist, fixed, rtol):
    samples = draw(stats.gamma(4, scale=2), stats.gamma(6, scale=1), stats.gamma(6, scale=1.1))
    scen = without_guards(ParametricQuantileMapping, samples, "m/s", "sfcWind", dist=dist)
    np.testing.assert_allclose(scen, parametric.equation(*samples, dist, **fixed), rtol=rtol)


def test_normal_quantile_mapping():
    samples = draw(stats.norm(280, 3), stats.norm(283, 5), stats.norm(285, 5))
    scen = without_guards(NormalQuantileMapping, samples, "K", "tas")
    np.testing.assert_allclose(scen, parametric.normal_equation(*samples), rtol=1e-12)
    np.testing.assert_allclose(scen, parametric.equation(*samples, stats.norm), rtol=1e-9)


TRUE_PARAMETERS = {
    "scale": [1.7],
    "linear": [0.4, 1.7],
    "power": [0.8, 1.3],
    "power.x0": [0.8, 1.3, 0.6],
    "expasympt": [3.0, 1.2, 4.0],
    "expasympt.x0": [3.0, 1.2, 0.6, 4.0],
}


def test_the_transfer_functions_have_the_kernels_parameters():
    names = {name: tuple(inspect.signature(f).parameters)[1:] for name, f in ptf.TRANSFER_FUNCTIONS.items()}
    assert names == PARAMETERS


@pytest.mark.parametrize("transfun", TRUE_PARAMETERS)
def test_parametric_transfer_functions(transfun):
    hist, sim = draw(stats.gamma(1, scale=6), stats.gamma(1, scale=7))
    start = TRUE_PARAMETERS[transfun]
    noise = np.random.default_rng(1).uniform(0.95, 1.05, DAYS)
    ref = np.where(hist > 2, noise * ptf.TRANSFER_FUNCTIONS[transfun](hist, *start), 0.0)

    scen = without_guards(PTF, (ref, hist, sim), "mm/d", "pr", transfun=transfun)
    assert 0.1 < np.mean(scen == 0) < 0.4
    np.testing.assert_allclose(scen, ptf.equation(ref, hist, sim, transfun, start), rtol=1e-4)


def test_isimips_mixed_change():
    observed, past, future = np.exp(np.random.default_rng(0).uniform(-4, 4, (3, 1, 1000)))
    expected = isimip.mixed_change(observed, past, future)
    np.testing.assert_allclose(change.mixed(observed, past, future), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "units", "with_change", "dist", "fixed"),
    [
        ("tas", "K", isimip.additive_change, stats.norm, {}),
        ("pr", "mm/d", isimip.mixed_change, stats.gamma, {"floc": 0.1}),
        ("sfcWind", "m/s", isimip.mixed_change, stats.weibull_min, {"floc": 0.01}),
        ("hurs", "%", partial(isimip.bounded_change, low=0, high=100), stats.norm, {}),
    ],
    ids=["tas", "pr", "sfcWind", "hurs"],
)
def test_isimip3(name, units, with_change, dist, fixed):
    lowest = 270 if name == "tas" else 2
    samples = draw(stats.gamma(4, lowest, 2), stats.gamma(5, lowest, 0.8), stats.gamma(5, lowest, 1))

    # With a node for each observation, only the half weight of the first and the last node sets the two apart.
    nodes = np.linspace(0, 1, DAYS)
    scen = without_guards(ISIMIP3, samples, units, name, dist=dist, detrend=False, nquantiles=nodes)
    expected = isimip.equation(*samples, with_change, dist, **fixed)
    np.testing.assert_allclose(scen - lowest, expected - lowest, rtol=0.005, atol=0.03)
