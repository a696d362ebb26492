"""Rates of decay over the levels, and the bias that the levels not yet sampled leave.

The functions here work on NumPy and on JAX arrays. Their first axis runs over the corrections, from level 1 up, and
their second over the components of the result.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import divide, namespace

PRIOR_ORDER, PRIOR_ORDER_DEVIATION = 1.0, 0.5
"""The normal prior on the weak order, which decides while the corrections are lost in noise."""
LOWEST_ORDER, HIGHEST_ORDER = 0.2, 8.0
"""The range of orders that a bias is worked out with. Outside it the geometric series is infinite or empty."""
STALLED_ORDER = 0.1
"""Corrections that fall at a lower order than this count as not falling."""
CLEAR = 2.5
"""A mean that is this many standard errors from zero stands clear of its noise, and may enter a fit."""
POOLED_LEVELS = 4
"""The size of the last correction is pooled from this many levels. Needed by
``test_one_small_correction_does_not_hide_the_bias``."""


class Fit(NamedTuple):
    """Decay per level, in natural logarithms, and the inverse of its variance. Both are 0 if the data say nothing."""

    decay: Array
    precision: Array


class KnownRatio(NamedTuple):
    """The factor by which the corrections fall per level, for each component, or NaN where it is not known.

    One that the user has stated is checked against all levels. One that ``is_measured`` on the finest levels is checked
    against those alone, since coarser ones need not be asymptotic.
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
        """Return a bias of zero, for a sum whose finest level is the target."""
        zero = namespace(like).zeros_like(like)
        return cls(zero, zero, zero + 2, zero > 0)


def fit_decay(size: Array, stderr: Array, is_clear: Array | None = None) -> Fit:
    """Regress ``log(size)`` on the level, with weights.

    A level counts for less the more noise it holds, and the further it is below the finest ones that say anything,
    since coarse levels are rarely asymptotic. By default, the levels that count are those clear of their noise.
    """
    xp = namespace(size)
    level = np.arange(len(size), dtype=float)[:, None]
    is_clear = size > CLEAR * stderr if is_clear is None else is_clear
    distance = xp.minimum(_count_above(is_clear), 16)
    model_error = 0.04 * 1.7**distance
    weight = xp.where(is_clear, 1 / (divide(stderr, size) ** 2 + model_error**2), 0) * (is_clear.sum(0) > 1)[None]
    centred = level - divide((weight * level).sum(0), weight.sum(0))[None]
    precision = (weight * centred**2).sum(0)
    return Fit(-divide((weight * centred * xp.log(xp.where(is_clear, size, 1))).sum(0), precision), precision)


def _count_above(flags: Array) -> Array:
    """Count, for each level, the finer levels whose flag is set."""
    return flags.sum(0)[None] - flags.cumsum(0)


def _ends_in_noise(is_clear: Array) -> Array:
    """Return whether the three finest levels are all lost in noise, while at least two coarser ones show a trend."""
    return (is_clear.sum(0) > 1) & ~is_clear[-3:].any(0)


def fitted_order(size: Array, stderr: Array, refinement: float) -> Array:
    """Return the exponent of the decay to the base ``refinement``, or NaN where the data say nothing."""
    fit = fit_decay(size, stderr)
    return namespace(size).where(fit.precision > 0, fit.decay / math.log(refinement), np.nan)


def falls_more_slowly(mean: Array, stderr: Array, ratio: Array) -> Array:
    """Return whether the corrections are shown to fall by less than ``ratio`` per level.

    An order that is short by a tenth passes, since no solver is exactly asymptotic.
    """
    xp = namespace(mean)
    decay, precision = fit_decay(abs(mean), stderr)
    return (0.9 * xp.log(ratio) - decay) * xp.sqrt(precision) > CLEAR


def estimate_bias(mean: Array, stderr: Array, refinement: float, known_ratio: KnownRatio | None = None) -> Bias:
    """Estimate the sum of the corrections beyond the last, as the geometric series ``m_L / (ratio - 1)``.

    This is the test for weak convergence in Giles (2015), section 3.4, with allowance for the noise of the means.

    Args:
        mean: The mean corrections of levels 1 to L.
        stderr: Their standard errors.
        refinement: The base to which orders are exponents.
        known_ratio: The ratio, as far as it is known. Where the means contradict it, their fit is used.
    """
    xp, size = namespace(mean), abs(mean)
    fitted, deviation = _posterior_order(size, stderr, refinement)
    ratio = refinement ** _cautious_order(mean, stderr, refinement, fitted, deviation)
    # Corrections that have risen and then fallen a long way, or into their noise, may well be converging.
    stalled = (fitted < STALLED_ORDER) & (size[-2:].max(0) > size.max(0) / 4) & ~_ends_in_noise(size > CLEAR * stderr)
    if known_ratio is not None:
        checked = slice(-2 if known_ratio.is_measured else None, None)
        proposed = xp.where(xp.isnan(known_ratio.factor), ratio, known_ratio.factor)
        is_known = ~xp.isnan(known_ratio.factor) & ~falls_more_slowly(mean[checked], stderr[checked], proposed)
        lowered = xp.clip(refinement ** (fitted - deviation), ratio, xp.maximum(proposed, ratio))
        ratio = xp.where(is_known, proposed, lowered)
        stalled = stalled & ~is_known
    certain = xp.maximum(size - 2 * stderr, 0)
    last = xp.maximum(_pooled_last(size, stderr, ratio), xp.maximum(certain[-1], certain[-2:][0] / ratio))
    hopeful_ratio = xp.maximum(refinement ** xp.clip(fitted, PRIOR_ORDER, HIGHEST_ORDER), ratio)
    return Bias(size=last / (ratio - 1), least=certain[-1] / (hopeful_ratio - 1), ratio=ratio, stalled=stalled)


