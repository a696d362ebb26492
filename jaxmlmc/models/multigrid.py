"""Solves ``-div(a grad u) = f`` on a tensor grid of the unit square, by multigrid-preconditioned conjugate gradients.

Arrays hold every node, those of the boundary included. Inside the iteration they have one more axis, the last, for
the batch: a stencil then shifts whole vector registers.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.random.threefry import stored

_DAMPING = 0.8  # of Jacobi's method: the best smoother of the five-point stencil
_DENSE = 100  # up to this many nodes, one matrix product beats a transform along each axis
_SMALL, _BLOCK = 65, 4  # up to this many nodes a side, an accelerator takes so many iterations before its host waits


class Stiffness(NamedTuple):
    """A symmetric operator, given by the conductances of a grid's edges. The grid has ``nx`` by ``ny`` cells.

    It acts on differences of ``u`` and never forms a diagonal, so that float32 is enough on fine or stretched grids.

    Attributes:
        edges: For the edges along x, shape ``(nx, ny + 1)``, and along y, ``(nx + 1, ny)``.
        cells: For bilinear elements, the coupling between the two edges of each cell that run along x, and between
            those along y. Both have shape ``(nx, ny)``. ``None`` gives a five-point stencil.
    """

    edges: tuple[jax.Array, jax.Array]
    cells: tuple[jax.Array, jax.Array] | None = None

    def flow(self, rise: jax.Array, axis: int) -> jax.Array:
        """The flow through the edges along ``axis``, against its direction, for the given rise of ``u`` along them."""
        flow = self.edges[axis] * rise
        if self.cells is not None:
            across, shared = 1 - axis, self.cells[axis]
            flow += _pad(shared * _cut(rise, across, 1, None), across, 0, 1)
            flow += _pad(shared * _cut(rise, across, 0, -1), across, 1, 0)
        return flow

    def __call__(self, u: jax.Array) -> jax.Array:
        x, y = (jnp.diff(_pad(self.flow(jnp.diff(u, axis=i), i), i, 1, 1), axis=i) for i in (0, 1))
        return -(x + y)

    def energy(self, u: jax.Array) -> jax.Array:
        """``u . A u``, for one grid function."""
        x, y = (jnp.diff(u, axis=axis) for axis in (0, 1))
        return jnp.sum(self.flow(x, 0) * x) + jnp.sum(self.flow(y, 1) * y)

    def lumped(self) -> "Stiffness":
        """The five-point operator with the same flow for a linear ``u``."""
        if self.cells is None:
            return self
        x, y = (self.edges[axis] + _to_ends(self.cells[axis], 1 - axis) for axis in (0, 1))
        return Stiffness((x, y))


class Options(NamedTuple):
    """What is static about a solve.

    Attributes:
        fixed: For each axis, whether ``u`` is zero at both its ends. Otherwise nothing flows through them.
        tolerance: The factor by which the energy norm of the error is to fall.
        coarsest: Grids are halved until no side has more cells than this. The last one is solved by sine transforms,
            as if ``a`` varied slowly. So a smooth ``a`` allows a large value, and a small graph; a rough one does not.
        iterations: The most that are tried.
    """

    fixed: tuple[bool, bool]
    tolerance: float
    coarsest: int
    iterations: int = 500


def solve(stiffness: Stiffness, load: jax.Array, options: Options) -> tuple[jax.Array, jax.Array]:
    """The solution of ``stiffness(u) = load`` at the free nodes, and the number of iterations that it took.

    The solution is NaN if the iteration did not converge, which an estimator reports with the sample's key. It can be
    differentiated in both modes, at the price of one more solve, and does not depend on the rest of a batch.
    """
    free = _free(load.shape, options.fixed)

    def iterate(_: Any, right: jax.Array) -> tuple[jax.Array, jax.Array]:
        u, count = _batch_last(options)(*jax.tree.map(lambda x: x[..., None], (stiffness, right)))
        return u[..., 0], count[0]

    def apply(u: jax.Array) -> jax.Array:
        return jnp.where(free, stiffness(jnp.where(free, u, 0)), 0)

    return lax.custom_linear_solve(apply, jnp.where(free, load, 0), iterate, symmetric=True, has_aux=True)


@functools.cache
def _batch_last(options: Options) -> Callable[..., Any]:
    """Conjugate gradients, with a rule that folds each axis of ``vmap`` into the last one."""

    @jax.custom_batching.custom_vmap
    def iterate(stiffness: Stiffness, load: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _conjugate_gradients(stiffness, load, options)

    @iterate.def_vmap
    def rule(size: int, batched: Any, *operands: Any) -> tuple[Any, tuple[bool, bool]]:
        def fold(x: jax.Array, has_axis: bool) -> jax.Array:
            x = jnp.moveaxis(x if has_axis else jnp.broadcast_to(x, (size, *x.shape)), 0, -2)
            return x.reshape(*x.shape[:-2], -1)

        outputs = iterate(*jax.tree.map(fold, operands, tuple(batched)))
        return tuple(jnp.moveaxis(x.reshape(*x.shape[:-1], size, -1), -2, 0) for x in outputs), (True, True)

    return iterate


def _conjugate_gradients(stiffness: Stiffness, load: jax.Array, options: Options) -> tuple[jax.Array, jax.Array]:
    stiffness, load = stored(lambda: (stiffness, load))
    apply = _five_point(stiffness) if stiffness.cells is None else stiffness
    precondition = _cycle(stiffness.lumped(), options, bilinear=stiffness.cells is not None)
    unit = jnp.abs(load).max((0, 1))  # so that no square underflows, whatever the scale of a cotangent
    unit = jnp.where(unit == 0, 1, unit)

    def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        u, residual, direction, previous, goal, count, going = state
        z = precondition(residual)
        error = _dot(residual, z)  # about the squared energy norm of the error
        goal = jnp.where(count == 0, options.tolerance**2 * error, goal)
        moving = going & (error != 0)
        direction = z + jnp.where(moving, error / previous, 0) * direction
        image = apply(direction)
        length = jnp.where(moving, error / _dot(direction, image), 0)
        u, residual = u + length * direction, residual - length * image
        return u, residual, direction, error, goal, count + going, going & (jnp.abs(error) > goal)

    def unfinished(state: tuple[jax.Array, ...]) -> jax.Array:
        return (state[-1] & (state[-2] < options.iterations)).any()

    zero, one = jnp.zeros_like(load), jnp.ones_like(unit)
    count = jnp.zeros(unit.shape, np.int32)
    going = jnp.ones(unit.shape, bool)
    start: tuple[jax.Array, ...] = zero, load / unit, zero, one, one, count, going
    # XLA knows the length of a block, and on a CPU drops that loop. A lane that has finished stays as it is.
    block = lax.platform_dependent(cpu=lambda: 1, default=lambda: _BLOCK if max(load.shape[:2]) <= _SMALL else 1)
    u, *_, count, going = lax.while_loop(unfinished, lambda x: lax.fori_loop(0, block, lambda _, x: step(x), x), start)
    return u * jnp.where(going, jnp.nan, unit), count


def _cycle(stiffness: Stiffness, options: Options, *, bilinear: bool) -> Callable[[jax.Array], jax.Array]:
    """A symmetric V-cycle. Only the axis with the shorter edges is halved, since only that one is smoothed."""
    diagonal = _to_ends(stiffness.edges[0], 0) + _to_ends(stiffness.edges[1], 1)
    cells = [n - 1 for n in diagonal.shape[:2]]
    axes = tuple(axis for axis in (0, 1) if cells[axis] == max(cells))
    if max(cells) <= options.coarsest or max(cells) % 2:
        return _separable(diagonal, options.fixed, bilinear=bilinear)
    weight = jnp.where(_free(diagonal.shape, options.fixed)[..., None], _DAMPING / diagonal, 0)
    apply = _five_point(stiffness)
    coarse = _cycle(_coarsen(stiffness, axes), options, bilinear=bilinear)

    def cycle(residual: jax.Array) -> jax.Array:
        """Unless it is stored, XLA works a coarse grid out anew for each fine node that reads it."""
        u = weight * residual
        correction = coarse(_restrict(stored(lambda: _halo(residual - apply(u), axes)), axes))
        return stored(lambda: smooth(jnp.where(weight > 0, u + _interpolate(correction, axes), 0), residual))

    def smooth(u: jax.Array, residual: jax.Array) -> jax.Array:
        return u + weight * (residual - apply(u))

    return cycle


def _five_point(stiffness: Stiffness) -> Callable[[jax.Array], jax.Array]:
    """``stiffness`` itself, with the conductances padded once so that applying it is one pass over the grid."""
    x, y = (_pad(stiffness.edges[axis], axis, 1, 1) for axis in (0, 1))

    def apply(u: jax.Array) -> jax.Array:
        p = _halo(u, (0, 1))
        along_x = x[:-1] * (u - p[:-2, 1:-1]) + x[1:] * (u - p[2:, 1:-1])
        return along_x + y[:, :-1] * (u - p[1:-1, :-2]) + y[:, 1:] * (u - p[1:-1, 2:])

    return apply


def _coarsen(stiffness: Stiffness, axes: tuple[int, ...]) -> Stiffness:
    edges = list(stiffness.edges)
    for axis in axes:
        edges[axis] = (_cut(edges[axis], axis, 0, None, 2) + _cut(edges[axis], axis, 1, None, 2)) / 4
        edges[1 - axis] = _restrict(_halo(edges[1 - axis], (axis,)), (axis,))
    return Stiffness((edges[0], edges[1]))


def _interpolate(coarse: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """Linear interpolation on triangles: the mean of the coarse nodes reached by rounding down and by rounding up."""
    for axis in axes:
        coarse = jnp.repeat(coarse, 2, axis)
    down = up = coarse
    for axis in axes:
        down, up = _cut(down, axis, 0, -1), _cut(up, axis, 1, None)
    return (down + up) / 2


def _restrict(fine: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """The transpose of :func:`_interpolate`. ``fine`` comes with its :func:`_halo`."""
    down = up = fine
    for axis in axes:
        down, up = _cut(down, axis, 1, None), _cut(up, axis, 0, -1)
    total = (down + up) / 2
    for axis in axes:
        total = _cut(total, axis, 0, None, 2) + _cut(total, axis, 1, None, 2)
    return total


def _separable(diagonal: jax.Array, fixed: tuple[bool, bool], *, bilinear: bool) -> Callable[[jax.Array], jax.Array]:
    """``a**-0.5 inverse(Laplacian) a**-0.5``, which is Concus and Golub's approximate inverse."""
    nx, ny = (n - 1 for n in diagonal.shape[:2])
    (vx, kx, wx), (vy, ky, wy) = _modes(nx, fixed[0]), _modes(ny, fixed[1])
    mx, my = (1 - kx / 6, 1 - ky / 6) if bilinear else (np.ones_like(kx), np.ones_like(ky))
    inverse = 1 / (np.outer(kx, my) * nx / ny + np.outer(mx, ky) * ny / nx)
    constant = functools.partial(np.asarray, dtype=diagonal.dtype)
    scale = lax.rsqrt(diagonal / constant(2 * (nx / ny + ny / nx) * np.outer(wx, wy))[..., None])

    def times(matrix: np.ndarray, x: jax.Array) -> jax.Array:
        return jnp.tensordot(constant(matrix), x, 1, precision="highest")

    def dense(x: jax.Array) -> jax.Array:
        modes = np.kron(vx, vy)
        return times(modes * inverse.ravel() @ modes.T, x.reshape(len(modes), -1)).reshape(x.shape)

    def transformed(x: jax.Array) -> jax.Array:
        x = times(vy.T, times(vx.T, x).swapaxes(0, 1)) * constant(inverse.T)[..., None]
        return times(vx, times(vy, x).swapaxes(0, 1))

    laplace = dense if (nx + 1) * (ny + 1) <= _DENSE else transformed
    return lambda residual: scale * laplace(scale * residual)


