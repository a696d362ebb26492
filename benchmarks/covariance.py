"""Redraws Figures 2 to 4 of Mycek and De Lozzo's paper, for the partial variances of `growth_ode`.

As there, cost is counted in samples of level 8, and plain Monte Carlo is given the best level for its budget.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmlmc as ml
from benchmarks.common import QUICK, row, save

KEYS, BUDGETS = (3, np.array([10, 100])) if QUICK else (100, np.logspace(1, 4.5, 6))
PARTIAL = {"u0": 0.57625464, "rate": 0.92913077}
ODE = ml.models.growth_ode()


def outputs(x, level):
    """Y, and its twins that share only `u0` and only `rate` with it."""
    shared = {"u0": jnp.array([True, True, False]), "rate": jnp.array([True, False, True])}
    return ODE.fn(jax.tree.map(jnp.where, shared, *x), level)


MODEL = ml.Model(
    outputs,
    inputs=(ODE.inputs,) * 2,
    coupled=lambda x, level: (outputs(x, level), outputs(x, level - 1)),
    traced_level=True,
    cost=lambda level: 2.0 ** (level - 8),
)


def convergence(left, right):
    """Figure 2. Returns the bias of each level and the variance of one sample, for the first partial variance."""
    key, samples, steps = jax.random.key(0), 10**4 if QUICK else 10**6, 16 * 2 ** np.arange(8)
    levels = ml.mlmc(MODEL, key, samples=[samples] * 8, statistic="covariance").levels
    for column, name in enumerate(PARTIAL, 1):
        left.loglog(steps[1:], np.abs(levels.mean[1:, 0, column]), "o-", label=f"correction to V({name})")
    table = ml.diagnose(ODE, key, levels=8, samples=samples).levels
    left.loglog(
        steps[1:], np.sqrt(table.kurtosis[1:]) * table.variance[1:], "s-", label="root fourth moment of a difference"
    )
    fourth = [ml.mc(ODE, key, level=level, samples=samples).levels for level in range(8)]
    right.semilogx(steps, [(one.kurtosis * one.variance**2)[0] for one in fourth], "o-", label="fourth moment of Y")
    for ax in (left, right):
        ax.set_xlabel("time steps")
    return 2 * levels.mean[1, 0, 1], levels.variance[0, 0, 1]


def main():
    jax.config.update("jax_enable_x64", True)  # the largest budget reaches levels where float32 rounds the step away
    figure, ((a, b, c), (d, e, f)) = plt.subplots(2, 3, figsize=(15, 8), layout="constrained")
    bias, variance = convergence(a, d)
    keys, options, level = jax.random.split(jax.random.key(1), KEYS), {"statistic": "covariance"}, np.arange(14)

    def plain(key, budget):
        best = np.argmin((bias * 2.0**-level) ** 2 + variance * 2.0 ** (level - 8) / budget)
        return ml.mc(MODEL, key, level=int(best), budget=budget, **options)

    runs = {
        "multilevel": [[ml.mlmc(MODEL, key, budget=budget, **options) for key in keys] for budget in BUDGETS],
        "plain": [[plain(key, budget) for key in keys] for budget in BUDGETS],
    }
    for ax, (column, (name, truth)) in zip((b, e), enumerate(PARTIAL.items(), 1), strict=True):
        for method, results in runs.items():
            error = np.sqrt([np.mean([(r.value[0, column] - truth) ** 2 for r in same]) for same in results])
            slope = np.polyfit(np.log(BUDGETS), np.log(error), 1)[0]
            ax.loglog(BUDGETS, error, "o-", label=f"{method}, slope {slope:.2f}")
            row(f"V({name}), {method}: exponent of the cost", slope, unit="")
        ax.set(xlabel="cost", ylabel=f"RMSE of V({name})")
    counts = np.mean([[np.pad(r.samples, (0, 25 - len(r.samples))) for r in same] for same in runs["multilevel"]], 1)
    for number, column in enumerate(counts.T[:10]):
        c.loglog(BUDGETS, np.where(column > 0, column, np.nan), "o-", label=f"level {number}")
    c.set(xlabel="cost", ylabel="mean samples, multilevel")
    f.loglog(BUDGETS, [same[0].samples[0] for same in runs["plain"]], "o-", label="on the best level")
    f.set(xlabel="cost", ylabel="samples, plain")
    for ax in figure.axes:
        ax.legend(fontsize=8)
    save(figure, "covariance.png")


if __name__ == "__main__":
    main()
