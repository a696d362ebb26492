"""What each primitive does to arrays whose length is an operand: the rules that roll them into loops.

Every rule takes a :class:`Site` and gives the results of its operation. An operation without a rule raises
:class:`CannotRoll`, and each level of that model then has a kernel for its own shapes.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array, Shape
from jaxmlmc.kernels.rewritable_primitives import ENTRYWISE
from jaxmlmc.kernels.rolled_arrays import (
    CannotRoll,
    Reader,
    Sequence,
    anywhere,
    bridged,
    cursors_of,
    fold,
    running,
    several,
)
from jaxmlmc.kernels.rolling_cost import Price
from jaxmlmc.kernels.traced_program import SHAPE_PARAMETERS, Operation
from jaxmlmc.random import draws
from jaxmlmc.random.sample_keys import key_words

Value = Sequence | Array


class Site(NamedTuple):
    """An operation with its operands. In a shape, ``~k`` stands for the k-th of ``lengths``.

    Attributes:
        apply: Does the operation on plain arrays, with changes to its parameters as keywords.
    """

    operation: Operation
    values: list[Value]
    settings: list[Array]
    takes: list[Shape]
    gives: list[Shape]
    dtype: np.dtype
    lengths: list[Array]
    reader: Reader
    price: Price
    apply: Callable[..., list[Array]]

    @property
    def axis(self) -> int:
        """The varying axis of the result."""
        return varying_axis(self.gives[0])

    @property
    def entry_shape(self) -> Shape:
        return tuple(1 if n < 0 else n for n in self.gives[0])

    @property
    def is_static(self) -> bool:
        """Whether the result has the same shape at every level."""
        return min(self.gives[0], default=0) >= 0

    @property
    def keeps_length(self) -> bool:
        """Whether the result varies in the same length as the operands do."""
        return not self.is_static and {n for shape in self.takes for n in shape if n < 0} <= {min(self.gives[0])}

    def result(self, entry: Callable[[Reader, Array], Array]) -> list[Value]:
        """Return the result, given the rule for its entries. Each use of that rule is one copy of the operation."""

        def charged(read: Reader, i: Array) -> Array:
            self.price.charge(self.operation)
            return entry(read, i)

        return [Sequence.derived(self.values, self.axis, self.lengths[~self.gives[0][self.axis]], charged)]


def varying_axis(shape: Shape) -> int:
    axes = [axis for axis, n in enumerate(shape) if n < 0]
    if len(axes) != 1:
        raise CannotRoll
    return axes[0]


def roll(site: Site) -> list[Value]:
    name = site.operation.primitive.name
    site.price.declare(site.operation)
    if name in ENTRYWISE and site.keeps_length:
        return _entrywise(site)
    if name not in _RULES or site.operation.has_effects:
        raise CannotRoll(f"{name} needs a whole array whose length differs between levels")
    return _RULES[name](site)


def _entrywise(site: Site, **changes: object) -> list[Value]:
    if not site.keeps_length:
        raise CannotRoll
    if not changes and (word := SHAPE_PARAMETERS.get(site.operation.primitive.name)):
        changes = {word: site.entry_shape}
    (results,) = site.result(lambda read, i: site.apply(*(read(value, i) for value in site.values), **changes))

    def output(k: int) -> Sequence:
        return Sequence.derived([results], results.axis, results.length, lambda read, i: read(results, i)[k])

    return list(map(output, range(len(site.gives))))


def _iota(site: Site) -> list[Value]:
    if site.operation.params["dimension"] != site.axis:
        return _entrywise(site)
    return site.result(lambda _, i: jnp.full(site.entry_shape, lax.convert_element_type(i, site.dtype)))


def _noise(site: Site) -> list[Value]:
    params, shape = site.operation.params, site.entry_shape
    if site.axis < len(params["mapped"]):
        return _entrywise(site, shape=params["shape"])
    if site.axis or params["mapped"]:
        raise CannotRoll
    words, index = key_words(site.values[0]), site.values[1]
    within = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    return site.result(
        lambda _, i: draws.entries(words, index, i * np.int32(within.size) + within, params["kind"], site.dtype)
    )


def _split_key(site: Site) -> list[Value]:
    """With JAX's default generator, the i-th part of a key is the key with ``i`` folded in."""
    key: Array = site.values[0]
    with site.operation.context.manager:
        is_default = jax.config.values["jax_threefry_partitionable"] and str(key.dtype) == "key<fry>"
        if len(site.gives[0]) > 1 or not is_default:
            raise CannotRoll
    return site.result(lambda _, i: jax.random.fold_in(key, i)[None])


