import functools
import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as ml
from jaxmlmc.stats import best_linear_estimator, control_variate_chain, model_groups
from tests.toys import compilations

POWERS, COSTS = np.arange(5, 0, -1), 10.0 ** -np.arange(5)
EXACT = 1 / (POWERS[:, None] + POWERS + 1) - 1 / np.outer(POWERS + 1, POWERS + 1)
MFMC_OPTIMUM = 2.912906e-3
PAIR = [lambda x: x**5, lambda x: x**4]
TRIO = [*PAIR, lambda x: x**3]
both = pytest.mark.parametrize("estimator", [ml.mfmc, ml.mlblue])


def pair(estimator, key=None, **options):
    key = jax.random.key(0) if key is None else key
    return estimator(PAIR, key, **{"costs": [1, 0.01], "inputs": ml.Uniform()} | options)


def variance_of(design, covariance, counts):
    return (1 / np.array(list(counts.values()))) @ model_groups.predicted(
        design.weights(covariance, counts), covariance
    )


def random_ensemble(seed, models=4, entries=1):
    rng = np.random.default_rng(seed)
    loadings = 1 + rng.normal(size=(entries, models, 8)) * 10 ** rng.uniform(-2, 0.5, (entries, models, 1))
    loadings *= 10 ** rng.uniform(-3, 3, (1, models, 1))
    return loadings @ loadings.transpose(0, 2, 1), np.r_[1, 10 ** rng.uniform(-3, 0, models - 1)]


def least_possible(covariance, costs, counts):
    """A lower bound on variance times cost for every linear unbiased estimator, from the dual problem."""

    def inverse(group):
        full = np.zeros_like(covariance)
        full[np.ix_(group, group)] = np.linalg.inv(covariance[np.ix_(group, group)])
        return full

    u = np.linalg.solve(sum(n * inverse(g) for g, n in counts.items()), np.eye(len(costs))[0])
    every = [list(g) for size in range(1, len(costs) + 1) for g in itertools.combinations(range(len(costs)), size)]
    return u[0] ** 2 / max(u @ inverse(g) @ u / costs[g].sum() for g in every)


def test_mfmc_reaches_its_optimum_and_mlblue_the_least_possible(key):
    model = ml.models.polynomial_ensemble()
    chain, best = (f(model, key, budget=1000, covariance=EXACT) for f in (ml.mfmc, ml.mlblue))
    assert chain.stderr**2 * 1000 == pytest.approx(MFMC_OPTIMUM, rel=1e-4)
    bound = least_possible(EXACT, COSTS, best_linear_estimator.plan(EXACT[None], COSTS, {}, 1e9))
    assert bound <= best.stderr**2 * 1000 < 1.02 * bound < MFMC_OPTIMUM / 10
    for result in (chain, best):
        assert abs(result.value - 1 / 6) < 4 * result.stderr
        assert 999 < result.cost <= 1000 and result.cost == pytest.approx(result.samples @ COSTS)


@pytest.mark.slow
@both
@pytest.mark.parametrize("covariance", [None, EXACT[:3, :3]], ids=["pilot", "exact"])
def test_realised_variances_agree_with_the_reported_ones(estimator, covariance):
    n, call = 100, functools.partial(estimator, TRIO, costs=COSTS[:3], inputs=ml.Uniform(), covariance=covariance)
    results = [call(jax.random.key(seed), budget=100) for seed in range(n)]
    error, reported = np.array([r.value - 1 / 6 for r in results]), np.mean([r.stderr**2 for r in results])
    assert abs(error.mean()) < 4 * error.std() / n**0.5
    assert abs(np.mean(error**2) / reported - 1) < 4 * (2 / n) ** 0.5
    assert all(95 <= r.cost <= 100 for r in results)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_plans_against_a_search_of_all_chains(seed):
    covariance, costs = random_ensemble(seed)
    explained, best = covariance[0, 0] ** 2 / covariance[0, 0, 0] / np.diag(covariance[0]), np.inf
    for chain in ([0, *rest] for size in range(4) for rest in itertools.permutations(range(1, 4), size)):
        drops = -np.diff(explained[chain], append=0)
        if (drops > 0).all() and (np.diff(drops / costs[chain]) > 0).all():
            best = min(best, covariance[0, 0, 0] * np.sqrt(drops * costs[chain]).sum() ** 2)
    chain, free = (
        variance_of(d, covariance, d.plan(covariance, costs, {}, 1e6))[0] * 1e6
        for d in (control_variate_chain, best_linear_estimator)
    )
    assert chain == pytest.approx(best, rel=1e-3)
    assert free <= 1.01 * chain


