"""The cost of turning arrays into loops.

A rolled array is never stored, so whatever computes its entries is copied for each place that reads them. Each copy is
compiled, and each runs at every position: one count measures both the size and the work of the result.
"""

from jaxmlmc.kernels.rolled_arrays import CannotRoll
from jaxmlmc.kernels.sample_footprint import work_per_entry
from jaxmlmc.kernels.traced_program import Operation

MOST_COPIES = 3
"""A run has at least three levels, so up to this many copies are no more to compile than a kernel for each level.
Needed by test_a_stencil_is_not_copied_for_each_of_its_reads."""
_SPARE_OPERATIONS = 100
"""This many operations for each entry may be spent on top, as on a grid that is read at a few offsets. One random
number costs as much. Needed by the trapezoid in test_levels_that_differ_in_numbers_or_lengths_share_one_template."""


class RollingCost:
    """Counts operations for each entry while a rolled program is traced, and gives up as soon as they are too many."""

    def __init__(self) -> None:
        self._original_work = 0.0
        self._rolled_work = 0.0

    def add_original(self, operation: Operation) -> None:
        """Note an operation that the original program does once for each entry."""
        self._original_work += _work(operation)

    def add_copy(self, operation: Operation) -> None:
        """Note one copy of an operation in the rolled program, and raise :class:`CannotRoll` if that is too much."""
        self._rolled_work += _work(operation)
        if self._rolled_work > MOST_COPIES * self._original_work + _SPARE_OPERATIONS:
            raise CannotRoll(f"each entry of an array would be computed more than {MOST_COPIES} times")


def _work(operation: Operation) -> float:
    """Return the work of an operation for one entry. It depends on no size, so all levels are priced alike."""
    nested = (each for inner in operation.inner for each in inner.body.operations)
    return work_per_entry(operation.name) + sum(map(_work, nested))
