"""What a method hands to the sampler: numbered, endless sequences of independent samples."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from jaxmlmc.model import Level
from jaxmlmc.random.keys import Outcomes
from jaxmlmc.state import Name
from jaxmlmc.stats.arrays import Array
from jaxmlmc.stats.moments import Moments, Products


@dataclasses.dataclass(frozen=True)
class Stream:
    """Samples that are a pure function of their outcome.

    Attributes:
        sample: ``sample(outcomes, level, args)`` gives ``k`` variables, each of shape ``(m, batch)``. For a
            black-box model it runs on the host, on NumPy arrays.
        evaluator: The model behind ``sample``. It holds the compiled kernels and explains a failed sample.
        kind: Streams of one evaluator with equal ``kind`` and ``level`` must have the same ``sample``.
        level: Passed to ``sample``.
        seed: Streams with the same seed see the same outcomes; all others are independent.
        cost: Cost of one sample, in the model's nominal units.
        products: The products of variables that the moments follow.
        traced: Pass ``level`` as a traced int, so that all levels of this ``kind`` share a kernel.
        replay: ``replay(outcomes, level)`` gives the batch of inputs that ``sample`` hands to the model, if that is
            not the evaluator's plain draw.
    """

    sample: Callable[[Outcomes, Level, Any], Sequence[Array]]
    evaluator: Any
    kind: Hashable
    level: Level
    seed: Name
    cost: float
    products: Products = ()
    traced: bool = False
    replay: Callable[[Outcomes, Level], Any] | None = None


Evaluate = Callable[[Stream, np.ndarray], np.ndarray]
"""``evaluate(stream, indices)``: those samples as a float64 array ``(k, m, len(indices))``, run in dense batches."""


@dataclasses.dataclass(frozen=True)
class Composite:
    """Samples put together on the host from other streams, for methods that choose or keep single evaluations.

    Attributes:
        compose: ``compose(evaluate, indices)`` gives ``k`` variables, each of shape ``(m, len(indices))``, for
            consecutive ``indices``. Whatever it evaluates is charged to this stream. A NaN marks a dropped sample.
            It may give their moments instead, where it has a quicker way to those.
        products: The products of variables that the moments follow.
        width: The numbers per sample that ``compose`` holds in memory, if it gives moments.
    """

    compose: Callable[[Evaluate, np.ndarray], Sequence[np.ndarray] | np.ndarray | Moments]
    products: Products = ()
    width: int = 1
