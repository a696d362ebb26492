"""Notices corrections that grow again on fine levels, where rounding or an instability has taken over.

A term is measured by its mean square, ``mean**2 + variance``. Growth must show between a high estimate of an earlier
term's and a low estimate of a later one's.
"""

from typing import Literal, NamedTuple

import numpy as np

BLOW_UP = 1e3
"""A correction that is this many times as large as the output has been cannot belong to a scheme that converges.
Needed by ``test_a_scheme_that_blows_up_keeps_the_earlier_estimate``."""
RISES = 3
"""A feature that a grid is just beginning to resolve makes the corrections rise for two levels, so it takes this many
rises in a row to give up. Needed by ``test_a_narrow_source_is_found``."""
CLEAR_CHANGE = 2
"""The factor by which the mean square must have fallen to its least, and by which it must have grown since."""
FIRST_LEVEL_TO_BLOW_UP = 3
"""A blow-up counts only after two corrections have been seen to fall, so this is the first level that can have one."""
FEWEST_TERMS_FOR_GROWTH = 5
"""A fall and a later rise take this many terms: the output, a first correction, a smaller pair, and a larger one."""


class Growth(NamedTuple):
    """Corrections that have grown after they had been falling.

    Attributes:
        last_sound: The position of the last term before they grew.
        components: For each output component, whether its corrections have grown.
        cause: What the growth looks like.
    """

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
    """Return how the corrections have grown significantly after falling, or ``None`` if they have not.

    All arrays have shape ``(terms, components)``.

    Args:
        mean: The terms of the sum in one direction, the coarsest level's output first.
        variance: Their sample variances.
        cautious_variance: High estimates of those variances.
        degrees: The degrees of freedom of the sample variances.
        rounding: The most that rounding may move each level's output by.
        is_patient: Whether to follow corrections that grow slowly, as a model with ``max_level`` asks for.
    """
    high_square = mean**2 + cautious_variance
    mean_square = mean**2 + variance
    blow_up = _find_blow_up(mean_square, high_square)
    if blow_up is not None:
        return blow_up
    if len(mean) < FEWEST_TERMS_FOR_GROWTH:
        return None
    relative_error = np.sqrt(2 / degrees)
    low_square = mean_square * np.maximum(1 - relative_error, 0)
    return _find_gradual_growth(low_square, high_square, rounding, is_patient=is_patient)


def _find_blow_up(mean_square: np.ndarray, high_square: np.ndarray) -> Growth | None:
    """Find the first correction that is ``BLOW_UP`` times as large as the output, after sound ones before it."""
    output_square = high_square[0]
    for level in range(FIRST_LEVEL_TO_BLOW_UP, len(mean_square)):
        was_small = (high_square[1:level] < output_square).all(0)
        was_falling = high_square[2] < high_square[1]
        blows_up = was_small & was_falling & (mean_square[level] > BLOW_UP**2 * output_square)
        if blows_up.any():
            return Growth(last_sound=level - 1, components=blows_up, cause="instability")
    return None


def _find_gradual_growth(
    low_square: np.ndarray, high_square: np.ndarray, rounding: np.ndarray, *, is_patient: bool
) -> Growth | None:
    """Find corrections that fell to a least mean square, which the finest one clearly exceeds.

    The cause is rounding if that can explain all terms from the least on. Otherwise it is an instability if they keep
    rising, unless the caller ``is_patient``.
    """
    terms = len(high_square)
    # One correction may be small because two terms cancel, so the least is taken over pairs of neighbours.
    larger_of_pairs = np.maximum(high_square[1:-2], high_square[2:-1])
    least_square = larger_of_pairs.min(0)
    least_position = 2 + larger_of_pairs.argmin(0)  # This is the finer term of that pair.

    first_square = high_square[1]
    has_fallen = (first_square > CLEAR_CHANGE * least_square) & (first_square > high_square[2])
    was_above_rounding = first_square > rounding[1] ** 2
    has_risen = (low_square[-1] > CLEAR_CHANGE * least_square) & (least_square > 0)
    has_grown = has_fallen & was_above_rounding & has_risen

    is_before_least = np.arange(terms)[:, None] < least_position
    is_rounding = has_grown & (is_before_least | (low_square < rounding**2)).all(0)
    keeps_rising = (low_square[-RISES:] > high_square[-RISES - 1 : -1]).all(0) & (least_position <= terms - RISES)
    components = is_rounding if is_patient else is_rounding | (has_grown & keeps_rising)
    if not components.any():
        return None
    return Growth(
        last_sound=int(least_position[components].max()),
        components=components,
        cause="rounding" if is_rounding.any() else "instability",
    )
