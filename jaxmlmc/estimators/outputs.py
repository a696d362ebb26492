"""Streams of a model's bare output at one level, from which the host puts differences together.

A kernel for a mixed difference holds ``2**ndim`` copies of the model. These kernels hold one, and every difference
that has the level as a corner shares it.
"""

from collections.abc import Sequence
from typing import Any

import jax

from jaxmlmc.model import Level, coarsest, inputs_grow
from jaxmlmc.random.keys import Outcomes
from jaxmlmc.sampling.args import Args
from jaxmlmc.sampling.evaluator import Evaluator, abstract_outcomes
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.state import Name
from jaxmlmc.stats.arrays import Array

_LARGE = 300  # equations from which a model's own code, and not the sampler's, takes most of the time to compile


def batch_at(evaluator: Evaluator, outcomes: Outcomes, level: Level) -> Any:
    """The batch for ``level``. Unless the inputs grow it is the same on all, so a black box compiles one draw."""
    return evaluator.draw(outcomes, level if inputs_grow(evaluator.model) else coarsest(evaluator.model))


def output_stream(evaluator: Evaluator, level: Level, seed: Name) -> Stream:
    def sample(outcomes: Outcomes, level: Level, args: Args) -> Sequence[Array]:
        return [evaluator.values(batch_at(evaluator, outcomes, level), level, args)]

    return Stream(sample, evaluator, "output", level, seed, evaluator.cost(level))


def is_slow_to_compile(evaluator: Evaluator, args: Args) -> bool:
    """Whether the model has several directions and a long program."""
    if (evaluator.model.ndim or 1) == 1 or evaluator.simulator is not None:
        return False
    level = coarsest(evaluator.model)

    def count() -> int:
        batch = jax.eval_shape(lambda outcomes: evaluator.draw(outcomes, level), abstract_outcomes(1))
        return _equations(jax.make_jaxpr(lambda x, args: evaluator.values(x, level, args))(batch, args))

    return evaluator.keep("equations", count) >= _LARGE


def _equations(program: Any) -> int:
    inner = [v for eq in program.eqns for p in eq.params.values() for v in (p if isinstance(p, tuple) else (p,))]
    return len(program.eqns) + sum(_equations(value) for value in inner if hasattr(value, "eqns"))
