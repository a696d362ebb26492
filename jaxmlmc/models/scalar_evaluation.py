"""Runs a function of small arrays one number at a time.

Under ``vmap`` the batch comes first, so a CPU would vectorise over an axis of two or three entries. Numbers that are
kept apart each become one contiguous array over the batch.

An array is *split* when it is held as a NumPy array of objects, each of which is a traced scalar.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxmlmc.common.types import Array, Function, PyTree, Shape
from jaxmlmc.kernels import jaxpr_evaluation
from jaxmlmc.kernels.jaxpr_evaluation import bind, shape_of

_MOST_ENTRIES = 16
"""An array of more entries is not split, since the copies of an operation would take too long to compile."""
_ENTRYWISE = frozenset(
    """abs add add_any and convert_element_type cos div eq exp ge gt integer_pow is_finite le log log1p logistic lt max
    min mul ne neg not or pow rsqrt select_n sign sin sqrt square sub tanh""".split()  # noqa: SIM905
)
"""Primitives that are applied to each scalar apart."""
_REARRANGING = frozenset(
    {"broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "stack", "transpose", "unstack"}
)
"""Primitives that only move scalars, which NumPy does without tracing anything."""
_REDUCING: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}
"""Reductions, each with the function that combines two scalars."""


def apart(function: Function, *operands: PyTree) -> PyTree:
    """Return ``function(*operands)``, computed on scalars wherever its arrays are small.

    It gains most where the operands and the results are scalars.
    """
    leaves, structure = jax.tree.flatten(operands)

    def of_leaves(*leaves: Array) -> PyTree:
        return function(*jax.tree.unflatten(structure, leaves))

    traced = jaxpr_evaluation.trace(of_leaves, *leaves)
    results = jaxpr_evaluation.evaluate(traced.jaxpr, leaves, _apply)
    return jax.tree.unflatten(jax.tree.structure(traced.outputs), list(map(_joined, results)))


def _apply(equation: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    """Return the results of an equation, which are split if its arrays are small and its primitive allows it."""
    name = equation.primitive.name
    if _has_only_small_arrays(equation):
        if name == "jit":
            return jaxpr_evaluation.evaluate(equation.params["jaxpr"], operands, _apply)
        if name in _ENTRYWISE:
            broadcast = np.broadcast(*map(_split, operands))
            return [_object_array([bind(equation, *scalars)[0] for scalars in broadcast], broadcast.shape)]
        if name in _REARRANGING:
            return _rearranged(equation, list(map(_split, operands)))
        if name in _REDUCING:
            return [_reduced(equation, _split(operands[0]))]
    return bind(equation, *map(_joined, operands))


def _has_only_small_arrays(equation: JaxprEqn) -> bool:
    """Return whether an equation has an operand or a result that is no scalar, and none that is empty or large."""
    shapes = [shape_of(atom.aval) for atom in (*equation.invars, *equation.outvars)]
    return any(shapes) and all(0 < math.prod(shape) <= _MOST_ENTRIES for shape in shapes)


def _rearranged(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    """Return the results of a primitive that only moves the scalars of split arrays."""
    params = equation.params
    shape = shape_of(equation.outvars[0].aval)
    first = operands[0]
    match equation.primitive.name:
        case "broadcast_in_dim":
            new_axes = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(first, new_axes), shape)]
        case "concatenate":
            return [np.concatenate(operands, params["dimension"])]
        case "reshape":
            return [first.transpose(params["dimensions"] or range(first.ndim)).reshape(shape)]
        case "slice":
            strides = params["strides"] or [1] * first.ndim
            return [first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
        case "squeeze":
            return [first.reshape(shape)]
        case "stack":
            return [np.stack(operands, params["axis"])]
        case "transpose":
            return [first.transpose(params["permutation"])]
        case "unstack":
            axis = params["axis"]
            return [first.take([i], axis).squeeze(axis) for i in range(first.shape[axis])]
    raise AssertionError(f"{equation.primitive.name} is listed as rearranging, but has no rule")


def _reduced(equation: JaxprEqn, operand: np.ndarray) -> np.ndarray:
    """Return the result of a reduction of a split array. Its scalars are combined from the first to the last."""
    axes = equation.params["axes"]
    shape = shape_of(equation.outvars[0].aval)
    groups = np.moveaxis(operand, axes, range(-len(axes), 0)).reshape(math.prod(shape), -1)
    combine = _REDUCING[equation.primitive.name]
    return _object_array([functools.reduce(combine, group) for group in groups], shape)


def _object_array(scalars: Sequence[Array], shape: Shape) -> np.ndarray:
    """Return the split array that holds these scalars in row-major order."""
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def _split(value: Array) -> np.ndarray:
    """Return an array or a scalar as a split array, if it is not one already."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value
    shape = np.shape(value)
    scalars = [value[index] for index in np.ndindex(shape)] if shape else [value]
    return _object_array(scalars, shape)


def _joined(value: Array) -> Array:
    """Return a split array as an ordinary one, and any other value as it is."""
    if not isinstance(value, np.ndarray) or value.dtype != object:
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.shape else value.item()
