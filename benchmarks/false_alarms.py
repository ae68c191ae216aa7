"""How many of 1,000 sound jobs get a warning. The goal: under 1 %."""

import sys
from collections import Counter
from pathlib import Path

import qdm_ext
from harness import row

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import sound_jobs  # noqa: E402

from cases import told  # noqa: E402

if __name__ == "__main__":
    jobs = Counter()
    warned = Counter()
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 1000):
        job = sound_jobs.draw(seed)
        _, warnings = told(qdm_ext.adjust, job.method, *job.inputs, **job.options)
        jobs[job.climate] += 1
        warned[job.climate] += bool(warnings)
        for text in warnings:
            print(f"Seed {seed}, {job.climate}, {job.years} years, {job.method}, {job.options}: {text}")
    row("climate", "jobs", "with a warning")
    for climate, count in jobs.items():
        row(climate, count, warned[climate])
    row("all", jobs.total(), warned.total())
