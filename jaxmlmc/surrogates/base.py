"""The interface of a surrogate, and what its implementations share.

A *fit* is one regression: one target, on the rows that one mask selects. A surrogate makes many fits at once.
"""

import abc
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxmlmc.common.types import Key

Predictor: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""A function from inputs ``(rows, inputs)`` to the predictions of every fit, ``(fits, rows)``."""


class Surrogate(abc.ABC):
    """A regression method that makes many fits at once, each to its own target on its own rows."""

    @abc.abstractmethod
    def fit(self, x: np.ndarray, y: np.ndarray, masks: np.ndarray, z: np.ndarray, key: Key) -> Predictor:
        """Fit ``y[i]`` on the rows that ``masks[i]`` selects. Fit ``i`` must not depend on any other row.

        Args:
            x: Inputs ``(rows, inputs)``, with the rows in random order.
            y: Targets ``(fits, rows)``.
            masks: Booleans ``(fits, rows)``.
            z: Some more inputs, without outputs, to take units from.
            key: A JAX key.

        Returns:
            A function from inputs ``(n, inputs)`` to predictions ``(fits, n)``.
        """


def mean_and_deviation(x: np.ndarray, masks: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the standard deviation of ``x`` along its last axis, over the places where ``masks`` holds.

    A constant gets a deviation of 1, so that it is always safe to divide by the deviation.
    """
    low = x.min(-1, where=masks, initial=np.inf)
    high = x.max(-1, where=masks, initial=-np.inf)
    varies = high > low
    span = np.where(varies, high - low, 1)
    scaled = (x - low[..., None]) / span[..., None]
    mean = low + span * scaled.mean(-1, where=masks)
    deviation = np.where(varies, span * scaled.std(-1, where=masks), 1)
    return mean, deviation


class PaddedBatch(NamedTuple):
    """The numbers of the fits in one batch. The first ``size`` are real, and the rest repeat them as padding."""

    members: np.ndarray
    size: int


def padded_batches(fits: np.ndarray, batch_size: int) -> Iterator[PaddedBatch]:
    """Yield the numbers in ``fits`` in batches of exactly ``batch_size``, so that one compiled shape serves all."""
    for start in range(0, len(fits), batch_size):
        members = fits[start : start + batch_size]
        yield PaddedBatch(np.resize(members, batch_size), len(members))
