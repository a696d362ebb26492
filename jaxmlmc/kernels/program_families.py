"""Groups the programs of one call into families that share a kernel template, and keeps a program plain if it must."""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxmlmc.kernels import template_trials
from jaxmlmc.kernels.kernel_log import log
from jaxmlmc.kernels.kernel_template import INPUT_ROWS, KernelTemplate, obstacle
from jaxmlmc.kernels.rolled_arrays import MAX_LENGTH
from jaxmlmc.kernels.sample_footprint import measure
from jaxmlmc.kernels.traced_program import Body, Operation, Program
from jaxmlmc.kernels.value_keys import HashedKey


class Family(NamedTuple):
    """Programs of one structure that one kernel template serves.

    Attributes:
        size: The number of members.
        least_bytes: The least, over the members, of the bytes in a sample's largest array.
        is_uneven: Whether the members differ in their work.
        reason: Why it has this template and no other, for the log.
    """

    template: KernelTemplate
    size: int
    least_bytes: float
    is_uneven: bool
    reason: str

    @classmethod
    def of(cls, members: Sequence[Program], reason: str) -> "Family":
        """Return the family of programs that have one structure and no obstacle."""
        footprints = [measure(member.body) for member in members]
        least_bytes = min(footprint.largest for footprint in footprints)
        is_uneven = len({footprint.operations for footprint in footprints}) > 1
        return cls(KernelTemplate.of(members), len(members), least_bytes, is_uneven, reason)

    @classmethod
    def plain(cls, program: Program, reason: str) -> "Family":
        """Return the family of a program that runs as it was traced."""
        return cls(KernelTemplate.plain(program), 1, measure(program.body).largest, False, reason)


BatchSizeOf = Callable[[Family], int]
"""Gives the batch size that a family would run at."""


