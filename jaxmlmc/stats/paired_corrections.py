"""What two successive corrections on the same outcomes say about the order, and about the finer one's moments.

A dear level has two or three samples, which give neither its mean nor its variance. But on one outcome the correction
``D_l`` is nearly a multiple of ``D_(l-1)``, and the level below has many samples. So ``D_l`` is regressed on
``D_(l-1)``, through the origin, and the moments of the level below are carried up::

    E D_l = mean of D_l on the pairs + slope * (E D_(l-1) - mean of D_(l-1) on the pairs)
    Var D_l = slope**2 * Var D_(l-1) + mean square of the residual

The ratio of the means is then the Type I estimator of Barth (2019), eq. 116, with the level below as a control variate.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.convergence_rates import CLEAR_STANDARD_ERRORS, HIGHEST_ORDER

HIGHEST_UNCONFIRMED_ORDER = 2.0
"""One ratio alone may be large because two terms of the error cancel, so a higher order than this needs a second
ratio that agrees. Needed by ``test_misleading_dear_levels_keep_the_tolerance``."""
LOWEST_MEASURED_ORDER = 0.5
"""Pairs that show a lower order than this count as showing none, which leaves the order to the fit of the means."""
LARGEST_FALL_OF_ORDER = 0.5
"""An order that is falling is expected to go on falling, but by no more than this."""
PREDICTION_DEGREES = 16.0
"""The weight of the variance that the level below predicts, in degrees of freedom. Needed by
``test_dear_levels_cost_little_more_than_the_least``."""
CONTRADICTION_ERRORS = 2 * CLEAR_STANDARD_ERRORS
"""A carried mean is rejected if it is more than this many standard errors from the level's own, since the pairs may
have missed a rare outcome that the level's other samples have met."""


class Pairs(NamedTuple):
    """The sample moments of ``D_l`` (fine) and ``D_(l-1)`` (coarse) on so many common ``outcomes``, by component."""

    outcomes: float
    fine_mean: np.ndarray
    coarse_mean: np.ndarray
    fine_variance: np.ndarray
    coarse_variance: np.ndarray
    covariance: np.ndarray


class Corrections(NamedTuple):
    """Successive corrections in one direction. Each array has shape ``(levels, components)``.

    Attributes:
        mean: The estimated mean of each correction.
        stderr: The standard error of that estimate.
        variance: A cautious variance of one sample.
    """

    mean: np.ndarray
    stderr: np.ndarray
    variance: np.ndarray


class Regression(NamedTuple):
    """The fit ``D_l = slope * D_(l-1) + residual``, and the mean squares of the residual, ``D_l`` and ``D_(l-1)``."""

    slope: np.ndarray
    residual_square: np.ndarray
    fine_square: np.ndarray
    coarse_square: np.ndarray

    @classmethod
    def of(cls, pairs: Pairs) -> "Regression":
        """Fit the slope by least squares. The residual's mean square allows for the degree of freedom that it takes."""
        free_share = 1 - 1 / pairs.outcomes
        fine_square = pairs.fine_mean**2 + free_share * pairs.fine_variance
        coarse_square = pairs.coarse_mean**2 + free_share * pairs.coarse_variance
        mean_product = pairs.fine_mean * pairs.coarse_mean + free_share * pairs.covariance
        slope = divide(mean_product, coarse_square)
        residual_square = np.maximum(fine_square - slope * mean_product, 0) / free_share
        return cls(slope, residual_square, fine_square, coarse_square)

    @property
    def explained(self) -> np.ndarray:
        """The share of the mean square of ``D_l`` that the level below accounts for."""
        return np.clip(1 - divide(self.residual_square, self.fine_square, 1.0), 0, 1)

    @property
    def ratio_of_sizes(self) -> np.ndarray:
        """A low estimate of the factor by which the corrections' root mean square falls; infinite if ``D_l`` is 0."""
        shrinks_to = np.abs(self.slope) + np.sqrt(divide(self.residual_square, self.coarse_square, np.inf))
        return np.where(self.fine_square > 0, divide(1.0, shrinks_to), np.inf)


class _CarriedMean(NamedTuple):
    """The regression estimate of the mean of ``D_l``.

    Attributes:
        value: The estimate.
        stderr: Its standard error.
        residual_error: The part of that error that the residuals make, without the error of the mean below.
    """

    value: np.ndarray
    stderr: np.ndarray
    residual_error: np.ndarray


def strong_ratio(pairs: Mapping[int, Pairs], refinement: float) -> float:
    """Return the factor by which the outputs' errors fall beyond the finest level, or NaN if the pairs do not show it.

    The bias of a quantile or a probability falls at least so fast, if the output has a density. Their own corrections
    are mostly zero, and would take hundreds of samples to tell. ``pairs`` is keyed by the finer level of each, and the
    slowest component counts.
    """
    ratios = {level: Regression.of(pair).ratio_of_sizes.min(keepdims=True) for level, pair in pairs.items()}
    finest = max(ratios, default=0)
    return float(_ratio_beyond(ratios, finest, refinement, like=np.zeros(1))[0])


