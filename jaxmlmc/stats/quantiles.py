"""Quantiles, read off the distribution function at nine knots. An array has shape ``(m,)`` unless it says otherwise."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, ArrayLike
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.distribution import Places, indicator, standard_error
from jaxmlmc.stats.estimand import Noise, Reading, Traits
from jaxmlmc.stats.knots import Placement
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

CUBIC_FIT = np.linalg.pinv(np.vander(OFFSETS, 4, increasing=True))
"""The matrix that maps values at the knots to the coefficients of their least-squares cubic, the constant first."""
QUINTIC_FIT = np.linalg.pinv(np.vander(OFFSETS, 6, increasing=True))
"""The same for a quintic, whose difference from the cubic shows the cubic's error."""
CUBIC_RESIDUALS = np.eye(len(OFFSETS)) - np.vander(OFFSETS, 4, increasing=True) @ CUBIC_FIT
"""The matrix that maps values at the knots to their residuals from the cubic."""
SIGNIFICANT_RESIDUAL = 3.5
"""The standard errors beyond which a residual rejects the cubic. Noise takes one of nine so far in one run of 200."""


class Quantiles(AroundQuantile):
    """The features are the indicators of ``output <= knot``, without smoothing.

    Where a cubic fits their means, the quantile is read off that, which averages the crossings of all knots. Elsewhere,
    as at an atom or a kink, it is interpolated between two knots. If the centre is an atom, the knot before it is just
    below it.
    """

    traits = Traits(finite_moment=0, may_be_unseen=False)

    def __init__(self, probabilities: ArrayLike) -> None:
        super().__init__(Places(probabilities))

    def features(self, output: Array, layout: Layout) -> list[Array]:
        output = self.places.tiled(output)
        rows = self.knots.rows
        indicators = [
            indicator(output, knot.astype(output.dtype)[:, None], rows.width[:, None]) for knot in self._positions()
        ]
        hits_atom = (rows.state > 0)[:, None] & (output == rows.centre.astype(output.dtype)[:, None])
        indicators[CENTRE_KNOT - 1] = indicators[CENTRE_KNOT - 1] - hits_atom.astype(output.dtype)
        return indicators

    def read(self, totals: Array, noise: Noise) -> Reading:
        xp = namespace(totals)
        p = self.places.by_column(totals.shape[1])
        rows = self.knots.rows
        cdf = _DistributionFunction(self._positions(), totals, noise)
        line = _interpolate(cdf, p, rows)
        cubic = _fit_cubic(cdf, p, rows, start=line.quantile)
        side = _side_of_knots(cdf, p, line)

        quantile = xp.where(cubic.fits, cubic.quantile, line.quantile)
        # An error in the distribution function moves the quantile the other way, by that error over the density.
        gradient = -xp.where(
            cubic.fits[None], cubic.weights * cubic.inverse_density[None], line.weights * line.inverse_density[None]
        )
        error = xp.where(cubic.fits, cubic.error, line.error)
        error = xp.where(side != 0, rows.width * HALF_SPAN * ZOOM, error)
        if xp is not np:  # The derivative is that of the linearisation, also where the value is clipped or on an atom.
            linear = (jax.lax.stop_gradient(gradient) * totals).sum(0)
            quantile = jax.lax.stop_gradient(quantile - linear) + linear
        better_placement = self.knots.better_placement(quantile, side, line.is_on_atom)
        return Reading(quantile[None], gradient[None], error[None], better_placement)

    def _positions(self) -> Array:
        """Return the knots ``(9, m)``, with the one before an atom moved onto the atom."""
        rows = self.knots.rows
        is_before_atom = (OFFSETS == -1)[:, None] & (rows.state > 0)[None]
        return namespace(rows.centre).where(is_before_atom, rows.centre[None], self.knots.positions())


class _Crossing(NamedTuple):
    """The ``position`` at which a probability is reached, a ``share`` of the way through the cell below ``upper``."""

    position: Array
    upper: Array
    share: Array


