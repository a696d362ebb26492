"""Looks for weighted corrections that a fine level's few samples have missed."""

import numpy as np

from jaxmlmc.control.design import Design
from jaxmlmc.control.guard import Allowance, Guard, Request
from jaxmlmc.control.pilot_samples import rare_pilot
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.stats.tallies import State

CARRIERS, CARRIERS_ON_DEAR_LEVELS = 5, 2
"""Each term gets as many samples as would hold so many that carry its variance. Needed by
``test_the_bias_of_a_far_digital_is_seen``."""
MOST_SAMPLES = 2048
"""No term gets more samples than this for the sake of the check."""


class ThinTerms(Guard):
    """Gives each term of an importance-sampled mean enough samples to show its correction, and so the bias.

    Most weighted samples add nearly nothing to a correction: about one in ``kurtosis`` carries it. The few samples that
    its variance asks for may hold none, and a rare event's relative bias is large, so this is not left to an allowance.
    """

    def __init__(self, design: Design) -> None:
        self.design = design

    def request(self, estimate: Estimate, state: State, allowance: Allowance) -> Request | None:
        design = self.design
        carriers = CARRIERS_ON_DEAR_LEVELS if design.costs.learned(state.tallies).is_dear else CARRIERS
        needed = min(carriers * np.nan_to_num(estimate.kurtosis).max(), MOST_SAMPLES)
        least = {name: int(max(needed, rare_pilot(design.stream(name)))) for name in estimate.terms[1:]}
        # A term that has most of them already is left alone, so that the check ends in few rounds.
        counts = {name: count for name, count in least.items() if 0.7 * count > state.tallies[name].drawn}
        fits = design.costs.of_missing(estimate, counts, state.tallies) <= allowance.limit / 2
        return Request(counts, 0) if counts and fits else None
