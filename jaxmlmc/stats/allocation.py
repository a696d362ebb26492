"""How many samples each level gets.

If one sample on level ``l`` has variance ``V_l`` and cost ``C_l``, then ``n_l`` samples on each level give an estimate
with variance ``sum(V_l / n_l)``, at the cost ``sum(n_l C_l)``. The best counts are (Giles, 2008)::

    n_l = s * sqrt(V_l / C_l)
    s = sum_k sqrt(V_k C_k) / allowed_variance      for a tolerance
    s = budget / sum_k sqrt(V_k C_k)                for a budget

:func:`allocate` adds four things to this formula:

- A count has a lower bound, since samples that are drawn cannot be taken back. A level that the formula puts below its
  bound stays at the bound, and ``s`` is found again for the others.
- An output may have several components. ``V_l`` is then a weighted sum of their variances.
- Levels that share their outcomes need counts that do not rise with the level. The formula holds for them with the
  V-hat of Barth (2019), eq. 110, in place of ``V_l``. The paper's counts can rise and its V-hat can be negative, so
  neighbouring levels are pooled until the counts fall.
- Counts are whole numbers.
"""

import numpy as np

from jaxmlmc.stats.array_namespace import divide

MAX_BALANCING_STEPS = 40
"""The most updates of the components' weights. By then they have settled to a few parts in a thousand."""
BALANCED = 0.998
"""The weights have settled when the weighted mean of the components' variances is this share of the largest. At the
optimum it is 1, since only the components with the largest variance keep any weight."""
DEAR_SAMPLE_SHARE = 0.01
"""A count is worth rounding down only if one sample is this share of the whole cost. It saves no more than that."""
COUNT_ROUNDING_ERROR = 1e-12
"""The relative error that is allowed for in a count before it is made whole, so that floating-point error neither adds
a sample nor breaks a budget."""
VARIANCE_ROUNDING_ERROR = 1e-9
"""The relative error by which a variance that was solved to equal its limit may exceed it."""
TINY = 1e-300
"""A floor that keeps weights and variances positive, so that they can be divided by."""


def allocate(
    variance: np.ndarray,
    cost: np.ndarray,
    least: np.ndarray,
    *,
    budget: float | None = None,
    nested_from: int | None = None,
) -> np.ndarray:
    """Return whole sample counts ``n >= least`` that keep ``sum(variance[:, c] / n)`` small for every component ``c``.

    Args:
        variance: The variance of one sample, of shape ``(levels, components)``. Each component is in units of the
            variance that its estimate is allowed.
        cost: The cost of one sample on each level.
        least: The counts that are already drawn, or needed anyway. Each is at least 1.
        budget: If ``None``, the result is the cheapest counts that bring every sum to 1 or below. Otherwise it is the
            counts, of total cost at most ``budget``, that make the largest sum least.
        nested_from: From this level on, counts must not rise. The ``variance`` of those levels may be negative.
    """
    levels = len(cost)
    first_nested = levels if nested_from is None else min(nested_from, levels)
    least = np.asarray(least, float)
    least_of_nested = np.maximum.accumulate(least[first_nested:][::-1])[::-1]
    least = np.r_[least[:first_nested], least_of_nested]

    variance = variance[:, np.abs(variance).sum(0) > 0]
    if variance.shape[1] == 0:
        # Nothing varies. A tolerance then needs no more samples, and a budget goes to the first level.
        variance = np.zeros((levels, 1)) if budget is None else np.eye(levels, 1)

    counts = _real_counts(variance, cost, least, budget, first_nested)
    if budget is not None:
        return _round_within_budget(counts, cost, budget, first_nested)
    if nested_from is None:
        counts = _round_dearest_down(counts, variance, cost, least)
    return _round_up(counts)


