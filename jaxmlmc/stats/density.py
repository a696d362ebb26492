"""The density of an output: a kernel estimate about the point, or on one side of it where the density jumps nearby.

The features are triangular kernels of one, two and four widths. The first two make a kernel of fourth order, and the
last two another, whose difference from it shows the bias. A fourth feature counts the outputs that equal the point.

No symmetric kernel can see a jump at its centre. So the other features are a triangle of half a width, the odd parts of
three *tents*, which are triangles that stand on one side of the point, and three very narrow triangles. Tents are
continuous, and so have a pathwise derivative.
"""

from typing import NamedTuple

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, ArrayLike
from jaxmlmc.stats.accumulators import Means
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.distribution import AtPlaces, Places, PointChecks, PointKnots, standard_error
from jaxmlmc.stats.estimand import Bounds, Noise, Reading, Traits
from jaxmlmc.stats.knots import Placement, least_width

BANDWIDTH = 0.35
"""The first width, as a share of the output's spread. It leaves a normal density a bias of 0.05%."""
ATOM_PROBABILITY = 1e-4
"""A value that has a larger probability than this is an atom, and not a coincidence of rounding."""
SIGNIFICANT_ERRORS = 3.5
"""The standard errors beyond which a difference counts. A smooth density passes them in one reading of 2,000."""
NARROW_WIDTHS = (1 / 10, 1 / 100, 1 / 1000)
"""The widths of the triangles that tell on which side of a jump a point lies. Needed by
``test_a_density_at_and_beside_an_edge``."""
LEAST_JUMP = 0.1
"""A step of this share of the density is a jump, even if it grows with the width as a smooth one does. Needed by
``test_a_density_at_and_beside_an_edge``."""
SHARE_AT_AN_EDGE = 0.05
"""The share of a pilot within one width of its extreme that shows an edge; a normal tail has about 0.01. Needed by
``test_a_density_at_and_beside_an_edge``."""
OUTPUTS_AT_AN_EDGE = 8
"""The outputs within one width of the extreme that show an edge in a small pilot. Needed by
``test_a_density_at_and_beside_an_edge``."""
HALVINGS_AT_A_JUMP = 4
"""The halvings of the width that are spent on finding the side of a jump that a point lies on. Each doubles the cost.
Needed by ``test_a_density_that_cannot_be_resolved_does_not_converge``."""
HALVINGS_AT_A_SPIKE = 10
"""The halvings of the width that are spent on getting clear of a spike. Needed by
``test_a_density_that_cannot_be_resolved_does_not_converge``."""

# The numbers of the features. Saved runs depend on their order.
_ONE_WIDTH, _TWO_WIDTHS, _FOUR_WIDTHS, _AT_POINT, _HALF_WIDTH = range(5)
_ODD_PARTS = (5, 6, 7)
_NARROW_TRIANGLES = (8, 9, 10)
_BASIC_FEATURES = 4
_ALL_FEATURES = 11


def _weights(by_feature: dict[int, float]) -> np.ndarray:
    """Return weights of shape ``(all features, 1)``, which are 0 for the features that are not named."""
    return np.array([[by_feature.get(feature, 0.0)] for feature in range(_ALL_FEATURES)])


_SYMMETRIC_ESTIMATE = _weights({_ONE_WIDTH: 4 / 3, _TWO_WIDTHS: -1 / 3})
_SYMMETRIC_CHECK = _weights({_ONE_WIDTH: 4 / 3, _TWO_WIDTHS: -5 / 3, _FOUR_WIDTHS: 1 / 3})
# The tents on both sides of the point add up to twice the triangle of their width, less that of half their width.
_EVEN_TENTS = (
    _weights({_ONE_WIDTH: 2, _HALF_WIDTH: -1}),
    _weights({_TWO_WIDTHS: 2, _ONE_WIDTH: -1}),
    _weights({_FOUR_WIDTHS: 2, _TWO_WIDTHS: -1}),
)
_ODD_TENTS = tuple(_weights({feature: 1}) for feature in _ODD_PARTS)


