"""Follows a dear level's first outcomes over three levels, which shows the order at almost no cost.

The stream ``("order", l)`` has the outcomes of ``("level", l)`` and solves them on level ``l - 2`` as well. It includes
that stream, so its only cost is that of the coarsest solve.

The corrections to a quantile or a probability are zero on most outcomes, so a few of them show nothing. For such a
statistic the stream has outcomes of its own, and follows the outputs themselves.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.control.allocator import PILOT
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.term_statistics import SumEstimate, Tabulator
from jaxmlmc.sampling.streams import Included, Stream
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.index_sets import moved
from jaxmlmc.stats.paired_corrections import Pairs
from jaxmlmc.stats.stream_names import ORDER, StreamName
from jaxmlmc.stats.tallies import Tallies, drawn

BLOCKS = 3
"""The stream's components are those of the level's own correction, of the one below, and of their sum."""
OWN_OUTCOMES = 4
"""The samples of a stream that has outcomes of its own. It waits until its level has twice as many. Needed by
``test_every_method_learns_the_cost_and_stays_on_the_levels_it_needs``."""


def follows_outputs(statistic: Estimand) -> bool:
    """Return whether the order is measured on the outputs, and not on the statistic's corrections."""
    return statistic.knots is not None


def wanted(index_set: IndexSet, statistic: Estimand, counts: Counts, tallies: Tallies) -> Counts:
    """Return the streams that can follow the new samples of terms on an axis, up to a pilot's worth of each."""
    found: dict[StreamName, float] = {}
    for name, count in counts.items():
        if name.kind not in ("level", "base"):
            continue
        index, own = index_set.index(name), StreamName(ORDER, *name.numbers)
        if not (np.count_nonzero(index) == 1 and max(index) >= 2 and index_set.name(index) == name):
            continue
        if not follows_outputs(statistic):
            if drawn(tallies, own) == drawn(tallies, name) < min(int(count), PILOT):
                found[own] = min(count, PILOT)
        elif own not in tallies and count >= 2 * OWN_OUTCOMES:
            found[own] = OWN_OUTCOMES
    return found


def stream(
    index_set: IndexSet, statistic: Estimand, name: StreamName, difference: Callable[[StreamName], Stream]
) -> Stream:
    """Return the stream of such a name. ``difference`` gives the stream of a term."""
    term = StreamName("level" if len(name.numbers) == index_set.ndim else "base", *name.numbers)
    home = index_set.home(term)
    index = home.index(term)
    coarser_index = moved(index, int(np.argmax(index)), -1)
    fine, coarse = difference(term), difference(home.name(coarser_index))
    calls = tuple(dict.fromkeys([*fine.calls, *coarse.calls]))
    has_pairs = calls[0].role == "pair"
    cost = fine.cost + (coarse.cost if has_pairs else fine.points.copies * fine.model.cost(calls[-1].level))

    def corners(outputs: list[Array]) -> list[list[Array]]:
        """Return the fine and the coarse output of each block."""
        if not has_pairs:
            return [outputs[:2], outputs[1:], outputs[::2]]
        upper, lower = outputs[: len(outputs) // 2], outputs[len(outputs) // 2 :]
        summed = [[a - b + c, d] for a, b, c, d in zip(upper[::2], upper[1::2], lower[::2], lower[1::2], strict=True)]
        return [upper, lower, [output for pair in summed for output in pair]]

    def of_outputs(outputs: list[Array]) -> Sequence[Array]:
        return [namespace(outputs[0]).concatenate([block[0] - block[1] for block in corners(outputs)])]

    def variables(outputs: list[Array]) -> Sequence[Array]:
        blocks = map(fine.variables, corners(outputs))
        return [namespace(parts[0]).concatenate(parts) for parts in zip(*blocks, strict=True)]

    if follows_outputs(statistic):
        return Stream(name, calls, cost / fine.points.copies, of_outputs)
    return Stream(term, calls, cost, variables, fine.products, fine.points, Included(BLOCKS, fine.cost))


def pairs_along(
    tabulator: Tabulator, estimate: SumEstimate, names: Sequence[StreamName], tallies: Tallies
) -> dict[int, Pairs]:
    """Return, for the positions in ``names`` that have such a stream, the moments of two successive corrections."""
    found = {}
    for position, name in enumerate(names):
        tally = tallies.get(StreamName(ORDER, *name.numbers))
        if position > 0 and tally is not None and tally.moments.count > 1:
            blocks = tally.moments.split(BLOCKS)
            if follows_outputs(tabulator.statistic):
                mean, variance = [block.mean[0] for block in blocks], [block.variance[0] for block in blocks]
            else:
                table = tabulator.table(estimate.index_set, estimate.moments, *blocks)
                mean, variance = table.mean[-BLOCKS:], table.variance[-BLOCKS:]
            (fine_mean, coarse_mean, _), (fine, coarse, both) = np.nan_to_num(mean), np.nan_to_num(variance)
            covariance = (both - fine - coarse) / 2
            found[position] = Pairs(float(tally.moments.count), fine_mean, coarse_mean, fine, coarse, covariance)
    return found
