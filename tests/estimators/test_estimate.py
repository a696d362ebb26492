import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as ml
from tests.toys import LINEAR, compilations, flat, shared, within

normal = ml.random.normal
PLAN = ml.Plan(samples=(50_001, 301))


def wave(key, level, a):
    return jnp.sin(a * normal(key) + a**2) * (1 + 2.0**-level)


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda key: (LINEAR, ml.mlmc(LINEAR, key, rmse=0.3)),
        lambda key: (LINEAR, ml.mc(LINEAR, key, level=2, samples=70_000, statistic="variance")),
        lambda key: (m := ml.models.idealized(), ml.mlmc(m, key, samples=[90, 40, 40], reuse_from=1, extrapolate=True)),
        lambda key: (m := ml.models.growth_ode(), ml.mlqmc(m, key, samples=[16, 4])),
    ],
)
def test_the_plan_of_a_run_repeats_it(key, run):
    model, result = run(key)
    again = jax.jit(lambda key, plan: ml.estimate(model, key, plan))(key, result.plan)
    assert again.value == pytest.approx(result.value, rel=1e-5) and again.samples == result.samples
    assert again.stderr == pytest.approx(result.stderr, rel=0.5 if "tolerance" in result.message else 1e-3)
    assert (
        again.cost == result.cost - result.details["checks_cost"]
        and hash(result.plan) == hash(again.plan)
        and "±" in str(again)
    )


@pytest.mark.slow
def test_derivatives_match_finite_differences(key, float64):
    def value(a):
        return ml.estimate(wave, key, PLAN, a).value

    low, middle, high = (float(jax.jit(value)(0.7 + step)) for step in (-1e-4, 0, 1e-4))
    assert jax.jit(jax.grad(value))(0.7) == pytest.approx((high - low) / 2e-4, rel=1e-6)
    assert jax.jit(jax.jacfwd(value))(0.7) == pytest.approx((high - low) / 2e-4, rel=1e-6)
    assert jax.jit(jax.hessian(value))(0.7) == pytest.approx((high - 2 * middle + low) / 1e-8, rel=1e-5)


@pytest.mark.slow
def test_vmap_scan_and_closures_together(key):
    plan, keys, params = ml.Plan(samples=(999,)), jax.random.split(key, 2), jnp.array([0.3, 0.7])

    def closed(key, a):
        return ml.estimate(lambda key, level: wave(key, level, a), key, plan).value

    grid = jax.jit(jax.vmap(jax.vmap(jax.grad(closed, 1), (None, 0)), (0, None)))(keys, params)
    slope = jax.grad(lambda a: ml.estimate(wave, keys[1], plan, a).value)
    np.testing.assert_allclose(grid[1], jax.lax.scan(lambda _, a: (None, slope(a)), None, params)[1], rtol=1e-4)
    assert (grid[0] != grid[1]).all()


@pytest.mark.slow
def test_gradient_of_a_variance_and_of_a_constant(key):
    plan = ml.Plan(samples=(100_000,), statistic="variance")
    value, (scale, offset) = jax.jit(jax.value_and_grad(lambda a: ml.estimate(LINEAR, key, plan, a).value))(
        (2.0, 100.0)
    )
    assert scale == pytest.approx(float(value), rel=1e-4) and abs(offset) < 1e-4
    assert jax.jit(jax.grad(lambda a: ml.estimate(lambda key, level, a: 3 * a, key, PLAN, a).value))(
        1.0
    ) == pytest.approx(3)


@pytest.mark.slow
def test_padded_lanes_leave_the_gradient_finite(key):
    first = ml.mc(lambda key, level: normal(key), key, level=0, samples=1)

    def only_early(key, level, a):
        """Finite for most samples, and for the three that count; NaN in value and slope for many others."""
        return jnp.sqrt(a - jnp.abs(normal(key)))

    plan, runtime = ml.Plan(samples=(1,), level=0), ml.Runtime(batch_size=64)
    edge = abs(float(first.value)) + 0.01
    assert jax.grad(lambda a: ml.estimate(only_early, key, plan, a, runtime=runtime).value)(edge) == pytest.approx(
        5, rel=1e-3
    )


