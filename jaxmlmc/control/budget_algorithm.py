"""Spends a budget for the least error.

This is Algorithm 2 of Mycek and De Lozzo (2019), with whole rounds allocated at once and priced before they are spent.
"""

import dataclasses
import math

import numpy as np

from jaxmlmc.control import stop_reasons
from jaxmlmc.control.adaptive_algorithm import pilots_of
from jaxmlmc.control.refinement import Goal
from jaxmlmc.control.run_so_far import Decision, RunSoFar
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.stats import level_choices

LAST_STAGE_FROM = 0.45
"""The share of the budget after which the last stage begins. The stages before it aim at one half, and whole samples
leave them a little short of that."""


def within_budget(so_far: RunSoFar) -> Decision:
    """Take one step. The first half of the budget settles the levels in stages, and the rest goes in one round."""
    estimate, budget = so_far.estimate, so_far.target.budget
    assert budget is not None
    allocator = so_far.design.allocator
    max_gain = allocator.rules.max_gain
    is_last_stage = so_far.spent > LAST_STAGE_FROM * budget or math.isinf(max_gain)
    cost_after_stage = min(budget if is_last_stage else budget / 2, max_gain**2 * so_far.spent)

    new_levels = _choose_levels(so_far, cost_after_stage, is_early=not is_last_stage)
    if isinstance(new_levels, Stop):
        return new_levels
    new_levels = allocator.affordable(estimate, new_levels, so_far.left)
    if so_far.is_new(new_levels):
        return new_levels
    if is_last_stage and (request := so_far.ask_guards()):
        return request
    if so_far.left > so_far.slack:
        # If the stage's own amount buys no whole sample, all that is left may.
        for amount in (min(cost_after_stage - so_far.spent, so_far.left), so_far.left):
            counts = allocator.counts(estimate, so_far.positive_tolerance**2, estimate.count, amount)
            counts = allocator.affordable(estimate, counts, so_far.left)
            if so_far.is_new(counts):
                return counts
    as_given = dataclasses.replace(so_far.target, budget=budget + so_far.state.other_cost)
    return stop_reasons.budget_spent(so_far.design, as_given, estimate, so_far.tolerance)


def _choose_levels(so_far: RunSoFar, total_cost: float, *, is_early: bool) -> Counts | Stop:
    """Return a step towards the set of levels that leaves the least error, once the run has cost ``total_cost``."""
    unit = so_far.positive_tolerance
    goal = Goal(unit, is_early=is_early, is_budget=True, expected_cost=so_far.expected_cost)
    sets = so_far.design.refinement.level_sets(so_far.estimate, goal)
    if sets is None:
        return {}
    # A set can be had if four samples of its new terms fit into what is left, and into half of the total.
    fits = (4 * sets.added_cost <= min(so_far.left, total_cost / 2)) | (sets.added_cost == 0)
    added_cost = np.where(fits, sets.added_cost, math.inf)
    best = level_choices.most_accurate_set(sets.sum_sqrt_variance_cost, sets.bias, added_cost, unit, total_cost)
    if best == 0:
        return {}
    return sets.stop or pilots_of(so_far, sets.towards(best), allowance=min(so_far.left, total_cost) / 2)
