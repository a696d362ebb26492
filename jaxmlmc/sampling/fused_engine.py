"""A whole stream as one JAX function, from outcomes to variables: for streams with much work, and for ``estimate``."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array
from jaxmlmc.inputs import Standards
from jaxmlmc.kernels.bound_model import Call
from jaxmlmc.kernels.device_dispatch import Devices, on_each_device
from jaxmlmc.kernels.jaxpr_parsing import read
from jaxmlmc.kernels.kernel_choice import KernelChoice
from jaxmlmc.kernels.kernel_template import KernelTemplate
from jaxmlmc.random.sample_keys import Outcomes, Words, split_index
from jaxmlmc.sampling import device_accumulation
from jaxmlmc.sampling.sample_points import Points, leading
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.moments import Moments, Products

Operands = list[list[Array]]
"""For each form of a recipe."""
Lengths = tuple[tuple[int, ...], ...]
"""For each call, the ``lengths`` of :meth:`KernelTemplate.function`."""


class Ingredient(NamedTuple):
    """A call: its form and, unless it takes a key, the numbers that are drawn and those of them that it takes."""

    form: KernelTemplate
    drawn: Standards | None
    own: Standards | None


def ingredients(stream: Stream, choices: Sequence[KernelChoice]) -> tuple[Ingredient, ...]:
    def ingredient(call: Call, form: KernelTemplate) -> Ingredient:
        if stream.takes_key(call):
            return Ingredient(form, None, None)
        finest = stream.drawn_for(call)
        return Ingredient(form, finest.model.standards(finest.level), call.model.standards(call.level))

    return tuple(map(ingredient, stream.calls, (choice.form for choice in choices)))


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A stream without its numbers, for batches of ``lanes`` samples. Equal recipes are the same code."""

    points: Points
    ingredients: tuple[Ingredient, ...]
    variables: KernelTemplate
    products: Products
    lanes: int

    @classmethod
    def of(
        cls, stream: Stream, choices: Sequence[KernelChoice], lanes: int, *, rewrite: bool
    ) -> tuple["Recipe", list[Array]]:
        """Return a recipe and the operands of its ``variables``, which are known by their trace like all else."""

        def variables(leaves: list[list[Array]]) -> jax.Array:
            outputs = [x for call, own in zip(stream.calls, leaves, strict=True) for x in call.outputs(own)]
            return jnp.stack(stream.variables(outputs))

        bodies = [choice.form.body for choice in choices]
        batch = lanes * stream.points.copies
        types = [
            [jax.ShapeDtypeStruct((*b.types[v].shape, batch), b.types[v].dtype) for v in b.outputs] for b in bodies
        ]
        program = read(jax.make_jaxpr(variables)(types), np.array, derivatives=True)
        form = KernelTemplate.of([program]) if rewrite else KernelTemplate.plain(program)
        return cls(stream.points, ingredients(stream, choices), form, stream.products, lanes), form.operands(program)

    def sample(self, operands: Operands, outcomes: Outcomes, lengths: Lengths = ()) -> jax.Array:
        """The variables ``(k, m, lanes)``. The last of ``operands`` are those of ``variables``."""
        draw = functools.cache(lambda standards: self.points.on_device(standards, outcomes))

        def call(part: Ingredient, known: tuple[int, ...], own: list[Array]) -> list[Array]:
            inputs = leading(draw(part.drawn), part.own, "below") if part.own else [outcomes.keys()]
            return part.form.function(known)(own, inputs)

        calls = list(zip(self.ingredients, lengths or [()] * len(self.ingredients), strict=True))
        if len(calls) > 2 and len(set(calls)) == 1:  # the corners of a multi-index, as one copy of the model
            leaves = _in_turn(functools.partial(call, *calls[0]), operands[:-1], len(calls))
        else:
            leaves = [call(*each, own) for each, own in zip(calls, operands, strict=False)]
        return self.variables.evaluate((), operands[-1], jax.tree.leaves(leaves))[0]


