"""The part of a design that says what its samples cost.

There are two kinds of cost. A run is *charged* the model's stated cost, or the default one, and its budget and its
result count in that. Its *true* cost is what has been learned from the traced programs or from the clock, where the
model states none. Levels and counts are chosen by the true cost.
"""

from typing import Generic

from jaxmlmc.control.running_estimate import Counts, OwnEstimate
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.sampling.true_costs import TrueCost
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies, drawn


class SampleCosts(Generic[OwnEstimate]):
    """Prices the terms of an estimate as they are charged, and learns nothing. Other designs override what differs."""

    def __init__(self, model: BoundModel) -> None:
        self.model = model

    def of_sample(self, estimate: OwnEstimate, name: StreamName) -> float:
        """Return the cost of one more sample of any of the design's streams, in the units of ``estimate``."""
        return float(estimate.cost[estimate.terms.index(name)])

    def learned(self, tallies: Tallies) -> TrueCost:
        """Return what is known of the true costs of the levels in use."""
        return TrueCost(self.model)

    def repriced(self, estimate: OwnEstimate, true_cost: TrueCost) -> OwnEstimate:
        """Return the same estimate with the true costs in place of those that are charged."""
        return estimate

    def of_missing(self, estimate: OwnEstimate, counts: Counts, tallies: Tallies) -> float:
        """Return the cost of the samples that the tallies lack to reach ``counts``."""
        missing = {name: count - drawn(tallies, name) for name, count in counts.items()}
        return sum(count * self.of_sample(estimate, name) for name, count in missing.items() if count > 0)
