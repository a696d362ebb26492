import functools
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from jaxmlmc.layout import Layout
from jaxmlmc.stats.allocation import allocate, pool
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.rates import estimate_bias, fitted_order
from jaxmlmc.stats.statistics import STATISTICS

seeds = st.integers(0, 2**32)


@given(
    seeds,
    st.lists(st.integers(0, 9), min_size=1, max_size=6),
    st.sampled_from([1e-60, 1.0, 1e60]),
    st.sampled_from([0, 1e6]),
)
def test_merging_any_split_gives_the_moments_of_the_whole(seed, sizes, scale, offset):
    sizes, products = [*sizes, 3], ((0, 0), (0, 1))
    x = scale * (offset + np.random.default_rng(seed).exponential(size=(2, 1, sum(sizes))))
    merged = functools.reduce(
        Moments.merge, [Moments.of(part, products) for part in np.split(x, np.cumsum(sizes)[:-1], -1)]
    )
    a, b = centred = (x[:, 0] - x[:, 0].mean(-1, keepdims=True)) / scale
    assert merged.count == sum(sizes)
    np.testing.assert_allclose(merged.mean, x.mean(-1), rtol=1e-12)
    np.testing.assert_allclose(merged.covariance[..., 0] / scale**2, np.cov(centred), atol=1e-7)
    np.testing.assert_allclose(merged.kurtosis(0), stats.kurtosis(a, fisher=False), rtol=1e-6)
    np.testing.assert_allclose(merged.product_covariance[..., 0] / scale**4, np.cov(a * a, a * b, ddof=0), atol=1e-6)


@given(st.floats(-1e30, 1e30), st.integers(1, 9), st.integers(1, 9))
def test_a_constant_has_no_variance(value, n, m):
    merged = Moments.of(np.full((1, 1, n), value)).merge(Moments.of(np.full((1, 1, m), value)))
    assert merged.mean == value and merged.variance == 0


def problem(seed, entries):
    rng = np.random.default_rng(seed)
    return 1e5 * rng.lognormal(0, 1.5, (4, entries)), np.cumsum(rng.lognormal(0, 1.5, 4)), rng.integers(1, 4, 4) ** 10.0


def least_cost(variance, cost, least, nested_from):
    """The same problem by SciPy, in the logarithms of the counts."""
    start = np.full(4, np.log(max(8 * variance.max(), least.max())))
    limits = [{"type": "ineq", "fun": lambda x: -np.log(np.exp(-x) @ variance)}]
    limits += [{"type": "ineq", "fun": lambda x: -np.diff(x[nested_from:])}] * (nested_from is not None)
    bounds = [(np.log(n), 40) for n in least]
    return np.exp(optimize.minimize(lambda x: np.log(np.exp(x) @ cost), start, constraints=limits, bounds=bounds).fun)


@given(seeds, st.integers(1, 5), st.sampled_from([None, 1]))
def test_allocation_meets_every_tolerance_at_the_least_cost(seed, entries, nested_from):
    variance, cost, least = problem(seed, entries)
    counts = allocate(variance, cost, least, nested_from=nested_from)
    assert (counts >= least).all() and ((1 / counts) @ variance <= 1 + 1e-9).all()
    assert nested_from is None or (np.diff(counts[nested_from:]) <= 0).all()
    assert counts @ cost <= 1.02 * least_cost(variance, cost, least, nested_from)


@given(seeds, st.integers(1, 5), st.floats(1, 1e3), st.sampled_from([None, 1]))
def test_allocation_fills_a_budget_and_never_exceeds_it(seed, entries, factor, nested_from):
    variance, cost, least = problem(seed, entries)
    least = np.sort(least)[::-1]
    budget = factor * (least @ cost)
    counts = allocate(variance, cost, least, budget=budget, nested_from=nested_from)
    assert (counts >= least).all() and budget - 1.001 * cost[0] <= counts @ cost <= budget * (1 + 1e-14)
    assert nested_from is None or (np.diff(counts[nested_from:]) <= 0).all()


@given(seeds)
def test_pooling_is_isotonic_regression(seed):
    top, bottom = np.random.default_rng(seed).normal(size=6), np.random.default_rng(seed).uniform(1, 2, 6)
    expected = optimize.isotonic_regression(top / bottom, weights=bottom, increasing=False).x
    np.testing.assert_allclose(pool(top, bottom), expected, atol=1e-12)


@pytest.mark.parametrize("order", [0.5, 1, 2, 4])
def test_bias_of_a_geometric_series_is_bounded_but_not_overstated(order):
    mean = 2.0 ** (-order * np.arange(1, 7))[:, None]
    tail = mean[-1] / (2**order - 1)
    assert fitted_order(mean, 0 * mean, 2) == pytest.approx(order)
    assert 0.9 * tail <= estimate_bias(mean, 0 * mean, 2).size <= 1.7 * tail


def test_one_small_correction_does_not_hide_the_bias():
    mean = np.array([0.4, 0.2, 0.1, 1e-9])[:, None]
    assert estimate_bias(mean, 1e-4 + 0 * mean, 2).size > 0.04


@pytest.mark.parametrize(("n", "corners"), [(2, 2), (3, 2), (4, 2), (3, 4)])
def test_covariance_corrections_are_unbiased_by_enumeration(n, corners):
    outcomes = np.random.default_rng(0).normal(size=(corners, 2, 3))  # three equally likely outcomes of two outputs
    statistic, layout = STATISTICS["covariance"], Layout.of(np.zeros(2))
    variables = np.array(statistic.variables(list(outcomes), layout))
    draws = map(list, itertools.product(range(3), repeat=n))
    found = [
        statistic.terms(Moments.of(variables[..., d], statistic.products(corners)), corners).estimate[0] for d in draws
    ]
    exact = sum(sign * np.cov(x, ddof=0) for sign, x in zip([1, -1, -1, 1], outcomes, strict=False))
    np.testing.assert_allclose(np.mean(found, 0), exact[np.triu_indices(2)], atol=1e-12)


def test_the_variance_of_a_correction_is_the_exact_one():
    rng, n = np.random.default_rng(0), 200_000
    fine = rng.exponential(size=(2, n)).cumsum(0)
    coarse = 0.9 * fine + 0.3 * rng.normal(size=(2, n))
    statistic = STATISTICS["covariance"]
    variables = np.array(statistic.variables([fine, coarse], Layout.of(np.zeros(2))))
    found = statistic.terms(Moments.of(variables, statistic.products(2)), 2).covariance[0, 0, 1]
    y1, z1, y0, z0 = centred = np.vstack([fine, coarse]) - np.vstack([fine, coarse]).mean(1, keepdims=True)
    c = np.cov(centred)
    b = (
        c[0, 0] * c[1, 1]
        + c[0, 1] ** 2
        + c[2, 2] * c[3, 3]
        + c[2, 3] ** 2
        - 2 * (c[0, 2] * c[1, 3] + c[0, 3] * c[2, 1])
    )
    assert found == pytest.approx(np.var(y1 * z1 - y0 * z0, ddof=1) + b / (n - 1), rel=1e-9)
