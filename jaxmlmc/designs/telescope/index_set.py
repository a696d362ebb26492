"""The terms of a telescoping sum: what any downward-closed set of indices has in common, a chain of levels included."""

import abc
import functools
import itertools
import math
import operator
from collections.abc import Iterable
from typing import Self

import numpy as np

from jaxmlmc.common.layout import Layout
from jaxmlmc.common.types import Array, Level, PyTree, Samples
from jaxmlmc.control import reasons
from jaxmlmc.control.design import Addition, Assessment, Design, Goal, Prospects, Stop
from jaxmlmc.kernels.bound import BoundModel, Call
from jaxmlmc.model import as_given, corners, is_exact, parts
from jaxmlmc.result import Rates
from jaxmlmc.stats.arrays import namespace
from jaxmlmc.stats.estimand import Table
from jaxmlmc.stats.guards import guard_levels
from jaxmlmc.stats.index_sets import Index, below, lines, moved, ordered
from jaxmlmc.stats.rates import Bias, fitted_order
from jaxmlmc.stats.tallies import Name

FINEST = 2**24
"""Without ``max_level``, the resolution stays within this factor of level 0: float32 could not tell finer steps."""
PATIENCE = 8
"""Without ``max_level``, corrections that have not begun to fall within this many levels end the run."""
_WORDS = ("level", "base")  # of the streams that are named by their level, and not by their index
_UNSTABLE = 10  # the variance of uncoupled levels' difference is about twice the output's, and never this many times
_FIELD = 32  # entries from which an array is taken for one function, and not for a list of unrelated outputs
_ENOUGH = 8  # samples from which a level's variance says something about the coupling


