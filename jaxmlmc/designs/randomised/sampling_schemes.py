"""The two ways to sample a randomly stopped sum. Both keep one stream per index, so no sample pays for a deeper one.

A stream's name is a word and an index. The word only separates the pilots from the samples of the estimate.
"""

import dataclasses
import functools
import math
from collections.abc import Collection, Sequence

import numpy as np

from jaxmlmc.common.types import Array, Level
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.multi_indices import MultiIndices
from jaxmlmc.designs.telescope.telescoping_sum import TelescopingSum
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.model import as_index, level_from_index
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.sampling.true_costs import TrueCost
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.index_sets import Index, box, moved
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.stopping_index import survival
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import Tallies

Gathered = dict[Index, tuple[Moments, int]]
"""The moments of each term, and how often it was drawn."""
_DOUBLINGS, _CELLS = 40, 20_000  # a law's table ends at this much resolution or cost, and has at most this many indices


class Diagonal(MultiIndices):
    """Index ``(k,)`` stands for level ``(k, ..., k)``."""

    ndim = 1

    @property
    def top(self) -> tuple[float, ...]:
        top = self.model.max_level
        return (math.inf if top is None else int(np.subtract(top, self.model.min_level).max()),)

    def level(self, index: Index) -> Level:
        level = np.add(as_index(self.model.min_level), index[0])
        level = level if self.model.max_level is None else np.minimum(level, self.model.max_level)
        return level_from_index(self.model, tuple(level.tolist()))

    def name(self, index: Index) -> StreamName:
        return StreamName("pilot", *index)


class IndependentSum(TelescopingSum):
    """Each difference has an outcome of its own. The stream of index ``a`` serves every draw with ``N >= a``."""

    scheme, chooses_start = "independent", False

    def true_cost(self, tallies: Tallies) -> TrueCost:
        """The law of N follows the costs and must be the same when a run is resumed, so none are learned."""
        model = self.model.model
        finest = np.add(as_index(model.min_level), 2)
        finest = finest if model.max_level is None else np.minimum(finest, model.max_level)
        return TrueCost(self.model, tuple(finest.tolist()))

    def level_cost(self, index: Index) -> float:
        return self.model.cost(self.index_set.level(index))

    def level_costs(self) -> np.ndarray:
        """:meth:`level_cost` on the box that laws are written on. It ends far beyond what any run can afford."""
        origin = self.index_set.indices[0]
        moving = max(sum(n > 0 for n in self.index_set.top), 1)
        most = min(_DOUBLINGS / math.log2(self.model.model.refinement), _CELLS ** (1 / moving) - 1)
        dearest = 2 ** min(_DOUBLINGS, 96 / moving) * self.level_cost(origin)
        top = []
        for i, limit in enumerate(self.index_set.top):
            n = int(min(2, limit))
            while n + 1 <= min(most, limit) and self.level_cost(moved(origin, i, n)) < dearest:
                n += 1
            top.append(n)
        return np.reshape([self.level_cost(index) for index in box(top)], [n + 1 for n in top])

    def cost_table(self) -> np.ndarray:
        """What the term at each index of that box adds to the cost of a draw: here, all of its corners."""
        table = self.level_costs()
        for axis in range(table.ndim):
            table = 2 * table - np.diff(table, axis=axis, prepend=0)
        return table

    def stream_counts(self, stops: np.ndarray) -> np.ndarray:
        """The samples of each stream, from the number of draws that stop at each index."""
        return survival(stops)

    def plan(self, index_set: IndexSet, samples: Sequence[float]) -> None:
        """The counts are random, and each term has a weight, so no fixed plan repeats the run."""

    def pieces(self, index: Index, moments: Moments) -> dict[Index, Moments]:
        """The terms that the stream of ``index`` holds."""
        return {index: moments}

    def gather(self, tallies: Tallies, words: Collection[str]) -> Gathered:
        """Over the streams with these words."""
        found: Gathered = {}
        for name in sorted(name for name in tallies if name.kind in words):
            tally = tallies[name]
            for index, moments in self.pieces(name.numbers, tally.moments).items() if tally.moments.count else ():
                old = found.get(index)
                found[index] = (moments, tally.drawn) if old is None else (old[0].merge(moments), old[1] + tally.drawn)
        return found

    def of_terms(self, found: Gathered, *, guarded: bool) -> SumEstimate:
        index_set = self.index_set.on(found)
        moments, count = zip(*(found[index] for index in index_set.indices), strict=True)
        return self.combine(index_set, moments, np.array(count, float), None, guarded=guarded)

    def correlation(
        self, tallies: Tallies, words: Collection[str], indices: Sequence[Index], gradient: np.ndarray
    ) -> np.ndarray | None:
        """Between the terms of the set, of shape ``(rows, rows, entries)``; ``None`` if they are independent."""
        return None


