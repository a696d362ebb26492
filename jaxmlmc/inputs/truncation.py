"""The numerics of a truncated law: the normal scores of its bounds, and normal numbers restricted to lie between."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Array, Law
from jaxmlmc.inputs.law_base import broadcast_parameter, from_normal, normal_cdf, numpy_unless_traced
from jaxmlmc.inputs.laws import LogNormal, Normal

INFINITE_SCORE = 1e3
"""The number of standard deviations that stands for an infinite bound."""
_MAX_SEARCHED_SCORE = 13.0
"""The search for a normal score goes this far on each side, since float32 has no smaller probability."""
_BISECTIONS = 48
"""The number of times that the search for a normal score halves its range."""


def bound_score(law: Law, bound: jax.Array, *, upper: bool) -> jax.Array:
    """Return the normal score of a bound, for a law whose draws rise with their normal numbers.

    For a lower bound, that is the least normal number whose draw is ``bound`` or more. For an ``upper`` one, it is the
    greatest whose draw is at most ``bound``. It is found by bisection, and has the derivative of an implicit function.
    """

    def draw(z: jax.Array) -> jax.Array:
        return from_normal(law, z)

    def halve(_: jax.Array, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        left, right = bracket
        middle = (left + right) / 2
        value = lax.stop_gradient(draw(middle))
        is_below = value <= bound if upper else value < bound
        return jnp.where(is_below, middle, left), jnp.where(is_below, right, middle)

    furthest = jnp.full(jnp.shape(bound), _MAX_SEARCHED_SCORE)
    left, right = lax.fori_loop(0, _BISECTIONS, halve, (-furthest, furthest))
    z = lax.stop_gradient(left if upper else right)
    if not jnp.issubdtype(jax.eval_shape(draw, z).dtype, jnp.floating):
        return z
    # Adding Newton's step and taking its value away again leaves only its derivative, which is the implicit one.
    value, slope = jax.jvp(draw, (z,), (jnp.ones_like(z),))
    is_smooth = (slope > 0) & (abs(z) < _MAX_SEARCHED_SCORE - 1)
    newton_step = jnp.where(is_smooth, bound - value, 0) / lax.stop_gradient(jnp.where(is_smooth, slope, 1))
    return z + newton_step - lax.stop_gradient(newton_step)


def positions_within(values: np.ndarray, low: Array, high: Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the last position in the sorted vector ``values`` that lie between each pair of bounds."""
    floats = values if values.dtype.kind == "f" else values.astype(float)
    first = floats.searchsorted(_comparable_bound(floats, low))
    last = floats.searchsorted(_comparable_bound(floats, high), "right") - 1
    return first, last


def _comparable_bound(values: np.ndarray, bound: Array) -> np.ndarray:
    """Return ``bound`` in a form that can be compared with the sorted floats ``values``, if one of them was rounded.

    If the values are narrower than float64, the bound is rounded as they were. Otherwise a bound that is the float32
    rounding of a fractional value is replaced by the value that it stands for.
    """
    if values.dtype != np.float64:
        limits = np.finfo(values.dtype)
        return np.clip(bound, limits.min, limits.max).astype(values.dtype)
    rounded = np.clip(values, -3e38, 3e38).astype(np.float32)
    nearest = np.minimum(rounded.astype(float).searchsorted(bound), len(values) - 1)
    is_rounded_value = (rounded[nearest] == bound) & (values[nearest] % 1 != 0)
    return np.where(is_rounded_value, values[nearest], bound)


def truncated_normal_quantile(low: jax.Array, high: jax.Array, z: jax.Array) -> jax.Array:
    """Return the quantile of a standard normal law that is truncated to ``[low, high]``, at the probability of ``z``.

    That is the ``x`` with ``Phi(x) = Phi(low) Phi(-z) + Phi(high) Phi(z)``, where ``Phi`` is the normal distribution
    function. It is solved for in logarithms, from the nearer tail.
    """
    from jax.scipy.special import log_ndtr

    log_weight_of_high = log_ndtr(z)
    log_weight_of_low = log_ndtr(-z)

    def log_tail(sign: int) -> jax.Array:
        """Return ``log Phi(sign * x)``."""
        return jnp.logaddexp(log_ndtr(sign * low) + log_weight_of_low, log_ndtr(sign * high) + log_weight_of_high)

    log_below = log_tail(1)
    log_above = log_tail(-1)
    x = _inverse_log_cdf(jnp.where(log_below < log_above, log_below, log_above))
    return jnp.where(log_below < log_above, x, -x)