class _DensityKnots(PointKnots):
    """The placement's state is ``1 + is_one_sided + 2 * halvings``, where the halvings are those of the width so far.

    It is 0 in a saved run that has only the first four features.
    """

    pilot_size = 256

    def first_placement(self, outputs: Array, layout: Layout) -> Array:
        """Expect an edge at a point near the pilot's least or greatest output, if many others crowd against that."""
        xp = namespace(outputs)
        rows = Placement(*super().first_placement(outputs, layout))
        outputs = self.points.tiled(outputs)
        least_share = max(SHARE_AT_AN_EDGE, OUTPUTS_AT_AN_EDGE / outputs.shape[1])

        def is_at_edge(extreme: Array) -> Array:
            share = (xp.abs(outputs - extreme[:, None]) < rows.width[:, None]).mean(1)
            return (share > least_share) & (xp.abs(rows.centre - extreme) < rows.width)

        is_one_sided = is_at_edge(outputs.min(1)) | is_at_edge(outputs.max(1))
        return rows._replace(state=1.0 + is_one_sided).stacked()

    @property
    def feature_count(self) -> int:
        if isinstance(self.placement, np.ndarray) and not self.rows.state.any():
            return _BASIC_FEATURES
        return _ALL_FEATURES

    @property
    def halvings(self) -> Array:
        """How often the width of each column has been halved."""
        state = self.rows.state
        return namespace(state).maximum(state - 1, 0) // 2

    @property
    def is_one_sided(self) -> Array:
        """Whether the pilot or an earlier reading showed a jump near the point of each column."""
        state = self.rows.state
        return (state > 0) & (state % 2 == 0)

    def halved(self, is_one_sided: Array) -> Array:
        """Return the placement ``(3, m)`` with half the width, which remembers where it ``is_one_sided``."""
        rows = self.rows
        width = namespace(rows.width).maximum(rows.width / 2, least_width(rows.centre))
        return Placement(rows.centre, width, state=1 + is_one_sided + 2 * (self.halvings + 1)).stacked()


class _DensityChecks(PointChecks):
    """Fails where the density does not exist, which its reading shows by a NaN."""

    def failed_checks(self, value: Array, layout: Layout) -> list[str]:
        is_atom = np.isnan(value)
        if not is_atom.any():
            return []
        points = self.points.by_column(len(value))[self.points.result_order(layout)]
        return [
            f"the output has an atom at {points[is_atom][0]:g}, or a density without bound, so no density exists "
            "there; use ml.CDF, or leave that point out"
        ]


