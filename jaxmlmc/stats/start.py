"""The level at which a telescoping sum had best start.

The *effort* of a term is ``sqrt(variance * cost)``, and the cost of a sum is the square of its terms' efforts added up.
A start at level ``k`` replaces the first term and the corrections up to ``k`` by the output at ``k`` itself.
"""

from typing import NamedTuple

import numpy as np

_GAIN = 0.9  # a later start must bring the effort below this share, since each is known to about a tenth
_WORTH = 0.75  # of the whole effort: a start that does not halve the cost is not worth the surprise
_IN_USE = 0.6  # a start whose samples would be lost counts with this share of its effort
_STEADY = 1.5  # deviations within this factor of each other count as the same


class Line(NamedTuple):
    """Levels 0 to L in one direction.

    Attributes:
        spread: The standard deviation of the output at each level; NaN where it has not been sampled.
        cost: Of that output.
        change: The standard deviation of each correction. The first is not used.
        change_cost: Of that correction.
    """

    spread: np.ndarray
    cost: np.ndarray
    change: np.ndarray
    change_cost: np.ndarray

    def best(self, last: int, in_use: int | None = None, *, may_be_finest: bool = False) -> int:
        """Return the best start up to level ``last``.

        The correction after a start must be smaller than the output, or the levels are unstable or not coupled. If the
        start ``may_be_finest``, three stable corrections before it will do instead.
        """
        finest = len(self.cost) - 1
        is_allowed = np.r_[self.change[1:] < self.spread[:-1], last == finest and not may_be_finest]
        if may_be_finest:
            is_allowed |= [self.stable_corrections(level) >= 3 for level in range(finest + 1)]
        favour = np.where(np.arange(finest + 1) == in_use, _IN_USE, 1)
        return int(np.flatnonzero(np.r_[True, (self._wins(self.spread, favour) & is_allowed)[1 : last + 1]])[-1])

    def stable_corrections(self, level: int) -> int:
        """Count the corrections up to ``level``, from there down, that vary no more than two independent outputs."""
        is_stable = self.change[level:0:-1] < 2 * self.spread[level]
        return int(np.r_[is_stable, False].argmin())

    def promising(self) -> np.ndarray:
        """The levels that would win with the least spread that the triangle inequality leaves them."""
        least = self.spread.copy()
        for k in np.flatnonzero(np.isnan(least)):
            least[k] = max(least[k - 1] - self.change[k], 0)
        return self._wins(least)

    def _wins(self, spread: np.ndarray, favour: np.ndarray | None = None) -> np.ndarray:
        """Return the levels that cost less alone than the best sum that ends there, and well below the first sum.

        A start that is in use has its ``favour`` against earlier starts. Against later ones it has it only if it is the
        first, since a start that has moved once is still on its way.
        """
        own = spread * np.sqrt(self.cost)
        favoured = own if favour is None else own * favour
        steps = np.r_[0, (self.change * np.sqrt(self.change_cost))[1:]]
        best, wins = favoured[0], np.zeros(len(own), bool)
        for k in range(1, len(own)):
            best += steps[k]
            wins[k] = favoured[k] < _GAIN * best
            best = min(own[k], best) if wins[k] and np.isfinite(self.spread[k]) else best
        return wins & (favoured + steps.sum() - steps.cumsum() < _WORTH * (favoured[0] + steps.sum()))

    @property
    def is_unstable(self) -> bool:
        """Whether the output's spread is still changing, and the last correction is about as large as it has been."""
        return bool(2 * self.change[-1] > np.nanmin(self.spread) > 0) and not self.has_settled

    @property
    def has_settled(self) -> bool:
        """Whether the output's spread is about the same on the last three levels."""
        spread = self.spread[-3:]
        return bool(len(spread) == 3 and spread.max() <= _STEADY * spread.min())

    @property
    def is_uncoupled(self) -> bool:
        """Whether the output's spread has settled, and the corrections are still as large."""
        return self.has_settled and bool((self.change[-2:] > self.spread[-2:]).all())