def pool(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Return ``top / bottom``, with adjacent violators pooled until it never rises. ``bottom`` must be positive.

    Neighbours that are pooled all get ``sum(top) / sum(bottom)``.
    """
    ratio = top / bottom
    if (np.diff(ratio) <= 0).all():
        return ratio
    from scipy.optimize import isotonic_regression  # It takes longer to import than most runs take.

    return isotonic_regression(ratio, weights=bottom, increasing=False).x


def _real_counts(
    variance: np.ndarray, cost: np.ndarray, least: np.ndarray, budget: float | None, first_nested: int
) -> np.ndarray:
    """Return the counts of :func:`allocate` before they are rounded.

    They are ``s * sqrt(V_l / C_l)``, where ``V_l`` is the sum of the components' variances weighted by their Lagrange
    multipliers. Those are found by multiplicative updates, which move weight to the components whose estimates have the
    largest variance. Every step gives counts that meet the tolerance or the budget, and the best of them are returned.
    """
    sum_sqrt_variance_cost = np.sqrt(np.abs(variance).T) @ np.sqrt(cost)
    weights = np.maximum(sum_sqrt_variance_cost, TINY)
    best_counts = least
    best_objective = np.inf
    steps = MAX_BALANCING_STEPS if variance.shape[1] > 1 else 1
    for _ in range(steps):
        weighted_variance = variance @ (weights / weights.max())
        variance_per_cost = weighted_variance / cost
        variance_per_cost[first_nested:] = pool(weighted_variance[first_nested:], cost[first_nested:])
        proportions = np.sqrt(np.maximum(variance_per_cost, 0))
        counts = _scale_to_target(proportions, variance, cost, least, budget)

        estimate_variance = np.maximum((1 / counts) @ variance, TINY)
        largest_variance = estimate_variance.max()
        objective = counts @ cost if budget is None else largest_variance
        if objective < best_objective:
            best_counts = counts
            best_objective = objective
        if estimate_variance @ weights >= BALANCED * largest_variance * weights.sum():
            break
        weights = np.maximum(weights * (estimate_variance / largest_variance) ** 2, TINY)
    return best_counts


def _scale_to_target(
    proportions: np.ndarray, variance: np.ndarray, cost: np.ndarray, least: np.ndarray, budget: float | None
) -> np.ndarray:
    """Return ``max(least, s * proportions)`` for the factor ``s`` that just meets the target.

    The target is to spend ``budget`` or, without one, to bring the largest variance of any component to 1. Levels that
    fall below ``least`` are held there, and ``s`` is found again for those that are still free. The other
    arguments are those of :func:`allocate`.
    """
    is_free = proportions > 0
    while is_free.any():
        if budget is None:
            # For each component, solve variance_of_held + unscaled_variance_of_free / s = 1, and take the largest s.
            variance_of_held = (np.where(is_free, 0.0, 1.0) / least) @ variance
            unscaled_variance_of_free = divide(np.where(is_free, 1.0, 0.0), proportions) @ variance
            factor = divide(unscaled_variance_of_free, np.maximum(1 - variance_of_held, 0)).max()
        else:
            cost_of_held = (least * cost)[~is_free].sum()
            factor = (budget - cost_of_held) / (proportions * cost)[is_free].sum()
        is_too_few = is_free & (factor * proportions < least)
        if not is_too_few.any():
            return np.where(is_free, factor * proportions, least)
        is_free = is_free & ~is_too_few
    return least


def _round_up(counts: np.ndarray) -> np.ndarray:
    return np.ceil(counts * (1 - COUNT_ROUNDING_ERROR))


def _round_dearest_down(counts: np.ndarray, variance: np.ndarray, cost: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Round down the count of the dearest level, and give the others more, if that is cheaper than rounding it up.

    One sample more can be a third of the whole cost where that level has only two or three. The other counts are
    returned as real numbers.
    """
    is_above_least = counts > least
    dearest = int(np.argmax(np.where(is_above_least, cost, 0)))
    if cost[dearest] < DEAR_SAMPLE_SHARE * (counts @ cost) or counts[dearest] <= least[dearest]:
        return counts
    is_dearest = np.arange(len(cost)) == dearest
    lower_bounds = np.where(is_dearest, np.floor(counts), least)
    proportions = np.where(is_above_least & ~is_dearest, counts, 0)
    alternative = _scale_to_target(proportions, variance, cost, lower_bounds, None)
    is_accurate = ((1 / alternative) @ variance <= 1 + VARIANCE_ROUNDING_ERROR).all()
    if is_accurate and _round_up(alternative) @ cost < _round_up(counts) @ cost:
        return alternative
    return counts


def _round_within_budget(counts: np.ndarray, cost: np.ndarray, budget: float, first_nested: int) -> np.ndarray:
    """Return whole counts that spend as much of ``budget`` as they can.

    All counts are rounded down. From the dearest level on, those that were nearer to the next whole number are rounded
    up while that fits. The rest of the budget goes to the cheapest level whose count may rise freely.
    """
    whole = np.floor(counts)
    for level in np.argsort(-cost):
        may_rise = level <= first_nested or whole[level] < whole[level - 1]
        is_nearer_to_next = counts[level] - whole[level] >= 0.5
        if may_rise and is_nearer_to_next and whole @ cost + cost[level] <= budget:
            whole[level] += 1
    cheapest = np.argmin(cost[: first_nested + 1])
    unspent = (budget - whole @ cost) * (1 - COUNT_ROUNDING_ERROR)
    whole[cheapest] += max(unspent // cost[cheapest], 0)
    return whole
