"""Sobol' indices of `growth_ode` to a realised RMSE of 1e-3, against SALib with a vectorised NumPy model.

SALib is told the answer: it gets the quickest level and sample size that reach the error. `sobol` finds its own.
"""

import time

import jax
import numpy as np
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as design

import jaxmlmc as ml
from benchmarks.common import QUICK, row

TOLERANCE, SEEDS = (1e-2, 3) if QUICK else (1e-3, 20)
TRUTH = np.array([0.37357259, 0.60233405, 0.39766595, 0.62642741])  # first-order, then total
PROBLEM = {"num_vars": 2, "names": ["u0", "rate"], "bounds": [[10, 2], [-1, 0.25]], "dists": ["norm"] * 2}


def with_salib(seed, level, size, resamples):
    u, rate = design.sample(PROBLEM, size, calc_second_order=False, seed=seed).T.copy()
    factor = 1 / (1 - rate / (16 * 2**level))
    for _ in range(16 * 2**level):
        u *= factor
    found = analysis.analyze(PROBLEM, u, calc_second_order=False, num_resamples=resamples, seed=seed + 1)
    return np.r_[found["S1"], found["ST"]]


def with_sobol(seed):
    result = ml.sobol(ml.models.growth_ode(), jax.random.key(seed), rmse=TOLERANCE, replicates=16)
    return [part.value[name] for part in (result.first, result.total) for name in PROBLEM["names"]]


def study(run, *options):
    """Mean seconds, and the realised RMSE of the worst index."""
    began = time.perf_counter()
    errors = [run(seed, *options) - TRUTH for seed in range(SEEDS)]
    return (time.perf_counter() - began) / SEEDS, np.sqrt(np.mean(np.square(errors), 0)).max()


def main():
    reached = []
    for level in (5, 6, 7):
        for size in 2 ** np.arange(9, 17):
            taken, error = study(with_salib, level, int(size), 2)
            if error <= TOLERANCE:
                reached.append((taken, level, int(size)))
                break
    _, level, size = min(reached)
    cold, (ours, error) = study(with_sobol)[0], study(with_sobol)
    for name, resamples, goal in (("with its error bars", 100, 20), ("without error bars", 2, None)):
        theirs, their_error = study(with_salib, level, size, resamples)
        note = (
            f"{ours * 1e3:.0f} ms (RMSE {error:.1e}) against {theirs * 1e3:.0f} ms (RMSE {their_error:.1e}, level "
            f"{level}, N = {size}); compiling {(cold - ours) * SEEDS:.1f} s"
        )
        row(f"sobol over SALib {name}", theirs / ours, at_least=goal, note=note)


if __name__ == "__main__":
    main()
