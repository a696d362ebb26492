"""Calibration cases for mc, mlmc, sobol and mlqmc."""

import functools

import numpy as np

import jaxmlmc as ml
from benchmarks import hard_models as hard
from benchmarks.case import Case

M = ml.models


def first(result):
    return result.first


def cases():
    growth = {"rate": 0.60233405, "u0": 0.37357259}
    yield Case("mc", ml.mc, hard.first_order, 1.3, (1e-1, 5e-3), 1, {"level": 0})
    yield Case("mc", ml.mc, hard.log_normal, 1.3, (1e-1, 1e-2), 1, {"level": 0})
    yield Case("mc", ml.mc, M.ishigami, 3.5, (3e-1, 1e-2), 1, {"level": 0})
    yield Case("mlmc", ml.mlmc, M.european_call, 10.450584, (0.3, 0.03), 9)
    yield Case("mlmc", ml.mlmc, M.digital_call, 53.232482, (0.3, 0.03), 9)
    yield Case("mlmc", ml.mlmc, M.barrier_call, 9.949270, (0.3, 0.03), 9)
    yield Case("mlmc", ml.mlmc, M.geometric_asian_call, 1.537183, (0.05, 0.01), 7)
    yield Case("mlmc", ml.mlmc, hard.first_order, 1.0, (3e-2, 3e-3), 14, reference=4_000_000)
    for model in (
        hard.log_normal,
        hard.zero_first_correction,
        hard.half_order,
        hard.changing_order,
        hard.changing_sign,
    ):
        yield Case("mlmc", ml.mlmc, model, 1.0, (3e-2, 3e-3), 22)
    variance = {"statistic": "variance"}
    yield Case("mlmc variance", ml.mlmc, M.growth_ode, 1.54255064, (5e-2, 5e-3), 8, variance)
    yield Case("mlmc variance", ml.mlmc, M.european_call, 216.66085, (10, 1), 9, variance)
    yield Case("mlmc variance", ml.mlmc, hard.first_order, 1.0, (1e-1, 1e-2), 12, variance, reference=2_000_000)
    yield Case("mlmc ratio", ml.mlmc, hard.weighted, 0.5, (3e-2, 3e-3), 14, {"statistic": "ratio"})
    for name, options in {
        "mlmc reuse": {"reuse_from": 1},
        "mlmc extrapolated": {"extrapolate": True},
        "mlmc reuse extrapolated": {"reuse_from": 1, "extrapolate": True},
    }.items():
        yield Case(name, ml.mlmc, idealized, 1.0, (2e-2, 2e-3), 8, options)
        yield Case(name, ml.mlmc, M.kl_field, 0.631587424, (1e-2, 1e-3), 5, options)
        yield Case(name, ml.mlmc, hard.changing_order, 1.0, (3e-2, 3e-3), 22, options)
    yield Case("sobol", ml.sobol, M.growth_ode, growth, (3e-2, 5e-3), 7, part=first)
    yield Case("sobol", ml.sobol, M.ishigami, np.array([0.313905, 0.442411, 0]), (5e-2, 5e-3), 1, part=first)
    yield Case("sobol qmc", ml.sobol, M.growth_ode, growth, (1e-2, 1e-3), None, {"replicates": 16}, first)
    yield Case("mlqmc", ml.mlqmc, M.geometric_asian_call, 1.537183, (2e-2, 2e-3), 7)
    yield Case("mlqmc", ml.mlqmc, M.growth_ode, 3.79557188, (1e-2, 1e-4), 13, reference=20_000)
    yield Case("mlqmc", ml.mlqmc, hard.log_normal, 1.0, (3e-2, 3e-3), 22)


@functools.wraps(M.idealized)
def idealized():
    return M.idealized(1.5)
