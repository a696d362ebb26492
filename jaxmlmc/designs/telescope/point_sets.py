"""Random points, and scrambled Sobol' points: how each gives a level's error, and how its counts may grow."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxmlmc.common.argument_checks import whole
from jaxmlmc.common.types import Array
from jaxmlmc.control.design import SamplingRules
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.stats.accumulators import Covariances, TermEstimate
from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.moments import Moments

UNSEEN_POINTS = 1.5
"""The standard error is at least that of so many points on the wrong side of a jump. The 95% interval then reaches
three, which the replicates miss one time in twenty. Needed by ``test_replicates_that_agree_on_a_jump_still_cover``."""
Guard = Callable[[np.ndarray], np.ndarray]
"""Cautious variances, given the number of points behind each."""


class PointSet:
    """Independent random points, and the base of any other."""

    replicates: int | None = None
    rules = SamplingRules()

    def variables(self, variables: Sequence[Array]) -> Sequence[Array]:
        """What to accumulate, from the statistic's variables at all points of each sample."""
        return variables

    def terms(self, statistic: Estimand, moments: Moments, corners: int) -> TermEstimate:
        """A level's correction, with its covariance times the number of samples."""
        return statistic.accumulator.term(moments, corners)

    def of_one_point(self, moments: Moments) -> Moments:
        """The moments of the statistic's own variables."""
        return moments

    def guard(self, variance: np.ndarray, count: np.ndarray, cautious: Guard) -> np.ndarray:
        """Variances that can be relied on."""
        return cautious(count)

    def pilots(self, counts: np.ndarray) -> np.ndarray:
        """From the first counts that suit random points."""
        return counts

    def allocate(self, estimate: Estimate, variance: np.ndarray, least: np.ndarray, budget: float | None) -> np.ndarray:
        return allocate(variance, estimate.cost, least, budget=budget)

    def least_cost(self, estimate: Estimate, tolerance: np.ndarray) -> float:
        return estimate.least_cost(tolerance)


class ScrambledPoints(PointSet):
    """A sample is one point of the Sobol' sequence in all its scramblings, whose spread gives the error.

    Counts stay at powers of two, where the points are best balanced.
    """

    replicates: int
    # Two points are already many calls; the variance is seen to fall as about n**-1.6; a doubling seldom fits exactly.
    rules = SamplingRules(pilot=2, power=0.6, slack=0.045, most=2**32)
    _GAIN = 3.0  # what a doubling is hoped to divide a variance by; the next round checks it

    def __init__(self, replicates: int) -> None:
        self.replicates, self.rules = replicates, self.rules._replace(points=replicates)

    def variables(self, variables: Sequence[Array]) -> Sequence[Array]:
        """Each scrambling has entries of its own."""
        return [x.reshape(len(x) * self.replicates, -1) for x in variables]

    def terms(self, statistic: Estimand, moments: Moments, corners: int) -> TermEstimate:
        def apart(x: Array) -> Array:
            return x.reshape(*x.shape[:-1], -1, self.replicates)

        estimate, of_one_point, kurtosis = map(apart, statistic.accumulator.term(moments, corners))
        tracked = 0
        if isinstance(statistic.accumulator, Covariances):
            # The points of a replicate are not independent. Bessel's correction comes from the replicates' means.
            means = apart(moments.mean)
            a, b = np.transpose(moments.products)
            tracked = corners - 1
            means = means - means.mean(-1, keepdims=True)
            between = (statistic.accumulator.matrix(corners)[:, :, None, None] * (means[a] * means[b])[None]).sum(1)
            estimate = estimate * (1 - 1 / moments.count) + between * (self.replicates / (self.replicates - 1))
        size = apart(moments.variance[tracked])
        kurtosis = (kurtosis * divide(size, size.mean(-1, keepdims=True)) ** 2).mean(-1)  # of all points together
        spread = estimate - estimate[..., :1]
        spread = spread - spread.mean(-1, keepdims=True)
        covariance = (spread[:, None] * spread[None]).mean(-1) / (self.replicates - 1)
        # All replicates may put the same number of points on one side of a jump, and so agree on a wrong value. The
        # error is then a point's share of the jump. For two values, its square is the variance times kurtosis + 3.
        floor = of_one_point.mean(-1) * (kurtosis + 3) * (UNSEEN_POINTS / (moments.count * self.replicates)) ** 2
        diagonal = np.arange(len(floor))
        shortfall = 1 - divide(covariance[diagonal, diagonal], floor[diagonal, diagonal], 1.0)
        covariance = covariance + floor * namespace(floor).maximum(shortfall.max(0), 0)
        return TermEstimate(estimate.mean(-1), covariance * moments.count, kurtosis)

    def of_one_point(self, moments: Moments) -> Moments:
        return jax.tree.map(lambda x: x[..., :: self.replicates], moments)

    def guard(self, variance: np.ndarray, count: np.ndarray, cautious: Guard) -> np.ndarray:
        """Raised by half the standard error of a variance. Levels differ too much to borrow, unless one saw nothing."""
        raised = variance * (1 + (2 * (self.replicates - 1)) ** -0.5)
        return raised if raised.all() else np.where(raised > 0, raised, cautious(count * self.replicates))

    def pilots(self, counts: np.ndarray) -> np.ndarray:
        return 2 ** np.floor(np.log2(np.maximum(counts / 4, 2)))

    def allocate(self, estimate: Estimate, variance: np.ndarray, least: np.ndarray, budget: float | None) -> np.ndarray:
        """Double the level that gains most per cost for the worst entry, again and again."""
        counts = np.where(least > estimate.count, 2 ** np.ceil(np.log2(least)), least)
        part = variance / estimate.count[:, None] * (estimate.count / counts)[:, None] ** 2
        while budget is not None or part.sum(0).max() > 1:
            left = math.inf if budget is None else budget - counts @ estimate.cost
            if not (fits := counts * estimate.cost <= left).any():
                if (counts == least).all() and left >= estimate.cost[0]:  # the rest, as the largest balanced block
                    counts[0] += 2 ** math.floor(math.log2(left / estimate.cost[0]))
                break
            level = np.where(fits, part[:, part.sum(0).argmax()] / (counts * estimate.cost), -1).argmax()
            counts[level], part[level] = 2 * counts[level], part[level] / self._GAIN
        return counts

    def least_cost(self, estimate: Estimate, tolerance: np.ndarray) -> float:
        """If the error fell as one over the number of points."""
        return float(estimate.count[0] * estimate.cost[0] * divide(estimate.stderr, tolerance).max())


RANDOM = PointSet()


def point_set(replicates: int | None) -> PointSet:
    return RANDOM if replicates is None else ScrambledPoints(whole("replicates", replicates, 2))
