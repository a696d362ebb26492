"""Reaction networks by tau-leaping, with the split coupling."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.argument_checks import positive, require_functions, whole
from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Args, Array, Function, Level, PyTree
from jaxmlmc.model import Model
from jaxmlmc.models import scalar_evaluation
from jaxmlmc.random.counts import poisson
from jaxmlmc.random.sample_keys import key_data

_MOST_FIRINGS = 2e9  # expected of one reaction in one leap: the largest rate that ``poisson`` takes
# A given count may be this far from a whole number, relative to its size, as a product in float32 is. Needed by
# test_a_start_that_was_computed_in_floats_is_rounded.
_ROUNDING = 1e-6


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
        x0: The first counts, one for each species; or a function of ``args`` that gives them, which are then
            rounded. Counts of 2**31 and more need JAX's 64-bit types.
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
    _fault = (
        "In a reaction network, a negative propensity does that. So does a count that passes 2**31, which needs "
        'jax.config.update("jax_enable_x64", True), and a reaction that fires 2e9 times in one leap, which needs more '
        "steps."
    )


def _whole_numbers(name: str, given: Array) -> np.ndarray:
    array = np.asarray(given)
    is_number = array.dtype.kind in "iuf" and (np.abs(array) < 2.0**63).all()
    if not is_number or (np.abs(array - np.round(array)) > np.minimum(_ROUNDING * np.abs(array), 0.25)).any():
        raise ValueError(f"{name} must hold whole numbers below 2**63, got {given!r}")
    return np.round(array).astype(np.int64)


def _as_counts(name: str, given: Array) -> tuple[Array, Array]:
    """Return the nearest whole numbers in JAX's integer type, and whether they fit. Known ones that do not raise."""
    counts = np.iinfo(jax.dtypes.canonicalize_dtype(int))
    xp = jnp if is_traced(given) else np
    array = xp.asarray(given)
    array = xp.round(array) if jnp.issubdtype(array.dtype, jnp.floating) else array
    fits = (xp.abs(array.astype(float)) < float(counts.max)).all()
    if xp is np and not fits:
        raise ValueError(
            f"{name} holds {array.ravel()[np.abs(array).argmax()]}, but the counts of a reaction network are "
            f'{counts.bits}-bit integers. They have 64 bits after jax.config.update("jax_enable_x64", True)'
        )
    return array.astype(counts.dtype), fits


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
        x0, fits = _as_counts("x0", self.x0(*args) if callable(self.x0) else self.x0)
        _require_shape(x0, self.changes)
        columns = _as_counts("changes", self.changes)[0].reshape(len(self.changes), -1).T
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

        rates = functools.partial(scalar_evaluation.apart, rates_at)

        def leap(i: Array, paths: tuple) -> tuple:
            """The coarse path keeps its rates for two leaps of the fine one, and is held at zero only after both."""
            fine, coarse, frozen, is_valid = paths
            own, is_first = rates(fine), i % 2 == 0
            other = own if is_alone else [jnp.where(is_first, *x) for x in zip(rates(coarse), frozen, strict=True)]
            means = own if is_alone else [*map(jnp.minimum, own, other), *map(jnp.abs, map(jnp.subtract, own, other))]
            fired = list(poisson(jnp.stack([high, low]), jnp.stack(means), index=i))
            each = list(zip(own, other, fired, fired[-size:], strict=False))
            fine, fine_fits = _fired(fine, columns, [n + more * (a > b) for a, b, n, more in each])
            coarse, coarse_fits = _fired(coarse, columns, [n + more * (a < b) for a, b, n, more in each])
            fine = tuple(jnp.maximum(x, 0) for x in fine)
            coarse = tuple(jnp.where(is_first, x, jnp.maximum(x, 0)) for x in coarse)
            is_drawn = (functools.reduce(jnp.minimum, fired) >= 0) & (
                functools.reduce(jnp.maximum, [*own, *other]) <= _MOST_FIRINGS
            )
            return fine, coarse, tuple(other), is_valid & is_drawn & fine_fits & (coarse_fits | is_alone)

        start = tuple(jnp.asarray(x0).reshape(-1))
        first = start, start, tuple(rates(start)), jnp.asarray(fits)
        fine, coarse, _, is_valid = lax.fori_loop(0, self.size(level), leap, first)
        fine, coarse = (self.payoff(shaped(state), *args) for state in (fine, coarse))
        return jax.tree.map(lambda y: jnp.where(is_valid, y, jnp.nan), (fine, coarse))


def _fired(state: tuple, columns: np.ndarray, firings: list[jax.Array]) -> tuple[tuple, Array]:
    """Return the counts after these firings, and whether they fit their type. Floats show where integers would wrap."""

    def after(dtype: np.dtype) -> tuple:
        return tuple(
            x.astype(dtype) + sum(int(n) * firings[j].astype(dtype) for j, n in enumerate(column) if n)
            for x, column in zip(state, columns, strict=True)
        )

    largest = functools.reduce(jnp.maximum, map(jnp.abs, after(np.dtype(np.float32))))
    return after(columns.dtype), largest < float(np.iinfo(columns.dtype).max) * (1 - _ROUNDING)
