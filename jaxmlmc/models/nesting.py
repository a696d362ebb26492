"""Nested expectations, with antithetic differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.common.argument_checks import require_functions, whole
from jaxmlmc.common.level_pairs import Coupling, average
from jaxmlmc.common.types import Args, Array, Function, Level, PyTree
from jaxmlmc.model import Model
from jaxmlmc.random.sample_keys import as_key, key_data

_INNER = np.uint32(0x85EBCA6B)  # any constant keeps the inner keys apart from the outer one
_BLOCK = 32  # times the draws of level 0: a plain sum of so many loses no more than a few roundings


def nested(outer: Function, inner: Function, payoff: Function, *, samples: int = 2) -> Model:
    """The model of ``payoff(x, E[y given x])``, where ``x = outer(key)`` and ``y = inner(key, x)``.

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
    coupled = Coupling(problem.pair, problem.pairs, is_antithetic=True)
    return Model(problem.single, coupled=coupled, cost=problem.size, traced_level=True)


@dataclasses.dataclass(frozen=True, eq=False)
class _Nested:
    outer: Function
    inner: Function
    payoff: Function
    samples: int

    def size(self, level: Level) -> Array:
        return self.samples * 2**level

    def single(self, key: jax.Array, level: int, *args: Args) -> PyTree:
        x = self.outer(key, *args)
        return self.payoff(x, self._means(key, x, self.size(level), 1, args)[0], *args)

    def pair(self, key: jax.Array, level: Level, *args: Args) -> tuple[PyTree, PyTree]:
        fine, first, _, second = self.pairs(key, level, *args)
        return fine, average(first, second)

    def pairs(self, key: jax.Array, level: Level, *args: Args) -> tuple[PyTree, ...]:
        """Pair the payoff of all inner draws with that of each half of them."""
        x = self.outer(key, *args)
        halves = self._means(key, x, self.size(level - 1), 2, args)
        fine, first, second = (self.payoff(x, mean, *args) for mean in (average(*halves), *halves))
        return fine, first, fine, second

    def _means(self, key: jax.Array, x: PyTree, count: Array, parts: int, args: tuple) -> list[PyTree]:
        """Of successive runs of ``count`` inner draws. Sums of blocks are compensated, or float32 would drift."""
        high, low = key_data(key)

        def draw(i: Array) -> PyTree:
            own = as_key(high ^ _INNER, low + jnp.asarray(i, np.uint32))
            return jax.tree.map(lambda y: jnp.asarray(y, jnp.result_type(y, float)), self.inner(own, x, *args))

        def add(i: Array, sums: PyTree) -> PyTree:
            return jax.tree.map(jnp.add, sums, [draw(i + part * count) for part in range(parts)])

        def add_block(i: Array, sums: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            new = lax.fori_loop(0, block, lambda j, x: add(i * block + j, x), jax.tree.map(jnp.negative, sums[1]))
            total = jax.tree.map(jnp.add, sums[0], new)
            return total, jax.tree.map(lambda after, before, y: (after - before) - y, total, sums[0], new)

        block = (min if isinstance(count, int) else jnp.minimum)(count, self.samples * _BLOCK)
        zero = [jax.tree.map(lambda y: jnp.zeros(y.shape, y.dtype), jax.eval_shape(draw, 0))] * parts
        return jax.tree.map(
            lambda total: total / jnp.asarray(count, float),
            lax.fori_loop(0, count // block, add_block, (zero, zero))[0],
        )
