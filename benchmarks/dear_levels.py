"""What `mlmc` spends where a level costs 4 to 64 times the one below, over the least cost with the true moments.

The models are formulas with known moments. The figures are costs, not times: geometric means over tolerances that span
two levels, of the mean over the keys.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxmlmc as ml
from benchmarks.common import QUICK, row
from tests.control.made_up import proportional, run, textbook

TOLERANCES = np.geomspace(2e-2, 1.25e-3, 4 if QUICK else 13)[:-1]
KEYS = 2 if QUICK else 20


def over_least(hierarchy, cost, tolerances=TOLERANCES, keys=KEYS):
    """`cost(seed, tolerance)` is what one run spends."""
    ratios = [
        np.mean([cost(keys * i + key, t) for key in range(keys)]) / hierarchy.least_cost(t)
        for i, t in enumerate(tolerances)
    ]
    return np.exp(np.mean(np.log(ratios)))


def stated(alpha, gamma):
    hierarchy, errors = proportional(alpha, gamma), []

    def ours(seed, tolerance):
        result = run(hierarchy, seed, rmse=tolerance).result
        errors.append((result.value - 1) / tolerance)
        return result.cost

    ratio, theirs = over_least(hierarchy, ours), over_least(hierarchy, lambda seed, t: textbook(hierarchy, seed, t)[1])
    error = np.sqrt(np.mean(np.square(errors)))
    note = f"{theirs:.2f}x for the textbook algorithm; realised RMSE {error:.2f} of the tolerance"
    name = f"Order {alpha}, each level {2**gamma} times as dear: cost over the least"
    row(name, ratio, at_most=1.5 if alpha == 2 and gamma < 6 else 4, note=note)


def unstated():
    """The same formula with real work on each level: a loop in a traced model, and a wait in a black box."""
    hierarchy, calls = proportional(2, 3), []

    def traced(z, level):
        return hierarchy.output(
            (lax.fori_loop(0, 100 * 8**level, lambda i, x: jnp.minimum(x, x + 1), z[0]), z[1]), level
        )

    def waiting(z, level):
        calls.append(8.0**level)
        time.sleep(2e-4 * 8**level)
        return hierarchy.output(z, level)

    def of_traced(seed, tolerance, **cost):
        result = ml.mlmc(ml.Model(traced, inputs=ml.Normal(shape=2), **cost), jax.random.key(seed), rmse=tolerance)
        return np.dot(result.samples, hierarchy.pair_costs(len(result.samples) - 1))

    def of_black_box(seed, tolerance, **cost):
        calls.clear()
        ml.mlmc(ml.blackbox(waiting, inputs=ml.Normal(shape=2), **cost), jax.random.key(seed), rmse=tolerance)
        return sum(calls)

    tolerances = TOLERANCES[TOLERANCES > 4e-3]
    for kind, cost in [("a traced model", of_traced), ("a black box", of_black_box)]:
        without = over_least(hierarchy, cost, tolerances, 1)
        given = over_least(hierarchy, lambda *x, cost=cost: cost(*x, cost=hierarchy.cost), tolerances, 1)
        row(
            f"No `cost` for {kind}: work over that with it",
            without / given,
            at_most=1.5,
            note=f"{without:.2f}x the least",
        )


if __name__ == "__main__":
    for orders in [(2, 2), (2, 3), (2, 4), (2, 5), (2, 6), (1, 3)]:
        stated(*orders)
    unstated()
