import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import jaxmlmc as ml
from tests.problems.failure_reference import reference_cost
from tests.toys import compilations, spread_matches

TRUTH = 0.7881446
NOISY = ml.models.noisy_normal()


def halving(level):
    return 0.5**level


def run(seed=0, model=NOISY, **options):
    return ml.failure_probability(model, jax.random.key(seed), **{"threshold": 0.8, "error_bound": halving} | options)


def close(result, truth=TRUTH):
    return np.all(np.abs(result.value - truth) <= 4 * result.stderr + result.bias)


def same(first, second):
    assert (first.value, first.stderr, first.samples) == (second.value, second.stderr, second.samples)
    assert first.cost == pytest.approx(second.cost)


def _shaped(key, level, args):
    """``offset + scale * X``, with an error of ``drift + noise * Z`` times ``decay**level``, ``Z`` normal."""
    x, z = ml.random.normal(key, 2)
    error = args["decay"] ** level * (args["drift"] + args["noise"] * z)
    return args["offset"] + args["scale"] * jnp.where(x < args["broken"], jnp.nan, x + error)


SHAPED = ml.Model(_shaped)


def shaped(seed=0, model=SHAPED, *, offset=0.0, scale=1.0, decay=0.5, drift=0.5, noise=0.0, broken=-99.0, **options):
    args = {"offset": offset, "scale": scale, "decay": decay, "drift": drift, "noise": noise, "broken": broken}
    return run(seed, model, args=args, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("tolerance", "share", "keys"), [(0.1, 0.7, 100), (0.01, 0.3, 40)])
def test_the_tolerance_is_met_at_a_share_of_the_papers_cost(tolerance, share, keys):
    """The paper's own rule misses here, because all the first outcomes fail in one run of twenty."""
    results = [run(seed, rmse=tolerance) for seed in range(keys)]
    assert np.sqrt(np.mean([(r.value - TRUTH) ** 2 for r in results])) < tolerance
    assert np.mean([r.cost for r in results]) < share * reference_cost(2, 0.8, tolerance, keys)
    assert all(r.rmse <= tolerance and r.details["contradictions"] == 0 for r in results)
    covered = np.mean([low <= TRUTH <= high for low, high in (r.interval() for r in results)])
    assert covered > 0.95 - 4 * (0.95 * 0.05 / keys) ** 0.5


@pytest.mark.slow
def test_the_variance_of_nested_counts():
    results = [run(seed, samples=[2000, 600, 300, 200]) for seed in range(80)]
    assert spread_matches([r.value for r in results], [r.stderr**2 for r in results])


@pytest.mark.slow
def test_a_black_box_is_refined_by_the_papers_rule(key):
    calls = []

    def value(x, level):
        return x[0] + 0.5**level * x[1] * (-1) ** level

    def simulator(x, level):
        calls.append((tuple(x), level))
        return value(x, level)

    model = ml.blackbox(simulator, inputs=ml.Uniform(np.array([-2, -1]), np.array([2, 1])))
    result = run(model=model, threshold=0.3, samples=[30, 20, 60])
    assert len(set(calls)) == len(calls) and result.cost == sum(2**level for _, level in calls)
    finest = dict(sorted(calls, key=lambda call: call[1]))
    table = result.details["refinement"]
    assert table.sum(0).tolist() == [30, 20, 60] and len(finest) == 110 + 8  # with the pilot, which solves 3 levels
    assert (table.sum(1) + np.array([0, 0, 8])).tolist() == np.bincount(list(finest.values())).tolist()
    needless = {x for x, level in calls if level and abs(value(x, level - 1) - 0.3) > 0.5 ** (level - 1)}
    assert len(needless) <= 8


@pytest.mark.first_is_quick
def test_full_refinement_gives_the_same_value_at_more_cost(precision):
    selective, full = (run(samples=[500, 300, 200, 200], selective=choice) for choice in (True, False))
    np.testing.assert_array_equal(np.diag(full.details["refinement"]), full.samples)
    assert full.cost > 2.5 * selective.cost
    assert abs(full.value - selective.value) < full.stderr  # they differ only where a fine level errs


@pytest.mark.slow
def test_selective_refinement_changes_nothing_when_the_error_only_shrinks():
    selective, full = (shaped(samples=[500, 300, 200], selective=choice) for choice in (True, False))
    assert (selective.value, selective.stderr) == (full.value, full.stderr) and selective.cost < full.cost


