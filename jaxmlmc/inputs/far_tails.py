"""Laws for normal numbers that lie further out than any generator gives, as those of importance sampling do.

An ordinary run needs no tail beyond seven standard deviations, and does not pay for one. :func:`with_far_tails` gives
the same laws in a form that holds to twelve, and is finite, with a finite derivative, for any score.
"""

import copy
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import Array, Law, LawLike, Laws
from jaxmlmc.inputs.composite import Choice, Correlated, Truncated
from jaxmlmc.inputs.continuous_tables import ContinuousTable
from jaxmlmc.inputs.discrete_tables import DiscreteTable
from jaxmlmc.inputs.float64_draws import is_narrow
from jaxmlmc.inputs.law_base import FromNormal, ScoreRange, largest_draw
from jaxmlmc.inputs.laws import FiniteLogNormal, LogNormal, Normal
from jaxmlmc.inputs.scipy_laws import LocationScale, from_scipy, is_scipy
from jaxmlmc.inputs.standard_numbers import flatten_laws, is_law, law_shape, parameters_of
from jaxmlmc.inputs.table_lookup import FAR_SCORE

_MAX_TABULATED_BOUND = 30
"""A normal law that is cut further out than this many deviations gets no table, since its masses would underflow."""


def with_far_tails(inputs: Laws) -> Laws:
    """Return the same pytree of laws, each in a form that is right far out in its tails.

    Each takes the same standard numbers as before. Its draws agree with the ordinary ones to the accuracy of a table,
    but not to the bit. Tables are built at the first call, and are then cached.

    Example:
        >>> from scipy import stats
        >>> from jaxmlmc.inputs import transformed
        >>> print(f"{transformed(with_far_tails(stats.gamma(2)), [jnp.array(9.0)]):.2f}")
        47.51
    """
    flatten_laws(inputs)  # This raises if a law is invalid, and names it.
    return jax.tree.map(_far_law, inputs, is_leaf=is_law)


def faithful_ranges(inputs: Laws) -> list[ScoreRange]:
    """Return the scores between which each law of ``with_far_tails(inputs)`` is right, at the present precision.

    There the probability beyond a draw has a relative error of about 1e-3, or the draw is right but for rounding. The
    laws are in the order of ``flatten_laws``. A law that takes uniform numbers is right as far as those can be told
    from 0 and 1. The range of a :class:`Correlated` bounds the length of its vector of scores, and so is cautious.
    """
    laws, _ = flatten_laws(with_far_tails(inputs))
    return [_faithful_range(law) for law in laws]


def is_faithful(inputs: Laws, scores: Sequence[Array]) -> np.ndarray:
    """Return whether each of a batch of points lies where all laws of ``with_far_tails(inputs)`` are right.

    ``scores`` holds normal numbers ``(points, *shape)`` for each law, also for one that takes their probabilities. The
    result has the shape ``(points,)``. Unlike :func:`faithful_ranges`, this is exact for a :class:`Correlated`.
    """
    laws, _ = flatten_laws(with_far_tails(inputs))
    verdicts = []
    for law, z in zip(laws, scores, strict=True):
        if isinstance(law, Correlated):
            correlated = np.asarray(law._correlated_scores(jnp.asarray(z)))
            verdicts += [_is_within(part, correlated[:, i]) for i, part in enumerate(law._parts)]
        else:
            verdicts.append(_is_within(law, np.asarray(z)))
    return np.logical_and.reduce(verdicts)


def _is_within(law: Law, z: np.ndarray) -> np.ndarray:
    """Return whether all scores of each point, of shape ``(points, *shape)``, are in the faithful range of ``law``."""
    low, high = _faithful_range(law)
    return np.asarray(((low <= z) & (z <= high)).all(tuple(range(1, z.ndim))))


def _far_law(given: LawLike) -> LawLike:
    """Return one law in the form that holds far out. Most of the package's own laws are in that form already."""
    if is_scipy(given):
        return from_scipy(given, far=True)
    if isinstance(given, Truncated):
        return _far_truncated(given)
    if isinstance(given, Correlated):
        far = copy.copy(given)
        marginals = given.laws.values() if isinstance(given.laws, dict) else given.laws
        far._parts = Correlated([_far_law(law) for law in marginals], given.correlation)._parts
        return far
    if type(given) is LogNormal:
        return FiniteLogNormal(given.loc, given.scale, given.shape)
    return given


def _far_truncated(law: Truncated) -> Truncated:
    """Return a truncated law with a table of its own far tails, if it can have one."""
    if is_traced(parameters_of(law)):
        return law
    source = law.law
    while isinstance(source, Truncated):
        source = source.law
    far = copy.copy(law)
    if isinstance(law._untruncated, Normal):
        source = _as_scipy_law(law._untruncated, law)
    if is_scipy(source):
        far._equivalent = from_scipy(source, (np.asarray(law.low), np.asarray(law.high)), far=True)
    return far


def _as_scipy_law(normal: Normal, truncated: Truncated) -> LawLike:
    """Return a normal or log-normal law as SciPy's, or as it is if a table of its truncation would be no better.

    A table resolves the tail next to a bound at 0, where ``loc + scale * score`` cancels.
    """
    from scipy import stats

    low, high = truncated._bound_scores()
    is_remote = np.any(np.maximum(low, -high) > _MAX_TABULATED_BOUND)
    is_sliver = is_narrow(1.0, high - low)
    if is_remote or is_sliver or np.any(normal.scale == 0):
        return normal
    if isinstance(normal, LogNormal):
        return stats.lognorm(normal.scale, scale=np.exp(normal.loc))
    return normal if is_narrow(normal.loc, normal.scale) else stats.norm(normal.loc, normal.scale)


def _faithful_range(law: Law) -> ScoreRange:
    """Return the scores between which a law that has its far tails is right."""
    from scipy.special import ndtri

    match law:
        case ContinuousTable() | DiscreteTable():
            return law.faithful_range()
        case LocationScale() if law.table is not None:
            return law.table.faithful_range()
        case Truncated():
            return _truncated_range(law)
        case Correlated():
            radius = min(min(-low, high) for low, high in map(_faithful_range, law._parts))
            return ScoreRange(-radius, radius)
        case LogNormal():
            with np.errstate(divide="ignore"):
                return ScoreRange(-math.inf, float(np.min(np.divide(math.log(largest_draw()) - law.loc, law.scale))))
        case Normal() | FromNormal():
            return ScoreRange(-math.inf, math.inf)
    limits = jnp.finfo(jnp.result_type(float))
    return ScoreRange(float(ndtri(float(limits.tiny))), -float(ndtri(float(limits.eps))))


def _truncated_range(law: Truncated) -> ScoreRange:
    """Return the scores that a truncated law maps into the faithful range of the law that it is drawn from."""
    if law._equivalent is not None:
        return _faithful_range(law._equivalent)
    if isinstance(law._untruncated, Choice) or type(law._untruncated) is Normal:
        return ScoreRange(-FAR_SCORE, FAR_SCORE)
    scores = np.arange(-8 * FAR_SCORE, 8 * FAR_SCORE + 1) / 8
    shape = law_shape(law)
    z = np.broadcast_to(scores.reshape(-1, *[1] * len(shape)), (len(scores), *shape))
    restricted = jax.jit(law._restricted_scores)(z)
    faithful = scores[_is_within(law._untruncated, np.asarray(restricted))]
    return ScoreRange(float(faithful[0]), float(faithful[-1])) if len(faithful) else ScoreRange(0.0, 0.0)
