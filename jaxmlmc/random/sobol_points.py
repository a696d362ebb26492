"""Scrambled Sobol' points, computed on the device from their index.

A coordinate is held as a 32-bit integer, whose bits are the binary digits of a number between 0 and 1.
"""

import functools
import statistics
import warnings
from collections.abc import Callable
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array
from jaxmlmc.random.draws import midpoint, polynomial
from jaxmlmc.random.sample_keys import Words, scramble
from jaxmlmc.random.threefry import stored, threefry

MAX_DIMENSIONS = 21201
"""The number of dimensions for which Joe and Kuo give direction numbers."""
_BITS = 32
"""The binary digits of a coordinate, and so the number of direction numbers of a dimension."""
_POLYNOMIALS_BY_DEGREE = (1, 1, 2, 2, 6, 6, 18, 16, 48, 60, 176, 144, 630, 756, 1800, 2048, 7710, 7776)
"""The number of primitive polynomials of degree 1, 2, and so on. The dimensions after the first use them in order."""
_CENTRAL_MIDDLE = 2.5
"""The middle of the range of ``w``, from 0 to 5, in which the normal quantile is interpolated in ``w``."""
_OUTER_MIDDLE = 3.4
"""The middle of the range of ``sqrt(w)`` in which the normal quantile is interpolated further out."""
_OUTER_HALF_WIDTH = 1.25
"""Half the width of that outer range."""


def directions(dimensions: int) -> np.ndarray:
    """Return direction numbers of shape ``(32, dimensions)``. They are Joe and Kuo's, as SciPy has them.

    Those of the first dimensions are kept in a file, since importing ``scipy.stats`` takes longer than a short run.
    The project's ``NOTICE`` has their licence.
    """
    from_file = _directions_from_file()
    if dimensions <= from_file.shape[1]:
        return from_file[:, :dimensions]
    next_power_of_two = 1 << (dimensions - 1).bit_length()
    return directions_from_scipy(min(next_power_of_two, MAX_DIMENSIONS))[:, :dimensions]


@functools.cache
def _directions_from_file() -> np.ndarray:
    with resources.files("jaxmlmc.random").joinpath("sobol_directions.npy").open("rb") as file:
        return np.load(file, allow_pickle=False)


@functools.cache
def directions_from_scipy(dimensions: int) -> np.ndarray:
    """Return the direction numbers behind SciPy's Sobol' points, of shape ``(32, dimensions)``.

    SciPy gives points only, and reaches point ``2**k`` in ``2**k`` steps. So the first numbers are read off its points,
    the recurrence of each dimension is solved for from those, and that gives the rest.
    """
    all_degrees = np.repeat(np.arange(len(_POLYNOMIALS_BY_DEGREE) + 1), (1, *_POLYNOMIALS_BY_DEGREE))
    degrees = all_degrees[:dimensions]
    numbers = _first_directions_from_points(dimensions, count=degrees[-1] + 1)
    numbers[:, 0] = 1 << np.arange(_BITS)[::-1]  # The first dimension has no polynomial.
    for degree in map(int, np.unique(degrees[1:])):
        has_degree = degrees == degree
        numbers[:, has_degree] = _continued(numbers[:, has_degree], degree)
    return numbers


def _first_directions_from_points(dimensions: int, count: int) -> np.ndarray:
    """Return a table ``(32, dimensions)`` that holds the first ``count`` direction numbers ``v``, and then zeros.

    SciPy's points are in the order of the Gray code, in which point ``2**k`` is ``v[k] ^ v[k - 1]``.
    """
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=30)
    numbers = np.zeros((_BITS, dimensions), np.uint32)
    for k in range(count):
        skipped = 2**k - engine.num_generated
        if skipped:
            engine.fast_forward(skipped)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # SciPy warns that a single point is not balanced.
            point = (engine.random(1)[0] * 2**_BITS).astype(np.uint32)
        numbers[k] = point ^ numbers[k - 1] if k else point
    return numbers


