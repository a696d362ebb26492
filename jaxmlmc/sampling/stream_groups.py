"""Fixed numbers of samples of several streams with one recipe, in one loop, with derivatives of any order."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.kernels.custom_derivatives import NOT_DIFFERENTIABLE
from jaxmlmc.kernels.sample_footprint import measure
from jaxmlmc.kernels.user_args import MAX_FORWARD_PARAMETERS
from jaxmlmc.random.sample_keys import Outcomes, Words, split_index, stream_tag, tagged_seed
from jaxmlmc.sampling import device_accumulation
from jaxmlmc.sampling.batch_sequence import BatchLocation, BatchSequence, take, take_words
from jaxmlmc.sampling.device_accumulation import MAX_BATCHES, MAX_SAMPLES, BatchFunction, Integer
from jaxmlmc.sampling.forward_jacobian import jvp_by_jacobian, nonzero_tangents, with_replaced
from jaxmlmc.sampling.stream_recipe import LoopLengths, Recipe
from jaxmlmc.stats.moments import Moments, Products
from jaxmlmc.stats.stream_names import StreamName

MAX_FEATURES_SUMMED_APART = 6
"""Up to this many features, each sum in the Gram matrix is taken apart, so that reverse mode needs no matrix
product."""


class Member(NamedTuple):
    """One stream of a group: its seed, its ``samples`` from the index ``start`` on, and the lengths of its loops."""

    seed: StreamName
    start: int
    samples: int
    loop_lengths: LoopLengths


class Slot(NamedTuple):
    """The position of an operand in a group's list, and whether it has a first axis that runs over the members."""

    place: int
    is_stacked: bool


class _Block(NamedTuple):
    """Consecutive samples of one member that are summed in one loop. With a first axis, it is a table of blocks."""

    member: Array
    start: Words
    samples: Array
    batch_count: Array


class _Constants(NamedTuple):
    """What a derivative holds fixed: each member's seed, and the shift and the unit of its moments."""

    seeds: Words
    shift: Array
    unit: Array


