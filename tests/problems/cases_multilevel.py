"""Calibration cases for mc, mlmc, sobol and mlqmc."""

import functools

import jax
import numpy as np

import jaxmlmc as ml
from jaxmlmc.inputs import draw
from jaxmlmc.model import nominal_cost
from jaxmlmc.stats.allocation import allocate
from tests.problems import hard_models as hard
from tests.problems.case import Case

M = ml.models


def first(result):
    return result.first


def idealized():
    return M.idealized(1.5)


def plain():
    for model, truth, tolerances in [
        (hard.first_order, 1.3, (1e-1, 5e-3)),
        (hard.log_normal, 1.3, (1e-1, 5e-3)),
        (M.ishigami, 3.5, (3e-1, 1e-2)),
    ]:
        yield Case("mc", ml.mc, model, truth, tolerances, 1, {"level": 0})


def means():
    yield Case("mlmc", ml.mlmc, M.european_call, 10.450584, (0.3, 0.01), 11, reference=50_000)
    yield Case("mlmc", ml.mlmc, M.digital_call, 53.232482, (0.3, 0.01), 11)
    yield Case("mlmc", ml.mlmc, M.barrier_call, 9.949270, (0.3, 0.01), 10)
    yield Case("mlmc", ml.mlmc, M.geometric_asian_call, 1.537183, (0.05, 3e-3), 7)
    yield Case("mlmc", ml.mlmc, hard.first_order, 1.0, (3e-2, 2e-3), 14, reference=4_000_000)
    for model in (
        hard.log_normal,
        hard.zero_first_correction,
        hard.half_order,
        hard.changing_order,
        hard.changing_sign,
    ):
        yield Case("mlmc", ml.mlmc, model, 1.0, (3e-2, 2e-3), 22)


def statistics():
    options = {"statistic": "variance"}
    yield Case("mlmc variance", ml.mlmc, M.growth_ode, 1.54255064, (5e-2, 3e-3), 8, options)
    yield Case("mlmc variance", ml.mlmc, M.european_call, 216.66085, (10, 0.5), 10, options)
    yield Case("mlmc variance", ml.mlmc, hard.first_order, 1.0, (1e-1, 5e-3), 12, options, reference=2_000_000)
    options = {"statistic": "covariance"}
    across = 4 * 0.379557188  # the variance of u0 times E exp(rate)
    for model, truth, depth in [
        (hard.normal_pair, [[1, 0.6], [0.6, 1]], 12),
        (hard.skewed_pair, [[1, 0], [0, 0.5]], 12),
        (hard.input_and_output, [[4, across], [across, 1.54255064]], 8),
    ]:
        yield Case("mlmc covariance", ml.mlmc, model, np.array(truth), (1e-1, 5e-3), depth, options)
    for model, truth, tight in [
        (hard.light_weights, 0.5, 2e-3),
        (hard.heavy_weights, 1.0, 1e-2),
        (hard.likelihood, 0.5, 1e-3),
    ]:
        yield Case("mlmc ratio", ml.mlmc, model, truth, (5e-2, tight), 14, {"statistic": "ratio"})


def with_reuse(model, depth, tolerance):
    """The least cost with sample reuse from level 1, whose corrections are correlated."""
    with jax.enable_x64(True):
        x = jax.vmap(lambda key: draw(model().inputs, key, nested=False))(jax.random.split(jax.random.key(0), 10**6))
        outputs = [jax.jit(jax.vmap(lambda x, level=level: model().fn(x, level)))(x) for level in range(depth)]
    corrections, own = np.diff(outputs, axis=0, prepend=0), np.array([nominal_cost(model(), n) for n in range(depth)])
    mean, covariance, costs = corrections.mean(1), np.cov(corrections), []
    for n in range(2, depth + 1):
        variance = np.diag(covariance)[:n] + 2 * np.r_[0, np.triu(covariance[1:n, 1:n], 1).sum(1)]
        cost, room = own[:n] + own[0] * (np.arange(n) == 1), tolerance**2 - (mean[n:].sum() + mean[-1]) ** 2
        if room > 0:
            costs.append(allocate(variance[:, None] / room, cost, np.ones(n), nested_from=1) @ cost)
    return min(costs)


def reuse():
    for name, options in {
        "mlmc reuse": {"reuse_from": 1},
        "mlmc extrapolated": {"extrapolate": True},
        "mlmc reuse extrapolated": {"reuse_from": 1, "extrapolate": True},
    }.items():
        for model, truth, tolerances, depth in [
            (idealized, 1.0, (2e-2, 1e-3), 8),
            (M.kl_field, 0.631587424, (1e-2, 1e-3), 5),
            (hard.changing_order, 1.0, (3e-2, 2e-3), 16),
        ]:
            optimum = functools.partial(with_reuse, model, depth) if "reuse_from" in options else None
            yield Case(name, ml.mlmc, model, truth, tolerances, depth, options, optimum=optimum)


def indices():
    for model, truth, depth in [
        (M.growth_ode, {"rate": 0.60233405, "u0": 0.37357259}, 7),
        (M.ishigami, np.array([0.313905, 0.442411, 0]), 1),
        (hard.interacting, np.array([4, 1]) / 9, 12),
    ]:
        yield Case("sobol", ml.sobol, model, truth, (3e-2, 3e-3), depth, part=first)
        yield Case("sobol on QMC", ml.sobol, model, truth, (1e-2, 1e-3), depth, {"replicates": 16}, first)


def quasi():
    yield Case("mlqmc", ml.mlqmc, M.geometric_asian_call, 1.537183, (2e-2, 2e-3), 7)
    yield Case("mlqmc", ml.mlqmc, M.growth_ode, 3.79557188, (1e-2, 1e-4), 13, reference=20_000)
    yield Case("mlqmc", ml.mlqmc, hard.log_normal, 1.0, (3e-2, 2e-3), 22)


def cases():
    for group in (plain, means, statistics, reuse, indices, quasi):
        yield from group()
