"""Outputs that are kept, so that sample reuse evaluates each outcome once on each level."""

import bisect
from collections.abc import Callable

import numpy as np

from jaxmlmc.sampling.runs import Run


class Store:
    """Keeps the first samples of each level from ``coarsest`` up, in at most ``memory`` bytes in all.

    The i-th level may use ``2 / ((i + 2) (i + 3))`` of that. Sample counts fall faster than these shares do, so it is
    the cheapest levels that overflow first.
    """

    def __init__(self, memory: int, coarsest: int) -> None:
        self._memory, self._coarsest, self._entries = memory, coarsest, 1
        self._runs: dict[int, list[Run]] = {}

    def get(self, level: int, start: int, stop: int, evaluate: Callable[[int, int], list[Run]]) -> list[Run]:
        """Runs that cover these samples, in order. ``evaluate`` is called for those that are not kept."""
        found = list[Run]()
        for run in self._overlapping(level, start, stop):
            found += [*evaluate(start, run.start), run] if start < run.start else [run]
            start = run.stop
        found += evaluate(start, stop) if start < stop else []
        for run in found:
            self._keep(level, run)
        return found

    def lost(self, level: int, start: int, stop: int, drawn: float) -> int:
        """How many of these samples will have to be evaluated again, on a level that has ``drawn`` so far."""
        edge = min(max(self._capacity(level), start), stop)
        old = max(min(edge, int(drawn)), start)
        kept = sum(min(run.stop, old) - max(run.start, start) for run in self._overlapping(level, start, old))
        return stop - edge + old - start - kept

    def _overlapping(self, level: int, start: int, stop: int) -> list[Run]:
        runs = self._runs.get(level, [])
        first = bisect.bisect_right(runs, start, key=lambda run: run.stop)
        return runs[first : bisect.bisect_left(runs, stop, key=lambda run: run.start)]

    def _capacity(self, level: int) -> int:
        i = level - self._coarsest
        return 2 * self._memory // ((i + 2) * (i + 3) * 8 * self._entries)

    def _keep(self, level: int, run: Run) -> None:
        self._entries = run.values.shape[1]
        stop = min(run.stop, self._capacity(level))
        if stop <= run.start or self._overlapping(level, run.start, stop):
            return
        if stop < run.stop and isinstance(run.values, np.ndarray):
            run = run._replace(values=run.values[..., : stop - run.start].copy())
        bisect.insort(self._runs.setdefault(level, []), run._replace(stop=stop), key=lambda run: run.start)
