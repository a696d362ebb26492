"""Takes each constant that steers the loop out in turn, and shows what that does on made-up hierarchies.

    python -m benchmarks.constants [NAME ...]

A line gives, for each hierarchy, the mean cost over that with all constants, and the realised RMSE over the tolerance.
A constant whose absence changes nothing here or in the test that it names should be deleted.
"""

import math
import sys
from unittest import mock

import numpy as np

from tests.control.made_up import Hierarchy, proportional, run, with_bias

ABSENT = {
    "stats.level_choices.MAX_BIAS_SHARE": 0.9999,
    "stats.level_choices.SAVING_FOR_LARGE_BIAS": 1.0,
    "stats.level_choices.MIN_SAVING_FOR_NEW_LEVEL": 0.0,
    "stats.level_choices.PILOT_SHARE": 1e9,
    "stats.paired_corrections.HIGHEST_UNCONFIRMED_ORDER": 8.0,
    "stats.paired_corrections.PREDICTION_DEGREES": 0.0,
    "stats.convergence_rates.POOLED_LEVELS": 1,
    "control.few_rounds.VARIANCE_MARGIN": 1.0,
    "control.adaptive_algorithm.EARLY_SHARE": 0.0,
    "control.adaptive_algorithm.SHARE_FOR_A_CLEARER_BIAS": 0.0,
    "control.adaptive_algorithm.LEVELS_AT_STAKE": 1,
    "control.run_so_far.GUARDS_SHARE": 10.0,
    "designs.telescope.level_chain.LEVELS_AT_ONCE": 1,
    "designs.telescope.correction_decay.WELL_KNOWN": 0.0,
    "designs.telescope.correction_decay.NORMAL_MEAN": 0,
    "designs.telescope.correction_decay.SHARE_BELOW_START": 0.0,
}
"""The value at which each constant has no effect."""
HIERARCHIES = {
    "cheap": proportional(1, 1),
    "dear": proportional(2, 5, spread=1.0),
    "cancelling": with_bias(lambda n: 0.2 * 4.0**-n - 0.04 * 2.0**-n, 3),
    "weak": Hierarchy(lambda z, n: 1 + 0.2 * (np.cos(n / 2) * z[0] + np.sin(n / 2) * z[1]) + 0.2 * 2.0**-n, 1),
}
TOLERANCES, KEYS = (1.4e-2, 9e-3, 3.2e-3), 5


def study(hierarchy):
    runs = [(run(hierarchy, key, rmse=t), t) for t in TOLERANCES for key in range(KEYS)]
    cost = np.mean([each.result.cost * t**2 for each, t in runs])
    error = math.sqrt(np.mean([((each.result.value - 1) / t) ** 2 for each, t in runs]))
    return cost, error, np.mean([each.rounds for each, _ in runs])


def main():
    usual = {name: study(hierarchy) for name, hierarchy in HIERARCHIES.items()}
    print(f"{'without':28}", *(f"{name + ': cost, error, rounds':32}" for name in HIERARCHIES))
    print(f"{'':28}", *(f"{1:6.2f} {error:5.2f} {rounds:5.1f}".ljust(32) for _, error, rounds in usual.values()))
    for path, absent in ABSENT.items():
        if (constant := path.rpartition(".")[2]) in (sys.argv[1:] or [constant]):
            with mock.patch(f"jaxmlmc.{path}", absent):
                found = {name: study(hierarchy) for name, hierarchy in HIERARCHIES.items()}
            cells = (
                f"{cost / usual[n][0]:6.2f} {error:5.2f} {rounds:5.1f}" for n, (cost, error, rounds) in found.items()
            )
            print(f"{constant:28}", *(cell.ljust(32) for cell in cells), flush=True)


if __name__ == "__main__":
    main()
