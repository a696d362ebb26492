"""Calibration cases whose first levels mislead, or whose levels converge slowly. All are written as a user would."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxmlmc as ml
from tests.problems.case import Case


def relaxation(rate):
    """`X(1)**2` for `dX = -rate X dt + dW`. Euler's scheme is unstable below `rate / 2` steps."""
    return ml.models.sde(lambda t, x: -rate * x, lambda t, x: 1.0, 1.0, lambda x: x * x)


def second_moment(rate):
    return np.exp(-2 * rate) + (1 - np.exp(-2 * rate)) / (2 * rate)


@functools.cache
def stiff_6():
    return relaxation(6)


@functools.cache
def stiff_20():
    return relaxation(20)


@functools.cache
def seasonal():
    """Mean 1/2. The drift is 0 at every point of the first four grids."""
    return ml.models.sde(lambda t, x: jnp.sin(8 * jnp.pi * t) ** 2, lambda t, x: 0.2, 0.0, lambda x: x)


@functools.cache
def late_dose():
    """Mean 1/2. The drift acts in the last 1/16 of the time only."""
    return ml.models.sde(lambda t, x: 8.0 * (t >= 15 / 16), lambda t, x: 0.2, 0.0, lambda x: x)


def _source(key, level):
    x = (jnp.arange(4 * 2**level) + 0.5) / (4 * 2**level)
    return (1 + 0.2 * ml.random.normal(key)) * jnp.mean(x**2 + 30 * jnp.exp(-(((x - 0.5) / 0.008) ** 2)))


def narrow_source():
    """A quadrature whose first three grids miss a peak."""
    return ml.Model(_source)


def _rare(key, level):
    x, level = ml.random.uniform(key), np.array(level)
    return jnp.exp(x) * (1 + 0.1 * (0.5**level).sum()) + (level.sum() > 0) * 20.0 * (x > 0.99)


def rare_on_fine_levels():
    """All levels but the first have a jump on 1% of the outcomes."""
    return ml.Model(_rare)


def rare_on_fine_indices():
    return ml.Model(_rare, ndim=2)


@functools.cache
def rare_in_the_dear_model():
    return [lambda x: jnp.exp(x) + 20.0 * (x > 0.99), jnp.exp]


def _exit_time(key, level):
    dw = ml.random.brownian(key, level, steps=32, t1=8.0)
    return 8.0 * (1 + (lax.cummax(jnp.abs(jnp.cumsum(dw))) < 1)[:-1].sum()) / len(dw)


def exit_time():
    """When Brownian motion first leaves (-1, 1), capped at 8. The weak order is 1/2."""
    return ml.Model(_exit_time)


def mean_exit_time():
    """The integral up to 8 of the probability of survival, which is a series of exponentials."""
    n = 2 * np.arange(1000) + 1
    rate = (n * np.pi) ** 2 / 8
    return (4 / np.pi * (-1.0) ** np.arange(1000) / n * -np.expm1(-8 * rate) / rate).sum()


def cases():
    stiff = {"most": 1.5, "reference": 400_000}
    yield Case("mlmc", ml.mlmc, stiff_6, second_moment(6), (2e-2, 2e-3), 7, start=4, **stiff)
    yield Case("mlmc", ml.mlmc, stiff_20, second_moment(20), (1e-2, 1e-3), 6, start=6, **stiff)
    yield Case("mlmc", ml.mlmc, seasonal, 0.5, (2e-2, 5e-4), 7)
    yield Case("mlmc", ml.mlmc, late_dose, 0.5, (2e-2, 5e-4), 7)
    yield Case("mlmc", ml.mlmc, narrow_source, 1 / 3 + 0.24 * np.sqrt(np.pi), (2e-2, 2e-3), 8, reference=20_000)
    yield Case("mlmc", ml.mlmc, rare_on_fine_levels, np.e - 0.8, (5e-2, 5e-3), 12)
    yield Case("mimc", ml.mimc, rare_on_fine_indices, np.e - 0.8, (5e-2, 2e-2))
    for estimator in (ml.mfmc, ml.mlblue):
        options = {"costs": [1, 0.01], "inputs": ml.Uniform()}
        yield Case(estimator.__name__, estimator, rare_in_the_dear_model, np.e - 0.8, (5e-2, 5e-3), options=options)
    yield Case("mlmc", ml.mlmc, exit_time, mean_exit_time(), (0.2, 0.1), 7, reference=10_000, tail=1 / (2**0.5 - 1))
