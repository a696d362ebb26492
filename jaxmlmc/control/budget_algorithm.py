"""Spends a budget for the least error.

This is Algorithm 2 of Mycek and De Lozzo (2019), with whole rounds allocated at once and priced before they are spent.
"""

import math

import numpy as np

from jaxmlmc.control import stop_reasons
from jaxmlmc.control.adaptive_algorithm import pilots_of
from jaxmlmc.control.run_so_far import RunSoFar
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import Counts, Goal
from jaxmlmc.stats import level_choices


def within_budget(so_far: RunSoFar) -> Counts | Stop:
    """Take one step. The first half of the budget settles the levels in stages, and the rest goes in one round."""
    design, estimate, budget = so_far.design, so_far.estimate, so_far.target.budget
    assert budget is not None
    is_last = so_far.spent > 0.45 * budget or math.isinf(design.rules.stage)
    stage = min(budget if is_last else budget / 2, design.rules.stage**2 * so_far.spent)
    new_levels = _choose_levels(so_far, stage, is_early=not is_last)
    if isinstance(new_levels, Stop) or so_far.is_new(
        new_levels := design.affordable(estimate, new_levels, so_far.left)
    ):
        return new_levels
    if is_last and (checks := so_far.ask_guards()):
        return checks
    for amount in (min(stage - so_far.spent, so_far.left), so_far.left) if so_far.left > so_far.slack else ():
        counts = design.allocate(estimate, so_far.positive_tolerance**2, estimate.count, amount)
        if so_far.is_new(counts := design.affordable(estimate, counts, so_far.left)):
            return counts
    return stop_reasons.budget_spent(design, so_far.target, estimate, so_far.tolerance)


def _choose_levels(so_far: RunSoFar, stage: float, *, is_early: bool) -> Counts | Stop:
    """Return a step towards the set of levels that leaves the least error, once the run has cost ``stage``."""
    unit = so_far.positive_tolerance
    sets = so_far.design.level_sets(so_far.estimate, Goal(unit, is_early, True, so_far.expected_cost))
    if sets is None:
        return {}
    fits = (4 * sets.added_cost <= min(so_far.left, stage / 2)) | (sets.added_cost == 0)
    added_cost = np.where(fits, sets.added_cost, math.inf)
    best = level_choices.most_accurate_set(sets.sum_sqrt_variance_cost, sets.bias, added_cost, unit, stage)
    return {} if best == 0 else sets.stop or pilots_of(so_far, sets.towards(best), min(so_far.left, stage) / 2)
