"""Single-phase flow through a medium of log-normal permeability."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.argument_checks import positive, whole
from jaxmlmc.inputs import Normal
from jaxmlmc.model import Model
from jaxmlmc.models.fixed_problems import cached
from jaxmlmc.models.multigrid import SolverOptions, solve
from jaxmlmc.models.stiffness import Stiffness
from jaxmlmc.random.fields import gaussian_field, square_field, square_field_size

_COARSEST_CELLS = 8
"""The number of cells along each axis at level 0."""


def darcy(*, sigma: float = 1.0, length: float = 0.1) -> Model:
    r"""Return the model of the flux through the unit square under a unit drop in pressure.

    The pressure solves :math:`\nabla \cdot (e^\kappa \nabla u) = 0`. It is 1 on the left and 0 on the right, and
    nothing flows through the top or the bottom. :math:`\kappa` is a Gaussian field with mean 0 and covariance
    :math:`\sigma^2 e^{-r / length}`. Level ``l`` has ``8 * 2**l`` cells a side, each cut into two linear triangles,
    and costs ``4**l``. With the defaults, ``P(flux <= 1.5) = 0.962``.

    The model takes a key. Its ``qmc`` is the same problem on inputs: a vector of standard normal coefficients of the
    field's Fourier modes, with the lowest frequencies first. With the default ``length`` it has ``256 * 4**l`` of them.

    Args:
        sigma: The standard deviation of :math:`\kappa`. ``args={"sigma": ...}`` overrides it, and can be
            differentiated.
        length: Its correlation length.

    Example:
        >>> bool(0.3 < darcy().fn(jax.random.key(0), 0) < 3)
        True

    Reference:
        Elfverson, Hellman and Målqvist (2016), *A multilevel Monte Carlo method for computing failure probabilities*,
        section 8.2.
    """
    return _darcy_model(positive("sigma", sigma), positive("length", length))


@cached
def _darcy_model(sigma: float, length: float) -> Model:
    """Return the model of :func:`darcy`, for arguments that have been checked."""

    def flux_of_field(field: jax.Array, args: dict[str, jax.Array] | None) -> jax.Array:
        if args is not None and not (isinstance(args, dict) and args.keys() <= {"sigma"}):
            raise ValueError(f"args must be a dict with the key sigma; got {args!r}")
        value, _ = flux((args or {}).get("sigma", sigma) * field)
        return value

    def fn(key: jax.Array, level: int, args: dict[str, jax.Array] | None = None) -> jax.Array:
        points = _points_at(level)
        return flux_of_field(gaussian_field(key, (points, points), length=length), args)

    def from_inputs(x: jax.Array, level: int, args: dict[str, jax.Array] | None = None) -> jax.Array:
        return flux_of_field(square_field(x, _points_at(level), length), args)

    def inputs(level: int) -> Normal:
        return Normal(shape=square_field_size(_points_at(level), length))

    def cost(level: int) -> float:
        return 4.0**level

    return Model(fn, cost=cost, qmc=Model(from_inputs, inputs=inputs, cost=cost))


def _points_at(level: int) -> int:
    """Return the number of nodes along each axis."""
    return _COARSEST_CELLS * 2 ** whole("level", level) + 1


@jax.jit
def flux(kappa: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the flux for a log-permeability at the nodes of a square grid, and the iterations that the solver took.

    The flux equals the energy of the pressure. Computed that way its error is the square of the solver's, so that a
    few iterations give it to the full precision of float32, and to about 8 digits in float64.
    """
    stiffness = _triangle_stiffness(kappa)
    # The pressure is a linear fall from 1 to 0, plus a correction that is zero at both ends.
    linear = jnp.broadcast_to(np.linspace(1, 0, len(kappa), dtype=kappa.dtype)[:, None], kappa.shape)
    options = SolverOptions(fixed=(True, False), tolerance=5e-4 if kappa.dtype == np.float64 else 3e-3, coarsest=4)
    correction, iterations = solve(stiffness, -stiffness(linear), options)
    return stiffness.energy(linear + correction), iterations


def _triangle_stiffness(kappa: jax.Array) -> Stiffness:
    """Return the operator of linear elements, two to a cell, for the log-permeability ``kappa`` at the nodes.

    A triangle has the exponential of the mean of ``kappa`` at its corners, and gives half of that to each of its two
    short sides.
    """
    on_diagonal = kappa[:-1, :-1] + kappa[1:, 1:]
    lower, upper = (jnp.exp((on_diagonal + corner) / 3) / 2 for corner in (kappa[1:, :-1], kappa[:-1, 1:]))
    along_x = jnp.pad(lower, ((0, 0), (0, 1))) + jnp.pad(upper, ((0, 0), (1, 0)))
    along_y = jnp.pad(upper, ((0, 1), (0, 0))) + jnp.pad(lower, ((1, 0), (0, 0)))
    return Stiffness((along_x, along_y))
