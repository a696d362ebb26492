"""Rates of decay over the levels, and the bias that the levels not yet sampled leave."""

import math
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.arrays import divide, namespace

_PRIOR_RATE, _PRIOR_SPREAD = 1.0, 0.5  # what the weak order is taken to be while the corrections are lost in noise
_SLOWEST, _STALLED = 0.2, 0.1  # the least order that a bias is worked out with, and the order that counts as none
_FASTEST = 8.0  # a higher order is taken for a coincidence
_SIGNIFICANT, _FITTED = 2.0, 2.5  # standard errors that a mean must exceed to count, and to enter a fit


class Fit(NamedTuple):
    """Decay per level, in natural logarithms, and the inverse of its variance. Both are 0 if the data say nothing."""

    decay: Array
    precision: Array


class Bias(NamedTuple):
    """For each entry of the result.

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
        zero = namespace(like).zeros_like(like)
        return cls(zero, zero, zero + 2, zero > 0)


def fit_decay(size: Array, noise: Array) -> Fit:
    """Weighted regression of ``log(size)`` on the level.

    Rows count for less the more noise they hold and the further they are from the finest, since coarse levels are
    rarely asymptotic.
    """
    xp = namespace(size)
    position = np.arange(len(size), dtype=float)[:, None]
    misfit = 0.04 * 1.7 ** np.minimum(position[::-1], 16)
    clear = size > _FITTED * noise
    weight = xp.where(clear, 1 / (divide(noise, size) ** 2 + misfit**2), 0) * (clear.sum(0) > 1)[None]
    centred = position - divide((weight * position).sum(0), weight.sum(0))[None]
    precision = (weight * centred**2).sum(0)
    return Fit(-divide((weight * centred * xp.log(xp.where(clear, size, 1))).sum(0), precision), precision)


def fitted_order(size: Array, noise: Array, refinement: float) -> Array:
    """The exponent of the decay to the base ``refinement``; NaN where the data say nothing."""
    fit = fit_decay(size, noise)
    return namespace(size).where(fit.precision > 0, fit.decay / math.log(refinement), np.nan)


def _order(size: Array, stderr: Array, refinement: float) -> tuple[Array, Array]:
    """The fitted order drawn towards the prior one, and its standard deviation."""
    decay, precision = fit_decay(size, stderr)
    unit = math.log(refinement)
    total = precision * unit**2 + _PRIOR_SPREAD**-2
    return (decay * precision * unit + _PRIOR_RATE * _PRIOR_SPREAD**-2) / total, total**-0.5


def _cautious_order(mean: Array, stderr: Array, refinement: float, now: Array, spread: Array) -> Array:
    """The order that the tail is summed with. Too high an order hides bias, so each doubt lowers the fitted one."""
    xp, size = namespace(mean), abs(mean)
    before = _order(size[:-1], stderr[:-1], refinement)[0]
    # While the levels say nothing, the order is 1/2.
    # Decay that is slowing down is expected to go on slowing, and decay that has just sped up is not yet believed.
    order = now - xp.clip(before - now, 0, xp.abs(now) / 2) * (len(mean) > 2) - spread**2 / _PRIOR_SPREAD
    ceiling = before
    if len(mean) > 2:
        # An order above the prior one must show in the last two levels alone, beyond their noise.
        ratio = divide(size[-2] - _SIGNIFICANT * stderr[-2], size[-1] + _SIGNIFICANT * stderr[-1], 1.0)
        last = xp.log(xp.maximum(ratio, 1)) / math.log(refinement)
        # A correction well short of the trend may be two terms cancelling, of which the slower will remain.
        short = mean[-1] * xp.sign(mean[-2]) + stderr[-1] / 2 < 0.75 * size[-2] * divide(size[-2], size[-3])
        ceiling = xp.where(short, _PRIOR_RATE, xp.minimum(before, 2 * last - before))
    signs = (xp.sign(mean) * (size > _SIGNIFICANT * stderr))[-3:]
    turning = (signs.max(0) > 0) & (signs.min(0) < 0)
    return xp.clip(xp.minimum(order, xp.where(turning, 0.5, xp.maximum(ceiling, _PRIOR_RATE))), _SLOWEST, _FASTEST)


def estimate_bias(mean: Array, stderr: Array, refinement: float) -> Bias:
    """The sum of the corrections beyond the last, from the corrections of levels 1 and up and their errors.

    The tail is taken as geometric. Its first term is pooled from the last levels, so that one mean that is near zero
    by chance, or is changing sign, does not end a run.
    """
    xp, size = namespace(mean), abs(mean)
    fitted, spread = _order(size, stderr, refinement)
    ratio = refinement ** _cautious_order(mean, stderr, refinement, fitted, spread)
    back = np.arange(len(mean), dtype=float)[::-1, None][-4:]
    carried = ratio[None] ** -back
    scale = (xp.maximum(size, stderr)[-4:] * carried).max(0)
    guess, noise = (divide(x[-4:] * carried, scale[None]) for x in (size, stderr))
    weight = 1 / (noise**2 + (0.1 * back * guess) ** 2 + 1e-8)
    pooled = xp.sqrt(((weight * guess).sum(0) / weight.sum(0)) ** 2 + 1 / weight.sum(0)) * scale
    clear = xp.maximum(size - _SIGNIFICANT * stderr, 0)
    return Bias(
        size=xp.maximum(pooled, (clear[-2:] * carried[-2:]).max(0)) / (ratio - 1),
        least=clear[-1] / (refinement ** xp.clip(fitted, _PRIOR_RATE, _FASTEST) - 1),
        ratio=ratio,
        stalled=(fitted < _STALLED) & (size[-2:].max(0) > size.max(0) / 4),  # or they have risen and fallen again
    )
