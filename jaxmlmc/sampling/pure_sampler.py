"""The sampler as a pure, differentiable JAX function of fixed sample counts.

Levels that share a form run in one loop, so the time to compile does not grow with their number.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.kernels import kernel_cache
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.kernel_choice import KernelChoice, choose
from jaxmlmc.kernels.kernel_template import KernelTemplate
from jaxmlmc.random.sample_keys import Outcomes, Words, stream_seed
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling import fused_engine
from jaxmlmc.sampling.fused_engine import Recipe
from jaxmlmc.sampling.stream_groups import Group, Member, Slot
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.stream_names import StreamName

_OVERHEAD = 64  # lanes that the fixed cost of a batch is worth
_REPEATS = 32  # a plan is taken to be run this often, so that a level is sooner worth code of its own


class Request(NamedTuple):
    """Samples ``start`` to ``stop`` of a stream, which are drawn with some ``chance`` and weighted by its inverse."""

    stream: Stream
    start: int
    stop: int
    chance: float = 1.0


class Arrangement(NamedTuple):
    """Requests in groups that run the same code. It is hashable, and holds no operand.

    Attributes:
        places: For each request, its group and its row in that.
        chances: For each group. One that may not run has one member.
    """

    groups: tuple[Group, ...]
    places: tuple[tuple[int, int], ...]
    chances: tuple[float, ...]

    def moments(self, operands: Sequence[list[Array]], root: Words) -> list[Moments]:
        """For each request, in memory that does not grow with the number of samples."""
        stacked = [_by_chance(*each, root) for each in zip(self.groups, self.chances, operands, strict=True)]
        return [jax.tree.map(lambda x, row=row: x[row], stacked[group]) for group, row in self.places]


def _by_chance(group: Group, chance: float, operands: list[Array], root: Words) -> Moments:
    """A level that does not run counts as one sample of 0."""
    if chance == 1:
        return group.moments(operands, root)

    def run() -> Moments:
        found = group.moments(operands, root)
        return dataclasses.replace(found, shift=found.shift / chance, unit=found.unit / chance)

    def skip() -> Moments:
        zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return dataclasses.replace(
            zero, gram=zero.gram.at[:, 0, 0].set(1), unit=zero.unit + jnp.finfo(zero.unit.dtype).tiny
        )

    word, shapes = stream_seed(root, StreamName("chance", *group.members[0].seed.numbers))[0], jax.eval_shape(run)
    return jax.lax.cond(word < np.uint32(chance * 2**32), run, skip)


def outputs(stream: Stream, samples: int, root: Words, runtime: Runtime) -> jax.Array:
    """The first variable of the first few samples, of shape ``(m, samples)``."""
    choices = [choose(call, True, 0, Devices(runtime), staged=False) for call in stream.calls]
    recipe, last = Recipe.of(stream, choices, lanes := min(choices[0].lanes, samples), rewrite=runtime.rewrite)

    def run(root: Words, operands: list[list[Array]]) -> jax.Array:
        def batch(low: jax.Array) -> jax.Array:
            return recipe.sample(operands, Outcomes(stream_seed(root, stream.seed), np.uint32(0), low))[0]

        indices = jnp.arange(-(-samples // lanes) * lanes, dtype=np.uint32).reshape(-1, lanes)
        return jnp.moveaxis(values := jax.lax.map(batch, indices), 0, 1).reshape(values.shape[1], -1)[:, :samples]

    operands = jax.lax.stop_gradient([*(choice.form.operands(choice.program) for choice in choices), last])
    return kernel_cache.jitted(("outputs", recipe, stream.seed, samples), run, root, operands)


def arrange(requests: Sequence[Request], runtime: Runtime) -> tuple[Arrangement, list[list[Array]]]:
    """With the operands of each group."""
    devices = Devices(runtime)
    for request in requests:
        request.stream.programs()
    alike = dict[tuple, list[tuple[Request, list[KernelChoice]]]]()
    places = list[tuple[int, int]]()
    for request in requests:
        stream, count = request.stream, request.stop - request.start
        choices = [choose(call, stream.points.is_random, 0, devices, staged=False) for call in stream.calls]
        if request.chance < 1 or _REPEATS * count * stream.operations() > devices.suits.much_work:
            choices = [
                each._replace(form=KernelTemplate.of([each.program])) if each.form.loops else each for each in choices
            ]
        name = (
            fused_engine.ingredients(stream, choices),
            stream.products,
            request.chance < 1 and len(places),
            request.chance,
        )
        members = alike.setdefault(name, [])
        places.append((list(alike).index(name), len(members)))
        members.append((request, choices))
    found = [_group(members, devices) for members in alike.values()]
    groups, operands = zip(*found, strict=True)
    return Arrangement(groups, tuple(places), tuple(name[-1] for name in alike)), list(operands)


def _group(alike: list[tuple[Request, list[KernelChoice]]], available: Devices) -> tuple[Group, list[Array]]:
    runtime = available.runtime
    devices = () if available.runtime.devices is None else available.all
    (first, choices), members, rows = alike[0], [], []
    copies = first.stream.points.copies
    forms = [choice.form for choice in choices]
    shards = len(devices) or 1
    widest = runtime.batch_size or math.ceil(max(min(choice.lanes for choice in own) for _, own in alike) / copies)
    work = [(-(-(each.stop - each.start) // shards), each.stream.operations()) for each, _ in alike]
    lanes = _best_width(widest, work, copies) * shards
    recipe, last = Recipe.of(first.stream, choices, lanes, rewrite=runtime.rewrite)
    for (stream, start, stop, _), own in alike:
        values = [choice.form.operands(choice.program) for choice in own]
        lengths = tuple(form.lengths(each) for each, form in zip(values, forms, strict=True))
        members.append(Member(stream.seed, start, stop - start, lengths))
        rows.append([*values, last])

    operands, known = list[Array](), dict[tuple[int, ...], Slot]()

    def slot(*column: Array) -> Slot:
        """An array that several calls or members use is one operand, with one derivative."""
        if (name := tuple(map(id, column))) not in known:
            known[name] = Slot(len(operands), is_stacked := len(set(name)) > 1)
            xp = jnp if any(isinstance(x, jax.Array) for x in column) else np
            operands.append(xp.stack(column) if is_stacked else column[0])
        return known[name]

    slots = tuple(tuple(map(slot, *call)) for call in zip(*rows, strict=True))
    return Group(recipe, tuple(members), slots, runtime.on_nonfinite == "drop", devices), operands


def _best_width(widest: int, work: list[tuple[int, float]], copies: int) -> int:
    """For requests given as their number of samples and the work of one, counting the lanes that are padding."""
    widths = {min(widest, count) for count, _ in work} | {widest >> n for n in range(widest.bit_length())}
    return min(
        sorted(widths), key=lambda w: sum(-(-count // w) * (w * copies + _OVERHEAD) * each for count, each in work)
    )
