"""The two ways to sample a randomly stopped sum. Both keep one stream per index, so no sample pays for a deeper one.

A stream's name is a kind and an index. The kind only separates the pilots from the samples of the estimate.
"""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Array, Level
from jaxmlmc.designs.telescope.fixed_plans import FixedPlans
from jaxmlmc.designs.telescope.index_family import IndexFamily
from jaxmlmc.designs.telescope.index_grid import IndexGrid
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.multi_indices import MultiIndices
from jaxmlmc.designs.telescope.telescoping_sum import TelescopingSum
from jaxmlmc.designs.telescope.term_costs import TermCosts
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.model import as_index, level_from_index
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.sampling.true_costs import TrueCost
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.index_sets import Index, box, moved
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.stopping_index import survival
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import Tallies

DOUBLINGS_IN_TABLE = 40
"""The table that a law is written on ends where the resolution or the cost has doubled so many times."""
INDICES_IN_TABLE = 20_000
"""The table that a law is written on has at most so many indices."""


class GatheredTerm(NamedTuple):
    """The moments of one term over all streams that hold it, and the number of samples that were drawn of it."""

    moments: Moments
    drawn: int


Gathered = dict[Index, GatheredTerm]
"""The samples of each term, by its index."""


class DiagonalGrid(IndexGrid):
    """A grid with one direction, whose index ``(k,)`` stands for ``k`` steps from ``min_level`` in every direction."""

    def __init__(self, bound: BoundModel) -> None:
        super().__init__(bound, as_index(bound.model.min_level)[:1])

    @property
    def top(self) -> tuple[float, ...]:
        if self.model.max_level is None:
            return (math.inf,)
        return (int(np.subtract(self.model.max_level, self.model.min_level).max()),)

    def level(self, index: Index) -> Level:
        return _level_on_diagonal(self.bound, index[0])

    def name(self, index: Index) -> StreamName:
        return StreamName("pilot", *index)


class Diagonal(MultiIndices):
    """The sets of levels ``(k, ..., k)``, as a chain in ``k``."""

    def __init__(self, bound: BoundModel) -> None:
        super().__init__(bound)
        self.grid = DiagonalGrid(bound)


class _StatedCosts(TermCosts):
    """Learns no costs, since the law of ``N`` follows them and must be the same when a run is resumed."""

    def learned(self, tallies: Tallies) -> TrueCost:
        return TrueCost(self.model, as_index(_level_on_diagonal(self.model, 2)))


class _CoupledCosts(_StatedCosts):
    """Prices a sample as one call on each level up to its index."""

    def of_term(self, index: Index, grid: IndexGrid | None = None) -> float:
        return sum(self.model.cost(self.grid.level(lower)) for lower in box(index))


class _NoPlans(FixedPlans):
    """The counts are random, and each term has a weight, so no fixed plan repeats the run."""

    def plan(self, index_set: IndexSet, samples: Sequence[float] | np.ndarray) -> None:
        return None


class IndependentSum(TelescopingSum):
    """Each difference has an outcome of its own. The stream of index ``a`` serves every draw with ``N >= a``."""

    scheme = "independent"
    chooses_start = False

    def __init__(self, method: str, family: IndexFamily, statistic: Estimand) -> None:
        super().__init__(method, family, statistic)
        self.plans = _NoPlans(family, self.streams, self.point_set)

    def _term_costs(self, points: Points) -> TermCosts:
        return _StatedCosts(self.family, points)

    def cost_table(self) -> np.ndarray:
        """Return what the term at each index adds to the cost of a draw, on the box that laws are written on.

        Here that is the cost of all of the term's corners.
        """
        table = _level_costs(self.family.grid)
        for axis in range(table.ndim):
            table = 2 * table - np.diff(table, axis=axis, prepend=0)  # This adds the cost of the level below.
        return table

    def stream_counts(self, stops: np.ndarray) -> np.ndarray:
        """Return the samples of each index's stream, given the number of draws that stop at each index."""
        return survival(stops)

    def _terms_in_stream(self, index: Index, moments: Moments) -> dict[Index, Moments]:
        """Return the moments of each term that the stream of ``index`` holds, given the stream's own."""
        return {index: moments}

    def gather(self, tallies: Tallies, kinds: Collection[str]) -> Gathered:
        """Return the samples of each term, merged over all streams of these kinds."""
        gathered: Gathered = {}
        for name in sorted(name for name in tallies if name.kind in kinds):
            tally = tallies[name]
            if not tally.moments.count:
                continue
            for index, moments in self._terms_in_stream(name.numbers, tally.moments).items():
                if earlier := gathered.get(index):
                    gathered[index] = GatheredTerm(earlier.moments.merge(moments), earlier.drawn + tally.drawn)
                else:
                    gathered[index] = GatheredTerm(moments, tally.drawn)
        return gathered

    def of_terms(self, gathered: Gathered, *, guarded: bool) -> SumEstimate:
        """Return the plain sum of the sample means of these terms. ``guarded`` is as in :meth:`combine`."""
        index_set = self.family.smallest.on(gathered)
        moments = [gathered[index].moments for index in index_set.indices]
        count = np.array([gathered[index].drawn for index in index_set.indices], float)
        return self.combine(index_set, moments, count, None, guarded=guarded)

    def correlation(
        self, tallies: Tallies, kinds: Collection[str], indices: Sequence[Index], gradient: np.ndarray
    ) -> np.ndarray | None:
        """Return the correlations of the terms, of shape ``(terms, terms, components)``, or ``None`` if there are none.

        Args:
            tallies: The samples so far.
            kinds: The kinds of the streams to use.
            indices: The terms.
            gradient: The statistic's gradient with respect to the means, of shape ``(means, components)``.
        """
        return None


