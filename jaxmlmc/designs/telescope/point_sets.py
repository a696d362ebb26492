"""Random points, and scrambled Sobol' points: how each gives a term's error, and how its counts may grow."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxmlmc.common.argument_checks import whole
from jaxmlmc.common.types import Array
from jaxmlmc.control.allocator import Allocator, SamplingRules
from jaxmlmc.control.running_estimate import Counts, OwnEstimate
from jaxmlmc.stats.accumulators import Covariances, TermEstimate
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.proposal import Proposal

UNSEEN_POINTS = 1.5
"""The standard error is at least that of so many points on the wrong side of a jump. The 95% interval then reaches
three, which the replicates miss one time in twenty. Needed by ``test_replicates_that_agree_on_a_jump_still_cover``."""
GAIN_OF_DOUBLING = 3.0
"""The factor by which twice the scrambled points are hoped to divide a variance. The next round checks it."""

CautiousVariances = Callable[[np.ndarray], np.ndarray]
"""A function that returns cautious variances of the terms, given the number of points behind each."""


class PointSet:
    """Independent random points, and the base of any other point set.

    Attributes:
        replicates: The number of scramblings, or ``None`` for random points.
        proposal: The law that the points are drawn from and weighted for, if it is not that of the inputs.
        rules: How samples of these points buy accuracy.
    """

    replicates: int | None = None
    proposal: Proposal | None = None
    rules = SamplingRules()

    def allocator(self) -> Allocator[OwnEstimate]:
        """Return the part of a design that chooses the counts of these points."""
        return Allocator()

    def variables(self, variables: Sequence[Array]) -> Sequence[Array]:
        """Return the variables to accumulate, from the statistic's own at all points of each sample."""
        return variables

    def term(self, statistic: Estimand, moments: Moments, corners: int) -> TermEstimate:
        """Return the correction that a term with so many corners makes, with its covariance times its samples."""
        return statistic.accumulator.term(moments, corners)

    def of_one_point(self, moments: Moments) -> Moments:
        """Return the moments of the statistic's own variables at a single point, given those of whole samples."""
        return moments

    def reliable_variance(self, variance: np.ndarray, count: np.ndarray, cautious: CautiousVariances) -> np.ndarray:
        """Return variances that a run can be sized from, given those that ``count`` samples of each term have shown."""
        return cautious(count)

    def pilots(self, counts: np.ndarray) -> np.ndarray:
        """Return the first counts of the terms, given those that would suit random points."""
        return counts


class WeightedPoints(PointSet):
    """Independent draws from a proposal, or ordinary random points if there is none."""

    def __init__(self, proposal: Proposal | None) -> None:
        self.proposal = proposal


