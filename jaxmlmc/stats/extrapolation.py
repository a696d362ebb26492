"""The error of a weighted sum of corrections that share samples, and removal of the bias by extrapolation.

Equation numbers are those of Barth (2019), *Multilevel Monte Carlo Estimation of Unbiased Expectation via Sample Reuse
and the Low Variance Estimation of Asymptotic Rates*. From a level ``l*`` up, sample ``i`` of every level is the same
outcome, and the counts ``n_l`` do not rise. A sum of the mean corrections ``D_l`` with weights ``w_l`` then has the
variance ``sum(Vhat_l / n_l)``, where::

    Vhat_l = w_l**2 Var(D_l) + 2 sum_(k > l) w_l w_k Cov(D_l, D_k)      for l >= l*
    Vhat_l = w_l**2 Var(D_l)                                            for l < l*

This is eq. 109, except that the paper leaves the weight of the extrapolated level out of the covariances. Vhat can be
negative.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.convergence_rates import CLEAR_STANDARD_ERRORS, NOISE_MARGIN, Bias
from jaxmlmc.stats.moments import Moments

RateEstimator = Literal["independent", "type1", "type2"]
"""How the ratio of the last two corrections is estimated: from each level's own mean (eq. 102), from their means on the
finest level's outcomes (eq. 116), or as the mean of their ratio on each of those outcomes (eq. 118)."""
Weights = dict[int, Array | float]
"""A weighted sum of one level's variables. A key is a level, which stands for its correction, or is ``RATIO``."""

RATIO = -2
"""For the Type II estimator, the last variable but one of a sample is the ratio of its last two corrections."""
ZERO_DENOMINATOR = -1
"""For the Type II estimator, the last variable of a sample is 1 if the denominator of that ratio is 0."""
MIN_RATIO_EXCESS = 0.01
"""An estimated ratio ``q`` must exceed 1 by this much even if it has no noise, since extrapolation divides by
``q - 1``."""
LOWEST_RATIO = 1.1
"""The lowest ratio with which the remaining bias is summed. It keeps the geometric series finite."""
PLACEHOLDER_RATIO = 2
"""A ratio that stands in for an unusable one, so that values which are then discarded stay finite."""
SETTLING_FALL = 0.75
"""An estimated ratio that is falling counts as settling if its last fall is at most this share of the one before."""


class SharedSamples(NamedTuple):
    """The samples of a sum whose levels share their outcomes.

    Attributes:
        moments: The moments of each level's samples. From ``first`` up, those of level ``l`` hold the corrections of
            all levels from ``first`` to ``l`` as their variables. Below it they hold only the level's own.
        drawn: The number of samples on each level, with any that were dropped.
        first: The first level that shares its outcomes, which is the paper's ``l*``.
    """

    moments: Sequence[Moments]
    drawn: np.ndarray
    first: int

    def position(self, level: int, variable: int) -> int:
        """Return where a variable stands in the moments of ``level``. A negative one counts from the end."""
        return variable if variable < 0 else variable - min(self.first, level)

    def level_holding(self, correction: int, preferred: int) -> int:
        """Return the level ``preferred`` if its samples hold that correction, and else the correction's own level."""
        return preferred if correction >= self.first else correction

    def mean(self, variable: int, level: int) -> Array:
        """Return the mean on the samples of ``level`` of a variable, which is named as a key of ``Weights`` is."""
        return self.moments[level].mean[self.position(level, variable)]

    def covariance(self, level: int, left: Mapping[int, Array | float], right: Mapping[int, Array | float]) -> Array:
        """Return the covariance of two weighted sums of the variables of ``level``, per sample drawn.

        It is scaled up for samples that were dropped, so that dividing it by ``drawn`` gives that of their means.
        """
        moments = self.moments[level]
        total = sum(
            left_weight * right_weight * moments.covariance[self.position(level, i), self.position(level, j)]
            for i, left_weight in left.items()
            for j, right_weight in right.items()
        )
        return total * (self.drawn[level] / moments.count)

    def variances(self, terms: Mapping[int, Mapping[int, Array | float]]) -> dict[int, Array]:
        """Return Vhat for each level in ``terms``, which gives the weights of that level's variables.

        Vhat is the variance of the level's weighted sum, plus twice its covariances with those of the finer levels that
        share its outcomes.
        """
        v_hat = {}
        for level, weights in terms.items():
            variance = self.covariance(level, weights, weights)
            sharing = [finer for finer in terms if finer > level >= self.first]
            v_hat[level] = variance + 2 * sum(self.covariance(finer, weights, terms[finer]) for finer in sharing)
        return v_hat

    def stderr(self, terms: Mapping[int, Mapping[int, Array | float]]) -> Array:
        """Return ``sqrt(sum(Vhat_l / n_l))``, the standard error of the sum of the levels' weighted means."""
        xp = namespace(self.moments[0].gram)
        variance = sum(v_hat / self.drawn[level] for level, v_hat in self.variances(terms).items())
        return xp.sqrt(xp.maximum(variance, 0))


