import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sklearn.linear_model import LinearRegression

import jaxmlmc as ml
from jaxmlmc.stats.differing_laws import drifted
from jaxmlmc.stats.learning_curves import fit_curve
from jaxmlmc.surrogates import Lasso, Surrogate

WEIGHTS = np.array([2.0, -1.0, 0.5, 0, 0, 0])
MEAN, VARIANCE = 10.0, WEIGHTS @ WEIGHTS + 0.25
NAMES = list("abcdef")
both = pytest.mark.parametrize("estimator", [ml.lasso_mc, ml.adaptive_mfmc])


def data(seed=0, runs=60, rows=3000):
    rng = np.random.default_rng(seed)
    x, z = np.split(rng.normal(size=(runs + rows, len(WEIGHTS))), [runs])
    return x, MEAN + x @ WEIGHTS + 0.5 * rng.normal(size=runs), z


def same(first, second, rtol=1e-9):
    np.testing.assert_allclose([first.value, first.stderr], [second.value, second.stderr], rtol=rtol)


def assert_calibrated(results, truth, *, cautious=1.0):
    """No bias, the reported variance and 95% coverage, each within 4 standard errors. Returns the MSE."""
    error, stderr, n = np.array([r.value - truth for r in results]), np.array([r.stderr for r in results]), len(results)
    assert abs(error.mean()) < 4 * error.std() / n**0.5
    noise = 4 * np.std(error**2) / n**0.5
    assert np.mean(stderr**2) / cautious - noise < np.mean(error**2) < np.mean(stderr**2) + noise
    covered = np.mean([low <= truth <= high for low, high in (r.interval() for r in results)])
    assert covered > 0.95 - 4 * (0.95 * 0.05 / n) ** 0.5
    return np.mean(error**2)


class LeastSquares(Surrogate):
    def fit(self, x, y, masks, z, key):
        design = np.c_[x, np.ones(len(x))]
        fits = np.array([np.linalg.lstsq(design[m], t[m])[0] for t, m in zip(y, masks, strict=True)])
        return lambda rows: fits[:, :-1] @ rows.T + fits[:, -1:]


def test_two_level_is_its_formula():
    x, y, z = data()
    g, on_z = x @ WEIGHTS, z @ WEIGHTS
    mean, variance = (ml.two_level(y, g, on_z, statistic=statistic) for statistic in ("mean", "variance"))
    assert mean.value == pytest.approx(on_z.mean() + (y - g).mean())
    assert mean.stderr**2 == pytest.approx(on_z.var(ddof=1) / 3000 + (y - g).var(ddof=1) / 60)
    assert variance.value == pytest.approx(on_z.var(ddof=1) + y.var(ddof=1) - g.var(ddof=1))
    assert (mean.samples, mean.cost, mean.bias) == ((3000, 60), 60, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("statistic", "truth"), [("mean", MEAN), ("variance", VARIANCE)])
@pytest.mark.parametrize(
    "estimator",
    [
        lambda x, y, z, key, surrogate, **options: ml.two_level(y, x @ WEIGHTS, z @ WEIGHTS, **options),
        ml.lasso_mc,
        ml.adaptive_mfmc,
    ],
)
def test_error_bars_hold_when_z_is_short(estimator, statistic, truth, key):
    """Most of the variance comes from ``z`` here."""
    sets = (data(seed, rows=300) for seed in range(200))
    results = [estimator(*each, key, surrogate=LeastSquares(), statistic=statistic) for each in sets]
    plain = VARIANCE / 60 if statistic == "mean" else 2 * VARIANCE**2 / 59
    assert assert_calibrated(results, truth, cautious=1.15) < 0.6 * plain


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "goal"), [(ml.lasso_mc, 0.13), (ml.adaptive_mfmc, 0.45)])
def test_more_inputs_than_runs(estimator, goal, key):
    rng = np.random.default_rng(0)
    z, results = rng.normal(size=(1000, 400)), []
    for x in rng.normal(size=(30, 50, 400)):
        results.append(estimator(x, ml.models.sparse_linear().fn(x, 0), np.r_[z, -z], key))
    corrections = np.array([r.levels.variance[1] / r.samples[1] for r in results])
    assert corrections.mean() < goal * 1.3423 / 50
    assert np.mean([r.value**2 for r in results]) < corrections.mean() * (1 + 4 * (2 / 30) ** 0.5)


