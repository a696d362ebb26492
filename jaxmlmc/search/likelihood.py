"""The log-likelihood of one level as a search sees it, and the directions in which it informs the inputs."""

import collections

import numpy as np

from jaxmlmc.kernels.likelihood_outputs import LOG_OF_ZERO
from jaxmlmc.search.standard_model import StandardModel
from jaxmlmc.stats.normal_mixture import effective_samples

DIFFERENCE_STEP = 2e-3
"""The step of a central difference, in prior standard deviations."""
MOST_DIFFERENCES = 16
"""A model without a gradient gets one by differences in up to so many dimensions. Beyond, tempering costs less."""
FEW_DIMENSIONS = 24
"""Up to this dimension, all directions count as informed."""
GRADIENTS_PER_FIT, REMEMBERED_FITS = 64, 3
"""Each fit takes so many new gradients to find the informed directions, and uses those of so many fits."""
LEAST_INFORMATION = 0.05
"""A direction counts as informed from this mean square of the gradient on. Leaving it out adds about as much to the
variance of the log-weights, and fitting it would add no less."""
POINTS_PER_DIMENSION = 8
"""Without gradients, only so many leading coordinates are fitted as have this many effective points each."""


class LogLikelihood:
    """A function of points ``(n, dimension)`` of the standard normal space. It is minus infinity where the model fails.

    Attributes:
        model: The level.
        dimension: The number of standard normal numbers behind its inputs.
        has_exact_gradient: Whether JAX can differentiate it, as far as that has been tried.
    """

    def __init__(self, model: StandardModel, *, is_black_box: bool) -> None:
        self.model = model
        self.dimension = model.space.dimension
        self.has_exact_gradient = not is_black_box
        self._components = 0
        self._recent_gradients = collections.deque[np.ndarray](maxlen=REMEMBERED_FITS)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.with_quantities(points)[0]

    def with_quantities(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihoods ``(n,)`` and the flat quantities ``(components, n)``."""
        outputs = self.model.outputs(points)
        self._components = len(outputs)
        return np.where(outputs[-1] > LOG_OF_ZERO, outputs[-1], -np.inf), outputs[:-1]

    def with_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the log-likelihoods and their gradients, or ``None`` if gradients would cost too much.

        A gradient that is not finite is given as 0. A black box is called in one batch.
        """
        if (exact := self._exact_gradients(points)) is not None:
            return self(points), exact
        if self.dimension > MOST_DIFFERENCES:
            return None
        steps = DIFFERENCE_STEP * np.eye(self.dimension)
        stencil = points[:, None] + np.vstack([np.zeros(self.dimension), steps, -steps])
        values = self(stencil.reshape(-1, self.dimension)).reshape(len(points), -1)
        ahead, behind = np.split(values[:, 1:], 2, axis=1)
        with np.errstate(invalid="ignore"):
            return values[:, 0], _finite((ahead - behind) / (2 * DIFFERENCE_STEP))

    def _exact_gradients(self, points: np.ndarray) -> np.ndarray | None:
        if not self.has_exact_gradient:
            return None
        if not self._components:
            self(points[:1])
        gradients = self.model.gradients(points, 1.0 * (np.arange(self._components) == self._components - 1))
        self.has_exact_gradient = gradients is not None
        return None if gradients is None else _finite(gradients)

    def informed_subspace(
        self, points: np.ndarray, weights: np.ndarray, power: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Return orthonormal rows that span the directions in which weighted points differ from the prior.

        The points follow the prior times the likelihood to this ``power``. With gradients, the directions are the
        leading eigenvectors of their second moment (Zahm, Cui, Law, Spantini and Marzouk, 2022).
        """
        if self.dimension <= FEW_DIMENSIONS:
            return np.eye(self.dimension)
        weights = weights / weights.sum()
        gradients = self._exact_gradients(points[rng.choice(len(points), GRADIENTS_PER_FIT, p=weights)])
        if gradients is None or not gradients.any():
            return _unlike_the_prior(points, weights)
        self._recent_gradients.append(power * gradients)
        stacked = np.vstack(self._recent_gradients)
        _, sizes, directions = np.linalg.svd(stacked / np.sqrt(len(stacked)), full_matrices=False)
        informed = directions[: max((sizes**2 > LEAST_INFORMATION).sum(), 1)]
        # A gradient does not show a bound on the inputs or a discrete input, but the mean of the points does.
        mean = weights @ points
        unexplained = mean - informed.T @ (informed @ mean)
        unexplained *= unexplained**2 * effective_samples(weights) > 8 * np.log(self.dimension)
        return _spanning(informed, unexplained)


def _unlike_the_prior(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span the points' mean, and the directions whose variance is not 1 within noise.

    The noise is that of Marchenko and Pastur's law, with room for points that are not independent.
    """
    count = effective_samples(weights)
    leading = points[:, : max(int(count / POINTS_PER_DIMENSION), FEW_DIMENSIONS)]
    mean = weights @ leading
    offsets = leading - mean
    variances, axes = np.linalg.eigh((offsets.T * weights) @ offsets)
    is_informed = np.abs(np.sqrt(np.abs(variances)) - 1) > 1.2 * np.sqrt(len(mean) / count)
    return np.pad(_spanning(axes.T[is_informed], mean), ((0, 0), (0, points.shape[1] - len(mean))))


def _spanning(rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span these and the vector."""
    return np.linalg.qr(np.vstack([rows, vector]).T)[0].T if vector.any() else rows


def _finite(gradients: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(gradients), gradients, 0)
