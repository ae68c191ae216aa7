"""Each empirical method, without its guards, gives what the plain equation in its module gives."""

import numpy as np
import pytest

from cases import series
from qdm_ext import CDFt, DeltaChange, ECDFm, QuantileDeltaChange, QuantileMatching
from qdm_ext.methods import delta_change, ecdfm
from qdm_ext.methods.cdft import method as cdft
from qdm_ext.methods.matching import method as matching

pytestmark = pytest.mark.parametrize("kind", ["+", "*"])

# With 19 nodes and 3,000 days no rank falls midway between two nodes, where rounding would decide.
CENTRED_NODES = (np.arange(19) + 0.5) / 19
EVEN_NODES = np.linspace(0, 1, 1000)


@pytest.fixture
def samples():
    """Skewed pressures: observations, a biased model, and its future, which leaves the past range at both ends."""
    rng = np.random.default_rng(0)
    ref = series(900 + rng.gamma(6, 8, 3000), "hPa", "ps")
    hist = series(920 + rng.gamma(5, 11, 3000), "hPa", "ps")
    sim = series(905 + rng.gamma(5, 17, 3000), "hPa", "ps", first=2071)
    return ref, hist, sim


def test_ecdfm(samples, kind):
    ref, hist, sim = samples
    scen = ECDFm.train(ref, hist, nquantiles=CENTRED_NODES.size, kind=kind, guards=False).adjust(sim)
    expected = ecdfm.equation(ref.values, hist.values, sim.values, CENTRED_NODES, kind)
    np.testing.assert_allclose(scen, expected, rtol=1e-12)


def test_quantile_delta_change(samples, kind):
    obs, hist, sim = samples
    change = QuantileDeltaChange.train(sim, hist, nquantiles=CENTRED_NODES.size, group="time", kind=kind, guards=False)
    expected = delta_change.quantile_equation(obs.values, hist.values, sim.values, CENTRED_NODES, kind)
    np.testing.assert_allclose(change.adjust(obs), expected, rtol=1e-12)


def test_delta_change(samples, kind):
    obs, hist, sim = samples
    change = DeltaChange.train(sim, hist, group="time", kind=kind, guards=False)
    expected = delta_change.mean_equation(obs.values, hist.values, sim.values, kind)
    np.testing.assert_allclose(change.adjust(obs), expected, rtol=1e-12)


@pytest.mark.parametrize("shift", [True, False])
def test_cdft(samples, kind, shift):
    ref, hist, sim = samples
    scen = CDFt.train(ref, hist, kind=kind, shift=shift, guards=False).adjust(sim)
    expected = cdft.equation(ref.values, hist.values, sim.values, EVEN_NODES, kind, shift)

    # The equation leaves out the treatment of the tails. Compare the days that lie in no tail, before or after.
    low, high = np.quantile(sim, [0.02, 0.98])
    is_inner = (sim.values > low) & (sim.values < high)
    if shift:
        mean_bias = float(hist.mean() - ref.mean())
        low -= mean_bias
        high -= mean_bias
    is_inner &= (expected > low) & (expected < high)
    assert is_inner.mean() > 0.6
    np.testing.assert_allclose(scen[is_inner], expected[is_inner], rtol=1e-12)


def test_quantile_matching(samples, kind):
    ref, hist, sim = samples
    assert sim.min() < hist.min() and sim.max() > hist.max()
    scen = QuantileMatching.train(ref, hist, kind=kind, guards=False).adjust(sim)
    expected = matching.equation(ref.values, hist.values, sim.values, EVEN_NODES, kind)
    np.testing.assert_allclose(scen, expected, rtol=1e-12)
