"""The look ahead: a few outcomes, solved far past the finest level, test what the bias estimate has assumed.

A *look* is a stream whose name holds a start and an end level. Each of its samples is the *move* of one outcome, which
is the output at the end less the output at the start.
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Array, Level
from jaxmlmc.control.guard import Allowance, Guard, Request
from jaxmlmc.control.model_audits import is_failure_of_model
from jaxmlmc.control.pilot_samples import RARE_PILOT
from jaxmlmc.control.run_summary import Findings
from jaxmlmc.control.running_estimate import OwnEstimate
from jaxmlmc.kernels.bound_model import BoundModel, Call
from jaxmlmc.kernels.kernel_choice import MAX_SHARED_OPERATIONS
from jaxmlmc.model import as_index, level_from_index
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.sampling.true_costs import TrueCost, is_timed, is_unknown
from jaxmlmc.stats.index_sets import Index, moved
from jaxmlmc.stats.moments import Products
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import State, Tallies

FEWEST_OUTCOMES = 4
"""The fewest outcomes in a look. An error that they all share shows at once."""
MAX_STEPS = 6
"""The most levels that a look goes past the finest."""
MAX_STEPS_IF_ARRAYS_GROW = 4
"""The most levels for a model whose arrays grow with the level, and take memory."""
MAX_STEPS_OF_BLACK_BOX = 3
"""The most levels for a black box, whose memory may grow unseen. If nothing is known of its cost, a look goes one."""
UNNOTICED_OPERATIONS = 1e8
"""A look may always take this much work, which nobody waits for."""
STEPS_AT_LEVEL_0 = 16
"""The number of steps that a solver is taken to make at level 0. Each step may add a rounding error."""
SIGNIFICANT = 3.0
"""A move counts if it exceeds the expected one by this many standard errors."""


def ends(name: StreamName, ndim: int) -> tuple[Index, Index]:
    """Return the start and the end level of the look with this name."""
    return name.numbers[:ndim], name.numbers[ndim : 2 * ndim]


def _calls(model: BoundModel, start: Index, end: Index) -> tuple[Call, ...]:
    """Return the calls that give one outcome's move, the finest first.

    Where pairs share a kernel, or are all that the model has, the move is the sum of the corrections between the ends.
    """
    has_only_pairs = model.model.fn is None and model.model.ndim is None
    if model.model.traced_level or has_only_pairs:
        return tuple(Call(model, level, "pair") for level in range(end[0], start[0], -1))
    return model.single(level_from_index(model.model, end)), model.single(level_from_index(model.model, start))


def cost(model: BoundModel, start: Index, end: Index, of_level: Callable[[Level], float] | None = None) -> float:
    """Return the cost of one outcome's move, from the cost ``of_level``, by default the one that is charged."""
    level_cost = of_level or model.cost

    def call_cost(call: Call) -> float:
        if call.role != "pair":
            return level_cost(call.level)
        assert not isinstance(call.level, tuple)
        return level_cost(call.level) + level_cost(call.level - 1)

    return sum(map(call_cost, _calls(model, start, end)))


def stream(
    model: BoundModel,
    name: StreamName,
    variables: Callable[[list[Array]], Sequence[Array]],
    products: Products,
    points: Points,
) -> Stream:
    """Return the stream of a look. ``variables`` takes the outputs at its end and at its start, in that order."""
    start, end = ends(name, model.model.ndim or 1)
    calls = _calls(model, start, end)

    def variables_of_ends(outputs: list[Array]) -> Sequence[Array]:
        are_antithetic_pairs = len(outputs) == 4 * len(calls)  # The statistic itself adds those up.
        if are_antithetic_pairs or len(outputs) == 2:
            return variables(outputs)
        corrections = (fine - coarse for fine, coarse in zip(outputs[::2], outputs[1::2], strict=True))
        at_start = outputs[-1]
        return variables([sum(corrections, at_start), at_start])

    return Stream(name, calls, points.copies * cost(model, start, end), variables_of_ends, products, points)


