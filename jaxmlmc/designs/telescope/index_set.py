"""The terms of a telescoping sum: what any downward-closed set of indices has in common, a chain of levels included."""

import abc
import functools
import itertools
import math
import operator
from collections.abc import Iterable
from typing import Self

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, Level, PyTree, Samples
from jaxmlmc.control import stop_reasons
from jaxmlmc.control.design import Design
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import Estimate, Goal, LevelSets, NewSamples
from jaxmlmc.kernels.bound_model import BoundModel, Call
from jaxmlmc.model import as_index, corners, is_exact, level_from_index
from jaxmlmc.result import Rates
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.cautious_variances import upper_variances_by_level
from jaxmlmc.stats.convergence_rates import Bias, KnownRatio, fitted_order
from jaxmlmc.stats.estimand import LevelStatistics
from jaxmlmc.stats.growing_corrections import Growth
from jaxmlmc.stats.index_sets import Index, below, lines, moved, ordered
from jaxmlmc.stats.stream_names import StreamName

FINEST = 2**24
"""Without ``max_level``, the resolution stays within this factor of level 0: float32 could not tell finer steps."""
PATIENCE = 8
"""Without ``max_level``, corrections that have not begun to fall within this many levels end the run."""
_WORDS = ("level", "base")  # of the streams that are named by their level, and not by their index
_FIELD = 32  # entries from which an array is taken for one function, and not for a list of unrelated outputs


