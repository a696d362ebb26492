"""The two-level estimate: a surrogate's statistic on many inputs, corrected on the few whose outputs are known.

Let ``y`` be the outputs of the runs, ``g`` a surrogate, ``z`` the many unlabelled inputs, and ``T`` the sample mean or
the sample variance. With a weight ``a`` on the surrogate::

    estimate = T_z(a g) + T(y) - T(a g)

For the mean, its variance is ``Var(a g) / len(z) + Var(y - a g) / runs``. The runs may be split into *folds*, each with
a surrogate that was trained on the others, as in Lasso Monte Carlo (Albà, Boiger, Rochman and Adelmann).

Arrays of runs have shape ``(components, runs)``. ``rows`` is a mask of that shape, which marks the runs that count.
"""

import dataclasses
from typing import Literal

import numpy as np

from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.cautious_variances import upper_variance, variance_degrees, welch
from jaxmlmc.stats.estimand import LevelStatistics
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.named_statistics import STATISTICS

MeanOrVariance = Literal["mean", "variance"]

LARGEST_WEIGHT = 3.0
"""The cap on the surrogate's weight. A surrogate that needs a larger one has learnt little but noise."""


@dataclasses.dataclass(frozen=True)
class TwoLevel:
    """A two-level estimate. The last axis of each array runs over the output components.

    Attributes:
        table: The statistics of its two terms, which are the surrogate's part and the correction.
        count: The number of inputs behind each term, of shape ``(2, components)``.
        weight: The factor on the surrogate.
        plain: The variance that plain Monte Carlo on all the runs would have.
    """

    table: LevelStatistics
    count: np.ndarray
    weight: np.ndarray
    plain: np.ndarray

    @property
    def stderr(self) -> np.ndarray:
        """The standard error of the estimate."""
        return np.sqrt((self.table.variance / self.count).sum(0))

    @property
    def degrees(self) -> np.ndarray:
        """Welch's degrees of freedom of the standard error. Heavy tails leave fewer."""
        of_each_term = np.maximum(variance_degrees(np.asarray(self.table.kurtosis), self.count - 1), 1)
        return np.asarray(welch(self.table.variance / self.count, of_each_term))


