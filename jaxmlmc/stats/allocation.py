"""How many independent samples each level gets."""

import numpy as np

from jaxmlmc.stats.array_namespace import divide

_BALANCING_STEPS = 40  # of the weights of the entries, which have then settled to a few parts in a thousand


def pool(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """``top / bottom``, with adjacent violators pooled until it never rises. ``bottom`` must be positive."""
    if (np.diff(ratio := top / bottom) <= 0).all():
        return ratio
    from scipy.optimize import isotonic_regression  # it takes longer to import than most runs take

    return isotonic_regression(ratio, weights=bottom, increasing=False).x


def allocate(
    variance: np.ndarray,
    cost: np.ndarray,
    least: np.ndarray,
    *,
    budget: float | None = None,
    nested_from: int | None = None,
) -> np.ndarray:
    """Whole sample counts ``n >= least`` that keep ``sum(variance[:, e] / n)`` small for every entry ``e``.

    Args:
        variance: Shape ``(levels, entries)``, each entry in units of the variance that it is allowed.
        cost: Cost of one sample on each level.
        least: Counts that are already spent, or needed anyway. At least 1.
        budget: If ``None``, the cheapest counts that bring every sum to 1 or below. Otherwise the counts, of total
            cost at most ``budget``, that make the largest sum least.
        nested_from: From this row on, counts must not rise. Those rows of ``variance`` may be negative.

    For one entry this is Giles' ``n ~ sqrt(variance / cost)``. For several, the entries are weighted by their
    Lagrange multipliers, found by multiplicative updates.
    """
    least = np.asarray(least, float)
    tail = slice(len(cost) if nested_from is None else min(nested_from, len(cost)), None)
    least = np.r_[least[: tail.start], np.maximum.accumulate(least[tail][::-1])[::-1]]
    variance = variance[:, np.abs(variance).sum(0) > 0]
    if variance.shape[1] == 0:
        variance = np.zeros((len(cost), 1)) if budget is None else np.eye(len(cost), 1)

    weights = np.maximum(np.sqrt(np.abs(variance).T) @ np.sqrt(cost), 1e-300)
    best, best_score = least, np.inf
    for _ in range(_BALANCING_STEPS if variance.shape[1] > 1 else 1):
        combined = variance @ (weights / weights.max())
        ratio = np.r_[(combined / cost)[: tail.start], pool(combined[tail], cost[tail])]
        counts = _scale(np.sqrt(np.maximum(ratio, 0)), variance, cost, least, budget)
        load = np.maximum((1 / counts) @ variance, 1e-300)
        if (score := counts @ cost if budget is None else load.max()) < best_score:
            best, best_score = counts, score
        if load @ weights >= 0.998 * load.max() * weights.sum():
            break
        weights = np.maximum(weights * (load / load.max()) ** 2, 1e-300)
    if budget is not None:
        return _fill(best, cost, budget, tail.start)
    return _round_up(_round_dearest_down(best, variance, cost, least) if nested_from is None else best)


def _round_up(counts: np.ndarray) -> np.ndarray:
    return np.ceil(counts * (1 - 1e-12))


def _round_dearest_down(counts: np.ndarray, variance: np.ndarray, cost: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Round down the count of the dearest level, and give the others more, if that is cheaper than rounding it up.

    One sample more can be a third of the whole cost where that level has only two or three.
    """
    level = int(np.argmax(cost * (counts > least)))
    if cost[level] < 0.01 * (counts @ cost) or counts[level] <= least[level]:
        return counts
    is_level = np.arange(len(cost)) == level
    floor = np.where(is_level, np.floor(counts), least)
    other = _scale(counts * ~is_level * (counts > least), variance, cost, floor, None)
    is_enough = ((1 / other) @ variance <= 1 + 1e-9).all()
    return other if is_enough and _round_up(other) @ cost < _round_up(counts) @ cost else counts


def _scale(
    shape: np.ndarray, variance: np.ndarray, cost: np.ndarray, least: np.ndarray, budget: float | None
) -> np.ndarray:
    """``max(least, s * shape)`` for the factor ``s`` that just meets the goal."""
    free = shape > 0
    while free.any():
        if budget is None:
            room = 1 - (~free / least) @ variance
            factor = divide(divide(free, shape) @ variance, np.maximum(room, 0)).max()
        else:
            factor = (budget - (least * cost)[~free].sum()) / (shape * cost)[free].sum()
        if not (short := free & (factor * shape < least)).any():
            return np.where(free, factor * shape, least)
        free = free & ~short
    return least


def _fill(counts: np.ndarray, cost: np.ndarray, budget: float, nested_from: int) -> np.ndarray:
    """Round down, round up again from the dearest level on while that fits, and give the rest to the cheapest."""
    whole = np.floor(counts)
    for level in np.argsort(-cost):
        fits = level <= nested_from or whole[level] < whole[level - 1]
        if fits and counts[level] - whole[level] >= 0.5 and whole @ cost + cost[level] <= budget:
            whole[level] += 1
    cheapest = np.argmin(cost[: nested_from + 1])
    whole[cheapest] += max((budget - whole @ cost) * (1 - 1e-12) // cost[cheapest], 0)
    return whole
