"""The standard numbers of a model's inputs from scrambled Sobol' points: in traced code, or by a kernel of its own."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Array
from jaxmlmc.inputs import Standards
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.kernel import SampleIndices
from jaxmlmc.random import sobol_points
from jaxmlmc.random.sample_keys import Outcomes, Words
from jaxmlmc.random.threefry import stored

NUMBERS_PER_ROW = 512
"""About how many numbers one row of a :class:`SobolKernel` gives: its points times the replicates."""
ROWS_PER_STEP = 32
"""The rows that one step of the kernel's loop works on."""
STEPS_PER_DISPATCH = 16
"""The most steps in one dispatch on a CPU. An accelerator takes one."""


class _Coordinates(NamedTuple):
    """For each standard number of a draw, its dimension of the Sobol' sequence, and whether it is to be normal."""

    dimensions: np.ndarray
    is_normal: np.ndarray


@functools.lru_cache(maxsize=64)
def _coordinates(standards: Standards) -> _Coordinates:
    """Give each standard number its dimension, law after law.

    Laws that grow with the level take turns instead, so that each gets some of the first dimensions, the best ones.
    """
    sizes = [math.prod(shape) for shape in standards.shapes]
    if standards.nested:
        position_in_law = np.concatenate([np.arange(size) for size in sizes])
        dimensions = np.argsort(np.argsort(position_in_law, kind="stable"))
    else:
        dimensions = np.arange(sum(sizes))
    return _Coordinates(dimensions, np.repeat(standards.normal, sizes))


def traced_sobol_numbers(standards: Standards, replicates: int, outcomes: Outcomes) -> jax.Array:
    """Return the standard numbers of a batch of points in traced code, of shape ``(numbers, replicates * samples)``."""
    dimensions, is_normal = _coordinates(standards)
    scramblings = stored(lambda: jnp.stack(sobol_points.scramblings(outcomes.seed, dimensions, replicates)))[..., None]
    points = sobol_points.scrambled(sobol_points.points(outcomes.low, dimensions)[:, None], *scramblings)
    numbers = stored(lambda: _to_standard(points, is_normal[:, None, None], standards.normal))
    return jnp.reshape(numbers, (len(dimensions), -1))


def _to_standard(points: jax.Array, is_normal: Array, law_is_normal: tuple[bool, ...]) -> jax.Array:
    """Return scrambled points as normal numbers where ``is_normal``, and as uniform ones elsewhere.

    ``law_is_normal`` is known while tracing. If all laws agree, only one of the two kinds is computed.
    """
    if not any(law_is_normal):
        return sobol_points.to_uniform(points)
    if all(law_is_normal):
        return sobol_points.to_normal(points)
    return jnp.where(is_normal, sobol_points.to_normal(points), sobol_points.to_uniform(points))


class SobolKernel:
    """A function on the host that gives the standard numbers of consecutive Sobol' points, in every scrambling.

    It works through a table of ``uint32``, each row of which is a few points in one dimension, so that one kernel
    serves any number of dimensions. A row holds the unscrambled points, the offset of each scrambling, the factor of
    each scrambling, and last whether the numbers are to be normal.
    """

    def __init__(self, standards: Standards, replicates: int, devices: Devices) -> None:
        self._dimensions, self._is_normal = _coordinates(standards)
        self._law_is_normal = standards.normal
        self._replicates = replicates
        self._points_per_row = max(NUMBERS_PER_ROW // replicates, 1)
        self._row_length = self._points_per_row + 2 * replicates + 1
        self._rows_per_dispatch = (STEPS_PER_DISPATCH if devices.profile.is_host else 1) * ROWS_PER_STEP
        self._row_ends: dict[Words, np.ndarray] = {}
        table_shape = self._rows_per_dispatch, self._row_length
        self._compiled = devices.compile(
            ("sobol", replicates, frozenset(standards.normal), table_shape),
            self._scramble_rows,
            lambda: (np.int32(0), jax.ShapeDtypeStruct(table_shape, np.uint32)),
            NUMBERS_PER_ROW,
        )

    def __call__(self, batch: SampleIndices) -> np.ndarray:
        """Return the standard numbers of consecutive samples, of shape ``(numbers, samples * replicates)``."""
        samples = len(batch.indices)
        rows_per_dimension = -(-samples // self._points_per_row)
        row_count = len(self._dimensions) * rows_per_dimension
        table = self._table(batch, rows_per_dimension)
        parts = [self._dispatch(table, start, row_count) for start in range(0, row_count, self._rows_per_dispatch)]
        numbers = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return numbers[:row_count].reshape(len(self._dimensions), -1)[:, : samples * self._replicates]

    def _table(self, batch: SampleIndices, rows_per_dimension: int) -> np.ndarray:
        """Return the rows for a batch, dimension after dimension, padded with zeros to whole dispatches."""
        dimension_count = len(self._dimensions)
        row_count = dimension_count * rows_per_dimension
        dispatches = -(-row_count // self._rows_per_dispatch)
        table = np.zeros((dispatches * self._rows_per_dispatch, self._row_length), np.uint32)
        rows = table[:row_count].reshape(dimension_count, rows_per_dimension, -1)

        first = int(batch.indices[0])
        points = sobol_points.points(range(first, first + rows_per_dimension * self._points_per_row), self._dimensions)
        rows[..., : self._points_per_row] = points.reshape(dimension_count, rows_per_dimension, -1)
        rows[..., self._points_per_row :] = self._row_end(batch.seed)[:, None]
        return table

    def _row_end(self, seed: Words) -> np.ndarray:
        """Return what follows the points in a row of each dimension, of shape ``(numbers, 2 * replicates + 1)``."""
        if seed not in self._row_ends:
            offsets, factors = sobol_points.scramblings(seed, self._dimensions, self._replicates)
            self._row_ends[seed] = np.c_[offsets, factors, self._is_normal]
        return self._row_ends[seed]

    def _dispatch(self, table: np.ndarray, start: int, row_count: int) -> np.ndarray:
        """Run the kernel on the rows from ``start`` on, in as few steps as cover those below ``row_count``."""
        rows = table[start : start + self._rows_per_dispatch]
        real_rows = min(self._rows_per_dispatch, row_count - start)
        steps = np.int32(-(-real_rows // ROWS_PER_STEP))
        (numbers,), _ = self._compiled(lambda device: (steps, rows))
        return np.asarray(numbers)

    def _scramble_rows(self, steps: jax.Array, table: jax.Array) -> list[jax.Array]:
        """Return the numbers ``(rows, points, replicates)`` of the first ``steps`` steps. This is what is compiled."""

        def step(i: jax.Array, numbers: jax.Array) -> jax.Array:
            first_row = i * np.int32(ROWS_PER_STEP)
            rows = lax.dynamic_slice_in_dim(table, first_row, ROWS_PER_STEP, allow_negative_indices=False)
            offsets, factors = jnp.split(rows[:, None, self._points_per_row : -1], 2, axis=-1)
            points = sobol_points.scrambled(rows[:, : self._points_per_row, None], offsets, factors)
            new_numbers = _to_standard(points, rows[:, -1:, None] > 0, self._law_is_normal)
            return lax.dynamic_update_slice_in_dim(numbers, new_numbers, first_row, 0, allow_negative_indices=False)

        empty = jnp.zeros((len(table), self._points_per_row, self._replicates))
        return [lax.fori_loop(np.int32(0), steps, step, empty)]
