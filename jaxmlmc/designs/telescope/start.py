"""Leaves out the coarse levels that cost more variance than they save. Like all else, it follows from the tallies."""

from collections.abc import Callable

import numpy as np

from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.stats.index_sets import Index, moved
from jaxmlmc.stats.start import Line
from jaxmlmc.stats.tallies import Name, Tallies, drawn

Spreads = Callable[[list[Name]], np.ndarray]
"""For the streams of a sum, the standard deviation of each, over all entries that matter."""
_DEEPEST = 12  # levels that are tried without max_level: a step 4,000 times as short
_IN_USE = 2  # a start with this many times the samples of any other is the one that the run has been using


def chosen(floor: IndexSet, tallies: Tallies, spreads: Spreads) -> IndexSet:
    """The set with the best origin that has been tried."""
    for i in (i for i in range(floor.ndim) if any(name[0] == "base" for name in tallies)):
        if (line := _line(floor, i, tallies, spreads)) is not None:
            counts = np.array([drawn(tallies, _base(floor, i, k)) for k in range(len(line.cost))])
            in_use = int(counts.argmax()) if (counts.max() > _IN_USE * counts).sum() == len(counts) - 1 else None
            floor = floor.from_level(moved(floor.origin, i, line.best(_last(floor, i), in_use)))
    return floor


def wanted(floor: IndexSet, tallies: Tallies, spreads: Spreads) -> list[Name]:
    """The streams that it takes to find the best origin: the first direction is settled before the second."""
    for i in range(floor.ndim):
        if (line := _line(floor, i, tallies, spreads)) is None:
            continue
        depth, last = len(line.cost) - 1, _last(floor, i)
        worth = [k for k in np.flatnonzero(line.promising()).tolist() if k <= last and not line.is_uncoupled]
        if names := [_base(floor, i, k) for k in worth if np.isnan(line.spread[k])]:
            return names
        if (depth in worth or (line.is_unstable and depth <= last)) and depth < floor.limit[i]:
            return [floor.name(moved(floor.indices[0], i, depth + 1))]
        floor = floor.from_level(moved(floor.origin, i, line.best(last)))
    return []


def _base(floor: IndexSet, direction: int, steps: int) -> Name:
    return floor.from_level(moved(floor.origin, direction, steps)).name(floor.indices[0])


def _last(floor: IndexSet, direction: int) -> int:
    """The latest start. Unless the top is the target, two corrections must be left to tell the bias."""
    top = floor.limit[direction] - 2 * (not floor.is_exact)
    return max(min(top, _DEEPEST) if floor.model.max_level is None else top, 0)


def _line(floor: IndexSet, direction: int, tallies: Tallies, spreads: Spreads) -> Line | None:
    axis, zero = list[Index](), floor.indices[0]
    for at in (moved(zero, direction, k) for k in range(floor.limit[direction] + 1)):
        if floor.name(at) not in tallies or tallies[floor.name(at)].moments.count < 2:
            break
        axis.append(at)
    if len(axis) < 2:
        return None
    bases = [_base(floor, direction, k) for k in range(len(axis))]
    spread = [spreads([name])[0] if name in tallies and tallies[name].moments.count > 1 else np.nan for name in bases]
    cost = [floor.bound.cost(floor.level(at)) for at in axis]
    change = spreads(list(map(floor.name, axis)))
    return Line(np.array(spread), np.array(cost), change, np.array(list(map(floor.cost, axis))))