@pytest.mark.slow
@both
def test_a_hopeless_problem_falls_back_to_plain_monte_carlo(estimator, key):
    """The squared distance from the plain mean is the excess MSE, since that mean is the best unbiased estimate."""
    sets = [(x, np.random.default_rng(100 + seed).normal(size=60), z) for seed in range(30) for x, _, z in [data(seed)]]
    excess = [(estimator(x, y, z, key).value - y.mean()) ** 2 for x, y, z in sets]
    assert np.mean(excess) < 0.15 / 60 and np.median(excess) < 1e-20


@pytest.mark.first_is_quick
@both
def test_forms_of_data_agree(estimator, key, tmp_path):
    x, y, z = (np.round(100 * each) for each in data())
    expected = estimator(x, y, z, key)
    np.save(tmp_path / "z.npy", z.astype(np.float32))
    frame, backwards = pd.DataFrame(x, columns=NAMES), pd.DataFrame(z, columns=NAMES)[NAMES[::-1]].assign(note="text")
    for given in [
        (x.tolist(), y.tolist(), z.tolist()),
        (jnp.asarray(x), jnp.asarray(y), jnp.asarray(z)),
        (x.astype(int), y.astype(int)[:, None], z.astype(np.int16)),
        (frame.convert_dtypes(), pd.Series(y), backwards),
        (frame, pd.DataFrame({"y": y}), (backwards.iloc[i : i + 700] for i in range(0, 3000, 700))),
        (frame.to_dict("list"), y, z),
        (frame, y, pd.DataFrame(z)),
        (x, y, np.load(tmp_path / "z.npy", mmap_mode="r")),
        (x, y, np.split(z, [1, 1, 50, 2999])),
        (x, y, iter(z)),
    ]:
        same(estimator(*given, key), expected)
    same(estimator(x, y, z, jax.random.PRNGKey(0)), expected)


@pytest.mark.slow
def test_one_input_and_chunks_of_values(key):
    x, y, z = data()
    same(ml.lasso_mc(x[:, 0], y, np.split(z[:, 0], 3), key), ml.lasso_mc(x[:, :1], y, z[:, 0].tolist(), key))
    same(ml.two_level(y, x[:, 0], iter(np.split(z[:, 0], 3))), ml.two_level(y, x[:, 0], z[:, 0]))


@pytest.mark.slow
def test_a_long_z_is_streamed():
    rng, sizes = np.random.default_rng(0), []

    class Watching(LeastSquares):
        def fit(self, *problem):
            predict = super().fit(*problem)
            return lambda rows: sizes.append(len(rows)) or predict(rows)

    x, y, _ = data()
    z = (rng.normal(size=(100_000, 6)) for _ in range(5))
    assert ml.lasso_mc(x, y, z, jax.random.key(0), surrogate=Watching()).samples == (500_000, 60)
    assert max(sizes) < 20_000


@pytest.mark.slow
@both
@pytest.mark.parametrize("statistic", ["mean", "variance"])
def test_units_and_offsets_do_not_matter(estimator, statistic, key, precision):
    x, y, z = data()
    scale, power = np.logspace(-12, 12, 6), 1 + (statistic == "variance")
    expected = estimator(x, y, z, key, statistic=statistic)
    moved = estimator((x + 1e6) * scale, (y + 1e7) * 1e-20, (z + 1e6) * scale, key, statistic=statistic)
    assert moved.stderr * 1e20**power == pytest.approx(expected.stderr, rel=0.01)
    assert moved.value * 1e20**power - 1e7 * (power == 1) == pytest.approx(expected.value, abs=0.02 * expected.stderr)


