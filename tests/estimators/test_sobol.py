"""Variances, covariances, ratios and Sobol' indices."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmlmc as ml
from tests.toys import LINEAR, flat, shared, spread_matches, within

FIRST = {"u0": 0.37357259, "rate": 0.60233405}
INTERACTION = 0.02409336
BY_LEVEL = [
    (1.5225774, 0.40049641, 0.57644576),
    (1.53203142, 0.38714212, 0.58928642),
    (1.53715273, 0.38038356, 0.59578504),
]


@pytest.mark.slow
def test_variance_in_the_limit_and_level_by_level(key, precision):
    model = ml.models.growth_ode()
    result = ml.mlmc(model, key, rmse=2e-3, statistic="variance")
    assert within(result, 1.54255064) and result.rmse <= 2e-3
    noise = np.sqrt(result.levels.variance / result.samples)[:3]
    assert (np.abs(result.levels.mean[:3] - np.diff([0, *(row[0] for row in BY_LEVEL)])) < 4 * noise).all()


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 4])
def test_variance_is_unbiased_at_few_samples(key, n):
    plan = ml.Plan((n, n), statistic="variance")
    found = np.asarray(jax.vmap(lambda key: ml.estimate(LINEAR, key, plan).levels.mean)(jax.random.split(key, 100_000)))
    assert (np.abs(found.mean(0) - [1.25, -3 / 16]) < 4 * found.std(0) / np.sqrt(len(found))).all()


@pytest.mark.slow
def test_covariance_matrix(key):
    model = shared(lambda x, h: jnp.array([x[0], x[0] * (1 + h) + 2 * x[1], 5.0]), inputs=ml.Normal(shape=2))
    result = ml.mlmc(model, key, rmse=0.02, statistic="covariance")
    assert within(result, [[1, 1, 0], [1, 5, 0], [0, 0, 0]]) and (result.value == result.value.T).all()
    again = ml.estimate(model, key, ml.Plan(result.samples[:2], statistic="covariance"))
    np.testing.assert_allclose(again.value, result.levels.mean[:2].sum(0), atol=1e-4)


def test_a_negative_variance_and_an_indefinite_matrix_are_flagged(key):
    model = ml.Model(None, coupled=lambda key, level: (z := ml.random.normal(key, 2) / (1 + 9 * level), 99 * z))
    with pytest.warns(ml.ConvergenceWarning, match="negative"):
        assert (ml.mlmc(model, key, samples=[50, 50], statistic="variance").value < 0).all()
    with pytest.warns(ml.ConvergenceWarning, match="indefinite"):
        ml.mlmc(model, key, samples=[50, 50], statistic="covariance")
    with pytest.warns(ml.ConvergenceWarning, match="in 'spread', the estimated variance of .* is negative"):
        ml.mlmc(model, key, samples=[50, 50], statistic={"centre": "mean", "spread": "variance"})


def test_ratio(key):
    model = shared(lambda z, h, tilt: ((z + h) * (w := jnp.exp(tilt * z)), w), inputs=ml.Normal())
    result = ml.mlmc(model, key, rmse=0.01, statistic="ratio", args=0.5)
    assert within(result, 0.5) and result.details["effective_samples"] > result.samples[0] / 2
    with pytest.warns(ml.ConvergenceWarning, match="effective sample size"):
        ml.mlmc(model, key, samples=[1000], statistic="ratio", args=6.0)


@pytest.mark.slow
def test_growth_ode_indices(key, precision):
    result = ml.sobol(ml.models.growth_ode(), key, rmse=3e-3, groups=[("u0", "rate")])
    assert within(result.first, FIRST) and within(result.variance, 1.54255064)
    assert within(result.total, {name: value + INTERACTION for name, value in FIRST.items()})
    assert within(result.closed, 1) and within(result.interaction, INTERACTION)
    assert max(flat(result.first.rmse).max(), flat(result.total.rmse).max()) <= 3e-3


@pytest.mark.slow
def test_indices_level_by_level(key):
    for top, (variance, u0, rate) in enumerate(BY_LEVEL):
        result = ml.sobol(ml.models.growth_ode(), key, samples=[2e6, 1e4, 1e4][: top + 1], groups=[("u0", "rate")])
        for part, truth in ((result.first, [rate, u0]), (result.variance, variance)):
            assert (np.abs(flat(part.value) - truth) < 4 * flat(part.stderr)).all()


@pytest.mark.parametrize("replicates", [None, 16])
def test_ishigami(key, replicates):
    result = ml.sobol(ml.models.ishigami(), key, rmse=3e-3, replicates=replicates, groups={"odd": [0, 2]})
    assert within(result.first, [0.313905, 0.442411, 0]) and within(result.total, [0.557589, 0.442411, 0.243684])
    assert within(result.interaction, 0.243684) and within(result.variance, 13.844588)


@pytest.mark.slow
def test_error_bars_allow_for_the_shared_denominator():
    results = [ml.sobol(ml.models.ishigami(), jax.random.key(n), samples=[1000]) for n in range(300)]
    for part in ("first", "total"):
        values, errors = (np.array([getattr(getattr(r, part), name) for r in results]) for name in ("value", "stderr"))
        assert all(spread_matches(values[:, i], errors[:, i] ** 2) for i in range(3))


def over_time(x, h, offset):
    t = jnp.array([0.0, 1.0, 2.0])
    return {"u": offset + t * x["a$"] + t**2 * (1 + h) * x["v"][0], "constant": 7.0}


OVER_TIME = shared(over_time, inputs={"a$": ml.Normal(), "v": ml.Normal(shape=2)})


@pytest.mark.first_is_quick
def test_named_array_inputs_vector_outputs_constants_and_offsets(key, precision):
    result = ml.sobol(OVER_TIME, key, rmse=0.01, args=0.0)
    first = result.first.value
    assert (
        first["v"]["u"].shape == (2, 3) and np.isnan(first["a$"]["constant"]) and np.isnan(first["v"]["u"][:, 0]).all()
    )
    np.testing.assert_allclose(first["v"]["u"][0, 1:], [0.5, 0.8], atol=0.04)
    assert (first["v"]["u"][1, 1:] == 0).all() and "undefined" in str(result) and result.converged
    same_levels = dataclasses.replace(OVER_TIME, min_level=result.details["min_level"])
    moved = ml.sobol(same_levels, key, samples=result.samples, args=1e3 if precision == "float32" else 1e6)
    np.testing.assert_allclose(flat(moved.value), flat(result.value), atol=1e-4 if precision == "float32" else 1e-8)
    ax = ml.plot.sobol(result)
    ax.figure.canvas.draw()
    assert ax.get_xticklabels()[0].get_text().startswith(r"a\$")
    plt.close("all")


def test_budget_and_saving(key, tmp_path):
    result = ml.sobol(ml.models.growth_ode(), key, budget=1e6, groups=[("u0", "rate")])
    assert 0.95e6 <= result.cost <= 1e6 and within(result.first, FIRST)
    result.save(tmp_path / "indices")
    assert str(ml.load(tmp_path / "indices")) == str(result)


@pytest.mark.slow
def test_inputs_that_grow_count_as_one_factor_each(key):
    def inputs(level):
        return {"field": ml.Normal(shape=1 + level), "scalar": ml.Normal()}

    model = ml.Model(lambda x, level: x["field"].sum() + x["scalar"], inputs=inputs, max_level=1, exact_top=True)
    assert within(ml.sobol(model, key, rmse=0.01).first, {"field": 2 / 3, "scalar": 1 / 3})


def test_bad_calls(key):
    with pytest.raises(ValueError, match=r"inputs=\{"):
        ml.sobol(LINEAR, key, rmse=0.1)
    with pytest.raises(ValueError, match="'u1' is not among"):
        ml.sobol(ml.models.growth_ode(), key, rmse=0.1, groups=[("u0", "u1")])
    with pytest.raises(TypeError, match="groups"):
        ml.sobol(ml.models.growth_ode(), key, rmse=0.1, groups=["u0", "rate"])
