"""Compiled kernels come from the cache while their source stands, and no state of the cache ends a run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qdm_ext

# A kernel that takes a constant from another file, as ours take steps and constants from each other.
CALLER = """
from qdm_ext.kernels.constant import ANSWER
from qdm_ext.kernels.jit import compiled

@compiled
def answer():
    return ANSWER
"""
JOB = "from qdm_ext.kernels.caller import answer; print(answer(), len(answer.stats.cache_hits))"
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
"""


class Installation:
    """A copy of the kernels, without the rest of the package, which takes long to import."""

    def __init__(self, folder, environment):
        self.folder = folder
        self.kernels = folder / "qdm_ext" / "kernels"
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        self.environment |= environment
        source = Path(qdm_ext.__file__).parent / "kernels"
        shutil.copytree(source, self.kernels, ignore=shutil.ignore_patterns("__pycache__"))
        (folder / "qdm_ext" / "__init__.py").touch()
        (self.kernels / "caller.py").write_text(CALLER)
        self.release(1)

    def release(self, answer):
        (self.kernels / "constant.py").write_text(f"ANSWER = {answer}\n")

    def run(self, prelude=""):
        """Give the kernel's answer, and whether it came from the cache."""
        command = [sys.executable, "-c", prelude + JOB]
        done = subprocess.run(command, cwd=self.folder, env=self.environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        answer, hits = done.stdout.split()
        return int(answer), hits == "1"

    def cached_files(self):
        return sorted(self.folder.rglob("*.nb[ic]"))


@pytest.mark.parametrize("has_cache_dir", [False, True])
def test_a_change_in_another_file_compiles_anew_and_leaves_one_cache(has_cache_dir, tmp_path):
    installed = Installation(tmp_path, {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} if has_cache_dir else {})
    left_behind = installed.kernels / "removed" / "__pycache__" / "old.kernel-1.py311.nbi"
    left_behind.parent.mkdir(parents=True)
    left_behind.touch()
    assert installed.run() == (1, False)
    assert installed.run() == (1, True)

    installed.release(42)
    assert installed.run() == (42, False)
    assert [path.suffix for path in installed.cached_files()] == [".nbc", ".nbi"]


def test_a_damaged_cache_is_made_again(tmp_path):
    installed = Installation(tmp_path, {})
    installed.run()
    for path in installed.cached_files():
        path.write_bytes(path.read_bytes()[:40])
    assert installed.run() == (1, False)
    assert installed.run() == (1, True)


@pytest.mark.skipif(sys.platform == "win32", reason="The size of files cannot be limited there.")
def test_a_full_disk_does_not_end_a_run(tmp_path):
    installed = Installation(tmp_path, {})
    assert installed.run(FULL_DISK) == (1, False)
    assert ".nbc" not in [path.suffix for path in installed.cached_files()]