class Extrapolation(NamedTuple):
    """The extrapolation of each output component.

    Attributes:
        ratio: The ratio of successive corrections.
        usable: Whether that ratio can be used.
        correction: What extrapolation adds to the value, which is 0 where the ratio cannot be used.
        terms: The linearisation of the whole estimate in each level's variables, the ratio's own noise included.
    """

    ratio: Array
    usable: Array
    correction: Array
    terms: dict[int, Weights]


class _Ratio(NamedTuple):
    """A ratio of successive corrections, whether it can be used, and its gradient in each level's variables."""

    value: Array
    usable: Array
    gradient: dict[int, Weights]


def extrapolate(shared: SharedSamples, rate: float | RateEstimator, refinement: float) -> Extrapolation:
    """Return the extrapolation ``m_L / (q - 1)`` of eq. 104, where ``m_L`` is the last mean correction.

    If ``rate`` is a number, the ratio ``q`` is ``refinement**rate``. Otherwise ``rate`` says how to estimate ``q``.
    """
    finest = len(shared.moments) - 1
    last = shared.mean(finest, finest)
    xp = namespace(last)
    terms: dict[int, Weights] = {level: {level: 1.0} for level in range(finest + 1)}
    if not _has_enough_levels(shared, rate):
        return Extrapolation(
            ratio=last * np.nan, usable=xp.zeros_like(last, bool), correction=xp.zeros_like(last), terms=terms
        )

    if isinstance(rate, str):
        ratio = _estimate_ratio(shared, rate, last)
    else:
        ratio = _Ratio(value=xp.full_like(last, refinement**rate), usable=xp.ones_like(last, bool), gradient={})
    tail_factor = xp.where(ratio.usable, 1 / xp.where(ratio.usable, ratio.value - 1, 1), 0)
    terms[finest][finest] = 1 + tail_factor
    # The derivative of m_L / (q - 1) in q is -m_L / (q - 1)**2.
    for level, derivatives in ratio.gradient.items():
        for variable, derivative in derivatives.items():
            terms[level][variable] = terms[level].get(variable, 0.0) - last * tail_factor**2 * derivative
    return Extrapolation(ratio=ratio.value, usable=ratio.usable, correction=last * tail_factor, terms=terms)


def _has_enough_levels(shared: SharedSamples, rate: float | RateEstimator) -> bool:
    """Return whether there is one correction for a given rate, or two for an estimate, sharing outcomes if it needs."""
    finest = len(shared.moments) - 1
    if not isinstance(rate, str):
        return finest >= 1
    return finest >= 2 and (rate == "independent" or finest > shared.first)


def _estimate_ratio(shared: SharedSamples, estimator: RateEstimator, last: Array) -> _Ratio:
    """Estimate the ratio of the last two corrections, of which ``last`` is the finer one's mean.

    It can be used where it divides by no zero, and exceeds 1 clear of its noise.
    """
    xp = namespace(last)
    finest = len(shared.moments) - 1
    gradient: dict[int, Weights]
    if estimator == "type2":
        ratio = shared.mean(RATIO, finest)
        gradient = {finest: {RATIO: 1.0}}
        is_defined = shared.mean(ZERO_DENOMINATOR, finest) < 0.5 / shared.drawn[finest]  # That is less than one sample.
    else:
        numerator_level = finest - 1 if estimator == "independent" else finest
        ratio = divide(shared.mean(finest - 1, numerator_level), last)
        is_defined = last != 0
        gradient = {numerator_level: {finest - 1: divide(1.0, last)}}
        gradient.setdefault(finest, {})[finest] = -divide(ratio, last)
    is_above_one = ratio - 1 > xp.maximum(CLEAR_STANDARD_ERRORS * shared.stderr(gradient), MIN_RATIO_EXCESS)
    return _Ratio(value=ratio, usable=is_defined & is_above_one, gradient=gradient)


