"""Spends a budget for the least error.

This is Algorithm 2 of Mycek and De Lozzo (2019), with whole rounds allocated at once and priced before they are spent.
"""

import math

import numpy as np

from jaxmlmc.control import reasons
from jaxmlmc.control.algorithm import pilots_of
from jaxmlmc.control.estimate import Counts, Goal
from jaxmlmc.control.round import Round
from jaxmlmc.control.summary import Stop
from jaxmlmc.stats import choices


def within_budget(now: Round) -> Counts | Stop:
    """Take one step. The first half of the budget settles the levels in stages, and the rest goes in one round."""
    design, estimate, budget = now.design, now.estimate, now.target.budget
    assert budget is not None
    is_last = now.spent > 0.45 * budget or math.isinf(design.rules.stage)
    stage = min(budget if is_last else budget / 2, design.rules.stage**2 * now.spent)
    new_levels = _choose_levels(now, stage, is_early=not is_last)
    if isinstance(new_levels, Stop) or now.is_new(new_levels := design.affordable(estimate, new_levels, now.left)):
        return new_levels
    if is_last and (checks := now.ask_guards()):
        return checks
    for amount in (min(stage - now.spent, now.left), now.left) if now.left > now.slack else ():
        counts = design.allocate(estimate, now.positive_tolerance**2, estimate.count, amount)
        if now.is_new(counts := design.affordable(estimate, counts, now.left)):
            return counts
    return reasons.budget_spent(design, now.target, estimate, now.tolerance)


def _choose_levels(now: Round, stage: float, *, is_early: bool) -> Counts | Stop:
    """Return a step towards the set of levels that leaves the least error, once the run has cost ``stage``."""
    unit = now.positive_tolerance
    sets = now.design.level_sets(now.estimate, Goal(unit, is_early, True, now.expected_cost))
    if sets is None:
        return {}
    fits = (4 * sets.added_cost <= min(now.left, stage / 2)) | (sets.added_cost == 0)
    added_cost = np.where(fits, sets.added_cost, math.inf)
    best = choices.most_accurate_set(sets.sum_sqrt_variance_cost, sets.bias, added_cost, unit, stage)
    return {} if best == 0 else sets.stop or pilots_of(now, sets.towards(best), min(now.left, stage) / 2)
