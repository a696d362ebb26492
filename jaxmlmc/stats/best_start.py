"""The level at which a telescoping sum had best start.

The least cost of a sum is in proportion to the square of its ``sum(sqrt(V C))``. A start at level ``k`` replaces the
first term and the corrections up to ``k`` by the output at ``k`` itself. That pays where coarse levels are unstable,
and where fine and coarse outputs are only weakly correlated.

A *spread* is a standard deviation. The output's spread has *settled* from a level on, if it is about the same there and
on the next levels that were tried.
"""

import dataclasses
import functools
from typing import NamedTuple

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
SPREAD_NOISE = 3
"""A standard deviation from ``n`` samples is allowed a relative error of this over ``sqrt(n)``."""
SETTLED_LEVELS = 3
"""The number of tried levels in a row whose spreads must agree, for the spread to count as settled."""
STABLE_SPREAD = 2
"""A correction is *stable* if its spread is below this multiple of the output's. The difference of two independent
outputs would have ``sqrt(2)`` times it."""
STABLE_CORRECTIONS_FOR_START = 3
"""A start that may be the finest level is allowed if this many stable corrections lead up to it."""
TRUSTED_SAMPLES = 64
"""A standard deviation from far fewer samples than this leans on those of the levels below. Needed by
``test_a_weak_coupling_costs_little_more_than_one_level``."""
MAX_POOLED_SAMPLES = 4 * TRUSTED_SAMPLES
"""A level counts with at most this many samples when spreads are pooled, so that coarse ones do not drown the rest."""


class _Spreads(NamedTuple):
    """The standard deviations of each level's output and of its correction."""

    output: np.ndarray
    correction: np.ndarray


