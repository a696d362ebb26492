"""Builds the result of an estimator that works from existing runs, with its message and warnings."""

import numpy as np

from jaxmlmc.common.types import PyTree
from jaxmlmc.control.constant_outputs import describe
from jaxmlmc.control.result_builder import announced, build_result
from jaxmlmc.control.run_summary import Stop, Summary
from jaxmlmc.data.existing_runs import ExistingRuns
from jaxmlmc.result import Levels, Result
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.estimand import Bounds
from jaxmlmc.stats.surrogate_correction import TwoLevel


def result_from_runs(
    method: str, runs: ExistingRuns, estimate: TwoLevel, headline: str, details: dict[str, PyTree]
) -> Result:
    """Return the result for a two-level estimate, and issue its warnings.

    Args:
        method: The name of the estimator.
        runs: The data, after the pass over ``z``.
        estimate: The estimate, whose two terms are the surrogate's part and the correction.
        headline: The start of the message, which says what the estimator did.
        details: What only this estimator reports.
    """
    layout = runs.output_columns.layout
    terms = estimate.table
    count = len(runs.x)

    # An output that is always 0, or always the same boolean, may hide an event that is too rare for so few runs.
    is_constant = np.ptp(runs.y, axis=1) == 0
    may_hide_event = is_constant & (estimate.stderr == 0) & ((runs.y[:, 0] == 0) | runs.is_boolean)
    stderr = np.where(may_hide_event, 1 / count, estimate.stderr)
    notes = list(runs.notes)
    if may_hide_event.any():
        notes.append(describe(layout, may_hide_event, count, "runs"))

    warnings = list(runs.warnings)
    failed_checks = []
    if estimate.weight.any():
        failed_checks += runs.drift_warnings
    else:
        # Without weight on the surrogate the estimate owes nothing to z, so a z of another law cannot spoil it.
        warnings += runs.drift_warnings
    is_negative = terms.value < 0
    if runs.statistic == "variance" and is_negative.any():
        warnings.append(f"the estimated variance of {layout.names(is_negative)} is negative; it needs more runs")

    shared_details = {
        "weight": layout.unravel(estimate.weight),
        "plain_stderr": layout.unravel(np.sqrt(estimate.plain)),
    }
    summary = Summary(
        value=terms.value,
        stderr=stderr,
        bias=0 * stderr,
        samples=estimate.count.min(1),
        levels=Levels(terms.mean, terms.variance, terms.kurtosis, cost=np.array([0.0, 1.0])),
        degrees=estimate.degrees,
        details=shared_details | details,
        labels=("surrogate", "correction"),
        bounds=_bounds(runs),
        notes=notes,
        failed_checks=failed_checks,
        warnings=warnings,
    )
    stop = Stop(not may_hide_event.all(), f"{headline}; {_compare_with_plain(estimate, runs.z_name)}")
    return announced(build_result(method, layout, summary, stop, float(count)))


def _bounds(runs: ExistingRuns) -> Bounds | None:
    """Return the range of each leaf of the value if it is a variance or a probability, and otherwise ``None``."""
    leaves = len(runs.output_columns.layout.shapes)
    if runs.statistic == "variance":
        return ((0.0, np.inf),) * leaves
    if runs.is_boolean:
        return ((0.0, 1.0),) * leaves
    return None


def _compare_with_plain(estimate: TwoLevel, z_name: str) -> str:
    """Return in words how the variance compares with plain Monte Carlo's, and whether a longer ``z`` would help."""
    variance = estimate.stderr**2
    ratio = divide(variance, estimate.plain, 1.0)
    low = f"{ratio.min():.2g}"
    high = f"{ratio.max():.2g}"
    factor = low if low == high else f"{low} to {high}"
    text = f"{factor} times the variance of plain Monte Carlo"
    variance_from_z = estimate.table.variance[0] / estimate.count[0]
    if (variance_from_z > variance / 2).any():
        text += f", most of which a longer {z_name} would remove"
    return text
