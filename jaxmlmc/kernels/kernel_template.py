"""The code that runs a program: as it was traced, or rewritten so that one kernel serves several levels.

The programs that a template serves are its *members*. An array size that differs between them is a *varying length*.
In a shape, the negative number ``~k`` stands for the k-th varying length.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from jaxmlmc.common.types import Array, PyTree, Shape
from jaxmlmc.kernels import faster_forms, kernel_cache, plain_path, rewritable_primitives
from jaxmlmc.kernels.jaxpr_parsing import as_key
from jaxmlmc.kernels.program_interpreter import Operand, Scope, interpret
from jaxmlmc.kernels.rolled_arrays import BATCH_AXIS, MAX_LENGTH, RolledInput, varies
from jaxmlmc.kernels.rolling_cost import RollingCost
from jaxmlmc.kernels.traced_program import Body, Number, Program, int32, is_nan
from jaxmlmc.kernels.value_keys import HashedKey

INPUT_ROWS = 2**11
"""The number of rows of the buffer that holds an input whose length depends on the level."""
_MOST_OPERANDS = 1024
"""The most constants that a rewrite may make into operands. Each is sent with every dispatch, and XLA cannot merge the
steps of an unrolled loop that use them. Needed by test_an_unrolled_loop_keeps_its_constants."""
_LARGEST_BUILT_IN = 1024
"""The plain path takes a constant of more numbers as an operand, since XLA is slow to compile it in. Needed by
test_the_plain_path_sees_edits_and_compiles_only_for_them."""
_INTEGER = jax.ShapeDtypeStruct((), np.int32)


# JAX takes the ``repr`` of a bound method that it traces. A generated one would print the whole program each time.
@dataclasses.dataclass(frozen=True, repr=False)
class KernelTemplate:
    """A program with operands in place of whatever differs between its members. Equal templates are the same code.

    The operands are the numbers that are not built in, in their order, and then the varying lengths.

    Attributes:
        key: All that the code depends on.
        fingerprints: For each of the program's numbers, its fingerprint if it is built in, and otherwise ``None``.
        built_in: For each number, its value if it is built in, and otherwise ``None``.
        sizes: Each array size, with ``~k`` for the k-th varying length.
        operand_types: The shape and type of each operand.
        padded_shapes: The shape that a number is padded to, by its place, where the members' shapes differ.
        loops: The positions of the operands that are the lengths of loops.
        tied_loops: For a loop that is as long as some array in every member, which varying length that is. The keys
            are places among the numbers. Such a loop needs no operand of its own.
        is_plain: Whether it is one program as it was traced.
    """

    key: HashedKey
    body: Body = dataclasses.field(compare=False)
    fingerprints: tuple[Hashable | None, ...] = dataclasses.field(compare=False)
    built_in: tuple[Array | None, ...] = dataclasses.field(compare=False)
    sizes: tuple[int, ...] = dataclasses.field(compare=False)
    operand_types: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(compare=False)
    padded_shapes: dict[int, Shape] = dataclasses.field(compare=False, default_factory=dict)
    loops: tuple[int, ...] = dataclasses.field(compare=False, default=())
    tied_loops: dict[int, int] = dataclasses.field(compare=False, default_factory=dict)
    is_plain: bool = dataclasses.field(compare=False, default=False)

    @classmethod
    def plain(cls, program: Program) -> "KernelTemplate":
        """Return the template that changes nothing. Only ``args``, outer tracers, large arrays and NaN are operands."""
        body = program.body
        outermost = set(body.number_at.values())
        fingerprints: list[Hashable | None] = []
        built_in: list[Array | None] = []
        operand_types = []
        for place, number in enumerate(program.numbers):
            if place in outermost and _stays_an_operand(number):
                fingerprints.append(None)
                built_in.append(None)
                operand_types.append(jax.ShapeDtypeStruct(np.shape(number.value), number.value.dtype))
            else:
                fingerprints.append(_content_key(number))
                built_in.append(number.value)
        callbacks = (as_key(handle.callback) for handle in program.callbacks)
        key = HashedKey("plain", body.structure, program.sizes, tuple(fingerprints), *callbacks)
        return cls(key, body, tuple(fingerprints), tuple(built_in), program.sizes, tuple(operand_types), is_plain=True)

    @classmethod
    def specialised(cls, program: Program) -> "KernelTemplate":
        """Return the plain template, but with the faster forms of its primitives if it has any and may be rewritten."""
        plain = cls.plain(program)
        if rewritable_primitives.obstacle(program.body) or not faster_forms.has_any(program.body):
            return plain
        return dataclasses.replace(plain, key=HashedKey("specialised", plain.key), is_plain=False)

    @classmethod
    def of(cls, members: Sequence[Program]) -> "KernelTemplate":
        """Return the template of programs with one structure. A lone program with an :func:`obstacle` stays plain."""
        first = members[0]
        if len(members) == 1 and obstacle(first):
            return cls.plain(first)
        sizes, varying_lengths = _common_sizes(members)
        fingerprints: list[Hashable | None] = []
        built_in: list[Array | None] = []
        operand_types: list[jax.ShapeDtypeStruct] = []
        padded_shapes = {}
        loops = []
        tied_loops = {}
        # The versions of a number are what it is in each member.
        for place, versions in enumerate(zip(*(member.numbers for member in members), strict=True)):
            number = versions[0]
            padded_shape = _padded_shape(versions)
            if padded_shape is not None:
                padded_shapes[place] = padded_shape
            is_same = padded_shape is None and all(each.fingerprint == number.fingerprint for each in versions)
            is_built_in = is_same and number.fingerprint is not None
            fingerprints.append(number.fingerprint if is_built_in else None)
            built_in.append(number.value if is_built_in else None)
            if is_built_in:
                continue
            if number.kind == "length":
                steps = tuple(int(each.value) for each in versions)
                if steps in varying_lengths:
                    tied_loops[place] = varying_lengths[steps]
                    continue
                loops.append(len(operand_types))
            shape = padded_shapes.get(place, np.shape(number.value))
            operand_types.append(jax.ShapeDtypeStruct(shape, number.value.dtype))
        for _ in varying_lengths:
            loops.append(len(operand_types))
            operand_types.append(_INTEGER)
        template = cls(
            key=HashedKey(first.body.structure, sizes, tuple(tied_loops.items()), *fingerprints),
            body=first.body,
            fingerprints=tuple(fingerprints),
            built_in=tuple(built_in),
            sizes=sizes,
            operand_types=tuple(operand_types),
            padded_shapes=padded_shapes,
            loops=tuple(loops),
            tied_loops=tied_loops,
        )
        return kernel_cache.keep(template, lambda: template)

    @functools.cached_property
    def _length_places(self) -> list[int]:
        """For each varying length, its first place among a member's sizes."""
        count = len({size for size in self.sizes if size < 0})
        return [self.sizes.index(~k) for k in range(count)]

    @property
    def is_rolled(self) -> bool:
        """Whether arrays whose length depends on the level have become loops."""
        return bool(self._length_places)

    @functools.cached_property
    def input_shapes(self) -> list[Shape]:
        """The shapes of one sample's inputs, in which a varying length is negative."""
        body = self.body
        return [self.sizes[body.size_at[v] : body.size_at[v] + body.types[v].ndim] for v in body.inputs]

    @property
    def has_rolled_inputs(self) -> bool:
        """Whether the length of an input depends on the level."""
        return any(map(varies, self.input_shapes))

    def fits(self, program: Program) -> bool:
        """Return whether a program of the same structure could be a member."""
        lengths = [program.sizes[place] for place in self._length_places]
        if max(lengths, default=0) > (INPUT_ROWS if self.has_rolled_inputs else MAX_LENGTH):
            return False
        if program.sizes != tuple(lengths[~size] if size < 0 else size for size in self.sizes):
            return False
        for fingerprint, number in zip(self.fingerprints, program.numbers, strict=True):
            if fingerprint is not None and fingerprint != number.fingerprint:
                return False
        return all(program.numbers[place].value == lengths[k] for place, k in self.tied_loops.items())

    def operands(self, member: Program) -> list[Array]:
        """Return the operands that make the template compute one of its members."""
        values = []
        for place, (number, built_in) in enumerate(zip(member.numbers, self.built_in, strict=True)):
            if place in self.padded_shapes:
                values.append(_padded(number.value, self.padded_shapes[place]))
            elif built_in is None and place not in self.tied_loops:
                values.append(number.value)
        return values + [int32(member.sizes[place]) for place in self._length_places]

    def lengths(self, operands: Sequence[Array]) -> tuple[int, ...]:
        """Return the lengths of the ``loops``, from a member's operands."""
        return tuple(int(operands[position]) for position in self.loops)

    def function(self, lengths: tuple[int, ...] = ()) -> jax.stages.Wrapped:
        """Return the jitted ``function(operands, inputs)`` for a batch, which is the last axis of inputs and outputs.

        An input whose length varies comes as a :class:`RolledInput`. Reverse mode needs to know the ``lengths`` of the
        ``loops``, which then replace those operands.
        """
        input_axes = [RolledInput(-1, None) if _is_rolled_input(shape) else -1 for shape in self.input_shapes]
        one_sample = functools.partial(self.evaluate, lengths)
        return kernel_cache.keep(
            (self, lengths), lambda: jax.jit(jax.vmap(one_sample, (None, input_axes), -1, axis_name=BATCH_AXIS))
        )

    def evaluate(self, lengths: Sequence[int], operands: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
        """Return one sample's outputs for the member that has these ``operands``.

        ``lengths`` is empty, or replaces the operands that are the lengths of ``loops``.
        """
        values = list(operands)
        for position, length in zip(self.loops, lengths, strict=False):
            values[position] = int32(length)
        remaining = iter(values)
        if self.is_plain:
            constants = [next(remaining) if value is None else value for value in self.built_in]
            return plain_path.evaluate(self.body, constants, inputs)
        varying_lengths = values[len(values) - len(self._length_places) :]
        numbers: list[Array | Operand] = []
        for place, value in enumerate(self.built_in):
            if value is not None:
                numbers.append(value)
            elif place in self.tied_loops:
                numbers.append(Operand(varying_lengths[self.tied_loops[place]]))
            else:
                numbers.append(Operand(next(remaining)))
        return interpret(Scope(self.body, numbers, self.sizes, varying_lengths, RollingCost()), inputs)

    def input_types(self, batch_size: int, batches: int = 1) -> list[PyTree]:
        """Return the types of the buffers that hold the inputs of so many batches."""
        types: list[PyTree] = []
        for variable, shape in zip(self.body.inputs, self.input_shapes, strict=True):
            dtype = self.body.types[variable].dtype
            if _is_rolled_input(shape):
                types.append(RolledInput(jax.ShapeDtypeStruct((INPUT_ROWS, *shape[1:], batch_size), dtype), _INTEGER))
            else:
                types.append(jax.ShapeDtypeStruct((*shape, batch_size * batches), dtype))
        return types


def obstacle(program: Program) -> str | None:
    """Return why a program must stay as it was traced, or ``None`` if rewriting it is safe and worth its price."""
    constants = [number for number in program.numbers if number.fingerprint is None and number.kind == "constant"]
    if len(constants) > _MOST_OPERANDS:
        return f"it has over {_MOST_OPERANDS} constants, as an unrolled loop does"
    return rewritable_primitives.obstacle(program.body)


def _common_sizes(members: Sequence[Program]) -> tuple[tuple[int, ...], dict[tuple[int, ...], int]]:
    """Return the sizes of a template, and the number ``k`` of each varying length by its values in the members.

    Sizes that are equal to each other in every member are one varying length.
    """
    varying_lengths: dict[tuple[int, ...], int] = {}
    if all(member.sizes == members[0].sizes for member in members):
        return members[0].sizes, varying_lengths
    sizes = []
    for versions in zip(*(member.sizes for member in members), strict=True):
        if min(versions) == max(versions):
            sizes.append(versions[0])
        else:
            sizes.append(~varying_lengths.setdefault(versions, len(varying_lengths)))
    return tuple(sizes), varying_lengths


def _padded_shape(versions: Sequence[Number]) -> Shape | None:
    """Return a shape that holds a number at every level, or ``None`` if it has one shape in all members."""
    if not getattr(versions[0].value, "ndim", 0):
        return None
    shapes = {number.value.shape for number in versions}
    if len(shapes) == 1:
        return None
    return tuple(sizes[0] if len(set(sizes)) == 1 else MAX_LENGTH for sizes in zip(*shapes, strict=True))


def _stays_an_operand(number: Number) -> bool:
    """Return whether a number is an operand even on the plain path."""
    is_traced = isinstance(number.value, jax.core.Tracer)
    is_large = number.fingerprint is None and np.size(number.value) > _LARGEST_BUILT_IN
    return number.kind == "argument" or is_traced or is_large or is_nan(number.value)


def _content_key(number: Number) -> Hashable:
    """Return a key for a number that is built into a plain template.

    The plain path does not use the number of a callback. The callback itself goes into the template's key.
    """
    if number.kind == "callback":
        return "callback"
    return as_key(number.value) if number.fingerprint is None else number.fingerprint


def _is_rolled_input(shape: Shape) -> bool:
    """Return whether an input of this shape varies in its first axis."""
    return bool(shape) and shape[0] < 0


def _padded(table: Array, shape: Shape) -> Array:
    """Return ``table`` with zeros at the end of each axis, up to ``shape``. Only a tracer is padded by JAX."""
    padding = [(0, wanted - size) for wanted, size in zip(shape, table.shape, strict=True)]
    if isinstance(table, jax.core.Tracer):
        return jax.numpy.pad(table, padding)
    return np.pad(np.asarray(table), padding)
