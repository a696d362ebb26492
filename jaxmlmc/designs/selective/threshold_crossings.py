"""What the outcomes that cross a threshold between levels say about a probability, its variance and its bias.

An outcome that was followed up to level ``l`` is a sample of every correction up to ``l``, so the counts are nested.
Small probabilities are never estimated as ``x / n``, which may be 0, but as ``(x + k) / (n + k)``.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.output_layout import unpack
from jaxmlmc.stats.tallies import Tally

PRIOR = 1.0
"""The paper's ``k``: the number of events that are assumed beside those seen."""


_MISFIT = 0.2  # relative error of carrying a correction one level on, by the rate of the bound


class Events(NamedTuple):
    """Numbers of outcomes. The level is the first axis, and the threshold, where it matters, the last.

    Attributes:
        up: That fail at this level but did not at the one before, so that the correction is +1.
        down: Whose correction is -1.
        back: ``back[j, r]`` of those crossings at level ``j`` return to the side that level ``r`` was on.
        leak: Estimated to be left on the wrong side because the bound of the level before is too small.
        solved: Solved on this level.
        contradictions: Whose value changed by more than the bounds of this level and the one before together.
        blurred: Within two rounding errors of the threshold at level 0, but not on it. It has no axis for the level.
    """

    up: np.ndarray
    down: np.ndarray
    back: np.ndarray
    leak: np.ndarray
    solved: np.ndarray
    contradictions: np.ndarray
    blurred: np.ndarray

    @classmethod
    def zeros(cls, levels: int, thresholds: int) -> "Events":
        each, pairs = (levels, thresholds), (levels, levels, thresholds)
        return cls(*(np.zeros(shape) for shape in (each, each, pairs, each, (levels,), (levels,), (thresholds,))))


