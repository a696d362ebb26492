"""Reads how the corrections fall, and so the bias, from all that a run has sampled.

Besides the terms of the sum, that is the corrections below a late start, the outcomes that were followed over three
levels, and any finer terms that have grown again.
"""

import dataclasses

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.designs.telescope import order_streams
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.term_statistics import SumEstimate, Tabulator
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.cautious_variances import variance_degrees
from jaxmlmc.stats.convergence_rates import CLEAR_STANDARD_ERRORS, falls_more_slowly
from jaxmlmc.stats.estimand import LevelStatistics
from jaxmlmc.stats.growing_corrections import find_growth
from jaxmlmc.stats.index_sets import box
from jaxmlmc.stats.paired_corrections import Corrections, carry_up, strong_ratio
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tallies import Tallies

WELL_KNOWN = 0.03
"""A mean correction with this relative error gets no more samples for the sake of the bias. Needed by
``test_a_bias_at_the_tolerance_takes_another_level``."""
SHARE_BELOW_START = 0.15
"""The share of the sum's cost that each correction below its start gets, while that is not well known. Needed by
``test_a_weak_coupling_does_not_hide_its_bias``."""
NORMAL_MEAN = 100
"""The mean of fewer samples of a weakly coupled correction is far from normal, and would too often seem to stand clear
of its noise, so its standard error is doubled. Needed by ``test_a_weak_coupling_costs_little_more_than_one_level``."""


def sound_terms(estimate: SumEstimate, points: int) -> IndexSet | None:
    """Return the set without the terms in which the corrections have grown again, or ``None`` if there are none."""
    index_set, table, model = estimate.index_set, estimate.levels, estimate.index_set.model
    for direction, rows in enumerate(index_set.axes):
        if len(rows) < 4:
            continue
        mean, variance, cautious, kurtosis = np.nan_to_num(
            [x[rows] for x in (*table[1:3], estimate.variance, table.kurtosis)]
        )
        degrees = variance_degrees(kurtosis, estimate.count[rows, None] * points)
        # Errors add up over the steps of a path, and grow with the square of the resolution in a linear solve.
        resolution = 4 * model.refinement ** (index_set.origin[direction] + np.arange(len(rows))[:, None])
        rounding = np.nan_to_num(table.resolution) * resolution**2
        cautious, is_patient = np.maximum(cautious, variance), model.max_level is not None
        if growth := find_growth(mean, variance, cautious, degrees, rounding, is_patient=is_patient):
            return index_set.ending_before(direction, growth)
    return None


def with_instability(estimate: SumEstimate) -> SumEstimate:
    """Mark the bias as unknown where finer levels have been left out because they do not converge."""
    if (spoilt := estimate.index_set.spoilt) is None or spoilt[1].cause != "instability":
        return estimate
    return dataclasses.replace(
        estimate, bias=estimate.bias._replace(stalled=estimate.bias.stalled | spoilt[1].components)
    )


def with_all_evidence(
    tabulator: Tabulator, estimate: SumEstimate, tallies: Tallies, *, uses_pairs: bool
) -> SumEstimate:
    """Return the estimate with a bias, and on dear levels variances, that rest on all that the run has sampled."""
    evidence = _with_coarser_corrections(tabulator, estimate, tallies)
    variance = estimate.variance
    if uses_pairs:
        evidence, cautious = _with_pairs(tabulator, estimate, evidence, tallies)
        variance = np.r_[variance[:1], cautious[len(cautious) - len(variance) + 1 :]]
    if evidence is estimate:
        return estimate
    layout: Layout = tabulator.statistic.layout(tabulator.model.layout)
    bias = evidence.index_set.bias_of_fields(layout, evidence.levels, evidence.variance, evidence.count)
    index_set = estimate.index_set.with_measured_ratio(evidence.index_set.measured_ratio)
    evidence = dataclasses.replace(evidence, bias=bias)
    return dataclasses.replace(estimate, index_set=index_set, variance=variance, bias=bias, evidence=evidence)


def unclear_corrections(terms: SumEstimate, component: int) -> list[StreamName]:
    """Return the corrections whose means are not well known, around the last one that is clear of its noise."""
    size = np.abs(terms.levels.mean[1:, component])
    stderr = np.sqrt(np.abs(terms.variance[1:, component]) / terms.count[1:])
    clear = np.flatnonzero(size > CLEAR_STANDARD_ERRORS * stderr)
    near = range(max(clear[-1] - 1, 0), min(clear[-1] + 3, len(size))) if len(clear) else range(len(size))
    return [terms.terms[1 + position] for position in near if stderr[position] > WELL_KNOWN * size[position]]


