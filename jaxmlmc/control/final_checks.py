"""Turns the state of a run into a result, with the checks that every method gets."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxmlmc.control import constant_outputs, stop_reasons
from jaxmlmc.control.design import Design
from jaxmlmc.control.guard import Guard
from jaxmlmc.control.result_builder import report
from jaxmlmc.control.run_summary import Findings, Stop, Summary
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.control.target import Target
from jaxmlmc.result import Result
from jaxmlmc.stats.tallies import State, spent

FAR_FROM_TRUE_COST = 4
"""A budget is warned of once the finest level costs this many times what it is charged. Needed by
``test_a_budget_in_units_far_from_the_truth_is_warned_of``."""


def reviewed_result(
    design: Design,
    guards: Sequence[Guard],
    target: Target,
    state: State,
    estimate: Estimate,
    stop: Stop,
    earlier: Findings,
) -> Result:
    """Build the result. ``earlier`` holds what the checks outside the loop have found."""
    tolerance = design.tolerance(target, estimate.value)
    findings = [_of_statistic(design, estimate, tolerance, stop), earlier]
    if (unseen := constant_outputs.unseen_events(design, estimate)).any():
        estimate = constant_outputs.with_one_more(design, estimate, unseen, tolerance)
        findings.append(_of_unseen_events(design, estimate, unseen, stop))
    if stop.converged and target.samples is None:
        findings += [guard.findings(estimate, state) for guard in guards]
    elif target.samples is None:  # What was not checked no longer matters, but what was found does.
        found = (
            text for guard in guards if guard.stream_kind for text in guard.findings(estimate, state).failed_checks
        )
        findings.append(Findings(failed_checks=[text for text in found if text != stop.message]))
    if state.accelerated and (rough := stop_reasons.rough_products(design, estimate, stop)):
        findings.append(Findings(warnings=[rough]))

    summary = design.summarise(estimate, state.tallies)
    for each in findings:
        summary = summary.with_findings(each)
    if unseen.any():
        summary = dataclasses.replace(
            summary, degrees=np.where(unseen, constant_outputs.UNSEEN_DEGREES, summary.degrees)
        )
    if not stop.converged or summary.failed_checks:
        is_unknown = estimate.bias.stalled & (summary.bias > 0)
        bias = np.where(is_unknown, np.inf, np.maximum(summary.bias, estimate.levels.resolution))
        summary = dataclasses.replace(summary, bias=bias)
    if state.checks:
        checks_cost = summary.details.get("checks_cost", 0.0) + spent(state.checks)
        summary = dataclasses.replace(summary, details=summary.details | {"checks_cost": checks_cost})
    summary = _with_dropped_samples(summary, state)
    kind, parts = design.result_type, design.statistic.traits.complex_parts
    return report(design.method, design.layout, summary, stop, state.cost, kind, parts, state.copy())


def misleading_budget(design: Design, target: Target, state: State) -> str | None:
    """Say so if a budget is being counted in default costs that are far below the true ones."""
    if target.budget is None or target.samples is not None or design.model.measured or not state.tallies:
        return None
    true_cost = design.true_cost(state.tallies)
    if not true_cost.differs or (factor := true_cost.largest_excess) < FAR_FROM_TRUE_COST:
        return None
    return (
        f"budget counts a call as costing {design.model.model.refinement:g}**level, but the fine levels cost at least "
        f"{factor:g} times what that says, so the run may take far longer than the budget suggests. State the cost, "
        'with cost=lambda level: ..., or give the budget in seconds, with cost="measured"'
    )


def _of_statistic(design: Design, estimate: Estimate, tolerance: np.ndarray, stop: Stop) -> Findings:
    failed_checks = design.statistic.checks.failed_checks(estimate.levels.value, design.model.layout)
    if stop.converged and np.any(estimate.levels.interpolation_error > 0.8 * tolerance):
        failed_checks.append("the distribution changes too sharply here to be resolved to this tolerance; loosen it")
    return Findings(failed_checks=failed_checks)


def _of_unseen_events(design: Design, estimate: Estimate, unseen: np.ndarray, stop: Stop) -> Findings:
    whole = design.layout.by_leaf(unseen, np.logical_and)  # Zeros within a field need no word.
    said = constant_outputs.describe(design.layout, whole, estimate.count[0])
    if unseen.all() and stop.converged:
        return Findings(
            failed_checks=[f"{said}. Ask for a tighter tolerance or more samples, or make the event less rare"]
        )
    return Findings(notes=[said] if whole.any() else [])


def _with_dropped_samples(summary: Summary, state: State) -> Summary:
    tallies = {name: tally for name, tally in state.tallies.items() if not name.is_optional}
    if not (dropped := {str(name): tally.dropped for name, tally in tallies.items() if tally.dropped}):
        return summary
    counts = ", ".join(f"{count} of {stream}" for stream, count in dropped.items())
    warning = f"dropped samples that were not finite ({counts}); the error bar leaves out this bias"
    summary = dataclasses.replace(summary, details=summary.details | {"dropped": sum(dropped.values())})
    return summary.with_findings(Findings(warnings=[warning]))
