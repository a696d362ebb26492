"""`unbiased`: the formulas for a law, the best laws, and whole runs."""

import dataclasses
import itertools
import re

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxmlmc as ml
from jaxmlmc.stats import stopping_index
from jaxmlmc.stats.index_sets import box
from tests.multi_toys import GRID, PRODUCT, grid_mean, interrupted
from tests.toys import LINEAR, shared, within

SCHEMES = ["independent", "coupled"]
SECOND_ORDER = shared(lambda key, h: 1 + ml.random.normal(key) * (1 + h**2) + h**2)


def increments(outcomes, scheme):
    """The moments of differences that take one of the equally likely values `outcomes[i]`."""
    shape, flat = outcomes.shape[1:], outcomes.reshape(len(outcomes), -1)
    covariance = np.cov(flat.T, bias=True) * (1 - np.eye(flat.shape[1])) * (scheme == "coupled")
    cost = 2.0 ** np.indices(shape).sum(0)
    linked = np.argwhere(np.ones(shape))
    return stopping_index.Increments(
        outcomes.mean(0)[..., None], outcomes.var(0)[..., None], cost, linked, covariance[..., None]
    )


def enumerated(outcomes, masses, scheme):
    """The mean and variance of `Z`, from every value of `N` and every outcome of every term."""
    cells, first, second = box([n - 1 for n in masses.shape]), 0.0, 0.0
    for stop in (stop for stop in cells if masses[stop]):
        terms = [outcomes[:, *at] / masses[at[0] :, at[1] :].sum() for at in box(stop)]
        z = np.sum(terms, 0) if scheme == "coupled" else np.sum(list(itertools.product(*terms)), 1)
        first, second = first + masses[stop] * z.mean(), second + masses[stop] * (z**2).mean()
    return first, second - first**2


@pytest.mark.parametrize("scheme", SCHEMES)
def test_variance_formulas_match_enumeration(scheme):
    rng = np.random.default_rng(0)
    outcomes, chain = rng.normal(1, 1, (3, 3, 2)), rng.dirichlet(np.ones(3))
    terms, diagonal = increments(outcomes, scheme), stopping_index.on_diagonal(chain, (3, 2))
    for masses in (rng.dirichlet(np.ones(6)).reshape(3, 2), np.outer(chain, [0.7, 0.3]), diagonal):
        mean, variance = enumerated(outcomes, masses, scheme)
        assert mean == pytest.approx(outcomes.mean(0).sum())
        assert stopping_index.variance(masses, terms) == pytest.approx([variance])
    mu, cost = stopping_index.shells(terms, np.indices((3, 2)).max(0))
    assert (mu / stopping_index.survival(chain)).sum() == pytest.approx(variance)
    assert cost @ stopping_index.survival(chain) == pytest.approx(stopping_index.expected_cost(diagonal, terms))


@pytest.mark.slow
@pytest.mark.parametrize("mu", [[1, 0.1, 1e-2, 1e-3, 1e-4], [-0.01, 0.1, 1e-3, 1e-2, 1e-5], [1, -0.1, 0.3, 1e-3, 1e-9]])
def test_pooling_is_the_optimum_and_optax_finds_it(mu):
    mu, cost = np.array(mu), 4.0 ** np.arange(5)
    terms = stopping_index.Increments(np.zeros((5, 1)), mu[:, None], cost, np.zeros((0, 1), int), np.zeros((0, 0, 1)))
    exact = stopping_index.work(stopping_index.best_chain(mu, cost), terms)

    def work(steps):
        reach = np.exp(-np.r_[0, steps.cumsum()])
        return np.log((mu / reach).sum() * (cost @ reach))

    searched = optimize.minimize(work, np.ones(4), bounds=[(0, 20)] * 4, tol=1e-13)
    assert exact == pytest.approx(np.exp(searched.fun), rel=1e-4)
    found = stopping_index.optimise([np.full(5, 0.2)], terms)
    assert found.min() > 0 and exact * (1 - 1e-9) <= stopping_index.work(found, terms) <= 1.01 * exact


def test_draws_follow_the_law_and_a_longer_run_extends_a_shorter():
    masses = np.array([[0.6, 0.2], [0.199, 0.001]])
    few, many = (stopping_index.draw(masses, [1], lambda stops, n=n: stops.sum() <= n) for n in (10**5, 2**32 + 7))
    assert (few.sum(), many.sum()) == (10**5, 2**32 + 7)
    assert (stopping_index.draw(masses, [1], lambda stops: stops.sum() <= 10**5 + 1) >= few).all()
    assert all(stats.chisquare(n.ravel(), n.sum() * masses.ravel()).pvalue > 6e-5 for n in (few, many))


def given(level):
    return 2 ** (-2.5 * sum(level))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("law", ["diagonal", "product", "general", given])