def _pooled_last(size: Array, stderr: Array, ratio: Array) -> Array:
    """Estimate the size of the last correction from those of the last few levels, each carried forward by ``ratio``.

    One mean that is near zero by chance, or is changing sign, then does not end a run. If the last few are all lost in
    noise, the pool reaches back to the last two levels that are not. The result includes its own standard error.
    """
    xp = namespace(size)
    steps = np.arange(len(size), dtype=float)[::-1, None]
    is_clear = size > CLEAR * stderr
    is_pooled = (steps < POOLED_LEVELS) | ((_count_above(is_clear) < 2) & _ends_in_noise(is_clear)[None])
    carried = xp.where(is_pooled, ratio[None] ** -steps, 0)
    unit = (xp.maximum(size, stderr) * carried).max(0)
    guess, noise = (divide(x * carried, unit[None]) for x in (size, stderr))
    # Carrying a mean one level on is taken to be wrong by a tenth.
    weight = xp.where(is_pooled, 1 / (noise**2 + (0.1 * steps * guess) ** 2 + 1e-8), 0)
    return unit * xp.sqrt(((weight * guess).sum(0) / weight.sum(0)) ** 2 + 1 / weight.sum(0))


def _posterior_order(size: Array, stderr: Array, refinement: float) -> tuple[Array, Array]:
    """Return the fitted order drawn towards the prior one, and its standard deviation.

    A level that is lost in noise right after one that is not still shows how far the corrections have fallen at least,
    so it counts with one standard error added.
    """
    xp = namespace(size)
    is_clear, high = size > CLEAR * stderr, size + stderr
    before = xp.concatenate([xp.zeros_like(size[:1]), (size * is_clear)[:-1]])
    is_bound = ~is_clear & (high < before) & (stderr > 0)
    decay, precision = fit_decay(xp.where(is_bound, high, size), stderr, is_clear | is_bound)
    unit = math.log(refinement)
    prior_precision = PRIOR_ORDER_DEVIATION**-2
    total = precision * unit**2 + prior_precision
    return (decay * precision * unit + PRIOR_ORDER * prior_precision) / total, total**-0.5


def _cautious_order(mean: Array, stderr: Array, refinement: float, fitted: Array, deviation: Array) -> Array:
    """Return the order that the tail is summed with. Too high an order hides bias, so each doubt lowers the fit."""
    xp, size = namespace(mean), abs(mean)
    without_last = _posterior_order(size[:-1], stderr[:-1], refinement)[0]
    # Decay that is slowing down is expected to go on slowing. While the levels say nothing, this gives 1/2.
    slowing = xp.clip(without_last - fitted, 0, xp.abs(fitted) / 2) * (len(mean) > 2)
    order = fitted - slowing - deviation**2 / PRIOR_ORDER_DEVIATION
    ceiling = without_last
    if len(mean) > 2:
        # An order above the prior one must show in the last two levels alone, beyond their noise.
        least_ratio = divide(size[-2] - 2 * stderr[-2], size[-1] + 2 * stderr[-1], 1.0)
        last_order = xp.log(xp.maximum(least_ratio, 1)) / math.log(refinement)
        # A correction well short of the trend may be two terms cancelling, of which the slower will remain.
        is_short = mean[-1] * xp.sign(mean[-2]) + stderr[-1] / 2 < 0.75 * size[-2] * divide(size[-2], size[-3])
        ceiling = xp.where(is_short, PRIOR_ORDER, xp.minimum(without_last, 2 * last_order - without_last))
    signs = (xp.sign(mean) * (size > 2 * stderr))[-3:]
    changes_sign = (signs.max(0) > 0) & (signs.min(0) < 0)
    ceiling = xp.where(changes_sign, PRIOR_ORDER / 2, xp.maximum(ceiling, PRIOR_ORDER))
    # Where the fit has to be carried over several levels of noise, these doubts would compound with each of them.
    is_carried = _ends_in_noise(size > CLEAR * stderr)
    order = xp.where(is_carried, xp.clip(fitted, PRIOR_ORDER / 2, PRIOR_ORDER), xp.minimum(order, ceiling))
    return xp.clip(order, LOWEST_ORDER, HIGHEST_ORDER)
