"""Brownian paths that are the same path at every resolution."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import DTypeLike

from jaxmlmc.common.argument_checks import whole
from jaxmlmc.common.types import ArrayLike, Key
from jaxmlmc.random.draws import as_shape, path_noise


def brownian(
    key: Key,
    level: int,
    *,
    steps: int = 1,
    t1: ArrayLike = 1.0,
    refinement: int = 2,
    shape: int | Sequence[int] = (),
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """Return the increments of one Brownian path over ``steps * refinement**level`` equal steps of ``[0, t1]``.

    Each level fills in the one before with Brownian bridges, so the increments of a level add up, in groups of
    ``refinement``, to those of the level below.

    Args:
        key: Any JAX key. It names the path.
        level: How many times the first grid is refined.
        steps: Number of steps at level 0.
        t1: Length of the time interval.
        refinement: Number of steps that each step is split into.
        shape: Shape of one increment, for several independent motions.
        dtype: A floating type; JAX's default if ``None``.

    Returns:
        An array of shape ``(steps * refinement**level, *shape)``.

    Example:
        >>> key = jax.random.key(0)
        >>> fine, coarse = brownian(key, 3), brownian(key, 2)
        >>> bool(jnp.allclose(fine.reshape(4, 2).sum(1), coarse, atol=1e-6))
        True
    """
    steps = whole("steps", steps, 1)
    refinement = whole("refinement", refinement, 2)
    fine_steps = steps * refinement ** whole("level", level)
    noise = path_noise(key, (fine_steps, *as_shape(shape)), dtype)
    unit_increments = bridge(noise, steps, refinement)
    dt = jnp.asarray(t1, noise.dtype) / fine_steps
    return unit_increments * jnp.sqrt(dt)


def bridge(noise: jax.Array, steps: int, refinement: int) -> jax.Array:
    """Rotate standard normals, ordered from coarse to fine, into standard normal increments in time order.

    ``noise`` and the result have the shape ``(steps * refinement**level, ...)``. The first ``steps`` numbers are the
    increments on level 0, and each further level takes as many new numbers as it adds steps.
    """
    return bridge_p.bind(noise, steps=steps, refinement=refinement)


def helmert(n: int) -> np.ndarray:
    """Return Helmert's matrix of shape ``(n, n)``, which is orthogonal and has a constant first row."""
    rows = [np.full(n, 1 / math.sqrt(n))]
    rows += [np.r_[np.ones(k), -k, np.zeros(n - k - 1)] / math.sqrt(k * (k + 1)) for k in range(1, n)]
    return np.array(rows)


@functools.partial(jax.jit, static_argnames=("steps", "refinement"))
def _refine(noise: jax.Array, steps: int, refinement: int) -> jax.Array:
    """Compute :func:`bridge`, one level at a time.

    A step's increment and ``refinement - 1`` new normal numbers weight the rows of Helmert's matrix, and the sum holds
    the increments of the steps that it is split into.
    """
    trailing_axes = (1,) * (noise.ndim - 1)
    basis = helmert(refinement).astype(noise.dtype).reshape(refinement, 1, refinement, *trailing_axes)
    increments = noise[:steps]
    while len(increments) < len(noise):
        n = len(increments)
        weights = [increments, *(noise[k * n : (k + 1) * n] for k in range(1, refinement))]
        split = sum(row * weight[:, None] for row, weight in zip(basis, weights, strict=True))
        increments = jnp.reshape(split, (n * refinement, *noise.shape[1:]))
    return increments


def _batching_rule(operands: Sequence[jax.Array], axes: Sequence[int], **grid: int) -> tuple[jax.Array, int]:
    """Apply ``bridge_p`` with the batch axis last, so that every stage works on whole vector registers."""
    noise = jnp.moveaxis(operands[0], axes[0], -1)
    return bridge_p.bind(noise, **grid), noise.ndim - 1


def _transpose_rule(cotangent: jax.Array, _noise: object, **grid: int) -> tuple[jax.Array]:
    """Return the cotangent of the noise, from that of the increments."""
    return jax.linear_transpose(functools.partial(_refine, **grid), cotangent)(cotangent)


bridge_p = Primitive("jaxmlmc_bridge")
""":func:`bridge` as one operation at any level, so that a traced model shows where its path comes from."""
bridge_p.def_impl(_refine)
bridge_p.def_abstract_eval(lambda noise, **grid: noise)
batching.primitive_batchers[bridge_p] = _batching_rule
ad.deflinear2(bridge_p, _transpose_rule)
mlir.register_lowering(bridge_p, mlir.lower_fun(_refine, multiple_results=False))
