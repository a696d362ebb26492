import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmlmc as ml
from jaxmlmc.random import circulant_embedding, fields


def matern(shape, length, nu):
    """The covariance of all pairs of grid points, from the definition."""
    points = np.stack(np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij"), -1).reshape(-1, len(shape))
    r = np.linalg.norm((points[:, None] - points) / length, axis=-1)
    if nu == np.inf:
        return np.exp(-(r**2) / 2)
    s = np.maximum(np.sqrt(2 * nu) * r, 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)


def draws(key, count, shape, **options):
    return np.asarray(
        jax.jit(jax.vmap(lambda k: ml.random.gaussian_field(k, shape, **options)))(jax.random.split(key, count)), float
    )


@pytest.mark.parametrize(
    ("shape", "length", "nu"),
    [
        ((200,), (0.1,), 0.5),
        ((46,), (1.0,), 1.5),
        ((2,), (0.3,), 0.5),
        ((9, 9), (0.1, 0.1), 0.5),
        ((33, 33), (0.3, 0.3), 0.5),  # the smallest embedding has negative eigenvalues here
        ((70, 4), (0.05, 0.4), 2.5),
        ((6, 7), (0.3, 0.3), 0.8),
        ((8, 5), (0.25, 0.25), np.inf),
        ((3, 4, 5), (0.2, 0.2, 0.2), 1.5),
    ],
)
def test_the_covariance_is_exact(shape, length, nu, float64):
    """The field is linear in its noise, so ``A A^T`` gives its covariance with no sampling."""
    amplitudes = circulant_embedding.mode_amplitudes(shape, length, nu)

    def field(noise):
        return fields._synthesise(noise * amplitudes, shape).ravel()

    @jax.jit
    def row(point):
        (noise,) = jax.linear_transpose(field, amplitudes)(jax.nn.one_hot(point, np.prod(shape)))
        return field(noise)

    expected = matern(shape, np.array(length), nu)
    for point in (0, len(expected) // 3, len(expected) - 1):
        np.testing.assert_allclose(row(point), expected[point], atol=1e-5)


@pytest.mark.slow
def test_samples_are_normal_with_that_covariance(key, precision):
    count, expected = 20_000, matern((5, 4), 0.4, 0.5)
    values = draws(key, count, (5, 4), length=0.4).reshape(count, -1)
    assert np.abs(values.mean(0)).max() < 4.5 / count**0.5
    assert (np.abs(values.T @ values / count - expected) < 4.5 * np.sqrt((1 + expected**2) / count)).all()
    assert stats.kstest(values[:, 7], "norm").pvalue > 1e-4
    assert ml.random.gaussian_field(key, (5, 4), length=0.4).dtype == precision


@pytest.mark.slow
@pytest.mark.parametrize(("dimensions", "nu", "sizes"), [(1, 1.5, (17, 33, 65)), (2, 0.5, (9, 17, 33))])
def test_one_key_is_one_field_on_every_grid(dimensions, nu, sizes, key):
    """Shared points differ by the modes that the coarser grid lacks, whose variance falls as ``h**(2 nu)``."""
    grids = [draws(key, 200, (n,) * dimensions, length=0.2, smoothness=nu) for n in sizes]
    shared = (slice(None), *[slice(None, None, 2)] * dimensions)
    gaps = np.array([np.mean((grids[i] - grids[i + 1][shared]) ** 2) for i in range(2)])
    np.testing.assert_allclose(np.log2(gaps[:-1] / gaps[1:]), 2 * nu, atol=0.25)


@pytest.mark.slow
def test_a_field_does_not_depend_on_its_batch_or_the_kind_of_key(key):
    alone = ml.random.gaussian_field(jax.random.split(key, 3)[1], 9, length=0.2)
    np.testing.assert_allclose(draws(key, 3, 9, length=0.2)[1], alone, atol=1e-5)
    legacy, typed = (ml.random.gaussian_field(k, 9, length=0.2) for k in (jax.random.PRNGKey(0), key))
    np.testing.assert_array_equal(legacy, typed)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"shape": (1, 5)}, "at least 2 points"),
        ({"shape": (3, 3, 3, 3)}, "one to three axes"),
        ({"shape": (20_000, 20_000)}, "too many"),
        ({"length": 0}, "length"),
        ({"length": (0.1, 0.2, 0.3)}, "one for each"),
        ({"smoothness": -1}, "smoothness"),
        ({"smoothness": 100}, "at most 30"),
        ({"shape": 9, "length": 100, "smoothness": np.inf}, "too long"),
    ],
)
def test_bad_arguments_are_named(options, match, key):
    with pytest.raises(ValueError, match=match):
        ml.random.gaussian_field(key, **{"shape": (5, 5), "length": 0.1} | options)


def test_a_traced_length_is_refused(key):
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda length: ml.random.gaussian_field(key, 5, length=length))(jnp.float32(0.1))
