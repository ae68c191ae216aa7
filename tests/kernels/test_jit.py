import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numba.core.caching
import numpy as np
import pytest

import qdm_ext
from cases import METHODS, run, told, trio
from qdm_ext.kernels import jit
from qdm_ext.kernels.bilinear import wrapped
from qdm_ext.kernels.jit import compiled


def test_kernels_run_where_no_cache_can_be_written(monkeypatch):
    def read_only(self):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", read_only)
    kernel = compiled(lambda x: 2 * x)
    assert kernel(21) == 42 and kernel.stats.cache_path is None


def results():
    found = []
    for name in ("tas", "pr"):
        ref, hist, sim = (da[::3].astype("f4") for da in trio(name, years=2, lat=[45.0, 46], lon=[0.0, 1, 2, 3]))
        calls = [(m, (ref[:, :1, :1], hist, sim), {"qstep": 0.1} if m == "PTF" else {}) for m in METHODS]
        calls += [("ECDFm", (ref, hist, sim), {"interp": way, "group": "time.season"}) for way in ("linear", "cubic")]
        calls += [("ECDFm", [da[:, 0, 0] for da in trio(name, years=1)], {"group": "auto", "nquantiles": 3})]
        found += [told(run, method, *arrays, **options)[0] for method, arrays, options in calls]
    found += [told(qdm_ext.validate, ref, sim, resamples=0)[0].wasserstein]
    return np.concatenate([np.ravel(da) for da in found])


PLAIN = """
import sys, warnings, numpy
from kernels.test_jit import results
warnings.simplefilter("error", RuntimeWarning)
numpy.save(sys.argv[1], results())
"""


def run_script(script, *arguments, **environment):
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.run(command, cwd=Path(__file__).parents[1], env=os.environ | environment, check=True)


def test_the_kernels_also_run_as_plain_python(tmp_path):
    run_script(PLAIN, tmp_path / "plain", NUMBA_DISABLE_JIT="1")
    np.testing.assert_allclose(np.load(tmp_path / "plain.npy"), results(), rtol=2e-3, atol=1e-4)


# The kernels alone, since xsdba takes long to import and to compile for another processor.
ALONE = f"""
import sys, types
sys.modules["qdm_ext"] = package = types.ModuleType("qdm_ext")
package.__path__ = {qdm_ext.__path__!r}
"""


@pytest.mark.parametrize("setting", ["NUMBA_CPU_NAME=generic", "NUMBA_DISABLE_JIT=1"])
def test_the_vector_kernels_need_no_instruction_set(setting, tmp_path):
    script = ALONE + "from kernels.lanes import check_all\nfor n in (8, 37, 530): check_all(n, 11)"
    run_script(script, NUMBA_CACHE_DIR=str(tmp_path), **dict([setting.split("=")]))


@pytest.mark.parametrize(("place", "said"), [("terminal", (0, 1)), ("notebook", (1, 0)), ("log", (0, 0))])
def test_compiling_is_announced_once_to_a_user_who_watches(place, said, monkeypatch, capsys):
    monkeypatch.setattr(sys, "__stderr__", SimpleNamespace(closed=False, isatty=lambda: place == "terminal"))
    shell = SimpleNamespace(kernel=1) if place == "notebook" else None
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(jit.NOTICE, "is_given", False)
    assert numba.njit(lambda: 1)() == 1 and capsys.readouterr() == ("", "")  # Another package's kernel.
    ours = numba.njit(wrapped)
    assert ours(190) == ours(190.0) == -170
    assert tuple(text.count("compiling") for text in capsys.readouterr()) == said
