"""The plain path: a program runs as it was traced. It is what a model means, and it stands behind every rewrite."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from jaxmlmc.common.types import Array
from jaxmlmc.kernels.jaxpr_evaluation import bind
from jaxmlmc.kernels.kernel_log import log, summary
from jaxmlmc.kernels.traced_program import Body

T = TypeVar("T")


def evaluate(body: Body, numbers: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
    """Return the outputs of a body, with each equation bound to its own parameters, inner jaxprs included."""
    return body.evaluate(
        inputs,
        number=lambda variable: numbers[body.number_at[variable]],
        rule=lambda operation, operands: bind(operation, *operands),
    )


def as_fallback(rewritten: Callable[[], T], plain: Callable[[], T]) -> T:
    """Return ``rewritten()``, or ``plain()`` if that raises. The user's own faults then come from the latter.

    Any error is caught, because a model that plain JAX can run must run whatever goes wrong in a rewrite, and JAX
    refuses a program with errors of many types. The fault may be ours, so the log gets its traceback.
    """
    try:
        return rewritten()
    except Exception as error:
        log.info("taking the plain path, since the rewritten program raised %s", summary(error), exc_info=True)
    return plain()
