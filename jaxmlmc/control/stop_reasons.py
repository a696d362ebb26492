"""Why a run ends, in words that name the way out."""

import numpy as np

from jaxmlmc.control.design import Design, allowed_error
from jaxmlmc.control.run_summary import Stop
from jaxmlmc.control.running_estimate import Counts, Estimate
from jaxmlmc.control.target import Target
from jaxmlmc.stats.array_namespace import divide

REACHED = Stop(True, "reached the tolerance")
COST_LIMIT = 1e11
"""Without a budget, a run that would cost more than this many of its first samples, about a day's work for a cheap
model, stops before it spends them."""
SAMPLES_TO_SETTLE = 2**11
"""Before so many samples, a denominator that is near 0 by chance can make a statistic look out of reach."""
SEARCH_FOR_A_VALUE, SEARCH_IN_A_BLACK_BOX = 2**24, 2**14
"""The samples in which a relative tolerance looks for a value other than 0, in a traced model and in a black box."""

RARE_KURTOSIS = 300
"""From this kurtosis on, an output is taken for a rare event: one outcome in so many carries it."""
HUGE_COUNT, HUGE_COUNT_IN_A_BLACK_BOX = 1e7, 3e4
"""The samples of a rare event from which importance sampling would save nearly all of a run's time."""

_USE_FLOAT64 = 'compute in float64, with jax.config.update("jax_enable_x64", True)'


def out_of_reach(design: Design, target: Target, estimate: Estimate, spent: float) -> Stop | None:
    """Return a stop if rounding, the default limit on cost, or the design's own obstacle rules out the tolerance."""
    tolerance = allowed_error(design, target, estimate.largest_plausible_value)
    is_below_rounding = (np.asarray(estimate.levels.resolution) > tolerance) & (tolerance > 0)
    if is_below_rounding.any():
        return rounding(design, is_below_rounding)
    if target.budget is not None:
        return None
    if estimate.obstacle is not None:
        return Stop(False, f"{estimate.obstacle}; pass budget= to go on anyway")
    if stop := _still_zero(design, target, estimate):
        return stop
    if design.statistic.name != "mean" and spent <= SAMPLES_TO_SETTLE * estimate.cost[0]:
        return None
    return too_dear(design, target, estimate, max(design.allocator.least_cost(estimate, tolerance), spent), {})


def _still_zero(design: Design, target: Target, estimate: Estimate) -> Stop | None:
    """Return a stop if a relative tolerance has searched for long enough for a value other than 0."""
    is_zero = (allowed_error(design, target, estimate.value) == 0) & (estimate.stderr > 0)
    longest_search = SEARCH_IN_A_BLACK_BOX if design.model.simulator else SEARCH_FOR_A_VALUE
    if not is_zero.any() or estimate.count[0] < longest_search:
        return None
    return Stop(
        False,
        f"the estimate of {design.layout.names(is_zero)} is still 0 after {estimate.count[0]:,.0f} outcomes, so "
        "rtol cannot be met; give rmse as well, or pass budget= to search further",
    )


def too_dear(design: Design, target: Target, estimate: Estimate, cost: float, counts: Counts) -> Stop | None:
    """Return a stop if a total ``cost`` is beyond the default limit, or ``counts`` beyond the end of their streams."""
    max_samples = design.allocator.rules.max_samples
    if max(counts.values(), default=0) > max_samples:
        return Stop(False, f"the target needs more than {max_samples:,} points in a replicate; raise replicates")
    average_sample_cost = cost / max(sum(counts.values()), 1)
    limit = COST_LIMIT * min(design.costs.of_sample(estimate, estimate.terms[0]), average_sample_cost)
    if target.budget is None and cost > limit:
        hint = "; the mean may be 0, so give rmse as well as rtol" if target.rmse is None else ""
        return Stop(
            False,
            f"the tolerance would cost at least {cost:.2g}, above the default limit of {limit:.2g}; loosen it, or pass "
            f"budget= to spend that much{hint}",
        )
    return None


def rounding(design: Design, components: np.ndarray) -> Stop:
    """Say that rounding keeps these components from the tolerance."""
    names = design.layout.names(components)
    cause = f"the tolerance or the level differences of {names} are down at the rounding error"
    if _is_in_float64(design):
        return Stop(False, f"{cause} of float64; loosen the tolerance, or subtract a known offset inside the model")
    return Stop(False, f"{cause} of its type; {_USE_FLOAT64}")


def stalled(design: Design, components: np.ndarray, level: int, where: str = "") -> Stop:
    """Say that the corrections have not begun to fall by ``level``. ``where`` may name a direction."""
    return Stop(
        False,
        f"{where}the corrections to {design.layout.names(components)} have not begun to fall by level {level}, so the "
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
    effect = f"makes the corrections grow again after level {level}, so finer ones are left out"
    if _is_in_float64(design):
        return f"the rounding of float64 {effect}"
    return f"the rounding of float32 {effect}; to go further, {_USE_FLOAT64}"


def biased(design: Design, estimate: Estimate, tolerance: np.ndarray) -> Stop:
    """Say that the bias is too large for the tolerance, and that nothing finer is to be had."""
    if stop := design.refinement.divergence(estimate):
        return stop
    worst = np.argmax(divide(estimate.bias.size, tolerance, np.inf))
    component = design.layout.names(np.arange(len(tolerance)) == worst)
    limit = design.refinement.limit(estimate)
    return Stop(
        False,
        f"{limit.cause} a bias of {estimate.bias.size[worst]:.2g} in {component}, too much for the tolerance "
        f"{tolerance[worst]:.2g}; {limit.remedy}",
    )


def budget_spent(design: Design, target: Target, estimate: Estimate, tolerance: np.ndarray) -> Stop:
    """Say how the run stands at the end of its budget. It has converged unless it has missed a tolerance."""
    if not target.has_tolerance:
        return design.refinement.divergence(estimate) or Stop(True, "spent the budget")
    excess = divide(estimate.rmse, tolerance, np.inf).max()
    if excess <= 1 and not estimate.bias.stalled.any():
        return REACHED
    where = f"with the error at {excess:.3g} times the tolerance" if excess < np.inf else "before any event was seen"
    return Stop(False, f"budget={target.budget:g} ran out {where}; raise it")


def advice_on_rare_event(design: Design, estimate: Estimate, count: float, *, has_failed: bool = False) -> str | None:
    """Name ``importance=True`` to a run of a rare event that has failed, or that needs a huge ``count``."""
    if design.method not in ("mc", "mlmc", "failure_probability") or design.statistic.name != "mean":
        return None
    is_unseen = (estimate.value == 0).all() and estimate.count[0] >= RARE_KURTOSIS
    is_rare = is_unseen or (np.nan_to_num(estimate.levels.kurtosis[0]) > RARE_KURTOSIS).any()
    is_huge = count >= (HUGE_COUNT_IN_A_BLACK_BOX if design.model.simulator else HUGE_COUNT)
    if is_rare and (is_huge or has_failed):
        return "few outcomes matter here, so importance=True, which learns where to sample, may cost far less"
    return None


def _is_in_float64(design: Design) -> bool:
    return bool(design.model.layout.eps < np.finfo(np.float32).eps)
