import itertools

import numpy as np
import pytest

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.named_statistics import STATISTICS
from jaxmlmc.stats.sample_variables import term_variables


@pytest.mark.parametrize(("n", "corners"), [(2, 2), (3, 2), (4, 2), (3, 4)])
def test_covariance_corrections_are_unbiased_by_enumeration(n, corners):
    outcomes = np.random.default_rng(0).normal(size=(corners, 2, 3))  # three equally likely outcomes of two outputs
    statistic, layout = STATISTICS["covariance"], Layout.of(np.zeros(2))
    variables = np.array(term_variables(statistic, list(outcomes), layout))
    draws = map(list, itertools.product(range(3), repeat=n))
    found = [
        statistic.accumulator.term(
            Moments.of(variables[..., d], statistic.accumulator.products(corners)), corners
        ).estimate[0]
        for d in draws
    ]
    exact = sum(sign * np.cov(x, ddof=0) for sign, x in zip([1, -1, -1, 1], outcomes, strict=False))
    np.testing.assert_allclose(np.mean(found, 0), exact[np.triu_indices(2)], atol=1e-12)


def test_the_variance_of_a_correction_is_the_exact_one():
    rng, n = np.random.default_rng(0), 200_000
    fine = rng.exponential(size=(2, n)).cumsum(0)
    coarse = 0.9 * fine + 0.3 * rng.normal(size=(2, n))
    statistic = STATISTICS["covariance"]
    variables = np.array(term_variables(statistic, [fine, coarse], Layout.of(np.zeros(2))))
    found = statistic.accumulator.term(Moments.of(variables, statistic.accumulator.products(2)), 2).covariance[0, 0, 1]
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
