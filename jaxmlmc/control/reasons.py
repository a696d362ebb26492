"""Why a run ends, in words that name the way out."""

import numpy as np

from jaxmlmc.control.design import Assessment, Counts, Design, Stop
from jaxmlmc.control.target import Target
from jaxmlmc.kernels import tf32
from jaxmlmc.stats.arrays import divide

REACHED = Stop(True, "reached the tolerance")
COST_LIMIT = 1e11
"""Without a budget, a run that would cost more than this many of its first samples, about a day's work for a cheap
model, stops before it spends them."""
_SETTLED = 2**11  # samples before which a denominator near 0 by chance can make a statistic look out of reach
_SEARCH, _SEARCH_BLACK_BOX = 2**24, 2**14  # samples in which a relative tolerance looks for a value other than 0


def out_of_reach(design: Design, target: Target, now: Assessment, spent: float) -> Stop | None:
    """Ends a run whose tolerance rounding, the default limit on cost, or the design's own obstacle rules out."""
    hopeful = design.tolerance(target, np.abs(now.value) + 2 * now.stderr)
    if (coarse := (now.table.resolution > hopeful) & (hopeful > 0)).any():
        return rounding(design, coarse)
    if target.budget is not None:
        return None
    if now.obstacle is not None:
        return Stop(False, f"{now.obstacle}; pass budget= to go on anyway")
    missing = (design.tolerance(target, now.value) == 0) & (now.stderr > 0)
    if missing.any() and now.count[0] >= (_SEARCH_BLACK_BOX if design.model.simulator else _SEARCH):
        return Stop(
            False,
            f"the estimate of {design.layout.names(missing)} is still 0 after {now.count[0]:,.0f} outcomes, so rtol "
            "cannot be met; give rmse as well, or pass budget= to search further",
        )
    if design.statistic.name != "mean" and spent <= _SETTLED * now.cost[0]:
        return None
    return too_dear(design, target, now, max(design.least_cost(now, hopeful), spent), {})


def too_dear(design: Design, target: Target, now: Assessment, cost: float, counts: Counts) -> Stop | None:
    """Ends a run that would go beyond the default limit on ``cost``, or beyond the end of its streams."""
    if max(counts.values(), default=0) > design.pace.most:
        return Stop(False, f"the target needs more than {design.pace.most:,} points in a replicate; raise replicates")
    limit = COST_LIMIT * min(design.sample_cost(now, now.rows[0]), cost / max(sum(counts.values()), 1))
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


def rough_products(design: Design, now: Assessment, stop: Stop) -> str | None:
    """For a run on an accelerator that has failed, or whose error bar is below what TF32 may do to its value."""
    is_fine = np.hypot(now.stderr, now.bias.size) < tf32.EPS / 2 * np.abs(now.value)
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
        "model does not seem to converge; check it with ml.diagnose, or set max_level to look further",
    )


def biased(design: Design, now: Assessment, tolerance: np.ndarray) -> Stop:
    """Nothing finer is to be had."""
    if stop := design.divergence(now):
        return stop
    worst = np.argmax(divide(now.bias.size, tolerance, np.inf))
    finest, remedy = design.limit(now)
    entry = design.layout.names(np.arange(len(tolerance)) == worst)
    return Stop(
        False,
        f"{finest} a bias of {now.bias.size[worst]:.2g} in {entry}, too much for the tolerance "
        f"{tolerance[worst]:.2g}; {remedy}",
    )


def budget_spent(design: Design, target: Target, now: Assessment, tolerance: np.ndarray) -> Stop:
    if not target.has_tolerance:
        return design.divergence(now) or Stop(True, "spent the budget")
    excess = divide(np.hypot(now.stderr, now.bias.size), tolerance, np.inf).max()
    if excess <= 1 and not now.bias.stalled.any():
        return REACHED
    where = f"with the error at {excess:.3g} times the tolerance" if excess < np.inf else "before any failure or event"
    return Stop(False, f"budget={target.budget:g} ran out {where}; raise it")
