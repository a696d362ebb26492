"""Cost and time against RMSE for MC, MLMC, MIMC and unbiased MIMC: Figures 2 and 4 of Crisan, Houssineau and Jasra.

    python -m benchmarks.multi_index [--quick] [elliptic | caps | smoothing | laws ...]

The RMSE is that of the values over several keys. A run that compiles is repeated, and the difference is shown apart.
As in the paper, the unbiased estimator is the independent sum with a diagonal law, capped at index (5, 5). Plain Monte
Carlo is given the cheapest level that meets the tolerance, for free, and stops where one run would take seconds.
`laws` compares the laws of N on a model whose moments are known.
"""

import argparse
import dataclasses
import math
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker

import jaxmlmc as ml
from benchmarks.common import row, save, seconds
from jaxmlmc.models.smoothing import _OBSERVATIONS, _Scheme
from jaxmlmc.stats import stopping_index
from tests.problems.cases_multi_index import LEVELS, Bilinear

ELLIPTIC, SMOOTHING, RATIO = 0.7295579, 0.08342766, 0.08479989
ELLIPTIC_LEVELS = [0.665349, 0.706588, 0.723701, 0.728085, 0.729189, 0.729466]
MC_LIMIT = 1e6
COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: COMPILED.append(name) if name.endswith("backend_compile_duration") else None
)


def timed(run):
    """The result, its seconds, and the seconds spent on compilation before that."""
    found, before = [], len(COMPILED)
    first = seconds(lambda: found.append(run()))
    again = seconds(run) if len(COMPILED) > before else first
    return found[0], again, first - again


