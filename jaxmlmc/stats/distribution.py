"""The distribution function at given points, and what it shares with densities, quantiles and tail means.

Each of these is wanted at some *places*, which are values of the output or probabilities. A column is one place and one
output component.
"""

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, ArrayLike, PyTree
from jaxmlmc.stats.array_namespace import namespace, quadratic_form
from jaxmlmc.stats.estimand import Bounds, Estimand, Noise, Reading, Traits, require_real
from jaxmlmc.stats.knots import Knots, Placement, least_width
from jaxmlmc.stats.statistic_checks import Checks

NORMAL_INTERQUARTILE_RANGE = 1.35
"""The distance between the quartiles of a normal law, in standard deviations."""
RAMP_WIDTH = 0.1
"""The width of the ramp that gives an indicator a derivative, as a share of the output's spread. The derivative is then
biased by a part in a thousand."""


class Places:
    """The places of a statistic. Its columns hold all output components at the first, then at the second, and so on."""

    def __init__(self, values: ArrayLike) -> None:
        self.values = np.array(values, float)
        self.count = self.values.size

    def by_column(self, columns: int) -> np.ndarray:
        """Return the place of each of so many columns."""
        return np.repeat(self.values.ravel(), columns // self.count)

    def tiled(self, output: Array) -> Array:
        """Return a flat output ``(output components, batch)`` once for each place, with shape ``(m, batch)``."""
        return namespace(output).tile(output, (self.count, 1)) if self.count > 1 else output

    def result_order(self, layout: Layout) -> np.ndarray:
        """Return the columns in the order of the result, which goes leaf by leaf, and within a leaf place by place."""
        by_place = np.arange(self.count * layout.size).reshape(self.count, -1)
        by_leaf = np.split(by_place, np.cumsum(layout.sizes)[:-1], axis=1)
        return np.concatenate([leaf.ravel() for leaf in by_leaf])


class AtPlaces(Estimand):
    """A statistic with one value for each place and output component. A sequence of places adds a first axis."""

    places: Places

    def layout(self, layout: Layout) -> Layout:
        shapes = [self.places.values.shape + shape for shape in layout.shapes]
        return Layout.real(require_real(layout, self.name).structure, shapes)

    def columns(self, layout: Layout) -> int:
        return self.places.count * require_real(layout, self.name).size

    def select(self, layout: Layout) -> np.ndarray:
        return self.places.result_order(require_real(layout, self.name))


class PointKnots(Knots):
    """Centres each column on its point, with a width that is a ``share`` of the output's spread."""

    def __init__(self, points: Places, share: float) -> None:
        self.points = points
        self.share = share

    def first_placement(self, outputs: Array, layout: Layout) -> Array:
        """Take as the spread the lesser of the standard deviation and what the quartiles make it for a normal law."""
        xp = namespace(outputs)
        samples = outputs.shape[1]
        low, high = xp.sort(outputs, axis=1)[:, [samples // 4, samples - 1 - samples // 4]].T
        as_if_normal = (high - low) / NORMAL_INTERQUARTILE_RANGE
        deviation = outputs.std(1)
        spread = xp.where(high > low, xp.minimum(as_if_normal, deviation), deviation)
        centre = xp.asarray(self.points.by_column(self.points.count * layout.size))
        width = xp.tile(self.share * xp.where(spread > 0, spread, 1), self.points.count)
        return Placement(centre, xp.maximum(width, least_width(centre)), state=0 * width).stacked()


class PointChecks(Checks):
    """Reports the points, and whether the values at them are cumulative probabilities or densities."""

    def __init__(self, points: Places, *, is_cumulative: bool) -> None:
        super().__init__()
        self.points = points
        self.is_cumulative = is_cumulative

    def description(self) -> dict[str, PyTree]:
        return {"points": self.points.values, "cumulative": self.is_cumulative}


class Probabilities(AtPlaces):
    """``P(output <= point)``, as the mean of an indicator without smoothing. Only its derivative needs a placement."""

    traits = Traits(finite_moment=0, is_probability=True)
    knots: PointKnots

    def __init__(self, points: ArrayLike) -> None:
        self.places = Places(points)
        self.knots = PointKnots(self.places, RAMP_WIDTH)
        self.checks = PointChecks(self.places, is_cumulative=True)

    def features(self, output: Array, layout: Layout) -> list[Array]:
        points = self.places.by_column(self.columns(layout))[:, None]
        output = self.places.tiled(output)
        width = None if self.knots.placement is None else self.knots.rows.width[:, None]
        return [indicator(output, points.astype(output.dtype), width)]

    def read(self, totals: Array, noise: Noise) -> Reading:
        """Return the totals, clipped and sorted. Sorting makes them rise, and cannot increase their error."""
        xp = namespace(totals)
        rank = np.argsort(np.argsort(self.places.values.ravel(), kind="stable"))
        by_point = xp.clip(totals.reshape(len(rank), -1), 0, 1)
        value = xp.sort(by_point, axis=0)[rank].reshape(1, -1)
        if xp is not np:  # The derivative is that of the totals as they are.
            value = totals + jax.lax.stop_gradient(value - totals)
        return Reading(value, gradient=xp.ones_like(totals)[None])

    def bounds(self, layout: Layout) -> Bounds:
        return ((0.0, 1.0),) * len(layout.shapes)


def indicator(output: Array, knot: Array, width: Array | None) -> Array:
    """Return ``output <= knot`` as 0 or 1. Under JAX it has the derivative of a ramp of that ``width`` on each side."""
    xp = namespace(output)
    value = (output <= knot).astype(output.dtype)
    if xp is np or width is None:
        return value
    offset = xp.clip((output - knot) / width, -1, 1)
    ramp = offset * abs(offset) / 2 - offset
    return value + (ramp - jax.lax.stop_gradient(ramp))


def standard_error(weights: Array, covariance: Array, extra_variance: Array | None = None) -> Array:
    """Return the standard error ``(m,)`` of a sum of totals with ``weights`` ``(c, m)``. It has no derivative.

    ``covariance`` is that of the totals, of shape ``(c, c, m)``.
    """
    variance = quadratic_form(weights, covariance)
    if extra_variance is not None:
        variance = variance + extra_variance
    xp = namespace(variance)
    if xp is not np:
        variance = jax.lax.stop_gradient(variance)
    return xp.sqrt(xp.maximum(variance, 0))
