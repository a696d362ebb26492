import jax
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml
from tests.toys import shared, spread_matches, within


def counted(calls, ratio=0.4, size=1.0):
    """A black box with corrections `size * ratio**level * q`, which lists its evaluations."""

    def fn(x, level):
        calls.extend((level, row.tobytes()) for row in x)
        return x[:, 0] + size * ratio**level * (1 + x[:, 1] / 4)

    return ml.blackbox(fn, inputs=ml.Normal(shape=2), vectorised=True)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("rate", [1.5, 2])
@pytest.mark.parametrize("estimator", ["type1", "type2"])
def test_reuse_finds_the_rate_to_rounding(key, float64, rate, estimator):
    model = ml.models.idealized(rate)
    result = ml.mlmc(model, key, samples=[400, 40, 20, 10], reuse_from=1, extrapolate=True, rate=estimator)
    assert result.rate == pytest.approx(rate, abs=1e-10) and result.bias < 1e-12 and within(result, 1)


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reuse_from": 1},
        {"extrapolate": True, "rate": "independent"},
        {"reuse_from": 1, "extrapolate": True},
        {"reuse_from": 0, "extrapolate": True, "rate": "type2"},
    ],
)
def test_reported_variance_is_the_variance_over_keys(key, options):
    def fn(key, level, ratio):
        z = ml.random.normal(key, 3)
        return z[0] / 10 + ratio**level * (1 + z[0] / 10 + z[1] / 8) + ratio ** (2 * level) * z[2] / 10

    plan, keys = ml.Plan((64, 64, 48), **options), jax.random.split(key, 4000)
    run = jax.jit(
        jax.vmap(lambda key, ratio: (r := ml.estimate(fn, key, plan, ratio)).value + 1j * r.stderr, (0, None))
    )
    for ratio in (0.4, -0.6):  # the second has negative covariances
        found = np.asarray(run(keys, ratio))
        assert spread_matches(found.real, found.imag**2)


@pytest.mark.slow
def test_extrapolation_is_unbiased_and_the_covariances_are_the_corrected_ones(key):
    def values(**options):
        plan = ml.Plan((16, 8, 4, 2), reuse_from=1, **options)
        return np.asarray(jax.jit(jax.vmap(lambda key: ml.estimate(ml.models.idealized(1.5), key, plan).value))(keys))

    keys = jax.random.split(key, 100_000)
    plain, extrapolated = values(), values(extrapolate=True)
    assert spread_matches(plain, [0.01355], kurtosis=3.5)
    assert abs(extrapolated.mean() - 1) < 4 * np.sqrt(0.0136 / len(keys)) < plain.mean() - 1


def test_kl_field_table(key, float64):
    n, model = 200_000, ml.models.kl_field()
    levels = ml.mlmc(model, key, samples=[n] * 5, reuse_from=1).levels
    means = np.diff([0, 0.6649118805, 0.6348756867, 0.6323292409, 0.6317686077, 0.6316324629])
    variances = np.array([9.66137e-2, 8.01037e-4, 6.48668e-6, 3.15415e-7, 1.86e-8])
    assert (np.abs(levels.mean - means) < 4 * np.sqrt(variances / n)).all()
    assert (np.abs(levels.variance / variances - 1) < 4 * np.sqrt((levels.kurtosis - 1) / n)).all()


@pytest.mark.slow
def test_spread_of_the_rate_estimators_on_kl_field(float64):
    def ratios(rate, **options):
        runs = (ml.mlmc(model, jax.random.key(n), extrapolate=True, rate=rate, **options) for n in range(150))
        return 2 ** np.array([run.rate for run in runs])

    model, reusing = ml.models.kl_field(), {"samples": [2, 100, 100, 100], "reuse_from": 1}
    independent, type1 = ratios("independent", samples=[2, 2, 100, 100]), ratios("type1", **reusing)
    for found, published in ((independent, 0.66), (type1, 0.027)):
        stderr = np.sqrt((max(stats.kurtosis(found), 0) + 2) / 4 / len(found))
        assert abs(found.std() / published - 1) < 4 * stderr + 0.02  # the paper's table has two digits
    # Type 2 averages ratios of single samples, so its standard deviation is that of a few outliers.
    assert stats.iqr(type1) < stats.iqr(ratios("type2", **reusing)) < stats.iqr(independent)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("first", [0, 1, 2])
def test_each_outcome_is_evaluated_once_at_the_cost_of_eq_64(key, first):
    result = ml.mlmc(counted(calls := []), key, rmse=0.005, reuse_from=first)
    assert len(calls) == len(set(calls)) + 1  # one is repeated, to see that the simulator has no noise of its own
    assert len(result.samples) > 4 and within(result, 0)
    expected = sum(n * (2**level + 2 ** (level - 1) * (0 < level <= first)) for level, n in enumerate(result.samples))
    assert result.cost == expected + result.details["checks_cost"] + 1 == sum(2**level for level, _ in calls)