class _DistributionFunction:
    """The estimates of ``P(output <= knot)``. ``knots``, ``values`` and ``rising`` have shape ``(9, m)``."""

    def __init__(self, knots: Array, values: Array, noise: Noise) -> None:
        self.xp = namespace(values)
        self.knots = knots
        self.values = values
        self.noise = noise
        self._covariance = self.xp.nan_to_num(noise.covariance)
        self.rising: Array = self.xp.stack([values[: knot + 1].max(0) for knot in range(len(values))])
        """The running maximum of the values. A sum of noisy corrections need not rise by itself."""

    def weighted_sum(self, weights: Array) -> Array:
        """Return the sum of the values over the knots, with ``weights`` of shape ``(9, m)``."""
        return (weights * self.values).sum(0)

    def stderr(self, weights: Array) -> Array:
        """Return the standard error of the :meth:`weighted_sum`."""
        return standard_error(weights, self._covariance)

    def beyond_noise(self, weights: Array) -> Array:
        """Return the size of the :meth:`weighted_sum`, less two standard errors."""
        return self.xp.abs(self.weighted_sum(weights)) - 2 * self.stderr(weights)

    def crossing(self, p: Array) -> _Crossing:
        """Return where the straight lines between the knots reach ``p``, or the outermost knot if they do not."""
        upper = self.xp.clip((self.rising < p[None]).sum(0), 1, LAST_KNOT)
        below = at_knot(self.rising, upper - 1)
        above = at_knot(self.rising, upper)
        share = self.xp.clip(divide(p - below, above - below, 1.0 * (p > below)), 0, 1)
        position = at_knot(self.knots, upper - 1) * (1 - share) + at_knot(self.knots, upper) * share
        return _Crossing(position, upper, share)


class _Line(NamedTuple):
    """A quantile that is interpolated between two knots.

    Attributes:
        quantile: The estimate.
        weights: The weights ``(9, m)`` of the knots in the distribution function at the quantile.
        inverse_density: How far the quantile moves for each unit of probability.
        error: The interpolation error.
        uncertainty: All that noise and the finest level could change the distribution function by, at the quantile.
        is_on_atom: Whether the two knots are the two sides of an atom.
    """

    quantile: Array
    weights: Array
    inverse_density: Array
    error: Array
    uncertainty: Array
    is_on_atom: Array


def _interpolate(cdf: _DistributionFunction, p: np.ndarray, placement: Placement) -> _Line:
    """Read the quantile at ``p`` off the straight line between the knots on either side of it."""
    xp = cdf.xp
    crossing = cdf.crossing(p)
    upper = crossing.upper
    weights = one_hot(upper - 1) * (1 - crossing.share)[None] + one_hot(upper) * crossing.share[None]
    uncertainty = xp.maximum(3 * cdf.stderr(weights) + abs((weights * cdf.noise.finest_correction).sum(0)), 1e-9)
    inverse_density = _inverse_density(cdf, p, crossing, uncertainty)

    cell_width = at_knot(cdf.knots, upper) - at_knot(cdf.knots, upper - 1)
    cell_mass = at_knot(cdf.rising, upper) - at_knot(cdf.rising, upper - 1)
    second_differences = [one_hot(knot - 1) - 2 * one_hot(knot) + one_hot(knot + 1) for knot in _inner_knots(upper)]
    curvature = xp.maximum(*map(cdf.beyond_noise, second_differences))
    bend = xp.clip(divide(curvature, cell_mass), 0, 1)  # This is 1 where a jump lies between the two knots.
    error = cell_width * bend * (1 + 3 * bend) / 8

    is_on_atom = cell_width == 0
    quantile = xp.where(is_on_atom, placement.centre, crossing.position)
    return _Line(quantile, weights, inverse_density, error, uncertainty, is_on_atom)


def _inner_knots(upper: Array) -> tuple[Array, Array]:
    """Return the knots ``upper - 1`` and ``upper``, each moved inwards if it is an outermost one."""
    xp = namespace(upper)
    return xp.maximum(upper - 1, 1), xp.minimum(upper, LAST_KNOT - 1)


