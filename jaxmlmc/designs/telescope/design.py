"""The telescoping sum: one independent stream for each term, and what their moments say about the error."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxmlmc.common.recent import Recent
from jaxmlmc.common.types import Array, Level, PyTree
from jaxmlmc.control import unvaried
from jaxmlmc.control.decide import FAINT, first_counts, rare_pilot
from jaxmlmc.control.design import RARE_PILOT, Allowance, Counts, Design, Goal, Prospects, Stop, Summary
from jaxmlmc.control.target import Target
from jaxmlmc.designs import ahead
from jaxmlmc.designs.telescope import lookout, start
from jaxmlmc.designs.telescope.index_set import IndexSet, worst
from jaxmlmc.designs.telescope.point_sets import RANDOM, PointSet
from jaxmlmc.designs.telescope.terms import Sum, Tabulator
from jaxmlmc.plan import Plan
from jaxmlmc.result import Result, SobolResult
from jaxmlmc.sampling.points import Points
from jaxmlmc.sampling.pure import Request
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.stats.arrays import namespace
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.guards import welch
from jaxmlmc.stats.index_sets import Index, ordered
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.tallies import AHEAD, Name, Tallies, drawn, spent

_SIGHTINGS = 8  # samples for each unit of kurtosis: they miss every extreme outcome in one run of 3,000
_YOUNG = 2 * RARE_PILOT  # a start is questioned only while it has no more samples than this
_TRIAL = 32, 256  # samples that try a start: up to a kurtosis of 10, they tell its spread to a quarter and to a tenth
_TRIAL_SHARES = 0.01, 0.1  # of the run's cost, that trials usually take, and that they may take


class Telescope(Design[Sum]):
    """``E f = sum of E D_a``, for any statistic, any set of indices ``a`` and any point set.

    Everything but the guards also works on traced moments, which is how ``estimate`` repeats a run.
    """

    chooses_start = True

    def __init__(self, method: str, index_set: IndexSet, statistic: Estimand, point_set: PointSet = RANDOM) -> None:
        self.method = method
        self.model = index_set.bound
        self.statistic = statistic
        self.index_set = index_set
        self.point_set = point_set
        self.pace = point_set.pace
        self.points = Points(point_set.replicates, statistic.mixtures)
        self.result_type = SobolResult if statistic.name == "sobol" else Result
        self.tabulator = Tabulator(self.model, statistic, point_set)
        self._start = Recent[IndexSet]()
        self.model.prepare(index_set.level(index_set.indices[0]), random=self.points.is_random)

    @property
    def settings(self) -> dict[str, PyTree]:
        scrambled = {"replicates": self.point_set.replicates} if self.point_set.replicates else {}
        return super().settings | self.index_set.settings | scrambled | dict(self.statistic.settings)

    def stream(self, name: Name) -> Stream | Composite:
        if name[0] == AHEAD:
            return ahead.stream(self.model, name, self._variables, self.statistic.products(2), self.points)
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

    def nominal_cost(self, name: Name) -> float:
        if name[0] == AHEAD:
            return self.points.copies * ahead.cost(self.model, *ahead.ends(name, self.index_set.ndim))
        return self.cost((index_set := self.index_set.home(name)).index(name), index_set)

    def typical_level(self, target: Target) -> Level:
        index_set = self.index_set
        depth = 0 if target.samples is not None and np.size(target.samples) == 1 else 2 if index_set.ndim == 1 else 1
        return index_set.level(tuple(min(depth, n) for n in index_set.limit))

    def sample_cost(self, now: Sum, name: Name) -> float:
        """A measured cost goes on growing as it did at the end of each axis."""
        index_set, index = now.index_set, now.index_set.index(name)
        if not self.model.measured:
            return self.nominal_cost(name)
        if name[0] == AHEAD or min(index) < 0:
            return self.nominal_cost(name) * now.cost[-1] / self.nominal_cost(now.rows[-1])
        growth = [now.cost[rows[-1]] / now.cost[rows[-2:][0]] for rows in index_set.axes]
        gap = np.subtract(index, index_set.indices)
        guess = now.cost * np.prod(np.maximum(growth, self.model.model.refinement) ** gap, axis=1)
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
        if not tallies:
            costs, least = np.array([[self.nominal_cost(name), rare_pilot(self.stream(name))] for name in names]).T
            first = first_counts(costs, least, target, measured=measured)
            return dict(zip(names, np.where(first == least, least, self.point_set.pilots(first)), strict=True))
        unfinished = {name: 2 for name, tally in tallies.items() if tally.drawn < 2 and name[0] != AHEAD}
        missing = [name for name in names if name not in tallies]
        if unfinished or names[0] not in tallies:
            return unfinished | dict.fromkeys(missing, 2)
        if index_set.origin != self.index_set.origin and (more := self._enough_to_start(target, tallies, names[0])):
            return more
        is_young = self.chooses_start and drawn(tallies, names[0]) * (self.point_set.replicates or 1) <= _YOUNG
        spreads = functools.partial(self.tabulator.spreads, self.index_set, target, tallies)
        trials = start.wanted(self.index_set, tallies, spreads) if is_young else []
        return self._trials(target, tallies, trials, is_optional=True) or self._trials(target, tallies, missing)

    def _enough_to_start(self, target: Target, tallies: Tallies, name: Name) -> Counts:
        """A trial may have won only by missing the rare outcomes that the coarsest level has shown."""
        needed = min(_SIGHTINGS * np.nan_to_num(self.tabulator.first(tallies).kurtosis).max(), RARE_PILOT)
        count = 2 ** math.ceil(math.log2(max(needed / self.pace.points, 2)))
        tally = tallies[name]
        fits = count * tally.spent / tally.drawn <= (target.budget or math.inf) / 2 - spent(tallies)
        return {name: count} if fits and count > tally.drawn else {}

    def _trials(self, target: Target, tallies: Tallies, names: list[Name], *, is_optional: bool = False) -> Counts:
        """Pilots that take a small share of what the run would cost from its present start."""
        if not names:
            return {}
        now = self.assess(tallies, target)
        left = (target.budget or math.inf) / 2 - spent(tallies)
        tolerance = self.tolerance(target, np.abs(now.value) + 2 * now.stderr)
        outlook = min(self.least_cost(now, tolerance) if target.has_tolerance else math.inf, left)
        price = sum(self.sample_cost(now, name) for name in names)
        scale = self.point_set.replicates or 1
        fewest = max(_TRIAL[0] // scale, 2)
        if is_optional and fewest * price > _TRIAL_SHARES[1] * outlook:
            return {}
        count = np.clip(_TRIAL_SHARES[0] * outlook / price, fewest, max(_TRIAL[1] // scale, 2))
        return dict.fromkeys(names, 2 ** math.floor(math.log2(max(min(count, left / price), 2))))

    def _chosen(self, target: Target, tallies: Tallies) -> IndexSet:
        if not self.chooses_start or target.samples is not None:
            return self.index_set
        spreads = functools.partial(self.tabulator.spreads, self.index_set, target, tallies)
        return self._start.get(list(tallies.values()), lambda: start.chosen(self.index_set, tallies, spreads))

    def assess(self, tallies: Tallies, target: Target) -> Sum:
        index_set = self._chosen(target, tallies).within(tallies)
        rows = [tallies[index_set.name(index)] for index in index_set.indices]
        count = np.array([row.drawn for row in rows], float)
        cost = np.array([row.spent for row in rows]) / count if self.model.measured else None
        now = self.combine(index_set, [row.moments for row in rows], count, cost, guarded=target.samples is None)
        return lookout.with_surprises(self.tabulator, now, tallies)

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
            index_set=index_set,
            moments=moments,
        )

    def summarise(self, now: Sum, tallies: Tallies) -> Summary:
        """Under a trace there are no ``tallies``, and nothing can be checked."""
        index_set = now.index_set
        found = super().summarise(now, tallies)
        replicates = self.point_set.replicates
        rates = index_set.axis_rates(now.table, now.count, now.cost)
        details, doubts = index_set.details(self, rates), list(now.doubts)
        if tallies:
            coarsest = self.point_set.of_one_point(now.moments[0])
            details |= self.statistic.details(coarsest)
            details["checks_cost"] = spent({name: tally for name, tally in tallies.items() if name not in now.rows})
            doubts += self.statistic.doubts(now.table, coarsest, self.model.layout)
            # The spread of replicates depends on the counts, so it says little of the coupling.
            doubts += [] if replicates else index_set.doubts(self, now, rates)
        return dataclasses.replace(
            found,
            degrees=welch(now.variance / now.count[:, None], replicates - 1) if replicates else found.degrees,
            rates=worst(rates),
            rate=now.rate,
            plan=self.plan(index_set, now.count),
            details=details,
            labels=index_set.labels,
            notes=self._notes(now) if tallies else (),
            doubts=doubts,
        )

    def _notes(self, now: Sum) -> list[str]:
        index_set, notes = now.index_set, now.index_set.notes()
        if index_set.origin != self.index_set.origin:
            level = index_set.level(index_set.indices[0])
            notes.append(f"started at level {level}, since coarser ones cost more variance than they save")
        is_zero = (now.table.variance == 0).all(1) & (now.table.mean == 0).all(1) & now.table.variance[0].any()
        if (count := now.count[is_zero].min(initial=math.inf) * (self.point_set.replicates or 1)) < RARE_PILOT:
            level = index_set.level(index_set.indices[np.where(is_zero, now.count, np.inf).argmin()])
            notes.append(unvaried.missed(f"the correction at level {level} was zero", count))
        return notes

    def plan(self, index_set: IndexSet, samples: Array) -> Plan | None:
        if max(samples) > self.pace.most:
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

    def allocate(self, now: Sum, allowed: np.ndarray, least: np.ndarray, budget: float | None) -> Counts:
        return now.by_row(self.point_set.allocate(now, now.variance / allowed, least, now.cost_with(budget)))

    def least_cost(self, now: Sum, tolerance: np.ndarray) -> float:
        return self.point_set.least_cost(now, tolerance)

    def emphasis(self, now: Sum) -> np.ndarray:
        return self.tolerance(Target(rmse=1.0), now.value) if self.statistic.has_one_unit else super().emphasis(now)

    def prospects(self, now: Sum, goal: Goal) -> Prospects | None:
        for direction, bias in now.surprises.items():
            if (bias > FAINT * goal.unit).any():  # the terms so far predict nothing, so the only way is on
                additions = now.index_set.further(now, direction)
                entry = sum(self.sample_cost(now, each.name) for each in additions)
                biases = np.array([np.where(bias > FAINT * goal.unit, np.inf, 0), 0 * bias])
                return Prospects(biases, np.array([now.effort] * 2), np.array([0, entry]), lambda _: additions)  # noqa: B023
        return now.index_set.prospects(self, now, goal)

    def look_ahead(self, now: Sum, tallies: Tallies, allowance: Allowance) -> list[list[Counts]]:
        return lookout.options(self.difference, now, tallies, allowance)

    def limit(self, now: Sum) -> tuple[str, str]:
        index_set, remedy = now.index_set, super().limit(now)[1]
        depth = tuple(len(rows) - 1 for rows in index_set.axes)
        at_top = np.greater_equal(depth, index_set.limit).any() and not index_set.is_exact
        level = index_set.level(depth)
        finest = f"level {level} leaves" if index_set.ndim == 1 else f"the indices up to {level} leave"
        return finest, remedy if at_top else "raise the budget"

    def divergence(self, now: Sum) -> Stop | None:
        return now.index_set.divergence(self, now)
