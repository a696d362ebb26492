"""The look ahead of a telescoping sum, along each of its axes."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from jaxmlmc.control.design import Allowance, Counts
from jaxmlmc.designs import ahead
from jaxmlmc.designs.telescope.terms import Sum, Tabulator
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.arrays import divide
from jaxmlmc.stats.tallies import AHEAD, Name, Tallies

_STALE = 2  # a look ahead is repeated once this many levels have been added since


def _looks(now: Sum, tallies: Tallies) -> Iterator[tuple[Name, int, np.ndarray]]:
    """The looks ahead that still reach past the set, each with its direction and the axis from its start on."""
    index_set = now.index_set
    for name in (name for name in tallies if name[0] == AHEAD):
        first, last = (np.subtract(end, index_set.origin) for end in ahead.ends(name, index_set.ndim))
        rows = index_set.axes[direction := int((last - first).argmax())]
        if np.count_nonzero(last) == 1 and 0 <= first[direction] < len(rows) <= last[direction]:
            yield name, direction, rows[first[direction] :]


def with_surprises(tabulator: Tabulator, now: Sum, tallies: Tallies) -> Sum:
    """Where a look ahead has moved further than the terms since its start and the bias explain."""
    surprises = dict[int, np.ndarray]()
    for name, direction, rows in _looks(now, tallies):
        if (count := (moments := tallies[name].moments).count) < 2:
            continue
        table = tabulator.table(now.index_set, now.moments, moments)
        since = rows[1:]
        variance = np.maximum(now.variance, now.table.variance)
        usual = table.variance[-1] if tabulator.point_set.replicates else 4 * np.sqrt(variance[rows]).sum(0) ** 2
        noise = np.sqrt(usual / count + (variance[since] / now.count[since, None]).sum(0))
        expected = 1.5 * now.bias.size + np.abs(now.value - now.table.value)
        expected += ahead.rounded(tabulator.model, ahead.ends(name, now.index_set.ndim)[1], now.table.resolution)
        move = table.mean[-1] - table.mean[since].sum(0)
        if (found := ahead.unexplained(move, np.sqrt(table.variance[-1] / count), noise, expected)).any():
            surprises[direction] = found
    bias = now.bias._replace(size=functools.reduce(np.maximum, surprises.values(), now.bias.size))
    return dataclasses.replace(now, bias=bias, surprises=surprises) if surprises else now


def options(
    difference: Callable[[Name], Stream], now: Sum, tallies: Tallies, allowance: Allowance
) -> list[list[Counts]]:
    """For each axis that has not been looked along lately."""
    index_set, found = now.index_set, []
    checked = {direction for _, direction, rows in _looks(now, tallies) if len(rows) <= _STALE}
    rounding = divide(now.table.resolution, np.hypot(now.stderr, now.bias.size)).max()
    for i, rows in enumerate(index_set.axes):
        if i not in checked and len(rows) > 1:
            last = difference(now.rows[rows[-1]])
            limit = index_set.origin[i] + index_set.limit[i]
            pace = now.cost[rows[-1]] / last.cost if last.model.measured else 1.0
            found.append(ahead.candidates(last, i, limit, allowance, pace, rounding))
    return found
