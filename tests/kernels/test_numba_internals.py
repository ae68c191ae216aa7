"""numba's private names stand in one module, and the package runs without those that only save time or inform."""

import re
from pathlib import Path

from kernels.test_cache import Installation

import qdm_ext

PRIVATE_NAME = re.compile(r"numba\.(core|config)\b|from numba import .*\b(core|config)\b")

# numba needs these modules itself, so they are hidden only while ours are imported.
WITHOUT_MODULES = """
import sys
import numba
names = [f"numba.core.{name}" for name in ("caching", "event", "codegen")]
modules = {name: sys.modules[name] for name in names}
sys.modules.update(dict.fromkeys(names))
from qdm_ext.kernels import network
sys.modules.update(modules)
assert network.ROWS == 8
"""

# A numba whose cache works, but keeps its file under another name than the one that we set.
WITH_RENAMED_ATTRIBUTE = """
import inspect
from numba.core import caching
exec(inspect.getsource(caching.Cache).replace("self._cache_file", "self._renamed"), vars(caching))
caching.FunctionCache = type("FunctionCache", (caching.Cache,), {"_impl_class": caching.FunctionCache._impl_class})
"""


def test_private_names_stand_in_one_module():
    sources = Path(qdm_ext.__file__).parent.rglob("*.py")
    users = [path.name for path in sources if PRIVATE_NAME.search(path.read_text(encoding="utf-8"))]
    assert users == ["numba_internals.py"]


def test_kernels_run_without_the_cache_the_events_and_the_features(tmp_path):
    installed = Installation(tmp_path, {})
    assert installed.run(WITHOUT_MODULES) == (1, False)
    assert installed.cached_files() == []


def test_a_cache_that_cannot_be_moved_is_not_used(tmp_path):
    installed = Installation(tmp_path, {})
    assert installed.run(WITH_RENAMED_ATTRIBUTE) == (1, False)
    assert installed.cached_files() == []
    installed.release(42)
    assert installed.run(WITH_RENAMED_ATTRIBUTE) == (42, False)
