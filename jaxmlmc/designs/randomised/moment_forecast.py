"""What the sampled differences say of all differences: their moments, continued geometrically to every index.

``D`` is the difference at an index. Per level, ``E D**2`` falls at the rate ``beta`` and the cost grows at ``gamma``.
The *table* is the box of indices that laws of the stopping index ``N`` are written on.
"""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Array, Shape
from jaxmlmc.designs.randomised.sampling_schemes import Gathered, IndependentSum
from jaxmlmc.designs.telescope.multi_indices import fitted_decay
from jaxmlmc.stats import stopping_index
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.convergence_rates import fit_decay
from jaxmlmc.stats.estimand import read_exact
from jaxmlmc.stats.index_sets import Index, below, extend, ordered
from jaxmlmc.stats.stopping_index import Increments
from jaxmlmc.stats.stream_names import StreamKind, StreamName
from jaxmlmc.stats.tallies import Tallies

PILOT_KINDS: tuple[StreamKind, ...] = ("pilot",)
"""The streams that choose the law."""
DRAW_KINDS: tuple[StreamKind, ...] = ("draw", "spare")
"""The streams of the estimate: the draws, and the samples of the coarsest term that use up a budget."""
ALL_KINDS = PILOT_KINDS + DRAW_KINDS

ENOUGH_SAMPLES = 8
"""From so many samples on, a term's own moments are better than the prediction from the terms below it."""
PLENTY_OF_SAMPLES = 16 * ENOUGH_SAMPLES
"""From so many samples on, a term's sample variance is reported as it is, without caution."""
LEAST_GAP = 0.25
"""The least that ``beta`` must exceed ``gamma`` by, to be told apart from it."""
LARGEST_GAP = 3.0
"""Beyond the pilots, ``beta`` is not believed to exceed ``gamma`` by more than this."""
DEPTH_TO_COMPARE_HALVES = 5
"""The least depth of an axis whose halves are compared. The first levels alone are seldom asymptotic."""
NEGLIGIBLE_REACH = 1e-3
"""Indices that a run reaches with a smaller probability than this are left out of its variance."""


class _Tables(NamedTuple):
    """The moments of every term on the table, each of shape ``(*table, components)``.

    Attributes:
        size: The sizes of the means, for the bias.
        mean: The means, for the variance of a draw. Those that have been sampled keep their signs.
        variance: The variances.
    """

    size: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


