import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from qdm_ext.steps.reordering.kernels import rotations
from qdm_ext.steps.reordering.kernels.ranking import Ranks, detrend, retrend


def rows(seed, n, gaps):
    rng = np.random.default_rng(seed)
    return np.where(rng.random((5, n)) < gaps, np.nan, rng.standard_normal((5, n)).round(1)), rng


@given(st.integers(0, 99), st.integers(1, 1200), st.sampled_from([0, 0.3, 1]))
def test_scores_and_arranging_are_those_of_scipy(seed, n, gaps):
    values, rng = rows(seed, n, gaps)
    z = (rng.standard_normal(values.shape) + 0 * values).astype("f4")
    ranks = Ranks.of(values.copy())
    moved = np.take_along_axis(values, ranks.arranged_by(z), axis=1)
    for row, scores, order, found in zip(values, ranks.scores(), z, moved, strict=True):
        valid, expected = np.isfinite(row), np.full((2, n), np.nan)
        expected[0, valid] = stats.norm.ppf((stats.rankdata(row[valid]) - 0.5) / max(valid.sum(), 1))
        expected[1, valid] = np.sort(row[valid])[stats.rankdata(order[valid], "ordinal").astype(int) - 1]
        np.testing.assert_allclose(scores, expected[0], atol=1e-12)
        np.testing.assert_array_equal(found, expected[1])


def test_the_line_is_that_of_least_squares():
    z, x = rows(0, 200, 0.2)[0], np.arange(200.0)[None] % 31
    left = z.copy()
    lines = detrend(left, x, True)
    for row, found in zip(z, lines, strict=True):
        valid = np.isfinite(row)
        np.testing.assert_allclose(found[:2], np.polyfit(x[0, valid], row[valid], 1)[::-1], atol=1e-12)
    np.testing.assert_allclose(np.nanstd(left, axis=1), 1)
    np.testing.assert_allclose(retrend(left, x, lines), z, atol=1e-6)


@given(st.integers(0, 99), st.integers(1, 300), st.sampled_from([0, 0.3, 1]))
def test_ties_are_broken_in_the_order_that_is_given_and_can_be_borrowed(seed, n, gaps):
    values, rng = rows(seed, n, gaps)
    order, ranks = rng.permutation(n).astype("i4"), Ranks.of(values.copy())
    for row, days, count in zip(values, ranks.untied(order[None]).days, ranks.count, strict=True):
        np.testing.assert_array_equal(days[:count], order[np.argsort(row[order], kind="stable")][:count])
    borrowed = Ranks.of(rng.standard_normal(values.shape) + 0 * values).tied_like(ranks)
    np.testing.assert_array_equal(np.sort(borrowed.scores()), np.sort(ranks.scores()))


@given(st.integers(0, 99), st.integers(2, 6))
def test_the_linear_start_is_the_symmetric_map_between_the_correlations(seed, size):
    rng = np.random.default_rng(seed)
    ref, hist = (np.corrcoef(rng.standard_normal((size, 3 * size))) for _ in range(2))
    (found,) = rotations.least_move(ref[None], hist[None])
    np.testing.assert_allclose(found @ hist @ found.T, ref, atol=1e-8)
    np.testing.assert_allclose(found, linalg.sqrtm(ref @ hist).real @ np.linalg.inv(hist), atol=1e-7)


def test_histograms_stand_in_for_sorts():
    rng, turns = np.random.default_rng(0), rotations.random_rotations(3, 0)
    np.testing.assert_allclose(turns @ turns.swapaxes(1, 2), np.broadcast_to(np.eye(3), turns.shape), atol=1e-12)
    hist, ref = rng.standard_normal((3, 900)), rng.standard_normal((3, 1100))
    ref[1] = 0.6 * ref[1] + 0.8 * (np.abs(ref[0]) - 0.8) / 0.6
    expected, p = hist, rotations.PROBABILITIES
    for turn in turns:
        axes = [
            own
            + np.interp(
                (stats.rankdata(own) - 0.5) / 900,
                p,
                np.subtract(*(np.quantile(s, p, method="hazen") for s in (other, own))),
            )
            for own, other in zip(turn @ expected, turn @ ref, strict=True)
        ]
        expected = turn.T @ axes
    found, again, shifts = hist[:, None].copy(), hist[:, None].copy(), np.zeros((1, 10, 3, 50), "f4")
    rotations.transport(found, ref[:, None], np.eye(3)[None], turns, shifts, np.arange(1))
    rotations.transport(again, again[:0], np.eye(3)[None], turns, shifts, np.arange(1))
    assert np.abs(found[:, 0] - expected).mean() < 10 / 256 < np.abs(hist - expected).mean() / 4  # One bin.
    np.testing.assert_array_equal(again, found)
