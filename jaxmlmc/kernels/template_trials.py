"""Tries a rewritten form before anything depends on it. A trial only traces, and its verdict is kept."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.kernels import kernel_cache, plain_path
from jaxmlmc.kernels.kernel_template import KernelTemplate
from jaxmlmc.kernels.rolled_arrays import CannotRoll
from jaxmlmc.kernels.traced_program import Program

_LARGEST_TABLE = 2**20
"""Numbers in a constant once it is padded, beyond which padding costs more than it saves. Needed by "a wide table" in
test_levels_that_really_differ_do_not."""


def failure_to_roll(form: KernelTemplate, lanes: int) -> str | None:
    """Return why a form's arrays of varying length should not become loops, or ``None`` if they may.

    The trace that shows it serves the kernel of this width too.
    """
    if any(math.prod(shape) > _LARGEST_TABLE for shape in form.padded.values()):
        return "a constant whose shape differs between levels is too large to pad"
    tables = (x for x in form.types if x.shape in form.padded.values())
    if any(jax.dtypes.issubdtype(x.dtype, jax.dtypes.extended) for x in tables):
        return "a table of keys whose length differs between levels cannot be padded"
    if any(n < 0 for shape in form.input_shapes for n in shape[1:]):
        return "an input grows along an axis that is not its first"
    return kernel_cache.keep(
        (form, "rolls", kernel_cache.settings()),
        lambda: _failure(lambda: form.function().trace(list(form.types), form.input_types(lanes))),
    )


def failure_to_differentiate(form: KernelTemplate, program: Program, lanes: int) -> str | None:
    """Return why a form lacks a mode of differentiation that the plain program may have, or ``None``.

    This cannot wait for the derivative itself: JAX transposes it after ``estimate`` has returned.
    """
    if not program.is_traced or not (traced := _traced_floats(form.operands(program))):
        return None

    def failure() -> str | None:
        if (in_reverse := _failure_in_mode(form, program, lanes, reverse=True)) is None:
            return None
        if _failure_in_mode(KernelTemplate.plain(program), program, lanes, reverse=True) is None:
            return in_reverse
        return _failure_in_mode(form, program, lanes, reverse=False)

    return kernel_cache.keep((form, "differentiates", *traced, kernel_cache.settings()), failure)


def _traced_floats(operands: list[Array]) -> list[int]:
    return [i for i, x in enumerate(operands) if isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, np.inexact)]


def _failure_in_mode(form: KernelTemplate, program: Program, lanes: int, *, reverse: bool) -> str | None:
    own = form.operands(program)
    traced, function = _traced_floats(own), form.function(form.lengths(own) if reverse else ())

    def derivative(operands: list[Array], inputs: list[Array]) -> PyTree:
        def outputs(moved: dict[int, Array]) -> list[Array]:
            found = function([moved.get(i, x) for i, x in enumerate(operands)], inputs)
            return [x for x in found if jnp.issubdtype(x.dtype, np.inexact)]

        point = {i: operands[i] for i in traced}
        if not reverse:
            return jax.jvp(outputs, (point,), (point,))
        values, pull_back = jax.vjp(outputs, point)
        return pull_back(values)

    return _failure(lambda: jax.eval_shape(derivative, list(form.types), form.input_types(lanes)))


def _failure(attempt: Callable[[], object]) -> str | None:
    try:
        with jax.disable_jit(False):
            attempt()
    except CannotRoll as error:
        return str(error)
    except Exception as error:  # the program as it was traced stands behind this one
        return f"the rewritten program raised {plain_path.summary(error)}"
    return None
