import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qdm_ext.io.classic import check_whole

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
VARIABLES = st.lists(st.tuples(st.sampled_from(["i1", "i2", "f4", "f8"]), st.booleans()), min_size=1, max_size=4)


@given(st.sampled_from(FORMATS), VARIABLES, st.integers(1, 5), st.integers(1, 4), st.integers(4, 400))
def test_a_file_is_whole_until_it_loses_a_value(tmp_path_factory, form, variables, cells, records, lost):
    path = tmp_path_factory.getbasetemp() / "classic.nc"
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", None), file.createDimension("x", cells)
        file.title = "x" * cells
        for k, (dtype, has_time) in enumerate(variables):
            variable = file.createVariable(f"v{k}", dtype, ("time", "x")[not has_time :])
            variable.levels = np.arange(cells, dtype=dtype)
            variable[:] = np.ones((records, cells)[not has_time :])
    check_whole(path)
    whole = path.read_bytes()
    path.write_bytes(whole[: max(len(whole) - lost, 4)])  # The last three bytes may be padding.
    with pytest.raises(OSError, match="ends before"):
        check_whole(path)
