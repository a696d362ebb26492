"""The two kinds of rare event that a run may be after: crossing a threshold, and an output that is seldom large.

There is one event for each component of the result. ``outputs`` are the model's, flat, of shape ``(components, n)``,
and are NaN where it has failed.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmlmc.search.event import Event
from jaxmlmc.search.standard_model import StandardModel

SMALLEST_DIFFERENTIATED = 9
"""In fewer dimensions than this, finite differences cost few calls, and save a compilation."""
BULK_EXCEEDANCES = 3
"""An output that is seldom 0 counts as large above the value that only so many ordinary draws exceed."""


class Score(NamedTuple):
    """A function of the outputs that is positive in the union of some components' events.

    Attributes:
        of_outputs: The function.
        weights: Up to a constant, it is the sum of the outputs with these weights, or for a payoff of their sizes.
        payoff_at_boundary: For a payoff, its size where the score is 0. It is ``None`` for a probability.
    """

    of_outputs: Callable[[np.ndarray], np.ndarray]
    weights: np.ndarray
    payoff_at_boundary: float | None = None

    def __call__(self, outputs: np.ndarray) -> np.ndarray:
        """Return the scores, which are minus infinity where the model has failed."""
        scores = self.of_outputs(outputs)
        return np.where(np.isnan(scores), -np.inf, scores)

    def event(self, model: StandardModel) -> Event:
        """Return the event on one level of a model."""

        def score_at(points: np.ndarray) -> np.ndarray:
            return self(model.outputs(points)) if len(points) else np.zeros(0)

        def exact_gradient(points: np.ndarray) -> np.ndarray | None:
            if model.space.dimension < SMALLEST_DIFFERENTIATED:
                return None
            return model.gradients(points, self.weights, of_sizes=self.payoff_at_boundary is not None)

        return Event(model.space.dimension, score_at, exact_gradient, self.payoff_at_boundary)


class RareOutputs(abc.ABC):
    """The events of a run.

    Attributes:
        has_bulk: Whether draws outside the events count too, so that the proposal must keep covering them.
    """

    has_bulk = False

    @abc.abstractmethod
    def values(self, outputs: np.ndarray) -> np.ndarray:
        """Return the size of what each component of the result averages, or 0 where the model has failed."""

    @abc.abstractmethod
    def score(self, is_wanted: np.ndarray, plain_outputs: np.ndarray) -> Score:
        """Return the score of the wanted components. ``plain_outputs`` are those of some ordinary draws."""


class Failures(RareOutputs):
    """The first output is above a threshold if ``upper``, and otherwise at or below it."""

    def __init__(self, thresholds: np.ndarray, upper: bool) -> None:
        self._thresholds = thresholds
        self._sign = 1.0 if upper else -1.0

    def values(self, outputs: np.ndarray) -> np.ndarray:
        return 1.0 * (self._margins(outputs) > 0)

    def score(self, is_wanted: np.ndarray, plain_outputs: np.ndarray) -> Score:
        weights = self._sign * np.eye(len(plain_outputs))[0]
        return Score(lambda outputs: self._margins(outputs)[is_wanted].max(0), weights)

    def _margins(self, outputs: np.ndarray) -> np.ndarray:
        """Return how far each outcome is past each threshold. On the lower side, the threshold itself is a failure."""
        margins = self._sign * (outputs[0] - self._thresholds[:, None])
        return np.where(margins == 0, -self._sign * np.finfo(float).tiny, margins)


class LargeOutputs(RareOutputs):
    """An output is not 0, as a far option's payoff seldom is; or it is larger than in nearly all ordinary draws."""

    has_bulk = True

    def values(self, outputs: np.ndarray) -> np.ndarray:
        return np.abs(np.nan_to_num(outputs))

    def score(self, is_wanted: np.ndarray, plain_outputs: np.ndarray) -> Score:
        bar = float(np.sort(self.values(plain_outputs)[is_wanted].sum(0))[-BULK_EXCEEDANCES - 1])
        return Score(lambda outputs: np.abs(outputs[is_wanted]).sum(0) - bar, 1.0 * is_wanted, bar)