def methods(model, single, bias, variance):
    """`single` is the model on the levels (k, k), which have these biases."""

    def mc(key, rmse):
        costs = [4**k * variance / (rmse**2 - b**2) if abs(b) < rmse else math.inf for k, b in enumerate(bias)]
        level = int(np.argmin(costs))
        return ml.mc(single, key, level=level, samples=costs[level] // 4**level + 2) if min(costs) < MC_LIMIT else None

    return {
        "MC": mc,
        "MLMC": lambda key, rmse: ml.mlmc(single, key, rmse=rmse),
        "MIMC": lambda key, rmse: ml.mimc(model, key, rmse=rmse),
        "unbiased MIMC": lambda key, rmse: ml.unbiased(dataclasses.replace(model, max_level=5), key, rmse=rmse),
    }


def compare(name, estimators, truth, tolerances, keys):
    figure, (by_cost, by_time) = plt.subplots(1, 2, figsize=(9.5, 4.3), layout="constrained", sharex=True)
    costs = {}
    for method, estimator in estimators.items():
        points, compiling = [], 0.0
        for number, rmse in enumerate(tolerances):
            seeds = range(number * keys, (number + 1) * keys)
            runs = [timed(lambda s=s, e=estimator, r=rmse: e(jax.random.key(s), r)) for s in seeds]
            results, times, extra = zip(*runs, strict=True)
            if results[0] is None:
                break
            error = math.sqrt(np.mean([(result.value - truth) ** 2 for result in results]))
            points.append((error, np.mean([result.cost for result in results]), np.mean(times)))
            compiling, costs[method] = compiling + sum(extra), points[-1][1]
            print(f"{name}, {method} at {rmse:g}: RMSE {error:.2g}, cost {costs[method]:.3g}, {points[-1][2]:.3f} s")
        errors, spent, times = np.transpose(points)
        by_cost.loglog(errors, spent, "o-")
        by_time.loglog(errors, times, "o-", label=f"{method}, after {compiling:.0f} s of compilation")
        row(f"{name}, {method}: compilation", compiling, unit="s")
        if method.endswith("MIMC"):
            chance = math.sqrt(1 + 4 * math.sqrt(2 / keys))
            row(
                f"{name}, {method}: RMSE over the tolerance {rmse:g}, {keys} keys",
                error / rmse,
                at_most=round(chance, 2),
            )
    row(f"{name}: cost of MLMC over that of MIMC at {tolerances[-1]:g}", costs["MLMC"] / costs["MIMC"])
    for ax, label in ((by_cost, "cost, in solves at index (0, 0)"), (by_time, "seconds")):
        ax.set(xlabel=f"RMSE over {keys} keys", ylabel=label, title=name)
        ax.xaxis.set(major_locator=ticker.LogLocator(subs=(1, 3)), minor_formatter=ticker.NullFormatter())
        ax.xaxis.set_major_formatter("{x:.0e}")
        ax.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    save(figure, f"multi_index_{name}.png")


def elliptic(quick):
    bias = np.subtract(ELLIPTIC_LEVELS, ELLIPTIC)
    estimators = methods(ml.models.elliptic(), ml.models.elliptic(single_index=True), bias, 0.016495)
    compare("elliptic", estimators, ELLIPTIC, (0.2,) if quick else (1.6e-2, 5e-3, 1.6e-3, 5e-4), 1 if quick else 4)


def caps(quick):
    """The paper's Figure 2 itself: MIMC beside the unbiased estimator with three greatest indices."""
    model, keys = ml.models.elliptic(), 2 if quick else 50
    budgets = (2e3,) if quick else (3e3, 1e4, 3e4, 1e5)
    runs = {"MIMC": (ml.mimc, model)}
    runs |= {f"unbiased, up to ({n}, {n})": (ml.unbiased, dataclasses.replace(model, max_level=n)) for n in (3, 4, 5)}
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    for name, (estimator, capped) in runs.items():
        points = []
        for number, budget in enumerate(budgets):
            results = [estimator(capped, jax.random.key(number * keys + k), budget=budget) for k in range(keys)]
            points.append(np.mean([((result.value - ELLIPTIC) ** 2, result.cost) for result in results], axis=0))
            print(f"{name} at {budget:g}: RMSE {points[-1][0] ** 0.5:.2g}, cost {points[-1][1]:.3g}", flush=True)
        squares, costs = np.transpose(points)
        ax.errorbar(squares**0.5, costs, xerr=(squares / 2 / keys) ** 0.5, fmt="o-", capsize=2, label=name)
    ax.set(xscale="log", yscale="log", xlabel=f"RMSE over {keys} keys", ylabel="cost, in solves at index (0, 0)")
    ax.legend(frameon=False)
    save(figure, "multi_index_caps.png")


def smoothing(quick):
    model, key = ml.models.spde_smoothing(), jax.random.key(0)
    single = ml.Model(lambda key, level: model.fn(key, (level, level)), cost=lambda level: 4**level)
    # Each level's output is linear in normal numbers, so the package's own tables give its mean exactly.
    schemes = [_Scheme.at((k, k), 5, 4) for k in range(7)]
    data = np.array(_OBSERVATIONS)
    bias = [s.integral.sum() + (s.gain(0.05) * (data - s.states @ s.sensors)).sum() - SMOOTHING for s in schemes]
    estimators = methods(model, single, bias, ml.mc(single, key, level=1, samples=10_000).levels.variance[0])
    compare("smoothing", estimators, SMOOTHING, (1e-2,) if quick else (1e-3, 3e-4, 1e-4), 1 if quick else 8)
    if not quick:
        ratio = ml.mimc(ml.models.spde_smoothing(sigma=0.2, method="ratio"), key, rmse=1e-4, statistic="ratio")
        row("smoothing by ratio, sigma 0.2: error over the tolerance 1e-4", abs(ratio.value - RATIO) / 1e-4, at_most=4)


def laws(quick):
    for name, rates in (("isotropic", (2, 2)), ("anisotropic", (1.25, 4))):
        terms = Bilinear(name, *(2 ** (-rate * LEVELS) / 4 for rate in rates)).terms(size=6 if quick else 20)
        work = {
            law: stopping_index.work(stopping_index.best_law(terms, law), terms)
            for law in ("diagonal", "product", "general")
        }
        print(name, ", ".join(f"{law} {value:.3g}" for law, value in work.items()))
        least = 1 if name == "isotropic" else 2
        row(f"{name}: work of the diagonal law over the general", work["diagonal"] / work["general"], at_least=least)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("parts", nargs="*")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ml.ConvergenceWarning)  # the smoothing problem allows no law without a cap
    for part in (laws, smoothing, elliptic, caps):
        if not options.parts or part.__name__ in options.parts:
            part(options.quick)


if __name__ == "__main__":
    main()
