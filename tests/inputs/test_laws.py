import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmlmc as ml
from jaxmlmc.inputs import draw
from tests.problems.quantile_errors import errors
from tests.toys import within


class Wedge(stats.rv_continuous):
    def _cdf(self, x):
        return x**3


LAWS = {
    "weibull": stats.weibull_min(1.7, 2, 300),
    "gumbel": stats.gumbel_r(1013, 558),
    "triangular": stats.triang(0.3, 49, 2),
    "cauchy": stats.cauchy(),
    "uniform": stats.uniform(0, 2),
    "lognormal": stats.lognorm(2.0, scale=1e-20),
    "gamma": stats.gamma(0.3),
    "beta": stats.beta(0.2, 0.4),
    "t": stats.t(1.5),
    "trapezoid": stats.trapezoid(0.2, 0.8),
    "double gamma": stats.dgamma(3),
    "histogram with a gap": stats.rv_histogram(([3, 0, 1, 5], [0, 1, 2, 2.5, 7]), density=False),
    "subclass": Wedge(a=0, b=1)(),
    "new style": stats.exp(stats.Normal(mu=1, sigma=0.5)),
    "mixture": stats.Mixture([stats.Normal(mu=-4), stats.Normal(mu=3, sigma=0.3)], weights=[0.3, 0.7]),
    "poisson": stats.poisson(3.5),
    "wide poisson": stats.poisson(1e6),
    "binomial": stats.binom(40, 0.9, loc=-5),
    "wide geometric": stats.geom(1e-5),
    "zipf": stats.zipf(4),
    "listed": stats.rv_discrete(values=([-3, 0, 1000], [0.2, 0.5, 0.3])),
}


@pytest.mark.first_is_quick
@pytest.mark.parametrize("name", LAWS)
def test_quantiles_and_tails(name, precision):
    inside, tails = errors(LAWS[name], 200)
    assert inside < 1e-6 and tails < 0.01


def sample(inputs, count=20_000):
    return jax.tree.map(
        np.asarray, jax.jit(jax.vmap(lambda key: draw(inputs, key)))(jax.random.split(jax.random.key(0), count))
    )


def test_array_parameters_and_types():
    laws = {
        "g": stats.gamma([[1.0], [4.0]], scale=[1, 2, 3]),
        "n": stats.poisson([1, 50]),
        "z": stats.Normal(mu=[0.0, 5]),
    }
    found = sample(laws)
    assert found["g"].shape[1:] == (2, 3) and found["n"].dtype.kind == "i"
    for name, x in found.items():
        assert (np.abs(x.mean(0) - laws[name].mean()) < 4 * x.std(0) / np.sqrt(len(x))).all()


@pytest.mark.slow
def test_choice():
    found = sample([ml.Choice([[1, 2], [3, 4], [5, 6]], p=[0.25, 0, 0.75]), ml.Choice({"a": [1.5, 2.5], "b": [0, 1]})])
    assert found[0].dtype.kind == "i" and set(map(tuple, found[0])) == {(1, 2), (5, 6)}
    assert stats.binomtest((found[0][:, 0] == 1).sum(), 20_000, 0.25).pvalue > 1e-4
    assert (found[1]["a"] - found[1]["b"] == 1.5).all() and abs(found[1]["b"].mean() - 0.5) < 4 * 0.5 / 20_000**0.5


U = np.array([1e-4, 0.1, 0.5, 0.9, 0.9999])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "quantiles"),
    [
        (lambda: ml.Truncated(ml.Normal(1, 2), -1, 2), stats.truncnorm(-1, 0.5, 1, 2).ppf(U)),
        (lambda: ml.Truncated(stats.norm(), low=12), stats.truncnorm(12, np.inf).ppf(U)),
        (lambda: ml.Truncated(ml.Normal(), high=-50), stats.truncnorm(-np.inf, -50).ppf(U)),
        (lambda: ml.Truncated(ml.LogNormal(), low=0, high=2), np.exp(stats.truncnorm(-np.inf, np.log(2)).ppf(U))),
        (lambda: ml.Truncated(stats.expon(), low=200), 200 - np.log1p(-U)),
        (lambda: ml.Truncated(ml.Uniform(0, 4), 1, 9), 1 + 3 * U),
        (lambda: ml.Truncated(ml.Truncated(ml.Normal(), low=-1), high=2), stats.truncnorm(-1, 2).ppf(U)),
        (lambda: ml.Truncated(stats.randint(0, 100), 9.5, 20), stats.randint(10, 21).ppf(U)),
        (lambda: ml.Truncated(ml.Choice([1, 2, 3, 4, 5]), 2, 4), np.array([2, 2, 3, 4, 4])),
    ],
)
def test_truncation(law, quantiles, precision):
    np.testing.assert_allclose(jax.jit(law().icdf)(U), quantiles, rtol=3e-5 if precision == "float32" else 2e-7)


@pytest.mark.slow
def test_a_copula_follows_the_written_order_and_may_be_singular():
    laws = {"z": stats.expon(), "a": ml.Uniform(), "m": ml.Normal()}
    found = sample(ml.Correlated(laws, [[1, 0.8, -1], [0.8, 1, -0.8], [-1, -0.8, 1]]))
    scores = special.ndtri(stats.expon.cdf(found["z"])), special.ndtri(found["a"].astype(float)), found["m"]
    assert abs(np.corrcoef(scores)[0, 1] - 0.8) < 4 * (1 - 0.64) / 20_000**0.5
    np.testing.assert_allclose(scores[0], -scores[2], atol=1e-4)


