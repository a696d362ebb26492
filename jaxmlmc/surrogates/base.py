"""The interface of a surrogate, and what its implementations share."""

import abc
from collections.abc import Callable, Iterator

import numpy as np

from jaxmlmc.common.types import Array, Key

Predictor = Callable[[np.ndarray], np.ndarray]
"""From inputs ``(rows, inputs)`` to the predictions of every fit, ``(fits, rows)``."""

INNER_FOLDS = 5
"""Row ``i`` is in inner fold ``i % INNER_FOLDS``. Outer folds are cut the same way, so that they share inner fits."""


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


def units(x: np.ndarray, masks: Array = True) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation along the last axis, where ``masks`` holds. A constant gets a deviation of 1."""
    low = x.min(-1, where=masks, initial=np.inf)
    high = x.max(-1, where=masks, initial=-np.inf)
    width = np.where(high > low, high - low, 1)
    scaled = (x - low[..., None]) / width[..., None]
    return low + width * scaled.mean(-1, where=masks), np.where(high > low, width * scaled.std(-1, where=masks), 1)


def batches(fits: np.ndarray, lanes: int) -> Iterator[tuple[np.ndarray, int]]:
    """``fits`` in batches of exactly ``lanes``, each with the number of them that are not padding."""
    for start in range(0, len(fits), lanes):
        batch = fits[start : start + lanes]
        yield np.resize(batch, lanes), len(batch)
