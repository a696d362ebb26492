"""The best linear unbiased estimator of one model's mean from groups of models, and the best groups to sample."""

import itertools

import numpy as np

from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.model_groups import Group, GroupCounts, Weights, block, evaluations, predicted, price, standardised

_ALL_GROUPS = 8  # up to this many models, every group is a candidate
_STEPS, _STEPS_AGAIN = 400, 60  # of the multiplicative updates: from a cold start, and after a group has been left out
_SETTLED = 5e-4  # the duality gap at which they stop, far below what rounding the counts costs
_WORTH = 0.005  # the least saving for which a group is kept, since each takes time to compile


def weights(covariance: np.ndarray, counts: GroupCounts) -> Weights:
    """Generalised least squares: ``n_g C_g^-1 Psi^-1 e_0``, where ``Psi`` is the sum of all ``n_g C_g^-1``."""
    correlation, deviation = standardised(covariance)
    groups = list(counts)
    inverses = _inverses(correlation, groups)
    n = np.array(list(counts.values()), float)
    full = n[:, None, None] * np.einsum("geij,ej->gei", inverses, _first_column(inverses, n))
    full *= deviation[:, :1] / deviation
    # Whatever the rounding, each model's weights must add up exactly, or its mean would leak into the estimate.
    for model in np.flatnonzero(evaluations(counts, deviation.shape[1])):
        largest = np.argmax(n * [model in group for group in groups])
        full[largest, :, model] += (model == 0) - full[:, :, model].sum(0)
    return {group: weight[:, list(group)] for group, weight in zip(groups, full, strict=True)}


def plan(covariance: np.ndarray, costs: np.ndarray, drawn: GroupCounts, budget: float | None) -> dict[Group, float]:
    """Counts, at least those ``drawn``, that bring each variance to 1; or the largest as low as ``budget`` allows."""
    groups = sorted({*_candidates(len(costs)), *drawn})
    inverses = _inverses(standardised(covariance)[0], groups)
    variance = covariance[:, 0, 0]
    cost = np.array([costs[list(group)].sum() for group in groups])
    least = np.array([drawn.get(group, 0) for group in groups], float)
    has_first = np.array([0 in group for group in groups])

    def improved(extra: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
        used, result = (extra > 0) | (least > 0), np.zeros_like(extra)
        result[used], score = _descend(inverses[used], variance, cost[used], least[used], extra[used], budget, steps)
        return result, score

    extra, best = improved(1 / cost, _STEPS)
    # Leave out new groups that are all but unused; then, the least used first, those that save next to nothing.
    extra[(least == 0) & (extra * cost < 1e-7 * extra @ cost)] = 0
    for index in sorted(np.flatnonzero((extra > 0) & (least == 0)), key=lambda g: extra[g] * cost[g]):
        others = extra * (np.arange(len(groups)) != index)
        if others.any() and (others + least)[has_first].any():
            slight = extra[index] * cost[index] < 1e-4 * extra @ cost and extra[index] < 0.5
            trial, score = (others, best) if slight else improved(others, _STEPS_AGAIN)
            is_whole = extra[index] >= 0.5
            extra = trial if score <= best * (1 + _WORTH) or not is_whole else extra

    counts = {group: n for group, n in zip(groups, least + extra, strict=True) if n > 0}
    floor = {group: max(drawn.get(group, 0), 1) for group in counts}
    while budget is not None and price(floor, costs) > budget:  # one sample of each must fit
        new = [g for g in counts if g not in drawn and any(0 in other for other in counts.keys() - {g})]
        del counts[dropped := min(new, key=counts.__getitem__, default=max(counts, key=len))], floor[dropped]
        counts, floor = counts or {(0,): 1}, floor or {(0,): 1}
    cost = np.array([costs[list(group)].sum() for group in counts])
    spreads = predicted(weights(covariance, counts), covariance)
    return dict(zip(counts, allocate(spreads, cost, np.array(list(floor.values())), budget=budget), strict=True))


def _descend(
    inverses: np.ndarray,
    variance: np.ndarray,
    cost: np.ndarray,
    least: np.ndarray,
    extra: np.ndarray,
    budget: float | None,
    steps: int,
) -> tuple[np.ndarray, float]:
    """The multiplicative algorithm for an optimal design, and what it reached: a variance, or else a cost.

    The variance is convex in the counts. Each step moves spending towards the groups where one more sample lowers it
    most for its cost, and weight towards the entries whose variance is largest.
    """
    spent, emphasis = least @ cost, np.ones(len(variance))
    total = spent + extra @ cost if budget is None else budget
    for _ in range(steps):
        extra = extra * max(total - spent, 1e-3 * cost.min()) / (extra @ cost)
        column = _first_column(inverses, least + extra)
        load = variance * column[:, 0]
        gain = np.einsum("geij,eij->g", inverses, (emphasis * variance)[:, None, None] * _outer(column)) / cost
        reached, score = extra, load.max() * (total if budget is None else 1)
        # By convexity, this bounds what other spending or other emphasis could still gain.
        gap = (gain.max() - gain) * cost @ extra + emphasis @ (load.max() - load)
        if gap < _SETTLED * (emphasis @ load) and (budget is not None or abs(load.max() - 1) < _SETTLED):
            break
        extra = extra * np.maximum(gain / gain[extra > 0].max(), 1e-6) ** 0.7
        emphasis = np.maximum(emphasis * np.sqrt(load / load.max()), 1e-12)
        emphasis /= emphasis.max()
        total = spent + max((total - spent) * load.max(), cost.min()) if budget is None else total
    return reached, score


def _outer(rows: np.ndarray) -> np.ndarray:
    return rows[:, :, None] * rows[:, None]


def _candidates(models: int) -> list[Group]:
    """Every group; or, of many models, all up to three and all runs of neighbours, with and without the first model."""
    sizes = range(1, (models if models <= _ALL_GROUPS else 3) + 1)
    runs = [tuple(range(a, b)) for a, b in itertools.combinations(range(1, models + 1), 2)]
    small = [group for size in sizes for group in itertools.combinations(range(models), size)]
    return [*small, *runs, *((0, *run) for run in runs)]


def _inverses(correlation: np.ndarray, groups: list[Group]) -> np.ndarray:
    """Each group's inverse correlation matrix, padded with zeros: ``(groups, entries, models, models)``."""
    padded = np.zeros((len(groups), *correlation.shape))
    for slot, group in zip(padded, groups, strict=True):
        slot[:, np.array(group)[:, None], np.array(group)] = np.linalg.inv(block(correlation, group))
    return padded


def _first_column(inverses: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """``Psi^-1 e_0``, whose first element is the variance of the estimate. Models that are never run get 0."""
    information = np.tensordot(counts, inverses, 1)
    identity = np.eye(inverses.shape[-1])
    diagonal = np.einsum("eii->ei", information)
    scale = np.where(diagonal > 1e-200, diagonal, 1) ** -0.5
    scaled = np.where(identity > 0, 1 + 1e-15, information * _outer(scale))
    return np.linalg.solve(scaled, identity[None, :, :1])[..., 0] * scale * scale[:, :1]
