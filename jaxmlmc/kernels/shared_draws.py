"""Lets the two levels of a correction draw their noise once, where one program holds both.

A smaller draw from a key is the start of a larger one. That holds for ``ml.random`` and for JAX's default generator. So
the coarse level can take its noise from that of the fine level, and every number stays what it was.
"""

import math
from collections.abc import Hashable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxmlmc.common.types import Array
from jaxmlmc.kernels import sample_footprint
from jaxmlmc.kernels.jaxpr_evaluation import bind, evaluate
from jaxmlmc.kernels.traced_program import Body
from jaxmlmc.kernels.value_keys import IdentityKey, fingerprint_of, is_prng_key
from jaxmlmc.random import jax_generator

MIN_SHARE_OF_DRAWS = 0.25
"""Sharing needs a kernel of its own, which pays only where drawing is this much of a level's work. Needed by
test_two_levels_run_as_one_only_where_that_pays."""
_DRAWS = ("jaxmlmc_noise", "random_bits")


def is_worthwhile(body: Body) -> bool:
    """Return whether enough of a level's work lies in draws that another level could share."""
    return _operations_of_draws(body) >= MIN_SHARE_OF_DRAWS * sample_footprint.measure(body).operations > 0


def _operations_of_draws(body: Body) -> float:
    """Return the work of the draws that a body makes outside its loops and branches."""
    total = 0.0
    for operation in body.operations:
        if operation.name in _DRAWS:
            total += math.prod(body.types[operation.outputs[0]].shape) * sample_footprint.work_per_entry(operation.name)
        elif operation.name == "jit":
            total += sum(_operations_of_draws(inner.body) for inner in operation.inner)
    return total


def share(traced: ClosedJaxpr) -> ClosedJaxpr:
    """Return a jaxpr with the same values, in which a draw that repeats the start of an earlier one is cut from it."""
    return jax.make_jaxpr(lambda *inputs: evaluate(traced, inputs, _SharingRule()))(*traced.in_avals)


class _SharingRule:
    """Evaluates equations, and remembers draws and the keys and integers that lead to them.

    Each level derives its keys for itself. A repeated derivation is given the result of the first, so two draws have
    the same key if their operands are the very same objects.
    """

    def __init__(self) -> None:
        self._results: dict[Hashable, list[Array]] = {}

    def __call__(self, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        if equation.primitive.name == "jit" and _holds_draw(equation):
            return evaluate(equation.params["jaxpr"], operands, self)
        if _is_nested_draw(equation):
            return [self._draw(equation, operands)]
        may_lead_to_draw = all(_is_key_or_integer(variable.aval) for variable in equation.outvars)
        if equation.effects or not (may_lead_to_draw or equation.primitive.name in _DRAWS):
            return bind(equation, *operands)
        name = _name_of(equation, operands, equation.params)
        if name not in self._results:
            self._results[name] = bind(equation, *operands)
        return self._results[name]

    def _draw(self, equation: JaxprEqn, operands: list[Array]) -> Array:
        """Return a draw, as the first rows of an earlier one if there is one with as many."""
        rows, *row_shape = equation.params["shape"]
        axis = -1 - len(row_shape)  # The axes before it are those of a ``vmap`` in the model.
        name = _name_of(equation, operands, equation.params | {"shape": ("any rows of", *row_shape)})
        if name not in self._results or self._results[name][0].shape[axis] < rows:
            self._results[name] = bind(equation, *operands)
        (earlier,) = self._results[name]
        return earlier if earlier.shape[axis] == rows else lax.slice_in_dim(earlier, 0, rows, axis=earlier.ndim + axis)


def _holds_draw(call: JaxprEqn) -> bool:
    """Return whether a ``jit`` makes a draw outside its loops and branches."""
    names = ((equation.primitive.name, equation) for equation in call.params["jaxpr"].eqns)
    return any(name in _DRAWS or (name == "jit" and _holds_draw(equation)) for name, equation in names)


def _is_nested_draw(equation: JaxprEqn) -> bool:
    """Return whether an equation draws an array whose first rows do not depend on how many there are."""
    if equation.primitive.name not in _DRAWS or not equation.params["shape"]:
        return False
    key_type = cast(jax.core.ShapedArray, equation.invars[0].aval)
    with equation.ctx.manager:
        return equation.primitive.name == "jaxmlmc_noise" or jax_generator.is_default(key_type.dtype)


def _is_key_or_integer(aval: object) -> bool:
    return isinstance(aval, jax.core.ShapedArray) and (is_prng_key(aval) or jnp.issubdtype(aval.dtype, np.integer))


def _name_of(equation: JaxprEqn, operands: list[Array], params: dict[str, object]) -> Hashable:
    """Return what two equations have in common if they give the same results."""
    sources = tuple(
        IdentityKey(value) if isinstance(value, jax.Array) or np.ndim(value) else (atom.aval, fingerprint_of(value))
        for atom, value in zip(equation.invars, operands, strict=True)
    )
    return equation.primitive, equation.ctx, tuple(params.items()), sources
