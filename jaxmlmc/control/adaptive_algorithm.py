"""The adaptive algorithm: from what the samples show so far, the next sample counts or the reason to stop.

It is Algorithm 1 of Giles (2015), *Multilevel Monte Carlo methods*, with three changes. Accuracy is raised in stages,
the split of the tolerance between bias and variance is left to the costs, and guards are asked before it stops.
Where rounds are dear, ``few_rounds.py`` gives the counts.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxmlmc.control import few_rounds, stop_reasons
from jaxmlmc.control.refinement import Goal, LevelSets, NewSamples
from jaxmlmc.control.run_so_far import Decision, RunSoFar
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import Counts, at_least_both
from jaxmlmc.stats import level_choices
from jaxmlmc.stats.level_choices import MAX_BIAS_SHARE, USUAL_BIAS_SHARE

EARLY_SHARE = 0.125
"""A round that adds levels also draws the next stage, if that keeps the run within this share of its expected cost.
Needed by ``test_a_run_takes_few_rounds``."""
SHARE_FOR_A_CLEARER_BIAS = 0.5
"""Where it is in doubt whether a finer level is needed, this share of what the level would add to the cost may go into
finding out. Needed by ``test_a_level_is_not_solved_to_learn_that_it_was_not_needed``."""
LEVELS_AT_STAKE = 3
"""A bias that is in doubt may call for several levels, and up to this many count in what they would add. Needed by
``test_a_weak_coupling_costs_little_more_than_one_level``."""


def towards_tolerance(so_far: RunSoFar) -> Decision:
    """Take one step of the algorithm. ``so_far`` holds each level's mean, variance and cost, and the bias."""
    if stop := stop_reasons.out_of_reach(so_far.design, so_far.target, so_far.estimate, so_far.spent):
        return stop
    if new_levels := choose_levels(so_far):
        return new_levels
    if is_too_biased(so_far):
        return stop_reasons.biased(so_far.design, so_far.estimate, so_far.tolerance)
    if more_samples := allocate_samples(so_far):
        return more_samples
    return so_far.ask_guards() or stop_reasons.REACHED


def choose_levels(so_far: RunSoFar) -> Counts | Stop:
    """Return a step towards the set of levels that reaches the tolerance at the least cost; none if that is this one.

    The choice of levels fixes the bias, and so the split of the tolerance.
    """
    bias = so_far.estimate.bias
    tolerance = so_far.positive_tolerance
    has_large_bias = ((bias.size > USUAL_BIAS_SHARE * tolerance) | bias.stalled).any()
    if so_far.is_accurate and not has_large_bias:
        return {}
    if few_rounds.waits_for_samples(so_far) and not is_too_biased(so_far):
        return {}
    is_early = so_far.is_early and not few_rounds.is_near(so_far)
    goal = Goal(tolerance, is_early=is_early, is_budget=False, expected_cost=so_far.expected_cost)
    sets = so_far.design.refinement.level_sets(so_far.estimate, goal)
    if sets is None:
        return {}
    total_cost = _total_cost(so_far, sets, sets.bias)
    bias_share = (sets.bias / tolerance).max(1)
    best = level_choices.cheapest_set(total_cost, bias_share, needs_compiling=sets.needs_compiling)
    if best == 0:
        return {}
    if clearer_bias := samples_before_levels(so_far, sets, best):
        return with_next_stage(so_far, clearer_bias, np.zeros_like(bias.size))
    if sets.stop:
        return sets.stop
    additions = sets.towards(best)
    return with_next_stage(so_far, pilots_of(so_far, additions), sets.bias[best], additions)


def is_too_biased(so_far: RunSoFar) -> bool:
    """Return whether the bias is known to rule out the tolerance. It is asked only when no level is being added."""
    bias = so_far.estimate.bias
    tolerance = so_far.tolerance
    if so_far.is_early:
        is_known_well = (so_far.estimate.stderr <= np.maximum(bias.least / 2, tolerance)).all()
        return bool((bias.least > tolerance).any() and is_known_well)
    leaves_no_room = (bias.size > MAX_BIAS_SHARE * tolerance).any() and not so_far.is_accurate
    return bool(bias.stalled.any() or leaves_no_room)


def allocate_samples(so_far: RunSoFar) -> Counts:
    """Return the next sample counts of the present levels, or none if they have enough.

    While the standard error alone exceeds the tolerance, a round aims at the next *stage*: a standard error that is
    smaller by a limited factor. After that, the variance gets what the bias leaves, ``tolerance**2 - bias**2``.
    """
    estimate = so_far.estimate
    if so_far.is_early and so_far.rounds_are_dear:
        counts = few_rounds.next_counts(so_far, np.asarray(estimate.bias.size))
        if so_far.is_new(counts):
            return counts
    if so_far.is_early:
        max_gain = so_far.design.allocator.rules.max_gain
        stderr = level_choices.next_stderr(estimate.stderr, so_far.tolerance, so_far.hopeful_tolerance, max_gain)
        # A variance that cannot be believed yet asks for samples too, but for at most four times as many as it has.
        least = np.minimum(so_far.trusted_counts, 4 * estimate.count)
        return _counts_for(so_far, stderr**2, least)
    if so_far.is_accurate:
        return {}
    return _counts_for(so_far, so_far.tolerance**2 - estimate.bias.size**2, estimate.count)


