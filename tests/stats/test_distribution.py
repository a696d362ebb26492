import json

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml
from jaxmlmc import cli
from jaxmlmc.stats.tail_means import TailMeans
from tests.problems.cases_statistics import PRICE, call, price, tail_mean
from tests.toys import flat, shared, within

SKEW = ml.Statistic(
    lambda y: jnp.stack([y, y**2, y**3]), lambda m: (m[2] - 3 * m[0] * m[1] + 2 * m[0] ** 3) / (m[1] - m[0] ** 2) ** 1.5
)
NORMAL = stats.norm()
EVERY = {
    "quantile": (ml.Quantile([0.1, 0.9]), NORMAL.ppf([0.1, 0.9])),
    "upper": (ml.CVaR(0.9), tail_mean(NORMAL, 0.9)),
    "lower": (ml.CVaR(0.1, "lower"), -tail_mean(NORMAL, 0.9)),
    "cdf": (ml.CDF([1.0, -1.0]), NORMAL.cdf([1, -1])),
    "density": (ml.Density(0.5), NORMAL.pdf(0.5)),
    "skew": (SKEW, 0.0),
    "variance": ("variance", 1.0),
    "mean": ("mean", 0.0),
}
ALL, TRUTHS = ({name: each[i] for name, each in EVERY.items()} for i in (0, 1))


def shaped(transform=lambda y: y, **options):
    return shared(
        lambda x, h, *args: transform(x[0] + h * h * (0.2 + 0.1 * x[1]), *args), inputs=ml.Normal(shape=2), **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY)
def test_each_statistic_and_its_plan(key, name, precision):
    statistic, truth = EVERY[name]
    result = ml.mlmc(shaped(), key, rmse=0.01, statistic=statistic)
    assert within(result, truth) and np.shape(result.value) == np.shape(truth) and np.max(result.rmse) <= 0.01
    assert result.plan.statistic == statistic and hash(result.plan)
    if precision == "float32":
        again = jax.jit(lambda: ((found := ml.estimate(shaped(), key, result.plan)).value, found.stderr, found.bias))
        value, stderr, bias = again()
        assert np.all(abs(value - truth) <= 4 * stderr + bias)


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda key, **options: ml.mlmc(shaped(), key, **options),
        lambda key, **options: ml.mlqmc(shaped(), key, **options),
        lambda key, **options: ml.mimc(
            ml.Model(lambda x, at: x + 0.1 * 4.0 ** -at[0] * 4.0 ** -at[1], inputs=ml.Normal(), ndim=2),
            key,
            replicates=8,
            **options,
        ),
        lambda key, **options: ml.mfmc(
            [lambda x: x, lambda x: x + 0.1 * jnp.sin(x)], key, costs=[1, 0.01], inputs=ml.Normal(), **options
        ),
        lambda key, **options: ml.mlblue(
            [lambda x: x, lambda x: 1.05 * x, jnp.tanh], key, costs=[1, 0.1, 0.01], inputs=ml.Normal(), **options
        ),
        lambda key, **options: ml.mc(
            ml.blackbox(lambda x, level: x, inputs=ml.Normal(), vectorised=True), key, level=0, **options
        ),
    ],
    ids=["mlmc", "mlqmc", "mimc", "mfmc", "mlblue", "black box"],
)
def test_all_statistics_from_one_set_of_samples(key, run, tmp_path):
    result = run(key, rmse=dict.fromkeys(ALL, 0.02) | {"cdf": 0.005}, statistic=ALL)
    assert within(result, TRUTHS) and result.value.keys() == ALL.keys() and result.rmse["cdf"].max() <= 0.005
    result.save(tmp_path / "run")
    again = run(key, rmse=0.01, statistic=ALL, resume=ml.load(tmp_path / "run"))
    assert within(again, TRUTHS) and again.cost > result.cost