class Frontier(NamedTuple):
    """The end of the levels in one direction, past which the run has not looked yet.

    Attributes:
        last: The stream of the finest term in that direction.
        direction: The direction.
        limit: The finest level that there may be in it.
        true_cost: What is known of the levels' costs.
        unit: The cost of a call in the units of the allowance, over its true cost. It differs from 1 for seconds.
        rounding: The error that rounding an output causes, over the error that matters.
        suffix: The numbers that the design adds to the name of a look.
    """

    last: Stream
    direction: int
    limit: int
    true_cost: TrueCost
    unit: float
    rounding: float = 0.0
    suffix: tuple[int, ...] = ()


class LookAhead(Guard[OwnEstimate]):
    """Solves a few outcomes several levels past the finest. The design's estimate of the bias then takes them in."""

    @abc.abstractmethod
    def frontiers(self, estimate: OwnEstimate, tallies: Tallies, coming: Sequence[StreamName] = ()) -> list[Frontier]:
        """Return the directions in which there are finer levels that the run may still look at.

        ``coming`` are the streams that get their first samples in the same round as the look, which starts past them.
        """

    def request(self, estimate: OwnEstimate, state: State, allowance: Allowance) -> Request | None:
        coming = [name for name in state.wanted if name not in state.tallies]
        for frontier in self.frontiers(estimate, state.tallies, coming):
            if look := _next_look(frontier, allowance, state.tallies):
                return look
        return None

    def findings(self, estimate: OwnEstimate, state: State) -> Findings:
        for frontier in self.frontiers(estimate, state.tallies):
            if not _steps_looked(frontier.last, frontier.direction, state.tallies):
                has_failed = any(name.kind == AHEAD and not tally.drawn for name, tally in state.tallies.items())
                cause = "the model could not run there" if has_failed else "that would have cost too much"
                return Findings(notes=[f"levels past {frontier.last.level} were not checked, since {cause}"])
        return Findings()


def wants_a_look(last: Stream, tallies: Tallies, direction: int, *, has_looked: bool) -> bool:
    """Return whether to look past ``last``. A model that is looked at in steps may want more."""
    if not has_looked:
        return True
    return _is_looked_at_in_steps(last.model) and _steps_looked(last, direction, tallies) < MAX_STEPS_OF_BLACK_BOX


def _is_looked_at_in_steps(model: BoundModel) -> bool:
    """Return whether rounds are free, and each look goes one level further since only its time can be foreseen."""
    return is_timed(model) and not model.rounds_are_dear


def _steps_looked(last: Stream, direction: int, tallies: Tallies) -> int:
    """Return how many levels past ``last`` the run has looked."""
    start = as_index(last.level)
    reached = (ends(name, len(start))[1] for name, tally in tallies.items() if name.kind == AHEAD and tally.drawn)
    return max([0, *(level[direction] - start[direction] for level in reached)])


