"""Multifidelity Monte Carlo: a chain of control variates, each run on the samples of the one before and on more.

Let ``mean_i(m)`` be the mean of model ``i`` on the first ``m`` outcomes, ``rho_i`` its correlation with model 0, and
``c_i`` its cost. The estimator and its best counts are (Peherstorfer, Willcox and Gunzburger, 2016)::

    estimate = mean_0(m_0) + sum_i alpha_i (mean_i(m_i) - mean_i(m_(i-1)))
    alpha_i = Cov(f_0, f_i) / Var(f_i)
    variance = Var(f_0) sum_i (rho_i**2 - rho_(i+1)**2) / m_i
    m_i ~ sqrt((rho_i**2 - rho_(i+1)**2) / c_i)

Covariances have the shape ``(components, models, models)``.
"""

from typing import NamedTuple

import numpy as np

from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.model_groups import Group, GroupCounts, Weights, evaluations, standardised


class _Chain(NamedTuple):
    """Some ``models`` in order, and their ``length``, which is ``sum(sqrt(c_i (rho_i**2 - rho_(i+1)**2)))``."""

    length: float
    models: list[int]


def weights(covariance: np.ndarray, counts: GroupCounts) -> Weights:
    """Return the weights that the estimator gives to the sample means of each group.

    Each output component gets the best chain that the samples allow.
    """
    correlation, deviation = standardised(covariance)
    components, models = deviation.shape
    alpha = correlation[:, 0] * deviation[:, :1] / deviation
    runs = evaluations(counts, models)
    may_follow = _may_follow(counts, models) & (runs[:, None] < runs)
    last_model, predecessor = _best_chains(correlation[:, 0], runs, may_follow)

    runs_in_group = np.array([[n if model in group else 0 for model in range(models)] for group, n in counts.items()])
    share_of_runs = runs_in_group * divide(1.0, runs)
    padded = np.zeros((len(counts), components, models))
    padded[:, :, 0] = share_of_runs[:, :1]
    # Walk back along all components' chains at once. One that has reached model 0 stays there, and adds nothing.
    component = np.arange(components)
    model = last_model
    while model.any():
        previous = predecessor[component, model]
        padded[:, component, model] += alpha[component, model] * (share_of_runs[:, model] - share_of_runs[:, previous])
        model = previous
    return {group: weight[:, list(group)] for group, weight in zip(counts, padded, strict=True)}


