"""Stationary Gaussian fields by circulant embedding, with noise that is indexed by frequency."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.argument_checks import positive
from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Array
from jaxmlmc.random.draws import as_shape, normal

_PERIODS = (3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # sides of the torus, in sides of the unit cube
_SOUGHT, _ACCEPTED = 3e-7, 1e-5  # covariance lost to negative eigenvalues: on the trial grid, and on any other
_NEGLIGIBLE = 1e-4  # a covariance across the cube that needs no taper
_TRIAL = (2**13, 2**9, 96)  # points along a side of the torus on which a period is tried, by dimension
_DENSE = 128  # up to this many modes, a matrix product beats an FFT
_MOST_POINTS, _MOST_MODES_3D = 2**28, 2**16  # a gigabyte of float32; and what a 32-bit row number can hold
_SMOOTHEST = 30  # beyond it, Bessel's function overflows near 0


def gaussian_field(key: jax.Array, shape: int | Sequence[int], *, length: Array, smoothness: float = 0.5) -> jax.Array:
    r"""A stationary Gaussian field with mean 0 and variance 1, on a regular grid of the unit interval, square or cube.

    Points a distance ``r`` apart, in units of ``length``, have Matérn's covariance with ``nu = smoothness``:

    .. math::
        C(r) = \frac{2^{1 - \nu}}{\Gamma(\nu)} (\sqrt{2 \nu} r)^\nu K_\nu(\sqrt{2 \nu} r)

    One key is one field on every grid. Each grid has the exact covariance, and its Fourier modes take the same noise
    as those of any other grid, so that the values converge as the grid is refined. No finer grid is generated.

    Args:
        key: Any JAX key.
        shape: Points along each of one to three axes. An axis of ``n`` points is ``linspace(0, 1, n)``.
        length: The correlation length, or one for each axis. It cannot be traced.
        smoothness: 0.5 gives ``exp(-r)``, and ``inf`` gives ``exp(-r**2 / 2)``.

    Example:
        >>> coarse, fine = (gaussian_field(jax.random.key(0), n, length=0.2, smoothness=2.5) for n in (33, 65))
        >>> bool(abs(coarse - fine[::2]).max() < 0.05)
        True

    Reference:
        Dietrich and Newsam (1997), *Fast and exact simulation of stationary Gaussian processes through circulant
        embedding of the covariance matrix*.
    """
    shape = as_shape(shape)
    if not 1 <= len(shape) <= 3 or min(shape) < 2:
        raise ValueError(f"shape must have one to three axes, each of at least 2 points; got {shape}")
    if is_traced([length, smoothness]):
        raise TypeError("length and smoothness set the size of the embedding, so they cannot be traced or come in args")
    lengths = tuple(positive("length", x) for x in (length if np.ndim(length) else [length] * len(shape)))
    if len(lengths) != len(shape):
        raise ValueError(f"length must be one number, or one for each of the {len(shape)} axes; got {length!r}")
    if smoothness != math.inf and positive("smoothness", smoothness) > _SMOOTHEST:
        raise ValueError(f"smoothness must be at most {_SMOOTHEST}, or inf; got {smoothness!r}")
    return _field(key, shape, lengths, float(smoothness))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _field(key: jax.Array, shape: tuple[int, ...], lengths: tuple[float, ...], smoothness: float) -> jax.Array:
    amplitudes = _amplitudes(shape, lengths, smoothness)
    noise = _noise(key, amplitudes.shape)
    return _synthesise(noise * amplitudes.astype(noise.dtype), shape)


def _noise(key: jax.Array, modes: tuple[int, ...]) -> jax.Array:
    """A normal number for each mode, which depends on the mode's position and not on how many modes there are."""
    rows = np.zeros(1, np.uint32)
    for count in modes[:-1]:
        rows = (rows[:, None] * np.uint32(_MOST_MODES_3D) + np.arange(count, dtype=np.uint32)).ravel()
    return jax.vmap(lambda row: normal(key, modes[-1], index=row))(rows).reshape(modes)


