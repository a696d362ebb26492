"""Mixtures of normal laws in the standard normal space behind a model's inputs: the proposals of importance sampling.

Points are the rows of an array ``(n, dimension)``. A law may act on the leading coordinates only, and then leaves the
others standard normal.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np


class SpikedNormal(NamedTuple):
    """A normal law that has its own standard deviation along a few directions, and one in common along all others.

    Attributes:
        mean: Its mean, whose length is the number of leading coordinates that the law acts on.
        directions: Orthonormal rows, of shape ``(spikes, len(mean))``.
        deviations: The standard deviation along each of those.
        scale: The standard deviation across them.
    """

    mean: np.ndarray
    directions: np.ndarray
    deviations: np.ndarray
    scale: float

    @classmethod
    def round(cls, mean: np.ndarray, scale: float = 1.0) -> "SpikedNormal":
        """Return the law with the same standard deviation in all directions."""
        return cls(mean, np.zeros((0, len(mean))), np.zeros(0), scale)

    def transform(self, standard: np.ndarray) -> np.ndarray:
        """Return the points of this law that standard normal points stand for."""
        size = len(self.mean)
        leading = standard[:, :size]
        stretch = (leading @ self.directions.T * (self.deviations - self.scale)) @ self.directions
        return np.hstack([self.mean + self.scale * leading + stretch, standard[:, size:]])

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        """Return the logarithm of this law's density over the standard normal one."""
        leading = points[:, : len(self.mean)]
        offset = leading - self.mean
        along = offset @ self.directions.T
        across = _squared_norm(offset) - _squared_norm(along)
        distance = _squared_norm(along / self.deviations) + across / self.scale**2
        log_volume = np.log(self.deviations).sum() + (len(self.mean) - len(self.deviations)) * np.log(self.scale)
        return (_squared_norm(leading) - distance) / 2 - log_volume

    def at_least_standard(self) -> "SpikedNormal":
        """Return the law with no standard deviation below 1, under which weights have a finite variance."""
        return self._replace(deviations=np.maximum(self.deviations, 1), scale=max(self.scale, 1))

    def inflated(self) -> "SpikedNormal":
        """Return a wider law, by as much as the number of dimensions allows without losing most of its draws."""

        def factor(dimensions: int) -> float:
            return min(np.sqrt(1 + 6 / max(dimensions, 1)), 1.8)

        law = self.at_least_standard()
        return law._replace(
            deviations=law.deviations * factor(len(law.deviations)), scale=law.scale * factor(len(law.mean))
        )


class NormalMixture(NamedTuple):
    """A mixture of normal laws, whose ``shares`` add up to 1."""

    shares: np.ndarray
    laws: Sequence[SpikedNormal]

    @classmethod
    def of(cls, law: SpikedNormal) -> "NormalMixture":
        """Return the mixture of one law."""
        return cls(np.ones(1), [law])

    @classmethod
    def blend(cls, parts: Iterable[tuple[float, "NormalMixture"]]) -> "NormalMixture":
        """Return the mixture of several mixtures, each with a share in proportion to the number beside it."""
        kept = [(share, mixture) for share, mixture in parts if share > 0]
        shares = np.concatenate([share * mixture.shares for share, mixture in kept])
        return cls(shares / shares.sum(), [law for _, mixture in kept for law in mixture.laws])

    def transform(self, standard: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Return points of the mixture, from standard normal points and a uniform number that picks each one's law."""
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], uniform, side="right")
        points = np.empty(standard.shape)
        for number in np.unique(chosen):
            points[chosen == number] = self.laws[number].transform(standard[chosen == number])
        return points

    def draw(self, rng: np.random.Generator, count: int, dimension: int) -> np.ndarray:
        """Return ``count`` points, of which each law gives its share."""
        return self.transform(rng.standard_normal((count, dimension)), (np.arange(count) + rng.random()) / count)

    def log_ratios(self, points: np.ndarray) -> np.ndarray:
        """Return each law's term of the mixture's density over the standard one, as logarithms ``(laws, n)``."""
        return np.log(self.shares)[:, None] + np.array([law.log_ratio(points) for law in self.laws])

    def log_weight(self, points: np.ndarray) -> np.ndarray:
        """Return the logarithm of the importance weight: the standard normal density over the mixture's."""
        return -log_sum_exp(self.log_ratios(points))


def log_sum_exp(logarithms: np.ndarray) -> np.ndarray:
    """Return ``log(sum(exp(logarithms)))`` over the first axis, without overflow. Each sum must have a finite term."""
    largest = logarithms.max(0)
    return largest + np.log(np.exp(logarithms - largest).sum(0))


def effective_samples(weights: np.ndarray) -> float:
    """Return Kish's effective sample size, ``sum(w)**2 / sum(w**2)``, which is 0 if all weights are."""
    largest = weights.max(initial=0)
    return float((weights / largest).sum() ** 2 / ((weights / largest) ** 2).sum()) if largest > 0 else 0.0


def thinned(log_weights: np.ndarray) -> np.ndarray:
    """Return the positions of some weighted points that roughly stand for all of them without weights.

    None comes twice, since copies would look like an atom. They are about as many as the effective samples.
    """
    weights = np.exp(log_weights - log_weights.max())
    chances = np.minimum(weights * weights.sum() / (weights**2).sum(), 1)
    return np.flatnonzero(np.diff(np.floor(0.5 + chances.cumsum()), prepend=0))


def _squared_norm(points: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", points, points)
