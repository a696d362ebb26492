"""Finds columns that are no inputs of one law: row numbers, ids, and columns whose range differs between the tables."""

import numpy as np

# Fewer rows than this could be distinct and in order by chance, and so many expected repeats all fail to happen once
# in a million times. Both are needed by test_whole_inputs_are_not_taken_for_ids.
_FEWEST_ROWS, _EXPECTED_REPEATS = 16, 14
# With less of the large table than this beyond the runs, a surrogate hardly extrapolates. Needed by
# test_a_column_out_of_range_is_seen_in_few_runs.
_LEAST_OUTSIDE = 0.25


def are_row_numbers(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return for each column whether it numbers the rows, given the runs ``x`` and the first rows of ``z``.

    Such a column holds distinct whole numbers in both. In ``z`` they are in order, or so dense that draws from one law
    would have repeated a value.
    """
    is_id = (x % 1 == 0).all(0) & (z % 1 == 0).all(0) & (len(z) >= _FEWEST_ROWS)
    for column in np.flatnonzero(is_id):
        own, steps = z[:, column], np.diff(z[:, column])
        is_distinct = all(len(np.unique(each)) == len(each) for each in (x[:, column], own))
        is_dense = np.ptp(own) < max(len(own), len(own) ** 2 / 2 / _EXPECTED_REPEATS)
        is_id[column] = is_distinct and ((steps > 0).all() or (steps < 0).all() or is_dense)
    return is_id


def are_out_of_range(x: np.ndarray, z: np.ndarray, false_alarms: float) -> np.ndarray:
    """Return for each column whether more of ``z`` lies outside the range of ``x`` than one law would put there.

    If ``k`` of ``m`` rows lie outside the range of ``n``, they split between its two ends in one of ``k + 1`` ways, and
    each has at most the probability ``C(n + m - k, n) / C(n + m, n)``.
    """
    n, m = len(x), len(z)
    outside = ((z < x.min(0)) | (z > x.max(0))).sum(0)
    remaining = m - np.arange(m)
    log_chance = np.r_[0, np.log(remaining / (remaining + n)).cumsum()][outside] + np.log(outside + 1)
    return (outside > _LEAST_OUTSIDE * m) & (log_chance < np.log(false_alarms / x.shape[1]))
