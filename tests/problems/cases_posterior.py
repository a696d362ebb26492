"""Calibration cases of `ml.posterior`, with the posterior mean and the evidence found by algebra or by quadrature."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmlmc as ml
from tests.problems.case import Case


def linear_answer(matrix, data, noise):
    """The posterior's mean and covariance and the log-evidence, for a standard normal prior and `log_normal`."""
    covariance = np.linalg.inv(np.eye(matrix.shape[1]) + matrix.T @ matrix / noise**2)
    of_data = stats.multivariate_normal(np.zeros(len(data)), matrix @ matrix.T + noise**2 * np.eye(len(data)))
    return covariance @ matrix.T @ data / noise**2, covariance, of_data.logpdf(data)


def log_normal(residual, noise):
    return (-0.5 * (residual / noise) ** 2 - np.log(noise * np.sqrt(2 * np.pi))).sum()


MATRIX = np.eye(8) + 0.6 * np.tri(8, k=-1)
NOISE = 0.02 * np.linalg.svd(MATRIX)[1].min()  # The posterior is at least 50 times narrower in every direction.
DATA = MATRIX @ np.linspace(-1.2, 1.5, 8)
NARROW_MEAN, NARROW_COVARIANCE, NARROW_LOG_EVIDENCE = linear_answer(MATRIX, DATA, NOISE)


def narrow(x, level):
    return x[0] + x[7], log_normal((1 + 0.004 * 2.0**-level) * MATRIX @ x - DATA, NOISE)


@functools.cache
def narrow_in_8():
    return ml.Model(narrow, inputs=ml.Normal(shape=8))


def squared(x, level):
    """The square hides the sign of x[0], and the prior prefers one sign."""
    residual = jnp.stack([x[0] ** 2 * (1 + 0.02 * 2.0**-level) - 1.5, x[1] - x[0]])
    return x[0], log_normal(residual, 0.1)


@functools.cache
def two_modes():
    return ml.Model(squared, inputs=ml.Normal(jnp.array([0.5, 0.3, 0.0]), 1.0))


def two_modes_answer():
    x = np.linspace(-3, 3, 60001)
    density = stats.norm.pdf(x, 0.5) * stats.norm.pdf(x**2, 1.5, 0.1) * stats.norm.pdf(x, 0.3, np.hypot(1, 0.1))
    return x @ density / density.sum(), np.log(np.trapezoid(density, x))


SHIFTED_DATA = np.array([0.7, -0.4, 1.1])
SHIFTED_MEAN, _, SHIFTED_LOG_EVIDENCE = linear_answer(np.eye(3), SHIFTED_DATA, 0.05)


def shifted(x, level):
    """Level 0's posterior lies 6 standard deviations off in each coordinate."""
    return x.sum(), log_normal(x + 0.3 * 4.0**-level - SHIFTED_DATA, 0.05)


@functools.cache
def shifted_level_0():
    return ml.Model(shifted, inputs=ml.Normal(shape=3), cost=lambda level: 4.0**level)


ANSWERS = {
    narrow_in_8: (NARROW_MEAN[0] + NARROW_MEAN[7], NARROW_LOG_EVIDENCE),
    two_modes: two_modes_answer(),
    shifted_level_0: (SHIFTED_MEAN.sum(), SHIFTED_LOG_EVIDENCE),
}
TOLERANCES = {narrow_in_8: (1e-3, 2e-4), two_modes: (3e-2, 5e-3), shifted_level_0: (5e-3, 1e-3)}


def cases():
    for model, (mean, _) in ANSWERS.items():
        yield Case("posterior", ml.posterior, model, mean, TOLERANCES[model])
