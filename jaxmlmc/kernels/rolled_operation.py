"""An operation on arrays whose length is an operand, as the rules that roll it see it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Array, Shape
from jaxmlmc.kernels.rolled_arrays import CannotRoll, EntryReader, EntryRule, RolledArray, Value, varies, varying_axis
from jaxmlmc.kernels.rolling_cost import RollingCost
from jaxmlmc.kernels.traced_program import SHAPE_PARAMETERS, Operation


class RolledOperation(NamedTuple):
    """An operation with its operands. In a shape, ``~k`` stands for the k-th of ``lengths``.

    Attributes:
        values: The operands.
        param_values: The values of the operation's ``param_variables``, such as the starts of a slice.
        dtype: The type of the first result.
        reader: The reader of the loop step that the operation stands in.
        apply: Does the operation on stored arrays, with changes to its parameters as keywords.
    """

    operation: Operation
    values: list[Value]
    param_values: list[Array]
    input_shapes: list[Shape]
    output_shapes: list[Shape]
    dtype: np.dtype
    lengths: list[Array]
    reader: EntryReader
    cost: RollingCost
    apply: Callable[..., list[Array]]

    @property
    def shape(self) -> Shape:
        """The shape of the first result."""
        return self.output_shapes[0]

    @property
    def axis(self) -> int:
        """The varying axis of the result."""
        return varying_axis(self.shape)

    @property
    def entry_shape(self) -> Shape:
        """The shape of one entry of the result."""
        return tuple(1 if size < 0 else size for size in self.shape)

    @property
    def has_fixed_shape(self) -> bool:
        """Whether the result has the same shape at every level."""
        return not varies(self.shape)

    @property
    def keeps_length(self) -> bool:
        """Whether the result varies in the same length as the operands do."""
        input_lengths = {size for shape in self.input_shapes for size in shape if size < 0}
        return not self.has_fixed_shape and input_lengths <= {min(self.shape)}

    def apply_to_entries(self, read: EntryReader, i: Array, **changes: object) -> list[Array]:
        """Do the operation on the entries of its operands at position ``i``."""
        return self.apply(*(read(value, i) for value in self.values), **changes)

    def result(self, entry: EntryRule) -> RolledArray:
        """Return the result, given the rule for its entries. Each use of that rule is one copy of the operation."""

        def counted_entry(read: EntryReader, i: Array) -> Array:
            self.cost.add_copy(self.operation)
            return entry(read, i)

        return RolledArray.derived(self.values, self.axis, self.lengths[~self.shape[self.axis]], counted_entry)


def roll_entrywise(rolled: RolledOperation, **changes: object) -> list[Value]:
    """Roll an operation that treats each position of the varying axis apart, with ``changes`` to its parameters."""
    if not rolled.keeps_length:
        raise CannotRoll
    shape_parameter = SHAPE_PARAMETERS.get(rolled.operation.name)
    if shape_parameter and not changes:
        changes = {shape_parameter: rolled.entry_shape}
    results = rolled.result(lambda read, i: rolled.apply_to_entries(read, i, **changes))

    def output(k: int) -> RolledArray:
        return RolledArray.derived([results], results.axis, results.length, lambda read, i: read(results, i)[k])

    return [output(k) for k in range(len(rolled.output_shapes))]