@pytest.mark.slow
@pytest.mark.parametrize("design", [control_variate_chain, best_linear_estimator])
@pytest.mark.parametrize(("models", "entries"), [(1, 1), (3, 4), (6, 2), (10, 1)])
def test_plans_keep_what_is_drawn_and_meet_their_goal(design, models, entries):
    drawn = {tuple(range(models)): 20}
    for seed, goal in enumerate([1e-3, 1e-4, 1e-5]):  # as when a run goes on with a covariance that has changed
        covariance, costs = random_ensemble(seed, models, entries)[0], random_ensemble(0, models)[1]
        covariance /= goal * covariance[:, :1, :1]
        budget = model_groups.price(drawn, costs) + 37.5
        assert (
            0.95 * budget
            < model_groups.price(design.plan(covariance, costs, drawn, budget), costs)
            <= budget * (1 + 1e-12)
        )
        counts = design.plan(covariance, costs, drawn, None)
        assert all(counts[group] >= n for group, n in drawn.items())
        assert variance_of(design, covariance, counts).max() < 1.01
        total = np.zeros((entries, models))
        for group, weight in design.weights(covariance, counts).items():
            total[:, group] += weight
        np.testing.assert_allclose(total, np.eye(models)[[0] * entries], atol=1e-9)
        drawn = counts


@pytest.mark.slow
@both
def test_tolerances_and_resume(estimator, tmp_path, precision):
    rough = pair(estimator, rmse=2e-3)
    rough.save(tmp_path / "run")
    fine = pair(estimator, rtol=2e-3, resume=ml.load(tmp_path / "run"))
    assert 1.5e-3 < rough.stderr <= 2e-3 and fine.stderr <= 2e-3 * fine.value
    assert abs(fine.value - 1 / 6) < 4 * fine.stderr
    assert fine.cost < 1.1 * pair(estimator, rtol=2e-3).cost
    assert "model 1" in repr(fine) and json.dumps(fine.to_dict())


@pytest.mark.slow
@both
def test_given_samples_are_the_formula(estimator):
    seen = [[], []]

    def box(i, power):
        return ml.blackbox(lambda x, level: seen[i].append(x) or x**power, inputs=ml.Uniform())

    result = estimator([box(0, 5), box(1, 4)], jax.random.key(0), costs=[1, 0.01], samples=[20, 100])
    few, many = map(np.array, seen)
    assert (len(few), len(many)) == result.samples == (20, 100)
    alpha = np.cov(few**5, few**4)[0, 1] / np.var(few**4, ddof=1)
    assert result.value == pytest.approx(np.mean(few**5) + alpha * (np.mean(many**4) - np.mean(few**4)))
    assert pair(estimator, samples=[20, 100]).value == pytest.approx(result.value, rel=1e-4)


@pytest.mark.slow
def test_groups_repeat_a_run_whatever_the_batch_size():
    first = pair(ml.mlblue, budget=200)
    again = pair(ml.mlblue, samples=first.details["groups"], runtime=ml.Runtime(batch_size=37))
    assert again.value == pytest.approx(first.value, rel=1e-5) and again.cost == pytest.approx(first.cost)


def test_a_black_box_mixes_with_jax_functions(key):
    calls = []
    box = ml.blackbox(lambda x, level: calls.append(x) or x**5, inputs=ml.Uniform())
    result = ml.mlblue([box, PAIR[1]], key, costs=[1, 0.01], budget=150)
    assert len(calls) == result.samples[0] and result.cost <= 150
    assert abs(result.value - 1 / 6) < 4 * result.stderr < 2 * result.details["plain_stderr"]


