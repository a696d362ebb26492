"""The two ways in which the features of a statistic give one term's correction to its totals.

A term is a signed sum over its *corners*, the levels that one sample evaluates: one for the first term, two for a
difference of levels, and ``2**d`` for a mixed difference in ``d`` directions. ``estimand.py`` explains the shapes.
"""

import abc
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.moments import Moments, Products


class TermEstimate(NamedTuple):
    """One term's correction to the totals.

    Attributes:
        estimate: The correction, of shape ``(c, m)``.
        covariance: Its covariance times the number of samples, of shape ``(c, c, m)``.
        kurtosis: The kurtosis of the difference of the outputs, of shape ``(m,)``.
    """

    estimate: Array
    covariance: Array
    kurtosis: Array


class Accumulator(abc.ABC):
    """Says which moments a term's stream accumulates, and turns them into a correction to the totals."""

    feature_count = 1
    """The number of features whose means are estimated. It stays 1 for covariances, which follow the output itself."""

    @abc.abstractmethod
    def variables(self, features: Sequence[Sequence[Array]]) -> list[Array]:
        """Return the variables to accumulate, each ``(m, batch)``, from the list of features at each corner."""

    @abc.abstractmethod
    def products(self, corners: int) -> Products:
        """Return the pairs of variables whose products must be accumulated too, for a term with so many corners."""

    @abc.abstractmethod
    def term(self, moments: Moments, corners: int) -> TermEstimate:
        """Return the correction that the ``moments`` of the variables give."""

    def resolution(self, rounding: Array) -> Array:
        """Return the rounding error of the totals ``(c, m)``, from that of the first term's variables ``(k, m)``."""
        return rounding

    def significant(self, totals: Array, resolution: Array) -> Array:
        """Return the totals without what rounding alone has made."""
        return totals


class Means(Accumulator):
    """The totals are the means of the features.

    A correction is a difference of features, so it suits any linear estimator: levels, indices and ensembles alike.

    Args:
        feature_count: The number of features.
        tracked: The features whose kurtosis is followed. A term reports the largest.
    """

    def __init__(self, feature_count: int = 1, tracked: Sequence[int] = (0,)) -> None:
        self.feature_count = feature_count
        self.tracked = tuple(tracked)

    def variables(self, features: Sequence[Sequence[Array]]) -> list[Array]:
        return [_signed_sums(at_corners)[-1] for at_corners in zip(*features, strict=True)]

    def products(self, corners: int) -> Products:
        return tuple((feature, feature) for feature in self.tracked)

    def term(self, moments: Moments, corners: int) -> TermEstimate:
        xp = namespace(moments.gram)
        kurtosis = functools.reduce(xp.maximum, map(moments.kurtosis, self.tracked))
        return TermEstimate(moments.mean, moments.covariance, kurtosis)


class WeightedCovariance(NamedTuple):
    """The summand ``weight * Cov(features[first], features[second])`` of a total."""

    weight: float
    first: int
    second: int


class Covariances(Accumulator):
    """The totals are weighted sums of covariances between features, estimated by unbiased sample covariances.

    A correction is a signed sum of covariances over the corners. Written on the corners' sums and differences, as
    ``Var(fine) - Var(coarse) = Cov(fine - coarse, fine + coarse)`` is, it loses nothing to cancellation. So the
    variables are all signed sums of the first feature, then all those of the second, and so on.

    Args:
        totals: The summands of each total.
    """

    def __init__(self, *totals: Sequence[WeightedCovariance]) -> None:
        self.totals = totals

    def variables(self, features: Sequence[Sequence[Array]]) -> list[Array]:
        return [variable for at_corners in zip(*features, strict=True) for variable in _signed_sums(at_corners)]

    def products(self, corners: int) -> Products:
        pairs = {pair for weights in self._weights_by_pair(corners) for pair in weights}
        difference = corners - 1  # The square of the first feature's difference gives the kurtosis.
        return tuple(sorted(pairs | {(difference, difference)}))

    def term(self, moments: Moments, corners: int) -> TermEstimate:
        """Return the correction, with the exact covariance of sample covariances.

        For ``n`` samples, that of the pairs of variables ``(a, b)`` and ``(c, d)`` is ``A / n + B / (n (n - 1))``. Here
        ``A`` is the covariance of the two centred products, and ``B = Cov(a, c) Cov(b, d) + Cov(a, d) Cov(b, c)``.
        """
        a, b = np.array(moments.products).T
        weights = self.matrix(corners)
        sigma = moments.covariance
        n = moments.count
        crossed = sigma[a[:, None], a] * sigma[b[:, None], b] + sigma[a[:, None], b] * sigma[b[:, None], a]
        between_pairs = divide(n * moments.product_covariance + crossed, n - 1, np.nan)
        between_totals_and_pairs = (weights[:, :, None, None] * between_pairs[None]).sum(1)
        between_totals = (weights[None, :, :, None] * between_totals_and_pairs[:, None]).sum(2)
        estimate = (weights[:, :, None] * sigma[a, b][None]).sum(1)
        return TermEstimate(estimate, between_totals, moments.kurtosis(corners - 1))

    def resolution(self, rounding: Array) -> Array:
        by_total = [
            sum(abs(each.weight) * rounding[each.first] * rounding[each.second] for each in summands)
            for summands in self.totals
        ]
        return namespace(rounding).stack(by_total)

    def matrix(self, corners: int) -> np.ndarray:
        """Return the matrix ``(c, pairs)`` that maps the covariances of the :meth:`products` to the correction."""
        pairs = self.products(corners)
        return np.array([[weights.get(pair, 0.0) for pair in pairs] for weights in self._weights_by_pair(corners)])

    def _weights_by_pair(self, corners: int) -> list[dict[tuple[int, int], float]]:
        """Return, for each total, the weight that its correction gives the covariance of each pair of variables.

        Each signed sum of one feature is paired with the sum of the other that adds where it subtracts, and subtracts
        where it adds. That one is as far from the last as this one is from the first.
        """
        by_total = []
        for summands in self.totals:
            weights: dict[tuple[int, int], float] = {}
            for summand in summands:
                for position in range(corners):
                    one = summand.first * corners + position
                    other = summand.second * corners + (corners - 1 - position)
                    pair = min(one, other), max(one, other)
                    weights[pair] = weights.get(pair, 0.0) + summand.weight / corners
            by_total.append(weights)
        return by_total


def _signed_sums(corners: Sequence[Array]) -> list[Array]:
    """Return the Hadamard transform of the values at ``2**d`` corners. Its last element is their mixed difference."""
    if len(corners) == 1:
        return list(corners)
    half = len(corners) // 2
    pairs = list(zip(_signed_sums(corners[:half]), _signed_sums(corners[half:]), strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]
