"""Downward-closed sets of multi-indices, and what the terms inside one say of those outside."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.convergence_rates import Bias, KnownRatio, estimate_bias

Index = tuple[int, ...]

_SWEEPS = 3  # how far back a term borrows from its predecessors
_MISFIT = 0.3  # relative error of predicting a term from its predecessor
_SIGNIFICANT = 2.0  # standard errors


def ordered(indices: Iterable[Index]) -> tuple[Index, ...]:
    """Without repeats, by total degree, so that every index comes after those below it."""
    return tuple(sorted(set(indices), key=lambda index: (sum(index), index[::-1])))


def box(top: Sequence[int]) -> list[Index]:
    """All indices up to ``top``, in row-major order."""
    return list(itertools.product(*(range(n + 1) for n in top)))


def simplex(degree: int, top: Sequence[float]) -> list[Index]:
    """All indices up to ``top`` whose parts add up to at most ``degree``."""
    if not top:
        return [()]
    return [(n, *rest) for n in range(int(min(degree, top[0])) + 1) for rest in simplex(degree - n, top[1:])]


def moved(index: Index, direction: int, steps: int) -> Index:
    return (*index[:direction], index[direction] + steps, *index[direction + 1 :])


def below(index: Index) -> list[Index]:
    """The indices one step down."""
    return [moved(index, i, -1) for i, n in enumerate(index) if n]


def lines(indices: Sequence[Index], direction: int) -> list[np.ndarray]:
    """The rows of each line of the set along ``direction``, from coarse to fine. The axis comes first."""
    found: dict[Index, list[int]] = {}
    for row in sorted(range(len(indices)), key=lambda row: sum(indices[row])):
        found.setdefault(moved(indices[row], direction, -indices[row][direction]), []).append(row)
    return [np.array(rows) for rows in found.values()]


class Rays(NamedTuple):
    """The half-lines that leave a set. Together they stand for everything outside it.

    Attributes:
        first: The first index of each.
        direction: The direction that it runs in.
        weight: Its share of its terms, since two rays may start at one index.
        sources: Rows of the set, of shape ``(rays, ndim)``. The least of their terms is the one before the first.
    """

    first: list[Index]
    direction: np.ndarray
    weight: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, indices: Sequence[Index]) -> "Rays":
        """A step from 0 to 1 follows no rate, so it starts a ray only where no other ray leads."""
        rows = {index: row for row, index in enumerate(indices)}
        ndim = len(indices[0])
        rays: list[tuple] = []
        for first in ordered({moved(index, i, 1) for index in indices for i in range(ndim)} - rows.keys()):
            along = [i for i in range(ndim) if first[i] > 1 and moved(first, i, -1) in rows]
            rays += [(first, i, 1 / len(along), [rows[moved(first, i, -1)]] * ndim) for i in along]
            if max(first) == 1 < sum(first) and all(index in rows for index in below(first)):
                sources = np.resize([rows[index] for index in below(first)], ndim).tolist()
                rays += [(first, i, 1.0, sources) for i in range(ndim) if first[i]]
        starts, direction, weight, origin = ([ray[field] for ray in rays] for field in range(4))
        return cls(starts, np.array(direction, int), np.array(weight), np.array(origin, int).reshape(-1, ndim))

    def room(self, top: Sequence[float]) -> np.ndarray:
        """How many indices of each ray lie within ``top``."""
        rays = zip(self.first, self.direction, strict=True)
        return np.array([(top[i] - at[i] + 1 if np.less_equal(at, top).all() else 0) for at, i in rays], float)


class Decay(NamedTuple):
    """How the mean differences on a set fall. The last axis of each array runs over the entries of the result.

    Attributes:
        size: A cautious size of each term.
        clear: The part of it that stands clear of the noise.
        ratio: The factor by which a step in each direction divides a term, on the low side.
        stalled: Whether a direction shows no decay.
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
        """The rates come from the axes. Each term is then pooled with what its predecessors predict: a sum of bare
        sizes over a long boundary would be a sum of noise, and one that is near zero by chance would end a run."""
        xp = namespace(mean)
        ndim = len(indices[0])
        rows = {index: row for row, index in enumerate(indices)}
        axes = [lines(indices, i)[0][1:] for i in range(ndim)]
        fits = [
            estimate_bias(mean[at], noise[at], refinement, known) if len(at) else Bias.none(mean[0])
            for at, known in zip(axes, known_ratios, strict=True)
        ]
        ratio = xp.stack([fit.ratio for fit in fits])
        above_rounding = [(abs(mean[at[-1:]]) > 4 * resolution[None]).any(0) for at in axes]
        stalled = xp.stack([fit.stalled & real for fit, real in zip(fits, above_rounding, strict=True)])

        before = np.array([[rows.get(moved(index, i, -1), 0) for i in range(ndim)] for index in indices])
        follows = (np.array(indices) > 1)[..., None]
        share = follows / np.maximum(follows.sum(1, keepdims=True), 1)
        carry = follows / ratio[None]
        pooled, doubt = mean, noise**2
        for _ in range(_SWEEPS):
            guess = (share * carry * pooled[before]).sum(1)
            spread = (share * carry**2 * doubt[before]).sum(1) + (_MISFIT * guess) ** 2
            gain = xp.where(follows.any(1), divide(spread, spread + noise**2, 1.0), 1)
            pooled, doubt = guess + gain * (mean - guess), gain * noise**2
        clear = xp.maximum(abs(mean) - _SIGNIFICANT * noise, 0)
        floor = xp.maximum(clear, xp.where(follows, carry * clear[before], 0).max(1))
        return cls(xp.maximum(xp.sqrt(pooled**2 + doubt), floor), clear, ratio, stalled)

    def beyond(self, rays: Rays, *, clear: bool = False) -> tuple[Array, Array]:
        """The first term of each ray, and the ratio of its terms. With ``clear``, as small as they may well be."""
        size, ratio = (self.clear, self.ratio**1.5) if clear else (self.size, self.ratio)
        ratio = ratio[rays.direction]
        return rays.weight[:, None] * size[rays.sources].min(1) / ratio, ratio

    def bias(self, rays: Rays, top: Sequence[float] | None = None) -> Bias:
        """The sum of the sizes of the terms outside the set, up to ``top`` if that is the target."""
        xp = namespace(self.size)
        room = np.full(len(rays.first), math.inf) if top is None else rays.room(top)

        def total(first: Array, ratio: Array) -> Array:
            return (first * (1 - ratio ** -np.minimum(room, 1e3)[:, None]) / (1 - 1 / ratio)).sum(0)

        is_open = np.isin(np.arange(len(self.ratio)), rays.direction[room > 0])
        stalled = xp.where(is_open[:, None], self.stalled, False).any(0)
        return Bias(total(*self.beyond(rays)), total(*self.beyond(rays, clear=True)), self.ratio.min(0), stalled)


def extend(indices: Sequence[Index], values: np.ndarray, ratio: np.ndarray, top: Sequence[int]) -> np.ndarray:
    """Non-negative ``values`` on a set, continued geometrically over the box up to ``top``.

    ``values`` is ``(indices, entries)``, ``ratio`` is ``(ndim, entries)``, and the entries stay the last axis.
    """
    shape = tuple(n + 1 for n in top)
    table = np.zeros((*shape, values.shape[1]))
    known = np.zeros((*shape, 1), bool)
    for index, value in zip(indices, values, strict=True):
        if np.less_equal(index, top).all():
            table[index], known[index] = value, True
    for index in box([min(n, 1) for n in top]):
        if not known[index] and sum(index) > 1:
            table[index] = np.min([table[moved(index, i, -1)] / ratio[i] for i, n in enumerate(index) if n], axis=0)
    for i in range(len(shape)):
        slabs, fixed = np.moveaxis(table, i, 0), np.moveaxis(known, i, 0)
        for n in range(2, shape[i]):
            slabs[n] = np.where(fixed[n], slabs[n], np.maximum(slabs[n], slabs[n - 1] / ratio[i]))
    return table
