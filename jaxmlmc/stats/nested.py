"""Multifidelity Monte Carlo: a chain of control variates, each run on the samples of the one before and on more."""

import numpy as np

from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.groups import Counts, Group, Weights, evaluations, standardised


def weights(covariance: np.ndarray, counts: Counts) -> Weights:
    """``mean_0(m_0) + sum_i alpha_i (mean_i(m_i) - mean_i(m_(i-1)))``, with ``alpha_i = Cov(f_0, f_i) / Var f_i``."""
    correlation, deviation = standardised(covariance)
    alpha, runs = correlation[:, 0] * deviation[:, :1] / deviation, evaluations(counts, covariance.shape[1])
    chain = _ordered([i for i in range(len(runs)) if runs[i] > runs[0]], runs, (correlation[:, 0] ** 2).mean(0))
    result = {}
    for group, count in counts.items():
        share = np.array([count / runs[model] if model in group else 0 for model in chain])
        full = np.zeros_like(alpha)
        full[:, chain] = alpha[:, chain] * np.diff(share, prepend=0)
        result[group] = full[:, list(group)]
    return result


def select(explained: np.ndarray, costs: np.ndarray) -> list[int]:
    """The chain that makes ``sum(sqrt(cost_i (rho_i**2 - rho_(i+1)**2)))`` least, given each ``rho**2``.

    It is a shortest path through the models in order of correlation. Dropping a model that breaks the condition for
    rising counts always shortens the path, so the shortest one meets that condition.
    """
    order = [0, *sorted(range(1, len(costs)), key=lambda i: -explained[i])]
    onward: list[tuple[float, list[int]]] = []
    for model in reversed(order):
        options = [(np.sqrt(costs[model] * explained[model]), [model])]
        for length, rest in onward:
            step = np.sqrt(costs[model] * max(explained[model] - explained[rest[0]], 0))
            options.append((step + length, [model, *rest]))
        onward.append(min(options))
    return onward[-1][1]


def plan(covariance: np.ndarray, costs: np.ndarray, drawn: Counts, budget: float | None) -> dict[Group, float]:
    """Counts, at least those ``drawn``, that bring each variance to 1; or the largest as low as ``budget`` allows.

    A model that is already ahead of the first keeps its place in the chain, so that the samples stay nested.
    """
    explained, variance = standardised(covariance)[0][:, 0] ** 2, covariance[:, 0, 0]
    overall, runs = np.average(explained, 0, variance), evaluations(drawn, len(costs))
    level = [i for i in select(overall, costs)[1:] if runs[i] == runs[0]]
    chain = _ordered([*level, *(i for i in range(len(costs)) if runs[i] > runs[0])], runs, overall)
    drops = -np.diff(explained[:, chain], append=0).T * variance
    left = None if budget is None else budget - runs @ costs
    allowed = None if left is None else left + runs[chain] @ costs[chain]
    least = np.maximum(runs[chain], 1)
    wanted = allocate(drops[::-1], costs[chain][::-1], least[::-1], budget=allowed, nested_from=0)[::-1]

    # Samples are drawn in groups: a model of the chain, with all that follow it.
    extra = np.maximum(np.diff(wanted - runs[chain], prepend=0), 0)
    each = np.cumsum(costs[chain][::-1])[::-1]
    if left is not None and extra @ each > left:
        extra = np.floor(extra * left / (extra @ each))
        extra[-1] += (left - extra @ each) // each[-1]
    counts = dict(drawn)
    for position in np.flatnonzero(extra > 0):
        group = tuple(sorted(chain[position:]))
        counts[group] = counts.get(group, 0) + extra[position]
    return counts


def _ordered(models: list[int], runs: np.ndarray, explained: np.ndarray) -> list[int]:
    return [0, *sorted(models, key=lambda i: (runs[i], -explained[i]))]
