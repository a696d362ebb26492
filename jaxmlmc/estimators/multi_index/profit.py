"""Grows an index set: the terms outside it are predicted, ranked by profit, and taken for as long as that pays."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxmlmc.estimators.control import BIAS_SHARE, PATIENCE, STAGE, Controller
from jaxmlmc.estimators.multi_index.index_set import IndexSet
from jaxmlmc.estimators.telescope import FINEST
from jaxmlmc.sampling.run import Stop
from jaxmlmc.stats.arrays import divide
from jaxmlmc.stats.index_sets import Decay, Index, Rays, below, box, moved, ordered, simplex

SHAPES = ("adaptive", "tensor", "total_degree")
_FEWEST, _PILOT = 4, 16  # the first samples of a new index
_AHEAD = 12  # steps predicted along each ray
_WORTH = 0.08  # a smaller set is preferred while it costs this little more, since each index takes time to compile


class Outlook(NamedTuple):
    """Ever larger sets, the present one first. Rows are sets; columns are entries.

    Attributes:
        bias: What each leaves.
        effort: Its ``sum(sqrt(variance * cost))``.
        entry: The cost of one sample of each index that it adds.
        joins: For each ray, the first of the sets that holds its first index.
    """

    bias: np.ndarray
    effort: np.ndarray
    entry: np.ndarray
    joins: np.ndarray


@dataclasses.dataclass
class Grower(Controller):
    """A controller that chooses indices itself, and leaves the counts on a set that is large enough to its base."""

    scheme: IndexSet
    shape: str = "adaptive"

    def grow(self) -> dict[Index, int] | Stop:
        """The indices to add, with their first counts. Empty if there are none."""
        now, budget = self.now, self.target.budget
        tolerance = self.scheme.tolerance(self.target, now.value)
        tolerance = np.where(tolerance > 0, tolerance, np.inf)
        if self.target.has_tolerance:
            if stop := self.out_of_reach(self.scheme.tolerance(self.target, np.abs(now.value) + 2 * now.stderr)):
                return stop
            unit, limited = tolerance, budget is not None and self.projected(tolerance) > budget
        else:
            unit, limited = self.scheme.emphasis(now, self.cost), True
            unit = np.where(unit > 0, unit, np.where(now.bias.size > 0, now.bias.size, np.inf))
        for i in np.flatnonzero(self.decay.stalled[:, np.isfinite(unit)].any(1)):
            # No rate means no prediction, so look further along the axis alone.
            depth = len(self.scheme.axes[i])
            if depth <= self.limit[i] and (depth < PATIENCE or self.scheme.model.max_level is not None):
                if new := self.opening([moved(self.scheme.indices[0], int(i), depth)]):
                    return new
            elif not self.scheme.exact:
                return self.no_finer_level(unit)
        return self.opening(self.for_budget(unit) if limited else self.for_tolerance(unit))

    def for_tolerance(self, tolerance: np.ndarray) -> list[Index]:
        """Towards the cheapest set. While the samples are far from enough, only what is clear of noise counts."""
        now = self.now
        if (np.hypot(now.stderr, now.bias.size) <= tolerance).all() and (now.bias.size <= BIAS_SHARE * tolerance).all():
            return []
        ahead = self.outlook(tolerance, sure=bool((now.stderr > tolerance).any()))
        share = ahead.bias / tolerance
        price = ((ahead.effort / tolerance) ** 2 / np.maximum(1 - share**2, 1e-3)).max(1)
        price = np.maximum(price, self.spent) + _PILOT * ahead.entry
        worst, least = share.max(1), share[-1].max()
        if least > BIAS_SHARE and (self.rays.room(self.limit) >= _AHEAD).all():  # the decay is slow: go on everywhere
            return list(self.rays.first)
        if least > BIAS_SHARE:  # max_level is in the way: get near what it allows
            return self.chosen(ahead, worst <= (1.1 * least if least > 0.95 else least + (0.95 - least) / 4))
        price = np.where(worst <= BIAS_SHARE, price, np.inf)
        return self.chosen(ahead, price <= (1 + _WORTH) * price.min())

    def for_budget(self, unit: np.ndarray) -> list[Index]:
        """Towards the set with the least error, for what the next round may spend."""
        assert self.target.budget is not None
        stage = min(self.target.budget, STAGE**2 * self.spent)
        ahead = self.outlook(unit, sure=self.spent < 0.45 * self.target.budget)
        left = stage - 4 * ahead.entry
        error = ((ahead.effort**2 / np.maximum(left, stage / 2)[:, None] + ahead.bias**2) / unit**2).max(1)
        error = np.where(left >= min(max(self.spent, stage / 2), stage), error, np.inf)
        return self.chosen(ahead, error <= (1 + _WORTH) * error.min())

    def outlook(self, unit: np.ndarray, *, sure: bool) -> Outlook:
        """Profit is the bias that a term removes, over ``sqrt(variance * cost)`` and the cost of its pilots."""
        rays, now, steps = self.rays, self.now, np.arange(_AHEAD)[None, :, None]
        first, ratio = self.decay.beyond(rays, sure=sure)
        cost = np.array([self.cost_at(index) for index in rays.first])
        growth = np.maximum(cost / self.cost[rays.sources].max(1), 1)
        ends = [now.variance[rows[-2:]] for rows in self.scheme.axes]
        fall = np.array([np.clip(divide(end[-1], end[0]), 1e-3, 1) for end in ends])[rays.direction]
        variance = now.variance[rays.sources].min(1) * fall

        is_term = steps < rays.room(self.limit)[:, None, None]
        counted = is_term * rays.weight[:, None, None]
        entry = counted * cost[:, None, None] * growth[:, None, None] ** steps
        effort = np.sqrt(counted * entry * variance[:, None] * fall[:, None] ** steps)
        gain = is_term * first[:, None] / ratio[:, None] ** steps
        scale = max((self.effort() / unit).max(), math.sqrt(self.spent))
        if self.target.budget is not None:
            scale = min(scale, math.sqrt(self.target.budget)) if self.target.has_tolerance else self.target.budget
        price = (effort / unit).max(2) + _PILOT * entry[..., 0] / (2 * scale)
        rank = np.maximum.accumulate(-divide((gain / unit).max(2), price), axis=1)
        if self.shape != "adaptive":
            rank = np.broadcast_to(steps[..., 0], rank.shape)
        order = np.argsort(rank.ravel(), kind="stable")
        stride = 1 if self.shape == "adaptive" else max(len(cost), 1)

        def running(terms: np.ndarray) -> np.ndarray:
            flat = terms.reshape(-1, terms.shape[-1])
            return np.concatenate([np.zeros((1, flat.shape[1])), flat[order].cumsum(0)])[::stride]

        bias = np.maximum((now.bias.least if sure else now.bias.size) - running(gain), 0)
        joins = np.where(is_term[:, 0, 0], np.argsort(order)[::_AHEAD] // stride + 1, np.inf)
        return Outlook(bias, self.effort() + running(effort), running(entry)[:, 0], joins)

    def chosen(self, ahead: Outlook, good: np.ndarray) -> list[Index]:
        """One step towards the smallest good set. Further steps wait for what this one shows."""
        return [index for index, joins in zip(self.rays.first, ahead.joins, strict=True) if joins <= good.argmax()]

    def opening(self, wanted: list[Index]) -> dict[Index, int]:
        """``wanted``, with all else that the shape of the set then needs, as far as a budget allows."""
        have = dict(zip(self.scheme.indices, self.now.count, strict=True))
        if wanted and self.shape == "tensor":
            wanted = [tuple(int(min(max(map(max, wanted)), n)) for n in self.limit)]
        elif wanted and self.shape == "total_degree":
            wanted = simplex(min(map(sum, wanted)), self.limit)
        new = ordered({index for corner in wanted for index in box(corner)} - have.keys())
        counts = {index: max(self.pilots(index), min(have.get(at, 0) for at in below(index)) // 16) for index in new}
        if new and self.target.budget is not None:
            left, each = self.target.budget - self.spent, sum(map(self.cost_at, new))
            most = min(left / 2, self.target.budget / 8) // each
            counts = {index: min(n, max(most, 2)) for index, n in counts.items() if 4 * each <= left}
        return {index: int(n) for index, n in counts.items()}

    def pilots(self, index: Index) -> float:
        """The first samples of a new index: fewer where they would be a noticeable part of the whole cost."""
        outlook = self.target.budget or self.projected(self.scheme.tolerance(self.target, self.now.value))
        return float(np.clip(max(outlook, self.spent) / 100 // self.cost_at(index), _FEWEST, _PILOT))

    def cost_at(self, index: Index) -> float:
        """Of one sample outside the set. A measured cost goes on growing as it did at the end of each axis."""
        scheme = self.scheme
        if not scheme.evaluator.measured:
            return scheme.cost_at(index if np.less_equal(index, scheme.top).all() else scheme.indices[0])
        growth = [self.cost[rows[-1]] / self.cost[rows[-2:][0]] for rows in scheme.axes]
        gap = np.subtract(index, scheme.indices)
        guess = self.cost * np.prod(np.maximum(growth, scheme.model.refinement) ** gap, axis=1)
        return float(guess[np.where((gap >= 0).all(1), gap.sum(1), np.inf).argmin()])

    @functools.cached_property
    def decay(self) -> Decay:
        return self.scheme.decay(self.now.table, self.now.variance, self.now.count)

    @functools.cached_property
    def rays(self) -> Rays:
        return Rays.of(self.scheme.indices)

    @property
    def limit(self) -> tuple[float, ...]:
        finest = round(math.log(FINEST, self.scheme.model.refinement))
        return tuple(n if n < math.inf else finest for n in self.scheme.top)

    def no_finer_level(self, tolerance: np.ndarray) -> Stop:
        bias, names = self.now.bias, self.scheme.layout.names
        depth = tuple(len(rows) - 1 for rows in self.scheme.axes)
        if (stalled := self.decay.stalled & bias.stalled).any():
            i = int(stalled.any(1).argmax())
            return Stop(
                False,
                f"{self.scheme.where(i)}the corrections to {names(stalled[i])} have not begun to fall by level "
                f"{depth[i]}, so the model does not seem to converge; set max_level to look further",
            )
        worst = np.argmax(divide(bias.size, tolerance))
        at_top = np.greater_equal(depth, self.limit).any() and not self.scheme.exact
        return Stop(
            False,
            f"the indices up to {self.scheme.at(depth)} leave a bias of {bias.size[worst]:.2g} in "
            f"{names(np.arange(len(tolerance)) == worst)}, too much for the tolerance {tolerance[worst]:.2g}; raise "
            + ("the model's max_level, or set exact_top=True if that is the target" if at_top else "the budget"),
        )
