"""Fixed numbers of samples of several streams with one recipe, in one loop, with derivatives of any order."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.kernels.sample_footprint import measure
from jaxmlmc.kernels.user_args import FORWARD
from jaxmlmc.random.sample_keys import Outcomes, Words, add, split_index, stream_tag, tagged_seed
from jaxmlmc.sampling import device_accumulation
from jaxmlmc.sampling.fused_engine import Lengths, Recipe
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.stream_names import StreamName

_APART = 6  # up to this many features, each sum is taken apart, so that reverse mode needs no matrix product

Operands = list[Array]
Smooth = Callable[[PyTree, Operands], jax.Array]
"""``function(constants, operands)``, of which only the operands are differentiated."""


class Member(NamedTuple):
    """``samples`` of a stream from ``start`` on, and the lengths of its loops."""

    seed: StreamName
    start: int
    samples: int
    lengths: Lengths


class Slot(NamedTuple):
    """Which of a group's operands a form takes, and whether that has a first axis that runs over the members."""

    place: int
    is_stacked: bool


@dataclasses.dataclass(frozen=True)
class Group:
    """``slots`` has the operands of each form of the recipe. Without ``devices``, JAX chooses where it runs."""

    recipe: Recipe
    members: tuple[Member, ...]
    slots: tuple[tuple[Slot, ...], ...]
    drop: bool
    devices: tuple[jax.Device, ...]

    def moments(self, operands: Operands, root: Words) -> Moments:
        """With a first axis that runs over the members.

        Derivatives take a second pass that recomputes each batch, about the shift and unit that the first pass found.
        Neither changes what the moments mean, so they are held constant, and reverse mode has nothing to store.
        """
        total = jax.custom_jvp(self._accumulate)

        @functools.partial(total.defjvp, symbolic_zeros=True)
        def total_jvp(primals: tuple[Words, Operands], tangents: PyTree) -> tuple[Moments, Moments]:
            with jax.disable_jit(False):  # JAX may call this rule after estimate has returned
                found = total(*primals)
                constants = primals[0], *lax.stop_gradient((found.shift, found.unit))
                change = self._change(constants, primals[1], tangents[1])
            return found, Moments(change, jnp.zeros_like(found.shift), jnp.zeros_like(found.unit), found.products)

        tags = np.transpose([stream_tag(member.seed) for member in self.members])
        return total(tagged_seed(root, (tags[0], tags[1])), operands)

    def _batch(
        self, seeds: Words, operands: Operands, row: Array, start: Words, count: Array, lengths: Lengths
    ) -> device_accumulation.Batch:
        """Of ``count`` samples of the member in that ``row``."""
        own = [[_row(operands[i], row) if is_stacked else operands[i] for i, is_stacked in each] for each in self.slots]

        def sample(outcomes: Outcomes) -> jax.Array:
            return self.recipe.sample(own, _sharded(outcomes, self.devices), lengths)

        seed = _row(seeds[0], row), _row(seeds[1], row)
        return device_accumulation.batches(sample, seed, start, count, self.recipe.lanes, drop=self.drop)

    def _accumulate(self, seeds: Words, operands: Operands) -> Moments:
        """In blocks, so that no float32 sum and no loop counter gets long."""
        lanes, products = self.recipe.lanes, self.recipe.products
        size = lanes * max(min(device_accumulation.MAX_BATCHES // 4, device_accumulation.MAX_SAMPLES // lanes), 1)
        cuts = [
            (row, m.start + at, min(size, m.samples - at))
            for row, m in enumerate(self.members)
            for at in range(0, m.samples, size)
        ]
        rows, starts, counts = np.transpose(cuts)
        batches = (-(-counts // lanes)).astype(np.int32)
        blocks = rows.astype(np.int32), split_index(starts), counts.astype(np.uint32), batches

        @jax.jit
        def run(block: PyTree) -> Moments:
            batch = self._batch(seeds, operands, block[0], block[1], block[2], ())
            return device_accumulation.moments(batch, block[3], products, drop=self.drop)

        def merge(total: Moments, block: PyTree) -> tuple[Moments, None]:
            merged = jax.tree.map(lambda x: _row(x, block[0]), total).merge(run(block))
            update = functools.partial(lax.dynamic_update_index_in_dim, index=block[0], axis=0)
            return jax.tree.map(update, total, merged), None

        if len(cuts) == len(self.members):
            found = lax.map(run, blocks)
        else:
            one = run.eval_shape(jax.tree.map(lambda x: x[0], blocks))
            empty = jax.tree.map(lambda x: jnp.zeros((len(self.members), *x.shape), x.dtype), one)
            found = lax.scan(merge, empty, blocks)[0]
        # A constant has the smallest unit there is, and its derivative would overflow in that.
        unit = jnp.where(found.unit > jnp.finfo(found.unit.dtype).tiny, found.unit, 1)
        return Moments(found.gram, found.shift, unit, products)

    def _change(self, constants: PyTree, operands: Operands, tangents: list[Array | SymbolicZero]) -> jax.Array:
        """The derivative of the Gram matrices. Reverse mode needs code for each length that a loop has."""
        moved, rows = _moved(tangents), range(len(self.members))
        lengths = dict.fromkeys(member.lengths for member in self.members)
        is_real = not any(map(jnp.iscomplexobj, moved.values()))
        has_while = not all(measure(part.form.body).is_certain for part in self.recipe.ingredients)
        if (len(lengths) > 1 or has_while) and is_real and sum(tangent.size for tangent in moved.values()) <= FORWARD:
            with contextlib.suppress(Exception):  # as a custom_vjp has no forward mode; any other fault recurs below
                return _by_jacobian(functools.partial(self._gram, rows, ()), constants, operands, moved)

        def gram(chosen: dict[int, Array]) -> jax.Array:
            parts = (([row for row in rows if self.members[row].lengths == own], own) for own in lengths)
            return functools.reduce(jnp.add, (self._gram(*part, constants, _with(operands, chosen)) for part in parts))

        return jax.jvp(gram, ({place: operands[place] for place in moved},), (moved,))[1]

    def _gram(self, rows: Sequence[int], lengths: Lengths, constants: PyTree, operands: Operands) -> jax.Array:
        """Of some members, and 0 for the others. Their batches form one sequence, whose length is known."""
        seeds, shift, unit = constants
        lanes = self.recipe.lanes
        products = self.recipe.products
        members = [self.members[row] for row in rows]
        size = 1 + shift.shape[1] + len(products)
        counts = np.array([m.samples for m in members])
        starts = split_index([m.start for m in members])
        batches = -(-counts // lanes)
        ends = np.cumsum(batches, dtype=np.int32)
        in_last = (counts - (batches - 1) * lanes).astype(np.uint32)

        @jax.checkpoint
        def share(number: Array) -> tuple[Array, PyTree]:
            at = lax.min(number, ends[-1] - 1)  # the last block is filled up with batches that count for nothing
            k = (at >= ends[:-1]).sum(dtype=np.int32) if len(ends) > 1 else np.int32(0)
            row = _row(np.array(rows, np.int32), k)
            first = _row(ends - batches.astype(np.int32), k)
            start = _advanced((_row(starts[0], k), _row(starts[1], k)), at - first, lanes)
            count = lax.select(at == _row(ends, k) - 1, _row(in_last, k), np.uint32(lanes))
            values, valid = self._batch(seeds, operands, row, start, count, lengths)(np.int32(0))
            valid &= number == at
            scaled = device_accumulation.centre(values, valid, _row(shift, row)) / _row(unit, row)[..., None]
            if size > _APART:
                return k, device_accumulation.outer(scaled, valid, products).sum(-1)
            columns = [jnp.ones_like(scaled[0]), *scaled, *(scaled[a] * scaled[b] for a, b in products)]
            return k, [[(a * b).sum(-1) for b in columns[: i + 1]] for i, a in enumerate(columns)]

        def gather(first: Array, i: Array, sums: PyTree) -> PyTree:
            k, new = share(first + i)
            is_own = np.arange(len(rows), dtype=np.int32) == k
            return jax.tree.map(lambda x, y: x + jnp.where(is_own.reshape(-1, *[1] * y.ndim), y[None], 0), sums, new)

        @jax.checkpoint
        def block(i: Array, total: PyTree) -> PyTree:
            sums = lax.fori_loop(np.int32(0), np.int32(length), functools.partial(gather, i * np.int32(length)), zero)
            return jax.tree.map(jnp.add, total, sums)

        length = int(ends[-1]) if ends[-1] <= 8 else min(math.isqrt(ends[-1]) + 1, device_accumulation.MAX_BATCHES)
        zero = jax.tree.map(lambda x: jnp.zeros((len(rows), *x.shape), x.dtype), jax.eval_shape(share, np.int32(0))[1])
        sums = lax.fori_loop(np.int32(0), np.int32(-(-int(ends[-1]) // length)), block, zero)
        if size <= _APART:
            symmetric = [[sums[max(a, b)][min(a, b)] for b in range(size)] for a in range(size)]
            sums = jnp.moveaxis(jnp.array(symmetric), 2, 0)
        return jnp.zeros((len(self.members), *sums.shape[1:]), sums.dtype).at[np.array(rows)].add(sums)


def _moved(tangents: list[Array | SymbolicZero]) -> dict[int, Array]:
    return {place: tangent for place, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}


def _with(operands: Operands, chosen: dict[int, Array]) -> Operands:
    return [chosen.get(place, operand) for place, operand in enumerate(operands)]


def _by_jacobian(function: Smooth, constants: PyTree, operands: Operands, moved: dict[int, Array]) -> jax.Array:
    """The derivative along ``moved``, as a product with a Jacobian from forward mode. That can be transposed whatever
    loops ``function`` has, and the Jacobian's own derivatives are taken the same way."""

    places = list(moved)

    def jacobian(constants: PyTree, operands: Operands) -> jax.Array:
        flat, unravel = ravel_pytree({place: operands[place] for place in places})
        return jax.jacfwd(lambda flat: function(constants, _with(operands, unravel(flat))))(flat)

    matrix = jax.custom_jvp(jacobian)
    matrix.defjvp(
        lambda primals, tangents: (
            matrix(*primals),
            _by_jacobian(jacobian, primals[0], primals[1], _moved(tangents[1])),
        ),
        symbolic_zeros=True,
    )
    return jnp.tensordot(matrix(constants, operands), ravel_pytree(moved)[0], 1, precision="highest")


def _row(table: Array, row: Array) -> Array:
    return lax.dynamic_index_in_dim(table, row if len(table) > 1 else 0, keepdims=False, allow_negative_indices=False)


def _advanced(start: Words, batches: Array, lanes: int) -> Words:
    """``start + batches * lanes`` in 64 bits, from products of 16-bit halves."""
    (high, low), batches = start, batches.astype(np.uint32)
    for i, half in enumerate((batches & np.uint32(0xFFFF), batches >> np.uint32(16))):
        for j, part in enumerate((lanes & 0xFFFF, lanes >> 16)):
            product, shift = half * np.uint32(part), 16 * (i + j)
            if part and shift < 32:
                high, low = add(high, low, product << np.uint32(shift))
            if part and shift:
                high += product >> np.uint32(32 - shift)
    return high, low


def _sharded(outcomes: Outcomes, devices: tuple[jax.Device, ...]) -> Outcomes:
    if not devices:
        return outcomes
    across = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), ("samples",)), jax.P("samples"))
    return Outcomes(outcomes.seed, *lax.with_sharding_constraint((outcomes.high, outcomes.low), across))
