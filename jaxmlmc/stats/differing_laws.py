"""Whether two tables of inputs are plainly samples from different laws."""

from typing import NamedTuple

import numpy as np

from jaxmlmc.stats.array_namespace import divide

FALSE_ALARMS = 1e-4
"""An upper bound on the chance of an alarm when both tables have the same law."""
ONE_SIDED_TESTS = 8
"""``FALSE_ALARMS`` is shared among this many kinds of test: four scores, each of which may be too high or too low."""
ROWS = 1024
"""The number of rows of each table that are compared."""
MAX_SCORE = 3.0
"""A value is clipped to this many mean absolute deviations from the mean, so that one outlier raises no alarm."""
LEAST_SHIFT = 0.1
"""The least shift of a score that raises an alarm, in its standard deviations. Less is not plain, however sure."""
NEGLIGIBLE_VARIANCE = 1e-20
"""Scores are of order 1, so one with no more variance than this is constant but for rounding."""


class Reservoir:
    """A uniform sample of up to ``ROWS`` rows from a sequence of tables, which is held in ``rows``.

    Each row is given a random number, and the rows with the smallest numbers so far are kept.
    """

    def __init__(self, columns: int) -> None:
        self.rows = np.empty((0, columns))
        self._priorities = np.empty(0)
        self._rng = np.random.default_rng(0)

    def add(self, table: np.ndarray) -> None:
        """Give each row of ``table`` the same chance to be in the sample as each earlier row has."""
        priorities = np.r_[self._priorities, self._rng.random(len(table))]
        kept = np.argpartition(priorities, min(ROWS, len(priorities) - 1))[:ROWS]
        held = len(self.rows)
        kept_old = kept[kept < held]
        kept_new = kept[kept >= held]
        if len(kept_new):
            self.rows = np.r_[self.rows[kept_old], table[kept_new - held]]
            self._priorities = priorities[np.r_[kept_old, kept_new]]


class Drift(NamedTuple):
    """How two tables differ in location or spread.

    Attributes:
        columns: For each column, whether it differs.
        overall: Whether the rows as a whole differ.
    """

    columns: np.ndarray
    overall: bool


def drifted(first: np.ndarray, second: np.ndarray) -> Drift:
    """Test whether two tables of shape ``(rows, columns)`` differ in location or spread.

    Four *scores* are tested: each clipped standardised value, its absolute value, and the mean of either along a row.
    """
    smaller, larger = sorted((first, second), key=len)
    location = _clipped_standardised(np.r_[smaller, larger])
    spread = np.abs(location)

    def differs(scores: np.ndarray) -> np.ndarray:
        return _first_rows_differ(scores, len(smaller))

    def row_means_differ(scores: np.ndarray) -> bool:
        return bool(differs(scores.mean(1, keepdims=True))[0])

    return Drift(
        columns=differs(location) | differs(spread), overall=row_means_differ(location) or row_means_differ(spread)
    )


def _clipped_standardised(values: np.ndarray) -> np.ndarray:
    """Centre each column, divide it by its mean absolute deviation, and clip it. This overwrites ``values``."""
    values -= values[0].copy()  # A constant column becomes exactly 0, whatever the rounding of its mean.
    values -= values.mean(0)
    values *= divide(1.0, np.abs(values).mean(0))
    return np.clip(values, -MAX_SCORE, MAX_SCORE, out=values)


def _first_rows_differ(scores: np.ndarray, count: int) -> np.ndarray:
    """Return, for each column of ``scores``, whether its mean on the first ``count`` rows plainly differs from all.

    If the laws agree, those rows are a random subset of all rows. By Bernstein's inequality, the sum of their centred
    scores then exceeds ``t`` with probability at most ``exp(-(t**2 / 2) / (count * variance + largest * t / 3))``.
    """
    rows, columns = scores.shape
    centred = scores - scores.mean(0)
    total = np.abs(centred[:count].sum(0))
    variance = np.einsum("ij,ij->j", centred, centred) / rows
    largest = np.maximum(centred.max(0), -centred.min(0))
    bernstein_exponent = divide(total**2 / 2, count * variance + largest * total / 3)
    is_significant = bernstein_exponent > np.log(ONE_SIDED_TESTS * columns / FALSE_ALARMS)
    is_large = (total > LEAST_SHIFT * count * np.sqrt(variance)) & (variance > NEGLIGIBLE_VARIANCE)
    return is_large & is_significant
