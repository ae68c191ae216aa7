"""How many of 1,000 sound jobs get a warning. The goal: under 1 %."""

import sys
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

import qdm_ext
from harness import row

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import sound_jobs  # noqa: E402

from cases import told  # noqa: E402


def is_wild(scen, inputs):
    """Tell whether a day is over four times its cell's record in all inputs. Such a result deserves its warning."""
    record = np.max([da.max("time") for da in inputs], axis=0)
    return bool((scen.max("time") > 4 * record).any())


if __name__ == "__main__":
    counts = defaultdict(Counter)
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 1000):
        job = sound_jobs.draw(seed)
        scen, warnings = told(qdm_ext.adjust, job.method, *job.inputs, **job.options)
        outcome = Counter(jobs=1)
        if warnings:
            outcome["wild" if is_wild(scen, job.inputs) else "false alarms"] = 1
        counts[job.climate] += outcome
        counts["all"] += outcome
        for text in warnings:
            print(f"Seed {seed}, {job.climate}, {job.years} years, {job.method}, {job.options}: {text}")
    row("climate", "jobs", "false alarms", "warned of a day over four times the record")
    for climate in (*sound_jobs.CLIMATES, "all"):
        row(climate, *(counts[climate][column] for column in ("jobs", "false alarms", "wild")))
