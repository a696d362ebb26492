"""A diffusion equation with a smooth random coefficient, refined along each axis separately."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.inputs import Uniform
from jaxmlmc.model import Model
from jaxmlmc.models.multigrid import Options, Stiffness, solve

_CELLS = 4  # along each axis at index 0
_WIDTH, _CENTRE = 0.16, (0.5, 0.2)  # of the Gaussian that weights the solution
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # the two points in (0, 1)


@functools.cache
def elliptic(*, single_index: bool = False) -> Model:
    r"""A weighted mean of the solution of :math:`-\nabla \cdot (a \nabla u) = 1` on the unit square. Mean 0.7295579.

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


@functools.partial(jax.jit, static_argnums=1)
def _weighted_mean(y: jax.Array, level: tuple[int, int]) -> jax.Array:
    nx, ny = (_CELLS * 2**index for index in level)
    stiffness = _stiffness(jnp.asarray(y, float), nx, ny)
    dtype = stiffness.edges[0].dtype
    options = Options(fixed=(True, True), tolerance=1e-11 if dtype == np.float64 else 1e-6, coarsest=64)
    u, _ = solve(stiffness, jnp.full((nx + 1, ny + 1), 1 / (nx * ny), dtype), options)
    weights = np.outer(_bump(nx, _CENTRE[0]), _bump(ny, _CENTRE[1])) * 100 / (_WIDTH * np.sqrt(2 * np.pi))
    return jnp.sum(u * weights.astype(dtype))


def _points(cells: int) -> np.ndarray:
    """The Gauss points along one axis, shape ``(2, cells)``."""
    return (_GAUSS[:, None] + np.arange(cells)) / cells


def _bump(cells: int, centre: float) -> np.ndarray:
    """The integral of each hat function against the Gaussian weight along one axis."""
    values = np.exp(-((_points(cells) - centre) ** 2) / (2 * _WIDTH**2)) / (2 * cells)
    return np.r_[(1 - _GAUSS) @ values, 0] + np.r_[0, _GAUSS @ values]


def _stiffness(y: jax.Array, nx: int, ny: int) -> Stiffness:
    def coefficient(x1: np.ndarray, x2: np.ndarray) -> jax.Array:
        slow = jnp.outer(2 * y[0] * np.sin(np.pi * x1).astype(y.dtype), np.cos(np.pi * x2).astype(y.dtype))
        fast = jnp.outer(2 * y[1] * np.cos(4 * np.pi * x1).astype(y.dtype), np.sin(4 * np.pi * x2).astype(y.dtype))
        return 1 + jnp.exp(slow + fast)

    a = coefficient(_points(nx).ravel(), _points(ny).ravel()).reshape(2, nx, 2, ny)

    def along(near: jax.Array, far: jax.Array, axis: int) -> tuple[jax.Array, jax.Array]:
        """From the coefficient on the two lines of Gauss points that run along ``axis``."""
        small, large = map(float, _GAUSS)
        pads = [[(0, 0) if i == axis else side for i in (0, 1)] for side in ((0, 1), (1, 0))]
        edges = jnp.pad(large**2 * near + small**2 * far, pads[0]) + jnp.pad(small**2 * near + large**2 * far, pads[1])
        return edges, small * large * (near + far)

    on_x = (a[0] + a[1]) * (nx / ny / 4)
    on_y = (a[:, :, 0] + a[:, :, 1]) * (ny / nx / 4)
    (edges_x, cells_x), (edges_y, cells_y) = along(on_x[:, 0], on_x[:, 1], 0), along(on_y[0], on_y[1], 1)
    return Stiffness((edges_x, edges_y), (cells_x, cells_y))
