"""A small neural network as a surrogate."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxmlmc.common.argument_checks import whole
from jaxmlmc.common.types import Array, Key
from jaxmlmc.surrogates.base import Predictor, Surrogate, mean_and_deviation, padded_batches

BATCH_SIZE = 5
"""The number of networks that are trained side by side."""
ROWS_PER_PREDICTION = 1024
"""The rows that are predicted at once. Fewer are padded, so that one compiled shape serves all."""
VALIDATION_STRIDE = 6
"""One in this many of a fit's rows is set aside, to decide which step's weights are kept."""
SPARSITY = 0.02
"""The weight of the penalty that switches off unused inputs, at 100 training rows. It falls as the root of the rows."""
LEARNING_RATE = 0.05
"""Adam's first learning rate, which then falls to 0 along a cosine."""


@dataclasses.dataclass(frozen=True)
class Network(Surrogate):
    """One hidden layer of GELU units, trained by Adam with a penalty that switches idle inputs off.

    A sixth of each fit's rows is set aside, and the weights that did best on those are kept.

    Args:
        width: The number of units in the hidden layer.
        steps: The number of steps of Adam, each on all the rows.
    """

    width: int = 32
    steps: int = 500

    def __post_init__(self) -> None:
        for name in ("width", "steps"):
            object.__setattr__(self, name, whole(name, getattr(self, name), 1))

    def fit(self, x: np.ndarray, y: np.ndarray, masks: np.ndarray, z: np.ndarray, key: Key) -> Predictor:
        """Train one network for each row of ``y``, as :meth:`Surrogate.fit` describes."""
        x_mean, x_scale = mean_and_deviation(z.T)
        y_mean, y_scale = mean_and_deviation(y, masks)
        inputs = (x - x_mean) / x_scale
        targets = np.where(masks, (y - y_mean[:, None]) / y_scale[:, None], 0)
        is_validation = masks & (masks.cumsum(1) % VALIDATION_STRIDE == 2)
        training = _equal_shares(masks & ~is_validation)
        validation = _equal_shares(is_validation)

        trained = []
        for batch in padded_batches(np.arange(len(y)), BATCH_SIZE):
            fits = batch.members
            networks = _train(inputs, targets[fits], training[fits], validation[fits], key, self.width, self.steps)
            trained.append((networks, batch.size))

        def predict(rows: np.ndarray) -> np.ndarray:
            padding = -len(rows) % ROWS_PER_PREDICTION
            padded = np.pad((rows - x_mean) / x_scale, ((0, padding), (0, 0)))
            blocks = padded.reshape(-1, ROWS_PER_PREDICTION, len(x_scale))
            values = [[np.asarray(_predict(networks, block))[:size] for block in blocks] for networks, size in trained]
            return y_mean[:, None] + y_scale[:, None] * np.block(values)[:, : len(rows)]

        return predict


def _equal_shares(masks: np.ndarray) -> np.ndarray:
    """Return weights ``(fits, rows)`` that average over the rows of each mask. An empty mask gives zeros."""
    return masks / np.maximum(masks.sum(1, keepdims=True), 1)


class _Parameters(NamedTuple):
    """The network ``gelu(x @ hidden_weights + hidden_bias) @ output_weights + output_bias``."""

    hidden_bias: jax.Array
    hidden_weights: jax.Array
    output_bias: jax.Array
    output_weights: jax.Array


class _Training(NamedTuple):
    """The state of one network's training, with the parameters that have had the least validation error so far."""

    current: _Parameters
    optimiser_state: optax.OptState
    best: _Parameters
    least_error: jax.Array


def _forward(network: _Parameters, x: Array) -> jax.Array:
    """Return one network's predictions ``(rows,)`` at the inputs ``(rows, inputs)``."""
    hidden = jax.nn.gelu(jnp.dot(x, network.hidden_weights, precision="highest") + network.hidden_bias[None])
    return jnp.dot(hidden, network.output_weights, precision="highest") + network.output_bias


_predict = jax.jit(jax.vmap(_forward, (0, None)))
"""The predictions ``(networks, rows)`` of a batch of networks at the same inputs."""


def _loss(
    network: _Parameters, x: jax.Array, y: jax.Array, training: jax.Array, validation: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return one network's penalised training loss, and its mean squared validation error.

    ``x`` is ``(rows, inputs)``. The targets ``y`` and the weights ``training`` and ``validation`` are ``(rows,)``.
    """
    squared_errors = (_forward(network, x) - y) ** 2
    # The penalty on the length of each input's weights switches whole inputs off. 1e-8 keeps the roots differentiable.
    input_lengths = jnp.sqrt((network.hidden_weights**2).sum(1) + 1e-8)
    penalty = input_lengths.sum() + (network.output_weights**2).sum() / 2
    # Against the root of the error, a penalty of this size suits any level of noise.
    root_error = jnp.sqrt((training * squared_errors).sum() + 1e-8)
    penalty_weight = SPARSITY * jnp.sqrt(100 * training.max())
    return root_error + penalty_weight * penalty, (validation * squared_errors).sum()


@functools.partial(jax.jit, static_argnames=("width", "steps"))
def _train(
    x: jax.Array, y: jax.Array, training: jax.Array, validation: jax.Array, key: Key, width: int, steps: int
) -> _Parameters:
    """Train one network for each row of ``y``, all from one start, and return the parameters that validated best.

    ``x`` is ``(rows, inputs)``. The targets ``y``, and the weights of the rows in the ``training`` and ``validation``
    errors, are ``(networks, rows)``. Every returned array has the networks as its first axis.
    """
    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, steps))
    inputs = x.shape[1]
    noise = jax.random.normal(key, (inputs + 1, width))
    start = _Parameters(
        hidden_weights=noise[1:] / inputs**0.5,
        hidden_bias=noise[0],
        output_weights=jnp.zeros(width),
        output_bias=jnp.zeros(()),
    )

    def train_one(y: jax.Array, training: jax.Array, validation: jax.Array) -> _Parameters:
        def step(_: jax.Array, state: _Training) -> _Training:
            gradient, error = jax.grad(_loss, has_aux=True)(state.current, x, y, training, validation)
            best = jax.tree.map(
                lambda new, old: jnp.where(error < state.least_error, new, old), state.current, state.best
            )
            updates, optimiser_state = optimiser.update(gradient, state.optimiser_state)
            updated = optax.apply_updates(state.current, updates)
            return _Training(updated, optimiser_state, best, jnp.fmin(error, state.least_error))

        first = _Training(start, optimiser.init(start), best=start, least_error=jnp.full((), jnp.inf, y.dtype))
        return lax.fori_loop(0, steps, step, first).best

    return jax.vmap(train_one)(y, training, validation)
