"""Chooses how many samples each group of an ensemble gets, and what they cost."""

import math
from collections.abc import Callable

import numpy as np

from jaxmlmc.control.allocator import Allocator, SamplingRules
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.control.sample_costs import SampleCosts
from jaxmlmc.control.stop_reasons import COST_LIMIT
from jaxmlmc.designs.ensemble.ensemble_estimate import EnsembleEstimate
from jaxmlmc.designs.ensemble.ensemble_members import Members, by_name
from jaxmlmc.stats import model_groups
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.model_groups import Group, GroupCounts
from jaxmlmc.stats.stream_names import StreamName

ChooseCounts = Callable[[np.ndarray, np.ndarray, GroupCounts, float | None], GroupCounts]
"""A function of the covariance, the models' costs, the least counts and a total budget. It returns the counts that
bring each component's variance to 1, or the largest as low as the budget allows."""

SAFE_SHARE = 1 - 1e-9
"""The share of a budget that is planned for, so that rounding keeps a sum of costs within it."""


class GroupCosts(SampleCosts[EnsembleEstimate]):
    """Prices any group, whether or not it has been sampled yet."""

    def __init__(self, members: Members) -> None:
        super().__init__(members.all[0].model)
        self.members = members

    def of_sample(self, estimate: EnsembleEstimate, name: StreamName) -> float:
        return self.members.cost_of(name.numbers)


class GroupAllocator(Allocator[EnsembleEstimate]):
    """Allocates samples to groups by the method's own rule, once the pilot is long enough to rest on.

    Attributes:
        choose_counts: That rule.
        model_costs: The cost of one run of each model.
        pilot: The group whose samples give the covariance, or ``None`` if the user has given that.
    """

    rules = SamplingRules(max_gain=math.inf)  # The pilot grows in stages of its own.

    def __init__(self, choose_counts: ChooseCounts, model_costs: np.ndarray, pilot: Group | None) -> None:
        self.choose_counts = choose_counts
        self.model_costs = model_costs
        self.pilot = pilot

    def counts(
        self, estimate: EnsembleEstimate, allowed: np.ndarray, least: np.ndarray, budget: float | None
    ) -> Counts:
        """Return the best counts, or first a longer pilot.

        The counts rest on the covariance, so their goal is scaled by how much more the samples vary than that says.
        """
        predicted = (1 / estimate.count) @ model_groups.predicted(estimate.weights, estimate.covariance)
        varies = predicted * estimate.stderr > 0
        allowed = np.where(varies, allowed * divide(predicted, estimate.stderr**2, 1.0), np.inf)
        total_cost = None if budget is None else (estimate.count @ estimate.cost + budget) * SAFE_SHARE
        least_counts = dict(zip(estimate.moments, least, strict=True))
        counts = self.best_counts(estimate.covariance, allowed, least_counts, total_cost)
        is_out_of_reach = budget is None and sum(counts.values()) > COST_LIMIT
        if self.pilot is None or is_out_of_reach:
            return by_name(counts)
        return by_name(self._longer_pilot(self.pilot, estimate, counts, budget or math.inf) or counts)

    def best_counts(
        self, covariance: np.ndarray, allowed: np.ndarray, least: GroupCounts, total_cost: float | None
    ) -> GroupCounts:
        """Return the method's counts for this ``allowed`` variance, from the components that vary and are asked for."""
        matters = np.isfinite(allowed) & (allowed > 0) & (covariance[:, 0, 0] > 0)
        if matters.any():
            in_allowed_units = covariance[matters] / allowed[matters, None, None]
        else:
            in_allowed_units = np.eye(len(self.model_costs))[None]
        return self.choose_counts(in_allowed_units, self.model_costs, least, total_cost)

    def _longer_pilot(self, pilot: Group, estimate: EnsembleEstimate, counts: GroupCounts, left: float) -> GroupCounts:
        """Return a longer pilot if ``counts`` are too dear to rest on the present one, and otherwise no counts.

        A pilot of ``n`` loses about ``models / n`` of the efficiency and takes ``n / runs`` of the cost, where ``runs``
        is what the whole cost would buy of it. Heavy tails, and an output that has not varied yet, call for more.
        """
        have = estimate.count[0]
        sample_cost = self.model_costs.sum()
        runs = model_groups.price(counts, self.model_costs) / sample_cost
        kurtosis = estimate.kurtosis[0].max()
        has_varied = estimate.covariance[:, 0, 0].any()
        wanted = max(math.sqrt(4 * len(pilot) * runs), 5 * kurtosis) if has_varied else runs
        # What the counts ask of this group anyway costs nothing, and keeps a noisy variance from overshooting.
        wanted = max(wanted, min(100 * kurtosis, counts[pilot] / 2))
        most = min(runs / 2, 8 * have, have + left / sample_cost / 2)
        wanted = min(wanted, most) // 1
        return {pilot: wanted} if wanted > 1.25 * have else {}

    def least_cost(self, estimate: EnsembleEstimate, tolerance: np.ndarray) -> float:
        """Return 0, since groups that have not been tried may be far cheaper than those that have."""
        return 0.0

    def error_unit(self, estimate: EnsembleEstimate) -> np.ndarray:
        """Return the standard deviation of each component under the first model."""
        return np.sqrt(estimate.covariance[:, 0, 0])
