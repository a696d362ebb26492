"""What several levels have in common, so that one kernel serves them all."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.types import Array, Shape
from jaxmlmc.kernels import cache
from jaxmlmc.kernels.footprint import measure
from jaxmlmc.kernels.interpreter import Operand, Scope, interpret
from jaxmlmc.kernels.program import Body, Digest, Program
from jaxmlmc.kernels.sequences import LANES, LONGEST, CannotRoll, Rows

INPUT_ROWS = 2**11
"""Rows of the buffer that holds an input whose length depends on the level."""
_LARGEST_TABLE = 2**20  # numbers in a constant once it is padded, beyond which padding costs more than it saves


@dataclasses.dataclass(frozen=True)
class Form:
    """A program with operands in place of whatever differs between its members. Equal forms are the same code.

    Attributes:
        marks: Of each number that is no operand, and ``None`` for the others.
        known: The same for their values.
        sizes: Each array size. ``~k`` stands for the k-th of the lengths that are operands.
        padded: The shape that a constant is padded to, by its place, where the members' shapes differ.
        types: Of the operands.
        loops: Which operands are the lengths of loops.
    """

    name: Digest
    body: Body = dataclasses.field(compare=False)
    marks: tuple[Hashable | None, ...] = dataclasses.field(compare=False)
    known: tuple[Array | None, ...] = dataclasses.field(compare=False)
    sizes: tuple[int, ...] = dataclasses.field(compare=False)
    padded: dict[int, Shape] = dataclasses.field(compare=False)
    types: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(compare=False)
    loops: tuple[int, ...] = dataclasses.field(compare=False)

    @classmethod
    def of(cls, members: Sequence[Program]) -> "Form":
        """Of programs with one structure. Sizes that are equal to each other in every member are one length."""
        first, lengths = members[0], dict[tuple[int, ...], int]()
        sizes = first.sizes
        if any(member.sizes != sizes for member in members):
            columns = zip(*(member.sizes for member in members), strict=True)
            sizes = tuple(c[0] if min(c) == max(c) else ~lengths.setdefault(c, len(lengths)) for c in columns)
        marks = []
        known = []
        padded = {}
        types = list[jax.ShapeDtypeStruct]()
        loops = list[int]()
        for place, column in enumerate(zip(*(member.numbers for member in members), strict=True)):
            value, mark, is_length = column[0]
            shapes = {number.value.shape for number in column} if getattr(value, "ndim", 0) else {()}
            is_known = mark is not None and len(shapes) == 1 and all(number.mark == mark for number in column)
            marks.append(mark if is_known else None)
            known.append(value if is_known else None)
            if len(shapes) > 1:
                padded[place] = tuple(n[0] if len(set(n)) == 1 else LONGEST for n in zip(*shapes, strict=True))
            if not is_known:
                loops += [len(types)] * is_length
                types.append(jax.ShapeDtypeStruct(padded.get(place, np.shape(value)), value.dtype))
        loops += range(len(types), len(types) + len(lengths))
        types += [jax.ShapeDtypeStruct((), np.int32)] * len(lengths)
        form = cls(
            Digest(first.body.structure, sizes, *marks),
            first.body,
            tuple(marks),
            tuple(known),
            sizes,
            padded,
            tuple(types),
            tuple(loops),
        )
        return cache.keep(form, lambda: form)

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
            and max(lengths, default=0) <= longest
        )

    def operands(self, member: Program) -> list[Array]:
        """What makes the form into one of its members."""
        values = [
            _padded(number.value, self.padded[place]) if place in self.padded else number.value
            for place, (number, known) in enumerate(zip(member.numbers, self.known, strict=True))
            if known is None
        ]
        return values + [np.int32(member.sizes[place]) for place in self._lengths]

    def function(self, lengths: tuple[int, ...] = ()) -> jax.stages.Wrapped:
        """``function(operands, inputs)`` for a batch, which is the last axis of the inputs and the outputs. An input
        whose length varies comes as :class:`Rows`.

        Reverse mode needs to know the ``lengths`` of its ``loops``, which then replace those operands.
        """
        axes = [Rows(-1, None) if _is_rolled(shape) else -1 for shape in self.input_shapes]
        one = functools.partial(self.evaluate, lengths)
        return cache.keep((self, lengths), lambda: jax.jit(jax.vmap(one, (None, axes), -1, axis_name=LANES)))

    def evaluate(self, lengths: Sequence[int], operands: list[Array], inputs: list[Array]) -> list[Array]:
        """The program as it was traced."""
        fixed = dict(zip(self.loops, map(np.int32, lengths), strict=False))
        given = (fixed.get(place, operand) for place, operand in enumerate(operands))
        numbers = [Operand(next(given)) if value is None else value for value in self.known]
        return interpret(Scope(self.body, numbers, self.sizes, list(given)), inputs)

    def can_run(self, lanes: int) -> bool:
        """Whether every operation on an array of varying length can be done as a loop. The trace that shows it serves
        the kernel of this width too."""

        def attempt() -> bool:
            try:
                self.function().trace(list(self.types), self.input_types(lanes))
            except CannotRoll:
                return False
            return True

        is_small = all(math.prod(shape) <= _LARGEST_TABLE for shape in self.padded.values())
        is_flat = all(n >= 0 for shape in self.input_shapes for n in shape[1:])
        return is_small and is_flat and cache.keep((self, "runs"), attempt)

    def input_types(self, lanes: int, batches: int = 1) -> list[jax.ShapeDtypeStruct | Rows]:
        dtypes = (self.body.types[variable].dtype for variable in self.body.inputs)
        return [
            Rows(jax.ShapeDtypeStruct((INPUT_ROWS, *shape[1:], lanes), dtype), jax.ShapeDtypeStruct((), np.int32))
            if _is_rolled(shape)
            else jax.ShapeDtypeStruct((*shape, lanes * batches), dtype)
            for shape, dtype in zip(self.input_shapes, dtypes, strict=True)
        ]


class Family(NamedTuple):
    """Programs of one structure that a form serves.

    Attributes:
        smallest: The least, over the members, of the bytes in a sample's largest array.
        is_uneven: Whether the members differ in their work.
    """

    form: Form
    size: int
    smallest: float
    is_uneven: bool

    @classmethod
    def of(cls, members: Sequence[Program]) -> "Family":
        needs = [measure(member.body) for member in members]
        is_uneven = len({each.operations for each in needs}) > 1
        return cls(Form.of(members), len(members), min(each.largest for each in needs), is_uneven)


class Families:
    """The programs that one call has traced. A program keeps the family that it is first given."""

    def __init__(self) -> None:
        self._members: dict[Digest, list[Program]] = {}
        self._chosen: dict[Program, Family] = {}
        self._shared: dict[Digest, Family] = {}

    def add(self, program: Program) -> None:
        self._members.setdefault(program.body.structure, []).append(program)

    def is_first(self, program: Program) -> bool:
        return program is next(iter(self._members.values()))[0]

    def has_room(self, program: Program) -> bool:
        """Whether it fits a form that other programs share."""
        known = self._shared.get(program.body.structure)
        return known is not None and known.form.fits(program)

    def is_shared(self, program: Program) -> bool:
        return program in self._chosen and self._chosen[program].size > 1

    def of(self, program: Program, lanes: Callable[[Family], int] | None) -> Family:
        """A family that it fits, or else the one that serves most of the programs so far.

        ``lanes`` gives the batch width that a family would run at. Without it, no array is made into a loop.
        """
        if program not in self._chosen:
            structure = program.body.structure
            family = self._shared[structure] if self.has_room(program) else self._widest(program, lanes)
            self._chosen[program] = family
            if family.size > 1:
                self._shared[structure] = family
        return self._chosen[program]

    def _widest(self, program: Program, lanes: Callable[[Family], int] | None) -> Family:
        kin = self._members[program.body.structure]
        alike = [member for member in kin if member.sizes == program.sizes]
        short = [member for member in kin if _is_short(member, kin[0])]
        gains = len(short) > len(alike) and program in short
        if lanes and gains and (rolled := Family.of(short)).form.can_run(lanes(rolled)):
            return rolled
        return Family.of(alike)


def _is_rolled(shape: Shape) -> bool:
    return bool(shape) and shape[0] < 0


def _is_short(program: Program, other: Program) -> bool:
    """Whether its arrays fit the buffers of a rolled form, wherever they differ from those of another member."""
    body = program.body
    inputs = [(body.types[v].shape, other.body.types[v].shape) for v in body.inputs]
    sizes = zip(program.sizes, other.sizes, strict=True)
    return all(a == b or max(a, b) <= LONGEST for a, b in sizes) and all(
        a == b or max(a[0], b[0]) <= INPUT_ROWS for a, b in inputs
    )


def _padded(table: Array, shape: Shape) -> Array:
    if not isinstance(table, jax.core.Tracer):
        table = np.asarray(table)
    return table.__array_namespace__().pad(table, [(0, n - m) for n, m in zip(shape, table.shape, strict=True)])
