"""Calibration cases for failure_probability."""

import functools

import jax
import numpy as np
from scipy.special import ndtr

import jaxmlmc as ml
from jaxmlmc.stats.allocation import allocate
from tests.problems.case import Case

DEPTH, OUTCOMES = 12, 2**20


def halving(level):
    return 0.5**level


def noisy_normal_q1():
    return ml.models.noisy_normal(q=1)


def noisy_normal_q2():
    return ml.models.noisy_normal(q=2)


@functools.cache
def one_sided():
    """The error never changes sign, so no crossings cancel. The model states each outcome's own bound."""

    def fn(key, level):
        error = 0.5**level * ml.random.uniform(key, index=1)
        return ml.random.normal(key) + error, 1.2 * error

    return ml.Model(fn)


@functools.cache
def unbounded_error():
    """A normal error of first order, which no bound holds for every outcome."""

    def fn(key, level):
        value, error = ml.random.normal(key, 2)
        return value + 0.5**level * (0.1 + 0.2 * error)

    return ml.Model(fn)


@functools.cache
def true_moments(model, threshold, error_bound):
    """From many outcomes on every level: the chance of needing each level, its bias, and the variances of differences.

    Where the estimator has to estimate its bound, the bound here is the largest error of any of these outcomes.
    """
    keys = jax.random.split(jax.random.key(10**6), OUTCOMES)
    outputs = [jax.jit(jax.vmap(lambda key, level=level: model().fn(key, level)))(keys) for level in range(DEPTH)]
    values = np.array([output[0] if error_bound == "model" else output for output in outputs])
    undecided, needed, side = np.ones(OUTCOMES, bool), [], values <= threshold
    for level, value in enumerate(values):
        needed.append(undecided.mean())
        side[level] = np.where(undecided, side[level], side[level - 1])
        if error_bound == "estimate":
            bound = np.abs(value - values[-1]).max()
        else:
            bound = np.asarray(outputs[level][1]) if error_bound == "model" else error_bound(level)
        undecided &= np.abs(value - threshold) <= bound
    mean = side.mean(1)
    apart = np.array([[np.count_nonzero(a != b) / OUTCOMES for a in side] for b in side]) - (mean[:, None] - mean) ** 2
    return np.array(needed), mean - mean[-1], np.c_[mean * (1 - mean), apart]


def optimum(model, threshold, error_bound, tolerance):
    """The least cost of selective refinement for one who knows every variance, and each level's bias."""
    needed, bias, spread = true_moments(model, threshold, error_bound)
    cost, totals = needed * [model().cost(j) if model().cost else 2.0**j for j in range(DEPTH)], []
    for top in np.flatnonzero(np.abs(bias) < tolerance):
        variance = -np.diff(spread[top, : top + 2])[:, None] / (tolerance**2 - bias[top] ** 2)
        totals.append(allocate(variance, cost[: top + 1], np.ones(top + 1), nested_from=0) @ cost[: top + 1])
    return min(totals)


def cases():
    for name, model, threshold, error_bound, tolerances in [
        ("failure_probability", noisy_normal_q1, 0.8, halving, (3e-2, 3e-3)),
        ("failure_probability", noisy_normal_q2, 0.8, halving, (3e-2, 3e-3)),
        ("failure_probability, rare", noisy_normal_q1, -2.5, halving, (3e-3, 3e-4)),
        ("failure_probability, bound from the model", one_sided, 0.8, "model", (3e-2, 3e-3)),
        ("failure_probability, estimated bound", unbounded_error, 0.8, "estimate", (3e-2, 3e-3)),
    ]:
        options = {"threshold": threshold, "error_bound": error_bound}
        least = functools.partial(optimum, model, threshold, error_bound)
        given = {"options": options, "optimum": least, "most": 1.5}
        yield Case(name, ml.failure_probability, model, ndtr(threshold), tolerances, **given)