@both
def test_sorted_rows_and_idle_columns(estimator, key):
    x, y, z = data()
    for each in (x, z):
        each[:, 4], each[:, 5] = 0.1, each[:, 0]
    result = estimator(x[y.argsort()], np.sort(y), z[z[:, 0].argsort()], key)
    assert abs(result.value - MEAN) < 4 * result.stderr < 2 * result.details["plain_stderr"]


@pytest.mark.first_is_quick
@both
def test_each_output_is_treated_by_itself(estimator, key):
    x, y, z = data()
    outputs = pd.DataFrame({"signal": y, "noise": np.random.default_rng(1).normal(size=60), "fixed": 0.1})
    result = estimator(x, outputs, z, key)
    for name in outputs:
        alone = estimator(x, outputs[name], z, key)
        np.testing.assert_allclose([result.value[name], result.stderr[name]], [alone.value, alone.stderr], rtol=1e-4)
    assert result.stderr["fixed"] == 0 and result.converged
    assert estimator(x, np.tile(y[:, None, None], (1, 2, 2)), z, key).value.shape == (2, 2)


def test_two_level_matches_outputs_by_name():
    x, y, z = data()
    frames = [pd.DataFrame({"u": a, "t": 2 * a}) for a in (y, x @ WEIGHTS, z @ WEIGHTS)]
    result = ml.two_level(frames[0], frames[1][["t", "u"]], frames[2])
    assert result.value["u"] == pytest.approx(ml.two_level(y, x @ WEIGHTS, z @ WEIGHTS).value)
    assert result.value["t"] == pytest.approx(2 * result.value["u"])


@both
def test_an_event_that_never_happened_has_not_converged(estimator, key):
    x, y, z = data()
    with pytest.warns(ml.ConvergenceWarning, match="same in all 60 runs"):
        result = estimator(x, y > 100, z, key)
    assert not result.converged and result.stderr > 0


def test_the_fitted_curve_has_the_optimum_of_a_power_law():
    """For ``V ~ n**-b`` the best size is ``N b / (b + 1)``."""
    sizes = np.array([20, 60, 130, 220, 330, 460, 620, 800])
    for order in (1, 2):
        shares = 1 / (1 + (sizes / 2) ** order)
        fitted, best, _ = fit_curve(sizes, shares, 1000, np.inf, sizes)
        np.testing.assert_allclose(fitted, shares, rtol=0.15)
        assert best == pytest.approx(1000 * order / (order + 1), rel=0.1)


def test_a_short_z_calls_for_less_training(key):
    x, _, z = data()
    long, short = (ml.adaptive_mfmc(x, x @ WEIGHTS, rows, key) for rows in (z, z[:20]))
    assert short.details["training"] < long.details["training"] and "longer z" in long.message


@pytest.mark.parametrize("search", ["curve", "plain"])
def test_the_choice_among_surrogates_and_its_plot(search, key, tmp_path):
    x, y, z = data()
    outputs = pd.DataFrame({"$line$": y, "vee": np.abs(x[:, 0])})
    surrogates = {"straight": LinearRegression(), "folded": Lasso(np.abs)}
    ml.adaptive_mfmc(x, outputs, z, key, surrogate=surrogates, search=search).save(tmp_path / "result")
    result = ml.load(tmp_path / "result")
    assert result.details["curves"]["folded"]["chosen"] == {"$line$": False, "vee": True}
    assert result.details["curves"]["straight"]["chosen"] == {"$line$": True, "vee": False}
    assert "straight and folded" in repr(result) and json.dumps(result.to_dict())
    ax = ml.plot.learning_curve(result, output="vee")
    assert ax.get_legend().get_texts()[-1].get_text() == f"chosen: folded, n = {result.details['training']['vee']}"
    assert r"\$line\$" in ml.plot.learning_curve(result).get_title()
    with pytest.raises(ValueError, match="output must be"):
        ml.plot.learning_curve(result, output="other")
    with pytest.raises(ValueError, match="adaptive_mfmc"):
        ml.plot.learning_curve(ml.two_level(y, y, y))
    pyplot.close("all")


