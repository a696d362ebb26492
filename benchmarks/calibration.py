"""Is the error bar true? Runs each estimator on many keys, against answers known another way.

    python -m benchmarks.calibration [--keys 200] [WORD ...]

Each line gives the realised RMSE over the tolerance, the coverage of the 95% interval, the mean cost over the least
cost of plain multilevel Monte Carlo with the true moments, and the number of runs that did not converge. Those runs
count in every column. With several outputs, the worst is shown. WORDs select lines.
"""

import argparse
import dataclasses
import importlib
import warnings
from pathlib import Path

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
    levels = plain.run(10**6, samples=[case.reference * (20 if case.depth == 1 else 1)] * case.depth).levels
    if case.estimator is ml.sobol:  # the tolerance is for both kinds of index
        levels = levels._replace(
            **{f: [getattr(levels, f)[p] for p in ("first", "total")] for f in ("mean", "variance")}
        )
    mean, variance = flat(levels.mean, case.depth), flat(levels.variance, case.depth)
    costs = []
    for n in range(1, case.depth + 1):
        bias = mean[n:].sum(0) + (mean[-1] if case.depth > 1 else 0)
        if (np.abs(bias) < tolerance).all():
            costs.append(
                allocate(variance[:n] / (tolerance**2 - bias**2), levels.cost[:n], np.ones(n)) @ levels.cost[:n]
            )
    return min(costs)


def study(case, tolerance, keys):
    """Realised RMSE over the tolerance, coverage, mean cost, and runs that did not converge."""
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
        sum(not result.converged for result in results),
    )


def cases():
    for path in sorted(Path(__file__).parent.glob("cases_*.py"), reverse=True):
        yield from importlib.import_module(f"benchmarks.{path.stem}").cases()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--keys", type=int, default=200)
    parser.add_argument("words", nargs="*")
    options = parser.parse_args()
    print("| Estimator | Model | Tolerance | RMSE / tolerance | Coverage | Cost / optimum | Not converged |")
    print("|---|---|---|---|---|---|---|")
    for case in cases():
        if options.words and not any(word in f"{case.name} {case.model.__name__}" for word in options.words):
            continue
        for tolerance in case.tolerances:
            error, coverage, cost, failed = study(case, tolerance, options.keys)
            ratio = cost / optimum(case, tolerance)
            marks = [error > 1.1, coverage < 0.92, ratio > 1.3 and tolerance == case.tolerances[1]]
            cells = [f"{error:.2f}", f"{coverage:.1%}", f"{ratio:.3g}" if np.isfinite(ratio) else "-"]
            cells = [f"**{cell}**" if missed else cell for cell, missed in zip(cells, marks, strict=True)]
            print(
                f"| {case.name} | `{case.model.__name__}` | {tolerance:g} | {' | '.join(cells)} | {failed} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
