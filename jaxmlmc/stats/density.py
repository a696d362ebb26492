"""The density of an output: a kernel estimate about the point, or on one side of it where the density jumps nearby."""

from typing import NamedTuple

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import namespace, quadratic_form
from jaxmlmc.stats.distribution import AtPoints, least_width, standard_deviation
from jaxmlmc.stats.estimand import Bounds, LevelStatistics, Noise, Reading

_BANDWIDTH = 0.35  # of the spread: it leaves a normal density a bias of 0.05%
_ATOM = 1e-4  # a value that has a larger probability is not a coincidence of rounding
_SIGNIFICANT = 3.5  # standard errors: a smooth density passes them in one reading of 2,000

# These four are needed by test_a_density_at_and_beside_an_edge.
_CLOSE = (1 / 10, 1 / 100, 1 / 1000)  # widths of the triangles that tell on which side of a jump a point lies
_LEAST_JUMP = 0.1  # a step of this share of the density is a jump, even if it grows with the width as a smooth one does
_CROWD = 0.05  # the share of a pilot within one width of its extreme that shows an edge; a normal tail has about 0.01
_FEWEST_IN_CROWD = 8  # the outputs that show an edge in a small pilot

# Each halving of the width doubles the cost. These many are spent on finding the side of a jump that a point lies on,
# and on getting clear of a spike. Needed by test_a_density_that_cannot_be_resolved_does_not_converge.
_HALVINGS_AT_A_JUMP, _HALVINGS_AT_A_SPIKE = 4, 10

_SYMMETRIC, _FEATURES = 4, 8 + len(_CLOSE)


def _weights(by_feature: dict[int, float]) -> np.ndarray:
    return np.array([[by_feature.get(feature, 0.0)] for feature in range(_FEATURES)])


_ESTIMATE = _weights({0: 4 / 3, 1: -1 / 3})
_CHECK = _weights({0: 4 / 3, 1: -5 / 3, 2: 1 / 3})
# The tents on both sides of the point add up to twice the triangle of their width, less that of half their width.
_EVEN = _weights({0: 2, 4: -1}), _weights({1: 2, 0: -1}), _weights({2: 2, 1: -1})
_ODD = _weights({5: 1}), _weights({6: 1}), _weights({7: 1})


class _Surroundings(NamedTuple):
    """What the features show near each point.

    Attributes:
        has_jump: Whether the density jumps within about a width of the point.
        side: 1 if the point belongs to the density on its right, and -1 if to that on its left. At an edge of the
            support itself, it belongs to the inside.
        undecided: Half the jump, where the density is positive on both sides and the samples do not tell ``side``.
        far: The error that a jump further off may cause. A narrower symmetric kernel soon gets clear of that.
        spike: How far the density very close to the point is above that on either side, as it is beside an atom.
    """

    has_jump: Array
    side: Array
    undecided: Array
    far: Array
    spike: Array


class Densities(AtPoints):
    """Triangular kernels of one, two and four widths. The first two make a kernel of fourth order, and the last two
    another, whose difference from it shows the bias. A fourth feature counts the outputs that equal the point.

    No symmetric kernel can see a jump at its centre. So the other features are a triangle of half a width, the odd
    parts of three tents that stand on one side of the point, and three very narrow triangles. Tents are continuous, and
    so have a pathwise derivative.

    The anchor's last row is ``1 + is_one_sided + 2 * halvings``. It is 0 in a saved run that has only the first four
    features.
    """

    share, pilot, may_be_unseen = _BANDWIDTH, 256, False

    @property
    def depth(self) -> int:  # type: ignore[override]
        return _SYMMETRIC if isinstance(self.placement, np.ndarray) and not self.placement[2].any() else _FEATURES

    def first_placement(self, outputs: Array, layout: Layout) -> Array:
        """Expect an edge at a point near the pilot's least or greatest output, if many others crowd against that."""
        xp, (point, width, _) = namespace(outputs), super().first_placement(outputs, layout)
        outputs, is_one_sided = self._tiled(outputs), False
        for end in (outputs.min(1), outputs.max(1)):
            crowd = (abs(outputs - end[:, None]) < width[:, None]).mean(1)
            is_crowded = crowd > max(_CROWD, _FEWEST_IN_CROWD / outputs.shape[1])
            is_one_sided = is_one_sided | (is_crowded & (abs(point - end) < width))
        return xp.stack([point, width, 1.0 + is_one_sided])

    def series(self, output: Array, layout: Layout) -> list[Array]:
        xp = namespace(output)
        point, width, _ = self.placement.astype(output.dtype)[..., None]
        offset = self._tiled(output) - point
        distance = abs(offset) / width

        def triangle(n: float) -> Array:
            return xp.maximum(1 - distance / n, 0) / n

        features = [*map(triangle, (1, 2, 4)), (distance == 0).astype(output.dtype)]
        if self.depth == _SYMMETRIC:
            return features
        halves = [triangle(0.5), *features[:2]]
        odd = [xp.sign(offset) * (2 * whole - half) for whole, half in zip(features, halves, strict=False)]
        return [*features, halves[0], *odd, *map(triangle, _CLOSE)]

    def read(self, total: Array, noise: Noise) -> Reading:
        xp, (point, width, state) = namespace(total), self.placement
        depth, halvings = len(total), xp.maximum(state - 1, 0) // 2
        total = xp.pad(total, ((0, _FEATURES - depth), (0, 0)))
        covariance = xp.pad(xp.nan_to_num(noise.covariance), ((0, _FEATURES - depth),) * 2 + ((0, 0),))
        in_widths = total / width[None], covariance / width[None, None] / width[None, None]
        near = _surroundings(*in_widths, noise.count * width, least_width(point) / width)
        has_jump, _, undecided, far, spike = (x * (depth == _FEATURES) for x in near)

        is_one_sided = (has_jump | ((state > 0) & (state % 2 == 0)))[None]
        one_sided, wider = _on_side(near.side[None], 0), _on_side(near.side[None], 1)
        weights = xp.where(is_one_sided, one_sided, _ESTIMATE) / width[None]
        check = xp.where(is_one_sided, wider - one_sided, _CHECK) / width[None]
        # The check is 15 times the bias if the density is smooth, 3 times if one side is read, and the bias at a kink.
        apart = abs((check * total).sum(0)) - 2 * standard_deviation(quadratic_form(check, covariance))
        interpolation_error = xp.maximum(xp.maximum(apart / 2, undecided), xp.maximum(far * ~is_one_sided[0], spike))

        # A kernel that has become so narrow that it holds no sample has not shown the density to be 0.
        one_sample = 1 / (noise.count * width)
        seen = abs((weights * total).sum(0)) + standard_deviation(quadratic_form(weights, covariance))
        is_empty = (halvings >= _HALVINGS_AT_A_JUMP) & (seen < one_sample / 100)
        interpolation_error = xp.where(is_empty, one_sample, interpolation_error)
        stays = is_empty | ((undecided > 0) & (halvings >= _HALVINGS_AT_A_JUMP))
        narrower = xp.stack([point, xp.maximum(width / 2, least_width(point)), 3 + has_jump + 2 * halvings])
        better_placement = xp.where(stays[None], self.placement, narrower)

        exists = (total[3] < _ATOM + total[0] / 1000) & ((spike == 0) | (halvings < _HALVINGS_AT_A_SPIKE))
        value = xp.where(exists, xp.maximum((weights * total).sum(0), 0), np.nan)
        return Reading(
            value[None], (weights * exists[None])[None, :depth], (interpolation_error * exists)[None], better_placement
        )

    def bounds(self, layout: Layout) -> Bounds:
        return ((0.0, np.inf),) * len(layout.shapes)

    def failed_checks(self, table: LevelStatistics, layout: Layout) -> list[str]:
        if not (is_atom := np.isnan(table.value)).any():
            return []
        places = self._by_column(self.columns(layout))[self.select(layout)][is_atom]
        return [
            f"the output has an atom at {places[0]:g}, or a density without bound, so no density exists there; use "
            "ml.CDF, or leave that point out"
        ]


