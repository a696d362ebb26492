"""Evidence that the error bar is false: heavy tails, few effective samples, and a coarse half with the wrong law."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml
from tests.toys import within

normal = ml.random.normal


def one_level(law, fn=lambda x: x):
    return ml.Model(lambda x, level: fn(x), inputs=law, max_level=0)


def pareto(index):
    return one_level(ml.Normal(), lambda z: jnp.exp(-jax.scipy.special.log_ndtr(z) / index))


HEAVY = {
    "Pareto losses": (lambda key: ml.mlmc(pareto(1.1), key, rtol=0.05, budget=1e8), r"index of about 1\.[0-3]"),
    "Student's law, with an offset": (
        lambda key: ml.mc(one_level(stats.t(1.3), lambda x: {"a": x + 1e3, "b": jnp.tanh(x)}), key, level=0, rmse=0.1),
        r"index of about 1\.[1-5].*no finite variance",
    ),
    "on quasi-random points": (lambda key: ml.mlqmc(pareto(1.2), key, rtol=0.05), "heavy tail"),
    "a variance": (lambda key: ml.mlmc(pareto(2.3), key, rtol=0.05, statistic="variance"), "no finite fourth moment"),
    "a tail mean": (lambda key: ml.mlmc(pareto(1.2), key, rtol=0.05, statistic=ml.CVaR(0.9)), "heavy tail"),
    "a black box": (
        lambda key: ml.mlmc(
            ml.blackbox(lambda u, level: u**-1.0, inputs=ml.Uniform(), vectorised=True, max_level=0),
            key,
            rtol=0.02,
            budget=1e6,
        ),
        "heavy tail",
    ),
}


@pytest.mark.first_is_quick
@pytest.mark.parametrize("kind", HEAVY)
def test_a_tail_without_a_variance_is_named(key, kind):
    with pytest.warns(ml.ConvergenceWarning) as caught:
        result = HEAVY[kind][0](key)
    assert not result.converged and len(caught) <= 2 and re.search(HEAVY[kind][1], result.message)


@pytest.mark.slow
def test_a_heavy_tail_is_not_dismissed_by_chance():
    with pytest.warns(ml.ConvergenceWarning):
        runs = [ml.mlmc(pareto(1.1), jax.random.key(seed), rtol=0.05, budget=1e8) for seed in range(20)]
    assert not any(run.converged for run in runs)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("seed", range(3))
def test_tails_with_a_variance_converge(seed, precision):
    key = jax.random.key(seed)
    assert within(ml.mlmc(pareto(3), key, rmse=0.01), 1.5)
    assert within(ml.mlmc(one_level(ml.LogNormal(0, 1.5)), key, rtol=0.02), np.exp(1.125))
    assert within(ml.mlmc(one_level(ml.LogNormal(0, 1)), key, rtol=0.05, statistic="variance"), np.e * (np.e - 1))
    assert within(ml.mlmc(pareto(1.1), key, rtol=0.02, statistic=ml.Quantile(0.9)), 10 ** (1 / 1.1))
    assert within(ml.failure_probability(pareto(1.1), key, threshold=200, tail="upper", rtol=0.2), 200**-1.1)


@pytest.mark.slow
def test_light_tails_are_not_examined(key):
    assert ml.mlmc(one_level(stats.expon()), key, rmse=0.05).details["checks_cost"] == 0
    first = ml.mlmc(one_level(ml.LogNormal(0, 1)), key, samples=[100_000])
    assert ml.mlmc(one_level(ml.LogNormal(0, 1)), key, rmse=5e-3, resume=first).details["checks_cost"] == 0


def test_what_a_guard_has_drawn_is_saved_and_not_drawn_again(key, tmp_path):
    model = one_level(ml.LogNormal(0, 1.5))
    (first := ml.mlmc(model, key, rtol=0.05)).save(tmp_path / "run")
    again = ml.mlmc(model, key, rtol=0.05, resume=ml.load(tmp_path / "run"))
    assert first.details["checks_cost"] > 0 and again.cost == first.cost and again.value == first.value


def weighted(width, size):
    def fn(x, level):
        weight = jnp.exp(-0.5 * jnp.sum((x - 1.0) ** 2) / width**2)
        return weight * x[0], weight

    return ml.Model(fn, inputs=ml.Normal(shape=size), max_level=0)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [ml.mlmc, ml.mlqmc])
def test_a_ratio_that_rests_on_few_samples_has_not_converged(key, estimator):
    with pytest.warns(ml.ConvergenceWarning) as caught:
        result = estimator(weighted(0.05, 4), key, rmse=5e-3, statistic="ratio", budget=1e5)
    assert not result.converged and any("effective sample size" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_hopeless_ratio_is_given_up_among_other_statistics_too(key):
    with pytest.warns(ml.ConvergenceWarning, match="effective sample size"):
        result = ml.mlmc(weighted(0.02, 4), key, rmse=5e-3, statistic={"means": "mean", "ratio": "ratio"})
    assert "too small to tell how many" in result.message and result.details["effective_samples"]["ratio"] < 20


def test_a_ratio_draws_until_it_has_enough_effective_samples(key):
    result = ml.mlmc(weighted(0.1, 2), key, rmse=0.1, statistic="ratio")
    assert within(result, 1 / 1.01) and result.details["effective_samples"] >= 50


JUMPS = {
    "a step": (ml.Uniform(), lambda u: (u < 0.501) + 0.1 * u, 0.551),
    "a narrow band": (ml.Uniform(shape=2), lambda u: 3.0 * (jnp.abs(u[1] - 0.25) < 0.12502), 0.75012),
    "a box": (ml.Uniform(shape=2), lambda u: 1.0 * (u < 0.5002).all(), 0.5002**2),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", JUMPS)
def test_replicates_that_agree_on_a_jump_still_cover(kind):
    (law, fn, truth), keys = JUMPS[kind], 30
    runs = [ml.mlqmc(one_level(law, fn), jax.random.key(seed), rmse=1e-4) for seed in range(keys)]
    covered = [run.interval()[0] <= truth <= run.interval()[1] for run in runs]
    assert np.mean(covered) > 0.95 - 4 * np.sqrt(0.95 * 0.05 / keys)


def antithetic(key, level):
    """The mean of `2**level` noisy copies of a normal. The coarse half averages two twins, and so has the fine law."""
    mean = normal(key) + 3 * normal(key, index=1) * 2 ** (-level / 2)
    return mean, mean


def twins(key, level):
    noise = 3 * normal(key, 2, index=1) * 2 ** (-(level - 1) / 2)
    return normal(key) + noise.mean(), normal(key) + noise[0]


def single(key, level):
    return antithetic(key, level)[0]


@pytest.mark.first_is_quick
@pytest.mark.parametrize("statistic", [ml.Quantile(0.9), "variance", ml.CDF(1.0)])
def test_a_coarse_half_with_the_wrong_law_is_named(key, statistic):
    with pytest.warns(ml.ConvergenceWarning, match="does not have the law of level 0"):
        assert not ml.mlmc(ml.Model(single, coupled=antithetic), key, rtol=0.02, statistic=statistic).converged


@pytest.mark.slow
def test_a_coarse_half_with_the_right_law_passes(key):
    assert within(ml.mlmc(ml.Model(single, coupled=twins), key, rmse=0.1, statistic="variance"), 1)
    assert within(ml.mlmc(ml.Model(single, coupled=antithetic), key, rmse=0.05), 0)
