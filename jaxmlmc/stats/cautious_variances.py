"""Caution about variances that few samples, or few extreme samples, have given.

A level whose sample variance is too small by chance is given too few samples, and so never finds out. A run therefore
plans with a variance on the high side. A sample variance ``S`` of ``n`` samples has the relative standard error
``sqrt(2 / d)``, where ``d = 2 n / (kurtosis - 1)`` are its degrees of freedom. With a prediction ``P`` from the levels
below, which counts as ``p = PREDICTION_DEGREES`` degrees of freedom, the variance to plan with is::

    V = max(S, (d S + p P) / (d + p)) * (1 + sqrt(2 / d) / 2)

It tends to ``S`` as the samples grow. :func:`upper_variance` is this formula, and :func:`upper_variances_by_level`
gives it the predictions. :func:`trusted_counts` says how many samples make a variance reliable, and
:func:`degrees_of_freedom` and :func:`welch` serve the confidence interval.
"""

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import divide, namespace

NORMAL_KURTOSIS = 3
"""The kurtosis of a normal law. A lighter tail earns no more trust than this."""
PREDICTION_DEGREES = 4.0
"""The weight of the variance that neighbouring levels predict, in degrees of freedom. It is small, so that a few normal
samples outweigh it."""
PRIOR_VARIANCE_ORDER = 2.0
"""Until two corrections show a trend, the variance is expected to fall by ``refinement`` to this power per level."""
MAX_RELATIVE_VARIANCE = 4
"""The cap on ``2 / d``, the squared relative error of a sample variance. It keeps the safety factor at 2 or less."""
DEGREES_LOST_PER_KURTOSIS = 4
"""The degrees of freedom of an interval are divided by 1 plus this multiple of the excess kurtosis."""
FEWEST_DEGREES = 5
"""A heavy tail brings the degrees of freedom of an interval no lower than this."""
TRUSTED_EXTREMES = 25.0
"""The samples that a trusted variance needs per unit of kurtosis. Its relative error is about ``sqrt(kurtosis / n)``,
which is then 20%."""