def _next_look(frontier: Frontier, allowance: Allowance, tallies: Tallies) -> Request | None:
    """Return the furthest look that can be afforded. If that has been tried, return one half as far, or ``None``.

    The second is for a model that cannot run the first.
    """
    looks = _affordable_looks(frontier, allowance, tallies)
    looks = _within_shared_kernel(frontier, looks)
    furthest = looks[-1:]
    half_as_far = looks[: len(looks) // 2][-1:]
    return next((look for look in furthest + half_as_far if tallies.keys().isdisjoint(look.counts)), None)


def _affordable_looks(frontier: Frontier, allowance: Allowance, tallies: Tallies) -> list[Request]:
    """Return ever further looks, for as long as the allowance pays for them and rounding does not blur them."""
    last, direction = frontier.last, frontier.direction
    model = last.model
    start = as_index(last.level)
    max_steps, growth_of_work = _safe_reach(last, direction)
    min_steps = 1
    if _is_looked_at_in_steps(model):
        min_steps = _steps_looked(last, direction, tallies) + 1
        max_steps = min(max_steps, min_steps)
    max_steps = min(max_steps, frontier.limit - start[direction])
    allowed_work = max(allowance.operations, UNNOTICED_OPERATIONS)
    fewest = 2 if last.points.replicates else FEWEST_OUTCOMES

    looks = []
    for steps in range(min_steps, max_steps + 1):
        end = moved(start, direction, steps)
        sample_cost = frontier.unit * last.points.copies * cost(model, start, end, frontier.true_cost)
        work = 0 if last.is_black_box else last.operations() * growth_of_work**steps
        is_blurred = steps > 2 and rounding_error(model, end, frontier.rounding) > 1
        if fewest * sample_cost > allowance.left or fewest * work > allowed_work or is_blurred:
            break
        usual_count = min(allowance.usual / sample_cost, allowed_work / max(work, 1) / 8, RARE_PILOT)
        count = fewest if is_timed(model) else 2 ** math.floor(math.log2(max(usual_count, fewest)))
        name = StreamName(AHEAD, *start, *end, *frontier.suffix)
        looks.append(Request({name: count}, count * sample_cost))
    return looks


def _within_shared_kernel(frontier: Frontier, looks: list[Request]) -> list[Request]:
    """Cut the looks off where the kernel that the finest level shares ends, if it has one and any look fits in it."""
    last = frontier.last
    call = last.calls[0]
    if call.role == "single" and last.model.is_shared(call):
        for steps in range(len(looks), 0, -1):
            if _fits_shared_kernel(last, moved(as_index(last.level), frontier.direction, steps)):
                return looks[:steps]
    return looks


def _fits_shared_kernel(last: Stream, level: Index) -> bool:
    """Return whether the model can be traced at ``level``, and would run there in a kernel that it already has."""
    model = last.model
    call = model.single(level_from_index(model.model, level))
    is_random = last.points.is_random
    try:
        program = model.program(call, is_random)
        operations = model.footprint(call, is_random).operations  # It may call the user's function of the cost.
    except Exception as error:
        if is_failure_of_model(error):
            return False
        raise
    return operations <= MAX_SHARED_OPERATIONS and model.families.has_room(program)


def _safe_reach(last: Stream, direction: int) -> tuple[int, float]:
    """Return how many levels past ``last`` it is safe to go, and the factor by which the work grows with each."""
    if last.is_black_box:
        return 1 if is_unknown(last.model) else MAX_STEPS_OF_BLACK_BOX, 1
    model = last.model
    fine_call = last.calls[0]
    coarser = moved(as_index(fine_call.level), direction, -1)
    if fine_call.role == "pair" and coarser <= as_index(model.model.min_level):
        return MAX_STEPS_IF_ARRAYS_GROW, model.model.refinement

    calls = (fine_call, fine_call._replace(level=level_from_index(model.model, coarser)))
    fine, coarse = (model.program(call, last.points.is_random) for call in calls)
    fine_work, coarse_work = (max(model.footprint(call, last.points.is_random).operations, 1) for call in calls)
    growth_of_work = fine_work / coarse_work
    has_python_loop = len(fine.body.operations) > 1.5 * len(coarse.body.operations)
    if has_python_loop:  # The time to compile it would grow too.
        return 1, growth_of_work
    max_steps = MAX_STEPS if fine.sizes == coarse.sizes else MAX_STEPS_IF_ARRAYS_GROW
    return max_steps, max(growth_of_work, 1)


def rounding_error(model: BoundModel, level: Index, resolution: np.ndarray | float) -> np.ndarray | float:
    """Return how far rounding alone may move an output at a fine level, if one rounding moves it by ``resolution``."""
    return resolution * STEPS_AT_LEVEL_0 * model.model.refinement ** max(level)


def unexplained_bias(move: Array, stderr: Array, noise: Array, expected: Array) -> np.ndarray:
    """Return the bias that a mean ``move`` shows, where it is clearly above the ``expected`` one, and 0 elsewhere.

    ``stderr`` is the move's own, and ``noise`` is what that would be if the levels went on as they have begun. The
    move is judged by ``noise``, since outcomes that scatter more than that are as unexpected as a shift.
    """
    is_unexpected = np.abs(move) > expected + SIGNIFICANT * noise
    return np.where(is_unexpected, np.abs(move) + np.nan_to_num(stderr), 0)
