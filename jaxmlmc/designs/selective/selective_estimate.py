"""What a run with selective refinement has found: its estimate, and what its message says of the error bound."""

import dataclasses

import numpy as np

from jaxmlmc.control.run_summary import Summary
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.designs.selective.outcome_refiner import SAFETY, Refiner
from jaxmlmc.designs.selective.threshold_crossings import Crossings


@dataclasses.dataclass(frozen=True, kw_only=True)
class SelectiveEstimate(Estimate):
    """A row is a level, which all outcomes with that top level or a higher one are samples of.

    Attributes:
        decay: The factor by which the error falls per level; 0 if the top level is exact.
        solve: The cost of one solve on each level, and on the next if there is one.
        leaks: Whether errors beyond the bound cause a bias that matters.
        observed_bias: The bias that a look ahead has shown, beyond what the crossings suggest.
        escaped: The part of that from outcomes which the bound had decided, and which no level will therefore mend.
    """

    crossings: Crossings
    decay: float
    solve: np.ndarray
    leaks: bool
    observed_bias: np.ndarray
    escaped: np.ndarray


def with_remarks(
    summary: Summary, estimate: SelectiveEstimate, refiner: Refiner, refinements: int, *, has_finer: bool, audited: int
) -> Summary:
    """Add what the run has shown of the bound, of rounding, and of events that it never saw.

    ``audited`` is the number of the pilot's refinements that contradicted the bound.
    """
    is_broken = estimate.leaks or audited > 0
    found = estimate.crossings
    count = summary.details["contradictions"]
    is_selective = refiner.selective
    notes, warnings, failed_checks = list[str](), list[str](), list[str]()
    if len(estimate.terms) == 1 and has_finer:
        notes.append("one level says nothing of the bias")
    if found.unseen.any():
        notes.append(
            f"all {found.count[0]:,.0f} outcomes were on one side of {'the' if found.unseen.all() else 'a'} "
            f"threshold, so the other side has a probability below about {3 / found.count[-1]:.1g}"
        )
    seen = f"{count:,} of {refinements:,} refinements contradict the error bound"
    if refiner.estimated and not estimate.leaks:
        notes.append(f"the error bound is estimated, with a safety factor of at least {SAFETY:g}")
        notes += [f"{seen}, which the bias allows for"] if count else []
    elif count or estimate.leaks:
        harm = "Outcomes may have been left on the wrong side of the threshold; give a larger error_bound"
        harm = harm if is_selective else "Selective refinement would be biased"
        said = failed_checks if is_selective and is_broken else warnings
        said.append(f"{seen}: they changed the value by more than it allows. {harm}")
    if estimate.escaped.any():
        failed_checks.append(
            "outcomes that the error bound had decided cross the threshold on much finer levels, so the coarse "
            "levels miss a part of the problem; give a larger error_bound, or start higher with "
            "model.replace(min_level=...)"
        )
    if (found.rounding > np.hypot(summary.stderr, summary.bias) / 2).any():
        failed_checks.append(
            f"rounding near the threshold may move the probability by {found.rounding.max():.1g}; subtract the "
            'offset from the output, or compute in float64, with jax.config.update("jax_enable_x64", True)'
        )
    return dataclasses.replace(summary, notes=notes, warnings=warnings, failed_checks=failed_checks)