class IndexSet(abc.ABC):
    """``E f = sum of E D_a`` over ``indices``, where ``D_a`` is the difference in every direction at once.

    An index is a tuple even if the model has no ``ndim``. It counts from the level ``origin``, so the first is all
    zeros. Below that level no difference is taken.
    """

    def __init__(self, bound: BoundModel) -> None:
        self.bound, self.model = bound, bound.model
        self.indices: tuple[Index, ...] = ((0,) * self.ndim,)
        self.origin = parts(self.model.min_level)[: self.ndim]

    def from_level(self, origin: Index) -> Self:
        """The same kind of set, with only its first term, at another level."""
        other = self.on(self.indices[:1], keep_order=True)
        other.origin = origin
        return other

    def within(self, names: Iterable[Name]) -> Self:
        """The terms among these streams, as far as they are closed downwards."""
        known, kept = set(names), {self.indices[0]}
        for index in ordered(self.index(name) for name in known if name[0] in _WORDS):
            if min(index) >= 0 and self.name(index) in known and kept.issuperset(below(index)):
                kept.add(index)
        return self.on(kept)

    def home(self, name: Name) -> Self:
        """A set in which a stream is a term."""
        level = name[1 : 1 + self.ndim]
        is_cut = name[1 + self.ndim :] or (0,) * self.ndim
        return self.from_level(tuple(map(operator.mul, level, is_cut))) if name[0] in _WORDS else self

    def on(self, indices: Iterable[Index], *, keep_order: bool = False) -> Self:
        """The same kind of set, with other indices."""
        other = object.__new__(type(self))  # as copy.copy, which takes ten times as long
        other.__dict__.update(self.__dict__)
        other.indices = tuple(indices) if keep_order else ordered(indices)
        return other

    @property
    def ndim(self) -> int:
        return self.model.ndim or 1

    @property
    def top(self) -> tuple[float, ...]:
        """The model's ``max_level`` as an index."""
        top = (math.inf,) * self.ndim if self.model.max_level is None else parts(self.model.max_level)
        return tuple(map(operator.sub, top, self.origin))

    @property
    def limit(self) -> tuple[int, ...]:
        """The highest index that a run may add in each direction."""
        finest = finest_level(self.model.refinement, None)
        return tuple(
            int(n) if n < math.inf else max(finest - at, 2) for n, at in zip(self.top, self.origin, strict=True)
        )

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
        return as_given(self.model, tuple(map(operator.add, self.origin, index)))

    def name(self, index: Index) -> Name:
        """A term that is a difference in fewer directions than its level allows is a ``"base"``, and names those."""
        is_cut = [int(n == 0 < start) for n, start in zip(index, self.origin, strict=True)]
        return ("base", *parts(self.level(index)), *is_cut) if any(is_cut) else ("level", *parts(self.level(index)))

    def index(self, name: Name) -> Index:
        return tuple(map(operator.sub, name[1:], self.origin)) if name[0] in _WORDS else name[1:]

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
    def bias(self, table: Table, variance: Array, count: np.ndarray) -> Bias:
        """What the terms outside the set add up to."""

    @abc.abstractmethod
    def prospects(self, design: Design, now: Assessment, goal: Goal) -> Prospects | None:
        """How the set may grow."""

    def bias_of_fields(self, layout: Layout, table: Table, variance: Array, count: np.ndarray) -> Bias:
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
                whole = self.bias(envelope, spread[rows, largest, None], count)
                inside = (np.arange(layout.size) >= start) & (np.arange(layout.size) < stop)
                size, least = (xp.where(inside, xp.minimum(a, b), a) for a, b in zip(bias[:2], whole[:2], strict=True))
                bias = Bias(
                    size,
                    least,
                    xp.where(size < bias.size, whole.ratio, bias.ratio),
                    bias.stalled & (whole.stalled | ~inside),
                )
        return bias

    def further(self, now: Assessment, direction: int) -> list[Addition]:
        """One step along an axis."""
        return [Addition(self.name(moved(self.indices[0], direction, len(self.axes[direction]))))]

    def stalled(self, now: Assessment) -> np.ndarray:
        """For each direction and entry, whether the corrections show no decay."""
        return now.bias.stalled[None]

    def divergence(self, design: Design, now: Assessment, *, is_final: bool = True) -> Stop | None:
        """Unless the run ``is_final``, a model with ``max_level`` is followed all the way there."""
        for i, (entries, rows) in enumerate(zip(self.stalled(now), self.axes, strict=True)):
            is_patient = len(rows) < PATIENCE or (self.model.max_level is not None and not is_final)
            if entries.any() and not (is_patient and len(rows) <= self.limit[i]):
                return reasons.stalled(design, entries, self.origin[i] + len(rows) - 1, self.where(i))
        return None

    def guard(self, variance: np.ndarray, kurtosis: np.ndarray, count: np.ndarray) -> np.ndarray:
        """Cautious variances. Each index is guarded as a level of the line along which it lies furthest out."""
        guarded = np.zeros_like(variance)
        furthest = np.argmax(self.indices, axis=1)
        for i in range(self.ndim):
            for rows in lines(self.indices, i):
                if (own := furthest[rows] == i).any():
                    line = guard_levels(variance[rows], kurtosis[rows], count[rows], self.model.refinement)
                    guarded[rows[own]] = line[own]
        return guarded

    def axis_rates(self, table: Table, count: np.ndarray, cost: np.ndarray) -> list[Rates]:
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

    def doubts(self, design: Design, now: Assessment, rates: list[Rates]) -> list[str]:
        """Where the variance of the corrections does not fall."""
        doubts = []
        for i, (rows, along) in enumerate(zip(self.axes, rates, strict=True)):
            if len(variance := now.table.variance[rows[now.count[rows] >= _ENOUGH]]) < 3:
                continue
            # Early levels often have flat variances, so small ones count only as a plateau of four.
            large = (variance[1:] > variance[0] / 2).all(0) & (variance[0] > 0)
            flat = (along.beta < 0.25) & (variance[-1] > variance[1:].max(0) / 3)
            plateau = (variance[-4:].min(0) > 0.75 * variance[-4:].max(0)) & (len(variance) > 4)
            uncoupled = flat & (large | plateau) & (variance[-1] > (100 * now.table.resolution) ** 2)
            # Within an array, such entries must hold most of the variance.
            uncoupled &= 2 * design.layout.by_leaf(variance[-1] * uncoupled) > design.layout.by_leaf(variance[-1])
            if (unstable := uncoupled & (variance.max(0) > _UNSTABLE * variance[0])).any():
                doubts.append(
                    f"{self.where(i)}the variance of the corrections to {design.layout.names(unstable)} grows with the "
                    "level, as it does while the steps are too long to be stable. Start on a finer level, with "
                    "min_level= in the model; ml.diagnose names one"
                )
            elif uncoupled.any():
                doubts.append(
                    f"{self.where(i)}the variance of the corrections to {design.layout.names(uncoupled)} does not fall "
                    "with the level, so fine and coarse are not coupled and nothing is saved. The same key must be the "
                    "same outcome at every level: draw the noise with ml.random.brownian or "
                    "diffrax.VirtualBrownianTree, not afresh for each resolution"
                )
        return doubts

    def notes(self) -> list[str]:
        blind = [i for i, rows in enumerate(self.axes) if len(rows) == 1 and self.top[i] > 0]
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