def test_past_the_memory_bound_it_recomputes_and_charges(key):
    options, tight = {"reuse_from": 1, "samples": [900, 900, 500, 300]}, ml.Runtime(memory=5000)
    kept, lost = ml.mlmc(counted([]), key, **options), ml.mlmc(counted(calls := []), key, **options, runtime=tight)
    assert lost.value == pytest.approx(kept.value) and kept.cost < lost.cost == sum(2**level for level, _ in calls)
    assert 0.95e5 <= ml.mlmc(counted([]), key, budget=1e5, reuse_from=1, runtime=tight).cost <= 1e5


@pytest.mark.parametrize(
    ("ratio", "size", "cause"), [(-0.6, 1, "change sign"), (1.2, 1, "not above 1"), (0.4, 0, "zero"), (1.0, 1, "zero")]
)
def test_an_unusable_rate_falls_back(key, ratio, size, cause):
    model, options = counted([], ratio, size), {"samples": [50] * 4, "reuse_from": 1}
    with pytest.warns(ml.ConvergenceWarning, match=f"unusable.*{cause}"):
        result = ml.mlmc(model, key, extrapolate=True, **options)
    assert np.isnan(result.rate) and result.value == ml.mlmc(model, key, **options).value


@pytest.mark.slow
def test_a_rate_lost_in_noise_falls_back_for_that_output_alone(key):
    model = shared(lambda key, h: {"clear": h, "noisy": h * (1 + 8 * ml.random.normal(key))})
    with pytest.warns(ml.ConvergenceWarning, match=r"output\['noisy'\] is unusable"):
        result = ml.mlmc(model, key, samples=[100] * 4, extrapolate=True)
    assert result.rate["clear"] == pytest.approx(1) and np.isnan(result.rate["noisy"]) and result.value["clear"] == 0


def test_bias_covers_what_extrapolation_leaves(key):
    model = shared(lambda key, h, a: a * h + h**2)
    for a, rate in [(1.0, 1), (1.0, 2), (1.0, "independent"), (4.0, "independent")]:
        result = ml.mlmc(model, key, samples=[2] * 6, extrapolate=True, rate=rate, args=a)
        assert 0.7 * abs(result.value) < result.bias < 5 * abs(result.value)


def test_a_priori_sizes_are_the_papers():
    v0, v1, r, d, top, eps = 0.25, 1e-3, 1.5, 1, 4, 1e-4
    given = {"rmse": eps, "v0": v0, "v1": v1, "rate": r, "dimension": d, "max_level": top}

    def series(n):
        return (1 + 2**-d) ** 0.5 * (1 - 2 ** (-n * (r - d / 2))) / (2 ** (-d / 2) - 2**-r)

    def shape(level):
        return 2 ** (-level * (r + d / 2) + r) * (v1 / v0) ** 0.5

    def shared_part(level):
        return (1 + 2 * (1 - 2 ** (-(top - level) * r)) / (2**r - 1)) ** 0.5

    m0 = 2 * (v0 + (v0 * v1) ** 0.5 * series(top)) / eps**2  # eqs 39 to 41
    expected = [m0, *(m0 * shape(n) / (1 + 2**-d) ** 0.5 for n in range(1, 5))]
    np.testing.assert_allclose(ml.Plan.a_priori(**given).samples, expected, atol=1.01)
    parts = [shared_part(n) / ((1 + 2**-d) ** 0.5 if n == 2 else 1) for n in range(2, 5)]  # eqs 76 to 78, l* = 2
    f = series(1) + sum(
        2 ** (r - n * (r - d / 2)) * shared_part(n) * (1 + 2**-d * (n == 2)) ** 0.5 for n in range(2, 5)
    )
    m0 = 2 * (v0 + (v0 * v1) ** 0.5 * f) / eps**2
    expected = [m0, m0 * shape(1) / (1 + 2**-d) ** 0.5, *(m0 * shape(n) * p for n, p in enumerate(parts, 2))]
    np.testing.assert_allclose(ml.Plan.a_priori(**given, reuse_from=2).samples, expected, atol=1.01)
    assert min(ml.Plan.a_priori(**given | {"rate": 0.5}).samples) > 2  # the closed form is 0/0 here
    assert (np.diff(ml.Plan.a_priori(**given | {"rate": 0.25}, reuse_from=1, extrapolate=True).samples[1:]) <= 0).all()
