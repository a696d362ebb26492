"""Outputs kept on the host, so that sample reuse evaluates each outcome once on each level."""

from collections.abc import Callable

import numpy as np


class Store:
    """Keeps the first samples of each level from ``coarsest`` up, in at most ``memory`` bytes in all.

    The i-th level may use ``2 / ((i + 2) (i + 3))`` of that. Sample counts fall faster than these shares do, so it is
    the cheapest levels that overflow first.
    """

    def __init__(self, memory: int, coarsest: int) -> None:
        self._memory, self._coarsest = memory, coarsest
        self._values: dict[int, np.ndarray] = {}
        self._known: dict[int, np.ndarray] = {}

    def get(self, level: int, indices: np.ndarray, evaluate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The outputs ``(m, n)`` of consecutive samples. ``evaluate`` is called for those that are not kept."""
        start, stop = int(indices[0]), int(indices[-1]) + 1
        known = self._mask(level, start, stop)
        if known.all():
            return self._values[level][:, start:stop]
        values = evaluate(indices[~known])
        if known.any():
            fresh, values = values, np.empty((len(values), len(indices)))
            values[:, ~known], values[:, known] = fresh, self._values[level][:, indices[known]]
        self._keep(level, start, values)
        return values

    def lost(self, level: int, start: int, stop: int, drawn: float) -> int:
        """How many of these samples will have to be evaluated again, on a level that has ``drawn`` so far."""
        edge = min(max(self._capacity(level), start), stop)
        return stop - edge + int((~self._mask(level, start, max(min(edge, int(drawn)), start))).sum())

    def _mask(self, level: int, start: int, stop: int) -> np.ndarray:
        known = self._known.get(level, np.zeros(0, bool))[start:stop]
        return np.pad(known, (0, stop - start - len(known)))

    def _capacity(self, level: int) -> int:
        i, entries = level - self._coarsest, max(map(len, self._values.values()), default=1)
        return 2 * self._memory // ((i + 2) * (i + 3) * (8 * entries + 1))

    def _keep(self, level: int, start: int, values: np.ndarray) -> None:
        held = self._values.setdefault(level, values[:, :0]).shape[1]
        self._known.setdefault(level, np.zeros(0, bool))
        stop = min(start + values.shape[1], self._capacity(level))
        if stop <= start:
            return
        if stop > held:
            more = min(2 * stop, self._capacity(level)) - held
            self._values[level] = np.pad(self._values[level], ((0, 0), (0, more)))
            self._known[level] = np.pad(self._known[level], (0, more))
        self._values[level][:, start:stop], self._known[level][start:stop] = values[:, : stop - start], True