class CoupledSum(IndependentSum):
    """All differences of a draw share one outcome. The stream of index ``a`` serves the draws with ``N == a``.

    It evaluates each level up to ``a`` once, with kernels that all streams share, and keeps the moments of every
    difference. The weights ``1 / P(N >= a)`` come later, so a stream does not depend on the law.
    """

    scheme = "coupled"

    def _term_costs(self, points: Points) -> TermCosts:
        return _CoupledCosts(self.family, points)

    def cost_table(self) -> np.ndarray:
        """Return the cost of each level, since a term adds only its finest corner to those that a draw has."""
        return _level_costs(self.family.grid)

    def stream(self, name: StreamName) -> Stream | Composite:
        if name.kind == AHEAD:
            return super().stream(name)
        grid = self.family.grid
        index = name.numbers
        if not any(index):
            seed = StreamName(name.kind, *as_index(grid.level(index)))
            return dataclasses.replace(self.streams.difference(name), seed=seed)
        calls = tuple(self.model.single(grid.level(lower)) for lower in reversed(box(index)))

        def differences(outputs: list[Array]) -> list[Array]:
            """Return the variables of each term in the box up to the index, from the outputs, the finest first."""
            xp = namespace(outputs[0])
            values = xp.asarray([self.statistic.features(output, self.model.layout) for output in outputs[::-1]], float)
            values = values.reshape(*(steps + 1 for steps in index), *values.shape[1:])
            for direction in range(len(index)):
                values = xp.diff(values, axis=direction, prepend=0)
            return list(values.reshape(-1, *values.shape[-2:]))

        variables = len(calls) * len(self.statistic.accumulator.products(1))
        squares = tuple((variable, variable) for variable in range(variables))
        return Stream(name, calls, self.costs.of_term(index), differences, squares)

    def stream_counts(self, stops: np.ndarray) -> np.ndarray:
        return stops

    def _terms_in_stream(self, index: Index, moments: Moments) -> dict[Index, Moments]:
        products = self.statistic.accumulator.products(1)
        variables_by_term = np.arange(len(moments.shift)).reshape(-1, len(products)).tolist()
        return {
            term: moments.select(variables, products)
            for term, variables in zip(box(index), variables_by_term, strict=True)
        }

    def correlation(
        self, tallies: Tallies, kinds: Collection[str], indices: Sequence[Index], gradient: np.ndarray
    ) -> np.ndarray:
        """Correlate each two terms on the streams that hold both, and return the nearest correlation matrix."""
        position = {index: place for place, index in enumerate(indices)}
        means = len(gradient)
        shape = len(indices), len(indices), gradient.shape[-1]
        sums_of_products = np.zeros(shape)
        sums_of_squares = np.zeros(shape)  # At (a, b), it is that of term a on the streams that also hold term b.
        for name in sorted(name for name in tallies if name.kind in kinds and tallies[name].moments.count > 1):
            moments = tallies[name].moments
            held = box(name.numbers)
            wanted = [place for place, index in enumerate(held) if index in position]
            covariance = moments.covariance.reshape(len(held), means, len(held), means, -1)[wanted][:, :, wanted]
            sums = (moments.count - 1) * np.einsum("aibje,ie,je->abe", covariance, gradient, gradient)
            positions = [position[held[place]] for place in wanted]
            block = np.ix_(positions, positions)
            sums_of_products[block] += sums
            sums_of_squares[block] += np.abs(np.einsum("aae->ae", sums))[:, None]
        pairwise = divide(sums_of_products, np.sqrt(sums_of_squares) * np.sqrt(sums_of_squares.swapaxes(0, 1)))
        return _as_correlation_matrices(np.nan_to_num(pairwise))


def _as_correlation_matrices(pairwise: np.ndarray) -> np.ndarray:
    """Drop the negative eigenvalues of matrices of shape ``(terms, terms, components)``, and rescale the diagonal."""
    eigenvalues, eigenvectors = np.linalg.eigh(np.moveaxis(pairwise, 2, 0))
    root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None]
    root = divide(root, np.linalg.norm(root, axis=2, keepdims=True))
    return np.einsum("eak,ebk->abe", root, root)


def _level_on_diagonal(bound: BoundModel, steps: int) -> Level:
    """Return the level so many steps above ``min_level`` in every direction, but in none above ``max_level``."""
    model = bound.model
    level = np.add(as_index(model.min_level), steps)
    if model.max_level is not None:
        level = np.minimum(level, model.max_level)
    return level_from_index(model, tuple(level.tolist()))


def _level_costs(grid: IndexGrid) -> np.ndarray:
    """Return the cost of one call at each index of the box that laws are written on.

    The box ends far beyond what any run can afford.
    """

    def level_cost(index: Index) -> float:
        return grid.bound.cost(grid.level(index))

    open_directions = max(sum(top > 0 for top in grid.top), 1)
    most_steps = min(
        DOUBLINGS_IN_TABLE / math.log2(grid.model.refinement), INDICES_IN_TABLE ** (1 / open_directions) - 1
    )
    highest_cost = 2 ** min(DOUBLINGS_IN_TABLE, 96 / open_directions) * level_cost(grid.zero)
    far_corner = []
    for direction, top in enumerate(grid.top):
        steps = int(min(2, top))
        while steps + 1 <= min(most_steps, top) and level_cost(moved(grid.zero, direction, steps)) < highest_cost:
            steps += 1
        far_corner.append(steps)
    return np.reshape([level_cost(index) for index in box(far_corner)], [steps + 1 for steps in far_corner])
