"""Reaction networks by tau-leaping, with the split coupling of Anderson and Higham (2012)."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.argument_checks import positive, require_functions, whole
from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Args, Array, ArrayLike, Function, PyTree
from jaxmlmc.model import Model
from jaxmlmc.models import scalar_evaluation
from jaxmlmc.models.loop_values import MaybeTraced
from jaxmlmc.random.counts import poisson
from jaxmlmc.random.sample_keys import key_data

_MAX_MEAN_FIRINGS = 2e9
"""The most firings that may be expected of one reaction in one leap. It is the largest rate that ``poisson`` takes."""
_ROUNDING = 1e-6
"""A given count may be this far from a whole number, relative to its size, as a product in float32 is.

Needed by ``test_a_start_that_was_computed_in_floats_is_rounded``.
"""

_State: TypeAlias = tuple[jax.Array, ...]
"""The count of each species. The counts are kept apart, so that each stays contiguous over a batch."""


def reactions(
    propensities: Function,
    changes: ArrayLike,
    x0: ArrayLike | Function,
    payoff: Function,
    *,
    t1: float = 1.0,
    steps: int = 1,
) -> Model:
    """Return the model of ``payoff(X(t1))`` for a network whose reaction ``j`` adds ``changes[j]`` to the counts ``X``.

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
        x0 = _whole_numbers("x0", x0)
        _require_count_for_each_species(x0, changes)
        if (x0 < 0).any():
            raise ValueError(f"x0 must not be negative, got {x0}")
    network = _Network(propensities, changes, x0, payoff, positive("t1", t1), whole("steps", steps, 1))
    return _Reactions(None, coupled=network.pair, cost=network.leaps_at, traced_level=True)


class _Reactions(Model):
    """The model of a reaction network, which knows why its samples may be NaN."""

    _fault = (
        "In a reaction network, a negative propensity causes this. So does a count that passes 2**31, which needs "
        'jax.config.update("jax_enable_x64", True), and a reaction that fires 2e9 times in one leap, which needs more '
        "steps."
    )


def _whole_numbers(name: str, given: ArrayLike) -> np.ndarray:
    """Return ``given`` as 64-bit integers. Raise unless it holds such whole numbers, up to rounding."""
    array = np.asarray(given)
    are_numbers = array.dtype.kind in "iuf" and (np.abs(array) < 2.0**63).all()
    if not are_numbers or (np.abs(array - np.round(array)) > np.minimum(_ROUNDING * np.abs(array), 0.25)).any():
        raise ValueError(f"{name} must hold whole numbers below 2**63, got {given!r}")
    return np.round(array).astype(np.int64)


def _as_counts(name: str, given: ArrayLike) -> tuple[Array, Array]:
    """Return the nearest whole numbers in JAX's integer type, and whether they all fit it.

    Raise if numbers that are not traced do not fit.
    """
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(int))
    xp = jnp if is_traced(given) else np
    array = xp.asarray(given)
    if jnp.issubdtype(array.dtype, jnp.floating):
        array = xp.round(array)
    fits = (xp.abs(array.astype(float)) < float(limits.max)).all()
    if xp is np and not fits:
        raise ValueError(
            f"{name} holds {array.ravel()[np.abs(array).argmax()]}, but the counts of a reaction network are "
            f'{limits.bits}-bit integers. They have 64 bits after jax.config.update("jax_enable_x64", True)'
        )
    return array.astype(limits.dtype), fits


def _require_count_for_each_species(x0: Array, changes: np.ndarray) -> None:
    species = changes[0].size
    if x0.size != species or x0.ndim > 1:
        raise ValueError(f"x0 has the shape {x0.shape}, but changes has {species} columns: one for each species")


@dataclasses.dataclass(frozen=True, eq=False)
class _Network:
    """The arguments of :func:`reactions`. Its methods make up the model."""

    propensities: Function
    changes: np.ndarray
    x0: ArrayLike | Function
    payoff: Function
    t1: float
    steps: int

    def leaps_at(self, level: MaybeTraced) -> MaybeTraced:
        """Return the number of leaps of a path on ``level``."""
        return self.steps * 2**level

    def pair(self, key: jax.Array, level: MaybeTraced, *args: Args) -> tuple[PyTree, PyTree]:
        """Return the payoffs of a fine and a coarse path. They are NaN if a rate or a count was out of its range."""
        leaper = _Leaper(self, key, level, args)
        start = leaper.start()
        end = lax.fori_loop(0, self.leaps_at(level), leaper.leap, start)
        fine = self.payoff(leaper.as_array(end.fine), *args)
        coarse = self.payoff(leaper.as_array(end.coarse), *args)
        return jax.tree.map(lambda y: jnp.where(end.is_valid, y, jnp.nan), (fine, coarse))


class _CoupledStates(NamedTuple):
    """A fine and a coarse path between two leaps of the fine one.

    Attributes:
        fine: The state of the fine path.
        coarse: The state of the coarse path.
        coarse_means: The coarse path's expected firings of each reaction in one fine leap.
        is_valid: Whether all rates and counts have kept within their ranges.
    """

    fine: _State
    coarse: _State
    coarse_means: tuple[jax.Array, ...]
    is_valid: jax.Array


