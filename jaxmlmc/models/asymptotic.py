"""The two examples of Barth's *Multilevel Monte Carlo Estimation of Unbiased Expectation via Sample Reuse*."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.argument_checks import positive
from jaxmlmc.inputs import Normal, Uniform
from jaxmlmc.model import Model
from jaxmlmc.models.fixed_problems import cached

_KL_TERMS = 10
"""The number of Karhunen-Loève terms of the field."""
_CORRELATION_LENGTH = 0.05
"""The correlation length of the field."""


@cached
def idealized(rate: float = 2.0) -> Model:
    """Return the model of ``p + 0.1 * 2**(-level * rate) * q``, whose error is exactly geometric in every sample.

    ``p`` and ``q`` are products over 10 uniform inputs, each with mean 1 and variance 1/4. The mean is 1.
    """
    rate = positive("rate", rate)
    a = math.sqrt(8 * (1.25**0.1 - 1))  # A factor has the variance a**2 / 8, and so a product of ten has 1/4.

    def fn(x: jax.Array, level: int) -> jax.Array:
        # A factor of p is a sin(pi x)**2 + 1 - a/2, which is 1 - wave. One of q has the cosine, and is 1 + wave.
        wave = a / 2 * jnp.cos(2 * math.pi * x)
        p = (1 - wave).prod()
        q = (1 + wave).prod()
        return p + 0.1 * 2 ** (-level * rate) * q

    return Model(fn, inputs=Uniform(shape=10))


@cached
def kl_field() -> Model:
    """Return the model of the integral of the square of a Gaussian field. Its mean is 0.631587.

    The field on ``[-1/2, 1/2]`` has exponential covariance of length 0.05, cut off after 10 Karhunen-Loève terms. The
    integral is taken by the midpoint rule on ``10 * 2**level`` points.
    """
    c = 1 / _CORRELATION_LENGTH
    frequencies = np.array([_kl_frequency(n, c) for n in range(_KL_TERMS)])
    parity = np.arange(_KL_TERMS) % 2  # Cosines, with the parity 0, alternate with sines.
    eigenvalues = 2 * c / (frequencies**2 + c**2)
    squared_norms = 0.5 + (-1) ** parity * np.sin(frequencies) / (2 * frequencies)
    amplitudes = np.sqrt(eigenvalues / squared_norms)

    def fn(z: jax.Array, level: int) -> jax.Array:
        points = 10 * 2**level
        midpoints = (np.arange(points) + 0.5) / points - 0.5
        modes = amplitudes * np.cos(np.outer(midpoints, frequencies) - parity * math.pi / 2)
        field = jnp.matmul(modes.astype(z.dtype), z, precision="highest")
        return (field**2).mean()

    return Model(fn, inputs=Normal(shape=_KL_TERMS), cost=lambda level: 10 * 2**level)


def _kl_frequency(n: int, c: float) -> float:
    """Return the frequency of mode ``n`` of the covariance ``exp(-c r)``. It solves ``w = n pi + 2 atan(c / w)``."""
    from scipy.optimize import brentq

    return brentq(lambda w: n * math.pi + 2 * math.atan2(c, w) - w, 0, 40, xtol=1e-14)
