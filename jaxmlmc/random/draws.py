"""Normal and uniform numbers whose leading entries do not depend on how many are drawn."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching
from jax.typing import DTypeLike

from jaxmlmc.common.argument_checks import whole
from jaxmlmc.common.types import Array
from jaxmlmc.random.sample_keys import Words, key_data, key_words
from jaxmlmc.random.threefry import implement, stored, tabulate, threefry

_u32, _f32 = np.uint32, np.float32
_NORMAL, _UNIFORM, _PRECISE = (_u32(tag << 30) for tag in (1, 2, 3))  # JAX's own counters start at 0
# Polynomials in x**2, fitted at Chebyshev points of [-pi/2, pi/2], with errors below 5e-8.
_COS = (0.999999953434, -0.499999051388, 0.041663579675, -0.001385366899, 2.3153176e-05)
_SIN_OVER_X = (0.999999995733, -0.166666579769, 0.008333050685, -0.000198090482, 2.605166e-06)


def normal(
    key: jax.Array,
    shape: int | Sequence[int] = (),
    dtype: DTypeLike | None = None,
    *,
    index: Array = 0,
    precise: bool = False,
) -> jax.Array:
    """Standard normal numbers, by the Box-Muller transform of Threefry bits.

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
    return _draw(key_data(key), index, _PRECISE if precise else _NORMAL, as_shape(shape), _float_type(dtype))


def uniform(
    key: jax.Array, shape: int | Sequence[int] = (), dtype: DTypeLike | None = None, *, index: Array = 0
) -> jax.Array:
    """Uniform numbers strictly between 0 and 1, with 23 bits in float32 and 52 in float64.

    The arguments are those of :func:`normal`, and the numbers are independent of its numbers for the same key.
    """
    return _draw(key_data(key), index, _UNIFORM, as_shape(shape), _float_type(dtype))


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    """An int or a sequence of ints, as a tuple."""
    return tuple(whole("shape", n) for n in (shape if isinstance(shape, Sequence) else (shape,)))


def as_index(index: Array) -> Array:
    return _u32(index % 2**32) if isinstance(index, int) else jnp.asarray(index).astype(_u32).reshape(())


def _float_type(dtype: DTypeLike | None) -> np.dtype:
    dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"dtype must be a floating type, got {dtype}")
    return np.dtype(dtype)


