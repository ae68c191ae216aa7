import shutil

import dask
import dask.array as dsk
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cases import run, trio
from qdm_ext.engine.spooling import scratch_space


@st.composite
def two_chunkings(draw):
    def cut(size):
        return tuple(np.diff([0, *sorted(draw(st.sets(st.integers(1, size))) | {size})]).tolist())

    shape = draw(st.lists(st.integers(1, 5), min_size=1, max_size=3))
    return shape, tuple(map(cut, shape)), tuple(map(cut, shape))


@given(two_chunkings(), st.sampled_from(["f4", "f8", "i2", ">f4"]))
def test_any_chunks_become_any_others(tmp_path, case, dtype):
    shape, old, new = case
    values = np.arange(np.prod(shape)).reshape(shape).astype(dtype)
    with scratch_space(tmp_path) as scratch:
        found = scratch.rechunked(dsk.from_array(values, old), new)
        assert found.chunks == new
        np.testing.assert_array_equal(found, values)
    assert not list(tmp_path.iterdir())


def test_an_input_is_read_once_and_only_when_the_graph_is_built(tmp_path):
    (ref, hist, sim), reads = trio("pr"), []
    lazy = ref.chunk(time=365)
    lazy.data = lazy.data.map_blocks(lambda block: reads.append(1) or block, meta=lazy.data._meta)
    with dask.config.set({"array.chunk-size": "100kB"}), scratch_space(tmp_path) as scratch:
        with scratch.deferred():
            found = [run(method, lazy, hist, sim) for method in ("ECDFm", "ECDFm")]
            assert not reads
        np.testing.assert_array_equal(found[1], run("ECDFm", ref, hist, sim))
    assert len(reads) == 6


def test_a_folder_without_room_is_passed_over_and_none_is_an_error(tmp_path, monkeypatch):
    (small := tmp_path / "small").mkdir(), (large := tmp_path / "large").mkdir()
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=1000 if path == large else 100))
    with scratch_space(small, large) as scratch:
        scratch.rechunked(dsk.ones(100, chunks=10), ((100,),))
        assert list(large.iterdir()) and not list(small.iterdir())
        with pytest.raises(ValueError, match="scratch disk space.*DASK_TEMPORARY_DIRECTORY"):
            scratch.rechunked(dsk.ones(200, chunks=10), ((200,),))


def test_a_scratch_file_that_is_cut_short_is_an_error(tmp_path):
    with scratch_space(tmp_path) as scratch:
        found = scratch.rechunked(dsk.ones(100, chunks=50), ((100,),))
        next(tmp_path.glob("*/*/1")).write_bytes(b"")
        with pytest.raises(OSError, match="cut short"):
            found.compute()
