"""The program that test_killed_runs.py starts and signals: `python -m tests.sampling.killed_runs FOLDER OPTIONS`."""

import json
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax

import jaxmlmc as ml

WORKERS = 4


def run(folder, *, record=False, checkpoint=False, workers=WORKERS, seconds=0.0, hang=None):
    """Run to a tolerance, and log each call as it ends. The call that is number `hang` on level 2 does not end."""
    folder, on_level_2 = Path(folder), []

    def simulate(x, level):
        if level == 2:
            on_level_2.append(x)
            if len(on_level_2) == hang:
                time.sleep(100)
        time.sleep(seconds)
        with (folder / "log").open("a") as log:
            print(level, x.tobytes().hex(), file=log)
        return 1 + 0.2 * x[0] - 0.2 * 4.0**-level * (1 + 0.25 * x[1])

    pool = ThreadPoolExecutor(workers) if workers else None
    path = folder / "calls.db" if record else None
    model = ml.blackbox(simulate, inputs=ml.Normal(shape=2), cost=lambda level: 4**level, executor=pool, record=path)
    # Where there is a record, the run saves after each chunk. Where there is none, only the signal makes it save.
    interval = 0.02 if record else 1e3
    runtime = ml.Runtime(checkpoint=folder / "run" if checkpoint else None, checkpoint_interval=interval)
    return ml.mlmc(model, jax.random.key(0), rmse=0.02, runtime=runtime)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would inherit "ignore".
    run(sys.argv[1], **json.loads(sys.argv[2]))
