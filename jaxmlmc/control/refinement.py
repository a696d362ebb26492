"""The part of a design that offers finer levels, to reduce the bias."""

import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import numpy as np

from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import Counts, OwnEstimate
from jaxmlmc.control.target import Target
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies

RAISE_MAX_LEVEL = (
    "raise the model's max_level, with model.replace(max_level=...), or set exact_top=True if that level is the target"
)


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
    """A request for new samples of a stream. Their number is that of a pilot, kept between ``least`` and ``most``.

    A new term may come with a forecast of the ``variance`` of one sample. A dear round then allocates it at once.
    """

    name: StreamName
    least: float = 0
    most: float = math.inf
    variance: np.ndarray | None = None


class LevelSets(NamedTuple):
    """Candidate sets of levels or multi-indices. They are ever larger, and the first is the present one.

    Attributes:
        bias: The bias that each set would leave, of shape ``(sets, components)``.
        sum_sqrt_variance_cost: The sum of ``sqrt(V_l C_l)`` over the terms of each set, of the same shape.
        added_cost: For each set, the cost of one sample of all the terms that it adds to the present one.
        towards: A function that returns the next step towards the set with a given number.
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


class BiasLimit(NamedTuple):
    """Two phrases for the message of a run that cannot reduce its bias.

    Attributes:
        cause: What leaves the bias, with its verb, such as "level 5 leaves".
        remedy: How the user can get further.
    """

    cause: str
    remedy: str = RAISE_MAX_LEVEL


class Refinement(Generic[OwnEstimate]):
    """Offers nothing finer. A design with levels overrides at least :meth:`level_sets`."""

    def level_sets(self, estimate: OwnEstimate, goal: Goal) -> LevelSets | None:
        """Return the sets of levels that the run may go on to, or ``None`` if nothing is finer."""
        return None

    def companions(self, target: Target, counts: Counts, tallies: Tallies) -> Counts:
        """Return further streams that tell the bias better, and are cheap only if they are drawn with ``counts``."""
        return {}

    def limit(self, estimate: OwnEstimate) -> BiasLimit:
        """Say what leaves the bias once nothing finer is to be had, and how to get further."""
        return BiasLimit("the finest level leaves")

    def divergence(self, estimate: OwnEstimate) -> Stop | None:
        """Say that the model does not converge, if its corrections have stalled for long enough to tell."""
        return None