class _Leaper:
    """Takes the leaps of a fine and a coarse path of a network, for one key, level and ``args``."""

    def __init__(self, network: _Network, key: jax.Array, level: MaybeTraced, args: tuple[Args, ...]) -> None:
        self._propensities = network.propensities
        self._args = args
        self._x0, self._x0_fits = _as_counts("x0", network.x0(*args) if callable(network.x0) else network.x0)
        _require_count_for_each_species(self._x0, network.changes)
        self._reactions = len(network.changes)
        changes, _ = _as_counts("changes", network.changes)
        self._changes_by_species = changes.reshape(self._reactions, -1).T
        self._high, self._low = key_data(key)
        self._dt = network.t1 / jnp.asarray(network.leaps_at(level), float)
        self._is_level_zero = isinstance(level, int) and level == 0

    def as_array(self, state: _State) -> jax.Array:
        """Return a state as the user's functions take it: as floats, in the shape of ``x0``."""
        return jnp.stack(state).reshape(self._x0.shape).astype(float)

    def start(self) -> _CoupledStates:
        """Return both paths at time 0."""
        state = tuple(jnp.asarray(self._x0).reshape(-1))
        return _CoupledStates(state, state, tuple(self._mean_firings(state)), jnp.asarray(self._x0_fits))

    def leap(self, i: jax.Array, paths: _CoupledStates) -> _CoupledStates:
        """Return both paths after leap ``i`` of the fine one.

        The coarse path keeps its rates for two leaps of the fine one, and is held at zero only after both. Both paths
        take the firings at the lesser of their two rates, and the one with the greater rate takes the extra ones too.
        """
        fine_means = self._mean_firings(paths.fine)
        starts_coarse_leap = i % 2 == 0
        if self._is_level_zero:  # There is no coarse path, so nothing is split.
            coarse_means = fine_means
            means = fine_means
        else:
            new_and_old = zip(self._mean_firings(paths.coarse), paths.coarse_means, strict=True)
            coarse_means = [jnp.where(starts_coarse_leap, new, old) for new, old in new_and_old]
            means = _split_means(fine_means, coarse_means)
        firings = list(poisson(jnp.stack([self._high, self._low]), jnp.stack(means), index=i))
        shared = firings[: self._reactions]
        extra = firings[-self._reactions :]

        fine_is_faster = map(jnp.greater, fine_means, coarse_means)
        fine, fine_fits = self._after_firings(paths.fine, _own_firings(shared, extra, fine_is_faster))
        coarse_is_faster = map(jnp.less, fine_means, coarse_means)
        coarse, coarse_fits = self._after_firings(paths.coarse, _own_firings(shared, extra, coarse_is_faster))
        fine = tuple(jnp.maximum(count, 0) for count in fine)
        coarse = tuple(jnp.where(starts_coarse_leap, count, jnp.maximum(count, 0)) for count in coarse)

        no_rate_is_negative = functools.reduce(jnp.minimum, firings) >= 0  # A negative or NaN rate gives -1 firings.
        no_rate_is_too_large = functools.reduce(jnp.maximum, [*fine_means, *coarse_means]) <= _MAX_MEAN_FIRINGS
        rates_are_valid = no_rate_is_negative & no_rate_is_too_large
        is_valid = paths.is_valid & rates_are_valid & fine_fits & (coarse_fits | self._is_level_zero)
        return _CoupledStates(fine, coarse, tuple(coarse_means), is_valid)

    def _mean_firings(self, state: _State) -> list[jax.Array]:
        """Return the expected firings of each reaction in one fine leap from ``state``."""

        def on_arrays(state: _State) -> list[jax.Array]:
            rates = jnp.asarray(self._propensities(self.as_array(state), *self._args), float)
            if rates.size != self._reactions or rates.ndim > 1:
                raise ValueError(
                    f"propensities gives the shape {rates.shape}, but changes has {self._reactions} reactions"
                )
            return list(rates.reshape(self._reactions) * self._dt)

        return scalar_evaluation.apart(on_arrays, state)

    def _after_firings(self, state: _State, firings: Sequence[jax.Array]) -> tuple[_State, jax.Array]:
        """Return the counts after each reaction has fired so often, and whether they fit their integer type."""

        def counts_in(dtype: np.dtype) -> _State:
            return tuple(
                count.astype(dtype)
                + sum(
                    int(change) * fired.astype(dtype) for change, fired in zip(changes, firings, strict=True) if change
                )
                for count, changes in zip(state, self._changes_by_species, strict=True)
            )

        # Floats show where integers would wrap round.
        largest = functools.reduce(jnp.maximum, map(jnp.abs, counts_in(np.dtype(np.float32))))
        integer_type = self._changes_by_species.dtype
        return counts_in(integer_type), largest < float(np.iinfo(integer_type).max) * (1 - _ROUNDING)


def _split_means(fine: Sequence[jax.Array], coarse: Sequence[jax.Array]) -> list[jax.Array]:
    """Return the means of the firings that both paths share, for each reaction, and then those of the extra ones."""
    shared = [jnp.minimum(a, b) for a, b in zip(fine, coarse, strict=True)]
    extra = [jnp.abs(jnp.subtract(a, b)) for a, b in zip(fine, coarse, strict=True)]
    return [*shared, *extra]


def _own_firings(
    shared: Sequence[jax.Array], extra: Sequence[jax.Array], is_faster: Iterable[jax.Array]
) -> list[jax.Array]:
    """Return a path's firings of each reaction: the shared ones, and the extra ones where its rate is the greater."""
    return [both + more * takes_more for both, more, takes_more in zip(shared, extra, is_faster, strict=True)]
