"""The telescoping sum: one independent stream for each term, and what their moments say about the error."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxmlmc.common.recent import Recent
from jaxmlmc.common.types import Array, Level, PyTree
from jaxmlmc.control import reasons, unvaried
from jaxmlmc.control.design import Design
from jaxmlmc.control.estimate import NEGLIGIBLE_BIAS, Counts, Goal, LevelSets
from jaxmlmc.control.guard import Guard
from jaxmlmc.control.guards.rare_events import RareEvents
from jaxmlmc.control.pilots import RARE_PILOT, first_counts, rare_pilot
from jaxmlmc.control.summary import Stop, Summary
from jaxmlmc.control.target import Target
from jaxmlmc.designs import ahead
from jaxmlmc.designs.telescope import coupling, decay, lookout, order, start
from jaxmlmc.designs.telescope.index_set import IndexSet, worst
from jaxmlmc.designs.telescope.point_sets import RANDOM, PointSet
from jaxmlmc.designs.telescope.terms import Sum, Tabulator
from jaxmlmc.model import parts
from jaxmlmc.plan import Plan
from jaxmlmc.result import Result, SobolResult
from jaxmlmc.sampling.costs import TrueCost, is_timed
from jaxmlmc.sampling.points import Points
from jaxmlmc.sampling.pure import Request
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.stats.arrays import namespace
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.growth import find_growth
from jaxmlmc.stats.guards import variance_degrees, welch
from jaxmlmc.stats.index_sets import Index, ordered
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.rates import falls_more_slowly, fitted_order
from jaxmlmc.stats.tallies import AHEAD, ORDER, Name, Tallies, drawn, spent

_SIGHTINGS = 8  # samples for each unit of kurtosis: they miss every extreme outcome in one run of 3,000
_YOUNG = 2 * RARE_PILOT  # a start is questioned only while it has no more samples than this
_TRIAL = 32, 256  # samples that try a start: up to a kurtosis of 10, they tell its spread to a quarter and to a tenth
_TRIAL_SHARES = 0.01, 0.1  # of the run's cost, that trials usually take, and that they may take


class Telescope(Design[Sum]):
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
        self.points = Points(point_set.replicates, statistic.mixtures)
        self.result_type = SobolResult if statistic.name == "sobol" else Result
        self.tabulator = Tabulator(self.model, statistic, point_set)
        self._start = Recent[IndexSet]()
        self._learned = functools.cache(functools.partial(TrueCost.learn, self.model, random=self.points.is_random))
        self.model.prepare(index_set.level(index_set.indices[0]), random=self.points.is_random)

    @property
    def settings(self) -> dict[str, PyTree]:
        scrambled = {"replicates": self.point_set.replicates} if self.point_set.replicates else {}
        return super().settings | self.index_set.settings | scrambled | dict(self.statistic.settings)

    def stream(self, name: Name) -> Stream | Composite:
        if name[0] == AHEAD:
            return ahead.stream(self.model, name, self._variables, self.statistic.products(2), self.points)
        if name[0] == ORDER:
            return order.stream(self.index_set, self.statistic, name, self.difference)
        return self.difference(name)

    def difference(self, name: Name) -> Stream:
        """The first word of the name only tells apart independent streams of one index."""
        index = (index_set := self.index_set.home(name)).index(name)
        products = self.statistic.products(len(index_set.corners(index)))
        cost = self.cost(index, index_set)
        return Stream(name, index_set.calls(index), cost, self._variables, products, self.points)

    def _variables(self, outputs: list[Array]) -> Sequence[Array]:
        return self.point_set.variables(self.statistic.variables(outputs, self.model.layout))

    def cost(self, index: Index, index_set: IndexSet | None = None) -> float:
        """Nominal cost of one sample, in the model's own set unless another is given."""
        return self.points.copies * (index_set or self.index_set).cost(index)

    def nominal_cost(self, name: Name, true_cost: TrueCost | None = None) -> float:
        """Return the cost of one sample of a stream: as it is charged, or as ``true_cost`` has it."""
        if name[0] == AHEAD:
            return self.points.copies * ahead.cost(self.model, *ahead.ends(name, self.index_set.ndim), true_cost)
        index = (index_set := self.index_set.home(name)).index(name)
        charged = self.cost(index, index_set)
        if true_cost is None or not true_cost.differs:
            return charged
        return charged * sum(map(true_cost, index_set.corners(index))) / index_set.cost(index)

    def true_cost(self, tallies: Tallies) -> TrueCost:
        index_set = self.index_set
        if not index_set.learns_costs:
            return TrueCost(self.model)
        levels = [name[1 : 1 + index_set.ndim] for name in tallies if name[0] == "level"]
        levels += [parts(index_set.level(index)) for index in index_set.first()]
        finest = tuple(map(max, zip(*levels, strict=True)))
        return TrueCost.learn(self.model, finest) if self.model.simulator else self._learned(finest)

    def in_true_costs(self, estimate: Sum, true_cost: TrueCost) -> Sum:
        cost = np.array([self.nominal_cost(name, true_cost) for name in estimate.rows])
        return dataclasses.replace(estimate, cost=cost, true_cost=true_cost)

    def companions(self, target: Target, counts: Counts, tallies: Tallies) -> Counts:
        """A black box may turn out to be dear, so its new levels are always followed."""
        if not self.measures_order or self.index_set.is_exact:
            return {}
        if not (is_timed(self.model) or self.true_cost(tallies).is_dear):
            return {}
        return order.wanted(self._chosen(target, tallies), self.statistic, counts, tallies)

    def guards(self) -> list[Guard]:
        guards = [lookout.FinerLevels(self.difference, self.true_cost), RareEvents(self)]
        model = self.model.model
        has_users_pairs = model.coupled is not None and model.ndim is None and not model._is_known_to_be_coupled
        if has_users_pairs and self.statistic.name != "mean":
            guards.insert(0, coupling.CoarseHalf(self.tabulator, self._variables, self.points))
        return guards

    def typical_level(self, target: Target) -> Level:
        index_set = self.index_set
        depth = 0 if target.samples is not None and np.size(target.samples) == 1 else 2 if index_set.ndim == 1 else 1
        return index_set.level(tuple(min(depth, n) for n in index_set.limit))

    def sample_cost(self, estimate: Sum, name: Name) -> float:
        """A measured cost goes on growing as it did at the end of each axis."""
        index_set, index = estimate.index_set, estimate.index_set.index(name)
        if not self.model.measured:
            return self.nominal_cost(name, estimate.true_cost)
        if name[0] == AHEAD or min(index) < 0:
            return self.nominal_cost(name) * estimate.cost[-1] / self.nominal_cost(estimate.rows[-1])
        growth = [estimate.cost[rows[-1]] / estimate.cost[rows[-2:][0]] for rows in index_set.axes]
        gap = np.subtract(index, index_set.indices)
        guess = estimate.cost * np.prod(np.maximum(growth, self.model.model.refinement) ** gap, axis=1)
        return float(guess[np.where((gap >= 0).all(1), gap.sum(1), np.inf).argmin()])

    def pilots(self, target: Target, tallies: Tallies) -> Counts:
        index_set, measured = self.index_set, self.model.measured
        if target.samples is not None:
            given = index_set.given(target.samples, self.statistic.min_samples)
            if not tallies:
                self.plan(index_set.on(given), [given[index] for index in ordered(given)])
                target.afford(0 if measured else sum(n * self.cost(at) for at, n in given.items()), "these samples")
            return {index_set.name(index): given[index] for index in ordered(given)}
        index_set = self._chosen(target, tallies)
        names = list(map(index_set.name, ordered(index_set.first())))
        if all(tally.drawn <= 2 for tally in tallies.values()) and (first := self._first_counts(target, tallies)):
            return first
        unfinished = {name: 2 for name, tally in tallies.items() if tally.drawn < 2 and name[0] not in (AHEAD, ORDER)}
        missing = [name for name in names if name not in tallies]
        if unfinished or names[0] not in tallies:
            return unfinished | dict.fromkeys(missing, 2)
        if index_set.origin != self.index_set.origin and (more := self._enough_to_start(target, tallies, names[0])):
            return more
        trials = []
        if self.chooses_start and self._may_move_start(index_set, tallies):
            spreads = functools.partial(self.tabulator.spreads, self.index_set, target, tallies)
            trials = start.wanted(self.index_set, tallies, spreads, self.true_cost(tallies), self.rules.points)
        counts = self._trials(target, tallies, trials, is_optional=True) or self._trials(target, tallies, missing)
        return counts or (self._samples_below_start(target, tallies) if index_set.corrections_below else {})

    def _samples_below_start(self, target: Target, tallies: Tallies) -> Counts:
        estimate = self.assess(tallies, target)
        counts = decay.samples_below_start(estimate, self.tolerance(target, estimate.value), tallies)
        price = sum(count * tallies[name].spent / tallies[name].drawn for name, count in counts.items())
        return counts if price <= ((target.budget or math.inf) - spent(tallies)) / 2 else {}

    def _first_counts(self, target: Target, tallies: Tallies) -> Counts:
        """Return the first pilots, if any are missing. A black box of unknown cost is first timed on two samples."""
        is_timed_first = is_timed(self.model) and not (self.model.measured and target.budget is not None)
        if tallies and not is_timed_first:
            return {}
        names = list(map(self.index_set.name, ordered(self.index_set.first())))
        true_cost = self.true_cost(tallies)
        cost, weight = (np.array([self.nominal_cost(name, costs) for name in names]) for costs in (None, true_cost))
        free = np.array([0 if true_cost.is_dear else rare_pilot(self.stream(name)) for name in names])
        if tallies and not self.model.measured and 4 * spent(tallies) >= (target.budget or math.inf):
            return {}
        counts = first_counts(cost, free, target, measured=self.model.measured, weight=weight)
        if is_timed_first and not tallies:
            return dict.fromkeys(names, 2)
        counts = np.where(counts == free, free, self.point_set.pilots(counts))
        return {name: count for name, count in zip(names, counts, strict=True) if count > drawn(tallies, name)}

    def _may_move_start(self, index_set: IndexSet, tallies: Tallies) -> bool:
        """Return whether the start is still in question: it has few samples, or most of the cost is on finer levels."""
        first = tallies[index_set.name(index_set.indices[0])]
        return first.drawn * self.rules.points <= _YOUNG or 2 * first.spent < spent(tallies)

    def _enough_to_start(self, target: Target, tallies: Tallies, name: Name) -> Counts:
        """A trial may have won only by missing the rare outcomes that the coarsest level has shown."""
        needed = min(_SIGHTINGS * np.nan_to_num(self.tabulator.first(tallies).kurtosis).max(), RARE_PILOT)
        count = 2 ** math.ceil(math.log2(max(needed / self.rules.points, 2)))
        tally = tallies[name]
        fits = count * tally.spent / tally.drawn <= (target.budget or math.inf) / 2 - spent(tallies)
        return {name: count} if fits and count > tally.drawn else {}

    def _trials(self, target: Target, tallies: Tallies, names: list[Name], *, is_optional: bool = False) -> Counts:
        """Pilots that take a small share of what the run would cost from its present start."""
        if not names:
            return {}
        estimate, true_cost = self.assess(tallies, target), self.true_cost(tallies)
        if true_cost.differs and not self.model.measured:
            estimate = self.in_true_costs(estimate, true_cost)
        left = (target.budget or math.inf) / 2 - spent(tallies)
        tolerance = self.tolerance(target, np.abs(estimate.value) + 2 * estimate.stderr)
        expected_cost = min(self.least_cost(estimate, tolerance) if target.has_tolerance else math.inf, left)
        price = sum(self.sample_cost(estimate, name) for name in names)
        scale = self.point_set.replicates or 1
        fewest = max(_TRIAL[0] // scale, 2)
        if is_optional and fewest * price > _TRIAL_SHARES[1] * expected_cost:
            return {}
        count = np.clip(_TRIAL_SHARES[0] * expected_cost / price, fewest, max(_TRIAL[1] // scale, 2))
        return dict.fromkeys(names, 2 ** math.floor(math.log2(max(min(count, left / price), 2))))

    def _chosen(self, target: Target, tallies: Tallies) -> IndexSet:
        if not self.chooses_start or target.samples is not None:
            return self.index_set
        spreads = functools.partial(self.tabulator.spreads, self.index_set, target, tallies)
        return self._start.get(
            list(tallies.values()),
            lambda: start.chosen(self.index_set, tallies, spreads, self.true_cost(tallies), self.rules.points),
        )

    def assess(self, tallies: Tallies, target: Target) -> Sum:
        is_adaptive = target.samples is None
        estimate = self._sum_over(self._chosen(target, tallies).within(tallies), tallies, guarded=is_adaptive)
        if is_adaptive and not estimate.index_set.is_exact:
            estimate = self._without_growing_terms(estimate, tallies)
            uses_pairs = self.measures_order and self.true_cost(tallies).is_dear
            estimate = decay.with_all_evidence(self.tabulator, estimate, tallies, uses_pairs=uses_pairs)
            if (spoilt := estimate.index_set.spoilt) and spoilt[1].cause == "instability":
                stalled = estimate.bias.stalled | spoilt[1].components
                estimate = dataclasses.replace(estimate, bias=estimate.bias._replace(stalled=stalled))
        return lookout.with_observed_bias(self.tabulator, estimate, tallies)

    def _sum_over(self, index_set: IndexSet, tallies: Tallies, *, guarded: bool) -> Sum:
        rows = [tallies[index_set.name(index)] for index in index_set.indices]
        count = np.array([row.drawn for row in rows], float)
        cost = np.array([row.spent for row in rows]) / count if self.model.measured else None
        return self.combine(index_set, [row.moments for row in rows], count, cost, guarded=guarded)

    def _without_growing_terms(self, estimate: Sum, tallies: Tallies) -> Sum:
        """Leave out the finest terms in a direction where the corrections have begun to grow again."""
        index_set, table = estimate.index_set, estimate.table
        degrees = variance_degrees(np.nan_to_num(table.kurtosis), estimate.count[:, None] * self.rules.points)
        mean, variance = np.nan_to_num(table.mean), np.nan_to_num(table.variance)
        cautious = np.maximum(np.nan_to_num(estimate.variance), variance)
        for direction, rows in enumerate(index_set.axes):
            steps = self.model.model.refinement ** (index_set.origin[direction] + np.arange(len(rows))[:, None])
            # Errors add up over the steps of a path, and grow with the square of the resolution in a linear solve.
            rounding = np.nan_to_num(table.resolution) * 16 * steps**2
            is_patient = self.model.model.max_level is not None
            growth = find_growth(
                mean[rows], variance[rows], cautious[rows], degrees[rows], rounding, is_patient=is_patient
            )
            if growth is not None:
                return self._sum_over(index_set.ending_before(direction, growth), tallies, guarded=True)
        return estimate

    def combine(
        self, index_set: IndexSet, moments: Sequence[Moments], count: np.ndarray, cost: Array, *, guarded: bool
    ) -> Sum:
        """``cost`` is nominal unless it is given. ``guarded`` raises the variances that few samples have given."""
        coarsest = self.point_set.of_one_point(moments[0])
        xp = namespace(moments[0].gram)
        table = self.tabulator.table(index_set, moments)
        kept = xp.asarray([each.count for each in moments])
        table = table._replace(variance=table.variance * (count / kept)[:, None])
        variance = table.variance
        kurtosis = table.kurtosis * self.statistic.tail
        if guarded:
            variance = self.point_set.guard(variance, count, functools.partial(index_set.guard, variance, kurtosis))
        return Sum(
            rows=list(map(index_set.name, index_set.indices)),
            table=table,
            value=table.value,
            variance=variance,
            count=count,
            cost=np.array([self.cost(index, index_set) for index in index_set.indices]) if cost is None else cost,
            bias=index_set.bias_of_fields(self.layout, table, variance, count),
            kurtosis=kurtosis / (self.point_set.replicates or 1),
            obstacle=self.statistic.obstacle(coarsest) if guarded else None,
            needed_samples=self.statistic.needed_samples(coarsest) if guarded else 0.0,
            index_set=index_set,
            moments=moments,
        )

    def summarise(self, estimate: Sum, tallies: Tallies) -> Summary:
        """Under a trace there are no ``tallies``, and nothing can be checked."""
        index_set = estimate.index_set
        found = super().summarise(estimate, tallies)
        replicates = self.point_set.replicates
        evidence = estimate.evidence or estimate
        true_cost = self.true_cost(tallies) if tallies and not self.model.measured else None
        cost = evidence.cost
        if true_cost is not None and true_cost.differs:
            cost = np.array([self.nominal_cost(name, true_cost) for name in evidence.rows])
        rates = evidence.index_set.axis_rates(evidence.table, evidence.count, cost)
        details, doubts, objections = index_set.details(self, rates), list(estimate.doubts), list[str]()
        if tallies:
            coarsest = self.point_set.of_one_point(estimate.moments[0])
            details |= self.statistic.details(coarsest)
            details["checks_cost"] = spent({name: t for name, t in tallies.items() if name not in estimate.rows})
            if true_cost is not None and true_cost.differs:
                details["true_cost"] = self.in_true_costs(estimate, true_cost).cost
            doubts += self.statistic.doubts(estimate.table, coarsest, self.model.layout)
            objections += self.statistic.too_few_samples(coarsest)
            doubts += self._contradicted_orders(evidence)
            # The spread of replicates depends on the counts, so it says little of the coupling.
            doubts += [] if replicates else coupling.coupling_warnings(evidence, rates, self.layout)
        return dataclasses.replace(
            found,
            degrees=welch(estimate.variance / estimate.count[:, None], replicates - 1) if replicates else found.degrees,
            rates=worst(rates),
            rate=estimate.rate,
            plan=self.plan(index_set, estimate.count),
            details=details,
            labels=index_set.labels,
            notes=self._notes(estimate) if tallies else (),
            doubts=doubts,
            objections=objections,
        )

    def _contradicted_orders(self, terms: Sum) -> list[str]:
        """Say where the corrections fall more slowly than the model's ``order`` states."""
        index_set, refinement, said = terms.index_set, self.model.model.refinement, []
        mean, variance = np.nan_to_num(terms.table.mean), np.nan_to_num(np.maximum(terms.variance, 0))
        for direction, rows in enumerate(axis[1:] for axis in index_set.axes):
            if (stated := index_set.stated_ratio(direction)) is None or len(rows) < 2:
                continue
            stderr = np.sqrt(variance[rows] / terms.count[rows, None])
            if (is_slower := falls_more_slowly(mean[rows], stderr, np.array(stated))).any():
                seen = fitted_order(np.abs(mean[rows]), stderr, refinement)[is_slower].min()
                said.append(
                    f"{index_set.where(direction)}the corrections to {self.layout.names(is_slower)} fall at order "
                    f"{seen:.1f}, and not at the model's order={math.log(stated, refinement):.3g}, so the bias follows "
                    "the samples"
                )
        return said

    def _notes(self, estimate: Sum) -> list[str]:
        index_set, notes = estimate.index_set, estimate.index_set.notes()
        if index_set.origin != self.index_set.origin:
            level = index_set.level(index_set.indices[0])
            notes.append(f"started at level {level}, since coarser ones cost more variance than they save")
            if len(estimate.rows) == 1 and index_set.corrections_below:
                notes.append("fine and coarse are too weakly correlated for levels to pay, so those only tell the bias")
        if index_set.spoilt is not None and index_set.spoilt[1].cause == "rounding":
            direction, growth = index_set.spoilt
            notes.append(reasons.spoilt_by_rounding(self, index_set.origin[direction] + growth.last_sound))
        is_zero = (
            (estimate.table.variance == 0).all(1) & (estimate.table.mean == 0).all(1) & estimate.table.variance[0].any()
        )
        if (count := estimate.count[is_zero].min(initial=math.inf) * (self.point_set.replicates or 1)) < RARE_PILOT:
            level = index_set.level(index_set.indices[np.where(is_zero, estimate.count, np.inf).argmin()])
            notes.append(unvaried.missed(f"the correction at level {level} was zero", count))
        return notes

    def plan(self, index_set: IndexSet, samples: Array) -> Plan | None:
        if max(samples) > self.rules.most:
            raise ValueError(f"samples must be at most 2**32, the length of the Sobol' sequence; got {max(samples)}")
        if self.statistic.mixtures:
            return None
        options = {"statistic": self.statistic.given, "replicates": self.point_set.replicates, **index_set.plan_options}
        return Plan(tuple(samples), **options)

    def requests(self, counts: dict[Index, int]) -> list[Request]:
        """What ``estimate`` samples for fixed counts."""
        return [Request(self.difference(self.index_set.name(index)), 0, count) for index, count in counts.items()]

    def fixed_moments(self, counts: dict[Index, int], drawn: list[Moments]) -> list[Moments]:
        """Each term's moments, from those of the ``requests``."""
        return drawn

    def allocate(self, estimate: Sum, allowed: np.ndarray, least: np.ndarray, budget: float | None) -> Counts:
        return estimate.by_row(
            self.point_set.allocate(estimate, estimate.variance / allowed, least, estimate.cost_with(budget))
        )

    def least_cost(self, estimate: Sum, tolerance: np.ndarray) -> float:
        return self.point_set.least_cost(estimate, tolerance)

    def emphasis(self, estimate: Sum) -> np.ndarray:
        return (
            self.tolerance(Target(rmse=1.0), estimate.value)
            if self.statistic.has_one_unit
            else super().emphasis(estimate)
        )

    def level_sets(self, estimate: Sum, goal: Goal) -> LevelSets | None:
        """Where a look ahead has shown more bias than the terms predict, the only way is on in that direction."""
        seen = {direction: bias > NEGLIGIBLE_BIAS * goal.unit for direction, bias in estimate.observed_bias.items()}
        if (direction := next((direction for direction, matters in seen.items() if matters.any()), None)) is None:
            return estimate.index_set.level_sets(self, estimate, goal)
        additions = estimate.index_set.further(estimate, direction)
        return LevelSets(
            bias=np.array([np.where(seen[direction], np.inf, 0), np.zeros(len(goal.unit))]),
            sum_sqrt_variance_cost=np.array([estimate.sum_sqrt_variance_cost] * 2),
            added_cost=np.array([0, sum(self.sample_cost(estimate, each.name) for each in additions)]),
            towards=lambda _: additions,
        )

    def limit(self, estimate: Sum) -> tuple[str, str]:
        index_set, remedy = estimate.index_set, super().limit(estimate)[1]
        depth = tuple(len(rows) - 1 for rows in index_set.axes)
        at_top = np.greater_equal(depth, index_set.limit).any() and not index_set.is_exact
        level = index_set.level(depth)
        finest = f"level {level} leaves" if index_set.ndim == 1 else f"the indices up to {level} leave"
        if index_set.spoilt is not None:
            return finest, "loosen the tolerance"
        return finest, remedy if at_top else "raise the budget"

    def divergence(self, estimate: Sum) -> Stop | None:
        return estimate.index_set.divergence(self, estimate)
