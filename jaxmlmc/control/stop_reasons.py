"""Why a run ends, in words that name the way out."""

import numpy as np

from jaxmlmc.control.design import Design
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import Counts, Estimate
from jaxmlmc.control.target import Target
from jaxmlmc.kernels import tf32
from jaxmlmc.stats.array_namespace import divide

REACHED = Stop(True, "reached the tolerance")
COST_LIMIT = 1e11
"""Without a budget, a run that would cost more than this many of its first samples, about a day's work for a cheap
model, stops before it spends them."""
_SETTLED = 2**11  # samples before which a denominator near 0 by chance can make a statistic look out of reach
_SEARCH, _SEARCH_BLACK_BOX = 2**24, 2**14  # samples in which a relative tolerance looks for a value other than 0


def out_of_reach(design: Design, target: Target, estimate: Estimate, spent: float) -> Stop | None:
    """Ends a run whose tolerance rounding, the default limit on cost, or the design's own obstacle rules out."""
    hopeful = design.tolerance(target, np.abs(estimate.value) + 2 * estimate.stderr)
    if (coarse := (estimate.levels.resolution > hopeful) & (hopeful > 0)).any():
        return rounding(design, coarse)
    if target.budget is not None:
        return None
    if estimate.obstacle is not None:
        return Stop(False, f"{estimate.obstacle}; pass budget= to go on anyway")
    missing = (design.tolerance(target, estimate.value) == 0) & (estimate.stderr > 0)
    if missing.any() and estimate.count[0] >= (_SEARCH_BLACK_BOX if design.model.simulator else _SEARCH):
        return Stop(
            False,
            f"the estimate of {design.layout.names(missing)} is still 0 after {estimate.count[0]:,.0f} outcomes, so "
            "rtol cannot be met; give rmse as well, or pass budget= to search further",
        )
    if design.statistic.name != "mean" and spent <= _SETTLED * estimate.cost[0]:
        return None
    return too_dear(design, target, estimate, max(design.least_cost(estimate, hopeful), spent), {})


def too_dear(design: Design, target: Target, estimate: Estimate, cost: float, counts: Counts) -> Stop | None:
    """Ends a run that would go beyond the default limit on ``cost``, or beyond the end of its streams."""
    if max(counts.values(), default=0) > design.rules.most:
        return Stop(False, f"the target needs more than {design.rules.most:,} points in a replicate; raise replicates")
    limit = COST_LIMIT * min(design.sample_cost(estimate, estimate.terms[0]), cost / max(sum(counts.values()), 1))
    if target.budget is None and cost > limit:
        hint = "; the mean may be 0, so give rmse as well as rtol" if target.rmse is None else ""
        return Stop(
            False,
            f"the tolerance would cost at least {cost:.2g}, above the default limit of {limit:.2g}; loosen it, or pass "
            f"budget= to spend that much{hint}",
        )
    return None


def rounding(design: Design, entries: np.ndarray) -> Stop:
    start = f"the tolerance or the level differences of {design.layout.names(entries)} are down at the rounding error"
    if design.model.layout.eps < np.finfo(np.float32).eps:
        return Stop(False, f"{start} of float64; loosen the tolerance, or subtract a known offset inside the model")
    return Stop(False, f'{start} of its type; compute in float64, with jax.config.update("jax_enable_x64", True)')


def rough_products(design: Design, estimate: Estimate, stop: Stop) -> str | None:
    """For a run on an accelerator that has failed, or whose error bar is below what TF32 may do to its value."""
    is_fine = np.hypot(estimate.stderr, estimate.bias.size) < tf32.EPS / 2 * np.abs(estimate.value)
    if (stop.converged and not is_fine.any()) or not design.model.allows_tf32():
        return None
    return (
        "the model has float32 matrix products, which an accelerator rounds to about three digits (TF32). The error "
        "bar leaves that out, and it can hide the differences between levels; call "
        'jax.config.update("jax_default_matmul_precision", "highest")'
    )


def stalled(design: Design, entries: np.ndarray, level: int, where: str = "") -> Stop:
    return Stop(
        False,
        f"{where}the corrections to {design.layout.names(entries)} have not begun to fall by level {level}, so the "
        "model does not seem to converge; check it with ml.diagnose, or look further with model.replace(max_level=...)",
    )


def growing(design: Design, components: np.ndarray, level: int, where: str = "") -> Stop:
    """Say that the corrections have grown again after ``level``, by more than rounding explains."""
    return Stop(
        False,
        f"{where}the corrections to {design.layout.names(components)} grow again after level {level}, so the model "
        "does not seem to converge, and the estimate is that of the levels up to there. Check that the scheme stays "
        "stable on fine levels, with ml.diagnose",
    )


def spoilt_by_rounding(design: Design, level: int) -> str:
    """Say that rounding has made the corrections grow again after ``level``, and name the way out."""
    if design.model.layout.eps < np.finfo(np.float32).eps:
        return (
            f"the rounding of float64 makes the corrections grow again after level {level}, so finer ones are left out"
        )
    return (
        f"the rounding of float32 makes the corrections grow again after level {level}, so finer ones are left out; "
        'to go further, compute in float64, with jax.config.update("jax_enable_x64", True)'
    )


def biased(design: Design, estimate: Estimate, tolerance: np.ndarray) -> Stop:
    """Nothing finer is to be had."""
    if stop := design.divergence(estimate):
        return stop
    worst = np.argmax(divide(estimate.bias.size, tolerance, np.inf))
    finest, remedy = design.limit(estimate)
    entry = design.layout.names(np.arange(len(tolerance)) == worst)
    return Stop(
        False,
        f"{finest} a bias of {estimate.bias.size[worst]:.2g} in {entry}, too much for the tolerance "
        f"{tolerance[worst]:.2g}; {remedy}",
    )


def budget_spent(design: Design, target: Target, estimate: Estimate, tolerance: np.ndarray) -> Stop:
    if not target.has_tolerance:
        return design.divergence(estimate) or Stop(True, "spent the budget")
    excess = divide(np.hypot(estimate.stderr, estimate.bias.size), tolerance, np.inf).max()
    if excess <= 1 and not estimate.bias.stalled.any():
        return REACHED
    where = f"with the error at {excess:.3g} times the tolerance" if excess < np.inf else "before any failure or event"
    return Stop(False, f"budget={target.budget:g} ran out {where}; raise it")
