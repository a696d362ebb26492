"""The Darcy solver against SciPy's banded Cholesky, and selective against full refinement. One core each.

    python -m benchmarks.darcy [--quick] [table]

`table` gives the spread of the failure probability over many keys instead.
"""

import functools
import sys

from benchmarks.common import QUICK, best, one_core, row, seconds

one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402
from scipy.linalg import solveh_banded  # noqa: E402

import jaxmlmc as ml  # noqa: E402
from jaxmlmc.models.porous import flux  # noqa: E402

LANES = 8  # the sampler's batch on fine grids


def banded_flux(kappa):
    """The same finite elements, assembled in NumPy straight into LAPACK's storage."""
    n, shared = len(kappa), kappa[:-1, :-1] + kappa[1:, 1:]
    lower, upper = (np.exp((shared + corner) / 3) / 2 for corner in (kappa[1:, :-1], kappa[:-1, 1:]))
    x, y = np.zeros((n - 1, n)), np.zeros((n, n + 1))
    x[:, :-1] += lower
    x[:, 1:] += upper
    y[:-1, 1:-1] += upper
    y[1:, 1:-1] += lower
    bands, load = np.zeros((n + 1, (n - 2) * n), order="F"), np.zeros((n - 2) * n)
    bands[0] = (x[:-1] + x[1:] + y[1:-1, :-1] + y[1:-1, 1:]).ravel()
    bands[1], bands[n, :-n], load[:n] = -y[1:-1, 1:].ravel(), -x[1:-1].ravel(), x[0]
    return x[-1] @ solveh_banded(bands, load, lower=True, check_finite=False, overwrite_ab=True)[-n:]


def solver(cells, count):
    """Some fields, a function that solves them all, and the seconds that it took to compile."""
    keys = jax.random.split(jax.random.key(0), count)
    fields = jax.vmap(lambda key: ml.random.gaussian_field(key, (cells + 1, cells + 1), length=0.1))(keys)
    batches, batched = list(fields.reshape(-1, LANES, cells + 1, cells + 1)), jax.jit(jax.vmap(flux))

    def solve():
        return np.concatenate([batched(batch)[0] for batch in batches])

    return np.asarray(fields, float), solve, seconds(solve) - seconds(solve)


def solves(small, large, repeats):
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            (fields, ours, compiling), (_, ours_large, _) = solver(small, 8 * LANES), solver(large, LANES)

            def theirs(fields=fields):
                return [banded_flux(kappa) for kappa in fields]

            error = np.abs(ours() / theirs() - 1).max()
            one, direct, many = best(ours, theirs, ours_large, repeats=repeats) / np.array(
                [8 * LANES, 8 * LANES, LANES]
            )
        note = f"{one * 1e3:.3g} ms against {direct * 1e3:.3g} ms; equal to {error:.1g}; compiles in {compiling:.1f} s"
        name, goal = (
            f"Darcy solve on {small}², {precision}, against banded Cholesky",
            10 if precision == "float32" else 5,
        )
        row(name, direct / one, at_least=goal, note=note)
        growth = many / one * (small / large) ** 2
        row(f"Darcy time per cell, {precision}, {large}² over {small}²", growth, at_most=2, note=f"{many * 1e3:.3g} ms")


def refinement(rmse, keys):
    """Both use the bound that a pilot of the same key estimates. Each is run once beforehand, to compile."""
    results = {}

    def run(selective):
        options = {"threshold": 1.5, "rmse": rmse, "error_bound": "estimate", "selective": selective}
        results[selective] = [
            ml.failure_probability(ml.models.darcy(), jax.random.key(k), **options) for k in range(keys)
        ]

    both = [functools.partial(run, selective) for selective in (True, False)]
    first = [seconds(each) for each in both]
    selective, full = best(*both, repeats=2)
    saving = sum(r.cost for r in results[False]) / sum(r.cost for r in results[True])
    note = (
        f"{selective / keys:.3g} s against {full / keys:.3g} s; {saving:.1f} times less cost; "
        f"compiles in {first[0] - selective:.0f} s"
    )
    row(f"selective against full refinement, Darcy at RMSE {rmse:g}", full / selective, at_least=3, note=note)
    values = np.array([r.value for r in results[True]])
    distance = np.abs(values - 0.962).max() / np.hypot(rmse, 0.003)
    row("Darcy probability: largest distance from 0.962", distance, at_most=3, unit="errors", note=f"{values.round(4)}")
    print(results[True][0], results[True][0].details["refinement"], sep="\n")


def spread(keys):
    """Table 4 of Elfverson, Hellman and Målqvist."""
    print("| Tolerance | Mean | Standard deviation | Tolerance / √2 |", "|---" * 4 + "|", sep="\n")
    for rmse in 10 ** -np.array([1] if QUICK else [1, 1.5, 2]):
        options = {"threshold": 1.5, "rmse": rmse, "error_bound": "estimate"}
        values = [ml.failure_probability(ml.models.darcy(), jax.random.key(k), **options).value for k in range(keys)]
        print(f"| {rmse:.3g} | {np.mean(values):.4f} | {np.std(values, ddof=1):.3g} | {rmse / 2**0.5:.3g} |")


if __name__ == "__main__" and "table" in sys.argv:
    spread(2 if QUICK else 100)
elif __name__ == "__main__":
    solves(*((8, 16, 1) if QUICK else (64, 256, 5)))
    refinement(*((0.1, 1) if QUICK else (0.005, 3)))
