"""The sampler as a pure, differentiable JAX function of fixed sample counts.

Levels that share a kernel template run in one loop, so the time to compile does not grow with their number.
"""

import dataclasses
import math
import operator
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
from jaxmlmc.sampling.stream_groups import Group, Member, Slot
from jaxmlmc.sampling.stream_recipe import CallRecipe, Recipe, RecipeOperands, call_recipes
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.moments import Moments, Products
from jaxmlmc.stats.stream_names import StreamName

BATCH_OVERHEAD = 64
"""The fixed cost of a batch, as the number of evaluations that cost as much."""
ASSUMED_REPEATS = 32
"""A plan is taken to be run this often, so that a level is sooner worth code of its own."""


class SampleRange(NamedTuple):
    """Samples ``start`` up to ``stop`` of a stream, drawn with probability ``chance`` and weighted by its inverse."""

    stream: Stream
    start: int
    stop: int
    chance: float = 1.0

    @property
    def size(self) -> int:
        """The number of samples."""
        return self.stop - self.start


class Place(NamedTuple):
    """Where a request is in an arrangement: the number of its group, and its number among the members of that."""

    group: int
    member: int


class Arrangement(NamedTuple):
    """Requests in groups that run the same code. It is hashable, and holds no operand.

    Attributes:
        groups: The groups.
        places: The place of each request.
        chances: The probability that each group runs. One that may not run has a single member.
    """

    groups: tuple[Group, ...]
    places: tuple[Place, ...]
    chances: tuple[float, ...]

    def moments(self, operands: Sequence[list[Array]], root: Words) -> list[Moments]:
        """Return the moments of each request, in memory that does not grow with the number of samples.

        ``operands`` holds those of each group, as :func:`arrange` returns them, and ``root`` is the run's key.
        """
        by_group = [
            _moments_by_chance(group, chance, own_operands, root)
            for group, chance, own_operands in zip(self.groups, self.chances, operands, strict=True)
        ]
        return [jax.tree.map(operator.itemgetter(place.member), by_group[place.group]) for place in self.places]


def _moments_by_chance(group: Group, chance: float, operands: list[Array], root: Words) -> Moments:
    """Return, with probability ``chance``, the moments of the group's samples divided by ``chance``.

    Otherwise the group does not run, and counts as one sample of 0. The expectation is thus that of the samples.
    """
    if chance == 1:
        return group.moments(operands, root)

    def run() -> Moments:
        moments = group.moments(operands, root)
        return dataclasses.replace(moments, shift=moments.shift / chance, unit=moments.unit / chance)

    random_word, _ = stream_seed(root, StreamName("chance", *group.members[0].seed.numbers))
    types = jax.eval_shape(run)

    def skip() -> Moments:
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), types)
        gram_of_one_sample = zeros.gram.at[:, 0, 0].set(1)
        return dataclasses.replace(zeros, gram=gram_of_one_sample, unit=zeros.unit + jnp.finfo(zeros.unit.dtype).tiny)

    return jax.lax.cond(random_word < np.uint32(chance * 2**32), run, skip)


