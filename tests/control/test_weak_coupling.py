"""Corrections whose variance hardly falls, or grows again: square-root diffusions that reach zero, and rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as ml
from tests.toys import shared, within


def bond(sigma, horizon, steps, kappa=0.5, theta=0.04):
    """A zero-coupon bond under the model of Cox, Ingersoll and Ross, by Euler's scheme, and its closed-form price."""
    model = ml.models.sde(
        lambda t, x: jnp.stack([kappa * (theta - jnp.maximum(x[0], 0)), jnp.maximum(x[0], 0)]),
        lambda t, x: jnp.array([[sigma], [0.0]]) * jnp.sqrt(jnp.maximum(x[0], 0)),
        jnp.array([theta, 0.0]),
        lambda x: jnp.exp(-x[1]),
        t1=horizon,
        steps=steps,
    )
    root = np.sqrt(kappa**2 + 2 * sigma**2)
    denominator = (root + kappa) * np.expm1(root * horizon) + 2 * root
    factor = (2 * root * np.exp((kappa + root) * horizon / 2) / denominator) ** (2 * kappa * theta / sigma**2)
    return model, factor * np.exp(-2 * np.expm1(root * horizon) / denominator * theta)


@pytest.mark.slow
def test_a_weak_coupling_costs_little_more_than_one_level():
    """Level 7 has 512 steps, a variance of 0.039 and a bias of 0.002, and is the best single level."""
    (model, price), tolerance = bond(1.0, 5.0, 4), 3e-3
    results = [ml.mlmc(model, jax.random.key(seed), rmse=tolerance) for seed in range(4)]
    assert np.mean([result.cost for result in results]) < 10 * 512 * 0.039 / (tolerance**2 - 0.002**2)
    for result in results:
        assert within(result, price) and "too weakly correlated" in result.message and len(result.samples) == 1
        assert result.plan == ml.Plan(result.samples, min_level=result.details["min_level"])


@pytest.mark.slow
def test_a_weak_coupling_does_not_hide_its_bias():
    """The correction of level 2 is near zero by chance, and those of the next levels are three times the tolerance."""
    (model, price), keys = bond(0.6, 1.0, 1), 40
    errors = np.array([ml.mlmc(model, jax.random.key(seed), rmse=1e-3).value - price for seed in range(keys)]) / 1e-3
    assert np.mean(errors**2) < 1 + 4 * np.sqrt(2 / keys)


@pytest.mark.slow
def test_heston_without_the_feller_condition(key):
    mix, variance = jnp.array([[1, 0], [-0.9, np.sqrt(1 - 0.81)]]), lambda x: jnp.maximum(x[1], 0)
    model = ml.models.sde(
        lambda t, x: jnp.stack([0.05 - variance(x) / 2, 0.5 * (0.04 - variance(x))]),
        lambda t, x: jnp.sqrt(variance(x)) * mix,
        jnp.array([np.log(100), 0.04]),
        lambda x: np.exp(-0.05) * jnp.maximum(jnp.exp(x[0]) - 100, 0),
        steps=4,
    )
    result = ml.mlmc(model, key, rmse=0.05, budget=3e8)
    assert result.converged and within(result, 8.325)  # The price is that of Heston's own formula.


def test_a_weak_coupling_is_told_from_none(key):
    def noisy(share):
        def fn(key, level):
            return np.sqrt(1 - share) * ml.random.normal(key) + np.sqrt(share) * ml.random.normal(key, index=1 + level)

        return ml.diagnose(fn, key, levels=6, samples=4000).warnings[0]

    assert "not coupled" in noisy(1.0) and "weak coupling" in noisy(0.1) and "not coupled" not in noisy(0.1)
    assert not ml.diagnose(bond(1.0, 5.0, 4)[0], key, levels=8, samples=4000).warnings


ROUNDED = shared(
    lambda key, h: 1 + ml.random.normal(key) * 1e-3 + 0.5 * h + 2e-8 / h * (1 + ml.random.normal(key, index=1))
)
"""Its error falls to 2e-4 at level 12, and then grows as the rounding errors of a long path do."""


@pytest.mark.slow
def test_levels_that_rounding_spoils_are_left_out(key):
    with pytest.warns(ml.ConvergenceWarning, match="rounding of float32.*float64"):
        result = ml.mlmc(ROUNDED, key, rmse=2e-6)
    assert not result.converged and len(result.samples) <= 15 and abs(result.value - 1) < 1e-3


def test_a_large_budget_does_not_chase_rounding(key):
    result = ml.mlmc(ROUNDED, key, budget=1e9 / 16)
    assert len(result.samples) <= 15 and abs(result.value - 1) < 1e-3
