"""Sets of multi-indices. The terms outside one are predicted and ranked by profit, for the loop to choose from."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from jaxmlmc.common.types import Array, PyTree, Samples
from jaxmlmc.control.design import Design
from jaxmlmc.control.running_estimate import Estimate, Goal, LevelSets, NewSamples
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.model import as_index, as_level, checked_level
from jaxmlmc.plan import as_counts
from jaxmlmc.result import Rates
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.convergence_rates import Bias
from jaxmlmc.stats.estimand import LevelStatistics
from jaxmlmc.stats.index_sets import Decay, Index, Rays, below, box, moved, ordered, simplex
from jaxmlmc.stats.level_choices import pilot_size
from jaxmlmc.stats.stream_names import StreamName

SHAPES = ("adaptive", "tensor", "total_degree")
_FEW = 12  # up to this many indices below an exact top are all sampled, which leaves no bias to estimate
_AHEAD = 12  # steps predicted along each ray, by which even a rate of 1/2 has removed nearly all of the bias


class MultiIndices(IndexSet):
    """``shape`` is one of ``SHAPES``."""

    def __init__(self, bound: BoundModel, shape: str = "adaptive") -> None:
        super().__init__(bound)
        self.shape = shape

    def first(self) -> list[Index]:
        """Enough to fit a rate in each direction, and to see how each two directions interact."""
        if self.is_exact and np.prod(np.add(self.top, 1.0)) <= _FEW:
            return box(self.limit)
        return box([min(n, 2) for n in self.limit]) if self.shape == "tensor" else simplex(2, self.top)

    def given(self, samples: Samples, least: int) -> dict[Index, int]:
        if isinstance(samples, Mapping) and samples:
            is_bare = self.model.ndim is None
            levels = [at[0] if is_bare and isinstance(at, tuple) and len(at) == 1 else at for at in samples]
            levels = [checked_level(self.model, as_level(self.model, at, "each index in samples")) for at in levels]
            indices = [self.index(StreamName("level", *as_index(level))) for level in levels]
            counts = dict(zip(indices, as_counts(list(samples.values()), least), strict=True))
        elif isinstance(samples, Mapping) or self.ndim > 1:
            raise TypeError(
                f"samples must be a dict from index to count, as {{(0, 0): 100, (1, 0): 10}}; got {samples!r}"
            )
        else:
            counts = {(level,): count for level, count in enumerate(as_counts(samples, least))}
        for index in counts:
            checked_level(self.model, self.level(index))
            if missing := [at for at in below(index) if at not in counts]:
                given, absent = (as_index(self.level(at)) for at in (index, missing[0]))
                raise ValueError(f"the indices must be closed downwards, but {given} comes without {absent}")
        return counts

    def decay(self, table: LevelStatistics, variance: Array, count: np.ndarray) -> Decay:
        xp = namespace(table.mean)
        mean = xp.nan_to_num(table.mean)
        noise = xp.sqrt(xp.nan_to_num(variance / count[:, None]))
        known = [self.known_ratio(direction) for direction in range(self.ndim)]
        return Decay.of(self.indices, mean, noise, xp.nan_to_num(table.resolution), self.model.refinement, known)

    def _decay_of(self, estimate: Estimate) -> Decay:
        terms = (isinstance(estimate, SumEstimate) and estimate.evidence) or estimate
        return self.decay(terms.levels, terms.variance, terms.count)

    def bias(self, table: LevelStatistics, variance: Array, count: np.ndarray) -> Bias:
        return self.decay(table, variance, count).bias(_rays(self.indices), self.top if self.is_exact else None)

    def stalled(self, estimate: Estimate) -> np.ndarray:
        return self._decay_of(estimate).stalled & estimate.bias.stalled

    def level_sets(self, design: Design, estimate: Estimate, goal: Goal) -> LevelSets | None:
        """Profit is the bias that a term removes, over ``sqrt(variance * cost)`` and the cost of its pilots."""
        if estimate.bias.stalled.any():
            return self._along_an_axis(design, estimate)
        rays = _rays(self.indices)
        steps = np.arange(_AHEAD)[None, :, None]
        unit = goal.unit
        is_term = steps < rays.room(self.limit)[:, None, None]
        if not is_term.any():
            return None
        first, ratio = self._decay_of(estimate).beyond(rays, clear=goal.is_early)
        within = [
            at if has_room else self.indices[0] for at, has_room in zip(rays.first, is_term[:, 0, 0], strict=True)
        ]
        cost = np.array([design.sample_cost(estimate, self.name(index)) for index in within])
        growth = np.maximum(cost / estimate.cost[rays.sources].max(1), 1)
        ends = [estimate.variance[rows[-2:]] for rows in self.axes]
        fall = np.array([np.clip(divide(end[-1], end[0]), 1e-3, 1) for end in ends])[rays.direction]
        variance = estimate.variance[rays.sources].min(1) * fall

        counted = is_term * rays.weight[:, None, None]
        entry = counted * cost[:, None, None] * growth[:, None, None] ** steps
        effort = np.sqrt(counted * entry * variance[:, None] * fall[:, None] ** steps)
        gain = is_term * first[:, None] / ratio[:, None] ** steps
        # The whole cost is the square of the effort, so one more unit of cost is worth this much effort.
        exchange = (
            (estimate.sum_sqrt_variance_cost / unit).max() / (2 * goal.expected_cost)
            if goal.is_budget
            else 0.5 / math.sqrt(goal.expected_cost)
        )
        pilots = pilot_size(entry[..., 0], goal.expected_cost, design.rules.pilot)
        price = (effort / unit).max(2) + pilots * entry[..., 0] * exchange
        rank = np.maximum.accumulate(-divide((gain / unit).max(2), price), axis=1)
        if self.shape != "adaptive":
            rank = np.broadcast_to(steps[..., 0], rank.shape)
        order = np.argsort(rank.ravel(), kind="stable")
        stride = 1 if self.shape == "adaptive" else len(cost)
        joins = np.where(is_term[:, 0, 0], np.argsort(order)[::_AHEAD] // stride + 1, np.inf)

        def running(terms: np.ndarray) -> np.ndarray:
            flat = terms.reshape(-1, terms.shape[-1])
            return np.concatenate([np.zeros((1, flat.shape[1])), flat[order].cumsum(0)])[::stride]

        def towards(number: int) -> list[NewSamples]:
            """One step along each ray. Further steps wait for what this one shows."""
            return self._additions(
                estimate, [at for at, first in zip(rays.first, joins, strict=True) if first <= number]
            )

        bias = np.maximum((estimate.bias.least if goal.is_early else estimate.bias.size) - running(gain), 0)
        return LevelSets(bias, estimate.sum_sqrt_variance_cost + running(effort), running(entry)[:, 0], towards)

    def _along_an_axis(self, design: Design, estimate: Estimate) -> LevelSets:
        """No rate means no prediction, so the only step is further along the axis that has stalled."""
        direction = int(self.stalled(estimate).any(1).argmax())
        following = moved(self.indices[0], direction, min(len(self.axes[direction]), self.limit[direction]))
        return LevelSets(
            np.array([np.where(estimate.bias.stalled, np.inf, 0), 0 * estimate.sum_sqrt_variance_cost]),
            np.array([estimate.sum_sqrt_variance_cost] * 2),
            np.array([0, design.sample_cost(estimate, self.name(following))]),
            lambda _: self._additions(estimate, [following]),
            self.divergence(design, estimate, is_final=False),
        )

    def further(self, estimate: Estimate, direction: int) -> list[NewSamples]:
        return self._additions(estimate, [moved(self.indices[0], direction, len(self.axes[direction]))])

    def _additions(self, estimate: Estimate, wanted: list[Index]) -> list[NewSamples]:
        """``wanted``, with all else that the shape of the set then needs."""
        have = dict(zip(self.indices, estimate.count, strict=True))
        if wanted and self.shape == "tensor":
            wanted = [tuple(min(max(map(max, wanted)), n) for n in self.limit)]
        elif wanted and self.shape == "total_degree":
            wanted = simplex(min(map(sum, wanted)), self.limit)
        new = ordered({index for corner in wanted for index in box(corner)} - have.keys())
        # A new term's pilot costs an eighth of what the least sampled term below it has.
        weight = estimate.true_cost or self.bound.cost
        spent = {at: count * sum(map(weight, self.corners(at))) for at, count in have.items()}
        least = [min(spent.get(x, 0) for x in below(at)) / sum(map(weight, self.corners(at))) / 8 for at in new]
        return [
            NewSamples(self.name(at), 2 ** math.floor(math.log2(max(n, 1)))) for at, n in zip(new, least, strict=True)
        ]

    @property
    def plan_options(self) -> dict[str, PyTree]:
        return super().plan_options | {"indices": tuple(as_index(self.level(index)) for index in self.indices)}

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(str(self.level(index)) for index in self.indices)

    def details(self, design: Design, rates: list[Rates]) -> dict[str, PyTree]:
        shaped = functools.partial(design.layout.unravel, complex_parts="mean")
        return super().details(design, rates) | {
            "indices": np.array([as_index(self.level(index)) for index in self.indices]),
            "rates": [{"alpha": shaped(alpha), "beta": shaped(beta), "gamma": gamma} for alpha, beta, gamma in rates],
        }


_rays = functools.lru_cache(maxsize=8)(Rays.of)
