"""The error of a weighted sum of corrections that share samples, and removal of the bias by extrapolation.

Reference: Barth (2019), *Multilevel Monte Carlo Estimation of Unbiased Expectation via Sample Reuse and the Low
Variance Estimation of Asymptotic Rates*.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.convergence_rates import Bias
from jaxmlmc.stats.moments import Moments

Weights = dict[int, Array]
"""A weighted sum of one level's variables. The keys are levels, for their corrections, or ``RATIO``."""

RATIO, ZERO = -2, -1
"""For the Type II estimator, the last two variables: the ratio of two corrections, and whether its denominator is 0."""
_CLEAR = 2.5  # standard errors by which a ratio must exceed 1


class Shared(NamedTuple):
    """The moments of each level's samples. From ``first`` up they hold the corrections of all levels ``first..l``."""

    moments: Sequence[Moments]
    drawn: np.ndarray
    first: int

    def position(self, level: int, variable: int) -> int:
        return variable if variable < 0 else variable - min(self.first, level)

    def holder(self, variable: int, level: int) -> int:
        """``level`` if its samples have that correction too, and otherwise the correction's own level."""
        return level if variable >= self.first else variable

    def mean(self, variable: int, level: int) -> Array:
        return self.moments[level].mean[self.position(level, variable)]

    def covariance(self, level: int, left: Weights, right: Weights) -> Array:
        matrix = self.moments[level].covariance
        at = {variable: self.position(level, variable) for variable in (*left, *right)}
        total = sum(a * b * matrix[at[i], at[j]] for i, a in left.items() for j, b in right.items())
        return total * (self.drawn[level] / self.moments[level].count)

    def stderr(self, terms: dict[int, Weights]) -> Array:
        """Of the sum of each level's mean of its weighted variables."""
        xp = namespace(self.moments[0].gram)
        return xp.sqrt(xp.maximum(sum(row / self.drawn[level] for level, row in self.variances(terms).items()), 0))

    def variances(self, terms: dict[int, Weights]) -> dict[int, Array]:
        """Each level's variance plus twice its covariances with the finer levels: the paper's V-hat, corrected."""
        return {
            k: self.covariance(k, own, own)
            + 2 * sum(self.covariance(level, own, other) for level, other in terms.items() if level > k >= self.first)
            for k, own in terms.items()
        }


class Extrapolation(NamedTuple):
    """For each entry: the ratio of successive corrections, whether it can be used, and what it adds to the value.

    ``terms`` is the linearisation of the whole estimate, the ratio's own noise included.
    """

    ratio: Array
    usable: Array
    correction: Array
    terms: dict[int, Weights]


def extrapolate(shared: Shared, rate: float | str, refinement: float) -> Extrapolation:
    """Add ``b / (q - 1)``, where ``b`` is the last correction and ``q`` is given or estimated (eqs 102, 116, 118)."""
    top = len(shared.moments) - 1
    last = shared.mean(top, top)
    xp = namespace(last)
    terms = {level: {level: 1.0} for level in range(top + 1)}
    source = top - 1 if rate == "independent" else top
    if top < (2 if isinstance(rate, str) else 1) or (rate in ("type1", "type2") and top <= shared.first):
        return Extrapolation(last * np.nan, xp.zeros_like(last, bool), xp.zeros_like(last), terms)

    slope: dict[int, Weights]  # of the ratio in each level's variables
    if not isinstance(rate, str):
        ratio = xp.full_like(last, refinement**rate)
        slope = {}
        usable = xp.ones_like(last, bool)
    elif rate == "type2":
        ratio = shared.mean(RATIO, top)
        slope = {top: {RATIO: 1.0}}
        usable = shared.mean(ZERO, top) < 0.5 / shared.drawn[top]
    else:
        ratio, usable = divide(shared.mean(top - 1, source), last), last != 0
        slope = {source: {top - 1: divide(1.0, last)}}
        slope.setdefault(top, {})[top] = -divide(ratio, last)
    if slope:
        usable &= ratio - 1 > xp.maximum(_CLEAR * shared.stderr(slope), 0.01)

    gain = xp.where(usable, 1 / xp.where(usable, ratio - 1, 1), 0)
    terms[top][top] = 1 + gain
    for level, weights in slope.items():
        for variable, weight in weights.items():
            terms[level][variable] = terms[level].get(variable, 0.0) - last * gain**2 * weight
    return Extrapolation(ratio, usable, last * gain, terms)


def remaining_bias(shared: Shared, found: Extrapolation, plain: Bias, rate: float | str) -> Bias:
    """What extrapolation leaves, from how far the last corrections are from a geometric series.

    The extrapolated values of the last two levels differ by some ``d``. If such differences fall no more slowly than
    the corrections do, those still to come add up to at most ``d / (q - 1)``. An estimated ratio fits the last two
    corrections by construction, so it is tested on the two before. While it is falling and shows no sign of
    settling, the differences get half its order.
    """
    top = len(shared.moments) - 1
    xp = namespace(found.ratio)
    estimated = isinstance(rate, str)
    level, q = top - estimated, xp.where(found.usable, found.ratio, 2)
    if level < 2:
        size, least = abs(found.correction), xp.zeros_like(q)
    else:
        here, below = shared.holder(level, top), shared.holder(level - 1, top)
        fine, coarse = shared.mean(level, here), shared.mean(level - 1, below)
        terms: dict[int, Weights] = {here: {level: q}}
        terms.setdefault(below, {})[level - 1] = -1.0
        interpolation_error = abs(q * fine - coarse)
        noise = xp.nan_to_num(shared.stderr(terms))
        seen = xp.where(interpolation_error > 2 * noise, divide(coarse, fine, q), q)
        slowest = xp.minimum(q, seen)
        if estimated:
            before = divide(shared.mean(level - 2, shared.holder(level - 2, top)), coarse) if level > 2 else seen
            slowest = xp.where(2 * (seen - q) > xp.maximum(1.5 * (before - seen), 0), xp.sqrt(q), slowest)
        factor = 1 / (xp.maximum(slowest, 1.1) - 1) / (q - 1) / (xp.maximum(seen, 1.1) - 1) ** estimated
        size = interpolation_error * factor
        least = xp.maximum(interpolation_error - 2 * noise, 0) * factor
    if rate == "independent":  # too noisy to rule out the slower tail that the plain estimate allows for
        size = xp.maximum(size, plain.size - abs(found.correction))
    most = plain.size + abs(found.correction) * (not estimated)
    left = Bias(xp.minimum(size, most), xp.minimum(least, plain.least), xp.maximum(q, plain.ratio), plain.stalled)
    return Bias(*(xp.where(found.usable, a, b) for a, b in zip(left, plain, strict=True)))


def a_priori_variances(v0: float, v1: float, ratio: float, top: int, first: int, *, extrapolated: bool) -> np.ndarray:
    """V-hat of each level if the corrections are one random variable times powers of ``1 / ratio``, and that
    variable is uncorrelated with level 0."""
    size = np.sqrt(v1) * ratio ** -np.arange(top, dtype=float)
    size[-1:] *= ratio / (ratio - 1) if extrapolated else 1
    finer = np.cumsum(size[::-1])[::-1] - size
    return np.r_[v0, size**2 + 2 * size * finer * (np.arange(1, top + 1) >= first)]