def _bridge(site: Site) -> list[Value]:
    return [bridged(site.values[0], jax.ShapeDtypeStruct(site.entry_shape, site.dtype), **site.operation.params)]


def _window(site: Site, starts: list[Array], strides: Shape) -> list[Value]:
    """A slice. Either the operand or the result may be the one whose length varies."""
    (source, *_), shape = site.values, site.gives[0]
    axis = source.axis if isinstance(source, Sequence) else site.axis
    if not site.is_static and site.axis != axis:
        raise CannotRoll
    if not isinstance(source, Sequence):
        source = Sequence.of(source, axis, site.takes[0][axis])
    first, stride = starts[axis], strides[axis]

    def across(entries: Array) -> Array:
        others = [(0, entries.shape[k], 1) if k == axis else (starts[k], n, strides[k]) for k, n in enumerate(shape)]
        return window(entries, *zip(*others, strict=True))

    if site.keeps_length and site.takes[0][axis] < 0:
        return site.result(lambda read, i: across(read(source, i)))
    if not site.is_static:
        if stride == 1 and isinstance(first, np.generic) and first == 0:
            return site.result(lambda read, i: across(read(source, i)))
        anywhere(source)
        return site.result(lambda read, i: across(read(source, first + np.int32(stride) * i)))
    if source.in_order and shape[axis] == 1 and site.operation.primitive.name == "slice":

        def keep(read: Reader, i: Array, kept: Array) -> Array:
            return lax.select(i == first, across(read(source, i)), kept)

        # The loop runs to the end, since reverse mode knows the lengths of arrays and not the places of slices.
        return [fold(source.length, source.cursors, keep, jnp.zeros(shape, site.dtype))]
    if source.is_lent and shape[axis] != 1:
        raise CannotRoll
    return [across(several(source, site.reader, first, shape[axis], stride))]


def window(array: Array, starts: tuple[Array, ...], sizes: Shape, strides: Shape) -> Array:
    """``sizes`` entries, ``strides`` apart, from ``starts`` on, which may be traced."""
    spans = [max((n - 1) * stride + 1, 0) for n, stride in zip(sizes, strides, strict=True)]
    at = [lax.convert_element_type(cast(Array, start), np.int32) for start in starts]
    block = lax.dynamic_slice(array, at, spans, allow_negative_indices=False)
    return lax.slice(block, [0] * len(spans), spans, strides)


def _slice(site: Site) -> list[Value]:
    return _window(site, site.settings, site.operation.params["strides"] or (1,) * len(site.settings))


def _dynamic_slice(site: Site) -> list[Value]:
    def length(n: int) -> Array:
        return site.lengths[~n] if n < 0 else np.int32(n)

    starts = [
        lax.clamp(np.int32(0), lax.convert_element_type(cast(Array, start), np.int32), length(whole) - length(part))
        for start, whole, part in zip(site.values[1:], site.takes[0], site.gives[0], strict=True)
    ]
    return _window(site, starts, (1,) * len(starts))


def _concatenate(site: Site) -> list[Value]:
    if (axis := site.operation.params["dimension"]) != site.axis:
        return _entrywise(site)
    pieces = [
        anywhere(value) if isinstance(value, Sequence) else Sequence.of(value, axis, np.int32(shape[axis]))
        for value, shape in zip(site.values, site.takes, strict=True)
        if shape[axis]
    ]

    def entry(read: Reader, i: Array) -> Array:
        found = None
        for piece in pieces:
            here = read(piece, lax.max(lax.min(i, piece.length - 1), np.int32(0)))
            found = here if found is None else lax.select(i >= 0, here, found)
            i = i - piece.length
        return found

    return site.result(entry)