def _draw(data: jax.Array, index: Array, kind: np.uint32, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    return noise_p.bind(data, as_index(index), kind=kind, shape=shape, dtype=dtype, mapped=())


def _numbers(
    data: jax.Array, index: Array, kind: np.uint32, shape: tuple[int, ...], dtype: np.dtype, on_cpu: bool
) -> jax.Array:
    size, key = math.prod(shape), key_words(data)
    if size == 0:
        return jnp.zeros(shape, dtype)
    if not _is_paired(kind, dtype):
        values = tabulate(lambda j: _generate(key, index, j, kind, dtype), size, on_cpu)
    elif size == 1:
        values = tabulate(lambda j: _generate(key, index, j, kind, dtype).real, 1, on_cpu)
    else:
        pairs = tabulate(lambda j: _generate(key, index, j, kind, dtype), (size + 1) // 2, on_cpu)
        if size <= 8:  # as single numbers, which XLA hands straight to whatever indexes the result
            values = jnp.concatenate([part[None] for z in pairs for part in (z.real, z.imag)][:size])
        else:
            values = jnp.stack([pairs.real, pairs.imag], axis=-1).reshape(-1)[:size]
    return _rounded(values.reshape(shape), kind, dtype)


def entries(key: Words, index: Array, positions: jax.Array, kind: np.uint32, dtype: np.dtype) -> jax.Array:
    """The numbers at some row-major ``positions`` of a draw, without the others."""
    positions = positions.astype(_u32)
    if not _is_paired(kind, dtype):
        return _rounded(stored(lambda: _generate(key, index, positions, kind, dtype)), kind, dtype)
    pairs = stored(lambda: _generate(key, index, positions >> _u32(1), kind, dtype))
    return _rounded(lax.select((positions & _u32(1)) == 0, pairs.real, pairs.imag), kind, dtype)


def _is_paired(kind: np.uint32, dtype: np.dtype) -> bool:
    """Whether 64 bits make two numbers."""
    return bool(kind == _NORMAL or (kind == _UNIFORM and dtype != np.float64))


def _generate(key: Words, index: Array, position: Array, kind: np.uint32, dtype: np.dtype) -> jax.Array:
    """A number, or a pair as one complex number: as two arrays, each would run the generator."""
    words = threefry(key, (position + kind, index))
    if kind == _PRECISE:
        return _precise_normal(*words, jnp.promote_types(dtype, _f32))
    if kind == _NORMAL:
        return box_muller(*words)
    return _uniform_pair(*words) if _is_paired(kind, dtype) else _wide_uniform(*words)


def _rounded(values: jax.Array, kind: np.uint32, dtype: np.dtype) -> jax.Array:
    if kind == _UNIFORM and dtype.itemsize < 4:
        return jnp.clip(values.astype(dtype), jnp.finfo(dtype).tiny, 1 - jnp.finfo(dtype).epsneg)
    return values.astype(dtype)


def midpoint(word: Array, bits: int, dtype: DTypeLike = _f32) -> jax.Array:
    """The top ``bits`` of a word, as the middle of that cell of (0, 1)."""
    cell = lax.convert_element_type(lax.shift_right_logical(word, _u32(32 - bits)), np.int32)
    return (cell.astype(dtype) + 0.5) * 2.0**-bits


def polynomial(x: jax.Array, coefficients: Sequence[float]) -> jax.Array:
    """Horner's rule, lowest power first."""
    *rest, total = (np.asarray(c, x.dtype) for c in coefficients)
    result: Array = total
    for c in reversed(rest):
        result = lax.add(lax.mul(result, x), c)
    return result


def box_muller(a: Array, b: Array) -> jax.Array:
    """Two float32 normals from two words, as one complex number.

    The angle covers half a turn and one more bit flips the sign, so short polynomials serve for sine and cosine.
    """
    radius = lax.sqrt(-2 * lax.log(midpoint(a, 31)))
    radius = lax.bitcast_convert_type(lax.bitcast_convert_type(radius, _u32) | (b << _u32(31)), _f32)
    angle = (midpoint(b, 23) - 0.5) * math.pi
    square = angle * angle
    cos = polynomial(square, _COS)
    sin = angle * polynomial(square, _SIN_OVER_X)
    return lax.complex(radius * cos, radius * sin)


def _uniform_pair(a: Array, b: Array) -> jax.Array:
    return lax.complex(midpoint(a, 23), midpoint(b, 23))


def _wide_uniform(a: Array, b: Array) -> jax.Array:
    return (a.astype(np.float64) + midpoint(b, 20, np.float64)) * 2.0**-32


def _precise_normal(a: Array, b: Array, dtype: DTypeLike) -> jax.Array:
    from jax.scipy.special import ndtri

    tail = (a.astype(dtype) + midpoint(b, 31, dtype)) * 2.0**-33
    return jnp.where((b & _u32(1)) == 1, ndtri(tail), -ndtri(tail))


noise_p = Primitive("jaxmlmc_noise")
"""A draw as one operation, which is quick to trace at any size and can be recognised in a traced model.

Its operands are the words of a key and an index. ``mapped`` lists their axes for each ``vmap``, innermost first.
"""

_Mapped = tuple[tuple[int | None, int | None], ...]


def _vmapped(function: Callable[..., jax.Array], mapped: _Mapped) -> Callable[..., jax.Array]:
    return functools.reduce(jax.vmap, mapped, function)


@functools.partial(jax.jit, static_argnames=("kind", "shape", "dtype", "mapped", "on_cpu"))
def _implementation(data: jax.Array, index: jax.Array, *, mapped: _Mapped, **options: Any) -> jax.Array:
    with jax.enable_x64(True) if options["dtype"] == np.float64 else contextlib.nullcontext():
        return _vmapped(functools.partial(_numbers, **options), mapped)(data, index)


@functools.lru_cache(maxsize=1024)
def _result_type(
    mesh: object, *operands: Array, kind: np.uint32, shape: tuple[int, ...], dtype: np.dtype, mapped: _Mapped
) -> Array:
    """That of a trivial function of the operands, so that JAX's own rules say how the result is sharded."""
    stand_in = _vmapped(lambda data, index: lax.broadcast(lax.add(data[0], index), shape), mapped)
    return jax.make_jaxpr(stand_in)(*operands).out_avals[0].update(dtype=dtype)


def _batched(operands: Sequence[jax.Array], axes: Sequence[int | None], *, mapped: _Mapped, **options: Any) -> Array:
    return noise_p.bind(*operands, mapped=(*mapped, tuple(axes)), **options), 0


noise_p.def_abstract_eval(lambda *x, **options: _result_type(jax.sharding.get_abstract_mesh(), *x, **options))
batching.primitive_batchers[noise_p] = _batched
implement(noise_p, _implementation)
