"""Large and computed counts, jump rates that vary, roots that reach zero, and very many steps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as ml
from tests.toys import within


def idle(x0):
    return ml.models.reactions(lambda x, *args: 0 * x, [[-1]], x0, lambda x, *args: x[0])


@pytest.mark.first_is_quick
@pytest.mark.parametrize("x0", [[5_000_000_000], pytest.param(lambda: np.array([5e9]), marks=pytest.mark.slow)])
def test_a_start_beyond_int32_is_right_or_names_x64(x0, key, precision):
    if precision == "float64":
        assert ml.mlmc(idle(x0), key, samples=[4]).value == 5e9
    else:
        with pytest.raises(ValueError, match=r"x0 holds 5000000000.*jax_enable_x64"):
            ml.mlmc(idle(x0), key, samples=[4])


@pytest.mark.slow
def test_counts_that_outgrow_int32_are_right_or_name_x64(key, precision):
    births = ml.models.reactions(lambda x: jnp.array([4e6]), [[1000]], [10**9], lambda x: x[0], steps=4)
    if precision == "float64":
        assert within(ml.mlmc(births, key, samples=[100]), 5e9)
    else:
        with pytest.raises(ml.SampleError, match="jax_enable_x64"):
            ml.mlmc(dataclasses.replace(births, max_level=0), key, samples=[100])


@pytest.mark.slow
def test_a_start_that_was_computed_in_floats_is_rounded(key, precision):
    computed = jax.jit(jax.vmap(lambda share: idle(lambda a: jnp.array([100 * a])).coupled(key, 0, share)[0]))
    np.testing.assert_array_equal(computed(np.arange(100) / 100), np.arange(100))
    assert ml.mlmc(idle([0.29 * 100]), key, samples=[4]).value == 29
    with pytest.raises(ValueError, match="whole numbers"):
        idle([28.9])


def counting(**options):
    return ml.models.sde(
        lambda *_: 0.0, lambda *_: 0.0, 0.0, lambda x, *_: x, jump=lambda k, t, x, *_: x + 1, **options
    )


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("rate", "bound", "args", "mean"),
    [
        (lambda t, x: 2 * t, 2.0, None, 1.0),
        pytest.param(lambda t, x: 3.0 * (x == 0), 3.0, None, 1 - np.exp(-3), marks=pytest.mark.slow),
        pytest.param(lambda t, x, a: a * t * t, lambda a: a, 6.0, 2.0, marks=pytest.mark.slow),
    ],
)
def test_a_rate_that_varies_is_thinned(rate, bound, args, mean, key, precision):
    result = ml.mlmc(counting(jump_rate=rate, max_jump_rate=bound), key, samples=[20_000], args=args)
    assert abs(result.value - mean) < 4 * result.stderr


@pytest.mark.slow
def test_a_rate_that_follows_a_diffusion_converges(key):
    """The rate is 1 + cos(W), and the mean of cos(W(t)) is exp(-t / 2)."""
    model = ml.models.sde(
        lambda t, x: 0 * x,
        lambda t, x: jnp.array([1.0, 0.0]),
        np.zeros(2),
        lambda x: x[1],
        jump_rate=lambda t, x: 1 + jnp.cos(x[0]),
        max_jump_rate=2.0,
        jump=lambda key, t, x: x + jnp.array([0.0, 1.0]),
    )
    assert within(ml.mlmc(model, key, rmse=0.01), 3 - 2 * np.exp(-0.5))


@pytest.mark.slow
def test_a_varying_rate_needs_a_bound_that_holds(key):
    with pytest.raises(TypeError, match=r"jump_rate\(t, x\).*max_jump_rate"):
        counting(jump_rate=lambda t, x: 2 * t)
    with pytest.raises(TypeError, match=r"jump_rate\(t, x\).*max_jump_rate"):
        ml.mlmc(counting(jump_rate=lambda t: 2 * t), key, samples=[4])
    with pytest.raises(TypeError, match="bound of a function"):
        counting(jump_rate=1.0, max_jump_rate=2.0)
    with pytest.raises(ml.SampleError, match="above max_jump_rate"):
        ml.mlmc(counting(jump_rate=lambda t, x: 2 * t, max_jump_rate=1.0), key, samples=[100])


def heston(scheme="euler"):
    mix = np.array([[1, 0], [-0.21, 0.3 * 0.51**0.5]])
    return ml.models.sde(
        lambda t, x, v0: jnp.stack([0.05 - jnp.maximum(x[1], 0) / 2, 2 * (0.04 - jnp.maximum(x[1], 0))]),
        lambda t, x, v0: jnp.sqrt(jnp.maximum(x[1], 0)) * mix,
        lambda v0: jnp.stack([jnp.log(100.0), v0]),
        lambda x, v0: np.exp(-0.05) * jnp.maximum(jnp.exp(x[0]) - 100, 0),
        steps=4,
        scheme=scheme,
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["euler", "antithetic"])
def test_hestons_model_has_a_vega(scheme, key, precision):
    """The derivative of the price in the first variance, from the characteristic function, is 39.21."""
    result = ml.mlmc(ml.grad(heston(scheme)), key, rtol=0.02, args=0.04)
    assert result.converged and abs(result.value - 39.21) < 4 * result.rmse


@pytest.mark.slow
@pytest.mark.parametrize("root", [jnp.sqrt, pytest.param(lambda v: v**0.7, marks=pytest.mark.slow)])
def test_a_root_that_reaches_zero_has_a_derivative_in_both_modes(root, key, precision):
    """The state is a martingale, so the derivative of its mean in its start is 1."""
    model = ml.models.sde(
        lambda t, x, a: 0.0, lambda t, x, a: root(jnp.maximum(x, 0)), lambda a: a, lambda x, a: x, steps=4
    )
    keys = jax.random.split(key, 4000)
    for mode in (jax.jacfwd, jax.jacrev):
        slopes = jax.jit(jax.vmap(mode(model.fn, 2), (0, None, None)), static_argnums=1)(keys, 0, 0.5)
        assert abs(slopes.mean() - 1) < 4 * slopes.std() / np.sqrt(len(keys))


def steady(**options):
    """It goes from 100 to 100.25, by steps of about a third of the spacing of float32 there."""
    return ml.models.sde(lambda t, x: 0.25 + 0 * x, lambda t, x: 0.0, options.pop("x0", 100.0), jnp.sum, **options)


@pytest.mark.parametrize(
    ("model", "level", "end"),
    [
        pytest.param(steady(steps=100_000), 0, 100.25, marks=pytest.mark.slow),
        (steady(), 17, 100.25),
        pytest.param(steady(steps=25_000, x0=np.full(2, 100.0), scheme="milstein"), 2, 200.5, marks=pytest.mark.slow),
        pytest.param(steady(steps=300), 6, 100.25, marks=pytest.mark.slow),
    ],
)
def test_many_small_steps_add_up(model, level, end, key):
    result = ml.mlmc(dataclasses.replace(model, min_level=level), key, samples=[2, 2])
    assert result.value == pytest.approx(end, abs=4 * float(np.spacing(np.float32(end))))


@pytest.mark.slow
def test_many_small_steps_keep_the_times_of_jumps(key):
    """The waiting times depend on the key alone, so the time of the first jump is the same on any grid."""

    def first_jump(steps):
        options = {"steps": steps, "jump_rate": 1.0, "jump": lambda key, t, x: jnp.where(x == 0, t, x)}
        model = ml.models.sde(lambda t, x: 0.0, lambda t, x: 0.0, 0.0, lambda x: x, **options)
        return jax.jit(jax.vmap(lambda key: model.coupled(key, 0)[0]))(jax.random.split(key, 8))

    np.testing.assert_allclose(first_jump(100_000), first_jump(1), atol=8 * np.finfo(np.float32).eps)
