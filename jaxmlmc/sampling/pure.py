"""The sampler's loop as a pure, differentiable JAX function of a fixed sample count."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.random.keys import Outcomes, Words, add, split_index, stream_seed
from jaxmlmc.runtime import Runtime, local_devices
from jaxmlmc.sampling import loop, sizing
from jaxmlmc.sampling.args import Args
from jaxmlmc.sampling.evaluator import abstract_outcomes
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.moments import Moments

Sample = Callable[[Outcomes], Any]
_APART = 6  # up to this many features, each sum is taken apart, so that reverse mode needs no matrix product


def moments(stream: Stream, start: int, stop: int, root: Words, args: Args, runtime: Runtime) -> Moments:
    """The moments of samples ``start`` to ``stop``, in memory that does not grow with their number.

    Derivatives take a second pass that recomputes each batch, about the shift and unit that the first pass found.
    Neither changes what the moments mean, so they are held constant, and reverse mode has nothing to store.
    """
    devices = local_devices(runtime)[: 1 if runtime.devices is None else None]
    lanes = min(sizing.choose(stream, args, runtime, devices[0], static=True).lanes, -(-(stop - start) // len(devices)))
    grid = _Grid(start, stop - start, lanes * len(devices), runtime.on_nonfinite == "drop", stream.products)

    def sample(outcomes: Outcomes) -> jax.Array:
        return jnp.stack(stream.sample(_sharded(outcomes, devices), stream.level, args))

    # Whatever the model closes over becomes an explicit operand, since it too may be differentiated.
    program = jax.make_jaxpr(sample)(abstract_outcomes(grid.lanes))
    jaxpr = program.jaxpr  # the derivative rule outlives this trace, so it must not hold the traced operands

    def bound(operands: Any) -> Sample:
        return lambda outcomes: jax.core.eval_jaxpr(jaxpr, operands, *jax.tree.leaves(outcomes))[0]

    @jax.custom_jvp
    def total(seed: Words, operands: Any) -> Moments:
        return grid.accumulate(bound(operands), seed)

    @total.defjvp
    def total_jvp(primals: Any, tangents: Any) -> tuple[Moments, Moments]:
        found = total(*primals)
        frame = lax.stop_gradient((found.shift, found.unit))
        change = jax.jvp(lambda x: grid.gram(bound(x), primals[0], *frame), primals[1:], tangents[1:])[1]
        return found, Moments(change, jnp.zeros_like(found.shift), jnp.zeros_like(found.unit), found.products)

    return total(stream_seed(root, stream.seed), list(program.consts))


def _sharded(outcomes: Outcomes, devices: tuple[Any, ...]) -> Outcomes:
    if len(devices) == 1:
        return outcomes
    across = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), ("samples",)), jax.P("samples"))
    return Outcomes(outcomes.seed, *lax.with_sharding_constraint((outcomes.high, outcomes.low), across))


class _Grid:
    """Samples cut into equal blocks of batches, so that no float32 sum and no loop counter gets long."""

    def __init__(self, start: int, count: int, lanes: int, drop: bool, products: Any) -> None:
        self.start, self.lanes, self.drop, self.products = start, lanes, drop, products
        batches = -(-count // lanes)
        longest = max(min(loop.MAX_BATCHES, loop.MAX_SAMPLES // lanes), 1)
        self.batches = batches if batches <= 8 else min(math.isqrt(batches) + 1, longest)
        self.size = self.batches * lanes
        self.blocks = -(-count // self.size)
        self.last = count - (self.blocks - 1) * self.size

    def fold(self, step: Callable[[Any, loop.Batch, Any], Any], total: Any, sample: Sample, seed: Words) -> Any:
        """``step(total, batch, number of batches)`` for each block."""

        def block(carry: Any, i: Any) -> Any:
            total, start = carry
            count = jnp.where(i == self.blocks - 1, np.uint32(self.last), np.uint32(self.size))
            batch = loop.batches(sample, seed, start, count, self.lanes, drop=self.drop)
            total = step(total, batch, (count + np.uint32(self.lanes - 1)) // np.uint32(self.lanes))
            return (total, add(start[0], start[1], np.uint32(self.size))), None

        return lax.scan(jax.checkpoint(block), (total, split_index(self.start)), jnp.arange(self.blocks))[0][0]

    def accumulate(self, sample: Sample, seed: Words) -> Moments:
        run = functools.partial(loop.accumulate, products=self.products, drop=self.drop)
        first = loop.batches(sample, seed, split_index(self.start), np.uint32(self.last), self.lanes, drop=self.drop)
        if self.blocks == 1:
            found = run(first, self.batches)
        else:
            empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: run(first, 1)))
            found = self.fold(lambda total, batch, number: total.merge(run(batch, number)), empty, sample, seed)
        # A constant has the smallest unit there is, and its derivative would overflow in that.
        unit = jnp.where(found.unit > jnp.finfo(found.unit.dtype).tiny, found.unit, 1)
        return Moments(found.gram, found.shift, unit, found.products)

    def gram(self, sample: Sample, seed: Words, shift: jax.Array, unit: jax.Array) -> jax.Array:
        """Only its derivative is used."""
        size = 1 + len(shift) + len(self.products)

        def step(total: Any, batch: loop.Batch, _: Any) -> Any:
            @jax.checkpoint
            def share(i: Any) -> Any:
                values, valid = batch(i)
                scaled = loop.centre(values, valid, shift) / unit[..., None]
                if size > _APART:
                    return loop.outer(scaled, valid, self.products).sum(-1)
                columns = [jnp.ones_like(scaled[0]), *scaled, *(scaled[a] * scaled[b] for a, b in self.products)]
                return [[(a * b).sum(-1) for b in columns[: row + 1]] for row, a in enumerate(columns)]

            def gather(i: Any, sums: Any) -> Any:
                return jax.tree.map(jnp.add, sums, share(i))

            zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(share, np.int32(0)))
            sums = lax.fori_loop(np.int32(0), np.int32(self.batches), gather, zero)
            if size <= _APART:
                sums = jnp.array([[sums[max(a, b)][min(a, b)] for b in range(size)] for a in range(size)])
            return total + sums

        return self.fold(step, jnp.zeros((size, size, shift.shape[1]), shift.dtype), sample, seed)
