"""The telescoping sum: one independent stream for each term, and what their moments say about the error."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.control.decide import first_counts
from jaxmlmc.control.design import Assessment, Counts, Design, Goal, Prospects, Stop, Summary
from jaxmlmc.control.target import Target
from jaxmlmc.designs.telescope.index_set import IndexSet, worst
from jaxmlmc.designs.telescope.point_sets import RANDOM, PointSet
from jaxmlmc.plan import Plan
from jaxmlmc.result import Result, SobolResult
from jaxmlmc.sampling.points import Points
from jaxmlmc.sampling.pure import Request
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.stats.arrays import namespace
from jaxmlmc.stats.guards import welch
from jaxmlmc.stats.index_sets import Index, ordered
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.statistics import STATISTICS, Statistic, Terms
from jaxmlmc.stats.tallies import Name, Tallies


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sum(Assessment):
    """With the set that it is over, and the moments of each term."""

    index_set: IndexSet
    moments: Sequence[Moments]
    rate: Array = None
    doubts: Sequence[str] = ()


class Telescope(Design[Sum]):
    """``E f = sum of E D_a``, for any statistic, any set of indices ``a`` and any point set.

    Everything but the guards also works on traced moments, which is how ``estimate`` repeats a run.
    """

    def __init__(self, method: str, index_set: IndexSet, statistic: Statistic, point_set: PointSet = RANDOM) -> None:
        self.method, self.model, self.statistic = method, index_set.bound, statistic
        self.index_set, self.point_set, self.pace = index_set, point_set, point_set.pace
        self.points = Points(point_set.replicates, statistic.mixtures)
        self.result_type = SobolResult if statistic.name == "sobol" else Result
        self._terms: dict[Index, tuple[Moments, Terms]] = {}
        self.model.prepare(index_set.level(index_set.indices[0]), random=self.points.is_random)

    @property
    def settings(self) -> dict[str, PyTree]:
        scrambled = {"replicates": self.point_set.replicates} if self.point_set.replicates else {}
        return super().settings | self.index_set.settings | scrambled | dict(self.statistic.settings)

    def stream(self, name: Name) -> Stream | Composite:
        return self.difference(name)

    def difference(self, name: Name) -> Stream:
        """The first word of the name only tells apart independent streams of one index."""
        index = self.index_set.index(name)
        products = self.statistic.products(len(self.index_set.corners(index)))
        return Stream(name, self.index_set.calls(index), self.cost(index), self._variables, products, self.points)

    def _variables(self, outputs: list[Array]) -> Sequence[Array]:
        return self.point_set.variables(self.statistic.variables(outputs, self.model.layout))

    def cost(self, index: Index) -> float:
        """Nominal cost of one sample."""
        return self.points.copies * self.index_set.cost(index)

    def sample_cost(self, now: Sum, name: Name) -> float:
        """A measured cost goes on growing as it did at the end of each axis."""
        index_set, index = now.index_set, self.index_set.index(name)
        if not self.model.measured:
            return self.cost(index)
        growth = [now.cost[rows[-1]] / now.cost[rows[-2:][0]] for rows in index_set.axes]
        gap = np.subtract(index, index_set.indices)
        guess = now.cost * np.prod(np.maximum(growth, self.model.model.refinement) ** gap, axis=1)
        return float(guess[np.where((gap >= 0).all(1), gap.sum(1), np.inf).argmin()])

    def pilots(self, target: Target, tallies: Tallies) -> Counts:
        index_set, measured = self.index_set, self.model.measured
        if target.samples is not None:
            counts = index_set.given(target.samples, self.statistic.min_samples)
            if not tallies:
                self.plan(index_set.on(counts), [counts[index] for index in ordered(counts)])
                target.afford(0 if measured else sum(n * self.cost(at) for at, n in counts.items()), "these samples")
            return {index_set.name(index): counts[index] for index in ordered(counts)}
        names = list(map(index_set.name, indices := ordered(index_set.first())))
        if all(name in tallies for name in names) and all(tally.drawn > 1 for tally in tallies.values()):
            return {}
        first = first_counts(np.array(list(map(self.cost, indices))), target, measured=measured)
        return dict.fromkeys(tallies, 2) | dict(zip(names, self.point_set.pilots(first), strict=True))

    def assess(self, tallies: Tallies, target: Target) -> Sum:
        index_set = self.index_set.on(map(self.index_set.index, tallies))
        rows = [tallies[index_set.name(index)] for index in index_set.indices]
        count = np.array([row.drawn for row in rows], float)
        cost = np.array([row.spent for row in rows]) / count if self.model.measured else None
        return self.combine(index_set, [row.moments for row in rows], count, cost, guarded=target.samples is None)

    def combine(
        self, index_set: IndexSet, moments: Sequence[Moments], count: np.ndarray, cost: Array, *, guarded: bool
    ) -> Sum:
        """``cost`` is nominal unless it is given. ``guarded`` raises the variances that few samples have given."""
        coarsest, xp = self.point_set.of_one_point(moments[0]), namespace(moments[0].gram)
        table = self.statistic.table(self._all_terms(index_set, moments), coarsest, self.model.layout)
        kept = xp.asarray([each.count for each in moments])
        table = table._replace(variance=table.variance * (count / kept)[:, None])
        variance, kurtosis = table.variance, table.kurtosis * self.statistic.tail
        if guarded:
            variance = self.point_set.guard(variance, count, functools.partial(index_set.guard, variance, kurtosis))
        return Sum(
            rows=list(map(index_set.name, index_set.indices)),
            table=table,
            value=table.value,
            variance=variance,
            count=count,
            cost=np.array(list(map(self.cost, index_set.indices))) if cost is None else cost,
            bias=index_set.bias(table, variance, count),
            kurtosis=kurtosis / (self.point_set.replicates or 1),
            obstacle=self.statistic.obstacle(coarsest) if guarded else None,
            index_set=index_set,
            moments=moments,
        )

    def _all_terms(self, index_set: IndexSet, moments: Sequence[Moments]) -> list[Terms]:
        corners = [len(index_set.corners(index)) for index in index_set.indices]
        if namespace(moments[0].gram) is np:  # most rounds leave most terms as they were
            for index, own, size in zip(index_set.indices, moments, corners, strict=True):
                if self._terms.get(index, [None])[0] is not own:
                    self._terms[index] = own, self.point_set.terms(self.statistic, own, size)
            return [self._terms[index][1] for index in index_set.indices]
        terms: dict[int, Terms] = {}
        for size in set(corners):  # under a trace, one copy of the formulas serves all terms with as many corners
            rows = [row for row, own in enumerate(corners) if own == size]
            stacked = jax.tree.map(lambda *x: jnp.stack(x), *(moments[row] for row in rows))
            found = jax.vmap(functools.partial(self.point_set.terms, self.statistic, corners=size))(stacked)
            terms |= {row: Terms(*(x[i] for x in found)) for i, row in enumerate(rows)}
        return [terms[row] for row in range(len(moments))]

    def summarise(self, now: Sum, tallies: Tallies) -> Summary:
        """Under a trace there are no ``tallies``, and nothing can be checked."""
        index_set, found, replicates = now.index_set, super().summarise(now, tallies), self.point_set.replicates
        rates = index_set.axis_rates(now.table, now.count, now.cost)
        details, doubts = index_set.details(self, rates), list(now.doubts)
        if tallies:
            coarsest = self.point_set.of_one_point(now.moments[0])
            details |= self.statistic.details(coarsest)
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
            notes=index_set.notes() if tallies else (),
            doubts=doubts,
        )

    def plan(self, index_set: IndexSet, samples: Array) -> Plan | None:
        if max(samples) > self.pace.most:
            raise ValueError(f"samples must be at most 2**32, the length of the Sobol' sequence; got {max(samples)}")
        if self.statistic.name not in STATISTICS:
            return None
        options = {"statistic": self.statistic.name, "replicates": self.point_set.replicates, **index_set.plan_options}
        return Plan(tuple(map(int, samples)), **options)

    def requests(self, counts: dict[Index, int]) -> list[Request]:
        """What ``estimate`` samples for fixed counts."""
        return [Request(self.difference(self.index_set.name(index)), 0, count) for index, count in counts.items()]

    def fixed_moments(self, counts: dict[Index, int], drawn: list[Moments]) -> list[Moments]:
        """Each term's moments, from those of the ``requests``."""
        return drawn

    def allocate(self, now: Sum, allowed: np.ndarray, least: np.ndarray, budget: float | None) -> Counts:
        total = None if budget is None else now.count @ now.cost + budget
        return now.by_row(self.point_set.allocate(now, now.variance / allowed, least, total))

    def least_cost(self, now: Sum, tolerance: np.ndarray) -> float:
        return self.point_set.least_cost(now, tolerance)

    def emphasis(self, now: Sum) -> np.ndarray:
        return self.tolerance(Target(rmse=1.0), now.value) if self.statistic.has_one_unit else super().emphasis(now)

    def prospects(self, now: Sum, goal: Goal) -> Prospects | None:
        return now.index_set.prospects(self, now, goal)

    def limit(self, now: Sum) -> tuple[str, str]:
        index_set, remedy = now.index_set, super().limit(now)[1]
        depth = tuple(len(rows) - 1 for rows in index_set.axes)
        at_top = np.greater_equal(depth, index_set.limit).any() and not index_set.is_exact
        finest = f"level {depth[0]} leaves" if index_set.ndim == 1 else f"the indices up to {depth} leave"
        return finest, remedy if at_top else "raise the budget"

    def divergence(self, now: Sum) -> Stop | None:
        return now.index_set.divergence(self, now)