def variance_degrees(kurtosis: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return the degrees of freedom of a sample variance, ``2 count / (kurtosis - 1)``, but at most ``count``."""
    return 2 * count / np.maximum(kurtosis - 1, NORMAL_KURTOSIS - 1)


def upper_variance(variance: np.ndarray, kurtosis: np.ndarray, count: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Return the ``variance`` of ``count`` samples, raised towards ``predicted`` and by half of its standard error."""
    degrees = variance_degrees(kurtosis, count)
    pooled = (degrees * variance + PREDICTION_DEGREES * predicted) / (degrees + PREDICTION_DEGREES)
    relative_error = np.sqrt(np.minimum(2 / degrees, MAX_RELATIVE_VARIANCE))
    return np.maximum(variance, pooled) * (1 + relative_error / 2)


def upper_variances_by_level(
    variance: np.ndarray, kurtosis: np.ndarray, count: np.ndarray, refinement: float
) -> np.ndarray:
    """Return :func:`upper_variance` for each level of a hierarchy, with the decay of the levels below as prediction.

    From level 2 on, the prediction is ``V[l - 1] * min(V[l - 1] / V[l - 2], 1)``, and the kurtosis counts as at least
    that of the level below. Levels 0 and 1 follow no trend, so they borrow only if their samples have not varied.

    Args:
        variance: The sample variances, of shape ``(levels, components)``.
        kurtosis: The sample kurtoses, of the same shape.
        count: The number of samples on each level.
        refinement: The base to which orders are exponents.
    """
    cautious = np.zeros_like(variance)
    for level, sample_variance in enumerate(variance):
        if level < 2:
            has_not_varied = sample_variance == 0
            predicted = np.where(has_not_varied, _borrowed_variance(variance, level, refinement), 0)
            borrowed_kurtosis = np.where(has_not_varied, kurtosis.max(0), 0)
        else:
            # Level 0 is no correction, so level 2 has no pair of corrections below it to give a trend.
            trend = divide(cautious[level - 1], cautious[level - 2]) if level > 2 else refinement**-PRIOR_VARIANCE_ORDER
            predicted = cautious[level - 1] * np.minimum(trend, 1)
            borrowed_kurtosis = kurtosis[level - 1]
        high_kurtosis = np.maximum(kurtosis[level], borrowed_kurtosis)
        cautious[level] = upper_variance(sample_variance, high_kurtosis, count[level], predicted)
    return cautious


def _borrowed_variance(variance: np.ndarray, level: int, refinement: float) -> np.ndarray:
    """Predict the variance of level 0 or 1 from the other of the two, or from a finer level if that varies more."""
    largest_of_finer = variance[2:].max(0, initial=0)
    if len(variance) == 1:
        return largest_of_finer
    from_neighbour = variance[1] if level == 0 else variance[0] / refinement**PRIOR_VARIANCE_ORDER
    return np.maximum(from_neighbour, largest_of_finer)


def degrees_of_freedom(kurtosis: Array, count: np.ndarray) -> Array:
    """Return the degrees of freedom for a mean's interval: ``count - 1`` if samples are normal, and fewer if not.

    A skewed sample that has missed its extremes has both too small a variance and a mean that is off, and it is such
    samples that end a run early. Student's interval on ``count - 1`` then covers 86% for a log-normal with sigma 1.5.
    """
    xp = namespace(kurtosis)
    normal_degrees = np.maximum(count - 1, 1)
    excess_kurtosis = xp.maximum(xp.nan_to_num(kurtosis) - NORMAL_KURTOSIS, 0)
    degrees = normal_degrees / (1 + DEGREES_LOST_PER_KURTOSIS * excess_kurtosis)
    return xp.maximum(degrees, np.minimum(normal_degrees, FEWEST_DEGREES))


def welch(parts: Array, freedom: Array | float) -> Array:
    """Return the degrees of freedom of a sum of variances, ``sum(parts)**2 / sum(parts**2 / freedom)``.

    This is the formula of Welch and Satterthwaite. ``parts`` has shape ``(terms, components)``, and ``freedom`` gives
    the degrees of freedom of each part. The result is infinite for a component whose parts are all 0.
    """
    shares = divide(parts, parts.sum(0)[None])
    return divide(1.0, (shares**2 / freedom).sum(0), np.inf)


def trusted_counts(variance: np.ndarray, kurtosis: np.ndarray, count: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Return the sample count of each level at which the variance of the whole estimate can be trusted.

    A variance rests on about ``count / kurtosis`` extreme samples. It is trusted once those give it to about 20%, or
    once the tolerance holds even with the largest variance that so few extreme samples allow. A level that makes only
    a share of the whole variance needs only that share of the extreme samples.

    Args:
        variance: The variance of one sample, of shape ``(levels, components)``.
        kurtosis: The kurtosis of the samples, of the same shape.
        count: The number of samples that each level has.
        tolerance: The tolerance of each component, which is infinite if it has none.
    """
    level_variance = np.nan_to_num(np.maximum(variance, 0)) / count[:, None]
    total_variance = level_variance.sum(0)
    # A component without any variance, although its output varies, may be exact, or may have met no extreme sample
    # yet. Its variance then has no upper bound, and the first level has to look for it.
    has_no_variance = total_variance == 0
    share = np.where(has_no_variance, np.eye(len(count), 1), divide(level_variance, total_variance))
    extremes = divide(count[:, None], np.nan_to_num(kurtosis) * share, np.inf)
    largest_variance = np.where(has_no_variance, np.inf, total_variance) * _upper_count_factor(extremes)

    has_tolerance = np.isfinite(tolerance)
    growth_to_know_variance = TRUSTED_EXTREMES / extremes
    growth_to_be_safe = divide(largest_variance, np.where(has_tolerance, tolerance, 1) ** 2, np.inf)
    growth = np.minimum(growth_to_know_variance, growth_to_be_safe) * has_tolerance
    return np.ceil(count * growth.max(1, initial=0))


def _upper_count_factor(events: np.ndarray) -> np.ndarray:
    """Return the factor by which the expected number of rare events may exceed the number seen.

    With ``k`` events seen, the bound is ``k + 3 sqrt(k) + 4``: three standard deviations of a Poisson count, and four
    more events, which decide where ``k`` is small.
    """
    return 1 + 3 / np.sqrt(events) + 4 / events
