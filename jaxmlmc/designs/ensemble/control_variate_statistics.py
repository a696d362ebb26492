"""An ensemble's estimate of a function of means. Each model's features are control variates for the first one's.

For each feature in turn, a group of ``n`` members accumulates the ``2 n - 1`` variables of ``stats/model_groups.py``.
In shapes, *columns* and the *values* that each gives are those of ``stats/estimand.py``.
"""

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats import model_groups
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.model_groups import Group, Weights
from jaxmlmc.stats.moments import Moments, Products


def variables(features_by_member: list[list[Array]]) -> list[Array]:
    """Return the variables that a group accumulates, from the features of each of its members."""
    by_feature = zip(*features_by_member, strict=True)
    return [variable for of_members in by_feature for variable in model_groups.variables(of_members)]


def _variables_per_feature(members: int) -> int:
    """Return the number of members plus the number of differences between neighbours."""
    return 2 * members - 1


def products(members: int, features: int) -> Products:
    """Return the products of the :func:`variables` to accumulate, which are the same squares for each feature."""
    size = _variables_per_feature(members)
    squared = (feature * size + i for feature in range(features) for i, _ in model_groups.products(members))
    return tuple((i, i) for i in squared)


def of_feature(moments: Moments, members: int, feature: int) -> Moments:
    """Return the moments that a group would have if this feature were its members' whole output."""
    size = _variables_per_feature(members)
    return moments.select(list(range(feature * size, (feature + 1) * size)), model_groups.products(members))


def positions(moments: Moments, members: int) -> np.ndarray:
    """Return where each member's features stand among a group's variables, of shape ``(features, members)``."""
    return np.arange(len(moments.shift)).reshape(-1, _variables_per_feature(members))[:, :members]


def _covariance_of_features(moments: Moments, members: int) -> np.ndarray:
    """Return a new array of the sample covariances, of shape ``(features, members, features, members, columns)``."""
    at = positions(moments, members)
    return np.asarray(moments.covariance)[at[:, :, None, None], at[None, None]]


def covariance(moments: Moments, members: int, gradient: np.ndarray, rounding: float) -> np.ndarray:
    """Return the covariance between the members' linearised statistics: ``(values, columns, members, members)``.

    Args:
        moments: The moments of the group.
        members: The number of its members.
        gradient: The statistic's gradient with respect to the means, of shape ``(values, features, columns)``.
        rounding: The relative error of the sums, against which the covariance is kept positive definite.
    """
    features = len(positions(moments, members))
    if features == 1 and (gradient == 1).all():
        return model_groups.covariance(moments, members, rounding)[None]
    of_features = _covariance_of_features(moments, members).copy()
    for feature in range(features):
        accurate = model_groups.covariance(of_feature(moments, members, feature), members, rounding)
        of_features[feature, :, feature] = np.moveaxis(accurate, 0, -1)
    return np.einsum("rcm,cidjm,rdm->rmij", gradient, of_features, gradient, optimize=features > 4)


def for_weights(covariances: np.ndarray) -> np.ndarray:
    """Return the one matrix of each column that its weights are fitted to, of shape ``(columns, models, models)``.

    The values of a column share their features, and so their weights. Those suit the mean of the values' covariances,
    each in units of the first model's variance.
    """
    if len(covariances) == 1:
        return covariances[0]
    return divide(covariances, covariances[..., :1, :1]).mean(0)


def totals(moments: dict[Group, Moments], weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimated means of the first model's features, ``(features, columns)``, and their covariance."""
    means = {group: np.asarray(each.mean)[positions(each, len(group))] for group, each in moments.items()}
    # The weights of each model but the first add up to 0, so an origin for each model changes only the rounding.
    origin = {model: mean[:, member] for group, mean in means.items() for member, model in enumerate(group)}
    total = origin[0]
    total_covariance = np.zeros((len(total), *total.shape))
    for group, each in moments.items():
        weight = weights[group]
        centred = means[group] - np.stack([origin[model] for model in group], 1)
        total = total + np.einsum("mi,cim->cm", weight, centred)
        of_features = np.nan_to_num(_covariance_of_features(each, len(group)))
        total_covariance += np.einsum("mi,cidjm,mj->cdm", weight, of_features, weight) / each.count
    return total, total_covariance
