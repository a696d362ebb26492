"""Cheap models with known answers, each hard for an adaptive algorithm in its own way."""

import functools

import jax.numpy as jnp

import jaxmlmc as ml


def hierarchy(bias, spread, base=lambda z: 1 + z):
    """`base(z0) + bias(level) + spread(level) * z1`. One kernel serves all its levels."""

    def fn(z, level):
        level = jnp.asarray(level, float)
        return base(z[0]) + bias(level) + spread(level) * z[1]

    def coupled(z, level):
        return fn(z, level), fn(z, level - 1)

    return ml.Model(fn, inputs=ml.Normal(shape=2), coupled=coupled, traced_level=True)


@functools.cache
def first_order():
    """Mean 1. Orders 1 and 1, as for Euler's scheme."""
    return hierarchy(lambda level: 0.3 * 2**-level, lambda level: 0.5 * 2 ** (-level / 2))


@functools.cache
def log_normal():
    """Mean 1, with sigma 1.5: a kurtosis of 10,000."""
    return hierarchy(lambda level: 0.3 * 2**-level, lambda level: 0.3 * 2**-level, lambda z: jnp.exp(1.5 * z - 1.125))


@functools.cache
def zero_first_correction():
    """Mean 1. Levels 0 and 1 have the same bias."""
    return hierarchy(lambda level: 0.4 * 2 ** -jnp.maximum(level, 1), lambda level: 0.3 * 2**-level)


@functools.cache
def half_order():
    """Mean 1. The bias falls at order 1/2."""
    return hierarchy(lambda level: 0.2 * 2 ** (-level / 2), lambda level: 0.3 * 2 ** (-0.75 * level))


@functools.cache
def changing_order():
    """Mean 1. The bias falls at order 2 on the first levels, and at order 2/3 later."""
    return hierarchy(lambda level: 0.5 * 4**-level + 0.05 * 2 ** (-level * 2 / 3), lambda level: 0.3 * 2**-level)


@functools.cache
def changing_sign():
    """Mean 1. The corrections change sign near level 4."""
    return hierarchy(lambda level: 0.5 * 4**-level - 0.08 * 2**-level, lambda level: 0.3 * 2**-level)


@functools.cache
def weighted():
    """A ratio of 1/2: the mean of a standard normal, tilted by the weight exp(z / 2)."""

    def fn(z, level):
        h = 2 ** -jnp.asarray(level, float)
        weight = jnp.exp(z[0] * (1 + h / 2) / 2)
        return (z[0] + h * z[1] / 4) * weight, weight

    def coupled(z, level):
        return fn(z, level), fn(z, level - 1)

    return ml.Model(fn, inputs=ml.Normal(shape=2), coupled=coupled, traced_level=True)
