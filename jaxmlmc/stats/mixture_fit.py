"""Fits a proposal to weighted points, and takes from them only what stands clear of their noise.

A mean that is off by ``delta`` multiplies the variance of the weights by ``exp(|delta|**2)``, and the mean of ``n``
points in ``d`` dimensions is off by ``sqrt(d / n)``. So a fit starts from the standard normal law, and departs from it
only in the directions that are known to matter, or that the points show plainly.
"""

from collections.abc import Sequence

import numpy as np

from jaxmlmc.stats.normal_mixture import NormalMixture, SpikedNormal, effective_samples, log_sum_exp

WIDENING = 1.2
"""Fitted standard deviations below 1 are raised by this factor, since a law that is too narrow costs far more than one
that is too wide."""
FEWEST_POINTS = 8
"""A law is fitted again only if it has so many effective points."""


def fit_normal(points: np.ndarray, weights: np.ndarray, subspaces: Sequence[np.ndarray]) -> SpikedNormal:
    """Return a normal law for weighted points.

    The rows of each of the ``subspaces`` span directions that are known to matter. Each is fitted on its own, across
    the earlier ones, and then the rest of the space is. A fit in fewer dimensions can tell more from noise.
    """
    count = effective_samples(weights)
    weights = weights / weights.sum()
    mean = weights @ points
    spread = (points - mean) * np.sqrt(weights * count / (count - 1))[:, None]

    fitted_mean = np.zeros(len(mean))
    directions, deviations = np.zeros((0, len(mean))), np.zeros(0)
    for subspace in subspaces:
        basis = span(subspace - subspace @ directions.T @ directions)
        if len(basis):
            part = _fit_within(mean @ basis.T, spread @ basis.T, len(basis), weights)
            across_spikes = span(np.eye(len(basis)) - part.directions.T @ part.directions)
            fitted_mean += part.mean @ basis
            directions = np.vstack([directions, part.directions @ basis, across_spikes @ basis])
            deviations = np.r_[deviations, part.deviations, np.full(len(across_spikes), part.scale)]
    rest = SpikedNormal.round(np.zeros(len(mean)))
    if len(directions) < len(mean):
        mean_across, spread_across = (x - x @ directions.T @ directions for x in (mean, spread))
        rest = _fit_within(mean_across, spread_across, len(mean) - len(directions), weights)
    deviations = np.r_[deviations, rest.deviations]
    return SpikedNormal(
        mean=fitted_mean + rest.mean,
        directions=np.vstack([directions, rest.directions]),
        deviations=np.maximum(deviations, np.minimum(WIDENING * deviations, 1)),
        scale=rest.scale,
    )


def _fit_within(mean: np.ndarray, spread: np.ndarray, dimension: int, weights: np.ndarray) -> SpikedNormal:
    """Return the law of weighted points with this ``mean`` and the covariance ``spread.T @ spread``, less noise.

    The points lie in a space of this ``dimension``. An eigenvalue is a spike if it is outside the range that noise
    gives, ``(1 +- sqrt(dimension / count))**2`` for ``count`` effective points (Marchenko and Pastur, 1967). Across
    the spikes, the mean is shrunk towards 0 (James and Stein, 1961).
    """
    count = effective_samples(weights)
    _, singular_values, axes = np.linalg.svd(spread, full_matrices=False)
    variances, axes = singular_values[:dimension] ** 2, axes[:dimension]
    average = variances.sum() / dimension
    reach = (np.sqrt(dimension) + 1.5) / np.sqrt(count)
    # A point that is heavier than the rest adds an eigenvalue of its own: its weight times its squared length.
    largest = (1 + reach) ** 2 + (weights.max() - 1 / count) * (np.sqrt(dimension) + 1.5) ** 2
    is_spike = (variances > average * largest) | (variances < average * max(1 - reach, 0) ** 2)
    spikes, others = axes[is_spike], dimension - is_spike.sum()
    variance = variances[~is_spike].sum() / others if others else 1.0
    if abs(variance - 1) < 2 * np.sqrt(2 / count / max(others, 1)):
        variance = 1.0

    along_spikes = mean @ spikes.T @ spikes
    across_spikes = mean - along_spikes
    noise = others * variance / count
    kept_share = max(1 - 1.5 * noise / max(across_spikes @ across_spikes, 1e-300), 0)
    deviations = np.sqrt(np.maximum(variances[is_spike], 1e-12))
    return SpikedNormal(along_spikes + kept_share * across_spikes, spikes, deviations, max(np.sqrt(variance), 1e-6))


def refit(
    mixture: NormalMixture, subspaces: Sequence[Sequence[np.ndarray]], points: np.ndarray, weights: np.ndarray
) -> NormalMixture:
    """Return the mixture after one step of expectation maximisation. Each law has its own ``subspaces``."""
    logarithms = mixture.log_ratios(points)
    by_law = np.exp(logarithms - log_sum_exp(logarithms)) * weights
    laws = []
    for law, own_subspaces, own in zip(mixture.laws, subspaces, by_law, strict=True):
        matters = own > 1e-4 * own.max()
        has_enough = effective_samples(own) >= FEWEST_POINTS and own.sum() > 1e-3 * weights.sum()
        laws.append(fit_normal(points[matters], own[matters], own_subspaces) if has_enough else law)
    shares = np.maximum(by_law.sum(1) / weights.sum(), 1e-12)
    return NormalMixture(shares / shares.sum(), laws)


def clipped(log_weights: np.ndarray, count: int) -> np.ndarray:
    """Return weights of which the ``count`` largest are 1, so that a fit never rests on fewer points than that.

    This is the clipping of Koblents and Miguez (2015). The fit then goes only part of the way to its target.
    """
    ceiling = np.sort(log_weights)[-count:][0]
    return np.exp(np.minimum(log_weights - ceiling, 0))


def span(vectors: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis for the rows of ``vectors``, which are about 1 long, but for slight differences."""
    if not len(vectors):
        return vectors
    _, singular_values, axes = np.linalg.svd(vectors, full_matrices=False)
    return axes[singular_values > 0.2]
