"""Looks past the finest level: a few outcomes, solved much finer, test what the bias estimate has assumed."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import numpy as np

from jaxmlmc.common.types import Array, Level
from jaxmlmc.control.design import OwnEstimate
from jaxmlmc.control.guard import Allowance, Guard, Request
from jaxmlmc.control.pilot_samples import RARE_PILOT
from jaxmlmc.control.run_summary import Findings
from jaxmlmc.kernels.bound_model import BoundModel, Call
from jaxmlmc.kernels.kernel_choice import MAX_SHARED_OPERATIONS
from jaxmlmc.model import as_index, level_from_index
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.sampling.true_costs import TrueCost, is_timed
from jaxmlmc.stats.index_sets import Index, moved
from jaxmlmc.stats.moments import Products
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import State, Tallies

_FEWEST = 4  # outcomes: an error that they all share shows at once
_FURTHEST, _FURTHEST_IF_LARGER, _FURTHEST_BLACK_BOX = 6, 4, 3  # levels; less far where memory may grow with them
_TRIFLE = 1e8  # operations that nobody waits for
_STEPS = 16  # that level 0 is taken to have. Each step may add a rounding error
_SIGNIFICANT = 3.0  # standard errors


def ends(name: StreamName, ndim: int) -> tuple[Index, Index]:
    return name.numbers[:ndim], name.numbers[ndim : 2 * ndim]


def calls(model: BoundModel, start: Index, end: Index) -> tuple[Call, ...]:
    """Where pairs share a kernel, or are all there is, the move is the sum of the corrections between the two."""
    if model.model.traced_level or (model.model.fn is None and model.model.ndim is None):
        return tuple(Call(model, level, "pair") for level in range(end[0], start[0], -1))
    return model.single(level_from_index(model.model, end)), model.single(level_from_index(model.model, start))


def cost(model: BoundModel, start: Index, end: Index, of_level: Callable[[Level], float] | None = None) -> float:
    """Return the cost of one outcome's move, from the cost ``of_level``, by default the one that is charged."""
    of_level = of_level or model.cost
    return sum(of_level(c.level) + (c.role == "pair" and of_level(c.level - 1)) for c in calls(model, start, end))


def stream(
    model: BoundModel,
    name: StreamName,
    variables: Callable[[list[Array]], Sequence[Array]],
    products: Products,
    points: Points,
) -> Stream:
    """``variables`` takes the outputs at the end and at the start."""

    def of_both(outputs: list[Array]) -> Sequence[Array]:
        if len(outputs) == 4 * len(calls(model, *span)):  # the statistic itself adds up antithetic pairs
            return variables(outputs)
        steps = (fine - coarse for fine, coarse in zip(outputs[::2], outputs[1::2], strict=True))
        return variables(outputs if len(outputs) == 2 else [sum(steps, outputs[-1]), outputs[-1]])

    span = ends(name, model.model.ndim or 1)
    return Stream(name, calls(model, *span), points.copies * cost(model, *span), of_both, products, points)


class Frontier(NamedTuple):
    """The end of the levels in one direction, past which the run has not looked yet.

    Attributes:
        last: The stream of the finest term in that direction.
        direction: The direction.
        limit: The finest level that there may be in it.
        true_cost: What is known of the levels' costs.
        unit: The cost of a call in the units of the allowance, over its true cost. It differs from 1 for seconds.
        rounding: The error that rounding an output causes, over the error that matters.
        suffix: What the design adds to the name of the stream.
    """

    last: Stream
    direction: int
    limit: int
    true_cost: TrueCost
    unit: float
    rounding: float = 0.0
    suffix: tuple[int, ...] = ()


class LookAhead(Guard, Generic[OwnEstimate]):
    """Solves a few outcomes several levels past the finest. The design's estimate of the bias then takes them in."""

    @abc.abstractmethod
    def frontiers(self, estimate: OwnEstimate, tallies: Tallies) -> list[Frontier]:
        """Return the directions in which there are finer levels that the run may still look at."""

    def request(self, estimate: OwnEstimate, state: State, allowance: Allowance) -> Request | None:  # type: ignore[override]
        options = (
            each for end in self.frontiers(estimate, state.tallies) for each in _options(end, allowance, state.tallies)
        )
        return next(options, None)

    def findings(self, estimate: OwnEstimate, state: State) -> Findings:  # type: ignore[override]
        for end in self.frontiers(estimate, state.tallies):
            if not _furthest_look(end, state.tallies):
                failed = any(name.kind == AHEAD and not tally.drawn for name, tally in state.tallies.items())
                cause = "the model could not run there" if failed else "that would have cost too much"
                return Findings(notes=[f"levels past {end.last.level} were not checked, since {cause}"])
        return Findings()


