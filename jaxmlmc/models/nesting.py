"""Nested expectations, with antithetic differences."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.argument_checks import require_functions, whole
from jaxmlmc.common.level_pairs import Coupling, average
from jaxmlmc.common.types import Args, Function, PyTree
from jaxmlmc.model import Model
from jaxmlmc.models.loop_values import MaybeTraced
from jaxmlmc.random.sample_keys import as_key, key_data

_INNER_SALT = np.uint32(0x85EBCA6B)
"""A change to the key. Any constant keeps the inner keys apart from the outer one."""
_BLOCK_FACTOR = 32
"""A block has this many times the inner draws of level 0. Its plain sum loses no more than a few roundings."""


def nested(outer: Function, inner: Function, payoff: Function, *, samples: int = 2) -> Model:
    """Return the model of ``payoff(x, E[y given x])``, where ``x = outer(key)`` and ``y = inner(key, x)``.

    Level ``l`` averages ``samples * 2**l`` inner draws, and that is its cost. Its correction is the payoff of all of
    them, less the mean of the payoffs of each half, which vanishes wherever the payoff is linear. Any other statistic
    is applied to each half before they are averaged, so ``ml.Quantile`` and ``ml.CVaR`` give the value at risk and the
    expected shortfall of the payoff. If the estimator is given ``args``, each function here gets them as its last
    argument.

    Args:
        outer: Draws the scenario, any pytree.
        inner: Draws one outcome within it, any pytree. Each call gets a key of its own.
        payoff: ``payoff(x, mean)``, where ``mean`` has the structure of ``y``. It may return any pytree.
        samples: Inner draws at level 0.

    Example:
        >>> import jaxmlmc as ml
        >>> model = nested(ml.random.normal, lambda key, x: x + ml.random.normal(key), lambda x, y: jnp.maximum(y, 0))
        >>> print(f"{ml.mlmc(model, jax.random.key(0), rmse=2e-3).value:.1f}")  # 1 / sqrt(2 pi)
        0.4

    Reference:
        Giles and Goda (2019), *Decision-making under uncertainty: using MLMC for efficient estimation of EVPPI*.
    """
    require_functions(outer=outer, inner=inner, payoff=payoff)
    problem = _Nested(outer, inner, payoff, whole("samples", samples, 1))
    coupled = Coupling(problem.averaged_pair, problem.two_pairs, is_antithetic=True)
    return Model(problem.single, coupled=coupled, cost=problem.draws_at, traced_level=True)


class _KahanSums(NamedTuple):
    """Sums of inner draws, and the ``excess`` that rounding has added to each."""

    totals: list[PyTree]
    excess: list[PyTree]


@dataclasses.dataclass(frozen=True, eq=False)
class _Nested:
    """The arguments of :func:`nested`. Its methods make up the model."""

    outer: Function
    inner: Function
    payoff: Function
    samples: int

    def draws_at(self, level: MaybeTraced) -> MaybeTraced:
        """Return the number of inner draws on ``level``."""
        return self.samples * 2**level

    def single(self, key: jax.Array, level: int, *args: Args) -> PyTree:
        """Return the payoff of the mean of all the inner draws of ``level``."""
        scenario = self.outer(key, *args)
        (mean,) = self._inner_means(key, scenario, args, count=self.draws_at(level), groups=1)
        return self.payoff(scenario, mean, *args)

    def averaged_pair(self, key: jax.Array, level: MaybeTraced, *args: Args) -> tuple[PyTree, PyTree]:
        """Return the payoff of all inner draws, and the mean of the payoffs of their two halves."""
        fine, first_half, _, second_half = self.two_pairs(key, level, *args)
        return fine, average(first_half, second_half)

    def two_pairs(self, key: jax.Array, level: MaybeTraced, *args: Args) -> tuple[PyTree, PyTree, PyTree, PyTree]:
        """Return the payoff of all inner draws paired with that of each half, as ``(all, first, all, second)``."""
        scenario = self.outer(key, *args)
        first_mean, second_mean = self._inner_means(key, scenario, args, count=self.draws_at(level - 1), groups=2)
        fine = self.payoff(scenario, average(first_mean, second_mean), *args)
        first_half = self.payoff(scenario, first_mean, *args)
        second_half = self.payoff(scenario, second_mean, *args)
        return fine, first_half, fine, second_half

    def _inner_means(
        self, key: jax.Array, scenario: PyTree, args: tuple[Args, ...], *, count: MaybeTraced, groups: int
    ) -> list[PyTree]:
        """Return the mean of each of ``groups`` successive groups of ``count`` inner draws.

        The draws are added in blocks, and the blocks by Kahan's summation, or float32 would drift.
        """
        high, low = key_data(key)
        max_block = self.samples * _BLOCK_FACTOR
        block_size = min(count, max_block) if isinstance(count, int) else jnp.minimum(count, max_block)

        def draw(number: int | jax.Array) -> PyTree:
            inner_key = as_key(high ^ _INNER_SALT, low + jnp.asarray(number, np.uint32))
            outcome = self.inner(inner_key, scenario, *args)
            return jax.tree.map(lambda y: jnp.asarray(y, jnp.result_type(y, float)), outcome)

        def add_block(block: jax.Array, sums: _KahanSums) -> _KahanSums:
            def add_draw(offset: jax.Array, block_sums: list[PyTree]) -> list[PyTree]:
                position = block * block_size + offset
                return jax.tree.map(jnp.add, block_sums, [draw(position + group * count) for group in range(groups)])

            block_sums = lax.fori_loop(0, block_size, add_draw, jax.tree.map(jnp.negative, sums.excess))
            totals = jax.tree.map(jnp.add, sums.totals, block_sums)
            excess = jax.tree.map(lambda new, old, term: (new - old) - term, totals, sums.totals, block_sums)
            return _KahanSums(totals, excess)

        zeros = [jax.tree.map(lambda y: jnp.zeros(y.shape, y.dtype), jax.eval_shape(draw, 0))] * groups
        sums = lax.fori_loop(0, count // block_size, add_block, _KahanSums(zeros, zeros))
        return jax.tree.map(lambda total: total / jnp.asarray(count, float), sums.totals)
