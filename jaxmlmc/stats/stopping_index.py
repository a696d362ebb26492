"""The law of the stopping index ``N``: the variance and cost that it gives, and the laws that make their product least.

Equation numbers are those of Crisan, Houssineau and Jasra (2017), *Unbiased multi-index Monte Carlo*. Let ``D[a]`` be
the mixed difference at the index ``a``, ``t[a]`` its cost, and ``F[a] = P(N >= a)`` the *survival function*. Then::

    Z = sum over a <= N of D[a] / F[a]                                      one draw, eq. 2
    E Z**2 = sum over a, b of E(D[a] D[b]) F[max(a, b)] / (F[a] F[b])       eq. 7
    work = Var(Z) * sum over a of t[a] F[a]                                 eq. 14a

A law is an array of probability ``masses`` on a box of indices, with one axis for each direction.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.allocation import pool
from jaxmlmc.stats.array_namespace import SameArray, divide, namespace
from jaxmlmc.stats.minimise import minimise

LawFamily = Literal["diagonal", "product", "general"]
"""The laws to choose among: those under which the levels of ``N`` are equal, are independent, or are anything."""

DESCENT_STEPS = 400
"""The steps of Adam. At ``LEARNING_RATE`` they bring the work within a part in a thousand of its least."""
LEARNING_RATE = 0.25
"""Adam's first step size, in the logarithms of the masses."""
SQUARED_GRADIENT_DECAY = 0.95
"""The factor by which Adam forgets earlier squared gradients in each step."""
ADAM_EPSILON = 1e-7
"""Adam's epsilon. It leaves the far tail, whose gradient is below it, as geometric as it started."""
STARTING_HAZARD = 0.02
"""The share of its survival probability that is added to each mass before the descent, so that none starts at 0."""
TINY_MASS = 1e-250
"""What is added to each mass besides, so that its logarithm is finite."""
TINY_VARIANCE = 1e-200
"""The least variance of a shell, where estimates contradict one another. It keeps every shell within reach."""
MEAN_RANK = 4
"""The optimiser keeps this many principal directions of the means of many output components."""
MAX_LINKED = 64
"""The optimiser keeps this many of the correlated indices. Fewer are padded to it, so that the shapes stay the same."""
DRAWS_PER_BLOCK = 2**29
"""The number of draws of ``N`` that are counted at once. NumPy's hypergeometric draws need fewer than 1e9 items."""


class Increments(NamedTuple):
    """The moments of the differences ``D[a]`` on a box of indices.

    Attributes:
        mean: Their means, of shape ``(*box, components)``. That at index 0 is ignored, since it is in every draw.
        variance: Their variances, of the same shape.
        cost: What each term adds to the cost of a draw, of shape ``box``.
        linked: The indices whose terms are correlated, of shape ``(k, ndim)``. None are, in the independent sum.
        covariance: The covariances between those, of shape ``(k, k, components)``, with zeros on the diagonal.
    """

    mean: Array
    variance: Array
    cost: Array
    linked: Array
    covariance: Array

    def total(self, weights: np.ndarray) -> "Increments":
        """Return moments of few components, whose variances add up to the weighted sum of these under any law.

        The variances and covariances all go into the first component. The means keep ``MEAN_RANK`` directions.
        """
        mean = (np.asarray(self.mean) * np.sqrt(weights)).reshape(-1, len(weights))
        mean[0] = 0
        if len(weights) > MEAN_RANK:
            principal_directions = np.linalg.svd(mean, full_matrices=False).Vh[:MEAN_RANK]
            mean = mean @ principal_directions.T
        first_component = np.eye(1, mean.shape[1])[0]
        variance = (self.variance @ weights)[..., None] * first_component
        covariance = (self.covariance @ weights)[..., None] * first_component
        return self._replace(mean=mean.reshape(variance.shape), variance=variance, covariance=covariance)


def accumulated(table: SameArray, ndim: int, *, reverse: bool = False) -> SameArray:
    """Sum ``table`` over all indices up to each, or with ``reverse`` from each on, along its first ``ndim`` axes."""
    xp = namespace(table)
    for axis in range(ndim):
        if xp is not np:
            # In JAX a matrix product compiles faster than ``cumsum``.
            triangle = np.tri(table.shape[axis])
            table = xp.moveaxis(xp.tensordot(triangle.T if reverse else triangle, table, (1, axis)), 0, axis)
        elif reverse:
            table = xp.flip(xp.flip(table, axis).cumsum(axis), axis)
        else:
            table = xp.cumsum(table, axis)
    return table


def survival(masses: SameArray) -> SameArray:
    """Return ``F[a] = P(N >= a)`` for each index ``a``."""
    return accumulated(masses, masses.ndim, reverse=True)


def masses_of(reach: np.ndarray) -> np.ndarray:
    """Return the masses of the law whose survival function is ``reach``. This inverts :func:`survival`."""
    masses = reach
    for axis in range(reach.ndim):
        masses = -np.diff(masses, axis=axis, append=0)
    return masses