def carry_up(
    own: Corrections,
    sample_variance: np.ndarray,
    degrees: np.ndarray,
    count: np.ndarray,
    pairs: Mapping[int, Pairs],
    refinement: float,
) -> tuple[Corrections, np.ndarray]:
    """Improve each correction's moments by those of the level below, and measure the ratio at the finest level.

    A variance moves towards its prediction as far as the level below explains the correction. A mean is replaced by the
    carried one where that is more precise, and the level's own samples do not contradict it.

    Args:
        own: The moments that each level's own samples give.
        sample_variance: The variances as measured, without caution, of shape ``(levels, components)``.
        degrees: The degrees of freedom of those variances.
        count: The number of samples of each correction.
        pairs: For some positions in ``own``, that correction and the one before it on common outcomes.
        refinement: The base to which orders are exponents.

    Returns:
        The improved moments, and a low estimate of the factor by which the corrections fall beyond the last. It is NaN
        where the pairs do not show an order of ``LOWEST_MEASURED_ORDER`` or more.
    """
    mean = own.mean.copy()
    stderr = own.stderr.copy()
    variance = own.variance.copy()
    likely_variance = sample_variance.copy()
    ratios: dict[int, np.ndarray] = {}
    for level, pair in sorted(pairs.items()):
        fit = Regression.of(pair)
        predicted = fit.slope**2 * likely_variance[level - 1] + fit.residual_square
        pooled, cautious = _pooled_variance(sample_variance[level], degrees[level], predicted)
        likely_variance[level] += fit.explained * (pooled - likely_variance[level])
        variance[level] += fit.explained * (cautious - variance[level])

        carried = _carried_mean(pair, fit, mean[level - 1], stderr[level - 1])
        own_error = np.sqrt(variance[level] / count[level])
        is_consistent = np.abs(carried.value - mean[level]) <= CONTRADICTION_ERRORS * own_error
        is_better = (carried.stderr < own_error) & is_consistent
        mean[level] = np.where(is_better, carried.value, mean[level])
        stderr[level] = np.where(is_better, carried.stderr, own_error)

        # A carried mean shares the error of the mean below, which then cancels in their ratio.
        independent_error = np.hypot(own_error, fit.slope * stderr[level - 1])
        ratio_error = np.where(is_better, carried.residual_error, independent_error)
        ratios[level] = _low_ratio(fit, mean[level - 1], mean[level], stderr[level], ratio_error)
    return Corrections(mean, stderr, variance), _ratio_beyond(ratios, len(mean) - 1, refinement, like=mean[0])


def _carried_mean(pair: Pairs, fit: Regression, coarse_mean: np.ndarray, coarse_stderr: np.ndarray) -> _CarriedMean:
    """Estimate the mean of ``D_l`` with ``D_(l-1)`` as a control variate, whose mean is known to ``coarse_stderr``."""
    coarse_shortfall = coarse_mean - pair.coarse_mean
    leverage = divide(coarse_shortfall**2, fit.coarse_square)
    residual_error = np.sqrt(fit.residual_square / pair.outcomes * (1 + leverage))
    return _CarriedMean(
        value=pair.fine_mean + fit.slope * coarse_shortfall,
        stderr=np.hypot(residual_error, fit.slope * coarse_stderr),
        residual_error=residual_error,
    )


def _pooled_variance(measured: np.ndarray, degrees: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the likely variance of a correction, and that plus half of its standard error.

    The likely variance is the mean of the measured and the predicted one, weighted by their degrees of freedom. It is
    at most one standard error below the measured one.
    """
    total_degrees = degrees + PREDICTION_DEGREES
    pooled = (degrees * measured + PREDICTION_DEGREES * predicted) / total_degrees
    pooled = np.maximum(pooled, measured * (1 - np.sqrt(2 / degrees)))
    return pooled, pooled * (1 + np.sqrt(2 / total_degrees) / 2)


def _low_ratio(
    fit: Regression, coarse_mean: np.ndarray, fine_mean: np.ndarray, fine_stderr: np.ndarray, ratio_error: np.ndarray
) -> np.ndarray:
    """Return ``|coarse_mean| / (|fine_mean| + ratio_error)``, a low ratio of two corrections, or 0 if signs differ.

    Where the finer mean is lost in noise, the ratio of the corrections' sizes stands in for it, since the weak order
    is at least the strong one.
    """
    has_same_sign = coarse_mean * fine_mean > 0
    of_means = divide(np.abs(coarse_mean), np.abs(fine_mean) + ratio_error)
    of_sizes = np.where(fit.fine_square > 0, fit.ratio_of_sizes, 0)
    return np.where(np.abs(fine_mean) > CLEAR_STANDARD_ERRORS * fine_stderr, of_means * has_same_sign, of_sizes)


def _ratio_beyond(ratios: Mapping[int, np.ndarray], finest: int, refinement: float, like: np.ndarray) -> np.ndarray:
    """Return the ratio that is expected past the ``finest`` level, from the ``ratios`` measured at some levels.

    A ratio that is falling is expected to go on falling. The result has the shape of ``like``, and is NaN where the
    finest level has no ratio, or too low a one.
    """
    if finest not in ratios:
        return np.full_like(like, np.nan)
    ratio = np.minimum(ratios[finest], refinement**HIGHEST_ORDER)
    highest = np.maximum(ratios.get(finest - 1, 0.0), refinement**HIGHEST_UNCONFIRMED_ORDER)
    if finest - 1 in ratios:
        ratio_before = np.minimum(ratios[finest - 1], highest)
        ratio = ratio * np.clip(divide(ratio, ratio_before, 1.0), refinement**-LARGEST_FALL_OF_ORDER, 1)
    ratio = np.minimum(ratio, highest)
    return np.where(ratio >= refinement**LOWEST_MEASURED_ORDER, ratio, np.nan)