def _synthesise(coefficients: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Sum the modes along each axis in turn, and keep the part of the torus that is the cube.

    The modes of an axis are, in order: the constant, then the cosine and the sine of frequency 1, 2 and so on.
    """
    x = coefficients
    for points in reversed(shape):
        modes = x.shape[-1]
        if modes <= _DENSE:
            order = np.arange(modes)[:, None]
            angle = 2 * np.pi / modes * _frequencies(modes)[:, None] * np.arange(points)
            basis = np.where((order % 2 == 1) | (order == 0), np.cos(angle), np.sin(angle))
            x = jnp.tensordot(x, basis.astype(x.dtype), 1, precision="highest")
        else:
            # An inverse real FFT counts each frequency twice, but for the constant and the highest of an even number.
            share = np.where(_is_paired(modes), 0.5, 1).astype(x.dtype)
            x = x * jnp.broadcast_to(share, x.shape)
            rest = jnp.pad(x[..., 1:], [(0, 0)] * (x.ndim - 1) + [(0, 1 - modes % 2)])
            spectrum = jnp.concatenate(
                [lax.complex(x[..., :1], jnp.zeros_like(x[..., :1])), lax.complex(rest[..., ::2], -rest[..., 1::2])], -1
            )
            x = jnp.fft.irfft(spectrum, modes)[..., :points] * modes
        x = jnp.moveaxis(x, -1, 0)
    return x


def _frequencies(modes: int) -> np.ndarray:
    return (np.arange(modes) + 1) // 2


def _is_paired(modes: int) -> np.ndarray:
    """Whether a mode's frequency has both a cosine and a sine on the grid."""
    return 2 * _frequencies(modes) % modes != 0


def _amplitudes(shape: tuple[int, ...], lengths: tuple[float, ...], smoothness: float) -> np.ndarray:
    """The standard deviation of each mode's coefficient."""
    periods = _periods(lengths, smoothness)
    cells = tuple(n - 1 for n in shape)
    modes = [period * n for period, n in zip(periods, cells, strict=True)]
    if math.prod(modes) > _MOST_POINTS or (len(modes) == 3 and max(modes) > _MOST_MODES_3D):
        raise ValueError(f"shape {shape} with length {lengths} needs an embedding of {modes} points, which is too many")
    spectrum = _spectrum(cells, periods, lengths, smoothness)
    if (lost := _lost(spectrum)) > _ACCEPTED:
        raise ValueError(
            f"the embedding of length {lengths} and smoothness {smoothness} on shape {shape} would change the "
            f"covariance by {lost:.1g}; try a slightly different length"
        )
    variance = np.maximum(spectrum, 0)[np.ix_(*map(_frequencies, modes))]
    return np.sqrt(variance * functools.reduce(np.multiply.outer, [1.0 + _is_paired(n) for n in modes]))


@functools.lru_cache(maxsize=64)
def _periods(lengths: tuple[float, ...], smoothness: float) -> tuple[int, ...]:
    """The smallest torus with no negative eigenvalue. All grids share it, or their modes would not be the same."""
    short = _matern(1 / np.array(lengths), smoothness) < _NEGLIGIBLE
    for periods in [tuple(2 if brief else 3 for brief in short), *((period,) * len(short) for period in _PERIODS)]:
        cells = tuple(max(_TRIAL[len(lengths) - 1] // side, 3) for side in periods)
        if _lost(_spectrum(cells, periods, lengths, smoothness)) <= _SOUGHT:
            return periods
    raise ValueError(
        f"length {lengths} is too long for smoothness {smoothness}: no embedding up to {_PERIODS[-1]} times the size "
        "of the domain is positive. Such a field is nearly a polynomial; use a few terms of its expansion"
    )


def _spectrum(
    cells: tuple[int, ...], periods: tuple[int, ...], lengths: tuple[float, ...], smoothness: float
) -> np.ndarray:
    """The eigenvalues of the embedding, scaled to sum to 1.

    Lags beyond 1 never occur in the cube, so the covariance may be anything there. It is tapered smoothly to 0 before
    it is wrapped round the torus. A sharp cut would need ever more padding as the grid is refined.
    """
    from scipy import fft

    lags = [np.arange((period - 1) * n + 1) / n for period, n in zip(periods, cells, strict=True)]
    squares = [(lag / length) ** 2 for lag, length in zip(lags, lengths, strict=True)]
    covariance = _matern(np.sqrt(functools.reduce(np.add.outer, squares)), smoothness)
    for lag, period, n in zip(lags, periods, cells, strict=True):
        t = np.clip((lag - 1) / max(period - 2, 1), 0, 1)
        taper = 1 - t**5 * (126 - 420 * t + 540 * t**2 - 315 * t**3 + 70 * t**4) if period > 2 else 1 - (lag == 1) / 2
        tapered = np.moveaxis(covariance, 0, -1) * taper
        tapered = np.pad(tapered, [(0, 0)] * (tapered.ndim - 1) + [(0, n)])
        covariance = (tapered + tapered[..., ::-1])[..., :-1]
    return fft.fftn(covariance).real / covariance.size


def _lost(spectrum: np.ndarray) -> float:
    """The most by which a covariance changes when the negative eigenvalues are set to 0."""
    return float(-np.minimum(spectrum, 0).sum())


def _matern(distance: np.ndarray, smoothness: float) -> np.ndarray:
    from scipy.special import gammaln, kve

    if smoothness == math.inf:
        return np.exp(-(distance**2) / 2)
    s = np.minimum(math.sqrt(2 * smoothness) * distance, 1e3)
    if (factor := {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}.get(smoothness)) is not None:
        return np.polyval(factor, s) * np.exp(-s)
    safe = np.maximum(s, 1e-8)
    scale = (1 - smoothness) * math.log(2) - gammaln(smoothness)
    return np.where(s > 0, np.exp(scale + smoothness * np.log(safe) - safe) * kve(smoothness, safe), 1.0)
