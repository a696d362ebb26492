"""Is the error bar true? Runs each estimator on many keys, against answers known another way.

    python -m benchmarks.calibration [--keys 200] [WORD ...]

Each line gives the realised RMSE over the tolerance, the coverage of the 95% interval, the mean cost over the least
cost of plain multilevel Monte Carlo with the true moments, and the number of runs that did not converge. Those runs
count in every column. With several outputs, the worst is shown. WORDs select lines.
"""

import argparse
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmlmc as ml
from benchmarks import hard_models as hard
from jaxmlmc.stats.allocation import allocate

M = ml.models


@dataclasses.dataclass
class Case:
    """`depth` levels of `reference` samples give the true moments; without it there is no optimum to compare with."""

    name: str
    estimator: Callable
    model: Callable
    truth: Any
    tolerances: tuple[float, float]
    depth: int | None = None
    options: dict = dataclasses.field(default_factory=dict)
    part: Callable = lambda result: result
    reference: int = 200_000

    def run(self, seed, **target):
        return self.part(self.estimator(self.model(), jax.random.key(seed), **target, **self.options))


def flat(tree, rows=None):
    return np.concatenate([np.reshape(x, -1 if rows is None else (rows, -1)) for x in jax.tree.leaves(tree)], -1)


def optimum(case, tolerance):
    """The cheapest choice of finest level and sample counts, given each level's true mean and variance."""
    plain = dataclasses.replace(case, options={k: v for k, v in case.options.items() if k in ("statistic", "level")})
    levels = plain.run(10**6, samples=[case.reference * (20 if case.depth == 1 else 1)] * case.depth).levels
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


def first(result):
    return result.first


def cases():
    growth = {"rate": 0.60233405, "u0": 0.37357259}
    yield Case("mc", ml.mc, hard.first_order, 1.3, (1e-1, 5e-3), 1, {"level": 0})
    yield Case("mc", ml.mc, hard.log_normal, 1.3, (1e-1, 1e-2), 1, {"level": 0})
    yield Case("mc", ml.mc, M.ishigami, 3.5, (3e-1, 1e-2), 1, {"level": 0})
    yield Case("mlmc", ml.mlmc, M.european_call, 10.450584, (0.3, 0.03), 9)
    yield Case("mlmc", ml.mlmc, M.digital_call, 53.232482, (0.3, 0.03), 9)
    yield Case("mlmc", ml.mlmc, M.barrier_call, 9.949270, (0.3, 0.03), 9)
    yield Case("mlmc", ml.mlmc, M.geometric_asian_call, 1.537183, (0.05, 0.01), 7)
    yield Case("mlmc", ml.mlmc, hard.first_order, 1.0, (3e-2, 3e-3), 14, reference=4_000_000)
    for model in (
        hard.log_normal,
        hard.zero_first_correction,
        hard.half_order,
        hard.changing_order,
        hard.changing_sign,
    ):
        yield Case("mlmc", ml.mlmc, model, 1.0, (3e-2, 3e-3), 22)
    variance = {"statistic": "variance"}
    yield Case("mlmc variance", ml.mlmc, M.growth_ode, 1.54255064, (5e-2, 5e-3), 8, variance)
    yield Case("mlmc variance", ml.mlmc, M.european_call, 216.66085, (10, 1), 9, variance)
    yield Case("mlmc variance", ml.mlmc, hard.first_order, 1.0, (1e-1, 1e-2), 12, variance, reference=2_000_000)
    yield Case("mlmc ratio", ml.mlmc, hard.weighted, 0.5, (3e-2, 3e-3), 14, {"statistic": "ratio"})
    for name, options in {
        "mlmc reuse": {"reuse_from": 1},
        "mlmc extrapolated": {"extrapolate": True},
        "mlmc reuse extrapolated": {"reuse_from": 1, "extrapolate": True},
    }.items():
        yield Case(name, ml.mlmc, idealized, 1.0, (2e-2, 2e-3), 8, options)
        yield Case(name, ml.mlmc, M.kl_field, 0.631587424, (1e-2, 1e-3), 5, options)
        yield Case(name, ml.mlmc, hard.changing_order, 1.0, (3e-2, 3e-3), 22, options)
    yield Case("sobol", ml.sobol, M.growth_ode, growth, (3e-2, 5e-3), 7, part=first)
    yield Case("sobol", ml.sobol, M.ishigami, np.array([0.313905, 0.442411, 0]), (5e-2, 5e-3), 1, part=first)
    yield Case("sobol qmc", ml.sobol, M.growth_ode, growth, (1e-2, 1e-3), None, {"replicates": 16}, first)
    yield Case("mlqmc", ml.mlqmc, M.geometric_asian_call, 1.537183, (2e-2, 2e-3), 7)
    yield Case("mlqmc", ml.mlqmc, M.growth_ode, 3.79557188, (1e-2, 1e-4), 13, reference=20_000)
    yield Case("mlqmc", ml.mlqmc, hard.log_normal, 1.0, (3e-2, 3e-3), 22)


@functools.wraps(M.idealized)
def idealized():
    return M.idealized(1.5)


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
            ratio = cost / optimum(case, tolerance) if case.depth else np.nan
            marks = [error > 1.1, coverage < 0.92, ratio > 1.3 and tolerance == case.tolerances[1]]
            cells = [f"{error:.2f}", f"{coverage:.1%}", f"{ratio:.3g}" if case.depth else "-"]
            cells = [f"**{cell}**" if missed else cell for cell, missed in zip(cells, marks, strict=True)]
            print(
                f"| {case.name} | `{case.model.__name__}` | {tolerance:g} | {' | '.join(cells)} | {failed} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