def _inverse_density(cdf: _DistributionFunction, p: np.ndarray, crossing: _Crossing, uncertainty: Array) -> Array:
    """Return the slope of the quantile function at ``p``.

    It is the steeper of the slopes across the whole ``uncertainty`` on each side, so that the edge of an atom counts.
    Beyond the knots, the function goes on as it was between the quantile and the outermost knot.
    """
    xp = cdf.xp
    knot_below, knot_above = _inner_knots(crossing.upper)
    slopes = []
    for sign, inner, outermost in ((-1, knot_below, 0), (1, knot_above, LAST_KNOT)):
        mass_beyond = xp.clip(sign * (p - cdf.rising[outermost]) + uncertainty, 0, uncertainty)
        outer_mass = xp.maximum(abs(cdf.rising[outermost] - at_knot(cdf.rising, inner)), uncertainty / ZOOM**2)
        distance_beyond = mass_beyond * abs(cdf.knots[outermost] - at_knot(cdf.knots, inner)) / outer_mass
        distance_within = abs(cdf.crossing(p + sign * uncertainty).position - crossing.position)
        slopes.append((distance_within + distance_beyond) / uncertainty)
    return xp.maximum(*slopes)


class _Cubic(NamedTuple):
    """A quantile that is read off a cubic. The first four attributes are as in :class:`_Line`.

    Attributes:
        fits: Whether the cubic may be used. It must have no significant residual, and rise through the quantile well
            inside the knots, and the centre must not be an atom.
    """

    quantile: Array
    weights: Array
    inverse_density: Array
    error: Array
    fits: Array


def _fit_cubic(cdf: _DistributionFunction, p: np.ndarray, placement: Placement, start: Array) -> _Cubic:
    """Read the quantile at ``p`` off the least-squares cubic through all knots, by Newton's method from ``start``."""
    xp = cdf.xp
    coefficients = _matrix_product(CUBIC_FIT, cdf.values)
    offset = (start - placement.centre) / placement.width
    for _ in range(3):
        slope = coefficients[1] + offset * (2 * coefficients[2] + 3 * offset * coefficients[3])
        excess = (_powers(offset, 4) * coefficients).sum(0) - p
        offset = xp.clip(offset - divide(excess, slope), -HALF_SPAN, HALF_SPAN)
    weights = _matrix_product(CUBIC_FIT.T, _powers(offset, 4))
    quintic_weights = _matrix_product(QUINTIC_FIT.T, _powers(offset, 6))

    negligible = 1e-3 * cdf.stderr(weights)
    is_within_noise = []
    for residual in CUBIC_RESIDUALS[:, :, None]:
        allowed = SIGNIFICANT_RESIDUAL * cdf.stderr(residual + 0 * cdf.values) + negligible
        is_within_noise.append(xp.abs(cdf.weighted_sum(residual)) <= allowed)
    fits = xp.stack(is_within_noise).all(0) & (slope > 0) & (xp.abs(offset) < OFFSETS[-2]) & (placement.state == 0)

    inverse_density = placement.width / xp.where(fits, slope, 1)
    error = xp.maximum(cdf.beyond_noise(weights - quintic_weights), 0) * inverse_density
    return _Cubic(placement.centre + offset * placement.width, weights, inverse_density, error, fits)


def _side_of_knots(cdf: _DistributionFunction, p: np.ndarray, line: _Line) -> Array:
    """Return 1 where the quantile is clearly above all knots, -1 where it is clearly below them, and otherwise 0."""
    # Where no indicator has varied, the standard error of a binomial share stands in for the measured one.
    binomial = 3 * cdf.xp.sqrt(p * (1 - p) / cdf.noise.samples) * (cdf.stderr(line.weights) == 0)
    margin = 2 * cdf.xp.maximum(line.uncertainty, binomial) / 3
    return 1.0 * (p > cdf.rising[-1] + margin) - 1.0 * (p < cdf.rising[0] - margin)


def _powers(x: Array, count: int) -> Array:
    """Return ``1, x, x**2`` and so on, along a new first axis of length ``count``."""
    return namespace(x).stack([x**n for n in range(count)])


def _matrix_product(matrix: np.ndarray, columns: Array) -> Array:
    """Return ``matrix @ columns``, at full precision on any device."""
    return (matrix[:, :, None] * columns[None]).sum(1)
