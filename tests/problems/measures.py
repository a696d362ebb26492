"""Measures an estimator on a calibration case: its error and coverage over many keys, and the least possible cost."""

import dataclasses
import warnings

import jax
import numpy as np

import jaxmlmc as ml
from jaxmlmc.stats.allocation import allocate


def flat(tree, rows=None):
    return np.concatenate([np.reshape(x, -1 if rows is None else (rows, -1)) for x in jax.tree.leaves(tree)], -1)


def optimum(case, tolerance):
    """The cheapest choice of finest level and sample counts, given each level's true mean and variance."""
    if case.optimum is not None or case.depth is None:
        return case.optimum(tolerance) if case.optimum else np.nan
    plain = dataclasses.replace(case, options={k: v for k, v in case.options.items() if k in ("statistic", "level")})
    plain = dataclasses.replace(
        plain, estimator=ml.mlmc if case.estimator is ml.mlqmc else case.estimator, part=lambda result: result
    )
    if case.start:
        plain = dataclasses.replace(plain, model=lambda: dataclasses.replace(case.model(), min_level=case.start))
    levels = plain.run(10**6, samples=[case.reference * (20 if case.depth == 1 else 1)] * case.depth).levels
    if case.estimator is ml.sobol:  # the tolerance is for both kinds of index
        levels = levels._replace(
            **{f: [getattr(levels, f)[p] for p in ("first", "total")] for f in ("mean", "variance")}
        )
    mean, variance = flat(levels.mean, case.depth), flat(levels.variance, case.depth)
    costs = []
    for n in range(1, case.depth + 1):
        bias = mean[n:].sum(0) + (mean[-1] * case.tail if case.depth > 1 else 0)
        if (np.abs(bias) < tolerance).all():
            costs.append(
                allocate(variance[:n] / (tolerance**2 - bias**2), levels.cost[:n], np.ones(n)) @ levels.cost[:n]
            )
    return min(costs)


def study(case, tolerance, keys):
    """Realised RMSE over the tolerance, coverage, mean cost, and runs that raised a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.ConvergenceWarning)
        results = [case.run(seed, rmse=tolerance) for seed in range(keys)]
    truth = flat(case.truth)
    errors = np.array([flat(result.value) for result in results]) - truth
    bounds = np.array([list(map(flat, result.interval())) for result in results])
    covered = (bounds[:, 0] <= truth) & (truth <= bounds[:, 1])
    return (
        np.sqrt((errors**2).mean(0)).max() / tolerance,
        covered.mean(0).min(),
        np.mean([result.cost for result in results]),
        sum(not result.converged or "warning:" in result.message for result in results),
    )
