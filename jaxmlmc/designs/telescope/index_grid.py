"""What an index of a telescoping sum stands for: a level, the calls of the model, and the name of a stream."""

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from jaxmlmc.common.types import Level
from jaxmlmc.kernels.bound_model import BoundModel, Call
from jaxmlmc.model import as_index, corners, is_exact, level_from_index
from jaxmlmc.stats.index_sets import Index
from jaxmlmc.stats.stream_names import StreamKind, StreamName

TERM_KINDS: tuple[StreamKind, ...] = ("level", "base")
"""The kinds of the terms' streams. Their names hold a level, where those of other kinds hold an index."""


class IndexGrid:
    """Counts a model's levels from the one at which a sum starts.

    The term ``D_a`` of an index ``a`` is the difference of the outputs in every direction at once. Below the start, no
    difference is taken. An index is a tuple even if the model has no ``ndim``.

    Attributes:
        bound: The model with its arguments.
        model: The model as the user gave it.
        origin: The level at which the sum starts, as a tuple. By default it is the model's ``min_level``.
        ndim: The number of directions.
        zero: The index of the first term.
    """

    def __init__(self, bound: BoundModel, origin: Index | None = None) -> None:
        self.bound = bound
        self.model = bound.model
        self.origin = as_index(self.model.min_level) if origin is None else origin
        self.ndim = len(self.origin)
        self.zero: Index = (0,) * self.ndim
        # Every round asks for the same few of these some hundred times.
        self._corners: dict[Index, Sequence[Level]] = {}
        self._homes: dict[StreamName, IndexGrid] = {}

    @property
    def top(self) -> tuple[float, ...]:
        """The index of the model's ``max_level``. It is infinite if there is none."""
        max_level = (math.inf,) * self.ndim if self.model.max_level is None else as_index(self.model.max_level)
        return tuple(map(operator.sub, max_level, self.origin))

    @property
    def is_exact(self) -> bool:
        """Whether ``top`` is the target, so that a sum up to there has no bias."""
        return is_exact(self.model)

    def level(self, index: Index) -> Level:
        """Return the level of an index, in the form that the model is called with."""
        return level_from_index(self.model, tuple(map(operator.add, self.origin, index)))

    def corners(self, index: Index) -> Sequence[Level]:
        """Return the levels whose outputs make up a term, the finest first."""
        if index not in self._corners:
            self._corners[index] = [self.level(as_index(corner)) for corner in corners(index)]
        return self._corners[index]

    def calls(self, index: Index) -> tuple[Call, ...]:
        """Return the calls of the model that give the outputs at a term's corners."""
        if self.model.coupled is not None and self.model.ndim is None and index[0] > 0:
            return (Call(self.bound, self.level(index), "pair"),)
        return tuple(self.bound.single(level) for level in self.corners(index))

    def cost(self, index: Index, of_level: Callable[[Level], float] | None = None) -> float:
        """Return the cost of a term on one outcome, from the cost ``of_level``, by default the one that is charged."""
        return sum(map(of_level or self.bound.cost, self.corners(index)))

    def name(self, index: Index) -> StreamName:
        """Return the name of a term's stream, which is usually ``("level", *level)``.

        A term on the edge of a sum that starts above level 0 is a difference in fewer directions than its level allows.
        Its name is ``("base", *level, *flags)``, with a flag of 1 for each direction in which no difference is taken.
        """
        level = as_index(self.level(index))
        is_cut = [steps == 0 and start > 0 for steps, start in zip(index, self.origin, strict=True)]
        if any(is_cut):
            return StreamName("base", *level, *map(int, is_cut))
        return StreamName("level", *level)

    def index(self, name: StreamName) -> Index:
        """Return the index of a stream. It is negative in a direction in which the stream lies below the start."""
        if name.kind in TERM_KINDS:
            return tuple(map(operator.sub, name.numbers, self.origin))
        return name.numbers

    def home(self, name: StreamName) -> "IndexGrid":
        """Return a grid on which a stream is a term, although it may belong to a sum with another start."""
        if name.kind not in TERM_KINDS:
            return self
        if name not in self._homes:
            level = name.numbers[: self.ndim]
            is_cut = name.numbers[self.ndim :] or self.zero
            origin = tuple(start if cut else 0 for start, cut in zip(level, is_cut, strict=True))
            self._homes[name] = IndexGrid(self.bound, origin)
        return self._homes[name]


class SingleLevelGrid(IndexGrid):
    """A grid with the one index ``(0,)``, whose term is the output itself on a level that is the target."""

    def __init__(self, bound: BoundModel, level: Level) -> None:
        super().__init__(bound, origin=(0,))
        self._level = level

    @property
    def top(self) -> tuple[float, ...]:
        return (0,)

    @property
    def is_exact(self) -> bool:
        return True

    def level(self, index: Index) -> Level:
        return self._level

    def name(self, index: Index) -> StreamName:
        return StreamName("level", *as_index(self._level))

    def index(self, name: StreamName) -> Index:
        return self.zero

    def home(self, name: StreamName) -> IndexGrid:
        return self


def in_direction(grid: IndexGrid, direction: int) -> str:
    """Return the words that start a message about one direction, or none if the grid has no other."""
    return f"in direction {direction}, " if grid.ndim > 1 else ""


def stated_ratio(grid: IndexGrid, direction: int) -> float | None:
    """Return the factor by which the model's ``order`` says that the corrections fall, if it has one."""
    if grid.model.order is None:
        return None
    orders = np.atleast_1d(grid.model.order)
    order = orders[direction] if len(orders) == grid.ndim else orders.min()
    return float(grid.model.refinement**order)
