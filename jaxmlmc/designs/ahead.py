"""Looks past the finest level: a few outcomes, solved much finer, test what the bias estimate has assumed."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxmlmc.common.types import Array, Level
from jaxmlmc.control.design import RARE_PILOT, Allowance, Counts
from jaxmlmc.kernels.bound import BoundModel, Call
from jaxmlmc.kernels.choice import WIDEST_SHARED
from jaxmlmc.model import as_given, parts
from jaxmlmc.sampling.points import Points
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.index_sets import Index, moved
from jaxmlmc.stats.moments import Products
from jaxmlmc.stats.tallies import AHEAD, Name

_FEWEST = 4  # outcomes: an error that they all share shows at once
_FURTHEST, _FURTHEST_IF_LARGER, _FURTHEST_BLACK_BOX = 6, 4, 3  # levels; less far where memory may grow with them
_TRIFLE = 1e8  # operations that nobody waits for
_STEPS = 16  # that level 0 is taken to have. Each step may add a rounding error
_SIGNIFICANT = 3.0  # standard errors


def ends(name: Name, ndim: int) -> tuple[Index, Index]:
    return name[1 : 1 + ndim], name[1 + ndim : 1 + 2 * ndim]


def calls(model: BoundModel, start: Index, end: Index) -> tuple[Call, ...]:
    """Where pairs share a kernel, or are all there is, the move is the sum of the corrections between the two."""
    if model.model.traced_level or (model.model.fn is None and model.model.ndim is None):
        return tuple(Call(model, level, "pair") for level in range(end[0], start[0], -1))
    return model.single(as_given(model.model, end)), model.single(as_given(model.model, start))


def cost(model: BoundModel, start: Index, end: Index) -> float:
    return sum(model.cost(c.level) + (c.role == "pair" and model.cost(c.level - 1)) for c in calls(model, start, end))


def stream(
    model: BoundModel,
    name: Name,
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


def candidates(
    last: Stream, direction: int, limit: int, allowance: Allowance, pace: float, rounding: float
) -> list[Counts]:
    """The furthest stream that fits the allowance, and one half as far in case the model cannot run that.

    Args:
        last: The finest correction in that direction.
        limit: The finest level there may be.
        pace: What its samples cost, over their nominal cost.
        rounding: The error that rounding an output causes, over the error that matters.
    """
    model, start, found = last.model, parts(last.level), list[Counts]()
    most, growth = _reach(last, direction)
    for steps in range(1, min(most, limit - start[direction]) + 1):
        end = moved(start, direction, steps)
        each = pace * last.points.copies * cost(model, start, end)
        work = 0 if last.is_black_box else last.operations() * growth**steps
        fewest = 2 if last.points.replicates else _FEWEST
        is_blurred = steps > 2 and rounded(model, end, rounding) > 1
        if fewest * each > allowance.most or fewest * work > max(allowance.operations, _TRIFLE) or is_blurred:
            break
        count = min(allowance.usual / each, max(allowance.operations, _TRIFLE) / max(work, 1) / 8, RARE_PILOT)
        found.append({(AHEAD, *start, *end): 2 ** math.floor(math.log2(max(count, fewest)))})
    if last.calls[0].role == "single" and model.is_shared(last.calls[0]):  # go no further than its kernel does
        fitting = (n for n in range(len(found), 0, -1) if _has_room(last, moved(start, direction, n)))
        found = found[: next(fitting, None)]
    return found[-1:] + found[: len(found) // 2][-1:]


def _has_room(last: Stream, level: Index) -> bool:
    model = last.model
    try:
        call = model.single(as_given(model.model, level))
        random = last.points.is_random
        is_light = model.footprint(call, random).operations <= WIDEST_SHARED
        return is_light and model.families.has_room(model.program(call, random))
    except Exception:  # whatever the user's model raises on a level that it does not have
        return False


def _reach(last: Stream, direction: int) -> tuple[int, float]:
    """How many levels further it is safe to go, and by what factor the work grows with each."""
    model = last.model
    call, *_ = last.calls
    random = last.points.is_random
    coarser: Level = as_given(model.model, moved(parts(call.level), direction, -1))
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
