"""The kernels that work on several cells at once, each beside numpy. They are also run for other processors."""

import numpy as np

from qdm_ext.kernels.gather import gather, scatter
from qdm_ext.kernels.network import by_network
from qdm_ext.kernels.samples import Sample
from qdm_ext.kernels.survey import survey


def awkward(n, cells, dtype="f4"):
    """Rows with both signs. Some have ties, gaps, NaN with its sign set, or values that differ in the last digits."""
    rng = np.random.default_rng([n, cells])
    rows = rng.standard_normal((cells, n)) * 10.0 ** rng.integers(-3, 4, (cells, 1))
    rows[::2] = rows[::2].round(1)
    rows[1::4] = 280 + 1e-4 * rng.standard_normal(rows[1::4].shape)
    rows[1::4, n // 2] = -1e9
    rows = rows.astype(dtype)
    rows[rng.random(rows.shape) < rng.choice([0, 0.2, 1], (cells, 1), p=[0.5, 0.4, 0.1])] = rng.choice(
        [np.nan, -np.nan]
    )
    return rows


def check_sorting(rows):
    np.testing.assert_array_equal(by_network(rows), np.sort(rows, axis=1))


def check_ranks(rows):
    count = np.isfinite(rows).sum(axis=1)
    for row, n, p in zip(rows, count, Sample(rows.copy(), count).ranked()[1], strict=True):
        ordered = np.sort(row)
        rank = (np.searchsorted(ordered, row) + np.searchsorted(ordered, row, "right") - 1) / 2
        np.testing.assert_array_equal(p, np.where(np.isnan(row), np.nan, rank / (n - 1) if n > 1 else 0.5))


def check_moving(rows):
    rng, n = np.random.default_rng(0), rows.shape[1]
    steps = np.where(rng.random(n) < 0.1, -1, rng.permutation(n))
    for block in (rows, np.asfortranarray(rows), np.asfortranarray(rows[:, ::-1])[:, ::-1]):
        np.testing.assert_array_equal(taken := gather(block, steps), np.where(steps >= 0, rows[:, steps], np.nan))
        scatter(taken, steps, back := np.zeros_like(block))
        np.testing.assert_array_equal(back, np.where(np.isin(np.arange(n), steps), rows, 0))


def check_survey(rows):
    label = np.arange(rows.shape[1]) // 5 % 3
    found = survey(np.asfortranarray(rows), label, 3)
    np.testing.assert_array_equal(found.highest.T, np.sort(np.nan_to_num(rows, nan=-np.inf), axis=1)[:, :-4:-1])
    np.testing.assert_allclose(found.squares[1], np.nansum(rows[:, label == 1].astype(float) ** 2, axis=1), rtol=1e-12)
    np.testing.assert_array_equal(found.counts[0], np.isfinite(rows[:, label == 0]).sum(axis=1))


def check_all(n, cells, dtype="f4"):
    rows = awkward(n, cells, dtype)
    check_ranks(rows)
    check_moving(rows)
    check_survey(rows)
    if dtype == "f4":
        check_sorting(rows)
