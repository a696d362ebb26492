"""The plain path: a program runs as it was traced. It is what a model means, and it stands behind every rewrite."""

import logging
from collections.abc import Callable, Sequence
from typing import TypeVar

from jaxmlmc.common.types import Array
from jaxmlmc.kernels.traced_program import Body

T = TypeVar("T")

log = logging.getLogger("jaxmlmc.kernels")
"""Says, at level ``INFO``, which path each level takes and why."""


def evaluate(body: Body, numbers: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
    """Bind each equation with its own parameters, inner jaxprs included."""
    values = dict(zip(body.inputs, inputs, strict=True))
    values |= {variable: numbers[place] for variable, place in body.number_at.items()}
    for operation in body.operations:
        results = operation.bind(*(values[variable] for variable in operation.inputs))
        values.update(zip(operation.outputs, results, strict=True))
    return [values[variable] for variable in body.outputs]


def as_fallback(rewritten: Callable[[], T], plain: Callable[[], T]) -> T:
    """Return ``rewritten()``, or ``plain()`` if that raises. The user's own faults then come from the latter."""
    try:
        return rewritten()
    except Exception as error:
        log.info("taking the plain path, since the rewritten program raised %s", summary(error))
    return plain()


def summary(error: Exception) -> str:
    """Return an exception's type and first line, for the log."""
    return f"{type(error).__name__}: {error}".splitlines()[0]