class CoupledSum(IndependentSum):
    """All differences of a draw share one outcome. The stream of index ``a`` serves the draws with ``N == a``.

    It evaluates each level up to ``a`` once, with kernels that all streams share, and keeps the moments of every
    difference. The weights ``1 / F`` come later, so a stream does not depend on the law.
    """

    scheme = "coupled"

    def cost_table(self) -> np.ndarray:
        return self.level_costs()

    def cost(self, index: Index, index_set: IndexSet | None = None) -> float:
        return sum(map(self.level_cost, box(index)))

    def stream(self, name: StreamName) -> Stream | Composite:
        if name.kind == AHEAD:
            return super().stream(name)
        if not any(index := name.numbers):
            return dataclasses.replace(
                self.difference(name), seed=StreamName(name.kind, *as_index(self.index_set.level(index)))
            )
        calls = tuple(self.model.single(self.index_set.level(at)) for at in box(index)[::-1])

        def variables(outputs: list[Array]) -> list[Array]:
            xp = namespace(outputs[0])
            values = xp.asarray([self.statistic.features(output, self.model.layout) for output in outputs[::-1]], float)
            values = values.reshape(*(n + 1 for n in index), *values.shape[1:])
            terms = functools.reduce(lambda x, i: xp.diff(x, axis=i, prepend=0), range(len(index)), values)
            return list(terms.reshape(-1, *terms.shape[-2:]))

        squares = tuple((v, v) for v in range(len(calls) * len(self.statistic.accumulator.products(1))))
        return Stream(name, calls, self.cost(index), variables, squares)

    def stream_counts(self, stops: np.ndarray) -> np.ndarray:
        return stops

    def pieces(self, index: Index, moments: Moments) -> dict[Index, Moments]:
        products = self.statistic.accumulator.products(1)
        variables = np.arange(len(moments.shift)).reshape(-1, len(products)).tolist()
        return {at: moments.select(own, products) for at, own in zip(box(index), variables, strict=True)}

    def correlation(
        self, tallies: Tallies, words: Collection[str], indices: Sequence[Index], gradient: np.ndarray
    ) -> np.ndarray:
        """Each pair from the streams that hold both, and then the nearest matrix that is a correlation matrix."""
        rows = {index: row for row, index in enumerate(indices)}
        size = len(indices)
        crossed, squared = np.zeros((2, size, size, gradient.shape[-1]))
        for name in sorted(name for name in tallies if name.kind in words and tallies[name].moments.count > 1):
            moments, cells = tallies[name].moments, box(name.numbers)
            full = moments.covariance.reshape(len(cells), len(gradient), len(cells), len(gradient), -1)
            own = [cell for cell, index in enumerate(cells) if index in rows]
            sums = (moments.count - 1) * np.einsum("aibje,ie,je->abe", full[own][:, :, own], gradient, gradient)
            where = np.ix_(*[[rows[cells[cell]] for cell in own]] * 2)
            crossed[where] += sums
            squared[where] += np.abs(np.einsum("aae->ae", sums))[:, None]
        pairs = divide(crossed, np.sqrt(squared) * np.sqrt(squared.swapaxes(0, 1)))
        values, vectors = np.linalg.eigh(np.moveaxis(np.nan_to_num(pairs), 2, 0))
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        root = divide(root, np.linalg.norm(root, axis=2, keepdims=True))
        return np.einsum("eak,ebk->abe", root, root)