def outputs(stream: Stream, samples: int, root: Words, runtime: Runtime) -> jax.Array:
    """Return the first variable of a stream's first few samples, of shape ``(m, samples)``, without a derivative."""
    choices = [choose(call, True, 0, Devices(runtime), staged=False) for call in stream.calls]
    batch_size = min(choices[0].batch_size, samples)
    batch_count = -(-samples // batch_size)
    recipe, variable_operands = Recipe.of(stream, choices, batch_size, rewrite=runtime.rewrite)

    def run(root: Words, operands: RecipeOperands) -> jax.Array:
        def first_variable(indices: jax.Array) -> jax.Array:
            outcomes = Outcomes(stream_seed(root, stream.seed), high=np.uint32(0), low=indices)
            return recipe.sample(operands, outcomes)[0]

        indices = jnp.arange(batch_count * batch_size, dtype=np.uint32).reshape(-1, batch_size)
        by_component = jnp.moveaxis(jax.lax.map(first_variable, indices), 0, 1)
        return by_component.reshape(len(by_component), -1)[:, :samples]

    operands = jax.lax.stop_gradient([*_call_operands(choices), variable_operands])
    return kernel_cache.jitted(("outputs", recipe, stream.seed, samples), run, root, operands)


class _Chosen(NamedTuple):
    """A request, with the kernel that has been chosen for each call of its stream."""

    request: SampleRange
    choices: list[KernelChoice]


class _GroupKey(NamedTuple):
    """What the requests of a group have in common. One that may not run is kept alone by its own ``position``."""

    calls: tuple[CallRecipe, ...]
    products: Products
    chance: float
    position: int | None


def arrange(requests: Sequence[SampleRange], runtime: Runtime) -> tuple[Arrangement, list[list[Array]]]:
    """Put the requests that can run the same code into groups. Return those, and the operands of each group."""
    devices = Devices(runtime)
    # All streams are traced before any is given a kernel, so that one kernel can serve all of them.
    for request in requests:
        request.stream.programs()

    members_by_key: dict[_GroupKey, list[_Chosen]] = {}
    places = []
    for position, request in enumerate(requests):
        choices = _choose_kernels(request, devices)
        calls = call_recipes(request.stream, choices)
        key = _GroupKey(calls, request.stream.products, request.chance, position if request.chance < 1 else None)
        members = members_by_key.setdefault(key, [])
        places.append(Place(group=list(members_by_key).index(key), member=len(members)))
        members.append(_Chosen(request, choices))

    groups, operands = zip(*(_make_group(members, devices) for members in members_by_key.values()), strict=True)
    chances = tuple(key.chance for key in members_by_key)
    return Arrangement(groups, tuple(places), chances), list(operands)


def _choose_kernels(request: SampleRange, devices: Devices) -> list[KernelChoice]:
    """Return a kernel for each call of a request's stream.

    A request that has much work, or that runs alone in any case, gets templates whose loops have fixed lengths.
    """
    stream = request.stream
    choices = [choose(call, stream.points.is_random, 0, devices, staged=False) for call in stream.calls]
    if request.chance < 1 or ASSUMED_REPEATS * request.size * stream.operations() > devices.profile.much_work:
        return [
            choice._replace(template=KernelTemplate.of([choice.program])) if choice.template.loops else choice
            for choice in choices
        ]
    return choices


def _call_operands(choices: list[KernelChoice]) -> list[list[Array]]:
    """Return the operands of each call's kernel template."""
    return [choice.template.operands(choice.program) for choice in choices]


def _make_group(requests: list[_Chosen], devices: Devices) -> tuple[Group, list[Array]]:
    """Return the group of some requests that run the same code, and its operands."""
    runtime = devices.runtime
    sharded_over = () if runtime.devices is None else devices.all
    batch_size = _best_batch_size(requests, runtime, shards=len(sharded_over) or 1)
    first = requests[0]
    recipe, variable_operands = Recipe.of(first.request.stream, first.choices, batch_size, rewrite=runtime.rewrite)

    members = []
    operands_by_member = []
    for request, choices in requests:
        call_operands = _call_operands(choices)
        calls = zip(recipe.calls, call_operands, strict=True)
        loop_lengths = tuple(call.template.lengths(own_operands) for call, own_operands in calls)
        members.append(Member(request.stream.seed, request.start, request.size, loop_lengths))
        operands_by_member.append([*call_operands, variable_operands])

    slots, operands = _pool_operands(operands_by_member)
    return Group(recipe, tuple(members), slots, runtime.on_nonfinite == "drop", sharded_over), operands


def _pool_operands(by_member: list[RecipeOperands]) -> tuple[tuple[tuple[Slot, ...], ...], list[Array]]:
    """Put the operands of all members into one list. Return the slots in it of each kernel template, and the list.

    An operand that differs between the members is stacked along a new first axis. An array that several calls or
    members use is listed once, and so has one derivative.
    """
    operands: list[Array] = []
    slot_by_identity: dict[tuple[int, ...], Slot] = {}

    def slot_for(versions: tuple[Array, ...]) -> Slot:
        """Return the slot of one operand, given each member's version of it."""
        identity = tuple(map(id, versions))
        if identity not in slot_by_identity:
            is_stacked = len(set(identity)) > 1
            slot_by_identity[identity] = Slot(len(operands), is_stacked)
            xp = jnp if any(isinstance(version, jax.Array) for version in versions) else np
            operands.append(xp.stack(versions) if is_stacked else versions[0])
        return slot_by_identity[identity]

    slots = []
    for of_template in zip(*by_member, strict=True):
        slots.append(tuple(slot_for(versions) for versions in zip(*of_template, strict=True)))
    return tuple(slots), operands


def _best_batch_size(requests: list[_Chosen], runtime: Runtime, shards: int) -> int:
    """Return the batch size at which a group costs least, counting padding and the fixed cost of each batch.

    It is chosen for one of the ``shards`` devices that share each batch, and multiplied by their number. The
    candidates are the largest size that suits the kernels, its repeated halves, and the counts of the requests.
    """
    copies = requests[0].request.stream.points.copies
    max_evaluations = max(min(choice.batch_size for choice in member.choices) for member in requests)
    largest = runtime.batch_size or math.ceil(max_evaluations / copies)
    counts = [-(-member.request.size // shards) for member in requests]
    operations = [member.request.stream.operations() for member in requests]

    def total_work(batch_size: int) -> float:
        batch_cost = batch_size * copies + BATCH_OVERHEAD
        return sum(-(-count // batch_size) * batch_cost * work for count, work in zip(counts, operations, strict=True))

    candidates = {min(largest, count) for count in counts}
    candidates |= {largest >> halvings for halvings in range(largest.bit_length())}
    return min(sorted(candidates), key=total_work) * shards
