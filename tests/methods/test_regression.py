import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from qdm_ext.methods.ptf.kernels.regression import solve

BOUNDS = st.sampled_from([(-np.inf, np.inf), (0.0, 0.5), (2.0, np.inf), (-np.inf, -1.0)])


@given(st.integers(0, 10_000), st.booleans(), BOUNDS, BOUNDS)
def test_linear_parameters_match_scipys_solvers(seed, mae, a_bounds, b_bounds):
    rng = np.random.default_rng(seed)
    u, v = rng.gamma(1, 3, 40), rng.uniform(0.2, 1, 40)
    y = 1.5 * u + v + rng.standard_t(2, 40)
    bounds, design = np.array([a_bounds, b_bounds]), np.stack([v, u], axis=1)
    a, b, cost = solve(u, v, y, mae, bounds, np.empty((8, 41)))
    if mae:
        limits = [*bounds, *[(0, None)] * 80]
        both = np.hstack([design, np.eye(40), -np.eye(40)])
        best = optimize.linprog([0, 0, *[1 / 40] * 80], A_eq=both, b_eq=y, bounds=limits).fun
    else:
        best = 2 * optimize.lsq_linear(design, y, bounds.T, method="bvls").cost
    miss = y - design @ [a, b]
    assert cost == pytest.approx(best, rel=1e-7) == (np.abs(miss).mean() if mae else miss @ miss)
    assert a_bounds[0] <= a <= a_bounds[1] and b_bounds[0] <= b <= b_bounds[1]