def _in_turn(call: functools.partial, operands: Operands, count: int) -> list[list[Array]]:
    varied = {
        i: jnp.stack(column) for i, column in enumerate(zip(*operands, strict=True)) if len(set(map(id, column))) > 1
    }
    stacked = lax.scan(
        lambda _, own: (None, call([own.get(i, x) for i, x in enumerate(operands[0])])), None, varied, count
    )[1]
    return [[leaf[i] for leaf in stacked] for i in range(count)]


class _Whole(abc.ABC):
    """A stream as one kernel. Make it on the calling thread; it may run on any."""

    def __init__(
        self,
        stream: Stream,
        seed: Words,
        choices: Sequence[KernelChoice],
        lanes: int,
        devices: Devices,
        *,
        rewrite: bool,
    ) -> None:
        self.lanes, self._seed = lanes, seed
        self._programs = [choice.program for choice in choices]  # they keep their callbacks alive
        choices = choices if rewrite else [choice.as_plain() for choice in choices]
        self._recipe, last = Recipe.of(stream, choices, lanes, rewrite=rewrite)
        operands = [*(choice.form.operands(choice.program) for choice in choices), last]
        self._operands = on_each_device(operands)
        drop = devices.runtime.on_nonfinite == "drop"
        self._compiled = devices.compile(
            (type(self).__name__, self._recipe, drop),
            functools.partial(self._run, self._recipe, drop),
            lambda: (operands, seed, *self._control(range(1))),
            lanes * stream.points.copies,
        )

    _run: Callable[..., list[jax.Array]]
    """``_run(recipe, drop, operands, seed, *control)`` is what is compiled."""

    @abc.abstractmethod
    def _control(self, indices: Array) -> tuple:
        """The operands that tell it which samples to draw."""

    def _call(self, indices: Array, *, fetch: bool = True) -> tuple[list[Array], float]:
        """With the seconds that are not due to padding."""
        control = self._control(indices)
        arrays, seconds = self._compiled(lambda device: (self._operands(device), self._seed, *control), fetch=fetch)
        return arrays, seconds * len(indices) / (-(-len(indices) // self.lanes) * self.lanes)


class Fused(_Whole):
    """Only moments come back."""

    def moments(self, start: int, stop: int, like: Moments | None) -> tuple[Moments, float]:
        """Of a range of samples, and the seconds that they took."""
        arrays, seconds = self._call(range(start, stop))
        gram, shift, unit = (np.asarray(x, float) for x in arrays)
        return Moments(gram, shift, unit, self._recipe.products), seconds

    def _control(self, indices: range) -> tuple[Words, Array, Array]:
        return split_index(indices.start), np.uint32(len(indices)), np.int32(-(-len(indices) // self.lanes))

    @staticmethod
    def _run(
        recipe: Recipe, drop: bool, operands: Operands, seed: Words, start: Words, count: Array, batches: Array
    ) -> list[jax.Array]:
        sample = functools.partial(recipe.sample, operands)
        batch = device_accumulation.batches(sample, seed, start, count, recipe.lanes, drop=drop)
        moments = device_accumulation.moments(batch, batches, recipe.products, drop=drop)
        return [moments.gram, moments.shift, moments.unit]


class FusedValues(_Whole):
    """The variables of chosen samples come back, but not their inputs."""

    def values(self, indices: np.ndarray) -> tuple[np.ndarray, float]:
        """Of shape ``(k, m, n)``, and the seconds that they took."""
        batches, seconds = self.batches(indices, fetch=True)
        return np.concatenate(batches, axis=-1, dtype=float)[..., : len(indices)], seconds

    def batches(self, indices: np.ndarray, *, fetch: bool = False) -> tuple[list[Array], float]:
        """The same, in arrays of ``lanes`` samples that stay on their device."""
        found = [self._call(indices[at : at + self.lanes], fetch=fetch) for at in range(0, len(indices), self.lanes)]
        return [arrays[0] for arrays, _ in found], sum(seconds for _, seconds in found)

    def _control(self, indices: np.ndarray) -> Words:
        return split_index(np.pad(indices, (0, self.lanes - len(indices)), "edge"))

    @staticmethod
    def _run(recipe: Recipe, drop: bool, operands: Operands, seed: Words, high: Array, low: Array) -> list[jax.Array]:
        return [recipe.sample(operands, Outcomes(seed, high, low))]
