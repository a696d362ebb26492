"""Scrambled Sobol' points, computed on the device from their index."""

import functools
import statistics
import warnings
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array, Function
from jaxmlmc.random.draws import midpoint, polynomial
from jaxmlmc.random.sample_keys import Words, scramble
from jaxmlmc.random.threefry import stored, threefry

MAX_DIMENSIONS = 21201
_BITS = 32
_PRIMITIVE = (1, 1, 2, 2, 6, 6, 18, 16, 48, 60, 176, 144, 630, 756, 1800, 2048, 7710, 7776)
"""The number of primitive polynomials of degree 1, 2, and so on. The dimensions after the first use them in order."""
_u32 = np.uint32


def directions(dimensions: int) -> np.ndarray:
    """Direction numbers of shape ``(32, dimensions)``: Joe and Kuo's, as SciPy has them.

    Those of the first dimensions are kept in a file, since importing ``scipy.stats`` takes longer than a short run.
    """
    if dimensions <= _first_directions().shape[1]:
        return _first_directions()[:, :dimensions]
    return directions_from_scipy(min(1 << (dimensions - 1).bit_length(), MAX_DIMENSIONS))[:, :dimensions]


@functools.cache
def _first_directions() -> np.ndarray:
    with resources.files("jaxmlmc.random").joinpath("sobol_directions.npy").open("rb") as file:
        return np.load(file, allow_pickle=False)


@functools.cache
def directions_from_scipy(dimensions: int) -> np.ndarray:
    """SciPy gives points only, and reaches point 2**k in 2**k steps. So the first numbers are read off its points,
    the recurrence of each dimension is solved for from those, and that gives the rest."""
    from scipy.stats import qmc

    degrees = np.repeat(np.arange(len(_PRIMITIVE) + 1), (1, *_PRIMITIVE))[:dimensions]
    engine = qmc.Sobol(dimensions, scramble=False, bits=30)
    v = np.zeros((_BITS, dimensions), _u32)
    for k in range(degrees[-1] + 1):
        if skipped := 2**k - engine.num_generated:
            engine.fast_forward(skipped)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about the balance of a single point
            v[k] = (engine.random(1)[0] * 2**_BITS).astype(_u32) ^ (v[k - 1] if k else 0)
    v[:, 0] = 1 << np.arange(_BITS)[::-1]
    for s in map(int, np.unique(degrees[1:])):
        w = v[:, degrees == s]
        rest, taps = w[s] ^ w[0] ^ (w[0] >> s), np.zeros((s, w.shape[1]), _u32)
        for j in range(s - 1, 0, -1):
            taps[j] = (rest >> (_BITS - 1 - j)) & 1
            rest ^= taps[j] * w[j]
        for k in range(s + 1, _BITS):
            w[k] = np.bitwise_xor.reduce(taps * w[k - s : k]) ^ w[k - s] ^ (w[k - s] >> s)
        v[:, degrees == s] = w
    return v


