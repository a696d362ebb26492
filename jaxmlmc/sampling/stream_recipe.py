"""A whole stream as one JAX function, from outcomes to variables. The fused engines and ``estimate`` both use it."""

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
from jaxmlmc.kernels.jaxpr_parsing import read
from jaxmlmc.kernels.kernel_choice import KernelChoice
from jaxmlmc.kernels.kernel_template import KernelTemplate
from jaxmlmc.random.sample_keys import Outcomes
from jaxmlmc.sampling.sample_points import Points, leading_part
from jaxmlmc.sampling.streams import CallInputs, Stream
from jaxmlmc.stats.moments import Products

RecipeOperands = list[list[Array]]
"""The operands of each kernel template in a recipe: those of the calls, and last those of ``variables``."""
LoopLengths = tuple[tuple[int, ...], ...]
"""For each call, the lengths of its loops, as :meth:`KernelTemplate.function` takes them."""


class CallRecipe(NamedTuple):
    """The code of one call of a model: its kernel template, and its inputs unless it takes a key."""

    template: KernelTemplate
    inputs: CallInputs | None


def call_recipes(stream: Stream, choices: Sequence[KernelChoice]) -> tuple[CallRecipe, ...]:
    """Return the code of each call of a stream, given the kernel that has been chosen for each."""
    calls = zip(stream.calls, choices, strict=True)
    return tuple(CallRecipe(choice.template, stream.inputs_of(call)) for call, choice in calls)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The code of a stream without its operands. Equal recipes compile to the same kernel.

    Attributes:
        points: How an outcome becomes inputs.
        calls: The code of each call of a model.
        variables: The kernel template that turns the leaves of the calls' outputs into the variables.
        products: The products of variables that the moments follow.
        batch_size: The samples in one batch.
    """

    points: Points
    calls: tuple[CallRecipe, ...]
    variables: KernelTemplate
    products: Products
    batch_size: int

    @classmethod
    def of(
        cls, stream: Stream, choices: Sequence[KernelChoice], batch_size: int, *, rewrite: bool
    ) -> tuple["Recipe", list[Array]]:
        """Return a stream's recipe, and the operands of its ``variables``.

        The stream's function ``variables`` is traced here, so that it is known by its program like all other code.
        """

        def variables(leaves_by_call: list[list[Array]]) -> jax.Array:
            calls = zip(stream.calls, leaves_by_call, strict=True)
            outputs = [output for call, leaves in calls for output in call.outputs(leaves)]
            return jnp.stack(stream.variables(outputs))

        evaluations = batch_size * stream.points.copies
        types = [_output_types(choice.template, evaluations) for choice in choices]
        program = read(jax.make_jaxpr(variables)(types), np.array, derivatives=True)
        template = KernelTemplate.of([program]) if rewrite else KernelTemplate.plain(program)
        recipe = cls(stream.points, call_recipes(stream, choices), template, stream.products, batch_size)
        return recipe, template.operands(program)

    def sample(self, operands: RecipeOperands, outcomes: Outcomes, loop_lengths: LoopLengths = ()) -> jax.Array:
        """Return the variables of a batch of outcomes, of shape ``(k, m, batch_size)``.

        With ``loop_lengths``, the loops have those static lengths, as reverse mode needs. Without, they are operands.
        """
        *call_operands, variable_operands = operands

        @functools.cache
        def draw(standards: Standards) -> list[jax.Array]:
            return self.points.on_device(standards, outcomes)

        def evaluate(call: CallRecipe, lengths: tuple[int, ...], own_operands: list[Array]) -> list[Array]:
            if call.inputs is None:
                inputs = [outcomes.keys()]
            else:
                inputs = leading_part(draw(call.inputs.drawn), call.inputs.taken, "below")
            return call.template.function(lengths)(own_operands, inputs)

        codes = list(zip(self.calls, loop_lengths or [()] * len(self.calls), strict=True))
        if len(codes) > 2 and len(set(codes)) == 1:
            # These are the corners of a multi-index. A loop over them holds only one copy of the model.
            leaves = _scan_over_calls(functools.partial(evaluate, *codes[0]), call_operands)
        else:
            leaves = [evaluate(call, lengths, own) for (call, lengths), own in zip(codes, call_operands, strict=True)]
        (values,) = self.variables.evaluate((), variable_operands, jax.tree.leaves(leaves))
        return jnp.asarray(values)


def _output_types(template: KernelTemplate, evaluations: int) -> list[jax.ShapeDtypeStruct]:
    """Return the types of the leaves that a kernel template gives, with a last axis of length ``evaluations``."""
    types = [template.body.types[variable] for variable in template.body.outputs]
    return [jax.ShapeDtypeStruct((*leaf.shape, evaluations), leaf.dtype) for leaf in types]


def _scan_over_calls(evaluate: Callable[[list[Array]], list[Array]], operands: list[list[Array]]) -> list[list[Array]]:
    """Return ``[evaluate(own) for own in operands]``, computed in one ``lax.scan``.

    Only the operands that differ between the calls are stacked. One that is the same object in all stays as it is.
    """
    stacked_operands = {
        place: jnp.stack(versions)
        for place, versions in enumerate(zip(*operands, strict=True))
        if len(set(map(id, versions))) > 1
    }

    def step(carry: None, differing: dict[int, jax.Array]) -> tuple[None, list[Array]]:
        return carry, evaluate([differing.get(place, shared) for place, shared in enumerate(operands[0])])

    _, stacked_leaves = lax.scan(step, None, stacked_operands, length=len(operands))
    return [[leaf[call] for leaf in stacked_leaves] for call in range(len(operands))]
