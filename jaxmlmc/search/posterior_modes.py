"""Finds the modes of a posterior by climbing from many starts at once, and gives each its Laplace approximation.

The *height* of a point is the logarithm of the likelihood times the standard normal density, less that density's
constant. Points are the rows of an array ``(n, dimension)``.
"""

from typing import NamedTuple

import numpy as np

from jaxmlmc.search.likelihood import LEAST_INFORMATION, LogLikelihood
from jaxmlmc.stats.normal_mixture import NormalMixture, SpikedNormal, log_sum_exp

MOST_STEPS = 80
"""The most steps of a climb. One that is exact takes about as many as the data inform directions."""
TRIAL_LENGTHS = np.array([16, 2, 1 / 4, 1 / 64])
"""The lengths that each step tries, as multiples of the last step's."""
LONGEST_STEP = 2.0
"""The longest step, in prior standard deviations per coordinate, so that a climb keeps to its own hill."""
LEAST_GAIN, PATIENCE = 0.01, 2
"""A climb ends once so many steps in a row have gained less height than this."""
MOST_MODES = 16
"""The most modes that get a Laplace approximation."""
EXPLAINED_HEIGHT = 2.0
"""A summit belongs to a known mode unless it is this much higher than that mode's approximation makes it."""
CURVATURE_STEP = 0.01
"""The step over which gradients are compared to give the curvature, in prior standard deviations."""
MOST_CURVATURES = 128
"""In more dimensions than this, the curvature is taken within the span of so many random products with the Hessian."""


class Modes(NamedTuple):
    """What the climbs on one level have found.

    Attributes:
        laws: The Laplace approximation of each mode.
        log_masses: The logarithm of the evidence that each approximation gives its mode.
        summits: The ends of the climbs that none of the laws explains, because there are too many.
        log_likelihoods: The log-likelihood at each of those.
    """

    laws: list[SpikedNormal]
    log_masses: np.ndarray
    summits: np.ndarray
    log_likelihoods: np.ndarray

    @property
    def log_shares(self) -> np.ndarray:
        """The logarithm of each mode's share of the evidence."""
        return self.log_masses - log_sum_exp(self.log_masses)

    def mixture(self, least_share: float) -> NormalMixture:
        """Return the mixture of the modes that have at least this share."""
        shares = np.exp(self.log_shares)
        return NormalMixture.blend(zip(shares * (shares >= least_share), map(NormalMixture.of, self.laws), strict=True))


def find_modes(likelihood: LogLikelihood, starts: np.ndarray, rng: np.random.Generator) -> Modes | None:
    """Return the modes that climbs from these starts reach, or ``None`` without gradients or a possible start."""
    first = _heights_and_slopes(likelihood, starts)
    if first is None or not np.isfinite(first[0]).any():
        return None
    is_possible = np.isfinite(first[0])
    summits, heights = _climb(likelihood, starts[is_possible], first[0][is_possible], first[1][is_possible])
    log_likelihoods = heights + (summits**2).sum(1) / 2

    laws: list[SpikedNormal] = []
    log_masses = []
    is_open = np.ones(len(summits), bool)
    while is_open.any() and len(laws) < MOST_MODES:
        highest = np.where(is_open, heights, -np.inf).argmax()
        law = _laplace(likelihood, summits[highest], rng)
        laws.append(law)
        log_masses.append(heights[highest] + np.log(law.deviations).sum())
        is_open &= log_likelihoods > log_masses[-1] + law.log_ratio(summits) + EXPLAINED_HEIGHT
        is_open[highest] = False
    return Modes(laws, np.array(log_masses), summits[is_open], log_likelihoods[is_open])


