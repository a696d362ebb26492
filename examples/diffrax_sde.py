"""The second moment of an Ornstein-Uhlenbeck process, solved by diffrax. Needs `pip install diffrax`.

`VirtualBrownianTree` makes one key one path at every step size, which is what couples the levels.
"""

import diffrax
import jax
import jax.numpy as jnp

import jaxmlmc as ml


def squared_end(key, level):
    steps = 4 * 2**level
    # The tree's tolerance is just under one step, so that every grid point is a node of the tree.
    noise = diffrax.VirtualBrownianTree(0.0, 1.0, tol=0.9 / steps, shape=(), key=key)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, x, args: -x), diffrax.ControlTerm(lambda t, x, args: jnp.asarray(0.5), noise)
    )
    path = diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, 1.0, dt0=1 / steps, y0=1.0, max_steps=steps)
    return path.ys[0] ** 2


result = ml.mlmc(squared_end, jax.random.key(0), samples=(20_000, 2_000, 500))
print(result)
print("exact: 0.243418")
