import functools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxmlmc.stats.moments import Moments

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
