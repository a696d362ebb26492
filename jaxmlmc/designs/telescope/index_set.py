"""The indices that a telescoping sum is over, with what a run has learned of how their corrections fall."""

import dataclasses
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxmlmc.designs.telescope.index_grid import TERM_KINDS, IndexGrid, stated_ratio
from jaxmlmc.stats.cautious_variances import upper_variances_by_level
from jaxmlmc.stats.convergence_rates import KnownRatio
from jaxmlmc.stats.growing_corrections import Growth
from jaxmlmc.stats.index_sets import Index, below, lines, moved, ordered
from jaxmlmc.stats.stream_names import StreamName

FINEST_RESOLUTION = 2**24
"""Without ``max_level``, the resolution stays within this factor of level 0: float32 could not tell finer steps."""
PATIENCE = 8
"""Without ``max_level``, corrections that have not begun to fall within this many levels end the run."""


class Cutoff(NamedTuple):
    """A direction in which the corrections have begun to grow again, and where and why they have."""

    direction: int
    growth: Growth


class KnownDecay(NamedTuple):
    """What a run knows of how the corrections fall, besides what the terms of its sum show.

    Attributes:
        corrections_below: The number of corrections up to the sum's start that are stable, and so tell the bias.
        measured_ratio: The factor by which the corrections are known to fall, or NaN, of shape ``(ndim, components)``.
        cutoff: Where the corrections have begun to grow again, if they have. The set ends before that.
    """

    corrections_below: int = 0
    measured_ratio: np.ndarray | None = None
    cutoff: Cutoff | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class IndexSet:
    """The indices ``a`` of the sum ``E f = sum of E D_a``. With each index, the set holds all those below it.

    Attributes:
        grid: Says what each index stands for.
        indices: The indices, of which the first is all zeros. Arrays with an axis for the terms are in this order, and
            a term's *position* is its place in it.
        known: What else is known of how the corrections fall.
    """

    grid: IndexGrid
    indices: tuple[Index, ...]
    known: KnownDecay = dataclasses.field(default_factory=KnownDecay)

    @property
    def names(self) -> list[StreamName]:
        """The name of each term's stream."""
        return [self.grid.name(index) for index in self.indices]

    @property
    def axes(self) -> list[np.ndarray]:
        """For each direction, the positions of the terms whose indices are 0 in all others, from coarse to fine."""
        return [lines(self.indices, direction)[0] for direction in range(self.grid.ndim)]

    @property
    def limit(self) -> Index:
        """The highest index that a run may add in each direction."""
        grid = self.grid
        default_finest = finest_level(grid.model.refinement, None)
        limit = [
            int(top) if top < math.inf else max(default_finest - start, 2)
            for top, start in zip(grid.top, grid.origin, strict=True)
        ]
        if cutoff := self.known.cutoff:
            limit[cutoff.direction] = cutoff.growth.last_sound
        return tuple(limit)

    def next_on_axis(self, direction: int) -> Index:
        """Return the first index on an axis that the set does not hold."""
        return moved(self.grid.zero, direction, len(self.axes[direction]))

    def on(self, indices: Iterable[Index], *, keep_order: bool = False) -> "IndexSet":
        """Return the set of other indices on the same grid. They are sorted by their degree, unless ``keep_order``."""
        return IndexSet(self.grid, tuple(indices) if keep_order else ordered(indices), self.known)

    def from_level(self, origin: Index, corrections_below: int = 0) -> "IndexSet":
        """Return the set of one term that starts at another level, below which so many corrections are stable."""
        grid = IndexGrid(self.grid.bound, origin)
        return IndexSet(grid, (grid.zero,), self.known._replace(corrections_below=corrections_below))

    def within(self, names: Iterable[StreamName]) -> "IndexSet":
        """Return the largest set with the same start whose terms, after the first, are all among these streams."""
        grid = self.grid
        available = {name for name in names if name.kind in TERM_KINDS}
        kept = {grid.zero}
        for index in ordered(map(grid.index, available)):
            if min(index) >= 0 and grid.name(index) in available and kept.issuperset(below(index)):
                kept.add(index)
        return self.on(kept)

    def with_measured_ratio(self, ratio: np.ndarray | None) -> "IndexSet":
        """Return the same set, whose bias takes the corrections to fall by these factors."""
        return IndexSet(self.grid, self.indices, self.known._replace(measured_ratio=ratio))

    def ending_before(self, cutoff: Cutoff) -> "IndexSet":
        """Return the set without the terms in which the corrections have grown again."""
        sound = (index for index in self.indices if index[cutoff.direction] <= cutoff.growth.last_sound)
        return IndexSet(self.grid, ordered(sound), self.known._replace(cutoff=cutoff))


def finest_level(refinement: float, top: float | None) -> int:
    """Return the finest level that a run may use: ``top``, or the default limit if that is ``None`` or infinite."""
    if top is not None and top < math.inf:
        return int(top)
    return round(math.log(FINEST_RESOLUTION, refinement))


def known_ratio(index_set: IndexSet, direction: int) -> KnownRatio | None:
    """Return the factor by which the corrections are measured to fall in a direction, or else stated to, if either."""
    measured = index_set.known.measured_ratio
    if measured is not None:
        return KnownRatio(measured[direction], is_measured=True)
    stated = stated_ratio(index_set.grid, direction)
    return None if stated is None else KnownRatio(np.array([stated]), is_measured=False)


def cautious_variances(
    index_set: IndexSet, variance: np.ndarray, kurtosis: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """Return the terms' variances, raised where few samples have given them.

    Each term is treated as a level of the line along which its index lies furthest out. ``variance`` and ``kurtosis``
    have the shape ``(terms, components)``.
    """
    refinement = index_set.grid.model.refinement
    cautious = np.zeros_like(variance)
    furthest_direction = np.argmax(index_set.indices, axis=1)
    for direction in range(index_set.grid.ndim):
        for line in lines(index_set.indices, direction):
            belongs = furthest_direction[line] == direction
            if belongs.any():
                along_line = upper_variances_by_level(variance[line], kurtosis[line], count[line], refinement)
                cautious[line[belongs]] = along_line[belongs]
    return cautious
