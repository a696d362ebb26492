"""What is compiled, and how often. Every model here has a structure of its own, so nothing is cached for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmlmc as ml
from jaxmlmc.kernels import kernel_cache
from tests.kernels import own_models
from tests.toys import compilations, flat, within


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch, key):
    monkeypatch.setattr(kernel_cache, "_kept", type(kernel_cache._kept)())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["decay", "call", "average", "projectile"])
def test_one_kernel_serves_all_levels_statistics_and_methods(key, name):
    model = getattr(own_models, name)
    with compilations() as compiled:
        first = ml.mlmc(model, key, samples=[3000] * 6)
        ml.mlmc(model, key, samples=[3000] * 7, statistic="variance")
        ml.mlmc(model, key, samples=[300] * 4, reuse_from=1)
        ml.failure_probability(model, key, threshold=1.0, samples=[99] * 3, error_bound=lambda level: 1e3)
        again = ml.mlmc(model, key, samples=[3000] * 6)
    assert len(compiled) == 1 and again.to_dict() == first.to_dict()


@pytest.mark.slow
def test_the_points_are_compiled_apart_from_the_model(key):
    counts = []
    for method in (ml.mlmc, ml.mlqmc, ml.sobol):
        with compilations() as compiled:
            method(own_models.logistic, key, samples=[64] * 5)
        counts.append(len(compiled))
    assert counts == [2, 1, 1]


@pytest.mark.slow
def test_three_indices_share_one_kernel(key):
    with compilations() as compiled:
        result = ml.mimc(own_models.quadratures, key, rmse=3e-3)
    assert len(compiled) == 1 and within(result, 1.3179021514544**3)  # the integral of (exp(r) - 1) / r


@pytest.mark.slow
def test_arrays_that_grow_are_compiled_once_for_each_corner(key):
    def model(key, level):
        return jnp.sort(ml.random.normal(key, (2 + level[0], 2 + level[1])), axis=None)[0]

    with compilations() as compiled:
        ml.mimc(ml.Model(model, ndim=2), key, samples=dict.fromkeys([(0, 0), (0, 1), (1, 0), (1, 1)], 9))
    assert len(compiled) == 4


@pytest.mark.slow
def test_the_bits_do_not_depend_on_what_is_cached(key, monkeypatch):
    first = ml.mlmc(own_models.rod, key, samples=[100, 100])
    with compilations() as compiled:
        ml.mlmc(own_models.rod, key, samples=[100, 100_000])
    assert len(compiled) == 1  # level 1 is now worth optimising
    assert ml.mlmc(own_models.rod, key, samples=[100, 100]).to_dict() == first.to_dict()


@pytest.mark.slow
def test_a_solver_that_raises_through_callbacks_is_compiled_once(key):
    ml.mlmc(own_models.oscillator, key, samples=[9, 9])
    with compilations() as compiled:
        ml.mlmc(own_models.oscillator, key, samples=[9, 9, 9])
    assert not compiled


def priced(key, level, sigma):
    dw = ml.random.brownian(key, level, steps=2)
    return jax.nn.softplus(lax.scan(lambda s, w: (s * (1 + sigma * w), None), 1.0, dw)[0] * (1 + sigma / len(dw)))


@pytest.mark.slow
def test_estimate_and_its_gradient_do_not_grow_with_the_levels(key):
    def loops(levels):
        slope = jax.grad(lambda sigma: ml.estimate(priced, key, ml.Plan([200] * levels), sigma).value)
        return jax.jit(slope).lower(0.2).as_text().count("stablehlo.while")

    assert loops(5) == loops(9)


@pytest.mark.slow
def test_shared_levels_have_the_derivatives_of_each_level_alone(key):
    samples = (300, 70, 30, 9, 5)
    value, slope = jax.jit(jax.value_and_grad(lambda a: ml.estimate(priced, key, ml.Plan(samples), a).value))(0.2)
    expected = [ml.mlmc(model, key, samples=samples, args=0.2).value for model in (priced, ml.grad(priced))]
    np.testing.assert_allclose(flat([value, slope]), expected, rtol=2e-5)


@pytest.mark.slow
def test_many_parameters_and_second_derivatives_go_through_shared_loops(key, float64):
    def value(sigmas):
        return ml.estimate(lambda key, level: priced(key, level, sigmas.mean()), key, ml.Plan((9, 5, 3))).value

    one = jax.jit(lambda sigma: value(sigma[None]))
    low, middle, high = (float(one(0.2 + step)) for step in (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(jax.jit(jax.grad(value))(jnp.full(9, 0.2)), (high - low) / 2e-4 / 9, rtol=1e-6)
    assert jax.jit(jax.grad(jax.grad(one)))(0.2) == pytest.approx((high - 2 * middle + low) / 1e-8, rel=1e-5)
