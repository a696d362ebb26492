"""The amplitudes of the Fourier modes of a Matérn field, by circulant embedding (Dietrich and Newsam, 1997).

The unit cube is placed in a larger torus, on which the covariance matrix is circulant, so that an FFT gives its
eigenvalues. A *period* is a side of that torus, in sides of the cube. All of this runs on the host.
"""

import functools
import math

import numpy as np

from jaxmlmc.common.types import Shape

MAX_MODES_PER_AXIS_3D = 2**16
"""The most modes along an axis in three dimensions, where a 32-bit index must hold the position along two axes."""
_MAX_TORUS_POINTS = 2**28
"""The most points of an embedding. So many take a gigabyte in float32."""
_PERIODS = (3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
"""The periods that are tried, in order."""
_TRIAL_POINTS = {1: 2**13, 2: 2**9, 3: 96}
"""For each dimension, the points along a side of the torus on which a period is tried."""
_MAX_ERROR_ON_TRIAL_GRID = 3e-7
"""The covariance that may be lost to negative eigenvalues on the grid on which a period is chosen."""
_MAX_ERROR = 1e-5
"""The covariance that may be lost to negative eigenvalues on any other grid."""
_NEGLIGIBLE_COVARIANCE = 1e-4
"""A covariance across the cube that is smaller than this needs no taper, so that a period of 2 can serve."""
_MATERN_POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}
"""For these smoothnesses, Matérn's covariance is ``exp(-s)`` times a polynomial in ``s``, highest power first."""


def frequencies(modes: int) -> np.ndarray:
    """Return the frequency of each mode along an axis: 0 for the constant, and then 1, 1, 2, 2 and so on."""
    return (np.arange(modes) + 1) // 2


def has_cosine_and_sine(modes: int) -> np.ndarray:
    """Return, for each mode along an axis, whether its frequency has both a cosine and a sine on the grid."""
    return 2 * frequencies(modes) % modes != 0


def mode_amplitudes(shape: Shape, lengths: tuple[float, ...], smoothness: float) -> np.ndarray:
    """Return the standard deviation of each mode's coefficient, for a field on a grid of this ``shape``.

    The result has as many modes along each axis as the torus has points.
    """
    periods = _smallest_periods(lengths, smoothness)
    cells = tuple(points - 1 for points in shape)
    modes = [period * count for period, count in zip(periods, cells, strict=True)]
    if math.prod(modes) > _MAX_TORUS_POINTS or (len(modes) == 3 and max(modes) > MAX_MODES_PER_AXIS_3D):
        raise ValueError(f"shape {shape} with length {lengths} needs an embedding of {modes} points, which is too many")
    eigenvalues = _eigenvalues(cells, periods, lengths, smoothness)
    error = _covariance_error(eigenvalues)
    if error > _MAX_ERROR:
        raise ValueError(
            f"the embedding of length {lengths} and smoothness {smoothness} on shape {shape} would change the "
            f"covariance by {error:.1g}; try a slightly different length"
        )
    variances = np.maximum(eigenvalues, 0)[np.ix_(*map(frequencies, modes))]
    # A cosine and a sine stand for a frequency and its negative, and so each has the variance of both.
    multiplicities = [np.where(has_cosine_and_sine(count), 2.0, 1.0) for count in modes]
    return np.sqrt(variances * functools.reduce(np.multiply.outer, multiplicities))


@functools.lru_cache(maxsize=64)
def _smallest_periods(lengths: tuple[float, ...], smoothness: float) -> tuple[int, ...]:
    """Return the period along each axis of the smallest torus whose negative eigenvalues are negligible.

    All grids share that torus, or their modes would not be the same.
    """
    dimension = len(lengths)
    across_cube = _matern(1 / np.array(lengths), smoothness)
    tightest = tuple(2 if covariance < _NEGLIGIBLE_COVARIANCE else 3 for covariance in across_cube)
    for periods in [tightest, *((period,) * dimension for period in _PERIODS)]:
        cells = tuple(max(_TRIAL_POINTS[dimension] // period, 3) for period in periods)
        if _covariance_error(_eigenvalues(cells, periods, lengths, smoothness)) <= _MAX_ERROR_ON_TRIAL_GRID:
            return periods
    raise ValueError(
        f"length {lengths} is too long for smoothness {smoothness}: no embedding up to {_PERIODS[-1]} times the size "
        "of the domain is positive. Such a field is nearly a polynomial; use a few terms of its expansion"
    )


def _eigenvalues(cells: Shape, periods: tuple[int, ...], lengths: tuple[float, ...], smoothness: float) -> np.ndarray:
    """Return the eigenvalues of the embedding, scaled to sum to 1. Each axis has ``period * cells`` of them.

    Lags beyond 1 never occur in the cube, so the covariance may be anything there. It is tapered smoothly to 0 before
    it is wrapped round the torus. A sharp cut would need ever more padding as the grid is refined.
    """
    from scipy import fft

    lags = [np.arange((period - 1) * count + 1) / count for period, count in zip(periods, cells, strict=True)]
    squares = [(lag / length) ** 2 for lag, length in zip(lags, lengths, strict=True)]
    distance = np.sqrt(functools.reduce(np.add.outer, squares))
    covariance = _matern(distance, smoothness)
    # Each pass wraps the first axis and moves it to the end, so that the axes end in their own order.
    for lag, period, count in zip(lags, periods, cells, strict=True):
        tapered = np.moveaxis(covariance, 0, -1) * _taper(lag, period)
        padded = np.pad(tapered, [(0, 0)] * (tapered.ndim - 1) + [(0, count)])
        covariance = (padded + padded[..., ::-1])[..., :-1]
    return fft.fftn(covariance).real / covariance.size


def _taper(lag: np.ndarray, period: int) -> np.ndarray:
    """Return the weight of the covariance at each lag. It is 1 within the cube, and falls to 0 at ``period - 1``.

    A period of 2 leaves no room for that. The lag 1 then meets its own mirror image, and so has half the weight.
    """
    if period == 2:
        return np.where(lag == 1, 0.5, 1.0)
    t = np.clip((lag - 1) / (period - 2), 0, 1)
    return 1 - t**5 * (126 - 420 * t + 540 * t**2 - 315 * t**3 + 70 * t**4)


def _covariance_error(eigenvalues: np.ndarray) -> float:
    """Return the most by which a covariance changes when the negative eigenvalues are set to 0."""
    return float(-np.minimum(eigenvalues, 0).sum())


def _matern(distance: np.ndarray, smoothness: float) -> np.ndarray:
    """Return Matérn's covariance at each ``distance``, which is in units of the correlation length.

    With ``nu = smoothness`` and ``s = sqrt(2 nu) distance``, it is ``2**(1 - nu) / Gamma(nu) * s**nu * K_nu(s)``.
    """
    from scipy.special import gammaln, kve

    if smoothness == math.inf:
        return np.exp(-(distance**2) / 2)
    s = np.minimum(math.sqrt(2 * smoothness) * distance, 1e3)
    if smoothness in _MATERN_POLYNOMIALS:
        return np.polyval(_MATERN_POLYNOMIALS[smoothness], s) * np.exp(-s)
    positive_s = np.maximum(s, 1e-8)
    log_constant = (1 - smoothness) * math.log(2) - gammaln(smoothness)
    # kve is the Bessel function times exp(s), which the exponent here makes up for.
    covariance = np.exp(log_constant + smoothness * np.log(positive_s) - positive_s) * kve(smoothness, positive_s)
    return np.where(s > 0, covariance, 1.0)
