"""Rates of decay over the levels, and the bias that the levels not yet sampled leave.

If the mean corrections ``m_l`` fall by the *ratio* ``q = refinement**order`` per level, those beyond the finest level
``L`` add up to the bias (Barth, 2019, eq. 114)::

    b = |m_L| / (q - 1)

Both ``m_L`` and ``q`` come from noisy means, and too small a bias ends a run too early. So :func:`estimate_bias` takes
three steps:

1. It fits the order to ``log |m_l|``, and draws it towards a prior (:func:`fit_decay`, ``_posterior_order``).
2. It lowers that order for each sign that the decay will not last (``_cautious_order``).
3. It pools ``|m_L|`` from the last few levels, each carried forward by ``q`` (``_pooled_last``).

The functions here work on NumPy and on JAX arrays. The first axis of ``mean``, of its absolute value ``size`` and of
its standard error ``stderr`` runs over the corrections, from level 1 up. The second runs over the output components.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import SameArray, divide, namespace

PRIOR_ORDER = 1.0
"""The mean of the normal prior on the weak order, which decides while the corrections are lost in noise."""
PRIOR_ORDER_DEVIATION = 0.5
"""The standard deviation of that prior."""
LOWEST_ORDER = 0.2
"""The lowest order that a bias is worked out with. Towards 0 the geometric series becomes infinite."""
HIGHEST_ORDER = 8.0
"""The highest order that a bias is worked out with. Beyond it the geometric series is as good as empty."""
STALLED_ORDER = 0.1
"""Corrections that fall at a lower order than this count as not falling."""
LONG_FALL = 4
"""Corrections that are now this many times smaller than their peak have not stalled, whatever their fitted order."""
ORDER_SHARE_THAT_PASSES = 0.9
"""A fitted order that reaches this share of a given one agrees with it, since no solver is exactly asymptotic."""
CLEAR_STANDARD_ERRORS = 2.5
"""A mean that is this many standard errors from zero stands clear of its noise, and may enter a fit."""
NOISE_MARGIN = 2
"""A mean is taken to lie within this many standard errors of its estimate, as it does in about 95% of runs."""
RECENT_LEVELS = 3
"""The number of finest levels that are looked at for a change of sign, or for corrections that end in noise."""
POWER_LAW_ERROR = 0.04
"""The error in ``log(size)`` that a fit allows for on the finest level that counts, besides its sampling noise."""
POWER_LAW_ERROR_GROWTH = 1.7
"""The factor by which that error grows with each coarser level, since coarse levels are rarely asymptotic."""
MAX_ERROR_GROWTH_STEPS = 16
"""That error stops growing after this many levels, by when a level has next to no weight."""
POOLED_LEVELS = 4
"""The size of the last correction is pooled from this many levels. Needed by
``test_one_small_correction_does_not_hide_the_bias``."""
CARRYING_ERROR = 0.1
"""The relative error that a mean is taken to gain with each level that it is carried forward."""
MIN_RELATIVE_VARIANCE = 1e-8
"""The least variance of a pooled mean, relative to the largest one's square. It keeps an exact mean's weight finite."""
SHORT_OF_TREND = 0.75
"""A last correction below this share of what the two before it predict may be two terms of the error cancelling."""


class Fit(NamedTuple):
    """A fitted rate of decay, for each component. Both fields are 0 if the data say nothing.

    Attributes:
        decay: The natural logarithm of the factor by which the values fall per level.
        precision: The inverse of the variance of ``decay``.
    """

    decay: Array
    precision: Array


class KnownRatio(NamedTuple):
    """A ratio of successive corrections that has another source than a fit to their means.

    Attributes:
        factor: The factor by which the corrections fall per level, for each component, or NaN where it is not known.
        is_measured: Whether it was measured on the finest levels. It is then checked against those alone, since coarser
            ones need not be asymptotic. One that the user has stated is checked against all levels.
    """

    factor: Array
    is_measured: bool


class Bias(NamedTuple):
    """The bias of each component of the result.

    Attributes:
        size: A cautious estimate of the bias.
        least: The part of it that stands clear of the noise.
        ratio: The factor by which one more level would divide it.
        stalled: Whether the corrections show no decay, so that ``size`` cannot be relied on.
    """

    size: Array
    least: Array
    ratio: Array
    stalled: Array

    @classmethod
    def none(cls, like: Array) -> "Bias":
        """Return a bias of zero, for a sum whose finest level is the target. Any ratio above 1 would do for it."""
        zero = namespace(like).zeros_like(like)
        return cls(size=zero, least=zero, ratio=zero + 2, stalled=zero > 0)


class _Order(NamedTuple):
    """The mean and the standard deviation of the posterior law of the weak order, for each component."""

    mean: Array
    deviation: Array


def estimate_bias(mean: Array, stderr: Array, refinement: float, known_ratio: KnownRatio | None = None) -> Bias:
    """Estimate the sum of the corrections beyond the last, as the geometric series ``|m_L| / (ratio - 1)``.

    This is the test for weak convergence in Giles (2015), section 3.4, with allowance for the noise of the means.

    Args:
        mean: The mean corrections of levels 1 to L, of shape ``(L, components)``.
        stderr: Their standard errors.
        refinement: The base to which orders are exponents.
        known_ratio: The ratio, as far as it is known. Where the means contradict it, their fit is used.
    """
    xp = namespace(mean)
    size = xp.abs(mean)
    order = _posterior_order(size, stderr, refinement)
    ratio = refinement ** _cautious_order(mean, stderr, refinement, order)
    stalled = _has_stalled(size, stderr, order)
    if known_ratio is not None:
        is_given = ~xp.isnan(known_ratio.factor)
        proposed = xp.where(is_given, known_ratio.factor, ratio)
        checked = slice(-2, None) if known_ratio.is_measured else slice(None)
        is_accepted = is_given & ~falls_more_slowly(mean[checked], stderr[checked], proposed)
        # A ratio that the means contradict is lowered to their fit less one deviation, but not below the cautious one.
        lowered = xp.clip(refinement ** (order.mean - order.deviation), ratio, xp.maximum(proposed, ratio))
        ratio = xp.where(is_accepted, proposed, lowered)
        stalled = stalled & ~is_accepted

    least_size = xp.maximum(size - NOISE_MARGIN * stderr, 0)
    pooled_last = _pooled_last(size, stderr, ratio)
    least_before_last = least_size[-2] if len(size) > 1 else least_size[0]
    last = xp.maximum(pooled_last, xp.maximum(least_size[-1], least_before_last / ratio))
    hopeful_ratio = xp.maximum(refinement ** xp.clip(order.mean, PRIOR_ORDER, HIGHEST_ORDER), ratio)
    return Bias(size=last / (ratio - 1), least=least_size[-1] / (hopeful_ratio - 1), ratio=ratio, stalled=stalled)


def fit_decay(size: Array, stderr: Array, is_clear: Array | None = None) -> Fit:
    """Regress ``log(size)`` on the level by weighted least squares, and return minus the slope.

    A level's weight is ``1 / ((stderr / size)**2 + power_law_error**2)``. So it counts for less the more noise it
    holds, and the further it is below the finest levels that count. Only the levels marked by ``is_clear`` count, which
    by default are those clear of their noise, and it takes two of them to give a slope.
    """
    xp = namespace(size)
    level = np.arange(len(size), dtype=float)[:, None]
    if is_clear is None:
        is_clear = _is_clear(size, stderr)
    steps_below_finest = xp.minimum(_count_finer(is_clear), MAX_ERROR_GROWTH_STEPS)
    power_law_error = POWER_LAW_ERROR * POWER_LAW_ERROR_GROWTH**steps_below_finest
    variance_of_log = divide(stderr, size) ** 2 + power_law_error**2
    has_slope = is_clear.sum(0) > 1
    weight = xp.where(is_clear, 1 / variance_of_log, 0) * has_slope[None]

    centred_level = level - divide((weight * level).sum(0), weight.sum(0))[None]
    precision = (weight * centred_level**2).sum(0)
    log_size = xp.log(xp.where(is_clear, size, 1))
    slope = divide((weight * centred_level * log_size).sum(0), precision)
    return Fit(decay=-slope, precision=precision)


def fitted_order(size: SameArray, stderr: Array, refinement: float) -> SameArray:
    """Return the order in ``size ~ refinement**(-order * level)``, or NaN where the data say nothing."""
    fit = fit_decay(size, stderr)
    return namespace(size).where(fit.precision > 0, fit.decay / math.log(refinement), np.nan)


def falls_more_slowly(mean: Array, stderr: Array, ratio: Array) -> Array:
    """Return, for each component, whether the corrections are shown to fall by less than ``ratio`` per level."""
    xp = namespace(mean)
    fit = fit_decay(xp.abs(mean), stderr)
    shortfall = ORDER_SHARE_THAT_PASSES * xp.log(ratio) - fit.decay
    return shortfall * xp.sqrt(fit.precision) > CLEAR_STANDARD_ERRORS


def _is_clear(size: Array, stderr: Array) -> Array:
    """Return whether each mean stands clear of its noise."""
    return size > CLEAR_STANDARD_ERRORS * stderr


def _count_finer(flags: Array) -> Array:
    """Count, for each level, the finer levels whose flag is set."""
    return flags.sum(0)[None] - flags.cumsum(0)


def _ends_in_noise(is_clear: Array) -> Array:
    """Return whether the ``RECENT_LEVELS`` finest levels are all lost in noise, while two coarser ones show a trend."""
    return (is_clear.sum(0) > 1) & ~is_clear[-RECENT_LEVELS:].any(0)


def _has_stalled(size: Array, stderr: Array, order: _Order) -> Array:
    """Return whether the corrections show no decay.

    Corrections that have risen and then fallen a long way, or into their noise, may well be converging.
    """
    is_near_peak = size[-2:].max(0) > size.max(0) / LONG_FALL
    return (order.mean < STALLED_ORDER) & is_near_peak & ~_ends_in_noise(_is_clear(size, stderr))


def _posterior_order(size: Array, stderr: Array, refinement: float) -> _Order:
    """Return the law of the order, whose mean is that of the fit and the prior, weighted by their precisions.

    A level that is lost in noise right after one that is not still shows how far the corrections have fallen at least,
    so it counts with one standard error added.
    """
    xp = namespace(size)
    is_clear = _is_clear(size, stderr)
    upper_size = size + stderr
    clear_size_before = xp.concatenate([xp.zeros_like(size[:1]), (size * is_clear)[:-1]])
    shows_a_fall = ~is_clear & (upper_size < clear_size_before) & (stderr > 0)
    fit = fit_decay(xp.where(shows_a_fall, upper_size, size), stderr, is_clear | shows_a_fall)

    # The fitted order is ``fit.decay / log_refinement``, and its precision is ``fit.precision * log_refinement**2``.
    log_refinement = math.log(refinement)
    prior_precision = PRIOR_ORDER_DEVIATION**-2
    precision = fit.precision * log_refinement**2 + prior_precision
    weighted_sum = fit.decay * fit.precision * log_refinement + PRIOR_ORDER * prior_precision
    return _Order(mean=weighted_sum / precision, deviation=precision**-0.5)


def _cautious_order(mean: Array, stderr: Array, refinement: float, posterior: _Order) -> Array:
    """Return the order that the geometric series is summed with.

    Too high an order hides bias. So the posterior order is lowered for its uncertainty and for any slowing of the
    decay, and is then held below a ceiling. While the levels say nothing, the result is 1/2.
    """
    xp = namespace(mean)
    size = xp.abs(mean)
    order_without_last = _posterior_order(size[:-1], stderr[:-1], refinement).mean
    order = posterior.mean
    if len(mean) > 2:
        # Decay that is slowing down is expected to go on slowing, by up to half of the order.
        slowing = xp.clip(order_without_last - posterior.mean, 0, xp.abs(posterior.mean) / 2)
        order = order - slowing
    order = order - posterior.deviation**2 / PRIOR_ORDER_DEVIATION
    ceiling = _order_ceiling(mean, size, stderr, refinement, order_without_last)

    # Where the fit has to be carried over several levels of noise, these reductions would compound with each of them.
    ends_in_noise = _ends_in_noise(_is_clear(size, stderr))
    order_through_noise = xp.clip(posterior.mean, PRIOR_ORDER / 2, PRIOR_ORDER)
    order = xp.where(ends_in_noise, order_through_noise, xp.minimum(order, ceiling))
    return xp.clip(order, LOWEST_ORDER, HIGHEST_ORDER)


def _order_ceiling(mean: Array, size: Array, stderr: Array, refinement: float, order_without_last: Array) -> Array:
    """Return the highest order that the finest levels bear out.

    It is at least the prior order, unless the corrections have lately changed sign, which makes it half of that. An
    order above the prior one must show without the last level, and also in the last two alone, beyond their noise.
    """
    xp = namespace(mean)
    ceiling = order_without_last
    if len(mean) > 2:
        least_ratio = divide(size[-2] - NOISE_MARGIN * stderr[-2], size[-1] + NOISE_MARGIN * stderr[-1], 1.0)
        last_order = xp.log(xp.maximum(least_ratio, 1)) / math.log(refinement)
        # A correction well short of the trend may be two terms cancelling, of which the slower will remain.
        upper_last = mean[-1] * xp.sign(mean[-2]) + stderr[-1] / 2
        is_short = upper_last < SHORT_OF_TREND * size[-2] * divide(size[-2], size[-3])
        extrapolated_order = 2 * last_order - order_without_last
        ceiling = xp.where(is_short, PRIOR_ORDER, xp.minimum(order_without_last, extrapolated_order))
    sure_signs = (xp.sign(mean) * (size > NOISE_MARGIN * stderr))[-RECENT_LEVELS:]
    changes_sign = (sure_signs.max(0) > 0) & (sure_signs.min(0) < 0)
    return xp.where(changes_sign, PRIOR_ORDER / 2, xp.maximum(ceiling, PRIOR_ORDER))


def _pooled_last(size: Array, stderr: Array, ratio: Array) -> Array:
    """Estimate the size of the last correction from those of the last few levels, each carried forward by ``ratio``.

    Level ``l`` predicts ``size[l] / ratio**(L - l)``, and the predictions are averaged with the inverses of their
    variances as weights. One mean that is near zero by chance, or is changing sign, then does not end a run. If the
    last few are all lost in noise, the pool reaches back to the last two levels that are not. The result includes its
    own standard error, added in quadrature.
    """
    xp = namespace(size)
    steps_to_last = np.arange(len(size), dtype=float)[::-1, None]
    is_clear = _is_clear(size, stderr)
    is_reached_back_to = (_count_finer(is_clear) < 2) & _ends_in_noise(is_clear)[None]
    is_pooled = (steps_to_last < POOLED_LEVELS) | is_reached_back_to
    carrying_factor = xp.where(is_pooled, ratio[None] ** -steps_to_last, 0)

    # In units of the largest prediction, the squares below neither overflow nor underflow.
    unit = (xp.maximum(size, stderr) * carrying_factor).max(0)
    predicted = divide(size * carrying_factor, unit[None])
    noise = divide(stderr * carrying_factor, unit[None])
    variance = noise**2 + (CARRYING_ERROR * steps_to_last * predicted) ** 2 + MIN_RELATIVE_VARIANCE
    weight = xp.where(is_pooled, 1 / variance, 0)
    pooled = (weight * predicted).sum(0) / weight.sum(0)
    return unit * xp.sqrt(pooled**2 + 1 / weight.sum(0))
