"""The law of the stopping index ``N``: the variance and cost that it gives, and the laws that make their product least.

A law is an array of probability masses with one axis per direction. ``F[a] = P(N >= a)``, and one draw is
``Z = sum over a <= N of D[a] / F[a]``.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.allocation import pool
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.minimise import minimise

_STEPS, _LEARNING_RATE = 400, 0.25  # bring the work within a part in a thousand of its least
_RANK, _PAIRS = 4, 64  # what the optimiser keeps of the means of many entries, and of the correlated indices
_BLOCK = 2**29  # NumPy's hypergeometric draws need fewer than 1e9 items


class Increments(NamedTuple):
    """Moments of the differences ``D[a]`` on a box of indices. The last axis runs over the entries of the output.

    Attributes:
        mean: Shape ``(*box, entries)``. Its value at index 0 is ignored, since that term is in every draw.
        variance: Shape ``(*box, entries)``.
        cost: Shape ``box``: what each term adds to the cost of a draw.
        linked: Shape ``(k, ndim)``: indices whose terms are correlated. None are, in the independent sum.
        covariance: Shape ``(k, k, entries)``: between those, with zeros on the diagonal.
    """

    mean: Array
    variance: Array
    cost: Array
    linked: Array
    covariance: Array

    def total(self, weights: np.ndarray) -> "Increments":
        """Moments whose variances add up, under any law, to the weighted sum of the entries' variances."""
        mean = (self.mean * np.sqrt(weights)).reshape(-1, len(weights))
        mean[0] = 0
        if len(weights) > _RANK:
            mean = mean @ np.linalg.svd(mean, full_matrices=False)[2][:_RANK].T
        first = np.eye(1, mean.shape[1])[0]
        variance, covariance = ((x @ weights)[..., None] * first for x in (self.variance, self.covariance))
        return self._replace(mean=mean.reshape(variance.shape), variance=variance, covariance=covariance)


def accumulated(table: Array, ndim: int, *, reverse: bool = False) -> Array:
    """Sums over all indices below each, or above it. In JAX a matrix product compiles faster than ``cumsum``."""
    for axis in range(ndim):
        if namespace(table) is np:
            table = np.flip(np.flip(table, axis).cumsum(axis), axis) if reverse else table.cumsum(axis)
        else:
            ones = np.tri(table.shape[axis])
            table = jnp.moveaxis(jnp.tensordot(ones.T if reverse else ones, table, (1, axis)), 0, axis)
    return table


def survival(masses: Array) -> Array:
    return accumulated(masses, masses.ndim, reverse=True)


def masses_of(reach: np.ndarray) -> np.ndarray:
    """The inverse of :func:`survival`."""
    for axis in range(reach.ndim):
        reach = -np.diff(reach, axis=axis, append=0)
    return reach


def conditional_means(masses: Array, mean: Array) -> tuple[Array, Array]:
    """``E(Z | N)`` for each ``N``, and ``E Z``, both without the term at index 0."""
    xp, reach = namespace(masses), survival(masses)[..., None]
    mean = xp.where((np.indices(masses.shape).sum(0) > 0)[..., None] & (reach > 0), mean, 0)
    return accumulated(divide(mean, reach), masses.ndim), mean.sum(tuple(range(masses.ndim)))


def variance(masses: Array, terms: Increments) -> Array:
    """The variance of one draw, for each entry: ``sum(E(D[a] D[b]) F[max(a, b)] / (F[a] F[b])) - (E Z)**2``.

    The part that the means make is the variance of ``E(Z | N)``, which needs no double sum and does not cancel.
    """
    xp = namespace(masses)
    reach = survival(masses)
    cells = tuple(range(masses.ndim))
    given, mean = conditional_means(masses, terms.mean)
    own = divide(terms.variance, reach[..., None]) + masses[..., None] * (given - mean) ** 2
    each = reach[tuple(terms.linked.T)]
    both = reach[tuple(xp.maximum(part[:, None], part[None]) for part in terms.linked.T)]
    return own.sum(cells) + (terms.covariance * divide(both, each[:, None] * each[None])[..., None]).sum((0, 1))


def expected_cost(masses: Array, terms: Increments) -> Array:
    return (survival(masses) * terms.cost).sum()


def work(masses: Array, terms: Increments) -> Array:
    """Variance, summed over the entries, times expected cost: the squared error that a unit of budget leaves."""
    return variance(masses, terms).sum() * expected_cost(masses, terms)


