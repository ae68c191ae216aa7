import importlib
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from hypothesis import given
from hypothesis import strategies as st

from qdm_ext.engine.blocks import cores, even_pieces


@given(st.integers(1, 500), st.integers(1, 90), st.integers(1, 9))
def test_pieces_are_even_and_shared_evenly(length, most, threads):
    pieces = even_pieces(length, most, threads)
    assert sum(pieces) == length and 0 < min(pieces) <= max(pieces) <= min(most, min(pieces) + 1)
    assert len(pieces) % threads == 0 or len(pieces) < threads or len(pieces) == length


def test_cores_are_counted_while_another_thread_imports_distributed(tmp_path, monkeypatch):
    (tmp_path / "distributed.py").write_text("import time\ntime.sleep(0.3)\ndef get_worker():\n    pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "distributed", None)  # So that whatever was there comes back.
    del sys.modules["distributed"]
    with ThreadPoolExecutor(1) as pool:
        importing = pool.submit(importlib.import_module, "distributed")
        while "distributed" not in sys.modules and not importing.done():
            time.sleep(0.001)
        assert cores() == 1