def conditional_means(masses: Array, mean: Array) -> tuple[Array, Array]:
    """Return ``E(Z | N)`` for each ``N``, and ``E Z``, from the terms' ``mean``. Both leave out the term at index 0."""
    xp = namespace(masses)
    survives = survival(masses)[..., None]
    is_past_origin = np.indices(masses.shape).sum(0) > 0
    counted_mean = xp.where(is_past_origin[..., None] & (survives > 0), mean, 0)
    return accumulated(divide(counted_mean, survives), masses.ndim), counted_mean.sum(tuple(range(masses.ndim)))


def variance(masses: Array, terms: Increments) -> Array:
    """Return the variance of one draw for each component, which is eq. 7 less ``(E Z)**2``.

    The part that the means make is summed as the variance of ``E(Z | N)``, which needs no double sum and does not
    cancel. The terms' variances add ``Var(D[a]) / F[a]``, and only the correlated terms need the double sum.
    """
    xp = namespace(masses)
    survives = survival(masses)
    conditional_mean, mean = conditional_means(masses, terms.mean)
    from_variances = divide(terms.variance, survives[..., None])
    from_means = masses[..., None] * (conditional_mean - mean) ** 2
    by_index = from_variances + from_means

    reaches_each = survives[tuple(terms.linked.T)]
    reaches_both = survives[tuple(xp.maximum(levels[:, None], levels[None]) for levels in terms.linked.T)]
    pair_weight = divide(reaches_both, reaches_each[:, None] * reaches_each[None])
    return by_index.sum(tuple(range(masses.ndim))) + (terms.covariance * pair_weight[..., None]).sum((0, 1))


def expected_cost(masses: Array, terms: Increments) -> Array:
    """Return the expected cost of one draw, ``sum(t[a] F[a])``."""
    return (survival(masses) * terms.cost).sum()


def work(masses: Array, terms: Increments) -> Array:
    """Return a draw's variance, summed over components, times its cost: the squared error that a unit budget leaves."""
    return variance(masses, terms).sum() * expected_cost(masses, terms)


def best_law(terms: Increments, family: LawFamily, *, rough: bool = False) -> np.ndarray:
    """Return the masses of the law of least work in a family. With ``rough``, only closed forms are tried."""
    refined_directions = sum(levels > 1 for levels in terms.cost.shape)
    if family == "diagonal" or refined_directions < 2:
        return _best_diagonal_law(terms)
    marginals = _best_axis_laws(terms)
    product_law = _outer_product(marginals)
    candidates = [product_law]
    if family == "general":
        candidates.append(_best_diagonal_law(terms))
    if not rough:
        candidates.append(optimise([product_law] if family == "general" else marginals, terms))
    works = np.array([work(masses, terms) for masses in candidates])
    return candidates[np.where(works > 0, works, np.inf).argmin()]


