"""Calibration cases for mfmc and mlblue."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxmlmc as ml
from jaxmlmc.stats import best_linear_estimator, control_variate_chain, model_groups
from tests.problems.case import Case

POINTS = (np.arange(200_000) + 0.5) / 200_000  # the midpoint rule, for the true covariances


@functools.cache
def powers():
    """The first three models of ``polynomial_ensemble``."""
    return [lambda x: x**5, lambda x: x**4, lambda x: x**3]


@functools.cache
def unordered():
    """No hierarchy: one stand-in is useless, and the best has the wrong sign and other units."""
    return [
        lambda x: jnp.exp(2 * x) + 0.3 * jnp.sin(14 * x),
        lambda x: jnp.cos(40 * x),
        lambda x: 100 - 30 * jnp.exp(2 * x),
        lambda x: x,
    ]


@functools.cache
def indicators():
    """Events that disagree on one outcome in 100, so that a small pilot may see no difference."""
    return [lambda x: x > 0.7, lambda x: x > 0.71]


def true_values(models):
    return np.array([np.asarray(model(POINTS), float) for model in models()])


def optimum(design, models, costs, tolerance):
    """The cost of the design's own best counts, given the true covariance and so with no pilot."""
    costs = np.array(costs, float)
    return model_groups.price(design.plan(np.cov(true_values(models))[None] / tolerance**2, costs, {}, None), costs)


def cases():
    for estimator, design in ((ml.mfmc, control_variate_chain), (ml.mlblue, best_linear_estimator)):
        for models, costs, tolerances in [
            (powers, [1, 0.1, 0.01], (1e-2, 5e-4)),
            (unordered, [1, 0.1, 0.02, 0.001], (5e-2, 3e-3)),
            (indicators, [1, 0.01], (2e-2, 2e-3)),
        ]:
            options, truth = {"costs": costs, "inputs": ml.Uniform()}, true_values(models)[0].mean()
            least = functools.partial(optimum, design, models, costs)
            yield Case(estimator.__name__, estimator, models, truth, tolerances, options=options, optimum=least)
