"""The telescoping sum: one independent stream per level, and what their moments say about the error."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.kernels.bound import BoundModel, Call
from jaxmlmc.layout import Layout
from jaxmlmc.model import Level, corners, is_exact, parts
from jaxmlmc.plan import Plan
from jaxmlmc.result import Rates, Result
from jaxmlmc.sampling.points import Points
from jaxmlmc.sampling.pure import Request
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.state import Name
from jaxmlmc.stats.arrays import Array, divide, namespace
from jaxmlmc.stats.guards import degrees_of_freedom, guard_levels
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.rates import Bias, estimate_bias, fitted_order
from jaxmlmc.stats.statistics import Statistic, Table, Terms

FINEST = 2**24
"""Without ``max_level``, the resolution stays within this factor of level 0."""


@dataclasses.dataclass(frozen=True)
class Assessment:
    """An estimate and its errors, entry by entry.

    Attributes:
        table: The levels as measured.
        value: The estimate.
        variance: Shape ``(levels, entries)``. The variance of ``value`` is the sum of ``variance / count``.
        count: Samples drawn on each level.
        bias: What the finest level leaves.
        rate: The rate extrapolated with; NaN for entries that were not.
        doubts: Warnings.
    """

    table: Table
    value: Array
    variance: Array
    count: np.ndarray
    bias: Bias
    rate: Array = None
    doubts: tuple[str, ...] = ()

    @functools.cached_property
    def stderr(self) -> Array:
        xp = namespace(self.variance)
        return xp.sqrt(xp.maximum((self.variance / self.count[:, None]).sum(0), 0))


class Telescope:
    """``E f_L = E f_0 + sum of E (f_l - f_(l-1))``, for any statistic. Other schemes override parts of it.

    Everything but ``guarded=True`` also works on traced moments, which is how ``estimate`` repeats a run.
    """

    method = "mlmc"
    result_type = Result
    nested_from: int | None = None
    """The level from which counts must not rise."""
    points = Points()
    min_levels = 3
    """Levels needed before the bias can be estimated."""

    def __init__(self, evaluator: BoundModel, statistic: Statistic) -> None:
        self.evaluator, self.model, self.statistic = evaluator, evaluator.model, statistic
        self._terms: dict[Level, tuple[Moments, Terms]] = {}

    @property
    def settings(self) -> dict[str, Any]:
        """What decides the meaning of the tallies."""
        return {"method": self.method, "statistic": self.statistic.name}

    @functools.cached_property
    def layout(self) -> Layout:
        """Of the result."""
        return self.statistic.layout(self.evaluator.layout)

    @property
    def max_levels(self) -> int | None:
        return None if self.model.max_level is None else self.model.max_level + 1

    @property
    def level_limit(self) -> int:
        """The most levels that a run may add up to."""
        return self.max_levels or round(math.log(FINEST, self.model.refinement)) + 1

    @property
    def exact(self) -> bool:
        """Whether the last of ``max_levels`` is the target."""
        return is_exact(self.model)

    def level(self, row: int) -> Level:
        return row

    def name(self, row: int) -> Name:
        return ("level", *parts(self.level(row)))

    def corners(self, level: Level) -> list[Level]:
        return corners(level)

    def cost(self, row: int) -> float:
        """Nominal cost of one sample."""
        return self._cost(self.level(row))

    def _cost(self, level: Level) -> float:
        return self.points.copies * sum(map(self.evaluator.cost, self.corners(level)))

    def stream(self, name: Name) -> Stream | Composite:
        level = name[1] if self.model.ndim is None else name[1:]
        products = self.statistic.products(len(self.corners(level)))
        return Stream(name, self.calls(level), self._cost(level), self.variables, products, self.points)

    def surcharge(self, drawn: np.ndarray, counts: np.ndarray) -> float:
        """What going from ``drawn`` to ``counts`` costs beyond the nominal cost of the new samples."""
        return 0.0

    def calls(self, level: Level) -> tuple[Call, ...]:
        return self.evaluator.difference(level)

    def variables(self, outputs: Sequence[Array]) -> Sequence[Array]:
        return self.statistic.variables(outputs, self.evaluator.layout)

    def requests(self, samples: tuple[int, ...]) -> list[Request]:
        """What a fixed plan samples."""
        return [Request(self.stream(self.name(row)), 0, count) for row, count in enumerate(samples)]

    def fixed_moments(self, samples: tuple[int, ...], drawn: list[Moments]) -> list[Moments]:
        """Each level's moments, from those of the ``requests``."""
        return drawn

    def terms(self, moments: Moments, row: int) -> Terms:
        return self.statistic.terms(moments, len(self.corners(self.level(row))))

    def _all_terms(self, moments: Sequence[Moments]) -> list[Terms]:
        """Under a trace, levels with the same corners go through one copy of the formulas."""
        if namespace(moments[0].gram) is np:
            return [self._kept_terms(level, row) for row, level in enumerate(moments)]
        terms, sizes = {}, [len(self.corners(self.level(row))) for row in range(len(moments))]
        for rows in ([row for row, size in enumerate(sizes) if size == own] for own in set(sizes)):
            stacked = jax.tree.map(lambda *x: jnp.stack(x), *(moments[row] for row in rows))
            found = jax.vmap(functools.partial(self.terms, row=rows[0]))(stacked)
            terms |= {row: Terms(*(x[i] for x in found)) for i, row in enumerate(rows)}
        return [terms[row] for row in range(len(moments))]

    def _kept_terms(self, moments: Moments, row: int) -> Terms:
        """Most rounds leave most levels as they were."""
        if (level := self.level(row)) not in self._terms or self._terms[level][0] is not moments:
            self._terms[level] = moments, self.terms(moments, row)
        return self._terms[level][1]

    def coarsest(self, moments: Sequence[Moments]) -> Moments:
        """Moments of the outputs themselves, which give their scale."""
        return moments[0]

    def freedom(self, assessment: Assessment) -> Array:
        """Degrees of freedom of each level's variance."""
        return degrees_of_freedom(assessment.table.kurtosis * self.statistic.tail, assessment.count[:, None])

    def table(self, moments: Sequence[Moments], count: np.ndarray) -> Table:
        terms = self._all_terms(moments)
        table = self.statistic.table(terms, self.coarsest(moments), self.evaluator.layout)
        kept = namespace(table.value).asarray([m.count for m in moments])
        return table._replace(variance=table.variance * (count / kept)[:, None])

    def assess(self, moments: Sequence[Moments], count: np.ndarray, *, guarded: bool) -> Assessment:
        table = self.table(moments, count)
        variance = self.guard(table, count) if guarded else table.variance
        return Assessment(table, table.value, variance, count, self.bias(table.mean, variance, count))

    def guard(self, table: Table, count: np.ndarray) -> np.ndarray:
        return guard_levels(table.variance, table.kurtosis * self.statistic.tail, count, self.model.refinement)

    def bias(self, mean: Array, variance: Array, count: np.ndarray) -> Bias:
        if len(count) == 1 or (self.exact and len(count) == self.max_levels):
            return Bias.none(mean[0])
        xp = namespace(mean)
        noise = xp.sqrt(xp.nan_to_num(variance / count[:, None]))
        return estimate_bias(xp.nan_to_num(mean[1:]), noise[1:], self.model.refinement)

    def rates(self, table: Table, count: np.ndarray, cost: np.ndarray) -> Rates:
        """With flat ``alpha`` and ``beta``."""
        xp, refinement, n = namespace(table.mean), self.model.refinement, count[1:, None]
        mean, variance = xp.nan_to_num(table.mean[1:]), xp.nan_to_num(table.variance[1:])
        doubt = xp.minimum(xp.sqrt(xp.maximum(table.kurtosis[1:], 3) / n), 0.49)
        return Rates(
            fitted_order(abs(mean), xp.sqrt(variance / n), refinement),
            fitted_order(variance, variance * doubt, refinement),
            -fitted_order(cost[1:, None], 0 * cost[1:, None], refinement)[0],
        )

    def degrees(self, assessment: Assessment) -> Array:
        """Welch's degrees of freedom of the standard error."""
        part = abs(assessment.variance) / assessment.count[:, None]
        share = divide(part, part.sum(0)[None])
        return divide(1.0, (share**2 / self.freedom(assessment)).sum(0), np.inf)

    def doubts(self, assessment: Assessment, moments: Sequence[Moments], rates: Rates) -> list[str]:
        """Warnings about a finished run."""
        table = assessment.table
        doubts = [*assessment.doubts, *self.statistic.doubts(table, moments, self.evaluator.layout)]
        if len(table.mean) >= 3 and assessment.count.min() >= 8:
            # Early levels often have flat variances, so small ones count only as a plateau of four.
            large = (table.variance[1:] > table.variance[0] / 2).all(0) & (table.variance[0] > 0)
            flat = (rates.beta < 0.25) & (table.variance[-1] > table.variance[1:].max(0) / 3)
            plateau = (table.variance[-4:].min(0) > 0.75 * table.variance[-4:].max(0)) & (len(table.mean) > 4)
            uncoupled = flat & (large | plateau) & (table.variance[-1] > 1e4 * table.resolution**2)
            if uncoupled.any():
                doubts.append(uncoupled_message(self.layout.names(uncoupled)))
        return doubts

    def tolerance(self, target: Any, value: np.ndarray) -> np.ndarray:
        return target.tolerance(self.layout, value)

    def emphasis(self, assessment: Assessment, cost: np.ndarray) -> np.ndarray:
        """With a budget and no tolerance, the unit in which each entry's error counts: the least it could have."""
        return np.sqrt(np.abs(assessment.variance).T) @ np.sqrt(cost)

    def plan(self, samples: tuple[int, ...]) -> Plan | None:
        return Plan(samples, statistic=self.statistic.name)

    def labels(self, rows: int) -> tuple[str, ...] | None:
        return None

    def details(self, moments: Sequence[Moments]) -> dict[str, Any]:
        measure = getattr(self.statistic, "effective_samples", None)
        return (
            {}
            if measure is None or namespace(moments[0].gram) is not np
            else {"effective_samples": measure(moments[0])}
        )


class SingleLevel(Telescope):
    """Plain Monte Carlo: a sum of one term, whose level is the target."""

    method = "mc"
    max_levels = min_levels = 1
    exact = True

    def __init__(self, evaluator: BoundModel, statistic: Statistic, level: Level) -> None:
        super().__init__(evaluator, statistic)
        self._level = level

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"level": self._level}

    def level(self, row: int) -> Level:
        return self._level

    def corners(self, level: Level) -> list[Level]:
        return [level]

    def calls(self, level: Level) -> tuple[Call, ...]:
        return (self.evaluator.single(level),)

    def plan(self, samples: tuple[int, ...]) -> Plan:
        return Plan(samples, statistic=self.statistic.name, level=self._level)

    def labels(self, rows: int) -> tuple[str, ...]:
        return (str(self._level),)


def uncoupled_message(names: str) -> str:
    return (
        f"the variance of the corrections to {names} does not fall with the level, so fine and coarse are not coupled "
        "and nothing is saved. The same key must be the same outcome at every level: draw the noise with "
        "ml.random.brownian or diffrax.VirtualBrownianTree, not afresh for each resolution"
    )