def shells(terms: Increments, shell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``mu`` and ``t`` of each shell, such that the work is ``sum(mu / F) * sum(t * F)``.

    A *shell* is a set of indices that a draw reaches all at once, and ``shell[a]`` is the number of the one that holds
    ``a``. For the shells ``max(a) = k`` these are the paper's Propositions 2 and 3, summed over each shell. With the
    sum ``m_k`` of a shell's means, and the sum ``r_k`` of those from shell ``k`` on, the means add
    ``m_k (r_k + r_(k+1))`` to ``mu_k``, and ``-r_0**2`` to ``mu_0``.
    """
    count = shell.max() + 1

    def sum_by_shell(table: Array) -> np.ndarray:
        return np.bincount(shell.ravel(), table.ravel(), count)

    is_past_origin = np.arange(shell.size) > 0
    by_component = terms.mean.reshape(shell.size, -1).T
    shell_means = np.stack([sum_by_shell(means * is_past_origin) for means in by_component])
    remainders = np.c_[np.cumsum(shell_means[:, ::-1], axis=1)[:, ::-1], np.zeros(len(shell_means))]
    from_means = shell_means * (remainders[:, :-1] + remainders[:, 1:])
    from_means[:, 0] -= remainders[:, 0] ** 2

    # The covariance of two terms is divided by the F of the earlier one's shell.
    linked_shell = shell[tuple(terms.linked.T)]
    earlier_shell = np.minimum.outer(linked_shell, linked_shell)
    from_covariances = np.bincount(earlier_shell.ravel(), terms.covariance.sum(-1).ravel(), count)
    mu = sum_by_shell(terms.variance.sum(-1)) + from_means.sum(0) + from_covariances
    return mu, sum_by_shell(terms.cost)


def best_chain(mu: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """Return the masses of the law on one axis whose ``F`` minimises ``sum(mu / F) * sum(cost * F)``.

    That ``F`` is in proportion to ``sqrt(mu / cost)``. Neighbouring shells are pooled until it falls, which also deals
    with a negative ``mu``.
    """
    ratio = pool(mu, cost)
    if not ratio[-1] > 0:  # Only estimates that contradict one another can make a tail's variance negative.
        ratio = pool(np.maximum(np.abs(mu), TINY_VARIANCE), cost)
    return np.abs(masses_of(np.sqrt(ratio / ratio[0])))


def on_diagonal(chain: np.ndarray, shape: Sequence[int] | np.ndarray) -> np.ndarray:
    """Return the masses of ``N = (K, ..., K)``, held within a box of this ``shape``, from the masses of ``K``."""
    masses = np.zeros(shape)
    diagonal = tuple(np.minimum(np.arange(len(chain)), levels - 1) for levels in shape)
    np.add.at(masses, diagonal, chain)
    return masses


def _best_diagonal_law(terms: Increments) -> np.ndarray:
    """Return the masses of the best law under which ``N`` has the same level in all directions."""
    shape = terms.cost.shape
    mu, cost = shells(terms, np.indices(shape).max(0))
    return on_diagonal(best_chain(mu, cost), shape)


def _best_axis_laws(terms: Increments) -> list[np.ndarray]:
    """Return the best law for the terms on each direction's axis. Their product is near the best product law."""
    shape = terms.cost.shape
    laws = []
    for direction, levels in enumerate(shape):
        axis = tuple(slice(None) if other == direction else 0 for other in range(len(shape)))
        on_axis = Increments(
            mean=terms.mean[axis],
            variance=terms.variance[axis],
            cost=terms.cost[axis],
            linked=np.zeros((0, 1), int),
            covariance=terms.covariance[:0, :0],
        )
        variance_of_shells, cost_of_shells = shells(on_axis, np.arange(levels))
        laws.append(best_chain(variance_of_shells, cost_of_shells))
    return laws


def _outer_product(factors: Sequence[SameArray]) -> SameArray:
    """Return the outer product of some arrays, which has the axes of all of them."""
    product = factors[0]
    xp = namespace(product)
    for factor in factors[1:]:
        product = xp.multiply(product[..., None], factor.reshape((1,) * product.ndim + factor.shape))
    return product


def optimise(start: list[np.ndarray], terms: Increments) -> np.ndarray:
    """Return the law of least work that is an outer product of arrays of masses, by descent from the arrays ``start``.

    One array makes it the general law, and one for each direction the product law. Each is a softmax, so that every
    step of the descent is a true law.
    """
    logits = [np.log(masses + STARTING_HAZARD * survival(masses) + TINY_MASS) for masses in start]
    if len(terms.linked) not in (0, MAX_LINKED):
        padding = (0, max(MAX_LINKED - len(terms.linked), 0))
        linked = np.pad(terms.linked, [padding, (0, 0)])[:MAX_LINKED]
        covariance = np.pad(terms.covariance, [padding, padding, (0, 0)])[:MAX_LINKED, :MAX_LINKED]
        terms = terms._replace(linked=linked, covariance=covariance)
    with jax.enable_x64(True):  # F spans far more than the range of float32.
        masses = np.asarray(_descend(logits, terms))
    return masses / masses.sum()


@jax.jit
def _descend(logits: list[jax.Array], terms: Increments) -> jax.Array:
    """Minimise the logarithm of the work over the logits of a law's factors, and return that law's masses."""

    def law(logits: list[jax.Array]) -> jax.Array:
        return _outer_product([jax.nn.softmax(factor, axis=None) for factor in logits])

    def log_work(logits: list[jax.Array]) -> jax.Array:
        return jnp.log(work(law(logits), terms))

    return law(minimise(log_work, logits, DESCENT_STEPS, LEARNING_RATE, b2=SQUARED_GRADIENT_DECAY, eps=ADAM_EPSILON))


def draw(masses: np.ndarray, seed: Sequence[int], fits: Callable[[np.ndarray], bool]) -> np.ndarray:
    """Draw ``N`` again and again for as long as the counts fit, and return how often each index came up.

    The draws are the start of one endless sequence, which depends on ``seed`` and the law alone. It is never written
    out: a block's counts are multinomial, and those of its first half are then hypergeometric, so a billion draws take
    thirty halvings.

    Args:
        masses: The law.
        seed: The whole numbers that fix the sequence.
        fits: Says whether some counts, of the shape of ``masses``, are still allowed. Once it fails, it must fail for
            all larger counts.
    """
    rarest_first = np.argsort(masses.ravel(), kind="stable")  # The last index takes up any rounding of the masses.
    counts = np.zeros(masses.shape, np.int64)
    draws = 0

    # Take whole blocks, up to the first one that does not fit.
    while True:
        block = np.zeros(masses.size, np.int64)
        generator = np.random.default_rng([*seed, draws, 0])
        block[rarest_first] = generator.multinomial(DRAWS_PER_BLOCK, masses.ravel()[rarest_first])
        with_block = counts + block.reshape(masses.shape)
        if not fits(with_block):
            break
        counts = with_block
        draws += DRAWS_PER_BLOCK

    # Bisect that block for the last draw that fits.
    size = DRAWS_PER_BLOCK
    while size > 1:
        size = size // 2
        first_half = np.zeros_like(block)
        present = np.flatnonzero(block)
        generator = np.random.default_rng([*seed, draws, size])
        first_half[present] = generator.multivariate_hypergeometric(block[present], size)
        with_first_half = counts + first_half.reshape(masses.shape)
        if fits(with_first_half):
            counts = with_first_half
            draws += size
            block = block - first_half
        else:
            block = first_half
    return counts
