"""Tries a rewritten kernel template before anything depends on it. A trial only traces, and its verdict is cached."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.kernels import kernel_cache
from jaxmlmc.kernels.kernel_log import log, summary
from jaxmlmc.kernels.kernel_template import KernelTemplate
from jaxmlmc.kernels.rolled_arrays import CannotRoll, varies
from jaxmlmc.kernels.traced_program import Program

_LARGEST_TABLE = 2**20
"""The most numbers in a constant once it is padded. Beyond that, padding costs more than it saves. Needed by "a wide
table" in test_levels_that_really_differ_do_not."""


def failure_to_roll(template: KernelTemplate, batch_size: int) -> str | None:
    """Return why a template's arrays of varying length should not become loops, or ``None`` if they may.

    The trace that shows it serves the kernel of this batch size too.
    """
    padded_shapes = template.padded_shapes.values()
    if any(math.prod(shape) > _LARGEST_TABLE for shape in padded_shapes):
        return "a constant whose shape differs between levels is too large to pad"
    tables = [each for each in template.operand_types if each.shape in padded_shapes]
    if any(jax.dtypes.issubdtype(table.dtype, jax.dtypes.extended) for table in tables):
        return "a table of keys whose length differs between levels cannot be padded"
    if any(varies(shape[1:]) for shape in template.input_shapes):
        return "an input grows along an axis that is not its first"

    def trace() -> None:
        template.function().trace(list(template.operand_types), template.input_types(batch_size))

    return kernel_cache.keep((template, "rolls", kernel_cache.settings()), lambda: _failure_of(trace))


def failure_to_differentiate(template: KernelTemplate, program: Program, batch_size: int) -> str | None:
    """Return why a template lacks a mode of differentiation that the plain program may have, or ``None``.

    This cannot wait for the derivative itself: JAX transposes it after ``estimate`` has returned.
    """
    if not program.is_traced:
        return None
    traced = _traced_floats(template.operands(program))
    if not traced:
        return None

    def failure() -> str | None:
        in_reverse = _failure_in_mode(template, program, batch_size, reverse=True)
        if in_reverse is None:
            return None
        if _failure_in_mode(KernelTemplate.plain(program), program, batch_size, reverse=True) is None:
            return in_reverse
        # The plain program has no reverse mode either, so only forward mode can be asked for.
        return _failure_in_mode(template, program, batch_size, reverse=False)

    return kernel_cache.keep((template, "differentiates", *traced, kernel_cache.settings()), failure)


def _traced_floats(operands: list[Array]) -> list[int]:
    """Return the positions of the operands that an outer transformation could differentiate."""
    return [i for i, x in enumerate(operands) if isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, np.inexact)]


def _failure_in_mode(template: KernelTemplate, program: Program, batch_size: int, *, reverse: bool) -> str | None:
    """Return why a template cannot be differentiated in reverse or in forward mode, or ``None`` if it can."""
    own_operands = template.operands(program)
    traced = _traced_floats(own_operands)
    function = template.function(template.lengths(own_operands) if reverse else ())

    def derivative(operands: list[Array], inputs: list[Array]) -> PyTree:
        def float_outputs(varied: dict[int, Array]) -> list[Array]:
            outputs = function([varied.get(i, x) for i, x in enumerate(operands)], inputs)
            return [x for x in outputs if jnp.issubdtype(x.dtype, np.inexact)]

        point = {i: operands[i] for i in traced}
        if not reverse:
            return jax.jvp(float_outputs, (point,), (point,))
        values, pull_back = jax.vjp(float_outputs, point)
        return pull_back(values)

    operand_types = list(template.operand_types)
    input_types = template.input_types(batch_size)
    return _failure_of(lambda: jax.eval_shape(derivative, operand_types, input_types))


def _failure_of(trial: Callable[[], object]) -> str | None:
    """Run a trial, and return why it failed or ``None``.

    Any error is caught, for the reasons that :func:`plain_path.as_fallback` gives. One that is not a deliberate
    :class:`CannotRoll` may be a fault of ours, so the log gets its traceback.
    """
    try:
        with jax.disable_jit(False):
            trial()
    except CannotRoll as error:
        return str(error)
    except Exception as error:
        log.debug("a trial of a kernel template raised %s", summary(error), exc_info=True)
        return f"the rewritten program raised {summary(error)}"
    return None
