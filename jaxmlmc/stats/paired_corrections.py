"""What two successive corrections on the same outcomes say about the order, and about the finer one's moments.

A dear level has two or three samples, which give neither its mean nor its variance. But on one outcome the correction
``D_l`` is nearly a multiple of ``D_(l-1)``, and the level below has many samples. So ``D_l`` is regressed on
``D_(l-1)``, through the origin, and the moments of the level below are carried up. The ratio of the means is then
Barth's (2019) Type I estimator, with the level below as a control variate.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.convergence_rates import CLEAR, HIGHEST_ORDER

HIGHEST_UNCONFIRMED_ORDER = 2.0
"""One ratio alone may be large because two terms of the error cancel, so a higher order than this needs a second
ratio that agrees. Needed by ``test_misleading_dear_levels_keep_the_tolerance``."""
PREDICTION_DEGREES = 16.0
"""The weight of the variance that the level below predicts, in degrees of freedom. Needed by
``test_dear_levels_cost_little_more_than_the_least``."""


class Pairs(NamedTuple):
    """The sample moments of ``D_l`` (fine) and ``D_(l-1)`` (coarse) on so many common ``outcomes``."""

    outcomes: float
    fine_mean: np.ndarray
    coarse_mean: np.ndarray
    fine_variance: np.ndarray
    coarse_variance: np.ndarray
    covariance: np.ndarray


class Corrections(NamedTuple):
    """Successive corrections in one direction. The first axis is the level, and the second the output component.

    Attributes:
        mean: The estimated mean of each.
        stderr: The standard error of that estimate.
        variance: A cautious variance of one sample.
    """

    mean: np.ndarray
    stderr: np.ndarray
    variance: np.ndarray


class Regression(NamedTuple):
    """``D_l = slope * D_(l-1) + residual``, with the mean squares of the residual, of ``D_l`` and of ``D_(l-1)``."""

    slope: np.ndarray
    residual_square: np.ndarray
    fine_square: np.ndarray
    coarse_square: np.ndarray

    @classmethod
    def of(cls, pairs: Pairs) -> "Regression":
        """Fit by least squares."""
        share = 1 - 1 / pairs.outcomes
        fine = pairs.fine_mean**2 + share * pairs.fine_variance
        coarse = pairs.coarse_mean**2 + share * pairs.coarse_variance
        product = pairs.fine_mean * pairs.coarse_mean + share * pairs.covariance
        slope = divide(product, coarse)
        return cls(slope, np.maximum(fine - slope * product, 0) / share, fine, coarse)

    @property
    def explained(self) -> np.ndarray:
        """The share of the mean square of ``D_l`` that the level below accounts for."""
        return np.clip(1 - divide(self.residual_square, self.fine_square, 1.0), 0, 1)

    @property
    def ratio_of_sizes(self) -> np.ndarray:
        """A low estimate of the factor by which the corrections' root mean square falls; infinite if both are zero."""
        shrinks_to = np.abs(self.slope) + np.sqrt(divide(self.residual_square, self.coarse_square, np.inf))
        return np.where(self.fine_square > 0, divide(1.0, shrinks_to), np.inf)


def strong_ratio(pairs: Mapping[int, Pairs], refinement: float) -> float:
    """Return the factor by which the outputs' errors fall beyond the finest level, or NaN if the pairs do not show it.

    The bias of a quantile or a probability falls at least so fast, if the output has a density. Their own corrections
    are mostly zero, and would take hundreds of samples to tell.
    """
    ratios = {level: Regression.of(both).ratio_of_sizes.min(keepdims=True) for level, both in pairs.items()}
    return float(_ratio_beyond(ratios, max(ratios, default=0), refinement, np.zeros(1))[0])