def _modes(cells: int, fixed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvectors and eigenvalues of the second difference, and the node weights that make the vectors orthonormal."""
    angles = np.pi / cells * (np.arange(1, cells) if fixed else np.arange(cells + 1))
    weights = np.r_[0.5, np.ones(cells - 1), 0.5]
    vectors = (np.sin if fixed else np.cos)(np.outer(np.arange(cells + 1), angles))
    if fixed:
        vectors[-1] = 0
    return vectors / np.sqrt(weights @ vectors**2), 2 - 2 * np.cos(angles), weights


def _free(shape: tuple[int, ...], fixed: tuple[bool, bool]) -> np.ndarray:
    x, y = (np.r_[not ends, np.ones(n - 2, bool), not ends] for n, ends in zip(shape, fixed, strict=False))
    return np.outer(x, y)


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    return (a * b).sum((0, 1))


def _cut(x: jax.Array, axis: int, start: int, stop: int | None, stride: int = 1) -> jax.Array:
    return lax.slice_in_dim(x, start, stop, stride, axis)


def _pad(x: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    return lax.pad(x, np.zeros((), x.dtype), [(before, after, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)])


def _halo(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    return lax.pad(x, np.zeros((), x.dtype), [(1, 1, 0) if i in axes else (0, 0, 0) for i in range(x.ndim)])


def _to_ends(x: jax.Array, axis: int) -> jax.Array:
    """At each node along ``axis``, the sum of the two entries beside it."""
    return _pad(x, axis, 0, 1) + _pad(x, axis, 1, 0)
