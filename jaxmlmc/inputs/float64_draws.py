"""Brings a draw to a black box in float64, although the device may work in float32.

The device gives a *code* for each draw, and the host reads it. The code of a listed value is its position. That of a
law which is too narrow for float32 to resolve is its standard number. Any other draw is its own code, and is only held
within the bounds of its law.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.types import Array, Law, Laws, PyTree
from jaxmlmc.inputs.composite import Choice, Correlated, Truncated
from jaxmlmc.inputs.law_base import FromNormal, from_normal, probability
from jaxmlmc.inputs.laws import Normal, Uniform
from jaxmlmc.inputs.quantile_tables import Discrete
from jaxmlmc.inputs.standard_numbers import flatten_laws, transform

# A law whose spread is a smaller share of its location than this has fewer than ten thousand values in float32. Needed
# by test_a_black_box_gets_a_narrow_law_far_from_zero.
_NARROW = 1e-3


class _Code(NamedTuple):
    """How the device makes a law's code from normal numbers, and how the host reads a batch of codes.

    Without ``encode``, the draw is its own code.
    """

    encode: Callable[[jax.Array], PyTree] | None
    decode: Callable[[PyTree], PyTree]


def encoded(inputs: Laws, standards: Sequence[jax.Array]) -> PyTree:
    """Return the code of a draw of ``inputs`` from its standard numbers. It has the structure of the draw."""
    laws, structure = flatten_laws(inputs)

    def encode(law: Law, standard: jax.Array) -> PyTree:
        if (own := _code(law).encode) is None:
            return transform(law, standard)
        return standard if isinstance(law, Uniform) else own(standard)

    return structure.unflatten(list(map(encode, laws, standards)))


def decoded(inputs: Laws, codes: PyTree) -> PyTree:
    """Return the draws that a batch of codes stands for. Both have the samples along their first axis."""
    laws, structure = flatten_laws(inputs)
    each = zip(laws, structure.flatten_up_to(codes), strict=True)
    return structure.unflatten([_code(law).decode(code) for law, code in each])


def _code(law: Law) -> _Code:
    match law:
        case Choice():
            return _of_choice(law)
        case Correlated():
            return _of_copula(law)
        case Truncated():
            return _of_truncated(law)
        case Discrete():
            return _Code(lambda z: z, lambda z: law._on_host(z.astype(np.float32) if _is_float32(z) else z))
        case Uniform() if _is_narrow(law.low, law.high - law.low):
            return _Code(probability, lambda u: np.clip(law.low + (law.high - law.low) * u, law.low, law.high))
        case Uniform():
            return _Code(None, lambda x: np.clip(x, law.low, law.high))
        case Normal() if type(law) is Normal and _is_narrow(law.loc, law.scale):
            return _Code(lambda z: z, lambda z: law.loc + law.scale * z)
    return _of_scipy(law) if isinstance(law, FromNormal) and hasattr(law, "_support") else _Code(None, lambda x: x)


def _is_narrow(location: Array, spread: Array) -> bool:
    return bool(np.any(spread < _NARROW * np.abs(location)))


def _is_float32(z: np.ndarray) -> bool:
    return bool((z.astype(np.float32) == z).all())


def _of_choice(law: Choice) -> _Code:
    def encode(z: jax.Array) -> PyTree:
        position = law._positions()._from_normal(z)
        return jax.tree.map(lambda _: position, law.values)

    def read(values: Array, position: np.ndarray) -> np.ndarray:
        return np.asarray(values, float if values.dtype.kind == "f" else None)[position]

    return _Code(encode, lambda positions: jax.tree.map(read, law.values, positions))


def _of_scipy(law: Law) -> _Code:
    if hasattr(law, "_standard") and _is_narrow(law._loc, law._scale):
        return _Code(law._standard, lambda x: np.clip(law._loc + law._scale * x, *law._support))
    return _Code(None, lambda x: np.clip(x, *law._support))


def _of_truncated(law: Truncated) -> _Code:
    inner = _code(law._whole if law._within is None else law._within)

    def within(x: np.ndarray) -> np.ndarray:
        return np.clip(x, law.low, law.high) if x.dtype.kind == "f" else x

    if (encode := inner.encode) is None:
        return _Code(None, within)
    restricted = encode if law._within is not None else lambda z: encode(law._restricted(z))
    return _Code(restricted, lambda code: within(inner.decode(code)))


def _of_copula(law: Correlated) -> _Code:
    codes = list(map(_code, law._parts))

    def encode(z: jax.Array) -> PyTree:
        joined = law._joined(z)
        each = enumerate(zip(law._parts, codes, strict=True))
        return law._like_laws(
            [own.encode(joined[..., i]) if own.encode else from_normal(part, joined[..., i]) for i, (part, own) in each]
        )

    def decode(drawn: PyTree) -> PyTree:
        parts = [drawn[name] for name in law.laws] if isinstance(law.laws, dict) else drawn
        return law._like_laws([own.decode(part) for own, part in zip(codes, parts, strict=True)])

    return _Code(encode, decode)
