"""Rates of decay over the levels, and the bias that the levels not yet sampled leave."""

import math
from typing import NamedTuple

import numpy as np

from jaxmlmc.stats.arrays import Array, divide, namespace

_PRIOR_RATE, _PRIOR_SPREAD = 1.0, 0.5  # what the weak order is taken to be while the corrections are lost in noise
_SLOWEST, _STALLED = 0.2, 0.1  # the least order that a bias is worked out with, and the order that counts as none
_SIGNIFICANT = 2.0  # standard errors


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
    xp, position = namespace(size), np.arange(len(size), dtype=float)[:, None]
    misfit = 0.03 * 2.5 ** np.minimum(position[::-1], 16)
    clear = size > _SIGNIFICANT * noise
    weight = xp.where(clear, 1 / (divide(noise, size) ** 2 + misfit**2), 0) * (clear.sum(0) > 1)[None]
    centred = position - divide((weight * position).sum(0), weight.sum(0))[None]
    precision = (weight * centred**2).sum(0)
    return Fit(-divide((weight * centred * xp.log(xp.where(clear, size, 1))).sum(0), precision), precision)


def fitted_order(size: Array, noise: Array, refinement: float) -> Array:
    """The exponent of the decay to the base ``refinement``; NaN where the data say nothing."""
    fit = fit_decay(size, noise)
    return namespace(size).where(fit.precision > 0, fit.decay / math.log(refinement), np.nan)


def estimate_bias(mean: Array, stderr: Array, refinement: float) -> Bias:
    """The sum of the corrections beyond the last, from the corrections of levels 1 and up and their errors.

    The tail is taken as geometric. Its first term is pooled from the last levels, so that one mean that is near zero
    by chance, or is changing sign, does not end a run.
    """
    xp, size, unit = namespace(mean), abs(mean), math.log(refinement)

    def order(rows: slice) -> tuple[Array, Array, Array]:
        decay, precision = fit_decay(size[rows], stderr[rows])
        total = precision * unit**2 + _PRIOR_SPREAD**-2
        return (decay * precision * unit + _PRIOR_RATE * _PRIOR_SPREAD**-2) / total, total**-0.5, precision > 0

    (now, spread, _), (before, _, known) = order(slice(None)), order(slice(-1))
    # Decay that has just become faster is not yet believed; decay that is slowing down is expected to go on slowing.
    slowing = xp.where(known, xp.clip(before - now, 0, xp.abs(now) / 2), 0)
    cautious = xp.minimum(now - slowing - spread / 2, xp.maximum(before, _PRIOR_RATE))
    clear = xp.maximum(size - _SIGNIFICANT * stderr, 0)
    signs = (xp.sign(mean) * (clear > 0))[-3:]
    turning = (signs.max(0) > 0) & (signs.min(0) < 0)
    ratio = xp.exp(unit * xp.clip(xp.where(turning, xp.minimum(cautious, 0.5), cautious), _SLOWEST, 8))

    back = np.arange(len(mean), dtype=float)[::-1, None][-4:]
    carried = ratio[None] ** -back
    scale = (xp.maximum(size, stderr)[-4:] * carried).max(0)
    guess, noise = (divide(x[-4:] * carried, scale[None]) for x in (size, stderr))
    weight = 1 / (noise**2 + (0.15 * back * guess) ** 2 + 1e-8)
    pooled = xp.sqrt(((weight * guess).sum(0) / weight.sum(0)) ** 2 + 1 / weight.sum(0)) * scale
    least = (clear[-2:] * carried[-2:]).max(0)
    return Bias(
        xp.maximum(pooled, least) / (ratio - 1),
        clear[-1] / (xp.maximum(ratio, xp.maximum(refinement, xp.exp(unit * xp.minimum(now, 8)))) - 1),
        ratio,
        now < _STALLED,
    )
