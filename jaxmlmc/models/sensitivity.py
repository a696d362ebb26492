"""Problems with known Sobol' indices."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmlmc.common.types import Array, Level
from jaxmlmc.inputs import Normal, Uniform
from jaxmlmc.model import Model
from jaxmlmc.models.fixed_problems import traced_once


@functools.cache
def growth_ode() -> Model:
    """``u(1)`` for ``u' = rate * u``, by ``16 * 2**level`` backward Euler steps, taken one by one. Mean 3.795572.

    The inputs are ``u0``, normal with mean 10 and deviation 2, and ``rate``, normal with mean -1 and deviation 0.25.
    Their first-order indices are 0.373573 and 0.602334.

    Reference:
        Mycek and De Lozzo (2019), *Multilevel Monte Carlo covariance estimation for the computation of Sobol' indices*.
    """

    def fn(x: Array, level: Level) -> Array:
        steps = 16 * 2**level
        gain = x["rate"] / (steps - x["rate"])  # as an increment, since 1 + gain would round the rate away in float32

        def sixteen_steps(_: Any, u: Array) -> Array:
            return functools.reduce(lambda u, _: u + gain * u, range(16), u)

        return lax.fori_loop(0, steps // 16, sixteen_steps, x["u0"])

    model = Model(
        fn,
        inputs={"u0": Normal(10.0, 2.0), "rate": Normal(-1.0, 0.25)},
        coupled=lambda x, level: (fn(x, level), fn(x, level - 1)),
        traced_level=True,
        cost=lambda level: 16 * 2**level,
    )
    return traced_once(model)


@functools.lru_cache(maxsize=16)
def ishigami(a: float = 7.0, b: float = 0.1) -> Model:
    """``sin x1 + a sin^2 x2 + b x3^4 sin x1`` of a vector of three inputs, uniform on ``(-pi, pi)``. It has one level.

    With the defaults, the first-order indices are 0.313905, 0.442411 and 0, and the total ones 0.557589, 0.442411 and
    0.243684.
    """

    def fn(x: Array, level: int) -> Array:
        return jnp.sin(x[0]) * (1 + b * x[2] ** 4) + a * jnp.sin(x[1]) ** 2

    return Model(fn, inputs=Uniform(-math.pi, math.pi, shape=3), max_level=0)
