import numba.core.caching

from qdm_ext.kernels.jit import compiled


def test_kernels_run_where_no_cache_can_be_written(monkeypatch):
    def read_only(self):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", read_only)
    kernel = compiled(lambda x: 2 * x)
    assert kernel(21) == 42 and kernel.stats.cache_path is None
