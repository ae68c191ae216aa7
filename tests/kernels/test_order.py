import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from equations import probability, valid
from qdm_ext.evaluation.kernels import wasserstein
from qdm_ext.kernels.dry import uniform
from qdm_ext.kernels.gather import gather, scatter
from qdm_ext.kernels.quantiles import median_unbiased, moments
from qdm_ext.kernels.samples import GroupIndex, Reading, Sample, SlidingSample
from qdm_ext.methods.matching.kernels import merge, search

NUMBERS = st.floats(-(2.0**100), 2.0**100, width=32) | st.sampled_from([np.nan, 0.0, -0.0, 1.0, 1 + 2.0**-20])
ROWS = arrays(st.sampled_from(["f4", "f8"]), st.tuples(st.integers(1, 3), st.integers(2, 60)), elements=NUMBERS)
NODES = np.array([0, 0.013, 0.25, 0.5, 0.9, 1])


def sample(rows):
    return Sample(rows.copy(), np.isfinite(rows).sum(axis=1))


def assert_ranked(rows):
    for row, p in zip(rows, sample(rows).ranked()[1], strict=True):
        n = valid(row).size
        expected = (stats.rankdata(row, nan_policy="omit") - 1) / (n - 1) if n > 1 else row * 0 + 0.5
        np.testing.assert_allclose(p, expected, rtol=1e-14)


@given(ROWS)
def test_probabilities_are_mean_ranks(rows):
    assert_ranked(rows)


@pytest.mark.parametrize("n", [900, 2048, 2049, 20_000])
@pytest.mark.parametrize("outlier", [0, 1e30, 1.7e308])
def test_ranks_tell_apart_values_that_share_a_key(n, outlier):
    rows = 280 + 1e-11 * np.random.default_rng(0).standard_normal((2, n))
    rows[0, :2] = outlier, -outlier
    assert_ranked(rows)


@given(ROWS)
def test_quantiles_and_moments_are_numpys(rows):
    found, (mean, deviation) = sample(rows).quantiles(NODES), moments(rows, sample(rows).count)
    for r, row in enumerate(map(valid, rows.astype(float))):
        if not row.size:
            assert np.isnan([*found[r], mean[r], deviation[r]]).all()
            continue
        close = {"rtol": 1e-12, "atol": 1e-12 * np.abs(row).max()}
        np.testing.assert_allclose(found[r], np.quantile(row, NODES), **close)
        np.testing.assert_allclose(
            median_unbiased(np.sort(row), NODES), np.quantile(row, NODES, method="median_unbiased"), **close
        )
        np.testing.assert_allclose([mean[r], deviation[r]], [row.mean(), row.std()], **close)


@given(st.integers(0, 10_000), st.sampled_from("CF"), st.integers(1, 40))
def test_gather_and_scatter_are_indexing(seed, order, n):
    rng = np.random.default_rng(seed)
    block = np.asarray(rng.random((5, 40)), order=order)
    steps = np.where(rng.random(n) < 0.2, -1, rng.permutation(40)[:n]).astype(np.int32)
    taken = gather(block, steps)
    np.testing.assert_array_equal(taken, np.where(steps >= 0, block[:, steps], np.nan))
    back = np.zeros_like(block)
    scatter(taken, steps, back)
    np.testing.assert_array_equal(back, block * np.isin(np.arange(40), steps))


@given(st.integers(0, 10_000), st.booleans())
def test_sliding_windows_equal_sorting_each_one(seed, dry):
    rng = np.random.default_rng(seed)
    block = rng.gamma(0.6, 3, (3, 200)).round(1)
    block[rng.random(block.shape) < 0.2] = np.nan
    centres = np.arange(200).reshape(4, 50).T
    pool = np.hstack([centres + shift for shift in (0, -3, -2, -1, 1, 2, 3)])
    pool = np.where((pool >= 0) & (pool < 200), pool, -1).astype(np.int32)
    index = GroupIndex(pool, 4, np.arange(50), np.zeros((50, 4)))
    reading = Reading(edge=0.25, spread=True, draws=uniform(np.arange(200), seed)) if dry else Reading()
    sliding = SlidingSample(block, index, reading)
    plain = Sample(*reading.read(block, pool), 4, reading.spread_edge)
    np.testing.assert_allclose(sliding.quantiles(NODES), plain.quantiles(NODES), rtol=1e-12)
    mixed = rng.permutation(NODES)
    np.testing.assert_allclose(sliding.quantiles(mixed), plain.quantiles(mixed), rtol=1e-12)
    np.testing.assert_array_equal([sliding.count, sliding.maximum], [plain.count, plain.maximum])
    np.testing.assert_allclose(sliding.ranked(), plain.ranked(), rtol=1e-12)
    if dry:
        np.testing.assert_array_equal(sliding.dry_share, plain.dry_share)
    else:
        window = valid(block[0, pool[7]])
        np.testing.assert_allclose(sliding.quantiles(NODES)[7], np.quantile(window, NODES))
        np.testing.assert_allclose(sliding.ranked()[1][7], probability(block[0, centres[7]], window))


def test_draws_are_distinct_uniform_and_keyed():
    keys = np.arange(50_000) * 86_400
    draws = uniform(keys, 0)
    assert np.unique(draws).size == keys.size and 0 < draws.min() < draws.max() < 1
    assert stats.kstest(draws, "uniform").statistic < 0.01
    assert abs(np.corrcoef(draws, uniform(keys, 1))[0, 1]) < 0.02
    np.testing.assert_array_equal(uniform(keys[::-7], 0), draws[::-7])


@given(*[arrays("f8", st.integers(1, 30), elements=st.floats(-50, 50))] * 2)
def test_wasserstein_is_scipys(a, b):
    found = wasserstein(np.sort(a)[None], np.array([a.size]), np.sort(b)[None], np.array([b.size]))
    assert found[0] == pytest.approx(stats.wasserstein_distance(a, b), abs=1e-10)


@given(*[st.lists(st.integers(0, 12), min_size=least, max_size=40) for least in (2, 0)])
def test_merging_finds_what_numpy_does(table, values):
    table, values = (np.array([*sorted(given), 0], float) for given in (table, values))
    found = np.full(values.size, -1, np.int32)
    merge(table, values, found)
    np.testing.assert_array_equal(found[:-1], (np.searchsorted(table[:-1], values[:-1], "right") - 1).clip(0))


@given(st.sampled_from([1, 2, 31, 32, 33, 1000, 1024, 1025, 33_000]), st.sampled_from(["f4", "f8"]), st.integers(0, 99))
def test_searching_finds_what_numpy_does(size, dtype, seed):
    rng = np.random.default_rng(seed)
    table = np.sort(rng.integers(0, 1 + size // (1 + seed % 3), size)).astype(dtype)
    values = np.concatenate([table, table + 0.5, [-1, -np.inf, np.inf, np.nan]]).astype(dtype)
    found = np.full(values.size, -1, np.int32)
    search(table, values, found)
    np.testing.assert_array_equal(found[:-1], (np.searchsorted(table, values[:-1], "right") - 1).clip(0))
    assert found[-1] == 0
