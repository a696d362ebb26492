"""Random models, each named by a seed, and their comparison with plain JAX.

A model is a few stages. Each makes an array whose length may depend on the level, transforms it, and reduces it to the
number that the next stage starts from. Every function here takes a `Stage`, and all but the sources take the array.
"""

import contextlib
import random
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxmlmc as ml
from jaxmlmc.kernels import platform_profiles
from tests.kernels.plain_jax import assert_same_gradient, assert_same_values

TABLE = np.cos(np.arange(200.0))
KEYS = jax.random.split(jax.random.key(1), 64)


class Stage(NamedTuple):
    """`x` is the number so far, `a` a parameter, and `n = steps * 2**level` the length of the array."""

    key: Any
    x: Any
    a: Any
    level: int
    steps: int

    @property
    def n(self):
        return self.steps * 2**self.level


def step(state, w):
    return (new := 0.8 * state + w * jnp.cos(state)), new


SOURCES = {
    "normal": lambda s: s.a * ml.random.normal(s.key, s.n, precise=True),
    "uniform": lambda s: s.x + ml.random.uniform(s.key, s.n),
    "path": lambda s: s.a * ml.random.brownian(s.key, s.level, steps=s.steps),
    "two paths": lambda s: ml.random.brownian(s.key, s.level, steps=s.steps, shape=2) @ jnp.stack([s.a, s.x]),
    "split key": lambda s: s.a * jax.vmap(jax.random.uniform)(jax.random.split(s.key, s.n)),
    "JAX's normals": lambda s: s.a * jax.random.normal(s.key, s.n),
    "JAX's keys in a loop": lambda s: (
        s.x * lax.map(lambda i: jax.random.uniform(jax.random.fold_in(s.key, i)), jnp.arange(s.n))
    ),
    "table of keys": lambda s: s.x * jax.vmap(ml.random.uniform)(KEYS[: s.n]),
    "midpoints": lambda s: s.x * (jnp.arange(s.n) + 0.5) / s.n,
    "linspace": lambda s: s.x + s.a * jnp.linspace(0, 1, s.n),
    "float64 table": lambda s: s.x * TABLE[: s.n],
    "float32 table": lambda s: s.x + TABLE[: s.n].astype(np.float32),
    "float16 table": lambda s: s.x * TABLE[: s.n].astype(np.float16),
    "integer table": lambda s: s.x * (np.arange(s.n) % 3) + np.int8(1),
    "boolean table": lambda s: jnp.where(TABLE[: s.n] > 0, s.x, s.a),
    "complex table": lambda s: (s.x * np.exp(1j * TABLE[: s.n]) * (1 + 2j)).imag,
}
TRANSFORMS = {
    "sine": lambda s, v: jnp.sin(v + np.float32(0.3)) * np.array(0.9),
    "division": lambda s, v: v / (1 + 3 / s.n) + s.a / (2 + v**2),
    "power": lambda s, v: (1 + jnp.tanh(v) / s.n) ** (s.level + 2),
    "softplus": lambda s, v: jax.nn.softplus(v) - jax.checkpoint(jax.nn.relu)(v - 1 / s.n),
    "cumsum": lambda s, v: jnp.cumsum(v) / s.n,
    "cumsum backwards": lambda s, v: lax.cumsum(v, reverse=True) / s.n,
    "cumprod": lambda s, v: jnp.cumprod(1 + jnp.tanh(v) / s.n),
    "running maximum": lambda s, v: lax.cummax(v),
    "kept scan": lambda s, v: lax.scan(step, s.x, v)[1],
    "reversed scan": lambda s, v: lax.scan(step, s.x, v, reverse=True)[1],
    "periodic stencil": lambda s, v: 0.5 * v + 0.25 * (jnp.roll(v, 1) + jnp.roll(v, -1)),
    "differences": lambda s, v: jnp.diff(v, prepend=s.x),
    "padded stencil": lambda s, v: (w := jnp.pad(v, 1))[2:] - w[:-2],
    "empty piece": lambda s, v: jnp.concatenate([v[: s.steps], jnp.sqrt(1 + v[s.steps :] ** 2) / 2]),
    "pairs": lambda s, v: jnp.repeat(v.reshape(-1, 2).sum(1), 2),
    "scatter": lambda s, v: v.at[s.level].add(s.x),
    "gather": lambda s, v: v[np.arange(s.n) * 3 % s.n],
    "centred": lambda s, v: v - v.mean(),
    "integers": lambda s, v: v + ((jnp.arange(s.n) * 7 + s.level) % 5 >> 1) - jnp.arange(s.n) // (s.level + 2) % 2,
    "booleans": lambda s, v: jnp.where((v > 0.1) ^ (jnp.arange(s.n) % 2 == 0) | (s.x > 0.6), v, -v),
    "branch": lambda s, v: lax.cond(s.x > 0, lambda: v / s.n, lambda: jnp.cos(v)),
    "floor of a grid": lambda s, v: v + jnp.floor(jnp.arange(s.n) * (0.1 / s.n) / (0.1 / s.n)) / s.n,
    "floor of constants": lambda s, v: v * jnp.floor(jnp.asarray(41.0 + 6 * s.level) / (41.0 + 6 * s.level)),
    "whole part of a ratio": lambda s, v: v + (jnp.arange(s.n) * 41.0 / (41 + 6 * s.level)).astype(int) % 2,
}


