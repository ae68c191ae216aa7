import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special

from qdm_ext.methods.isimip.kernels import gamma

TAIL = np.geomspace(1e-10, 0.5, 60)
P = np.concatenate([TAIL, 1 - TAIL])[None]


@given(st.floats(-1.4, 3))
@example(3.0)
@example(-1.4)
def test_the_gamma_distribution_is_scipys(exponent):
    shape = np.array([[10**exponent]])
    x = special.gammaincinv(shape, P)
    np.testing.assert_allclose(gamma.cdf(x, shape), P, rtol=1e-10)
    error = np.abs(gamma.ppf(P, shape) / x - 1)
    assert error[P < 1 - 1e-5].max() < 1e-7 and error.max() < 1e-4


def test_ends_and_what_it_cannot_do():
    x = np.array([[-1, 0, 1e9, np.inf, np.nan]] * 2)
    np.testing.assert_array_equal(gamma.cdf(x, np.array([[2.0], [2000.0]])), [[0, 0, 1, 1, np.nan], [np.nan] * 5])
