"""The level at which a telescoping sum had best start.

The least cost of a sum is the square of its ``sum(sqrt(V C))``. A start at level ``k`` replaces the first term and the
corrections up to ``k`` by the output at ``k`` itself. That pays where coarse levels are unstable, and where fine and
coarse outputs are only weakly correlated.
"""

import dataclasses
import functools

import numpy as np

from jaxmlmc.stats.array_namespace import divide

CLEAR_GAIN = 0.9
"""A later start must bring ``sum(sqrt(V C))`` below this share, since each is known to about a tenth. Needed by
``test_a_resumed_run_keeps_its_start``."""
WORTHWHILE = 0.75
"""The share of the whole ``sum(sqrt(V C))`` that a later start must get below: it has to halve the cost. Needed by
``test_sound_levels_keep_their_start``."""
IN_USE = 0.6
"""A start whose samples would be lost counts with this share of its ``sqrt(V C)``. Needed by
``test_a_resumed_run_keeps_its_start``."""
STEADY = 1.4
"""Standard deviations within this factor of each other, beyond their noise, count as the same. Needed by
``test_a_weak_coupling_costs_little_more_than_one_level``."""
TRUSTED_SAMPLES = 64
"""A standard deviation from far fewer samples than this leans on those of the levels below. Needed by
``test_a_weak_coupling_costs_little_more_than_one_level``."""


@dataclasses.dataclass(frozen=True)
class Line:
    """Levels 0 to L in one direction.

    Attributes:
        spread: The standard deviation of the output at each level; NaN where it has not been sampled.
        cost: The cost of that output.
        count: Its samples.
        change: The standard deviation of each correction. The first is not used.
        change_cost: The cost of that correction.
        change_count: Its samples.
    """

    spread: np.ndarray
    cost: np.ndarray
    count: np.ndarray
    change: np.ndarray
    change_cost: np.ndarray
    change_count: np.ndarray

    def best(self, last: int, in_use: int | None = None, *, may_be_finest: bool = False) -> int:
        """Return the best start up to level ``last``.

        The correction after a start must be smaller than the output, or the levels are unstable or not coupled. If the
        start ``may_be_finest``, three stable corrections before it will do instead.
        """
        finest, (spread, change) = len(self.cost) - 1, self._smoothed
        is_allowed = np.r_[change[1:] < spread[:-1], last == finest and not may_be_finest]
        if may_be_finest:
            is_allowed |= [self.stable_corrections(level) >= 3 for level in range(finest + 1)]
        favour = np.where(np.arange(finest + 1) == in_use, IN_USE, 1)
        return int(np.flatnonzero(np.r_[True, (self._wins(spread, favour) & is_allowed)[1 : last + 1]])[-1])

    def stable_corrections(self, level: int) -> int:
        """Count the corrections from ``level`` down that vary little more than two independent outputs would."""
        spread, change = self._smoothed
        is_stable = change < 2 * spread[level]
        if self._settled_from is not None:
            is_stable[self._settled_from + 1 :] = True
        return int(np.r_[is_stable[level:0:-1], False].argmin())

    def promising(self) -> np.ndarray:
        """Return the levels that would win with the least spread that the triangle inequality leaves them."""
        least = self.spread.copy()
        for k in np.flatnonzero(np.isnan(least)):
            least[k] = max(least[k - 1] - self.change[k], 0)
        return self._wins(least, np.ones(len(least)))

    @property
    def is_unstable(self) -> bool:
        """Whether the output's spread is still changing, and the last correction is about as large as it has been."""
        return bool(2 * self.change[-1] > np.nanmin(self.spread) > 0) and not self.has_settled

    @property
    def has_settled(self) -> bool:
        """Whether the output's spread has been about the same on three levels in a row of those tried."""
        return self._settled_from is not None

    @property
    def is_uncoupled(self) -> bool:
        """Whether the output's spread has settled, and the corrections are still as large."""
        spread, change = self._smoothed
        return self.has_settled and bool((change[-2:] > spread[-2:]).all())

    @functools.cached_property
    def _settled_from(self) -> int | None:
        """The first of three tried levels in a row whose spreads agree, with stable corrections between them."""
        tried = np.flatnonzero(~np.isnan(self.spread))
        for levels in (tried[at : at + 3] for at in range(len(tried) - 2)):
            spread, pooled = self.spread[levels], self._pooled_spread(levels)
            factor = STEADY * (1 + 3 / np.sqrt(self.count[levels]))
            agree = (spread <= factor * pooled) & (pooled <= factor * spread)
            if agree.all() and (self.change[levels[1:]] < 2 * pooled).all():
                return int(levels[0])
        return None

    def _pooled_spread(self, levels: np.ndarray) -> float:
        """Pool the spreads of some levels. Finer ones count for more, since the spread may still be drifting."""
        weight = np.minimum(self.count[levels], 4 * TRUSTED_SAMPLES) * np.sqrt(self.cost[levels])
        return float(np.sqrt(self.spread[levels] ** 2 @ weight / weight.sum()))

    @functools.cached_property
    def _smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """The spreads of the outputs and of the corrections, with less noise on the levels that have settled.

        A level past them is taken to have their spread, so it needs no trial of its own.
        """
        if (first := self._settled_from) is None:
            return self.spread, self.change
        spread, change = self.spread.copy(), self.change.copy()
        pooled = self._pooled_spread(first + np.flatnonzero(~np.isnan(self.spread[first:])))
        trust = self.count / (self.count + TRUSTED_SAMPLES)
        spread[first:] = np.sqrt(trust * np.nan_to_num(spread) ** 2 + (1 - trust) * pooled**2)[first:]
        trust = self.change_count / (self.change_count + TRUSTED_SAMPLES)
        for k in range(first + 3, len(change)):
            predicted = change[k - 1] * np.sqrt(min(divide(change[k - 1], change[k - 2]), 1))
            change[k] = np.sqrt(trust[k] * change[k] ** 2 + (1 - trust[k]) * predicted**2)
        return spread, change

    def _wins(self, spread: np.ndarray, favour: np.ndarray) -> np.ndarray:
        """Return the levels that cost less alone than the best sum that ends there, and well below the first sum.

        A start that is in use has its ``favour`` against earlier starts. Against later ones it has it only if it is the
        first, since a start that has moved once is still on its way.
        """
        own = spread * np.sqrt(self.cost)
        favoured = own * favour
        steps = np.r_[0, (self._smoothed[1] * np.sqrt(self.change_cost))[1:]]
        best, wins = favoured[0], np.zeros(len(own), bool)
        for k in range(1, len(own)):
            best += steps[k]
            wins[k] = favoured[k] < CLEAR_GAIN * best
            best = min(own[k], best) if wins[k] and np.isfinite(self._smoothed[0][k]) else best
        return wins & (favoured + steps.sum() - steps.cumsum() < WORTHWHILE * (favoured[0] + steps.sum()))