def _on_side(sign: Array, first: int) -> Array:
    """Return the weights that extrapolate to the point from two tents on one side, the second twice as wide."""
    near, far = (_EVEN[i] + _ODD[i] * sign for i in (first, first + 1))
    return 2 * near - far


def _surroundings(densities: Array, covariance: Array, samples: Array, finest: Array) -> _Surroundings:
    """Read the features, given as ``densities``. A density of 1 puts so many ``samples`` into one width.

    A triangle of fewer widths than ``finest`` would see the rounding of the outputs, and is left out.
    """
    xp = namespace(densities)

    def mean(weights: Array) -> Array:
        return (weights * densities).sum(0)

    def noise(weights: Array, extra: Array = 0.0) -> Array:
        return _SIGNIFICANT * standard_deviation(quadratic_form(weights + 0 * densities, covariance) + extra)

    # The two sides of a smooth density differ by the cube of the width, and this combination by its fifth power.
    gap, wide_gap = (_on_side(1, first) - _on_side(-1, first) for first in (0, 1))
    jump = (8 * gap - wide_gap) / 7
    denser = xp.where(mean(gap) < 0, -1.0, 1.0)
    dense, sparse = _on_side(denser[None], 0), _on_side(-denser[None], 0)
    high, low = xp.maximum(mean(dense), 0), xp.maximum(mean(sparse), 0)
    is_sharp = (abs(mean(jump)) > _LEAST_JUMP * high) | (abs(mean(wide_gap)) < 3 * abs(mean(gap)))
    is_seen = is_sharp & (abs(mean(jump)) > noise(jump))
    has_jump = is_seen & (4 * abs(mean(_ODD[0])) > abs(mean(jump)))  # the narrowest tents differ by half of it or more
    far = (is_seen & ~has_jump) * abs(mean(jump)) / 8  # the bias where an edge hides from the symmetric check

    # Close to the point, the density is above the average of the two sides if the point belongs to the denser one.
    is_above, is_below, spike = False, False, 0 * high
    for row, n in enumerate(_CLOSE, _FEATURES - len(_CLOSE)):
        close = _weights({row: 1})
        excess = close - (dense + sparse) / 2
        # A narrow triangle that holds fewer samples than it should also shows less noise than it has.
        unseen = 2 / 3 * xp.maximum(-mean(excess), 0) / (n * samples)
        margin = xp.maximum(noise(excess, unseen), (high - low) / 8)
        margin = xp.where(n > finest, margin, np.inf)
        is_above, is_below = is_above | (mean(excess) > margin), is_below | (mean(excess) < -margin)
        spike = xp.maximum(spike, (mean(close) - 2 * high - noise(close - 2 * dense)) * (n > finest))
    is_undecided = has_jump & (low > xp.maximum(noise(sparse), high / 8)) & ~is_above & ~is_below
    return _Surroundings(has_jump, xp.where(is_below, -denser, denser), is_undecided * (high - low) / 2, far, spike)
