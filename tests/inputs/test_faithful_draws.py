"""A draw keeps the type, the order, the labels and the units that its law was given in."""

import collections
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmlmc as ml
from jaxmlmc.inputs import draw

N = 20_000
GRID = (np.arange(N) + 0.5) / N


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


def drawn(law):
    return jax.tree.map(
        np.asarray, jax.jit(jax.vmap(lambda key: draw(law, key)))(jax.random.split(jax.random.key(0), N))
    )


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    "law",
    [
        ml.Choice([3, 5_000_000_001]),
        stats.randint(5_000_000_000, 5_000_000_002),
        *slow(stats.rv_discrete(values=([3, 5_000_000_001], [0.5, 0.5]))),
        *slow(ml.Truncated(ml.Choice([5_000_000_001, 1, 7]), low=2)),
    ],
)
def test_an_integer_beyond_int32_is_exact_or_names_x64(law, precision):
    if precision == "float64":
        assert drawn(law).max() == 5_000_000_001
    else:
        with pytest.raises(ValueError, match=r"5000000001.*jax_enable_x64"):
            drawn(law)


def test_large_integers_that_float32_holds_become_floats():
    assert set(drawn(ml.Choice([3, 5_000_000_000]))) == {3, 5e9}


def test_a_far_tail_beyond_int32_leaves_a_law_whole(key):
    assert jax.eval_shape(lambda: draw(stats.geom(1.2e-8), key)).dtype == np.int32


def test_whole_floats_stay_floats_and_integers_integers(key, precision):
    def listed(values):
        return stats.rv_discrete(values=(values, [0.5, 0.5]))

    floats = [listed([4e4, 1e5]), listed([4e4, 1e5])(loc=1), ml.Truncated(listed([4e4, 1e5]), 0), ml.Choice([1.0, 2.0])]
    found = jax.eval_shape(lambda: draw([*floats, listed([4, 9]), listed([4, 9])(loc=2)], key))
    assert [x.dtype.kind for x in found] == list("ffffii")


VALUES, CHANCES = np.array([9.0, 1.0, 5.0, 2.0, 7.0]), np.array([0.1, 0.2, 0.3, 0.15, 0.25])


@pytest.mark.parametrize("values", [VALUES / 10, VALUES.astype(int), (VALUES / 10).astype(np.float32)])
@pytest.mark.slow
def test_a_truncated_choice_may_be_in_any_order(values, precision):
    low, high = (values[[2, 0]].astype(float)).round(6)
    found = np.asarray(jax.jit(ml.Truncated(ml.Choice(values, CHANCES), low, high).icdf)(GRID))
    shares = [np.isclose(found, value).mean() for value in values]
    np.testing.assert_allclose(shares, CHANCES * (VALUES >= 5) / 0.65, atol=2 / N)


@pytest.mark.slow
def test_a_choice_in_a_copula_is_as_if_sorted_and_alone_as_listed(precision):
    def joined(order):
        choice = ml.Choice(VALUES[order], CHANCES[order])
        laws = [choice, ml.Choice({"a": VALUES[order]}, CHANCES[order]), ml.Normal()]
        return ml.Correlated(laws, np.full((3, 3), 0.8) + 0.2 * np.eye(3))

    listed, rising = drawn([joined(np.arange(5))]), drawn([joined(VALUES.argsort())])
    jax.tree.map(np.testing.assert_array_equal, listed, rising)
    assert np.corrcoef(listed[0][0], listed[0][2])[0, 1] > 0 and ml.Choice(VALUES, CHANCES).icdf(0.05) == 9


@pytest.mark.slow
def test_traced_values_are_sorted_too():
    assert jax.jit(lambda values: ml.Truncated(ml.Choice(values), low=4).icdf(0.5))(VALUES) == 7


TABLE = pd.DataFrame([[1, 0.7, 0], [0.7, 1, -0.2], [0, -0.2, 1]], list("abc"), list("abc"))


@pytest.mark.parametrize("table", [TABLE, TABLE[list("bca")], TABLE.reset_index(drop=True)])
def test_a_correlation_table_is_matched_by_label(table):
    expected = TABLE.loc[list("cab"), list("cab")]
    named = collections.namedtuple("Named", list("cab"))(*[ml.Normal()] * 3)
    for laws in (named._asdict(), named):
        np.testing.assert_array_equal(ml.Correlated(laws, table).correlation, expected)
    np.testing.assert_array_equal(ml.Correlated(dict.fromkeys("cb", ml.Normal()), table).correlation[0], [1, -0.2])


def test_vectors_are_matched_by_label():
    first, second = pd.Series([1.0, 2.0], ["a", "b"]), pd.Series([30.0, 10.0], ["b", "a"])
    assert ml.Normal(first, second).scale.tolist() == ml.Uniform(first, second).high.tolist() == [10, 30]
    assert ml.Truncated(ml.Normal(first), high=second).high.tolist() == [10, 30]
    materials = ml.Choice({"e": first, "rho": second}, second / 40)
    assert materials.values["rho"].tolist() == [10, 30] and materials.p.tolist() == [0.25, 0.75]
    assert ml.Choice([4, 8], pd.Series([8, 8, 8, 4]).value_counts(normalize=True)).p.tolist() == [0.25, 0.75]
    assert ml.Normal(first, second.reset_index(drop=True)).scale.tolist() == [30, 10]


def test_labels_that_do_not_match_are_refused():
    first, second = pd.Series([1.0, 2.0], ["a", "b"]), pd.Series([3.0, 4.0], ["b", "c"])
    for make in (
        lambda: ml.Correlated(dict.fromkeys("abd", ml.Normal()), TABLE),
        lambda: ml.Normal(first, second),
        lambda: draw(stats.norm(first, first[::-1]), jax.random.key(0)),
    ):
        with pytest.raises(ValueError, match="labels"):
            make()