def _heights_and_slopes(likelihood: LogLikelihood, points: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    found = likelihood.with_gradients(points)
    return None if found is None else (found[0] - (points**2).sum(1) / 2, found[1] - points)


def _climb(
    likelihood: LogLikelihood, points: np.ndarray, heights: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the summits and their heights, by the BFGS method. All climbs share two batches of calls for each step."""
    history: list[tuple[np.ndarray, np.ndarray]] = []
    lengths = 1 / np.maximum(np.linalg.norm(slopes, axis=1), 1) / 4
    idle_steps = np.zeros(len(points))
    for _ in range(MOST_STEPS):
        active = np.flatnonzero(idle_steps < PATIENCE)
        if not len(active):
            break
        directions = _newton_directions(slopes, history)[active]
        tried = _step_lengths(likelihood, points[active], heights[active], slopes[active], directions, lengths[active])
        steps = tried[:, None] * directions
        found = _heights_and_slopes(likelihood, points[active] + steps)
        assert found is not None
        new_heights, new_slopes = found
        gain = new_heights - heights[active]
        idle_steps[active] = np.where(gain < LEAST_GAIN, idle_steps[active] + 1, 0)
        lengths[active] = np.where(gain > 0, tried, tried / TRIAL_LENGTHS[0])

        risen = active[gain > 0]
        moves = np.zeros(points.shape)
        moves[risen] = steps[gain > 0]
        falls_of_slope = np.zeros(points.shape)
        falls_of_slope[risen] = slopes[risen] - new_slopes[gain > 0]
        history.append((moves, falls_of_slope))
        points = points + moves
        slopes = slopes - falls_of_slope
        heights[risen] = new_heights[gain > 0]
    return points, heights


def _newton_directions(slopes: np.ndarray, history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Return the slopes times the inverse curvature that BFGS builds on the prior's, by the two-loop recursion."""
    directions = slopes.copy()
    undone = []
    for moves, falls in reversed(history):
        curvature = _dot(moves, falls)
        inverse = 1 / np.where(curvature > 1e-12, curvature, np.inf)
        amount = inverse * _dot(moves, directions)
        directions -= amount[:, None] * falls
        undone.append((moves, falls, inverse, amount))
    for moves, falls, inverse, amount in reversed(undone):
        directions += (amount - inverse * _dot(falls, directions))[:, None] * moves
    return directions


def _step_lengths(
    likelihood: LogLikelihood,
    points: np.ndarray,
    heights: np.ndarray,
    slopes: np.ndarray,
    directions: np.ndarray,
    last_lengths: np.ndarray,
) -> np.ndarray:
    """Try some lengths along each direction, and return the top of the parabola through the best of them."""
    longest = np.minimum(LONGEST_STEP / np.maximum(np.abs(directions).max(1), 1e-30), 2)
    lengths = np.minimum(last_lengths[:, None] * TRIAL_LENGTHS, longest[:, None])
    trials = (points[:, None] + lengths[:, :, None] * directions[:, None]).reshape(-1, points.shape[1])
    gains = (likelihood(trials) - (trials**2).sum(1) / 2).reshape(lengths.shape) - heights[:, None]
    best = np.where(gains.max(1) > 0, gains.argmax(1), len(TRIAL_LENGTHS) - 1)
    length = lengths[np.arange(len(points)), best]
    gain = gains[np.arange(len(points)), best]
    linear_gain = np.maximum(_dot(slopes, directions) * length, 1e-30)
    top = linear_gain / np.maximum(2 * (linear_gain - gain), linear_gain / 4)
    return np.minimum(length * np.maximum(top, TRIAL_LENGTHS[-1]), longest)


def _laplace(likelihood: LogLikelihood, summit: np.ndarray, rng: np.random.Generator) -> SpikedNormal:
    """Return the normal law with the curvature at a summit. It is nowhere wider than the prior."""

    def times_curvature(directions: np.ndarray) -> np.ndarray:
        found = likelihood.with_gradients(np.vstack([summit, summit + CURVATURE_STEP * directions]))
        assert found is not None
        _, gradients = found
        return (gradients[0] - gradients[1:]) / CURVATURE_STEP

    dimension = len(summit)
    if dimension <= MOST_CURVATURES:
        basis = np.eye(dimension)
    else:
        probes = rng.standard_normal((MOST_CURVATURES, dimension)) / np.sqrt(dimension)
        basis = np.linalg.qr(times_curvature(probes).T)[0].T
    curvature = times_curvature(basis) @ basis.T
    information, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    is_informed = information > LEAST_INFORMATION
    return SpikedNormal(summit, axes.T[is_informed] @ basis, (1 + information[is_informed]) ** -0.5, 1.0)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", first, second)
