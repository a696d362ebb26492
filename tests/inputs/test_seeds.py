import random

import jax
import numpy as np
import pytest

import jaxmlmc as ml
from jaxmlmc.inputs import draw
from jaxmlmc.inputs.law_base import from_normal

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_a_seed_has_31_independent_bits(x64):
    count = 400_000
    with jax.enable_x64(x64):
        seeds = np.asarray(jax.jit(jax.vmap(lambda key: draw(ml.Seed(), key)))(jax.random.split(KEY, count)))
    assert seeds.dtype == np.int32 and seeds.min() >= 0
    bits = (seeds[:, None] >> np.arange(31)) & 1
    assert (np.abs(bits.mean(0) - 0.5) < 4.5 * 0.5 / np.sqrt(count)).all()
    # The number of repeats is Poisson's, and each bit that is lost doubles its mean.
    repeats = count**2 / 2 / 2**31
    assert abs(count - len(np.unique(seeds)) - repeats) < 4 * np.sqrt(repeats)


def test_the_ends_of_the_law_are_in_range():
    assert ml.Seed().icdf(np.array([0, 0.25, 2.0**-31, 1])).tolist() == [0, 2**29, 1, 2**31 - 1]
    assert from_normal(ml.Seed(), np.array([[-40.0, -40], [40, 40]], np.float32)).tolist() == [0, 2**31 - 1]


def growing(level):
    return {"field": ml.Uniform(shape=3 * 2**level), "seed": ml.Seed()}


@pytest.mark.slow
@pytest.mark.parametrize("method", [ml.mlmc, ml.mlqmc])
def test_a_black_box_gets_one_python_int_on_both_levels_of_a_pair(method):
    def simulate(x, level):
        assert type(x["seed"]) is int
        return random.Random(x["seed"]).random() + np.random.default_rng(x["seed"]).random()

    result = method(ml.blackbox(simulate, inputs=growing, max_level=1, exact_top=True), KEY, samples=[512, 64])
    assert result.levels.variance[1] == 0
    assert abs(result.value - 1) < 4 * np.sqrt(1 / 3 / 512)


def test_a_traced_model_gets_the_same_seed_on_both_levels():
    model = ml.Model(lambda x, level: jax.random.uniform(jax.random.key(x["seed"])), inputs=growing, max_level=1)
    result = ml.mlmc(model.replace(exact_top=True), KEY, samples=[4000, 4000])
    assert result.levels.variance[1] == 0
    assert abs(result.value - 0.5) < 4 * np.sqrt(1 / 12 / 4000)


@pytest.mark.slow
def test_a_seed_has_one_sobol_index():
    def simulate(x, level):
        return x["load"] + 2 * np.random.default_rng(x["seed"]).normal()

    result = ml.sobol(
        ml.blackbox(simulate, inputs={"load": ml.Normal(), "seed": ml.Seed()}, max_level=0), KEY, rmse=0.03
    )
    assert np.shape(result.first.value["seed"]) == () and abs(result.first.value["seed"] - 0.8) < 4 * 0.03


def test_a_seed_is_neither_truncated_nor_correlated():
    with pytest.raises(ValueError, match="Truncated cannot take a Seed"):
        ml.Truncated(ml.Seed(), high=100)
    with pytest.raises(ValueError, match="Correlated cannot take a Seed"):
        ml.Correlated([ml.Seed(), ml.Normal()], np.eye(2))
