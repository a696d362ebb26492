import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import qmc

import jaxmlmc as ml
from jaxmlmc.random import sobol_points
from tests.toys import LINEAR, spread_matches, within


def scrambled(seed, n, dimensions, replicates):
    words = np.uint32(seed), np.uint32(0)
    offset, factor = (word[..., None] for word in sobol_points.scramblings(words, np.arange(dimensions), replicates))
    return np.asarray(
        jax.jit(sobol_points.scrambled)(sobol_points.points(range(n), np.arange(dimensions))[:, None], offset, factor)
    )


@pytest.mark.first_is_quick
@pytest.mark.parametrize(("dimensions", "start"), [(4096, 0), (4096, 2**17), (40, 2**24 - 99)])
def test_unscrambled_points_are_scipys(dimensions, start):
    engine = qmc.Sobol(dimensions, scramble=False)
    expected = (engine.fast_forward(start) if start else engine).random(128)
    for index in (range(start, start + 128), start + jnp.arange(128, dtype=np.uint32)):
        np.testing.assert_array_equal(
            sobol_points.reverse(sobol_points.points(index, np.arange(dimensions))).T, expected * 2**32
        )


def test_the_stored_direction_numbers_are_scipys():
    np.testing.assert_array_equal(sobol_points.directions(1024), sobol_points.directions_from_scipy(1024))


def test_scrambled_points_keep_their_strata():
    x = scrambled(1, 256, 40, 3)
    assert (np.sort(x >> 24, axis=-1) == np.arange(256)).all()
    for bits in range(1, 8):
        cells = (x[0] >> (32 - bits)) << (8 - bits) | x[1] >> (24 + bits)
        assert (np.sort(cells, axis=-1) == np.arange(256)).all()


def test_scrambled_points_are_uniform_and_independent_across_dimensions():
    x = scrambled(2, 4, 2, 50_000)[..., 3] / 2**32
    assert stats.chisquare(np.histogram2d(*x, bins=16, range=[(0, 1)] * 2)[0].ravel()).pvalue > 6e-5


@pytest.mark.slow
def test_quantiles_are_accurate_in_both_tails(precision):
    half = np.unique(np.r_[np.geomspace(1, 2**31, 4000) - 1, np.linspace(0, 2**31 - 1, 4000)].astype(np.uint32))
    exact = special.ndtri((half + 0.5) / 2**32)
    tolerance = 1e-6 if precision == "float32" else 1e-12
    np.testing.assert_allclose(sobol_points.to_normal(jnp.asarray(half)), exact, rtol=tolerance, atol=tolerance / 4)
    np.testing.assert_allclose(sobol_points.to_normal(jnp.asarray(~half)), -exact, rtol=tolerance, atol=tolerance / 4)
    low, high = sobol_points.to_uniform(jnp.array([0, 2**32 - 1], np.uint32))
    assert 0 < low < high < 1


@pytest.mark.slow
def test_keys_give_independent_unbiased_estimates():
    results = [ml.mlqmc(ml.models.ishigami(), jax.random.key(n), samples=[64]) for n in range(400)]
    errors = np.array([result.value for result in results]) - 3.5
    assert abs(errors.mean()) < 4 * errors.std() / 20 and spread_matches(errors, [r.stderr**2 for r in results])
    assert abs(np.corrcoef(errors[1:], errors[:-1])[0, 1]) < 4 / 20
    assert results[0].interval()[1] - results[0].value == pytest.approx(stats.t.ppf(0.975, 15) * results[0].stderr)


@pytest.mark.slow
def test_cost_grows_more_slowly_than_for_monte_carlo(key, precision):
    model = ml.models.growth_ode()
    loose = ml.mlqmc(model, key, rmse=1e-3)
    tight = ml.mlqmc(model, key, rmse=1e-4, resume=loose)
    assert within(tight, 3.79557188, 5) and tight.rmse <= 1e-4 and tight.cost < 10**1.5 * loose.cost
    assert all(n & (n - 1) == 0 for n in tight.samples)


@pytest.mark.parametrize("budget", [2e4, 1.234e6])
def test_budget(key, budget):
    result = ml.mlqmc(ml.models.growth_ode(), key, budget=budget)
    assert 0.95 * budget <= result.cost <= budget and within(result, 3.79557188, 5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["geometric_asian_call", "lookback_call", "heston_call"])
def test_options_have_the_same_corrections_as_by_monte_carlo(key, name):
    model = getattr(ml.models, name)()
    quasi, plain = ml.mlqmc(model, key, samples=[1024] * 2), ml.mlmc(model, key, samples=[1e6] * 2)
    assert abs(quasi.value - plain.value) < 4 * np.hypot(quasi.stderr, plain.stderr)
    assert quasi.stderr**2 * quasi.cost < plain.stderr**2 * plain.cost / 3


def test_a_model_without_inputs_is_told_how_to_add_them(key):
    with pytest.raises(ValueError, match=r"inputs=\{"):
        ml.mlqmc(LINEAR, key, rmse=0.1)