def test_no_bias_over_many_keys_where_a_truncation_has_one(scheme, law):
    args, keys = {"rates": (3, 3), "size": 2.0}, 12
    draws = 20_000 if callable(law) else 4000  # the given law is far from the best
    options = {"samples": draws, "scheme": scheme, "stopping": law, "args": args}
    results = [ml.unbiased(GRID, jax.random.key(seed), **options) for seed in range(keys)]
    errors, stderr = np.array([(result.value - 1, result.stderr) for result in results]).T
    allowed = 4 * np.linalg.norm(stderr) / keys
    assert abs(errors.mean()) < allowed < (grid_mean((1, 1), size=2.0) - 1) / 2
    assert 6e-5 < stats.chi2(keys).cdf(((errors / stderr) ** 2).sum()) < 1 - 6e-5
    for result in results:
        assert result.bias == 0 and result.details["draws"] == result.samples[0] == draws
        tail = result.details["survival"].diagonal()[8:20]
        assert result.details["law"].sum() == pytest.approx(1) and (tail[1:] / tail[:-1] > 2**-12).all()


@pytest.mark.slow
def test_the_general_law_is_no_worse_and_better_when_directions_differ(key):
    for rates, gain in (((3, 3), 1.0), ((1.25, 4), 2.0)):
        works = [
            ml.unbiased(GRID, key, rmse=0.02, stopping=law, args={"rates": rates}).details["work"]
            for law in ("diagonal", "product", "general")
        ]
        assert works[2] * gain <= works[0] and works[2] < 1.1 * works[1]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_one_index_is_rhee_and_glynn(key, scheme):
    model = SECOND_ORDER if scheme == "independent" else dataclasses.replace(SECOND_ORDER, max_level=3, exact_top=True)
    result = ml.unbiased(model, key, rmse=0.02, scheme=scheme)
    assert within(result, 1 + (scheme == "coupled") / 64) and result.bias == 0 and result.rmse <= 0.02
    assert result.details["work"] == pytest.approx(
        (result.cost - result.details["pilot_cost"]) * result.stderr**2, rel=0.3
    )


@pytest.mark.first_is_quick
def test_only_the_draws_that_reach_a_level_pay_for_it(key, precision):
    result = ml.unbiased(SECOND_ORDER, key, samples=10_000, stopping=lambda level: 2 ** (-2.5 * level))
    expected = 10_000 * 2 ** (-2.5 * np.arange(len(result.samples)))
    assert within(result, 1) and (abs(result.samples - expected) <= 4 * np.sqrt(expected) + 1).all()
    assert result.cost == result.details["pilot_cost"] + np.dot(result.samples, result.levels.cost)


@pytest.mark.parametrize("cap", [{"max_level": 4}, {"stopping": [0.9, 0.08, 0.016, 0.003, 0.001]}])
def test_a_cap_reports_its_bias(key, cap):
    model, law = dataclasses.replace(GRID, max_level=cap.get("max_level")), cap.get("stopping", "diagonal")
    result = ml.unbiased(model, key, samples=50_000, stopping=law, args={"rates": (2, 2)})
    assert 0.8 < result.bias / (grid_mean((4, 4), (2, 2)) - 1) < 5 and within(result, 1)


def test_rates_that_allow_no_law_are_reported(key):
    with pytest.warns(ml.ConvergenceWarning, match="no law of N has both finite variance and finite cost"):
        result = ml.unbiased(dataclasses.replace(LINEAR, cost=lambda level: 8.0**level), key, rmse=0.1)
    assert within(result, 1) and 0 < result.bias < result.rmse <= 0.1
    for rate, message in ((5.0, "variance is infinite"), (0.9, "expected cost is infinite")):
        with pytest.warns(ml.ConvergenceWarning, match=message):
            ml.unbiased(SECOND_ORDER, key, samples=200, stopping=lambda level, rate=rate: 2 ** (-rate * level))


@pytest.mark.slow
def test_running_form_has_no_separate_pilots_and_reports_its_bias(key):
    result = ml.unbiased(GRID, key, rmse=0.01, running=True, args={})
    assert within(result, 1) and 0 < result.bias < result.rmse <= 0.01
    repeated = 1  # call of the black box
    assert result.cost == np.dot(result.samples, result.levels.cost) + result.details["checks_cost"] + repeated
    assert result.details["pilot_cost"] == 0


