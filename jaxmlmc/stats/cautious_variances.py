"""Caution about variances that few samples, or few extreme samples, have given."""

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import divide, namespace

_PRIOR_DEGREES = 4.0  # the weight of a neighbouring level's prediction, in degrees of freedom
_EXTREMES = 25.0  # samples needed per unit of kurtosis


def variance_degrees(kurtosis: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return the degrees of freedom of a sample variance, ``2 n / (kurtosis - 1)``, which is ``n`` at most."""
    return 2 * count / np.maximum(kurtosis - 1, 2)


def upper_variance(variance: np.ndarray, kurtosis: np.ndarray, count: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """A sample variance, raised towards ``predicted`` and by half of its own standard error."""
    degrees = variance_degrees(kurtosis, count)
    pulled = (degrees * variance + _PRIOR_DEGREES * predicted) / (degrees + _PRIOR_DEGREES)
    return np.maximum(variance, pulled) * (1 + np.sqrt(np.minimum(2 / degrees, 4)) / 2)


def guard_levels(variance: np.ndarray, kurtosis: np.ndarray, count: np.ndarray, refinement: float) -> np.ndarray:
    """:func:`upper_variance` for each level of a hierarchy, with the decay of the levels below as the prediction."""
    guarded = np.zeros_like(variance)
    for level, own in enumerate(variance):
        if level < 2:  # these two follow no trend, so they borrow only when they have seen nothing
            other = variance[1 - level] / refinement ** (2 * level) if len(variance) > 1 else 0.0
            predicted = np.where(own == 0, np.maximum(other, variance[2:].max(0, initial=0)), 0)
        else:
            trend = divide(guarded[level - 1], guarded[level - 2]) if level > 2 else refinement**-2.0
            predicted = guarded[level - 1] * np.minimum(trend, 1)
        nearby = kurtosis[level - 1] if level > 1 else np.where(own == 0, kurtosis.max(0), 0)
        guarded[level] = upper_variance(own, np.maximum(kurtosis[level], nearby), count[level], predicted)
    return guarded


def degrees_of_freedom(kurtosis: Array, count: np.ndarray) -> Array:
    """``count - 1`` for normal samples, and far fewer for heavy tails, down to 5.

    A skewed sample that has missed its extremes has both too small a variance and a mean that is off, and it is such
    samples that end a run early. Student's interval on ``count - 1`` then covers 86% for a log-normal with sigma 1.5.
    """
    xp, most = namespace(kurtosis), np.maximum(count - 1, 1)
    return xp.maximum(most / (1 + 4 * xp.maximum(xp.nan_to_num(kurtosis) - 3, 0)), np.minimum(most, 5))


def welch(parts: Array, freedom: Array) -> Array:
    """The degrees of freedom of a sum of variances, from those of its ``parts`` (Welch and Satterthwaite)."""
    return divide(1.0, (divide(parts, parts.sum(0)[None]) ** 2 / freedom).sum(0), np.inf)


def trusted_counts(variance: np.ndarray, kurtosis: np.ndarray, count: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Samples per level at which the variance of the whole estimate is known to about 20%, or at which the tolerance
    holds even with the largest variance that its few extreme samples allow."""
    part = np.nan_to_num(np.maximum(variance, 0)) / count[:, None]
    # An entry without any variance, although its output varies, may be exact, or may have met no extreme sample yet.
    is_exact, total = part.sum(0) == 0, part.sum(0)
    extremes = divide(
        count[:, None], np.nan_to_num(kurtosis) * np.where(is_exact, np.eye(len(count), 1), divide(part, total)), np.inf
    )
    largest = np.where(is_exact, np.inf, total) * (1 + 3 / np.sqrt(extremes) + 4 / extremes)
    is_asked = np.isfinite(tolerance)
    growth = np.minimum(_EXTREMES / extremes, divide(largest, np.where(is_asked, tolerance, 1) ** 2, np.inf))
    return np.ceil(count * (growth * is_asked).max(1, initial=0))
