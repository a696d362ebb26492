"""Models on which a rewrite could easily cost more than it saves. Each is `fn(key, level)`, as a user would write it.

The first ten are whole problems. The others each hold one construct that needs care.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxmlmc as ml
from tests.kernels.own_models import oscillator, rod

normal, brownian = ml.random.normal, ml.random.brownian


def heat(key, level):
    """Explicit finite differences for the heat equation, with a random diffusivity."""
    n, steps = 8 * 2**level, 8 * 4**level
    ratio = 0.2 * ml.random.uniform(key)

    def step(u, _):
        return u.at[1:-1].add(ratio * (u[2:] - 2 * u[1:-1] + u[:-2])), None

    return lax.scan(step, jnp.sin(jnp.pi * jnp.linspace(0, 1, n + 1)), length=steps)[0].mean()


def plate(key, level):
    """Jacobi sweeps for Poisson's equation on a square, in a Python loop."""
    n = 4 * 2**level
    x = (np.arange(n) + 0.5) / n
    load, u = jnp.exp(normal(key) * np.outer(x, x)), jnp.zeros((n, n))
    for _ in range(6):
        w = jnp.pad(u, 1)
        u = (w[2:, 1:-1] + w[:-2, 1:-1] + w[1:-1, 2:] + w[1:-1, :-2] + load / n**2) / 4
    return u.mean()


def flock(key, level):
    """Particles that attract each other in pairs. Their number grows with the level."""
    n = 4 * 2**level

    def step(i, x):
        return x + 0.1 * jnp.tanh(x[None] - x[:, None]).mean(1) + 0.3 * normal(key, n, index=i + 1)

    return jnp.mean(lax.fori_loop(0, 10, step, normal(key, n)) ** 2)


def cloud(key, level):
    """Particles in cells: each drifts away from the crowd in its own cell."""
    cells, x = 4 * 2**level, jax.random.uniform(key, (32,))

    def step(x, _):
        cell = jnp.floor(x / (1 / cells)).astype(int) % cells
        return (x + 0.01 * jnp.zeros(cells).at[cell].add(cells / 32)[cell]) % 1, None

    return lax.scan(step, x, length=8)[0].var()


def escape(key, level):
    """The time at which a diffusion leaves an interval, with an early exit."""
    dt = 1 / (16 * 2**level)

    def step(state):
        i, x = state
        return i + 1, x - x * dt + dt**0.5 * normal(key, index=i)

    return dt * lax.while_loop(lambda state: (abs(state[1]) < 1) & (state[0] * dt < 2), step, (0, 0.0))[0]


def volatility(key, level):
    """A call under a stochastic volatility, by a loop that indexes two Brownian paths."""
    dw = brownian(key, level, steps=8, shape=2)

    def step(i, state):
        s, v = state
        return s * (1 + jnp.exp(v) * dw[i, 0]), v - (v + 1.5) / len(dw) + 0.3 * dw[i, 1]

    return jnp.maximum(lax.fori_loop(0, len(dw), step, (1.0, -1.5))[0] - 1, 0)


def inner_mean(key, level):
    """A nested expectation, with a key for each inner draw."""
    outer, inner = jax.random.split(key)
    draws = jax.vmap(jax.random.normal)(jax.random.split(inner, 8 * 2**level))
    return jnp.maximum(jnp.mean(jax.random.normal(outer) + draws), 0)


@functools.cache
def network():
    import equinox

    with jax.ensure_compile_time_eval():
        return equinox.nn.MLP(2, 1, 16, 2, jnp.tanh, key=jax.random.key(1))


def neural(key, level):
    """An SDE whose drift is an equinox network."""
    dw, drift = brownian(key, level, steps=4), network()

    def step(x, given):
        return x + drift(jnp.stack([given[0], x]))[0] / len(dw) + 0.3 * given[1], None

    return lax.scan(step, 1.0, (jnp.arange(len(dw)) / len(dw), dw))[0]


def sweeps(key, level):
    """Stencil sweeps over noise that grows with the level."""
    u = normal(key, 32 * 2**level)
    for _ in range(4):
        u = (2 * u + jnp.roll(u, 1) + jnp.roll(u, -1)) / 4
    return (u * u).mean()


def first_exit(key, level):
    """A path that is indexed inside a while loop."""
    steps = brownian(key, level, steps=16)

    def is_inside(state):
        return (state[0] < len(steps)) & (abs(state[1]) < 1)

    return lax.while_loop(is_inside, lambda state: (state[0] + 1, state[1] + steps[state[0]]), (0, 0.0))[0] / len(steps)


ROWS = list(np.random.default_rng(0).normal(size=(100, 4)))
KEYS = [jax.random.split(jax.random.key(3), 4 * 2**level) for level in range(4)]
WORK = np.zeros(4)


def constants(key, level):
    """A hundred float64 arrays."""
    z = normal(key, 4)
    return sum(jnp.sin(z * row).sum() for row in ROWS) / 2**level


def path_end(key, level):
    return jnp.cumsum(brownian(key, level, steps=4))[-1] ** 2


def quotient(key, level):
    return normal(key) * jnp.floor(jnp.float32(41 + 6 * level) / (41.0 + 6 * level))


def work_array(key, level):
    total = 0
    for value in (1, 10):
        WORK[:] = value
        total += (WORK * normal(key, 4)).sum()
    return total


def key_table(key, level):
    return lax.scan(lambda total, own: (total + jax.random.normal(own), None), normal(key), KEYS[level])[0]


def boolean_dot(key, level):
    z = normal(key, 64 * 2**level)
    return 1.0 * jnp.dot(z > 2, z > -1)


def missing_bound(key, level):
    return jnp.fmax(normal(key), jnp.nan) / 2**level


PROBLEMS = [heat, plate, rod, flock, cloud, escape, volatility, inner_mean, oscillator, neural]
CONSTRUCTS = [sweeps, first_exit, constants, path_end, quotient, work_array, key_table, boolean_dot, missing_bound]
MODELS = {model.__name__: model for model in PROBLEMS + CONSTRUCTS}
