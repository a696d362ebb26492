"""The choices of the adaptive algorithm, as pure functions of the level statistics.

A *set* is a choice of levels, or of multi-indices. Arrays over sets start with the present one, and go on to ever
larger ones.
"""

import math

import numpy as np

from jaxmlmc.stats.array_namespace import divide

MAX_BIAS_SHARE = 0.95
"""The most of the tolerance that the bias may take. Beyond it the variance would get less than a tenth, and a slight
error in the bias would break the tolerance. Needed by ``test_a_bias_at_the_tolerance_takes_another_level``."""
USUAL_BIAS_SHARE = 0.7
"""Giles' even split of the squared error. A larger bias is accepted only where it saves ``SAVING_FOR_LARGE_BIAS``."""
SAVING_FOR_LARGE_BIAS = 1.25
"""The bias is known less well than the variance, so it may take most of the tolerance only if a finer level would
cost this many times as much. Needed by ``test_a_level_that_costs_little_is_preferred_to_a_large_bias``."""
MIN_SAVING_FOR_NEW_LEVEL = 0.06
"""A new level may need a compilation, so it is added only if it cuts the total cost by this share. Needed by
``test_a_level_is_not_compiled_for_a_slight_saving``."""
FIRST_SAMPLES = 64
"""The pilot of the coarsest level. It gives a variance to within a fifth."""
PILOT_SHARE = 0.02
"""The share of the expected total cost that the pilot of a new level may take. Needed by
``test_dear_levels_cost_little_more_than_the_least``."""


def first_pilots(cost: np.ndarray, fewest: np.ndarray | int) -> np.ndarray:
    """Return the first sample counts of terms that have these costs, before anything is known of the total.

    Each term gets an equal sum. Where the dearest term's fewest samples cost far more than that, the others get more
    too, since it then makes little difference.
    """
    each = max(FIRST_SAMPLES * cost[0], cost.max() / 2)
    return np.clip(np.floor(each / cost), fewest, FIRST_SAMPLES)


def pilot_size(cost: np.ndarray | float, expected_cost: float, most: int) -> np.ndarray:
    """Return the first samples of a new level: as few as 2, where more would be a large part of the whole cost."""
    return np.clip(np.floor(divide(PILOT_SHARE * expected_cost, cost, most)), 2, most)


def sampling_cost(
    sum_sqrt_variance_cost: np.ndarray, bias: np.ndarray, tolerance: np.ndarray, power: float
) -> np.ndarray:
    """Return Giles' ``(sum sqrt(V C))**2 / (tolerance**2 - bias**2)`` for the worst component, on the last axis.

    With ``power`` below 1, the cost grows more slowly as the bias takes room from the variance, as it does for
    quasi-random points.
    """
    room = np.maximum(1 - (bias / tolerance) ** 2, 1 - MAX_BIAS_SHARE**2)
    return ((sum_sqrt_variance_cost / tolerance) ** 2 / room**power).max(-1)


def cheapest_set(total_cost: np.ndarray, bias_share: np.ndarray, *, needs_compiling: bool) -> int:
    """Return the smallest set that reaches the tolerance at about the least cost.

    This also chooses the split of the tolerance, since the variance gets whatever that set's bias leaves. If no set
    is fine enough, the result is the smallest one that has about the bias of the largest.
    """
    if bias_share[-1] > MAX_BIAS_SHARE:
        return int((bias_share <= 1.1 * bias_share[-1]).argmax())
    cost = total_cost * np.where(bias_share > USUAL_BIAS_SHARE, SAVING_FOR_LARGE_BIAS, 1)
    cost = np.where(bias_share > MAX_BIAS_SHARE, math.inf, cost)
    return int((cost <= (1 + MIN_SAVING_FOR_NEW_LEVEL * needs_compiling) * cost.min()).argmax())


def most_accurate_set(
    sum_sqrt_variance_cost: np.ndarray, bias: np.ndarray, added_cost: np.ndarray, unit: np.ndarray, budget: float
) -> int:
    """Return the smallest set that leaves about the least mean square error, once ``budget`` has been spent on it.

    ``added_cost`` is that of one sample of each term that a set adds, and is infinite for a set that cannot be had.
    Each component's error counts in its own ``unit``.
    """
    variance = sum_sqrt_variance_cost**2 / np.maximum(budget - 2 * added_cost, budget / 2)[:, None]
    error = np.where(np.isinf(added_cost), math.inf, ((variance + bias**2) / unit**2).max(1))
    return int((error <= (1 + MIN_SAVING_FOR_NEW_LEVEL) * error.min()).argmax())


def next_stderr(stderr: np.ndarray, tolerance: np.ndarray, hopeful: np.ndarray, max_gain: float) -> np.ndarray:
    """Return the standard error that the next round aims at, so that no large sum is spent on the word of a pilot.

    A relative tolerance is approached by halves from its most ``hopeful`` value, since the estimate that it rests on
    is itself uncertain.
    """
    return np.max([tolerance, stderr / max_gain, np.minimum(hopeful, stderr / 2)], axis=0)
