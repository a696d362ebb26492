"""Errors and costs of ``failure_probability`` on ``noisy_normal``: Figures 2 and 3 of Elfverson, Hellman and Målqvist.

    python -m benchmarks.failure [--quick]

The reference costs are those of the paper's Algorithm 2, which `tests/problems/failure_reference.py` runs beside ours.
"""

import jax
import numpy as np
from matplotlib import pyplot
from scipy.special import ndtr, ndtri

import jaxmlmc as ml
from benchmarks.common import QUICK, row, save
from tests.problems.failure_reference import reference_cost

THRESHOLD = 0.8
COMPARED = (0.1, 0.01, 0.001)
THEORY = {  # the paper's dashed lines
    1: (r"$20\,\epsilon^{-2}$", lambda e: 20 / e**2),
    2: (r"$2\,\epsilon^{-2}\log^2\epsilon$", lambda e: 2 * np.log(e) ** 2 / e**2),
    3: (r"$6\,\epsilon^{-3}$", lambda e: 6 / e**3),
}


def runs(q, keys, **options):
    model = ml.models.noisy_normal(q=q)
    return [
        ml.failure_probability(model, jax.random.key(seed), error_bound=lambda level: 0.5**level, **options)
        for seed in range(keys)
    ]


def cell(q, tolerance, keys):
    """The error of each run, and the mean cost."""
    results = runs(q, keys, threshold=THRESHOLD, rmse=tolerance)
    errors, cost = np.abs([r.value - ndtr(THRESHOLD) for r in results]), np.mean([r.cost for r in results])
    if tolerance in COMPARED:
        reference = reference_cost(q, THRESHOLD, tolerance, keys if tolerance > 0.001 else keys // 20)
        name = f"noisy_normal, q = {q}, tolerance {tolerance:g}"
        row(f"{name}: RMSE over the tolerance", np.sqrt(np.mean(errors**2)) / tolerance, at_most=1)
        row(f"{name}: cost over the reference", cost / reference, at_most=0.6, note=f"{cost:.3g}")
    return errors, cost


def figures(qs, tolerances, keys):
    accuracy, panels = pyplot.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
    expense, ax = pyplot.subplots(figsize=(5.5, 4.2), layout="constrained")
    for q, panel in zip(qs, panels, strict=False):
        errors, costs = zip(
            *(cell(q, each, keys if each in COMPARED else keys // 4) for each in tolerances), strict=True
        )
        for tolerance, error in zip(tolerances, errors, strict=True):
            panel.loglog(np.full(len(error), tolerance), error, ".", color="0.7", markersize=3)
        panel.loglog(tolerances, [np.sqrt(np.mean(error**2)) for error in errors], "s-", label="RMSE")
        panel.loglog(tolerances, tolerances, "k--", label="tolerance")
        panel.set(title=f"q = {q}", xlabel=r"tolerance $\epsilon$", ylim=(min(tolerances) / 30, 0.4))
        (line,) = ax.loglog(tolerances, costs, "o-", label=f"q = {q}")
        label, theory = THEORY[q]
        ax.loglog(tolerances, theory(np.array(tolerances)), "--", color=line.get_color(), label=label)
    panels[0].set_ylabel("error of each run")
    panels[0].legend(frameon=False)
    ax.set(xlabel=r"tolerance $\epsilon$", ylabel="mean cost")
    ax.legend(frameon=False, ncols=3, fontsize="small")
    save(accuracy, "failure-errors.png")
    save(expense, "failure-costs.png")


def rare(probability, keys):
    results = runs(2, keys, threshold=ndtri(probability), rtol=0.1)
    error = np.sqrt(np.mean([(r.value / probability - 1) ** 2 for r in results]))
    note = f"{keys} keys, of about {np.mean([sum(r.samples) for r in results]):.2g} outcomes each"
    row(
        f"a probability of {probability:g} at rtol=0.1: relative RMSE",
        error,
        at_most=0.1 * (1 + 2 / keys**0.5),
        note=note,
    )


if __name__ == "__main__":
    if QUICK:
        figures([1], [0.1, 0.03], 8)
        rare(1e-2, 2)
    else:
        figures([1, 2, 3], [0.1, 0.03, 0.01, 0.003, 0.001], 200)
        rare(1e-5, 20)
