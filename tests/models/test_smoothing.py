"""The two models of Crisan, Houssineau and Jasra, against answers computed apart from the package."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxmlmc as ml
from jaxmlmc.models import smoothing
from tests.toys import within

POSTERIOR = {0.05: 0.08342766, 0.1: 0.08367217, 0.2: 0.08479989}


def test_fine_indices_give_the_prior_and_posterior_means():
    data, scheme = np.array(smoothing._OBSERVATIONS), smoothing._Scheme.at((7, 7), 5, 4)
    assert scheme.integral.sum() == pytest.approx(0.08820088, abs=2e-5)
    for sigma, truth in POSTERIOR.items():
        shift = (scheme.gain(sigma) * (data - scheme.states @ scheme.sensors)).sum()
        assert scheme.integral.sum() + shift == pytest.approx(truth, abs=2e-5)


@pytest.mark.slow
def test_noise_is_shared_exactly_across_modes_and_steps(key, monkeypatch):
    np.testing.assert_array_equal(smoothing._noise(key, 8, 20)[:4, :5], smoothing._noise(key, 4, 5))
    # Without the linear term the steps are exact, so halving them must leave each path where it was.
    monkeypatch.setattr(smoothing, "_GROWTH", 0.0)
    coarse, fine = (smoothing._Scheme.at(level, 5, 4).state_slope for level in ((0, 0), (1, 3)))
    np.testing.assert_allclose(fine[:, :4], np.pad(coarse, [(0, 0), (0, 0), (0, 35)]), atol=1e-14)
    rate = (np.pi * np.arange(1, 9)) ** 2
    np.testing.assert_allclose((fine[-1] ** 2).sum(-1), 0.1 * -np.expm1(-rate / 2) / (2 * rate))


@pytest.mark.slow
def test_conditioning_gives_the_posterior_mean_at_the_papers_noise(key):
    result = ml.mimc(ml.models.spde_smoothing(sigma=0.05), key, rmse=1e-4)
    assert within(result, POSTERIOR[0.05]) and result.rmse <= 1e-4


@pytest.mark.slow
def test_the_ratio_gives_the_posterior_mean_at_larger_noise(key):
    model = ml.models.spde_smoothing(sigma=0.2, method="ratio")
    with pytest.warns(ml.ConvergenceWarning, match="N was capped"):  # the variance falls as 1 / modes
        result = ml.unbiased(model, key, rmse=1e-4, scheme="coupled", statistic="ratio")
    assert within(result, POSTERIOR[0.2]) and result.rmse <= 1e-4 and result.details["effective_samples"] > 1000


def test_the_ratio_warns_at_the_papers_noise(key):
    model = ml.models.spde_smoothing(sigma=0.05, method="ratio")
    with pytest.warns(ml.ConvergenceWarning, match="effective sample size"):
        result = ml.mimc(model, key, samples={(0, 0): 100_000}, statistic="ratio")
    assert result.details["effective_samples"] < 50


@pytest.mark.slow
def test_elliptic_by_both_estimators(key):
    """On few levels, which share their kernels."""
    model = dataclasses.replace(ml.models.elliptic(), max_level=1, exact_top=True)
    for result in (ml.mimc(model, key, rmse=5e-4), ml.unbiased(model, key, rmse=5e-4)):
        assert within(result, 0.706588) and result.rmse <= 5e-4 and result.bias == 0


@pytest.mark.slow
def test_elliptic_without_bias(key):
    result = ml.unbiased(ml.models.elliptic(), key, rmse=5e-4, scheme="coupled")
    assert within(result, 0.7295579) and result.rmse <= 5e-4 and result.bias == 0


def test_elliptic_has_a_form_with_one_index(key):
    result = ml.mlqmc(ml.models.elliptic(single_index=True), key, samples=[256])
    assert abs(result.value - 0.665349) < 4 * result.stderr < 1e-3


@pytest.mark.parametrize("options", [{"sigma": 0}, {"method": "filter"}, {"observations": [1.0, 2.0]}])
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ml.models.spde_smoothing(**options)


@pytest.mark.slow
def test_other_observations_are_used(key, precision):
    low, high = (ml.models.spde_smoothing(observations=np.full((2, 3), y)).fn for y in (0.0, 1.0))
    assert jax.jit(lambda key: high(key, (0, 0)) - low(key, (0, 0)))(key) > 0.05
