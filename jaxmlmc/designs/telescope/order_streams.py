"""Follows a dear level's first outcomes over three levels, which shows the order at almost no cost.

The stream ``("order", l)`` has the outcomes of ``("level", l)`` and solves them on level ``l - 2`` as well. It includes
that stream, so its only cost is that of the coarsest solve.

The corrections to a quantile or a probability are zero on most outcomes, so a few of them show nothing. For such a
statistic the stream has outcomes of its own, and follows the outputs themselves.
"""

from collections.abc import Sequence

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.control.allocator import PILOT
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.designs.telescope.index_grid import TERM_KINDS, IndexGrid
from jaxmlmc.designs.telescope.term_statistics import SumEstimate, Tabulator
from jaxmlmc.designs.telescope.term_streams import TermStreams
from jaxmlmc.sampling.streams import Included, Stream
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.index_sets import moved
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.paired_corrections import Pairs
from jaxmlmc.stats.reweighted import Reweighted
from jaxmlmc.stats.stream_names import ORDER, StreamName
from jaxmlmc.stats.tallies import Tallies, drawn

BLOCKS = 3
"""The stream's components come in three blocks: the level's own correction, the one below, and their sum."""
OWN_OUTCOMES = 4
"""The samples of a stream that has outcomes of its own. It waits until its level has twice as many. Needed by
``test_every_method_learns_the_cost_and_stays_on_the_levels_it_needs``."""


def follows_outputs(statistic: Estimand) -> bool:
    """Return whether the order is measured on the outputs, and not on the statistic's corrections.

    Under a posterior the weights change from level to level, so no outcome's correction is zero.
    """
    return statistic.knots is not None and not isinstance(statistic, Reweighted)


def wanted(grid: IndexGrid, statistic: Estimand, counts: Counts, tallies: Tallies) -> Counts:
    """Return the streams that can follow the new samples of terms on an axis, up to a pilot's worth of each."""
    followers: dict[StreamName, float] = {}
    for name, count in counts.items():
        if not _can_be_followed(grid, name):
            continue
        follower = StreamName(ORDER, *name.numbers)
        if follows_outputs(statistic):
            if follower not in tallies and count >= 2 * OWN_OUTCOMES:
                followers[follower] = OWN_OUTCOMES
        elif drawn(tallies, follower) == drawn(tallies, name) < min(int(count), PILOT):
            followers[follower] = min(count, PILOT)
    return followers


def _can_be_followed(grid: IndexGrid, name: StreamName) -> bool:
    """Return whether a stream is a term on an axis of the grid that has another correction below it."""
    if name.kind not in TERM_KINDS:
        return False
    index = grid.index(name)
    return bool(np.count_nonzero(index) == 1 and max(index) >= 2 and grid.name(index) == name)


def stream(streams: TermStreams, name: StreamName) -> Stream:
    """Return the stream of a name of the kind ``"order"``, built from those of its term and of the term below."""
    term = StreamName("level" if len(name.numbers) == streams.grid.ndim else "base", *name.numbers)
    grid = streams.grid.home(term)
    index = grid.index(term)
    fine = streams.difference(term)
    coarse = streams.difference(grid.name(moved(index, int(np.argmax(index)), -1)))
    calls = tuple(dict.fromkeys([*fine.calls, *coarse.calls]))
    has_pairs = calls[0].role == "pair"
    added_cost = coarse.cost if has_pairs else fine.points.copies * fine.model.cost(calls[-1].level)
    cost = fine.cost + added_cost
    corners_of_blocks = _blocks_of_pairs if has_pairs else _blocks_of_levels

    def differences_of_outputs(outputs: list[Array]) -> Sequence[Array]:
        return [namespace(outputs[0]).concatenate([block[0] - block[1] for block in corners_of_blocks(outputs)])]

    def variables_of_statistic(outputs: list[Array]) -> Sequence[Array]:
        by_block = [fine.variables(block) for block in corners_of_blocks(outputs)]
        return [namespace(blocks[0]).concatenate(blocks) for blocks in zip(*by_block, strict=True)]

    if follows_outputs(streams.statistic):
        return Stream(name, calls, cost / fine.points.copies, differences_of_outputs)
    return Stream(term, calls, cost, variables_of_statistic, fine.products, fine.points, Included(BLOCKS, fine.cost))


def _blocks_of_levels(outputs: list[Array]) -> list[list[Array]]:
    """Return the fine and the coarse output of each block, from the outputs on three levels, the finest first."""
    finest, middle, coarsest = outputs
    return [[finest, middle], [middle, coarsest], [finest, coarsest]]


def _blocks_of_pairs(outputs: list[Array]) -> list[list[Array]]:
    """Return the fine and the coarse outputs of each block, from those of a model's coupled pairs on two levels.

    Each level has one pair, or two antithetic ones.
    """
    upper = outputs[: len(outputs) // 2]
    lower = outputs[len(outputs) // 2 :]
    summed: list[Array] = []
    for fine in range(0, len(upper), 2):
        coarse = fine + 1
        summed += [upper[fine] - upper[coarse] + lower[fine], lower[coarse]]
    return [upper, lower, summed]


def pairs_along(
    tabulator: Tabulator, estimate: SumEstimate, names: Sequence[StreamName], tallies: Tallies
) -> dict[int, Pairs]:
    """Return the joint moments of each correction in ``names`` and the one before it, where they have been followed.

    The keys are positions in ``names``, which are the corrections along one axis.
    """
    pairs = {}
    for position, name in enumerate(names):
        tally = tallies.get(StreamName(ORDER, *name.numbers))
        if position > 0 and tally is not None and tally.moments.count > 1:
            pairs[position] = _pairs(tabulator, estimate, tally.moments)
    return pairs


def _pairs(tabulator: Tabulator, estimate: SumEstimate, moments: Moments) -> Pairs:
    """Return the joint moments of two successive corrections. The variance of their sum gives their covariance."""
    blocks = moments.split(BLOCKS)
    if follows_outputs(tabulator.statistic):
        mean = np.nan_to_num([block.mean[0] for block in blocks])
        variance = np.nan_to_num([block.variance[0] for block in blocks])
    else:
        table = tabulator.table(estimate.index_set, estimate.moments, *blocks)
        mean = np.nan_to_num(table.mean[-BLOCKS:])
        variance = np.nan_to_num(table.variance[-BLOCKS:])
    fine_variance, coarse_variance, variance_of_sum = variance
    return Pairs(
        outcomes=float(moments.count),
        fine_mean=mean[0],
        coarse_mean=mean[1],
        fine_variance=fine_variance,
        coarse_variance=coarse_variance,
        covariance=(variance_of_sum - fine_variance - coarse_variance) / 2,
    )
