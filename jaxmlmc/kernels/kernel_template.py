"""The code that runs a program: as it was traced, or rewritten so that one kernel serves several levels."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from jaxmlmc.common.types import Array, Shape
from jaxmlmc.kernels import kernel_cache, plain_path, rewritable_primitives
from jaxmlmc.kernels.jaxpr_parsing import frozen
from jaxmlmc.kernels.program_interpreter import Operand, Scope, interpret
from jaxmlmc.kernels.rolled_arrays import LANES, LONGEST, Rows
from jaxmlmc.kernels.rolling_cost import Price
from jaxmlmc.kernels.traced_program import Body, Digest, Number, Program, is_nan

INPUT_ROWS = 2**11
"""Rows of the buffer that holds an input whose length depends on the level."""
_MOST_OPERANDS = 1024
"""Constants that a rewrite may make into operands. Each is sent with every dispatch, and XLA cannot merge the steps of
an unrolled loop that use them. Needed by test_an_unrolled_loop_keeps_its_constants."""
_LARGEST_BUILT_IN = 1024
"""The plain path takes a constant of more numbers as an operand, since XLA is slow to compile it in. Needed by
test_the_plain_path_sees_edits_and_compiles_only_for_them."""


@dataclasses.dataclass(frozen=True)
class KernelTemplate:
    """A program with operands in place of whatever differs between its members. Equal forms are the same code.

    Attributes:
        marks: Of each number that is no operand, and ``None`` for the others.
        known: The same for their values.
        sizes: Each array size. ``~k`` stands for the k-th of the lengths that are operands.
        padded: The shape that a constant is padded to, by its place, where the members' shapes differ.
        types: Of the operands.
        loops: Which operands are the lengths of loops.
        ties: For the length of a loop that is that of an array in every member, by its place, which of the lengths.
        is_plain: Whether it is one program as it was traced.
    """

    name: Digest
    body: Body = dataclasses.field(compare=False)
    marks: tuple[Hashable | None, ...] = dataclasses.field(compare=False)
    known: tuple[Array | None, ...] = dataclasses.field(compare=False)
    sizes: tuple[int, ...] = dataclasses.field(compare=False)
    padded: dict[int, Shape] = dataclasses.field(compare=False)
    types: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(compare=False)
    loops: tuple[int, ...] = dataclasses.field(compare=False)
    ties: dict[int, int] = dataclasses.field(compare=False)
    is_plain: bool = dataclasses.field(compare=False, default=False)

    @classmethod
    def plain(cls, program: Program) -> "KernelTemplate":
        """Return the form that changes nothing. Only ``args``, outer tracers and large arrays are its operands."""
        body, numbers = program.body, program.numbers
        free = {place for place in body.number_at.values() if _stays_an_operand(numbers[place])}
        marks = tuple(None if place in free else _content(number) for place, number in enumerate(numbers))
        known = tuple(None if place in free else number.value for place, number in enumerate(numbers))
        types = tuple(jax.ShapeDtypeStruct(np.shape(x := numbers[place].value), x.dtype) for place in sorted(free))
        called = (frozen(ticket.callback) for ticket in program.tickets)
        name = Digest("plain", body.structure, program.sizes, marks, *called)
        return cls(name, body, marks, known, program.sizes, {}, types, (), {}, is_plain=True)

    @classmethod
    def of(cls, members: Sequence[Program]) -> "KernelTemplate":
        """Return the form of programs with one structure. A lone program with an :func:`obstacle` stays plain.

        Sizes that are equal to each other in every member are one length.
        """
        first, lengths = members[0], dict[tuple[int, ...], int]()
        if len(members) == 1 and obstacle(first):
            return cls.plain(first)
        sizes = first.sizes
        if any(member.sizes != sizes for member in members):
            columns = zip(*(member.sizes for member in members), strict=True)
            sizes = tuple(c[0] if min(c) == max(c) else ~lengths.setdefault(c, len(lengths)) for c in columns)
        marks = []
        known = []
        padded = {}
        ties = {}
        types = list[jax.ShapeDtypeStruct]()
        loops = list[int]()
        for place, column in enumerate(zip(*(member.numbers for member in members), strict=True)):
            value, mark, kind = column[0]
            shapes = {number.value.shape for number in column} if getattr(value, "ndim", 0) else {()}
            is_known = mark is not None and len(shapes) == 1 and all(number.mark == mark for number in column)
            marks.append(mark if is_known else None)
            known.append(value if is_known else None)
            if len(shapes) > 1:
                padded[place] = tuple(n[0] if len(set(n)) == 1 else LONGEST for n in zip(*shapes, strict=True))
            if kind == "length" and (steps := tuple(int(number.value) for number in column)) in lengths:
                ties[place] = lengths[steps]
            elif not is_known:
                loops += [len(types)] * (kind == "length")
                types.append(jax.ShapeDtypeStruct(padded.get(place, np.shape(value)), value.dtype))
        loops += range(len(types), len(types) + len(lengths))
        types += [jax.ShapeDtypeStruct((), np.int32)] * len(lengths)
        form = cls(
            Digest(first.body.structure, sizes, tuple(ties.items()), *marks),
            first.body,
            tuple(marks),
            tuple(known),
            sizes,
            padded,
            tuple(types),
            tuple(loops),
            ties,
        )
        return kernel_cache.keep(form, lambda: form)

    @functools.cached_property
    def _lengths(self) -> list[int]:
        """For each length that is an operand, its place among a member's sizes."""
        return [self.sizes.index(~k) for k in range(-min(0, *self.sizes, 0))]

    @property
    def is_rolled(self) -> bool:
        """Whether arrays whose length depends on the level have become loops."""
        return bool(self._lengths)

    @functools.cached_property
    def input_shapes(self) -> list[Shape]:
        """Of one sample's inputs. A length that is an operand is negative."""
        body = self.body
        return [self.sizes[body.size_at[v] : body.size_at[v] + body.types[v].ndim] for v in body.inputs]

    @property
    def has_rolled_inputs(self) -> bool:
        return any(n < 0 for shape in self.input_shapes for n in shape)

    def fits(self, program: Program) -> bool:
        """Whether a program of the same structure could be a member."""
        lengths = [program.sizes[place] for place in self._lengths]
        longest = INPUT_ROWS if self.has_rolled_inputs else LONGEST
        return (
            all(mark is None or mark == number.mark for mark, number in zip(self.marks, program.numbers, strict=True))
            and program.sizes == tuple(lengths[~n] if n < 0 else n for n in self.sizes)
            and all(program.numbers[place].value == lengths[k] for place, k in self.ties.items())
            and max(lengths, default=0) <= longest
        )

    def operands(self, member: Program) -> list[Array]:
        """What makes the form into one of its members."""
        values = [
            _padded(number.value, self.padded[place]) if place in self.padded else number.value
            for place, (number, known) in enumerate(zip(member.numbers, self.known, strict=True))
            if known is None and place not in self.ties
        ]
        return values + [np.int32(member.sizes[place]) for place in self._lengths]

    def lengths(self, operands: Sequence[Array]) -> tuple[int, ...]:
        """Return the lengths of the ``loops``, from a member's operands."""
        return tuple(int(operands[place]) for place in self.loops)

    def function(self, lengths: tuple[int, ...] = ()) -> jax.stages.Wrapped:
        """``function(operands, inputs)`` for a batch, which is the last axis of the inputs and the outputs. An input
        whose length varies comes as :class:`Rows`.

        Reverse mode needs to know the ``lengths`` of its ``loops``, which then replace those operands.
        """
        axes = [Rows(-1, None) if _is_rolled(shape) else -1 for shape in self.input_shapes]
        one = functools.partial(self.evaluate, lengths)
        return kernel_cache.keep((self, lengths), lambda: jax.jit(jax.vmap(one, (None, axes), -1, axis_name=LANES)))

    def evaluate(self, lengths: Sequence[int], operands: list[Array], inputs: list[Array]) -> list[Array]:
        """Compute the outputs of the member that has these ``operands``."""
        if self.is_plain:
            free = iter(operands)
            return plain_path.evaluate(self.body, [next(free) if x is None else x for x in self.known], inputs)
        fixed = dict(zip(self.loops, map(np.int32, lengths), strict=False))
        values = [fixed.get(place, operand) for place, operand in enumerate(operands)]
        free, sizes = iter(values), values[len(values) - len(self._lengths) :]
        numbers = [
            Operand(sizes[self.ties[place]] if place in self.ties else next(free)) if value is None else value
            for place, value in enumerate(self.known)
        ]
        return interpret(Scope(self.body, numbers, self.sizes, sizes, Price()), inputs)

    def input_types(self, lanes: int, batches: int = 1) -> list[jax.ShapeDtypeStruct | Rows]:
        dtypes = (self.body.types[variable].dtype for variable in self.body.inputs)
        return [
            Rows(jax.ShapeDtypeStruct((INPUT_ROWS, *shape[1:], lanes), dtype), jax.ShapeDtypeStruct((), np.int32))
            if _is_rolled(shape)
            else jax.ShapeDtypeStruct((*shape, lanes * batches), dtype)
            for shape, dtype in zip(self.input_shapes, dtypes, strict=True)
        ]