class IndexSet(abc.ABC):
    """``E f = sum of E D_a`` over ``indices``, where ``D_a`` is the difference in every direction at once.

    An index is a tuple even if the model has no ``ndim``. It counts from the level ``origin``, so the first is all
    zeros. Below that level no difference is taken.
    """

    learns_costs = True
    """Whether its terms are levels along the model's own axes, whose costs can be learned."""
    may_start_at_finest = False
    """Whether the corrections below the start can tell the bias, so that the sum may be a single term."""
    corrections_below = 0
    """The number of corrections up to the start that are stable, and so tell the bias."""
    measured_ratio: np.ndarray | None = None
    """For each direction and component, the factor by which the corrections are known to fall, or NaN."""
    spoilt: tuple[int, Growth] | None = None
    """A direction in which the corrections have begun to grow again. The set ends before that."""

    def __init__(self, bound: BoundModel) -> None:
        self.bound, self.model = bound, bound.model
        self.indices: tuple[Index, ...] = ((0,) * self.ndim,)
        self.origin = as_index(self.model.min_level)[: self.ndim]

    def from_level(self, origin: Index) -> Self:
        """The same kind of set, with only its first term, at another level."""
        other = self.on(self.indices[:1], keep_order=True)
        other.origin, other.corrections_below = origin, 0
        return other

    def within(self, names: Iterable[StreamName]) -> Self:
        """The terms among these streams, as far as they are closed downwards."""
        known, kept = set(names), {self.indices[0]}
        for index in ordered(self.index(name) for name in known if name.kind in _WORDS):
            if min(index) >= 0 and self.name(index) in known and kept.issuperset(below(index)):
                kept.add(index)
        return self.on(kept)

    def home(self, name: StreamName) -> Self:
        """A set in which a stream is a term."""
        level = name.numbers[: self.ndim]
        is_cut = name.numbers[self.ndim :] or (0,) * self.ndim
        return self.from_level(tuple(map(operator.mul, level, is_cut))) if name.kind in _WORDS else self

    def on(self, indices: Iterable[Index], *, keep_order: bool = False) -> Self:
        """The same kind of set, with other indices."""
        other = object.__new__(type(self))  # as copy.copy, which takes ten times as long
        other.__dict__.update(self.__dict__)
        other.indices = tuple(indices) if keep_order else ordered(indices)
        return other

    def with_measured_ratio(self, ratio: np.ndarray | None) -> Self:
        """Return the same set, whose bias takes the corrections to fall by these factors."""
        other = self.on(self.indices, keep_order=True)
        other.measured_ratio = ratio
        return other

    def ending_before(self, direction: int, growth: Growth) -> Self:
        """Return the set without the terms in which the corrections have grown again."""
        other = self.on(index for index in self.indices if index[direction] <= growth.last_sound)
        other.spoilt = direction, growth
        return other

    def stated_ratio(self, direction: int) -> float | None:
        """Return the factor by which the model's ``order`` says that the corrections fall, if it has one."""
        if self.model.order is None:
            return None
        orders = np.atleast_1d(self.model.order)
        return float(self.model.refinement ** (orders[direction] if len(orders) == self.ndim else orders.min()))

    def known_ratio(self, direction: int) -> KnownRatio | None:
        """Return the factor by which the corrections are measured or stated to fall, if either."""
        if self.measured_ratio is not None:
            return KnownRatio(self.measured_ratio[direction], True)
        return None if (stated := self.stated_ratio(direction)) is None else KnownRatio(np.array([stated]), False)

    @property
    def ndim(self) -> int:
        return self.model.ndim or 1

    @property
    def top(self) -> tuple[float, ...]:
        """The model's ``max_level`` as an index."""
        top = (math.inf,) * self.ndim if self.model.max_level is None else as_index(self.model.max_level)
        return tuple(map(operator.sub, top, self.origin))

    @property
    def limit(self) -> tuple[int, ...]:
        """The highest index that a run may add in each direction."""
        finest = finest_level(self.model.refinement, None)
        limit = [int(n) if n < math.inf else max(finest - at, 2) for n, at in zip(self.top, self.origin, strict=True)]
        if self.spoilt is not None:
            limit[self.spoilt[0]] = self.spoilt[1].last_sound
        return tuple(limit)

    @property
    def is_exact(self) -> bool:
        """Whether ``top`` is the target."""
        return is_exact(self.model)

    @property
    def axes(self) -> list[np.ndarray]:
        """For each direction, the rows of the indices that are 0 in all others."""
        return [lines(self.indices, i)[0] for i in range(self.ndim)]

    def level(self, index: Index) -> Level:
        """What the model is called with."""
        return level_from_index(self.model, tuple(map(operator.add, self.origin, index)))

    def name(self, index: Index) -> StreamName:
        """A term that is a difference in fewer directions than its level allows is a ``"base"``, and names those."""
        is_cut = [int(n == 0 < start) for n, start in zip(index, self.origin, strict=True)]
        return (
            StreamName("base", *as_index(self.level(index)), *is_cut)
            if any(is_cut)
            else StreamName("level", *as_index(self.level(index)))
        )

    def index(self, name: StreamName) -> Index:
        return tuple(map(operator.sub, name.numbers, self.origin)) if name.kind in _WORDS else name.numbers

    def corners(self, index: Index) -> list[Level]:
        return list(map(self.level, corners(index)))

    def calls(self, index: Index) -> tuple[Call, ...]:
        """Those that give the outputs at the ``corners``."""
        if self.model.coupled is not None and self.model.ndim is None and index[0] > 0:
            return (Call(self.bound, self.level(index), "pair"),)
        return tuple(map(self.bound.single, self.corners(index)))

    def cost(self, index: Index) -> float:
        """Nominal cost of one difference."""
        return sum(map(self.bound.cost, self.corners(index)))

    def where(self, direction: int) -> str:
        """The start of a message about one direction."""
        return f"in direction {direction}, " if self.ndim > 1 else ""

    @abc.abstractmethod
    def first(self) -> Iterable[Index]:
        """Enough to estimate the bias from."""

    @abc.abstractmethod
    def given(self, samples: Samples, least: int) -> dict[Index, int]:
        """The user's fixed counts, checked."""

    @abc.abstractmethod
    def bias(self, table: LevelStatistics, variance: Array, count: np.ndarray) -> Bias:
        """What the terms outside the set add up to."""

    @abc.abstractmethod
    def level_sets(self, design: Design, estimate: Estimate, goal: Goal) -> LevelSets | None:
        """How the set may grow."""

    def bias_of_fields(self, layout: Layout, table: LevelStatistics, variance: Array, count: np.ndarray) -> Bias:
        """:meth:`bias`, but within a large array no more than that of the largest corrections on each level.

        A field converges as a whole. Single points need not: an interpolated one has no error while it is on the grid.
        """
        bias = self.bias(table, variance, count)
        xp = namespace(table.mean)
        rows = np.arange(len(count))
        for start, stop in itertools.pairwise(np.cumsum([0, *layout.sizes])):
            if stop - start >= _FIELD:
                size, spread = (xp.nan_to_num(abs(x[:, start:stop])) for x in (table.mean, variance))
                largest = (size - 2 * xp.sqrt(spread / count[:, None])).argmax(1)
                envelope = table._replace(
                    mean=size[rows, largest, None], resolution=table.resolution[start:stop].max()[None]
                )
                whole = self.with_measured_ratio(None).bias(envelope, spread[rows, largest, None], count)
                inside = (np.arange(layout.size) >= start) & (np.arange(layout.size) < stop)
                size, least = (xp.where(inside, xp.minimum(a, b), a) for a, b in zip(bias[:2], whole[:2], strict=True))
                bias = Bias(
                    size,
                    least,
                    xp.where(size < bias.size, whole.ratio, bias.ratio),
                    bias.stalled & (whole.stalled | ~inside),
                )
        return bias

    def further(self, estimate: Estimate, direction: int) -> list[NewSamples]:
        """One step along an axis."""
        return [NewSamples(self.name(moved(self.indices[0], direction, len(self.axes[direction]))))]

    def stalled(self, estimate: Estimate) -> np.ndarray:
        """For each direction and entry, whether the corrections show no decay."""
        return estimate.bias.stalled[None]

    def divergence(self, design: Design, estimate: Estimate, *, is_final: bool = True) -> Stop | None:
        """Unless the run ``is_final``, a model with ``max_level`` is followed all the way there."""
        if self.spoilt is not None and self.spoilt[1].cause == "instability":
            direction, growth = self.spoilt
            return stop_reasons.growing(
                design, growth.components, self.origin[direction] + growth.last_sound, self.where(direction)
            )
        for i, (entries, rows) in enumerate(zip(self.stalled(estimate), self.axes, strict=True)):
            is_patient = len(rows) + self.corrections_below < PATIENCE
            is_patient |= self.model.max_level is not None and not is_final
            if entries.any() and not (is_patient and len(rows) <= self.limit[i]):
                return stop_reasons.stalled(design, entries, self.origin[i] + len(rows) - 1, self.where(i))
        return None

    def guard(self, variance: np.ndarray, kurtosis: np.ndarray, count: np.ndarray) -> np.ndarray:
        """Cautious variances. Each index is guarded as a level of the line along which it lies furthest out."""
        guarded = np.zeros_like(variance)
        furthest = np.argmax(self.indices, axis=1)
        for i in range(self.ndim):
            for rows in lines(self.indices, i):
                if (own := furthest[rows] == i).any():
                    line = upper_variances_by_level(variance[rows], kurtosis[rows], count[rows], self.model.refinement)
                    guarded[rows[own]] = line[own]
        return guarded

    def axis_rates(self, table: LevelStatistics, count: np.ndarray, cost: np.ndarray) -> list[Rates]:
        """Along each axis, with flat ``alpha`` and ``beta``."""
        xp = namespace(table.mean)
        refinement = self.model.refinement
        found = []
        for rows in (axis[1:] for axis in self.axes):
            mean = xp.nan_to_num(table.mean[rows])
            variance = xp.nan_to_num(table.variance[rows])
            n = count[rows, None]
            doubt = xp.minimum(xp.sqrt(xp.maximum(table.kurtosis[rows], 3) / n), 0.49)
            alpha = fitted_order(abs(mean), xp.sqrt(variance / n), refinement)
            beta = fitted_order(variance, variance * doubt, refinement)
            found.append(Rates(alpha, beta, -fitted_order(cost[rows, None], 0 * n, refinement)[0]))
        return found

    def notes(self) -> list[str]:
        """Say where there is no correction to tell the bias."""
        blind = [i for i, rows in enumerate(self.axes) if len(rows) + self.corrections_below == 1 and self.top[i] > 0]
        return [f"{self.where(i)}one level says nothing of the bias" for i in blind[:1]]

    @property
    def settings(self) -> dict[str, PyTree]:
        return {}

    @property
    def plan_options(self) -> dict[str, PyTree]:
        return {"min_level": self.level(self.indices[0])}

    @property
    def labels(self) -> tuple[str, ...] | None:
        """Of the rows, unless they are 0, 1, 2 and so on."""
        return tuple(str(self.level(index)) for index in self.indices) if any(self.origin) else None

    def details(self, design: Design, rates: list[Rates]) -> dict[str, PyTree]:
        return {"min_level": self.level(self.indices[0])}


def finest_level(refinement: float, top: float | None) -> int:
    """``top``, or the default limit where there is none."""
    return int(top) if top is not None and top < math.inf else round(math.log(FINEST, refinement))


def worst(rates: list[Rates]) -> Rates:
    """Over the directions."""
    xp = namespace(rates[0].alpha)
    alpha, beta, gamma = zip(*rates, strict=True)
    return Rates(*(functools.reduce(*each) for each in ((xp.fmin, alpha), (xp.fmin, beta), (np.fmax, gamma))))
