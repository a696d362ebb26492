"""The estimate that a design gives the loop in each round, and the sample counts that the loop answers with."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Self, TypeVar

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.sampling.true_costs import TrueCost
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.convergence_rates import Bias
from jaxmlmc.stats.estimand import LevelStatistics
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies, Tally, drawn

Counts = Mapping[StreamName, float]
"""How many samples some streams are to have in all. A count is rounded down."""

NEGLIGIBLE_BIAS = 0.1
"""A bias below this share of the tolerance is a hundredth of the squared error, and decides nothing. Needed by
``test_faint_and_zero_entries_of_a_field_decide_nothing``."""


def has_new_samples(counts: Counts, tallies: Tallies) -> bool:
    """Return whether any of these counts is above what its stream has."""
    return any(int(count) > drawn(tallies, name) for name, count in counts.items())


def at_least_both(first: Counts, second: Counts) -> Counts:
    """Return the larger count of each stream that either names."""
    return {**first, **{name: max(count, first.get(name, 0)) for name, count in second.items()}}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimate:
    """An estimate with its errors. Arrays have an axis for the terms, if any, and then one for the components.

    The loop only ever sees NumPy arrays. ``ml.estimate`` fills the same fields with traced ones, and then reads no more
    than the value, the standard error and the bias.

    Attributes:
        terms: The stream behind each term, the cheapest or the pilot first.
        levels: The mean, the variance and the kurtosis of each term, as they were measured.
        value: The estimate.
        variance: The variance ``V_l`` of each term, raised where few samples have given it. The variance of ``value``
            is the sum of ``variance / count``.
        count: The number of samples ``n_l`` of each term.
        cost: The cost ``C_l`` of one of those samples.
        bias: The bias that the finest term leaves.
        kurtosis: The kurtosis of what is averaged. It says how far ``variance`` can be trusted, and is 0 where that
            needs no check.
        obstacle: The reason, if there is one, why the run cannot be sized from the samples that are worth drawing.
        needed_samples: The samples that the first term needs before its variance can be believed, by the statistic's
            own rule.
        true_cost: What has been learned of the levels' costs, if ``cost`` follows that and not the units that the run
            is charged in.
    """

    terms: Sequence[StreamName]
    levels: LevelStatistics
    value: np.ndarray
    variance: np.ndarray
    count: np.ndarray
    cost: np.ndarray
    bias: Bias
    kurtosis: np.ndarray
    obstacle: str | None = None
    needed_samples: float = 0.0
    true_cost: TrueCost | None = None

    @classmethod
    def of_one_term(cls, name: StreamName, tally: Tally, *, value: np.ndarray, variance: np.ndarray) -> Self:
        """Return an estimate without bias from a single stream, of which one sample has this ``variance``.

        The stream must follow the square of its first variable, which gives the kurtosis.
        """
        kurtosis = np.asarray(tally.moments.kurtosis(0))[None]
        return cls(
            terms=[name],
            levels=LevelStatistics(value, value[None], variance[None], kurtosis, resolution=0 * value),
            value=value,
            variance=variance[None],
            count=np.array([tally.drawn], float),
            cost=np.array([tally.spent / tally.drawn]),
            bias=Bias.none(value),
            kurtosis=kurtosis,
        )

    @functools.cached_property
    def stderr(self) -> np.ndarray:
        """The standard error of each component, ``sqrt(sum V_l / n_l)``."""
        xp = namespace(self.variance)
        return xp.sqrt(xp.maximum((self.variance / self.count[:, None]).sum(0), 0))

    @property
    def rmse(self) -> np.ndarray:
        """The standard error and the bias of each component together."""
        return np.hypot(self.stderr, self.bias.size)

    @property
    def largest_plausible_value(self) -> np.ndarray:
        """The size of each component, if it is two standard errors larger than it seems."""
        return np.abs(self.value) + 2 * self.stderr

    @functools.cached_property
    def sum_sqrt_variance_cost(self) -> np.ndarray:
        """``sum sqrt(V_l C_l)`` for each component. Its square over the allowed variance is the terms' least cost."""
        return np.sqrt(self.cost) @ np.sqrt(np.abs(self.variance))

    def cost_with(self, more: float | None) -> float | None:
        """Return the cost of the terms' samples plus ``more``, or ``None`` if that is, as without a budget."""
        return None if more is None else self.count @ self.cost + more

    def by_term(self, counts: Iterable[float]) -> Counts:
        """Return these counts, one for each term, under the names of the terms' streams."""
        return dict(zip(self.terms, counts, strict=True))

    def pooled(self, pool: Callable[[Array], np.ndarray]) -> Self:
        """Return the estimate with each component's errors replaced by their root mean square over its array.

        ``pool`` takes a value for each component, and gives each the mean over its array.
        """
        variance = np.array([pool(of_term) for of_term in self.variance])
        kurtosis = divide(np.array([pool(of_term) for of_term in self.kurtosis * self.variance]), variance)
        bias = self.bias
        size = np.sqrt(pool(bias.size**2))
        size_on_next_level = np.sqrt(pool((bias.size / bias.ratio) ** 2))
        pooled_bias = Bias(
            size=size,
            least=np.sqrt(pool(bias.least**2)),
            ratio=divide(size, size_on_next_level, 2.0),
            stalled=2 * pool(bias.size**2 * bias.stalled) > size**2,  # Most of the bias is in stalled components.
        )
        interpolation_error = np.sqrt(pool(self.levels.interpolation_error**2 + 0 * bias.size))
        levels = self.levels._replace(interpolation_error=interpolation_error)
        return dataclasses.replace(self, variance=variance, kurtosis=kurtosis, bias=pooled_bias, levels=levels)


OwnEstimate = TypeVar("OwnEstimate", bound=Estimate)
"""A design's own kind of estimate, which may hold more than the loop reads."""
