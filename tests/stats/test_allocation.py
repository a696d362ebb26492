import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from jaxmlmc.stats.allocation import allocate, pool

seeds = st.integers(0, 2**32)


def problem(seed, components):
    rng = np.random.default_rng(seed)
    return (
        1e5 * rng.lognormal(0, 1.5, (4, components)),
        np.cumsum(rng.lognormal(0, 1.5, 4)),
        rng.integers(1, 4, 4) ** 10.0,
    )


def least_cost(variance, cost, least, nested_from):
    """The same problem by SciPy, in the logarithms of the counts."""
    start = np.full(4, np.log(max(8 * variance.max(), least.max())))
    limits = [{"type": "ineq", "fun": lambda x: -np.log(np.exp(-x) @ variance)}]
    limits += [{"type": "ineq", "fun": lambda x: -np.diff(x[nested_from:])}] * (nested_from is not None)
    bounds = [(np.log(n), 40) for n in least]
    return np.exp(optimize.minimize(lambda x: np.log(np.exp(x) @ cost), start, constraints=limits, bounds=bounds).fun)


@given(seeds, st.integers(1, 5), st.sampled_from([None, 1]))
def test_allocation_meets_every_tolerance_at_the_least_cost(seed, components, nested_from):
    variance, cost, least = problem(seed, components)
    counts = allocate(variance, cost, least, nested_from=nested_from)
    assert (counts >= least).all() and ((1 / counts) @ variance <= 1 + 1e-9).all()
    assert nested_from is None or (np.diff(counts[nested_from:]) <= 0).all()
    assert counts @ cost <= 1.02 * least_cost(variance, cost, least, nested_from)


@given(seeds, st.integers(1, 5), st.floats(1, 1e3), st.sampled_from([None, 1]))
def test_allocation_fills_a_budget_and_never_exceeds_it(seed, components, factor, nested_from):
    variance, cost, least = problem(seed, components)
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
