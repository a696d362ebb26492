"""Notices corrections that grow again on fine levels, where rounding or an instability has taken over."""

from typing import Literal, NamedTuple

import numpy as np

BLOW_UP = 1e3
"""A correction that is this many times as large as the output has been cannot belong to a scheme that converges.
Needed by ``test_a_scheme_that_blows_up_keeps_the_earlier_estimate``."""
RISES = 3
"""A feature that a grid is just beginning to resolve makes the corrections rise for two levels, so it takes this many
rises in a row to give up. Needed by ``test_a_narrow_source_is_found``."""


class Growth(NamedTuple):
    """The corrections to some ``components`` have grown since term ``last_sound``, for this ``cause``."""

    last_sound: int
    components: np.ndarray
    cause: Literal["rounding", "instability"]


def find_growth(
    mean: np.ndarray,
    variance: np.ndarray,
    cautious_variance: np.ndarray,
    degrees: np.ndarray,
    rounding: np.ndarray,
    *,
    is_patient: bool,
) -> Growth | None:
    """Say whether the finest correction is significantly larger than an earlier one, to which they had been falling.

    Args:
        mean: The terms of the sum in one direction, the coarsest level's output first.
        variance: Their sample variances.
        cautious_variance: High estimates of those variances.
        degrees: The degrees of freedom of the sample variances.
        rounding: The most that rounding may move each level's output by.
        is_patient: Whether to follow corrections that grow slowly, as a model with ``max_level`` asks for.
    """
    high = mean**2 + cautious_variance
    for level in range(3, len(mean)):
        was_sound = (high[1:level] < high[0]).all(0) & (high[2] < high[1])
        if (blows_up := was_sound & (mean[level] ** 2 + variance[level] > BLOW_UP**2 * high[0])).any():
            return Growth(level - 1, blows_up, "instability")
    if len(mean) < 5:
        return None
    low = (mean**2 + variance) * np.maximum(1 - np.sqrt(2 / degrees), 0)
    # One correction may be small because two terms cancel, so the least is taken over pairs of neighbours.
    of_pairs = np.maximum(high[1:-2], high[2:-1])
    smallest, at = of_pairs.min(0), 2 + of_pairs.argmin(0)
    has_fallen = (high[1] > 2 * smallest) & (high[1] > high[2]) & (high[1] > rounding[1] ** 2)
    has_grown = has_fallen & (low[-1] > 2 * smallest) & (smallest > 0)
    is_before = np.arange(len(mean))[:, None] < at
    is_rounding = has_grown & (is_before | (low < rounding**2)).all(0)
    keeps_rising = (low[-RISES:] > high[-RISES - 1 : -1]).all(0) & (at <= len(mean) - RISES)
    is_unstable = has_grown & keeps_rising & (not is_patient)
    if not (components := is_rounding | is_unstable).any():
        return None
    return Growth(int(at[components].max()), components, "rounding" if is_rounding.any() else "instability")
