import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as ml
from jaxmlmc.random import draws, sample_keys, threefry

ALPHA = 6e-5  # 4 standard errors


def keys_of(root=0, name=("level", 0), start=0, n=2**18):
    seed = sample_keys.stream_seed(sample_keys.split_index(root), name)
    return sample_keys.Outcomes(seed, *sample_keys.split_index(start + np.arange(n, dtype=np.uint64))).keys()


pairs = jax.jit(jax.vmap(lambda key: ml.random.normal(key, 2)))


@pytest.mark.slow
def test_threefry_is_jaxs_own():
    words = np.random.default_rng(0).integers(2**32, size=(4,), dtype=np.uint32)
    ours = jax.jit(threefry.threefry)(tuple(words[:2]), tuple(words[2:]))
    np.testing.assert_array_equal(ours, jax.extend.random.threefry_2x32(words[:2], words[2:]))


@pytest.mark.slow
def test_box_muller_matches_the_formula():
    a, b = np.random.default_rng(0).integers(2**32, size=(2, 10_000), dtype=np.uint32)
    u, angle = ((a >> 1) + 0.5) / 2**31, (((b >> 9) + 0.5) / 2**23 - 0.5) * np.pi
    expected = np.sqrt(-2 * np.log(u)) * np.where(b & 1, -1, 1) * np.exp(1j * angle)
    np.testing.assert_allclose(jax.jit(draws.box_muller)(a, b)[u < 0.99], expected[u < 0.99], atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("precise", [False, True])
def test_normal_distribution_and_tails(key, precision, precise):
    z = np.asarray(ml.random.normal(key, 2**22, precise=precise))
    assert z.dtype == precision
    assert stats.kstest(z[: 2**19], "norm").pvalue > ALPHA
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs((z.astype(float) ** power).mean() - mean) < 4 * np.sqrt(variance / len(z))
    for side in (z, -z):
        for edge in (3, 4):
            assert stats.binomtest(int((side > edge).sum()), len(z), stats.norm.sf(edge)).pvalue > ALPHA


def test_normal_reaches_past_six():
    assert 6.6 < abs(draws.box_muller(np.uint32(0), np.uint32(2**31))) < 6.7
    assert 9 < abs(draws._precise_normal(jnp.uint32(0), jnp.uint32(0), np.float32)) < 9.4


@pytest.mark.slow
def test_uniform_is_open_and_even(key, precision):
    u = np.asarray(ml.random.uniform(key, 2**19))
    assert u.dtype == precision and u.min() > 0 and u.max() < 1
    assert stats.kstest(u, "uniform").pvalue > ALPHA
    assert draws.midpoint(np.uint32(2**32 - 1), 23) < 1


@pytest.mark.slow
def test_independence_across_samples_levels_and_neighbouring_keys():
    z = np.asarray(pairs(keys_of()))
    n = len(z) - 1024
    others = [z[:n, 1], *(z[lag : n + lag, 0] for lag in (1, 2, 256, 1024))]
    others += [pairs(k)[:n, 0] for k in (keys_of(root=1), keys_of(name=("level", 1)), keys_of(start=2**32))]
    assert stats.kstest(z[:, 0], "norm").pvalue > ALPHA
    for other in others:
        cells = np.histogram2d(stats.norm.cdf(z[:n, 0]), stats.norm.cdf(other), bins=16, range=[(0, 1)] * 2)[0]
        assert stats.chisquare(cells.ravel()).pvalue > ALPHA
        assert abs(np.mean(z[:n, 0] * other)) < 4 / np.sqrt(n)


@pytest.mark.slow
def test_index_and_uniform_are_independent_of_the_first_draw(key):
    z = ml.random.normal(key, 2**16)
    for other in (ml.random.normal(key, 2**16, index=1), ml.random.uniform(key, 2**16)):
        assert stats.pearsonr(abs(z), other).pvalue > ALPHA


def as_integers(batch):
    return np.ascontiguousarray(jax.random.key_data(batch)).view(np.uint64).ravel()


@pytest.mark.slow
def test_no_key_repeats_across_the_32_bit_boundary_or_after_splitting():
    batches = [keys_of(start=start, n=2**16) for start in (0, 2**32 - 2**15, 2**40)]
    children = jax.vmap(lambda key: jax.random.split(key, 4))(batches[0])
    found = np.concatenate(
        [as_integers(batch) for batch in (*batches, children, jax.random.split(jax.random.key(0), 99))]
    )
    assert len(np.unique(found)) == len(found)


def test_keys_and_numbers_never_change():
    """Saved runs are resumed from these bits."""
    batch = keys_of(n=1)
    assert jax.random.key_data(batch).tolist() == [[845951925, 1553683675]]
    np.testing.assert_allclose(pairs(batch)[0], [0.021734, 1.148069], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("draw", [ml.random.normal, ml.random.uniform])
def test_a_small_draw_is_the_start_of_a_large_one(key, draw):
    large = draw(key, (10, 10)).ravel()
    for n in (1, 5, 20):
        np.testing.assert_allclose(draw(key, n), large[:n], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("refinement", [2, 3])
def test_brownian_levels_are_one_path(refinement):
    def paths(key):
        return [ml.random.brownian(key, level, steps=2, t1=3.0, refinement=refinement, shape=2) for level in (1, 2)]

    coarse, fine = jax.jit(jax.vmap(paths))(keys_of(n=20_000))
    np.testing.assert_allclose(fine.reshape(20_000, -1, refinement, 2).sum(2), coarse, atol=1e-5)
    increments = np.asarray(fine).reshape(20_000, -1) / np.sqrt(3.0 / fine.shape[1])
    assert np.abs(np.cov(increments.T) - np.eye(increments.shape[1])).max() < 5 * np.sqrt(2 / 20_000)


def test_bad_arguments(key):
    with pytest.raises(TypeError, match="key"):
        ml.random.normal(0)
    with pytest.raises(ValueError, match="single key"):
        ml.random.normal(jax.random.split(key))
    with pytest.raises(TypeError, match="floating"):
        ml.random.normal(key, (), int)
