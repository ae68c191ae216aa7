import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qdm_ext.kernels.survey import survey


@given(st.integers(0, 999), st.integers(1, 27), st.integers(1, 90), st.sampled_from(["f4", "f8"]))
def test_a_survey_is_numpys_in_either_layout(seed, cells, steps, dtype):
    rng = np.random.default_rng(seed)
    block = rng.choice([np.nan, np.inf, -np.inf, *rng.normal(size=12)], (cells, steps)).astype(dtype)
    label, finite = np.resize(rng.integers(0, 5, 9).repeat(rng.integers(1, 9, 9)), steps), np.isfinite(block)
    by_cell, by_step = survey(block, label, 5), survey(np.asfortranarray(block), label, 5)
    for a, b in zip(by_cell, by_step, strict=True):
        np.testing.assert_array_equal(a, b)
    some = rng.integers(0, cells, rng.integers(1, 20))
    for layout in "CF":
        for a, b in zip(survey(np.asarray(block, order=layout), label, 5, some), by_step, strict=True):
            np.testing.assert_array_equal(a, b[..., some])
    padded = np.pad(np.where(finite, block, -np.inf), [(0, 0), (0, 3)], constant_values=-np.inf)
    np.testing.assert_array_equal(by_step.highest.T, np.sort(padded, axis=1)[:, :-4:-1])
    np.testing.assert_array_equal(by_step.lowest, np.where(finite, block, np.inf).min(axis=1))
    for power, found in enumerate(by_step[2:]):
        expected = (np.where(finite, block, 0).astype(float) ** power * finite) @ (label[:, None] == np.arange(5))
        np.testing.assert_allclose(found.T, expected, atol=1e-12)
