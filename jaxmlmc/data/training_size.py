"""Measures a surrogate's learning curve on existing runs, and finds how many of them should train it.

A *share* is the part of an output's variance that the surrogate leaves unexplained.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.data.existing_runs import ExistingRuns, MeanOrVariance
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.learning_curves import fit_curve, relative_error
from jaxmlmc.stats.surrogate_correction import averaged, centred, slope
from jaxmlmc.surrogates.base import Surrogate

Search: TypeAlias = Literal["curve", "plain"]
"""Whether the best size is that of a smooth curve through the measured shares, or that of the best measurement."""

MIN_TRAINING_RUNS = 5
"""The fewest runs that a surrogate is trained on. Fewer fit nothing."""
MIN_VALIDATION_RUNS = 10
"""The fewest runs that a share is measured on. Fewer measure nothing."""
SIZES_TO_TRY = {"curve": 8, "plain": 24}
"""The number of training sizes at which each search measures the share. A smooth curve needs fewer."""
FITTED_POINTS = 64
"""The number of points of the smooth curve that a result holds."""


class LearningCurve(NamedTuple):
    """One surrogate's shares against its training size, and the best size for each output.

    Attributes:
        measured: The shares at the sizes that were tried, ``(sizes, outputs)``.
        fitted: The smoothed shares, ``(fitted sizes, outputs)``. The plain search repeats the measured ones.
        best_size: The training size that makes the variance of the estimate least, ``(outputs,)``.
        variance_ratio: That variance over plain Monte Carlo's, ``(outputs,)``.
    """

    measured: np.ndarray
    fitted: np.ndarray
    best_size: np.ndarray
    variance_ratio: Array


class SizeSearch:
    """A search for the best training size on shuffled runs, which tries the same sizes for every surrogate.

    Attributes:
        sizes: The training sizes at which the shares are measured.
        fitted_sizes: The sizes at which the smoothed shares are reported.
    """

    def __init__(self, runs: ExistingRuns, search: Search) -> None:
        self._runs = runs
        self._is_smoothed = search == "curve"
        self.sizes = _training_sizes(len(runs.x), SIZES_TO_TRY[search])
        self.fitted_sizes = self.sizes
        if self._is_smoothed:
            self.fitted_sizes = np.geomspace(self.sizes[0], self.sizes[-1], FITTED_POINTS)

    def learning_curve(self, surrogate: Surrogate) -> LearningCurve:
        """Return the surrogate's learning curve, with the best training size for each output."""
        count = len(self._runs.x)
        z_length = self._runs.z_length
        shares = self._measure_shares(surrogate)
        if not self._is_smoothed:
            ratios = relative_error(shares, self.sizes[:, None], count, z_length)
            return LearningCurve(shares, shares, self.sizes[ratios.argmin(0)], ratios.min(0))
        by_output = [fit_curve(self.sizes, measured, count, z_length, self.fitted_sizes) for measured in shares.T]
        fitted, best_size, best_share = (np.array(part) for part in zip(*by_output, strict=True))
        return LearningCurve(shares, fitted.T, best_size, relative_error(best_share, best_size, count, z_length))

    def _measure_shares(self, surrogate: Surrogate) -> np.ndarray:
        """Train on the first ``n`` runs for each size, and return the unexplained shares of the variance.

        They have the shape ``(sizes, outputs)``, and are measured on the next runs. Those are all the other runs if the
        shares are to be smoothed, and otherwise a quarter as many as ``n``.
        """
        outputs, count = self._runs.y.shape
        # There is one fit for each size and output, in that order.
        y = np.tile(self._runs.y, (len(self.sizes), 1))
        n = np.repeat(self.sizes, outputs)[:, None]
        position = np.arange(count)
        is_validation = position >= n
        if not self._is_smoothed:
            is_validation &= position < n + np.maximum(n // 4, MIN_VALIDATION_RUNS)
        predict = self._runs.fit(surrogate, y, position < n)
        shares = _unexplained_share(self._runs.statistic, y, predict(self._runs.x), is_validation)
        return shares.reshape(len(self.sizes), outputs)


def _training_sizes(runs: int, how_many: int) -> np.ndarray:
    """Return training sizes for so many ``runs``, which leave at least a fifth of them to measure on.

    Their roots are evenly spaced. So they are closer in ratio as they grow, where the error is most sensitive.
    """
    smallest = max(MIN_TRAINING_RUNS, runs / 50)
    largest = runs - max(MIN_VALIDATION_RUNS, runs // 5)
    return np.round(np.linspace(smallest**0.5, largest**0.5, how_many) ** 2).astype(int)


def _unexplained_share(statistic: MeanOrVariance, y: np.ndarray, g: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return ``Var(t(y) - t(a g)) / Var(t(y))`` for each fit, or 1 where ``t(y)`` is constant.

    ``a`` is the regression slope of the outputs ``y`` on the predictions ``g``, and the mean of ``t`` is the statistic.
    All are taken on the runs that the mask ``rows`` selects. The three arrays are ``(fits, runs)``.
    """
    weighted = slope(y, g, rows)[:, None] * centred(g, rows)
    deviations = centred(y, rows)
    scale = np.abs(deviations).max(1, keepdims=True)
    y_terms = averaged(statistic, divide(deviations, scale), rows)
    g_terms = averaged(statistic, divide(weighted, scale), rows)
    unexplained = (centred(y_terms - g_terms, rows) ** 2).sum(1)
    total = (centred(y_terms, rows) ** 2).sum(1)
    return divide(unexplained, total, 1.0)
