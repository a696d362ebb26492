"""The multigrid V-cycle that preconditions conjugate gradients. Its arrays are ``(nx + 1, ny + 1, batch)``."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.models.stiffness import (
    LinearMap,
    Stiffness,
    five_point_map,
    free_nodes,
    haloed,
    inside,
    slice_along,
    sum_at_nodes,
    with_halo,
)
from jaxmlmc.random.threefry import stored

_JACOBI_DAMPING = 0.8
"""The damping that makes Jacobi's method the best smoother of the five-point stencil."""
_MAX_NODES_FOR_ONE_MATRIX = 100
"""Up to this many nodes on the coarsest grid, one matrix product beats a transform along each axis."""


def v_cycle(stiffness: Stiffness, fixed: tuple[bool, bool], coarsest: int, *, bilinear: bool) -> LinearMap:
    """Return a symmetric V-cycle, which maps a residual ``r`` to an approximate solution of ``stiffness(u) = r``.

    Where the axes differ, only the one with the shorter edges is halved, since only that one is smoothed.

    Args:
        stiffness: A five-point operator.
        fixed: For each axis, whether ``u`` is zero at both its ends.
        coarsest: Grids are halved until no side has more cells than this, or the longest has an odd number.
        bilinear: Whether ``stiffness`` was lumped from bilinear elements, which the coarsest grid then allows for.
    """
    diagonal = sum_at_nodes(stiffness.edges[0], 0) + sum_at_nodes(stiffness.edges[1], 1)
    cells = [nodes - 1 for nodes in diagonal.shape[:2]]
    if max(cells) <= coarsest or max(cells) % 2:
        return _coarsest_solver(diagonal, fixed, bilinear=bilinear)
    halved_axes = tuple(axis for axis in (0, 1) if cells[axis] == max(cells))
    jacobi_weight = jnp.where(free_nodes(diagonal.shape, fixed)[..., None], _JACOBI_DAMPING / diagonal, 0)
    apply = five_point_map(stiffness)
    coarse_cycle = v_cycle(_coarsened(stiffness, halved_axes), fixed, coarsest, bilinear=bilinear)

    def cycle(residual: jax.Array) -> jax.Array:
        # Unless its results are stored, XLA works a coarse grid out anew for each fine node that reads it.
        u = haloed(lambda: jacobi_weight * residual)  # This is a step of Jacobi's method from zero.
        # The remainder is stored before it gets its halo, since a stencil that also pads takes four times as long.
        remainder = stored(lambda: residual - apply(u))
        correction = coarse_cycle(_restrict(stored(lambda: with_halo(remainder, halved_axes)), halved_axes))
        corrected = haloed(lambda: jnp.where(jacobi_weight > 0, inside(u) + _interpolate(correction, halved_axes), 0))
        return stored(lambda: inside(corrected) + jacobi_weight * (residual - apply(corrected)))

    return cycle


def _coarsened(stiffness: Stiffness, axes: tuple[int, ...]) -> Stiffness:
    """Return the five-point operator on the grid that has half as many cells along each of ``axes``.

    Two edges in a row become one of half their mean conductance. Edges that lie side by side are added by restriction.
    """
    edges = list(stiffness.edges)
    for axis in axes:
        across = 1 - axis
        edges[axis] = _sum_of_pairs(edges[axis], axis) / 4
        edges[across] = _restrict(with_halo(edges[across], (axis,)), (axis,))
    return Stiffness((edges[0], edges[1]))