def until_it_leaves(s, v):
    def goes_on(state):
        return (state[0] < s.n) & (jnp.abs(state[1]) < 1)

    return lax.while_loop(goes_on, lambda state: (state[0] + 1, state[1] + v[state[0]]), (0, 0 * s.x))[1]


REDUCTIONS = {
    "mean": lambda s, v: v.mean(),
    "variance": lambda s, v: v.var(),
    "extremes": lambda s, v: v.max() + v.min() / 2,
    "product": lambda s, v: (1 + jnp.tanh(v) / s.n).prod(),
    "dot": lambda s, v: v @ TABLE[: s.n] / s.n,
    "counts": lambda s, v: s.x * (v > 0.2).sum() / s.n + (v > 0.7).any() - jnp.dot(v > 0.3, v < 0.9),
    "last": lambda s, v: v[-1],
    "middle": lambda s, v: v[s.n // 2] + v[:2].sum(),
    "random entry": lambda s, v: v[jax.random.randint(s.key, (), 0, s.n)],
    "trapezoid": lambda s, v: jnp.trapezoid(v, dx=1 / s.n),
    "scan": lambda s, v: lax.scan(step, s.x, v)[0],
    "fori_loop": lambda s, v: lax.fori_loop(0, s.n, lambda i, x: step(x, v[i])[0], s.x),
    "fori_loop backwards": lambda s, v: lax.fori_loop(0, s.n, lambda i, x: step(x, v[s.n - 1 - i])[0], s.x),
    "nested loops": lambda s, v: lax.fori_loop(0, s.level + 2, lambda _, x: lax.scan(step, x, v)[0], s.x),
    "loop in a branch": lambda s, v: lax.cond(s.x > 0, lambda: lax.scan(step, s.x, v)[0], v.mean),
    "switch": lambda s, v: lax.switch((s.x > 0) + s.level % 2, [jnp.sin, jnp.cos, lambda y: y / s.n], v.mean()),
    "while_loop": until_it_leaves,
    "counted while_loop": lambda s, v: lax.while_loop(
        lambda state: state[0] < s.n, lambda state: (state[0] + 1, step(state[1], 1 / s.n)[0]), (0, v.mean())
    )[1],
}


def random_model(seed):
    """Return a model `fn(key, level, a)`, and the names of the parts of each stage."""
    choose = random.Random(seed)
    stages = [
        (
            choose.choice([2, 4, 6]),
            choose.choice(list(SOURCES)),
            choose.choices(list(TRANSFORMS), k=choose.choice([0, 1, 1, 2])),
            choose.choice(list(REDUCTIONS)),
        )
        for _ in range(choose.choice([1, 1, 2]))
    ]
    grows = [True, choose.random() < 0.5]

    def model(key, level, a):
        x = jnp.tanh(a * (4 * ml.random.uniform(key, index=1) - 2))
        for number, (steps, source, transforms, reduction) in enumerate(stages):
            stage = Stage(jax.random.fold_in(key, number), x, a, level * grows[number], steps)
            array = SOURCES[source](stage).astype(x.dtype)
            for name in transforms:
                array = TRANSFORMS[name](stage, array).astype(x.dtype)
            x = jnp.sin(REDUCTIONS[reduction](stage, array) + 0.5**level)
        return x

    return model, stages


def as_a_long_run():
    """Within this context, every level is rewritten as if it had seconds of work."""
    return mock.patch.object(platform_profiles, "CPU", platform_profiles.CPU._replace(little_work=0, much_work=0))


def compare(seed, *, gradient):
    """Raise unless a model has the values of plain JAX, or its gradient.

    Odd seeds run in float64, and every third seed runs as a long run does.
    """
    model, stages = random_model(seed)
    with jax.enable_x64(seed % 2 == 1), as_a_long_run() if seed % 3 == 2 else contextlib.nullcontext():
        key, samples = jax.random.key(seed), (4, 3, 3)
        has_path = any("path" in source for _, source, *_ in stages)  # its noise is float32 in any type
        resolution = np.float32 if has_path else jnp.result_type(float)
        try:
            if not gradient:
                assert_same_values(model, key, samples, 0.7, resolution)
            else:
                has_while = any("while" in reduction for *_, reduction in stages)  # JAX has no reverse mode for it
                assert_same_gradient(model, key, samples, 0.7, jax.jacfwd if has_while else jax.grad, resolution)
        except Exception as error:
            error.add_note(f"Seed {seed} has the stages {stages}.")
            raise
