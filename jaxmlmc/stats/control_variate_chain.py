"""Multifidelity Monte Carlo: a chain of control variates, each run on the samples of the one before and on more."""

import numpy as np

from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.model_groups import Group, GroupCounts, Weights, evaluations, standardised


def weights(covariance: np.ndarray, counts: GroupCounts) -> Weights:
    """``mean_0(m_0) + sum_i alpha_i (mean_i(m_i) - mean_i(m_(i-1)))``, with ``alpha_i = Cov(f_0, f_i) / Var f_i``.

    Each entry gets the best chain that the samples allow: a step from model ``i`` to ``j`` takes the share
    ``(1 / m_i - 1 / m_j) rho_j**2`` off its variance.
    """
    correlation, deviation = standardised(covariance)
    alpha = correlation[:, 0] * deviation[:, :1] / deviation
    runs = evaluations(counts, covariance.shape[1])
    inverse = divide(1.0, runs)
    follows = _may_follow(counts, len(runs)) & (runs[:, None] < runs)
    gain = np.full(alpha.shape, -np.inf)
    before = np.zeros(alpha.shape, int)
    gain[:, 0] = 0
    for j in sorted(np.flatnonzero(follows[0]), key=runs.__getitem__):
        options = np.where(follows[:, j], gain + (inverse - inverse[j]) * correlation[:, 0, j, None] ** 2, -np.inf)
        gain[:, j], before[:, j] = options.max(1), options.argmax(1)

    share = np.array([[count * (model in group) for model in range(len(runs))] for group, count in counts.items()])
    share, full = share * inverse, np.zeros((len(counts), *alpha.shape))
    full[:, :, 0] = share[:, :1]
    entries, model = np.arange(len(alpha)), gain.argmax(1)
    while model.any():
        previous = before[entries, model]
        full[:, entries, model] += alpha[entries, model] * (share[:, model] - share[:, previous])
        model = previous
    return {group: weight[:, list(group)] for group, weight in zip(counts, full, strict=True)}


def select(explained: np.ndarray, costs: np.ndarray, follows: np.ndarray) -> list[int]:
    """The chain that makes ``sum(sqrt(cost_i (rho_i**2 - rho_(i+1)**2)))`` least, given each ``rho**2``.

    It is a shortest path through the models in order of correlation, by the steps that ``follows`` allows. Dropping a
    model that breaks the condition for rising counts always shortens the path, so the shortest one meets it.
    """
    order = [0, *sorted(range(1, len(costs)), key=lambda i: -explained[i])]
    onward: list[tuple[float, list[int]]] = []
    for model in reversed(order):
        options = [(np.sqrt(costs[model] * explained[model]), [model])]
        for length, rest in onward:
            if follows[model, rest[0]]:
                step = np.sqrt(costs[model] * max(explained[model] - explained[rest[0]], 0))
                options.append((step + length, [model, *rest]))
        onward.append(min(options))
    return onward[-1][1]


def plan(covariance: np.ndarray, costs: np.ndarray, drawn: GroupCounts, budget: float | None) -> dict[Group, float]:
    """Counts, at least those ``drawn``, that bring each variance to 1; or the largest as low as ``budget`` allows."""
    explained = standardised(covariance)[0][:, 0] ** 2
    variance = covariance[:, 0, 0]
    chain = select(np.average(explained, 0, variance), costs, _may_follow(drawn, len(costs)))
    runs = evaluations(drawn, len(costs))
    # An entry passes over a model that serves it less well than a later one.
    drops = np.diff(np.maximum.accumulate(explained[:, chain[::-1]], 1), prepend=0).T[::-1] * variance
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


def _may_follow(counts: GroupCounts, models: int) -> np.ndarray:
    """Whether model ``j`` has been run on every outcome of model ``i``, as a matrix."""
    member = np.array([[model in group for model in range(models)] for group in counts], int).reshape(-1, models)
    return member.T @ (1 - member) == 0
