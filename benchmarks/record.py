"""What a record costs: beside a call of 100 ms, and when many calls are read back.

python -m benchmarks.record [--quick]

The file is in the temporary folder, so set TMPDIR to measure another file system.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

import jaxmlmc as ml
from benchmarks.common import QUICK, best, row, seconds
from jaxmlmc.record.store import CallStore, Status

MODEL = ml.Model(lambda x, level: 0.0, inputs={"load": ml.Normal(), "field": ml.Normal(shape=4)})
CALL_SECONDS = 0.1


def calls(count, seed):
    rng = np.random.default_rng(seed)
    inputs = {"load": rng.normal(size=count), "field": rng.normal(size=(count, 4))}
    return inputs, {"stress": inputs["load"] ** 2}


def overhead(path, count):
    """Each call is looked up alone and committed alone, which is the most that a run asks of the record."""
    store = CallStore(path, MODEL)
    batches = [calls(1, seed) for seed in range(1, count + 1)]

    def plain():
        for _ in batches:
            time.sleep(CALL_SECONDS)

    def recorded():
        for inputs, outputs in batches:
            store.look_up(0, inputs)
            time.sleep(CALL_SECONDS)
            store.finish(0, inputs, outputs, CALL_SECONDS)

    without = seconds(plain)
    added = seconds(recorded) - without
    note = f"{1e3 * added / count:.1f} ms to look it up and commit it"
    row("Time that a record adds to a call of 100 ms", 100 * added / without, at_most=5, unit="%", note=note)


def reading(path, count):
    """Return the seconds that a new store takes to look up all the calls, and those that `done` takes."""
    inputs, outputs = calls(count, 0)
    CallStore(path, MODEL).finish(0, inputs, outputs, CALL_SECONDS)

    def look_up():
        assert all(call.status is Status.FINISHED for call in CallStore(path, MODEL).look_up(0, inputs))

    looking, listing = best(look_up, ml.Record(path).done, repeats=2)
    note = f"`Record.done` takes {listing:.1f} s; the file has {path.stat().st_size / 1e6:.0f} MB"
    row(f"Reading back {count:,} recorded calls", looking, at_most=10, unit="s", note=note)
    return looking


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        count = 1000 if QUICK else 100_000
        few = reading(Path(folder, "few.db"), count)
        many = reading(Path(folder, "many.db"), 10 * count)
        row("Reading back ten times the calls: time for each, over that before", many / few / 10, at_most=1.5)
        overhead(Path(folder, "many.db"), 3 if QUICK else 50)