def _continued(first: np.ndarray, degree: int) -> np.ndarray:
    """Return all direction numbers ``(32, n)`` of ``n`` dimensions of one degree, from their first ``degree + 1``.

    With ``s = degree``, the numbers obey ``v[k] = v[k - s] ^ (v[k - s] >> s) ^ XOR_j taps[j] v[k - s + j]``, where
    ``0 < j < s`` and each tap is 0 or 1. The case ``k = s`` gives the taps, one binary digit at a time.
    """
    v = first.copy()
    taps = np.zeros((degree, v.shape[1]), np.uint32)
    unexplained = v[degree] ^ v[0] ^ (v[0] >> degree)
    for j in range(degree - 1, 0, -1):
        taps[j] = (unexplained >> (_BITS - 1 - j)) & 1
        unexplained ^= taps[j] * v[j]
    for k in range(degree + 1, _BITS):
        oldest = v[k - degree]
        v[k] = np.bitwise_xor.reduce(taps * v[k - degree : k]) ^ oldest ^ (oldest >> degree)
    return v


def reverse(x: Array) -> Array:
    """Return each 32-bit word with its bits in the opposite order."""
    for bits, pattern in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        shift = np.uint32(bits)
        mask = np.uint32(pattern)
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> np.uint32(16)) | (x << np.uint32(16))


def points(index: Array | range, order: np.ndarray) -> Array:
    """Return unscrambled points with their digits reversed, of shape ``(len(order), len(index))``.

    Args:
        index: The numbers of the points. A range is worked out on the host, and an array, which may be traced, on the
            device.
        order: Row ``i`` is dimension ``order[i]``. Dimensions beyond ``MAX_DIMENSIONS`` get pseudo-random points.
    """
    table = _reversed_directions(order.tobytes())
    sobol = _points_on_host(index, table) if isinstance(index, range) else _points_on_device(index, table)
    if len(order) <= MAX_DIMENSIONS:
        return sobol
    indices = np.arange(index.start, index.stop, dtype=np.uint32) if isinstance(index, range) else index
    dimension = order.astype(np.uint32)[:, None]
    pseudo_random, _ = scramble(*scramble(dimension, indices[None]))
    xp = np if isinstance(index, range) else jnp
    return xp.where(dimension < MAX_DIMENSIONS, sobol, pseudo_random)


def _points_on_host(span: range, table: np.ndarray) -> np.ndarray:
    """Return consecutive points ``(dimensions, len(span))`` from the direction numbers ``table``, ``(32, dimensions)``.

    In the order of the Gray code, a point differs from the last by the direction number of its index's lowest set bit.
    """
    index = np.arange(span.start, span.stop, dtype=np.uint32)
    lowest_set_bit = np.bitwise_count(~index & (index - np.uint32(1)))
    changes = table.T.take(lowest_set_bit, axis=1, mode="clip")
    first_gray = span.start ^ (span.start >> 1)
    is_set = ((first_gray >> np.arange(_BITS)) & 1) > 0
    changes[:, 0] = np.bitwise_xor.reduce(table[is_set], axis=0)  # The first point is worked out in full.
    return np.bitwise_xor.accumulate(changes, axis=1)


