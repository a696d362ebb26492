"""`importance=True`, through the public functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml
from jaxmlmc.designs.selective import selective_refinement
from tests.problems import cases_rare, measures
from tests.toys import within

TAIL = stats.norm.sf
UPPER = {"tail": "upper", "importance": True}
PAIR = {"a": ml.Normal(), "b": ml.Normal(1, 2)}


def box(fn, calls=None, inputs=PAIR, **options):
    def counted(x, level):
        if calls is not None:
            calls.append((level, len(jax.tree.leaves(x)[0])))
        return fn(x, level)

    return ml.blackbox(counted, inputs=inputs, vectorised=True, **options or {"max_level": 0})


def two_ways(x, level):
    return np.maximum(x["a"] - 5, (1 - x["b"]) / 2 - 5.2)


@pytest.mark.first_is_quick
def test_two_ways_to_fail_with_their_design_points_and_shares(key, precision):
    calls = []
    result = ml.failure_probability(box(two_ways, calls), key, threshold=0, rtol=0.1, **UPPER)
    assert result.converged and within(result, TAIL(5) + TAIL(5.2))
    assert result.cost == pytest.approx(sum(count for _, count in calls), abs=10)  # A repeated point is run once.
    assert 20_000 > result.cost > result.details["search_cost"] > 0
    first, second = result.details["design_points"]
    assert first["inputs"] == pytest.approx({"a": 5, "b": 1}, abs=0.3)
    assert second["inputs"] == pytest.approx({"a": 0, "b": -9.4}, abs=0.3)
    assert second["reliability_index"] == pytest.approx(5.2, abs=0.02)
    # The share rests on at least 30 effective samples.
    assert first["share"] == pytest.approx(TAIL(5) / (TAIL(5) + TAIL(5.2)), abs=4 * 0.5 / 30**0.5)
    labels = [label.get_text() for label in ml.plot.design_points(result).get_yticklabels()]
    assert labels == ["b", "a"]


@pytest.mark.slow
def test_a_gradient_finds_a_plane_in_500_dimensions(key):
    model = ml.Model(lambda x, level: x.sum() / 500**0.5, inputs=ml.Normal(shape=500), max_level=0)
    result = ml.failure_probability(model, key, threshold=-6, rtol=0.1, importance=True)
    assert result.converged and within(result, TAIL(6)) and result.cost < 10_000
    np.testing.assert_allclose(result.details["design_points"][0]["inputs"], -6 / 500**0.5, rtol=0.02)


def test_a_model_without_a_reverse_derivative(key):
    def fn(x, level):
        return jax.lax.while_loop(lambda s: s[0] < 10, lambda s: (s[0] + 1, s[1] + x[s[0]]), (0, 0.0))[1]

    model = ml.Model(fn, inputs=ml.Normal(shape=10), max_level=0)
    assert within(ml.failure_probability(model, key, threshold=16, rtol=0.1, **UPPER), TAIL(16 / 10**0.5))


@pytest.mark.parametrize(
    "law", [stats.expon(), stats.gumbel_r(), stats.t(5), stats.poisson(3)], ids=lambda x: x.dist.name
)
def test_the_far_tail_of_a_scipy_law_in_float32(key, law):
    threshold = law.isf(1e-14)
    model = ml.Model(lambda x, level: 1.0 * x, inputs=law, max_level=0)
    result = ml.failure_probability(model, key, threshold=threshold, rtol=0.05, **UPPER)
    assert result.converged and within(result, law.sf(threshold))


def test_several_thresholds_each_get_their_tolerance(key):
    thresholds = np.array([0.0, 3.5, 6.0])
    result = ml.failure_probability(box(lambda x, level: x["a"]), key, threshold=thresholds, rtol=0.1, **UPPER)
    assert result.converged and within(result, TAIL(thresholds)) and result.cost < 20_000


def test_an_event_that_level_0_misplaces(key):
    model = box(lambda x, level: x["a"] + 1.5 * 4.0**-level, cost=lambda level: 4.0**level)
    result = ml.failure_probability(model, key, threshold=5, rtol=0.1, error_bound=lambda n: 1.5 * 4.0**-n, **UPPER)
    assert result.converged and within(result, TAIL(5)) and result.details["min_level"] >= 1


def test_a_way_to_fail_that_only_finer_levels_have(key):
    model = box(lambda x, level: np.maximum(x["a"], (x["b"] - 1) / 2 * level), max_level=1, exact_top=True)
    result = ml.failure_probability(model, key, threshold=5, rtol=0.1, error_bound=lambda n: 20.0 * (n == 0), **UPPER)
    assert result.converged and within(result, 2 * TAIL(5)) and len(result.details["design_points"]) == 2


def test_an_event_that_level_0_does_not_have(key):
    model = box(lambda x, level: x["a"] * level, max_level=1, exact_top=True)
    result = ml.failure_probability(model, key, threshold=5, rtol=0.1, error_bound=lambda n: 20.0 * (n == 0), **UPPER)
    assert result.converged and within(result, TAIL(5))


def test_a_common_event_ends_the_search(key):
    model = box(lambda x, level: x["a"])
    plain, searched = (
        ml.failure_probability(model, key, threshold=0.0, rtol=0.1, importance=importance)
        for importance in (False, True)
    )
    assert searched.value == plain.value and searched.cost == plain.cost + 32 and "not rare" in searched.message


def test_an_impossible_event_does_not_converge(key):
    with pytest.warns(ml.ConvergenceWarning, match="never reached the event"):
        result = ml.failure_probability(box(lambda x, level: np.tanh(x["a"])), key, threshold=2, rtol=0.1, **UPPER)
    assert not result.converged and result.value == 0 and result.cost < 20_000


def test_too_few_samples_for_their_weights_do_not_converge(key):
    with pytest.warns(ml.ConvergenceWarning, match="too uneven"):
        assert not ml.failure_probability(box(two_ways), key, threshold=0, samples=4, **UPPER).converged


@pytest.mark.slow
def test_a_law_that_is_cut_off_before_the_event_does_not_converge(key):
    class Exponential:
        def icdf(self, u):
            return -jnp.log1p(-u)

    model = ml.Model(lambda x, level: x[0] + x[1], inputs=[Exponential(), Exponential()], max_level=0)
    with pytest.warns(ml.ConvergenceWarning, match="cut off"):
        assert not ml.failure_probability(model, key, threshold=22, rtol=0.1, **UPPER).converged


def test_the_search_counts_in_the_budget(key):
    result = ml.failure_probability(box(two_ways), key, threshold=0, budget=8000, **UPPER)
    assert 7500 < result.cost <= 8000 and within(result, TAIL(5) + TAIL(5.2))
    with pytest.warns(ml.ConvergenceWarning, match="too small to learn"):
        assert ml.failure_probability(box(two_ways), key, threshold=0, budget=900, **UPPER).cost <= 900


def test_a_model_that_fails_far_out_still_gets_its_answer(key):
    model = box(lambda x, level: np.where(np.abs(x["a"]) < 9, x["a"], np.nan))
    assert within(ml.failure_probability(model, key, threshold=5, rtol=0.05, **UPPER), TAIL(5))


def test_a_saved_run_keeps_its_proposal(key, tmp_path):
    calls, path = [], tmp_path / "run.mlmc"
    model = box(two_ways, calls)
    first = ml.failure_probability(model, key, threshold=0, samples=300, runtime=ml.Runtime(checkpoint=path), **UPPER)
    calls.clear()
    resumed = ml.failure_probability(model, key, threshold=0, samples=600, resume=ml.load(path), **UPPER)
    assert sum(count for _, count in calls) < 600 and resumed.cost == first.cost + 300
    unbroken = ml.failure_probability(model, key, threshold=0, samples=600, **UPPER)
    assert resumed.value == pytest.approx(unbroken.value, rel=1e-12)
    assert resumed.to_dict()["details"] == unbroken.to_dict()["details"]
    with pytest.raises(ValueError, match="another importance"):
        ml.failure_probability(model, key, threshold=0, samples=600, tail="upper", resume=first)
    plain = ml.failure_probability(model, key, threshold=-5, samples=50, tail="upper")
    with pytest.raises(ValueError, match="without importance sampling"):
        ml.failure_probability(model, key, threshold=-5, samples=600, resume=plain, **UPPER)


@pytest.mark.slow
def test_a_record_serves_runs_with_and_without_it(key, tmp_path):
    calls, laws = [], {"a": stats.expon(), "b": ml.LogNormal()}
    model = box(lambda x, level: x["a"], calls, laws, max_level=0, record=tmp_path / "calls.sqlite")
    ml.mc(model, key, level=0, samples=10)
    first = ml.failure_probability(model, key, threshold=12, rtol=0.1, **UPPER)
    calls.clear()
    again = ml.failure_probability(model, key, threshold=12, rtol=0.1, **UPPER)
    assert within(first, np.exp(-12)) and again.value == first.value and sum(count for _, count in calls) <= 2


@pytest.mark.slow
def test_by_ask_and_tell(key, tmp_path):
    model = ml.blackbox(None, inputs=PAIR, max_level=0, record=tmp_path / "calls.sqlite")
    for _ in range(150):  # The search takes many small batches.
        try:
            result = ml.failure_probability(model, key, threshold=3.5, rtol=0.1, **UPPER)
            break
        except ml.Pending:
            record = ml.Record(tmp_path / "calls.sqlite")
            calls = record.pending()
            record.tell({"call": calls["call"], "y": calls["a"]})
    assert result.converged and within(result, TAIL(3.5))


def test_the_mean_of_an_excess_beside_a_common_output_and_a_zero(key):
    def fn(x, level):
        return {"excess": np.maximum(x["a"] - 5 + 0.1 * 4.0**-level, 0), "usual": x["b"], "zero": 0 * x["a"]}

    result = ml.mlmc(box(fn, cost=lambda level: 2.0**level), key, rtol=0.05, importance=True)
    assert result.converged and result.plan is None
    assert within(result, {"excess": stats.norm.pdf(5) - 5 * TAIL(5), "usual": 1, "zero": 0})


def test_a_mean_that_a_tail_carries(key):
    result = ml.mc(box(lambda x, level: np.exp(6 * x["a"])), key, level=0, rtol=0.02, importance=True)
    assert result.converged and within(result, np.exp(18)) and result.cost < 20_000


def test_a_run_without_it_names_it(key):
    with pytest.warns(ml.ConvergenceWarning, match="importance=True"):
        ml.failure_probability(box(two_ways), key, threshold=0, rtol=0.1, tail="upper")


@pytest.mark.parametrize(
    ("error", "message", "model", "options"),
    [
        (ValueError, "needs a model with inputs", lambda key, level: ml.random.normal(key), {}),
        (ValueError, "serves the mean only", box(two_ways), {"statistic": "variance"}),
        (ValueError, "cannot be combined", box(two_ways), {"reuse_from": 1}),
        (TypeError, "True or False", box(two_ways), {"importance": "yes"}),
    ],
)
def test_what_it_cannot_do_is_refused(key, error, message, model, options):
    with pytest.raises(error, match=message):
        ml.mlmc(model, key, rtol=0.1, **{"importance": True} | options)


@pytest.mark.slow
def test_the_bias_of_a_far_digital_is_seen():
    """Few samples cross the barrier between two fine levels, and Euler's scheme with 16 steps is a third too high."""
    model = ml.models.sde(lambda t, x: -x, lambda t, x: 0.5, 1.0, lambda x: 1.0 * (x > 1.9))
    truth, keys = TAIL((1.9 - np.exp(-1)) / np.sqrt((1 - np.exp(-2)) / 8)), 8
    results = [ml.mlmc(model, jax.random.key(seed), rtol=0.1, importance=True) for seed in range(keys)]
    assert np.mean([(result.value / truth - 1) ** 2 for result in results]) / 0.1**2 < 1 + 4 * np.sqrt(2 / keys)
    assert all(result.levels.variance[-1] > 0 for result in results)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["masked_ways", "sum_of_gammas", "misplaced"])
def test_error_and_coverage(name):
    """Both to 4 standard errors: of a mean square of normal errors, and of a binomial count."""
    case, keys = next(case for case in cases_rare.cases() if case.model.__name__ == name), 30
    error, coverage, _, failed = measures.study(case, case.tolerances[0], keys)
    assert error**2 < 1 + 4 * np.sqrt(2 / keys) and coverage > 0.95 - 4 * np.sqrt(0.95 * 0.05 / keys) and not failed


@pytest.mark.slow
def test_first_outcomes_that_all_miss_the_event_do_not_end_a_run(monkeypatch):
    """About half of the proposal's draws are in the event, so two of them miss it in a quarter of the runs."""
    monkeypatch.setattr(selective_refinement, "FIRST_OUTCOMES", 2)
    model, truth = box(lambda x, level: x["a"]), TAIL(6)
    for seed in range(16):
        result = ml.failure_probability(model, jax.random.key(seed), threshold=6, rmse=truth / 10, **UPPER)
        assert result.converged and within(result, truth)
