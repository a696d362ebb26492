"""The choices of the adaptive algorithm, as pure functions of the level statistics.

The mean square error of an estimate is its variance plus the square of its bias ``b``. So a tolerance ``eps`` leaves
``eps**2 - b**2`` for the variance, and with the counts of ``allocation.py`` a run costs (Giles, 2015)::

    (sum_l sqrt(V_l C_l))**2 / (eps**2 - b**2)

A finer level adds a term to the sum, but lowers ``b``. Giles gives the squared bias half of ``eps**2``. Here the levels
that cost least are chosen, and that choice splits the tolerance.

A run uses these functions in this order:

1. :func:`first_pilots` gives the first sample counts.
2. :func:`cheapest_set` chooses the levels by their :func:`sampling_cost`. For a budget, :func:`most_accurate_set` does.
3. :func:`pilot_size` gives the first count of each level that is added.
4. :func:`next_stderr` gives the standard error that the next round aims at, until the tolerance is near.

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
"""The share of the tolerance that the bias takes in Giles' even split of the squared error, about ``sqrt(1/2)``. A
larger bias is accepted only where it saves ``SAVING_FOR_LARGE_BIAS``."""
SAVING_FOR_LARGE_BIAS = 1.25
"""The bias is known less well than the variance, so it may take most of the tolerance only if a finer level would
cost this many times as much. Needed by ``test_a_level_that_costs_little_is_preferred_to_a_large_bias``."""
MIN_SAVING_FOR_NEW_LEVEL = 0.06
"""A new level may need a compilation, so it is added only if it cuts the total cost by this share. Needed by
``test_a_level_is_not_compiled_for_a_slight_saving``."""
VARIANCE_MARGIN = 0.95
"""A round aims at this share of the allowed variance, so that it is seldom followed by a tiny one. Needed by
``test_a_run_takes_few_rounds``."""
SIMILAR_BIAS = 1.1
"""Where no set reaches the tolerance, a bias within this factor of the largest set's counts as just as good."""
FIRST_SAMPLES = 64
"""The size of the coarsest level's pilot. It gives a variance to within a fifth."""
FEWEST_SAMPLES = 2
"""The fewest samples that a new term gets, since one sample gives no variance."""
PILOT_SHARE = 0.02
"""The share of the expected total cost that the pilot of a new level may take. Needed by
``test_dear_levels_cost_little_more_than_the_least``."""


def first_pilots(cost: np.ndarray, fewest: np.ndarray | int) -> np.ndarray:
    """Return the first sample counts of terms whose samples have this ``cost``, before anything is known of the total.

    Each term gets the cost of ``FIRST_SAMPLES`` samples of the first, and a count between ``fewest`` and
    ``FIRST_SAMPLES``. Where one sample of the dearest term costs far more than that, each gets half of that sample's
    cost, since it then makes little difference.
    """
    cost_per_term = max(FIRST_SAMPLES * cost[0], cost.max() / 2)
    return np.clip(np.floor(cost_per_term / cost), fewest, FIRST_SAMPLES)


def pilot_size(cost: np.ndarray | float, expected_cost: float, most: int) -> np.ndarray:
    """Return the first sample count of each new level, given the ``cost`` of one sample.

    It is ``most``, or as few as ``FEWEST_SAMPLES`` where more would take over ``PILOT_SHARE`` of the ``expected_cost``
    of the whole run.
    """
    affordable = divide(PILOT_SHARE * expected_cost, cost, most)
    return np.clip(np.floor(affordable), FEWEST_SAMPLES, most)


