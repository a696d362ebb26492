"""Normal and uniform numbers, of which the first do not depend on how many are drawn.

Each call of Threefry gives 64 bits, which make one number or a pair of them. Its counter is the position of that number
or pair in the draw, plus a constant for the *kind* of draw, together with the caller's ``index``.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching
from jax.typing import DTypeLike

from jaxmlmc.common.argument_checks import whole
from jaxmlmc.common.types import Array, ArrayLike, Key, Shape
from jaxmlmc.random.sample_keys import Word, Words, key_data, key_words
from jaxmlmc.random.threefry import MAX_SHORT_TABLE, implement, stored, tabulate, threefry

T = TypeVar("T")

# Each kind of draw has its own quarter of the counters. JAX's own counters start at 0, in the remaining quarter.
_NORMAL = np.uint32(1 << 30)
_UNIFORM = np.uint32(2 << 30)
_PRECISE_NORMAL = np.uint32(3 << 30)
# These two kinds are the draws of ``jax.random``, whose counter is 0 together with the position plus the index.
JAX_KEY_WORDS = np.uint32(0)
JAX_BITS = np.uint32(1)

_COS = (0.999999953434, -0.499999051388, 0.041663579675, -0.001385366899, 2.3153176e-05)
"""``cos(x)`` as a polynomial in ``x**2``, fitted at Chebyshev points of ``[-pi/2, pi/2]``, with an error below 5e-8."""
_SIN_OVER_X = (0.999999995733, -0.166666579769, 0.008333050685, -0.000198090482, 2.605166e-06)
"""``sin(x) / x`` as a polynomial in ``x**2``, fitted in the same way and as accurate."""
_MAX_SINGLE_NUMBERS = 8
"""A draw of up to this size is put together from single numbers, which XLA hands straight to whatever indexes it."""
_MIN_BATCH_LAST = 16
"""From so many samples on, a batch fills vector registers, and the noise of a long path is made with the batch last.
Needed by ``test_only_a_wide_batch_of_paths_is_made_with_the_batch_last``."""

_MappedAxes: TypeAlias = tuple[tuple[int | None, ...], ...]
"""For each enclosing ``vmap``, innermost first, the axes of the key's words and of the index that it maps over."""


def normal(
    key: Key,
    shape: int | Sequence[int] = (),
    dtype: DTypeLike | None = None,
    *,
    index: ArrayLike = 0,
    precise: bool = False,
) -> jax.Array:
    """Return standard normal numbers, made by the Box-Muller transform of Threefry bits.

    They have float32 resolution whatever ``dtype`` is, and reach 6.6 standard deviations. In row-major order a
    smaller draw is the start of a larger one, so levels that need different amounts of noise stay coupled.

    Args:
        key: Any JAX key.
        shape: Shape of the result.
        dtype: A floating type; JAX's default if ``None``.
        index: Selects one of 2**32 independent draws from the same key. It may be traced, and is cheaper than
            ``jax.random.fold_in`` inside a time loop.
        precise: Use 64 bits per number, at the full resolution of ``dtype``. These are slower, are other numbers,
            and reach 9.1 standard deviations.

    Example:
        >>> z = normal(jax.random.key(0), (5,))
        >>> bool((z[:3] == normal(jax.random.key(0), (3,))).all())
        True
    """
    kind = _PRECISE_NORMAL if precise else _NORMAL
    return draw(key_data(key), index, kind, as_shape(shape), _float_type(dtype))


def uniform(
    key: Key, shape: int | Sequence[int] = (), dtype: DTypeLike | None = None, *, index: ArrayLike = 0
) -> jax.Array:
    """Return uniform numbers strictly between 0 and 1, with 23 bits in float32 and 52 in float64.

    The arguments are those of :func:`normal`, and the numbers are independent of its numbers for the same key.
    """
    return draw(key_data(key), index, _UNIFORM, as_shape(shape), _float_type(dtype))


