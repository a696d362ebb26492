"""How well a run keeps the 16 workers of an executor busy, with a simulator that sleeps.

python -m benchmarks.idle_workers [--quick]

The idle share is that of the workers' time from the start of the first call to the end of the last. A *wait* is a
moment at which no call runs, since the run needs all replies before it can go on.
"""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxmlmc as ml
from benchmarks.common import QUICK, row

WORKERS = 16
COARSEST_SECONDS = 0.001 if QUICK else 0.04
KEYS = 1 if QUICK else 3
INPUTS = ml.Normal(shape=3)


def output(x, level):
    return 1 + 0.2 * x[0] + 0.1 * x[1] - 0.2 * 4.0**-level * (1 + 0.25 * x[1])


def cost(level):
    return 2.0**level


def measure(method, key):
    """Return the idle share, the number of waits and the number of calls of one run."""
    spans = []

    def simulate(x, level):
        start = time.perf_counter()
        time.sleep(COARSEST_SECONDS * cost(level) * (1 + 0.3 * np.tanh(x[2])))
        spans.append((start, time.perf_counter()))
        return output(x, level)

    with ThreadPoolExecutor(WORKERS) as pool:
        # A run that does not sleep compiles first, since that would not count beside a dear simulator.
        method(ml.blackbox(output, inputs=INPUTS, cost=cost, executor=pool), key)
        method(ml.blackbox(simulate, inputs=INPUTS, cost=cost, executor=pool), key)
    starts, ends = np.transpose(sorted(spans))
    waits = 1 + np.count_nonzero(starts[1:] > np.maximum.accumulate(ends)[:-1])
    return 1 - (ends - starts).sum() / (WORKERS * (ends.max() - starts[0])), waits, len(spans)


def report(name, method, *, at_most=None):
    idle, waits, calls = np.mean([measure(method, jax.random.key(seed)) for seed in range(KEYS)], axis=0)
    note = f"{waits:.0f} waits and {calls:,.0f} calls; a coarsest call sleeps {1e3 * COARSEST_SECONDS:g} ms"
    row(f"Idle time of {WORKERS} workers: {name}", 100 * idle, at_most=at_most, unit="%", note=note)


def main():
    warnings.simplefilter("ignore", ml.ConvergenceWarning)
    loosened = 5 if QUICK else 1
    report("`mlmc` to a tolerance", lambda model, key: ml.mlmc(model, key, rmse=0.007 * loosened), at_most=15)
    report("`sobol` to a tolerance", lambda model, key: ml.sobol(model, key, rmse=0.05 * loosened))


if __name__ == "__main__":
    main()
