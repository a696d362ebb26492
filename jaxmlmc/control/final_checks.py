"""Turns the state of a run into a result, with the checks that every method gets."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxmlmc.control import constant_outputs, stop_reasons
from jaxmlmc.control.design import Design, allowed_error
from jaxmlmc.control.guard import Guard
from jaxmlmc.control.guards.uneven_weights import findings_of_search
from jaxmlmc.control.result_builder import build_result
from jaxmlmc.control.run_summary import Findings, Stop, Summary
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.control.target import Target
from jaxmlmc.kernels import tf32
from jaxmlmc.result import Result
from jaxmlmc.stats.tallies import State

FAR_FROM_TRUE_COST = 4
"""A budget is warned of once the finest level costs this many times what it is charged. Needed by
``test_a_budget_in_units_far_from_the_truth_is_warned_of``."""
MAX_INTERPOLATION_SHARE = 0.8
"""Sampling and discretisation always keep half of the squared tolerance, so an interpolation error of 0.7 of the
tolerance uses up the rest. From this share on, the tolerance is plainly missed."""


def reviewed_result(
    design: Design,
    guards: Sequence[Guard],
    target: Target,
    state: State,
    estimate: Estimate,
    stop: Stop,
    other_findings: Findings,
) -> Result:
    """Return the result with all that the checks have found. ``other_findings`` come from outside the loop."""
    tolerance = allowed_error(design, target, estimate.value)
    findings = [_findings_of_statistic(design, estimate, tolerance, stop), other_findings]
    is_unseen = constant_outputs.unseen_events(design, estimate)
    if is_unseen.any():
        estimate = constant_outputs.with_one_sighting(design, estimate, is_unseen, tolerance)
        findings.append(_findings_of_unseen_events(design, estimate, is_unseen, stop))
    if target.samples is None:
        findings += _findings_of_guards(guards, estimate, state, stop)
    if state.proposal is not None:
        findings.append(findings_of_search(state.proposal, estimate, stop.message))
    elif advice := stop_reasons.advice_on_rare_event(
        design, estimate, estimate.count[0], has_failed=not stop.converged
    ):
        findings.append(Findings(notes=[advice]))
    if state.accelerated:
        findings.append(_findings_of_tf32(design, estimate, stop))

    summary = design.summarise(estimate, state.tallies)
    for each in findings:
        summary = summary.with_findings(each)
    if is_unseen.any():
        degrees = np.where(is_unseen, constant_outputs.UNSEEN_DEGREES, summary.degrees)
        summary = dataclasses.replace(summary, degrees=degrees)
    if not stop.converged or summary.failed_checks:
        summary = _with_cautious_bias(summary, estimate)
    summary = _with_dropped_samples(_with_other_costs(summary, state), state)
    complex_parts = design.statistic.traits.complex_parts
    return build_result(design.method, design.layout, summary, stop, state.cost, complex_parts, state.copy())


def misleading_budget(design: Design, target: Target, state: State) -> str | None:
    """Return a warning if a budget is being counted in default costs that are far below the true ones."""
    if target.budget is None or target.samples is not None or design.model.measured or not state.tallies:
        return None
    true_cost = design.costs.learned(state.tallies)
    if not true_cost.differs or true_cost.largest_excess < FAR_FROM_TRUE_COST:
        return None
    return (
        f"budget counts a call as costing {design.model.model.refinement:g}**level, but the fine levels cost at least "
        f"{true_cost.largest_excess:g} times as much, so the run may take far longer than the budget suggests. "
        'State the cost, with cost=lambda level: ..., or give the budget in seconds, with cost="measured"'
    )


def _findings_of_statistic(design: Design, estimate: Estimate, tolerance: np.ndarray, stop: Stop) -> Findings:
    """Say if the statistic does not exist, or could not be interpolated finely enough."""
    failed_checks = design.statistic.checks.failed_checks(estimate.levels.value, design.model.layout)
    if stop.converged and np.any(estimate.levels.interpolation_error > MAX_INTERPOLATION_SHARE * tolerance):
        failed_checks.append("the distribution changes too sharply here to be resolved to this tolerance; loosen it")
    return Findings(failed_checks=failed_checks)


def _findings_of_unseen_events(design: Design, estimate: Estimate, is_unseen: np.ndarray, stop: Stop) -> Findings:
    """Name the outputs that never varied. If none did, the run has not converged."""
    whole_arrays = design.layout.by_leaf(is_unseen, np.logical_and)  # Zeros within a field need no word.
    remark = constant_outputs.describe(design.layout, whole_arrays, estimate.count[0])
    if is_unseen.all() and stop.converged:
        remedy = "Ask for a tighter tolerance or more samples, or make the event less rare"
        return Findings(failed_checks=[f"{remark}. {remedy}"])
    return Findings(notes=[remark] if whole_arrays.any() else [])


def _findings_of_guards(guards: Sequence[Guard], estimate: Estimate, state: State, stop: Stop) -> list[Findings]:
    """Return what the guards say. If the run has failed, what they found still matters, but not what they skipped."""
    if stop.converged:
        return [guard.findings(estimate, state) for guard in guards]
    failed = (text for guard in guards if guard.stream_kind for text in guard.findings(estimate, state).failed_checks)
    return [Findings(failed_checks=[text for text in failed if text != stop.message])]


def _findings_of_tf32(design: Design, estimate: Estimate, stop: Stop) -> Findings:
    """Warn of an accelerator's rounded matrix products, if the run has failed or its error bar is below theirs."""
    is_finer_than_tf32 = estimate.rmse < tf32.EPS / 2 * np.abs(estimate.value)
    if (stop.converged and not is_finer_than_tf32.any()) or not design.model.allows_tf32():
        return Findings()
    warning = (
        "the model has float32 matrix products, which an accelerator rounds to about three digits (TF32). The error "
        "bar leaves that out, and it can hide the differences between levels; call "
        'jax.config.update("jax_default_matmul_precision", "highest")'
    )
    return Findings(warnings=[warning])


def _with_cautious_bias(summary: Summary, estimate: Estimate) -> Summary:
    """Return the summary of a failed run, whose bias is at least the rounding error, and infinite if it is unknown."""
    is_unknown = estimate.bias.stalled & (summary.bias > 0)
    bias = np.where(is_unknown, np.inf, np.maximum(summary.bias, estimate.levels.resolution))
    return dataclasses.replace(summary, bias=bias)


def _with_other_costs(summary: Summary, state: State) -> Summary:
    """Return the summary with the details of any search for a proposal, and the cost of the loop's own checks."""
    search_cost = 0.0
    if state.proposal is not None:
        summary = summary.with_details(**state.proposal.details)
        search_cost = state.proposal.cost
    checks_cost = state.other_cost - search_cost
    if not checks_cost:
        return summary
    return summary.with_details(checks_cost=summary.details.get("checks_cost", 0.0) + checks_cost)


def _with_dropped_samples(summary: Summary, state: State) -> Summary:
    """Return the summary with the number of samples that were not finite, and a warning if there were any."""
    dropped = {name: tally.dropped for name, tally in state.tallies.items() if tally.dropped and not name.is_optional}
    if not dropped:
        return summary
    counts = ", ".join(f"{count} of {name.in_words}" for name, count in dropped.items())
    warning = f"dropped samples that were not finite ({counts}); the error bar leaves out this bias"
    return summary.with_details(dropped=sum(dropped.values())).with_findings(Findings(warnings=[warning]))
