"""Reaction networks by tau-leaping, with the split coupling."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.checks import positive, require_functions, whole
from jaxmlmc.common.types import Args, Array, Function, Level, PyTree
from jaxmlmc.model import Model
from jaxmlmc.models import scalars
from jaxmlmc.random.counts import poisson
from jaxmlmc.random.keys import key_data


def reactions(
    propensities: Function, changes: Array, x0: Array, payoff: Function, *, t1: float = 1.0, steps: int = 1
) -> Model:
    """The model of ``payoff(X(t1))`` for a network in which reaction ``j`` adds ``changes[j]`` to the counts ``X``.

    Level ``l`` takes ``steps * 2**l`` leaps, and that is its cost. Two levels share the firings at the lesser of their
    rates, and only the rest are drawn apart. A leap that would take a count below zero leaves it at zero. If the
    estimator is given ``args``, each function here gets them as its last argument.

    Args:
        propensities: ``propensities(x)`` gives the rate of each reaction. ``x`` holds whole numbers, as floats. A
            negative rate makes the sample NaN.
        changes: Whole numbers, with a row for each reaction and a column for each species.
        x0: The first counts, one for each species; or a function of ``args`` that gives them.
        payoff: ``payoff(x)``. It may return any pytree.
        t1: The final time.
        steps: Number of leaps at level 0.

    Example:
        >>> import jaxmlmc as ml
        >>> births = reactions(lambda x: jnp.array([10.0, x[0]]), [[1], [-1]], [0], lambda x: x[0], steps=4)
        >>> print(f"{ml.mlmc(births, jax.random.key(0), rmse=0.02).value:.0f}")  # 10 (1 - exp(-1))
        6

    Reference:
        Anderson and Higham (2012), *Multilevel Monte Carlo for continuous time Markov chains, with applications in
        biochemical kinetics*.
    """
    require_functions(propensities=propensities, payoff=payoff)
    changes = _whole_numbers("changes", changes)
    if changes.ndim not in (1, 2) or not changes.size:
        raise ValueError(
            f"changes must have a row for each reaction and a column for each species, got {changes.shape}"
        )
    if not callable(x0):
        _require_shape(x0 := _whole_numbers("x0", x0), changes)
        if (x0 < 0).any():
            raise ValueError(f"x0 must not be negative, got {x0}")
    network = _Network(propensities, changes, x0, payoff, positive("t1", t1), whole("steps", steps, 1))
    return _Reactions(None, coupled=network.pair, cost=network.size, traced_level=True)


class _Reactions(Model):
    _fault = "In a reaction network, a negative propensity does that."


def _whole_numbers(name: str, given: Array) -> np.ndarray:
    array = np.asarray(given)
    if array.dtype.kind not in "iuf" or not (np.isfinite(array) & (array == np.round(array))).all():
        raise ValueError(f"{name} must hold whole numbers, got {given!r}")
    return array.astype(np.int32)


def _require_shape(x0: Array, changes: np.ndarray) -> None:
    if x0.size != changes[0].size or x0.ndim > 1:
        raise ValueError(
            f"x0 has the shape {x0.shape}, but changes has {changes[0].size} columns: one for each species"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _Network:
    """A state is a tuple with a count for each species, so that each stays contiguous over a batch."""

    propensities: Function
    changes: np.ndarray
    x0: Array
    payoff: Function
    t1: float
    steps: int

    def size(self, level: Level) -> Array:
        return self.steps * 2**level

    def pair(self, key: jax.Array, level: Level, *args: Args) -> tuple[PyTree, PyTree]:
        _require_shape(x0 := jnp.asarray(self.x0(*args) if callable(self.x0) else self.x0), self.changes)
        high, low = key_data(key)
        dt = self.t1 / jnp.asarray(self.size(level), float)
        size = len(self.changes)
        is_alone = isinstance(level, int) and level == 0

        def shaped(state: tuple) -> jax.Array:
            return jnp.stack(state).reshape(x0.shape).astype(float)

        def rates_at(state: tuple) -> list[jax.Array]:
            found = jnp.asarray(self.propensities(shaped(state), *args), float)
            if found.size != size or found.ndim > 1:
                raise ValueError(f"propensities gives the shape {found.shape}, but changes has {size} reactions")
            return list(found.reshape(size) * dt)

        rates = functools.partial(scalars.apart, rates_at)

        def leap(i: Array, paths: tuple) -> tuple:
            """The coarse path keeps its rates for two leaps of the fine one, and is held at zero only after both."""
            fine, coarse, frozen, is_valid = paths
            own, is_first = rates(fine), i % 2 == 0
            other = own if is_alone else [jnp.where(is_first, *x) for x in zip(rates(coarse), frozen, strict=True)]
            means = own if is_alone else [*map(jnp.minimum, own, other), *map(jnp.abs, map(jnp.subtract, own, other))]
            fired = list(poisson(jnp.stack([high, low]), jnp.stack(means), index=i))
            each = list(zip(own, other, fired, fired[-size:], strict=False))
            fine = tuple(jnp.maximum(x, 0) for x in self._fired(fine, [n + more * (a > b) for a, b, n, more in each]))
            coarse = self._fired(coarse, [n + more * (a < b) for a, b, n, more in each])
            coarse = tuple(jnp.where(is_first, x, jnp.maximum(x, 0)) for x in coarse)
            return fine, coarse, tuple(other), is_valid & (functools.reduce(jnp.minimum, fired) >= 0)

        start = tuple(x0.astype(np.int32).reshape(-1))
        fine, coarse, _, is_valid = lax.fori_loop(0, self.size(level), leap, (start, start, tuple(rates(start)), True))
        fine, coarse = (self.payoff(shaped(state), *args) for state in (fine, coarse))
        return jax.tree.map(lambda y: jnp.where(is_valid, y, jnp.nan), (fine, coarse))

    def _fired(self, state: tuple, counts: list[jax.Array]) -> list[jax.Array]:
        columns = self.changes.reshape(len(self.changes), -1).T
        return [
            x + sum(n * counts[j] for j, n in enumerate(column) if n) for x, column in zip(state, columns, strict=True)
        ]