def samples_before_levels(so_far: RunSoFar, sets: LevelSets, best: int) -> Counts:
    """Return samples that tell the bias better, if the present levels may yet prove enough and finer ones cost more."""
    bias = so_far.estimate.bias
    tolerance = so_far.positive_tolerance
    if not sets.unclear or (bias.least > MAX_BIAS_SHARE * tolerance).any():
        return {}
    hoped_for_bias = np.array([bias.least] + [bias.least / bias.ratio] * (len(sets.bias) - 1))
    cost = _total_cost(so_far, sets, hoped_for_bias)
    levels_needed = np.log(np.maximum(bias.size / (USUAL_BIAS_SHARE * tolerance), 1)) / np.log(bias.ratio)
    # Where rounds are dear, the best set has all the levels that are at stake already.
    levels_at_stake = 1 if so_far.rounds_are_dear else np.clip(levels_needed.max(), 1, LEVELS_AT_STAKE)
    growth_of_cost = (cost[best] / cost[0]) ** levels_at_stake
    cost_at_stake = cost[0] * (growth_of_cost - 1)
    cost_per_stream = SHARE_FOR_A_CLEARER_BIAS * cost_at_stake / len(sets.unclear)

    max_growth = few_rounds.MAX_GROWTH if so_far.rounds_are_dear else 4
    counts = {}
    for name in sets.unclear:
        affordable_growth = cost_per_stream / so_far.sample_cost(name) / so_far.drawn(name)
        # Counts at least double, so that the doubt is settled in few rounds, and stay powers of 2 if they were.
        doublings = int(math.log2(np.clip(affordable_growth, 1, max_growth)))
        if doublings:
            counts[name] = so_far.drawn(name) * 2**doublings
    return counts


def with_next_stage(so_far: RunSoFar, counts: Counts, bias: np.ndarray, additions: Sequence[NewSamples] = ()) -> Counts:
    """Add the next stage of the present levels to a step towards finer ones, which makes these ``additions``.

    Where rounds are dear, the stage is sized for the ``bias`` that the step is expected to leave. Elsewhere it is only
    drawn while it is a small part of the run.
    """
    may_move_start = len(so_far.estimate.terms) == 1
    if not counts or may_move_start or so_far.estimate.bias.stalled.any():
        return counts
    if so_far.rounds_are_dear:
        return at_least_both(few_rounds.next_counts(so_far, bias, additions), counts)
    if not so_far.is_early:
        return counts
    stage = allocate_samples(so_far)
    is_small = so_far.spent + so_far.price(stage) < EARLY_SHARE * so_far.least_cost
    return at_least_both(stage, counts) if is_small else counts


def pilots_of(so_far: RunSoFar, additions: list[NewSamples], allowance: float = math.inf) -> Counts:
    """Return the counts with the pilots of new terms, cut down to ``allowance``; none if 2 of each do not fit."""
    costs = [so_far.sample_cost(addition.name) for addition in additions]
    if 2 * sum(costs) > allowance:
        return {}
    affordable = max(np.floor(allowance / max(sum(costs), 1e-300)), 2)
    sizes = level_choices.pilot_size(np.array(costs), so_far.expected_cost, so_far.design.allocator.rules.pilot)
    return {
        addition.name: so_far.drawn(addition.name) + min(max(size, addition.least), addition.most, affordable)
        for addition, size in zip(additions, sizes, strict=True)
    }


def _total_cost(so_far: RunSoFar, sets: LevelSets, bias: np.ndarray) -> np.ndarray:
    """Return what the whole run would cost on each set, with its pilots, if it left this bias."""
    rules = so_far.design.allocator.rules
    sampling = level_choices.sampling_cost(sets.sum_sqrt_variance_cost, bias, so_far.positive_tolerance, rules.power)
    pilots = level_choices.pilot_size(sets.added_cost, so_far.expected_cost, rules.pilot) * sets.added_cost
    already_spent = so_far.estimate.count @ so_far.estimate.cost
    return np.maximum(sampling, already_spent) + pilots


def _counts_for(so_far: RunSoFar, variance: np.ndarray, least: np.ndarray) -> Counts:
    """Return the cheapest counts, of ``least`` or more, that bring the estimate within this variance.

    If rounding leaves none of them new, every term grows by a twentieth, so that the run always moves on.
    """
    allocator, estimate = so_far.design.allocator, so_far.estimate
    counts = allocator.counts(estimate, few_rounds.margin(so_far) * variance, np.maximum(least, estimate.count), None)
    if so_far.is_new(counts):
        return counts
    return allocator.counts(estimate, variance, np.ceil(1.05 * estimate.count), None)
