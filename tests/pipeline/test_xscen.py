"""xscen as a client. It pins older libraries, and has its own tox environment."""

import numpy as np
import pytest
import xarray as xr
from xsdba import Grouper

from cases import DELTAS, METHODS, needs, rescaled, run, trio

xscen = pytest.importorskip("xscen", reason="xscen is installed by `tox -e xscen` only")


@pytest.mark.filterwarnings("ignore:NormalQuantileMapping does not suit")
@pytest.mark.parametrize("name", ["tas", "pr"])
@pytest.mark.parametrize("method", [name for name in METHODS if name not in DELTAS])
def test_train_save_and_adjust(method, name, tmp_path):
    ref, hist, sim = trio(name)
    if name == "pr":
        hist, sim = (rescaled(da, "kg m-2 s-1", 1 / 86_400) for da in (hist, sim))
    trained = xscen.train(
        ref.to_dataset(),
        hist.to_dataset().chunk(lon=2),
        name,
        ["1981", "1986"],
        method=method,
        xsdba_train_args=needs(method, ref),
    )
    xscen.save_to_zarr(trained.copy(), tmp_path / "trained.zarr")
    expected = run(method, ref, hist, sim, group=Grouper("time.dayofyear", 31))
    for ds in (trained, xr.open_zarr(tmp_path / "trained.zarr")):
        np.testing.assert_array_equal(xscen.adjust(ds, sim.to_dataset(), ["2071", "2076"])[name], expected)
