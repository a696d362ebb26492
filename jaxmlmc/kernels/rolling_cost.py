"""The price of turning arrays into loops.

A rolled array is never stored, so whatever computes its entries is copied for each place that reads them. Each copy is
compiled, and each runs at every position: one count measures both the size and the work of the result.
"""

from jaxmlmc.kernels.rolled_arrays import CannotRoll
from jaxmlmc.kernels.sample_footprint import work_per_entry
from jaxmlmc.kernels.traced_program import Body, Operation

MOST_COPIES = 3
"""A run has at least three levels, so up to this many copies are no more to compile than a kernel for each level.
Needed by test_a_stencil_is_not_copied_for_each_of_its_reads."""
_TRIFLE = 100
"""Operations for each entry that may be spent on top, as on a grid that is read at a few offsets. One random number
costs as much. Needed by the trapezoid in test_levels_that_differ_in_numbers_or_lengths_share_one_form."""


class Price:
    """Counts operations for each entry while a rolled program is traced, and gives up as soon as they are too many."""

    def __init__(self) -> None:
        self._original = self._rolled = 0.0

    def declare(self, operation: Operation) -> None:
        """Note an operation that the original program does once for each entry."""
        self._original += _work(operation)

    def charge(self, operation: Operation) -> None:
        """Note one copy of it in the rolled program."""
        self._rolled += _work(operation)
        if self._rolled > MOST_COPIES * self._original + _TRIFLE:
            raise CannotRoll(f"each entry of an array would be computed more than {MOST_COPIES} times")


def _work(operation: Operation) -> float:
    """It depends on no size, so that all members of a form are priced alike."""
    return work_per_entry(operation.primitive.name) + sum(_work_of_body(part.body) for part in operation.parts)


def _work_of_body(body: Body) -> float:
    return sum(map(_work, body.operations))