class Forecast:
    """The moments and the costs of all terms, from the samples of some.

    Args:
        terms: The scheme that samples the terms.
        tallies: The samples so far.
        kinds: The kinds of the streams to use.
        cost: What each term on the table adds to the cost of a draw, in nominal units.
        diagonal: Whether all components of ``N`` rise together.

    Attributes:
        estimate: The sum of the sample means, over the indices that have enough samples.
        index_set: Those indices.
        cost: What each term on the table adds to the cost of a draw, in the units that the run is charged in.
        mean_decay: How the means fall.
        depth: The highest index of the set in each direction.
        gradient: The statistic's gradient with respect to the means, of shape ``(means, components)``.
        log_refinement: The logarithm of the model's refinement. A log factor divided by it is a rate.
        log_growth: For each direction, the log of the factor by which a step of ``N`` in it multiplies the cost.
        log_fall: The log of the factor by which a step divides ``E D**2``, of shape ``(ndim, components)``.
        log_fall_stderr: Its standard error.
    """

    def __init__(
        self,
        terms: IndependentSum,
        tallies: Tallies,
        kinds: Collection[StreamKind],
        cost: np.ndarray,
        *,
        diagonal: bool,
    ) -> None:
        self.terms = terms
        estimate = terms.of_terms(_with_enough_samples(terms.gather(tallies, kinds), tallies), guarded=True)
        self.index_set = estimate.index_set
        self.grid = self.index_set.grid
        self.cost = cost * self._seconds_per_cost(tallies, cost.shape) if terms.model.measured else cost
        self.estimate = dataclasses.replace(estimate, cost=self.cost_of(self.index_set.indices))
        self.mean_decay = fitted_decay(self.index_set, estimate.levels, estimate.variance, estimate.count)
        self.depth = np.array([len(axis) - 1 for axis in self.index_set.axes])
        totals = np.asarray(sum(moments.mean for moments in estimate.moments))
        self.gradient = np.asarray(read_exact(terms.statistic, totals).gradient[0])
        self._correlation = terms.correlation(tallies, kinds, self.index_set.indices, self.gradient)

        directions = range(self.grid.ndim)
        log_growth = np.array([_log_growth_at_end(self.cost, direction) for direction in directions])
        self.log_growth = np.full_like(log_growth, log_growth.sum()) if diagonal else log_growth
        self.log_refinement = math.log(self.grid.model.refinement)
        self._fastest_log_fall = self.log_growth + LARGEST_GAP * self.log_refinement
        self.log_fall, self.log_fall_stderr = np.stack([self._fit_fall(direction) for direction in directions], axis=1)

    def _fit_fall(self, direction: int) -> np.ndarray:
        """Return ``log_fall`` and ``log_fall_stderr`` along one axis, stacked.

        With too few terms for a fit, ``beta`` is taken to be ``gamma + 1``. Terms that have vanished, or sunk to
        rounding, count as falling as fast as any are believed to.
        """
        levels = self.estimate.levels
        corrections = self.index_set.axes[direction][1:]
        fastest = np.full(len(levels.value), self._fastest_log_fall[direction])
        if len(corrections) < 2:
            return np.array([fastest - (LARGEST_GAP - 1) * self.log_refinement, 0 * fastest])
        second_moment = np.nan_to_num(levels.variance[corrections] + levels.mean[corrections] ** 2)
        count = self.estimate.count[corrections, None]
        relative_stderr = np.sqrt(np.maximum(levels.kurtosis[corrections] - 1, 2) / count)
        fit = fit_decay(second_moment, second_moment * np.minimum(relative_stderr, 0.49))
        has_vanished = (fit.precision == 0) | ~self._is_above_rounding(second_moment[-1])
        stderr = np.sqrt(divide(1.0, fit.precision))
        return np.array([np.where(has_vanished, fastest, fit.decay), np.where(has_vanished, 0, stderr)])

    def _is_above_rounding(self, second_moment: Array) -> np.ndarray:
        return np.asarray(second_moment > (4 * self.estimate.levels.resolution) ** 2)

    def _seconds_per_cost(self, tallies: Tallies, shape: Shape) -> np.ndarray:
        """Return the seconds that a unit of nominal cost takes at each index of the table, from the pilots' times.

        If that was still rising at the end of an axis, it goes on rising.
        """
        index_set = self.index_set
        seconds: list[float] = []
        for index in index_set.indices:
            pilot = tallies.get(StreamName("pilot", *index))
            seconds.append(pilot.spent / pilot.drawn / self.terms.costs.of_term(index) if pilot else seconds[-1])
        ends_of_axes = (axis[-2:] for axis in index_set.axes)
        fall = np.array([[min(seconds[end[0]] / seconds[end[-1]], 1)] for end in ends_of_axes])
        return extend(index_set.indices, np.array(seconds)[:, None], fall, last_index(shape))[..., 0]

    def cost_of(self, indices: Iterable[Index]) -> np.ndarray:
        """Return what each of these terms adds to the cost of a draw."""
        return np.array([self.cost[index] for index in indices])

    def is_slow(self, asked: np.ndarray, caution: float = 0.0) -> np.ndarray:
        """Return, for each direction, whether no law has both finite variance and finite cost.

        That is so if ``beta``, less ``caution`` standard errors, is not clearly above ``gamma`` for a component that is
        marked in ``asked``.
        """
        cautious_fall = self.log_fall - caution * self.log_fall_stderr
        margin = cautious_fall - self.log_growth[:, None] - LEAST_GAP * self.log_refinement
        return (margin[:, asked] < 0).any(1)

    def seems_slow(self, asked: np.ndarray) -> np.ndarray:
        """Return whether each direction may be slow, or has more variance times cost in its finer half than below.

        Where few samples carry the variance, a fitted rate may be too high by chance. These sums are steadier.
        """
        is_top_heavy = np.zeros(len(self.depth), bool)
        for direction in np.flatnonzero(self.depth >= DEPTH_TO_COMPARE_HALVES):
            corrections = self.index_set.axes[direction][1:]
            relative_cost = np.exp(self.log_growth[direction] * np.arange(len(corrections)))
            work = np.nan_to_num(self.estimate.variance[corrections]) * relative_cost[:, None]
            half = len(corrections) // 2
            still_varies = self._is_above_rounding(self.estimate.levels.variance[corrections[-4:]]).any(0)
            is_top_heavy[direction] = ((work[-half:].sum(0) > work[:half].sum(0)) & still_varies & asked).any()
        return is_top_heavy | self.is_slow(asked, caution=1)

    @functools.cached_property
    def _tables(self) -> _Tables:
        estimate, levels = self.estimate, self.estimate.levels
        indices = self.index_set.indices
        top = last_index(self.cost.shape)
        variance_fall = np.exp(np.clip(self.log_fall - self.log_fall_stderr / 2, 0, self._fastest_log_fall[:, None]))
        mean_fall = np.asarray(self.mean_decay.ratio)
        likely_size = np.nan_to_num(np.sqrt(levels.mean**2 + levels.variance / estimate.count[:, None]))
        mean = extend(indices, likely_size, np.maximum(mean_fall, np.sqrt(variance_fall)), top)
        mean[tuple(np.transpose(indices))] = np.nan_to_num(levels.mean)
        return _Tables(
            size=extend(indices, np.asarray(self.mean_decay.size), mean_fall, top),
            mean=mean,
            variance=extend(indices, np.nan_to_num(estimate.variance), variance_fall, top),
        )

    def increments(self, shape: Shape, *, guarded: bool = True) -> Increments:
        """Return the moments on a box. Unless ``guarded``, terms with plenty of samples keep their bare variance."""
        estimate = self.estimate
        box = corner_of(shape)
        indices = np.array(self.index_set.indices)
        is_in_box = np.asarray(np.less(indices, shape).all(1))
        sampled = tuple(indices[is_in_box].T)
        mean = self._tables.mean[box]
        variance = self._tables.variance[box].copy()
        if not guarded:
            has_plenty = estimate.count[:, None] >= PLENTY_OF_SAMPLES
            reported = np.where(has_plenty, estimate.levels.variance, estimate.variance)
            variance[sampled] = np.nan_to_num(reported[is_in_box])
        if self._correlation is None:
            return Increments(mean, variance, self.cost[box], indices[:0], np.zeros((0, 0, mean.shape[-1])))
        deviation = np.sqrt(variance[sampled])
        off_diagonal = 1 - np.eye(is_in_box.sum())[..., None]
        correlation = self._correlation[is_in_box][:, is_in_box] * off_diagonal
        covariance = correlation * deviation[:, None] * deviation[None]
        return Increments(mean, variance, self.cost[box], indices[is_in_box], covariance)

    def objective(self, shape: Shape, asked: np.ndarray) -> Increments:
        """Return the moments on a box that a law is chosen for.

        Each component that is ``asked`` for counts in units of its own variance, and no term is taken to be certain.
        """
        terms = self.increments(shape)
        zero = self.grid.zero
        is_unsampled = np.ones(shape, bool)
        for index in self.index_set.indices:
            if is_inside(index, shape):
                is_unsampled[index] = False
        variance = np.asarray(terms.variance)
        # Without this, an output with no variance of its own would ask for every draw to go on for ever.
        variance[zero] += (2 * terms.mean[is_unsampled].sum(0)) ** 2

        scale = np.nan_to_num(self.estimate.variance).sum(0) + variance[zero]
        scale = scale + (np.nan_to_num(self.estimate.levels.mean[1:]) ** 2).sum(0)
        matters = asked & self._is_above_rounding(scale)
        total = terms._replace(variance=variance).total(divide(1.0, scale * matters))

        total_variance = np.asarray(total.variance)
        total_variance[..., 0] += 1e-6 * np.exp(-np.tensordot(self._fastest_log_fall, np.indices(shape), 1))
        return total._replace(variance=total_variance, cost=total.cost / total.cost[zero])

    def variance(self, masses: np.ndarray, draws: float, *, guarded: bool = True, means: bool = True) -> np.ndarray:
        """Return the variance of one draw from a law, in a run that makes ``draws`` of them.

        Without ``means``, it is the part that would remain if each term were divided by its own count. ``guarded`` is
        as for :meth:`increments`.
        """
        terms = self.increments(masses.shape, guarded=guarded)
        is_reached = (draws * stopping_index.survival(masses) >= NEGLIGIBLE_REACH)[..., None]
        linked_is_reached = is_reached[tuple(terms.linked.T)]
        terms = terms._replace(
            mean=terms.mean * (is_reached & means),
            variance=terms.variance * is_reached,
            covariance=terms.covariance * linked_is_reached[:, None] * linked_is_reached[None],
        )
        return np.maximum(stopping_index.variance(masses, terms), 0)

    def relative_error_of_variance(self, masses: np.ndarray) -> np.ndarray:
        """Return the relative standard error of :meth:`variance`."""
        kurtosis = np.nan_to_num(self.estimate.levels.kurtosis)
        squared_error_of_terms = np.maximum(kurtosis - 1, 0.5) / self.estimate.count[:, None]
        return np.sqrt((self._shares_of_variance(masses) ** 2 * squared_error_of_terms).sum(0))

    def share_of_caution(self, masses: np.ndarray) -> np.ndarray:
        """Return, for each sampled term, the share of :meth:`variance` that is only caution about its few samples."""
        measured_share = np.nan_to_num(divide(self.estimate.levels.variance, self.estimate.variance, 1.0))
        return self._shares_of_variance(masses) * (1 - measured_share)

    def _shares_of_variance(self, masses: np.ndarray) -> np.ndarray:
        """Return each sampled term's share of the sum of ``Var(D[a]) / P(N >= a)``, for each component."""
        survival = stopping_index.survival(masses)
        reached = np.array([survival[at] if is_inside(at, survival.shape) else 0 for at in self.index_set.indices])
        parts = divide(np.nan_to_num(self.estimate.variance), reached[:, None])
        return divide(parts, parts.sum(0))

    def left_out(self, is_summed: np.ndarray, goes_beyond: np.ndarray) -> np.ndarray:
        """Return the bias of a sum over some indices.

        Args:
            is_summed: Marks those indices, on a box within the table.
            goes_beyond: Marks the directions in which the terms past the end of the table count too.
        """
        size = self._tables.size
        is_left_out = np.ones(self.cost.shape, bool)
        is_left_out[corner_of(is_summed.shape)] = ~is_summed
        bias = size[is_left_out].sum(0)
        for direction in np.flatnonzero(goes_beyond):
            last_terms = np.take(size, -1, axis=direction).reshape(-1, size.shape[-1])
            bias = bias + last_terms.sum(0) / (self.mean_decay.ratio[direction] - 1)
        return bias


