"""What the result of a telescoping sum holds besides its value: rates, labels, details and remarks."""

import dataclasses
import functools

import numpy as np

from jaxmlmc.common.types import PyTree
from jaxmlmc.control.design import Design
from jaxmlmc.control.run_summary import Findings, Summary
from jaxmlmc.designs.telescope import coupling_checks, level_remarks
from jaxmlmc.designs.telescope.index_family import IndexFamily
from jaxmlmc.designs.telescope.index_set import IndexSet
from jaxmlmc.designs.telescope.level_chain import OneLevel
from jaxmlmc.designs.telescope.multi_indices import MultiIndices
from jaxmlmc.designs.telescope.point_sets import PointSet
from jaxmlmc.designs.telescope.term_statistics import SumEstimate
from jaxmlmc.model import as_index
from jaxmlmc.result import Rates, Result, SobolResult
from jaxmlmc.sampling.true_costs import TrueCost
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.cautious_variances import welch
from jaxmlmc.stats.convergence_rates import fitted_order
from jaxmlmc.stats.tallies import Tallies, spent


class SumReporter:
    """Adds what only a telescoping sum knows to the summary that every design has."""

    def __init__(self, design: Design[SumEstimate], family: IndexFamily, point_set: PointSet) -> None:
        self._design = design
        self._family = family
        self._point_set = point_set

    def completed(self, summary: Summary, estimate: SumEstimate, tallies: Tallies) -> Summary:
        """Return the summary with all but its plan. Under a trace there are no ``tallies``, so nothing is checked."""
        design = self._design
        true_cost = self._true_cost_if_different(tallies)
        evidence = estimate.evidence or estimate
        rates = axis_rates(evidence if true_cost is None else design.costs.repriced(evidence, true_cost))
        degrees = summary.degrees
        if replicates := self._point_set.replicates:
            degrees = welch(estimate.variance / estimate.count[:, None], replicates - 1)
        summary = dataclasses.replace(
            summary,
            degrees=degrees,
            rates=worst_rates(rates),
            rate=estimate.rate,
            details=self._details_of_set(estimate.index_set, rates),
            labels=labels(self._family, estimate.index_set),
            result_type=SobolResult if design.statistic.name == "sobol" else Result,
            warnings=list(estimate.warnings),
        )
        if not tallies:
            return summary
        summary = summary.with_details(**self._details_of_run(estimate, tallies, true_cost))
        return summary.with_findings(self._findings(estimate, rates))

    def _true_cost_if_different(self, tallies: Tallies) -> TrueCost | None:
        if not tallies or self._design.model.measured:
            return None
        true_cost = self._design.costs.learned(tallies)
        return true_cost if true_cost.differs else None

    def _details_of_set(self, index_set: IndexSet, rates: list[Rates]) -> dict[str, PyTree]:
        """Return the level at which the sum starts, and for multi-indices those and the rates along each axis."""
        details: dict[str, PyTree] = {"min_level": index_set.grid.level(index_set.grid.zero)}
        if isinstance(self._family, MultiIndices):
            shaped = functools.partial(self._design.layout.unravel, complex_parts="mean")
            details["indices"] = listed_levels(index_set)
            details["rates"] = [
                {"alpha": shaped(along.alpha), "beta": shaped(along.beta), "gamma": along.gamma} for along in rates
            ]
        return details

    def _details_of_run(self, estimate: SumEstimate, tallies: Tallies, true_cost: TrueCost | None) -> dict[str, PyTree]:
        """Return the statistic's own details, the cost of all that is no term, and any true costs of the terms."""
        details = dict(self._design.statistic.checks.details(self._point_set.of_one_point(estimate.moments[0])))
        details["checks_cost"] = spent({name: tally for name, tally in tallies.items() if name not in estimate.terms})
        if true_cost is not None:
            details["true_cost"] = self._design.costs.repriced(estimate, true_cost).cost
        return details

    def _findings(self, estimate: SumEstimate, rates: list[Rates]) -> Findings:
        """Return what there is to say about the statistic, the levels and their coupling."""
        design = self._design
        evidence = estimate.evidence or estimate
        coarsest = self._point_set.of_one_point(estimate.moments[0])
        warnings = [
            *design.statistic.checks.warnings(estimate.levels.value, design.model.layout),
            *level_remarks.contradicted_orders(evidence, design.layout),
        ]
        # The spread of replicates depends on the counts, so it says little of the coupling.
        if not self._point_set.replicates:
            warnings += coupling_checks.coupling_warnings(evidence, rates, design.layout)
        return Findings(
            notes=level_remarks.notes(design, estimate, self._family.grid.origin),
            warnings=warnings,
            failed_checks=design.statistic.checks.too_few_samples(coarsest),
        )


def labels(family: IndexFamily, index_set: IndexSet) -> tuple[str, ...] | None:
    """Return the name of each term in tables, or ``None`` if the terms are levels 0, 1, 2 and so on."""
    grid = index_set.grid
    if isinstance(family, MultiIndices | OneLevel) or any(grid.origin):
        return tuple(str(grid.level(index)) for index in index_set.indices)
    return None


def listed_levels(index_set: IndexSet) -> np.ndarray:
    """Return the level of each term, as an array of shape ``(terms, directions of the model)``."""
    return np.array([as_index(index_set.grid.level(index)) for index in index_set.indices])


def axis_rates(estimate: SumEstimate) -> list[Rates]:
    """Return the rates that the corrections show along each axis, with a flat ``alpha`` and ``beta``.

    With the model's refinement ``M``, the means fall as ``M**(-alpha l)``, the variances fall as ``M**(-beta l)``, and
    the costs grow as ``M**(gamma l)``.
    """
    table = estimate.levels
    xp = namespace(table.mean)
    refinement = estimate.index_set.grid.model.refinement
    rates = []
    for axis in estimate.index_set.axes:
        corrections = axis[1:]
        mean = xp.nan_to_num(table.mean[corrections])
        variance = xp.nan_to_num(table.variance[corrections])
        count = estimate.count[corrections, None]
        relative_error_of_variance = xp.minimum(xp.sqrt(xp.maximum(table.kurtosis[corrections], 3) / count), 0.49)
        alpha = fitted_order(abs(mean), xp.sqrt(variance / count), refinement)
        beta = fitted_order(variance, variance * relative_error_of_variance, refinement)
        gamma = -fitted_order(estimate.cost[corrections, None], 0 * count, refinement)[0]
        rates.append(Rates(alpha, beta, gamma))
    return rates


def worst_rates(rates: list[Rates]) -> Rates:
    """Return the least ``alpha`` and ``beta`` and the greatest ``gamma`` of all directions, ignoring NaN."""
    xp = namespace(rates[0].alpha)
    return Rates(
        alpha=functools.reduce(xp.fmin, [along.alpha for along in rates]),
        beta=functools.reduce(xp.fmin, [along.beta for along in rates]),
        gamma=functools.reduce(np.fmax, [along.gamma for along in rates]),
    )
