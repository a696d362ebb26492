"""Measures how far the quantiles that the package computes for a law of SciPy's are from SciPy's own."""

import jax
import numpy as np
from scipy import special

from jaxmlmc.inputs import flatten_laws

TAILS = np.array([1e-7, 1e-5, 1e-3])


def errors(law, points=400):
    """Of the quantiles: the largest in probability, beyond what rounding the value explains; and the largest relative
    one in the probability of a tail."""
    dtype, cdf, sf = jax.numpy.result_type(float), law.cdf, getattr(law, "sf", None) or law.ccdf
    z = np.r_[special.ndtri(TAILS), -special.ndtri(TAILS), special.ndtri(np.random.default_rng(0).random(points))]
    z = z.astype(dtype)
    x = np.asarray(jax.jit(jax.vmap(flatten_laws(law)[0][0]._from_normal))(z))
    is_whole, x, z = x.dtype.kind == "i", x.astype(float), z.astype(float)
    slack = 4 * np.spacing(np.abs(x).astype(dtype)).astype(float)
    low, high = (x - 1, x) if is_whole else (x - slack, x + slack)
    least, most = np.where(z < 0, [cdf(low), cdf(high)], [sf(high), sf(low)])
    wanted = special.ndtr(-np.abs(z))
    missed = np.maximum(np.maximum(least - wanted, wanted - most), 0)
    return missed.max(), (missed / wanted)[: 2 * len(TAILS)].max()
