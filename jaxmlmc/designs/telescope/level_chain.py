"""Index sets with one direction: the chain of multilevel Monte Carlo, and the single level of plain Monte Carlo."""

import numpy as np

from jaxmlmc.common.types import Array, Level, Samples
from jaxmlmc.control import stop_reasons
from jaxmlmc.control.design import Design
from jaxmlmc.control.refinement import Goal, LevelSets, NewSamples
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import NEGLIGIBLE_BIAS
from jaxmlmc.designs.telescope import correction_decay, level_forecast
from jaxmlmc.designs.telescope.index_family import IndexFamily, divergence
from jaxmlmc.designs.telescope.index_grid import IndexGrid, SingleLevelGrid
from jaxmlmc.designs.telescope.index_set import IndexSet, known_ratio
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.plan import as_counts
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.convergence_rates import Bias, estimate_bias
from jaxmlmc.stats.estimand import LevelStatistics
from jaxmlmc.stats.index_sets import Index, box
from jaxmlmc.stats.level_choices import PILOT_SHARE

LEVELS_AT_ONCE = 3
"""The most levels that one round may add. Needed by ``test_a_run_takes_few_rounds``."""
REACH_OF_ROUNDING = 100
"""A bias of more than so many rounding errors is not lost in rounding, however small the last corrections are.
Needed by ``test_corrections_that_end_abruptly_are_no_fault_of_rounding``."""


class Chain(IndexFamily):
    """The sets of levels 0 to ``L``.

    Unless the order is stated, a run starts with three levels: two corrections give a rate, and so a bias. A method
    that needs ``fewest`` terms in the sum itself says so.
    """

    def __init__(self, bound: BoundModel, fewest: int | None = None) -> None:
        super().__init__(IndexGrid(bound))
        self.fewest = fewest or (3 if bound.model.order is None else 2)
        self.may_start_at_finest = fewest is None and not self.grid.is_exact

    def first(self, start: IndexSet) -> list[Index]:
        """Return the fewest levels that tell the bias, or all levels if the top one is the target."""
        levels = start.grid.top[0] + 1
        if not start.grid.is_exact:
            levels = min(max(self.fewest - start.known.corrections_below, 1), levels)
        return box([int(levels) - 1])

    def given(self, samples: Samples, least: int) -> dict[Index, int]:
        counts = as_counts(samples, least)
        levels = self.grid.top[0] + 1
        if len(counts) > levels:
            raise ValueError(f"samples has {len(counts)} counts, but there are only {levels} levels")
        return {(level,): count for level, count in enumerate(counts)}

    def bias(self, index_set: IndexSet, table: LevelStatistics, variance: Array, count: np.ndarray) -> Bias:
        grid = index_set.grid
        reaches_target = grid.is_exact and len(count) > grid.top[0]
        if len(count) == 1 or reaches_target:
            return Bias.none(table.mean[0])
        xp = namespace(table.mean)
        stderr = xp.sqrt(xp.nan_to_num(variance / count[:, None]))
        corrections = xp.nan_to_num(table.mean[1:])
        return estimate_bias(corrections, stderr[1:], grid.model.refinement, known_ratio(index_set, 0))

    def level_sets(self, design: Design[SumEstimate], estimate: SumEstimate, goal: Goal) -> LevelSets | None:
        """Offer one more level, unless there is none, or a budget would be spent on nothing but rounding errors.

        Where rounds are dear, and the corrections are seen to fall, several levels are offered.
        """
        index_set = estimate.index_set
        grid = index_set.grid
        evidence = estimate.evidence or estimate
        next_level = len(index_set.indices)

        table = evidence.levels
        recent_size = np.hypot(table.mean[-2:], np.sqrt(table.variance[-2:])).max(0)
        is_rounding = (recent_size > 0) & (recent_size < 4 * table.resolution)
        is_all_rounding = is_rounding.any() and (is_rounding | (recent_size == 0)).all()
        if next_level > index_set.limit[0] or (goal.is_budget and is_all_rounding):
            return None

        cost = design.costs.of_sample(estimate, grid.name((next_level,)))
        worst_component = int(np.argmax(estimate.bias.size / goal.unit))
        sets = LevelSets(
            bias=_bias_now_and_next(estimate, goal),
            sum_sqrt_variance_cost=_sum_sqrt_variance_cost_now_and_next(estimate, cost),
            added_cost=np.array([0, cost]),
            towards=lambda _: _next_levels(design, estimate, goal),
            stop=self._stop(design, estimate, goal, is_rounding),
            needs_compiling=not grid.bound.is_shared(grid.calls(index_set.indices[-1])[0]),
            unclear=correction_decay.unclear_corrections(evidence, worst_component),
        )
        if design.model.rounds_are_dear and next_level > 1 and not estimate.bias.stalled.any():
            return level_forecast.with_further_levels(sets, design, estimate, goal)
        return sets

    def _stop(
        self, design: Design[SumEstimate], estimate: SumEstimate, goal: Goal, is_rounding: np.ndarray
    ) -> Stop | None:
        """Say why a finer level would not help: a bias that matters is lost in rounding, or the model diverges."""
        matters = estimate.bias.size > np.maximum(estimate.stderr / 2, NEGLIGIBLE_BIAS * goal.unit)
        is_lost = is_rounding & matters & (estimate.bias.size < REACH_OF_ROUNDING * estimate.levels.resolution)
        if is_lost.any():
            return stop_reasons.rounding(design, is_lost)
        return divergence(self, design, estimate, is_final=False)


