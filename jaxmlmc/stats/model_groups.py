"""Groups of models that are evaluated on the same outcomes: what is accumulated for one, and what that says.

A group is a sorted tuple of model numbers. Covariances have the shape ``(entries, models, models)``.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.moments import Moments, Products

Group = tuple[int, ...]
GroupCounts = Mapping[Group, float]
Weights = dict[Group, np.ndarray]
"""An estimate is the sum over groups of these weights, ``(entries, members)``, times the members' sample means."""


def variables(outputs: Sequence[Array]) -> list[Array]:
    """The outputs and the differences of neighbours, whose variance float32 could not recover from the outputs'."""
    return [*outputs, *(a - b for a, b in itertools.pairwise(outputs))]


def products(members: int) -> Products:
    """The squares of the outputs and of the first difference."""
    return tuple((i, i) for i in range(members + (members > 1)))


def kurtosis(moments: Moments, members: int) -> np.ndarray:
    """The larger of the first output's and the first difference's."""
    return np.maximum(moments.kurtosis(0), moments.kurtosis(members if members > 1 else 0))


def covariance(moments: Moments, members: int, rounding: float) -> np.ndarray:
    """The covariance of the outputs, kept positive definite against a relative error of ``rounding`` in the sums.

    Two models that have agreed in every sample may yet differ rarely. They get the variance that one more sample would
    add if they differed in it by the size of an outlier, which for an indicator is 1.
    """
    every, own = np.moveaxis(moments.covariance, -1, 0), np.arange(members)
    entries = np.arange(len(every))[:, None, None]
    variance = moments.variance.T
    # A basis of the smaller of each output and its difference from the next, and the outputs in terms of it.
    close = np.pad(variance[:, members:] < variance[:, : members - 1], ((0, 0), (0, 1)))
    chosen = own + members * close
    basis = every[entries, chosen[:, :, None], chosen[:, None]] * (1 + rounding * np.eye(members))
    back = np.linalg.inv(np.eye(members) - close[:, :, None] * np.eye(members, k=1))
    result = back @ basis @ back.transpose(0, 2, 1)

    diagonal = result[:, own, own]
    apart = diagonal[:, :, None] + diagonal[:, None] - 2 * result
    twin = np.triu(apart <= 2 * rounding**2 * diagonal[:, :, None], 1).any(2)
    result[:, own, own] += twin * diagonal * (moments.kurtosis(0)[:, None] + 3) / moments.count
    return result


def standardised(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlations, made invertible, and the deviations. A constant is uncorrelated, with a deviation of 1."""
    size = covariance.shape[-1]
    deviation = np.sqrt(np.maximum(np.einsum("eii->ei", covariance), 0))
    correlation = divide(divide(covariance, deviation[:, :, None]), deviation[:, None])
    correlation = np.where(np.eye(size, dtype=bool), 1, correlation)
    ridge = np.maximum(1e-11 - 2 * np.linalg.eigvalsh(correlation)[:, :1, None], 0)
    return (correlation + ridge * np.eye(size)) / (1 + ridge), np.where(deviation > 0, deviation, 1)


def block(covariance: np.ndarray, group: Group) -> np.ndarray:
    return covariance[:, np.array(group)[:, None], np.array(group)]


def spread(weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The variance of one sample of a group's weighted sum."""
    return np.maximum(np.einsum("ei,eij,ej->e", weights, covariance, weights), 0)


def predicted(weights: Weights, covariance: np.ndarray) -> np.ndarray:
    """:func:`spread` for every group, of shape ``(groups, entries)``."""
    return np.stack([spread(weight, block(covariance, group)) for group, weight in weights.items()])


def evaluations(counts: GroupCounts, models: int) -> np.ndarray:
    """How often each model is run."""
    return np.array([sum(n for group, n in counts.items() if model in group) for model in range(models)], float)


def price(counts: GroupCounts, costs: np.ndarray) -> float:
    return float(evaluations(counts, len(costs)) @ costs)
