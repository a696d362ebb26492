"""Groups of models that are evaluated on the same outcomes: what is accumulated for one, and what that says.

The models of a group are its *members*. Covariances have the shape ``(components, models, models)``.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.moments import Moments, Products

Group = tuple[int, ...]
"""The numbers of some models, in rising order."""
GroupCounts = Mapping[Group, float]
"""The number of samples of each group."""
Weights = dict[Group, np.ndarray]
"""An estimate is the sum over groups of these weights, ``(components, members)``, times the members' sample means."""

LEAST_EIGENVALUE = 1e-11
"""A correlation matrix is moved towards the identity until its eigenvalues are at least about this, so that float64
can invert it."""


def variables(outputs: Sequence[Array]) -> list[Array]:
    """Return the variables to accumulate for a group: its members' outputs, and then the differences of neighbours.

    In float32 the variance of such a difference could not be recovered from the covariance of the outputs.
    """
    return [*outputs, *(a - b for a, b in itertools.pairwise(outputs))]


def products(members: int) -> Products:
    """Return the products of the :func:`variables` to accumulate: the squares of each output and of one difference."""
    squared = members + 1 if members > 1 else members
    return tuple((i, i) for i in range(squared))


def kurtosis(moments: Moments, members: int) -> np.ndarray:
    """Return the larger of the kurtoses of the first output and of the first difference, for each component."""
    first_difference = members if members > 1 else 0
    return np.maximum(moments.kurtosis(0), moments.kurtosis(first_difference))


def covariance(moments: Moments, members: int, rounding: float) -> np.ndarray:
    """Return the covariance of a group's outputs, from the ``moments`` of its :func:`variables`.

    It is kept positive definite against a relative error of ``rounding`` in the sums.

    Two models that have agreed in every sample may yet differ rarely. They get the variance that one more sample would
    add if they differed in it by the size of an outlier, which for an indicator is 1.
    """
    result = _covariance_from_differences(moments, members, rounding)
    member = np.arange(members)
    variance = result[:, member, member]
    variance_of_difference = variance[:, :, None] + variance[:, None] - 2 * result
    have_agreed = variance_of_difference <= 2 * rounding**2 * variance[:, :, None]
    agrees_with_a_later_member = np.triu(have_agreed, 1).any(2)
    squared_outlier = agrees_with_a_later_member * variance * (moments.kurtosis(0)[:, None] + 3)
    result[:, member, member] += squared_outlier / moments.count
    return result


def _covariance_from_differences(moments: Moments, members: int, rounding: float) -> np.ndarray:
    """Return the covariance of a group's outputs, worked out in the basis that rounding harms least.

    For each member, the basis holds its output or its difference from the next member, whichever varies less. The
    variances in that basis are raised by the share ``rounding``.
    """
    of_variables = np.moveaxis(np.asarray(moments.covariance), -1, 0)
    variance = moments.variance.T  # The first ``members`` variables are the outputs, and the rest their differences.
    is_close_to_next = variance[:, members:] < variance[:, : members - 1]
    uses_difference = np.pad(is_close_to_next, ((0, 0), (0, 1)))  # The last member has no next one.
    basis = np.arange(members) + np.where(uses_difference, members, 0)

    component = np.arange(len(of_variables))[:, None, None]
    in_basis = of_variables[component, basis[:, :, None], basis[:, None]] * (1 + rounding * np.eye(members))
    outputs_to_basis = np.eye(members) - uses_difference[:, :, None] * np.eye(members, k=1)
    basis_to_outputs = np.linalg.inv(outputs_to_basis)
    return basis_to_outputs @ in_basis @ basis_to_outputs.transpose(0, 2, 1)


def standardised(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlation matrices, made invertible, and the standard deviations ``(components, models)``.

    A constant output is uncorrelated with all others, and is given a standard deviation of 1.
    """
    models = covariance.shape[-1]
    deviation = np.sqrt(np.maximum(np.einsum("cii->ci", covariance), 0))
    correlation = divide(divide(covariance, deviation[:, :, None]), deviation[:, None])
    correlation = np.where(np.eye(models, dtype=bool), 1, correlation)
    smallest_eigenvalue = np.linalg.eigvalsh(correlation)[:, :1, None]
    ridge = np.maximum(LEAST_EIGENVALUE - 2 * smallest_eigenvalue, 0)
    invertible = (correlation + ridge * np.eye(models)) / (1 + ridge)
    return invertible, np.where(deviation > 0, deviation, 1)


def block(covariance: np.ndarray, group: Group) -> np.ndarray:
    """Return the covariance among the members of a group, of shape ``(components, members, members)``."""
    members = np.array(group)
    return covariance[:, members[:, None], members]


def spread(weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the variance ``w' C w`` of one sample of a group's weighted sum, for each component.

    ``weights`` has shape ``(components, members)``, and ``covariance`` is that among the members.
    """
    return np.maximum(np.einsum("ci,cij,cj->c", weights, covariance, weights), 0)


def predicted(weights: Weights, covariance: np.ndarray) -> np.ndarray:
    """Return the variance of one sample of each group's weighted sum, of shape ``(groups, components)``."""
    return np.stack([spread(weight, block(covariance, group)) for group, weight in weights.items()])


def evaluations(counts: GroupCounts, models: int) -> np.ndarray:
    """Return how often each model is run, over all groups."""
    return np.array([sum(n for group, n in counts.items() if model in group) for model in range(models)], float)


def price(counts: GroupCounts, costs: np.ndarray) -> float:
    """Return the cost of all samples of all groups, given the cost of one run of each model."""
    return float(evaluations(counts, len(costs)) @ costs)
