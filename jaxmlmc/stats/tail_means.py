"""The mean of a tail of the distribution, which is also called the conditional value at risk."""

from typing import Literal

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, ArrayLike
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.distribution import Places, standard_error
from jaxmlmc.stats.estimand import Noise, Reading
from jaxmlmc.stats.quantile_knots import (
    CENTRE_KNOT,
    HALF_SPAN,
    LAST_KNOT,
    OFFSETS,
    ZOOM,
    AroundQuantile,
    at_knot,
    one_hot,
)


class TailMeans(AroundQuantile):
    """The mean of the quantiles above ``p``, as the least over ``t`` of ``t + E max(output - t, 0) / (1 - p)``.

    That objective (Rockafellar and Uryasev, 2000) is estimated at each knot ``t``. It is flat about its least value, so
    a parabola through three knots has an error of second order.

    Args:
        probabilities: The values of ``p``.
        sign: 1 for the upper tail. With -1 it is the lower tail, which is the upper tail of ``-output`` at ``1 - p``.
    """

    def __init__(self, probabilities: ArrayLike, sign: Literal[1, -1]) -> None:
        p = np.array(probabilities, float)
        super().__init__(Places(p if sign > 0 else 1 - p), sign)
        self.sign = sign

    def features(self, output: Array, layout: Layout) -> list[Array]:
        xp = namespace(output)
        signed = self.sign * self.places.tiled(output)
        return [xp.maximum(signed - knot.astype(signed.dtype)[:, None], 0) for knot in self.knots.positions()]

    def read(self, totals: Array, noise: Noise) -> Reading:
        xp = namespace(totals)
        rows = self.knots.rows
        tail_mass = 1 - self.places.by_column(totals.shape[1])
        objective = OFFSETS[:, None] * rows.width[None] + totals / tail_mass[None]  # This leaves out the centre.
        least = objective.argmin(0)
        is_on_atom = (least == CENTRE_KNOT) & (rows.state > 0)

        # Find the vertex of the parabola through the knots about the least one, in widths from the middle of them.
        middle = xp.clip(least, 1, LAST_KNOT - 1)
        before, at_middle, after = (at_knot(objective, middle + shift) for shift in (-1, 0, 1))
        curvature = before - 2 * at_middle + after
        vertex = xp.where(least == middle, divide(before - after, 2 * curvature), least - middle)
        if xp is not np:
            vertex = jax.lax.stop_gradient(vertex)
        vertex = xp.where(is_on_atom, 0, vertex)
        weights = _parabola_weights(middle, vertex[None])

        # Past an outermost knot the objective may go on falling at the same rate, unless that fall is noise.
        fall_weights = (one_hot(middle) - one_hot(least)) / tail_mass[None]
        fall = at_middle - at_knot(objective, least) - 2 * standard_error(fall_weights, xp.nan_to_num(noise.covariance))
        side = xp.where(fall > 0, least - middle, 0) * 1.0
        error = xp.where(side != 0, fall * HALF_SPAN * ZOOM, abs(curvature) / 8 * ~is_on_atom)

        quantile = rows.centre + (middle - CENTRE_KNOT + vertex) * rows.width
        value = rows.centre + (weights * objective).sum(0)
        return Reading(
            value=self.sign * value[None],
            gradient=self.sign * (weights / tail_mass[None])[None],
            interpolation_error=error[None],
            better_placement=self.knots.better_placement(quantile, side, is_on_atom),
        )


def _parabola_weights(middle: Array, x: Array) -> Array:
    """Return Lagrange's weights ``(9, m)`` for the parabola through three knots, ``x`` widths from the ``middle``."""
    outer = one_hot(middle - 1) * x * (x - 1) / 2 + one_hot(middle + 1) * x * (x + 1) / 2
    return outer + one_hot(middle) * (1 - x**2)