def wants_a_look(last: Stream, tallies: Tallies, direction: int, *, has_looked: bool) -> bool:
    """Return whether to look past ``last``. A black box of unknown cost is looked at in steps, so it may want more."""
    return not has_looked or (is_timed(last.model) and _furthest(last, direction, tallies) < _FURTHEST_BLACK_BOX)


def _furthest_look(end: Frontier, tallies: Tallies) -> int:
    return _furthest(end.last, end.direction, tallies)


def _furthest(last: Stream, direction: int, tallies: Tallies) -> int:
    """Return how many levels past ``last`` the run has looked."""
    start = as_index(last.level)
    reached = (ends(name, len(start))[1] for name, tally in tallies.items() if name.kind == AHEAD and tally.drawn)
    return max([0, *(level[direction] - start[direction] for level in reached)])


def _options(end: Frontier, allowance: Allowance, tallies: Tallies) -> list[Request]:
    """Return the furthest look that fits the allowance, and one half as far in case the model cannot run that."""
    last, direction = end.last, end.direction
    model, start, found = last.model, as_index(last.level), list[Request]()
    most, growth = _reach(last, direction)
    first = 1
    if is_timed(model):  # Only the next level's cost can be foreseen.
        first = _furthest_look(end, tallies) + 1
        most = min(most, first)
    operations = max(allowance.operations, _TRIFLE)
    for steps in range(first, min(most, end.limit - start[direction]) + 1):
        finer = moved(start, direction, steps)
        each = end.unit * last.points.copies * cost(model, start, finer, end.true_cost)
        work = 0 if last.is_black_box else last.operations() * growth**steps
        fewest = 2 if last.points.replicates else _FEWEST
        is_blurred = steps > 2 and rounded(model, finer, end.rounding) > 1
        if fewest * each > allowance.left or fewest * work > operations or is_blurred:
            break
        count = min(allowance.usual / each, operations / max(work, 1) / 8, RARE_PILOT)
        count = fewest if is_timed(model) else 2 ** math.floor(math.log2(max(count, fewest)))
        found.append(Request({StreamName(AHEAD, *start, *finer, *end.suffix): count}, count * each))
    if last.calls[0].role == "single" and model.is_shared(last.calls[0]):  # Go no further than its kernel does.
        fitting = (n for n in range(len(found), 0, -1) if _has_room(last, moved(start, direction, n)))
        found = found[: next(fitting, None)]
    return [each for each in found[-1:] + found[: len(found) // 2][-1:] if tallies.keys().isdisjoint(each.counts)]


def _has_room(last: Stream, level: Index) -> bool:
    model = last.model
    try:
        call = model.single(level_from_index(model.model, level))
        random = last.points.is_random
        is_light = model.footprint(call, random).operations <= MAX_SHARED_OPERATIONS
        return is_light and model.families.has_room(model.program(call, random))
    except Exception:  # whatever the user's model raises on a level that it does not have
        return False


def _reach(last: Stream, direction: int) -> tuple[int, float]:
    """How many levels further it is safe to go, and by what factor the work grows with each."""
    model = last.model
    call, *_ = last.calls
    random = last.points.is_random
    coarser: Level = level_from_index(model.model, moved(as_index(call.level), direction, -1))
    if last.is_black_box:
        return _FURTHEST_BLACK_BOX, 1
    if call.role == "pair" and coarser <= model.model.min_level:
        return _FURTHEST_IF_LARGER, model.model.refinement
    fine, coarse = (model.program(each, random) for each in (call, call._replace(level=coarser)))
    work = [max(model.footprint(each, random).operations, 1) for each in (call, call._replace(level=coarser))]
    if len(fine.body.operations) > 1.5 * len(coarse.body.operations):  # a Python loop: compiling it would grow too
        return 1, work[0] / work[1]
    return _FURTHEST if fine.sizes == coarse.sizes else _FURTHEST_IF_LARGER, max(work[0] / work[1], 1)


def rounded(model: BoundModel, level: Index, resolution: Array) -> Array:
    """What rounding alone may move an output by at a fine level."""
    return resolution * _STEPS * model.model.refinement ** max(level)


def unexplained(move: Array, stderr: Array, noise: Array, expected: Array) -> np.ndarray:
    """The bias that a ``move`` shows, where that is more than the ``expected`` one; 0 elsewhere.

    ``stderr`` is the move's own, and ``noise`` what it would be if the levels went on as they have begun. Outcomes
    that scatter more than that are as much of a surprise as a shift.
    """
    return np.where(np.abs(move) > expected + _SIGNIFICANT * noise, np.abs(move) + np.nan_to_num(stderr), 0)