@pytest.mark.parametrize("options", [{}, {"scheme": "coupled"}, {"running": True}], ids=str)
class TestEveryForm:
    @pytest.mark.parametrize("budget", [100, 3000, 1e5])
    def test_budget_is_used_and_never_exceeded(self, key, options, budget):
        result = ml.unbiased(GRID, key, budget=budget, args={}, **options)
        assert 0.95 * budget <= result.cost <= budget and within(result, 1)

    @pytest.mark.slow
    def test_resume_and_checkpoint(self, key, options, tmp_path):
        loose = ml.unbiased(GRID, key, rmse=0.05, args={}, **options)
        loose.save(tmp_path / "loose")
        tight = ml.unbiased(GRID, key, rmse=0.02, args={}, resume=ml.load(tmp_path / "loose"), **options)
        assert within(tight, 1) and tight.rmse <= 0.02
        whole, mended = interrupted(ml.unbiased, key, tmp_path, rmse=0.03, **options)
        assert mended.samples == whole.samples and mended.value == pytest.approx(whole.value, rel=1e-9)

    @pytest.mark.slow
    def test_batch_size_offset_and_units_change_nothing(self, key, options):
        plain = ml.unbiased(GRID, key, rmse=0.05, args={}, **options)
        for scale, offset, runtime in ((1.0, 1e6, None), (1e-25, 0.0, None), (1.0, 0.0, ml.Runtime(batch_size=37))):
            args = {"scale": scale, "offset": offset}
            other = ml.unbiased(GRID, key, rmse=0.05 * scale, args=args, runtime=runtime, **options)
            assert other.samples == plain.samples and (other.value - offset) / scale == pytest.approx(plain.value)

    @pytest.mark.slow
    def test_outputs(self, key, options):
        def run(**given):
            return ml.unbiased(GRID, key, rmse=0.05, **given, **options)

        constant, ratio = run(args={"scale": 0.0, "offset": 3.0}), run(args={"output": "ratio"}, statistic="ratio")
        assert (constant.value, constant.rmse) == (3, 0)
        assert within(ratio, 1 / 3) and ratio.details["effective_samples"] > 50
        assert within(run(args={"output": "exact"}), 1)
        assert within(run(args={"output": "tree"}), {"pair": np.array([1, 2]), "z": 1 + 1j})
        with pytest.raises(ml.SampleError, match="NaN or infinite"):
            run(args={"output": "nan"})
        with pytest.warns(ml.ConvergenceWarning, match="dropped samples"):
            assert within(run(args={"output": "nan"}, runtime=ml.Runtime(on_nonfinite="drop")), 1)

    @pytest.mark.parametrize(
        ("message", "max_level", "args", "target"),
        [
            ("was the same in all", None, {"output": "rare"}, {"rmse": 0.02}),
            ("does not seem to converge", None, {"rates": (-0.3, 3)}, {"rmse": 0.02}),
            ("not coupled", None, {"output": "uncoupled"}, {"rmse": 0.02}),
            ("the cap on the stopping level leaves a bias", 1, {}, {"rmse": 0.02}),
            ("above the default limit", None, {}, {"rmse": 1e-9}),
            ("rounding error", None, {"offset": 1e15}, {"rmse": 1e-3}),
            ("budget=5000 ran out", None, {}, {"rmse": 1e-3, "budget": 5000}),
        ],
    )
    def test_what_cannot_be_reached_is_said(self, key, options, message, max_level, args, target):
        with pytest.warns(ml.ConvergenceWarning):
            result = ml.unbiased(dataclasses.replace(GRID, max_level=max_level), key, args=args, **target, **options)
        assert re.search(message, result.message) and not result.converged and result.rmse > 0


@pytest.mark.slow
def test_float32_rounding_between_batch_sizes_leaves_the_draws_alone(key):
    runs = [ml.unbiased(SECOND_ORDER, key, rmse=0.01, runtime=ml.Runtime(batch_size=size)) for size in (None, 100)]
    assert runs[0].samples == runs[1].samples and runs[0].value == pytest.approx(runs[1].value, rel=1e-5)


@pytest.mark.parametrize(
    ("error", "message", "options"),
    [
        (ValueError, "scheme", {"scheme": "single"}),
        (ValueError, "stopping", {"stopping": "best"}),
        (ValueError, "add up to 1", {"stopping": [0.5, 0.4]}),
        (ValueError, "1 at level 0", {"stopping": lambda level: 0.5}),
        (ValueError, "no negative mass", {"stopping": lambda level: 1.0 * (min(level) == 0)}),
        (TypeError, "stopping", {"stopping": {"rate": 2}}),
        (ValueError, "statistic", {"statistic": "variance"}),
        (TypeError, "running", {"running": "yes"}),
        (ValueError, "budget=30 is too small", {"budget": 30}),
    ],
)
def test_bad_arguments(key, error, message, options):
    with pytest.raises(error, match=message):
        ml.unbiased(PRODUCT, key, rmse=1, args=1.0, **options)


def test_plot(key):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    table, curve = ml.unbiased(GRID, key, rmse=0.05, args={}), ml.unbiased(SECOND_ORDER, key, rmse=0.05)
    assert len(ml.plot.stopping_law(table).texts) == np.count_nonzero(table.samples)
    drawn = ml.plot.stopping_law(curve).lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, curve.details["survival"][: len(drawn)])
    with pytest.raises(ValueError, match="needs a result of unbiased"):
        ml.plot.stopping_law(ml.mimc(GRID, key, rmse=0.1, args={}))
    pyplot.close("all")
