"""How the builders' loops carry and add their numbers."""

from collections.abc import Iterable
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax

MaybeTraced = TypeVar("MaybeTraced", int, jax.Array)
"""A level or a count, which is traced where one kernel serves all levels."""
Unstacked: TypeAlias = jax.Array | tuple[jax.Array, ...]
"""A scalar or a vector as a loop carries it. A short vector is a tuple of scalars."""

MAX_UNSTACKED = 8
"""A vector of up to this many numbers is carried as scalars, so that the batch axis is the one that is vectorised."""


def unstack(x: jax.Array) -> Unstacked:
    """Return a short vector as a tuple of scalars, and a scalar or a long vector as it is."""
    return tuple(x) if x.ndim and len(x) <= MAX_UNSTACKED else x


def stack(x: Unstacked) -> jax.Array:
    """Return the array that :func:`unstack` was given."""
    return jnp.stack(x) if isinstance(x, tuple) else x


def array_sum(terms: Iterable[jax.Array]) -> jax.Array:
    """Return Python's ``sum`` of one or more arrays. A type checker would allow for the 0 that it starts from."""
    return cast(jax.Array, sum(terms))


def compensated_sum(total: jax.Array, term: jax.Array, lost: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return ``total + term + lost``, and what rounding takes from that. It is one step of Kahan's summation."""
    term = term + lost
    new_total = total + term
    lost = lax.stop_gradient(term - (new_total - total))
    return new_total, jnp.where(jnp.isfinite(lost), lost, 0)
