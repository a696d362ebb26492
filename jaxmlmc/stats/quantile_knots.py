"""Nine evenly spaced knots about a quantile, at which quantiles and tail means have their features."""

import math

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array
from jaxmlmc.stats.accumulators import Means
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.distribution import AtPlaces, Places
from jaxmlmc.stats.knots import Knots, Placement, least_width
from jaxmlmc.stats.statistic_checks import Checks

OFFSETS = np.arange(-4.0, 5)
"""The knots, in widths from the centre. They are enough for a fit to halve the noise of a correction."""
CENTRE_KNOT = 4
"""The number of the knot at the centre."""
LAST_KNOT = len(OFFSETS) - 1
"""The number of the highest knot."""
HALF_SPAN = OFFSETS[-1]
"""The distance from the centre to either outermost knot, in widths."""
ZOOM = 4
"""The factor by which a new placement is narrower or wider than the last."""
SAMPLES_IN_TAIL = 30
"""The samples that must lie beyond a quantile. From so many on, their share is about normal."""
LEAST_PILOT = 2048
"""The outputs that place the knots, unless a far tail needs more."""


class QuantileKnots(Knots):
    """The knots about the quantiles of ``sign * output``. The placement's state is 1 where the centre is an atom."""

    def __init__(self, probabilities: Places, sign: int, pilot_size: int) -> None:
        self.probabilities = probabilities
        self.sign = sign
        self.pilot_size = pilot_size

    def first_placement(self, outputs: Array, layout: Layout) -> Array:
        """Let the knots span half of the tail on each side, or more if the pilot is too small to place them so well."""
        xp = namespace(outputs)
        components, samples = outputs.shape
        p = self.probabilities.values.reshape(-1, 1)
        half_of_tail = np.minimum(np.minimum(p, 1 - p) / 2, 0.15)
        reach = np.maximum(half_of_tail, 4 * np.sqrt(p * (1 - p) / samples))

        # Five order statistics for each column: the ends of the span, and the quantile with its two neighbours.
        ranks = np.ceil(samples * np.c_[p - reach, p, p, p, p + reach]) - 1 + [0, -1, 0, 1, 0]
        ordered = xp.sort(self.sign * outputs, axis=1)[:, np.clip(ranks, 0, samples - 1).astype(int)]
        low, before, centre, after, high = ordered.transpose(2, 1, 0).reshape(5, -1)
        has_one_before = np.repeat(ranks[:, 1] >= 0, components)
        has_one_after = np.repeat(ranks[:, 3] < samples, components)
        is_atom = ((before == centre) & has_one_before) | ((after == centre) & has_one_after)

        width = xp.maximum(high - centre, centre - low) / HALF_SPAN
        width = xp.where(width > 0, width, xp.tile(outputs.std(1), len(p)) / HALF_SPAN)
        return Placement(centre, xp.maximum(width, least_width(centre)), state=is_atom * 1.0).stacked()

    def positions(self) -> Array:
        """Return the knots in the units of the output, of shape ``(9, m)``."""
        rows = self.rows
        return rows.centre[None] + OFFSETS[:, None] * rows.width[None]

    def better_placement(self, quantile: Array, side: Array, is_on_atom: Array) -> Array:
        """Return a narrower placement about the estimated ``quantile``, or a wider one if that is outside the knots.

        ``side`` is 1 where the quantile turned out to be above all knots, -1 where it is below them, and otherwise 0.
        Where it ``is_on_atom``, the centre stays on that atom. All three have shape ``(m,)``.
        """
        xp = namespace(quantile)
        old = self.rows
        wider = Placement(old.centre + side * old.width * HALF_SPAN, old.width * ZOOM, state=0 * old.width)
        narrower = Placement(
            centre=xp.where(is_on_atom, old.centre, quantile),
            width=xp.maximum(old.width / ZOOM, least_width(quantile)),
            state=old.state * is_on_atom,
        )
        return xp.where((side != 0)[None], wider.stacked(), narrower.stacked())


class AroundQuantile(AtPlaces):
    """A statistic with one feature at each knot about the quantiles of ``sign * output`` at some ``probabilities``."""

    accumulator = Means(len(OFFSETS), tracked=(CENTRE_KNOT,))
    knots: QuantileKnots

    def __init__(self, probabilities: Places, sign: int = 1) -> None:
        smallest_tail = np.minimum(probabilities.values, 1 - probabilities.values).min()
        fewest_samples = math.ceil(SAMPLES_IN_TAIL / smallest_tail)
        self.places = probabilities
        self.checks = Checks(fewest_samples)
        self.knots = QuantileKnots(probabilities, sign, pilot_size=max(fewest_samples, LEAST_PILOT))


def at_knot(values: Array, knot: Array) -> Array:
    """Return, from ``values`` at all knots ``(9, m)``, the one at each column's own ``knot``."""
    return namespace(values).take_along_axis(values, knot[None], 0)[0]


def one_hot(knot: Array) -> Array:
    """Return weights ``(9, m)`` that are 1 at each column's own ``knot``, and 0 at the others."""
    return 1.0 * (np.arange(len(OFFSETS))[:, None] == knot[None])
