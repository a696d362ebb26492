"""Reads how the corrections fall, and so the bias, from all that a run has sampled.

Besides the terms of the sum, that is the corrections below a late start, the outcomes that were followed over three
levels, and any finer terms that have grown again.
"""

import dataclasses
import functools

import numpy as np

from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.designs.telescope import order_streams
from jaxmlmc.designs.telescope.index_family import IndexFamily, bias_of_fields
from jaxmlmc.designs.telescope.index_grid import stated_ratio
from jaxmlmc.designs.telescope.index_set import Cutoff, IndexSet, cautious_variances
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
    """Return the set without the terms in which the corrections have grown again, or ``None`` if none have.

    ``points`` is the number of points in one sample.
    """
    index_set = estimate.index_set
    model = index_set.grid.model
    table = estimate.levels
    for direction, axis in enumerate(index_set.axes):
        if len(axis) < 4:
            continue
        mean = np.nan_to_num(table.mean[axis])
        variance = np.nan_to_num(table.variance[axis])
        cautious = np.maximum(np.nan_to_num(estimate.variance[axis]), variance)
        degrees = variance_degrees(np.nan_to_num(table.kurtosis[axis]), estimate.count[axis, None] * points)
        # Errors add up over the steps of a path, and grow with the square of the resolution in a linear solve.
        levels = index_set.grid.origin[direction] + np.arange(len(axis))[:, None]
        rounding = np.nan_to_num(table.resolution) * (4 * model.refinement**levels) ** 2
        growth = find_growth(mean, variance, cautious, degrees, rounding, is_patient=model.max_level is not None)
        if growth is not None:
            return index_set.ending_before(Cutoff(direction, growth))
    return None


def with_instability(estimate: SumEstimate) -> SumEstimate:
    """Mark the bias as unknown where finer levels have been left out because they do not converge."""
    cutoff = estimate.index_set.known.cutoff
    if cutoff is None or cutoff.growth.cause != "instability":
        return estimate
    bias = estimate.bias._replace(stalled=estimate.bias.stalled | cutoff.growth.components)
    return dataclasses.replace(estimate, bias=bias)


def with_all_evidence(
    family: IndexFamily, tabulator: Tabulator, estimate: SumEstimate, tallies: Tallies, *, uses_pairs: bool
) -> SumEstimate:
    """Return the estimate with a bias that rests on all that the run has sampled.

    If it ``uses_pairs``, the outcomes that were followed over three levels count too, and also improve the variances.
    """
    evidence = _with_coarser_corrections(tabulator, estimate, tallies)
    variance = estimate.variance
    if uses_pairs:
        evidence, cautious = _with_pairs(tabulator, estimate, evidence, tallies)
        first_summed_correction = 1 + estimate.index_set.known.corrections_below
        variance = np.concatenate([variance[:1], cautious[first_summed_correction:]])
    if evidence is estimate:
        return estimate
    layout = tabulator.statistic.layout(tabulator.model.layout)
    bias = bias_of_fields(family, evidence.index_set, layout, evidence.levels, evidence.variance, evidence.count)
    return dataclasses.replace(
        estimate,
        index_set=estimate.index_set.with_measured_ratio(evidence.index_set.known.measured_ratio),
        variance=variance,
        bias=bias,
        evidence=dataclasses.replace(evidence, bias=bias),
    )


def unclear_corrections(evidence: SumEstimate, component: int) -> list[StreamName]:
    """Return the corrections whose means are not well known, around the last one that is clear of its noise."""
    names = evidence.terms[1:]
    size = np.abs(evidence.levels.mean[1:, component])
    stderr = np.sqrt(np.abs(evidence.variance[1:, component]) / evidence.count[1:])
    clear = np.flatnonzero(size > CLEAR_STANDARD_ERRORS * stderr)
    near = range(len(names))
    if len(clear):
        near = range(max(clear[-1] - 1, 0), min(clear[-1] + 3, len(names)))
    return [names[position] for position in near if stderr[position] > WELL_KNOWN * size[position]]


