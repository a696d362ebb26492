"""Leaves out the coarse levels that cost more variance than they save. Like all else, it follows from the tallies.

The level at which a sum begins is its *start*, and a *trial* of a start is a pilot of the output itself on that level.
Starts are counted in steps along one direction from the coarsest one that is allowed, which is called the *floor*.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Level
from jaxmlmc.designs.telescope.index_family import IndexFamily
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.stats.best_start import Line
from jaxmlmc.stats.index_sets import Index, moved
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies, drawn

LATEST_START = 12
"""The latest start that is tried without ``max_level``. Its step is 4,000 times as short as the floor's."""
LEAD_OF_START_IN_USE = 2
"""A start with more than this many times the samples of any other is the one that the run has been using."""


class Trials(NamedTuple):
    """What the choice of a start rests on.

    Attributes:
        tallies: The samples so far.
        spreads: Gives the standard deviation of each of the streams of a sum, over all components that matter.
        cost: Gives the true cost of one call at a level.
        points: The number of points in one sample.
    """

    tallies: Tallies
    spreads: Callable[[list[StreamName]], np.ndarray]
    cost: Callable[[Level], float]
    points: int


def chosen(family: IndexFamily, trials: Trials) -> IndexSet:
    """Return the set of one term at the best start that has been tried."""
    floor = family.smallest
    if not any(name.kind == "base" for name in trials.tallies):
        return floor
    for direction in range(floor.grid.ndim):
        line = _line(floor, direction, trials)
        if line is None:
            continue
        latest = _latest_start(family, floor, direction, line)
        in_use = _start_in_use(floor, direction, len(line.cost), trials.tallies)
        best = line.best(latest, in_use, may_be_finest=family.may_start_at_finest)
        corrections_below = line.stable_corrections(best) if family.may_start_at_finest else 0
        floor = floor.from_level(moved(floor.grid.origin, direction, best), corrections_below)
    return floor


def wanted(family: IndexFamily, trials: Trials) -> list[StreamName]:
    """Return the streams that it takes to find the best start. The first direction is settled before the second.

    Trials take rounds of their own. Where those are dear, it takes a large correction to call for any.
    """
    floor = family.smallest
    for direction in range(floor.grid.ndim):
        line = _line(floor, direction, trials)
        if line is None or (family.grid.bound.rounds_are_dear and not line.has_large_correction):
            continue
        latest = _latest_start(family, floor, direction, line)
        promising = [start for start in np.flatnonzero(line.promising()).tolist() if start <= latest]
        if line.is_uncoupled:
            promising = []
        untried = [start for start in promising if np.isnan(line.spread[start])]
        if line.has_settled:  # The output's spread is then known without a trial, unless it is still drifting down.
            best = line.best(latest, may_be_finest=family.may_start_at_finest)
            untried = [start for start in untried if start == latest and start > best]
        if untried:
            return [_first_stream(floor, direction, start) for start in untried]

        finest = len(line.cost) - 1
        is_unsettled = line.is_unstable or (finest in promising and not line.has_settled)
        if is_unsettled and finest <= _latest_with_room(floor, direction) and finest < floor.limit[direction]:
            return [floor.grid.name(moved(floor.grid.zero, direction, finest + 1))]
        floor = floor.from_level(moved(floor.grid.origin, direction, line.best(latest)))
    return []


def _first_stream(floor: IndexSet, direction: int, start: int) -> StreamName:
    """Return the name of the first term of a sum with this start."""
    return floor.from_level(moved(floor.grid.origin, direction, start)).names[0]


def _start_in_use(floor: IndexSet, direction: int, starts: int, tallies: Tallies) -> int | None:
    """Return the one among the first so many starts that has far more samples than all others, if there is one."""
    counts = np.array([drawn(tallies, _first_stream(floor, direction, start)) for start in range(starts)])
    is_far_behind = counts.max() > LEAD_OF_START_IN_USE * counts
    return int(counts.argmax()) if is_far_behind.sum() == starts - 1 else None


def _latest_with_room(floor: IndexSet, direction: int) -> int:
    """Return the latest start that leaves two corrections after it to tell the bias, unless the top is the target."""
    latest = floor.limit[direction]
    if not floor.grid.is_exact:
        latest -= 2
    if floor.grid.model.max_level is None:
        latest = min(latest, LATEST_START)
    return max(latest, 0)


def _latest_start(family: IndexFamily, floor: IndexSet, direction: int, line: Line) -> int:
    """Return the latest start to consider. Once the levels are stable, a later start never calls for finer ones."""
    if floor.grid.is_exact or not line.has_settled:
        return _latest_with_room(floor, direction)
    finest = len(line.cost) - 1
    if family.may_start_at_finest:
        return finest
    return min(finest - 2, _latest_with_room(floor, direction))


def _line(floor: IndexSet, direction: int, trials: Trials) -> Line | None:
    """Return what is known of the outputs and corrections along an axis, or ``None`` if it has no correction yet."""
    grid = floor.grid
    tallies = trials.tallies
    axis: list[Index] = []
    for steps in range(floor.limit[direction] + 1):
        index = moved(grid.zero, direction, steps)
        if not _has_variance(tallies, grid.name(index)):
            break
        axis.append(index)
    if len(axis) < 2:
        return None

    outputs = [_first_stream(floor, direction, start) for start in range(len(axis))]
    corrections = [grid.name(index) for index in axis]
    return Line(
        spread=np.array([trials.spreads([name])[0] if _has_variance(tallies, name) else np.nan for name in outputs]),
        cost=np.array([trials.cost(grid.level(index)) for index in axis]),
        count=np.array([drawn(tallies, name) for name in outputs]) * trials.points,
        change=trials.spreads(corrections),
        change_cost=np.array([grid.cost(index, trials.cost) for index in axis]),
        change_count=np.array([drawn(tallies, name) for name in corrections]) * trials.points,
    )


def _has_variance(tallies: Tallies, name: StreamName) -> bool:
    return name in tallies and bool(tallies[name].moments.count >= 2)
