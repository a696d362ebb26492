"""A model as a search calls it: at chosen points of the standard normal space, level by level, within a budget."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxmlmc.common.types import Array, Level, PyTree
from jaxmlmc.inputs import flatten_laws, is_faithful
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.kernels.custom_derivatives import NOT_DIFFERENTIABLE
from jaxmlmc.model import as_index, inputs_at
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.sampling.standard_space import GivenPoints, StandardSpace
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.sampling.true_costs import TrueCost
from jaxmlmc.search.event import BudgetSpent
from jaxmlmc.stats.stream_names import StreamName

logger = logging.getLogger("jaxmlmc")

SEARCH = StreamName("search")
CALLS_PER_GRADIENT = 3
"""The calls that a gradient by automatic differentiation is charged as."""
GRADIENT_BATCH = 8
"""Gradients are taken in batches of this size, so that each level compiles them once."""
SHARE_OF_BUDGET = 0.75
"""The share of a budget that a search may take."""


@dataclasses.dataclass
class Search:
    """What the search of one run works with, and what it has spent.

    Attributes:
        sampler: A sampler that turns a failed sample into NaN.
        rng: The source of the search's random numbers.
        model: A model with ``inputs``.
        levels: The levels that the run may use, the coarsest first.
        budget: The run's budget, if it has one.
        cost: What the search has been charged.
        calls: The number of its calls of the model.
    """

    sampler: Sampler
    rng: np.random.Generator
    model: BoundModel
    levels: Sequence[Level]
    budget: float | None
    cost: float = 0.0
    calls: int = 0

    def on_level(self, number: int) -> "StandardModel":
        """Return the model on the level with this position among ``levels``."""
        return StandardModel(self, number)

    def true_cost(self, number: int) -> float:
        """Return the cost of a call on that level, as far as the levels below it, which have run, show it."""
        known = as_index(self.levels[max(number - 1, 0)])
        if self.model.model.coupled is not None:  # Its pairs are not run here, so they are not traced for their cost.
            return self.model.cost(self.levels[number])
        return TrueCost.learn(self.model, known, random=False)(self.levels[number])

    def require(self, calls: int, level: Level) -> None:
        """Raise :class:`BudgetSpent` unless the search can afford so many more calls."""
        cost = 0 if self.model.measured else calls * self.model.cost(level)
        if self.cost + cost > SHARE_OF_BUDGET * (self.budget or math.inf):
            raise BudgetSpent


class StandardModel:
    """One level of a model, as a function of points ``(n, dimension)``. Its calls are charged to a search.

    Attributes:
        number: The position of the level among the search's.
        level: The level.
        space: The standard normal space behind the level's inputs.
    """

    def __init__(self, search: Search, number: int) -> None:
        self.number = number
        self.level = search.levels[number]
        self.space = StandardSpace([search.model.standards(level).shapes for level in search.levels[: number + 1]])
        self._search = search
        self._given = GivenPoints()
        stream = Stream.of_output(search.model, self.level, SEARCH)
        self._stream = dataclasses.replace(stream, points=Points(given=self._given))
        self._has_gradient = search.model.simulator is None

    def outputs(self, points: np.ndarray) -> np.ndarray:
        """Return the flat outputs ``(components, n)`` at one or more points. They are NaN where the model fails."""
        self._search.require(len(points), self.level)
        self._given.by_law = self.space.split(points)
        outputs, cost = self._search.sampler.values(self._stream, len(points))
        self._search.cost += cost
        self._search.calls += len(points)
        return outputs

    def inputs(self, points: np.ndarray) -> PyTree:
        """Return the model's inputs at some points, with the points along the first axis."""
        self._given.by_law = self.space.split(points)
        return self._search.sampler.inputs(self._stream, len(points))

    def is_faithful(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point lies where the laws of the inputs are still right at the present precision."""
        by_law = [np.moveaxis(numbers, -1, 0) for numbers in self.space.split(points)]
        return is_faithful(inputs_at(self._search.model.model, self.level), by_law)

    def by_input(self, point: np.ndarray) -> PyTree:
        """Return the coordinates of one point, with the structure of the model's ``inputs``."""
        _, structure = flatten_laws(inputs_at(self._search.model.model, self.level))
        return structure.unflatten([numbers[..., 0] for numbers in self.space.split(point[None])])

    def gradients(self, points: np.ndarray, weights: np.ndarray, *, of_sizes: bool = False) -> np.ndarray | None:
        """Return the gradients ``(n, dimension)`` of a weighted sum of the outputs, or of their absolute values.

        Return ``None`` if the model has no derivative in reverse mode.
        """
        if not self._has_gradient:
            return None
        calls = CALLS_PER_GRADIENT * len(points)
        self._search.require(calls, self.level)
        batches = np.resize(np.arange(len(points)), (math.ceil(len(points) / GRADIENT_BATCH), GRADIENT_BATCH))
        try:
            by_batch = [self._gradient(self.space.split(points[batch]), weights, of_sizes) for batch in batches]
        except NOT_DIFFERENTIABLE:
            logger.info("level %s has no gradient, so the search takes differences", self.level, exc_info=True)
            self._has_gradient = False
            return None
        self._search.cost += 0 if self._search.model.measured else calls * self._stream.cost
        self._search.calls += calls
        gradients = [self.space.join([np.asarray(part, float) for part in by_law]) for by_law in by_batch]
        return np.concatenate(gradients)[: len(points)]

    @functools.cached_property
    def _gradient(self) -> Callable[[list[np.ndarray], np.ndarray, bool], list[jax.Array]]:
        """The compiled gradient for one batch, which takes and gives each law's numbers with the points last."""
        model = self._search.model
        call = model.single(self.level)
        leaves_of_output = model.uncompiled(call, random=False)
        takes_normal = model.standards(self.level).normal

        def weighted_sum(by_law: list[jax.Array], weights: jax.Array, of_sizes: jax.Array) -> jax.Array:
            standard_numbers: list[Array] = [
                normal if is_normal else ndtr(normal) for normal, is_normal in zip(by_law, takes_normal, strict=True)
            ]
            (output,) = call.outputs([jnp.asarray(leaf)[..., None] for leaf in leaves_of_output(standard_numbers)])
            return (weights * jnp.where(of_sizes, jnp.abs(output[:, 0]), output[:, 0])).sum()

        return jax.jit(jax.vmap(jax.grad(weighted_sum), in_axes=(-1, None, None), out_axes=-1))