@pytest.mark.slow
def test_keys_args_several_outputs_and_no_recompilation(key):
    def model(noise, key, scale):
        a, b = ml.random.normal(key, (2,))
        return {"u": scale * (1 + a + noise * b), "v": jnp.stack([a * a, 0 * a + 3]), "w": a * 1j + noise * b + 2}

    models = [functools.partial(model, 0.1), functools.partial(model, 0.0)]
    truth, rmse = {"u": 2.0, "v": np.array([1.0, 3.0]), "w": 2.0}, {"u": 0.004, "v": np.inf, "w": 0.01}
    result = ml.mfmc(models, key, costs=[1, 0.001], rmse=rmse, args=2.0)
    assert 0.003 < result.stderr["u"] <= 0.004 and result.stderr["v"][1] == 0
    for name, value in truth.items():
        assert np.all(np.abs(result.value[name] - value) <= 4 * result.stderr[name] + 1e-12)
    with compilations() as found:
        again = ml.mlblue(list(models), key, costs=[1, 0.001], budget=500, args=5.0)
    assert abs(again.value["u"] - 5) < 4 * again.stderr["u"] and not found


@pytest.mark.slow
@both
def test_an_interrupted_run_goes_on_from_its_checkpoint(estimator, tmp_path, monkeypatch):
    shown, runtime = itertools.count(), ml.Runtime(checkpoint=tmp_path / "run")

    def show(*_):
        if next(shown) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("jaxmlmc.sampling.progress_display.Progress.show", show)
        pair(estimator, rmse=1e-3, runtime=runtime)
    part = ml.load(tmp_path / "run")
    resumed, unbroken = pair(estimator, rmse=1e-3, runtime=runtime), pair(estimator, rmse=1e-3)
    assert part.cost < resumed.cost and resumed.samples == unbroken.samples
    assert resumed.value == pytest.approx(unbroken.value, rel=1e-6)


@pytest.mark.slow
@both
@pytest.mark.parametrize("budget", [7, 20, 77.7, 1e3])
def test_a_budget_is_spent_and_never_exceeded(estimator, budget):
    for seed in range(3):
        assert 0.95 * budget <= pair(estimator, jax.random.key(seed), budget=budget).cost <= budget


def test_a_chain_passes_over_a_model_that_only_adds_noise():
    correlations = np.array([[1, 0.1, 0.9], [0.1, 1, 0.1], [0.9, 0.1, 1]])[None]
    counts = {(0, 1, 2): 10, (1, 2): 90, (2,): 900}
    assert variance_of(control_variate_chain, correlations, counts) == pytest.approx(
        1 / 10 - 0.81 * (1 / 10 - 1 / 1000)
    )


def shifted(x, args):
    offset, scale, gap = args
    return offset + scale * (x + gap * jnp.sin(9 * x))


def plain(x, args):
    return x


@pytest.mark.slow
@both
@pytest.mark.parametrize("args", [(0.0, 1.0, 1e-4), (1e3, 1.0, 0.05), (0.0, 1e-12, 0.05), (0.0, -1e9, 0.05)])
def test_offsets_units_and_near_twins_in_float32(estimator, args, key):
    """The correction's variance is ``gap**2`` times a known number, far below float32's rounding for the first."""
    offset, scale, gap = args
    x = (np.arange(10_000) + 0.5) / 10_000
    left = np.var(np.sin(9 * x) - np.polyval(np.polyfit(x, np.sin(9 * x), 1), x)) * (scale * gap) ** 2
    result = estimator([shifted, plain], key, costs=[1, 0.01], inputs=ml.Uniform(), args=args, samples=[2000, 20_000])
    assert abs(result.value - offset - scale * (0.5 + gap * (1 - np.cos(9)) / 9)) < 4 * result.stderr
    (a, b), (_, c) = result.details["covariance"]
    assert (a - b * b / c) / left == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@both