@pytest.mark.slow
def test_tails_and_a_distribution_function():
    lower, upper = (run(samples=[500, 200, 100], tail=tail) for tail in ("lower", "upper"))
    assert lower.value + upper.value == pytest.approx(1) and lower.stderr == pytest.approx(upper.stderr)
    thresholds, rmse = np.array([[-1.0, 0.0], [0.8, 2.0]]), np.array([[0.01, 0.02], [0.02, 0.003]])
    result = run(threshold=thresholds, rmse=rmse)
    assert close(result, ndtr(thresholds)) and (result.rmse <= rmse).all()
    assert "level" in repr(result) and json.dumps(result.to_dict())


@pytest.mark.slow
def test_a_probability_of_one_in_100_000():
    result = run(threshold=-ndtri(1e-5), tail="upper", rtol=0.1)
    assert close(result, 1e-5) and 0 < result.rmse <= 0.1 * result.value


@pytest.mark.slow
def test_an_event_that_is_never_seen_keeps_an_error_bar():
    result = run(threshold=-9, rmse=0.01)
    assert result.value == 0 < result.stderr and "on one side" in result.message
    with pytest.warns(ml.ConvergenceWarning, match="before any event"):
        assert not run(threshold=-9, rtol=0.1, budget=1e4).converged


@pytest.mark.slow
def test_a_bound_from_the_model():
    def fn(key, level):
        error = 0.5**level * ml.random.uniform(key, index=1)
        return ml.random.normal(key) + error, 1.1 * error

    result = run(model=fn, rmse=0.03, error_bound="model")
    assert close(result) and result.rmse <= 0.03 and "error_bound" not in result.details


@pytest.mark.first_is_quick
@pytest.mark.parametrize(("offset", "scale"), [(1e3, 1.0), (0.0, 1e-12)])
def test_an_estimated_bound_follows_the_units(offset, scale):
    options = {"noise": 0.2, "drift": 0.1, "rmse": 0.01, "error_bound": "estimate"}
    plain, moved = shaped(**options), shaped(offset=offset, scale=scale, threshold=offset + 0.8 * scale, **options)
    assert close(moved) and "safety factor" in moved.message
    assert moved.details["error_bound"][0] / scale == pytest.approx(3 * np.hypot(0.1, 0.2), rel=0.4)
    assert moved.cost == pytest.approx(plain.cost, rel=0.3)


def test_a_bound_that_is_too_small_is_contradicted():
    with pytest.warns(ml.ConvergenceWarning, match="contradict the error bound"):
        result = run(rmse=0.02, error_bound=lambda level: 0.1 * 0.5**level)
    assert not result.converged and result.details["contradictions"] > 0 and result.cost < 1e5


@pytest.mark.slow
@pytest.mark.parametrize("decay", [0.5, -0.5, 0.0], ids=["one sign", "changing sign", "exact from level 1"])
def test_the_bias_is_covered(decay):
    results = [shaped(seed, decay=decay, drift=1.0, rmse=0.02) for seed in range(20)]
    assert np.mean([(r.value - TRUTH) ** 2 for r in results]) < 0.02**2 * (1 + 4 * (2 / 20) ** 0.5)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("budget", [400, 2e4])
@pytest.mark.parametrize("options", [{}, {"error_bound": "estimate"}, {"selective": False}], ids=str)
def test_a_budget_is_spent_and_never_exceeded(budget, options):
    for seed in range(5):
        result = run(seed, budget=budget, **options)
        assert 0.95 * budget <= result.cost <= budget and close(result)


def test_runs_that_cannot_converge_say_why():
    for call, match in [
        (lambda: run(rmse=1e-3, budget=2e4), "budget=20000 ran out"),
        (lambda: run(rmse=1e-7), "default limit"),
        (lambda: shaped(offset=4e6, threshold=4e6 + 0.8, rmse=0.01), "float64"),
        (lambda: shaped(decay=-1.0, rmse=0.02, error_bound=lambda level: 1.0), "does not seem to converge"),
        (lambda: shaped(model=dataclasses.replace(SHAPED, max_level=1), rmse=0.01), "max_level"),
    ]:
        with pytest.warns(ml.ConvergenceWarning, match=match):
            result = call()
        assert not result.converged and result.stderr > 0 and result.cost < 1e6


