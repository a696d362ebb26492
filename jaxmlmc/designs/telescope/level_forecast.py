"""Forecasts the levels past the finest of a chain, so that one round can add several of them."""

import numpy as np

from jaxmlmc.control.design import Design
from jaxmlmc.control.refinement import Goal, LevelSets, NewSamples
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.level_choices import FEWEST_SAMPLES, MAX_BIAS_SHARE

MOST_LEVELS = 6
"""The most levels that a dear round may add. Needed by ``test_mlmc_takes_five_rounds_at_little_more_cost``."""
CHEAP_LEVEL = 0.3
"""A level is *cheap* if it adds at most this share to ``sum sqrt(V C)``, and its fewest samples at most this share to
the cost. Needed by ``test_a_dear_level_is_not_bought_to_save_a_round``."""
UNCLEAR_BIAS = 2.5
"""Of a bias that is lost in noise, this many tolerances count in the forecast, which buys two or three cheap levels.
Needed by ``test_sobol_takes_seven_rounds``."""


def next_variance(estimate: SumEstimate, steps: int = 1) -> np.ndarray:
    """Return the variance of the term so many steps past the finest, if variances go on falling as the last one did."""
    evidence = estimate.evidence or estimate
    last_two = np.abs(estimate.variance if len(estimate.terms) > 2 else evidence.levels.variance)[-2:]
    return last_two[-1] * np.minimum(divide(last_two[-1], last_two[0], 1.0), 1) ** steps


def is_surely_too_coarse(estimate: SumEstimate, goal: Goal, steps: int) -> bool:
    """Return whether so many more levels would leave too much bias, even if it fell faster than it last did."""
    last_two = np.abs(estimate.levels.mean)[-2:]
    fast_ratio = np.maximum(divide(last_two[0], last_two[-1]), estimate.index_set.grid.model.refinement) ** 1.25
    return bool((estimate.bias.least / fast_ratio**steps > MAX_BIAS_SHARE * goal.unit).any())


def with_further_levels(sets: LevelSets, design: Design[SumEstimate], estimate: SumEstimate, goal: Goal) -> LevelSets:
    """Return the ``sets`` of the present levels and of one more, continued by levels that are cheap or surely needed.

    They are judged by their likely bias and variance, since the round after them measures both.
    """
    index_set = estimate.index_set
    finest = len(index_set.indices) - 1
    additions: list[NewSamples] = []
    added_cost = [0.0]
    sums = [estimate.sum_sqrt_variance_cost]
    for steps in range(1, min(MOST_LEVELS, index_set.limit[0] - finest) + 1):
        name = index_set.grid.name((finest + steps,))
        cost = design.costs.of_sample(estimate, name)
        variance = _likely_variance(estimate, steps)
        longer_sum = sums[-1] + np.sqrt(variance * cost)
        is_needed = not goal.is_budget and is_surely_too_coarse(estimate, goal, steps - 1)
        if steps > 1 and not is_needed and not _is_cheap(sums[-1], longer_sum, cost, goal):
            break
        additions.append(NewSamples(name, variance=variance))
        added_cost.append(added_cost[-1] + cost)
        sums.append(longer_sum)

    # A cheap level is added rather than spend a round on finding out whether it is needed.
    is_next_cheap = _is_cheap(sums[0], sums[1], added_cost[1], goal)
    return sets._replace(
        bias=_likely_biases(estimate, goal, len(additions)),
        sum_sqrt_variance_cost=np.array(sums),
        added_cost=np.array(added_cost),
        towards=lambda number: additions[:number],
        unclear=() if is_next_cheap else sets.unclear,
    )


def _is_cheap(shorter_sum: np.ndarray, longer_sum: np.ndarray, sample_cost: float, goal: Goal) -> bool:
    """Return whether a level is cheap, given ``sum sqrt(V C)`` without and with it."""
    adds_much = (longer_sum > (1 + CHEAP_LEVEL) * shorter_sum).any()
    return not adds_much and FEWEST_SAMPLES * sample_cost <= CHEAP_LEVEL * goal.expected_cost


def _likely_variance(estimate: SumEstimate, steps: int) -> np.ndarray:
    """Return the variance of the term so many steps past the finest. It is taken to fall at order 1 or faster."""
    last = np.abs(estimate.variance[-1])
    variance = next_variance(estimate, steps)
    if len(estimate.terms) == 2:
        # One correction shows no trend. Variances usually fall at between once and twice the order of the means.
        variance = np.maximum(variance, last / estimate.bias.ratio ** (1.5 * steps))
    return np.minimum(variance, last / estimate.index_set.grid.model.refinement**steps)


def _likely_biases(estimate: SumEstimate, goal: Goal, levels: int) -> np.ndarray:
    """Return the bias of the present levels and with up to so many more, of shape ``(levels + 1, components)``.

    Noise lowers the order of the cautious bias. The forecast takes it to be 1 at least.
    """
    bias = estimate.bias
    ratio = np.maximum(bias.ratio, estimate.index_set.grid.model.refinement)
    if goal.is_early:
        present = bias.least
    elif not goal.is_budget and (estimate.stderr > goal.unit).any():  # The next round will cut the noise.
        present = bias.size * (bias.ratio - 1) / (ratio - 1)
    else:
        present = bias.size
    credible = present if goal.is_budget else np.minimum(present, 2 * bias.least + UNCLEAR_BIAS * goal.unit)
    return np.array([present, *(credible / ratio**steps for steps in range(1, levels + 1))])
