"""Calibration cases for a density where it jumps, and for the tail of a nested mean."""

import functools

import jax.numpy as jnp
from scipy import stats

import jaxmlmc as ml
from tests.problems.case import Case

normal = ml.random.normal


def exact(law, transform=lambda x: x):
    return ml.Model(lambda x, level: transform(x), inputs=law, max_level=0)


@functools.cache
def uniform():
    return exact(ml.Uniform())


@functools.cache
def exponential():
    return exact(stats.expon())


@functools.cache
def capped_normal():
    """A standard normal number that is cut off at 1, where it has an atom of 16%."""
    return exact(ml.Normal(), lambda x: jnp.minimum(x, 1))


@functools.cache
def moving_edge():
    """A uniform number whose upper end falls to 1 with the level."""
    return ml.Model(lambda u, level: u * (1 + 4.0**-level / 5), inputs=ml.Uniform())


@functools.cache
def conditional_loss():
    """A standard normal conditional mean, seen through inner noise that is twice as large."""
    return ml.models.nested(normal, lambda key, x: x + 2 * normal(key), lambda x, mean: mean, samples=8)


def cases():
    """The cost of a density depends on the width that a run chooses, so it has no least cost to be compared with."""
    for name, model, point, truth, tolerances in [
        ("beside an edge", uniform, 0.998, 1.0, (0.1, 0.02)),
        ("at an edge", exponential, 0.0, 1.0, (0.1, 0.02)),
        ("beside an atom", capped_normal, 0.95, stats.norm.pdf(0.95), (0.04, 0.01)),
        ("beside an edge", moving_edge, 0.98, 1.0, (0.1, 0.04)),
    ]:
        yield Case(f"mlmc density {name}", ml.mlmc, model, truth, tolerances, options={"statistic": ml.Density(point)})
    quantile = stats.norm.ppf(0.99)
    for name, statistic, truth in [
        ("quantile", ml.Quantile(0.99), quantile),
        ("CVaR", ml.CVaR(0.99), stats.norm.pdf(quantile) / 0.01),
    ]:
        yield Case(f"mlmc {name}", ml.mlmc, conditional_loss, truth, (0.15, 0.03), 8, {"statistic": statistic})
