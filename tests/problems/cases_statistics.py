"""Calibration cases for quantiles, tail means, distributions and a statistic of the user's."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmlmc as ml
from tests.problems import hard_models as hard
from tests.problems.case import Case

PRICE = stats.lognorm(0.2, scale=100 * np.exp(0.03))


def motion(payoff):
    return ml.models.sde(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, 100.0, payoff, scheme="milstein")


@functools.cache
def price():
    """A geometric Brownian motion."""
    return motion(lambda x: x)


@functools.cache
def call():
    """Its excess over 100, which has an atom of 44% at 0."""
    return motion(lambda x: jnp.maximum(x - 100, 0))


@functools.cache
def heavy_tail():
    """A standard log-normal."""
    return hard.stepped(lambda z, level: jnp.exp(z[0] + 2**-level * (0.2 + 0.1 * z[1])))


def tail_mean(law, p):
    return law.expect(lambda x: x, lb=law.ppf(p), conditional=True)


def cases():
    """With the shift that takes the law to the output, and the scale of that output."""
    for model, law, shift, scale in [
        (price, PRICE, 0, 20),
        (call, PRICE, -100, 20),
        (heavy_tail, stats.lognorm(1), 0, 3),
    ]:
        x = law.ppf([0.6, 0.9])
        log_mean = np.log(law.expect(lambda y, shift=shift: max(y + shift, 0)))
        for name, statistic, truth, tight in [
            ("quantile", ml.Quantile(0.95), law.ppf(0.95) + shift, 8e-3 * scale),
            ("CVaR", ml.CVaR(0.95), tail_mean(law, 0.95) + shift, 1e-2 * scale),
            ("CDF", ml.CDF(x + shift), law.cdf(x), 2e-3),
            ("density", ml.Density(x[1] + shift), law.pdf(x[1]), 0.015 * law.pdf(x[1])),
            ("log of the mean", ml.Statistic(jnp.abs, jnp.log), log_mean, 1e-3 if model is price else 5e-3),
        ]:
            yield Case(f"mlmc {name}", ml.mlmc, model, truth, (8 * tight, tight), 9, {"statistic": statistic})