def _best_chains(rho: np.ndarray, runs: np.ndarray, may_follow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find each component's chain of least variance, given how many ``runs`` each model has had.

    A step from model ``i`` to ``j`` takes ``(1 / m_i - 1 / m_j) rho_j**2`` times the first model's variance off that of
    the estimate, so the best chain is a longest path.

    Args:
        rho: Each model's correlation with the first, of shape ``(components, models)``.
        runs: The counts ``m_i``.
        may_follow: Whether a chain may step from model ``i`` to ``j``, at ``[i, j]``.

    Returns:
        The last model of each component's chain, and each model's predecessor, of the shape of ``rho``.
    """
    inverse_runs = divide(1.0, runs)
    gain = np.full(rho.shape, -np.inf)
    gain[:, 0] = 0
    predecessor = np.zeros(rho.shape, int)
    for model in sorted(np.flatnonzero(may_follow[0]), key=runs.__getitem__):
        gain_of_step = (inverse_runs - inverse_runs[model]) * rho[:, model, None] ** 2
        gain_by_predecessor = np.where(may_follow[:, model], gain + gain_of_step, -np.inf)
        gain[:, model] = gain_by_predecessor.max(1)
        predecessor[:, model] = gain_by_predecessor.argmax(1)
    return gain.argmax(1), predecessor


def plan(covariance: np.ndarray, costs: np.ndarray, drawn: GroupCounts, budget: float | None) -> dict[Group, float]:
    """Choose a chain of models, and return the whole count of each group, which is at least that ``drawn``.

    Args:
        covariance: The models' covariance, with each component in units of the variance that its estimate is allowed.
        costs: The cost of one run of each model.
        drawn: The samples that each group has already.
        budget: If ``None``, the counts are the cheapest that bring each variance to 1. Otherwise they make the largest
            variance as low as this total cost allows.
    """
    correlation, _ = standardised(covariance)
    rho_squared = correlation[:, 0] ** 2
    variance = covariance[:, 0, 0]
    chain = _cheapest_chain(np.average(rho_squared, 0, variance), costs, _may_follow(drawn, len(costs)))

    runs = evaluations(drawn, len(costs))
    unspent = None if budget is None else budget - runs @ costs
    chain_budget = None if unspent is None else unspent + runs[chain] @ costs[chain]
    # Counts rise along the chain, and ``allocate`` takes counts that fall, so it is given the chain in reverse.
    # A component passes over a model that serves it less well than a later one.
    best_rho_squared = np.maximum.accumulate(rho_squared[:, chain[::-1]], 1)
    term_variance = np.diff(best_rho_squared, prepend=0).T * variance
    least = np.maximum(runs[chain], 1)
    wanted = allocate(term_variance, costs[chain][::-1], least[::-1], budget=chain_budget, nested_from=0)[::-1]

    extra = _extra_group_samples(wanted - runs[chain], costs[chain], unspent)
    counts = dict(drawn)
    for position in np.flatnonzero(extra > 0):
        group = tuple(sorted(chain[position:]))
        counts[group] = counts.get(group, 0) + extra[position]
    return counts


def _extra_group_samples(extra_runs: np.ndarray, costs: np.ndarray, unspent: float | None) -> np.ndarray:
    """Return the samples of each group that give the models of a chain their ``extra_runs``, at these ``costs``.

    Group ``i`` is the chain's ``i``-th model with all that follow it. If the samples cost more than is ``unspent``,
    they are scaled down, and what rounding leaves goes to the last group.
    """
    extra = np.maximum(np.diff(extra_runs, prepend=0), 0)
    group_cost = np.cumsum(costs[::-1])[::-1]
    if unspent is not None and extra @ group_cost > unspent:
        extra = np.floor(extra * unspent / (extra @ group_cost))
        extra[-1] += (unspent - extra @ group_cost) // group_cost[-1]
    return extra


def _cheapest_chain(rho_squared: np.ndarray, costs: np.ndarray, may_follow: np.ndarray) -> list[int]:
    """Return the chain of models, from model 0 on, that makes ``sum(sqrt(c_i (rho_i**2 - rho_(i+1)**2)))`` least.

    It is a shortest path through the models in order of correlation, by the steps that ``may_follow`` allows. Dropping
    a model that breaks the condition for rising counts always shortens the path, so the shortest one meets it.
    """
    by_correlation = [0, *sorted(range(1, len(costs)), key=lambda model: -rho_squared[model])]
    shortest_from_each: list[_Chain] = []
    for model in reversed(by_correlation):
        chains = [_Chain(length=np.sqrt(costs[model] * rho_squared[model]), models=[model])]
        for rest in shortest_from_each:
            following = rest.models[0]
            if may_follow[model, following]:
                step = np.sqrt(costs[model] * max(rho_squared[model] - rho_squared[following], 0))
                chains.append(_Chain(length=step + rest.length, models=[model, *rest.models]))
        shortest_from_each.append(min(chains))
    return shortest_from_each[-1].models


def _may_follow(counts: GroupCounts, models: int) -> np.ndarray:
    """Return the matrix that says at ``[i, j]`` whether model ``j`` has been run on every outcome of model ``i``."""
    is_member = np.array([[model in group for model in range(models)] for group in counts], int).reshape(-1, models)
    groups_with_i_but_not_j = is_member.T @ (1 - is_member)
    return groups_with_i_but_not_j == 0