class Densities(AtPlaces):
    """The density of each output component at some points."""

    traits = Traits(finite_moment=0, may_be_unseen=False)
    knots: _DensityKnots

    def __init__(self, points: ArrayLike) -> None:
        self.places = Places(points)
        self.knots = _DensityKnots(self.places, BANDWIDTH)
        self.checks = _DensityChecks(self.places, is_cumulative=False)

    @property
    def accumulator(self) -> Means:
        return Means(self.knots.feature_count)

    def features(self, output: Array, layout: Layout) -> list[Array]:
        xp = namespace(output)
        rows = self.knots.rows
        offset = self.places.tiled(output) - rows.centre.astype(output.dtype)[:, None]
        distance = abs(offset) / rows.width.astype(output.dtype)[:, None]

        def triangle(widths: float) -> Array:
            return xp.maximum(1 - distance / widths, 0) / widths

        one, two, four = map(triangle, (1, 2, 4))
        basic = [one, two, four, (distance == 0).astype(output.dtype)]
        if self.knots.feature_count == _BASIC_FEATURES:
            return basic
        half = triangle(0.5)
        odd_parts = [xp.sign(offset) * (2 * wide - narrow) for wide, narrow in ((one, half), (two, one), (four, two))]
        return [*basic, half, *odd_parts, *map(triangle, NARROW_WIDTHS)]

    def read(self, totals: Array, noise: Noise) -> Reading:
        xp = namespace(totals)
        rows = self.knots.rows
        halvings = self.knots.halvings
        feature_count = len(totals)
        missing = (0, _ALL_FEATURES - feature_count)
        totals = xp.pad(totals, (missing, (0, 0)))
        covariance = xp.pad(xp.nan_to_num(noise.covariance), (missing, missing, (0, 0)))
        near = _surroundings(_Kernels(totals, covariance, noise.samples, rows))
        if feature_count == _BASIC_FEATURES:
            near = near.ignored()

        is_one_sided = near.has_jump | self.knots.is_one_sided
        one_sided = _one_sided_weights(near.side[None], first_tent=0)
        wider = _one_sided_weights(near.side[None], first_tent=1)
        # A one-sided check is too noisy to show a bias of second order, so Richardson extrapolation removes that.
        third_order = (4 * one_sided - wider) / 3
        weights = xp.where(is_one_sided[None], third_order, _SYMMETRIC_ESTIMATE) / rows.width[None]
        check = xp.where(is_one_sided[None], wider - one_sided, _SYMMETRIC_CHECK) / rows.width[None]
        # The check is 15 times the bias if the density is smooth, and the bias itself at a kink.
        disagreement = abs((check * totals).sum(0)) - 2 * standard_error(check, covariance)
        error = xp.maximum(
            xp.maximum(disagreement / 2, near.undecided), xp.maximum(near.far_error * ~is_one_sided, near.spike)
        )

        # A kernel that has become so narrow that it holds no sample has not shown the density to be 0.
        density_of_one_sample = 1 / (noise.samples * rows.width)
        seen = abs((weights * totals).sum(0)) + standard_error(weights, covariance)
        is_empty = (halvings >= HALVINGS_AT_A_JUMP) & (seen < density_of_one_sample / 100)
        error = xp.where(is_empty, density_of_one_sample, error)
        keeps_width = is_empty | ((near.undecided > 0) & (halvings >= HALVINGS_AT_A_JUMP))
        stays_one_sided = near.has_jump | (is_one_sided & near.may_hide_an_edge)
        better_placement = xp.where(keeps_width[None], self.knots.placement, self.knots.halved(stays_one_sided))

        # One sample may round to the point by chance. Its share of the samples is then just its standard error.
        at_point = totals[_AT_POINT] - standard_error(_weights({_AT_POINT: 1}) + 0 * totals, covariance)
        has_no_atom = at_point < ATOM_PROBABILITY + totals[_ONE_WIDTH] / 1000
        exists = has_no_atom & ((near.spike == 0) | (halvings < HALVINGS_AT_A_SPIKE))
        value = xp.where(exists, xp.maximum((weights * totals).sum(0), 0), np.nan)
        gradient = (weights * exists[None])[:feature_count]
        return Reading(value[None], gradient[None], (error * exists)[None], better_placement)

    def bounds(self, layout: Layout) -> Bounds:
        return ((0.0, np.inf),) * len(layout.shapes)


def _one_sided_weights(side: Array | int, first_tent: int) -> Array:
    """Return the weights that extrapolate to the point from two tents on one ``side``, the second twice as wide."""
    near, far = (_EVEN_TENTS[tent] + _ODD_TENTS[tent] * side for tent in (first_tent, first_tent + 1))
    return 2 * near - far


class _Kernels:
    """The totals of all features, in the units of a density.

    Attributes:
        densities: The totals over the width, of shape ``(all features, m)``.
        covariance: Their covariance.
        samples_per_width: The samples that a density of 1 puts into one width.
        narrowest: The widths below which a triangle would see the rounding of the outputs.
    """

    def __init__(self, totals: Array, covariance: Array, samples: Array, placement: Placement) -> None:
        width = placement.width
        self.densities = totals / width[None]
        self.covariance = covariance / width[None, None] / width[None, None]
        self.samples_per_width = samples * width
        self.narrowest = least_width(placement.centre) / width

    def estimate(self, weights: Array) -> Array:
        """Return the sum of the densities over the features, with these ``weights``."""
        return (weights * self.densities).sum(0)

    def noise(self, weights: Array, extra_variance: Array | None = None) -> Array:
        """Return the size that the :meth:`estimate` must pass to be significant."""
        return SIGNIFICANT_ERRORS * standard_error(weights + 0 * self.densities, self.covariance, extra_variance)