@dataclasses.dataclass(frozen=True)
class Group:
    """Streams that run the same code on different operands.

    Attributes:
        recipe: The code.
        members: The streams, with the samples that are wanted of each.
        slots: For each kernel template of the recipe, where its operands are in the group's list.
        drop: Whether samples that are not finite are left out.
        devices: The devices that share each batch. Without any, JAX chooses where the group runs.
    """

    recipe: Recipe
    members: tuple[Member, ...]
    slots: tuple[tuple[Slot, ...], ...]
    drop: bool
    devices: tuple[jax.Device, ...]

    def moments(self, operands: list[Array], root: Words) -> Moments:
        """Return the moments of all members, whose arrays have an extra first axis that runs over the members.

        Derivatives take a second pass that recomputes each batch, about the shift and unit that the first pass found.
        Neither changes what the moments mean, so they are held constant, and reverse mode has nothing to store.
        """
        accumulate = jax.custom_jvp(self._accumulate)

        @functools.partial(accumulate.defjvp, symbolic_zeros=True)
        def accumulate_jvp(primals: tuple[Words, list[Array]], tangents: PyTree) -> tuple[Moments, Moments]:
            seeds, operands = primals
            _, operand_tangents = tangents
            with jax.disable_jit(False):  # JAX may call this rule after ``estimate`` has returned.
                moments = accumulate(seeds, operands)
                constants = _Constants(seeds, *lax.stop_gradient((moments.shift, moments.unit)))
                gram_tangent = self._gram_tangent(constants, operands, nonzero_tangents(operand_tangents))
            shift_tangent = jnp.zeros_like(moments.shift)
            unit_tangent = jnp.zeros_like(moments.unit)
            return moments, Moments(gram_tangent, shift_tangent, unit_tangent, moments.products)

        high_tags, low_tags = np.transpose([stream_tag(member.seed) for member in self.members])
        return accumulate(tagged_seed(root, (high_tags, low_tags)), operands)

    def _batch_function(
        self,
        seeds: Words,
        operands: list[Array],
        member: Integer,
        start: Words,
        count: Array,
        loop_lengths: LoopLengths = (),
    ) -> BatchFunction:
        """Return the function that draws the batches of one member's ``count`` samples from the index ``start``."""

        def operand(slot: Slot) -> Array:
            return take(operands[slot.place], member) if slot.is_stacked else operands[slot.place]

        own_operands = [list(map(operand, slots)) for slots in self.slots]

        def sample(outcomes: Outcomes) -> jax.Array:
            return self.recipe.sample(own_operands, _sharded(outcomes, self.devices), loop_lengths)

        seed = take_words(seeds, member)
        return device_accumulation.batch_function(sample, seed, start, count, self.recipe.batch_size, drop=self.drop)

    def _blocks(self) -> _Block:
        """Cut each member's samples into blocks, so that no float32 sum and no loop counter gets long."""
        batch_size = self.recipe.batch_size
        block_size = batch_size * max(min(MAX_BATCHES // 4, MAX_SAMPLES // batch_size), 1)
        blocks = [
            (number, member.start + done, min(block_size, member.samples - done))
            for number, member in enumerate(self.members)
            for done in range(0, member.samples, block_size)
        ]
        members, starts, counts = np.transpose(blocks)
        batch_counts = -(-counts // batch_size)
        return _Block(
            members.astype(np.int32), split_index(starts), counts.astype(np.uint32), batch_counts.astype(np.int32)
        )

    def _accumulate(self, seeds: Words, operands: list[Array]) -> Moments:
        """Return the moments of all members, block by block. This is the first pass, which has no derivative."""
        products = self.recipe.products
        blocks = self._blocks()

        @jax.jit
        def block_moments(block: _Block) -> Moments:
            batch = self._batch_function(seeds, operands, block.member, block.start, block.samples)
            return device_accumulation.moments(batch, block.batch_count, products, drop=self.drop)

        def merge_block(totals: Moments, block: _Block) -> tuple[Moments, None]:
            so_far = jax.tree.map(lambda array: take(array, block.member), totals)
            merged = so_far.merge(block_moments(block))
            update = functools.partial(lax.dynamic_update_index_in_dim, index=block.member, axis=0)
            return jax.tree.map(update, totals, merged), None

        if len(blocks.member) == len(self.members):  # Each member is one block, so there is nothing to merge.
            moments = lax.map(block_moments, blocks)
        else:
            types = block_moments.eval_shape(jax.tree.map(lambda column: column[0], blocks))
            empty = jax.tree.map(lambda leaf: jnp.zeros((len(self.members), *leaf.shape), leaf.dtype), types)
            moments, _ = lax.scan(merge_block, empty, blocks)
        # A constant has the smallest unit there is, and its derivative would overflow in that.
        unit = jnp.where(moments.unit > jnp.finfo(moments.unit.dtype).tiny, moments.unit, 1)
        return Moments(moments.gram, moments.shift, unit, products)

    def _gram_tangent(self, constants: _Constants, operands: list[Array], tangents: dict[int, Array]) -> jax.Array:
        """Return the derivative of all members' Gram matrices along ``tangents``, which are keyed by operand."""
        members_by_lengths: dict[LoopLengths, list[int]] = {}
        for number, member in enumerate(self.members):
            members_by_lengths.setdefault(member.loop_lengths, []).append(number)

        if self._prefers_jacobian(tangents, loops_differ=len(members_by_lengths) > 1):
            gram_of_all = functools.partial(self._gram, range(len(self.members)), ())
            # If the error has any other cause, it is raised again below.
            with contextlib.suppress(*NOT_DIFFERENTIABLE):
                return jvp_by_jacobian(gram_of_all, constants, operands, tangents)

        def gram(differentiated: dict[int, Array]) -> jax.Array:
            new_operands = with_replaced(operands, differentiated)
            grams = (
                self._gram(members, lengths, constants, new_operands) for lengths, members in members_by_lengths.items()
            )
            return functools.reduce(jnp.add, grams)

        _, gram_tangent = jax.jvp(gram, ({place: operands[place] for place in tangents},), (tangents,))
        return gram_tangent

    def _prefers_jacobian(self, tangents: dict[int, Array], loops_differ: bool) -> bool:
        """Return whether the derivative should come from a Jacobian in forward mode, which needs few real parameters.

        Reverse mode needs code for each length that a loop has, and cannot pass through a while loop at all.
        """
        has_while_loop = not all(measure(call.template.body).is_certain for call in self.recipe.calls)
        is_real = not any(map(jnp.iscomplexobj, tangents.values()))
        parameter_count = sum(tangent.size for tangent in tangents.values())
        return (loops_differ or has_while_loop) and is_real and parameter_count <= MAX_FORWARD_PARAMETERS

    def _gram(
        self, chosen: Sequence[int], loop_lengths: LoopLengths, constants: _Constants, operands: list[Array]
    ) -> jax.Array:
        """Return the Gram matrices ``(members, f, f, m)`` of the ``chosen`` members, and 0 for the others.

        This is the second pass, and only its derivative is used. The batches of the chosen members form one sequence,
        whose length is known, as reverse mode needs.
        """
        products = self.recipe.products
        variable_count = constants.shift.shape[1]
        sums_apart = 1 + variable_count + len(products) <= MAX_FEATURES_SUMMED_APART
        starts = [self.members[number].start for number in chosen]
        counts = [self.members[number].samples for number in chosen]

        def batch_gram(location: BatchLocation) -> PyTree:
            member = take(np.array(chosen, np.int32), location.stream)
            batch = self._batch_function(
                constants.seeds, operands, member, location.start, location.samples, loop_lengths
            )
            values, valid = batch(np.int32(0))
            valid &= location.exists
            deviations = device_accumulation.centred(values, valid, take(constants.shift, member))
            scaled = deviations / take(constants.unit, member)[..., None]
            if sums_apart:
                return _lower_triangle_of_gram(scaled, products)
            return device_accumulation.partial_gram(scaled, valid, products).sum(-1)

        sums = BatchSequence(starts, counts, self.recipe.batch_size).sum_by_stream(batch_gram)
        grams = _symmetric_matrices(sums) if sums_apart else sums
        return jnp.zeros((len(self.members), *grams.shape[1:]), grams.dtype).at[np.array(chosen)].add(grams)


def _lower_triangle_of_gram(scaled: jax.Array, products: Products) -> list[list[jax.Array]]:
    """Return the rows of a batch's Gram matrix up to the diagonal, as separate sums of shape ``(m,)``.

    ``scaled`` has the shape ``(k, m, n)``, and is 0 in samples that do not count. The first sum counts those samples
    too, which does no harm to its derivative.
    """
    features = [jnp.ones_like(scaled[0]), *scaled, *(scaled[a] * scaled[b] for a, b in products)]
    return [[(feature * other).sum(-1) for other in features[: row + 1]] for row, feature in enumerate(features)]


def _symmetric_matrices(lower_triangle: list[list[jax.Array]]) -> jax.Array:
    """Return matrices ``(members, f, f, m)`` from the rows of their lower triangle, each element ``(members, m)``."""
    positions = range(len(lower_triangle))
    full = [[lower_triangle[max(row, column)][min(row, column)] for column in positions] for row in positions]
    return jnp.moveaxis(jnp.array(full), 2, 0)


def _sharded(outcomes: Outcomes, devices: tuple[jax.Device, ...]) -> Outcomes:
    """Return a batch of outcomes, split among ``devices`` if there are any."""
    if not devices:
        return outcomes
    mesh = jax.sharding.Mesh(np.array(devices), ("samples",))
    sharding = jax.NamedSharding(mesh, jax.P("samples"))
    high, low = lax.with_sharding_constraint((outcomes.high, outcomes.low), sharding)
    return Outcomes(outcomes.seed, high, low)
