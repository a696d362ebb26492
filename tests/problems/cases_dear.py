"""Calibration cases whose levels are dear or weakly coupled, and those whose error bar a guard has to protect."""

import functools

import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from scipy import stats

import jaxmlmc as ml
from tests.control import made_up
from tests.control.test_weak_coupling import bond
from tests.problems.case import Case

HIERARCHIES = {
    "dear_8": made_up.proportional(2, 3),
    "dear_64": made_up.proportional(2, 6),
    "dear_first_order": made_up.proportional(1, 3),
    "dear_and_noisy": made_up.proportional(2, 4, spread=2.0),
    "dear_changing_order": made_up.with_bias(lambda n: 0.2 * 4.0**-n + 0.03 * 2.0**-n, 3),
    "dear_changing_sign": made_up.with_bias(lambda n: 0.2 * 4.0**-n - 0.032 * 2.0**-n, 3),
}


def black_box(name):
    hierarchy = HIERARCHIES[name]

    def model():
        inputs = ml.Normal(shape=2)
        return ml.blackbox(lambda z, n: hierarchy.output(z.T, n), inputs=inputs, vectorised=True, cost=hierarchy.cost)

    model.__name__ = name
    return functools.cache(model)


@functools.cache
def cir_bond():
    return bond(1.0, 5.0, 4)[0]


@functools.cache
def pareto_3():
    return ml.Model(lambda z, level: jnp.exp(-log_ndtr(z) / 3), inputs=ml.Normal(), max_level=0)


@functools.cache
def step():
    return ml.Model(lambda u, level: (u < 0.501) + 0.1 * u, inputs=ml.Uniform(), max_level=0)


def cases():
    for name, hierarchy in HIERARCHIES.items():
        yield Case("mlmc", ml.mlmc, black_box(name), 1.0, (1.5e-2, 4e-3), optimum=hierarchy.least_cost, most=1.5)
    dear, limit = black_box("dear_8"), stats.norm(1, 0.2)
    yield Case("mlmc variance", ml.mlmc, dear, 0.04, (4e-3, 1e-3), options={"statistic": "variance"})
    yield Case("mlmc quantile", ml.mlmc, dear, limit.ppf(0.8), (3e-2, 1e-2), options={"statistic": ml.Quantile(0.8)})
    yield Case("mlqmc", ml.mlqmc, dear, 1.0, (1.5e-2, 4e-3))
    options = {"threshold": 0.8, "error_bound": "estimate"}
    yield Case(
        "failure_probability, estimated bound",
        ml.failure_probability,
        dear,
        limit.cdf(0.8),
        (3e-2, 8e-3),
        options=options,
    )
    yield Case("mlmc", ml.mlmc, cir_bond, bond(1.0, 5.0, 4)[1], (2e-2, 5e-3))
    yield Case("mlmc", ml.mlmc, pareto_3, 1.5, (5e-2, 5e-3))
    yield Case("mlqmc", ml.mlqmc, step, 0.551, (1e-3, 1e-4))
