"""Which of eight uncertain inputs decide whether a river overflows its dyke. Writes river_flood.png.

The model is from Iooss and Lemaître (2015), *A review on global sensitivity analysis methods*.
"""

import jax
import jax.numpy as jnp
from scipy import stats

import jaxmlmc as ml


def overflow(x, level=0):
    slope = (x["upstream"] - x["downstream"]) / x["length"]
    depth = (x["flow"] / (x["width"] * x["strickler"] * jnp.sqrt(slope))) ** 0.6
    return x["downstream"] + depth - x["dyke"] - x["bank"]


def triangle(low, high):
    return stats.triang(0.5, low, high - low)


river = {
    "flow": ml.Truncated(stats.gumbel_r(1013, 558), 500, 3000),
    "strickler": ml.Truncated(stats.norm(30, 8), low=15),
    "downstream": triangle(49, 51),
    "upstream": triangle(54, 56),
    "dyke": stats.uniform(7, 2),
    "bank": triangle(55, 56),
    "length": triangle(4990, 5010),
    "width": triangle(295, 305),
}
result = ml.sobol(ml.Model(overflow, inputs=river, max_level=0), jax.random.key(0), rmse=2e-3, replicates=16)
print(result)

ml.plot.sobol(result).figure.savefig("river_flood.png", dpi=110)
