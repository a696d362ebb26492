"""One line of the calibration study."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax


@dataclasses.dataclass
class Case:
    """An estimator on a model whose answer is known, at a loose and a tight tolerance.

    The least possible cost is `optimum(tolerance)`. Without that, it is the cost of plain multilevel Monte Carlo with
    the moments that `depth` levels of `reference` samples give. Without either, none is shown. Those levels begin
    at `start`, and the ones beyond add `tail` times the last correction. A run may cost `most` times that at the tight
    tolerance.
    """

    name: str
    estimator: Callable
    model: Callable
    truth: Any
    tolerances: tuple[float, float]
    depth: int | None = None
    options: dict = dataclasses.field(default_factory=dict)
    part: Callable = lambda result: result
    reference: int = 200_000
    optimum: Callable[[float], float] | None = None
    start: int = 0
    tail: float = 1.0
    most: float = 1.3

    def run(self, seed, **target):
        return self.part(self.estimator(self.model(), jax.random.key(seed), **target, **self.options))
