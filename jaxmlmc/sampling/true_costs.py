"""What a model's levels really cost, where the user has not said.

The default cost grows by the factor ``refinement`` per level, which is far too little for a PDE. Results and budgets
keep those units, but the choice of levels and counts follows the growth that is learned here.
"""

import dataclasses
import itertools
import math

import jax

from jaxmlmc.common.types import Level
from jaxmlmc.kernels.bound_model import BoundModel, Call
from jaxmlmc.model import as_index, level_from_index
from jaxmlmc.stats.index_sets import Index, moved

SHORTEST_TIMED_CALL = 1e-3
"""Seconds. A black box is timed only once some level's calls take this long, so that runs of a quick one repeat bit
for bit. Needed by ``test_a_quick_black_box_is_not_timed``."""
CALL_OVERHEAD = 100
"""The operations that any evaluation costs besides its own. Without it, a trivial coarsest level would make the next
one look dear. Needed by ``test_a_cheap_model_keeps_the_default_cost``."""


@dataclasses.dataclass(frozen=True)
class TrueCost:
    """The cost of one call at each level, in units in which the coarsest level keeps its stated or default cost.

    Attributes:
        model: The model.
        finest: The finest level that the run uses, in each direction.
        excess: For each direction and each step up from ``min_level``, the factor by which the cost grows faster than
            the default does. The last holds for all further steps. It is empty where nothing has been learned.
    """

    model: BoundModel
    finest: Index = ()
    excess: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def learn(cls, model: BoundModel, finest: Index, *, random: bool = True) -> "TrueCost":
        """Read the growth up to ``finest`` from the traced programs, or from the times of a black box's calls."""
        if callable(model.model.cost) or model.model.traced_level:
            return cls(model, finest)
        if model.simulator is None:
            growth = [_growth_of_operations(model, direction, top, random) for direction, top in enumerate(finest)]
        else:
            growth = [_growth_of_seconds(model, direction) for direction in range(len(finest))]
        refinement = model.model.refinement
        return cls(model, finest, tuple(tuple(_rounded_excess(x / refinement) for x in steps) for steps in growth))

    def __call__(self, level: Level) -> float:
        cost = self.model.cost(level)
        for steps, at, coarsest in zip(
            self.excess, as_index(level), as_index(self.model.model.min_level), strict=False
        ):
            cost *= math.prod(steps[min(step, len(steps) - 1)] for step in range(at - coarsest) if steps)
        return cost

    @property
    def differs(self) -> bool:
        """Whether any level has been found to cost more than the default says."""
        return any(factor > 1 for steps in self.excess for factor in steps)

    @property
    def largest_excess(self) -> float:
        """The most by which a level that has been measured costs more than the default says."""
        return max(map(math.prod, self.excess), default=1.0)

    @property
    def is_dear(self) -> bool:
        """Whether the finest level in some direction costs much more than the one below it.

        That is so from a rate ``gamma`` of 3/2, or from a factor of 6 whatever the refinement. A level more is then a
        large part of the whole cost, and cannot be bought just to be on the safe side.
        """
        model = self.model.model
        coarsest = as_index(model.min_level)
        for direction, top in enumerate(self.finest):
            if (steps := top - coarsest[direction]) > 0:
                fine, coarse = (
                    self(level_from_index(model, moved(coarsest, direction, n))) for n in (steps, steps - 1)
                )
                if fine >= min(model.refinement**1.5, 6) * coarse:
                    return True
        return False


def is_timed(model: BoundModel) -> bool:
    """Return whether the model is a black box whose cost is learned from the clock.

    Several processes would each read other times, and must all take the same decisions.
    """
    return model.simulator is not None and not callable(model.model.cost) and jax.process_count() == 1


def _rounded_excess(factor: float) -> float:
    """Round to a power of 2, so that noisy times give the same counts, and never go below the default."""
    return 2.0 ** round(math.log2(max(factor, 1)))


def _growth_of_operations(model: BoundModel, direction: int, top: int, random: bool) -> list[float]:
    """Return the factor by which the traced program's work grows with each step along an axis, up to ``top``."""
    coarsest = as_index(model.model.min_level)
    has_pairs = model.model.coupled is not None and model.model.ndim is None
    work: list[float] = []
    for steps in range(top - coarsest[direction] + 1):
        level = level_from_index(model.model, moved(coarsest, direction, steps))
        is_pair = has_pairs and steps > 0
        operations = model.footprint(Call(model, level, "pair" if is_pair else "single"), random).operations
        work.append(max(operations - work[-1], work[-1]) if is_pair else operations + CALL_OVERHEAD)
    return [fine / coarse for coarse, fine in itertools.pairwise(work)]


def _growth_of_seconds(model: BoundModel, direction: int) -> list[float]:
    """Return the factor by which the quickest call slows down with each step along an axis, as far as it is known."""
    coarsest = as_index(model.model.min_level)
    levels = (moved(coarsest, direction, steps) for steps in itertools.count())
    seconds = [model.call_seconds[level] for level in itertools.takewhile(model.call_seconds.__contains__, levels)]
    if not is_timed(model) or max(seconds, default=0) < SHORTEST_TIMED_CALL:
        return []
    return [fine / coarse for coarse, fine in itertools.pairwise(seconds)]
