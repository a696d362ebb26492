"""Stationary Gaussian fields as sums of Fourier modes, with noise that is indexed by frequency."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.argument_checks import positive
from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import ArrayLike, Key, Shape
from jaxmlmc.random.circulant_embedding import MAX_MODES_PER_AXIS_3D, frequencies, has_cosine_and_sine, mode_amplitudes
from jaxmlmc.random.draws import as_shape, normal

_MAX_MODES_FOR_MATRIX = 128
"""Up to this many modes along an axis, a matrix product beats an FFT."""
_MAX_SMOOTHNESS = 30
"""Beyond this smoothness, the Bessel function in Matérn's covariance overflows near 0."""


def gaussian_field(key: Key, shape: int | Sequence[int], *, length: ArrayLike, smoothness: float = 0.5) -> jax.Array:
    r"""Return a stationary Gaussian field on a regular grid of the unit interval, square or cube.

    It has mean 0 and variance 1. Points a distance ``r`` apart, in units of ``length``, have Matérn's covariance with
    ``nu = smoothness``:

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
    given_lengths = cast(Iterable[object], length) if np.ndim(length) else [length] * len(shape)
    lengths = tuple(positive("length", each) for each in given_lengths)
    if len(lengths) != len(shape):
        raise ValueError(f"length must be one number, or one for each of the {len(shape)} axes; got {length!r}")
    if smoothness != math.inf and positive("smoothness", smoothness) > _MAX_SMOOTHNESS:
        raise ValueError(f"smoothness must be at most {_MAX_SMOOTHNESS}, or inf; got {smoothness!r}")
    return _field(key, shape, lengths, float(smoothness))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _field(key: Key, shape: Shape, lengths: tuple[float, ...], smoothness: float) -> jax.Array:
    """Compute :func:`gaussian_field` for arguments that have been checked."""
    amplitudes = mode_amplitudes(shape, lengths, smoothness)
    noise = _mode_noise(key, amplitudes.shape)
    return _synthesise(noise * amplitudes.astype(noise.dtype), shape)


@functools.partial(jax.jit, static_argnums=(1, 2))
def square_field(normals: jax.Array, points: int, length: float) -> jax.Array:
    """Return a field with the law of ``gaussian_field(key, (points, points), length=length)``, from normal numbers.

    ``normals`` is a vector of ``square_field_size(points, length)`` numbers. Its first ``n**2`` drive the first ``n``
    modes along both axes, so the lowest frequencies come first, and a coarser grid takes a leading part.
    """
    amplitudes = mode_amplitudes((points, points), (length, length), 0.5)
    if normals.shape != (amplitudes.size,):
        raise ValueError(f"a field on {points} points a side takes {amplitudes.size} inputs, got {normals.shape}")
    row, column = np.indices(amplitudes.shape, np.int32)
    position = np.maximum(row, column) ** 2 + 2 * np.minimum(row, column) + np.where(row > column, 1, 0)
    noise = jnp.asarray(normals, float).at[position].get(unique_indices=True, mode="promise_in_bounds")
    return _synthesise(noise * amplitudes.astype(noise.dtype), (points, points))


@functools.lru_cache(maxsize=64)
def square_field_size(points: int, length: float) -> int:
    """Return the number of normal numbers that :func:`square_field` takes."""
    return mode_amplitudes((points, points), (length, length), 0.5).size


def _mode_noise(key: Key, modes: Shape) -> jax.Array:
    """Return normal numbers of the shape ``modes``. Each depends on its position, and not on how many there are.

    Each row along the last axis is one draw, whose index has the row's position along the other axes as its digits.
    """
    rows = np.zeros(1, np.uint32)
    for count in modes[:-1]:
        rows = (rows[:, None] * np.uint32(MAX_MODES_PER_AXIS_3D) + np.arange(count, dtype=np.uint32)).ravel()
    return jax.vmap(lambda row: normal(key, modes[-1], index=row))(rows).reshape(modes)


def _synthesise(coefficients: jax.Array, shape: Shape) -> jax.Array:
    """Sum the modes along each axis in turn, and return the part of the torus that is the cube, of this ``shape``.

    The modes of an axis are, in order: the constant, then the cosine and the sine of frequency 1, 2 and so on.
    """
    field = coefficients
    for points in reversed(shape):
        sum_modes = _sum_by_matrix if field.shape[-1] <= _MAX_MODES_FOR_MATRIX else _sum_by_fft
        field = jnp.moveaxis(sum_modes(field, points), -1, 0)
    return field


def _sum_by_matrix(coefficients: jax.Array, points: int) -> jax.Array:
    """Return the sum of the modes at the first grid points, ``(..., points)``, from coefficients ``(..., modes)``."""
    modes = coefficients.shape[-1]
    mode = np.arange(modes)[:, None]
    is_cosine = (mode % 2 == 1) | (mode == 0)
    angle = 2 * np.pi / modes * frequencies(modes)[:, None] * np.arange(points)
    basis = np.where(is_cosine, np.cos(angle), np.sin(angle))
    return jnp.tensordot(coefficients, basis.astype(coefficients.dtype), 1, precision="highest")


def _sum_by_fft(coefficients: jax.Array, points: int) -> jax.Array:
    """Return what :func:`_sum_by_matrix` does, by an inverse real FFT."""
    modes = coefficients.shape[-1]
    # An inverse real FFT counts each frequency twice, but for the constant and the highest of an even number.
    share = np.where(has_cosine_and_sine(modes), 0.5, 1).astype(coefficients.dtype)
    scaled = coefficients * jnp.broadcast_to(share, coefficients.shape)
    # With an even number of modes, the highest frequency has no sine, and gets a zero in its place.
    missing_sines = 1 if modes % 2 == 0 else 0
    waves = jnp.pad(scaled[..., 1:], [(0, 0)] * (scaled.ndim - 1) + [(0, missing_sines)])
    constant = lax.complex(scaled[..., :1], jnp.zeros_like(scaled[..., :1]))
    harmonics = lax.complex(waves[..., ::2], -waves[..., 1::2])
    spectrum = jnp.concatenate([constant, harmonics], -1)
    return jnp.fft.irfft(spectrum, modes)[..., :points] * modes