def path_noise(key: Key, shape: Shape, dtype: DTypeLike | None = None) -> jax.Array:
    """Return the numbers of :func:`normal`, laid out in memory as a Brownian bridge reads them."""
    return draw(key_data(key), 0, _NORMAL, shape, _float_type(dtype), batch_last=True)


def as_shape(shape: int | Sequence[int]) -> Shape:
    """Return a whole number, or a sequence of them, as a tuple of ints."""
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    return tuple(whole("shape", size) for size in sizes)


def as_index(index: ArrayLike) -> Word:
    """Return the ``index`` of a draw as a scalar ``uint32``, modulo ``2**32``."""
    if isinstance(index, int):
        return np.uint32(index % 2**32)
    return jnp.asarray(index).astype(np.uint32).reshape(())


def _float_type(dtype: DTypeLike | None) -> np.dtype:
    """Return the floating type that JAX uses for ``dtype`` at present, or its default one for ``None``."""
    dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"dtype must be a floating type, got {dtype}")
    return np.dtype(dtype)


def draw(
    data: Array, index: ArrayLike, kind: np.uint32, shape: Shape, dtype: np.dtype, *, batch_last: bool = False
) -> jax.Array:
    """Return a draw for the key whose words are ``data``, as one operation of the traced program."""
    return noise_p.bind(data, as_index(index), kind=kind, shape=shape, dtype=dtype, batch_last=batch_last, mapped=())


