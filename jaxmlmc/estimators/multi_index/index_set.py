"""The telescoping sum over a downward-closed set of multi-indices."""

import copy
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from jaxmlmc.estimators.telescope import Assessment, Telescope, uncoupled_message
from jaxmlmc.kernels.bound import BoundModel
from jaxmlmc.model import Level, parts, within_top
from jaxmlmc.plan import Plan
from jaxmlmc.result import Rates
from jaxmlmc.sampling.run import Stop
from jaxmlmc.stats.arrays import Array, namespace
from jaxmlmc.stats.guards import guard_levels
from jaxmlmc.stats.index_sets import Decay, Index, Rays, below, lines, ordered
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.statistics import Ratio, Statistic, Table

_DEGENERATE, _GIVE_UP = 20, 2**20  # a ratio with fewer effective samples than this, out of that many, is hopeless


class IndexSet(Telescope):
    """``E f = sum of E D_a`` over a set of indices ``a``, where ``D_a`` is the difference in every direction at once.

    The rows are the ``indices``, each a tuple even if the model has no ``ndim``. The first must be all zeros.
    """

    method = "mimc"

    def __init__(self, evaluator: BoundModel, statistic: Statistic, indices: Iterable[Index]) -> None:
        super().__init__(evaluator, statistic)
        self.indices = tuple(indices)
        known = set(self.indices)
        for index in self.indices:
            if len(index) != self.ndim:
                raise ValueError(f"each index must have ndim={self.ndim} parts, got {index}")
            within_top(self.model, self.at(index))
            if missing := [at for at in below(index) if at not in known]:
                raise ValueError(f"the indices must be closed downwards, but {index} comes without {missing[0]}")
        if len(known) < len(self.indices) or not known or any(self.indices[0]):
            raise ValueError(f"the indices must start at {(0,) * self.ndim} and not repeat, got {self.indices}")

    def on(self, indices: Iterable[Index]) -> Self:
        """The same scheme on another closed set."""
        other = copy.copy(self)
        other.indices = ordered(indices)
        return other

    @property
    def ndim(self) -> int:
        return self.model.ndim or 1

    @property
    def top(self) -> tuple[float, ...]:
        """The model's ``max_level`` in each direction."""
        return (math.inf,) * self.ndim if self.model.max_level is None else parts(self.model.max_level)

    @property
    def axes(self) -> list[np.ndarray]:
        """For each direction, the rows of the indices that are 0 in all others."""
        return [lines(self.indices, i)[0] for i in range(self.ndim)]

    @property
    def max_levels(self) -> int | None:
        return None if self.model.max_level is None else math.prod(int(n) + 1 for n in self.top)

    def at(self, index: Index) -> Level:
        """What the model is called with."""
        return index[0] if self.model.ndim is None else index

    def level(self, row: int) -> Level:
        return self.at(self.indices[row])

    def cost_at(self, index: Index) -> float:
        """Nominal cost of one sample."""
        return self.evaluator.difference_cost(self.at(index))

    def assess(self, moments: Sequence[Moments], count: np.ndarray, *, guarded: bool) -> Assessment:
        table = self.table(moments, count)
        variance = self.guard(table, count) if guarded else table.variance
        bias = self.decay(table, variance, count).bias(Rays.of(self.indices), self.top if self.exact else None)
        return Assessment(table, table.value, variance, count, bias)

    def guard(self, table: Table, count: np.ndarray) -> np.ndarray:
        """Each index is guarded as a level of the line along which it lies furthest out."""
        guarded, furthest = np.zeros_like(table.variance), np.argmax(self.indices, axis=1)
        kurtosis = table.kurtosis * self.statistic.tail
        for i in range(self.ndim):
            for rows in lines(self.indices, i):
                if (own := furthest[rows] == i).any():
                    line = guard_levels(table.variance[rows], kurtosis[rows], count[rows], self.model.refinement)
                    guarded[rows[own]] = line[own]
        return guarded

    def decay(self, table: Table, variance: Array, count: np.ndarray) -> Decay:
        xp = namespace(table.mean)
        mean, noise = xp.nan_to_num(table.mean), xp.sqrt(xp.nan_to_num(variance / count[:, None]))
        return Decay.of(self.indices, mean, noise, xp.nan_to_num(table.resolution), self.model.refinement)

    def axis_rates(self, table: Table, count: np.ndarray, cost: np.ndarray) -> list[Rates]:
        """The rates along each axis."""
        tables = [table._replace(**{f: getattr(table, f)[rows] for f in table._fields[1:4]}) for rows in self.axes]
        return [Telescope.rates(self, t, count[rows], cost[rows]) for t, rows in zip(tables, self.axes, strict=True)]

    def rates(self, table: Table, count: np.ndarray, cost: np.ndarray) -> Rates:
        """The worst of each rate over the directions."""
        xp, (alpha, beta, gamma) = namespace(table.mean), zip(*self.axis_rates(table, count, cost), strict=True)
        return Rates(*(functools.reduce(*x) for x in ((xp.fmin, alpha), (xp.fmin, beta), (np.fmax, gamma))))

    def doubts(self, assessment: Assessment, moments: Sequence[Moments], rates: Rates) -> list[str]:
        table, count = assessment.table, assessment.count
        doubts = [*assessment.doubts, *self.statistic.doubts(table, moments, self.evaluator.layout)]
        for i, along in enumerate(self.axis_rates(table, count, np.ones(len(count)))):
            rows = [row for row in self.axes[i] if count[row] >= 8]
            if len(rows) >= 3:
                variance = table.variance[rows]
                uncoupled = (variance[1:] > variance[0] / 2).all(0) & (along.beta < 0.25) & (variance[0] > 0)
                if (uncoupled & (variance[-1] > 100 * table.resolution**2)).any():
                    doubts.append(self.where(i) + uncoupled_message(self.layout.names(uncoupled)))
        return doubts

    def hopeless(self, coarsest: Moments) -> Stop | None:
        """Ends a ratio whose variance a few samples hide, and which would therefore be sampled without end."""
        if not isinstance(self.statistic, Ratio) or coarsest.count < _GIVE_UP:
            return None
        if self.statistic.effective_samples(coarsest) >= _DEGENERATE:
            return None
        return Stop(False, "the effective sample size is too small to size the run from; pass budget= to go on anyway")

    def where(self, direction: int) -> str:
        """The start of a message about one direction."""
        return f"in direction {direction}, " if self.ndim > 1 else ""

    def plan(self, samples: tuple[int, ...]) -> Plan | None:
        return Plan(samples, statistic=self.statistic.name, indices=self.indices)

    def labels(self, rows: int) -> tuple[str, ...]:
        return tuple(str(self.level(row)) for row in range(rows))

    def details(self, moments: Sequence[Moments]) -> dict[str, Any]:
        return super().details(moments) | {"indices": np.array([parts(self.at(index)) for index in self.indices])}
