"""Looks for an event on a fine level that its few samples have missed."""

import numpy as np

from jaxmlmc.control.design import Design
from jaxmlmc.control.guard import Allowance, Guard, Request
from jaxmlmc.control.pilot_samples import rare_pilot
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.stats.tallies import State


class MissedEvents(Guard):
    """Gives each term enough samples to meet an event of 1%, from the coarsest up, as far as that is cheap."""

    def __init__(self, design: Design) -> None:
        self.design = design

    def request(self, estimate: Estimate, state: State, allowance: Allowance) -> Request | None:
        design = self.design
        least = estimate.count.copy()
        for term, name in enumerate(estimate.terms):
            more = max(rare_pilot(design.stream(name)) - least[term], 0)
            cost_so_far = (least - estimate.count) @ estimate.cost
            if cost_so_far + more * estimate.cost[term] <= allowance.usual:
                least[term] += more
        if (least == estimate.count).all():
            return None
        # The allocator knows what else these counts call for, such as powers of 2 or nested outcomes.
        any_variance = np.full(len(estimate.value), np.inf)
        counts = design.allocator.counts(estimate, any_variance, least, None)
        counts = design.allocator.affordable(estimate, counts, allowance.limit)
        cost = design.costs.of_missing(estimate, {name: int(count) for name, count in counts.items()}, state.tallies)
        return Request(counts, cost) if 0 < cost <= allowance.left else None
