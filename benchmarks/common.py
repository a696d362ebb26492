"""What the benchmarks share: timing, reporting, and where figures go."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

QUICK = "--quick" in sys.argv
"""Only check that the benchmark runs."""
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


class Finished(NamedTuple):
    value: Any
    seconds: float
    megabytes: float


def start(function, *given, cores=None):
    """Calls `function` in a new process, on the given cores. Returns a function that waits for it to finish."""
    module = sys.modules[function.__module__].__spec__.name
    pin = "" if cores is None else f"import os; os.sched_setaffinity(0, {set(cores)}); "
    code = f"{pin}import json, {module} as m; print(json.dumps(m.{function.__name__}(*{given!r})))"
    began, process = time.perf_counter(), subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE)

    def wait():
        out, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
        if status:
            raise RuntimeError(f"{function.__name__}{given} failed")
        unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
        return Finished(json.loads(out.splitlines()[-1]), time.perf_counter() - began, usage.ru_maxrss / unit)

    return wait


def apart(function, *given, cores=None):
    """The value of `function` in a new process, with the time and the peak memory of that whole process."""
    return start(function, *given, cores=cores)()


def row(name, figure, *, at_least=None, at_most=None, unit="x", note=""):
    """One line of the table that `make bench` prints."""
    print(ROW + json.dumps([name, float(figure), at_least, at_most, unit, note]), flush=True)


def save(figure, name):
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / name, dpi=110)
    print(f"wrote {OUTPUT / name}")
