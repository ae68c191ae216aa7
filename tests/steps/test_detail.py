import numpy as np
import pytest

from qdm_ext.kernels.links import Links
from qdm_ext.steps.downscaling import kernels
from qdm_ext.steps.downscaling.kernels import SLOTS, smooth_climatology


@pytest.mark.parametrize("is_relative", [False, True])
@pytest.mark.parametrize("candidates", [1, 511, 512, 513, 1500])
def test_the_analogue_is_the_nearest_day(candidates, is_relative):
    rng, around = np.random.default_rng(candidates), Links.around((3, 4), (False, True))
    x, observed = (rng.standard_normal((12, n)).astype("f4") for n in (40, 2 * candidates))
    rows, season = np.where(around.weights > 0, around.sources, -1).reshape(12, 9), np.arange(0, 2 * candidates, 2)
    x[3, 7], found = np.nan, np.full((12, 40), -1, np.int32)
    kernels.nearest_days(x, rows, np.arange(40), observed, rows, season, is_relative, found)
    assert np.argwhere(found < 0).tolist() == [[3, 7]] and not (found[found >= 0] % 2).any()
    for cell, own in enumerate(rows):
        wanted, offered = np.delete(x[own[own >= 0]], 7, axis=1), observed[own[own >= 0]][:, season]
        apart = wanted[:, :, None] - offered[:, None]
        distances = ((apart - is_relative * apart.mean(axis=0)) ** 2).sum(axis=0)
        np.testing.assert_allclose(
            distances[np.arange(39), np.delete(found[cell], 7) // 2], distances.min(axis=1), rtol=1e-4
        )


@pytest.mark.parametrize("by_ratio", [False, True])
def test_the_proposals_follow_their_equation(by_ratio):
    rng = np.random.default_rng(0)
    u, (o, v) = rng.gamma(1, 3, (6, 50)), rng.gamma(1, 3, (2, 6, 80)) * (rng.random((2, 6, 80)) < 0.8)
    days, rows = rng.integers(80, size=(9, 50), dtype=np.int32), rng.integers(9, size=(6, 4))
    weights, found = rng.dirichlet(np.ones(4), 6), u.copy()
    kernels.with_analogues(found, o, v, days, rows, weights, by_ratio)
    o, v, u = *(own[np.arange(6)[:, None, None], days[rows]] for own in (o, v)), u[:, None]
    proposals = o * np.minimum(u / (v + 1e-300), 2) + np.maximum(u - 2 * v, 0) if by_ratio else u + o - v
    np.testing.assert_allclose(found, (proposals * weights[..., None]).sum(axis=1), atol=1e-12)


def test_the_climatology_damps_a_sine_as_its_gaussian_does():
    month, width = np.arange(120) % 12, 0.6
    found = smooth_climatology(np.sin(2 * np.pi * (month[None] + 0.5) / 12), month, width)
    expected = np.sin(2 * np.pi * (np.arange(SLOTS) + 0.5) / SLOTS) * np.exp(-0.5 * (2 * np.pi * width / 12) ** 2)
    np.testing.assert_allclose(found[0], expected, atol=0.005)