def _compute_draw(data: Array, index: Array, kind: np.uint32, size: int, dtype: np.dtype, on_cpu: bool) -> jax.Array:
    """Compute the ``size`` numbers that :func:`draw` stands for, for one key and one index."""
    key = key_words(data)
    if size == 0:
        return jnp.zeros(0, dtype)

    def generate(position: Array) -> jax.Array:
        return _generate(key, index, position, kind, dtype)

    if not _is_paired(kind, dtype):
        return tabulate(generate, size, on_cpu)
    if size == 1:
        return tabulate(lambda position: generate(position).real, 1, on_cpu)
    return _interleaved(tabulate(generate, (size + 1) // 2, on_cpu), size)


def _compute_path_noise(key: Words, index: Array, size: int) -> jax.Array:
    """Return normal numbers ``(batch, size)`` for a batch of keys and indices, computed with the batch axis last.

    A Brownian bridge then reads whole vector registers. The batching rule moves the batch axis last again, and XLA
    cancels the two transpositions. Other readers, such as an FFT, would be slowed by this layout.
    """
    high, low = key
    positions = jnp.arange((size + 1) // 2, dtype=np.uint32)[:, None]
    pairs = stored(lambda: box_muller(*threefry((high[None], low[None]), (positions + _NORMAL, index[None]))))
    is_real = np.array([[True], [False]])
    in_turn = stored(lambda: jnp.where(is_real, pairs.real[:, None], pairs.imag[:, None]).reshape(-1, len(index)))
    return in_turn[:size].T


def _interleaved(pairs: jax.Array, size: int) -> jax.Array:
    """Return the first ``size`` of the real and imaginary parts of the vector ``pairs``, taken in turn."""
    if size <= _MAX_SINGLE_NUMBERS:
        singles = [part[None] for pair in pairs for part in (pair.real, pair.imag)]
        return jnp.concatenate(singles[:size])
    return jnp.stack([pairs.real, pairs.imag], axis=-1).reshape(-1)[:size]


def entries(key: Words, index: Array, positions: Array, kind: np.uint32, dtype: np.dtype) -> jax.Array:
    """Return the numbers at some row-major ``positions`` of a draw, without computing the others.

    ``kind`` names the law of the draw: ``_UNIFORM``, ``_NORMAL`` or ``_PRECISE_NORMAL``.
    """
    positions = positions.astype(np.uint32)
    if not _is_paired(kind, dtype):
        values = stored(lambda: _generate(key, index, positions, kind, dtype))
    else:
        pairs = stored(lambda: _generate(key, index, positions >> np.uint32(1), kind, dtype))
        is_even = (positions & np.uint32(1)) == 0
        values = lax.select(is_even, pairs.real, pairs.imag)
    return _rounded(values, kind, dtype)


def _is_paired(kind: np.uint32, dtype: np.dtype) -> bool:
    """Return whether 64 random bits make two numbers of this kind and type, and not one."""
    return bool(kind in (_NORMAL, JAX_KEY_WORDS) or (kind == _UNIFORM and dtype != np.float64))


def _generate(key: Words, index: Array, position: Array, kind: np.uint32, dtype: np.dtype) -> jax.Array:
    """Return the number, or the pair of numbers, that the counter at each ``position`` gives.

    A pair is one complex number. If it were two arrays, XLA would run the generator for each of them.
    """
    if kind in (JAX_KEY_WORDS, JAX_BITS):
        first, second = threefry(key, (np.uint32(0), position + index))
        if kind == JAX_BITS:
            return lax.bitwise_xor(first, second)
        return lax.complex(lax.bitcast_convert_type(first, np.float32), lax.bitcast_convert_type(second, np.float32))
    first, second = threefry(key, (position + kind, index))
    if kind == _PRECISE_NORMAL:
        return _precise_normal(first, second, jnp.promote_types(dtype, np.float32))
    if kind == _NORMAL:
        return box_muller(first, second)
    if _is_paired(kind, dtype):
        return lax.complex(midpoint(first, 23), midpoint(second, 23))
    return _float64_uniform(first, second)


def _rounded(values: jax.Array, kind: np.uint32, dtype: np.dtype) -> jax.Array:
    """Return ``values`` in ``dtype``. Uniform numbers stay strictly between 0 and 1, even in a type below 32 bits."""
    if kind == JAX_KEY_WORDS:
        return lax.bitcast_convert_type(values, dtype)
    if kind == _UNIFORM and dtype.itemsize < 4:
        limits = jnp.finfo(dtype)
        return jnp.clip(values.astype(dtype), limits.tiny, 1 - limits.epsneg)
    return values.astype(dtype)


def midpoint(word: Word, bits: int, dtype: DTypeLike = np.float32) -> jax.Array:
    """Return the middle of the cell that the top ``bits`` of each word select, of ``2**bits`` equal cells of (0, 1)."""
    cell = lax.convert_element_type(lax.shift_right_logical(word, np.uint32(32 - bits)), np.int32)
    return (cell.astype(dtype) + 0.5) * 2.0**-bits


def polynomial(x: jax.Array, coefficients: Sequence[float]) -> Array:
    """Return the value of a polynomial at ``x``, by Horner's rule. The lowest power's coefficient comes first."""
    *lower, highest = (np.asarray(coefficient, x.dtype) for coefficient in coefficients)
    value: Array = highest
    for coefficient in reversed(lower):
        value = lax.add(lax.mul(value, x), coefficient)
    return value


def box_muller(first: Array, second: Array) -> jax.Array:
    """Return two float32 normal numbers from two words, as the complex number ``sqrt(-2 log u) exp(i angle)``.

    The first word gives the uniform number ``u``, and the second the angle. The angle covers half a turn and the lowest
    bit of its word flips the sign, so short polynomials serve for sine and cosine.
    """
    radius = lax.sqrt(-2 * lax.log(midpoint(first, 31)))
    radius_bits = lax.bitcast_convert_type(radius, np.uint32)
    sign_bit = second << np.uint32(31)
    signed_radius = lax.bitcast_convert_type(radius_bits | sign_bit, np.float32)
    angle = (midpoint(second, 23) - 0.5) * math.pi
    square = angle * angle
    cos = polynomial(square, _COS)
    sin = angle * polynomial(square, _SIN_OVER_X)
    return lax.complex(signed_radius * cos, signed_radius * sin)


def _float64_uniform(first: Array, second: Array) -> jax.Array:
    """Return a uniform number of 52 bits: the 32 of the first word, and then the top 20 of the second."""
    return jnp.asarray((first.astype(np.float64) + midpoint(second, 20, np.float64)) * 2.0**-32)


def _precise_normal(first: Array, second: Array, dtype: DTypeLike) -> jax.Array:
    """Return a normal number by inversion. 63 bits give a tail probability below 1/2, and the last bit the sign."""
    from jax.scipy.special import ndtri

    tail = (first.astype(dtype) + midpoint(second, 31, dtype)) * 2.0**-33
    is_negative = (second & np.uint32(1)) == 1
    return jnp.where(is_negative, ndtri(tail), -ndtri(tail))


noise_p = Primitive("jaxmlmc_noise")
"""A draw as one operation, which is quick to trace at any size and can be recognised in a traced model.

Its operands are the words of a key and an index. ``mapped`` lists their axes for each ``vmap``, innermost first.
``batch_last`` asks for another layout in memory, and changes no value.
"""


def _vmapped(function: Callable[..., T], mapped: _MappedAxes) -> Callable[..., T]:
    """Return ``function`` under one ``jax.vmap`` for each pair of axes in ``mapped``."""
    for axes in mapped:
        function = jax.vmap(function, axes)
    return function


@functools.partial(jax.jit, static_argnames=("kind", "shape", "dtype", "batch_last", "mapped", "on_cpu"))
def _implementation(
    data: jax.Array,
    index: jax.Array,
    *,
    kind: np.uint32,
    shape: Shape,
    dtype: np.dtype,
    batch_last: bool,
    mapped: _MappedAxes,
    on_cpu: bool,
) -> jax.Array:
    """Compute ``noise_p``. The result has an axis for each ``vmap`` in ``mapped``, and then ``shape``."""
    size = math.prod(shape)
    # A path has no index, so a ``vmap`` over paths is one over the keys in ``data``.
    is_long_path = on_cpu and batch_last and len(mapped) == 1 and size > 2 * MAX_SHORT_TABLE
    with jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext():
        if is_long_path and data.shape[cast(int, mapped[0][0])] >= _MIN_BATCH_LAST:
            key, indices = _vmapped(lambda data, index: (key_words(data), index), mapped)(data, index)
            values = _compute_path_noise(key, indices, size)
        else:
            compute = functools.partial(_compute_draw, kind=kind, size=size, dtype=dtype, on_cpu=on_cpu)
            values = _vmapped(compute, mapped)(data, index)
        return _rounded(values.reshape(*values.shape[:-1], *shape), kind, dtype)


@functools.lru_cache(maxsize=1024)
def _result_type(
    mesh: object, *operands: ShapedArray, shape: Shape, dtype: np.dtype, mapped: _MappedAxes, **others: Hashable
) -> ShapedArray:
    """Return the abstract value of the result of ``noise_p``. ``mesh`` serves only as a part of the cache's key.

    It is that of a trivial function of the operands, so that JAX's own rules say how the result is sharded.
    """
    stand_in = _vmapped(lambda data, index: lax.broadcast(lax.add(data[0], index), shape), mapped)
    (result,) = jax.make_jaxpr(stand_in)(*operands).out_avals
    return result.update(dtype=dtype)


def _batching_rule(
    operands: Sequence[jax.Array], axes: Sequence[int | None], *, mapped: _MappedAxes, **parameters: Any
) -> tuple[jax.Array, int]:
    """Record one more ``vmap`` in the parameters of ``noise_p``. Return its result, and the batch axis of that."""
    values = noise_p.bind(*operands, mapped=(*mapped, tuple(axes)), **parameters)
    if parameters["batch_last"]:
        return jnp.moveaxis(values, 0, -1), values.ndim - 1
    return values, 0


noise_p.def_abstract_eval(
    lambda *operands, **parameters: _result_type(jax.sharding.get_abstract_mesh(), *operands, **parameters)
)
batching.primitive_batchers[noise_p] = _batching_rule
implement(noise_p, _implementation)
