"""Follows a dear level's first outcomes over three levels, which shows the order at almost no cost.

The stream ``("order", l)`` has the outcomes of ``("level", l)`` and solves them on level ``l - 2`` as well. It includes
that stream, so its only cost is that of the coarsest solve.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.control.design import PILOT
from jaxmlmc.control.estimate import Counts
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.terms import Sum, Tabulator
from jaxmlmc.sampling.streams import Included, Stream
from jaxmlmc.stats.arrays import namespace
from jaxmlmc.stats.index_sets import moved
from jaxmlmc.stats.paired import Pairs
from jaxmlmc.stats.tallies import ORDER, Name, Tallies, drawn

BLOCKS = 3
"""The stream's components are those of the level's own correction, of the one below, and of their sum."""


def wanted(index_set: IndexSet, counts: Counts, tallies: Tallies) -> Counts:
    """Return the streams that can follow the new samples of terms on an axis, up to a pilot's worth of each."""
    found = {}
    for name, count in counts.items():
        if name[0] not in ("level", "base"):
            continue
        index, own = index_set.index(name), (ORDER, *name[1:])
        is_on_an_axis = np.count_nonzero(index) == 1 and max(index) >= 2 and index_set.name(index) == name
        if is_on_an_axis and drawn(tallies, own) == drawn(tallies, name) < min(int(count), PILOT):
            found[own] = min(count, PILOT)
    return found


def stream(index_set: IndexSet, name: Name, difference: Callable[[Name], Stream]) -> Stream:
    """Return the stream of such a name. ``difference`` gives the stream of a term."""
    term = ("level" if len(name) == 1 + index_set.ndim else "base", *name[1:])
    home = index_set.home(term)
    index = home.index(term)
    coarser_index = moved(index, int(np.argmax(index)), -1)
    fine, coarse = difference(term), difference(home.name(coarser_index))
    calls = tuple(dict.fromkeys([*fine.calls, *coarse.calls]))
    has_pairs = calls[0].role == "pair"
    extra_cost = coarse.cost if has_pairs else fine.points.copies * fine.model.cost(calls[-1].level)

    def variables(outputs: list[Array]) -> Sequence[Array]:
        both = [outputs[0] - outputs[1] + outputs[2], outputs[3]] if has_pairs else outputs[::2]
        blocks = (fine.variables(corners) for corners in (outputs[:2], outputs[-2:], both))
        return [namespace(parts[0]).concatenate(parts) for parts in zip(*blocks, strict=True)]

    included = Included(BLOCKS, fine.cost)
    return Stream(term, calls, fine.cost + extra_cost, variables, fine.products, fine.points, included)


def pairs_along(tabulator: Tabulator, estimate: Sum, names: Sequence[Name], tallies: Tallies) -> dict[int, Pairs]:
    """Return, for the positions in ``names`` that have such a stream, the moments of two successive corrections."""
    found = {}
    for position, name in enumerate(names):
        tally = tallies.get((ORDER, *name[1:]))
        if position > 0 and tally is not None and tally.moments.count > 1:
            table = tabulator.table(estimate.index_set, estimate.moments, *tally.moments.split(BLOCKS))
            fine, coarse, both = np.nan_to_num(table.variance[-BLOCKS:])
            fine_mean, coarse_mean, _ = np.nan_to_num(table.mean[-BLOCKS:])
            covariance = (both - fine - coarse) / 2
            found[position] = Pairs(float(tally.moments.count), fine_mean, coarse_mean, fine, coarse, covariance)
    return found
