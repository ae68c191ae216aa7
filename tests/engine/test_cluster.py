import os
import signal
import threading

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_worker
from weather import block_means, maps

import qdm_ext
from cases import METHODS, field, run, trio
from qdm_ext.engine import dask_internals

FINE = {"lat": np.linspace(45, 46, 6), "lon": np.linspace(-2, 1, 8)}


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **local) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:.*far outside anything")
def test_a_cluster_equals_memory(client, method):
    ref, (_, hist, sim) = field("pr", **FINE), trio("pr")
    with dask.config.set({"array.chunk-size": "400kB"}):
        lazy = run(method, ref.chunk(time=365), hist.chunk(lon=2), sim, group="time.month")
    assert any("p2p" in str(name) for name in lazy.data.dask.layers), "Large time chunks must pass through disk"
    np.testing.assert_array_equal(lazy, run(method, ref, hist, sim, group="time.month"))


def test_reordering_and_downscaling_on_a_cluster_equal_memory(client):
    ref, hist, sim = (
        xr.Dataset({name: maps(name, k + 3 * len(name), years=6) for name in ("pr", "tas")}) for k in range(3)
    )
    hist, sim = hist.map(block_means), sim.map(block_means)
    steps = {"reorder": "both", "downscale": "analogues", "audit": False}
    with dask.config.set({"array.chunk-size": "3MB"}):
        lazy = qdm_ext.adjust("ECDFm", ref.chunk(time=365), hist.chunk(lon=2), sim, **steps)
    xr.testing.assert_equal(lazy.compute(), qdm_ext.adjust("ECDFm", ref, hist, sim, **steps))


def test_a_trained_object_travels_whole(client):
    ref, hist, sim = trio("tas")
    trained = qdm_ext.ECDFm.train(ref, hist)
    np.testing.assert_array_equal(client.submit(trained.adjust, sim).result(), trained.adjust(sim))


def test_finished_tasks_are_counted(client):
    future = client.submit(abs, -1)
    assert future.result() == 1
    finished, total = client.run_on_scheduler(dask_internals.cluster_task_counts)
    assert 1 <= finished <= total


def test_a_killed_worker_changes_nothing(client, tmp_path):
    marker = tmp_path / "killed"

    def die_once(block, block_id=None):
        if block_id == (0, 3, 0) and not marker.exists():
            marker.write_text(get_worker().address)
            os.kill(os.getpid(), signal.SIGKILL)  # This worker, which the test started.
            threading.Event().wait()
        return block

    ref, (_, hist, sim) = field("pr", **FINE), trio("pr")
    with dask.config.set({"array.chunk-size": "600kB"}):
        lazy = run("ECDFm", ref.chunk(time=365), hist, sim, group="time.month").data
    found = lazy.map_blocks(die_once, meta=lazy._meta).compute()
    assert marker.read_text() not in client.scheduler_info()["workers"]
    np.testing.assert_array_equal(found, run("ECDFm", ref, hist, sim, group="time.month"))
