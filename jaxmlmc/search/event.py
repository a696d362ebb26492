"""A rare event as a search sees it: a score on the standard normal space, which is positive where the event occurs."""

import dataclasses
from collections.abc import Callable

import numpy as np

DIFFERENCE_STEP = 0.05
"""The step of a finite difference, in standard deviations. It is long enough to rise above a solver's tolerance."""
FLAT_STEP = 0.25
"""A score that does not change over this step, away from the origin, is taken to have no slope."""
MOST_DIFFERENCES = 128
"""Finite differences are taken in so many leading coordinates at most."""


class BudgetSpent(Exception):
    """Raised in place of calls that would take a search beyond its share of the budget."""


@dataclasses.dataclass(frozen=True)
class Event:
    """An event on one level of a model. Its functions take points as the rows of an array ``(n, dimension)``.

    Attributes:
        dimension: The number of standard normal numbers behind the inputs.
        score: Returns a number for each point that is positive in the event, and rises towards it if the model gives
            any hint. It is minus infinity where the model fails.
        exact_gradient: Returns the gradients of the score, or ``None`` if the model turns out to have none.
        payoff_at_boundary: If it is given, a point in the event counts as this plus its score, and not as 1.
    """

    dimension: int
    score: Callable[[np.ndarray], np.ndarray]
    exact_gradient: Callable[[np.ndarray], np.ndarray | None] = lambda points: None
    payoff_at_boundary: float | None = None

    def gradient(self, points: np.ndarray, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the direction in which the score rises, at points in the event that have these scores."""
        gradients = np.zeros(points.shape)
        outwards = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300)
        is_flat = self.score(points + FLAT_STEP * outwards) == scores
        if not is_flat.all():
            sloped, sloped_scores = points[~is_flat], scores[~is_flat]
            exact = self.exact_gradient(sloped)
            is_usable = exact is not None and np.isfinite(exact).all() and exact.any(1).all()
            gradients[~is_flat] = exact if is_usable else self._differences(sloped, sloped_scores)
        if is_flat.any():
            gradients[is_flat] = self._towards_hits(points[is_flat], rng)
        return np.where(np.isfinite(gradients), gradients, 0)

    def _differences(self, points: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return one-sided differences. Each step leads away from the origin, and so most likely stays in the event."""
        count = min(self.dimension, MOST_DIFFERENCES)
        steps = DIFFERENCE_STEP * np.where(points[:, :count] < 0, -1, 1)
        moved = points[:, None] + steps[:, :, None] * np.eye(count, self.dimension)
        with np.errstate(invalid="ignore"):
            changes = self.score(moved.reshape(-1, self.dimension)).reshape(-1, count) - scores[:, None]
        return np.pad(changes / steps, ((0, 0), (0, self.dimension - count)))

    def _towards_hits(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the slope of the event's indicator in a cloud about each point, for a score that has none itself."""
        count = min(self.dimension, MOST_DIFFERENCES)
        offsets = np.pad(rng.standard_normal((40 + 4 * count, count)), ((0, 0), (0, self.dimension - count)))
        is_hit = self.score((points[:, None] + offsets).reshape(-1, self.dimension)).reshape(len(points), -1) > 0
        return np.linalg.lstsq(offsets - offsets.mean(0), is_hit.T - is_hit.mean(1))[0].T

    def log_value(self, scores: np.ndarray) -> np.ndarray:
        """Return the logarithm of what is averaged, at points in the event."""
        return np.zeros(len(scores)) if self.payoff_at_boundary is None else np.log(scores + self.payoff_at_boundary)