@pytest.mark.slow
def test_a_dear_level_that_no_outcome_has_needed_does_not_put_the_tolerance_out_of_reach():
    """Its guarded share, 1 in 11, would project a cost above the limit of 1e11."""
    model = dataclasses.replace(NOISY, cost=lambda level: 1e12 if level == 7 else 1.0)
    start = run(model=model, samples=[4000] + [10] * 7, threshold=-9)
    assert run(model=model, rmse=0.05, resume=start, threshold=-9).converged


def test_an_exact_top_level_has_no_bias():
    result = shaped(model=dataclasses.replace(SHAPED, max_level=1, exact_top=True), rmse=0.01)
    assert result.bias == 0 and 0.009 < result.stderr <= 0.01 and close(result, ndtr(0.8 - 0.25))


def test_the_batch_size_changes_nothing():
    same(run(rmse=0.1, runtime=ml.Runtime(batch_size=7)), run(rmse=0.1))


def test_new_thresholds_and_tolerances_compile_nothing():
    run(samples=[10] * 8)
    with compilations() as found:
        run(1, threshold=[0.1, 0.2], rmse=0.03, tail="upper")
    assert not found


@pytest.mark.slow
@pytest.mark.parametrize("error_bound", [halving, "estimate"])
def test_resume_and_checkpoint(error_bound, tmp_path, monkeypatch):
    rough = run(rmse=0.05, error_bound=error_bound)
    rough.save(tmp_path / "rough")
    fine, fresh = (run(rmse=0.01, error_bound=error_bound, resume=r) for r in (ml.load(tmp_path / "rough"), None))
    assert close(fine) and fine.rmse <= 0.01 and fine.cost < 1.5 * fresh.cost
    with pytest.raises(ValueError, match="another threshold"):
        run(rmse=0.01, error_bound=error_bound, threshold=0.5, resume=rough)

    runtime, shown = ml.Runtime(checkpoint=tmp_path / "run"), iter(range(14))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            "jaxmlmc.sampling.progress_display.Progress.show", lambda *_: next(shown, None) is None and interrupt()
        )
        run(rmse=0.01, error_bound=error_bound, runtime=runtime)
    assert 0 < ml.load(tmp_path / "run").cost < fresh.cost
    same(run(rmse=0.01, error_bound=error_bound, runtime=runtime), fresh)


def interrupt():
    raise KeyboardInterrupt


def test_samples_that_are_not_finite():
    with pytest.raises(ml.SampleError) as caught:
        shaped(broken=-2.0, rmse=0.02)
    assert ml.random.normal(caught.value.key, 2)[0] < -2
    with pytest.warns(ml.ConvergenceWarning, match="dropped"):
        result = shaped(broken=-1.0, samples=[4000, 4000, 4000], runtime=ml.Runtime(on_nonfinite="drop"))
    assert abs(result.value - (ndtr(0.8 - 0.125) - ndtr(-1)) / ndtr(1)) < 4 * result.stderr


@pytest.mark.slow
def test_an_integer_output(key):
    model = ml.Model(lambda key, level: jnp.floor(6 * ml.random.uniform(key)).astype(int), max_level=0, exact_top=True)
    assert close(run(model=model, threshold=1, rmse=0.02, error_bound=lambda level: 0), 1 / 3)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"rmse": None}, "give a target"),
        ({"rmse": 0}, "rmse"),
        ({"rmse": [0.1, 0.1, 0.1], "threshold": [0, 1]}, "rmse"),
        ({"budget": 5}, "budget=5 is too small"),
        ({"threshold": np.nan}, "threshold"),
        ({"threshold": "high"}, "threshold"),
        ({"tail": "left"}, "tail"),
        ({"selective": "no"}, "selective"),
        ({"error_bound": 0.1}, "error_bound"),
        ({"error_bound": lambda level: -1}, r"error_bound\(0\)"),
        ({"error_bound": "model"}, r"returns \(value, error\)"),
        ({"error_bound": "model", "model": lambda key, level: (0.0, -1.0)}, "must not be negative"),
        ({"model": lambda key, level: jnp.zeros(3)}, "one real number"),
        ({"model": lambda key, level: 1j}, "one real number"),
        ({"model": ml.Model(None, coupled=lambda key, level: (0.0, 0.0))}, "fn"),
    ],
)
def test_bad_arguments_are_named(options, match):
    with pytest.raises((TypeError, ValueError), match=match):
        run(**{"rmse": 0.1} | options)