def reverse(x: Array) -> Array:
    """The bits of each word in the opposite order."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> _u32(shift)) & _u32(mask)) | ((x & _u32(mask)) << _u32(shift))
    return (x >> _u32(16)) | (x << _u32(16))


def points(index: Array, order: np.ndarray) -> Array:
    """Unscrambled points with their digits reversed, of shape ``(len(order), len(index))``. Row i is dimension
    ``order[i]``. Those beyond ``MAX_DIMENSIONS`` get pseudo-random points. ``index`` is traced, or else a range."""
    table = _reversed_directions(order.tobytes())
    if isinstance(index, range):
        # In the order of the Gray code, each point differs from the last by the number of its lowest set bit.
        first = index.start ^ index.start >> 1
        index = np.arange(index.start, index.stop, dtype=_u32)
        x = table.T.take(np.bitwise_count(~index & (index - _u32(1))), axis=1, mode="clip")
        x[:, 0] = np.bitwise_xor.reduce(table[(first >> np.arange(_BITS)) & 1 > 0], axis=0)
        x, where = np.bitwise_xor.accumulate(x, axis=1), np.where
    else:
        gray = index ^ (index >> _u32(1))

        def step(total: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            bit, numbers = row
            return total ^ (numbers[:, None] * ((gray >> bit) & _u32(1))[None]), None

        start = jnp.zeros((len(order), len(index)), _u32)
        bits = jnp.arange(_BITS, dtype=_u32)
        x, where = lax.scan(step, start, (bits, jnp.asarray(table)))[0], jnp.where  # type: ignore[assignment]
    if len(order) <= MAX_DIMENSIONS:
        return x
    dimension = order.astype(_u32)[:, None]
    return where(dimension < MAX_DIMENSIONS, x, scramble(*scramble(dimension, index[None]))[0])


@functools.lru_cache(maxsize=64)
def _reversed_directions(order: bytes) -> np.ndarray:
    dimensions = np.frombuffer(order, int)
    return reverse(directions(min(len(dimensions), MAX_DIMENSIONS))[:, dimensions % MAX_DIMENSIONS])


def scramblings(seed: Words, order: np.ndarray, replicates: int) -> Words:
    """The two words that decide the scrambling of each dimension in each replicate."""
    dimension, replicate = np.broadcast_arrays(order.astype(_u32)[:, None], np.arange(replicates, dtype=_u32))
    return threefry(seed, (dimension, replicate))


def scrambled(x: Array, offset: Array, factor: Array) -> jax.Array:
    """:func:`points` under :func:`scramblings`, as 32-bit integers. The arguments must broadcast.

    It is a nested scrambling in Owen's sense, from a hash in which every digit depends only on the digits before it
    (Burley (2020), *Practical Hash-based Owen Scrambling*). Sums and products carry upwards only, so they are such a
    hash of the reversed digits. The first step adds a uniform word, which makes each point exactly uniform.
    """

    def hashed() -> jax.Array:
        y = (x + offset) * (factor | _u32(1))
        y = (y ^ (y * _u32(0x9E3779B2))) + (factor >> _u32(13) | factor << _u32(19))
        y = y ^ (y * _u32(0x85EBCA76))
        return reverse(y ^ (y * _u32(0xC2B2AE3C)))

    return stored(hashed)


def to_uniform(x: jax.Array) -> jax.Array:
    """The middle of each point's cell: never 0 or 1."""
    return (x.astype(float) + 0.5) * 2.0**-_BITS if jnp.result_type(float) == np.float64 else midpoint(x, 23)


def to_normal(x: jax.Array) -> jax.Array:
    """The normal quantile, taken from the nearer end so that both tails keep all 32 bits. It reaches 6.3."""
    upper = x >= _u32(2**31)
    tail = (jnp.where(upper, ~x, x).astype(np.int32).astype(float) + 0.5) * 2.0**-_BITS
    if tail.dtype == np.float64:
        from jax.scipy.special import ndtri

        size = -ndtri(tail)
    else:
        w = -jnp.log(4 * tail * (1 - tail))
        middle, outer = _quantile_series()
        size = (1 - 2 * tail) * jnp.where(
            w < 5, polynomial(w - 2.5, middle), polynomial(jnp.sqrt(jnp.abs(w)) - 3.4, outer)
        )
    return jnp.where(upper, size, -size)


@functools.cache
def _quantile_series() -> tuple[list[float], list[float]]:
    """``-ndtri(p) / (1 - 2p)`` is smooth in ``w = -log(4p(1 - p))``, and in its root further out, as Giles notes in
    *Approximating the erfinv function*. These are its interpolants at Chebyshev points."""
    ndtri = np.vectorize(statistics.NormalDist().inv_cdf)

    def quotient(w: np.ndarray) -> np.ndarray:
        gap = np.sqrt(-np.expm1(-w))
        return -ndtri(np.exp(-w) / (2 * (1 + gap))) / gap

    def series(function: Function, reach: float) -> list[float]:
        fit = np.polynomial.Chebyshev.interpolate(function, 10, (-reach, reach))
        return list(map(float, fit.convert(kind=np.polynomial.Polynomial).coef))

    return series(lambda t: quotient(t + 2.5), 2.5), series(lambda t: quotient((t + 3.4) ** 2), 1.25)
