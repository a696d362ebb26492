"""Looks for an event on a fine level that its few samples have missed."""

import numpy as np

from jaxmlmc.control.design import Design
from jaxmlmc.control.guard import Allowance, Guard, Request
from jaxmlmc.control.pilot_samples import rare_pilot
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.stats.tallies import State, drawn


class RareEvents(Guard):
    """Gives each term enough samples to meet an event of 1%, from the coarsest up, as far as that is cheap."""

    def __init__(self, design: Design) -> None:
        self.design = design

    def request(self, estimate: Estimate, state: State, allowance: Allowance) -> Request | None:
        design, least = self.design, estimate.count.copy()
        for term, name in enumerate(estimate.terms):
            more = max(rare_pilot(design.stream(name)) - least[term], 0)
            if (least - estimate.count) @ estimate.cost + more * estimate.cost[term] <= allowance.usual:
                least[term] += more
        if (least == estimate.count).all():
            return None
        counts = design.allocate(estimate, np.full(len(estimate.value), np.inf), least, None)
        counts = design.affordable(estimate, counts, allowance.limit)
        missing = {name: int(count) - drawn(state.tallies, name) for name, count in counts.items()}
        cost = sum(count * design.sample_cost(estimate, name) for name, count in missing.items() if count > 0)
        return Request(counts, cost) if 0 < cost <= allowance.left else None
