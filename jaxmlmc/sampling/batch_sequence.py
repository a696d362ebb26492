"""The batches of several streams as one numbered sequence, and sums over it that reverse mode can afford."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.random.sample_keys import Words, add, split_index
from jaxmlmc.sampling.device_accumulation import MAX_BATCHES, Integer

MAX_BATCHES_IN_ONE_BLOCK = 8
"""A sequence of up to this many batches is summed as a single block."""


class BatchLocation(NamedTuple):
    """Which samples a batch holds. All fields are scalars in traced code.

    Attributes:
        stream: The position of the batch's stream among those of the sequence.
        start: The 64-bit index of its first sample in that stream.
        samples: The number of its samples that are not padding.
        exists: Whether the batch is in the sequence. One past the end repeats the last, and must count for nothing.
    """

    stream: Integer
    start: Words
    samples: jax.Array
    exists: jax.Array


class BatchSequence:
    """The batches of some streams, stream after stream. Stream i has ``counts[i]`` samples from ``starts[i]``."""

    def __init__(self, starts: Sequence[int], counts: Sequence[int], batch_size: int) -> None:
        batch_counts = -(-np.array(counts) // batch_size)
        self._batch_size = batch_size
        self._starts = split_index(np.array(starts))
        self._end_batches = np.cumsum(batch_counts, dtype=np.int32)
        self._first_batches = self._end_batches - batch_counts.astype(np.int32)
        self._samples_in_last_batch = (np.array(counts) - (batch_counts - 1) * batch_size).astype(np.uint32)

    def locate(self, number: jax.Array) -> BatchLocation:
        """Return which samples the batch with this traced number holds."""
        ends = self._end_batches
        clamped = lax.min(number, ends[-1] - 1)
        stream = (clamped >= ends[:-1]).sum(dtype=np.int32) if len(ends) > 1 else np.int32(0)
        first_batch = take(self._first_batches, stream)
        start = _advance_index(take_words(self._starts, stream), clamped - first_batch, self._batch_size)
        is_last = clamped == take(ends, stream) - 1
        samples = lax.select(is_last, take(self._samples_in_last_batch, stream), np.uint32(self._batch_size))
        return BatchLocation(stream, start, samples, exists=number == clamped)

    def sum_by_stream(self, term: Callable[[BatchLocation], PyTree]) -> PyTree:
        """Return the sum of ``term`` over each stream's batches. Every leaf gets a first axis for the streams.

        The sum runs in blocks, whose length is about the square root of the number of batches. Each batch and each
        block is a ``jax.checkpoint``, so that reverse mode computes them again instead of storing them.
        """
        stream_count = len(self._end_batches)
        batch_count = int(self._end_batches[-1])
        if batch_count <= MAX_BATCHES_IN_ONE_BLOCK:
            block_length = batch_count
        else:
            block_length = min(math.isqrt(batch_count) + 1, MAX_BATCHES)
        block_count = -(-batch_count // block_length)

        @jax.checkpoint
        def stream_and_term(number: jax.Array) -> tuple[Integer, PyTree]:
            location = self.locate(number)
            return location.stream, term(location)

        def add_batch(first: jax.Array, i: jax.Array, sums: PyTree) -> PyTree:
            stream, terms = stream_and_term(first + i)
            is_own = np.arange(stream_count, dtype=np.int32) == stream

            def add_to_own(total: jax.Array, new: jax.Array) -> jax.Array:
                """Add ``new`` to the sum of the batch's own stream, along the first axis of ``total``."""
                return total + jnp.where(is_own.reshape(-1, *[1] * new.ndim), new[None], 0)

            return jax.tree.map(add_to_own, sums, terms)

        _, term_types = jax.eval_shape(stream_and_term, np.int32(0))
        zeros = jax.tree.map(lambda leaf: jnp.zeros((stream_count, *leaf.shape), leaf.dtype), term_types)

        @jax.checkpoint
        def add_block(i: jax.Array, totals: PyTree) -> PyTree:
            first = i * np.int32(block_length)
            sums = lax.fori_loop(np.int32(0), np.int32(block_length), functools.partial(add_batch, first), zeros)
            return jax.tree.map(jnp.add, totals, sums)

        return lax.fori_loop(np.int32(0), np.int32(block_count), add_block, zeros)


def take(table: Array, position: Integer) -> jax.Array:
    """Return ``table[position]`` for a traced position. A table of length 1 is indexed statically."""
    index = position if len(table) > 1 else 0
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def take_words(table: Words, position: Integer) -> Words:
    """Return the 64-bit integer at a traced position, from a table of high words and one of low words."""
    high, low = table
    return take(high, position), take(low, position)


def _advance_index(start: Words, batches: jax.Array, batch_size: int) -> Words:
    """Return ``start + batches * batch_size`` in 64 bits, from the products of the factors' 16-bit halves."""
    high, low = start
    batches = batches.astype(np.uint32)
    batches_halves = batches & np.uint32(0xFFFF), batches >> np.uint32(16)
    size_halves = batch_size & 0xFFFF, batch_size >> 16
    for i, batches_half in enumerate(batches_halves):
        for j, size_half in enumerate(size_halves):
            if size_half == 0:
                continue
            product = batches_half * np.uint32(size_half)
            shift = 16 * (i + j)
            if shift < 32:  # Some bits of the shifted product fall in the low word.
                high, low = add(high, low, product << np.uint32(shift))
            if shift > 0:  # Some fall in the high word.
                high += product >> np.uint32(32 - shift)
    return high, low
