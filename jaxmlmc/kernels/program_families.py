"""Groups the programs of one call into families that share a form, and keeps a program plain where it must be."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxmlmc.kernels import template_trials
from jaxmlmc.kernels.kernel_template import INPUT_ROWS, KernelTemplate, obstacle
from jaxmlmc.kernels.rolled_arrays import LONGEST
from jaxmlmc.kernels.sample_footprint import measure
from jaxmlmc.kernels.traced_program import Digest, Program


class Family(NamedTuple):
    """Programs of one structure that a form serves.

    Attributes:
        smallest: The least, over the members, of the bytes in a sample's largest array.
        is_uneven: Whether the members differ in their work.
        why: The reason for this form and no other, for the log.
    """

    form: KernelTemplate
    size: int
    smallest: float
    is_uneven: bool
    why: str

    @classmethod
    def of(cls, members: Sequence[Program], why: str) -> "Family":
        """Return the family of programs that have one structure and no obstacle."""
        needs = [measure(member.body) for member in members]
        is_uneven = len({each.operations for each in needs}) > 1
        return cls(KernelTemplate.of(members), len(members), min(each.largest for each in needs), is_uneven, why)

    @classmethod
    def plain(cls, program: Program, why: str) -> "Family":
        """Return the family of a program that runs as it was traced."""
        return cls(KernelTemplate.plain(program), 1, measure(program.body).largest, False, why)


Width = Callable[[Family], int]
"""Gives the batch width that a family would run at."""


class Families:
    """The programs that one call has traced. A program keeps the family that it is first given."""

    def __init__(self, *, derivatives: bool) -> None:
        self._derivatives = derivatives
        self._members: dict[Digest, list[Program]] = {}
        self._chosen: dict[Program, Family] = {}
        self._shared: dict[Digest, Family] = {}

    def add(self, program: Program) -> None:
        """Note a program that has been traced."""
        self._members.setdefault(program.body.structure, []).append(program)

    def is_first(self, program: Program) -> bool:
        """Say whether no program was traced before it."""
        return program is next(iter(self._members.values()))[0]

    def has_room(self, program: Program) -> bool:
        """Say whether it fits a form that other programs share."""
        known = self._shared.get(program.body.structure)
        return known is not None and known.form.fits(program) and (self._may_roll(program) or not known.form.is_rolled)

    def is_shared(self, program: Program) -> bool:
        """Say whether it has been given a family with other members."""
        return program in self._chosen and self._chosen[program].size > 1

    def of(self, program: Program, lanes: Width | None) -> Family:
        """Return a family that it fits, or else the one that serves most of the programs so far.

        Without ``lanes``, no array is made into a loop.
        """
        if program not in self._chosen:
            structure = program.body.structure
            family = self._shared[structure] if self.has_room(program) else self._widest(program, lanes)
            self._chosen[program] = family
            if family.size > 1:
                self._shared[structure] = family
        return self._chosen[program]

    def _widest(self, program: Program, lanes: Width | None) -> Family:
        if reason := obstacle(program):
            return Family.plain(program, reason)
        kin = self._members[program.body.structure]
        alike = [member for member in kin if member.sizes == program.sizes]
        short = [member for member in kin if _is_short(member, kin[0]) and self._may_roll(member)]
        why = "levels differ only in numbers" if len(alike) > 1 else "no level so far differs from it only in numbers"
        if lanes and len(short) > len(alike) and program in short:
            rolled = Family.of(short, "levels differ only in numbers, and in arrays that have become loops")
            if (failure := template_trials.failure_to_roll(rolled.form, lanes(rolled))) is None:
                return rolled
            why = failure
        return Family.of(alike, why)

    def _may_roll(self, program: Program) -> bool:
        """A rolled form computes an entry of an empty array and throws it away, which can make a gradient NaN."""
        return not (self._derivatives and 0 in program.sizes)


def _is_short(program: Program, other: Program) -> bool:
    """Say whether its arrays fit the buffers of a rolled form, wherever they differ from those of another member."""
    body = program.body
    inputs = [(body.types[v].shape, other.body.types[v].shape) for v in body.inputs]
    sizes = zip(program.sizes, other.sizes, strict=True)
    return all(a == b or max(a, b) <= LONGEST for a, b in sizes) and all(
        a == b or max(a[0], b[0]) <= INPUT_ROWS for a, b in inputs
    )