class OneLevel(Chain):
    """The one set of plain Monte Carlo: a single term, whose level is the target."""

    def __init__(self, bound: BoundModel, level: Level) -> None:
        super().__init__(bound, fewest=1)
        self.grid = SingleLevelGrid(bound, level)


def _bias_now_and_next(estimate: SumEstimate, goal: Goal) -> np.ndarray:
    """Return the bias of the present levels and that with one more, of shape ``(2, components)``."""
    # More samples of a single term would say nothing more about the bias, so there is nothing to wait for.
    waits_for_samples = goal.is_early and len(estimate.terms) > 1
    bias = estimate.bias.least if waits_for_samples else estimate.bias.size
    present = bias
    if not waits_for_samples and not goal.is_budget:
        present = np.where(estimate.bias.stalled, np.inf, bias)
    return np.array([present, bias / estimate.bias.ratio])


def _sum_sqrt_variance_cost_now_and_next(estimate: SumEstimate, next_cost: float) -> np.ndarray:
    """Return ``sum sqrt(V C)`` now and with one more level, whose variance falls as the last one's did."""
    present = estimate.sum_sqrt_variance_cost
    finer = present + np.sqrt(level_forecast.next_variance(estimate) * next_cost)
    if len(estimate.terms) == 1:  # The sum may move its start up instead.
        finer = np.minimum(finer, present * np.sqrt(max(next_cost / estimate.cost[0] - 1, 1)))
    return np.array([present, finer])


def _next_levels(design: Design[SumEstimate], estimate: SumEstimate, goal: Goal) -> list[NewSamples]:
    """Return the next level, and any cheap ones after it that even a faster decay than the last would need."""
    index_set = estimate.index_set
    additions = [_pilot_of_next_level(design, estimate)]
    if goal.is_budget or estimate.bias.stalled.any():
        return additions

    next_level = len(index_set.indices)
    for level in range(next_level + 1, min(next_level + LEVELS_AT_ONCE, index_set.limit[0] + 1)):
        if not level_forecast.is_surely_too_coarse(estimate, goal, level - next_level):
            break
        name = index_set.grid.name((level,))
        pilot_cost = design.allocator.rules.pilot * design.costs.of_sample(estimate, name)
        if pilot_cost > PILOT_SHARE * goal.expected_cost:
            break
        additions.append(NewSamples(name))
    return additions


def _pilot_of_next_level(design: Design[SumEstimate], estimate: SumEstimate) -> NewSamples:
    """Return a pilot that costs a quarter of what the last correction has, which is less than it will be allocated."""
    index_set = estimate.index_set
    name = index_set.grid.name(index_set.next_on_axis(0))
    least = 0.0
    if len(index_set.indices) > 1:
        least = estimate.count[-1] * estimate.cost[-1] / design.costs.of_sample(estimate, name) // 4
    if design.allocator.rules.points != 1:  # The counts of scrambled points are powers of 2.
        least = 2 ** np.floor(np.log2(max(least, 1)))
    return NewSamples(name, least)