def obstacle(program: Program) -> str | None:
    """Return why a program must stay as it was traced, or ``None`` if rewriting it is safe and worth its price."""
    if sum(number.mark is None and number.kind == "constant" for number in program.numbers) > _MOST_OPERANDS:
        return f"it has over {_MOST_OPERANDS} constants, as an unrolled loop does"
    return rewritable_primitives.obstacle(program.body)


def _stays_an_operand(number: Number) -> bool:
    is_traced = isinstance(number.value, jax.core.Tracer)
    is_large = number.mark is None and np.size(number.value) > _LARGEST_BUILT_IN
    return number.kind == "argument" or is_traced or is_large or is_nan(number.value)


def _content(number: Number) -> Hashable:
    """Return a number that is built into a plain form, as a key. A ticket is not used, and its callback is keyed."""
    if number.kind == "ticket":
        return "ticket"
    return frozen(number.value) if number.mark is None else number.mark


def _is_rolled(shape: Shape) -> bool:
    return bool(shape) and shape[0] < 0


def _padded(table: Array, shape: Shape) -> Array:
    if not isinstance(table, jax.core.Tracer):
        table = np.asarray(table)
    return table.__array_namespace__().pad(table, [(0, n - m) for n, m in zip(shape, table.shape, strict=True)])