def samples_below_start(estimate: SumEstimate, tolerance: np.ndarray, tallies: Tallies) -> Counts:
    """Return the samples that keep the corrections below the start in step with the sum.

    A sum of one or two terms says nothing of its own bias. Without these, the bias would rest on a few pilots.
    """
    if estimate.evidence is None or not estimate.index_set.known.corrections_below or len(estimate.terms) > 2:
        return {}
    cost_of_each = SHARE_BELOW_START * sum(tallies[name].spent for name in estimate.terms)
    worst_component = int(np.argmax(divide(estimate.bias.size, tolerance)))
    counts = {}
    for name in unclear_corrections(estimate.evidence, worst_component):
        if name in estimate.terms:
            continue
        growth = cost_of_each / tallies[name].spent
        if growth >= 2:
            counts[name] = tallies[name].drawn * 2 ** int(np.log2(growth))
    return counts


def _with_coarser_corrections(tabulator: Tabulator, estimate: SumEstimate, tallies: Tallies) -> SumEstimate:
    """Return the terms with the corrections below the start put in after the first, which is still the output's."""
    index_set = estimate.index_set
    below = index_set.known.corrections_below
    if not below:
        return estimate
    summed = len(estimate.terms)
    longer_set = index_set.from_level((index_set.grid.origin[0] - below,)).on(box([below + summed - 1]))
    names = longer_set.names[1 : below + 1]
    coarser = [tallies[name] for name in names]

    # The coarser corrections are first listed after the sum's terms, and then moved to their place.
    order = np.r_[0, summed : summed + below, 1:summed]
    table = tabulator.table(index_set, estimate.moments, *(tally.moments for tally in coarser))
    table = LevelStatistics(
        table.value, table.mean[order], table.variance[order], table.kurtosis[order], table.resolution
    )
    count = np.r_[estimate.count, [tally.drawn for tally in coarser]][order]
    cost = np.r_[estimate.cost, [tally.spent / tally.drawn for tally in coarser]][order]

    points = tabulator.point_set.rules.points
    sample_variance = np.asarray(table.variance)
    kurtosis = np.asarray(table.kurtosis) * tabulator.statistic.traits.kurtosis_factor
    cautious = functools.partial(cautious_variances, longer_set, sample_variance, kurtosis)
    variance = tabulator.point_set.reliable_variance(sample_variance, count, cautious)
    is_far_from_normal = (order >= summed) & (count * points < NORMAL_MEAN)
    return dataclasses.replace(
        estimate,
        terms=[estimate.terms[0], *names, *estimate.terms[1:]],
        index_set=longer_set,
        levels=table,
        variance=np.where(is_far_from_normal[:, None], 4 * variance, variance),
        count=count,
        cost=cost,
        kurtosis=kurtosis / points,
    )


def _with_pairs(
    tabulator: Tabulator, estimate: SumEstimate, evidence: SumEstimate, tallies: Tallies
) -> tuple[SumEstimate, np.ndarray]:
    """Return the evidence with better means and a measured ratio along each axis, and its cautious variances.

    In the evidence that is returned, ``variance / count`` is the squared error of those better means. The cautious
    variances are those of one sample of each of its terms.
    """
    grid = evidence.index_set.grid
    refinement = grid.model.refinement
    count = evidence.count[:, None]
    mean = np.nan_to_num(evidence.levels.mean)
    variance = np.nan_to_num(evidence.variance)
    sample_variance = np.nan_to_num(evidence.levels.variance)
    stderr = np.sqrt(variance / count)
    degrees = variance_degrees(np.nan_to_num(evidence.kurtosis), count)
    ratio = np.full((grid.ndim, mean.shape[1]), np.nan)

    for direction, axis in enumerate(evidence.index_set.axes):
        along = axis[1:]
        pairs = order_streams.pairs_along(tabulator, estimate, [evidence.terms[term] for term in along], tallies)
        if order_streams.follows_outputs(tabulator.statistic):
            ratio[direction] = strong_ratio(pairs, refinement)
        elif pairs:
            own = Corrections(mean[along], stderr[along], variance[along])
            better, ratio[direction] = carry_up(
                own, sample_variance[along], degrees[along], count[along], pairs, refinement
            )
            mean[along] = better.mean
            stderr[along] = better.stderr
            variance[along] = better.variance
        stated = stated_ratio(grid, direction)
        if stated is not None and len(along):
            is_contradicted = falls_more_slowly(mean[along], stderr[along], np.array(stated))
            ratio[direction] = np.where(is_contradicted, ratio[direction], stated)

    better_evidence = dataclasses.replace(
        evidence,
        index_set=evidence.index_set.with_measured_ratio(ratio),
        levels=evidence.levels._replace(mean=mean),
        variance=stderr**2 * count,
    )
    return better_evidence, np.where(np.isnan(evidence.variance), np.nan, variance)