@pytest.mark.slow
def test_args_may_be_an_equinox_module(key):
    net = eqx.nn.MLP(2, "scalar", 4, 1, activation=jnp.tanh, key=key)

    def fn(key, level, net):
        return net(normal(key, 2))

    pure = eqx.filter_grad(lambda net: ml.estimate(fn, key, ml.Plan((500,), level=0), net).value)(net)
    sampled = ml.mc(ml.grad(fn), key, level=0, samples=500, args=net)
    np.testing.assert_allclose(flat(sampled.value), flat(pure), atol=1e-5)
    assert sampled.to_dict()["value"]["layers"][0]["weight"] == sampled.value.layers[0].weight.tolist()


@pytest.mark.slow
def test_memory_is_flat_in_reverse_mode_and_sums_are_accurate(key):
    def compiled(n):
        slope = jax.value_and_grad(lambda a: ml.estimate(LINEAR, key, ml.Plan((n,)), a).value)
        return jax.jit(slope).lower((1.0, 1e3)).compile()

    small, large = compiled(10**6), compiled(3 * 10**7)
    assert large.memory_analysis().temp_size_in_bytes < 1.05 * small.memory_analysis().temp_size_in_bytes
    (value, (scale, offset)), exact = large((1.0, 1e3)), ml.mlmc(LINEAR, key, samples=[3e7], args=(1.0, 0.0)).value
    assert (
        abs(value - 1e3 - exact) < 1e-4
        and scale == pytest.approx(exact, rel=1e-5)
        and offset == pytest.approx(1, rel=1e-5)
    )


@pytest.mark.slow
def test_a_second_call_compiles_nothing_and_lowers_for_cuda(key):
    ml.estimate(wave, key, PLAN, 0.5)
    with compilations() as found:
        ml.estimate(wave, key, PLAN, 0.6)
    exported = jax.export.export(
        jax.jit(jax.grad(lambda a: ml.estimate(wave, key, PLAN, a).value)), platforms=["cuda"]
    )(0.5)
    assert not found and "callback" not in exported.mlir_module()


def test_greeks(key, precision):
    rmse = {"spot": 1e-3, "sigma": 0.1}
    greeks = ml.mlmc(ml.grad(ml.models.european_call()), key, rmse=rmse, args={"spot": 100, "sigma": 0.2})
    assert within(greeks, {"spot": 0.636831, "sigma": 37.524035}) and (flat(greeks.rmse) <= flat(rmse)).all()


@pytest.mark.slow
def test_delta_of_the_smoothed_digital(key):
    assert within(ml.mlmc(ml.grad(ml.models.digital_call()), key, rmse=0.01, args={"spot": 100.0}), 1.876202)


@pytest.mark.slow
def test_the_gradient_of_an_indicator_is_flagged_and_an_unused_parameter_is_not(key):
    model = ml.grad(shared(lambda key, h, a: a[1] * (normal(key) + h > a[0]) + 0 * a[2]))
    with pytest.warns(ml.ConvergenceWarning, match=r"\(output\[0\]\).*not the gradient of the mean"):
        assert not ml.mlmc(model, key, rmse=0.05, args=jnp.array([0.3, 1.0, 1.0])).converged
    assert ml.mlmc(model, key, rmse=0.05, args=jnp.array([0.3, 0.0, 1.0])).converged


@pytest.mark.slow
def test_traced_moments_are_not_kept(key):
    with jax.checking_leaks():
        assert np.isfinite(ml.estimate(LINEAR, key, ml.Plan((9,))).value)


def test_bad_calls(key):
    with pytest.raises(TypeError, match="plan must be a Plan"):
        ml.estimate(LINEAR, key, (10, 10))
    with pytest.raises(ValueError, match="args="):
        ml.mlmc(ml.grad(LINEAR), key, rmse=1)


@pytest.mark.slow
def test_a_dict_of_statistics_that_have_no_knots(key):
    def model(key, level):
        return ml.random.normal(key) + 2.0**-level

    alone = ml.estimate(model, key, ml.Plan((100, 10)))
    together = ml.estimate(model, key, ml.Plan((100, 10), statistic={"a": "mean", "b": "mean"}))
    np.testing.assert_allclose([together.value["a"], together.value["b"]], alone.value, rtol=1e-5)


@pytest.mark.slow
def test_inside_shard_map(key):
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "keys"), jax.sharding.PartitionSpec("keys")
    values = jax.vmap(lambda key: ml.estimate(wave, key, PLAN, 0.5).value)
    sharded = jax.shard_map(values, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    keys = jax.random.split(key, 2)
    np.testing.assert_allclose(sharded(keys), [ml.estimate(wave, key, PLAN, 0.5).value for key in keys], rtol=1e-4)
