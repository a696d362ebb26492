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
DEAR_GAMMA = 1.5
"""The rate ``gamma`` of the cost's growth from which levels count as dear."""
DEAR_GROWTH = 6
"""The factor between the costs of two levels from which they count as dear, whatever the refinement."""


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
        """Return the costs up to ``finest``, read from the traced programs or from the times of a black box's calls.

        Nothing is learned of a model that states its cost, or whose one program serves all levels. ``random`` says
        whether the run's points are random, and so which of a level's programs it uses.
        """
        if callable(model.model.cost) or model.model.traced_level:
            return cls(model, finest)
        if model.simulator is None:
            growth = [
                _growth_of_operations(model, direction, finest, random) for direction, finest in enumerate(finest)
            ]
        else:
            growth = [_growth_of_seconds(model, direction) for direction in range(len(finest))]
        refinement = model.model.refinement
        excess = tuple(tuple(_rounded_excess(factor / refinement) for factor in factors) for factors in growth)
        return cls(model, finest, excess)

    def __call__(self, level: Level) -> float:
        """Return the true cost of one call at ``level``: its nominal cost times the excess of each step up to it."""
        cost = self.model.cost(level)
        index = as_index(level)
        coarsest = as_index(self.model.model.min_level)
        for factors, number, first in zip(self.excess, index, coarsest, strict=False):
            if factors:
                last_known = len(factors) - 1
                cost *= math.prod(factors[min(step, last_known)] for step in range(number - first))
        return cost

    @property
    def differs(self) -> bool:
        """Whether any level has been found to cost more than the default says."""
        return any(factor > 1 for factors in self.excess for factor in factors)

    @property
    def largest_excess(self) -> float:
        """The most by which a level that has been measured costs more than the default says."""
        return max(map(math.prod, self.excess), default=1.0)

    @property
    def is_dear(self) -> bool:
        """Whether the finest level in some direction costs much more than the one below it.

        That is so from a rate of ``DEAR_GAMMA``, or from a factor of ``DEAR_GROWTH``. A level more is then a large
        part of the whole cost, and cannot be bought just to be on the safe side. Levels of which nothing is known
        may well be dear, and count as that.
        """
        if is_unknown(self.model):
            return True
        model = self.model.model
        coarsest = as_index(model.min_level)
        dear_growth = min(model.refinement**DEAR_GAMMA, DEAR_GROWTH)
        for direction, finest in enumerate(self.finest):
            steps = finest - coarsest[direction]
            if steps > 0:
                fine_cost = self(level_from_index(model, moved(coarsest, direction, steps)))
                coarse_cost = self(level_from_index(model, moved(coarsest, direction, steps - 1)))
                if fine_cost >= dear_growth * coarse_cost:
                    return True
        return False


def is_timed(model: BoundModel) -> bool:
    """Return whether the model is a black box whose cost is learned from the clock.

    Several processes would each read other times, and must all take the same decisions.
    """
    return model.simulator is not None and not callable(model.model.cost) and jax.process_count() == 1


def is_unknown(model: BoundModel) -> bool:
    """Return whether the model's cost is neither stated nor timed yet, and a round is too dear to go and time it."""
    return is_timed(model) and model.rounds_are_dear and not model.call_seconds


def _rounded_excess(factor: float) -> float:
    """Return the nearest power of 2 that is at least 1. Rounding lets noisy times give the same counts."""
    return 2.0 ** round(math.log2(max(factor, 1)))


def _growth_of_operations(model: BoundModel, direction: int, finest: int, random: bool) -> list[float]:
    """Return the factor by which the traced program's work grows with each step along an axis, up to ``top``."""
    coarsest = as_index(model.model.min_level)
    has_pairs = model.model.coupled is not None and model.model.ndim is None
    work: list[float] = []
    for steps in range(finest - coarsest[direction] + 1):
        level = level_from_index(model.model, moved(coarsest, direction, steps))
        if has_pairs and steps > 0:
            # A pair's work includes that of its coarse half. The fine half is taken to cost at least as much.
            of_pair = model.footprint(Call(model, level, "pair"), random).operations
            work.append(max(of_pair - work[-1], work[-1]))
        else:
            work.append(model.footprint(Call(model, level, "single"), random).operations + CALL_OVERHEAD)
    return [fine / coarse for coarse, fine in itertools.pairwise(work)]


def _growth_of_seconds(model: BoundModel, direction: int) -> list[float]:
    """Return the factor by which the quickest call slows down with each step along an axis, as far as it is known."""
    coarsest = as_index(model.model.min_level)
    seconds = []
    for steps in itertools.count():
        index = moved(coarsest, direction, steps)
        if index not in model.call_seconds:
            break
        seconds.append(model.call_seconds[index])
    if not is_timed(model) or max(seconds, default=0) < SHORTEST_TIMED_CALL:
        return []
    return [fine / coarse for coarse, fine in itertools.pairwise(seconds)]
