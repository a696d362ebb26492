"""What outcomes cost under selective refinement, and how many to draw. A cost is certain only in the worst case."""

import dataclasses
import math

import numpy as np

from jaxmlmc.control.allocator import Allocator, SamplingRules
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.control.sample_costs import SampleCosts
from jaxmlmc.designs import look_ahead
from jaxmlmc.designs.selective.outcome_refiner import Refiner, current_terms, top_of
from jaxmlmc.designs.selective.selective_estimate import SelectiveEstimate
from jaxmlmc.sampling.true_costs import TrueCost
from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import Tallies

FIRST_OUTCOMES = 10
"""The ``N`` of Elfverson, Hellman and Målqvist (2016), with which level ``l`` starts with ``N * 2**l`` outcomes."""


class SelectiveCosts(SampleCosts[SelectiveEstimate]):
    """Prices an outcome by the levels that it is expected to need."""

    def __init__(self, refiner: Refiner) -> None:
        super().__init__(refiner.model)
        self.refiner = refiner

    def of_sample(self, estimate: SelectiveEstimate, name: StreamName) -> float:
        """Return the mean cost of one more outcome. The share that reaches a new level falls as the bound does."""
        solve_cost = estimate.solve_cost
        if name.kind == AHEAD:
            start, end = look_ahead.ends(name, 1)
            return look_ahead.cost(self.model, start, end, estimate.true_cost) * solve_cost[0] / self.refiner.cost(0)
        share_solved = estimate.crossings.events.solved / estimate.count
        on_present_levels = share_solved * solve_cost[: len(share_solved)]
        on_next_level = estimate.crossings.share_solved[-1] * estimate.decay * solve_cost[-1]
        return float(np.r_[on_present_levels, on_next_level][: top_of(name) + 1].sum())

    def learned(self, tallies: Tallies) -> TrueCost:
        levels = max(len(current_terms(tallies)), self.refiner.pilot_levels)
        finest = (self.refiner.origin + levels - 1,)
        if self.model.model.coupled is not None:  # Its pairs are never run here, so they are not traced for their cost.
            return TrueCost(self.model, finest)
        return TrueCost.learn(self.model, finest, random=self.refiner.points.is_random)

    def repriced(self, estimate: SelectiveEstimate, true_cost: TrueCost) -> SelectiveEstimate:
        solve_cost = np.array([true_cost(self.refiner.origin + level) for level in range(len(estimate.solve_cost))])
        cost = estimate.crossings.share_solved * solve_cost[: len(estimate.terms)]
        return dataclasses.replace(estimate, solve_cost=solve_cost, cost=cost, true_cost=true_cost)


class SelectiveAllocator(Allocator[SelectiveEstimate]):
    """Allocates outcomes to top levels. An outcome is a sample of every level up to its top, so the counts nest."""

    rules = SamplingRules(pilot=FIRST_OUTCOMES, slack=0.02)

    def counts(
        self, estimate: SelectiveEstimate, allowed: np.ndarray, least: np.ndarray, budget: float | None
    ) -> Counts:
        """Add the fewest outcomes that give the best nested counts. One that has been drawn keeps its top level."""
        total_cost = estimate.cost_with(budget)
        wanted = allocate(estimate.variance / allowed, estimate.cost, least, budget=total_cost, nested_from=0)
        missing = np.maximum(wanted - estimate.count, 0)
        missing_here_or_above = np.maximum.accumulate(missing[::-1])[::-1]
        new_outcomes = np.ceil(-np.diff(missing_here_or_above, append=0))
        return estimate.by_term(estimate.crossings.drawn + new_outcomes)

    def affordable(self, estimate: SelectiveEstimate, counts: Counts, left: float) -> Counts:
        """Return as much of a step as could be paid even if no outcome were decided early.

        The top levels go first, while the share of the others is still there to cover that risk. If nothing of a step
        on all present levels fits, what is left goes to the coarser ones.
        """
        drawn = estimate.by_term(estimate.crossings.drawn)
        worst_costs = estimate.solve_cost.cumsum()
        fitting = {}
        for name in sorted(counts, reverse=True):
            have = drawn.get(name, 0)
            worst_cost = worst_costs[top_of(name)]
            more = min(counts[name] - have, left * (1 - 1e-12) // worst_cost)
            fewest = 1 if name in drawn else 2
            if more >= fewest:
                fitting[name] = have + more
                left = left - more * worst_cost
        if not fitting and counts.keys() == drawn.keys() and counts != drawn and len(counts) > 1:
            return self.affordable(estimate, dict.fromkeys(estimate.terms[:-1], math.inf), left)
        return fitting

    def least_cost(self, estimate: SelectiveEstimate, tolerance: np.ndarray) -> float:
        """Return the cost of the best nested counts, if each level is needed two standard deviations less often.

        A level that few outcomes have needed may be needed by none.
        """
        solved = estimate.crossings.events.solved
        deviation = np.sqrt(solved * (1 - solved / estimate.count))
        least_share = np.maximum(solved - 2 * deviation, 1e-9) / estimate.count
        cost = least_share * estimate.solve_cost[: len(least_share)]
        counts = allocate(divide(estimate.variance, tolerance**2), cost, np.ones(len(cost)), nested_from=0)
        return float(counts @ cost)

    def error_unit(self, estimate: SelectiveEstimate) -> np.ndarray:
        """Return 1 for each threshold, since the errors of probabilities can be compared as they are."""
        return np.ones(len(estimate.value))
