"""`mc` and `mlmc` for means: targets, outputs, and ordinary inputs that break Monte Carlo codes."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml
from jaxmlmc.inputs import draw
from tests.toys import LINEAR, flat, shared, within

normal = ml.random.normal


@pytest.mark.slow
def test_tolerance_is_met_and_the_variance_gets_what_the_bias_leaves(key, precision):
    result = ml.mlmc(LINEAR, key, rmse=2e-3)
    assert within(result, 1) and 0.95 * 2e-3 < result.rmse <= 2e-3 and result.stderr > 2e-3 / np.sqrt(2)
    assert (
        result.cost == np.dot(result.samples, result.levels.cost) + result.details["checks_cost"]
        and result.plan.samples == result.samples
    )
    assert result.interval()[1] - result.value == pytest.approx(1.96 * result.stderr + result.bias, rel=1e-3)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["value"] == result.value
    assert ml.mlmc(LINEAR, key, rmse=2e-3).value == result.value


@pytest.mark.slow
def test_rtol_and_units(key):
    scales = [(1.0, 0.0), (1e-25, 0.0), (1e25, 0.0)]
    runs = [ml.mlmc(LINEAR, key, rtol=1e-2, args=args) for args in scales] + [
        ml.mlmc(LINEAR, key, rmse=1e-2, args=(1.0, 1e3))
    ]
    for result, (scale, _) in zip(runs, scales, strict=False):
        assert result.rmse <= 1e-2 * result.value and result.value / scale == pytest.approx(runs[0].value, rel=1e-4)
        np.testing.assert_allclose(result.samples, runs[0].samples, rtol=0.01)
    np.testing.assert_allclose(runs[-1].samples, ml.mlmc(LINEAR, key, rmse=1e-2, args=(1.0, 0.0)).samples, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [20, 333, 1e4, 1e7])
@pytest.mark.parametrize("statistic", ["mean", "variance"])
def test_budget_is_used_and_never_exceeded(key, budget, statistic):
    result = ml.mlmc(LINEAR, key, budget=budget, statistic=statistic)
    assert 0.95 * budget <= result.cost <= budget and result.converged


def test_budget_picks_a_level_near_the_best(key):
    effort = np.cumsum([np.sqrt(1.25)] + [np.sqrt(4.0**-n / 4 * 1.5 * 2**n) for n in range(1, 20)])
    error = np.sqrt(effort**2 / 1e6 + 4.0 ** -np.arange(20))
    result = ml.mlmc(LINEAR, key, budget=1e6)
    assert error[len(result.samples) - 1] < 1.1 * error.min() and result.rmse < 1.15 * error.min()


def test_budget_as_a_cap(key):
    assert ml.mlmc(LINEAR, key, rmse=0.05, budget=1e7).cost < 1e5
    with pytest.warns(ml.ConvergenceWarning, match="budget=10000 ran out"):
        result = ml.mlmc(LINEAR, key, rmse=1e-3, budget=1e4)
    assert not result.converged and result.cost <= 1e4 and within(result, 1)


@pytest.mark.slow
def test_resume_keeps_every_sample(key):
    loose = ml.mlmc(LINEAR, key, rmse=1e-2)
    tight = ml.mlmc(LINEAR, key, rmse=3e-3, resume=loose)
    assert tight.rmse <= 3e-3 and tight.cost == np.dot(tight.samples, tight.levels.cost) + tight.details["checks_cost"]
    assert ml.mlmc(LINEAR, key, samples=tight.samples).value == pytest.approx(tight.value, rel=1e-6)
    assert ml.mlmc(LINEAR, key, rmse=1e-2, resume=tight).samples == tight.samples
    assert ml.mlmc(LINEAR, key, rmse=1e-2, resume=loose).samples == loose.samples


def test_outputs_of_any_structure_and_type(key):
    def fn(key, h):
        z = normal(key, 2) * (1 + h)
        return {"bool": z[0] > 0, "int": (z[1] > 0).astype(int) * 4, "complex": z[0] + 1j * (z[1] + 1), "v": (z + 2,)}

    rmse = {"bool": 0.002, "int": np.inf, "complex": 0.02, "v": (np.array([0.02, 0.05]),)}
    result = ml.mlmc(shared(fn), key, rmse=rmse)
    assert within(result, {"bool": 0.5, "int": 2, "complex": 1j, "v": ([2, 2],)})
    assert (flat(result.rmse) <= flat(rmse)).all() and result.levels.mean["v"][0].shape == (len(result.samples), 2)
    assert "['v'][0][1]" in str(result) and result.to_dict()["value"]["complex"].keys() == {"real", "imag"}


@pytest.mark.slow
def test_inputs(key, precision):
    class Exponential:
        shape = (2,)

        def icdf(self, u):
            return -jnp.log1p(-u)

    inputs = [ml.Normal([1, 2], 3), ml.Uniform(1, 3), ml.LogNormal(0.1, 0.5), Exponential()]
    model = ml.Model(lambda x, level: (x, x[0][0] * x[1], x[3].prod(), x[0] ** 2), inputs=inputs)
    truth = ([[1, 2], 2, stats.lognorm(0.5, scale=np.exp(0.1)).mean(), [1, 1]], 2, 1, [10, 13])
    assert within(ml.mc(model, key, level=0, samples=100_000), truth)


@pytest.mark.slow
def test_a_coarser_level_gets_the_leading_inputs(key):
    def inputs(level):
        return ml.Normal(shape=1 + level), ml.Uniform(shape=(1 + level, 2 + level))

    model = ml.Model(lambda x, level: x[0].sum() + x[1][0, 1], inputs=inputs)
    result = ml.mlmc(model, key, samples=[4000] * 2)
    assert np.abs(result.levels.variance / [1 + 1 / 12, 1] - 1).max() < 4 * np.sqrt(2 / 4000)
    small, large = (jax.jit(lambda key, n=n: draw(inputs(n), key, nested=True))(key) for n in (1, 2))
    np.testing.assert_allclose(small[1], large[1][:2, :3])


def test_only_coupled(key):
    model = ml.Model(None, coupled=LINEAR.coupled, traced_level=True)
    assert ml.mlmc(model, key, samples=[99, 9]).value == pytest.approx(ml.mlmc(LINEAR, key, samples=[99, 9]).value)
    with pytest.raises(ValueError, match="needs fn"):
        ml.mlmc(model, key, rmse=1, reuse_from=1)


def test_max_level_is_a_cap_unless_it_is_the_target(key):
    with pytest.warns(ml.ConvergenceWarning, match="max_level.*exact_top"):
        capped = ml.mlmc(dataclasses.replace(LINEAR, max_level=3), key, rmse=1e-3)
    assert not capped.converged and within(capped, 1) and len(capped.samples) == 4 and capped.cost < 1e5
    exact = ml.mlmc(dataclasses.replace(LINEAR, max_level=3, exact_top=True), key, rmse=3e-3)
    assert exact.bias == 0 and within(exact, 1.125)
    assert within(ml.mlmc(dataclasses.replace(LINEAR, max_level=0), key, rmse=1e-2), 2)
    assert within(ml.mlmc(dataclasses.replace(LINEAR, max_level=1, exact_top=True), key, budget=1e4), 1.5)


def test_measured_cost(key):
    result = ml.mlmc(dataclasses.replace(LINEAR, cost="measured"), key, rmse=1e-2)
    assert within(result, 1) and (result.levels.cost > 0).all()
    assert result.cost == pytest.approx(np.dot(result.samples, result.levels.cost) + result.details["checks_cost"])


SHAPED = shared(
    lambda key, h, a: (
        a["offset"]
        + a["noise"] * normal(key)
        + a["first"] * h
        + a["second"] * h**2
        + a["until"] * (h > 0.3) * normal(key) ** 2
        + a["log"] * jnp.log(h)
        + a["rare"] * (normal(key) > a["edge"])
        + a["fresh"] * normal(key, index=jnp.round(1 - jnp.log2(h)))
    )
)


def shaped(key, target, **terms):
    names = ["offset", "noise", "first", "second", "until", "log", "rare", "edge", "fresh"]
    return ml.mlmc(SHAPED, key, args=dict.fromkeys(names, 0.0) | terms, **target)


@pytest.mark.slow
def test_constants_and_exact_levels_stop(key):
    constant = shaped(key, {"rmse": 1e-3}, offset=0.1)
    assert constant.value == np.float32(0.1) and constant.rmse == 0 and constant.converged
    assert ml.mlmc(lambda key, level: 0.0, key, rtol=0.1).rmse == 0
    exact = shaped(key, {"rmse": 1e-2}, until=1.0, noise=1.0)
    assert within(exact, 0) and exact.levels.variance[-1] == 0 and len(exact.samples) <= 6


@pytest.mark.slow
def test_a_rare_event_is_found_or_flagged(key):
    found = shaped(key, {"rtol": 0.1}, rare=1.0, edge=4.0)
    assert within(found, stats.norm.sf(4)) and found.value > 0
    with pytest.warns(ml.ConvergenceWarning, match="same in all"):
        missed = shaped(key, {"rmse": 1e-3}, rare=1.0, edge=6.0)
    assert missed.value == 0 and missed.stderr > 0 and not missed.converged


@pytest.mark.slow
def test_a_rare_event_among_other_outputs_has_an_error_bar(key):
    result = ml.mc(lambda key, level: (normal(key), 1.0 * (normal(key) > 6)), key, level=0, rmse=0.01)
    assert result.value[1] == 0 < result.stderr[1] and "same in all" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("second", [-4 / 3, -8 / 3, -16 / 3])
def test_a_correction_that_vanishes_does_not_stop_the_run(key, second):
    result = shaped(key, {"rmse": 5e-3}, noise=1.0, first=1.0, second=second)  # zero at level 2, 3 or 4
    assert abs(result.value) < 3 * 5e-3


@pytest.mark.slow
def test_rounding_error_names_float64(key):
    with pytest.warns(ml.ConvergenceWarning, match="float64"):
        result = shaped(key, {"rmse": 1e-3}, offset=1e6, noise=1.0, first=1.0)
    assert not result.converged and result.cost < 1e4
    with jax.enable_x64(True):
        assert within(shaped(key, {"rmse": 3e-3}, offset=1e6, noise=1.0, first=1.0), 1e6)


def test_uncoupled_levels_are_named(key):
    with pytest.warns(ml.ConvergenceWarning, match="does not fall.*not coupled"):
        shaped(key, {"rmse": 0.05}, fresh=1.0)


def test_divergence_and_unreachable_tolerances_stop_before_spending(key):
    with pytest.warns(ml.ConvergenceWarning, match="not seem to converge"):
        result = shaped(key, {"rmse": 1e-3}, noise=1.0, log=0.1)
    assert not result.converged and result.bias == np.inf and result.cost < 1e7
    with pytest.warns(ml.ConvergenceWarning, match="default limit.*budget="):
        result = ml.mlmc(LINEAR, key, rmse=1e-6)
    assert not result.converged and result.cost < 1e4 and within(result, 1)


def test_a_shape_that_changes_is_named(key):
    with pytest.raises(ValueError, match=r"level 0 gives \(1,\) and level 1 gives \(2,\)"):
        ml.mlmc(lambda key, level: normal(key, 2**level), key, rmse=1)


def test_a_printed_distribution_names_its_points(key):
    printed = str(ml.mlmc(LINEAR, key, samples=[99, 9], statistic=ml.CDF([0.5, 2])))
    assert "\nat 0.5 " in printed and "\nat 2 " in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [(LINEAR, {"statistic": ml.Quantile(0.9)}), (ml.grad(ml.models.european_call()), {"args": {"spot": 100.0}})],
)
def test_the_printed_cost_is_accounted_for(key, model, options):
    result = ml.mlmc(model, key, rmse=0.1, **options)
    outside = result.cost - np.dot(result.samples, result.levels.cost)
    assert result.details["checks_cost"] == pytest.approx(outside)
    assert f"{outside / result.cost:.0%} of the cost went into checks and trials" in str(result)


def test_names_stay_text_in_html(key):
    page = ml.mc(lambda key, level: {"a<b & $c$": normal(key)}, key, level=0, samples=9)._repr_html_()
    assert "a&lt;b &amp; " in page and "$" not in page and "<table>" in page


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({}, "target"),
        *[({name: bad}, name) for name in ("rmse", "rtol", "budget") for bad in (0, -1.0, np.nan, "1")],
        ({"rmse": [0.1, 0.2]}, "rmse"),
        ({"budget": 5}, "budget"),
        ({"samples": [10, 0]}, "samples"),
        ({"samples": [10.5]}, "samples"),
        ({"samples": []}, "samples"),
        ({"samples": [10], "rmse": 1}, "samples"),
        ({"samples": [10], "budget": 5}, "budget"),
        ({"rmse": 1, "statistic": "median"}, "statistic"),
        ({"rmse": 1, "statistic": "ratio"}, "numerator"),
        ({"rmse": 1, "runtime": {}}, "runtime"),
        ({"rmse": 1, "resume": "run.npz"}, "resume"),
        ({"rmse": 1, "rate": 2}, "extrapolate"),
        ({"rmse": 1, "rate": "type1", "extrapolate": True}, "reuse_from"),
        ({"samples": [4, 2, 3], "reuse_from": 1}, "must not rise"),
    ],
)
def test_bad_options_are_named(key, options, named):
    with pytest.raises((TypeError, ValueError), match=named):
        ml.mlmc(LINEAR, key, **options)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda key: ml.mlmc(key, LINEAR, rmse=1), "model comes first"),
        (lambda key: ml.mlmc(LINEAR, 0, rmse=1), "key"),
        (lambda key: ml.mc(LINEAR, key, level=-1, rmse=1), "level"),
        (lambda key: ml.mc(LINEAR, key, level=0, samples=[3, 4]), "samples"),
        (lambda key: ml.mlmc(ml.Model(LINEAR.fn, cost=lambda level: 0), key, rmse=1), "cost"),
        (lambda key: ml.mlmc(ml.Model(LINEAR.fn, ndim=2), key, rmse=1), "mimc"),
        (lambda key: ml.mlmc(lambda key, level: None, key, rmse=1), "at least one number"),
        (lambda key: ml.mlmc(ml.Model(None, coupled=LINEAR.fn), key, rmse=1), "pair"),
        (lambda key: ml.Model(LINEAR.fn, inputs={"a": 1.0}), r"inputs\['a'\]"),
        (lambda key: ml.Model(LINEAR.fn, exact_top=True), "max_level"),
        (lambda key: ml.Normal(0, -1), "scale"),
        (lambda key: ml.Uniform(2, 1), "low"),
        (lambda key: ml.Runtime(on_nonfinite="skip"), "on_nonfinite"),
        (lambda key: jax.jit(lambda: ml.mlmc(LINEAR, key, rmse=1))(), "ml.estimate"),
        (lambda key: jax.grad(lambda a: ml.mlmc(lambda k, n: a, key, rmse=1).value)(1.0), "ml.estimate"),
    ],
)
def test_bad_calls_are_named(key, call, named):
    with pytest.raises((TypeError, ValueError), match=named):
        call(key)
