"""What the outcomes that cross a threshold between levels say about a probability, its variance and its bias.

An outcome that was followed up to level ``l`` is a sample of every correction up to ``l``, so the counts are nested.
Small probabilities are never estimated as ``x / n``, which may be 0, but as ``(x + k) / (n + k)``. Equations and tables
are those of Elfverson, Hellman and Målqvist (2016).

Under importance sampling an outcome counts as its weight. The formulas stay the same, with a typical weight as the unit
of one event, and with squared weights in the variances.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.output_layout import unpack
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.tallies import Tally

PRIOR_EVENTS = 1.0
"""The paper's ``k``: the number of events that are assumed beside those seen."""
WEIGHT_POWERS = (1, 2, 4)
"""The powers of the weights that are summed, for the mean, the variance and the kurtosis."""
CARRYING_ERROR = 0.2
"""The relative error of carrying a correction one level on, by the rate of the bound."""


class Events(NamedTuple):
    """Numbers of outcomes. The level is the first axis, and the threshold, where it matters, the last.

    Attributes:
        up: Those that fail at this level but did not at the one before, so that their correction is +1.
        down: Those whose correction is -1.
        back: ``back[j, r]`` of the crossings at level ``j`` return to the side that level ``r`` was on.
        leak: Those estimated to be left on the wrong side, because the bound of the level before is too small.
        solved: Those solved on this level.
        contradictions: Those whose value changed by more than the bounds of this level and the one before together.
        blurred: Those within two rounding errors of the threshold at level 0, but not on it. It has no axis for levels.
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
        return cls(
            up=np.zeros((levels, thresholds)),
            down=np.zeros((levels, thresholds)),
            back=np.zeros((levels, levels, thresholds)),
            leak=np.zeros((levels, thresholds)),
            solved=np.zeros(levels),
            contradictions=np.zeros(levels),
            blurred=np.zeros(thresholds),
        )


@dataclasses.dataclass(frozen=True)
class Crossings:
    """The events of a whole run. Arrays have an axis for the levels, if any, and then one for the thresholds.

    Attributes:
        drawn: The number of outcomes that have each level as their top level.
        count: The number of samples of each level's correction: the outcomes of this top level and of all higher ones.
        events: The events among those samples.
        solved: ``solved[j, l]`` of the outcomes with top level ``l`` were solved on level ``j``.
        squares: The events with squared weights. Without weights, they are ``events`` itself.
        fourth_powers: The same with the fourth powers of the weights.
    """

    drawn: np.ndarray
    count: np.ndarray
    events: Events
    solved: np.ndarray
    squares: Events
    fourth_powers: Events

    @classmethod
    def of(cls, tallies: Sequence[Tally], thresholds: int, *, is_weighted: bool = False) -> "Crossings":
        """Add up the events in the tallies of the top levels 0, 1, and so on."""
        levels = len(tallies)
        totals = [Events.zeros(levels, thresholds) for _ in (WEIGHT_POWERS if is_weighted else (0,))]
        solved = np.zeros((levels, levels))
        for top, tally in enumerate(tallies):
            shapes = [counts.shape for counts in Events.zeros(top + 1, thresholds)]
            for total, sums in zip(totals, np.split(np.asarray(tally.moments.gram[0, 1]), len(totals)), strict=True):
                events = Events(*map(np.asarray, unpack(sums, shapes)))
                for whole, part in zip(total, events, strict=True):
                    leading_block = tuple(map(slice, part.shape))
                    whole[leading_block] += part
            solved[: top + 1, top] = events.solved
        drawn = np.array([tally.drawn for tally in tallies], float)
        count = np.cumsum(solved[0, ::-1])[::-1]
        events, squares, fourth_powers = totals if is_weighted else totals * 3
        return cls(drawn, count, events, solved, squares, fourth_powers)

    @property
    def is_weighted(self) -> bool:
        return self.squares is not self.events

    @functools.cached_property
    def unit(self) -> np.ndarray:
        """The weight of a typical event at each threshold: the mean weight of the failures, weighted by itself.

        The counts of the levels differ, so their sum may be 0 or less by chance. All crossings then take its place.
        """
        of_crossings = divide((self.squares.up + self.squares.down).sum(0), self.crossed.sum(0), 1.0)
        second_moment = self._top_moment(self.squares)
        is_known = self.is_weighted & (self.value > 0) & (second_moment > self.value**2)
        return np.where(is_known, divide(second_moment, self.value), of_crossings)

    @property
    def kurtosis(self) -> np.ndarray:
        """About that of the weighted failures at the top level. It is 0 without weights, which need no check."""
        fourth_moment = np.maximum(self._top_moment(self.fourth_powers), 0)
        return self.is_weighted * divide(fourth_moment, (self.unit * self.value) ** 2)

    def _top_moment(self, powers: Events) -> np.ndarray:
        """Return the mean of a power of the weights, times the indicator of failure at the top level."""
        return (1 / self.count) @ (powers.up - powers.down)

    @property
    def crossed(self) -> np.ndarray:
        """The number of crossings in both directions together. At level 0, it is the number of failures."""
        return self.events.up + self.events.down

    @property
    def crossed_one_way(self) -> np.ndarray:
        """The number of crossings in the direction that has more of them."""
        return np.maximum(self.events.up, self.events.down)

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
        """The mean correction of each level."""
        return (self.events.up - self.events.down) / self.count[:, None]

    @property
    def value(self) -> np.ndarray:
        """The estimated probability of failure."""
        return np.clip(self.mean.sum(0), 0, 1)

    def central_moment(self, power: int) -> np.ndarray:
        """Return a central moment of each correction, as measured. Without weights it is +1, -1 or 0."""
        up = self.events.up / self.count[:, None]
        down = self.events.down / self.count[:, None]
        mean = self.mean
        if self.is_weighted:  # For a rare event, the mean is a small part of any moment.
            sums = self.squares if power == 2 else self.fourth_powers
            return (sums.up + sums.down) / self.count[:, None] - mean**power
        return up * (1 - mean) ** power + down * (-1 - mean) ** power + (1 - up - down) * (-mean) ** power

    def cautious_probability(self, events: np.ndarray) -> np.ndarray:
        """Return ``(x + k) / (n + k)``, for ``x`` events among the ``n`` samples of each level."""
        return (events + PRIOR_EVENTS * self.unit) / (self.count[:, None] + PRIOR_EVENTS)

    @property
    def cautious_second_moment(self) -> np.ndarray:
        """The mean square of each correction, with ``k`` crossings assumed beside those seen."""
        squares = self.squares.up + self.squares.down
        return (squares + PRIOR_EVENTS * self.unit**2) / (self.count[:, None] + PRIOR_EVENTS)

    @functools.cached_property
    def variance(self) -> np.ndarray:
        """Terms ``W``, which may be negative, such that the variance of the estimate is the sum of ``W / count``.

        ``W[k] = D[k] - D[k + 1]``, where ``D[k]`` is the variance of the sum of the corrections from level ``k`` up.
        For ``k >= 1`` it is at most the probability that level ``k - 1`` and the top level disagree (equation 7.6).
        """
        count = self.count[:, None]
        crossed = self.squares.up + self.squares.down
        levels, thresholds = crossed.shape
        margin = self.cautious_second_moment - crossed / count
        variance_from = np.zeros((levels + 1, thresholds))
        for k in range(1, levels):
            added_disagreement = (crossed[k:] - 2 * self.squares.back[k:, k - 1]) / count[k:]
            # Of two levels that disagree, the coarser is the wrong one at least half of the time.
            least_disagreement = crossed[k] / count[k] / 2
            variance_from[k] = np.maximum(added_disagreement.sum(0), least_disagreement) + margin[k:].sum(0)
        p = (count[0] * self.value + PRIOR_EVENTS * self.unit) / (count[0] + 2 * PRIOR_EVENTS)
        if self.is_weighted:  # Weights are skewed, so their second moment is raised by its own standard error.
            caution = 1 + np.sqrt(np.minimum(self.kurtosis / count[0], 1))
            variance_from[0] = p * np.maximum(self.unit - p, p / 2) * caution + margin[1:].sum(0)
        else:
            variance_from[0] = np.minimum(p * (1 - p) + margin[1:].sum(0), 0.25)
        return -np.diff(variance_from, axis=0)

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt((1 / self.count) @ self.variance)

    def bias(self, decay: float, *, discount: float | None = None) -> np.ndarray:
        """Return what the levels beyond the top would add, if the error falls by ``decay`` per level.

        It is the geometric series ``m * ratio / (1 - ratio)``. Equations 7.5 and 7.7 bound the top correction ``m`` by
        the crossings in one direction, so that none cancels another. With enough levels, its mean may give less.
        With ``discount``, no event is assumed, and the counts are lowered by that many standard deviations.
        """
        events = self.crossed_one_way
        if len(events) == 1 or decay == 0:
            return np.zeros(events.shape[1])
        if discount is None:
            probability = self.cautious_probability(events)
        else:
            probability = np.maximum(events - discount * np.sqrt(events * self.unit), 0) / self.count[:, None]
        last_two = probability[1:][-2:]  # Level 0 is no correction, so there may be only one.
        ratio = np.clip(self._observed_decay, decay, max(decay, 0.9))
        one_way_bound = np.maximum(last_two[-1], ratio * last_two[0])
        top_correction = np.minimum(one_way_bound, self._net_top_correction(ratio, discount))
        return top_correction * ratio / (1 - ratio)

    def _net_top_correction(self, ratio: np.ndarray, discount: float | None) -> np.ndarray | float:
        """Return the size of the top level's mean correction, in which opposite crossings cancel as in any other mean.

        The bound tells the rate, so each of the last three corrections is a measurement of the top one. The result is
        infinite if there are not that many. ``discount`` is as for :meth:`bias`.
        """
        if len(self.count) < 4:
            return np.inf
        mean = self.mean[-3:]
        stderr = np.sqrt(self.cautious_second_moment / self.count[:, None])[-3:]
        steps_to_top = np.array([[2], [1], [0]])
        carried = ratio**steps_to_top
        if discount is not None:
            return np.maximum((np.abs(mean) - discount * stderr) * carried, 0).max(0)
        guess = mean * carried
        noise = stderr * carried
        weight = 1 / (noise**2 + (CARRYING_ERROR * steps_to_top * guess) ** 2)
        pooled = (weight * np.abs(guess)).sum(0) / weight.sum(0)
        pooled_with_noise = np.sqrt(pooled**2 + 1 / weight.sum(0))
        certain = (np.abs(guess) - 2 * noise).max(0)
        return np.maximum(pooled_with_noise, certain)

    @property
    def _observed_decay(self) -> np.ndarray:
        """The least that the probability of a crossing at the top level can be, over the most at the level before."""
        if len(self.count) < 3:
            return np.zeros(self.crossed.shape[1])
        before, last = self.crossed[-2:] / self.unit
        most_before = before + 2 * np.sqrt(before + 1) + 2
        least_last = np.maximum(last - 2 * np.sqrt(last), 0)
        return least_last / self.count[-1] / (most_before / self.count[-2])

    @property
    def is_stalled(self) -> np.ndarray:
        """Whether each threshold's crossings have not fallen to a half in four levels."""
        share = self.crossed / self.count[:, None]
        has_not_halved = share[-2:].sum(0) > share[-6:-4].sum(0) / 2
        is_near_peak = share[-1] > share[1:].max(0, initial=0) / 3
        return has_not_halved & is_near_peak & (self.crossed[-1] >= 4 * self.unit)

    @property
    def is_unseen(self) -> np.ndarray:
        """Whether every outcome is on the same side of each threshold, at every level."""
        return (self.crossed[1:] == 0).all(0) & (self.value % 1 == 0)

    @property
    def share_solved(self) -> np.ndarray:
        """The probability that an outcome needs each level."""
        return (self.events.solved + PRIOR_EVENTS) / (self.count + PRIOR_EVENTS)

    @property
    def stopped(self) -> np.ndarray:
        """The paper's Table 5: ``stopped[j, l]`` of the outcomes with top level ``l`` stopped at level ``j``."""
        return -np.diff(self.solved, axis=0, append=0).astype(np.int64)

    def seconds_per_solve(self, seconds: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        """Return the time of one solve on each level, from the ``seconds`` that each top level's stream took.

        Where those do not tell, two levels are taken to be in the ratio of their ``nominal`` costs.
        """
        cost = np.zeros(len(nominal))
        cost[0] = max(seconds[0] / self.drawn[0], 1e-12)
        for level in range(1, len(cost)):
            if level < len(seconds) and self.solved[level, level] >= 4:
                on_coarser_levels = cost[:level] @ self.solved[:level, level]
                cost[level] = max((seconds[level] - on_coarser_levels) / self.solved[level, level], cost[level - 1])
            else:
                cost[level] = cost[level - 1] * nominal[level] / nominal[level - 1]
        return cost
