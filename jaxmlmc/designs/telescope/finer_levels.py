"""The look ahead of a telescoping sum, along each of its axes."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from jaxmlmc.designs import look_ahead
from jaxmlmc.designs.telescope.term_statistics import SumEstimate, Tabulator
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.sampling.true_costs import TrueCost
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import Tallies

_STALE = 2  # a look ahead is repeated once this many levels have been added since


def _looks(estimate: SumEstimate, tallies: Tallies) -> Iterator[tuple[StreamName, int, np.ndarray]]:
    """The looks ahead that still reach past the set, each with its direction and the axis from its start on."""
    index_set = estimate.index_set
    for name in (name for name, tally in tallies.items() if name.kind == AHEAD and tally.drawn):
        first, last = (np.subtract(end, index_set.origin) for end in look_ahead.ends(name, index_set.ndim))
        rows = index_set.axes[direction := int((last - first).argmax())]
        if np.count_nonzero(last) == 1 and 0 <= first[direction] < len(rows) <= last[direction]:
            yield name, direction, rows[first[direction] :]


def with_observed_bias(tabulator: Tabulator, estimate: SumEstimate, tallies: Tallies) -> SumEstimate:
    """Where a look ahead has moved further than the terms since its start and the bias explain."""
    observed_bias = dict[int, np.ndarray]()
    for name, direction, rows in _looks(estimate, tallies):
        if (count := (moments := tallies[name].moments).count) < 2:
            continue
        table = tabulator.table(estimate.index_set, estimate.moments, moments)
        since = rows[1:]
        variance = np.maximum(estimate.variance, estimate.levels.variance)
        usual = table.variance[-1] if tabulator.point_set.replicates else 4 * np.sqrt(variance[rows]).sum(0) ** 2
        noise = np.sqrt(usual / count + (variance[since] / estimate.count[since, None]).sum(0))
        expected = 1.5 * estimate.bias.size + np.abs(estimate.value - estimate.levels.value)
        expected += look_ahead.rounded(
            tabulator.model, look_ahead.ends(name, estimate.index_set.ndim)[1], estimate.levels.resolution
        )
        move = table.mean[-1] - table.mean[since].sum(0)
        if (found := look_ahead.unexplained(move, np.sqrt(table.variance[-1] / count), noise, expected)).any():
            observed_bias[direction] = np.maximum(found, observed_bias.get(direction, 0))
    bias = estimate.bias._replace(size=functools.reduce(np.maximum, observed_bias.values(), estimate.bias.size))
    return dataclasses.replace(estimate, bias=bias, observed_bias=observed_bias) if observed_bias else estimate


class FinerLevels(look_ahead.LookAhead[SumEstimate]):
    """Looks past the finest level, along each axis that has not been looked along lately."""

    def __init__(self, difference: Callable[[StreamName], Stream], true_cost: Callable[[Tallies], TrueCost]) -> None:
        self._difference, self._true_cost = difference, true_cost

    def frontiers(self, estimate: SumEstimate, tallies: Tallies) -> list[look_ahead.Frontier]:
        index_set, true_cost, found = estimate.index_set, self._true_cost(tallies), []
        checked = {direction for _, direction, rows in _looks(estimate, tallies) if len(rows) <= _STALE}
        rounding = divide(estimate.levels.resolution, np.hypot(estimate.stderr, estimate.bias.size)).max()
        for direction, rows in enumerate(index_set.axes):
            if not 1 < len(rows) <= index_set.limit[direction]:
                continue
            last = self._difference(estimate.terms[rows[-1]])
            if look_ahead.wants_a_look(last, tallies, direction, has_looked=direction in checked):
                in_true_cost = last.points.copies * sum(map(true_cost, index_set.corners(index_set.indices[rows[-1]])))
                unit = estimate.cost[rows[-1]] / in_true_cost if last.model.measured else 1.0
                limit = index_set.origin[direction] + index_set.limit[direction]
                found.append(look_ahead.Frontier(last, direction, limit, true_cost, unit, rounding))
        return found
