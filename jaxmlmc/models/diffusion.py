"""A diffusion equation with a smooth random coefficient, refined along each axis separately."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.inputs import Uniform
from jaxmlmc.model import Model
from jaxmlmc.models.fixed_problems import cached
from jaxmlmc.models.multigrid import SolverOptions, solve
from jaxmlmc.models.stiffness import Stiffness

_COARSEST_CELLS = 4
"""The number of cells along each axis at index 0."""
_WEIGHT_WIDTH = 0.16
"""The standard deviation of the Gaussian that weights the solution."""
_WEIGHT_CENTRE = (0.5, 0.2)
"""The centre of that Gaussian."""
_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
"""The two points of Gauss's quadrature rule on (0, 1)."""


@cached
def elliptic(*, single_index: bool = False) -> Model:
    r"""Return the model of a weighted mean of the solution of an elliptic equation. Its mean is 0.7295579.

    The equation is :math:`-\nabla \cdot (a \nabla u) = 1` on the unit square, and the output is :math:`X`, where

    .. math::
        a = 1 + \exp(2 Y_1 \sin \pi x_1 \cos \pi x_2 + 2 Y_2 \cos 4 \pi x_1 \sin 4 \pi x_2), \qquad
        X = \frac{100}{\sigma \sqrt{2 \pi}} \int \exp\left(-\frac{|x - x_0|^2}{2 \sigma^2}\right) u(x) \, dx

    with :math:`u = 0` on the boundary, :math:`\sigma = 0.16` and :math:`x_0 = (0.5, 0.2)`. The input is the vector
    :math:`(Y_1, Y_2)`, uniform on :math:`(-1, 1)^2`. The level is a pair ``(i, j)``: a grid of ``4 * 2**i`` by
    ``4 * 2**j`` bilinear elements with 2 x 2 Gauss points, at a cost of ``2**(i + j)``.

    Args:
        single_index: Refine both axes together, for the methods that take one index. Level ``l`` is then ``(l, l)``.

    Example:
        >>> print(f"{elliptic().fn(jnp.array([0.5, 0.5]), (3, 3)):.2f}")
        0.62

    Reference:
        Crisan, Houssineau and Jasra (2017), *Unbiased multi-index Monte Carlo*, section 4.2.
    """
    inputs = Uniform(-1.0, 1.0, shape=(2,))
    if single_index:
        return Model(lambda y, level: _weighted_mean(y, (level, level)), inputs=inputs, cost=lambda level: 4.0**level)
    return Model(_weighted_mean, inputs=inputs, ndim=2)


class _Axis(NamedTuple):
    """What the problem is made of along one axis of the grid.

    Attributes:
        slow: The axis's factor of the coefficient's first mode, at the Gauss points.
        fast: Its factor of the second mode.
        weights: The integral of each hat function against the Gaussian weight.
    """

    slow: Array
    fast: Array
    weights: Array


def _weighted_mean(y: jax.Array, level: tuple[int, int]) -> jax.Array:
    """Return the output ``X`` of :func:`elliptic` for the two inputs ``y``, on the grid of ``level``."""
    y = jnp.asarray(y, float)
    cells = [_COARSEST_CELLS * 2**index for index in level]
    x1, x2 = (_quadrature_points(count).ravel() for count in cells)
    weights = list(map(_node_weights, cells, _WEIGHT_CENTRE))
    axes = [
        _Axis(np.sin(np.pi * x1), np.cos(4 * np.pi * x1), weights[0]),
        _Axis(np.cos(np.pi * x2), np.sin(4 * np.pi * x2), weights[1]),
    ]
    # With the finer axis first, the levels (i, j) and (j, i) differ only in these tables, and share a kernel.
    axes.sort(key=lambda axis: -len(axis.weights))
    return _weighted_mean_on_grid(y, *jax.tree.map(lambda table: table.astype(y.dtype), axes))


@jax.jit
def _weighted_mean_on_grid(y: jax.Array, first: _Axis, second: _Axis) -> jax.Array:
    """Return the output ``X`` for the two inputs ``y``, on the grid that has these axes."""
    nx = len(first.weights) - 1
    ny = len(second.weights) - 1
    a = 1 + jnp.exp(2 * y[0] * first.slow[:, None] * second.slow + 2 * y[1] * first.fast[:, None] * second.fast)
    options = SolverOptions(fixed=(True, True), tolerance=1e-11 if y.dtype == np.float64 else 1e-6, coarsest=64)
    load = jnp.full((nx + 1, ny + 1), 1 / (nx * ny), y.dtype)
    u, _ = solve(_bilinear_stiffness(a.reshape(2, nx, 2, ny)), load, options)
    return jnp.sum(u * (first.weights[:, None] * second.weights)) * (100 / (_WEIGHT_WIDTH * math.sqrt(2 * math.pi)))


def _quadrature_points(cells: int) -> np.ndarray:
    """Return the Gauss points of all cells along one axis, of shape ``(2, cells)``."""
    return (_GAUSS_POINTS[:, None] + np.arange(cells)) / cells


def _node_weights(cells: int, centre: float) -> np.ndarray:
    """Return the integral of each hat function against the Gaussian weight along one axis, as ``(cells + 1,)``."""
    gaussian = np.exp(-((_quadrature_points(cells) - centre) ** 2) / (2 * _WEIGHT_WIDTH**2)) / (2 * cells)
    from_cell_after = np.r_[(1 - _GAUSS_POINTS) @ gaussian, 0]
    from_cell_before = np.r_[0, _GAUSS_POINTS @ gaussian]
    return from_cell_after + from_cell_before


def _bilinear_stiffness(a: jax.Array) -> Stiffness:
    """Return the operator of bilinear elements, from the coefficient ``(2, nx, 2, ny)`` at their Gauss points."""
    _, nx, _, ny = a.shape
    # A derivative along an axis is constant along it, so the two Gauss points on such a line can be added first.
    lines_along_x = (a[0] + a[1]) * (nx / ny / 4)
    lines_along_y = (a[:, :, 0] + a[:, :, 1]) * (ny / nx / 4)
    edges_x, cells_x = _conductances(lines_along_x[:, 0], lines_along_x[:, 1], axis=0)
    edges_y, cells_y = _conductances(lines_along_y[0], lines_along_y[1], axis=1)
    return Stiffness((edges_x, edges_y), (cells_x, cells_y))


def _conductances(first: jax.Array, second: jax.Array, axis: int) -> tuple[jax.Array, jax.Array]:
    """Return the conductances of the edges along ``axis``, and the coupling between the two of them in each cell.

    ``first`` and ``second`` have the shape ``(nx, ny)``. They hold the weighted coefficient on each cell's two lines of
    Gauss points that run along ``axis``.
    """
    small, large = map(float, _GAUSS_POINTS)

    def padded_across(x: jax.Array, padding: tuple[int, int]) -> jax.Array:
        return jnp.pad(x, [(0, 0) if i == axis else padding for i in (0, 1)])

    on_first_edge = padded_across(large**2 * first + small**2 * second, (0, 1))
    on_second_edge = padded_across(small**2 * first + large**2 * second, (1, 0))
    return on_first_edge + on_second_edge, small * large * (first + second)