AWKWARD = {
    "in an atom": (lambda y: jnp.maximum(y, 0), 0.3, 0.0, NORMAL.pdf(0) / 0.7, 1e-2),
    "beside an atom": (lambda y: jnp.maximum(y, 0), 0.52, NORMAL.ppf(0.52), tail_mean(NORMAL, 0.52), 1e-2),
    "bounded": (jax.scipy.special.ndtr, 0.99, 0.99, 0.995, 3e-4),
    "discrete": (lambda y: (y > 0).astype(int) + (y > 1), 0.7, 1.0, 1 + NORMAL.sf(1) / 0.3, 1e-2),
    "heavy tail": (jnp.exp, 0.95, np.exp(NORMAL.ppf(0.95)), tail_mean(stats.lognorm(1), 0.95), 0.1),
    "offset": (lambda y: y + 1e4, 0.9, 1e4 + NORMAL.ppf(0.9), 1e4 + tail_mean(NORMAL, 0.9), 1e-2),
    "far tail": (lambda y: y, 0.999, NORMAL.ppf(0.999), tail_mean(NORMAL, 0.999), 2e-2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_outputs(name):
    transform, p, quantile, mean, tolerance = AWKWARD[name]
    for statistic, truth in ((ml.Quantile(p), quantile), (ml.CVaR(p), mean)):
        errors = [
            ml.mlmc(shaped(transform), jax.random.key(i), rmse=tolerance, statistic=statistic).value - truth
            for i in range(6)
        ]
        assert np.sum(np.square(errors)) / tolerance**2 < stats.chi2.isf(1e-4, 6)


@pytest.mark.slow
def test_a_sequence_adds_a_first_axis_to_every_output(key):
    model = shaped(lambda y: {"a": y, "b": jnp.stack([2 * y, y + 1, -y])})
    result, q = ml.mlmc(model, key, rmse=0.03, statistic=ml.Quantile([0.2, 0.7])), NORMAL.ppf([0.2, 0.7])
    assert result.value["b"].shape == (2, 3) and within(result, {"a": q, "b": np.c_[2 * q, q + 1, q]})


def test_a_distribution_function_rises_within_its_range_and_is_drawn(key):
    points = np.linspace(-20, 150, 60)
    result = ml.mlmc(call(), key, rmse=0.01, statistic=ml.CDF(points))
    assert (np.diff(result.value) >= 0).all() and result.value.min() == 0 and result.interval()[1].max() == 1
    assert np.abs(result.value - PRICE.cdf(points + 100) * (points >= 0)).max() < 0.04
    np.testing.assert_array_equal(ml.plot.distribution(result).lines[0].get_ydata(), result.value)
    assert len(ml.plot.field(result).lines) == 1
    plt.close("all")


@pytest.mark.slow
def test_there_is_no_density_at_an_atom_but_there_is_beside_it(key):
    with pytest.warns(ml.ConvergenceWarning, match="atom at 0"):
        result = ml.mlmc(call(), key, rmse=5e-4, statistic=ml.Density([0, 3]))
    assert np.isnan(result.value[0]) and abs(result.value[1] - PRICE.pdf(103)) < 4 * 5e-4 and not result.converged


@pytest.mark.slow
@pytest.mark.parametrize("target", [{"budget": 1e5}, {"samples": [20_000, 2000, 1000, 500, 200, 100]}, {"rtol": 3e-3}])
def test_other_targets(key, target):
    result = ml.mlmc(price(), key, statistic=ml.Quantile(0.95), **target)
    assert within(result, PRICE.ppf(0.95)) and result.cost <= target.get("budget", np.inf)


@pytest.mark.slow
def test_gradients_match_closed_forms(key):
    model = ml.Model(lambda key, level, p: p[0] + p[1] * ml.random.normal(key), max_level=0)
    plan = ml.Plan(
        (200_000,),
        statistic={"q": ml.Quantile(0.9), "c": ml.CVaR(0.9), "f": ml.CDF(1.0), "l": ml.Statistic(jnp.exp, jnp.log)},
    )
    found = jax.jit(jax.jacrev(lambda p: ml.estimate(model, key, plan, p).value))(jnp.array([0.0, 1.0]))
    exact = {"q": [1, NORMAL.ppf(0.9)], "c": [1, tail_mean(NORMAL, 0.9)], "f": [-NORMAL.pdf(1)] * 2, "l": [1, 1]}
    # The kernel of a derivative holds about 2% of the samples.
    np.testing.assert_allclose(flat(found), flat(exact), rtol=4 / np.sqrt(0.02 * 200_000))


def test_the_root_mean_square_over_a_field_costs_less_than_its_worst_entry(key):
    model = shaped(lambda y: y * jnp.linspace(0, 1, 40) ** 8)
    worst, mean = (ml.mlmc(model, key, rmse=2e-3, norm=norm) for norm in ("max", "rms"))
    assert 1.7e-3 < np.sqrt(np.mean(mean.rmse**2)) <= 2e-3 < mean.rmse.max() and mean.cost < worst.cost / 5


def test_an_ensemble_gives_a_variance_for_less_than_its_first_model(key):
    result = ml.mlblue(
        [lambda x: x**5, lambda x: x**4], key, costs=[1, 0.01], inputs=ml.Uniform(), budget=2e4, statistic="variance"
    )
    assert within(result, 1 / 11 - 1 / 36) and result.stderr < result.details["plain_stderr"] / 3


def test_what_cannot_be_done_is_refused_with_the_reason(key):
    with pytest.raises(ValueError, match="no estimate of it is unbiased"):
        ml.unbiased(shaped(), key, rmse=0.1, statistic=ml.Quantile(0.5))
    with pytest.raises(ValueError, match="need statistic"):
        ml.mlmc(shaped(), key, rmse=0.1, statistic=ml.CDF(0), reuse_from=1)
    for bad in (lambda: ml.Quantile(1), lambda: ml.CVaR(0.5, "both"), lambda: ml.CDF([np.nan]), lambda: ml.Density([])):
        with pytest.raises((ValueError, TypeError)):
            bad()


def test_the_command(capsys, monkeypatch):
    monkeypatch.setattr(cli, "_configure", lambda options: None)
    assert cli.main(["run", "ishigami", "--rmse", "0.05", "--statistic", "quantile:0.5", "--json"]) == 0
    assert abs(json.loads(capsys.readouterr().out)["value"] - 3.5) < 0.2


@pytest.mark.slow
def test_a_placement_that_moves_to_and_fro_comes_to_rest(key, monkeypatch):
    def restless(self, totals, noise):
        reading = read(self, totals, noise)
        rows = self.knots.rows
        other = rows._replace(width=np.where(rows.width > 0.1, 0.08, 0.16))
        return reading._replace(
            interpolation_error=1 + 0 * reading.interpolation_error, better_placement=other.stacked()
        )

    read = TailMeans.read
    monkeypatch.setattr(TailMeans, "read", restless)
    with pytest.warns(ml.ConvergenceWarning, match="too sharply"):
        ml.mc(lambda key, level: ml.random.normal(key), key, level=0, rmse=0.2, statistic=ml.CVaR(0.9))
