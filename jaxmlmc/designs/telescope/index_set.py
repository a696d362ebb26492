"""The terms of a telescoping sum: what any downward-closed set of indices has in common, a chain of levels included."""

import abc
import copy
import functools
import math
from collections.abc import Iterable
from typing import Self

import numpy as np

from jaxmlmc.common.types import Array, Level, PyTree, Samples
from jaxmlmc.control import reasons
from jaxmlmc.control.design import Assessment, Design, Goal, Prospects, Stop
from jaxmlmc.kernels.bound import BoundModel, Call
from jaxmlmc.model import corners, is_exact, parts
from jaxmlmc.result import Rates
from jaxmlmc.stats.arrays import namespace
from jaxmlmc.stats.guards import guard_levels
from jaxmlmc.stats.index_sets import Index, lines, ordered
from jaxmlmc.stats.rates import Bias, fitted_order
from jaxmlmc.stats.statistics import Table
from jaxmlmc.stats.tallies import Name

FINEST = 2**24
"""Without ``max_level``, the resolution stays within this factor of level 0: float32 could not tell finer steps."""
PATIENCE = 8
"""Without ``max_level``, corrections that have not begun to fall within this many levels end the run."""
_ENOUGH = 8  # samples from which a level's variance says something about the coupling


class IndexSet(abc.ABC):
    """``E f = sum of E D_a`` over ``indices``, where ``D_a`` is the difference in every direction at once.

    An index is a tuple even if the model has no ``ndim``. The first is all zeros.
    """

    def __init__(self, bound: BoundModel) -> None:
        self.bound, self.model = bound, bound.model
        self.indices: tuple[Index, ...] = ((0,) * self.ndim,)

    def on(self, indices: Iterable[Index], *, keep_order: bool = False) -> Self:
        """The same kind of set, with other indices."""
        other = copy.copy(self)
        other.indices = tuple(indices) if keep_order else ordered(indices)
        return other

    @property
    def ndim(self) -> int:
        return self.model.ndim or 1

    @property
    def top(self) -> tuple[float, ...]:
        """The model's ``max_level`` in each direction."""
        return (math.inf,) * self.ndim if self.model.max_level is None else parts(self.model.max_level)

    @property
    def limit(self) -> tuple[int, ...]:
        """The highest index that a run may add in each direction."""
        return tuple(finest_level(self.model.refinement, n) for n in self.top)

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
        return index[0] if self.model.ndim is None else index

    def name(self, index: Index) -> Name:
        return ("level", *index)

    def index(self, name: Name) -> Index:
        return name[1:]

    def corners(self, index: Index) -> list[Level]:
        return corners(self.level(index))

    def calls(self, index: Index) -> tuple[Call, ...]:
        """Those that give the outputs at the ``corners``."""
        return self.bound.difference(self.level(index))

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

    def stalled(self, now: Assessment) -> np.ndarray:
        """For each direction and entry, whether the corrections show no decay."""
        return now.bias.stalled[None]

    def divergence(self, design: Design, now: Assessment, *, is_final: bool = True) -> Stop | None:
        """Unless the run ``is_final``, a model with ``max_level`` is followed all the way there."""
        for i, (entries, rows) in enumerate(zip(self.stalled(now), self.axes, strict=True)):
            is_patient = len(rows) < PATIENCE or (self.model.max_level is not None and not is_final)
            if entries.any() and not (is_patient and len(rows) <= self.limit[i]):
                return reasons.stalled(design, entries, len(rows) - 1, self.where(i))
        return None

    def guard(self, variance: np.ndarray, kurtosis: np.ndarray, count: np.ndarray) -> np.ndarray:
        """Cautious variances. Each index is guarded as a level of the line along which it lies furthest out."""
        guarded, furthest = np.zeros_like(variance), np.argmax(self.indices, axis=1)
        for i in range(self.ndim):
            for rows in lines(self.indices, i):
                if (own := furthest[rows] == i).any():
                    line = guard_levels(variance[rows], kurtosis[rows], count[rows], self.model.refinement)
                    guarded[rows[own]] = line[own]
        return guarded

    def axis_rates(self, table: Table, count: np.ndarray, cost: np.ndarray) -> list[Rates]:
        """Along each axis, with flat ``alpha`` and ``beta``."""
        xp, refinement, found = namespace(table.mean), self.model.refinement, []
        for rows in (axis[1:] for axis in self.axes):
            mean, variance, n = xp.nan_to_num(table.mean[rows]), xp.nan_to_num(table.variance[rows]), count[rows, None]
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
            if (uncoupled := flat & (large | plateau) & (variance[-1] > (100 * now.table.resolution) ** 2)).any():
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
        return {}

    @property
    def labels(self) -> tuple[str, ...] | None:
        """Of the rows, unless they are 0, 1, 2 and so on."""
        return None

    def details(self, design: Design, rates: list[Rates]) -> dict[str, PyTree]:
        return {}


def finest_level(refinement: float, top: float | None) -> int:
    """``top``, or the default limit where there is none."""
    return int(top) if top is not None and top < math.inf else round(math.log(FINEST, refinement))


def worst(rates: list[Rates]) -> Rates:
    """Over the directions."""
    xp, (alpha, beta, gamma) = namespace(rates[0].alpha), zip(*rates, strict=True)
    return Rates(*(functools.reduce(*each) for each in ((xp.fmin, alpha), (xp.fmin, beta), (np.fmax, gamma))))
