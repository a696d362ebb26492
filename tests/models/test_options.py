import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxmlmc as ml
from jaxmlmc.kernels import device_dispatch, kernel_cache
from tests.toys import within

PRICES = {
    "european_call": 10.450584,
    "lookback_call": 17.216802,
    "digital_call": 53.232482,
    "barrier_call": 9.949270,
    "asian_call": 5.764,
    "heston_call": 10.459672,
    "geometric_asian_call": 1.537183,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PRICES)
def test_price(name, key, precision):
    tolerance = 0.002 if name.startswith("geometric") else 0.01
    result = ml.mlmc(getattr(ml.models, name)(), key, rmse=tolerance)
    assert result.converged and result.rmse <= tolerance
    assert abs(result.value - PRICES[name]) < 3 * tolerance


@pytest.mark.slow
def test_first_example(key, precision):
    def decay(key, level):
        u0, rate = jnp.array([10.0, -1.0]) + jnp.array([2.0, 0.25]) * ml.random.normal(key, (2,))
        steps = 16 * 2**level
        return u0 * jnp.exp(-steps * jnp.log1p(-rate / steps))

    result = ml.mlmc(decay, key, rmse=1e-3)
    assert abs(result.value - 3.79557188) < 3e-3
    assert result.rates.alpha == pytest.approx(1, abs=0.2) and result.rates.gamma == pytest.approx(1)
    assert str(result).startswith("3.79") and "kurtosis" in str(result)


@pytest.mark.slow
def test_euler_variance_table(key):
    n, table = 200_000, np.array([161.8, 4.442, 1.058, 0.2725, 0.06892, 0.01721])
    levels = ml.mlmc(ml.models.european_call(scheme="euler", refinement=4), key, samples=[n] * 6).levels
    noise = np.sqrt((levels.kurtosis - 1) * (1 / n + 1e-6))  # the table itself is from a million samples
    assert (np.abs(levels.variance / table - 1) < 4 * noise).all()
    assert abs(levels.mean[0] - 10.203737) < 4 * np.sqrt(table[0] / n)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("name", ["lookback_call", "digital_call", "barrier_call"])
def test_the_fast_path_has_the_means_of_fn(name, key):
    model, n = getattr(ml.models, name)(), 2_000_000
    summed, direct = ml.mlmc(model, key, samples=[n] * 3), ml.mc(model, key, level=2, samples=n)
    assert abs(summed.value - direct.value) < 4 * np.hypot(summed.stderr, direct.stderr)


@pytest.mark.slow
def test_fn_follows_one_path_through_the_levels(key):
    model = ml.models.european_call()
    variance = ml.mlmc(ml.Model(model.fn), key, samples=[20_000] * 4).levels.variance
    assert 3 < variance[2] / variance[3] < 5


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "beta"), [("euler", 1), ("milstein", 2)])
def test_vector_state_with_matrix_noise(scheme, beta, key):
    drift, loading = np.array([[-0.3, 0.2], [0.0, -0.1]]), np.array([[0.5, 0.2, 0.0], [0.1, 0.0, 0.6]])
    model = ml.models.sde(
        lambda t, x: drift @ x,
        lambda t, x: x[:, None] * loading,
        [1.0, 2.0],
        lambda x: x,
        t1=0.5,
        scheme=scheme,
        refinement=3,
    )
    result = ml.mlmc(model, key, samples=[200_000] + [20_000] * 4)
    assert within(result, linalg.expm(0.5 * drift) @ [1, 2])
    assert result.rates.beta[1] == pytest.approx(beta, abs=0.15)


@pytest.mark.slow
def test_time_dependence_tracking_and_args(key):
    model = ml.models.sde(
        lambda t, x, a: a * t + 0 * x,
        lambda t, x, a: 1.0,
        lambda a: jnp.zeros(2),
        lambda x, area, a: {"area": area, "product": x[0] * x[1]},
        track=(jnp.zeros(2), lambda area, step, a: area + step.x * step.dt),
    )
    assert within(ml.mlmc(model, key, rmse=0.01, args=3.0), {"area": [0.5, 0.5], "product": 2.25})


def test_kernels_lower_for_cuda_with_no_callback(key, monkeypatch):
    modules = []

    def export(function, operands, device):
        types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype), operands)
        modules.append(jax.export.export(jax.jit(function), platforms=["cuda"])(*types).mlir_module())

    class Stop:
        has_failed = False

        def __call__(self, *_):
            raise StopAsyncIteration

    m = ml.models
    calls = [(ml.mlmc, getattr(m, name)(), {}, 2) for name in PRICES]
    calls += [(ml.mlmc, m.growth_ode(), {"statistic": "variance"}, 1), (ml.mlmc, m.kl_field(), {"reuse_from": 0}, 1)]
    calls += [(ml.sobol, m.ishigami(), {}, 1), (ml.mlqmc, m.asian_call(), {}, 3), (ml.mlmc, m.darcy(), {}, 1)]
    calls += [(ml.mlmc, ml.grad(m.european_call()), {"args": {"spot": 1.0}}, 1)]
    monkeypatch.setattr(device_dispatch, "lower", export)
    monkeypatch.setattr(device_dispatch, "Executable", lambda *_: Stop())
    for estimator, model, options, levels in calls:
        monkeypatch.setattr(kernel_cache, "_kept", type(kernel_cache._kept)())
        modules.clear()
        with pytest.raises(StopAsyncIteration):
            estimator(model, key, samples=[4] * levels, **options)
        assert len(modules) >= min(levels, 2)
        assert all("callback" not in text.replace("no_callback", "") for text in modules)


def test_bad_equations(key):
    one = lambda t, x: 1.0  # noqa: E731
    with pytest.raises(ValueError, match="scheme"):
        ml.models.sde(one, one, 0.0, abs, scheme="heun")
    with pytest.raises(ValueError, match="diffusion must give"):
        ml.mlmc(ml.models.sde(one, lambda t, x: jnp.ones(3), [0.0, 0.0], abs), key, rmse=1)
    with pytest.raises(ValueError, match="keys among"):
        ml.mlmc(ml.models.european_call(), key, rmse=1, args={"spt": 1.0})
