"""Levels share a kernel, and each still gives what it gives when JAX runs it alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmlmc as ml
from jaxmlmc.kernels import platform_profiles
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.kernels.device_dispatch import Devices
from jaxmlmc.kernels.kernel import Kernel, SampleIndices
from jaxmlmc.kernels.kernel_choice import choose
from jaxmlmc.kernels.user_args import Arguments
from jaxmlmc.random.sample_keys import Outcomes, split_index

normal, brownian = ml.random.normal, ml.random.brownian
SEED, SAMPLES, TABLE = split_index(5), 5, np.linspace(1, 2, 64)
KEYS = Outcomes(SEED, *split_index(np.arange(SAMPLES))).keys()


def templates(model, levels):
    """Checks each level against plain JAX, and gives the number of templates that they run in."""
    bound, device = BoundModel(ml.Model(model), Arguments.of(None)), Devices(ml.Runtime(batch_size=4))
    calls = [bound.single(level) for level in levels]
    for call in calls:
        bound.program(call, True)
    choices = [choose(call, True, 1, device)._replace(optimisation="none") for call in calls]
    alone = jax.jit(
        lambda: [jax.vmap(lambda key, level=level: model(key, level), out_axes=-1)(KEYS) for level in levels]
    )
    references = alone.lower().compile(platform_profiles.options(jax.devices()[0], SAMPLES, optimisation="none"))()
    for choice, expected in zip(choices, references, strict=True):
        (found,), _ = Kernel(choice, device)(SampleIndices(SEED, range(SAMPLES)))
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(found, expected, rtol=3e-5, atol=3e-6)
    return len({choice.template for choice in choices})


def walk(x, increments):
    return lax.scan(lambda s, w: (0.9 * s + jnp.sum(w) * jnp.cos(s), s), x, increments)


def midpoints(n):
    return (jnp.arange(n) + 0.5) / n


SHARED = {
    "a float": lambda key, x, n: x * 0.5**n + 1 / n,
    "a float in a loop": lambda key, x, n: lax.scan(lambda s, _: (s + jnp.sin(s) / n, None), x, length=3)[0],
    "a float in a branch": lambda key, x, n: lax.cond(x > 0, lambda: x / n, lambda: x * n),
    "a float in a while loop": lambda key, x, n: lax.while_loop(lambda s: s > 1 / n, lambda s: s / 2, jnp.abs(x)),
    "a float under jit": lambda key, x, n: jax.jit(lambda x: x / n)(x),
    "a float under a custom rule": lambda key, x, n: jax.checkpoint(lambda x: jax.nn.relu(x + 1 / n))(x),
    "an integer": lambda key, x, n: x + ((100 * x).astype(int) % (n + 1) << n % 3),
    "an index": lambda key, x, n: (x * TABLE)[n] + jnp.asarray(TABLE)[n + 1 : n + 6 : 2].sum(),
    "a draw's index": lambda key, x, n: x + normal(key, index=n),
    "a threshold": lambda key, x, n: jnp.where((10 * x).astype(int) > n, x, -x),
    "a callback": lambda key, x, n: jax.pure_callback(lambda x: x * n, x, x, vmap_method="expand_dims"),
    "fori_loop": lambda key, x, n: lax.fori_loop(0, n, lambda i, s: s + jnp.cos(s * i) / n, x),
    "scan": lambda key, x, n: lax.scan(lambda s, _: (s + jnp.cos(s) / n, s), x, length=n)[0],
    "scan over a grid": lambda key, x, n: walk(x, jnp.linspace(0, 1, n + 1)[1:] / n)[0],
    "scan over a NumPy grid": lambda key, x, n: walk(x, np.linspace(0, 1, n) / n)[0],
    "scan over normals": lambda key, x, n: walk(x, normal(key, (n, 3)))[0] + walk(x, ml.random.uniform(key, n))[0],
    "scan over keys": lambda key, x, n: lax.scan(lambda s, k: (s / 2 + normal(k), s), x, jax.random.split(key, n))[0],
    "nested loops": lambda key, x, n: lax.fori_loop(0, n, lambda i, s: walk(s, midpoints(n) / n)[0] / 2, x),
    "a kept path": lambda key, x, n: (path := walk(x, normal(key, n))[1]).mean() + path.min() + path[-1],
    "a quadrature": lambda key, x, n: jnp.mean(jnp.exp(jnp.tanh(x) * midpoints(n))),
    "a trapezoid": lambda key, x, n: jnp.trapezoid(jnp.cos(x * (t := jnp.linspace(0, 1, n + 2))), t),
    "modes": lambda key, x, n: jnp.var(jnp.sin(jnp.outer(midpoints(n + 1), jnp.arange(3))) @ normal(key, 3)),
    "a product": lambda key, x, n: jnp.dot(TABLE[:n], midpoints(n)) * (1 + jnp.tanh(x * midpoints(n)) / n).prod(),
    "a leading part": lambda key, x, n: (x * TABLE)[:n].max() + (normal(key, n) > 1).any() + (TABLE[:n] > x).sum(),
}
"""`step(key, x, n)`, where `n` depends on the level."""
APART = {
    "a comparison": lambda key, x, n: jnp.where(x > 0 if n % 2 else x < 0, x, 0),
    "a type": lambda key, x, n: x.astype(jnp.float16 if n % 2 else jnp.bfloat16).astype(x.dtype),
    "a function": lambda key, x, n: (jnp.sin if n % 2 else jnp.cos)(x),
    "an order of operands": lambda key, x, n: x - jnp.sin(x) if n % 2 else jnp.sin(x) - x,
    "a growing state": lambda key, x, n: lax.fori_loop(0, 2, lambda _, u: jnp.roll(u, 1) * x, midpoints(n))[0],
    "an integer power": lambda key, x, n: (1 + jnp.tanh(x) / 4 / n) ** -(n + 2),
    "scan backwards": lambda key, x, n: lax.scan(lambda s, t: (s / 2 + t, s), x, midpoints(n), reverse=True)[0],
    "a wide table": lambda key, x, n: (x * np.ones((n, 64))).mean(),
    "a sort": lambda key, x, n: jnp.sort(normal(key, n))[0],
    "a grid of two lengths": lambda key, x, n: jnp.outer(midpoints(n), x * midpoints(n + 1)).mean(),
    "a path read backwards": lambda key, x, n: jax.grad(lambda x: walk(x, midpoints(n))[0])(x),
    "a shifted path": lambda key, x, n: jnp.diff(walk(x, midpoints(n + 1))[1]).max(),
}


def indexed(path, steps, position):
    return lax.fori_loop(0, steps, lambda i, s: s / 2 + path[position(i)], 1.0)


PATHS = {
    "scan": lambda key, level: walk(1.0, brownian(key, level))[0],
    "three steps, thrice refined": lambda key, level: walk(1.0, brownian(key, level, steps=3, refinement=3, t1=2))[0],
    "two motions": lambda key, level: walk(1.0, brownian(key, level, steps=2, shape=2) * jnp.array([1, 2]))[0],
    "fori_loop": lambda key, level: indexed(brownian(key, level), 2**level, lambda i: i),
    "any order": lambda key, level: indexed(brownian(key, level), 2**level, lambda i: i * i % 7),
    "in pairs": lambda key, level: walk(1.0, brownian(key, level, steps=2).reshape(-1, 2).sum(1))[0],
    "odd and even": lambda key, level: walk(1.0, (w := brownian(key, level, steps=4))[::2] - w[1::2])[0],
    "a running maximum": lambda key, level: lax.cummax(jnp.cumsum(brownian(key, level))).mean(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHARED)
def test_levels_that_differ_in_numbers_or_lengths_share_one_template(name):
    assert templates(lambda key, n: SHARED[name](key, normal(key), n), [2, 3, 8]) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", PATHS)
def test_levels_of_a_brownian_path_share_one_template(name):
    assert templates(PATHS[name], [0, 1, 3]) == 1


@pytest.mark.slow
def test_sharing_in_float64(float64):
    assert (
        templates(
            lambda key, level: PATHS["two motions"](key, level) + SHARED["a kept path"](key, 1.0, 2 + level), [0, 2]
        )
        == 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", APART)
def test_levels_that_really_differ_do_not(name):
    assert templates(lambda key, n: APART[name](key, normal(key), n), [2, 3]) == 2


def test_a_long_sum_keeps_its_digits(key):
    result = ml.mlmc(lambda key, level: jnp.mean(0.1 + midpoints(2 ** (13 + level))), key, samples=[2, 2, 2])
    assert result.value == pytest.approx(0.6, rel=2e-7)


@pytest.mark.slow
def test_inputs_that_grow_share_one_template(key):
    def path(z, level):
        return walk(1.0, z / (1 + jnp.arange(len(z))))[0]

    model = ml.Model(path, inputs=lambda level: ml.Normal(shape=3 * 2**level))
    options = {"samples": [300, 70, 9], "replicates": 3}
    # Under estimate, each level has code for its own inputs.
    alone = ml.estimate(model, key, ml.Plan(**options))
    np.testing.assert_allclose(ml.mlqmc(model, key, **options).levels.mean, alone.levels.mean, atol=1e-6)
