"""Cheap models with known answers, each hard for an adaptive algorithm in its own way."""

import functools

import jax.numpy as jnp

import jaxmlmc as ml


def stepped(fn):
    """`fn(z, level)` of two standard normals, as a model with one kernel for all its levels."""

    def at(z, level):
        return fn(z, jnp.asarray(level, float))

    def coupled(z, level):
        return at(z, level), at(z, level - 1)

    return ml.Model(at, inputs=ml.Normal(shape=2), coupled=coupled, traced_level=True)


def hierarchy(bias, spread, base=lambda z: 1 + z):
    return stepped(lambda z, level: base(z[0]) + bias(level) + spread(level) * z[1])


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


def tilted(weight):
    """The numerator and the denominator of the mean of a standard normal under a weight."""

    def fn(z, level):
        w = weight(z[0] * (1 + 2**-level / 2))
        return (z[0] + 2**-level * z[1] / 4) * w, w

    return stepped(fn)


@functools.cache
def light_weights():
    """A ratio of 1/2."""
    return tilted(lambda z: jnp.exp(z / 2))


@functools.cache
def heavy_weights():
    """A ratio of 1, with an effective sample size of a tenth on level 0."""
    return tilted(jnp.exp)


@functools.cache
def likelihood():
    """A ratio of 1/2: the posterior mean after one observation of 1."""
    return tilted(lambda z: jnp.exp(-((z - 1) ** 2) / 2))


@functools.cache
def normal_pair():
    """Covariance [[1, 0.6], [0.6, 1]]."""
    return stepped(lambda z, level: jnp.array([z[0] * (1 + 2**-level / 4), 0.6 * z[0] + (0.8 + 2**-level / 4) * z[1]]))


@functools.cache
def skewed_pair():
    """Covariance [[1, 0], [0, 1/2]]."""
    return stepped(lambda z, level: jnp.array([z[0] + 2 ** (-level / 2) * z[1] / 2, z[0] ** 2 / (2 + 2**-level)]))


@functools.cache
def input_and_output():
    """The initial value of `growth_ode` and its solution."""
    ode = ml.models.growth_ode()

    def coupled(x, level):
        return tuple(jnp.stack([x["u0"], u]) for u in ode.coupled(x, level))

    def fn(x, level):
        return jnp.stack([x["u0"], ode.fn(x, level)])

    return ml.Model(fn, inputs=ode.inputs, coupled=coupled, cost=ode.cost, traced_level=True)


@functools.cache
def interacting():
    """First-order Sobol' indices 4/9 and 1/9."""
    return stepped(lambda z, level: z[0] + z[0] * z[1] * (1 + 2**-level / 4) + z[1] / 2)
