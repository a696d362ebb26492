"""The adaptive algorithm: from what the samples show so far, the next sample counts or the reason to stop.

It is Algorithm 1 of Giles (2015), *Multilevel Monte Carlo methods*, with three changes. Accuracy is raised in stages,
the split of the tolerance between bias and variance is left to the costs, and guards are asked before it stops.
"""

import math

import numpy as np

from jaxmlmc.control import reasons
from jaxmlmc.control.estimate import Counts, Goal, LevelSets, NewSamples
from jaxmlmc.control.round import Round
from jaxmlmc.control.summary import Stop
from jaxmlmc.stats import choices
from jaxmlmc.stats.choices import MAX_BIAS_SHARE, USUAL_BIAS_SHARE

VARIANCE_MARGIN = 0.95
"""A round aims at this share of the allowed variance, so that it is seldom followed by a tiny one. Needed by
``test_a_run_takes_few_rounds``."""
EARLY_SHARE = 0.125
"""A round that adds levels also draws the next stage, if that keeps the run within this share of its expected cost.
Needed by ``test_a_run_takes_few_rounds``."""
SHARE_FOR_A_CLEARER_BIAS = 0.5
"""Where it is in doubt whether a finer level is needed, this share of what the level would add to the cost may go into
finding out. Needed by ``test_a_level_is_not_solved_to_learn_that_it_was_not_needed``."""
LEVELS_AT_STAKE = 3
"""A bias that is in doubt may call for several levels, and up to this many count in what they would add. Needed by
``test_a_weak_coupling_costs_little_more_than_one_level``."""


def towards_tolerance(now: Round) -> Counts | Stop:
    """Take one step of the algorithm. ``now`` holds each level's mean, variance and cost, and the bias."""
    if stop := reasons.out_of_reach(now.design, now.target, now.estimate, now.spent):
        return stop
    if new_levels := choose_levels(now):
        return new_levels if isinstance(new_levels, Stop) else with_next_stage(now, new_levels)
    if is_too_biased(now):
        return reasons.biased(now.design, now.estimate, now.tolerance)
    if more_samples := allocate_samples(now):
        return more_samples
    return now.ask_guards() or reasons.REACHED


def choose_levels(now: Round) -> Counts | Stop:
    """Return a step towards the set of levels that reaches the tolerance at the least cost; none if that is this one.

    The choice of levels fixes the bias, and so the split of the tolerance.
    """
    bias, tolerance = now.estimate.bias, now.positive_tolerance
    if now.is_accurate and not ((bias.size > USUAL_BIAS_SHARE * tolerance) | bias.stalled).any():
        return {}
    sets = now.design.level_sets(now.estimate, Goal(tolerance, now.is_early, False, now.expected_cost))
    if sets is None:
        return {}
    bias_share = (sets.bias / tolerance).max(1)
    best = choices.cheapest_set(_total_cost(now, sets, sets.bias), bias_share, needs_compiling=sets.needs_compiling)
    if best == 0:
        return {}
    return samples_before_levels(now, sets, best) or sets.stop or pilots_of(now, sets.towards(best))


def samples_before_levels(now: Round, sets: LevelSets, best: int) -> Counts:
    """Return samples that tell the bias better, if the present levels may yet prove enough and finer ones cost more."""
    tolerance, least = now.positive_tolerance, now.estimate.bias.least
    if not sets.unclear or (least > MAX_BIAS_SHARE * tolerance).any():
        return {}
    hoped_for = np.array([least, *[least / now.estimate.bias.ratio] * (len(sets.bias) - 1)])
    cost = _total_cost(now, sets, hoped_for)
    bias = now.estimate.bias
    levels_needed = np.log(np.maximum(bias.size / (USUAL_BIAS_SHARE * tolerance), 1)) / np.log(bias.ratio)
    at_stake = cost[0] * ((cost[best] / cost[0]) ** np.clip(levels_needed.max(), 1, LEVELS_AT_STAKE) - 1)
    each = SHARE_FOR_A_CLEARER_BIAS * at_stake / len(sets.unclear)
    # Counts at least double, so that the doubt is settled in few rounds, and stay powers of 2 if they have been.
    doublings = {name: math.log2(max(each / now.sample_cost(name) / now.drawn(name), 1)) for name in sets.unclear}
    return {name: now.drawn(name) * 2 ** min(int(n), 2) for name, n in doublings.items() if n >= 1}


def is_too_biased(now: Round) -> bool:
    """Return whether the bias is known to rule out the tolerance. It is asked only when no level is being added."""
    bias, stderr, tolerance = now.estimate.bias, now.estimate.stderr, now.tolerance
    if now.is_early:
        return bool((bias.least > tolerance).any() and (stderr <= np.maximum(bias.least / 2, tolerance)).all())
    return bool(bias.stalled.any() or ((bias.size > MAX_BIAS_SHARE * tolerance).any() and not now.is_accurate))


def allocate_samples(now: Round) -> Counts:
    """Return the counts of the next stage, or those that give the variance what the bias leaves, if any."""
    estimate = now.estimate
    if now.is_early:
        stderr = choices.next_stderr(estimate.stderr, now.tolerance, now.hopeful_tolerance, now.design.rules.stage)
        return _counts_for(now, stderr**2, np.minimum(now.trusted_counts, 4 * estimate.count))
    return {} if now.is_accurate else _counts_for(now, now.tolerance**2 - estimate.bias.size**2, estimate.count)


def with_next_stage(now: Round, new_levels: Counts) -> Counts:
    """Add the next stage of the present levels to a round that adds new ones, while it is a small part of the run."""
    may_move_start = len(now.estimate.rows) == 1
    if not now.is_early or may_move_start or now.estimate.bias.stalled.any():
        return new_levels
    stage = allocate_samples(now)
    if now.spent + now.price(stage) >= EARLY_SHARE * now.least_cost:
        return new_levels
    return {**stage, **{name: max(count, stage.get(name, 0)) for name, count in new_levels.items()}}


def pilots_of(now: Round, additions: list[NewSamples], allowance: float = math.inf) -> Counts:
    """Return the counts with the pilots of new terms, cut down to ``allowance``; none if 2 of each do not fit."""
    costs = [now.sample_cost(each.name) for each in additions]
    if 2 * sum(costs) > allowance:
        return {}
    affordable = max(np.floor(allowance / max(sum(costs), 1e-300)), 2)
    sizes = choices.pilot_size(np.array(costs), now.expected_cost, now.design.rules.pilot)
    return {
        name: now.drawn(name) + min(max(size, least), most, affordable)
        for (name, least, most), size in zip(additions, sizes, strict=True)
    }


def _total_cost(now: Round, sets: LevelSets, bias: np.ndarray) -> np.ndarray:
    """Return what the whole run would cost on each set, with its pilots, if it left this bias."""
    rules = now.design.rules
    sampling = choices.sampling_cost(sets.sum_sqrt_variance_cost, bias, now.positive_tolerance, rules.power)
    pilots = choices.pilot_size(sets.added_cost, now.expected_cost, rules.pilot) * sets.added_cost
    return np.maximum(sampling, now.estimate.count @ now.estimate.cost) + pilots


def _counts_for(now: Round, variance: np.ndarray, least: np.ndarray) -> Counts:
    """Return the cheapest counts that bring the estimate within this variance, and at least a few new ones."""
    design, estimate = now.design, now.estimate
    counts = design.allocate(estimate, VARIANCE_MARGIN * variance, np.maximum(least, estimate.count), None)
    return counts if now.is_new(counts) else design.allocate(estimate, variance, np.ceil(1.05 * estimate.count), None)
