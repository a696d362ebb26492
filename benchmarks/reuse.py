"""Redraws Figures 1 to 6 of Barth's paper on sample reuse: one row for each problem, one column for each quantity.

As there, the error is the one at which the finest level's bias takes half of the mean square. The paper's estimators
get their a-priori sample sizes, and the adaptive ones choose their own.
"""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmlmc as ml
from benchmarks.common import QUICK, row, save

KEYS = 5 if QUICK else 100
PROBLEMS = {  # model, rate, and the bias at each finest level
    "idealized, r = 1.5": (ml.models.idealized(1.5), 1.5, {top: 0.1 * 2 ** (-1.5 * top) for top in (3, 4, 5)}),
    "idealized, r = 2": (ml.models.idealized(2.0), 2.0, {top: 0.1 * 4.0**-top for top in (3, 4, 5)}),
    "kl_field": (ml.models.kl_field(), 2.0, {2: 7.418e-4, 3: 1.812e-4, 4: 4.504e-5}),
}
EXTRAPOLATED = {"extrapolated": {"extrapolate": True}, "extrapolated, reuse": {"extrapolate": True, "reuse_from": 1}}


def cost(model, plan):
    own = np.array([(model.cost or (lambda level: 2**level))(level) for level in range(len(plan.samples))])
    pays_coarse = np.arange(len(own)) <= (len(own) if plan.reuse_from is None else plan.reuse_from)
    return np.dot(plan.samples, own + np.r_[0, own[:-1]] * pays_coarse)


def spreads(model, plan, options, v0):
    """Variances over keys of the rate, of the estimated bias, and of the estimate.

    Level 0 is independent of the rest and by far the largest, so its known share is added in place of sampling it.
    """
    results = [ml.mlmc(model, jax.random.key(seed), samples=[2, *plan.samples[1:]], **options) for seed in range(KEYS)]
    rate, removed, finer = np.array(
        [(r.rate, r.value - r.levels.mean.sum(), r.value - r.levels.mean[0]) for r in results]
    ).T
    return np.nanvar(rate), removed.var(), finer.var() + v0 / plan.samples[0]


def study(name, axes):
    (model, rate, biases), key, curves = PROBLEMS[name], jax.random.key(0), {}
    v0, v1 = ml.mlmc(model, key, samples=[10**6, 10**6]).levels.variance
    errors = 2**0.5 * np.array(list(biases.values())) * (10 if QUICK else 1)
    for top, error in zip(biases, errors, strict=True):
        known = {"rmse": error, "v0": v0, "v1": v1, "rate": rate, "dimension": 1, "max_level": top}
        even = ml.Plan.a_priori(**known)
        finest = cost(model, ml.Plan([1])) * 2**top
        found = {
            "Monte Carlo": [2 * v0 / error**2 * finest],
            "multilevel, even split": [cost(model, even)],
            "multilevel, adaptive": [ml.mlmc(model, key, rmse=error).cost],
            "extrapolated, adaptive": [ml.mlmc(model, key, rmse=error, **EXTRAPOLATED["extrapolated, reuse"]).cost],
        }
        for label, options in EXTRAPOLATED.items():
            plan = ml.Plan.a_priori(**known, **options)
            found[label] = [cost(model, plan), *spreads(model, plan, options, v0)]
        for label, (spent, *rest) in found.items():
            curves.setdefault(label, []).append([spent * error**2, *rest])

    for colour, (label, points) in enumerate(curves.items()):
        for ax, column in zip(axes, np.transpose(points), strict=False):
            ax.loglog(errors, column, "o-", color=f"C{colour}", label=label, markersize=4)
    for ax, title in zip(
        axes, ("cost x rmse$^2$", "variance of the rate", "variance of the bias removed", "variance"), strict=True
    ):
        ax.set(title=f"{name}: {title}", xlabel="rmse")
        ax.xaxis.set_minor_formatter(plt.NullFormatter())
    last = {label: points[-1][0] for label, points in curves.items()}
    for label in EXTRAPOLATED:
        row(f"{name}: {label} over the even split", last[label] / last["multilevel, even split"])
    row(
        f"{name}: extrapolated over plain, both adaptive", last["extrapolated, adaptive"] / last["multilevel, adaptive"]
    )
    row(f"{name}: adaptive plain over the even split", last["multilevel, adaptive"] / last["multilevel, even split"])


def rate_estimators(keys):
    """The spread of `2**rate` on `kl_field`. Type 2 averages ratios of single samples, so outliers set its figure."""
    model, reusing = ml.models.kl_field(), {"samples": [2, 100, 100, 100], "reuse_from": 1}
    for rate, published in {"independent": 0.66, "type1": 0.027, "type2": 0.17}.items():
        options = {"samples": [2, 2, 100, 100]} if rate == "independent" else reusing
        runs = (ml.mlmc(model, jax.random.key(n), extrapolate=True, rate=rate, **options) for n in range(keys))
        print(f"{rate}: standard deviation {np.std([2**run.rate for run in runs]):.2g}; the paper has {published}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.ConvergenceWarning)  # the independent rate is often unusable, which is the point
    jax.config.update("jax_enable_x64", True)
    rate_estimators(3 if QUICK else 400)
    figure, grid = plt.subplots(3, 4, figsize=(18, 11), layout="constrained")
    for name, axes in zip(PROBLEMS, grid, strict=True):
        study(name, axes)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    save(figure, "reuse.png")
