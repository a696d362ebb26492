"""What a method tells the loop. A design answers three questions, and remembers nothing between them.

Since it decides from the tallies alone, a resumed run goes on as an unbroken one would.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Level, PyTree
from jaxmlmc.control.guard import Guard
from jaxmlmc.control.run_summary import Stop, Summary
from jaxmlmc.control.running_estimate import Counts, Estimate, Goal, LevelSets
from jaxmlmc.control.target import Target
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.result import Levels, Result
from jaxmlmc.sampling.streams import Composite, Stream
from jaxmlmc.sampling.true_costs import TrueCost
from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.cautious_variances import degrees_of_freedom, welch
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.named_statistics import STATISTICS
from jaxmlmc.stats.sobol_indices import pick_and_freeze
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies

PILOT = 16
"""The first samples of a new level, where they can be afforded: the fewest that give a variance to within a third."""


class SamplingRules(NamedTuple):
    """How a design's samples buy accuracy.

    Attributes:
        stage: The most by which one round cuts the standard error, so that little is spent on the word of a pilot.
        pilot: The first samples of a new term.
        power: Cost grows as one over the variance, to this power.
        slack: The share of a budget that may be left over.
        most: The samples that a stream can give.
        points: The points in one sample.
    """

    stage: float = 4.0
    pilot: int = PILOT
    power: float = 1.0
    slack: float = 0.01
    most: float = math.inf
    points: int = 1


OwnEstimate = TypeVar("OwnEstimate", bound=Estimate)
"""A design may keep more in its estimates than the loop reads."""


class Design(abc.ABC, Generic[OwnEstimate]):
    """A method, as the loop sees it. The defaults are those of independent terms that have no finer ones."""

    method: str
    model: BoundModel
    """The model whose statistic is wanted."""
    statistic: Estimand = STATISTICS["mean"]
    result_type: type[Result] = Result
    rules = SamplingRules()

    @property
    def settings(self) -> dict[str, PyTree]:
        """Strings and numbers that decide the meaning of the tallies, and that a saved run must therefore share."""
        return {"method": self.method, "statistic": self.statistic.name}

    @functools.cached_property
    def layout(self) -> Layout:
        """The layout of the result."""
        return self.statistic.layout(self.model.layout)

    def tolerance(self, target: Target, value: np.ndarray) -> np.ndarray:
        """Return the RMSE that the target allows each component of ``value``."""
        return target.tolerance(self.layout, value, pick_and_freeze(self.statistic).tolerance)

    # What is a sample?

    @abc.abstractmethod
    def stream(self, name: StreamName) -> Stream | Composite:
        """Return the stream that a name stands for."""

    @abc.abstractmethod
    def pilots(self, target: Target, tallies: Tallies) -> Counts | Stop:
        """Return the counts to reach before anything is sized; or, if the target has ``samples``, all counts."""

    def companions(self, target: Target, counts: Counts, tallies: Tallies) -> Counts:
        """Return further streams that are cheap only if they are drawn together with ``counts``."""
        return {}

    def typical_level(self, target: Target) -> Level:
        """Return a level whose outputs are cheap, and distributed roughly as those of the target."""
        return self.model.model.min_level

    def sample_cost(self, estimate: OwnEstimate, name: StreamName) -> float:
        """Return the cost of one more sample of any stream, in the units of ``estimate``."""
        return float(estimate.cost[estimate.terms.index(name)])

    def true_cost(self, tallies: Tallies) -> TrueCost:
        """Return what is known of the costs of the levels in use."""
        return TrueCost(self.model)

    def in_true_costs(self, estimate: OwnEstimate, true_cost: TrueCost) -> OwnEstimate:
        """Return the same estimate with the costs that have been learned in place of the default ones."""
        return estimate

    # How do tallies combine?

    def can_assess(self, tallies: Tallies) -> bool:
        """Return whether the first rounds have gone far enough for an estimate."""
        return True

    @abc.abstractmethod
    def assess(self, tallies: Tallies, target: Target) -> OwnEstimate:
        """Return the estimate so far. Every stream of the last round has two samples or more."""

    def summarise(self, estimate: OwnEstimate, tallies: Tallies) -> Summary:
        """Return what the result is built from."""
        freedom = degrees_of_freedom(estimate.kurtosis, estimate.count[:, None])
        found = Summary(
            value=estimate.value,
            stderr=estimate.stderr,
            bias=namespace(estimate.value).hypot(estimate.bias.size, estimate.levels.interpolation_error),
            samples=estimate.count,
            levels=Levels(*estimate.levels[1:4], estimate.cost),
        )
        degrees = welch(abs(estimate.variance) / estimate.count[:, None], freedom)
        return dataclasses.replace(found, degrees=degrees, bounds=self.statistic.bounds(self.model.layout))

    def guards(self) -> Sequence[Guard]:
        """Return the design's own guards, the most important first."""
        return ()

    # What can be refined?

    def allocate(self, estimate: OwnEstimate, allowed: np.ndarray, least: np.ndarray, budget: float | None) -> Counts:
        """Return the cheapest counts, of ``least`` or more for each term, that bring each variance within ``allowed``.

        With ``budget``, return those that cost at most that much more and make the largest multiple of ``allowed``
        least.
        """
        total = estimate.cost_with(budget)
        return estimate.by_term(allocate(estimate.variance / allowed, estimate.cost, least, budget=total))

    def affordable(self, estimate: OwnEstimate, counts: Counts, left: float) -> Counts:
        """Return the part of a step that surely fits, for a design whose samples may cost more than expected."""
        return counts

    def least_cost(self, estimate: OwnEstimate, tolerance: np.ndarray) -> float:
        """Return the least cost of the whole run, on the terms that it has."""
        return estimate.least_cost(tolerance)

    def emphasis(self, estimate: OwnEstimate) -> np.ndarray:
        """Return the unit in which each component's error counts under a budget alone: the least it could have."""
        return np.where(estimate.sum_sqrt_variance_cost > 0, estimate.sum_sqrt_variance_cost, estimate.bias.size)

    def level_sets(self, estimate: OwnEstimate, goal: Goal) -> LevelSets | None:
        """Return the sets of levels that the run may go on to, or ``None`` if nothing is finer."""
        return None

    def limit(self, estimate: OwnEstimate) -> tuple[str, str]:
        """Return, for a message about the bias, what leaves it, as "level 5 leaves", and how to get further."""
        remedy = (
            "raise the model's max_level, with model.replace(max_level=...), or set exact_top=True if that level is "
            "the target"
        )
        return "the finest level leaves", remedy

    def divergence(self, estimate: OwnEstimate) -> Stop | None:
        """Say that the model does not converge, if its corrections have stalled for long enough to tell."""
        return None