def shells(terms: Increments, shell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``mu`` and ``t`` for a law that depends on ``shell[a]`` only: its work is ``sum(mu / F) * sum(t * F)``."""
    size, flat = shell.max() + 1, shell.ravel()

    def by_shell(table: np.ndarray) -> np.ndarray:
        return np.bincount(flat, table.ravel(), size)

    means = np.stack([by_shell(column * (np.arange(flat.size) > 0)) for column in terms.mean.reshape(flat.size, -1).T])
    rest = np.c_[np.cumsum(means[:, ::-1], axis=1)[:, ::-1], np.zeros(len(means))]
    from_means = means * (rest[:, :-1] + rest[:, 1:])
    from_means[:, 0] -= rest[:, 0] ** 2
    at = shell[tuple(terms.linked.T)]
    crossed = np.bincount(np.minimum.outer(at, at).ravel(), terms.covariance.sum(-1).ravel(), size)
    return by_shell(terms.variance.sum(-1)) + from_means.sum(0) + crossed, by_shell(terms.cost)


def best_chain(mu: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The masses whose ``F`` minimises ``sum(mu / F) * sum(cost * F)``: ``sqrt(mu / cost)``, pooled until it falls."""
    ratio = pool(mu, cost)
    if not ratio[-1] > 0:  # only estimates that contradict one another can make a tail's variance negative
        ratio = pool(np.maximum(np.abs(mu), 1e-200), cost)
    return np.abs(masses_of(np.sqrt(ratio / ratio[0])))


def on_diagonal(chain: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The law of ``(K, ..., K)``, held within the box, from the masses of ``K``."""
    masses = np.zeros(shape)
    np.add.at(masses, tuple(np.minimum(np.arange(len(chain)), n - 1) for n in shape), chain)
    return masses


def diagonal_law(terms: Increments) -> np.ndarray:
    """The best law whose components are equal."""
    return on_diagonal(best_chain(*shells(terms, np.indices(terms.cost.shape).max(0))), terms.cost.shape)


def axis_laws(terms: Increments) -> list[np.ndarray]:
    """Independent components, each the best for its own axis. It is near the best product law, in closed form."""
    shape, laws = terms.cost.shape, []
    for i in range(len(shape)):
        axis = tuple(slice(None) if j == i else 0 for j in range(len(shape)))
        mean, spread, cost = (x[axis] for x in terms[:3])
        alone = Increments(mean, spread, cost, np.zeros((0, 1), int), terms.covariance[:0, :0])
        laws.append(best_chain(*shells(alone, np.arange(shape[i]))))
    return laws


def outer(factors: Sequence[Array]) -> Array:
    return functools.reduce(lambda a, b: a[..., None] * b.reshape((1,) * a.ndim + b.shape), factors)


def optimise(start: list[np.ndarray], terms: Increments) -> np.ndarray:
    """The law of least work that is an outer product of arrays of masses, from ``start`` on.

    One array makes it the general law, and one for each direction the product law. Each is a softmax, so that every
    step of the descent is a true law.
    """
    logits = [np.log(masses + 0.02 * survival(masses) + 1e-250) for masses in start]
    if padding := (_PAIRS - len(terms.linked) if len(terms.linked) else 0):
        linked = np.pad(terms.linked, ((0, max(padding, 0)), (0, 0)))[:_PAIRS]
        covariance = np.pad(terms.covariance, [(0, max(padding, 0))] * 2 + [(0, 0)])[:_PAIRS, :_PAIRS]
        terms = terms._replace(linked=linked, covariance=covariance)
    with jax.enable_x64(True):  # F spans far more than the range of float32
        masses = np.asarray(_descend(logits, terms))
    return masses / masses.sum()


@jax.jit
def _descend(logits: list[Array], terms: Increments) -> Array:
    def law(logits: list[Array]) -> Array:
        return outer([jax.nn.softmax(x, axis=None) for x in logits])

    # Adam's epsilon leaves the far tail, whose gradient is below it, as geometric as it started.
    return law(minimise(lambda x: jnp.log(work(law(x), terms)), logits, _STEPS, _LEARNING_RATE, b2=0.95, eps=1e-7))


def best_law(terms: Increments, family: str, *, rough: bool = False) -> np.ndarray:
    """The law of least work in a family. With ``rough``, the best of its members that have a closed form."""
    if family == "diagonal" or sum(n > 1 for n in terms.cost.shape) < 2:
        return diagonal_law(terms)
    axes = axis_laws(terms)
    found = [outer(axes), diagonal_law(terms)] if family == "general" else [outer(axes)]
    if not rough:
        found.append(optimise([outer(axes)] if family == "general" else axes, terms))
    scores = np.array([work(masses, terms) for masses in found])
    return found[np.where(scores > 0, scores, np.inf).argmin()]


def draw(masses: np.ndarray, seed: Sequence[int], fits: Callable[[np.ndarray], bool]) -> np.ndarray:
    """How often each index comes up in the longest start of one endless sequence of draws that ``fits``.

    The sequence depends on ``seed`` and the law alone. It is never written out: a block's counts are multinomial,
    and those of its first half are then hypergeometric, so a billion draws take thirty halvings.
    """
    order = np.argsort(masses.ravel(), kind="stable")  # rare indices first, since the last takes up any rounding
    taken, start = np.zeros(masses.shape, np.int64), 0
    while True:
        block = np.zeros(masses.size, np.int64)
        block[order] = np.random.default_rng([*seed, start, 0]).multinomial(_BLOCK, masses.ravel()[order])
        if not fits(taken + block.reshape(masses.shape)):
            break
        taken, start = taken + block.reshape(masses.shape), start + _BLOCK
    size = _BLOCK
    while size > 1:
        size = size // 2
        half = np.zeros_like(block)
        seen = np.flatnonzero(block)
        half[seen] = np.random.default_rng([*seed, start, size]).multivariate_hypergeometric(block[seen], size)
        if fits(taken + half.reshape(masses.shape)):
            taken = taken + half.reshape(masses.shape)
            start = start + size
            block = block - half
        else:
            block = half
    return taken
