import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernels.lanes import awkward, check_all, check_ranks, check_sorting

import qdm_ext
from cases import trio
from qdm_ext.kernels.network import sorted_rows


def test_every_length_is_sorted_and_ranked():
    for n in range(1, 3001):
        rows = awkward(n, 5 + n % 7)
        np.testing.assert_array_equal(sorted_rows(rows), np.sort(rows, axis=1))
        check_ranks(rows[: 5 if n < 300 or n % 10 == 0 else 1])


@pytest.mark.parametrize("n", [4095, 4096, 4097, 10_950, 2**14, 2**14 + 1, 40_000])
def test_long_rows(n):
    check_sorting(rows := awkward(n, 9))
    check_ranks(rows)
    check_ranks(np.random.default_rng(0).standard_normal((9, n), "f4"))


@given(st.integers(8, 700), st.integers(1, 41), st.sampled_from(["f4", "f8"]))
def test_any_number_of_cells(n, cells, dtype):
    check_all(n, cells, dtype)


@pytest.mark.parametrize("group", ["time", "time.month"])
@pytest.mark.parametrize("method", ["ECDFm", "CDFt", "NormalQuantileMapping"])
def test_a_cell_does_not_depend_on_its_lane_or_on_the_layout(method, group):
    arrays = [da.astype("f4") for da in trio("tas", lat=np.arange(3.0), lon=np.arange(7.0))]
    arrays[2][5:90, 1, 2], arrays[1][:, 2, 3], arrays[1][:, 0, 0] = np.nan, np.nan, 281.3

    def adjusted(form):
        return qdm_ext.adjust(method, *map(form, arrays), group=group, audit=False).transpose(*arrays[2].dims)

    whole = adjusted(lambda da: da)
    np.testing.assert_array_equal(adjusted(lambda da: da.chunk(lat=1, lon=2)), whole)
    np.testing.assert_array_equal(adjusted(lambda da: da.T.copy(data=da.values.T.copy())), whole)


@pytest.mark.parametrize("spread", [3.0, 0.31, 0.29, 1e-3])
def test_moments_from_sums_are_exact_on_both_sides_of_their_limit(spread):
    ref, hist = (((da - da.mean("time")) / da.std("time") * spread + 300).astype("f4") for da in trio("tas")[:2])
    trained = qdm_ext.NormalQuantileMapping.train(*(da.assign_attrs(units="K") for da in (ref, hist)))
    np.testing.assert_allclose(trained.ds.hist_scale.squeeze(), hist.astype(float).std("time"), rtol=1e-8)
    np.testing.assert_allclose(trained.ds.ref_loc.squeeze(), ref.astype(float).mean("time"), rtol=1e-13)
