"""The two examples of Barth's *Multilevel Monte Carlo Estimation of Unbiased Expectation via Sample Reuse*."""

import functools
import math

import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.argument_checks import positive
from jaxmlmc.common.types import Array
from jaxmlmc.inputs import Normal, Uniform
from jaxmlmc.model import Model


@functools.lru_cache(maxsize=16)
def idealized(rate: float = 2.0) -> Model:
    """``p + 0.1 * 2**(-level * rate) * q``, whose error is exactly geometric in every sample. Mean 1.

    ``p`` and ``q`` are products over 10 uniform inputs, each with mean 1 and variance 1/4.
    """
    rate, a = positive("rate", rate), math.sqrt(8 * (1.25**0.1 - 1))

    def fn(x: Array, level: int) -> Array:
        wave = a / 2 * jnp.cos(2 * math.pi * x)  # a sin^2 + 1 - a/2 = 1 - wave, and the same with cos^2 is 1 + wave
        return (1 - wave).prod() + 0.1 * 2 ** (-level * rate) * (1 + wave).prod()

    return Model(fn, inputs=Uniform(shape=10))


@functools.cache
def kl_field() -> Model:
    """The integral of the square of a Gaussian field, by the midpoint rule on ``10 * 2**level`` points. Mean 0.631587.

    The field on ``[-1/2, 1/2]`` has exponential covariance of length 0.05, cut off after 10 Karhunen-Loève terms.
    """
    from scipy.optimize import brentq

    c = 1 / 0.05
    # The frequencies of the cosine and the sine modes alternate: the n-th solves w = n pi + 2 atan(c / w).
    w = np.array([brentq(lambda w, n=n: n * math.pi + 2 * math.atan2(c, w) - w, 0, 40, xtol=1e-14) for n in range(10)])
    odd = np.arange(10) % 2
    amplitude = np.sqrt(2 * c / (w**2 + c**2) / (0.5 + (-1) ** odd * np.sin(w) / (2 * w)))

    def fn(z: Array, level: int) -> Array:
        x = (np.arange(10 * 2**level) + 0.5) / (10 * 2**level) - 0.5
        modes = amplitude * np.cos(np.outer(x, w) - odd * math.pi / 2)
        return (jnp.matmul(modes.astype(z.dtype), z, precision="highest") ** 2).mean()

    return Model(fn, inputs=Normal(shape=10), cost=lambda level: 10 * 2**level)
