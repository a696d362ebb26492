"""The telescoping sum: one independent stream for each term, and what their moments say about the error."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxmlmc.common.types import Array, Level, PyTree
from jaxmlmc.control.design import Design
from jaxmlmc.control.guard import Guard
from jaxmlmc.control.guards.missed_events import MissedEvents
from jaxmlmc.control.run_summary import Stop, Summary
from jaxmlmc.control.running_estimate import NEGLIGIBLE_BIAS, Counts, Goal, LevelSets
from jaxmlmc.control.target import Target
from jaxmlmc.designs import look_ahead
from jaxmlmc.designs.telescope import correction_decay, coupling_checks, finer_levels, level_remarks, order_streams
from jaxmlmc.designs.telescope.first_samples import Opening
from jaxmlmc.designs.telescope.index_set import IndexSet, worst
from jaxmlmc.designs.telescope.point_sets import RANDOM, PointSet
from jaxmlmc.designs.telescope.term_statistics import SumEstimate, Tabulator
from jaxmlmc.model import as_index
from jaxmlmc.plan import Plan
from jaxmlmc.result import Result, SobolResult
from jaxmlmc.sampling.pure_sampler import SampleRange
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.sampling.true_costs import TrueCost, is_timed
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.cautious_variances import welch
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.index_sets import Index, ordered
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.sample_variables import term_variables
from jaxmlmc.stats.sobol_indices import SobolIndices, pick_and_freeze
from jaxmlmc.stats.stream_names import AHEAD, ORDER, StreamName
from jaxmlmc.stats.tallies import Tallies, spent


class TelescopingSum(Design[SumEstimate]):
    """``E f = sum of E D_a``, for any statistic, any set of indices ``a`` and any point set.

    Everything but the guards also works on traced moments, which is how ``estimate`` repeats a run.
    """

    chooses_start = True
    """Whether it may leave out coarse levels that do not pay."""
    measures_order = True
    """Whether it follows the first outcomes of dear levels over three levels."""

    def __init__(self, method: str, index_set: IndexSet, statistic: Estimand, point_set: PointSet = RANDOM) -> None:
        self.method = method
        self.model = index_set.bound
        self.statistic = statistic
        self.index_set = index_set
        self.point_set = point_set
        self.rules = point_set.rules
        self.points = Points(point_set.replicates, pick_and_freeze(statistic).mixtures)
        self.result_type = SobolResult if statistic.name == "sobol" else Result
        self.tabulator = Tabulator(self.model, statistic, point_set)
        self.opening = Opening(self, index_set, self.tabulator, self.nominal_cost, chooses_start=self.chooses_start)
        self._learned = functools.cache(functools.partial(TrueCost.learn, self.model, random=self.points.is_random))
        self.model.prepare(index_set.level(index_set.indices[0]), random=self.points.is_random)

    @property
    def settings(self) -> dict[str, PyTree]:
        scrambled = {"replicates": self.point_set.replicates} if self.point_set.replicates else {}
        return super().settings | self.index_set.settings | scrambled | dict(pick_and_freeze(self.statistic).settings)

    def stream(self, name: StreamName) -> Stream | Composite:
        if name.kind == AHEAD:
            return look_ahead.stream(
                self.model, name, self._variables, self.statistic.accumulator.products(2), self.points
            )
        if name.kind == ORDER:
            return order_streams.stream(self.index_set, self.statistic, name, self.difference)
        return self.difference(name)

    def difference(self, name: StreamName) -> Stream:
        """The first word of the name only tells apart independent streams of one index."""
        index = (index_set := self.index_set.home(name)).index(name)
        products = self.statistic.accumulator.products(len(index_set.corners(index)))
        cost = self.cost(index, index_set)
        return Stream(name, index_set.calls(index), cost, self._variables, products, self.points)

    def _variables(self, outputs: list[Array]) -> Sequence[Array]:
        return self.point_set.variables(term_variables(self.statistic, outputs, self.model.layout))

    def cost(self, index: Index, index_set: IndexSet | None = None) -> float:
        """Nominal cost of one sample, in the model's own set unless another is given."""
        return self.points.copies * (index_set or self.index_set).cost(index)

    def nominal_cost(self, name: StreamName, true_cost: TrueCost | None = None) -> float:
        """Return the cost of one sample of a stream: as it is charged, or as ``true_cost`` has it."""
        if name.kind == AHEAD:
            return self.points.copies * look_ahead.cost(
                self.model, *look_ahead.ends(name, self.index_set.ndim), true_cost
            )
        index = (index_set := self.index_set.home(name)).index(name)
        charged = self.cost(index, index_set)
        if true_cost is None or not true_cost.differs:
            return charged
        return charged * sum(map(true_cost, index_set.corners(index))) / index_set.cost(index)

    def true_cost(self, tallies: Tallies) -> TrueCost:
        index_set = self.index_set
        if not index_set.learns_costs:
            return TrueCost(self.model)
        levels = [name.numbers[: index_set.ndim] for name in tallies if name.kind == "level"]
        levels += [as_index(index_set.level(index)) for index in index_set.first()]
        finest = tuple(map(max, zip(*levels, strict=True)))
        return TrueCost.learn(self.model, finest) if self.model.simulator else self._learned(finest)

    def in_true_costs(self, estimate: SumEstimate, true_cost: TrueCost) -> SumEstimate:
        cost = np.array([self.nominal_cost(name, true_cost) for name in estimate.terms])
        return dataclasses.replace(estimate, cost=cost, true_cost=true_cost)

    def companions(self, target: Target, counts: Counts, tallies: Tallies) -> Counts:
        """A black box may turn out to be dear, so its new levels are always followed."""
        if not self.measures_order or self.index_set.is_exact:
            return {}
        if not (is_timed(self.model) or self.true_cost(tallies).is_dear):
            return {}
        return order_streams.wanted(self.opening.index_set(target, tallies), self.statistic, counts, tallies)

    def guards(self) -> list[Guard]:
        guards = [finer_levels.FinerLevels(self.difference, self.true_cost), MissedEvents(self)]
        model = self.model.model
        has_users_pairs = model.coupled is not None and model.ndim is None and not model._is_known_to_be_coupled
        if has_users_pairs and self.statistic.name != "mean":
            guards.insert(0, coupling_checks.CoarseHalf(self.tabulator, self._variables, self.points))
        return guards

    def typical_level(self, target: Target) -> Level:
        index_set = self.index_set
        depth = 0 if target.samples is not None and np.size(target.samples) == 1 else 2 if index_set.ndim == 1 else 1
        return index_set.level(tuple(min(depth, n) for n in index_set.limit))

    def sample_cost(self, estimate: SumEstimate, name: StreamName) -> float:
        """A measured cost goes on growing as it did at the end of each axis."""
        index_set, index = estimate.index_set, estimate.index_set.index(name)
        if not self.model.measured:
            return self.nominal_cost(name, estimate.true_cost)
        if name.kind == AHEAD or min(index) < 0:
            return self.nominal_cost(name) * estimate.cost[-1] / self.nominal_cost(estimate.terms[-1])
        growth = [estimate.cost[rows[-1]] / estimate.cost[rows[-2:][0]] for rows in index_set.axes]
        gap = np.subtract(index, index_set.indices)
        guess = estimate.cost * np.prod(np.maximum(growth, self.model.model.refinement) ** gap, axis=1)
        return float(guess[np.where((gap >= 0).all(1), gap.sum(1), np.inf).argmin()])

    def pilots(self, target: Target, tallies: Tallies) -> Counts:
        index_set, measured = self.index_set, self.model.measured
        if target.samples is not None:
            given = index_set.given(target.samples, self.statistic.traits.min_samples)
            if not tallies:
                self.plan(index_set.on(given), [given[index] for index in ordered(given)])
                target.afford(0 if measured else sum(n * self.cost(at) for at, n in given.items()), "these samples")
            return {index_set.name(index): given[index] for index in ordered(given)}
        return self.opening.pilots(target, tallies)

    def assess(self, tallies: Tallies, target: Target) -> SumEstimate:
        is_adaptive = target.samples is None
        estimate = self._sum_over(self.opening.index_set(target, tallies).within(tallies), tallies, guarded=is_adaptive)
        if is_adaptive and not estimate.index_set.is_exact:
            if sound := correction_decay.sound_terms(estimate, self.rules.points):
                estimate = self._sum_over(sound, tallies, guarded=True)
            uses_pairs = self.measures_order and self.true_cost(tallies).is_dear
            estimate = correction_decay.with_all_evidence(self.tabulator, estimate, tallies, uses_pairs=uses_pairs)
            estimate = correction_decay.with_instability(estimate)
        return finer_levels.with_observed_bias(self.tabulator, estimate, tallies)

    def _sum_over(self, index_set: IndexSet, tallies: Tallies, *, guarded: bool) -> SumEstimate:
        rows = [tallies[index_set.name(index)] for index in index_set.indices]
        count = np.array([row.drawn for row in rows], float)
        cost = np.array([row.spent for row in rows]) / count if self.model.measured else None
        return self.combine(index_set, [row.moments for row in rows], count, cost, guarded=guarded)

    def combine(
        self, index_set: IndexSet, moments: Sequence[Moments], count: np.ndarray, cost: Array, *, guarded: bool
    ) -> SumEstimate:
        """``cost`` is nominal unless it is given. ``guarded`` raises the variances that few samples have given."""
        coarsest = self.point_set.of_one_point(moments[0])
        xp = namespace(moments[0].gram)
        table = self.tabulator.table(index_set, moments)
        kept = xp.asarray([each.count for each in moments])
        table = table._replace(variance=table.variance * (count / kept)[:, None])
        variance = table.variance
        kurtosis = table.kurtosis * self.statistic.traits.kurtosis_factor
        if guarded:
            variance = self.point_set.guard(variance, count, functools.partial(index_set.guard, variance, kurtosis))
        return SumEstimate(
            terms=list(map(index_set.name, index_set.indices)),
            levels=table,
            value=table.value,
            variance=variance,
            count=count,
            cost=np.array([self.cost(index, index_set) for index in index_set.indices]) if cost is None else cost,
            bias=index_set.bias_of_fields(self.layout, table, variance, count),
            kurtosis=kurtosis / (self.point_set.replicates or 1),
            obstacle=self.statistic.checks.obstacle(coarsest) if guarded else None,
            needed_samples=self.statistic.checks.needed_samples(coarsest) if guarded else 0.0,
            index_set=index_set,
            moments=moments,
        )

    def summarise(self, estimate: SumEstimate, tallies: Tallies) -> Summary:
        """Under a trace there are no ``tallies``, and nothing can be checked."""
        index_set = estimate.index_set
        found = super().summarise(estimate, tallies)
        replicates = self.point_set.replicates
        evidence = estimate.evidence or estimate
        true_cost = self.true_cost(tallies) if tallies and not self.model.measured else None
        cost = evidence.cost
        if true_cost is not None and true_cost.differs:
            cost = np.array([self.nominal_cost(name, true_cost) for name in evidence.terms])
        rates = evidence.index_set.axis_rates(evidence.levels, evidence.count, cost)
        details, warnings, failed_checks = index_set.details(self, rates), list(estimate.warnings), list[str]()
        if tallies:
            coarsest = self.point_set.of_one_point(estimate.moments[0])
            details |= self.statistic.checks.details(coarsest)
            details["checks_cost"] = spent({name: t for name, t in tallies.items() if name not in estimate.terms})
            if true_cost is not None and true_cost.differs:
                details["true_cost"] = self.in_true_costs(estimate, true_cost).cost
            warnings += self.statistic.checks.warnings(estimate.levels.value, self.model.layout)
            failed_checks += self.statistic.checks.too_few_samples(coarsest)
            warnings += level_remarks.contradicted_orders(evidence, self.layout)
            # The spread of replicates depends on the counts, so it says little of the coupling.
            warnings += [] if replicates else coupling_checks.coupling_warnings(evidence, rates, self.layout)
        return dataclasses.replace(
            found,
            degrees=welch(estimate.variance / estimate.count[:, None], replicates - 1) if replicates else found.degrees,
            rates=worst(rates),
            rate=estimate.rate,
            plan=self.plan(index_set, estimate.count),
            details=details,
            labels=index_set.labels,
            notes=level_remarks.notes(self, estimate, self.index_set.origin) if tallies else (),
            warnings=warnings,
            failed_checks=failed_checks,
        )

    def plan(self, index_set: IndexSet, samples: Array) -> Plan | None:
        if max(samples) > self.rules.most:
            raise ValueError(f"samples must be at most 2**32, the length of the Sobol' sequence; got {max(samples)}")
        if isinstance(self.statistic, SobolIndices):
            return None
        options = {"statistic": self.statistic.given, "replicates": self.point_set.replicates, **index_set.plan_options}
        return Plan(tuple(samples), **options)

    def requests(self, counts: dict[Index, int]) -> list[SampleRange]:
        """What ``estimate`` samples for fixed counts."""
        return [SampleRange(self.difference(self.index_set.name(index)), 0, count) for index, count in counts.items()]

    def fixed_moments(self, counts: dict[Index, int], drawn: list[Moments]) -> list[Moments]:
        """Each term's moments, from those of the ``requests``."""
        return drawn

    def allocate(self, estimate: SumEstimate, allowed: np.ndarray, least: np.ndarray, budget: float | None) -> Counts:
        return estimate.by_term(
            self.point_set.allocate(estimate, estimate.variance / allowed, least, estimate.cost_with(budget))
        )

    def least_cost(self, estimate: SumEstimate, tolerance: np.ndarray) -> float:
        return self.point_set.least_cost(estimate, tolerance)

    def emphasis(self, estimate: SumEstimate) -> np.ndarray:
        return (
            self.tolerance(Target(rmse=1.0), estimate.value)
            if self.statistic.traits.has_one_unit
            else super().emphasis(estimate)
        )

    def level_sets(self, estimate: SumEstimate, goal: Goal) -> LevelSets | None:
        """Where a look ahead has shown more bias than the terms predict, the only way is on in that direction."""
        observed = {} if estimate.index_set.spoilt else estimate.observed_bias
        seen = {direction: bias > NEGLIGIBLE_BIAS * goal.unit for direction, bias in observed.items()}
        if (direction := next((direction for direction, matters in seen.items() if matters.any()), None)) is None:
            return estimate.index_set.level_sets(self, estimate, goal)
        additions = estimate.index_set.further(estimate, direction)
        return LevelSets(
            bias=np.array([np.where(seen[direction], np.inf, 0), np.zeros(len(goal.unit))]),
            sum_sqrt_variance_cost=np.array([estimate.sum_sqrt_variance_cost] * 2),
            added_cost=np.array([0, sum(self.sample_cost(estimate, each.name) for each in additions)]),
            towards=lambda _: additions,
        )

    def limit(self, estimate: SumEstimate) -> tuple[str, str]:
        index_set, remedy = estimate.index_set, super().limit(estimate)[1]
        depth = tuple(len(rows) - 1 for rows in index_set.axes)
        at_top = np.greater_equal(depth, index_set.limit).any() and not index_set.is_exact
        level = index_set.level(depth)
        finest = f"level {level} leaves" if index_set.ndim == 1 else f"the indices up to {level} leave"
        if index_set.spoilt is not None:
            return finest, "loosen the tolerance"
        return finest, remedy if at_top else "raise the budget"

    def divergence(self, estimate: SumEstimate) -> Stop | None:
        return estimate.index_set.divergence(self, estimate)
