"""Runs a function of small arrays one number at a time.

Under ``vmap`` the batch comes first, so a CPU would vectorise over an axis of two or three entries. Numbers that are
kept apart each become one contiguous array over the batch.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxmlmc.common.types import Array, Function, PyTree

_SMALL = 16  # entries, beyond which the copies of an operation take too long to compile
_ENTRYWISE = frozenset(
    """abs add add_any and convert_element_type cos div eq exp ge gt integer_pow is_finite le log log1p logistic lt max
    min mul ne neg not or pow rsqrt select_n sign sin sqrt square sub tanh""".split()  # noqa: SIM905
)
_REARRANGING: dict[str, Callable[[list[np.ndarray], dict[str, Any], tuple[int, ...]], list[np.ndarray]]] = {
    "broadcast_in_dim": lambda x, p, shape: [
        np.broadcast_to(
            np.expand_dims(x[0], [i for i in range(len(shape)) if i not in p["broadcast_dimensions"]]), shape
        )
    ],
    "concatenate": lambda x, p, _: [np.concatenate(x, p["dimension"])],
    "reshape": lambda x, p, shape: [x[0].transpose(p["dimensions"] or range(x[0].ndim)).reshape(shape)],
    "slice": lambda x, p, _: [
        x[0][tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x[0].ndim))]
    ],
    "squeeze": lambda x, _, shape: [x[0].reshape(shape)],
    "stack": lambda x, p, _: [np.stack(x, p["axis"])],
    "transpose": lambda x, p, _: [x[0].transpose(p["permutation"])],
    "unstack": lambda x, p, _: [x[0].take([i], p["axis"]).squeeze(p["axis"]) for i in range(x[0].shape[p["axis"]])],
}
_REDUCING = {"reduce_sum": lax.add, "reduce_or": lax.bitwise_or, "reduce_and": lax.bitwise_and}

Value = Any
"""An array, or a NumPy array of objects that are scalars."""


def apart(function: Function, *operands: PyTree) -> PyTree:
    """``function(*operands)``. It gains most where the operands and the results are scalars."""
    leaves, structure = jax.tree.flatten(operands)

    def flat(*leaves: Array) -> PyTree:
        return function(*jax.tree.unflatten(structure, leaves))

    traced, results = cast(Any, jax.make_jaxpr)(flat, return_shape=True)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(results), list(map(_whole, _run(traced, leaves))))


def _run(traced: ClosedJaxpr, inputs: list[Value]) -> list[Value]:
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs], strict=True))

    def read(atom: Any) -> Value:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: JaxprEqn, values: list[Value]) -> list[Value]:
    name = equation.primitive.name
    sizes = [math.prod(_shape(x)) for x in (*equation.invars, *equation.outvars)]

    def bind(*operands: Array) -> list[Array]:
        with equation.ctx.manager:
            found = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
        return found if equation.primitive.multiple_results else [found]

    has_arrays = any(_shape(x) for x in (*equation.invars, *equation.outvars))
    if has_arrays and 0 < min(sizes) <= max(sizes) <= _SMALL:
        if name == "jit":
            return _run(equation.params["jaxpr"], values)
        if name in _ENTRYWISE:
            each = np.broadcast(*map(_entries, values))
            return [_array([bind(*scalars)[0] for scalars in each], each.shape)]
        if name in _REARRANGING:
            return _REARRANGING[name](list(map(_entries, values)), equation.params, _shape(equation.outvars[0]))
        if name in _REDUCING:
            entries = _entries(values[0])
            axes = equation.params["axes"]
            shape = _shape(equation.outvars[0])
            rows = np.moveaxis(entries, axes, range(-len(axes), 0)).reshape(math.prod(shape), -1)
            return [_array([functools.reduce(_REDUCING[name], row) for row in rows], shape)]
    return bind(*map(_whole, values))


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _is_apart(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _array(scalars: list[Array], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def _entries(value: Value) -> np.ndarray:
    if _is_apart(value):
        return value
    return _array([value[at] if at else value for at in np.ndindex(np.shape(value))], np.shape(value))


def _whole(value: Value) -> Array:
    if not _is_apart(value):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.shape else value.item()
