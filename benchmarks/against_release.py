"""Each case beside an earlier commit, in turn on one core: 1,024 cells, 30 years. No ratio is to be under 1.

Usage: python benchmarks/against_release.py [COMMIT]
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import qdm_ext
from harness import announce, pin, row, seconds, trio

MONTH = {"group": "time.month"}
CASES = {
    "`ECDFm`, monthly": ("ECDFm", "tas", MONTH),
    "The same, linear": ("ECDFm", "tas", MONTH | {"interp": "linear"}),
    "The same, with dry days": ("ECDFm", "pr", MONTH),
    "`ECDFm`, day of year": ("ECDFm", "tas", {"group": "time.dayofyear", "window": 31}),
    "`QuantileDeltaChange`, monthly, with dry days": ("QuantileDeltaChange", "pr", MONTH),
    "`QuantileMatching`, monthly": ("QuantileMatching", "tas", MONTH),
    "`CDFt`, monthly": ("CDFt", "tas", MONTH),
    "`CDFt`, ungrouped": ("CDFt", "tas", {}),
    "`NormalQuantileMapping`, ungrouped": ("NormalQuantileMapping", "tas", {}),
}


def serve():
    """Time the cases that are named on standard input."""
    pin(1)
    data = {name: trio(name, 32) for name in ("tas", "pr")}
    for line in sys.stdin:
        method, name, options = CASES[line.strip()]
        print(seconds(partial(qdm_ext.adjust, method, **options), *data[name], repeat=1, warm=False), flush=True)


def main(commit):
    """Ask both versions for each case in turn, so that a noisy spell on the machine costs both alike."""
    announce()
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "src"], cwd=root)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-W", "ignore", __file__, "--serve"]
        servers = [
            subprocess.Popen(command, env=os.environ | {"PYTHONPATH": f"{p}/src"}, **pipes) for p in (earlier, root)
        ]

        def timed(server, label):
            print(label, file=server.stdin, flush=True)
            return float(server.stdout.readline())

        row("case", f"{commit} (s)", "now (s)", "times faster")
        for label in CASES:
            before, now = map(min, zip(*([timed(s, label) for s in servers] for _ in range(12)), strict=True))
            row(label, before, now, before / now)
        for server in servers:
            server.communicate()


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main((*sys.argv[1:], "3900b22")[0])