MIXED = {
    "strength": stats.weibull_min(2),
    "count": stats.poisson(2),
    "material": ml.Choice({"e": [1.0, 3.0], "rho": [2.0, 4.0]}),
    "moduli": ml.Correlated((ml.Normal(), ml.Normal()), [[1, 0.5], [0.5, 1]]),
    "wind": stats.multivariate_normal([0, 1], [[1, -0.5], [-0.5, 2]]),
}


def total(x, level):
    return x["strength"] + x["count"] + x["material"]["e"] + sum(x["moduli"]) + x["wind"].sum(-1)


@pytest.mark.slow
def test_every_method_takes_them(key):
    model, truth = ml.Model(total, inputs=MIXED, max_level=0), special.gamma(1.5) + 5
    box = ml.blackbox(total, inputs=MIXED, vectorised=True, max_level=0)
    result = ml.mlmc(model, key, samples=[4000])
    assert within(result, truth) and within(ml.mlqmc(model, key, rmse=0.01), truth)
    assert ml.mlmc(box, key, samples=[4000]).value == pytest.approx(result.value, rel=1e-5)
    assert jax.jit(lambda: ml.estimate(model, key, result.plan).value)() == pytest.approx(result.value, rel=1e-5)
    variances = {"strength": 1 - np.pi / 4, "count": 2, "material": 1, "moduli": 3, "wind": 2}
    shares = {name: variance / sum(variances.values()) for name, variance in variances.items()}
    assert within(ml.sobol(model, key, rmse=0.01).first, shares)


@pytest.mark.slow
def test_parameters_may_be_traced(key):
    def mean(p):
        inputs = {
            "t": ml.Truncated(ml.Normal(p["mu"], 1.0), low=p["low"]),
            "g": ml.Truncated(stats.gamma(2), high=p["high"]),
            "c": ml.Correlated([ml.Normal(), ml.Normal()], [[1, p["rho"]], [p["rho"], 1]]),
            "v": ml.Choice([p["value"], 0.0], [p["p"], 1 - p["p"]]),
        }
        model = ml.Model(lambda x, level: x["t"] + x["g"] + x["c"][0] * x["c"][1] + x["v"], inputs=inputs, max_level=0)
        return ml.estimate(model, key, ml.Plan((4096,), replicates=4)).value

    def exact(mu=0.5, low=0.0, high=3.0):
        below = integrate.quad(lambda x: x * stats.gamma.pdf(x, 2), 0, high)[0] / stats.gamma.cdf(high, 2)
        return stats.truncnorm.mean(low - mu, np.inf, mu) + below

    p = {"mu": 0.5, "low": 0.0, "high": 3.0, "rho": 0.3, "value": 2.0, "p": 0.25}
    value, slopes = jax.jit(jax.value_and_grad(mean))(p)
    expected = {name: (exact(**{name: p[name] + 1e-4}) - exact()) / 1e-4 for name in ("mu", "low", "high")}
    assert value == pytest.approx(exact() + 0.8, abs=0.01)
    assert slopes == pytest.approx(expected | {"rho": 1, "value": 0.25, "p": 0}, abs=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stats.norm, r"inputs\['load'\] is not frozen"),
        (lambda: stats.Normal, r"inputs\['load'\] is not frozen"),
        (lambda: stats.gamma(-1), r"inputs\['load'\] has invalid parameters"),
        (lambda: stats.norm(0, [1, -1]), "invalid parameters"),
        (lambda: stats.dirichlet([1, 2]), "no quantile function"),
        (lambda: ml.Choice([1, 2], [0.5, 0.6]), "must sum to 1"),
        (lambda: ml.Choice([1, 2], [1.0]), "one probability for each"),
        (lambda: ml.Choice(["steel", "oak"]), "must be numbers"),
        (lambda: ml.Truncated(ml.Normal(), 2, 1), "empty"),
        (lambda: ml.Truncated(stats.beta(2, 2), low=3), "empty"),
        (lambda: ml.Truncated(stats.poisson(2), 1.2, 1.8), "empty"),
        (lambda: ml.Truncated(ml.Choice([1, 5]), 2, 4), "empty"),
        (lambda: ml.Correlated([ml.Normal()] * 2, np.eye(3)), "2 by 2"),
        (lambda: ml.Correlated([ml.Normal()] * 2, [[1, 1.2], [1.2, 1]]), "not a correlation matrix"),
        (lambda: ml.Correlated([ml.Normal()] * 2, [[2, 0], [0, 1]]), "not a correlation matrix"),
        (lambda: ml.Correlated({"e": stats.norm, "f": ml.Normal()}, np.eye(2)), r"laws\['e'\] is not frozen"),
    ],
)
def test_bad_laws(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ml.Model(lambda x, level: x, inputs={"load": make()})


def test_a_run_resumes_unless_a_law_has_changed(key, tmp_path):
    def run(high, **options):
        return ml.mlmc(
            ml.Model(lambda x, level: x, inputs=ml.Truncated(stats.gamma(2), high=high), max_level=0), key, **options
        )

    run(30, samples=[100]).save(tmp_path / "run")
    assert run(30, samples=[500], resume=ml.load(tmp_path / "run")).value == pytest.approx(run(30, samples=[500]).value)
    with pytest.raises(ValueError, match="another law of the inputs"):
        run(31, samples=[500], resume=ml.load(tmp_path / "run"))


def test_a_law_that_is_edited_is_read_again(key):
    law = stats.norm(0, 1)
    model = ml.Model(lambda x, level: jnp.square(x), inputs=law, max_level=0)
    before = ml.mlmc(model, key, samples=[100]).value
    law.args = (0, 2)
    assert ml.mlmc(model, key, samples=[100]).value == pytest.approx(4 * before)
