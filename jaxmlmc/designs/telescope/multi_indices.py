"""Sets of multi-indices. The terms outside one are predicted and ranked by profit, for the loop to choose from."""

import functools
import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from jaxmlmc.common.types import Array, Samples
from jaxmlmc.control.design import Design
from jaxmlmc.control.refinement import Goal, LevelSets, NewSamples
from jaxmlmc.designs.telescope.index_family import IndexFamily, divergence
from jaxmlmc.designs.telescope.index_grid import IndexGrid
from jaxmlmc.designs.telescope.index_set import IndexSet, known_ratio
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.model import as_index, as_level, checked_level
from jaxmlmc.plan import as_counts
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.convergence_rates import Bias
from jaxmlmc.stats.estimand import LevelStatistics
from jaxmlmc.stats.index_sets import Decay, Index, Rays, below, box, moved, ordered, simplex
from jaxmlmc.stats.level_choices import pilot_size
from jaxmlmc.stats.stream_names import StreamName

SetShape = Literal["adaptive", "tensor", "total_degree"]
"""How a set grows: by the most profitable indices, as a box, or as a simplex."""
SHAPES: tuple[SetShape, ...] = ("adaptive", "tensor", "total_degree")

FEW_INDICES = 12
"""Up to this many indices below an exact top are all sampled, which leaves no bias to estimate."""
STEPS_PREDICTED = 12
"""The steps that are predicted along each ray, by which even a rate of 1/2 has removed nearly all of the bias."""

_rays_of = functools.lru_cache(maxsize=8)(Rays.of)


class _PredictedTerms(NamedTuple):
    """The terms along the rays that leave a set. Arrays have the shape ``(rays, steps, components)``.

    Each holds a ray's share of the term, and 0 for a term beyond the set's limit.

    Attributes:
        removed_bias: The bias that the term would remove.
        cost: The cost of one sample. Its last axis has length 1.
        sqrt_variance_cost: The term's ``sqrt(V C)``.
    """

    removed_bias: np.ndarray
    cost: np.ndarray
    sqrt_variance_cost: np.ndarray