class _Surroundings(NamedTuple):
    """What the features show near each point. All arrays have shape ``(m,)``.

    Attributes:
        has_jump: Whether the density jumps within about a width of the point.
        may_hide_an_edge: Whether the samples are so few that even a jump to 0 could have gone unseen.
        side: 1 if the point belongs to the density on its right, and -1 if to that on its left. At an edge of the
            support itself, it belongs to the inside.
        undecided: Half the jump, where the density is positive on both sides and the samples do not tell ``side``.
        far_error: The error that a jump further off may cause. A narrower symmetric kernel soon gets clear of that.
        spike: How far the density very close to the point is above that on either side, as it is beside an atom.
    """

    has_jump: Array
    may_hide_an_edge: Array
    side: Array
    undecided: Array
    far_error: Array
    spike: Array

    def ignored(self) -> "_Surroundings":
        """Return surroundings that show nothing, for a run that lacks the features to see them."""
        never, zero = self.has_jump & False, 0 * self.side
        return _Surroundings(never, never, self.side, zero, zero, zero)


def _surroundings(kernels: _Kernels) -> _Surroundings:
    """Look for a jump or a spike near each point."""
    xp = namespace(kernels.densities)
    estimate = kernels.estimate

    # The two sides of a smooth density differ by the cube of the width, and this combination by its fifth power.
    gap, wide_gap = (_one_sided_weights(1, first) - _one_sided_weights(-1, first) for first in (0, 1))
    jump = (8 * gap - wide_gap) / 7
    denser_side = xp.where(estimate(gap) < 0, -1.0, 1.0)
    dense = _one_sided_weights(denser_side[None], first_tent=0)
    sparse = _one_sided_weights(-denser_side[None], first_tent=0)
    high = xp.maximum(estimate(dense), 0)
    low = xp.maximum(estimate(sparse), 0)
    jump_size = xp.abs(estimate(jump))
    is_sharp = (jump_size > LEAST_JUMP * high) | (xp.abs(estimate(wide_gap)) < 3 * xp.abs(estimate(gap)))
    is_seen = is_sharp & (jump_size > kernels.noise(jump))
    # If the jump is near the point, the narrowest tents differ by half of it or more.
    has_jump = is_seen & (4 * xp.abs(estimate(_ODD_TENTS[0])) > jump_size)
    far_error = (is_seen & ~has_jump) * jump_size / 8  # This is the bias where an edge hides from the symmetric check.

    # Close to the point, the density is above the average of the two sides if the point belongs to the denser one.
    is_above = is_below = xp.zeros_like(has_jump)
    spike = 0 * high
    for feature, widths in zip(_NARROW_TRIANGLES, NARROW_WIDTHS, strict=True):
        narrow = _weights({feature: 1})
        is_resolved = widths > kernels.narrowest
        excess = narrow - (dense + sparse) / 2
        # A narrow triangle that holds fewer samples than it should also shows less noise than it has.
        unseen_variance = 2 / 3 * xp.maximum(-estimate(excess), 0) / (widths * kernels.samples_per_width)
        margin = xp.maximum(kernels.noise(excess, unseen_variance), (high - low) / 8)
        margin = xp.where(is_resolved, margin, np.inf)
        is_above = is_above | (estimate(excess) > margin)
        is_below = is_below | (estimate(excess) < -margin)
        spike = xp.maximum(spike, (estimate(narrow) - 2 * high - kernels.noise(narrow - 2 * dense)) * is_resolved)

    is_undecided = has_jump & (low > xp.maximum(kernels.noise(sparse), high / 8)) & ~is_above & ~is_below
    side = xp.where(is_below, -denser_side, denser_side)
    may_hide_an_edge = ~is_seen & (kernels.noise(jump) > high / 2)
    return _Surroundings(has_jump, may_hide_an_edge, side, is_undecided * (high - low) / 2, far_error, spike)
