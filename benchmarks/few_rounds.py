"""The rounds that ask and tell takes, and the cost of its calls over that of an ordinary run.

The models are formulas, and the figures are counts and costs. Each is over a few tolerances and keys.
"""

import numpy as np

from benchmarks.common import QUICK, row
from tests.control.made_up import path_like, proportional, run, with_interaction

KEYS = 2 if QUICK else 50
EULER = path_like(lambda level: 0.3 * 2.0**-level, order_of_noise=0.5)
PROBLEMS = {
    "`mlmc`, cheap levels": (proportional(1, 1), (1.5e-2, 6e-3, 2e-3), {}),
    "`mlmc`, Euler's scheme": (EULER, (0.08, 0.04, 0.015), {}),
    "`mlmc`, levels 8 times as dear": (proportional(2, 3), (1.5e-2, 6e-3, 2e-3), {}),
    "`mlmc`, the same with told seconds": (proportional(2, 3), (1.5e-2, 6e-3, 2e-3), {"cost": "timed"}),
    "`sobol`, cheap levels": (with_interaction(1, 1), (0.1, 0.05, 0.025), {"sobol": True}),
    "`sobol`, levels 8 times as dear": (with_interaction(2, 3), (0.1, 0.05, 0.02), {"sobol": True}),
}


def study(hierarchy, tolerances, **options):
    """Return the rounds and the cost of every run."""
    runs = [run(hierarchy, key, rmse=tolerance, **options) for tolerance in tolerances for key in range(KEYS)]
    return np.array([each.rounds for each in runs]), np.array([each.work for each in runs])


if __name__ == "__main__":
    for name, (hierarchy, tolerances, options) in PROBLEMS.items():
        rounds, cost = study(hierarchy, tolerances, dear_rounds=True, **options)
        usual_rounds, usual_cost = study(hierarchy, tolerances, **options)
        most = 7 if "sobol" in options else 5
        note = (
            f"{np.mean(rounds > most):.0%} of runs take more than {most}; ordinary runs take {usual_rounds.mean():.1f}"
        )
        row(f"Ask and tell by {name}: mean rounds", rounds.mean(), at_most=most, unit="", note=note)
        ratio = np.exp(np.mean(np.log(cost / usual_cost)))
        row(f"Ask and tell by {name}: cost over an ordinary run", ratio, at_most=1.3, note="geometric mean")
