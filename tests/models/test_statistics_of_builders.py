"""A builder's pair may have only the right means. Every other statistic must still telescope."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml
from tests.toys import within

normal = ml.random.normal
LOSS = ml.models.nested(normal, lambda key, x: x + 3 * normal(key), lambda x, mean: mean)
"""Level l is normal, with the variance `1 + 9 / 2**(l + 1)`."""
RISK = {"var": ml.Quantile(0.95), "es": ml.CVaR(0.95), "cdf": ml.CDF(1.0)}


def risk_of(variance):
    law, z = stats.norm(0, np.sqrt(variance)), stats.norm.ppf(0.95)
    return {"var": law.ppf(0.95), "es": law.std() * stats.norm.pdf(z) / 0.05, "cdf": law.cdf(1)}


def up_to(level, model):
    """The level is then the target, and a result has no bias to hide an error in."""
    return dataclasses.replace(model, max_level=level, exact_top=True)


@pytest.mark.slow
def test_the_risk_of_a_nested_mean_is_that_of_its_finest_level(key, precision):
    result = ml.mlmc(up_to(3, LOSS), key, samples=[40_000] * 4, statistic=RISK)
    assert within(result, risk_of(1 + 9 / 16))


@pytest.mark.slow
def test_nested_value_at_risk_and_shortfall_reach_their_limits(key, precision):
    z = stats.norm.ppf(0.99)
    for statistic, truth in ((ml.Quantile(0.99), z), (ml.CVaR(0.99), stats.norm.pdf(z) / 0.01)):
        result = ml.mlmc(LOSS, key, rmse=0.03, statistic=statistic)
        assert result.converged and abs(result.value - truth) < 4 * 0.03


def test_a_nested_variance_keeps_the_antithetic_rate(key):
    """The correction at level l is a quarter of the squared gap between the halves, whose variance is known."""
    result = ml.mlmc(up_to(3, LOSS), key, samples=[40_000] * 4, statistic="variance")
    exact = 2 * (9 / 2.0 ** np.arange(2, 5)) ** 2
    assert within(result, 1 + 9 / 16)
    np.testing.assert_allclose(result.levels.variance[1:], exact, rtol=4 * np.sqrt(14 / 40_000))


@pytest.mark.slow
def test_the_released_pair_and_the_mean_are_as_they_were(key):
    square = ml.models.nested(normal, lambda key, x: x + normal(key), lambda x, mean: mean**2)
    fine, coarse = square.coupled(key, 2)
    assert float(fine) == pytest.approx(float(square.fn(key, 2)), rel=1e-5) and coarse > fine
    alone, beside = (ml.mlmc(square, key, samples=[500, 100], statistic=s) for s in ("mean", {"m": "mean"}))
    assert beside.value["m"] == pytest.approx(alone.value, rel=1e-5)


def clark_cameron():
    """With n steps the output has the variance `(1 - 1 / (2 n)) / 2`."""

    def diffusion(t, x):
        return jnp.stack([jnp.ones_like(x[0]), x[0]])

    return ml.models.sde(lambda t, x: 0 * x, diffusion, np.zeros(2), lambda x: x[1], scheme="antithetic")


def brownian(payoff, **options):
    return ml.models.sde(lambda t, x: 0.0, lambda t, x: 1.0, 0.0, payoff, **options)


def trapezoid(total, step):
    return total + (step.x + step.x_next) * step.dt / 2


PATHS = {
    "antithetic": (clark_cameron, 7 / 16),
    "smoothed": (lambda: brownian(abs, smoothed=lambda mean, std: mean), 3 / 4),
    "bridge": (lambda: brownian(lambda x, area: area, track=(0.0, trapezoid), bridge=True), 1 / 3 - 1 / 192),
}


@pytest.mark.parametrize("name", PATHS)
@pytest.mark.parametrize("method", [ml.mlmc, pytest.param(ml.mlqmc, marks=pytest.mark.slow)])
def test_the_variance_of_a_path_is_that_of_its_finest_level(name, method, key):
    build, variance = PATHS[name]
    result = method(build(), key, samples=[2**15 if method is ml.mlmc else 2**12] * 3, statistic="variance")
    assert abs(result.value - variance) < (4 if method is ml.mlmc else stats.t.isf(3e-5, 15)) * result.stderr


@pytest.mark.slow
def test_a_worked_problem_a_gradient_and_a_plan_keep_both_forms(key):
    chance = stats.norm.cdf(0.15)
    digital = ml.mlmc(ml.models.digital_call(), key, rtol=0.03, statistic="variance")
    assert abs(digital.value - 1e4 * np.exp(-0.1) * chance * (1 - chance)) < 4 * digital.rmse

    scaled = ml.models.nested(lambda key, a: normal(key), lambda key, x, a: x + 3 * normal(key), lambda x, y, a: a * y)
    slopes = ml.mlmc(up_to(2, ml.grad(scaled)), key, samples=[40_000] * 3, statistic=RISK, args=2.0)
    assert within(slopes, risk_of(1 + 9 / 8))

    plan = ml.Plan((40_000,) * 3, statistic=ml.CVaR(0.95))
    planned = jax.jit(lambda: ((r := ml.estimate(LOSS, key, plan)).value, r.stderr))()
    assert abs(planned[0] - risk_of(1 + 9 / 8)["es"]) < 4 * planned[1]


@pytest.mark.slow
def test_a_sampled_minimum_keeps_its_bridge(key):
    pairs = ml.models.lookback_call().coupled
    np.testing.assert_array_equal(pairs.in_law(key, 2), pairs(key, 2))