def _reshape(site: Site) -> list[Value]:
    """One that leaves the varying axis whole, or that takes its entries a few at a time."""
    (source,), takes, gives = site.values, site.takes[0], site.gives[0]
    if not isinstance(source, Sequence) or site.operation.params["dimensions"] is not None:
        raise CannotRoll
    axis, shape = site.axis, site.entry_shape
    together, rest = divmod(math.prod(gives[axis + 1 :]), max(math.prod(takes[source.axis + 1 :]), 1))
    if math.prod(takes[: source.axis]) != math.prod(gives[:axis]) or rest or not together:
        raise CannotRoll
    if together == 1:
        return site.result(lambda read, i: read(source, i).reshape(shape))
    return site.result(lambda read, i: several(source, read, i * np.int32(together), together).reshape(shape))


class _Total(NamedTuple):
    """How entries are combined in turn."""

    start: Callable[[Shape, np.dtype], Array]
    add: Callable[[Array, Array], Array]
    finish: Callable[[Array], Array] = lambda total: total


def _compensated(total: Array, term: Array) -> Array:
    """Kahan's step, since a long sum in float32 would drift. The sum and its error are one complex number, because
    XLA would work out ``term`` again for a second array."""
    term = term - total.imag
    new = total.real + term
    return lax.complex(new, lax.select(lax.is_finite(new), (new - total.real) - term, jnp.zeros_like(new)))


def _extreme(largest: bool, shape: Shape, dtype: np.dtype) -> Array:
    if jnp.issubdtype(dtype, jnp.integer):
        return jnp.full(shape, jnp.iinfo(dtype).max if largest else jnp.iinfo(dtype).min, dtype)
    return jnp.full(shape, largest if dtype == np.bool_ else (np.inf if largest else -np.inf), dtype)


def _total(kind: str, dtype: np.dtype) -> _Total:
    if dtype == np.bool_:
        kind = {"sum": "or", "prod": "and"}.get(kind, kind)
    if kind == "sum" and dtype in (np.float32, np.float64):
        return _Total(lambda shape, dtype: jnp.zeros(shape, np.result_type(dtype, 1j)), _compensated, jnp.real)
    is_narrow = kind in ("sum", "prod") and jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4
    if is_narrow or (kind in ("and", "or") and dtype != np.bool_):
        raise CannotRoll
    return {
        "sum": _Total(jnp.zeros, lax.add),
        "prod": _Total(jnp.ones, lax.mul),
        "max": _Total(functools.partial(_extreme, False), lax.max),
        "min": _Total(functools.partial(_extreme, True), lax.min),
        "and": _Total(jnp.ones, lax.bitwise_and),
        "or": _Total(jnp.zeros, lax.bitwise_or),
    }[kind]


def _reduce(kind: str, site: Site) -> list[Value]:
    """Over the varying axis. On each entry, the operation itself deals with any other axes."""
    if not site.is_static:
        raise CannotRoll
    total = _total(kind, site.dtype)
    length = next(value.length for value in site.values if isinstance(value, Sequence))

    def step(read: Reader, i: Array, carry: Array) -> Array:
        return total.add(carry, site.apply(*(read(value, i) for value in site.values))[0])

    return [total.finish(fold(length, cursors_of(site.values), step, total.start(site.gives[0], site.dtype)))]


def _cumulative(kind: str, site: Site) -> list[Value]:
    (source,) = site.values
    params = site.operation.params
    total = _total(kind, site.dtype)
    if params["axis"] != site.axis:
        return _entrywise(site)
    if params["reverse"]:
        raise CannotRoll

    def step(read: Reader, i: Array, carry: Array) -> tuple[Array, Array]:
        site.price.charge(site.operation)
        return (carry := total.add(carry, read(source, i))), total.finish(carry)

    totals = running(source.length, source.cursors, step, total.start(site.entry_shape, site.dtype))
    return [Sequence.derived([totals], site.axis, source.length, lambda read, i: read(totals, i))]


_RULES: dict[str, Callable[[Site], list[Value]]] = {
    "concatenate": _concatenate,
    "dot_general": functools.partial(_reduce, "sum"),
    "dynamic_slice": _dynamic_slice,
    "iota": _iota,
    "jaxmlmc_bridge": _bridge,
    "jaxmlmc_noise": _noise,
    "random_split": _split_key,
    "reshape": _reshape,
    "slice": _slice,
    **{f"reduce_{kind}": functools.partial(_reduce, kind) for kind in ("sum", "prod", "max", "min", "and", "or")},
    **{f"cum{kind}": functools.partial(_cumulative, kind) for kind in ("sum", "prod", "max", "min")},
}
