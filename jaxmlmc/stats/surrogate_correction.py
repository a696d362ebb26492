"""The two-level estimate: a surrogate's statistic on many inputs, corrected on the few whose outputs are known."""

import dataclasses

import numpy as np

from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.cautious_variances import upper_variance, welch
from jaxmlmc.stats.estimand import LevelStatistics
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.named_statistics import STATISTICS

_LARGEST_WEIGHT = 3.0  # a surrogate that needs a larger one has learnt little but noise


@dataclasses.dataclass(frozen=True)
class TwoLevel:
    """Columns are outputs.

    Attributes:
        table: Its two rows are the surrogate's part and the correction.
        count: Rows of data behind each part, ``(2, outputs)``.
        weight: The factor on the surrogate.
        plain: The variance that plain Monte Carlo on all the runs would have.
    """

    table: LevelStatistics
    count: np.ndarray
    weight: np.ndarray
    plain: np.ndarray

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt((self.table.variance / self.count).sum(0))

    @property
    def degrees(self) -> np.ndarray:
        """Welch's degrees of freedom of the standard error. Heavy tails leave fewer."""
        each = np.maximum((self.count - 1) * 2 / np.maximum(self.table.kurtosis - 1, 2), 1)
        return welch(self.table.variance / self.count, each)


def centred(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``values`` less their mean over the ``rows`` of the last axis, and 0 elsewhere. A constant gives exactly 0."""
    values = values - values.min(-1, where=rows, initial=np.inf, keepdims=True)
    return np.where(rows, values - values.mean(-1, where=rows, keepdims=True), 0)


def slope(y: np.ndarray, g: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The regression slope of ``y`` on ``g``, shrunk as by James and Stein: 0 unless it stands clear of its noise."""
    y, g = centred(y, rows), centred(g, rows)
    size_y, size_g = (np.abs(each).max(-1, keepdims=True) for each in (y, g))
    y, g = divide(y, size_y), divide(g, size_g)
    both = (y * g).sum(-1)
    spread_y = (y * y).sum(-1)
    spread_g = (g * g).sum(-1)
    explained = divide(both**2, spread_y * spread_g)
    trust = 1 - divide(2 * (1 - explained), explained * np.maximum(rows.sum(-1) - 2, 0), 1.0)
    plain = divide(both, spread_g) * divide(size_y, size_g)[..., 0]
    return np.maximum(plain, 0) * np.maximum(trust, 0)


def averaged(statistic: str, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The numbers whose mean over ``rows`` is the sample statistic."""
    count = rows.sum(-1, keepdims=True)
    return values if statistic == "mean" else centred(values, rows) ** 2 * count / (count - 1)


def two_level(
    statistic: str, y: np.ndarray, g: np.ndarray, fold: np.ndarray, rows: np.ndarray, on_z: Moments, *, weigh: bool
) -> TwoLevel:
    """``T_z(a g) + T(y) - T(a g)`` for the mean or the variance ``T``, where each fold has its own surrogate.

    Args:
        statistic: ``"mean"`` or ``"variance"``.
        y: The outputs, ``(outputs, runs)``.
        g: For each run, the prediction of its fold's surrogate, which has not seen it.
        fold: The fold of each run.
        rows: For each output, the runs that the correction uses.
        on_z: Moments of the surrogates on the other inputs, with each one's square as a product.
        weigh: Whether to fit the weight ``a``, which is otherwise 1.
    """
    count, folds = rows.sum(1), len(on_z.shift)
    share = np.bincount(fold, minlength=folds) / len(fold)
    h = g - on_z.mean[fold].T  # the folds' different intercepts would only add noise
    power = 1 if statistic == "mean" else 2
    weight = np.ones(len(y))
    if weigh:
        # An error in the surrogate's part counts too, so a short z calls for less weight.
        weight = slope(y, h, rows) * (on_z.count / (on_z.count + count)) ** (1 / power)
        weight = np.minimum(weight, _LARGEST_WEIGHT)
    factor = weight**power

    if statistic == "mean":
        exact = on_z.mean
        covariance = on_z.covariance
        offset = np.zeros_like(on_z.mean)
    else:
        exact = on_z.variance
        covariance = on_z.product_covariance
        offset = on_z.variance
    terms = averaged(statistic, y, rows) - factor[:, None] * (averaged(statistic, h, rows) - offset[fold].T)
    value, surrogate = terms.mean(1, where=rows), factor * (share @ exact)
    deviation = centred(terms, rows)
    size = np.abs(deviation).max(1)
    second, fourth = ((divide(deviation, size[:, None]) ** p).sum(1) for p in (2, 4))
    fitted = weight > 0 if weigh else np.zeros(len(y))
    variance = size**2 * second / (count - 1 - fitted) * (1 + fitted / count)
    if statistic == "variance":  # the second-order term of a sample variance, all that two-valued data have
        spread = averaged(statistic, y - weight[:, None] * h, rows).mean(1, where=rows)
        variance += 2 * spread**2 / (count - 1)
    # The weight, the training size and the other folds' surrogates have all seen these runs, and flatter them a little.
    kurtosis = divide(count * fourth, second**2)
    variance = np.where(fitted, upper_variance(variance, kurtosis, count, 0 * variance), variance)
    if statistic == "variance" and weigh:
        variance = np.maximum(variance, _from_parts(y, weight[:, None] * h, rows, factor * (share @ exact)))

    alone = Moments.of(y[None], ((0, 0),))
    plain = STATISTICS[statistic].accumulator.term(alone, 1).covariance[0, 0] / y.shape[1]
    table = LevelStatistics(
        value,
        np.stack([surrogate, value - surrogate]),
        np.stack([factor**2 * np.maximum(np.einsum("s,stm,t->m", share, covariance, share), 0), variance]),
        np.stack([share @ [on_z.kurtosis(s) for s in range(folds)], kurtosis]),
        0 * value,
    )
    return TwoLevel(table, np.stack([np.full(len(y), on_z.count), count]), weight, plain)


def _from_parts(y: np.ndarray, h: np.ndarray, rows: np.ndarray, on_z: np.ndarray) -> np.ndarray:
    """The variance of the terms ``y**2 - h**2 = r**2 + 2 r h``, taking the residual ``r`` to be independent of ``h``.

    A few such products are heavy-tailed, and their own spread is least just when the estimate is too low. A weight that
    was fitted where ``h`` varied less than it does ``on_z`` is the more uncertain for it.
    """
    count, squares = rows.sum(1), averaged("variance", y - h, rows)
    left, seen = (each.sum(1) / count for each in (squares, averaged("variance", h, rows)))
    return ((centred(squares, rows) ** 2).sum(1) + 4 * count * left * on_z * divide(on_z, seen)) / (count - 1)