def samples_below_start(estimate: SumEstimate, tolerance: np.ndarray, tallies: Tallies) -> Counts:
    """Return the samples that keep the corrections below the start in step with the sum.

    A sum of one or two terms says nothing of its own bias. Without these, the bias would rest on a few pilots.
    """
    if estimate.evidence is None or not estimate.index_set.corrections_below or len(estimate.terms) > 2:
        return {}
    each = SHARE_BELOW_START * sum(tallies[name].spent for name in estimate.terms)
    names = unclear_corrections(estimate.evidence, int(np.argmax(divide(estimate.bias.size, tolerance))))
    growth = {name: each / tallies[name].spent for name in names if name not in estimate.terms}
    return {name: tallies[name].drawn * 2 ** int(np.log2(factor)) for name, factor in growth.items() if factor >= 2}


def _with_coarser_corrections(tabulator: Tabulator, estimate: SumEstimate, tallies: Tallies) -> SumEstimate:
    """Return the terms with the corrections below the start put in after the first, which is still the output's."""
    index_set = estimate.index_set
    if not (below := index_set.corrections_below):
        return estimate
    longer = index_set.from_level((index_set.origin[0] - below,)).on(box([below + len(index_set.indices) - 1]))
    names = [longer.name((n,)) for n in range(1, below + 1)]
    table = tabulator.table(index_set, estimate.moments, *(tallies[name].moments for name in names))
    summed = len(estimate.terms)
    rows = np.r_[0, summed : summed + below, 1:summed]
    table = LevelStatistics(table.value, table.mean[rows], table.variance[rows], table.kurtosis[rows], table.resolution)
    count = np.r_[estimate.count, [tallies[name].drawn for name in names]][rows]
    cost = np.r_[estimate.cost, [tallies[name].spent / tallies[name].drawn for name in names]][rows]
    kurtosis = table.kurtosis * tabulator.statistic.traits.kurtosis_factor
    variance = tabulator.point_set.guard(table.variance, count, lambda n: longer.guard(table.variance, kurtosis, n))
    is_sparse = (rows >= summed) & (count * tabulator.point_set.rules.points < NORMAL_MEAN)
    variance = np.where(is_sparse[:, None], 4 * variance, variance)
    return dataclasses.replace(
        estimate,
        terms=[estimate.terms[0], *names, *estimate.terms[1:]],
        index_set=longer,
        levels=table,
        variance=variance,
        count=count,
        cost=cost,
        kurtosis=kurtosis / tabulator.point_set.rules.points,
    )


def _with_pairs(
    tabulator: Tabulator, estimate: SumEstimate, evidence: SumEstimate, tallies: Tallies
) -> tuple[SumEstimate, np.ndarray]:
    """Return the terms with better means along each axis, and the cautious variances of their samples.

    In the terms that are returned, ``variance / count`` is the squared error of those better means.
    """
    index_set, table, count = evidence.index_set, evidence.levels, evidence.count[:, None]
    mean, variance, sample_variance = (np.nan_to_num(x) for x in (table.mean, evidence.variance, table.variance))
    stderr = np.sqrt(variance / count)
    degrees = variance_degrees(np.nan_to_num(evidence.kurtosis), count)
    measured = np.full((index_set.ndim, mean.shape[1]), np.nan)
    for direction, axis in enumerate(index_set.axes):
        rows, refinement = axis[1:], index_set.model.refinement
        pairs = order_streams.pairs_along(tabulator, estimate, [evidence.terms[row] for row in rows], tallies)
        if order_streams.follows_outputs(tabulator.statistic):
            measured[direction] = strong_ratio(pairs, refinement)
        elif pairs:
            own = Corrections(mean[rows], stderr[rows], variance[rows])
            better, measured[direction] = carry_up(
                own, sample_variance[rows], degrees[rows], count[rows], pairs, refinement
            )
            mean[rows], stderr[rows], variance[rows] = better
        if (stated := index_set.stated_ratio(direction)) is not None and len(rows):
            is_contradicted = falls_more_slowly(mean[rows], stderr[rows], np.array(stated))
            measured[direction] = np.where(is_contradicted, measured[direction], stated)
    index_set = index_set.with_measured_ratio(measured)
    better_terms = dataclasses.replace(
        evidence, index_set=index_set, levels=table._replace(mean=mean), variance=stderr**2 * count
    )
    return better_terms, np.where(np.isnan(evidence.variance), np.nan, variance)