def _interpolate(coarse: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """Return a grid function on the grid with twice as many cells along ``axes``, by linear interpolation on triangles.

    A fine node gets the mean of the coarse nodes that are reached by rounding its position down and by rounding it up.
    """
    repeated = coarse
    for axis in axes:
        repeated = jnp.repeat(repeated, 2, axis)
    down = up = repeated
    for axis in axes:
        down = slice_along(down, axis, 0, -1)
        up = slice_along(up, axis, 1, None)
    return (down + up) / 2


def _restrict(fine: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """Apply the transpose of :func:`_interpolate` to ``fine``, which comes with a halo of zeros along ``axes``."""
    down = up = fine
    for axis in axes:
        down = slice_along(down, axis, 1, None)
        up = slice_along(up, axis, 0, -1)
    coarse = (down + up) / 2
    for axis in axes:
        coarse = _sum_of_pairs(coarse, axis)
    return coarse


def _sum_of_pairs(x: jax.Array, axis: int) -> jax.Array:
    """Return the sums ``x[0] + x[1]``, ``x[2] + x[3]`` and so on along ``axis``."""
    return slice_along(x, axis, 0, None, 2) + slice_along(x, axis, 1, None, 2)


class _Modes(NamedTuple):
    """The sines or cosines that diagonalise the second difference along one axis.

    Attributes:
        vectors: The eigenvectors, as the columns of a matrix ``(nodes, modes)``.
        eigenvalues: Their eigenvalues, of shape ``(modes,)``.
        node_weights: The weights ``(nodes,)`` under which the vectors are orthonormal.
    """

    vectors: np.ndarray
    eigenvalues: np.ndarray
    node_weights: np.ndarray

    @classmethod
    def along(cls, cells: int, is_fixed: bool) -> "_Modes":
        """Return the modes of an axis: sines if ``u`` is zero at its ends, and otherwise cosines."""
        frequencies = np.arange(1, cells) if is_fixed else np.arange(cells + 1)
        angles = np.pi / cells * frequencies
        phases = np.outer(np.arange(cells + 1), angles)
        vectors = np.sin(phases) if is_fixed else np.cos(phases)
        if is_fixed:
            vectors[-1] = 0
        node_weights = np.r_[0.5, np.ones(cells - 1), 0.5]
        return cls(vectors / np.sqrt(node_weights @ vectors**2), 2 - 2 * np.cos(angles), node_weights)

    def mass_eigenvalues(self, *, bilinear: bool) -> np.ndarray:
        """Return the eigenvalues of the mass matrix along the axis. A five-point stencil has a lumped one."""
        return 1 - self.eigenvalues / 6 if bilinear else np.ones_like(self.eigenvalues)


def _coarsest_solver(diagonal: jax.Array, fixed: tuple[bool, bool], *, bilinear: bool) -> LinearMap:
    """Return Concus and Golub's approximate inverse of the operator, ``a**-0.5 inverse(Laplacian) a**-0.5``.

    The coefficient ``a`` at each node is the operator's ``diagonal`` over that of the Laplacian.
    """
    nx, ny = (nodes - 1 for nodes in diagonal.shape[:2])
    x = _Modes.along(nx, fixed[0])
    y = _Modes.along(ny, fixed[1])
    stiffness_along_x = np.outer(x.eigenvalues, y.mass_eigenvalues(bilinear=bilinear)) * nx / ny
    stiffness_along_y = np.outer(x.mass_eigenvalues(bilinear=bilinear), y.eigenvalues) * ny / nx
    inverse_eigenvalues = 1 / (stiffness_along_x + stiffness_along_y)
    laplacian_diagonal = 2 * (nx / ny + ny / nx) * np.outer(x.node_weights, y.node_weights)
    inverse_root_of_a = lax.rsqrt(diagonal / laplacian_diagonal.astype(diagonal.dtype)[..., None])

    def times(matrix: np.ndarray, u: jax.Array) -> jax.Array:
        """Apply ``matrix`` along the first axis of ``u``."""
        return jnp.tensordot(np.asarray(matrix, diagonal.dtype), u, 1, precision="highest")

    def by_one_matrix(load: jax.Array) -> jax.Array:
        modes = np.kron(x.vectors, y.vectors)
        inverse = (modes * inverse_eigenvalues.ravel()) @ modes.T
        return times(inverse, load.reshape(len(modes), -1)).reshape(load.shape)

    def by_transforms(load: jax.Array) -> jax.Array:
        spectrum = times(y.vectors.T, times(x.vectors.T, load).swapaxes(0, 1))
        spectrum = spectrum * inverse_eigenvalues.T.astype(diagonal.dtype)[..., None]
        return times(x.vectors, times(y.vectors, spectrum).swapaxes(0, 1))

    inverse_laplacian = by_one_matrix if (nx + 1) * (ny + 1) <= _MAX_NODES_FOR_ONE_MATRIX else by_transforms
    return lambda residual: inverse_root_of_a * inverse_laplacian(inverse_root_of_a * residual)
