"""Calibration cases for the builders, each against an answer found another way."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, stats

import jaxmlmc as ml
from tests.problems.case import Case

normal = ml.random.normal


@functools.cache
def partial_information():
    """The value of learning `x`, when the choice is between 0 and `x` plus noise: `1 / sqrt(2 pi)`."""
    return ml.models.nested(normal, lambda key, x: x + normal(key), lambda x, mean: jnp.maximum(mean, 0))


@functools.cache
def nested_loss():
    """The probability that the conditional mean of a loss exceeds 1."""
    return ml.models.nested(normal, lambda key, x: x + normal(key), lambda x, mean: mean > 1, samples=8)


HESTON = {"rate": 0.05, "kappa": 2.0, "theta": 0.09, "xi": 0.3, "rho": -0.5, "v0": 0.09}


def heston_model(payoff, scheme="antithetic"):
    """The state is the logarithm of the price, and the variance."""
    rate, kappa, theta, xi, rho, v0 = HESTON.values()
    mix = np.array([[1, 0], [xi * rho, xi * math.sqrt(1 - rho**2)]])
    return ml.models.sde(
        lambda t, x: jnp.stack([rate - x[1] / 2, kappa * (theta - x[1])]),
        lambda t, x: jnp.sqrt(jnp.maximum(x[1], 0)) * mix,
        np.array([0, v0]),
        payoff,
        steps=4,
        scheme=scheme,
    )


@functools.cache
def heston():
    return heston_model(lambda x: math.exp(-HESTON["rate"]) * jnp.maximum(jnp.exp(x[0]) - 1, 0))


def heston_price():
    """By Lewis's integral of the characteristic function."""
    rate, kappa, theta, xi, rho, v0 = HESTON.values()

    def integrand(u):
        b = kappa - 1j * rho * xi * (w := u - 0.5j)
        d = np.sqrt(b**2 + xi**2 * (w**2 + 1j * w))
        g, e = (b - d) / (b + d), np.exp(-d)
        exponent = kappa * theta * (b - d - 2 * np.log((1 - g * e) / (1 - g))) + v0 * (b - d) * (1 - e) / (1 - g * e)
        return np.exp(1j * u * rate + exponent / xi**2).real / (u**2 + 0.25)

    return 1 - math.exp(-rate / 2) / math.pi * integrate.quad(integrand, 0, 200, limit=500)[0]


JUMPS, JUMP_MEAN, JUMP_SPREAD = 2.0, -0.1, 0.15
GROWTH = math.exp(JUMP_MEAN + JUMP_SPREAD**2 / 2) - 1


def merton_model(payoff):
    def jump(key, t, x):
        return x * jnp.exp(JUMP_MEAN + JUMP_SPREAD * normal(key))

    drift, options = 0.05 - JUMPS * GROWTH, {"scheme": "milstein", "jump_rate": JUMPS, "jump": jump}
    return ml.models.sde(lambda t, x: drift * x, lambda t, x: 0.2 * x, 1.0, payoff, **options)


@functools.cache
def merton():
    return merton_model(lambda x: math.exp(-0.05) * jnp.maximum(x - 1, 0))


def merton_price():
    """Black and Scholes's price, given each number of jumps."""
    n = np.arange(40)
    spread, forward = np.sqrt(0.04 + n * JUMP_SPREAD**2), np.exp(0.05 - JUMPS * GROWTH) * (1 + GROWTH) ** n
    d = np.log(forward) / spread + spread / 2
    return math.exp(-0.05) * stats.poisson.pmf(n, JUMPS) @ (forward * stats.norm.cdf(d) - stats.norm.cdf(d - spread))


@functools.cache
def birth_and_death():
    return ml.models.reactions(lambda x: jnp.array([30.0, x[0]]), [[1], [-1]], [5], lambda x: x[0], steps=4)


@functools.cache
def dimerisation():
    """Two monomers bind, and a dimer comes apart. The output is the number of dimers."""

    def propensities(x):
        return jnp.array([0.01 * x[0] * (x[0] - 1) / 2, 0.5 * x[1]])

    return ml.models.reactions(propensities, [[-2, 1], [2, -1]], [100, 0], lambda x: x[1], steps=8)


def dimers():
    """By the master equation."""
    n = np.arange(51)
    generator = np.diag((0.01 * (100 - 2 * n) * (99 - 2 * n) / 2)[:-1], 1) + np.diag(0.5 * n[1:], -1)
    return linalg.expm(generator - np.diag(generator.sum(1)))[0] @ n


def cases():
    for model, truth, tolerances, depth in [
        (partial_information, 1 / math.sqrt(2 * math.pi), (2e-2, 2e-3), 8),
        (nested_loss, stats.norm.sf(1), (2e-2, 2e-3), 7),
        (heston, heston_price(), (5e-3, 5e-4), 6),
        (merton, merton_price(), (5e-3, 5e-4), 7),
        (birth_and_death, 30 - 25 / math.e, (0.3, 0.04), 7),
        (dimerisation, dimers(), (0.3, 0.04), 6),
    ]:
        yield Case("mlmc", ml.mlmc, model, truth, tolerances, depth, reference=100_000)
