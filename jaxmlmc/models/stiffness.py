"""The discrete operator ``-div(a grad u)`` on a tensor grid, and the slicing and padding of grid functions.

The first two axes of an array are x and y, and hold every node, those of the boundary included. A third axis, if there
is one, is the batch.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.types import Shape
from jaxmlmc.random.threefry import stored

LinearMap: TypeAlias = Callable[[jax.Array], jax.Array]
"""A linear map from grid functions to grid functions."""


class Stiffness(NamedTuple):
    """A symmetric operator ``A``, given by the conductances of a grid's edges. The grid has ``nx`` by ``ny`` cells.

    It acts on differences of ``u`` and never forms a diagonal, so that float32 is enough on fine or stretched grids.

    Attributes:
        edges: The conductances of the edges along x, of shape ``(nx, ny + 1)``, and along y, ``(nx + 1, ny)``.
        cells: For bilinear elements, the coupling between the two edges of each cell that run along x, and between
            those along y. Both have shape ``(nx, ny)``. ``None`` gives a five-point stencil.
    """

    edges: tuple[jax.Array, jax.Array]
    cells: tuple[jax.Array, jax.Array] | None = None

    def flow(self, rise: jax.Array, axis: int) -> jax.Array:
        """Return the flow through the edges along ``axis``, against its direction, for this rise of ``u`` on each."""
        flow = self.edges[axis] * rise
        if self.cells is not None:
            across = 1 - axis
            coupling = self.cells[axis]
            flow += pad_along(coupling * slice_along(rise, across, 1, None), across, 0, 1)
            flow += pad_along(coupling * slice_along(rise, across, 0, -1), across, 1, 0)
        return flow

    def __call__(self, u: jax.Array) -> jax.Array:
        """Return ``A u``, which is the net flow out of each node. Both have the shape ``(nx + 1, ny + 1)``."""

        def inflow_along(axis: int) -> jax.Array:
            flow = self.flow(jnp.diff(u, axis=axis), axis)
            return jnp.diff(pad_along(flow, axis, 1, 1), axis=axis)

        return -(inflow_along(0) + inflow_along(1))

    def energy(self, u: jax.Array) -> jax.Array:
        """Return ``u . A u``, for one grid function without a batch axis."""
        rise_x = jnp.diff(u, axis=0)
        rise_y = jnp.diff(u, axis=1)
        return jnp.sum(self.flow(rise_x, 0) * rise_x) + jnp.sum(self.flow(rise_y, 1) * rise_y)

    def lumped(self) -> "Stiffness":
        """Return the five-point operator that has the same flow for a linear ``u``."""
        if self.cells is None:
            return self
        along_x, along_y = (self.edges[axis] + sum_at_nodes(self.cells[axis], 1 - axis) for axis in (0, 1))
        return Stiffness((along_x, along_y))


def five_point_map(stiffness: Stiffness) -> LinearMap:
    """Return a five-point ``stiffness`` as one pass over the grid, for a grid function that comes :func:`haloed`."""
    edges_x, edges_y = (pad_along(stiffness.edges[axis], axis, 1, 1) for axis in (0, 1))

    def apply(padded: jax.Array) -> jax.Array:
        u = inside(padded)
        along_x = edges_x[:-1] * (u - padded[:-2, 1:-1]) + edges_x[1:] * (u - padded[2:, 1:-1])
        return along_x + edges_y[:, :-1] * (u - padded[1:-1, :-2]) + edges_y[:, 1:] * (u - padded[1:-1, 2:])

    return apply


def haloed(compute: Callable[[], jax.Array]) -> jax.Array:
    """Return a grid function with a border of zeros. It is stored, or a stencil would compute each node five times."""
    return stored(lambda: with_halo(compute(), (0, 1)))


def inside(padded: jax.Array) -> jax.Array:
    """Return a :func:`haloed` grid function without its border."""
    return padded[1:-1, 1:-1]


def free_nodes(shape: Shape, fixed: tuple[bool, bool]) -> np.ndarray:
    """Return a mask ``(nx + 1, ny + 1)`` of the nodes at which ``u`` is unknown, for arrays of this ``shape``.

    ``fixed`` says for each axis whether ``u`` is zero at both its ends.
    """
    along_x, along_y = (np.r_[not fixed[axis], np.ones(shape[axis] - 2, bool), not fixed[axis]] for axis in (0, 1))
    return np.outer(along_x, along_y)


def slice_along(x: jax.Array, axis: int, start: int, stop: int | None, stride: int = 1) -> jax.Array:
    return lax.slice_in_dim(x, start, stop, stride, axis)


def pad_along(x: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    """Return ``x`` with so many zeros before and after it along ``axis``."""
    return lax.pad(x, np.zeros((), x.dtype), [(before, after, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)])


def with_halo(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """Return ``x`` with one zero before and one after it along each of ``axes``."""
    return lax.pad(x, np.zeros((), x.dtype), [(1, 1, 0) if i in axes else (0, 0, 0) for i in range(x.ndim)])


def sum_at_nodes(x: jax.Array, axis: int) -> jax.Array:
    """Return, at each node along ``axis``, the sum of the values of ``x`` on the two intervals beside it."""
    return pad_along(x, axis, 0, 1) + pad_along(x, axis, 1, 0)
