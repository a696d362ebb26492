"""The one minimiser, for small smooth problems: the law of ``N`` and learning curves."""

from collections.abc import Callable

import jax

from jaxmlmc.common.types import Array, PyTree


def minimise(loss: Callable[[PyTree], Array], start: PyTree, steps: int, rate: float, **options: float) -> PyTree:
    """Adam with a step size that decays from ``rate`` to 0. It can be traced. ``options`` are Adam's."""
    import optax  # it takes a tenth of a second to import, and most runs do not need it

    adam = optax.adam(optax.cosine_decay_schedule(rate, steps), **options)

    def step(_: Array, carry: tuple) -> tuple:
        updates, state = adam.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, steps, step, (start, adam.init(start)))[0]
