"""What the benchmarks share: timing, reporting, and where figures go."""

import json
import os
import time
from pathlib import Path

OUTPUT = Path(__file__).parent / "output"
ROW = "ROW "


def seconds(run):
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def best(*runs, repeats=5):
    """The least time of each function, taken in turns so that a noisy machine treats them alike."""
    return [min(times) for times in zip(*([seconds(run) for run in runs] for _ in range(repeats)), strict=True)]


def one_core():
    """Call before importing JAX."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def row(name, figure, *, at_least=None, at_most=None, unit="x", note=""):
    """One line of the table that `make bench` prints."""
    print(ROW + json.dumps([name, float(figure), at_least, at_most, unit, note]), flush=True)


def save(figure, name):
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / name, dpi=110)
    print(f"wrote {OUTPUT / name}")
