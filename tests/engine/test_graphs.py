import pickle

import dask
import dask.array as dsk
import numpy as np
import pytest
import xarray as xr
from xsdba import Grouper

import qdm_ext
from cases import METHODS, dates, field, run, trio


def refuse(*_, **__):
    raise AssertionError("Building a graph computed something")


def template(first, lat, lon, chunks):
    time = dates(first, 30)
    data = dsk.zeros((time.size, lat.size, lon.size), dtype="f4", chunks=chunks)
    return xr.DataArray(data, {"time": time, "lat": lat, "lon": lon}, name="pr", attrs={"units": "mm/d"})


@pytest.mark.parametrize(
    ("method", "group"),
    [
        *((name, "time.month") for name in METHODS),
        *((name, Grouper("time.dayofyear", 31)) for name in ("CDFt", "QuantileMatching")),
    ],
)
def test_a_continental_graph_is_small_and_computes_nothing(method, group):
    ref = template(1981, np.linspace(30, 60, 750), np.linspace(0, 40, 800), (-1, 25, 40))
    hist, sim = (template(first, np.arange(29.0, 62), np.arange(-1.0, 42), (-1, 11, 11)) for first in (1981, 2071))
    with dask.config.set(scheduler=refuse):
        scen = run(method, ref, hist, sim, group=group)
    graph = dict(scen.data.dask)
    assert len(graph) <= 20 * scen.data.npartitions
    assert len(pickle.dumps(graph)) < 1_000_000 + 2_000 * scen.data.npartitions
    assert all(len(set(sizes[:-1])) <= 1 and sizes[-1] <= sizes[0] for sizes in scen.chunks), "Zarr needs equal chunks"


def test_chunks_in_space_are_kept():
    ref, hist, sim = (da.chunk(lat=1, lon=2) for da in trio("tas"))
    assert run("ECDFm", ref, hist, sim).chunks == sim.chunks


@pytest.mark.parametrize("method", ["QuantileDeltaChange", "ECDFm"])
def test_yearly_chunks_are_read_once_and_split_in_space(method):
    reads = []

    def counted(block):
        reads.append(block.shape)
        return block

    fine = field("tas", lat=np.linspace(45, 46, 7), lon=np.linspace(-2, 1, 9))
    lazy = fine.copy(data=fine.chunk(time=365).data.map_blocks(counted, meta=np.empty((0, 0, 0))))
    _, hist, sim = trio("tas")
    with dask.config.set({"array.chunk-size": "600kB"}):
        scen = run(method, lazy, hist, sim.chunk(lat=1, lon=2))
    assert scen.data.npartitions > 4
    np.testing.assert_array_equal(scen, run(method, fine, hist, sim))
    assert len(reads) == 6


def test_masked_chunks_of_an_interpolated_model_are_missing_values():
    ref, hist, sim = (ds.tas for ds in qdm_ext.demo_data(years=2))
    is_gap = np.zeros(sim.shape, bool)
    is_gap[10:20, 2, 3] = True
    # dask cannot tell that these chunks are masked, so xarray leaves them as they are.
    chunks = dsk.from_array(sim.values, chunks=-1).map_blocks(np.ma.masked_array, mask=is_gap, meta=sim.values[:0])
    trained = qdm_ext.ECDFm.train(ref, hist, group="time")
    expected = trained.adjust(sim.where(~is_gap))
    np.testing.assert_array_equal(trained.adjust(sim.copy(data=chunks)), expected)
