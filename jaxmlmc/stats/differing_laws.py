"""Whether two samples are plainly from different laws."""

import numpy as np

from jaxmlmc.stats.array_namespace import divide

FALSE_ALARMS = 1e-4
"""An upper bound on the chance of an alarm when both samples have the same law."""
ROWS = 1024
"""Rows of each sample that are compared."""
_CLIP = 3.0  # mean absolute deviations: bounds a score, so that one outlier raises no alarm
_LEAST_SHIFT = 0.1  # in standard deviations of a score; less is not plain, however sure


class Reservoir:
    """A uniform sample of ``ROWS`` rows from a stream of tables."""

    def __init__(self, columns: int) -> None:
        self.rows = np.empty((0, columns))
        self._tickets = np.empty(0)
        self._rng = np.random.default_rng(0)

    def add(self, table: np.ndarray) -> None:
        tickets = np.r_[self._tickets, self._rng.random(len(table))]
        kept = np.argpartition(tickets, min(ROWS, len(tickets) - 1))[:ROWS]
        held = len(self.rows)
        old, new = kept[kept < held], kept[kept >= held]
        if len(new):
            self.rows = np.r_[self.rows[old], table[new - held]]
            self._tickets = tickets[np.r_[old, new]]


def drifted(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, bool]:
    """The columns that differ in location or spread, and whether the rows as a whole do.

    A score is a clipped standardised value, its size, or the mean of either along a row. If the laws agree, the
    smaller sample is a random subset of the pooled rows, and Bernstein's inequality bounds the sum of each score on it.
    """
    first, second = sorted((first, second), key=len)
    values = np.r_[first, second]
    values -= values[0].copy()
    values -= values.mean(0)
    values *= divide(1.0, np.abs(values).mean(0))
    clipped = np.clip(values, -_CLIP, _CLIP, out=values)
    alarms = []
    for score in (clipped, np.abs(clipped)):
        for part in (score, score.mean(1, keepdims=True)):
            centred = part - part.mean(0)
            total = np.abs(centred[: len(first)].sum(0))
            variance = np.einsum("ij,ij->j", centred, centred) / len(part)
            reach = np.maximum(centred.max(0), -centred.min(0))
            observed_bias = divide(total**2 / 2, len(first) * variance + reach * total / 3)
            plain = (total > _LEAST_SHIFT * len(first) * np.sqrt(variance)) & (variance > 1e-20)
            alarms.append(plain & (observed_bias > np.log(8 * part.shape[1] / FALSE_ALARMS)))
    return alarms[0] | alarms[2], bool(alarms[1][0] or alarms[3][0])