@dataclasses.dataclass(frozen=True)
class Crossings:
    """The events of a whole run.

    Attributes:
        drawn: Outcomes that have each level as their top level.
        count: Samples of each level's correction: the outcomes of this top level and of all higher ones.
        events: Among those samples.
        solved: ``solved[j, l]`` of the outcomes with top level ``l`` were solved on level ``j``.
    """

    drawn: np.ndarray
    count: np.ndarray
    events: Events
    solved: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[Tally], thresholds: int) -> "Crossings":
        """From the tallies of the top levels 0, 1, and so on."""
        total = Events.zeros(len(rows), thresholds)
        solved = np.zeros((len(rows), len(rows)))
        for top, row in enumerate(rows):
            shapes = [x.shape for x in Events.zeros(top + 1, thresholds)]
            events = Events(*unpack(row.moments.gram[0, 1], shapes))
            for whole, part in zip(total, events, strict=True):
                whole[tuple(map(slice, part.shape))] += part
            solved[: top + 1, top] = events.solved
        return cls(np.array([row.drawn for row in rows], float), np.cumsum(solved[0, ::-1])[::-1], total, solved)

    @property
    def up(self) -> np.ndarray:
        return self.events.up

    @property
    def down(self) -> np.ndarray:
        return self.events.down

    @property
    def leak(self) -> np.ndarray:
        """The estimated bias from errors that exceed the bound."""
        return (1 / self.count) @ self.events.leak

    @property
    def rounding(self) -> np.ndarray:
        """The probability of being within half a rounding error of the threshold, on one side of it."""
        return self.events.blurred / self.count[0] / 8

    @property
    def mean(self) -> np.ndarray:
        return (self.up - self.down) / self.count[:, None]

    @property
    def value(self) -> np.ndarray:
        return np.clip(self.mean.sum(0), 0, 1)

    def central(self, power: int) -> np.ndarray:
        """A central moment of each correction, as measured."""
        up = self.up / self.count[:, None]
        down = self.down / self.count[:, None]
        mean = self.mean
        return up * (1 - mean) ** power + down * (-1 - mean) ** power + (1 - up - down) * (-mean) ** power

    def guarded(self, events: np.ndarray) -> np.ndarray:
        return (events + PRIOR) / (self.count[:, None] + PRIOR)

    @functools.cached_property
    def variance(self) -> np.ndarray:
        """Terms ``W``, which may be negative, such that the variance of the estimate is the sum of ``W / count``.

        ``W[k] = D[k] - D[k + 1]``, where ``D[k]`` is the variance of all the corrections from level ``k`` up. For
        ``k >= 1`` it is at most the probability that level ``k - 1`` and the top level disagree (equation 7.6).
        """
        count, moved = self.count[:, None], self.up + self.down
        guard = self.guarded(moved) - moved / count
        spread = np.zeros((len(count) + 1, moved.shape[1]))
        for k in range(1, len(count)):
            growth = (moved[k:] - 2 * self.events.back[k:, k - 1]) / count[k:]
            # Of two levels that disagree, the coarser is the wrong one at least half of the time.
            spread[k] = np.maximum(growth.sum(0), moved[k] / count[k] / 2) + guard[k:].sum(0)
        p = (count[0] * self.value + PRIOR) / (count[0] + 2 * PRIOR)
        spread[0] = np.minimum(p * (1 - p) + guard[1:].sum(0), 0.25)
        return -np.diff(spread, axis=0)

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt((1 / self.count) @ self.variance)

    def bias(self, decay: float, *, discount: float | None = None) -> np.ndarray:
        """What the levels beyond the top would add, if the error falls by ``decay`` per level (equations 7.5 and 7.7).

        That bound lets no crossing cancel another. Once there are enough levels, :meth:`net` may give a smaller one.
        With ``discount``, the guard is left out and the counts are lowered by that many standard deviations.
        """
        events = np.maximum(self.up, self.down)
        if len(events) == 1 or decay == 0:
            return np.zeros(events.shape[1])
        low = np.maximum(events - (discount or 0) * np.sqrt(events), 0) / self.count[:, None]
        size = (self.guarded(events) if discount is None else low)[1:][-2:]
        ratio = np.clip(self.observed_decay, decay, max(decay, 0.9))
        return np.minimum(np.maximum(size[-1], ratio * size[0]), self.net(ratio, discount)) * ratio / (1 - ratio)

    def net(self, ratio: np.ndarray, discount: float | None) -> np.ndarray | float:
        """The mean correction of the top level, as for any other mean: crossings in both directions cancel in it."""
        if len(self.count) < 4:
            return np.inf
        noise = np.sqrt(self.guarded(self.up + self.down) / self.count[:, None])
        if discount is not None:
            return np.maximum((np.abs(self.mean[-3:]) - discount * noise[-3:]) * ratio ** np.c_[[2, 1, 0]], 0).max(0)
        # The bound tells the rate, so each of the last levels is a measurement of the top one's correction.
        carried = ratio ** np.c_[[2, 1, 0]]
        guess, noise = self.mean[-3:] * carried, noise[-3:] * carried
        weight = 1 / (noise**2 + (_MISFIT * np.c_[[2, 1, 0]] * guess) ** 2)
        pooled = np.sqrt(((weight * np.abs(guess)).sum(0) / weight.sum(0)) ** 2 + 1 / weight.sum(0))
        return np.maximum(pooled, (np.abs(guess) - 2 * noise).max(0))

    @property
    def stalled(self) -> np.ndarray:
        """Thresholds whose crossings have not fallen to a half in four levels."""
        share = (events := self.up + self.down) / self.count[:, None]
        is_flat = (share[-2:].sum(0) > share[-6:-4].sum(0) / 2) & (share[-1] > share[1:].max(0, initial=0) / 3)
        return is_flat & (events[-1] >= 4)

    @property
    def observed_decay(self) -> np.ndarray:
        """The least factor by which the crossings can be said to have changed at the last level."""
        if len(self.count) < 3:
            return np.zeros(self.up.shape[1])
        first, last = (self.up + self.down)[-2:]
        most = first + 2 * np.sqrt(first + 1) + 2
        least = np.maximum(last - 2 * np.sqrt(last), 0)
        return least / self.count[-1] / (most / self.count[-2])

    @property
    def unseen(self) -> np.ndarray:
        """Thresholds with every outcome on the same side, at every level."""
        return ((self.up + self.down)[1:] == 0).all(0) & (self.value % 1 == 0)

    @property
    def refined(self) -> np.ndarray:
        """The probability that an outcome needs each level."""
        return self.guarded(self.events.solved[:, None])[:, 0]

    @property
    def table(self) -> np.ndarray:
        """The paper's Table 5: ``table[j, l]`` of the outcomes with top level ``l`` stopped at level ``j``."""
        return -np.diff(self.solved, axis=0, append=0).astype(np.int64)

    def seconds_per_solve(self, seconds: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        """From the time that each stream took. Where that does not tell, the nominal ratio of two levels holds."""
        cost = np.zeros(len(nominal))
        cost[0] = max(seconds[0] / self.drawn[0], 1e-12)
        for j in range(1, len(cost)):
            cost[j] = cost[j - 1] * nominal[j] / nominal[j - 1]
            if j < len(seconds) and self.solved[j, j] >= 4:
                cost[j] = max((seconds[j] - cost[:j] @ self.solved[:j, j]) / self.solved[j, j], cost[j - 1])
        return cost
