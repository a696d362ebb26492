"""Finds columns that cannot be inputs drawn from one law: row numbers, ids, and columns whose range differs."""

import numpy as np

MIN_ROWS_TO_JUDGE = 16
"""The fewest rows of ``z`` in which a column can be taken for row numbers. Fewer could be distinct and in order by
chance. Needed by ``test_whole_inputs_are_not_taken_for_ids``."""
MIN_EXPECTED_REPEATS = 14
"""The repeats that random draws must be expected to have, before a column without any is taken for ids. So many all
fail to happen once in a million times. Needed by ``test_whole_inputs_are_not_taken_for_ids``."""
MIN_SHARE_OUT_OF_RANGE = 0.25
"""The share of ``z`` that must lie beyond the runs before a column is reported. With less, a surrogate hardly
extrapolates. Needed by ``test_a_column_out_of_range_is_seen_in_few_runs``."""


def are_row_numbers(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return for each column whether it numbers the rows.

    Such a column holds distinct whole numbers in both tables. In ``z`` they are in order, or so dense that draws from
    one law would have repeated a value.

    Args:
        x: The inputs of the runs, ``(runs, columns)``.
        z: The first of the inputs that were not run, ``(rows, columns)``.
    """
    found = np.zeros(x.shape[1], bool)
    if len(z) < MIN_ROWS_TO_JUDGE:
        return found
    # Among n draws from k equally likely values, about n**2 / (2 k) pairs are equal.
    widest_dense_range = max(len(z), len(z) ** 2 / 2 / MIN_EXPECTED_REPEATS)
    is_whole = (x % 1 == 0).all(0) & (z % 1 == 0).all(0)
    for column in np.flatnonzero(is_whole):
        values = z[:, column]
        steps = np.diff(values)
        is_distinct = _has_no_repeats(x[:, column]) and _has_no_repeats(values)
        is_in_order = (steps > 0).all() or (steps < 0).all()
        is_dense = np.ptp(values) < widest_dense_range
        found[column] = is_distinct and (is_in_order or is_dense)
    return found


def _has_no_repeats(values: np.ndarray) -> bool:
    return len(np.unique(values)) == len(values)


def are_out_of_range(x: np.ndarray, z: np.ndarray, false_alarms: float) -> np.ndarray:
    """Return for each column whether more of ``z`` lies outside the range of ``x`` than one law would put there.

    If ``k`` of ``m`` rows lie outside the range of ``n``, they split between its two ends in one of ``k + 1`` ways, and
    each has at most the probability ``C(n + m - k, n) / C(n + m, n)``.

    Args:
        x: A table ``(n, columns)``.
        z: A table ``(m, columns)``.
        false_alarms: The chance that is allowed of reporting any column, if both tables have one law.
    """
    n = len(x)
    m = len(z)
    outside = ((z < x.min(0)) | (z > x.max(0))).sum(0)
    # The ratio of the binomial coefficients is the product of (m - i) / (m - i + n) over i < k.
    remaining = m - np.arange(m)
    log_chance_of_one_split = np.r_[0, np.log(remaining / (remaining + n)).cumsum()]
    log_chance = log_chance_of_one_split[outside] + np.log(outside + 1)
    is_unlikely = log_chance < np.log(false_alarms / x.shape[1])
    return (outside > MIN_SHARE_OUT_OF_RANGE * m) & is_unlikely