def _points_on_device(index: Array, table: np.ndarray) -> jax.Array:
    """Return any points ``(dimensions, len(index))`` from the direction numbers ``table``, ``(32, dimensions)``.

    A point is the XOR of the direction numbers at the set bits of its index's Gray code.
    """
    gray = index ^ (index >> np.uint32(1))

    def add_bit(total: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        bit, numbers = row
        return total ^ (numbers[:, None] * ((gray >> bit) & np.uint32(1))[None]), None

    zeros = jnp.zeros((table.shape[1], len(index)), np.uint32)
    bits = jnp.arange(_BITS, dtype=np.uint32)
    total, _ = lax.scan(add_bit, zeros, (bits, jnp.asarray(table)))
    return total


@functools.lru_cache(maxsize=64)
def _reversed_directions(order: bytes) -> np.ndarray:
    """Return the direction numbers ``(32, dimensions)`` with their digits reversed, in this order of the dimensions.

    ``order`` holds the bytes of an array of ints, since a cache cannot take an array as its key.
    """
    dimensions = np.frombuffer(order, int)
    numbers = directions(min(len(dimensions), MAX_DIMENSIONS))
    return np.asarray(reverse(numbers[:, dimensions % MAX_DIMENSIONS]))


def scramblings(seed: Words, order: np.ndarray, replicates: int) -> Words:
    """Return the two words that decide the scrambling of each dimension in each replicate.

    They are the ``offset`` and the ``factor`` of :func:`scrambled`, and have the shape ``(len(order), replicates)``.
    """
    dimension, replicate = np.broadcast_arrays(order.astype(np.uint32)[:, None], np.arange(replicates, dtype=np.uint32))
    return threefry(seed, (dimension, replicate))


def scrambled(x: Array, offset: Array, factor: Array) -> jax.Array:
    """Return the :func:`points` ``x`` under the :func:`scramblings` ``offset`` and ``factor``, as 32-bit integers.

    The arguments must broadcast, and the digits of the result are in their usual order.

    It is a nested scrambling in Owen's sense, from a hash in which every digit depends only on the digits before it
    (Burley (2020), *Practical Hash-based Owen Scrambling*). Sums and products carry upwards only, so they are such a
    hash of the reversed digits. The first step adds a uniform word, which makes each point exactly uniform.
    """

    def hashed() -> Array:
        y = (x + offset) * (factor | np.uint32(1))
        y = y ^ (y * np.uint32(0x9E3779B2))
        y = y + ((factor >> np.uint32(13)) | (factor << np.uint32(19)))
        y = y ^ (y * np.uint32(0x85EBCA76))
        y = y ^ (y * np.uint32(0xC2B2AE3C))
        return reverse(y)

    return jnp.asarray(stored(hashed))


def to_uniform(x: jax.Array) -> jax.Array:
    """Return 32-bit coordinates as numbers in (0, 1). Each is the middle of its cell, and so is never 0 or 1."""
    if jnp.result_type(float) == np.float64:
        return (x.astype(float) + 0.5) * 2.0**-_BITS
    return midpoint(x, 23)


def to_normal(x: jax.Array) -> jax.Array:
    """Return the standard normal quantiles of 32-bit coordinates. They reach 6.3.

    Each is taken from the nearer end, so that both tails keep all 32 bits.
    """
    is_upper = x >= np.uint32(2**31)
    cells_from_end = jnp.where(is_upper, ~x, x).astype(np.int32)
    tail = (cells_from_end.astype(float) + 0.5) * 2.0**-_BITS
    if tail.dtype == np.float64:
        from jax.scipy.special import ndtri

        size = -ndtri(tail)
    else:
        size = _float32_upper_quantile(tail)
    return jnp.where(is_upper, size, -size)


def _float32_upper_quantile(p: jax.Array) -> jax.Array:
    """Return ``-ndtri(p)`` for ``p`` below 1/2, as accurately as float32 needs, from :func:`_quantile_polynomials`."""
    w = -jnp.log(4 * p * (1 - p))
    central, outer = _quantile_polynomials()
    gap = 1 - 2 * p
    quotient = jnp.where(
        w < 5,
        polynomial(w - _CENTRAL_MIDDLE, central),
        polynomial(jnp.sqrt(jnp.abs(w)) - _OUTER_MIDDLE, outer),
    )
    return gap * quotient


@functools.cache
def _quantile_polynomials() -> tuple[list[float], list[float]]:
    """Return the coefficients of the central and the outer interpolant of ``-ndtri(p) / (1 - 2p)``.

    That quotient is smooth in ``w = -log(4p(1 - p))``, and in the root of ``w`` further out, as Giles notes in
    *Approximating the erfinv function*. It is interpolated at Chebyshev points, about the middle of each range.
    """
    ndtri = np.vectorize(statistics.NormalDist().inv_cdf)

    def quotient(w: np.ndarray) -> np.ndarray:
        gap = np.sqrt(-np.expm1(-w))  # This is 1 - 2p.
        p = np.exp(-w) / (2 * (1 + gap))
        return -ndtri(p) / gap

    def interpolant(function: Callable[[np.ndarray], np.ndarray], half_width: float) -> list[float]:
        fit = np.polynomial.Chebyshev.interpolate(function, 10, (-half_width, half_width))
        return list(map(float, fit.convert(kind=np.polynomial.Polynomial).coef))

    central = interpolant(lambda t: quotient(t + _CENTRAL_MIDDLE), half_width=_CENTRAL_MIDDLE)
    outer = interpolant(lambda t: quotient((t + _OUTER_MIDDLE) ** 2), _OUTER_HALF_WIDTH)
    return central, outer
