"""Outputs that are kept, so that sample reuse evaluates each outcome once on each level."""

import bisect
from collections.abc import Callable

import numpy as np

from jaxmlmc.sampling.resident_outputs import Stretch

BYTES_PER_NUMBER = 8
"""A stored number is counted as a float64."""


class Store:
    """Keeps the outputs of the first samples of each level from ``coarsest`` up, in at most ``memory`` bytes in all.

    The i-th level may use the share ``2 / ((i + 2) (i + 3))`` of that. Sample counts fall faster than these shares do,
    so it is the cheapest levels that overflow first.
    """

    def __init__(self, memory: int, coarsest: int) -> None:
        self._memory = memory
        self._coarsest = coarsest
        self._components = 1  # The first output that arrives tells the true number.
        self._stretches: dict[int, list[Stretch]] = {}

    def get(self, level: int, start: int, stop: int, evaluate: Callable[[int, int], list[Stretch]]) -> list[Stretch]:
        """Return stretches that cover samples ``start`` to ``stop`` of a level, in order.

        ``evaluate(start, stop)`` is called for the samples that are not kept, which are then kept if there is room.
        """
        stretches: list[Stretch] = []
        for kept in self._overlapping(level, start, stop):
            if start < kept.start:
                stretches += evaluate(start, kept.start)
            stretches.append(kept)
            start = kept.stop
        if start < stop:
            stretches += evaluate(start, stop)
        for stretch in stretches:
            self._keep(level, stretch)
        return stretches

    def lost(self, level: int, start: int, stop: int, drawn: float) -> int:
        """Return how many of samples ``start`` to ``stop`` will have to be evaluated again on a level.

        They are those beyond the level's capacity, and those among the ``drawn`` so far that the store does not hold.
        """
        end_of_room = min(max(self._capacity(level), start), stop)
        end_of_drawn = max(min(end_of_room, int(drawn)), start)
        kept = sum(
            min(stretch.stop, end_of_drawn) - max(stretch.start, start)
            for stretch in self._overlapping(level, start, end_of_drawn)
        )
        return (stop - end_of_room) + (end_of_drawn - start - kept)

    def _overlapping(self, level: int, start: int, stop: int) -> list[Stretch]:
        """Return the stretches of a level that hold any of samples ``start`` to ``stop``, in order."""
        stretches = self._stretches.get(level, [])
        first = bisect.bisect_right(stretches, start, key=lambda stretch: stretch.stop)
        end = bisect.bisect_left(stretches, stop, key=lambda stretch: stretch.start)
        return stretches[first:end]

    def _capacity(self, level: int) -> int:
        """Return the number of samples that a level's share of the memory holds."""
        i = level - self._coarsest
        return 2 * self._memory // ((i + 2) * (i + 3) * BYTES_PER_NUMBER * self._components)

    def _keep(self, level: int, stretch: Stretch) -> None:
        """Keep the part of a stretch that lies within the level's capacity, unless some of that is kept already."""
        self._components = stretch.values.shape[1]
        stop = min(stretch.stop, self._capacity(level))
        if stop <= stretch.start or self._overlapping(level, stretch.start, stop):
            return
        values = stretch.values
        if stop < stretch.stop and isinstance(values, np.ndarray):
            values = values[..., : stop - stretch.start].copy()
        stretches = self._stretches.setdefault(level, [])
        bisect.insort(stretches, Stretch(stretch.start, stop, values), key=lambda kept: kept.start)
