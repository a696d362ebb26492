"""The quantile function of a continuous law, as a piecewise cubic in the normal score."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.inputs.law_base import FromNormal, Parameter, ScoreRange, in_jax_dtype, largest_draw
from jaxmlmc.inputs.law_functions import LawFunctions
from jaxmlmc.inputs.table_lookup import (
    FAR_SCORE,
    MAX_SCORE,
    TAIL_TOLERANCE,
    flat_positions,
    last_row_where,
    look_up,
    made_monotone,
)

_MAX_PROBABILITY_ERROR = 5e-8
"""The error in probability that a piece may have. It is half a rounding of float32."""
_FIRST_WIDTH = 0.5
"""The width of the pieces in the normal score, before any is halved."""
_MAX_PIECES = 2**15
"""Halving stops once so many pieces still need it, since a quantile function that needs more is noise."""
_GUIDE_CELLS_PER_UNIT = 64
"""The cells of the guide table in a unit of the score, which leave a smooth law one or two pieces to search among."""
_POINTS_PER_UNIT = 6
"""The points that the first pieces fit in a unit of the score."""
_CUBIC_FROM_VALUES = np.linalg.inv(np.vander(np.linspace(0, 1, 4), increasing=True))
"""The matrix that turns the values at 0, 1/3, 2/3 and 1 into the coefficients of their cubic, lowest power first."""
_SIXTHS = np.array([1, 3, 5])
"""The points at which a cubic is checked, in sixths of its piece. They lie halfway between those that it fits."""
_SLOPE_IN_BERNSTEIN_BASIS = [[0, 1, 0, 0], [0, 1, 1, 0], [0, 1, 2, 3]]
"""The matrix that gives a cubic's derivative in Bernstein's basis. If no coefficient is negative, the cubic rises."""


class _Piece(NamedTuple):
    """A piece of a quantile function: a cubic in ``t = (z - start) * inverse_width``, for ``t`` from 0 to 1.

    ``coefficients`` has the shape ``(4, coordinates)``, with the lowest power first.
    """

    start: float
    inverse_width: float
    coefficients: np.ndarray


class ContinuousTable(FromNormal):
    """A continuous law whose quantile function is read from cubic pieces.

    A guide table gives the first piece of each of its equal cells, and a short binary search goes on from there.
    The table ends at ``MAX_SCORE``, or at ``FAR_SCORE`` if the law's functions have far tails.

    Attributes:
        support: The least and the greatest value of each coordinate.
    """

    def __init__(self, law: LawFunctions) -> None:
        self.shape = law.shape
        self.support = law.support()
        self._faithful = law.faithful
        self._reach = reach = MAX_SCORE if law.faithful is None else FAR_SCORE
        starts = np.arange(-reach, reach, _FIRST_WIDTH)
        self._quantiles = made_monotone(law.quantiles(np.linspace(-reach, reach, 3 * len(starts) + 1)))
        fitted = self._quantiles[3 * np.arange(len(starts))[:, None] + np.arange(4)]
        pieces = _refined_pieces(law, starts, fitted)
        self._starts = np.array([piece.start for piece in pieces])
        self._inverse_widths = np.array([piece.inverse_width for piece in pieces])
        self._coefficients = np.array([piece.coefficients for piece in pieces])
        cell_edges = np.linspace(-reach - 1, reach + 1, 2 * (reach + 1) * _GUIDE_CELLS_PER_UNIT + 1)
        guide = np.searchsorted(self._starts, cell_edges, "right") - 1
        self._guide = np.maximum(guide, 0).astype(np.int32)
        self._search_depth = int(np.diff(guide).max()).bit_length()

    def _parameters(self) -> list[Parameter]:
        """Return the quantiles at the scores from -5 to 5, in steps of 1/6."""
        outer_points = (self._reach - 5) * _POINTS_PER_UNIT
        return [self._quantiles[outer_points:-outer_points]]

    def faithful_range(self) -> ScoreRange:
        """Return the scores between which a table with far tails is right, at the present precision."""
        assert self._faithful is not None
        low, high = self._range_without_overflow()
        return ScoreRange(max(low, self._faithful.low), min(high, self._faithful.high))

    def _range_without_overflow(self) -> ScoreRange:
        """Return the scores beyond which the draws stay constant. A far tail ends before it would overflow."""
        if self._faithful is None:
            return ScoreRange(-MAX_SCORE, MAX_SCORE)
        scores = np.linspace(-self._reach, self._reach, len(self._quantiles))
        held = scores[(abs(self._quantiles) < largest_draw()).all(1)]
        return ScoreRange(float(held.min(initial=0)), float(held.max(initial=0)))

    def _from_normal(self, z: jax.Array) -> jax.Array:
        """Return the quantiles at the normal scores ``z``, each from the cubic of the piece that it falls into.

        The guide is a uniform grid of scores, which gives the piece at which the search for each starts.
        """
        z = jnp.clip(z, *self._range_without_overflow())
        starts = in_jax_dtype(self._starts)
        cell = jnp.floor(z * float(_GUIDE_CELLS_PER_UNIT)).astype(np.int32) + len(self._guide) // 2
        first_piece = look_up(self._guide, cell)
        piece = last_row_where(lambda row: look_up(starts, row) <= z, first_piece, self._search_depth, len(starts))
        t = (z - look_up(starts, piece)) * look_up(in_jax_dtype(self._inverse_widths), piece)
        position = flat_positions(self.shape, piece)
        a, b, c, d = (look_up(in_jax_dtype(self._coefficients[:, power].ravel()), position) for power in range(4))
        return a + t * (b + t * (c + t * d))


def _refined_pieces(law: LawFunctions, starts: np.ndarray, fitted: np.ndarray) -> list[_Piece]:
    """Halve pieces until their cubics are accurate and rise, and return them in order.

    Kinks and gaps in the law get short straight pieces.

    Args:
        law: The law whose quantiles are fitted.
        starts: The scores at which the first pieces begin, of shape ``(pieces,)``.
        fitted: The quantiles at four equally spaced scores of each piece, of shape ``(pieces, 4, coordinates)``.
    """
    pieces = []
    width = _FIRST_WIDTH
    while len(starts):
        checked = law.quantiles((starts[:, None] + width * _SIXTHS / 6).ravel()).reshape(len(starts), 3, -1)
        checked = np.fmin(np.fmax(checked, fitted[:, :-1]), fitted[:, 1:])
        allowed_error = _allowed_score_error(starts, width)
        if law.faithful is not None:  # The logarithm of a tail probability changes by about z in a unit of z.
            allowed_error = np.minimum(allowed_error, TAIL_TOLERANCE / (4 * FAR_SCORE))
        cubics, is_good = _fit_cubics(fitted, checked, allowed_error / width)

        is_straight = ~is_good & ((width <= allowed_error) | (len(starts) > _MAX_PIECES))
        cubics[is_straight, 1] = (fitted[:, 3] - fitted[:, 0])[is_straight]
        cubics[is_straight, 2:] = 0
        is_done = is_good | is_straight
        for start, cubic in zip(starts[is_done], cubics[is_done], strict=True):
            pieces.append(_Piece(start, 1 / width, cubic))

        # The seven points that a piece has by now are the four points of each of its halves.
        seven_points = np.insert(fitted[~is_done], [1, 2, 3], checked[~is_done], axis=1)
        fitted = np.r_[seven_points[:, :4], seven_points[:, 3:]]
        width /= 2
        starts = np.r_[starts[~is_done], starts[~is_done] + width]
    return sorted(pieces, key=lambda piece: piece.start)


def _allowed_score_error(starts: np.ndarray, width: float) -> np.ndarray:
    """Return the error in the normal score that each piece may have.

    It is the allowed error in probability over the normal density. A cap keeps tail probabilities right to 0.2% down to
    1e-8, and roughly right beyond.
    """
    nearest_score = np.minimum(abs(starts), abs(starts + width))
    from_probability = _MAX_PROBABILITY_ERROR * math.sqrt(2 * math.pi) * np.exp(nearest_score**2 / 2)
    cap = np.where(nearest_score < 5.5, 3e-4, 0.02)
    return np.minimum(from_probability, cap)


def _fit_cubics(fitted: np.ndarray, checked: np.ndarray, allowed_error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cubic through the four points of each piece, and whether it rises and meets the three points between.

    Args:
        fitted: The values to fit, of shape ``(pieces, 4, coordinates)``. The coefficients have that shape too.
        checked: The values halfway between those, of shape ``(pieces, 3, coordinates)``.
        allowed_error: The error in the argument that each piece may have, as a share of its width.
    """
    first = fitted[:, :1]
    cubics = np.einsum("pk,nke->npe", _CUBIC_FROM_VALUES, fitted - first)
    predicted = np.einsum("kp,npe->nke", np.vander(_SIXTHS / 6, 4, increasing=True), cubics) + first
    local_slope = 6 * np.minimum(checked - fitted[:, :-1], fitted[:, 1:] - checked)
    rounding = 8 * np.spacing(np.abs(fitted).max(1, keepdims=True)) + 1e-300
    is_accurate = np.abs(predicted - checked) <= allowed_error[:, None, None] * local_slope + rounding
    is_rising = np.einsum("kp,npe->nke", _SLOPE_IN_BERNSTEIN_BASIS, cubics) >= -32 * rounding
    cubics[:, 0] = fitted[:, 0]
    return cubics, (is_accurate & is_rising).all((1, 2))
