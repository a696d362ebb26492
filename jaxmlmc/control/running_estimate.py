"""What the loop and a design tell each other in a round: the estimate so far, and the finer levels to be had."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.sampling.true_costs import TrueCost
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.convergence_rates import Bias
from jaxmlmc.stats.estimand import LevelStatistics
from jaxmlmc.stats.stream_names import StreamName

Counts = Mapping[StreamName, float]
"""How many samples some streams are to have in all."""

NEGLIGIBLE_BIAS = 0.1
"""A bias below this share of the tolerance is a hundredth of the squared error, and decides nothing. Needed by
``test_faint_and_zero_entries_of_a_field_decide_nothing``."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimate:
    """An estimate with its errors. Arrays have an axis for the terms, if any, and then one for the components.

    Attributes:
        rows: The stream behind each term, the cheapest or the pilot first.
        table: The terms as measured.
        value: The estimate.
        variance: The variance of ``value`` is the sum of ``variance / count``.
        count: The samples of each term.
        cost: The cost of one of those.
        bias: What the finest term leaves.
        kurtosis: The kurtosis of what is averaged. It says how far ``variance`` can be trusted, and is 0 where that
            needs no check.
        obstacle: Why no number of samples that is worth drawing unasked would size this run.
        needed_samples: What the first term needs before its variance can be believed, by the statistic's own rule.
        true_cost: What has been learned of the levels' costs, if ``cost`` follows that and not the units that the run
            is charged in.
    """

    terms: Sequence[StreamName]
    levels: LevelStatistics
    value: Array
    variance: Array
    count: np.ndarray
    cost: np.ndarray
    bias: Bias
    kurtosis: Array
    obstacle: str | None = None
    needed_samples: float = 0.0
    true_cost: TrueCost | None = None

    @functools.cached_property
    def stderr(self) -> Array:
        xp = namespace(self.variance)
        return xp.sqrt(xp.maximum((self.variance / self.count[:, None]).sum(0), 0))

    @functools.cached_property
    def sum_sqrt_variance_cost(self) -> np.ndarray:
        """``sum(sqrt(V C))`` over the terms. Its square over the allowed variance is their least cost."""
        return np.sqrt(self.cost) @ np.sqrt(np.abs(self.variance))

    def pooled(self, pool: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Replace the errors of each component by their root mean square over its array. ``pool`` takes the mean."""
        variance = np.array(list(map(pool, self.variance)))
        size, least, ratio, stalled = self.bias
        kurtosis = divide(np.array(list(map(pool, self.kurtosis * self.variance))), variance)
        whole = np.sqrt(pool(size**2))
        later = np.sqrt(pool((size / ratio) ** 2))
        bias = Bias(whole, np.sqrt(pool(least**2)), divide(whole, later, 2.0), 2 * pool(size**2 * stalled) > whole**2)
        table = self.levels._replace(interpolation_error=np.sqrt(pool(self.levels.interpolation_error**2 + 0 * size)))
        return dataclasses.replace(self, variance=variance, kurtosis=kurtosis, bias=bias, levels=table)

    def least_cost(self, tolerance: np.ndarray) -> float:
        """Return the least cost at which these terms, sampled independently, reach a standard error."""
        return float((divide(self.sum_sqrt_variance_cost, tolerance) ** 2).max())

    def cost_with(self, more: float | None) -> float | None:
        """Return the cost of the terms' samples and ``more``, which is ``None`` where there is no budget."""
        return None if more is None else self.count @ self.cost + more

    def by_term(self, counts: np.ndarray) -> Counts:
        """Name the stream of each count."""
        return dict(zip(self.terms, counts, strict=True))


class Goal(NamedTuple):
    """What a larger set of levels is judged by.

    Attributes:
        unit: The error that each component is allowed, or under a budget the unit that its error counts in.
        is_early: Whether the samples are still far from enough, so that only a bias clear of the noise counts.
        is_budget: Whether a budget is being spent.
        expected_cost: What the whole run is expected to cost.
    """

    unit: np.ndarray
    is_early: bool
    is_budget: bool
    expected_cost: float


class NewSamples(NamedTuple):
    """New samples for a stream: those of a pilot, kept between ``least`` and ``most``."""

    name: StreamName
    least: float = 0
    most: float = math.inf


class LevelSets(NamedTuple):
    """Candidate sets of levels or multi-indices. They are ever larger, and the first is the present one.

    Attributes:
        bias: What each leaves, of shape ``(sets, components)``.
        sum_sqrt_variance_cost: That of each, of the same shape.
        added_cost: The cost of one sample of each term that a set adds to the present one.
        towards: Gives the next step towards the set with a given number.
        stop: Why the run must end if it needs a larger set.
        needs_compiling: Whether a new term may have to be compiled.
        unclear: The streams of which more samples would tell the bias better.
    """

    bias: np.ndarray
    sum_sqrt_variance_cost: np.ndarray
    added_cost: np.ndarray
    towards: Callable[[int], list[NewSamples]]
    stop: Stop | None = None
    needs_compiling: bool = True
    unclear: Sequence[StreamName] = ()
