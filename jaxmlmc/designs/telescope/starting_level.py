"""Leaves out the coarse levels that cost more variance than they save. Like all else, it follows from the tallies."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Level
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.stats.best_start import Line
from jaxmlmc.stats.index_sets import Index, moved
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies, drawn

_DEEPEST = 12  # levels that are tried without max_level: a step 4,000 times as short
_IN_USE = 2  # a start with this many times the samples of any other is the one that the run has been using


class Trials(NamedTuple):
    """What the choice of a start rests on.

    Attributes:
        tallies: The samples so far.
        spreads: Gives the standard deviation of each of the streams of a sum, over all components that matter.
        cost: Gives the true cost of one call at a level.
        points: The points in one sample.
    """

    tallies: Tallies
    spreads: Callable[[list[StreamName]], np.ndarray]
    cost: Callable[[Level], float]
    points: int


def chosen(floor: IndexSet, trials: Trials) -> IndexSet:
    """Return the set with the best origin that has been tried."""
    tallies = trials.tallies
    for i in (i for i in range(floor.ndim) if any(name.kind == "base" for name in tallies)):
        if (line := _line(floor, i, trials)) is not None:
            counts = np.array([drawn(tallies, _base(floor, i, k)) for k in range(len(line.cost))])
            in_use = int(counts.argmax()) if (counts.max() > _IN_USE * counts).sum() == len(counts) - 1 else None
            best = line.best(_last(floor, i, line), in_use, may_be_finest=floor.may_start_at_finest)
            floor = floor.from_level(moved(floor.origin, i, best))
            if floor.may_start_at_finest:
                floor.corrections_below = line.stable_corrections(best)
    return floor


def wanted(floor: IndexSet, trials: Trials) -> list[StreamName]:
    """Return the streams that it takes to find the best origin. The first direction is settled before the second."""
    for i in range(floor.ndim):
        if (line := _line(floor, i, trials)) is None:
            continue
        depth, last = len(line.cost) - 1, _last(floor, i, line)
        worth = [k for k in np.flatnonzero(line.promising()).tolist() if k <= last and not line.is_uncoupled]
        untried = [k for k in worth if np.isnan(line.spread[k])]
        if line.has_settled:  # Its spread is then known, unless it is still drifting down.
            best = line.best(last, may_be_finest=floor.may_start_at_finest)
            untried = [k for k in untried if k == last > best]
        if untried:
            return [_base(floor, i, k) for k in untried]
        is_unsettled = line.is_unstable or (depth in worth and not line.has_settled)
        if is_unsettled and depth <= _deepest(floor, i) and depth < floor.limit[i]:
            return [floor.name(moved(floor.indices[0], i, depth + 1))]
        floor = floor.from_level(moved(floor.origin, i, line.best(last)))
    return []


def _base(floor: IndexSet, direction: int, steps: int) -> StreamName:
    return floor.from_level(moved(floor.origin, direction, steps)).name(floor.indices[0])


def _deepest(floor: IndexSet, direction: int) -> int:
    """Return the latest start that leaves two corrections after it to tell the bias, unless the top is the target."""
    top = floor.limit[direction] - 2 * (not floor.is_exact)
    return max(min(top, _DEEPEST) if floor.model.max_level is None else top, 0)


def _last(floor: IndexSet, direction: int, line: Line) -> int:
    """Return the latest start to consider. Once the levels are stable, a later start never calls for finer ones."""
    finest = len(line.cost) - 1
    if floor.is_exact or not line.has_settled:
        return _deepest(floor, direction)
    return finest if floor.may_start_at_finest else min(finest - 2, _deepest(floor, direction))


def _line(floor: IndexSet, direction: int, trials: Trials) -> Line | None:
    tallies, spreads, cost, points = trials
    axis, zero = list[Index](), floor.indices[0]
    for at in (moved(zero, direction, k) for k in range(floor.limit[direction] + 1)):
        if floor.name(at) not in tallies or tallies[floor.name(at)].moments.count < 2:
            break
        axis.append(at)
    if len(axis) < 2:
        return None
    bases = [_base(floor, direction, k) for k in range(len(axis))]
    spread = [spreads([name])[0] if name in tallies and tallies[name].moments.count > 1 else np.nan for name in bases]
    output_cost = np.array([cost(floor.level(at)) for at in axis])
    change_cost = np.array([sum(map(cost, floor.corners(at))) for at in axis])
    names = list(map(floor.name, axis))
    count, change_count = (np.array([drawn(tallies, name) for name in each]) * points for each in (bases, names))
    return Line(np.array(spread), output_cost, count, spreads(names), change_cost, change_count)