def remaining_bias(shared: SharedSamples, found: Extrapolation, plain: Bias, rate: float | RateEstimator) -> Bias:
    """Return the bias that extrapolation leaves, from how far the last corrections are from a geometric series.

    Args:
        shared: The samples.
        found: The extrapolation that they gave.
        plain: The bias without extrapolation. It stands for the components whose ratio cannot be used.
        rate: The rate, or how it was estimated. An estimated ratio fits the last two corrections by construction, so it
            is tested on the pair that lies one level lower.
    """
    xp = namespace(found.ratio)
    finest = len(shared.moments) - 1
    is_estimated = isinstance(rate, str)
    tested_level = finest - 1 if is_estimated else finest
    ratio = xp.where(found.usable, found.ratio, PLACEHOLDER_RATIO)
    if tested_level < 2:  # There is no pair of corrections to test on, so all that extrapolation adds may be wrong.
        size = xp.abs(found.correction)
        least = xp.zeros_like(ratio)
    else:
        size, least = _bias_from_departure(shared, tested_level, ratio, is_estimated=is_estimated)
    if rate == "independent":
        # This estimator is too noisy to rule out the slower tail that the plain estimate allows for.
        size = xp.maximum(size, plain.size - xp.abs(found.correction))
    largest_size = plain.size if is_estimated else plain.size + xp.abs(found.correction)
    return Bias(
        size=xp.where(found.usable, xp.minimum(size, largest_size), plain.size),
        least=xp.where(found.usable, xp.minimum(least, plain.least), plain.least),
        ratio=xp.where(found.usable, xp.maximum(ratio, plain.ratio), plain.ratio),
        stalled=plain.stalled,
    )


def _bias_from_departure(shared: SharedSamples, level: int, ratio: Array, *, is_estimated: bool) -> tuple[Array, Array]:
    """Return the bias that follows if ``level`` departs from a geometric series, and the part of it clear of the noise.

    With the ``ratio`` ``q``, the extrapolated values of levels ``l`` and ``l - 1`` differ by
    ``d = |q m_l - m_(l-1)| / (q - 1)``. If such differences fall no more slowly than the corrections do, those still to
    come add up to at most ``d / (q - 1)``. While an estimated ratio is falling and shows no sign of settling, the
    differences get half its order.
    """
    xp = namespace(ratio)
    finest = len(shared.moments) - 1
    fine_source = shared.level_holding(level, finest)
    coarse_source = shared.level_holding(level - 1, finest)
    fine = shared.mean(level, fine_source)
    coarse = shared.mean(level - 1, coarse_source)
    departure = xp.abs(ratio * fine - coarse)
    departure_weights: dict[int, Weights] = {fine_source: {level: ratio}}
    departure_weights.setdefault(coarse_source, {})[level - 1] = -1.0
    noise = xp.nan_to_num(shared.stderr(departure_weights))

    tested_ratio = xp.where(departure > NOISE_MARGIN * noise, divide(coarse, fine, ratio), ratio)
    ratio_of_differences = xp.minimum(ratio, tested_ratio)
    if is_estimated:
        earlier_ratio = tested_ratio
        if level > 2:
            earlier_ratio = divide(shared.mean(level - 2, shared.level_holding(level - 2, finest)), coarse)
        keeps_falling = tested_ratio - ratio > xp.maximum(SETTLING_FALL * (earlier_ratio - tested_ratio), 0)
        ratio_of_differences = xp.where(keeps_falling, xp.sqrt(ratio), ratio_of_differences)

    bias_per_departure = 1 / (xp.maximum(ratio_of_differences, LOWEST_RATIO) - 1) / (ratio - 1)
    if is_estimated:
        bias_per_departure = bias_per_departure / (xp.maximum(tested_ratio, LOWEST_RATIO) - 1)
    return departure * bias_per_departure, xp.maximum(departure - NOISE_MARGIN * noise, 0) * bias_per_departure


def a_priori_variances(v0: float, v1: float, ratio: float, top: int, first: int, *, extrapolated: bool) -> np.ndarray:
    """Predict Vhat, each level's variance plus twice its covariances with finer levels, before any sample is drawn.

    As in Barth's idealised model (eq. 103), the corrections are one random variable times powers of ``1 / ratio``. That
    variable is taken to be uncorrelated with level 0. The result has one value for each level from 0 to ``top``.

    Args:
        v0: The variance of the output on level 0.
        v1: The variance of the first correction.
        ratio: The factor by which the corrections fall per level.
        top: The finest level.
        first: The first level that shares its outcomes.
        extrapolated: Whether the last correction has the weight ``ratio / (ratio - 1)``.
    """
    deviation = np.sqrt(v1) * ratio ** -np.arange(top, dtype=float)
    if extrapolated:
        deviation[-1:] *= ratio / (ratio - 1)
    deviation_of_finer = np.cumsum(deviation[::-1])[::-1] - deviation
    is_shared = np.arange(1, top + 1) >= first
    return np.r_[v0, deviation**2 + 2 * deviation * deviation_of_finer * is_shared]
