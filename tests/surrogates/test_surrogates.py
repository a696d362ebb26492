import jax
import numpy as np
import pytest
from sklearn import linear_model
from sklearn.ensemble import ExtraTreesRegressor

import jaxmlmc as ml
from jaxmlmc.surrogates import Lasso, Network, Polynomial, lasso_solver
from jaxmlmc.surrogates.surrogate_choice import as_surrogate, as_surrogates

ROWS, INPUTS = 60, 100
FOLDS = np.arange(ROWS) % 5 != np.arange(5)[:, None]


def table(seed=0, rows=ROWS, inputs=INPUTS):
    return np.random.default_rng(seed).normal(size=(rows, inputs))


def sparse(x):
    return 3 + x[:, :4] @ [2, -1, 0.5, 0.25] + 0.2 * table(7, len(x), 1)[:, 0]


def fit(surrogate, x, y, masks=None):
    masks = np.ones((1, len(x)), bool) if masks is None else masks
    return surrogate.fit(x, np.tile(y, (len(masks), 1)), masks, table(5, 500, x.shape[1]), jax.random.key(0))


def share_left(predict, function, inputs):
    z = table(9, 2000, inputs)
    return np.var(function(z) - predict(z)[0]) / np.var(function(z))


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [0.3, 0.03])
def test_lasso_matches_scikit_learn_on_every_fold(precision, penalty):
    base = table() + 0.7 * table(1, ROWS, 1)  # correlated columns
    x, y = 5 + base * np.logspace(-3, 3, INPUTS), sparse(base)
    ours, atol = fit(Lasso(penalty=penalty), x, y, FOLDS), 1e-3 if precision == "float32" else 1e-6
    for i, mask in enumerate(FOLDS):
        centre, scale = x[mask].mean(0), x[mask].std(0)
        theirs = linear_model.Lasso(penalty, tol=1e-13, max_iter=100_000).fit((x[mask] - centre) / scale, y[mask])
        np.testing.assert_allclose(ours.coefficients[i] * scale, theirs.coef_, atol=atol)
        np.testing.assert_allclose(ours(x)[i], theirs.predict((x - centre) / scale), atol=10 * atol)


@pytest.mark.slow
def test_cross_validation_predicts_as_well_as_scikit_learn():
    truth, errors = np.pad([2, -1, 0.5, 0.25], (0, INPUTS - 4)), []
    for seed in range(8):
        x = table(seed + 10)
        found = fit(Lasso(), x, sparse(x)).coefficients[0], linear_model.LassoCV().fit(x, sparse(x)).coef_
        errors.append([np.sum((each - truth) ** 2) for each in found])
    ours, theirs = np.mean(errors, 0)
    assert ours < 1.25 * theirs


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", ["lasso", "polynomial", "network", linear_model.Ridge()])
def test_a_fit_does_not_see_its_held_out_rows(surrogate):
    x = table(inputs=5)
    y, other_x, other_y = sparse(x), x.copy(), sparse(x)
    other_x[~FOLDS[0]] += 1
    other_y[~FOLDS[0]] = 50 * table(3, 12, 1)[:, 0]
    first, second = (fit(as_surrogate(surrogate), *data, FOLDS)(x) for data in ((x, y), (other_x, other_y)))
    np.testing.assert_allclose(first[0], second[0], atol=0.02)
    assert np.abs(first[1] - second[1]).max() > 0.5


def test_other_masks_and_penalties_compile_nothing():
    x = table()
    fit(Lasso(), x, sparse(x), FOLDS)
    before = lasso_solver.descend._cache_size()
    fit(Lasso(), x, sparse(x), np.arange(ROWS) < np.arange(10, 50, 3)[:, None])
    fit(Lasso(penalty=0.1), x, sparse(x))
    assert lasso_solver.descend._cache_size() == before


def test_constant_and_duplicate_columns_and_a_constant_target():
    x = table()
    y = sparse(x)
    x[:, 10], x[:, 11], x[:, 12] = 0.1, x[:, 0], np.arange(ROWS) == 0  # the last is constant without the first fold
    found = fit(Lasso(), x, y, FOLDS).coefficients
    assert (found[:, 10] == 0).all() and found[0, 12] == 0
    np.testing.assert_allclose(found[:, 0] + found[:, 11], 2, atol=0.25)
    np.testing.assert_allclose(fit(Lasso(), x, np.full(ROWS, 0.1))(x), 0.1, rtol=1e-14)


def test_polynomials_and_features_find_what_a_line_cannot():
    def function(x):
        return x[:, 0] * x[:, 1] + x[:, 2] ** 2

    x = table(inputs=5)
    assert share_left(fit(Lasso(), x, function(x)), function, 5) > 0.9
    assert share_left(fit(Polynomial(), x, function(x)), function, 5) < 1e-3
    assert share_left(fit(Lasso(lambda x: x * x[:, [1, 1, 2, 3, 4]]), x, function(x)), function, 5) < 1e-3


def test_a_polynomial_of_many_inputs_keeps_its_pure_powers():
    assert [len(Polynomial(3)._factors(inputs)) for inputs in (1, 5, 40, 400)] == [3, 55, 860 + 40, 1200]


@pytest.mark.first_is_quick
def test_the_network_learns_a_curved_function(precision):
    def function(x):
        return np.tanh(x[:, 0] + x[:, 1]) + np.abs(x[:, 2])

    x = table(rows=200, inputs=5)
    assert share_left(fit(Network(), x, function(x)), function, 5) < 0.1  # the best line leaves 0.45


def test_a_regressor_is_copied_and_seeded():
    x, forest = table(inputs=5), ExtraTreesRegressor(3)
    first, second = (fit(as_surrogate(forest), x, sparse(x))(table(1, 9, 5)) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert forest.random_state is None and not hasattr(forest, "estimators_")


def test_names():
    assert list(as_surrogates(["lasso", Lasso(np.abs), linear_model.Ridge()])) == ["lasso 0", "lasso 1", "Ridge"]


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: Lasso(penalty=0), "penalty"),
        (lambda: Lasso(0.1), "features"),
        (lambda: Polynomial(0), "degree"),
        (lambda: Network(width=1.5), "width"),
        (lambda: as_surrogate("ridge"), "'lasso'"),
        (lambda: as_surrogate(Lasso), r"Lasso\(\)"),
        (lambda: as_surrogate(["lasso"]), "adaptive_mfmc"),
        (lambda: as_surrogates([]), "empty"),
        (lambda: fit(Lasso(lambda x: x[0]), table(), np.ones(ROWS)), "one row per"),
        (lambda: fit(Lasso(lambda x: x + np.inf), table(), np.ones(ROWS)), "feature 0 is inf"),
    ],
)
def test_bad_options(call, match):
    with pytest.raises((TypeError, ValueError), match=match):
        call()


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("model", "mean", "variance"), [(ml.models.sparse_linear, 0, 1.3423), (ml.models.sobol_g, 1, 0.1386271)]
)
def test_the_problems_have_their_known_moments(model, mean, variance, key):
    assert model() is model()
    rng = np.random.default_rng(0)
    y = model().fn((rng.uniform if mean else rng.normal)(size=(20_000, 400)), 0)
    assert abs(y.var() - variance) < 4 * np.std((y - mean) ** 2) / len(y) ** 0.5
    result = ml.mc(model(), key, level=0, samples=20_000)
    assert abs(result.value - mean) < 4 * result.stderr
