"""Index sets with one direction: the chain of multilevel Monte Carlo, and the single level of plain Monte Carlo."""

from collections.abc import Iterable
from typing import Self

import numpy as np

from jaxmlmc.common.types import Array, Level, PyTree, Samples
from jaxmlmc.control import stop_reasons
from jaxmlmc.control.design import Design
from jaxmlmc.control.running_estimate import NEGLIGIBLE_BIAS, Estimate, Goal, LevelSets, NewSamples
from jaxmlmc.designs.telescope import correction_decay
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.kernels.bound_model import BoundModel, Call
from jaxmlmc.model import as_index
from jaxmlmc.plan import as_counts
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.convergence_rates import Bias, estimate_bias
from jaxmlmc.stats.estimand import LevelStatistics
from jaxmlmc.stats.index_sets import Index, box
from jaxmlmc.stats.level_choices import MAX_BIAS_SHARE, PILOT_SHARE
from jaxmlmc.stats.stream_names import StreamName

LEVELS_AT_ONCE = 3
"""The most levels that one round may add. Needed by ``test_a_run_takes_few_rounds``."""


class Chain(IndexSet):
    """Levels 0 to L.

    Unless the order is stated, a run starts with three of them: two corrections give a rate, and so a bias. A method
    that needs ``fewest`` terms in the sum itself says so.
    """

    def __init__(self, bound: BoundModel, fewest: int | None = None) -> None:
        super().__init__(bound)
        self.fewest = fewest or (3 if self.model.order is None else 2)
        self.may_start_at_finest = fewest is None and not self.is_exact

    def first(self) -> list[Index]:
        fewest = max(self.fewest - self.corrections_below, 1)
        levels = self.top[0] + 1 if self.is_exact else min(fewest, self.top[0] + 1)
        return box([int(levels) - 1])

    def given(self, samples: Samples, least: int) -> dict[Index, int]:
        counts = as_counts(samples, least)
        if len(counts) > self.top[0] + 1:
            raise ValueError(f"samples has {len(counts)} counts, but there are only {self.top[0] + 1} levels")
        return {(level,): count for level, count in enumerate(counts)}

    def bias(self, table: LevelStatistics, variance: Array, count: np.ndarray) -> Bias:
        if len(count) == 1 or (self.is_exact and len(count) > self.top[0]):
            return Bias.none(table.mean[0])
        xp = namespace(table.mean)
        noise = xp.sqrt(xp.nan_to_num(variance / count[:, None]))
        return estimate_bias(xp.nan_to_num(table.mean[1:]), noise[1:], self.model.refinement, self.known_ratio(0))

    def level_sets(self, design: Design, estimate: Estimate, goal: Goal) -> LevelSets | None:
        """Offer one more level, whose variance falls as the last one's did."""
        assert isinstance(estimate, SumEstimate)
        evidence, following = estimate.evidence or estimate, len(self.indices)
        table = evidence.levels
        size = np.hypot(table.mean[-2:], np.sqrt(table.variance[-2:])).max(0)
        is_rounding = (size > 0) & (size < 4 * table.resolution)
        if following > self.limit[0] or (goal.is_budget and is_rounding.any() and (is_rounding | (size == 0)).all()):
            return None
        cost = design.sample_cost(estimate, self.name((following,)))
        last = np.abs(estimate.variance if following > 2 else table.variance)[-2:]
        variance = last[-1] * np.minimum(divide(last[-1], last[0], 1.0), 1)
        present = estimate.sum_sqrt_variance_cost
        finer = present + np.sqrt(variance * cost)
        if is_one_term := following == 1:  # The sum may move its start up instead.
            finer = np.minimum(finer, present * np.sqrt(max(cost / estimate.cost[0] - 1, 1)))
        # More samples of a single term would say nothing more about the bias, so there is nothing to wait for.
        waits = goal.is_early and not is_one_term
        bias = estimate.bias.least if waits else estimate.bias.size
        own_bias = bias if waits or goal.is_budget else np.where(estimate.bias.stalled, np.inf, bias)
        lost = is_rounding & (estimate.bias.size > np.maximum(estimate.stderr / 2, NEGLIGIBLE_BIAS * goal.unit))
        return LevelSets(
            bias=np.array([own_bias, bias / estimate.bias.ratio]),
            sum_sqrt_variance_cost=np.array([present, finer]),
            added_cost=np.array([0, cost]),
            towards=lambda _: self._next_levels(design, estimate, goal),
            stop=stop_reasons.rounding(design, lost)
            if lost.any()
            else self.divergence(design, estimate, is_final=False),
            needs_compiling=not self.bound.is_shared(self.calls(self.indices[-1])[0]),
            unclear=correction_decay.unclear_corrections(evidence, int(np.argmax(estimate.bias.size / goal.unit))),
        )

    def _next_levels(self, design: Design, estimate: Estimate, goal: Goal) -> list[NewSamples]:
        """Return the next level, and any cheap ones after it that even a faster decay than the last would need.

        The next level's pilot costs a quarter of what the last level has, which is less than it will be allocated.
        """
        size, first = np.abs(estimate.levels.mean), len(self.indices)
        ratio = np.maximum(divide(size[-2:][0], size[-1]), self.model.refinement) ** 1.25
        name = self.name((first,))
        least = estimate.count[-1] * estimate.cost[-1] / design.sample_cost(estimate, name) // 4 * (first > 1)
        additions = [NewSamples(name, least if design.rules.points == 1 else 2 ** np.floor(np.log2(max(least, 1))))]
        for level in range(first + 1, min(first + LEVELS_AT_ONCE, self.limit[0] + 1)):
            is_needed = (estimate.bias.least / ratio ** (level - first) > MAX_BIAS_SHARE * goal.unit).any()
            name = self.name((level,))
            if goal.is_budget or estimate.bias.stalled.any() or not is_needed:
                break
            if design.rules.pilot * design.sample_cost(estimate, name) > PILOT_SHARE * goal.expected_cost:
                break
            additions.append(NewSamples(name))
        return additions


class OneLevel(Chain):
    """A sum of one term, whose level is the target."""

    ndim, top, is_exact, learns_costs = 1, (0,), True, False

    def __init__(self, bound: BoundModel, level: Level) -> None:
        super().__init__(bound, fewest=1)
        self._level, self.origin = level, (0,)

    def home(self, name: StreamName) -> Self:
        return self

    def within(self, names: Iterable[StreamName]) -> Self:
        return self

    def level(self, index: Index) -> Level:
        return self._level

    def name(self, index: Index) -> StreamName:
        return StreamName("level", *as_index(self._level))

    def index(self, name: StreamName) -> Index:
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