def _inverse_log_cdf(log_p: jax.Array) -> jax.Array:
    """Return the standard normal quantile at ``exp(log_p)``, even where that probability would underflow."""
    from jax.scipy.special import log_ndtr, ndtri

    constant_log_p = lax.stop_gradient(log_p)
    square = jnp.maximum(-2 * constant_log_p, 100)  # Far out, x**2 is close to this.
    x = jnp.where(
        constant_log_p > -50,
        ndtri(jnp.exp(jnp.maximum(constant_log_p, -50))),
        -jnp.sqrt(square - jnp.log(2 * math.pi * square)),
    )
    # Two steps of Newton's method improve that guess. The last one also gives the derivative.
    for target in (constant_log_p, log_p):
        reached = log_ndtr(x)
        slope = jnp.where(x < -30, -x, jnp.exp(-x * x / 2 - reached) / math.sqrt(2 * math.pi))
        x = x - (reached - target) / slope
    return x


def score_width(law: Normal, low: Array, high: Array) -> Array:
    """Return the distance between two bounds in the normal score of ``law``, without subtracting two scores.

    It is ``INFINITE_SCORE`` where the range is unbounded in the score.
    """
    xp = numpy_unless_traced([law.loc, law.scale, low, high])
    is_logarithmic = isinstance(law, LogNormal)
    is_bounded = xp.isfinite(low) & xp.isfinite(high) & ((low > 0) | (not is_logarithmic))
    low = xp.where(is_bounded, low, 1)
    high = xp.where(is_bounded, high, 2)
    span = xp.log1p(xp.maximum(high - low, 0) / low) if is_logarithmic else high - low
    return xp.where(is_bounded, span / xp.maximum(law.scale, 1e-30), INFINITE_SCORE)


def redrawn_if_narrow(
    x: jax.Array, z: jax.Array, law: Normal, low: Array, high: Array, middle_score: jax.Array
) -> jax.Array:
    """Return the draws ``x`` of a truncated normal law, replaced where its range is too narrow to resolve.

    There the normal score is not used. The logarithm of the density is taken for a straight line, whose slope is given
    by the score at the middle of the range. The error of that line is the square of the width, and that of the score is
    a rounding over the width. ``z`` holds the normal numbers from which ``x`` was made.
    """
    width = score_width(law, low, high)
    is_narrow = width < 2 * float(jnp.finfo(z.dtype).eps) ** (1 / 3)
    if not (is_traced(is_narrow) or np.any(is_narrow)):
        return x
    xp = numpy_unless_traced(is_narrow)
    low = xp.where(is_narrow, low, 1)
    high = xp.where(is_narrow, high, 2)
    start, span, width, is_narrow = (
        broadcast_parameter(xp.asarray(each), z.shape) for each in (low, high - low, width, is_narrow)
    )
    u = normal_cdf(z)
    decay = jnp.where(is_narrow, middle_score * width, 0)
    share = _truncated_exponential_quantile(u, decay)
    rise = start * jnp.expm1(share * jnp.log1p(span / start)) if isinstance(law, LogNormal) else share * span
    return jnp.where(is_narrow, start + rise, x)


def _truncated_exponential_quantile(u: jax.Array, decay: jax.Array) -> jax.Array:
    """Return the quantile at ``u`` of the law on ``[0, 1]`` whose density is proportional to ``exp(-decay * x)``."""
    is_flat = abs(decay) < 1e-3
    nonzero_decay = jnp.where(is_flat, 1, decay)
    to_first_order = u - decay * u * (1 - u) / 2
    exact = -jnp.log1p(u * jnp.expm1(-nonzero_decay)) / nonzero_decay
    return jnp.minimum(jnp.where(is_flat, to_first_order, exact), 1)
