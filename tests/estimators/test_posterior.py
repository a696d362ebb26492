"""`ml.posterior`, against posteriors that algebra or quadrature gives."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml
from tests.problems import cases_posterior, measures
from tests.problems.cases_posterior import ANSWERS, TOLERANCES, linear_answer, log_normal

NOISE = 0.05
MEAN, DEVIATION = 1 / (1 + NOISE**2), NOISE / np.hypot(1, NOISE)
LOG_EVIDENCE = stats.norm.logpdf(1, 0, np.hypot(1, NOISE))


def measured(x, level):
    """It takes one input or a batch, in NumPy or in JAX."""
    return x, -0.5 * ((x + 0.01 * 2.0**-level - 1) / NOISE) ** 2 - np.log(NOISE * np.sqrt(2 * np.pi))


def black_box(fn=measured, inputs=None, **options):
    options = {"cost": lambda level: 2.0**level} | options
    return ml.blackbox(fn, inputs=inputs or ml.Normal(), vectorised=True, **options)


def assert_right(result, truth, log_evidence=None):
    assert result.converged
    np.testing.assert_array_less(np.abs(result.value - truth), 4 * result.rmse)
    if log_evidence is not None:
        assert abs(result.details["log_evidence"] - log_evidence) < 4 * result.details["log_evidence_rmse"] < 0.6


def by_quadrature(fn):
    """The posterior mean and the log-evidence of a function of two standard normal inputs."""
    axis = np.linspace(-5, 5, 1000)
    x = np.stack(np.meshgrid(axis, axis), -1)
    quantity, log_likelihood = fn(x, 0)
    density = np.exp(log_likelihood) * stats.norm.pdf(x).prod(-1)
    return np.average(np.nan_to_num(quantity), weights=density), np.log(density.sum() * (axis[1] - axis[0]) ** 2)


@pytest.mark.parametrize("model", ANSWERS, ids=lambda model: model.__name__)
def test_the_calibration_cases(model, key):
    result = ml.posterior(model(), key, rmse=TOLERANCES[model][0])
    assert_right(result, *ANSWERS[model])
    assert result.details["effective_samples"] > result.samples[0] / 4
    assert (result.details["min_level"] > 0) == (model is cases_posterior.shifted_level_0)


@pytest.mark.slow
def test_error_and_coverage():
    """Both to 4 standard errors: of a mean square of normal errors, and of a binomial count."""
    keys = 60
    case = cases_posterior.Case("posterior", ml.posterior, black_box, MEAN, (2e-3, 2e-3))
    error, coverage, _, failed = measures.study(case, 2e-3, keys)
    assert error**2 < 1 + 4 * np.sqrt(2 / keys) and coverage > 0.95 - 4 * np.sqrt(0.95 * 0.05 / keys) and not failed


@pytest.mark.slow
def test_minus_infinity_is_ordinary_and_the_quantity_may_be_nan_there(precision, key):
    def positive(x, level):
        return jnp.sqrt(x - 1), jnp.where(x > 1, -1e4, -jnp.inf)

    result = ml.posterior(ml.Model(positive, inputs=ml.Normal(), max_level=0), key, rmse=5e-3)
    truth = stats.truncnorm(1, np.inf).expect(lambda x: np.sqrt(x - 1))
    assert_right(result, truth, -1e4 + stats.norm.logsf(1))


@pytest.mark.slow
def test_evidences_that_differ_by_orders_of_magnitude_and_a_large_offset_change_nothing(key):
    def far_off(x, level):
        quantity, log_likelihood = measured(x, level)
        return quantity + 1e9, log_likelihood - 1e4 + 300 * 8.0**-level

    result = ml.posterior(black_box(far_off), key, rmse=2e-3)
    assert_right(result, MEAN + 1e9)
    assert abs(result.details["log_evidence"] - (LOG_EVIDENCE - 1e4)) < 4 * result.details["log_evidence_rmse"]
    assert result.samples[0] < 2 * ml.posterior(black_box(), key, rmse=2e-3).samples[0]


LAW = stats.norm(MEAN, DEVIATION)


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("statistic", "truth", "rmse"),
    [
        ("variance", DEVIATION**2, 1e-4),
        (ml.Quantile([0.1, 0.9]), LAW.ppf([0.1, 0.9]), 3e-3),
        (ml.CVaR(0.9), LAW.expect(lb=LAW.ppf(0.9), ub=2, conditional=True), 3e-3),
        (ml.CDF([0.95, 1.0]), LAW.cdf([0.95, 1.0]), 1e-2),
        (ml.Density([0.95, 1.0]), LAW.pdf([0.95, 1.0]), 0.3),
        (ml.Statistic(jnp.log, jnp.exp), np.exp(LAW.expect(np.log, lb=0.5, ub=1.5)), 2e-3),
    ],
    ids=lambda value: type(value).__name__,
)
def test_statistics(statistic, truth, rmse, key):
    def positive(x, level):
        return np.abs(x), measured(x, level)[1]

    model = black_box(positive, cost=lambda level: 8.0**level)
    assert_right(ml.posterior(model, key, rmse=rmse, statistic=statistic), truth)


@pytest.mark.slow
def test_a_dict_of_statistics_of_a_dict_with_other_priors(key):
    def counts(x, level):
        """Seven successes in ten trials, and twelve events in three units of time."""
        return x, 7 * np.log(x["p"]) + 3 * np.log1p(-x["p"]) + 12 * np.log(x["rate"]) - 3 * x["rate"]

    model = black_box(counts, {"p": ml.Uniform(), "rate": stats.gamma(2.0)}, max_level=0)
    result = ml.posterior(model, key, rtol=0.02, statistic={"mean": "mean", "variance": "variance"})
    for name, law in {"p": stats.beta(8, 4), "rate": stats.gamma(14, scale=1 / 4)}.items():
        assert abs(result.value["mean"][name] - law.mean()) < 4 * result.rmse["mean"][name]
        assert abs(result.value["variance"][name] - law.var()) < 4 * result.rmse["variance"][name]


@pytest.mark.slow
def test_a_field_is_changed_only_in_the_directions_that_the_data_inform(key):
    matrix = np.random.default_rng(0).normal(size=(4, 200)) / np.arange(1, 201) ** 0.5
    data = np.array([1.0, -2.0, 0.5, 3.0])
    mean, _, log_evidence = linear_answer(matrix, data, 0.05)

    def field(x, level):
        return x[:3], log_normal(matrix @ x - data, 0.05)

    result = ml.posterior(ml.Model(field, inputs=ml.Normal(shape=200), max_level=0), key, rmse=0.03)
    assert_right(result, mean[:3], log_evidence)
    assert result.details["effective_samples"] > result.samples[0] / 2


@pytest.mark.slow
def test_inputs_that_grow_with_the_level(key):
    def series(x, level):
        total = x @ 4.0 ** -np.arange(x.shape[1])
        return x[:, 0], -0.5 * ((total - 1) / 0.1) ** 2

    model = black_box(series, lambda level: ml.Normal(shape=level + 1))
    assert_right(ml.posterior(model, key, rmse=0.01), 1 / (16 / 15 + 0.01))


def ridge(x, level):
    return x[..., 1], -0.5 * ((x[..., 1] - x[..., 0] ** 2 + 1) / 0.1) ** 2


def mode_far_out_in_the_prior(x, level):
    near, far = (-0.5 * (((x - centre) / 0.05) ** 2).sum(-1) for centre in (0, 3))
    return x[..., 0], np.logaddexp(near, far + 8)


def narrow_mode_beside_a_wide_one(x, level):
    wide, narrow = (-0.5 * (((x - centre) / width) ** 2).sum(-1) for centre, width in ((-0.8, 0.2), (0.8, 0.03)))
    return x[..., 0], np.logaddexp(wide, narrow + 3)


@pytest.mark.slow
@pytest.mark.parametrize("fn", [ridge, mode_far_out_in_the_prior, narrow_mode_beside_a_wide_one])
def test_posteriors_that_are_far_from_normal(fn, key):
    assert_right(ml.posterior(black_box(fn, ml.Normal(shape=2), max_level=0), key, rmse=0.02), *by_quadrature(fn))


def test_a_mode_that_only_fine_levels_have_is_not_lost(key):
    def waking(x, level):
        left, right = (-0.5 * ((x - centre) / NOISE) ** 2 for centre in (-1, 1))
        return x, np.logaddexp(left, right - 100 * 4.0**-level)

    assert_right(ml.posterior(black_box(waking), key, rmse=0.05), 0.0)


@pytest.mark.slow
def test_a_resumed_run_keeps_its_proposal_and_its_samples(key, tmp_path):
    first = ml.posterior(black_box(), key, rmse=4e-3)
    first.save(tmp_path / "run.mlmc")
    resumed = ml.posterior(black_box(), key, rmse=1e-3, resume=ml.load(tmp_path / "run.mlmc"))
    assert_right(resumed, MEAN, LOG_EVIDENCE)
    assert resumed.details["search_cost"] == first.details["search_cost"] and resumed.samples[0] > first.samples[0]


def test_a_near_certainty_is_no_sign_of_uneven_weights(key):
    def with_condition(x, level):
        return {"x": x, "holds": x > 0.7}, measured(x, level)[1]

    result = ml.posterior(black_box(with_condition), key, rmse=5e-3)
    assert result.converged and result.samples[0] < 5000
    assert 1 / result.samples[0] <= result.rmse["holds"] and abs(result.value["holds"] - LAW.sf(0.7)) < 5e-3


@pytest.mark.slow
def test_told_and_recorded_calls_may_be_impossible(key, tmp_path):
    calls = []

    def above_a_bound(x, level):
        calls.append(len(x))
        return np.where(x > 0, x, np.nan), np.where(x > 0, measured(x, level)[1], -np.inf)

    options = {"inputs": {"x": ml.Normal()}, "max_level": 0}
    for _ in range(2):
        calls.clear()
        recorded = black_box(lambda x, level: above_a_bound(x["x"], level), record=tmp_path / "own.db", **options)
        direct = ml.posterior(recorded, key, budget=2500)
    assert sum(calls) <= 2  # The search and the estimate each repeat one call, to see that the simulator is the same.

    record = ml.Record(tmp_path / "told.db")
    for _ in range(40):
        with contextlib.suppress(ml.Pending):
            told = ml.posterior(black_box(None, record=tmp_path / "told.db", **options), key, budget=2500)
            break
        asked = record.pending()
        quantity, log_likelihood = above_a_bound(asked["x"], 0)
        record.tell({"call": asked["call"], "size": quantity, "log_likelihood": log_likelihood})
    assert_right(told, MEAN * 0.99)
    assert told.value == direct.value


def test_a_budget_is_kept(key):
    result = ml.posterior(black_box(), key, budget=4000)
    assert_right(result, MEAN, LOG_EVIDENCE)
    assert 0 < result.details["search_cost"] < result.cost <= 4000


@pytest.mark.parametrize(
    ("fn", "options", "reason"),
    [
        (lambda x, level: (x, np.full(len(x), -np.inf)), {}, "likelihood was 0 at every draw"),
        (measured, {"budget": 60}, "too small to learn"),
        (lambda x, level: (x, 1e6 * np.sin(1e7 * x)), {}, "effective samples|uneven"),
    ],
)
def test_what_cannot_be_trusted_has_not_converged(fn, options, reason, key):
    with pytest.warns(ml.ConvergenceWarning) as caught:
        result = ml.posterior(black_box(fn, max_level=0), key, rmse=1e-2, **options)
    assert not result.converged and any(re.search(reason, str(warning.message)) for warning in caught)


def test_a_log_likelihood_too_large_for_float32_is_named(key):
    model = ml.Model(lambda x, level: (x, -1e8 - (x - 1) ** 2), inputs=ml.Normal(), max_level=0)
    with pytest.warns(ml.ConvergenceWarning, match="float32 cannot tell"):
        assert not ml.posterior(model, key, rmse=1e-2).converged


def test_a_nan_is_not_taken_for_a_likelihood_of_zero(key):
    model = black_box(lambda x, level: (x, np.where(x > 1, np.nan, -(x**2))), max_level=0)
    with pytest.raises(ml.SampleError, match="NaN"):
        ml.posterior(model, key, rmse=1e-2)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda key, level: (jax.random.normal(key), 0.0), "needs a model with inputs"),
        (ml.Model(lambda x, level: x, inputs=ml.Normal()), r"\(quantity, log_likelihood\)"),
        (ml.Model(lambda x, level: (x, -(x**2)), inputs=ml.Normal(shape=3)), "summed over the data"),
        (black_box(lambda x, level: x), r"\(quantity, log_likelihood\)"),
    ],
)
def test_a_model_of_the_wrong_form_is_refused(model, message, key):
    with pytest.raises(ValueError, match=message):
        ml.posterior(model, key, rmse=0.1)