def centred(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return ``values`` less their mean over the runs that ``rows`` marks, and 0 on the other runs.

    A constant gives exactly 0.
    """
    values = values - values.min(-1, where=rows, initial=np.inf, keepdims=True)
    return np.where(rows, values - values.mean(-1, where=rows, keepdims=True), 0)


def slope(y: np.ndarray, g: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the regression slope of ``y`` on ``g`` over the runs that ``rows`` marks, or 0 if it is negative.

    It is shrunk as by James and Stein, by the factor ``max(1 - 2 / t**2, 0)``, where ``t`` is the slope over its
    standard error. So it is 0 unless it stands clear of its noise.
    """
    y = centred(y, rows)
    g = centred(g, rows)
    y_unit = np.abs(y).max(-1, keepdims=True)
    g_unit = np.abs(g).max(-1, keepdims=True)
    y = divide(y, y_unit)
    g = divide(g, g_unit)

    sum_yg = (y * g).sum(-1)
    sum_yy = (y * y).sum(-1)
    sum_gg = (g * g).sum(-1)
    r_squared = divide(sum_yg**2, sum_yy * sum_gg)
    residual_degrees = np.maximum(rows.sum(-1) - 2, 0)
    shrinkage = 1 - divide(2 * (1 - r_squared), r_squared * residual_degrees, 1.0)
    least_squares_slope = divide(sum_yg, sum_gg) * divide(y_unit, g_unit)[..., 0]
    return np.maximum(least_squares_slope, 0) * np.maximum(shrinkage, 0)


def averaged(statistic: MeanOrVariance, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return a number for each run, such that their mean over ``rows`` is the sample ``statistic`` of ``values``."""
    if statistic == "mean":
        return values
    count = rows.sum(-1, keepdims=True)
    return centred(values, rows) ** 2 * count / (count - 1)


def two_level(
    statistic: MeanOrVariance,
    y: np.ndarray,
    g: np.ndarray,
    fold: np.ndarray,
    rows: np.ndarray,
    on_z: Moments,
    *,
    weigh: bool,
) -> TwoLevel:
    """Return the estimate ``T_z(a g) + T(y) - T(a g)`` with its error, where each fold has its own surrogate.

    Args:
        statistic: The statistic ``T``.
        y: The outputs, of shape ``(components, runs)``.
        g: For each run, the prediction of its fold's surrogate, which has not seen it.
        fold: The fold of each run.
        rows: For each component, the runs that the correction uses.
        on_z: The moments of the folds' surrogates on the unlabelled inputs, with each one's square as a product.
        weigh: Whether to fit the weight ``a``, which is otherwise 1.
    """
    count = rows.sum(1)
    folds = len(on_z.shift)
    fold_share = np.bincount(fold, minlength=folds) / len(fold)
    centred_g = g - np.asarray(on_z.mean)[fold].T  # The folds' different intercepts would only add noise.
    # The statistic of ``a g`` is ``a**power`` times that of ``g``.
    if statistic == "mean":
        power = 1
        g_on_z = on_z.mean
        centred_g_on_z = np.zeros_like(on_z.mean)
        covariance_on_z = on_z.covariance
    else:
        power = 2
        g_on_z = on_z.variance
        centred_g_on_z = np.asarray(on_z.variance)
        covariance_on_z = on_z.product_covariance

    weight = np.ones(len(y))
    if weigh:
        # An error in the surrogate's part counts too, so a short z calls for less weight.
        unlabelled_share = on_z.count / (on_z.count + count)
        weight = np.minimum(slope(y, centred_g, rows) * unlabelled_share ** (1 / power), LARGEST_WEIGHT)
    factor = weight**power

    control_variate = averaged(statistic, centred_g, rows) - centred_g_on_z[fold].T
    by_run = averaged(statistic, y, rows) - factor[:, None] * control_variate
    value = by_run.mean(1, where=rows)
    surrogate = factor * (fold_share @ g_on_z)
    surrogate_variance = factor**2 * np.maximum(np.einsum("s,stm,t->m", fold_share, covariance_on_z, fold_share), 0)
    surrogate_kurtosis = fold_share @ [on_z.kurtosis(each) for each in range(folds)]

    weighted_g = weight[:, None] * centred_g
    is_fitted = (weight > 0) & weigh
    variance, kurtosis = _correction_moments(statistic, by_run, y - weighted_g, rows, is_fitted)
    if statistic == "variance" and weigh:
        variance = np.maximum(variance, _variance_if_independent(y, weighted_g, rows, surrogate))

    alone = Moments.of(y[None], ((0, 0),))
    plain = STATISTICS[statistic].accumulator.term(alone, 1).covariance[0, 0] / y.shape[1]
    table = LevelStatistics(
        value,
        np.stack([surrogate, value - surrogate]),
        np.stack([surrogate_variance, variance]),
        np.stack([surrogate_kurtosis, kurtosis]),
        0 * value,
    )
    return TwoLevel(table, np.stack([np.full(len(y), on_z.count), count]), weight, np.asarray(plain))


def _correction_moments(
    statistic: MeanOrVariance, by_run: np.ndarray, residual: np.ndarray, rows: np.ndarray, is_fitted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the variance per run and the kurtosis of the correction, for each component.

    Args:
        statistic: The statistic that is estimated.
        by_run: The numbers whose mean over ``rows`` is the estimate.
        residual: The outputs less the weighted surrogate.
        rows: The runs that the correction uses.
        is_fitted: For each component, whether its weight was fitted to these runs, which takes a degree of freedom.
    """
    count = rows.sum(1)
    deviation = centred(by_run, rows)
    unit = np.abs(deviation).max(1)
    scaled = divide(deviation, unit[:, None])
    sum_of_squares = (scaled**2).sum(1)
    kurtosis = divide(count * (scaled**4).sum(1), sum_of_squares**2)

    fitted_parameters = np.where(is_fitted, 1, 0)
    variance = unit**2 * sum_of_squares / (count - 1 - fitted_parameters) * (1 + fitted_parameters / count)
    if statistic == "variance":
        # This is the second-order term of a sample variance, which is all that two-valued data have.
        residual_variance = averaged(statistic, residual, rows).mean(1, where=rows)
        variance += 2 * residual_variance**2 / (count - 1)
    # The weight, the training size and the other folds' surrogates have all seen these runs, and flatter them a little.
    cautious_variance = upper_variance(variance, kurtosis, count, predicted=0 * variance)
    return np.where(is_fitted, cautious_variance, variance), kurtosis


def _variance_if_independent(y: np.ndarray, h: np.ndarray, rows: np.ndarray, h_variance_on_z: np.ndarray) -> np.ndarray:
    """Return the variance of ``y**2 - h**2 = r**2 + 2 r h``, for a residual ``r`` independent of the surrogate ``h``.

    That is ``Var(r**2) + 4 Var(r) Var(h)``. A few such products are heavy-tailed, and their own spread is least just
    when the estimate is too low. A weight that was fitted where ``h`` varied less than it does on the unlabelled inputs
    is the more uncertain for it, so the second part is scaled by the ratio of those variances.
    """
    count = rows.sum(1)
    squared_residuals = averaged("variance", y - h, rows)
    residual_variance = squared_residuals.sum(1) / count
    h_variance_on_runs = averaged("variance", h, rows).sum(1) / count
    from_squares = (centred(squared_residuals, rows) ** 2).sum(1)
    from_products = 4 * count * residual_variance * h_variance_on_z * divide(h_variance_on_z, h_variance_on_runs)
    return (from_squares + from_products) / (count - 1)
