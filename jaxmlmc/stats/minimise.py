"""The one minimiser, for small smooth problems: the law of the stopping index, and learning curves."""

from collections.abc import Callable

import jax

from jaxmlmc.common.types import Array, PyTree


def minimise(loss: Callable[[PyTree], Array], start: PyTree, steps: int, rate: float, **options: float) -> PyTree:
    """Return the parameters that so many ``steps`` of Adam reach from ``start``. The function can be traced.

    The step size decays from ``rate`` to 0 along a cosine. ``options`` go to ``optax.adam``.
    """
    import optax  # It takes a tenth of a second to import, and most runs do not need it.

    adam = optax.adam(optax.cosine_decay_schedule(rate, steps), **options)

    def step(_: jax.Array, carry: tuple[PyTree, optax.OptState]) -> tuple[PyTree, optax.OptState]:
        parameters, state = carry
        updates, state = adam.update(jax.grad(loss)(parameters), state)
        return optax.apply_updates(parameters, updates), state

    parameters, _ = jax.lax.fori_loop(0, steps, step, (start, adam.init(start)))
    return parameters