class ScrambledPoints(PointSet):
    """A sample is one point of the Sobol' sequence in all its scramblings, whose spread gives the error.

    Counts stay at powers of two, where the points are best balanced.
    """

    replicates: int

    def __init__(self, replicates: int) -> None:
        self.replicates = replicates
        self.rules = SamplingRules(
            pilot=2,  # Two points are already many calls.
            power=0.6,  # The variance is seen to fall as about n**-1.6.
            slack=0.045,  # A doubling seldom fits a budget exactly.
            max_samples=2**32,
            points=replicates,
        )

    def allocator(self) -> Allocator[OwnEstimate]:
        return DoublingAllocator(self.rules)

    def variables(self, variables: Sequence[Array]) -> Sequence[Array]:
        """Give each scrambling columns of its own, so that the moments keep the replicates apart."""
        return [variable.reshape(len(variable) * self.replicates, -1) for variable in variables]

    def term(self, statistic: Estimand, moments: Moments, corners: int) -> TermEstimate:
        """Average the replicates' estimates, and take the covariance of that average from their spread."""
        accumulator = statistic.accumulator
        of_replicates = accumulator.term(moments, corners)
        estimate = self._by_replicate(of_replicates.estimate)
        difference = 0  # This is the variable whose kurtosis the moments follow.
        if isinstance(accumulator, Covariances):
            estimate = self._with_bessel_correction(estimate, accumulator.matrix(corners), moments)
            difference = corners - 1

        # The kurtosis of all points together weighs each replicate's by the square of its variance.
        variance = self._by_replicate(moments.variance[difference])
        weight = divide(variance, variance.mean(-1, keepdims=True)) ** 2
        kurtosis = (self._by_replicate(of_replicates.kurtosis) * weight).mean(-1)

        deviation = estimate - estimate[..., :1]
        deviation = deviation - deviation.mean(-1, keepdims=True)
        covariance = (deviation[:, None] * deviation[None]).mean(-1) / (self.replicates - 1)

        # All replicates may put the same number of points on one side of a jump, and so agree on a wrong value. The
        # error is then a point's share of the jump. For two values, its square is the variance times kurtosis + 3.
        squared_jump = self._by_replicate(of_replicates.covariance).mean(-1) * (kurtosis + 3)
        floor = squared_jump * (UNSEEN_POINTS / (moments.count * self.replicates)) ** 2
        return TermEstimate(estimate.mean(-1), _raised_to(floor, covariance) * moments.count, kurtosis)

    def _by_replicate(self, columns: Array) -> Array:
        """Split the last axis into the statistic's own columns and, last, the replicates."""
        return columns.reshape(*columns.shape[:-1], -1, self.replicates)

    def _with_bessel_correction(self, estimate: Array, matrix: np.ndarray, moments: Moments) -> Array:
        """Return the replicates' estimates of covariances, with Bessel's correction taken from the replicates' means.

        The usual correction does not hold, since the points of a replicate are not independent. ``matrix`` turns the
        products of the variables into the covariances.
        """
        means = self._by_replicate(moments.mean)
        means = means - means.mean(-1, keepdims=True)
        left, right = np.transpose(moments.products)
        between_replicates = (matrix[:, :, None, None] * (means[left] * means[right])[None]).sum(1)
        return estimate * (1 - 1 / moments.count) + between_replicates * (self.replicates / (self.replicates - 1))

    def of_one_point(self, moments: Moments) -> Moments:
        return jax.tree.map(lambda columns: columns[..., :: self.replicates], moments)

    def reliable_variance(self, variance: np.ndarray, count: np.ndarray, cautious: CautiousVariances) -> np.ndarray:
        """Raise each variance by half its standard error.

        Levels differ too much for one to borrow from another, unless it has seen no variance at all.
        """
        raised = variance * (1 + (2 * (self.replicates - 1)) ** -0.5)
        if raised.all():
            return raised
        return np.where(raised > 0, raised, cautious(count * self.replicates))

    def pilots(self, counts: np.ndarray) -> np.ndarray:
        return 2 ** np.floor(np.log2(np.maximum(counts / 4, 2)))


def _raised_to(floor: Array, covariance: Array) -> Array:
    """Add as much of ``floor`` to a covariance as it takes to raise its diagonal to that of ``floor``.

    Both have the shape ``(totals, totals, columns)``.
    """
    diagonal = np.arange(len(floor))
    shortfall = 1 - divide(covariance[diagonal, diagonal], floor[diagonal, diagonal], 1.0)
    return covariance + floor * namespace(floor).maximum(shortfall.max(0), 0)


class DoublingAllocator(Allocator[OwnEstimate]):
    """Allocates scrambled points, whose counts only ever double."""

    def __init__(self, rules: SamplingRules) -> None:
        self.rules = rules

    def counts(self, estimate: OwnEstimate, allowed: np.ndarray, least: np.ndarray, budget: float | None) -> Counts:
        """Double the term that gains most per cost for the worst component, again and again."""
        total_cost = estimate.cost_with(budget)
        counts = np.where(least > estimate.count, 2 ** np.ceil(np.log2(least)), least)
        # This is the share of each component's allowed variance that each term takes.
        share = estimate.variance / allowed / estimate.count[:, None] * (estimate.count / counts)[:, None] ** 2
        while total_cost is not None or share.sum(0).max() > 1:
            left = math.inf if total_cost is None else total_cost - counts @ estimate.cost
            cost_of_doubling = counts * estimate.cost
            fits = cost_of_doubling <= left
            if not fits.any():
                if (counts == least).all() and left >= estimate.cost[0]:
                    # The rest of the budget goes to the first term, as the largest balanced block of points.
                    counts[0] += 2 ** math.floor(math.log2(left / estimate.cost[0]))
                break
            worst_component = share.sum(0).argmax()
            term = np.where(fits, share[:, worst_component] / cost_of_doubling, -1).argmax()
            counts[term] = 2 * counts[term]
            share[term] = share[term] / GAIN_OF_DOUBLING
        return estimate.by_term(counts)

    def least_cost(self, estimate: OwnEstimate, tolerance: np.ndarray) -> float:
        """Return what the first term would cost if the error fell as one over the number of points."""
        return float(estimate.count[0] * estimate.cost[0] * divide(estimate.stderr, tolerance).max())


RANDOM = PointSet()


def point_set(replicates: int | None) -> PointSet:
    """Return Sobol' points in so many scramblings, or random points if ``replicates`` is ``None``."""
    return RANDOM if replicates is None else ScrambledPoints(whole("replicates", replicates, 2))
