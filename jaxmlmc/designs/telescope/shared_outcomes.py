"""How the terms of a sum share outcomes under sample reuse, and what that changes in costs, plans and counts.

Terms are numbered from 0 at the model's ``min_level``. From the term ``first`` up, sample ``i`` of every term is the
same outcome, so a term can have no more samples than the one below it (Barth, 2019).
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.control.allocator import Allocator
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.designs.telescope.fixed_plans import FixedPlans
from jaxmlmc.designs.telescope.index_family import IndexFamily
from jaxmlmc.designs.telescope.index_grid import IndexGrid
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.output_store import Store
from jaxmlmc.designs.telescope.point_sets import RANDOM
from jaxmlmc.designs.telescope.term_costs import TermCosts
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.designs.telescope.term_streams import TermStreams
from jaxmlmc.plan import Plan, Rate
from jaxmlmc.sampling.pure_sampler import SampleRange
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.index_sets import Index
from jaxmlmc.stats.moments import Moments, Products
from jaxmlmc.stats.stream_names import StreamName

SHARED_SEED = StreamName("reuse")
"""The seed of all streams whose outcomes are shared."""


@dataclasses.dataclass(frozen=True)
class SharedOutcomes:
    """Says which terms share their outcomes, and what one such outcome gives.

    Attributes:
        grid: The grid that starts at the model's ``min_level``.
        reuse_from: The level from which outcomes are shared, or ``None`` if none are.
        rate: The rate to extrapolate with, the name of its estimator, or ``None`` for no extrapolation.
    """

    grid: IndexGrid
    reuse_from: int | None
    rate: Rate | None

    @functools.cached_property
    def first(self) -> int:
        """The first term that shares its outcomes. If none does, it is beyond all terms."""
        if self.reuse_from is None:
            return np.iinfo(int).max
        return max(self.reuse_from - self.grid.origin[0], 0)

    @property
    def coarsest(self) -> int:
        """The coarsest level on which a shared outcome is solved, counted like the terms."""
        return max(self.first - 1, 0)

    def solved_on(self, term: int) -> range:
        """Return the levels on which an outcome of this term is solved, counted like the terms."""
        return range(self.coarsest, term + 1)

    def solve_cost(self, term: int) -> float:
        """Return what one call on a term's own level is charged."""
        return self.grid.bound.cost(self.grid.level((term,)))

    def variables(self, outputs: Sequence[Array]) -> list[Array]:
        """Return the corrections of all sharing terms that an outcome has, from its outputs, the coarsest first.

        For the Type II estimator of the rate, two more variables follow: the ratio of the last two corrections, and
        whether its denominator is 0.
        """
        corrections = [outputs[0]] if self.first == 0 else []
        corrections += [fine - coarse for coarse, fine in itertools.pairwise(outputs)]
        if self.rate != "type2" or len(corrections) < 2:
            return corrections
        return [*corrections, divide(corrections[-2], corrections[-1]), (corrections[-1] == 0).astype(float)]


class ReuseCosts(TermCosts):
    """Above the first sharing term, the level below has paid for the coarse half of a pair (Barth, 2019, eq. 64)."""

    def __init__(self, family: IndexFamily, points: Points, shared: SharedOutcomes) -> None:
        super().__init__(family, points)
        self._shared = shared

    def of_term(self, index: Index, grid: IndexGrid | None = None) -> float:
        if index[0] > self._shared.first:
            return self._shared.solve_cost(index[0])
        return super().of_term(index, grid)