def sampling_cost(
    sum_sqrt_variance_cost: np.ndarray, bias: np.ndarray, tolerance: np.ndarray, power: float
) -> np.ndarray:
    """Return each set's cost ``(sum sqrt(V C))**2 / (tolerance**2 - bias**2)``, for the component that costs most.

    A bias above ``MAX_BIAS_SHARE`` of the tolerance counts as that share, so the cost is always finite.

    Args:
        sum_sqrt_variance_cost: The sum over each set's terms, of shape ``(sets, components)``.
        bias: The bias that each set leaves, of the same shape.
        tolerance: The root mean square error that each component is allowed.
        power: The exponent of the variance's share of the squared tolerance, which is 1 in the formula above. Below 1,
            the cost grows more slowly as the bias takes room from the variance, as it does for quasi-random points.
    """
    variance_share = np.maximum(1 - (bias / tolerance) ** 2, 1 - MAX_BIAS_SHARE**2)
    cost_without_bias = (sum_sqrt_variance_cost / tolerance) ** 2
    return (cost_without_bias / variance_share**power).max(-1)


def cheapest_set(total_cost: np.ndarray, bias_share: np.ndarray, *, needs_compiling: bool) -> int:
    """Return the position of the smallest set that reaches the tolerance at about the least cost.

    This also chooses the split of the tolerance, since the variance gets whatever that set's bias leaves. If no set
    is fine enough, the result is the smallest one that has about the bias of the largest.

    Args:
        total_cost: What the whole run would cost on each set.
        bias_share: Each set's bias over the tolerance, for the component where that is largest.
        needs_compiling: Whether a new level costs a compilation, which ``total_cost`` does not count.
    """
    if bias_share[-1] > MAX_BIAS_SHARE:
        return _first_true(bias_share <= SIMILAR_BIAS * bias_share[-1])
    cost = total_cost * np.where(bias_share > USUAL_BIAS_SHARE, SAVING_FOR_LARGE_BIAS, 1)
    cost = np.where(bias_share > MAX_BIAS_SHARE, math.inf, cost)
    min_saving = MIN_SAVING_FOR_NEW_LEVEL if needs_compiling else 0.0
    return _first_true(cost <= (1 + min_saving) * cost.min())


def most_accurate_set(
    sum_sqrt_variance_cost: np.ndarray, bias: np.ndarray, added_cost: np.ndarray, unit: np.ndarray, budget: float
) -> int:
    """Return the position of the smallest set that leaves about the least mean square error for a ``budget``.

    That error is ``(sum sqrt(V C))**2 / budget + bias**2``, for the component where it is largest. The fewest samples
    of a set's new terms are first taken off the budget, up to half of it.

    Args:
        sum_sqrt_variance_cost: The sum over each set's terms, of shape ``(sets, components)``.
        bias: The bias that each set leaves, of the same shape.
        added_cost: For each set, the cost of one sample of each term that it adds. It is infinite for a set that cannot
            be had.
        unit: The unit in which each component's error counts.
        budget: The cost of the whole run.
    """
    budget_left = np.maximum(budget - FEWEST_SAMPLES * added_cost, budget / 2)
    variance = sum_sqrt_variance_cost**2 / budget_left[:, None]
    squared_error = ((variance + bias**2) / unit**2).max(1)
    squared_error = np.where(np.isinf(added_cost), math.inf, squared_error)
    return _first_true(squared_error <= (1 + MIN_SAVING_FOR_NEW_LEVEL) * squared_error.min())


def next_stderr(stderr: np.ndarray, tolerance: np.ndarray, hopeful: np.ndarray, max_gain: float) -> np.ndarray:
    """Return the standard error that the next round aims at, so that no large sum is spent on the word of a pilot.

    A relative tolerance rests on an estimate that is itself uncertain. So a round goes no further than the largest
    value that the tolerance may turn out to have, or than half of the present standard error if that is less.

    Args:
        stderr: The present standard error of each component.
        tolerance: The tolerance, as it is estimated now. No round aims below it.
        hopeful: The largest value that the tolerance may turn out to have.
        max_gain: The largest factor by which one round may divide the standard error.
    """
    return np.max([tolerance, stderr / max_gain, np.minimum(hopeful, stderr / 2)], axis=0)


def _first_true(flags: np.ndarray) -> int:
    return int(flags.argmax())
