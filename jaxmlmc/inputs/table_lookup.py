"""What the tables of continuous and of discrete laws share.

Both hold a quantile function over the normal score. They are built once on the host, and read on the device.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array, Shape

MAX_SCORE = 7
"""The standard deviations that a table covers. Their probability of 1e-12 is beyond any that the generators give."""
FAR_SCORE = 12
"""The standard deviations that a table with far tails covers. Their probability of 2e-33 is still a float32."""
TAIL_TOLERANCE = 1e-3
"""The relative error that a probability in a far tail may have."""


def made_monotone(quantiles: np.ndarray) -> np.ndarray:
    """Return quantiles ``(scores, coordinates)`` at rising scores, mended from the middle outwards so that they rise.

    Where SciPy gives up in a far tail, or turns back, the last good value stands.
    """
    middle = len(quantiles) // 2
    usable = np.where(np.abs(quantiles) < 1e300, quantiles, np.nan)
    downwards = np.fmin.accumulate(usable[middle::-1])
    upwards = np.fmax.accumulate(usable[middle:])
    return np.r_[downwards[:0:-1], upwards]


def last_row_where(holds: Callable[[jax.Array], jax.Array], first: jax.Array, depth: int, size: int) -> jax.Array:
    """Return the last row at which a condition holds, among the ``2**depth`` from ``first`` on, by binary search.

    The table has ``size`` rows, and the condition holds up to some row and not after it.
    """
    row = first
    for step in 2 ** np.arange(depth, dtype=np.int32)[::-1]:
        further = jnp.minimum(row + step, np.int32(size - 1))
        row = jnp.where(holds(further), further, row)
    return row


def flat_positions(shape: Shape, row: jax.Array) -> jax.Array:
    """Return where each coordinate finds its ``row`` in a flattened table ``(rows, coordinates)``.

    The law has this ``shape``, and ``row`` and the result have the shape ``(..., *shape)``.
    """
    if not shape:
        return row
    columns = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    return row * np.int32(columns.size) + jnp.broadcast_to(columns, row.shape)


def look_up(table: Array, index: jax.Array) -> jax.Array:
    """Return ``table[index]`` for a vector ``table``. An index beyond either end reads that end."""
    return jnp.take(table, index, mode="clip")
