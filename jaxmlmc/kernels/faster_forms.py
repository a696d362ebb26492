"""Faster forms of the few primitives that XLA runs slowly on a CPU. Every rewritten program uses them.

A form has the values of its primitive: the same bits for random numbers, and the same up to rounding for sums.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array
from jaxmlmc.kernels.cumulative_loops import cumulative
from jaxmlmc.kernels.rolled_reductions import CUMULATIVE
from jaxmlmc.kernels.traced_program import Body, Operation
from jaxmlmc.random import jax_generator
from jaxmlmc.random.threefry import stored

_MAX_SHORT_AXIS = 4
"""Sums along an axis of up to this length, such as those of fine increments into coarse ones, are written out. XLA's
own reduction takes several times as long. Needed by test_slow_primitives_are_replaced."""
_GENERATOR = ("random_bits", "random_split", "random_fold_in")
_PRIMITIVES = frozenset({*_GENERATOR, *CUMULATIVE, "reduce_sum", "erf_inv"})

Form = Callable[..., Array]
"""Computes the one result of an operation from its operands."""


def form_of(body: Body, operation: Operation) -> Form | None:
    """Return a faster form of an operation in ``body``, or ``None`` if it has none."""
    name = operation.name
    if name not in _PRIMITIVES:
        return None
    dtype = body.types[operation.outputs[0]].dtype
    if dtype != jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True):
        return None  # The model has turned 64 bits on for a part of itself, and a form would lose them.
    if name in _GENERATOR:
        with operation.ctx.manager:
            is_default = jax_generator.is_default(body.types[operation.inputs[0]].dtype)
        return _generator_form(operation) if is_default else None
    if dtype not in (np.float32, np.float64):
        return None
    if name == "erf_inv":  # This is the dear part of ``jax.random.normal``, which XLA would repeat for each reader.
        return lambda x: stored(lambda: lax.erf_inv(x))
    if name in CUMULATIVE:
        return functools.partial(cumulative, name=name, **operation.params)
    axes = operation.params["axes"]
    shape = body.types[operation.inputs[0]].shape
    # A single short sum gains little, and a model that has hundreds of them would take far longer to compile.
    if len(axes) == 1 and len(shape) > 1 and 1 < shape[axes[0]] <= _MAX_SHORT_AXIS:
        return functools.partial(_short_sum, axes[0])
    return None


def has_any(body: Body) -> bool:
    """Return whether a body has an operation with a faster form, at any depth that a rewrite reaches."""
    return any(
        form_of(body, operation) is not None or any(has_any(inner.body) for inner in operation.inner)
        for operation in body.operations
    )


def _generator_form(operation: Operation) -> Form:
    params = operation.params
    if operation.name == "random_bits":
        return lambda keys: jax_generator.bits(keys, params["bit_width"], params["shape"])
    if operation.name == "random_split":
        return lambda keys: jax_generator.split(keys, params["shape"])
    return jax_generator.fold_in


def _short_sum(axis: int, values: Array) -> Array:
    """Return the sum along a short axis, as a few additions."""
    terms = [lax.index_in_dim(values, k, axis, keepdims=False) for k in range(values.shape[axis])]
    return functools.reduce(lax.add, terms)
