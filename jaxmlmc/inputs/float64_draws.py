"""Brings a draw to a black box in float64, although the device may work in float32.

The device gives a *code* for each draw, and the host decodes it. The code of a listed value is its position. That of a
law which is too narrow for float32 to resolve is its standard number. Any other draw is its own code, and is only held
within the bounds of its law.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.types import Array, Law, Laws, PyTree
from jaxmlmc.inputs.composite import Choice, Correlated, Truncated
from jaxmlmc.inputs.continuous_tables import ContinuousTable
from jaxmlmc.inputs.discrete_tables import DiscreteTable
from jaxmlmc.inputs.law_base import Parameter, from_normal, normal_cdf
from jaxmlmc.inputs.laws import Normal, Uniform
from jaxmlmc.inputs.scipy_laws import LocationScale
from jaxmlmc.inputs.seeds import HOST_SEED_TYPE, Seed
from jaxmlmc.inputs.standard_numbers import flatten_laws, from_standard

_MIN_RELATIVE_SPREAD = 1e-3
"""A law whose spread is a smaller share of its location than this has fewer than ten thousand values in float32.

Needed by ``test_a_black_box_gets_a_narrow_law_far_from_zero``.
"""


class _Codec(NamedTuple):
    """The two halves of the way from a law's normal numbers to its draw.

    Attributes:
        encode: Makes the code from normal numbers, on the device. If it is ``None``, the draw is its own code.
        decode: Makes the draws from a batch of codes, on the host.
    """

    encode: Callable[[jax.Array], PyTree] | None
    decode: Callable[[PyTree], PyTree]


def encoded(inputs: Laws, standards: Sequence[jax.Array]) -> PyTree:
    """Return the code of a draw of ``inputs`` from its standard numbers. It has the structure of the draw."""
    laws, structure = flatten_laws(inputs)

    def code_of(law: Law, standard: jax.Array) -> PyTree:
        encode = _codec(law).encode
        if encode is None:
            return from_standard(law, standard)
        if isinstance(law, Uniform):  # Its standard number is uniform, and so is the code already.
            return standard
        return encode(standard)

    return structure.unflatten(list(map(code_of, laws, standards)))


def decoded(inputs: Laws, codes: PyTree) -> PyTree:
    """Return the draws that a batch of codes stands for. Both have the samples along their first axis."""
    laws, structure = flatten_laws(inputs)
    codes_by_law = structure.flatten_up_to(codes)
    return structure.unflatten([_codec(law).decode(code) for law, code in zip(laws, codes_by_law, strict=True)])


def _codec(law: Law) -> _Codec:
    """Return how the draws of ``law`` are encoded and decoded."""
    match law:
        case Choice():
            return _choice_codec(law)
        case Correlated():
            return _copula_codec(law)
        case Truncated():
            return _truncated_codec(law)
        case Seed():
            return _Codec(None, lambda seeds: seeds.astype(HOST_SEED_TYPE))
        case DiscreteTable():
            return _Codec(lambda z: z, lambda z: law.from_normal_on_host(_float32_if_exact(z)))
        case Uniform() if is_narrow(law.low, law.high - law.low):
            return _Codec(normal_cdf, lambda u: np.clip(law.low + (law.high - law.low) * u, law.low, law.high))
        case Uniform():
            return _Codec(None, lambda x: np.clip(x, law.low, law.high))
        case Normal() if type(law) is Normal and is_narrow(law.loc, law.scale):
            return _Codec(lambda z: z, lambda z: law.loc + law.scale * z)
        case LocationScale() if is_narrow(law.loc, law.scale):
            return _Codec(law.standard, lambda x: np.clip(law.loc + law.scale * x, *law.support))
        case LocationScale() | ContinuousTable():
            return _Codec(None, lambda x: np.clip(x, *law.support))
    return _Codec(None, lambda x: x)


def is_narrow(location: Parameter, spread: Parameter) -> bool:
    """Return whether any coordinate's spread is too small beside its location for float32 to resolve."""
    return bool(np.any(spread < _MIN_RELATIVE_SPREAD * np.abs(location)))


def _float32_if_exact(z: np.ndarray) -> np.ndarray:
    """Return ``z`` in float32 if that changes none of its numbers, and otherwise as it is."""
    narrow = z.astype(np.float32)
    return narrow if (narrow == z).all() else z


def _choice_codec(law: Choice) -> _Codec:
    """Return the codec whose code is the position in the list of values, repeated for each column."""

    def encode(z: jax.Array) -> PyTree:
        position = law._law_of_position()._from_normal(z)
        return jax.tree.map(lambda _: position, law.values)

    def read(column: Array, position: np.ndarray) -> np.ndarray:
        return np.asarray(column, float if column.dtype.kind == "f" else None)[position]

    return _Codec(encode, lambda positions: jax.tree.map(read, law.values, positions))


def _truncated_codec(law: Truncated) -> _Codec:
    """Return the codec of the law that a truncated one is drawn from, with its draws held within the bounds."""
    inner = _codec(law._untruncated if law._equivalent is None else law._equivalent)

    def within_bounds(x: np.ndarray) -> np.ndarray:
        return np.clip(x, law.low, law.high) if x.dtype.kind == "f" else x

    inner_encode = inner.encode
    if inner_encode is None:
        return _Codec(None, within_bounds)

    def encode(z: jax.Array) -> PyTree:
        return inner_encode(law._restricted_scores(z) if law._equivalent is None else z)

    return _Codec(encode, lambda code: within_bounds(inner.decode(code)))


def _copula_codec(law: Correlated) -> _Codec:
    """Return the codec that correlates the normal numbers, and then applies the codec of each marginal law."""
    codecs = list(map(_codec, law._parts))

    def encode(z: jax.Array) -> PyTree:
        correlated = law._correlated_scores(z)
        codes = []
        for i, (marginal, codec) in enumerate(zip(law._parts, codecs, strict=True)):
            score = correlated[..., i]
            codes.append(from_normal(marginal, score) if codec.encode is None else codec.encode(score))
        return law._structured_like_laws(codes)

    def decode(codes: PyTree) -> PyTree:
        in_order = [codes[name] for name in law.laws] if isinstance(law.laws, dict) else codes
        return law._structured_like_laws([codec.decode(code) for codec, code in zip(codecs, in_order, strict=True)])

    return _Codec(encode, decode)