class MultiIndices(IndexFamily):
    """The downward-closed sets of multi-indices that have the given ``shape``."""

    def __init__(self, bound: BoundModel, shape: SetShape = "adaptive") -> None:
        super().__init__(IndexGrid(bound))
        self.shape = shape

    def first(self, start: IndexSet) -> list[Index]:
        """Return enough indices to fit a rate in each direction, and to see how each two directions interact."""
        grid = start.grid
        if grid.is_exact and np.prod(np.add(grid.top, 1.0)) <= FEW_INDICES:
            return box(start.limit)
        if self.shape == "tensor":
            return box([min(limit, 2) for limit in start.limit])
        return simplex(2, grid.top)

    def given(self, samples: Samples, least: int) -> dict[Index, int]:
        grid = self.grid
        if isinstance(samples, Mapping) and samples:
            indices = [self._index_of_key(key) for key in samples]
            counts = dict(zip(indices, as_counts(list(samples.values()), least), strict=True))
        elif isinstance(samples, Mapping) or grid.ndim > 1:
            raise TypeError(
                f"samples must be a dict from index to count, as {{(0, 0): 100, (1, 0): 10}}; got {samples!r}"
            )
        else:
            counts = {(level,): count for level, count in enumerate(as_counts(samples, least))}
        for index in counts:
            checked_level(grid.model, grid.level(index))
            missing = [lower for lower in below(index) if lower not in counts]
            if missing:
                given = as_index(grid.level(index))
                absent = as_index(grid.level(missing[0]))
                raise ValueError(f"the indices must be closed downwards, but {given} comes without {absent}")
        return counts

    def _index_of_key(self, key: int | tuple[int, ...]) -> Index:
        """Return the index of a level that is a key of the user's ``samples``. Raise if the model has no such level."""
        model = self.grid.model
        if model.ndim is None and isinstance(key, tuple) and len(key) == 1:
            key = key[0]
        level = checked_level(model, as_level(model, key, "each index in samples"))
        return self.grid.index(StreamName("level", *as_index(level)))

    def bias(self, index_set: IndexSet, table: LevelStatistics, variance: Array, count: np.ndarray) -> Bias:
        target = index_set.grid.top if index_set.grid.is_exact else None
        return fitted_decay(index_set, table, variance, count).bias(_rays_of(index_set.indices), target)

    def stalled(self, estimate: SumEstimate) -> Array:
        return _decay_of(estimate).stalled & estimate.bias.stalled

    def level_sets(self, design: Design[SumEstimate], estimate: SumEstimate, goal: Goal) -> LevelSets | None:
        """Offer the sets that arise as the predicted terms join the present one, the most profitable first.

        A set that is not ``"adaptive"`` takes a step along all rays at once.
        """
        if estimate.bias.stalled.any():
            return self._along_stalled_axis(design, estimate)
        rays = _rays_of(estimate.index_set.indices)
        room = rays.room(estimate.index_set.limit)
        if not (room > 0).any():
            return None

        predicted = _predicted_terms(design, estimate, goal, rays, room)
        if self.shape == "adaptive":
            profit = _profit(predicted, estimate, goal, design.allocator.rules.pilot)
            rank = np.maximum.accumulate(-profit, axis=1)  # No term may join before those below it on its ray.
            terms_per_set = 1
        else:
            rank = np.broadcast_to(np.arange(STEPS_PREDICTED), (len(room), STEPS_PREDICTED))
            terms_per_set = len(room)
        order = np.argsort(rank.ravel(), kind="stable")
        place_of_first_term = np.argsort(order)[::STEPS_PREDICTED]
        first_set_of_ray = np.where(room > 0, place_of_first_term // terms_per_set + 1, np.inf)

        def added_by_each_set(of_terms: np.ndarray) -> np.ndarray:
            in_order = of_terms.reshape(-1, of_terms.shape[-1])[order]
            return np.concatenate([np.zeros((1, in_order.shape[1])), in_order.cumsum(0)])[::terms_per_set]

        def towards(number: int) -> list[NewSamples]:
            """Take one step along each ray that the set has. Further steps wait for what this one shows."""
            wanted = [index for index, first in zip(rays.first, first_set_of_ray, strict=True) if first <= number]
            return self._additions(estimate, wanted)

        present_bias = estimate.bias.least if goal.is_early else estimate.bias.size
        return LevelSets(
            bias=np.maximum(present_bias - added_by_each_set(predicted.removed_bias), 0),
            sum_sqrt_variance_cost=estimate.sum_sqrt_variance_cost + added_by_each_set(predicted.sqrt_variance_cost),
            added_cost=added_by_each_set(predicted.cost)[:, 0],
            towards=towards,
        )

    def _along_stalled_axis(self, design: Design[SumEstimate], estimate: SumEstimate) -> LevelSets:
        """Offer one step further along an axis that has stalled. Without a rate, nothing else can be predicted."""
        index_set = estimate.index_set
        direction = int(self.stalled(estimate).any(1).argmax())
        steps = min(len(index_set.axes[direction]), index_set.limit[direction])
        next_index = moved(index_set.grid.zero, direction, steps)
        return LevelSets(
            bias=np.array([np.where(estimate.bias.stalled, np.inf, 0), 0 * estimate.sum_sqrt_variance_cost]),
            sum_sqrt_variance_cost=np.array([estimate.sum_sqrt_variance_cost] * 2),
            added_cost=np.array([0, design.costs.of_sample(estimate, index_set.grid.name(next_index))]),
            towards=lambda _: self._additions(estimate, [next_index]),
            stop=divergence(self, design, estimate, is_final=False),
        )

    def further(self, estimate: SumEstimate, direction: int) -> list[NewSamples]:
        return self._additions(estimate, [estimate.index_set.next_on_axis(direction)])

    def _additions(self, estimate: SumEstimate, wanted: list[Index]) -> list[NewSamples]:
        """Return pilots of the ``wanted`` indices, and of all others that the set then needs to keep its shape.

        A new term's pilot costs an eighth of what the least sampled term below it has.
        """
        index_set = estimate.index_set
        grid = index_set.grid
        if wanted and self.shape == "tensor":
            side = max(map(max, wanted))
            wanted = [tuple(min(side, limit) for limit in index_set.limit)]
        elif wanted and self.shape == "total_degree":
            wanted = simplex(min(map(sum, wanted)), index_set.limit)

        spent = {
            index: count * grid.cost(index, estimate.true_cost)
            for index, count in zip(index_set.indices, estimate.count, strict=True)
        }
        needed = {index for corner in wanted for index in box(corner)}
        additions = []
        for index in ordered(needed - spent.keys()):
            least_spent_below = min(spent.get(lower, 0) for lower in below(index))
            count = least_spent_below / grid.cost(index, estimate.true_cost) / 8
            additions.append(NewSamples(grid.name(index), 2 ** math.floor(math.log2(max(count, 1)))))
        return additions


def fitted_decay(index_set: IndexSet, table: LevelStatistics, variance: Array, count: np.ndarray) -> Decay:
    """Return how the mean corrections on a set fall, from the statistics, variances and counts of its terms."""
    xp = namespace(table.mean)
    grid = index_set.grid
    mean = xp.nan_to_num(table.mean)
    stderr = xp.sqrt(xp.nan_to_num(variance / count[:, None]))
    known = [known_ratio(index_set, direction) for direction in range(grid.ndim)]
    return Decay.of(index_set.indices, mean, stderr, xp.nan_to_num(table.resolution), grid.model.refinement, known)


def _decay_of(estimate: SumEstimate) -> Decay:
    evidence = estimate.evidence or estimate
    return fitted_decay(estimate.index_set, evidence.levels, evidence.variance, evidence.count)


def _predicted_terms(
    design: Design[SumEstimate], estimate: SumEstimate, goal: Goal, rays: Rays, room: np.ndarray
) -> _PredictedTerms:
    """Continue the means, variances and costs geometrically along each ray, which has ``room`` for so many terms."""
    grid = estimate.index_set.grid
    steps = np.arange(STEPS_PREDICTED)[None, :, None]
    is_term = steps < room[:, None, None]
    share = is_term * rays.weight[:, None, None]

    first_mean, mean_ratio = _decay_of(estimate).beyond(rays, clear=goal.is_early)
    removed_bias = is_term * np.asarray(first_mean)[:, None] / np.asarray(mean_ratio)[:, None] ** steps

    # The model may have no cost beyond the limit, so a ray without room takes that of the first term.
    first_indices = [index if terms > 0 else grid.zero for index, terms in zip(rays.first, room, strict=True)]
    first_cost = np.array([design.costs.of_sample(estimate, grid.name(index)) for index in first_indices])
    cost_growth = np.maximum(first_cost / estimate.cost[rays.sources].max(1), 1)
    cost = share * first_cost[:, None, None] * cost_growth[:, None, None] ** steps

    ends_of_axes = [estimate.variance[axis[-2:]] for axis in estimate.index_set.axes]
    variance_fall = np.array([np.clip(divide(end[-1], end[0]), 1e-3, 1) for end in ends_of_axes])[rays.direction]
    first_variance = estimate.variance[rays.sources].min(1) * variance_fall
    sqrt_variance_cost = np.sqrt(share * cost * first_variance[:, None] * variance_fall[:, None] ** steps)
    return _PredictedTerms(removed_bias, cost, sqrt_variance_cost)


def _profit(predicted: _PredictedTerms, estimate: SumEstimate, goal: Goal, usual_pilot: int) -> np.ndarray:
    """Return the bias that each term removes, over its ``sqrt(V C)`` and the cost of its pilot.

    The result has the shape ``(rays, steps)``.
    """
    # The whole cost is the square of the sum of sqrt(V C), so one more unit of cost is worth this much of that sum.
    if goal.is_budget:
        worth_of_cost = (estimate.sum_sqrt_variance_cost / goal.unit).max() / (2 * goal.expected_cost)
    else:
        worth_of_cost = 0.5 / math.sqrt(goal.expected_cost)
    cost = predicted.cost[..., 0]
    pilot = pilot_size(cost, goal.expected_cost, usual_pilot)
    price = (predicted.sqrt_variance_cost / goal.unit).max(2) + pilot * cost * worth_of_cost
    return divide((predicted.removed_bias / goal.unit).max(2), price)
