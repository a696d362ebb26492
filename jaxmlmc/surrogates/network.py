"""A small neural network."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxmlmc.common.argument_checks import whole
from jaxmlmc.common.types import Array, Key, PyTree
from jaxmlmc.surrogates.base import Predictor, Surrogate, batches, units

_LANES, _ROWS = 5, 1024  # networks trained side by side; rows predicted at once
_WATCHED = 6  # one in this many training rows decides when to stop
_SPARSITY = 0.02  # weight of the penalty that switches off unused inputs, at 100 runs

Parameters = dict[str, jax.Array]


@dataclasses.dataclass(frozen=True)
class Network(Surrogate):
    """One hidden layer of GELU units, trained by Adam with a penalty that switches idle inputs off.

    A sixth of each fit's rows is set aside, and the weights that did best on those are kept.

    Args:
        width: Units in the hidden layer.
        steps: Steps of Adam, each on all the rows.
    """

    width: int = 32
    steps: int = 500

    def __post_init__(self) -> None:
        for name in ("width", "steps"):
            object.__setattr__(self, name, whole(name, getattr(self, name), 1))

    def fit(self, x: np.ndarray, y: np.ndarray, masks: np.ndarray, z: np.ndarray, key: Key) -> Predictor:
        (centre, scale), (level, size) = units(z.T), units(y, masks)
        x = (x - centre) / scale
        y = np.where(masks, (y - level[:, None]) / size[:, None], 0)
        watched = masks & (masks.cumsum(1) % _WATCHED == 2)
        shares = [rows / np.maximum(rows.sum(1, keepdims=True), 1) for rows in (masks & ~watched, watched)]
        trained = [
            (_train(x, y[lanes], shares[0][lanes], shares[1][lanes], key, self.width, self.steps), count)
            for lanes, count in batches(np.arange(len(y)), _LANES)
        ]

        def predict(rows: np.ndarray) -> np.ndarray:
            blocks = np.pad((rows - centre) / scale, ((0, -len(rows) % _ROWS), (0, 0))).reshape(-1, _ROWS, len(scale))
            values = [[np.asarray(_predict(nets, block))[:count] for block in blocks] for nets, count in trained]
            return level[:, None] + size[:, None] * np.block(values)[:, : len(rows)]

        return predict


def _forward(net: Parameters, x: jax.Array) -> jax.Array:
    hidden = jax.nn.gelu(jnp.dot(x, net["first"], precision="highest") + net["bias"][None])
    return jnp.dot(hidden, net["second"], precision="highest") + net["offset"]


_predict = jax.jit(jax.vmap(_forward, (0, None)))


@functools.partial(jax.jit, static_argnames=("width", "steps"))
def _train(x: Array, y: Array, fitted: Array, watched: Array, key: Key, width: int, steps: int) -> Parameters:
    """One network per row of ``y``. ``fitted`` and ``watched`` weigh the rows of ``x``."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps))
    noise = jax.random.normal(key, (x.shape[1] + 1, width))
    start = {"first": noise[1:] / x.shape[1] ** 0.5, "bias": noise[0], "second": jnp.zeros(width)}
    start["offset"] = jnp.zeros(())

    def train(y: jax.Array, fitted: jax.Array, watched: jax.Array) -> Parameters:
        def loss(net: Parameters) -> tuple[jax.Array, jax.Array]:
            squares = (_forward(net, x) - y) ** 2
            # Against the root of the error, a penalty of this size suits any level of noise.
            penalty = jnp.sqrt((net["first"] ** 2).sum(1) + 1e-8).sum() + (net["second"] ** 2).sum() / 2
            error = jnp.sqrt((fitted * squares).sum() + 1e-8)
            return error + _SPARSITY * jnp.sqrt(100 * fitted.max()) * penalty, (watched * squares).sum()

        def step(_: Any, carry: PyTree) -> Array:
            net, state, best, least = carry
            gradient, error = jax.grad(loss, has_aux=True)(net)
            best = jax.tree.map(lambda new, old: jnp.where(error < least, new, old), net, best)
            updates, state = optimiser.update(gradient, state)
            return optax.apply_updates(net, updates), state, best, jnp.fmin(error, least)

        return lax.fori_loop(0, steps, step, (start, optimiser.init(start), start, jnp.full((), jnp.inf, y.dtype)))[2]

    return jax.vmap(train)(y, fitted, watched)
