"""The part of a design that chooses how many samples each term gets."""

import math
from typing import Generic, NamedTuple

import numpy as np

from jaxmlmc.control.running_estimate import Counts, OwnEstimate
from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.array_namespace import divide

PILOT = 16
"""The first samples of a new level, where they can be afforded: the fewest that give a variance to within a third."""


class SamplingRules(NamedTuple):
    """How a design's samples buy accuracy.

    Attributes:
        max_gain: The largest factor by which one round cuts the standard error, so that little is spent on the word of
            a pilot.
        pilot: The first samples of a new term.
        power: The cost grows as one over the variance, to this power.
        slack: The share of a budget that may be left over.
        max_samples: The number of samples that a stream can give.
        points: The number of points in one sample.
    """

    max_gain: float = 4.0
    pilot: int = PILOT
    power: float = 1.0
    slack: float = 0.01
    max_samples: float = math.inf
    points: int = 1


class Allocator(Generic[OwnEstimate]):
    """Allocates samples to terms that are sampled independently. Other designs override what differs."""

    rules = SamplingRules()

    def counts(self, estimate: OwnEstimate, allowed: np.ndarray, least: np.ndarray, budget: float | None) -> Counts:
        """Return the cheapest counts that bring the variance of each component within ``allowed``.

        For one component they are ``n_l = sqrt(V_l / C_l) * sum_k sqrt(V_k C_k) / allowed`` (Giles, 2015).

        Args:
            estimate: The estimate so far, with the variance ``V_l`` and the cost ``C_l`` of each term.
            allowed: The variance that each component may have.
            least: The fewest samples that each term may have.
            budget: If it is given, the counts cost at most this much more than the present ones, and make the largest
                multiple of ``allowed`` least.
        """
        total_cost = estimate.cost_with(budget)
        return estimate.by_term(allocate(estimate.variance / allowed, estimate.cost, least, budget=total_cost))

    def affordable(self, estimate: OwnEstimate, counts: Counts, left: float) -> Counts:
        """Return the part of a step that surely costs no more than ``left``, if samples may cost more than expected."""
        return counts

    def least_cost(self, estimate: OwnEstimate, tolerance: np.ndarray) -> float:
        """Return the least cost at which the present terms reach a standard error: ``(sum sqrt(V C) / it)**2``."""
        return float((divide(estimate.sum_sqrt_variance_cost, tolerance) ** 2).max())

    def error_unit(self, estimate: OwnEstimate) -> np.ndarray:
        """Return the unit in which each component's error counts, when there is a budget and no tolerance.

        It is proportional to the error that the component would have if the whole budget were spent for its sake.
        """
        return np.where(estimate.sum_sqrt_variance_cost > 0, estimate.sum_sqrt_variance_cost, estimate.bias.size)