def carry_up(
    own: Corrections,
    sample_variance: np.ndarray,
    degrees: np.ndarray,
    count: np.ndarray,
    pairs: Mapping[int, Pairs],
    refinement: float,
) -> tuple[Corrections, np.ndarray]:
    """Improve each correction's moments by those of the level below, and measure the ratio at the finest level.

    Args:
        own: The moments that each level's own samples give.
        sample_variance: The variances as measured, without caution.
        degrees: The degrees of freedom of those variances.
        count: The samples of each correction.
        pairs: For some positions in ``own``, that correction and the one before it on common outcomes.
        refinement: The base to which orders are exponents.

    Returns:
        The improved moments, and a low estimate of the factor by which the corrections fall beyond the last. It is NaN
        where the pairs do not show an order of 1/2 or more.
    """
    mean, stderr, variance = (x.copy() for x in own)
    likely_variance = sample_variance.copy()
    ratios: dict[int, np.ndarray] = {}
    for level, both in sorted(pairs.items()):
        fit = Regression.of(both)
        predicted = fit.slope**2 * likely_variance[level - 1] + fit.residual_square
        pooled, cautious = _pooled_variance(sample_variance[level], degrees[level], predicted)
        likely_variance[level] += fit.explained * (pooled - likely_variance[level])
        variance[level] += fit.explained * (cautious - variance[level])

        gap = mean[level - 1] - both.coarse_mean
        residual_error = np.sqrt(fit.residual_square / both.outcomes * (1 + divide(gap**2, fit.coarse_square)))
        carried_error = np.hypot(residual_error, fit.slope * stderr[level - 1])
        carried = both.fine_mean + fit.slope * gap
        own_error = np.sqrt(variance[level] / count[level])
        # The pairs may have missed a rare outcome that the level's other samples have met.
        is_better = (carried_error < own_error) & (np.abs(carried - mean[level]) <= 2 * CLEAR * own_error)
        mean[level] = np.where(is_better, carried, mean[level])
        stderr[level] = np.where(is_better, carried_error, own_error)
        ratio_error = np.where(is_better, residual_error, np.hypot(own_error, fit.slope * stderr[level - 1]))
        ratios[level] = _low_ratio(fit, mean[level - 1], mean[level], stderr[level], ratio_error)
    return Corrections(mean, stderr, variance), _ratio_beyond(ratios, len(mean) - 1, refinement, mean[0])


def _pooled_variance(own: np.ndarray, degrees: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the likely variance of a correction, and that plus half of its standard error."""
    total = degrees + PREDICTION_DEGREES
    pooled = (degrees * own + PREDICTION_DEGREES * predicted) / total
    pooled = np.maximum(pooled, own * (1 - np.sqrt(2 / degrees)))
    return pooled, pooled * (1 + np.sqrt(2 / total) / 2)


def _low_ratio(
    fit: Regression, coarse_mean: np.ndarray, mean: np.ndarray, stderr: np.ndarray, ratio_error: np.ndarray
) -> np.ndarray:
    """Return the ratio of two mean corrections, less one standard error.

    Where the finer mean is lost in noise, the ratio of the corrections' sizes stands in for it, since the weak order
    is at least the strong one.
    """
    of_means = divide(np.abs(coarse_mean), np.abs(mean) + ratio_error)
    of_sizes = np.where(fit.fine_square > 0, fit.ratio_of_sizes, 0)
    return np.where(np.abs(mean) > CLEAR * stderr, of_means * (coarse_mean * mean > 0), of_sizes)


def _ratio_beyond(ratios: Mapping[int, np.ndarray], last: int, refinement: float, like: np.ndarray) -> np.ndarray:
    """Return the ratio that is expected past the finest level. One that is falling is expected to go on falling."""
    if last not in ratios:
        return np.full_like(like, np.nan)
    ratio = np.minimum(ratios[last], refinement**HIGHEST_ORDER)
    highest = np.maximum(ratios.get(last - 1, 0.0), refinement**HIGHEST_UNCONFIRMED_ORDER)
    if last - 1 in ratios:
        before = np.minimum(ratios[last - 1], highest)
        ratio = ratio * np.clip(divide(ratio, before, 1.0), refinement**-0.5, 1)
    ratio = np.minimum(ratio, highest)
    return np.where(ratio >= refinement**0.5, ratio, np.nan)
