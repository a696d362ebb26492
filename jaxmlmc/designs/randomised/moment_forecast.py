"""What the sampled differences say of all differences: their moments, continued geometrically to every index."""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterable

import numpy as np

from jaxmlmc.designs.randomised.sampling_schemes import IndependentSum
from jaxmlmc.designs.telescope.multi_indices import MultiIndices
from jaxmlmc.stats import stopping_index
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.convergence_rates import fit_decay
from jaxmlmc.stats.estimand import read_exact
from jaxmlmc.stats.index_sets import Index, below, extend, ordered
from jaxmlmc.stats.stopping_index import Increments
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies

EVERY = ("pilot", "draw", "spare")
"""The words of the streams: pilots, the draws of the estimate, and coarsest samples that use up a budget."""
_ENOUGH = 8  # samples from which a term's own moments are better than its predecessors' prediction
_GAP = 0.25  # the least that beta must exceed gamma by, to be told apart from it
_FASTEST = 3.0  # beyond the pilots, beta is not believed to exceed gamma by more than this
_HALVES = 5  # the least depth whose halves are compared: the first levels alone are seldom asymptotic
_UNSEEN = 1e-3  # indices that a run reaches with a smaller probability are left out of its variance


class Forecast:
    """The moments of the streams with the given words.

    Args:
        cost: Nominal cost of each term, on the box that laws are written on.
        diagonal: Whether all components of ``N`` rise together.

    Attributes:
        estimate: The sum over the indices that have enough samples.
        fall: Shape ``(ndim, entries)``: the measured ``log`` of the factor by which a step divides ``E D**2``.
        doubt: Its standard error.
        growth: For each direction, the ``log`` of the factor by which a step of ``N`` in it multiplies the cost.
    """

    def __init__(
        self, terms: IndependentSum, tallies: Tallies, words: Collection[str], cost: np.ndarray, *, diagonal: bool
    ) -> None:
        found, kept = terms.gather(tallies, words), set[Index]()
        for index in ordered(found):
            has_enough = found[index][0].count >= (2 if StreamName("pilot", *index) in tallies else _ENOUGH)
            if (has_enough or not any(index)) and kept.issuperset(below(index)):
                kept.add(index)
        self.terms = terms
        estimate = terms.of_terms({index: found[index] for index in kept}, guarded=True)
        assert isinstance(estimate.index_set, MultiIndices)
        self.index_set = index_set = estimate.index_set
        self.cost = cost * self._seconds(tallies, cost.shape) if terms.model.measured else cost
        self.estimate = dataclasses.replace(estimate, cost=self.cost_of(index_set.indices))
        self.decay = index_set.decay(estimate.levels, estimate.variance, estimate.count)
        self.depth = np.array([len(rows) - 1 for rows in index_set.axes])
        self.gradient = read_exact(terms.statistic, sum(moments.mean for moments in estimate.moments)).gradient[0]
        self._correlation = terms.correlation(tallies, words, index_set.indices, self.gradient)

        growth = np.array([_last_step(self.cost, i) for i in range(index_set.ndim)])
        self.growth = np.full_like(growth, growth.sum()) if diagonal else growth
        self.unit = math.log(index_set.model.refinement)
        self.fall, self.doubt = np.stack([self._fit(i) for i in range(index_set.ndim)], axis=1)

    def _fit(self, direction: int) -> np.ndarray:
        """Terms that have vanished, or sunk to rounding, count as falling as fast as any are believed to."""
        table, rows = self.estimate.levels, self.index_set.axes[direction][1:]
        fastest = np.full(len(table.value), self.growth[direction] + _FASTEST * self.unit)
        if len(rows) < 2:
            return np.array([fastest - (_FASTEST - 1) * self.unit, 0 * fastest])
        second = np.nan_to_num(table.variance[rows] + table.mean[rows] ** 2)
        error = np.minimum(np.sqrt(np.maximum(table.kurtosis[rows] - 1, 2) / self.estimate.count[rows, None]), 0.49)
        decay, precision = fit_decay(second, second * error)
        gone = (precision == 0) | ~(second[-1] > (4 * table.resolution) ** 2)
        return np.array([np.where(gone, fastest, decay), np.where(gone, 0, np.sqrt(divide(1.0, precision)))])

    def _seconds(self, tallies: Tallies, shape: tuple[int, ...]) -> np.ndarray:
        """Seconds per unit of nominal cost. If that was still rising at the end of an axis, it goes on rising."""
        index_set, pace = self.index_set, list[float]()
        for index in index_set.indices:
            own = [tally for name, tally in tallies.items() if name.kind == "pilot" and name.numbers == index]
            pace.append(own[0].spent / own[0].drawn / self.terms.cost(index) if own else pace[-1])
        ratio = np.array([[min(pace[rows[-2:][0]] / pace[rows[-1]], 1)] for rows in index_set.axes])
        return extend(index_set.indices, np.array(pace)[:, None], ratio, [n - 1 for n in shape])[..., 0]

    def cost_of(self, indices: Iterable[Index]) -> np.ndarray:
        return np.array([self.cost[index] for index in indices])

    def slow(self, asked: np.ndarray, caution: float = 0.0) -> np.ndarray:
        """The directions in which no law has both finite variance and finite cost, or, with caution, may not have."""
        margin = self.fall - caution * self.doubt - self.growth[:, None] - _GAP * self.unit
        return (margin[:, asked] < 0).any(1)

    def seems_slow(self, asked: np.ndarray) -> np.ndarray:
        """The directions whose finer half holds more variance times cost than the coarser.

        Where few samples carry the variance, a fitted rate may be too high by chance. These sums are steadier.
        """
        found = np.zeros(len(self.depth), bool)
        for i in np.flatnonzero(self.depth >= _HALVES):
            rows = self.index_set.axes[i][1:]
            work = np.nan_to_num(self.estimate.variance[rows]) * np.exp(self.growth[i] * np.arange(len(rows)))[:, None]
            is_seen = (self.estimate.levels.variance[rows[-4:]] > (4 * self.estimate.levels.resolution) ** 2).any(0)
            found[i] = ((work[-(half := len(rows) // 2) :].sum(0) > work[:half].sum(0)) & is_seen & asked).any()
        return found | self.slow(asked, caution=1)

    @functools.cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sizes of the means for the bias, signed means for the variance, and variances."""
        indices, top = self.index_set.indices, [n - 1 for n in self.cost.shape]
        fall = np.exp(np.clip(self.fall - self.doubt / 2, 0, (self.growth + _FASTEST * self.unit)[:, None]))
        size = extend(indices, self.decay.size, self.decay.ratio, top)
        likely = np.nan_to_num(
            np.sqrt(self.estimate.levels.mean**2 + self.estimate.levels.variance / self.estimate.count[:, None])
        )
        signed = extend(indices, likely, np.maximum(self.decay.ratio, np.sqrt(fall)), top)
        signed[tuple(np.transpose(indices))] = np.nan_to_num(self.estimate.levels.mean)
        return size, signed, extend(indices, np.nan_to_num(self.estimate.variance), fall, top)

    def increments(self, shape: tuple[int, ...], *, guarded: bool = True) -> Increments:
        """On a box of this shape. Unguarded, terms with many samples keep their bare sample variance."""
        within = tuple(map(slice, shape))
        indices = np.array(self.index_set.indices)
        inside: np.ndarray = np.less(indices, shape).all(1)
        mean = self._tables[1][within]
        variance = self._tables[2][within].copy()
        at = tuple(indices[inside].T)
        if not guarded:
            bare = np.where(
                self.estimate.count[:, None] >= 16 * _ENOUGH, self.estimate.levels.variance, self.estimate.variance
            )
            variance[at] = np.nan_to_num(bare[inside])
        if self._correlation is None:
            return Increments(mean, variance, self.cost[within], indices[:0], np.zeros((0, 0, mean.shape[-1])))
        spread = np.sqrt(variance[at])
        apart = 1 - np.eye(inside.sum())[..., None]
        covariance = self._correlation[inside][:, inside] * apart * spread[:, None] * spread[None]
        return Increments(mean, variance, self.cost[within], indices[inside], covariance)

    def objective(self, shape: tuple[int, ...], asked: np.ndarray) -> Increments:
        """What a law is chosen for: every entry in units of its own variance, and no index taken to be certain."""
        terms, table = self.increments(shape), self.estimate.levels
        unseen = np.ones(shape, bool)
        unseen[tuple(np.transpose([at for at in self.index_set.indices if np.less(at, shape).all()]))] = False
        # Without this, an output with no variance of its own would ask for every draw to go on for ever.
        terms.variance[(0,) * len(shape)] += (2 * terms.mean[unseen].sum(0)) ** 2
        scale = np.nan_to_num(self.estimate.variance).sum(0) + terms.variance[(0,) * len(shape)]
        scale = scale + (np.nan_to_num(table.mean[1:]) ** 2).sum(0)
        terms = terms.total(divide(1.0, scale * (asked & (scale > (4 * table.resolution) ** 2))))
        steps = np.indices(shape)
        floor = np.exp(-np.tensordot(self.growth + _FASTEST * self.unit, steps, 1))
        terms.variance[..., 0] += 1e-6 * floor
        return terms._replace(cost=terms.cost / terms.cost.flat[0])

    def variance(self, masses: np.ndarray, draws: float, *, guarded: bool = True, means: bool = True) -> np.ndarray:
        """Of one draw, in a run of so many. Without ``means``, the part that dividing by counts would leave."""
        terms = self.increments(masses.shape, guarded=guarded)
        reached = (draws * stopping_index.survival(masses) >= _UNSEEN)[..., None]
        kept = reached[tuple(terms.linked.T)]
        terms = terms._replace(
            mean=terms.mean * reached * means,
            variance=terms.variance * reached,
            covariance=terms.covariance * kept[:, None] * kept[None],
        )
        return np.maximum(stopping_index.variance(masses, terms), 0)

    def uncertainty(self, masses: np.ndarray) -> np.ndarray:
        """The relative standard error of :meth:`variance`."""
        error = np.maximum(np.nan_to_num(self.estimate.levels.kurtosis) - 1, 0.5) / self.estimate.count[:, None]
        return np.sqrt((self._shares(masses) ** 2 * error).sum(0))

    def padding(self, masses: np.ndarray) -> np.ndarray:
        """For each sampled index, the share of :meth:`variance` that is only caution about its few samples."""
        return self._shares(masses) * (
            1 - np.nan_to_num(divide(self.estimate.levels.variance, self.estimate.variance, 1.0))
        )

    def _shares(self, masses: np.ndarray) -> np.ndarray:
        reach = stopping_index.survival(masses)
        own = np.array([reach[at] if np.less(at, reach.shape).all() else 0 for at in self.index_set.indices])
        part = divide(np.nan_to_num(self.estimate.variance), own[:, None])
        return divide(part, part.sum(0))

    def left_out(self, summed: np.ndarray, beyond: np.ndarray) -> np.ndarray:
        """The bias of a sum over the indices marked in ``summed``, to which ``beyond`` adds the directions in which
        the terms past the end of the table count."""
        size, missing = self._tables[0], np.ones(self.cost.shape, bool)
        missing[tuple(map(slice, summed.shape))] = ~summed
        bias = size[missing].sum(0)
        for i in np.flatnonzero(beyond):
            edge = np.take(size, -1, axis=i).reshape(-1, size.shape[-1])
            bias = bias + edge.sum(0) / (self.decay.ratio[i] - 1)
        return bias


def _last_step(cost: np.ndarray, direction: int) -> float:
    axis = np.moveaxis(cost, direction, 0).reshape(cost.shape[direction], -1)[:, 0]
    return max(math.log(axis[-1] / axis[-2]), 0) if len(axis) > 1 else 0.0
