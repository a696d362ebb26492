"""Fits a mixture of normal laws to weighted points of a posterior, within the subspace that the data inform.

A cluster is cut in two for as long as the Bayesian information criterion says so. That separates modes, and lays a
chain of laws along a curved ridge. Across the subspace every law is standard normal.
"""

from typing import NamedTuple

import numpy as np

from jaxmlmc.stats.normal_mixture import NormalMixture, SpikedNormal, effective_samples, log_sum_exp

MOST_CLUSTERS = 32
"""The most laws in a fit. Each is evaluated for every sample of the run."""
EM_STEPS = 6
"""The steps of expectation maximisation after a cut, and for the whole mixture at the end."""
FEWEST_POINTS = 4
"""The fewest effective points that make a cluster."""
LEAST_VARIANCE = 1e-14
"""The least variance of a law in any direction, which is about the square of float32's spacing."""

Tails = tuple[tuple[float, float], ...]
"""The share of each widened copy of a law, and how much wider it is times the root of its number of directions."""
LIGHT_TAILS: Tails = ((0.65, 0.15), (0.25, 1.0), (0.1, 3.0))
"""The tails for a posterior that is close to its fit. They cost about a quarter of the effective samples."""
HEAVY_TAILS: Tails = ((0.5, 0.35), (0.3, 1.25), (0.2, 3.2))
"""The tails for a skewed or curved posterior, whose largest weights would otherwise decide the variance."""


class _Cluster(NamedTuple):
    """A normal law in the subspace, with its principal ``axes`` as rows, and its share of the weight."""

    share: float
    mean: np.ndarray
    axes: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray, fallback: np.ndarray) -> "_Cluster":
        """Return the law with the points' moments. Too few to show a covariance borrow from ``fallback``."""
        share = weights.sum()
        mean = weights @ points / share
        offsets = points - mean
        covariance = (offsets.T * weights) @ offsets / share
        borrowed = max(1 - effective_samples(weights) / (2 * len(mean) + 2), 0)
        variances, axes = np.linalg.eigh((1 - borrowed) * covariance + borrowed * fallback)
        return cls(share, mean, axes.T, np.maximum(variances, LEAST_VARIANCE))

    @property
    def covariance(self) -> np.ndarray:
        return (self.axes.T * self.variances) @ self.axes

    def whitened(self, points: np.ndarray) -> np.ndarray:
        """Return the points in coordinates in which this law is standard normal."""
        return (points - self.mean) @ (self.axes.T / np.sqrt(self.variances))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the logarithm of the density times the share, up to a constant."""
        whitened = self.whitened(points)
        return np.log(self.share) - (np.einsum("nd,nd->n", whitened, whitened) + np.log(self.variances).sum()) / 2


def fit_clusters(points: np.ndarray, weights: np.ndarray, subspace: np.ndarray) -> NormalMixture:
    """Return the mixture for points ``(n, dimension)``. The rows of ``subspace`` are orthonormal."""
    # Copies of one particle tell no more than the particle does.
    _, first, copy_of = np.unique(points.sum(1), return_index=True, return_inverse=True)
    weights = np.bincount(copy_of, weights) / weights.sum()
    reduced = points[first[weights > 0]] @ subspace.T
    weights = weights[weights > 0]

    whole = _Cluster.of(reduced, weights, np.eye(len(subspace)))
    to_try = [(whole, np.arange(len(reduced)))]
    clusters: list[_Cluster] = []
    while to_try:
        cluster, members = to_try.pop(0)
        has_room = len(clusters) + len(to_try) + 2 <= MOST_CLUSTERS
        halves = _halves(cluster, reduced[members], weights[members]) if has_room else []
        if not halves:
            clusters.append(cluster)
            continue
        nearest = np.argmax([half.log_density(reduced[members]) for half in halves], axis=0)
        to_try += [(half, members[nearest == number]) for number, half in enumerate(halves)]
    if len(clusters) > 1:
        clusters = _improved(clusters, reduced, weights)

    shares = np.array([cluster.share for cluster in clusters])
    laws = [SpikedNormal(c.mean @ subspace, c.axes @ subspace, np.sqrt(c.variances), 1.0) for c in clusters]
    return NormalMixture(shares / shares.sum(), laws)


def _halves(cluster: _Cluster, points: np.ndarray, weights: np.ndarray) -> list[_Cluster]:
    """Return two clusters that describe the points better than this one does, or none."""
    count = effective_samples(weights)
    dimension = points.shape[1]
    if count < 2 * (dimension + FEWEST_POINTS):
        return []
    cluster = _Cluster.of(points, weights, cluster.covariance)
    is_beyond = _best_cut(cluster, points, weights / weights.sum())
    sides = [_Cluster.of(points[side], weights[side], cluster.covariance) for side in (is_beyond, ~is_beyond)]
    halves = _improved(sides, points, weights)
    if len(halves) < 2:
        return []
    gain = log_sum_exp(np.array([half.log_density(points) for half in halves])) - cluster.log_density(points)
    parameters = (dimension + 1) * (dimension + 2) / 2
    return halves if count * np.average(gain, weights=weights) > parameters * np.log(count) / 2 else []


def _best_cut(cluster: _Cluster, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return which points lie beyond the plane that explains the most of their variance along its normal.

    The normals that are tried are the coordinates, the principal axes, and the directions of skewness and of extreme
    kurtosis, along which two modes lie whatever their spread.
    """
    whitened = cluster.whitened(points)
    by_radius = whitened.T * (weights * (whitened**2).sum(1))
    of_kurtosis = np.linalg.eigh(by_radius @ whitened)[1][:, [0, -1]]
    along = np.column_stack([points - cluster.mean, whitened, whitened @ of_kurtosis, whitened @ by_radius.sum(1)])
    order = np.argsort(along, axis=0)
    sorted_weights = weights[order]
    share_below = sorted_weights.cumsum(0)[:-1]
    sum_below = (sorted_weights * np.take_along_axis(along, order, 0)).cumsum(0)[:-1]
    explained = sum_below**2 / np.maximum(share_below * (1 - share_below) * (weights @ along**2), 1e-30)
    explained[(share_below < 1e-6) | (share_below > 1 - 1e-6)] = 0
    position, normal = np.unravel_index(explained.argmax(), explained.shape)
    return np.isin(np.arange(len(points)), order[position + 1 :, normal])


