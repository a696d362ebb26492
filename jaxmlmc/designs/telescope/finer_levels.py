"""The look ahead of a telescoping sum: a few outcomes, solved far past the end of an axis, test its bias estimate."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.designs import look_ahead
from jaxmlmc.designs.telescope.index_grid import TERM_KINDS
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.term_statistics import SumEstimate, Tabulator
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.sampling.true_costs import TrueCost
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.stream_names import AHEAD, StreamName
from jaxmlmc.stats.tallies import Tallies

LEVELS_BEFORE_NEW_LOOK = 2
"""A look ahead is repeated once this many levels have been added since."""


class _Look(NamedTuple):
    """A look ahead along an axis, with the positions of the sum's terms on that axis from the look's start on."""

    name: StreamName
    direction: int
    terms: np.ndarray


def _looks(index_set: IndexSet, tallies: Tallies) -> Iterator[_Look]:
    """Yield the looks ahead that start on an axis of the set, and still reach past its end."""
    grid = index_set.grid
    for name, tally in tallies.items():
        if name.kind != AHEAD or not tally.drawn:
            continue
        start, end = (np.subtract(level, grid.origin) for level in look_ahead.ends(name, grid.ndim))
        direction = int((end - start).argmax())
        axis = index_set.axes[direction]
        if np.count_nonzero(end) == 1 and 0 <= start[direction] < len(axis) <= end[direction]:
            yield _Look(name, direction, axis[start[direction] :])


def with_observed_bias(tabulator: Tabulator, estimate: SumEstimate, tallies: Tallies) -> SumEstimate:
    """Return the estimate with a larger bias wherever a look ahead has moved further than the estimate explains."""
    observed_bias: dict[int, np.ndarray] = {}
    for look in _looks(estimate.index_set, tallies):
        moments = tallies[look.name].moments
        if moments.count < 2:
            continue
        unexplained = _unexplained_move(tabulator, estimate, look, moments)
        if unexplained.any():
            observed_bias[look.direction] = np.maximum(unexplained, observed_bias.get(look.direction, 0))
    if not observed_bias:
        return estimate
    size = functools.reduce(np.maximum, observed_bias.values(), estimate.bias.size)
    return dataclasses.replace(estimate, bias=estimate.bias._replace(size=size), observed_bias=observed_bias)


def _unexplained_move(tabulator: Tabulator, estimate: SumEstimate, look: _Look, moments: Moments) -> np.ndarray:
    """Return the bias that a look shows in each component, or 0 where the estimated bias and the noise explain it.

    The look's *move* is its mean difference, less the corrections that the sum has gained since the look's start.
    """
    table = tabulator.table(estimate.index_set, estimate.moments, moments)
    since = look.terms[1:]
    move = table.mean[-1] - table.mean[since].sum(0)
    own_variance = table.variance[-1]

    variance = np.maximum(estimate.variance, estimate.levels.variance)
    usual_variance = own_variance if tabulator.point_set.replicates else 4 * np.sqrt(variance[look.terms]).sum(0) ** 2
    noise = np.sqrt(usual_variance / moments.count + (variance[since] / estimate.count[since, None]).sum(0))

    extrapolated = np.abs(estimate.value - estimate.levels.value)
    _, end = look_ahead.ends(look.name, estimate.index_set.grid.ndim)
    expected = 1.5 * estimate.bias.size + extrapolated
    expected += look_ahead.rounding_error(tabulator.model, end, np.asarray(estimate.levels.resolution))
    return look_ahead.unexplained_bias(move, np.sqrt(own_variance / moments.count), noise, expected)


class FinerLevels(look_ahead.LookAhead[SumEstimate]):
    """Looks past the finest level, along each axis that has not been looked along lately.

    Args:
        difference: Returns the stream of a term.
        true_cost: Returns what has been learned of the levels' costs.
    """

    def __init__(self, difference: Callable[[StreamName], Stream], true_cost: Callable[[Tallies], TrueCost]) -> None:
        self._difference = difference
        self._true_cost = true_cost

    def frontiers(
        self, estimate: SumEstimate, tallies: Tallies, coming: Sequence[StreamName] = ()
    ) -> list[look_ahead.Frontier]:
        index_set = estimate.index_set
        if any(name.kind in TERM_KINDS for name in coming):
            index_set = index_set.within([*index_set.names, *coming])
        grid = index_set.grid
        true_cost = self._true_cost(tallies)
        # Where rounds are dear, looks come earlier and so see less. A new one shares its round with the new level.
        patience = 1 if grid.bound.rounds_are_dear else LEVELS_BEFORE_NEW_LOOK
        checked = {look.direction for look in _looks(index_set, tallies) if len(look.terms) <= patience}
        rounding = float(divide(estimate.levels.resolution, estimate.rmse).max())
        frontiers = []
        for direction, axis in enumerate(index_set.axes):
            if not 1 < len(axis) <= index_set.limit[direction]:
                continue
            stream = self._difference(index_set.names[axis[-1]])
            if not look_ahead.wants_a_look(stream, tallies, direction, has_looked=direction in checked):
                continue
            unit = 1.0
            if stream.model.measured:
                timed = estimate.index_set.axes[direction][-1]
                cost_of_timed = grid.cost(estimate.index_set.indices[timed], true_cost)
                unit = estimate.cost[timed] / (stream.points.copies * cost_of_timed)
            limit = grid.origin[direction] + index_set.limit[direction]
            frontiers.append(look_ahead.Frontier(stream, direction, limit, true_cost, unit, rounding))
        return frontiers
