"""Calibration cases for statistics on other methods than mlmc, and for gradients."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmlmc as ml
from tests.problems.case import Case
from tests.problems.cases_ensembles import powers
from tests.problems.cases_statistics import tail_mean

LAW = stats.lognorm(0.5)


def _log_normal(x, level):
    error = sum(4.0**-each for each in np.atleast_1d(level).tolist())
    return jnp.exp(x[0] / 2 + error * (0.1 + 0.05 * x[1]))


@functools.cache
def log_normal_inputs():
    return ml.Model(_log_normal, inputs=ml.Normal(shape=2))


@functools.cache
def on_two_indices():
    return ml.Model(_log_normal, inputs=ml.Normal(shape=2), ndim=2)


@functools.cache
def delta():
    """Of the European call."""
    return ml.grad(ml.models.european_call())


def cases():
    cvar, truth = {"statistic": ml.CVaR(0.9)}, tail_mean(LAW, 0.9)
    yield Case("mlqmc CVaR", ml.mlqmc, log_normal_inputs, truth, (0.05, 0.005), options=cvar)
    yield Case(
        "mlqmc variance", ml.mlqmc, log_normal_inputs, LAW.var(), (0.02, 0.002), options={"statistic": "variance"}
    )
    yield Case("mimc CVaR", ml.mimc, on_two_indices, truth, (0.1, 0.02), options=cvar)
    yield Case("mimc on QMC", ml.mimc, on_two_indices, LAW.mean(), (0.01, 0.001), options={"replicates": 16})
    ensemble, variance = {"costs": [1, 0.1, 0.01], "inputs": ml.Uniform()}, 1 / 11 - 1 / 36
    yield Case("mfmc variance", ml.mfmc, powers, variance, (5e-3, 5e-4), options=ensemble | {"statistic": "variance"})
    yield Case("mlblue CVaR", ml.mlblue, powers, (1 - 0.9**6) / 0.6, (0.02, 0.003), options=ensemble | cvar)
    yield Case("mlmc gradient", ml.mlmc, delta, 0.636831, (0.02, 0.002), options={"args": {"spot": 100.0}})
