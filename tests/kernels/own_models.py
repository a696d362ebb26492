"""Models written the way a newcomer writes them, with no thought for compilation."""

import jax
import jax.numpy as jnp
from jax import lax

import jaxmlmc as ml


def decay(key, level):
    u0, rate = jnp.array([10.0, -1.0]) + jnp.array([2.0, 0.25]) * ml.random.normal(key, (2,))
    steps = 16 * 2**level
    return u0 * jnp.exp(-steps * jnp.log1p(-rate / steps))


def call(key, level):
    dw = ml.random.brownian(key, level)
    end, _ = lax.scan(lambda s, w: (s * (1 + 0.05 / len(dw) + 0.2 * w), None), 100.0, dw)
    return jnp.exp(-0.05) * jnp.maximum(end - 100, 0)


def average(key, level):
    """The mean over time of a diffusion with a seasonal drift."""
    steps = 4 * 2**level
    times, dw = jnp.linspace(0, 1, steps + 1)[:-1], ml.random.brownian(key, level, steps=4)

    def step(x, given):
        t, w = given
        x = x + (jnp.sin(3 * t) - x) / steps + 0.5 * w
        return x, x

    return jnp.mean(lax.scan(step, 1.0, (times, dw))[1] ** 2)


def _logistic(x, level):
    steps = 8 * 2**level
    return lax.fori_loop(0, steps, lambda _, u: u + x["rate"] * u * (1 - u / x["limit"]) / steps, x["start"])


logistic = ml.Model(
    _logistic, inputs={"start": ml.Uniform(0.1, 0.3), "rate": ml.Normal(3, 0.3), "limit": ml.LogNormal(0, 0.1)}
)


def projectile(key, level):
    """The range of a throw with drag, drawn with `jax.random`."""
    for_speed, for_drag = jax.random.split(key)
    speed, drag = 10 + jax.random.normal(for_speed), jax.random.uniform(for_drag, minval=0.05, maxval=0.15)
    dt = 1 / (8 * 2**level)

    def step(state, _):
        x, v = state
        return (x + v * dt, v - drag * v**2 * dt), None

    return lax.scan(step, (0.0, speed), length=8 * 2**level)[0][0]


def rod(key, level):
    """The mean temperature of a rod with a random conductivity, by finite differences."""
    n = 8 * 2**level
    modes = jnp.sin(jnp.pi * jnp.outer((jnp.arange(n) + 0.5) / n, jnp.arange(1, 5)))
    a = jnp.exp(modes @ (ml.random.normal(key, (4,)) / jnp.arange(1, 5))) * n**2
    lower, upper = -a[:-1].at[0].set(0), -a[1:].at[-1].set(0)
    return lax.linalg.tridiagonal_solve(lower, a[:-1] + a[1:], upper, jnp.ones((n - 1, 1))).sum() / n


def _quadratures(key, level):
    rates, value = ml.random.uniform(key, (3,)), 1.0
    for rate, index in zip(rates, level, strict=True):
        x = (jnp.arange(2 * 2**index) + 0.5) / (2 * 2**index)
        value *= jnp.mean(jnp.exp(rate * x))
    return value


quadratures = ml.Model(_quadratures, ndim=3)


def oscillator(key, level):
    import diffrax

    stiffness, steps = 4 + ml.random.normal(key), 8 * 2**level
    term = diffrax.ODETerm(lambda t, y, _: jnp.array([y[1], -stiffness * y[0]]))
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 1 / steps, jnp.array([1.0, 0.0])).ys[0, 0]