class ReusePlans(FixedPlans):
    """With the counts known beforehand, each outcome runs through all its levels at once, and nothing is stored."""

    def __init__(self, family: IndexFamily, streams: TermStreams, shared: SharedOutcomes) -> None:
        super().__init__(family, streams, RANDOM)
        self._shared = shared

    def plan(self, index_set: IndexSet, samples: Sequence[float] | np.ndarray) -> Plan:
        shared = self._shared
        counts = tuple(map(int, samples))
        plan = Plan(counts, extrapolate=shared.rate is not None, **self._levels(index_set))
        return dataclasses.replace(plan, reuse_from=shared.reuse_from, rate=shared.rate)

    def requests(self, counts: dict[Index, int]) -> list[SampleRange]:
        """Return the terms that share nothing, and then for each other term the outcomes that no finer one has."""
        first = self._shared.first
        requests = super().requests({index: count for index, count in counts.items() if index[0] < first})
        for term in range(first, len(counts)):
            of_finer_term = counts.get((term + 1,), 0)
            if counts[term,] > of_finer_term:
                requests.append(SampleRange(self._stream_up_to(term), of_finer_term, counts[term,]))
        return requests

    def _stream_up_to(self, term: int) -> Stream:
        """Return the stream that solves a shared outcome on all levels up to a term's own."""
        shared = self._shared
        grid = shared.grid
        levels = shared.solved_on(term)
        calls = tuple(grid.bound.single(grid.level((level,))) for level in reversed(levels))
        cost = sum(map(shared.solve_cost, levels))
        squares = _squares(term - shared.first + 1)
        return Stream(SHARED_SEED, calls, cost, lambda outputs: shared.variables(outputs[::-1]), squares)

    def moments(self, counts: dict[Index, int], drawn: list[Moments]) -> list[Moments]:
        """Give each sharing term the moments of its own outcomes together with those of all finer terms."""
        first = self._shared.first
        unused = list(drawn)
        finest_first: list[Moments] = []
        for term in reversed(range(first, len(counts))):
            parts = finest_first[-1:]
            if counts[term,] > counts.get((term + 1,), 0):
                parts.append(unused.pop())
            if finest_first:  # Only the finest term keeps any variables besides its corrections.
                corrections = term - first + 1
                parts = [part.select(list(range(corrections)), _squares(corrections)) for part in parts]
            finest_first.append(functools.reduce(Moments.merge, parts))
        return unused + finest_first[::-1]


class NestedAllocator(Allocator[SumEstimate]):
    """Allocates counts that do not rise from one sharing term to the next, and pays for outputs that are not stored."""

    def __init__(self, shared: SharedOutcomes, costs: TermCosts, store: Store) -> None:
        self._shared = shared
        self._costs = costs
        self._store = store

    def counts(self, estimate: SumEstimate, allowed: np.ndarray, least: np.ndarray, budget: float | None) -> Counts:
        total_cost = estimate.cost_with(budget)
        variance = estimate.variance / allowed
        counts = allocate(variance, estimate.cost, least, budget=total_cost, nested_from=self._shared.first)
        return estimate.by_term(counts)

    def affordable(self, estimate: SumEstimate, counts: Counts, left: float) -> Counts:
        """Halve a step until it fits together with the outputs that the store has lost, which are paid for again."""
        grid = self._shared.grid
        if grid.bound.measured or self._shared.reuse_from is None or not counts:
            return counts
        terms = len(counts.keys() | estimate.terms)  # A step adds one new term at most.
        old = np.array([*estimate.count, 0][:terms])
        new = np.maximum([counts.get(grid.name((term,)), 0) for term in range(len(old))], old)
        cost = np.array([self._costs.of_term((term,)) for term in range(len(old))])
        while True:
            cost_of_repeats = self._cost_of_repeats(old, new)
            if cost_of_repeats <= 0 or (new - old) @ cost + cost_of_repeats <= left:
                return {grid.name((term,)): count for term, count in enumerate(new)}
            # A smaller step has no new term.
            old = estimate.count
            cost = estimate.cost
            new = old + (new[: len(old)] - old) // 2
            if (new == old).all():  # The first term needs no stored outputs, so it can take all that is left.
                new[0] += left // cost[0]

    def _cost_of_repeats(self, old: np.ndarray, new: np.ndarray) -> float:
        """Return the cost of the coarser solves that must be repeated to raise the counts from ``old`` to ``new``."""
        shared = self._shared
        return sum(
            shared.solve_cost(level)
            * self._store.lost(level, int(old[term]), int(new[term]), drawn=old[max(level, shared.first)])
            for term in range(shared.first + 1, len(new))
            for level in shared.solved_on(term - 1)
        )


def _squares(variables: int) -> Products:
    return tuple((variable, variable) for variable in range(variables))