class Families:
    """The programs that one call of an estimator has traced. A program keeps the family that it is first given."""

    def __init__(self, *, derivatives: bool) -> None:
        self._derivatives = derivatives
        self._descriptions: dict[Program, str] = {}
        self._by_structure: dict[HashedKey, list[Program]] = {}
        self._chosen: dict[Program, Family] = {}
        self._latest_shared: dict[HashedKey, Family] = {}

    def add(self, program: Program, description: str) -> None:
        """Note a program that has been traced, and what the log calls it."""
        self._descriptions[program] = description
        self._by_structure.setdefault(program.body.structure, []).append(program)

    def is_first(self, program: Program) -> bool:
        """Return whether no program was traced before this one."""
        return program is next(iter(self._descriptions))

    def is_like_first(self, program: Program) -> bool:
        """Return whether a program differs at most in its numbers from the first one that was traced."""
        first = next(iter(self._descriptions))
        return program.body.structure == first.body.structure and program.sizes == first.sizes

    def has_room(self, program: Program) -> bool:
        """Return whether a program fits a template that other programs share."""
        family = self._latest_shared.get(program.body.structure)
        if family is None or not family.template.fits(program):
            return False
        return self._may_roll(program) or not family.template.is_rolled

    def is_shared(self, program: Program) -> bool:
        """Return whether a program has been given a family with other members."""
        return program in self._chosen and self._chosen[program].size > 1

    def of(self, program: Program, batch_size_of: BatchSizeOf | None) -> Family:
        """Return a family that the program fits, or else a new one that serves as many programs so far as it can.

        Without ``batch_size_of``, no array is made into a loop.
        """
        if program not in self._chosen:
            structure = program.body.structure
            if self.has_room(program):
                family = self._latest_shared[structure]
            else:
                family = self._new_family(program, batch_size_of)
            self._chosen[program] = family
            if family.size > 1:
                self._latest_shared[structure] = family
        return self._chosen[program]

    def _new_family(self, program: Program, batch_size_of: BatchSizeOf | None) -> Family:
        """Return the largest family that a program can have: plain, with rolled arrays, or of its own shapes."""
        if reason := obstacle(program):
            return Family.plain(program, reason)
        self._log_other_templates(program)
        same_structure = self._by_structure[program.body.structure]
        same_sizes = [member for member in same_structure if member.sizes == program.sizes]
        if len(same_sizes) > 1:
            reason = "levels differ only in numbers"
        else:
            reason = "no level so far differs from it only in numbers"
        if len(same_sizes) == len(same_structure):
            return Family.of(same_sizes, reason)

        rollable = [each for each in same_structure if _fits_buffers(each, same_structure[0]) and self._may_roll(each)]
        if batch_size_of is None:
            why_stored = "arrays become loops only on a CPU"
        elif not self._may_roll(program):
            why_stored = "it has an empty array, which as a loop could make a gradient NaN"
        elif program not in rollable:
            why_stored = f"an array has over {MAX_LENGTH} entries along an axis, or an input has over {INPUT_ROWS}"
        elif len(rollable) <= len(same_sizes):
            why_stored = "the other levels have arrays that are too long or empty"
        else:
            rolled = Family.of(rollable, "levels differ only in numbers, and in arrays that have become loops")
            failure = template_trials.failure_to_roll(rolled.template, batch_size_of(rolled))
            if failure is None:
                return rolled
            reason = why_stored = failure
        description = self._descriptions[program]
        log.debug("%s cannot share with levels whose arrays have other sizes, since %s", description, why_stored)
        return Family.of(same_sizes, reason)

    def _may_roll(self, program: Program) -> bool:
        """Return whether the arrays of a program may become loops, as far as its derivatives go.

        A rolled template computes an entry of an empty array and throws it away, which can make a gradient NaN.
        """
        return not (self._derivatives and 0 in program.sizes)

    def _log_other_templates(self, program: Program) -> None:
        """Log why a program needs a new template beside an earlier one, and how it differs from another structure."""
        if not log.isEnabledFor(logging.DEBUG):
            return
        description = self._descriptions[program]
        structure = program.body.structure
        if structure in self._latest_shared:
            log.debug("%s has a size or a number that does not fit the kernel that earlier levels share", description)
        other = next((programs[0] for each, programs in self._by_structure.items() if each != structure), None)
        if other is not None:
            difference = _first_difference(program.body, other.body)
            log.debug("%s cannot share with %s, since %s", description, self._descriptions[other], difference)


def _fits_buffers(program: Program, other: Program) -> bool:
    """Return whether a program's arrays fit the buffers of a rolled template, wherever they differ from another's."""
    for size, other_size in zip(program.sizes, other.sizes, strict=True):
        if size != other_size and max(size, other_size) > MAX_LENGTH:
            return False
    for variable in program.body.inputs:
        shape = program.body.types[variable].shape
        other_shape = other.body.types[variable].shape
        if shape != other_shape and max(shape[0], other_shape[0]) > INPUT_ROWS:
            return False
    return True


def _first_difference(body: Body, other: Body) -> str:
    """Return a clause that says where two bodies of different structure first differ."""
    for operation, counterpart in zip(body.operations, other.operations, strict=False):
        name = _name_for_user(operation)
        if operation.primitive is not counterpart.primitive:
            return f"it has {name} where the other has {_name_for_user(counterpart)}"
        if operation.params_key != counterpart.params_key:
            return f"its {name} has other parameters"
        for inner, other_inner in zip(operation.inner, counterpart.inner, strict=False):
            if inner.body.structure != other_inner.body.structure:
                return f"inside its {name}, {_first_difference(inner.body, other_inner.body)}"
        if operation.inputs != counterpart.inputs:
            return f"its {name} has other operands"
    if len(body.operations) != len(other.operations):
        return f"it has {len(body.operations)} operations where the other has {len(other.operations)}"
    return "they differ in their outputs, in a constant that cannot be an operand, or in the type or rank of an array"


def _name_for_user(operation: Operation) -> str:
    """Return the name of the function that a ``jit`` calls, or else the name of the primitive."""
    return operation.params["name"] if operation.name == "jit" else operation.name
