"""Index sets with one direction: the chain of multilevel Monte Carlo, and the single level of plain Monte Carlo."""

from collections.abc import Iterable
from typing import Self

import numpy as np

from jaxmlmc.common.types import Array, Level, PyTree, Samples
from jaxmlmc.control import reasons
from jaxmlmc.control.decide import BIAS_SHARE, FAINT
from jaxmlmc.control.design import Addition, Assessment, Design, Goal, Prospects
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.kernels.bound import BoundModel, Call
from jaxmlmc.model import parts
from jaxmlmc.plan import as_counts
from jaxmlmc.stats.arrays import divide, namespace
from jaxmlmc.stats.estimand import Table
from jaxmlmc.stats.index_sets import Index, box
from jaxmlmc.stats.rates import Bias, estimate_bias
from jaxmlmc.stats.tallies import Name

_AT_ONCE = 3  # levels that one round may add
_AHEAD_SHARE = 0.02  # of the whole cost, that the pilots of a level may take if the one before has none yet


class Chain(IndexSet):
    """Levels 0 to L. A run starts with ``fewest`` of them: two corrections give a rate, and so a bias."""

    def __init__(self, bound: BoundModel, fewest: int = 3) -> None:
        super().__init__(bound)
        self.fewest = fewest

    def first(self) -> list[Index]:
        levels = self.top[0] + 1 if self.is_exact else min(self.fewest, self.top[0] + 1)
        return box([int(levels) - 1])

    def given(self, samples: Samples, least: int) -> dict[Index, int]:
        counts = as_counts(samples, least)
        if len(counts) > self.top[0] + 1:
            raise ValueError(f"samples has {len(counts)} counts, but there are only {self.top[0] + 1} levels")
        return {(level,): count for level, count in enumerate(counts)}

    def bias(self, table: Table, variance: Array, count: np.ndarray) -> Bias:
        if len(count) == 1 or (self.is_exact and len(count) > self.top[0]):
            return Bias.none(table.mean[0])
        xp = namespace(table.mean)
        noise = xp.sqrt(xp.nan_to_num(variance / count[:, None]))
        return estimate_bias(xp.nan_to_num(table.mean[1:]), noise[1:], self.model.refinement)

    def prospects(self, design: Design, now: Assessment, goal: Goal) -> Prospects | None:
        """One more level, whose variance falls as the last one's did."""
        table, following = now.table, len(self.indices)
        size = np.hypot(table.mean[-2:], np.sqrt(table.variance[-2:])).max(0)
        is_rounding = (size > 0) & (size < 4 * table.resolution)
        if following > self.limit[0] or (goal.is_budget and is_rounding.any() and (is_rounding | (size == 0)).all()):
            return None
        cost = design.sample_cost(now, self.name((following,)))
        variance = table.variance[-1] * np.minimum(divide(table.variance[-1], table.variance[-2:][0], 1.0), 1)
        bias = now.bias.least if goal.is_early else now.bias.size
        present = bias if goal.is_early or goal.is_budget else np.where(now.bias.stalled, np.inf, bias)
        lost = is_rounding & (now.bias.size > np.maximum(now.stderr / 2, FAINT * goal.unit))
        return Prospects(
            np.array([present, bias / now.bias.ratio]),
            np.array([now.effort, now.effort + np.sqrt(variance * cost)]),
            np.array([0, cost]),
            lambda _: self._additions(design, now, goal),
            reasons.rounding(design, lost) if lost.any() else self.divergence(design, now, is_final=False),
            self.bound.is_shared(self.calls(self.indices[-1])[0]),
        )

    def _additions(self, design: Design, now: Assessment, goal: Goal) -> list[Addition]:
        """The next level, and any after it that even a faster decay than the last would need."""
        size, first = np.abs(now.table.mean), len(self.indices)
        ratio = np.maximum(divide(size[-2:][0], size[-1]), self.model.refinement) ** 1.25
        additions = [Addition(self.name((first,)), now.count[-1] // 8)]
        for level in range(first + 1, min(first + _AT_ONCE, self.limit[0] + 1)):
            is_needed = (now.bias.least / ratio ** (level - first) > BIAS_SHARE * goal.unit).any()
            if goal.is_budget or now.bias.stalled.any() or not is_needed:
                break
            if design.pace.pilot * design.sample_cost(now, name := self.name((level,))) > _AHEAD_SHARE * goal.outlook:
                break
            additions.append(Addition(name))
        return additions


class OneLevel(Chain):
    """A sum of one term, whose level is the target."""

    ndim, top, is_exact = 1, (0,), True

    def __init__(self, bound: BoundModel, level: Level) -> None:
        super().__init__(bound)
        self._level, self.origin = level, (0,)

    def home(self, name: Name) -> Self:
        return self

    def within(self, names: Iterable[Name]) -> Self:
        return self

    def level(self, index: Index) -> Level:
        return self._level

    def name(self, index: Index) -> Name:
        return ("level", *parts(self._level))

    def index(self, name: Name) -> Index:
        return (0,)

    def corners(self, index: Index) -> list[Level]:
        return [self._level]

    def calls(self, index: Index) -> tuple[Call, ...]:
        return (self.bound.single(self._level),)

    @property
    def settings(self) -> dict[str, PyTree]:
        return {"level": self._level}

    plan_options = settings

    @property
    def labels(self) -> tuple[str, ...]:
        return (str(self._level),)
