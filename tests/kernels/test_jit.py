import os
import subprocess
import sys
from pathlib import Path

import numba.core.caching
import numpy as np

from qdm_ext.kernels.jit import compiled


def test_kernels_run_where_no_cache_can_be_written(monkeypatch):
    def read_only(self):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", read_only)
    kernel = compiled(lambda x: 2 * x)
    assert kernel(21) == 42 and kernel.stats.cache_path is None


PLAIN = """
import sys, warnings, numpy as np, qdm_ext
from cases import METHODS, run, trio
warnings.simplefilter("error", RuntimeWarning)
warnings.simplefilter("ignore", UserWarning)
found = []
for name in ("tas", "pr"):
    ref, hist, sim = (da[::3].astype("f4") for da in trio(name, years=2, lat=[45.0, 46], lon=[0.0, 1, 2, 3]))
    found += [run(method, ref[:, :1, :1], hist, sim, **{"PTF": {"qstep": 0.1}}.get(method, {})) for method in METHODS]
    found += [run("ECDFm", ref, hist, sim, interp=interp, group="time.season") for interp in ("linear", "cubic")]
    found += [run("ECDFm", *(da[:, 0, 0] for da in trio(name, years=1)), group="auto", nquantiles=3)]
found += [qdm_ext.validate(ref, sim, resamples=0).wasserstein]
np.save(sys.argv[1], np.concatenate([np.ravel(da) for da in found]))
"""


def test_the_kernels_also_run_as_plain_python(tmp_path):
    for name, disabled in (("plain", "1"), ("compiled", "0")):
        environment = os.environ | {"NUMBA_DISABLE_JIT": disabled}
        subprocess.run(
            [sys.executable, "-c", PLAIN, tmp_path / name], cwd=Path(__file__).parents[1], env=environment, check=True
        )
    np.testing.assert_allclose(
        np.load(tmp_path / "plain.npy"), np.load(tmp_path / "compiled.npy"), rtol=2e-3, atol=1e-4
    )
