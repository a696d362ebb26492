"""Errors and coverage of the multifidelity estimators, over many data sets and keys.

    python -m benchmarks.multifidelity [--quick] [ensemble] [hard] [50] [200] [1000]

The words select studies, and the numbers those of ``sparse_linear`` with that many runs. All of them take about a
quarter of an hour on one core, half of it for 1000.

An MSE is given relative to that of plain Monte Carlo on the same data sets. Over 300 of them it is good to about 11%,
and a coverage to 1.3 points.
"""

import argparse
import functools

import jax
import numpy as np
from scipy import stats

import jaxmlmc as ml
from benchmarks.common import row

INPUTS = 400
METHODS = {
    "adaptive_mfmc": ml.adaptive_mfmc,
    "lasso_mc": ml.lasso_mc,
    "plain search": functools.partial(ml.adaptive_mfmc, search="plain"),
}
GOALS = {"adaptive_mfmc": {50: 0.45, 200: 0.12, 1000: 0.07}, "lasso_mc": {50: 0.13, 200: 0.05, 1000: 0.02}}
PROBLEMS = {  # the output, and its variance; every mean is 0
    "sparse_linear": (lambda x, rng: ml.models.sparse_linear().fn(x, 0), 1.3423),
    "dense weights": (lambda x, rng: x.sum(1) / INPUTS**0.5, 1.0),
    "pure noise": (lambda x, rng: rng.normal(size=len(x)), 1.0),
}


@functools.lru_cache(maxsize=1)
def unlabelled(rows):
    """Normal inputs with exactly the right mean and covariance: for a linear surrogate, as good as infinitely many."""
    z = np.random.default_rng(0).normal(size=(rows, INPUTS))
    z -= z.mean(0)
    return z @ np.linalg.inv(np.linalg.cholesky(z.T @ z / (rows - 1))).T


def half_width(result):
    """Of the 95% interval without its term for ``z``, which would flatter the coverage here."""
    count, kurtosis = result.samples[1], result.levels.kurtosis[1]
    return stats.t.ppf(0.975, (count - 1) * 2 / max(kurtosis - 1, 2)) * np.sqrt(result.levels.variance[1] / count)


def from_data(problem, runs, method, sets, statistic="mean"):
    output, variance = PROBLEMS[problem]
    truth, found = variance * (statistic == "variance"), []
    for seed in range(sets):
        rng = np.random.default_rng([runs, seed])
        x = rng.normal(size=(runs, INPUTS))
        y = output(x, rng)
        result = METHODS[method](x, y, unlabelled(100 * runs), jax.random.key(seed), statistic=statistic)
        plain = y.mean() if statistic == "mean" else y.var(ddof=1)
        found.append((result.value - truth, plain - truth, half_width(result), result.details.get("training", np.nan)))
    error, plain, width, training = np.array(found).T
    ratio, covered = np.mean(error**2) / np.mean(plain**2), 100 * np.mean(np.abs(error) <= width)
    name = f"{method}, {statistic} of {problem}, N = {runs}"
    print(f"{name}: MSE {ratio:.3g}, coverage {covered:.1f}%, median n {np.median(training):.0f}", flush=True)
    if statistic == "mean" and method in GOALS:
        sparse = problem == "sparse_linear"
        row(f"{name}: MSE over plain Monte Carlo", ratio, at_most=GOALS[method][runs] if sparse else 1.15)
        row(f"{name}: coverage", covered, at_least=92 if sparse else None, unit="%")


def hard_study(sets):
    for method in GOALS:
        from_data("dense weights", 50, method, sets)
        from_data("pure noise", 50, method, sets)
        from_data("sparse_linear", 50, method, sets, "variance")
    from_data("sparse_linear", 50, "plain search", sets)


def sparse_study(runs, sets):
    for method in GOALS:
        from_data("sparse_linear", runs, method, sets)


def ensemble_study(keys):
    model, power = ml.models.polynomial_ensemble(), np.arange(5, 0, -1)
    exact = 1 / (power[:, None] + power + 1) - 1 / np.outer(power + 1, power + 1)
    cases = {
        "exact covariance, budget 100": {"covariance": exact, "budget": 100},
        "pilot, budget 100": {"budget": 100},
        "pilot, rmse 2e-3": {"rmse": 2e-3},
    }
    for estimator in (ml.mfmc, ml.mlblue):
        best = estimator(model, jax.random.key(0), covariance=exact, budget=1000)
        name, product = estimator.__name__, best.stderr**2 * best.cost
        print(f"{name}: variance times cost {product:.6g} with the exact covariance")
        row(f"{name}: variance times cost over MFMC's optimum", product / 2.912906e-3, at_most=1.001)
        for case, options in cases.items():
            results = [estimator(model, jax.random.key(seed), **options) for seed in range(keys)]
            error, stderr, cost = np.array([(r.value - 1 / 6, r.stderr, r.cost) for r in results]).T
            covered = 100 * np.mean([low <= 1 / 6 <= high for low, high in (r.interval() for r in results)])
            mse, ratio = np.mean(error**2), np.mean(error**2) / np.mean(stderr**2)
            print(
                f"{name}, {case}: RMSE {mse**0.5:.3g}, MSE times cost {mse * cost.mean():.3g}, "
                f"MSE over reported {ratio:.2f}, coverage {covered:.1f}%",
                flush=True,
            )
            row(f"{name}, {case}: MSE over reported variance", ratio, at_most=1 + 3 * (2 / keys) ** 0.5)


if __name__ == "__main__":
    studies = {"ensemble": ensemble_study, "hard": hard_study}
    studies |= {str(runs): functools.partial(sparse_study, runs) for runs in (50, 200, 1000)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; all by default")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    for study in options.studies or studies:
        studies[study](2 if options.quick else 300)