@pytest.mark.first_is_quick
@pytest.mark.parametrize("units", [[1e3, 1e3, 1e-7], *slow([1e-9, 1e6, 1], [1, 0, 1e-12])])
def test_units_do_not_change_a_singular_covariance(units, precision):
    correlation = np.array([[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]])
    x = drawn(stats.multivariate_normal(np.zeros(3), correlation * np.outer(units, units), allow_singular=True))
    varies = np.flatnonzero(units)
    found = np.cov((x[:, varies] / np.take(units, varies)).T)
    np.testing.assert_allclose(found, correlation[np.ix_(varies, varies)], atol=4 * np.sqrt(2 / N))


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("law", "peer", "low", "high"),
    [
        (ml.Normal(), stats.norm(), 0, 1e-8),
        pytest.param(ml.Normal(100, 20), stats.norm(100, 20), 0, 1e-4, marks=pytest.mark.slow),
        pytest.param(ml.Normal(-20, 1), stats.norm(-20), 0, 5e-3, marks=pytest.mark.slow),
        pytest.param(ml.LogNormal(0, 50), stats.lognorm(50), 1, 1.2, marks=pytest.mark.slow),
        pytest.param(stats.laplace(), stats.laplace(), 0, 1e-8, marks=pytest.mark.slow),
    ],
)
def test_a_very_narrow_range_keeps_its_law(law, peer, low, high, precision):
    x = np.asarray(jax.jit(ml.Truncated(law, low, high).icdf)(GRID[::100]), float)
    tail = peer.cdf if peer.cdf(low) < 0.5 else peer.sf
    shares = (tail(low) - tail(x)) / (tail(low) - tail(high))
    np.testing.assert_allclose(shares, GRID[::100], atol=1e-5)  # the cube root of a rounding, squared


@pytest.mark.slow
def test_a_narrow_range_may_be_traced():
    value, slope = jax.jit(jax.value_and_grad(lambda high: ml.Truncated(ml.Normal(), 0, high).icdf(0.25)))(1e-8)
    assert (value * 1e8, slope) == pytest.approx((0.25, 0.25), rel=1e-5)


@pytest.mark.slow
def test_a_range_too_narrow_for_an_icdf_is_refused():
    with pytest.raises(ValueError, match="too narrow"):
        ml.Truncated(types.SimpleNamespace(icdf=lambda u: jnp.tan(u - 0.5)), 0, 1e-6)


def given_to_a_black_box(inputs):
    seen = []

    def simulator(x, level):
        seen.append(x)
        return np.ones(len(jax.tree.leaves(x)[0]))

    ml.mc(ml.blackbox(simulator, inputs=inputs, vectorised=True), jax.random.key(0), level=0, samples=2000)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *seen)


@pytest.mark.slow
def test_a_black_box_can_look_its_input_up():
    assert set(given_to_a_black_box(ml.Choice([0.3, 0.1]))) == {0.1, 0.3}


@pytest.mark.slow
def test_a_black_box_gets_the_listed_values(precision):
    values, ids = [0.3, 0.1, 0.1 + 1e-12], [5_000_000_001, 7, 2**53 + 1]
    x = given_to_a_black_box(
        {
            "plain": ml.Choice(values),
            "rows": ml.Choice({"id": ids, "pair": np.c_[values, values]}),
            "cut": ml.Truncated(ml.Choice(values), low=0.1 + 1e-13),
            "joined": ml.Correlated({"b": ml.Choice(values), "a": ml.Normal()}, np.eye(2)),
            "scipy": stats.rv_discrete(values=([0.1, 0.3], [0.5, 0.5])),
            "large": stats.randint(5_000_000_000, 5_000_000_003),
        }
    )
    assert set(x["plain"]) == set(x["rows"]["pair"][:, 1]) == set(x["joined"]["b"]) == set(values)
    assert set(x["rows"]["id"].tolist()) == set(ids) and set(x["cut"]) == {0.3, 0.1 + 1e-12}
    assert set(x["scipy"]) == {0.1, 0.3} and set(x["large"] - 5_000_000_000) == {0, 1, 2}


@pytest.mark.slow
def test_a_black_box_gets_the_draws_of_a_traced_model(key):
    laws = [stats.poisson([2, 30]), stats.geom(1e-6), ml.Truncated(ml.Choice(VALUES), 2), ml.Uniform(), stats.gamma(2)]
    traced = ml.mc(ml.Model(lambda x, level: x, inputs=laws), key, level=0, samples=2000).value
    for x, mean in zip(given_to_a_black_box(laws), traced, strict=True):
        np.testing.assert_allclose(x.mean(0), mean, rtol=1e-5)


def test_a_black_box_gets_bounds_that_hold_in_float64():
    """Each law has much of its mass within a rounding of 0.1, which float32 rounds upwards."""
    laws = [ml.Truncated(ml.Normal(), 0.1 - 1e-8, 0.1), stats.beta(1, 0.05, scale=0.1), ml.Uniform(0.1, 0.1)]
    assert all(0.1 - 1e-8 <= x.max() <= 0.1 for x in given_to_a_black_box(laws))


@pytest.mark.slow
def test_a_black_box_gets_a_narrow_law_far_from_zero():
    laws = [ml.Uniform(1e9, 1e9 + 1), ml.Normal(1e9, 1), stats.expon(1e9)]
    for x, peer in zip(given_to_a_black_box(laws), [stats.uniform, stats.norm, stats.expon], strict=True):
        assert stats.kstest(x - 1e9, peer.cdf).pvalue > 1e-4
