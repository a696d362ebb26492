"""Outputs that are kept, so that sample reuse evaluates each outcome once on each level."""

import bisect
from collections.abc import Callable

import numpy as np

from jaxmlmc.sampling.resident_outputs import Stretch


class Store:
    """Keeps the first samples of each level from ``coarsest`` up, in at most ``memory`` bytes in all.

    The i-th level may use ``2 / ((i + 2) (i + 3))`` of that. Sample counts fall faster than these shares do, so it is
    the cheapest levels that overflow first.
    """

    def __init__(self, memory: int, coarsest: int) -> None:
        self._memory, self._coarsest, self._entries = memory, coarsest, 1
        self._stretches: dict[int, list[Stretch]] = {}

    def get(self, level: int, start: int, stop: int, evaluate: Callable[[int, int], list[Stretch]]) -> list[Stretch]:
        """Stretches that cover these samples, in order. ``evaluate`` is called for those that are not kept."""
        found = list[Stretch]()
        for stretch in self._overlapping(level, start, stop):
            found += [*evaluate(start, stretch.start), stretch] if start < stretch.start else [stretch]
            start = stretch.stop
        found += evaluate(start, stop) if start < stop else []
        for stretch in found:
            self._keep(level, stretch)
        return found

    def lost(self, level: int, start: int, stop: int, drawn: float) -> int:
        """How many of these samples will have to be evaluated again, on a level that has ``drawn`` so far."""
        edge = min(max(self._capacity(level), start), stop)
        old = max(min(edge, int(drawn)), start)
        kept = sum(min(each.stop, old) - max(each.start, start) for each in self._overlapping(level, start, old))
        return stop - edge + old - start - kept

    def _overlapping(self, level: int, start: int, stop: int) -> list[Stretch]:
        stretches = self._stretches.get(level, [])
        first = bisect.bisect_right(stretches, start, key=lambda each: each.stop)
        return stretches[first : bisect.bisect_left(stretches, stop, key=lambda each: each.start)]

    def _capacity(self, level: int) -> int:
        i = level - self._coarsest
        return 2 * self._memory // ((i + 2) * (i + 3) * 8 * self._entries)

    def _keep(self, level: int, stretch: Stretch) -> None:
        self._entries = stretch.values.shape[1]
        stop = min(stretch.stop, self._capacity(level))
        if stop <= stretch.start or self._overlapping(level, stretch.start, stop):
            return
        if stop < stretch.stop and isinstance(stretch.values, np.ndarray):
            stretch = stretch._replace(values=stretch.values[..., : stop - stretch.start].copy())
        bisect.insort(self._stretches.setdefault(level, []), stretch._replace(stop=stop), key=lambda each: each.start)
