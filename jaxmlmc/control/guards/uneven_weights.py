"""Ends a run whose search has failed, and denies one whose importance weights are too uneven to trust."""

import numpy as np

from jaxmlmc.control.design import Design
from jaxmlmc.control.guard import Allowance, Guard, Request
from jaxmlmc.control.run_summary import Findings
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.proposal import Proposal
from jaxmlmc.stats.tallies import State, spent

FEWEST_CARRIERS = 3
"""The error bar of weighted samples is not trusted if fewer than so many of them carry the variance."""
SHARE_OF_SEARCH = 0.2
"""The weighted samples cost at least this share of the search. They would often be so few otherwise that a part of the
event which the proposal covers thinly could go unseen, and they add little to the whole."""
HOPELESS, HOPELESS_IN_A_BLACK_BOX = 2**20, 2**16
"""A run gives up if its weights are still too uneven after so many samples."""

TOO_UNEVEN = (
    "the importance weights are too uneven to trust: a few samples carry the estimate, so the proposal misses a part "
    "of what matters. Draw more samples, or leave out the inputs that do not matter"
)


def are_too_uneven(estimate: Estimate) -> bool:
    """Return whether too few samples carry the variance of any component. That number is about count / kurtosis."""
    carriers = divide(estimate.count[0], np.nan_to_num(estimate.kurtosis[0]), np.inf)
    return bool((carriers < FEWEST_CARRIERS).any())


def findings_of_search(proposal: Proposal, estimate: Estimate, stop_message: str) -> Findings:
    """Return what the search and the weights add to a result, less what its reason for stopping says already."""
    failed_checks = [proposal.fault] if proposal.fault else []
    if not failed_checks and proposal.mixture is not None and are_too_uneven(estimate):
        failed_checks.append(TOO_UNEVEN)
    return Findings(notes=proposal.notes, failed_checks=[text for text in failed_checks if text != stop_message])


class UnevenWeights(Guard):
    """Asks for enough weighted samples to show their spread, and stops the run once further ones are of no use."""

    def __init__(self, design: Design, proposal: Proposal) -> None:
        self.design = design
        self.proposal = proposal
        self.hopeless = HOPELESS_IN_A_BLACK_BOX if design.model.simulator else HOPELESS

    def request(self, estimate: Estimate, state: State, allowance: Allowance) -> Request | None:
        """Ask for more samples of all terms alike, if the run has converged on very few. The search pays for them."""
        growth = SHARE_OF_SEARCH * self.proposal.cost / spent(state.tallies)
        if self.proposal.mixture is None or self.proposal.fault or growth < 1.2:
            return None
        any_variance = np.full(len(estimate.value), np.inf)
        counts = self.design.allocator.counts(estimate, any_variance, np.ceil(growth * estimate.count), None)
        fits = self.design.costs.of_missing(estimate, counts, state.tallies) <= allowance.limit / 2
        return Request(counts, 0) if fits else None

    def is_urgent(self, estimate: Estimate) -> bool:
        is_hopeless = self.proposal.mixture is not None and estimate.count[0] >= self.hopeless
        return self.proposal.fault is not None or (is_hopeless and are_too_uneven(estimate))

    def fault(self, state: State) -> str:
        return self.proposal.fault or TOO_UNEVEN