def _improved(clusters: list[_Cluster], points: np.ndarray, weights: np.ndarray) -> list[_Cluster]:
    """Return the clusters after some steps of expectation maximisation, without those that have lost their points."""
    for _ in range(EM_STEPS):
        log_densities = np.array([cluster.log_density(points) for cluster in clusters])
        by_cluster = np.exp(log_densities - log_sum_exp(log_densities)) * weights
        pooled = np.average([each.covariance for each in clusters], 0, [each.share for each in clusters])
        kept = [own for own in by_cluster if effective_samples(own) >= FEWEST_POINTS and own.sum() > 1e-12]
        clusters = [_Cluster.of(points, own, pooled) for own in kept or [weights]]
    return clusters


def widened(mixture: NormalMixture, tails: Tails) -> NormalMixture:
    """Return the mixture with heavier tails, and with more draws for its small parts.

    No law becomes wider than the prior, unless it is already. A small mode that lies far off decides the variance of a
    posterior mean, so the shares become their square roots.
    """
    parts = []
    for share, law in zip(np.sqrt(mixture.shares), mixture.laws, strict=True):
        for share_of_copy, widening in tails:
            wider = law.deviations * (1 + widening / np.sqrt(max(len(law.deviations), 1)))
            copy = law._replace(deviations=np.minimum(wider, np.maximum(law.deviations, 1)))
            parts.append((share * share_of_copy, NormalMixture.of(copy)))
    return NormalMixture.blend(parts)