def test_sobol_g_needs_its_features(key):
    x, z = np.split(np.random.default_rng(0).uniform(size=(5050, 400)), [50])
    y = ml.models.sobol_g().fn(x, 0)
    line, folded = (ml.lasso_mc(x, y, z, key, surrogate=s) for s in ("lasso", Lasso(lambda x: abs(x - 0.5))))
    assert line.stderr > 0.9 * line.details["plain_stderr"]
    assert abs(folded.value - 1) < 4 * folded.stderr < 3 * line.stderr


@pytest.mark.parametrize("change", [lambda z: z + 1.5 * np.eye(6)[2], lambda z: z * [1, 1, 1000, 1, 1, 1]])
def test_a_z_of_another_law_is_noticed(change, key):
    x, y, z = data()
    with pytest.warns(ml.ConvergenceWarning, match="column 'c'"):
        ml.lasso_mc(pd.DataFrame(x, columns=NAMES), y, change(z), key)


def test_drift_has_no_false_alarms_and_pools_small_signs():
    rng = np.random.default_rng(0)
    for _ in range(100):
        table = np.c_[rng.lognormal(0, 3, (550, 20)), rng.random((550, 20)) < 0.004, np.full(550, 0.1)]
        columns, overall = drifted(table[:50], table[50:])
        assert not columns.any() and not overall
    assert drifted(rng.normal(size=(50, 400)), 1.2 * rng.normal(size=(500, 400)))[1]


def test_rows_in_another_order_are_noticed(key):
    x, y, z = data()
    with pytest.warns(ml.ConvergenceWarning, match="paired by position"):
        ml.lasso_mc(pd.DataFrame(x), pd.Series(y).sort_values(), z, key)


def spoiled(array, at):
    array = array.copy()
    array[at] = np.nan
    return array


X, Y, Z = data()
FRAME = pd.DataFrame(X, columns=NAMES)


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"x": spoiled(X, (7, 2))}, "row 7, column 2 of x is nan"),
        ({"y": spoiled(Y, 9)}, "row 9 of y is nan"),
        ({"y": np.ma.masked_array(Y, np.arange(60) == 4)}, "row 4 of y"),
        ({"z": np.split(spoiled(Z, (2500, 1)), 3)}, "row 2500, column 1 of z"),
        ({"x": FRAME.assign(c="steel")}, "column 'c' of x is 'steel'"),
        ({"x": FRAME.assign(c=pd.Timestamp(0))}, "column 'c' of x"),
        ({"x": FRAME.assign(c=pd.array([None] + [1] * 59, "Int64"))}, "row 0, column 'c' of x"),
        ({"x": FRAME, "z": FRAME.drop(columns="d")}, "z lacks .* 'd'"),
        ({"x": [[1, 2], [3]]}, "row 1 of x"),
        ({"y": Y[:-1]}, "x has 60 rows but y has 59"),
        ({"y": Y * 1j}, "real numbers"),
        ({"z": Z[:, :5]}, "z has 5 columns"),
        ({"z": iter([])}, "read only once"),
        ({"z": "z.csv"}, "z must be a table"),
        ({"z": jax.random.key(0)}, "key comes after"),
        ({"x": X[:3], "y": Y[:3]}, "at least"),
        ({"key": 0}, "key must be"),
        ({"statistic": "median"}, "statistic"),
    ],
)
@both
def test_bad_data_is_named(estimator, change, match, key):
    with pytest.raises((TypeError, ValueError), match=match):
        estimator(**{"x": X, "y": Y, "z": Z, "key": key} | change)


def test_bad_options(key):
    for folds in (1, 61):
        with pytest.raises(ValueError, match="folds"):
            ml.lasso_mc(X, Y, Z, key, folds=folds)
    with pytest.raises(ValueError, match="search"):
        ml.adaptive_mfmc(X, Y, Z, key, search="grid")
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda y: ml.lasso_mc(X, y, Z, key).value)(Y)
