"""Problems with known Sobol' indices."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import lax

from jaxmlmc.inputs import Normal, Uniform
from jaxmlmc.model import Model
from jaxmlmc.models.fixed_problems import cached, traced_once

_COARSEST_STEPS = 16
"""The number of steps of the growth equation at level 0. One pass of its loop takes so many."""


@cached
def growth_ode() -> Model:
    """Return the model of ``u(1)`` for ``u' = rate * u``. Its mean is 3.795572.

    A level takes ``16 * 2**level`` backward Euler steps, one by one.

    The inputs are ``u0``, normal with mean 10 and deviation 2, and ``rate``, normal with mean -1 and deviation 0.25.
    Their first-order indices are 0.373573 and 0.602334.

    Reference:
        Mycek and De Lozzo (2019), *Multilevel Monte Carlo covariance estimation for the computation of Sobol' indices*.
    """

    def fn(x: Mapping[str, jax.Array], level: int | jax.Array) -> jax.Array:
        steps = _COARSEST_STEPS * 2**level
        # A step is u + gain * u, since the factor 1 + gain would round the rate away in float32.
        gain = x["rate"] / (steps - x["rate"])

        def take_steps(_: jax.Array, u: jax.Array) -> jax.Array:
            for _step in range(_COARSEST_STEPS):
                u = u + gain * u
            return u

        return lax.fori_loop(0, steps // _COARSEST_STEPS, take_steps, x["u0"])

    model = Model(
        fn,
        inputs={"u0": Normal(10.0, 2.0), "rate": Normal(-1.0, 0.25)},
        coupled=lambda x, level: (fn(x, level), fn(x, level - 1)),
        traced_level=True,
        cost=lambda level: _COARSEST_STEPS * 2**level,
    )
    return traced_once(model)


@cached
def ishigami(a: float = 7.0, b: float = 0.1) -> Model:
    """Return the model of Ishigami's function, ``sin x1 + a sin^2 x2 + b x3^4 sin x1``. It has one level.

    Its input is a vector of three numbers, uniform on ``(-pi, pi)``. With the defaults, the first-order indices are
    0.313905, 0.442411 and 0, and the total ones 0.557589, 0.442411 and 0.243684.
    """

    def fn(x: jax.Array, level: int) -> jax.Array:
        return jnp.sin(x[0]) * (1 + b * x[2] ** 4) + a * jnp.sin(x[1]) ** 2

    return Model(fn, inputs=Uniform(-math.pi, math.pi, shape=3), max_level=0)
