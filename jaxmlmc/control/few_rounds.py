"""The sample counts of a run whose rounds are dear, since each ends in a wait for the user or for the last worker.

The algorithm is that of ``adaptive_algorithm.py``, in longer strides. After the pilots, a stage brings the standard
error *near* the tolerance, at about a third of the whole cost. The next round aims at the tolerance itself, on the
levels that are then expected to be needed. Whether it has got there is judged as in any other run.
"""

from collections.abc import Sequence

import numpy as np

from jaxmlmc.control.refinement import NewSamples
from jaxmlmc.control.run_so_far import RunSoFar
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.stats import level_choices
from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.level_choices import MAX_BIAS_SHARE, USUAL_BIAS_SHARE, VARIANCE_MARGIN

NEAR = 2.0
"""From a standard error of this many tolerances, one round goes all the way. Needed by
``test_mlmc_takes_five_rounds_at_little_more_cost``."""
STAGE = 0.9 * NEAR
"""The standard error that a stage aims at, in tolerances. It is a little below ``NEAR``, so as to get there."""
LONGER_STRIDE = 3
"""A stage may cut the standard error by this multiple of the design's ``max_gain``. Needed by
``test_mlmc_takes_five_rounds_at_little_more_cost``."""
CLOSING_MARGIN = 0.86
"""Once the standard error is within the tolerance, a round aims at this share of the allowed variance, so that it is
the last. Needed by ``test_mlmc_takes_five_rounds_at_little_more_cost``."""
SURPLUS = 1.5
"""The factor by which a round exceeds what a forecast asks for, where falling short would take another round: the
variance of a new term, and the samples that a heavy tail needs. Needed by ``test_sobol_takes_seven_rounds``."""
MAX_GROWTH = 16
"""A round multiplies a count by this at most, to make a variance or a bias trustworthy."""


def is_near(so_far: RunSoFar) -> bool:
    """Return whether rounds are dear, and the next one may aim at the tolerance."""
    return so_far.rounds_are_dear and bool((so_far.estimate.stderr <= NEAR * so_far.tolerance).all())


def waits_for_samples(so_far: RunSoFar) -> bool:
    """Return whether to put off new levels, since a stage is due anyway and the variances cannot be believed yet."""
    is_untrusted = (so_far.trusted_counts > so_far.estimate.count).any()
    return so_far.rounds_are_dear and bool(is_untrusted) and not is_near(so_far)


def next_counts(so_far: RunSoFar, bias: np.ndarray, additions: Sequence[NewSamples] = ()) -> Counts:
    """Return the counts of the present terms, and of those ``additions`` whose variance has a forecast.

    ``bias`` is what all these terms together are expected to leave.
    """
    estimate = so_far.estimate
    allowed = margin(so_far) * _next_stderr(so_far, bias) ** 2
    least = _least_counts(so_far)
    new_counts, new_variance = _allocate_new_terms(so_far, additions, allowed, least)
    # New terms are sized for a larger variance than they take from the others, who always keep a tenth.
    left = np.maximum(allowed - new_variance, allowed / 10)
    return {**so_far.design.allocator.counts(estimate, left, least, None), **new_counts}


def margin(so_far: RunSoFar) -> float:
    """Return the share of the allowed variance that the next round aims at."""
    return CLOSING_MARGIN if so_far.rounds_are_dear and _is_closing(so_far) else VARIANCE_MARGIN


def _is_closing(so_far: RunSoFar) -> bool:
    return bool((so_far.estimate.stderr <= so_far.tolerance).all())


def _next_stderr(so_far: RunSoFar, bias: np.ndarray) -> np.ndarray:
    """Return the standard error that the round aims at: what ``bias`` leaves of the tolerance, or that of a stage.

    A bias above the usual share may yet be cut by a finer level, so no samples are bought on its word.
    """
    tolerance = so_far.tolerance
    if is_near(so_far) and (bias <= MAX_BIAS_SHARE * tolerance).all():
        return np.sqrt(tolerance**2 - np.minimum(bias, USUAL_BIAS_SHARE * tolerance) ** 2)
    max_gain = LONGER_STRIDE * so_far.design.allocator.rules.max_gain
    furthest = so_far.hopeful_tolerance * (STAGE if np.isfinite(max_gain) else 1)
    return level_choices.next_stderr(so_far.estimate.stderr, tolerance, furthest, max_gain)


def _least_counts(so_far: RunSoFar) -> np.ndarray:
    """Return the present counts, raised where a variance cannot be believed yet."""
    count, trusted = so_far.estimate.count, so_far.trusted_counts
    wanted = np.ceil(SURPLUS * trusted) if _is_closing(so_far) else trusted
    return np.where(trusted > count, np.minimum(wanted, MAX_GROWTH * count), count)


def _allocate_new_terms(
    so_far: RunSoFar, additions: Sequence[NewSamples], allowed: np.ndarray, least: np.ndarray
) -> tuple[Counts, np.ndarray]:
    """Return the counts of the additions that have a forecast, and the variance that they will add to the estimate.

    They are allocated together with the present terms, which have ``least`` samples or more.
    """
    estimate = so_far.estimate
    forecast = [addition for addition in additions if addition.variance is not None]
    if not forecast:
        return {}, np.zeros_like(allowed)
    variance = np.nan_to_num([addition.variance for addition in forecast])
    cost = np.array([so_far.sample_cost(addition.name) for addition in forecast])
    rules = so_far.design.allocator.rules
    pilots = level_choices.pilot_size(cost, so_far.expected_cost, rules.pilot)

    all_variances = np.r_[np.abs(np.nan_to_num(estimate.variance)), SURPLUS * variance]
    counts = allocate(all_variances / allowed, np.r_[estimate.cost, cost], np.r_[least, pilots])[len(least) :]
    counts = np.minimum(counts, [addition.most for addition in forecast])
    if rules.points != 1:  # The counts of scrambled points are powers of 2.
        counts = 2 ** np.floor(np.log2(counts))
    by_name = {addition.name: count for addition, count in zip(forecast, counts, strict=True)}
    return by_name, (1 / counts) @ variance
