"""Laws at the normal scores that importance sampling reaches, against SciPy and closed forms in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmlmc as ml
from jaxmlmc.inputs import (
    Standards,
    decoded,
    encoded,
    faithful_ranges,
    fingerprint,
    is_faithful,
    transformed,
    with_far_tails,
)

SCORES = np.linspace(-10.3, 10.3, 104)
EXTREME_SCORES = np.linspace(-25, 25, 101)


class Exponential:
    def icdf(self, u):
        return -jnp.log1p(-u)


class OnlyDensityAndCdf(stats.rv_continuous):
    """An exponential law whose `sf` and `isf` are left to SciPy, which takes them from 1."""

    def _pdf(self, x):
        return np.exp(-x)

    def _cdf(self, x):
        return 1 - np.exp(-x)

    def _ppf(self, q):
        return -np.log(1 - q)


def quantiles(law, z):
    p = special.ndtr(-abs(z))
    return np.where(z > 0, law.isf(p), law.ppf(p))


def draws(law, z):
    far = with_far_tails(law)
    return jax.jit(jax.vmap(lambda z: transformed(far, [z])))(jnp.asarray(z))


def assert_quantiles(found, exact, z):
    """An error of 1e-3 in a tail probability is one of about 1e-3 / z in the score.

    The value may also be off by its rounding, or by 1e-12 of itself, the accuracy of JAX's `log_ndtr` beyond -20.
    """
    limits = np.finfo(found.dtype)
    shift = 1e-3 / (1 + abs(z))
    rounding = max(8 * limits.eps, 1e-12) * abs(np.asarray(found, float)) + 1e3 * limits.tiny
    np.testing.assert_array_less(exact(z - shift) - rounding, found)
    np.testing.assert_array_less(found, exact(z + shift) + rounding)


def of_scipy(law):
    return lambda z: quantiles(law, z)


def half_normal(z):
    return np.sqrt(2) * np.where(z > 0, special.erfcinv(special.ndtr(-z)), special.erfinv(special.ndtr(z)))


def beyond_forty(z):
    return -special.ndtri_exp(special.log_ndtr(-40) + special.log_ndtr(-z))


def exponential(z):
    return -special.log_ndtr(-z)


CONTINUOUS = {
    "gamma": (stats.gamma(2.5, scale=3), of_scipy(stats.gamma(2.5, scale=3))),
    "beta": (stats.beta(2, 5), of_scipy(stats.beta(2, 5))),
    "gumbel": (stats.gumbel_r(50, 2), of_scipy(stats.gumbel_r(50, 2))),
    "cauchy": (stats.cauchy(), of_scipy(stats.cauchy())),
    "triangle with its mode at 0": (stats.triang(0), lambda z: -np.expm1(special.log_ndtr(-z) / 2)),
    "new style": (stats.make_distribution(stats.gamma)(a=3.0), of_scipy(stats.gamma(3))),
    "no isf": (OnlyDensityAndCdf(a=0)(), exponential),
    "truncated at 0": (ml.Truncated(ml.Normal(), low=0), half_normal),
    "truncated SciPy": (ml.Truncated(stats.expon(), low=3), lambda z: 3 + exponential(z)),
    "truncated far out": (ml.Truncated(ml.Normal(), low=40), beyond_forty),
    "log-normal": (ml.LogNormal(0, 5), lambda z: np.exp(5 * z)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_law_is_right_far_out_and_finite_beyond(name, precision):
    law, exact = CONTINUOUS[name]
    far = with_far_tails(law)
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda z: transformed(far, [z]))))(np.r_[SCORES, EXTREME_SCORES])
    (faithful,) = faithful_ranges(law)
    assert faithful.low <= SCORES[0] and SCORES[-1] <= faithful.high
    assert_quantiles(x[: len(SCORES)], exact, SCORES)
    extreme = np.asarray(x[len(SCORES) :])
    assert np.isfinite(extreme).all() and np.isfinite(slope).all()
    assert (np.diff(extreme) >= -4 * np.spacing(abs(extreme[1:]))).all()
    central_difference = np.diff(exact(np.array([-1e-4, 1e-4])))[0] / 2e-4
    assert slope[len(SCORES) + len(EXTREME_SCORES) // 2] == pytest.approx(central_difference, rel=1e-2)


DISCRETE = {
    "poisson": (stats.poisson(200), stats.poisson(200)),
    "new style": (stats.Binomial(n=500, p=0.3), stats.binom(500, 0.3)),
    "wide": (stats.geom(1e-5), stats.geom(1e-5)),
}


@pytest.mark.parametrize("name", DISCRETE)
def test_a_discrete_law_is_right_far_out_on_the_device_and_for_a_black_box(name, precision):
    law, exact = DISCRETE[name]
    far = with_far_tails(law)
    assert faithful_ranges(law) == [(-12, 12)]
    p = special.ndtr(-abs(SCORES))
    for x in (np.asarray(draws(law, SCORES)), decoded(far, np.asarray(encoded(far, [jnp.asarray(SCORES)])))):
        assert (np.where(SCORES > 0, exact.sf(x - 1), exact.cdf(x)) > 0.999 * p).all()
        assert (np.where(SCORES > 0, exact.sf(x), exact.cdf(x - 1)) < 1.001 * p).all()


def test_a_listed_value_of_tiny_probability_is_drawn():
    p = [1e-20, 1.0, 1e-20]
    edge = -special.ndtri(1e-20)
    z = np.array([-edge - 1e-4, -edge + 1e-4, edge - 1e-4, edge + 1e-4])
    for law in (ml.Choice([1, 2, 3], p), stats.rv_discrete(values=([1, 2, 3], p))):
        assert draws(law, z).tolist() == [1, 2, 2, 3]


@pytest.mark.slow
def test_each_coordinate_and_each_marginal_gets_its_own_tail():
    law = stats.gamma([0.5, 40.0])
    z = np.c_[SCORES[12:], SCORES[12:]]
    assert_quantiles(draws(law, z), of_scipy(law), z)

    copula = ml.Correlated({"load": stats.gamma(2.5), "wind": stats.gumbel_r()}, [[1, 0.6], [0.6, 1]])
    far = with_far_tails(copula)
    z = np.c_[SCORES, SCORES / 2]
    for x in (draws(copula, z), decoded(far, jax.tree.map(np.asarray, encoded(far, [jnp.asarray(z)])))):
        assert_quantiles(x["load"].astype(np.float32), of_scipy(stats.gamma(2.5)), SCORES)
        assert_quantiles(x["wind"].astype(np.float32), of_scipy(stats.gumbel_r()), SCORES)


@pytest.mark.slow
def test_far_tails_leave_the_ordinary_laws_and_their_standard_numbers_alone():
    inputs = [stats.gamma(2.5), stats.poisson(200), ml.Uniform(), ml.LogNormal(shape=2), Exponential()]
    before = fingerprint(inputs), transformed(inputs[0], [jnp.array(9.0)])
    far = with_far_tails(inputs)
    assert Standards.of(far, False) == Standards.of(inputs, False)
    assert (fingerprint(inputs), transformed(inputs[0], [jnp.array(9.0)])) == before
    assert before[1] == pytest.approx(stats.gamma(2.5).isf(special.ndtr(-7)), rel=1e-5)


@pytest.mark.slow
def test_a_range_ends_where_the_law_does(precision):
    uniform_limit = 5.17 if precision == "float32" else 8.13
    assert faithful_ranges(Exponential())[0].high == pytest.approx(uniform_limit, abs=0.01)
    assert faithful_ranges(ml.Normal()) == [(-np.inf, np.inf)]
    cut = -special.ndtri(special.ndtr(-uniform_limit) / np.exp(-5))
    assert faithful_ranges(ml.Truncated(Exponential(), low=5))[0].high == pytest.approx(cut, abs=0.13)
    # Pareto's quantiles leave float32 near a score of 8, and Zipf's values are too many to sum.
    pareto, zipf = faithful_ranges([stats.pareto(0.5), stats.zipf(3)])
    assert pareto.high == (pytest.approx(7.9, abs=0.2) if precision == "float32" else 12)
    assert 5 < zipf.high < 7.1
    assert np.isfinite(draws(stats.pareto(0.5), EXTREME_SCORES)).all()


def test_a_point_is_judged_by_its_correlated_scores():
    inputs = [ml.Correlated([ml.Normal(), Exponential()], [[1, 0.6], [0.6, 1]]), ml.Uniform()]
    copula = np.array([[4, 4], [8, -1], [0, 0]])
    assert is_faithful(inputs, [copula, np.array([0, -9, 6])]).tolist() == [False, True, False]