def test_useless_models_are_left_after_the_pilot(estimator, key):
    models = [lambda x: x[0], lambda x: x[1], lambda x: 7.0]
    result = estimator(models, key, costs=[1, 0.5, 0.1], inputs=ml.Uniform(shape=2), budget=3000)
    assert result.samples[1] == result.samples[2] < 200
    assert abs(result.value - 0.5) < 4 * result.stderr < 4.5 * result.details["plain_stderr"]


def above(x, thresholds):
    return x > thresholds[0]


def nearly_above(x, thresholds):
    return x > thresholds[1]


def events(estimator, seed, thresholds, **target):
    options = {"costs": [1, 0.001], "inputs": ml.Uniform(), "args": thresholds}
    return estimator([above, nearly_above], jax.random.key(seed), **options, **target)


@pytest.mark.slow
@both
@pytest.mark.parametrize("thresholds", [(0.5, 0.505), (0.995, 0.994)], ids=["rare disagreement", "rare event"])
def test_what_the_pilot_misses(estimator, thresholds):
    errors = [events(estimator, seed, thresholds, rmse=1e-3).value - (1 - thresholds[0]) for seed in range(20)]
    assert np.mean(np.square(errors)) < 1e-6 * (1 + 4 * (2 / 20) ** 0.5)


@pytest.mark.first_is_quick
@both
def test_runs_that_cannot_converge_say_why(estimator):
    for call, match in [
        (lambda: events(estimator, 0, (2.0, 2.0), rmse=1e-2), "same in all"),
        (lambda: events(estimator, 0, (2.0, 2.0), budget=500), "same in all"),
        (lambda: pair(estimator, rmse=1e-4, budget=100), "budget=100 ran out"),
        (lambda: pair(estimator, rmse=1e-7), "default limit"),
        (lambda: pair(estimator, rmse=1e-12), "float64"),
    ]:
        with pytest.warns(ml.ConvergenceWarning, match=match):
            result = call()
        assert not result.converged and result.stderr > 0 and result.cost < 5000


def test_a_wrong_covariance_is_noticed():
    with pytest.warns(ml.ConvergenceWarning, match="more than covariance says"):
        result = pair(ml.mfmc, budget=1000, covariance=EXACT[:2, :2] / 100)
    assert result.stderr == pytest.approx(pair(ml.mfmc, budget=1000, covariance=EXACT[:2, :2]).stderr, rel=0.2)


@pytest.mark.slow
def test_samples_that_are_not_finite(key):
    models, options = [PAIR[0], lambda x: jnp.where(x < 0.01, jnp.nan, x)], {"costs": [1, 0.01], "budget": 200}
    with pytest.raises(ml.SampleError) as caught:
        ml.mfmc(models, key, inputs=ml.Uniform(), **options)
    assert caught.value.inputs < 0.01


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({}, "give a target"),
        ({"budget": 3}, "too small for the pilot"),
        ({"budget": 99, "costs": None}, "give costs"),
        ({"budget": 99, "costs": [1]}, "costs must have one number"),
        ({"budget": 99, "costs": [1, 0]}, r"costs\[1\]"),
        ({"budget": 99, "covariance": np.eye(3)}, "covariance must have the shape"),
        ({"budget": 99, "covariance": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"budget": 99, "covariance": np.ones((2, 2, 3))}, "one matrix for each"),
        ({"samples": [50, 20]}, "at least the count of the first"),
        ({"samples": [0, 20]}, "first model"),
        ({"samples": [2, 20]}, "together 5 times"),
        ({"samples": 20}, "one count for each"),
        ({"budget": 99, "models": [PAIR[0], lambda x: jnp.stack([x, x])]}, r"model 1 gives \(2,\)"),
        ({"budget": 99, "models": [PAIR[0], lambda x, level: x]}, "no level"),
        ({"budget": 99, "models": jax.random.key(0)}, "models come first"),
        ({"budget": 99, "models": ml.Model(lambda x, level: x)}, "max_level"),
    ],
)
@both
def test_bad_arguments_are_named(estimator, options, match, key):
    with pytest.raises((TypeError, ValueError), match=match):
        estimator(**{"models": PAIR, "key": key, "costs": [1, 0.01], "inputs": ml.Uniform()} | options)
