import gc
import os
from pathlib import Path

import pytest
import xarray as xr
from hypothesis import HealthCheck, settings

# No deadline: the first example of a property pays for compiling the kernels.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Begin with the longest file, so that no worker is left alone with it at the end."""
    items.sort(key=lambda item: item.path.name != "test_manual.py")


@pytest.fixture(scope="module", autouse=True)
def spare_the_collector():
    """Collections would otherwise walk through all that numba and the imports have left, a third of the run."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("QDM_EXT_REFERENCE_DATA")
    if not folder or not (Path(folder) / "data").is_dir():
        pytest.skip("QDM_EXT_REFERENCE_DATA does not name the folder of real data and other tools' results")
    return Path(folder)


@pytest.fixture(scope="session")
def canada(reference):
    """Observations and model for 1981-2010 and the model for 2071-2100, as they come."""
    obs = xr.load_dataset(reference / "data/ahccd_1950-2013.nc")
    model = xr.load_dataset(reference / "data/CanESM2_1950-2100.nc")
    past, future = slice("1981", "2010"), slice("2071", "2100")
    return obs.sel(time=past), model.sel(time=past), model.sel(time=future)


@pytest.fixture(scope="session")
def norway(reference):
    return tuple(xr.load_dataset(reference / f"data/norway_{name}.nc").pr for name in ("obs", "model"))
