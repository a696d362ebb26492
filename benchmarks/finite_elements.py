"""Wall time on a solver that we did not write: scikit-fem, through `blackbox`, with no `cost` given.

The textbook algorithm calls the same solver, and is given the measured cost of each level. Monte Carlo on one level is
given its best level and its count, and its time is that count times the measured time of a call.
"""

import functools

import jax
import numpy as np

import jaxmlmc as ml
from benchmarks.common import QUICK, row, seconds
from examples.finite_elements import INPUTS, MODES, mean_temperature
from tests.control.made_up import giles

TOLERANCES = (1e-3,) if QUICK else (4e-4, 2.5e-4, 1.5e-4)


@functools.cache
def call_seconds(level):
    """The first call builds the mesh, which all methods then share."""
    return min(
        seconds(lambda: mean_temperature(np.zeros(len(MODES)), level)) for _ in range(1 + (20 if level < 3 else 3))
    )


def textbook(seed, tolerance):
    rng = np.random.default_rng(seed)

    def terms(level, count):
        draws = rng.normal(size=(count, len(MODES)))
        return np.array([mean_temperature(z, level) - (mean_temperature(z, level - 1) if level else 0) for z in draws])

    return giles(terms, lambda level: call_seconds(level) + (call_seconds(level - 1) if level else 0), tolerance)[0]


def one_level(result, tolerance):
    """The error of linear elements falls by 4 per level, so each level's bias is a third of its correction."""
    bias = result.levels.mean[2] * 4.0 ** (2 - np.arange(6)) / 3
    variance = result.levels.variance[0]
    return min(variance / (tolerance**2 - b**2) * call_seconds(level) for level, b in enumerate(bias) if b < tolerance)


def main():
    for level in range(4 if QUICK else 6):
        call_seconds(level)
    box, times, results = ml.blackbox(mean_temperature, inputs=INPUTS), [], []
    for seed, tolerance in enumerate(TOLERANCES):
        ours = seconds(lambda: results.append(ml.mlmc(box, jax.random.key(seed), rmse=tolerance)))  # noqa: B023
        theirs = seconds(lambda: results.append(textbook(seed, tolerance)))  # noqa: B023
        assert results[-2].converged and abs(results[-2].value - results[-1]) < 4 * np.sqrt(2) * tolerance
        times.append([ours, theirs, one_level(results[-2], tolerance)])
    ours, theirs, plain = np.transpose(times)
    listed = [", ".join(f"{x:.3g}" for x in each) + " s" for each in (ours, theirs, plain)]
    at = ", ".join(f"{t:g}" for t in TOLERANCES)
    mean = np.exp(np.mean(np.log([ours / theirs, plain / ours]), axis=1))
    row(
        "scikit-fem: time over the textbook algorithm's",
        mean[0],
        at_most=1.2,
        note=f"{listed[0]} against {listed[1]}, to {at}",
    )
    row("scikit-fem: sooner than Monte Carlo on one level", mean[1], at_least=10, note=f"it would take {listed[2]}")


if __name__ == "__main__":
    main()
