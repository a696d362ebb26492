"""The mean pressure in an aquifer of uncertain permeability, part of which is pumped. Writes groundwater.png."""

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

import jaxmlmc as ml

CELLS = 16


def pressure(key, level, spread):
    """Solves Darcy's equation on the unit square, with pressure 0 at its edges, and gives it on the coarsest grid."""
    n = CELLS * 2**level
    field = spread * ml.random.gaussian_field(key, (n + 1, n + 1), length=0.2, smoothness=1.5)
    along_x, along_y = jnp.exp((field[1:] + field[:-1]) / 2), jnp.exp((field[:, 1:] + field[:, :-1]) / 2)

    def outflow(inner):
        p = jnp.pad(inner, 1)
        x, y = along_x * jnp.diff(p, axis=0), along_y * jnp.diff(p, axis=1)
        return -(jnp.diff(x, axis=0)[:, 1:-1] + jnp.diff(y, axis=1)[1:-1])

    x = jnp.arange(1, n) / n
    wells = -40 * jnp.exp(-((x[:, None] - 0.35) ** 2 + (x - 0.6) ** 2) / 0.02)
    return jnp.pad(cg(outflow, wells / n**2, tol=1e-4)[0], 1)[:: 2**level, :: 2**level]


model = ml.Model(pressure, cost=lambda level: 8**level, max_level=2)
result = ml.mlmc(model, jax.random.key(0), rmse=4e-3, norm="rms", args=0.7)
print(result)

ml.plot.field(result).figure.savefig("groundwater.png", dpi=110)