def is_inside(index: Index, shape: Shape) -> bool:
    """Return whether a box of this shape holds the index."""
    return bool(np.less(index, shape).all())


def last_index(shape: Shape) -> Index:
    """Return the far corner of a box of this shape."""
    return tuple(size - 1 for size in shape)


def corner_of(shape: Sequence[int]) -> tuple[slice, ...]:
    """Return the slices that take a box of this shape from the start of a larger one."""
    return tuple(slice(size) for size in shape)


def trimmed(table: np.ndarray) -> np.ndarray:
    """Return the smallest box from index 0 that holds all of a table's numbers other than 0."""
    return table[corner_of([positions.max() + 1 for positions in table.nonzero()])]


def _with_enough_samples(gathered: Gathered, tallies: Tallies) -> Gathered:
    """Return the largest downward-closed set of terms that have enough samples. Two are enough for a pilot."""
    kept: Gathered = {}
    for index in ordered(gathered):
        fewest = 2 if StreamName("pilot", *index) in tallies else ENOUGH_SAMPLES
        has_enough = gathered[index].moments.count >= fewest or not any(index)
        if has_enough and all(lower in kept for lower in below(index)):
            kept[index] = gathered[index]
    return kept


def _log_growth_at_end(cost: np.ndarray, direction: int) -> float:
    """Return the log of the factor by which the cost grows in the last step along an axis of the table, at least 0."""
    on_axis = np.moveaxis(cost, direction, 0).reshape(cost.shape[direction], -1)[:, 0]
    return max(math.log(on_axis[-1] / on_axis[-2]), 0) if len(on_axis) > 1 else 0.0