@dataclasses.dataclass(frozen=True)
class Line:
    """What is known of levels 0 to L in one direction. Each array has one value for each level.

    Attributes:
        spread: The standard deviation of the output, or NaN where the output has not been sampled by itself.
        cost: The cost of one sample of the output.
        count: The number of samples of the output.
        change: The standard deviation of the correction. The first is not used.
        change_cost: The cost of one sample of the correction.
        change_count: The number of samples of the correction.
    """

    spread: np.ndarray
    cost: np.ndarray
    count: np.ndarray
    change: np.ndarray
    change_cost: np.ndarray
    change_count: np.ndarray

    def best(self, last: int, in_use: int | None = None, *, may_be_finest: bool = False) -> int:
        """Return the finest level up to ``last`` that is clearly a better start than those below it, or else 0.

        The correction after a start must be smaller than the output, or the levels are unstable or not coupled.

        Args:
            last: The finest level that may be the start.
            in_use: The start whose samples would be lost by a change, if there is one.
            may_be_finest: Whether the sum may end at its start. Stable corrections before a start then do in place of
                a small one after it.
        """
        levels = len(self.cost)
        spreads = self._smoothed
        has_small_next_correction = spreads.correction[1:] < spreads.output[:-1]
        is_finest_allowed = last == levels - 1 and not may_be_finest
        is_allowed = np.r_[has_small_next_correction, is_finest_allowed]
        if may_be_finest:
            is_allowed |= [self.stable_corrections(level) >= STABLE_CORRECTIONS_FOR_START for level in range(levels)]
        discount = np.where(np.arange(levels) == in_use, IN_USE, 1)
        is_better = self._is_better_start(spreads.output, discount) & is_allowed
        return max((level for level in np.flatnonzero(is_better).tolist() if level <= last), default=0)

    def stable_corrections(self, level: int) -> int:
        """Count the corrections in a row from ``level`` down that vary little more than independent outputs would."""
        spreads = self._smoothed
        is_stable = spreads.correction < STABLE_SPREAD * spreads.output[level]
        if self._settled_from is not None:
            is_stable[self._settled_from + 1 :] = True
        from_level_down = is_stable[level:0:-1]
        return int(np.r_[from_level_down, False].argmin())

    def promising(self) -> np.ndarray:
        """Return, for each level, whether it may be a better start.

        An output that has not been sampled counts with the least spread that the triangle inequality leaves it.
        """
        least_spread = self.spread.copy()
        for level in np.flatnonzero(np.isnan(least_spread)):
            least_spread[level] = max(least_spread[level - 1] - self.change[level], 0)
        return self._is_better_start(least_spread, discount=np.ones(len(least_spread)))

    @property
    def is_unstable(self) -> bool:
        """Whether the output's spread is still changing, and the last correction's is over half of its least."""
        return bool(2 * self.change[-1] > np.nanmin(self.spread) > 0) and not self.has_settled

    @property
    def has_large_correction(self) -> bool:
        """Whether some correction has over half of the output's least variance.

        If none has, and the output's spread is steady, a later start is seldom ``WORTHWHILE``.
        """
        return bool(2 * self.change[1:].max() ** 2 > np.nanmin(self.spread) ** 2)

    @property
    def has_settled(self) -> bool:
        """Whether the output's spread has been about the same on ``SETTLED_LEVELS`` levels in a row of those tried."""
        return self._settled_from is not None

    @property
    def is_uncoupled(self) -> bool:
        """Whether the output's spread has settled, and the last two corrections are still as large."""
        spreads = self._smoothed
        return self.has_settled and bool((spreads.correction[-2:] > spreads.output[-2:]).all())

    @functools.cached_property
    def _settled_from(self) -> int | None:
        """The first of ``SETTLED_LEVELS`` tried levels in a row that agree in spread and have stable corrections."""
        tried = np.flatnonzero(~np.isnan(self.spread))
        for start in range(len(tried) - SETTLED_LEVELS + 1):
            levels = tried[start : start + SETTLED_LEVELS]
            spread = self.spread[levels]
            pooled = self._pooled_spread(levels)
            factor = STEADY * (1 + SPREAD_NOISE / np.sqrt(self.count[levels]))
            agrees = (spread <= factor * pooled) & (pooled <= factor * spread)
            is_stable = self.change[levels[1:]] < STABLE_SPREAD * pooled
            if agrees.all() and is_stable.all():
                return int(levels[0])
        return None

    def _pooled_spread(self, levels: np.ndarray) -> float:
        """Pool the spreads of some levels. Finer ones count for more, since the spread may still be drifting."""
        weight = np.minimum(self.count[levels], MAX_POOLED_SAMPLES) * np.sqrt(self.cost[levels])
        return float(np.sqrt(self.spread[levels] ** 2 @ weight / weight.sum()))

    @functools.cached_property
    def _smoothed(self) -> _Spreads:
        """The spreads of the outputs and of the corrections, with less noise on the levels that have settled.

        A level past them is taken to have their spread, so it needs no trial of its own.
        """
        first = self._settled_from
        if first is None:
            return _Spreads(output=self.spread, correction=self.change)

        output = self.spread.copy()
        tried = first + np.flatnonzero(~np.isnan(self.spread[first:]))
        output[first:] = _blend(np.nan_to_num(output), self._pooled_spread(tried), self.count)[first:]

        # Once two corrections lie above the first settled level, they predict the next, at half their rate of decay.
        correction = self.change.copy()
        for level in range(first + 3, len(correction)):
            last_ratio = np.minimum(divide(correction[level - 1], correction[level - 2]), 1)
            predicted = correction[level - 1] * np.sqrt(last_ratio)
            correction[level] = _blend(correction[level], predicted, self.change_count[level])
        return _Spreads(output=output, correction=correction)

    def _is_better_start(self, spread: np.ndarray, discount: np.ndarray) -> np.ndarray:
        """Return, for each level, whether a start there is clearly cheaper than one below it.

        The output's ``sqrt(V C)`` must be clearly below the ``sum(sqrt(V C))`` of the best sum that ends on that level.
        The whole sum from that start must also be well below the sum from level 0.

        A start that is in use has its ``discount`` against earlier starts. Against later ones it has it only if it is
        the first, since a start that has moved once is still on its way.
        """
        of_output = spread * np.sqrt(self.cost)
        discounted = of_output * discount
        of_correction = np.r_[0, (self._smoothed.correction * np.sqrt(self.change_cost))[1:]]

        beats_earlier = np.zeros(len(spread), bool)
        best_sum = discounted[0]
        for level in range(1, len(spread)):
            best_sum += of_correction[level]
            beats_earlier[level] = discounted[level] < CLEAR_GAIN * best_sum
            if beats_earlier[level] and np.isfinite(self._smoothed.output[level]):
                best_sum = min(of_output[level], best_sum)

        sum_from_each_level = discounted + of_correction.sum() - of_correction.cumsum()
        sum_from_level_0 = discounted[0] + of_correction.sum()
        return beats_earlier & (sum_from_each_level < WORTHWHILE * sum_from_level_0)


def _blend(measured: np.ndarray, predicted: float, count: np.ndarray) -> np.ndarray:
    """Pool a standard deviation from ``count`` samples with a prediction that counts as ``TRUSTED_SAMPLES``."""
    trust = count / (count + TRUSTED_SAMPLES)
    return np.sqrt(trust * measured**2 + (1 - trust) * predicted**2)
