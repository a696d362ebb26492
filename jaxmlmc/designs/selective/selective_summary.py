"""The result of selective refinement, and what its message says of the error bound, rounding and unseen events."""

import numpy as np

from jaxmlmc.common.types import PyTree
from jaxmlmc.control.run_summary import Findings, Summary
from jaxmlmc.designs.selective.error_bounds import CONTRADICTED, SAFETY
from jaxmlmc.designs.selective.outcome_refiner import PILOT_STREAM, Refiner, codes_of
from jaxmlmc.designs.selective.selective_costs import SelectiveCosts
from jaxmlmc.designs.selective.selective_estimate import SelectiveEstimate
from jaxmlmc.designs.selective.threshold_crossings import Crossings
from jaxmlmc.result import Levels, Rates
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.convergence_rates import fitted_order
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.tallies import Tallies

FEWEST_DEGREES = 3
"""The degrees of freedom when no event has been seen. The 95% interval then reaches ``3 / n``, and with a few events
it is about Poisson's."""


def summarise(refiner: Refiner, costs: SelectiveCosts, estimate: SelectiveEstimate, tallies: Tallies) -> Summary:
    """Return the arrays, the details and the remarks of a run's result."""
    crossings = estimate.crossings
    pilot = tallies[PILOT_STREAM].moments
    details: dict[str, PyTree] = {
        "refinement": crossings.stopped,
        "contradictions": _contradictions(crossings, pilot),
        "min_level": refiner.origin,
    }
    if not refiner.bound.is_from_model:
        codes = codes_of(estimate.terms[0])
        details["error_bound"] = np.array([refiner.bound.at(level, codes) for level in range(len(estimate.terms))])
    charged_cost = np.array([tallies[name].spent / tallies[name].drawn for name in estimate.terms])
    true_cost = costs.learned(tallies)
    if true_cost.differs and not refiner.model.measured:
        repriced = costs.repriced(estimate, true_cost)
        details["true_cost"] = np.array([costs.of_sample(repriced, name) for name in estimate.terms])

    levels = estimate.levels
    discretisation_bias = np.maximum(crossings.bias(estimate.decay), estimate.observed_bias)
    bias = discretisation_bias + crossings.leak + estimate.escaped_bias
    labels = tuple(str(level) for level in range(refiner.origin, estimate.top_level + 1))
    summary = Summary(
        value=estimate.value,
        stderr=estimate.stderr,
        bias=bias,
        samples=crossings.drawn,
        levels=Levels(levels.mean, levels.variance, levels.kurtosis, charged_cost),
        rates=_rates(crossings, details.get("true_cost", charged_cost), refiner.model.model.refinement),
        degrees=_degrees(crossings),
        details=details,
        bounds=((0.0, 1.0),),
        labels=labels if refiner.origin else None,
    )
    return (
        summary.with_findings(_limits_of_samples(estimate))
        .with_findings(_findings_on_bound(refiner, estimate, pilot))
        .with_findings(_unmendable_errors(estimate, rmse=np.hypot(estimate.stderr, bias)))
    )


def _degrees(crossings: Crossings) -> np.ndarray:
    """Return the degrees of freedom of the standard error, from the events, or from the weights that carry it."""
    if crossings.is_weighted:
        return FEWEST_DEGREES + 2 * crossings.count[0] * divide(1.0, crossings.kurtosis)
    return FEWEST_DEGREES + 4 * crossings.count[0] * np.minimum(crossings.value, 1 - crossings.value)


def _rates(crossings: Crossings, cost: np.ndarray, refinement: float) -> Rates:
    """Fit the rates to the corrections. The variance of a correction is about the probability of a crossing."""
    crossed = crossings.crossed[1:] / crossings.unit
    count = crossings.count[1:, None]
    stderr = np.sqrt(crossed) / count
    return Rates(
        alpha=fitted_order(abs(crossings.mean[1:]) / crossings.unit, stderr, refinement),
        beta=fitted_order(crossed / count, stderr, refinement),
        gamma=-fitted_order(cost[1:, None], 0 * count, refinement)[0],
    )


def _contradictions_in_pilot(pilot: Moments) -> int:
    return int(np.rint(pilot.count * pilot.mean[:, CONTRADICTED].sum()))


def _contradictions(crossings: Crossings, pilot: Moments) -> int:
    """Return the number of refinements, with the pilot's, that changed a value by more than the bound allows."""
    return int(crossings.events.contradictions.sum()) + _contradictions_in_pilot(pilot)


def _limits_of_samples(estimate: SelectiveEstimate) -> Findings:
    """Note what the samples cannot tell: the bias of a single level, and the probability of a side never seen."""
    crossings = estimate.crossings
    notes = []
    if len(estimate.terms) == 1 and estimate.has_finer_level:
        notes.append("one level says nothing of the bias")
    if crossings.is_unseen.any():
        article = "the" if crossings.is_unseen.all() else "a"
        notes.append(
            f"all {crossings.count[0]:,.0f} outcomes were on one side of {article} threshold, so the other side has a "
            f"probability below about {3 / crossings.count[-1]:.1g}"
        )
    return Findings(notes=notes)


def _findings_on_bound(refiner: Refiner, estimate: SelectiveEstimate, pilot: Moments) -> Findings:
    """Say whether the error bound was estimated, and what follows from the refinements that contradict it."""
    crossings = estimate.crossings
    contradictions = _contradictions(crossings, pilot)
    refinements = int(crossings.solved[1:].sum() + pilot.count * (len(pilot.mean) - 1))
    seen = f"{contradictions:,} of {refinements:,} refinements contradict the error bound"
    if refiner.bound.is_estimated and not estimate.leaks:
        notes = [f"the error bound is estimated, with a safety factor of at least {SAFETY:g}"]
        if contradictions:
            notes.append(f"{seen}, and the bias includes their effect")
        return Findings(notes=notes)
    if not contradictions and not estimate.leaks:
        return Findings()
    seen += ": they changed the value by more than it allows"
    if not refiner.selective:
        return Findings(warnings=[f"{seen}. Selective refinement would be biased"])
    message = f"{seen}. Outcomes may have been left on the wrong side of the threshold; give a larger error_bound"
    is_broken = estimate.leaks or _contradictions_in_pilot(pilot) > 0
    return Findings(failed_checks=[message]) if is_broken else Findings(warnings=[message])


def _unmendable_errors(estimate: SelectiveEstimate, rmse: np.ndarray) -> Findings:
    """Report the errors that neither samples nor levels reduce: outcomes that were decided wrongly, and rounding."""
    failed_checks = []
    if estimate.escaped_bias.any():
        failed_checks.append(
            "outcomes that seemed safe by the error bound cross the threshold on much finer levels, so the coarse "
            "levels miss a part of the problem; give a larger error_bound, or start higher with "
            "model.replace(min_level=...)"
        )
    rounding = estimate.crossings.rounding
    if (rounding > rmse / 2).any():
        failed_checks.append(
            f"rounding near the threshold may move the probability by {rounding.max():.1g}; subtract the "
            'offset from the output, or compute in float64, with jax.config.update("jax_enable_x64", True)'
        )
    return Findings(failed_checks=failed_checks)
