"""Downward-closed sets of multi-indices, and what the terms inside one say of those outside.

A set is a sequence of indices, and a *position* is a place in that sequence. Arrays of terms have the same order. The
term at an index is the mixed difference of multi-index Monte Carlo (Haji-Ali, Nobile and Tempone, 2016). The bias is
the sum of the terms outside the set, which are taken to fall geometrically in each direction.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.convergence_rates import NOISE_MARGIN, Bias, KnownRatio, estimate_bias

Index = tuple[int, ...]
"""A multi-index, which holds a level for each direction."""

POOLING_SWEEPS = 3
"""The number of steps back from which a term borrows, since each sweep pools it with its direct predecessors."""
PREDICTION_ERROR = 0.3
"""The relative error with which a term is predicted from its predecessors."""
ROUNDING_MARGIN = 4
"""A direction can count as stalled only if its last term is this many times as large as rounding could make it."""
HOPEFUL_ORDER_FACTOR = 1.5
"""The ratios are on the low side, so the least bias is worked out with this multiple of their orders."""
LONGEST_RAY = 1e3
"""The most terms of a ray that are summed. The rest of a geometric series is then negligible."""


def ordered(indices: Iterable[Index]) -> tuple[Index, ...]:
    """Return the indices without repeats, by total degree, so that every index comes after those below it."""
    return tuple(sorted(set(indices), key=lambda index: (sum(index), index[::-1])))


def box(top: Sequence[int]) -> list[Index]:
    """Return all indices up to and including ``top``, in row-major order."""
    return list(itertools.product(*(range(n + 1) for n in top)))


def simplex(degree: int, top: Sequence[float]) -> list[Index]:
    """Return all indices up to ``top``, which may be infinite, whose levels add up to at most ``degree``."""
    if not top:
        return [()]
    highest_first = int(min(degree, top[0]))
    return [(first, *rest) for first in range(highest_first + 1) for rest in simplex(degree - first, top[1:])]


def moved(index: Index, direction: int, steps: int) -> Index:
    """Return the index that lies so many ``steps`` further in one ``direction``."""
    return (*index[:direction], index[direction] + steps, *index[direction + 1 :])


def below(index: Index) -> list[Index]:
    """Return the indices that lie one step below this one."""
    return [moved(index, direction, -1) for direction, level in enumerate(index) if level > 0]


def lines(indices: Sequence[Index], direction: int) -> list[np.ndarray]:
    """Split a set into lines, each of which holds the indices that differ only in their level in ``direction``.

    A line is given as positions in ``indices``, from coarse to fine. The line through the origin, the axis, is first.
    """
    by_start: dict[Index, list[int]] = {}
    for position in sorted(range(len(indices)), key=lambda position: sum(indices[position])):
        index = indices[position]
        start = moved(index, direction, -index[direction])
        by_start.setdefault(start, []).append(position)
    return [np.array(positions) for positions in by_start.values()]


class _Ray(NamedTuple):
    """One of the :class:`Rays`, with the same fields."""

    first: Index
    direction: int
    weight: float
    sources: list[int]


class Rays(NamedTuple):
    """The half-lines of indices that leave a set. Together they stand for everything outside it.

    Attributes:
        first: The first index of each ray.
        direction: The direction that each runs in.
        weight: The share of its terms that each counts with, since two rays may start at one index.
        sources: Positions in the set, of shape ``(rays, ndim)``, with repeats where a ray has fewer. The least of their
            terms is taken as the one before the ray's first.
    """

    first: list[Index]
    direction: np.ndarray
    weight: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, indices: Sequence[Index]) -> "Rays":
        """Return the rays that start one step outside the set of ``indices``."""
        positions = {index: position for position, index in enumerate(indices)}
        ndim = len(indices[0])
        neighbours = {moved(index, direction, 1) for index in indices for direction in range(ndim)}
        rays = [ray for first in ordered(neighbours - positions.keys()) for ray in _rays_from(first, positions)]
        return cls(
            first=[ray.first for ray in rays],
            direction=np.array([ray.direction for ray in rays], int),
            weight=np.array([ray.weight for ray in rays]),
            sources=np.array([ray.sources for ray in rays], int).reshape(-1, ndim),
        )

    def room(self, top: Sequence[float]) -> np.ndarray:
        """Return how many indices of each ray lie within ``top``."""
        lengths = [
            top[direction] - first[direction] + 1 if np.less_equal(first, top).all() else 0
            for first, direction in zip(self.first, self.direction, strict=True)
        ]
        return np.array(lengths, float)


def _rays_from(first: Index, positions: Mapping[Index, int]) -> list[_Ray]:
    """Return the rays that start at an index outside a set, given the position of each index in the set.

    A step from level 0 to 1 follows no rate, so it starts a ray only where no other ray leads: at an index of zeros and
    two or more ones, whose predecessors are all in the set.
    """
    ndim = len(first)
    if max(first) > 1:
        along = [i for i in range(ndim) if first[i] > 1 and moved(first, i, -1) in positions]
        return [_Ray(first, i, weight=1 / len(along), sources=[positions[moved(first, i, -1)]] * ndim) for i in along]
    if sum(first) > 1 and all(index in positions for index in below(first)):
        sources = np.resize([positions[index] for index in below(first)], ndim).tolist()
        return [_Ray(first, i, weight=1.0, sources=sources) for i in range(ndim) if first[i] == 1]
    return []


class Decay(NamedTuple):
    """How the mean terms on a set fall.

    Attributes:
        size: A cautious size of each term, of shape ``(indices, components)``.
        clear: The part of that size that stands clear of the noise.
        ratio: The factor by which a step divides a term, on the low side, of shape ``(ndim, components)``.
        stalled: Whether a direction shows no decay, of the same shape.
    """

    size: Array
    clear: Array
    ratio: Array
    stalled: Array

    @classmethod
    def of(
        cls,
        indices: Sequence[Index],
        mean: Array,
        noise: Array,
        resolution: Array,
        refinement: float,
        known_ratios: Sequence[KnownRatio | None],
    ) -> "Decay":
        """Estimate each direction's ratio from the terms on its axis, and then the size of every term.

        Args:
            indices: The set.
            mean: The mean of each term, of shape ``(indices, components)``.
            noise: The standard errors of those means.
            resolution: The error that rounding the outputs can cause, for each component.
            refinement: The base to which orders are exponents.
            known_ratios: The ratio in each direction, as far as it is known.
        """
        xp = namespace(mean)
        ratios = []
        stalled = []
        for direction, known_ratio in zip(range(len(indices[0])), known_ratios, strict=True):
            axis = lines(indices, direction)[0]
            corrections = axis[1:]
            if len(corrections):
                bias = estimate_bias(mean[corrections], noise[corrections], refinement, known_ratio)
            else:
                bias = Bias.none(mean[0])
            is_above_rounding = (xp.abs(mean[corrections[-1:]]) > ROUNDING_MARGIN * resolution[None]).any(0)
            ratios.append(bias.ratio)
            stalled.append(bias.stalled & is_above_rounding)
        ratio = xp.stack(ratios)
        size, clear = _term_sizes(indices, mean, noise, ratio)
        return cls(size=size, clear=clear, ratio=ratio, stalled=xp.stack(stalled))

    def beyond(self, rays: Rays, *, clear: bool = False) -> tuple[Array, Array]:
        """Return the weighted first term of each ray, and the ratio of its terms, both ``(rays, components)``.

        They are cautious by default. With ``clear``, the terms are as small as they may well be.
        """
        size = self.clear if clear else self.size
        ratio = self.ratio**HOPEFUL_ORDER_FACTOR if clear else self.ratio
        ray_ratio = ratio[rays.direction]
        return rays.weight[:, None] * size[rays.sources].min(1) / ray_ratio, ray_ratio

    def bias(self, rays: Rays, top: Sequence[float] | None = None) -> Bias:
        """Return the sum of the sizes of the terms outside the set, up to the index ``top`` if that is the target.

        A ray of ``n`` terms adds the geometric series ``first * (1 - ratio**-n) / (1 - 1 / ratio)``.
        """
        xp = namespace(self.size)
        lengths = np.full(len(rays.first), math.inf) if top is None else rays.room(top)
        summed_terms = np.minimum(lengths, LONGEST_RAY)[:, None]

        def sum_over_rays(*, clear: bool) -> Array:
            first, ratio = self.beyond(rays, clear=clear)
            return (first * (1 - ratio**-summed_terms) / (1 - 1 / ratio)).sum(0)

        has_terms_left = np.isin(np.arange(len(self.ratio)), rays.direction[lengths > 0])
        stalled = xp.where(has_terms_left[:, None], self.stalled, False).any(0)
        return Bias(
            size=sum_over_rays(clear=False), least=sum_over_rays(clear=True), ratio=self.ratio.min(0), stalled=stalled
        )


def _term_sizes(indices: Sequence[Index], mean: Array, noise: Array, ratio: Array) -> tuple[Array, Array]:
    """Return a cautious size of each term, and the part of it that stands clear of the noise.

    Each term is pooled with what its predecessors predict, as in a Kalman filter. A sum of bare sizes over a long
    boundary would be a sum of noise, and a term that is near zero by chance would end a run. The arguments are those of
    :meth:`Decay.of`, with the ``ratio`` of each direction.
    """
    xp = namespace(mean)
    positions = {index: position for position, index in enumerate(indices)}
    # The first two axes of these four arrays run over the indices and the directions.
    predecessor = np.array([[positions.get(moved(index, i, -1), 0) for i in range(len(index))] for index in indices])
    follows_rate = (np.array(indices) > 1)[..., None]
    share = follows_rate / np.maximum(follows_rate.sum(1, keepdims=True), 1)
    step_factor = follows_rate / ratio[None]

    pooled = mean
    pooled_variance = noise**2
    for _ in range(POOLING_SWEEPS):
        predicted = (share * step_factor * pooled[predecessor]).sum(1)
        carried_variance = (share * step_factor**2 * pooled_variance[predecessor]).sum(1)
        prediction_variance = carried_variance + (PREDICTION_ERROR * predicted) ** 2
        own_weight = divide(prediction_variance, prediction_variance + noise**2, 1.0)
        own_weight = xp.where(follows_rate.any(1), own_weight, 1)
        pooled = predicted + own_weight * (mean - predicted)
        pooled_variance = own_weight * noise**2

    clear = xp.maximum(xp.abs(mean) - NOISE_MARGIN * noise, 0)
    clear_from_predecessors = xp.where(follows_rate, step_factor * clear[predecessor], 0).max(1)
    least_size = xp.maximum(clear, clear_from_predecessors)
    return xp.maximum(xp.sqrt(pooled**2 + pooled_variance), least_size), clear


def extend(indices: Sequence[Index], values: np.ndarray, ratio: np.ndarray, top: Sequence[int]) -> np.ndarray:
    """Continue non-negative ``values`` on a set geometrically, over the box of all indices up to ``top``.

    ``values`` has shape ``(indices, components)``, and ``ratio``, by which a step divides them, has
    ``(ndim, components)``. The result has one axis for each direction, and a last one for the components.
    """
    shape = tuple(n + 1 for n in top)
    table = np.zeros((*shape, values.shape[1]))
    is_known = np.zeros((*shape, 1), bool)
    for index, value in zip(indices, values, strict=True):
        if np.less_equal(index, top).all():
            table[index] = value
            is_known[index] = True

    # A missing index of zeros and two or more ones gets the least that any of its predecessors predicts.
    for index in box([min(n, 1) for n in top]):
        if not is_known[index] and sum(index) > 1:
            predictions = [table[moved(index, i, -1)] / ratio[i] for i, level in enumerate(index) if level > 0]
            table[index] = np.min(predictions, axis=0)

    # From level 2 on, a missing index gets the most that any direction predicts.
    for direction, levels in enumerate(shape):
        by_level = np.moveaxis(table, direction, 0)  # This is a view, so it writes into the table.
        is_known_by_level = np.moveaxis(is_known, direction, 0)
        for level in range(2, levels):
            continued = np.maximum(by_level[level], by_level[level - 1] / ratio[direction])
            by_level[level] = np.where(is_known_by_level[level], by_level[level], continued)
    return table
